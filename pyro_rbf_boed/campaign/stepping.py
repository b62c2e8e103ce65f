"""The two halves of a campaign's step, ask and tell, and the rounds of surrogate refinement in each."""

import math

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import take
from ..errors import DataWarning, UnexplainedDataError
from ..inference.likelihood import describe_impossible, replicated_log_likelihood, total_log_likelihood
from ..inference.restarts import SHORT, may_be_explained
from ..inference.weighted import WeightedPosterior
from ..models.data import Data
from ..space.design_space import DesignSpace
from ..surrogate.refinement import Refinement
from .choosing import Request
from .one_step import NUM_SURROGATE_DRAWS

# The share of a step's budget that is spent after each round: over the design space, at the search's
# finalists, at the measured designs before the update, and near the new posterior.
_BROAD, _FINALISTS, _NEW, _ALL = 0.25, 0.45, 0.7, 1.0
_NUM_BROAD = 512  # designs
_DRAFT = 0.4  # of a search's effort
_MAX_DEFICIT = 2000.0  # nats by which data may fail the predictive check before they are refused
_ADVICE = "Check their units, the noise level and the prior."
_REFUSAL = f"Nothing that the campaign allows comes near these data. {_ADVICE}"
_NUM_DRAWS, _NUM_PROBED = 256, 64
_FEW_OBSERVATIONS = 3  # up to which reweighting is never put off
_SMALL_CHANGE = 0.2  # nats: reweighting is put off while the changes in log likelihood have a smaller spread
_MARGIN = 2.0  # nats by which another mode must make surprising data more than barely plausible


class Stepper:
    """Refines the surrogates and updates the posterior, in one step of a campaign on a model with a likelihood.

    ``paid`` is the number of earlier steps whose budgets of simulations are spent. Without a surrogate, no round of
    refinement simulates anything.
    """

    def __init__(self, refinement: Refinement, space: DesignSpace, paid: int) -> None:
        self.refinement, self.space, self.paid = refinement, space, paid

    def prepare(self, posterior: WeightedPosterior, request: Request) -> WeightedPosterior:
        """Refine the surrogates for a ``request``, and return the reweighted posterior.

        The first round covers the design space, and the second the finalists of a quick search. Nothing is run if the
        first round's share of this step's budget is already spent.
        """
        shaped = posterior.joint.shaped
        if self._refine(posterior, shaped(request.space.cover(_NUM_BROAD)), _BROAD):
            draft = request.choose(posterior := _roughly_reweighted(posterior), _DRAFT, None, NUM_SURROGATE_DRAWS)
            return self._refined(posterior, shaped(draft.finalists), _FINALISTS)
        return posterior

    def visit(self, posterior: WeightedPosterior, designs: Tensor) -> WeightedPosterior:
        """Refine the surrogates at the ``designs`` that were measured, and return the reweighted posterior."""
        if self.refinement.is_active and not self.refinement.fits:
            broad = posterior.joint.shaped(self.space.cover(_NUM_BROAD))
            posterior = self._refined(posterior, _alternate(designs, broad), _BROAD)
        return self._refined(posterior, designs, _NEW)

    def absorb(self, before: WeightedPosterior, new: Data) -> tuple[WeightedPosterior, bool]:
        """Update the posterior with ``new`` data, after a ``visit``, and refine the surrogates where it then lies.

        Returns the posterior, and whether the data failed the posterior-predictive check. Raises
        ``UnexplainedDataError`` if they fail it by far.
        """
        old, after = before.data, _updated(before, new)
        # Earlier rounds may have put off their reweighting, and then ``after`` is only good for placing nodes.
        may_be_rough = self.refinement.is_active and _is_long(before)
        if self.refinement.is_active and (
            self._refine(after, new.designs if old is None else _alternate(new.designs, old.designs), _ALL)
            or may_be_rough
        ):
            # A model that the cruder surrogate ruled out gets another chance.
            has_lost = (after.log_joint > -math.inf).sum() < (before.log_joint > -math.inf).sum()
            before = before.reweighted()
            # Only an update that moved the particles is worth keeping, since weights are quick to apply again.
            after = before.updated(new) if has_lost or after.age or may_be_rough else after.reweighted()
            self.refinement.warn_if_coarse(after.log_joint.softmax(0), "the budget")
        deficit = 0.0 if after.is_ordinary else before.surprise(after, new)
        if deficit > 0 and old is not None and not before.drifts:
            after, deficit = _restarted(before, after, new, deficit)
        if deficit > _MAX_DEFICIT:
            raise UnexplainedDataError(_REFUSAL)
        if deficit > 0:
            message = f"These data are surprising: fewer than one outcome in 1000 would fit as badly. {_ADVICE}"
            warn(f"{message} They were taken in; undo() takes them back.", DataWarning)
        if old is None or not (after.age or after.drifts):
            after.resampled.warn_if_unreliable()
        return after, deficit > 0

    def _refine(self, posterior: WeightedPosterior, designs: Tensor, share: float) -> bool:
        """Simulate at ``designs`` until a ``share`` of this step's budget is spent, and return whether anything ran."""
        refinement = self.refinement
        return refinement.is_active and refinement.refine(
            posterior.joint, designs, self.paid + share, posterior.resampled
        )

    def _refined(self, posterior: WeightedPosterior, designs: Tensor, share: float) -> WeightedPosterior:
        return _roughly_reweighted(posterior) if self._refine(posterior, designs, share) else posterior


def _is_long(posterior: WeightedPosterior) -> bool:
    """Whether ``posterior`` has no drift and so many observations that its reweighting is worth putting off."""
    return posterior.data is not None and len(posterior.data.designs) > _FEW_OBSERVATIONS and not posterior.drifts


def _roughly_reweighted(posterior: WeightedPosterior) -> WeightedPosterior:
    """The ``posterior`` reweighted for a refined surrogate, accurately enough to place nodes and choose designs.

    Reweighting is a pass over all the data, so it is put off while a few particles show that it would change little.
    ``Stepper.absorb`` ends each step with an exact one.
    """
    if _is_long(posterior) and posterior.data is not None:
        rows = slice(_NUM_PROBED)
        changes = [
            posterior.log_likelihood(index, take(x.params, rows), posterior.data) - x.log_likelihood[rows]
            for index, x in enumerate(posterior.particles)
            if x.log_evidence > -math.inf
        ]
        if torch.cat(changes).std() < _SMALL_CHANGE:
            return posterior
    return posterior.reweighted()


def _updated(before: WeightedPosterior, new: Data) -> WeightedPosterior:
    """The posterior ``before`` updated with ``new`` data, by importance weights if possible, or else by tempering.

    Late in a campaign, data far from every prediction raise ``UnexplainedDataError`` before the long tempering.
    """
    if (after := before.updated_by_weights(new)) is not None:
        return after
    if before.data is not None and len(before.data.designs) > SHORT and not before.drifts:
        latents = before.draw(_NUM_DRAWS)[0]
        least = float(replicated_log_likelihood(before.joint, latents, new).nanmedian()) - _MAX_DEFICIT
        is_near = total_log_likelihood(before.joint, latents, new).max() > least
        if not (is_near or may_be_explained(before.data, new, before.resampled, least)):
            raise UnexplainedDataError(describe_impossible(before.joint, latents, new) or _REFUSAL)
    return before.tempered(new)


def _restarted(
    before: WeightedPosterior, after: WeightedPosterior, new: Data, deficit: float
) -> tuple[WeightedPosterior, float]:
    """Restart the sampler after surprising ``new`` data, in case the particles have lost a mode that explains them.

    ``deficit`` is by how many nats the data failed the posterior-predictive check. Returns the posterior with the
    highest evidence found, which may still be ``after``, and the deficit under that posterior.
    """
    assert before.data is not None
    present = float(total_log_likelihood(after.joint, after.draw(_NUM_DRAWS)[0], new).median())
    if may_be_explained(before.data, new, after.resampled, present + deficit + _MARGIN):
        for other in after.resampled.restarts():
            after = after.moved_to(other) if other.log_evidence > after.log_evidence else after
            if (deficit := before.surprise(after, new)) <= 0:
                break
    return after, deficit


def _alternate(first: Tensor, second: Tensor) -> Tensor:
    """Interleave two sets of designs into ``[512, ...]``, repeating or truncating each to 256."""
    rows = torch.arange(256)
    return torch.stack([first[rows % len(first)], second[rows % len(second)]], 1).flatten(0, 1)

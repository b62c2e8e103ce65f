"""The two halves of a campaign's step, ask and tell, and the rounds of surrogate refinement in each."""

import math

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from ..errors import DataWarning, UnexplainedDataError
from ..inference.checks import surprise
from ..inference.particles import ParticlePosterior
from ..models.data import Data
from ..space.design_space import DesignSpace
from ..surrogate.refinement import Refinement
from .choosing import choose_batch
from .one_step import Cost

# The share of a step's budget that is spent after each round: over the design space, at the search's
# finalists, at the measured designs before the update, and near the new posterior.
_BROAD, _FINALISTS, _NEW, _ALL = 0.25, 0.45, 0.7, 1.0
_NUM_BROAD = 512  # designs
_DRAFT = 0.4  # of a search's effort
_MAX_DEFICIT = 2000.0  # nats by which data may fail the predictive check before they are refused
_ADVICE = "Check their units, the noise level and the prior."


class Stepper:
    """Refines the surrogates and updates the posterior, in the step that follows ``paid`` others.

    Without a surrogate, no round of refinement simulates anything.
    """

    def __init__(self, refinement: Refinement, space: DesignSpace, paid: int) -> None:
        self.refinement, self.space, self.paid = refinement, space, paid

    def prepare(self, posterior: ParticlePosterior, cost: Cost | None, count: int) -> ParticlePosterior:
        """Refine the surrogates for choosing ``count`` designs, and return the reweighted posterior.

        The first round covers the design space, and the second the finalists of a quick search. Nothing is run if the
        first round's share of this step's budget is already spent.
        """
        shaped = posterior.joint.shaped
        if self.refinement.is_active and self._refine(posterior, shaped(self.space.cover(_NUM_BROAD)), _BROAD):
            draft = choose_batch(posterior := posterior.reweighted(), self.space, cost, count, _DRAFT)
            return self._refined(posterior, shaped(draft.finalists), _FINALISTS)
        return posterior

    def visit(self, posterior: ParticlePosterior, designs: Tensor) -> ParticlePosterior:
        """Refine the surrogates at the ``designs`` that were measured, and return the reweighted posterior."""
        if self.refinement.is_active and not self.refinement.fits:
            broad = posterior.joint.shaped(self.space.cover(_NUM_BROAD))
            posterior = self._refined(posterior, _alternate(designs, broad), _BROAD)
        return self._refined(posterior, designs, _NEW)

    def absorb(self, before: ParticlePosterior, new: Data) -> tuple[ParticlePosterior, bool]:
        """Update the posterior with ``new`` data, after a ``visit``, and refine the surrogates where it then lies.

        Returns the posterior, and whether the data failed the posterior-predictive check. Raises
        ``UnexplainedDataError`` if they fail it by far.
        """
        old, after = before.data, before.updated(new)
        if self._refine(after, new.designs if old is None else _alternate(new.designs, old.designs), _ALL):
            # A model that the cruder surrogate ruled out gets another chance.
            has_lost = (after.log_joint > -math.inf).sum() < (before.log_joint > -math.inf).sum()
            before = before.reweighted()
            after = before.updated(new) if has_lost else after.reweighted()
            self.refinement.warn_if_coarse(after.log_joint.softmax(0), "the budget")
        if (deficit := surprise(before, after, new)) > 0 and old is not None:
            for other in after.restarts():  # the particles may have lost a mode that explains everything
                after = max([after, other], key=lambda x: x.log_evidence)
                if (deficit := surprise(before, after, new)) <= 0:
                    break
        if deficit > _MAX_DEFICIT:
            raise UnexplainedDataError(f"Nothing that the campaign allows comes near these data. {_ADVICE}")
        if deficit > 0:
            message = f"These data are surprising: fewer than one outcome in 1000 would fit as badly. {_ADVICE}"
            warn(f"{message} They were taken in; undo() takes them back.", DataWarning)
        after.warn_if_unreliable()
        return after, deficit > 0

    def _refine(self, posterior: ParticlePosterior, designs: Tensor, share: float) -> bool:
        return self.refinement.refine(posterior.joint, designs, self.paid + share, posterior)

    def _refined(self, posterior: ParticlePosterior, designs: Tensor, share: float) -> ParticlePosterior:
        return posterior.reweighted() if self._refine(posterior, designs, share) else posterior


def _alternate(first: Tensor, second: Tensor) -> Tensor:
    """Interleave two sets of designs into ``[512, ...]``, repeating or truncating each to 256."""
    rows = torch.arange(256)
    return torch.stack([first[rows % len(first)], second[rows % len(second)]], 1).flatten(0, 1)

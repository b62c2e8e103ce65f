"""The two halves of a step, and where its simulations go."""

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

# Shares of a step's simulations, as they stand after each round.
_BROAD, _CONTENDERS, _NEW, _ALL = 0.25, 0.45, 0.7, 1.0
_NUM_BROAD = 512  # designs
_DRAFT = 0.4  # of a search's effort
_ABSURD = 2000.0  # nats
_ADVICE = "Check their units, the noise level and the prior."


class Stepper:
    """For the step that follows ``paid`` others. Without a surrogate, no round simulates anything."""

    def __init__(self, refinement: Refinement, space: DesignSpace, paid: int) -> None:
        self.refinement, self.space, self.paid = refinement, space, paid

    def prepare(self, posterior: ParticlePosterior, cost: Cost | None, count: int) -> ParticlePosterior:
        """Make the surrogate fit to choose ``count`` designs, unless it already is."""
        shaped = posterior.joint.shaped
        if self.refinement.is_active and self._refine(posterior, shaped(self.space.cover(_NUM_BROAD)), _BROAD):
            draft = choose_batch(posterior := posterior.reweighted(), self.space, cost, count, _DRAFT)
            return self._refined(posterior, shaped(draft.finalists), _CONTENDERS)
        return posterior

    def absorb(self, before: ParticlePosterior, new: Data) -> tuple[ParticlePosterior, bool]:
        """The belief after the ``new`` data, and whether they are surprising."""
        joint, old = before.joint, before.data
        if self.refinement.is_active and not self.refinement.fits:
            before = self._refined(before, _mixed(new.designs, joint.shaped(self.space.cover(_NUM_BROAD))), _BROAD)
        before = self._refined(before, new.designs, _NEW)
        after = before.updated(new)
        if self._refine(after, new.designs if old is None else _mixed(new.designs, old.designs), _ALL):
            # A model that the cruder surrogate ruled out gets another chance.
            has_lost = (after.log_joint > -math.inf).sum() < (before.log_joint > -math.inf).sum()
            before = before.reweighted()
            after = before.updated(new) if has_lost else after.reweighted()
            self.refinement.warn_if_coarse(after.log_joint.softmax(0), "the budget")
        if (deficit := surprise(before, after, new.designs)) > 0 and old is not None:
            for other in after.restarts():  # the particles may have lost a peak that explains everything
                after = max([after, other], key=lambda x: x.log_evidence)
                if (deficit := surprise(before, after, new.designs)) <= 0:
                    break
        if deficit > _ABSURD:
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


def _mixed(first: Tensor, second: Tensor) -> Tensor:
    """Designs ``[512, ...]`` that come from the two sets in turn."""
    rows = torch.arange(256)
    return torch.stack([first[rows % len(first)], second[rows % len(second)]], 1).flatten(0, 1)

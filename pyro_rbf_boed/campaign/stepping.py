"""The two halves of a step, and where its simulations go."""

import math
import warnings

import torch
from torch import Tensor

from ..errors import DataWarning, UnexplainedDataError
from ..inference.checks import shortfall
from ..inference.particles import ParticlePosterior
from ..models.data import Data
from ..optim.landscape import broad
from ..space.design_space import DesignSpace
from ..surrogate.following import Follower
from .choosing import Chooser, Cost

# Shares of a step's simulations, as they stand after each round.
_BROAD, _CONTENDERS, _NEW, _ALL = 0.25, 0.45, 0.7, 1.0
_DRAFT = 0.4  # of a search's effort
_ABSURD = 2000.0  # nats
_ADVICE = "Check their units, the noise level and the prior."


class Stepper:
    """For the step that follows ``paid`` others. Without a surrogate, no round simulates anything."""

    def __init__(self, follower: Follower, space: DesignSpace, paid: int) -> None:
        self.follower, self.space, self.paid = follower, space, paid

    def prepare(self, belief: ParticlePosterior, cost: Cost | None, count: int) -> ParticlePosterior:
        """Make the surrogate fit to choose ``count`` designs, unless it already is."""
        shaped = belief.subject.shaped
        if self.follower.is_needed(belief.subject) and self._aim(belief, shaped(broad(self.space)), _BROAD):
            draft = Chooser(belief := belief.rescored(), self.space, cost).choose(count, _DRAFT)
            return self._follow(belief, shaped(draft.runners_up), _CONTENDERS)
        return belief

    def absorb(self, before: ParticlePosterior, new: Data) -> tuple[ParticlePosterior, bool]:
        """The belief after the ``new`` data, and whether they are surprising."""
        subject, old = before.subject, before.data
        if self.follower.is_needed(subject) and not self.follower.fits:
            before = self._follow(before, _mixed(new.designs, subject.shaped(broad(self.space))), _BROAD)
        before = self._follow(before, new.designs, _NEW)
        after = before.told(new)
        if self._aim(after, new.designs if old is None else _mixed(new.designs, old.designs), _ALL):
            # A model that the cruder surrogate ruled out gets another chance.
            has_lost = (after.log_joint > -math.inf).sum() < (before.log_joint > -math.inf).sum()
            before = before.rescored()
            after = before.told(new) if has_lost else after.rescored()
            self.follower.warn_if_coarse(after.log_joint.softmax(0), "the budget")
        if (surprise := shortfall(before, after, new.designs)) > 0 and old is not None:
            for other in after.second_opinions():  # the particles may have lost a peak that explains everything
                after = max([after, other], key=lambda x: x.log_evidence)
                if (surprise := shortfall(before, after, new.designs)) <= 0:
                    break
        if surprise > _ABSURD:
            raise UnexplainedDataError(f"Nothing that the campaign allows comes near these data. {_ADVICE}")
        if surprise > 0:
            message = f"These data are surprising: fewer than one outcome in 1000 would fit as badly. {_ADVICE}"
            warnings.warn(f"{message} They were taken in; undo() takes them back.", DataWarning, stacklevel=2)
        after.warn_of_doubts()
        return after, surprise > 0

    def _aim(self, belief: ParticlePosterior, designs: Tensor, share: float) -> bool:
        return self.follower.refine(belief.subject, belief, designs, self.paid + share)

    def _follow(self, belief: ParticlePosterior, designs: Tensor, share: float) -> ParticlePosterior:
        return belief.rescored() if self._aim(belief, designs, share) else belief


def _mixed(first: Tensor, second: Tensor) -> Tensor:
    """Designs ``[512, ...]`` that come from the two sets in turn."""
    rows = torch.arange(256)
    return torch.stack([first[rows % len(first)], second[rows % len(second)]], 1).flatten(0, 1)

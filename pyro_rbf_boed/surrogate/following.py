"""Keep a model's surrogates sharp where its posterior is."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._utils import counter
from .._utils.tensors import Params, join, take
from ..errors import SurrogateWarning, allowing_extrapolation
from ..experiment.experiment import Experiment
from ..inference.particles import ParticlePosterior
from ..inference.subject import Subject
from ..models.rivals import by_rival
from .active_learning import Fit
from .emulator.coordinates import Points, pair
from .options import SurrogateOptions
from .surrogate import Surrogate
from .twins import Twins

_DRAWS = 1000
_CAPACITY = 800  # nodes, so that the steps of a long campaign do not get ever slower
_LEAST_WEIGHT = 0.01  # a model that looks beaten may only be badly interpolated


class Follower(Twins):
    """``adapt`` gives a twin's options, or None to use a surrogate as it is. So is one that has no simulator."""

    def __init__(self, adapt: Callable[[SurrogateOptions], SurrogateOptions | None]) -> None:
        super().__init__(lambda options: adapt(options) or options)
        self.follows = lambda x: adapt(x.options) is not None and all(b.simulator is not None for b in x.rivals)
        self.restore: Callable[[Surrogate], None] | None = None
        """Fills the new twin of a surrogate from a file."""
        self.borrowed: dict[object, int] = {}
        """What the teams of the surrogates that are used as they are have cost."""

    @property
    def total(self) -> int:
        """True simulations behind all the answers."""
        return self.num_simulations + sum(self.borrowed.values())

    def _is_late(self) -> bool:
        return self.restore is None and super()._is_late()

    def _new(self, surrogate: Surrogate) -> Surrogate:
        duplicate = super()._new(surrogate)
        if self.restore is not None:
            self.restore(duplicate)
        return duplicate

    def _can_answer(self, surrogate: Surrogate) -> bool:
        return not self.follows(surrogate) or super()._can_answer(surrogate)

    def _answer(self, surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
        source = self.duplicate(surrogate) if self.follows(surrogate) else surrogate
        counter.record(0)
        with allowing_extrapolation():
            if source is not surrogate and source.options.across_designs:
                return by_rival(source.rivals, [x.emulator for x in source.fits[b""]], params, design)
            with counter.count_simulations() as used:
                outputs = source(params, design)
        self.borrowed |= used.sources if source is surrogate else {}
        return outputs

    def is_needed(self, subject: Subject) -> bool:
        """Whether the model calls a surrogate that is to be aimed. A plain model has shown that by now."""
        if not isinstance(model := subject.joint.model, Experiment):
            return bool(self.twins)
        if model.surrogate is not None:
            return self.follows(model.surrogate)
        return any(getattr(rival.simulator, "is_surrogate", False) for rival in model.rivals)

    def refine(self, subject: Subject, belief: ParticlePosterior | None, designs: Tensor, budgets: float) -> bool:
        """Simulate near the ``belief``, or the prior, at ``designs`` [K, ...]. Returns whether any were run.

        Each surrogate spends up to that many of its ``budgets`` in all. One across designs chooses its coordinates
        afresh throughout the first budget, and then at the end of each.
        """
        before = self.num_simulations - sum(self.probes.values())
        for surrogate, (own, params, weights) in self._requests(subject, belief, designs).items():
            duplicate, probes = self.duplicate(surrogate), self.probes[surrogate]
            total = round(budgets * duplicate.options.budget)
            if not duplicate.options.across_designs:
                own = own.unique(dim=0)
                duplicate.refine(total - math.ceil(probes / len(own)), own, params, weights)
            elif total - probes > duplicate.num_simulations:
                _widen(duplicate, own)
                for learner in duplicate.fits.get(b"", ()):
                    learner.capacity = max(_CAPACITY, duplicate.options.budget)
                    learner.keeps_hyperparameters = budgets > 1 and budgets % 1 > 0
                duplicate.refine(
                    total - probes, own, params and [_at_least(duplicate.options.budget, x) for x in params], weights
                )
        return self.num_simulations - sum(self.probes.values()) > before

    def _requests(
        self, subject: Subject, belief: ParticlePosterior | None, designs: Tensor
    ) -> dict[Surrogate, tuple[Tensor, list[Params] | None, list[float] | None]]:
        if not self.is_needed(subject):
            return {}
        own, params, weights = getattr(subject.joint.model, "surrogate", None), None, None
        if belief is not None and belief.data is not None:
            # With a few prior draws, in case a surrogate has put the posterior in the wrong place.
            pairs = zip(belief.particles, subject.hypotheses)
            params = [join(take(x.params, slice(_DRAWS)), h.draw(_DRAWS // 50)) for x, h in pairs]
            weights = belief.log_joint.softmax(0).clamp_min(_LEAST_WEIGHT).tolist()
        if isinstance(own, Surrogate):
            return {own: (designs, params, weights)}
        with self.listening() as asked, subject.joint.exploring():
            for index, near in enumerate(params or [x.draw(_DRAWS) for x in subject.hypotheses]):
                subject.run(*pair(subject.embed(index, _at_least(len(designs), near)), designs))
        heard = {x: reduce(Points.join, calls) for x, calls in asked.items() if self.follows(x)}
        return {
            x: (points.design[torch.randperm(points.size)], *_by_branch(x, points.params))
            for x, points in heard.items()
        }

    @property
    def fits(self) -> list[Fit]:
        """Of all the twins."""
        return [fit for duplicate in self.twins.values() for fit in duplicate.fits.values()]

    def warn_if_coarse(self, weights: Tensor, remedy: str) -> None:
        """About the rival models whose ``weights`` [H] are not negligible."""
        errors = [
            float(learner.errors.median())
            for fit in self.fits
            for learner, weight in zip(fit, weights if len(fit) == len(weights) > 1 else [1.0] * len(fit))
            if weight > _LEAST_WEIGHT
        ]
        if errors and max(errors) > 1:
            message = f"Near the posterior the surrogate is off by about {max(errors):.2g} noise units. Raise {remedy}."
            warnings.warn(message, SurrogateWarning, stacklevel=3)

    def snapshot(self) -> Callable[[], None]:
        """A function that puts the twins back as they are now."""
        saved = {x: {key: list(map(copy.copy, fit)) for key, fit in x.fits.items()} for x in self.twins.values()}

        def restore() -> None:
            for duplicate in self.twins.values():
                duplicate.fits = saved.get(duplicate, {})

        return restore


def _at_least(count: int, params: Params) -> Params:
    size = len(next(iter(params.values())))
    return take(params, torch.arange(max(count, size)) % size)


def _by_branch(surrogate: Surrogate, params: Params) -> tuple[list[Params] | None, None]:
    return [surrogate.rivals[0].own(params)] if len(surrogate.rivals) == 1 else None, None


def _widen(duplicate: Surrogate, designs: Tensor) -> None:
    """A team's coordinates come from the designs that it was made for, so those far outside need another."""
    if (fit := duplicate.fits.get(b"")) is None:
        return
    low, high = (known := fit[0].domain.pool.design).aminmax(dim=0)
    margin = (high - low) / 10
    outside = ((designs < low - margin) | (designs > high + margin) | ((designs <= 0) & (low > 0))).any(1)
    if outside.any():
        duplicate.fits[b""] = duplicate.new_fit(torch.cat([known[:768], designs[outside].repeat(256, 1)[:256]]))
        with duplicate.private():
            for new, old in zip(duplicate.fits[b""], fit):
                new.learn(old.nodes)

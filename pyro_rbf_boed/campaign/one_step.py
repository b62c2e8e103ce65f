"""The one-step EIG of many designs under a particle posterior, by the quickest estimator that is accurate for it."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .._utils.isolation import seeded, user_stream
from .._utils.tensors import Numbers, as_float64
from ..inference.weighted import WeightedPosterior
from ..optim.criterion import Criterion, Scores
from ..space.design_space import DesignSpace
from .gains.moments import gaussian_gains
from .gains.outcomes import enumerated_gains, sampled_gains
from .gains.predictions import Gains, Predictions
from .gains.reuse import ReuseEIG

Cost: TypeAlias = Callable[[Tensor], Numbers]
"""The cost of measuring at one design, a positive number."""

_DRAWS, _FLOATS = 3072, 2**22  # of the quick estimators: particles at a fidelity of 1, and their predictions


def costs_of(cost: Cost | None, space: DesignSpace, designs: Tensor) -> Tensor:
    """The ``cost`` ``[K]`` of each of the flat ``designs`` [K, D]; 1 if there is none."""
    if cost is None:
        return torch.ones(len(designs), dtype=torch.float64)
    with user_stream():
        given = [as_float64(cost(space.restore(design))) for design in designs]
    for design, found in zip(designs, given):
        if found.numel() != 1 or not 0 < found < math.inf:
            raise ValueError(f"cost must give one positive number, but gave {found.tolist()} at {design.tolist()}.")
    return as_float64([float(x) for x in given])


class OneStepEIG(Criterion):
    """The one-step (myopic) EIG of a design jointly with those ``chosen`` [q, D], divided by their total ``cost``.

    The EIG of any designs that are ``pending`` [p, D] is already paid for, so only what the others add to it counts.

    Each call draws new particles from the ``posterior``, which all its designs share. It tries an exact sum over the
    outcomes, then a Gaussian bound, then a few sampled outcomes. One whose assumptions fail at a call's best design is
    not tried again, and sample reuse serves when none is left.
    """

    def __init__(
        self, posterior: WeightedPosterior, space: DesignSpace, cost: Cost | None, chosen: Tensor, pending: Tensor
    ) -> None:
        self.posterior, self.space, self.cost, self.pending = posterior, space, cost, pending
        self.others = posterior.joint.shaped(torch.cat([pending, chosen]))
        self.spent = 0.0 if cost is None else float(costs_of(cost, space, chosen).sum())
        self.estimators = [enumerated_gains, gaussian_gains, sampled_gains]
        """The quick estimators that have not failed."""
        self.used: list[int] = []
        """For each call so far, how many of those were left after it."""

    def costs(self, designs: Tensor) -> Tensor:
        """The cost ``[K]`` of each of ``designs`` [K, D] and all the chosen ones; 1 if there is no cost."""
        return costs_of(self.cost, self.space, designs) + self.spent

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        costs, designs = self.costs(designs), self.posterior.joint.shaped(designs)
        if (gains := self._quick(designs, fidelity, costs)) is not None:
            errors = torch.zeros_like(gains)
        else:
            gains, errors = self._by_reuse(designs, fidelity)
        self.used.append(len(self.estimators))
        return Scores(gains / costs, errors / costs)

    def _quick(self, designs: Tensor, fidelity: float, costs: Tensor) -> Tensor | None:
        """The gains ``[K]`` by the first of the ``estimators`` that holds; None if none does."""
        if not self.estimators:
            return None
        joint, count = self.posterior.joint, len(self.pending)
        latents, weights = self.posterior.draw(round(fidelity * _DRAWS * (2 if joint.nuisances else 1)))
        step = max(_FLOATS // (len(weights) * joint.num_outputs(latents)) // 8 - len(self.others), 1)
        groups = [(chunk, self.others) for chunk in designs.split(step)]
        groups += [(self.others[:1], self.others[1:count])] * bool(count)
        seed = int(torch.randint(2**31, ()))
        while self.estimators:
            parts = [self._estimate(Predictions.of(joint, latents, weights, *group), seed) for group in groups]
            if len(found := [x for x in parts if x is not None]) < len(parts):
                break
            if len({estimator for estimator, _ in found}) == 1:  # or else the first designs are scored again
                gains, holds = map(torch.cat, zip(*(x for _, x in found)))
                gains = gains[: len(designs)] - gains[len(designs) :].sum()
                if holds[(gains / costs).argmax()]:
                    return gains
                del self.estimators[0]
        return None

    def _estimate(self, predictions: Predictions | None, seed: int) -> tuple[int, Gains] | None:
        """Drop the estimators that cannot take the ``predictions``. Returns how many are left, and the gains."""
        while self.estimators:
            with seeded(seed):
                if predictions is not None and (found := self.estimators[0](predictions)) is not None:
                    return len(self.estimators), found
            del self.estimators[0]
        return None

    def _by_reuse(self, designs: Tensor, fidelity: float) -> Scores:
        posterior, count = self.posterior.resampled, len(self.pending)
        if not count:
            return ReuseEIG(posterior, fidelity, self.others)(designs)
        with seeded(seed := int(torch.randint(2**31, ()))):
            gains, errors = ReuseEIG(posterior, fidelity, self.others)(designs)
        with seeded(seed):
            return Scores(gains - ReuseEIG(posterior, fidelity, self.others[1:count])(self.others[:1]).value, errors)

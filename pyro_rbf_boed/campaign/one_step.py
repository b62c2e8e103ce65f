"""The one-step EIG of many designs under a particle posterior, by the quickest estimator that is accurate for it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TypeAlias, cast

import torch
from torch import Tensor

from .._utils.isolation import seeded, user_stream
from .._utils.tensors import Numbers, as_float64, num_rows, take
from ..inference.weighted import WeightedPosterior
from ..optim.criterion import Criterion, Scores
from ..space.design_space import DesignSpace
from .gains.moments import gaussian_gains
from .gains.outcomes import enumerated_gains, sampled_gains
from .gains.predictions import Estimator, Predictions, added_gains
from .gains.reuse import ReuseEIG

Cost: TypeAlias = Callable[[Tensor], Numbers]
"""The cost of measuring at one design, a positive number."""

NUM_DRAWS, NUM_SURROGATE_DRAWS = 3072, 1024
"""Particles for the quick estimators, at a fidelity of 1. A surrogate's predictions cost far more than a formula's."""
_FLOATS = 2**20
_MOST_KEPT = 128  # the most candidate designs whose predictions are cached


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
    ``is_repeated`` says that the same search was made at the last step, and so may well be at the next.

    Each call draws new particles from the ``posterior``, which all its designs share. It tries an exact sum over the
    outcomes, then a Gaussian bound, then a few sampled outcomes. One whose assumptions fail at a call's best design is
    not tried again, and sample reuse serves when none is left.
    """

    def __init__(
        self,
        posterior: WeightedPosterior,
        space: DesignSpace,
        cost: Cost | None,
        chosen: Tensor,
        pending: Tensor,
        is_repeated: bool,
        num_draws: int,
    ) -> None:
        self.posterior, self.space, self.cost, self.pending = posterior, space, cost, pending
        self.is_repeated, self.num_draws = is_repeated, num_draws
        self.others = posterior.joint.shaped(torch.cat([pending, chosen]))
        self.spent = 0.0 if cost is None else float(costs_of(cost, space, chosen).sum())
        self.estimators: list[Estimator] = [
            *(partial(added_gains, x) for x in (enumerated_gains, gaussian_gains)),
            sampled_gains,
        ]
        """The quick estimators that have not failed."""
        self.num_left: list[int] = []
        """For each call so far, the number of ``estimators`` that were left after it."""

    def costs(self, designs: Tensor) -> Tensor:
        """The cost ``[K]`` of each of ``designs`` [K, D] and all the chosen ones; 1 if there is no cost."""
        return costs_of(self.cost, self.space, designs) + self.spent

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        costs, designs = self.costs(designs), self.posterior.joint.shaped(designs)
        if (gains := self._quick(designs, fidelity, costs)) is not None:
            errors = torch.zeros_like(gains)
        else:
            gains, errors = self._by_reuse(designs, fidelity)
        self.num_left.append(len(self.estimators))
        return Scores(gains / costs, errors / costs)

    def _quick(self, designs: Tensor, fidelity: float, costs: Tensor) -> Tensor | None:
        """The EIG ``[K]`` in nats by the first of the ``estimators`` whose assumptions hold at the best design.

        An estimator that fails is dropped for good. Returns None if none is left.
        """
        groups = self._predictions(designs, fidelity) if self.estimators else []
        while self.estimators:
            seed, parts = int(torch.randint(2**31, ())) if groups[1:] else None, []
            for group in groups:
                with nullcontext() if seed is None else seeded(seed):
                    if (found := self.estimators[0](group)) is None:
                        break
                parts.append(found)
            if len(parts) == len(groups):
                gains, holds = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts))
                if holds[(gains / costs).argmax()]:
                    return gains
            del self.estimators[0]
        return None

    def _predictions(self, designs: Tensor, fidelity: float) -> list[Predictions]:
        """The ``Predictions`` of a resampled subset of the particles at ``designs``, in chunks that fit in memory."""
        posterior, joint, count = self.posterior, self.posterior.joint, len(self.pending)
        rows, weights = posterior.choose(round(fidelity * self.num_draws * (2 if joint.nuisances else 1)))
        room = _FLOATS // joint.num_outputs(posterior.pooled)
        if (whole := self._at_candidates(room)) is not None:
            index = (designs.flatten(1)[:, None] == whole.designs.flatten(1)).all(2).byte().argmax(1)
            return [whole.part(index, rows, weights)]
        chunks = designs.split(max(room // len(weights) - len(self.others), 1))
        return [Predictions(joint, take(posterior.pooled, rows), weights, x, self.others, count) for x in chunks]

    def _at_candidates(self, room: int) -> Predictions | None:
        """The cached predictions of all the particles at all the candidate designs.

        The cache lasts until the particles move, so that the steps between run no model to choose their designs.
        Returns None if later steps could not reuse it, or if it has over ``room`` pairs of a particle and a design.
        """
        posterior, candidates = self.posterior, self.space.candidates
        if candidates is None or len(self.others) or not self.is_repeated or posterior.drifts:
            return None
        if len(candidates) > min(room // num_rows(posterior.pooled), _MOST_KEPT):
            return None
        if "predictions" not in posterior.memo:
            designs = posterior.joint.shaped(candidates)
            posterior.memo["predictions"] = Predictions(
                posterior.joint, posterior.pooled, torch.empty(0), designs, self.others
            )
        return cast(Predictions, posterior.memo["predictions"])

    def _by_reuse(self, designs: Tensor, fidelity: float) -> Scores:
        """The EIG ``[K]`` by ``ReuseEIG``, less that of the pending designs alone, on common random numbers."""
        posterior, count = self.posterior.resampled, len(self.pending)
        if not count:
            return ReuseEIG(posterior, fidelity, self.others)(designs)
        with seeded(seed := int(torch.randint(2**31, ()))):
            gains, errors = ReuseEIG(posterior, fidelity, self.others)(designs)
        with seeded(seed):
            return Scores(gains - ReuseEIG(posterior, fidelity, self.others[1:count])(self.others[:1]).value, errors)

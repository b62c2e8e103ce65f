"""One budget of simulations for every surrogate that a model calls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._utils import counter
from .._utils.tensors import Params, take
from ..models.rivals import by_rival
from . import budget
from .accuracy import Baseline, eig_error
from .active_learning import Fit
from .cross_validation import Folds
from .emulator.coordinates import pair
from .emulator.emulator import Emulator
from .options import SurrogateKeywords
from .projection import predictors
from .surrogate import Surrogate
from .twins import Twins, standing_in

Requests = Mapping[Surrogate, Tensor]
"""The designs ``[K, D]`` that a model hands to each of its surrogates."""

_CHECK_DRAWS = 400


class Study(Twins):
    """Each surrogate gets a twin that spans its designs, and the twins share ``limit`` simulations.

    ``options``, such as an executor, take the place of the surrogates' own.
    """

    def __init__(self, limit: int, options: SurrogateKeywords) -> None:
        spanning: dict = {"num_simulations": limit, "tolerance": None, "across_designs": True}
        if options.keys() & {"executor", "workers"}:
            spanning |= {"executor": None, "workers": None}
        spanning |= options
        super().__init__(lambda own: replace(own, **spanning))
        self.limit = limit

    @property
    def has_failures(self) -> bool:
        """Whether any of them failed."""
        return any(learner.nodes.failures for fit in self._teams.values() for learner in fit)

    @property
    def _teams(self) -> dict[Surrogate, Fit]:
        return {surrogate: fit for surrogate, duplicate in self.twins.items() for fit in duplicate.fits.values()}

    def refine(self, total: int, requests: Requests) -> None:
        """Simulate at the designs that were asked for, until ``total`` of the budget is spent."""
        fits = {x: self._teams.get(x) or self.duplicate(x).new_fit(designs) for x, designs in requests.items()}
        left = self.limit - sum(self.probes.values())
        needed = budget.least([x for fit in fits.values() for x in fit], left, "budget")
        spare = max(total - self.num_simulations - (0 if self._teams else needed), 0)
        for surrogate, designs in requests.items():
            duplicate, own = self.twins[surrogate], budget.least(fits[surrogate], self.limit)
            duplicate.refine((duplicate.num_simulations or own) + spare * own // needed, designs)

    def roughness(self, requests: Requests) -> float:
        """The median distance, in noise units, by which the twins may miss the outputs at some designs."""
        errors = [
            learner.emulator.errors(pair(take(learner.domain.pool.params, slice(_CHECK_DRAWS // len(fit))), designs))
            for surrogate, designs in requests.items()
            for fit in [self._teams[surrogate]]
            for learner in fit
        ]
        return float(torch.cat(errors).quantile(0.5))

    def error(self, estimate: Callable[[], float], eig: float, quick: bool = False) -> float:
        """How far the twins may have moved an ``eig``, in nats, from an ``estimate`` of it on fewer of their nodes.

        ``quick`` does less than half of the work, and is only good for deciding where to simulate.
        """
        members, missed, fits = {}, 0.0, []
        for surrogate, fit in self._teams.items():
            with self.twins[surrogate].private():
                folds = [Folds.of(learner, afresh=not quick) for learner in fit]
                members[surrogate] = list(zip(*(x.members for x in folds)))[: 2 if quick else None]
                base = Baseline(fit, [learner.target.take(slice(_CHECK_DRAWS)) for learner in fit])
                missed = max(missed, base.missed(base.gaps(members[surrogate])))
                fits.append(folds)
        changes = []
        for emulators in zip(*members.values()):
            with standing_in(partial(self._answer_from, dict(zip(members, emulators)))):
                changes.append(estimate() - eig)
        return eig_error(torch.tensor(changes), missed, eig, fits)

    def _answer_from(
        self,
        members: Mapping[Surrogate, Sequence[Emulator]],
        surrogate: Surrogate,
        params: Params,
        design: Tensor,
        condensed: bool,
    ) -> Tensor:
        counter.record(0)
        found = predictors(members[surrogate], condensed, [learner.emulator for learner in self._teams[surrogate]])
        return by_rival(surrogate.rivals, found, params, design)

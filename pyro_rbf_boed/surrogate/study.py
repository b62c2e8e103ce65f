"""One budget of simulations for every surrogate that a model calls."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..errors import SimulationError
from ..model.choice import by_branch
from ..runs import ledger
from ..tensors import Params, finite_rows, take
from . import budget
from .accuracy import Baseline, eig_error
from .condensing import predictors
from .core import STAND_IN, Answer, Surrogate
from .emulator import Emulator
from .folds import Folds
from .learner import Team
from .options import SurrogateKeywords
from .space import pair

Requests = Mapping[Surrogate, Tensor]
"""The designs ``[K, D]`` that a model hands to each of its surrogates."""

_MOST_SURROGATES = 8
_TRIES = 8
_CHECK_DRAWS = 400


class Study:
    """Each surrogate gets a twin that spans its designs, and the twins share ``limit`` simulations.

    ``options``, such as an executor, take the place of the surrogates' own.
    """

    def __init__(self, limit: int, options: SurrogateKeywords) -> None:
        self.limit, self.options = limit, options
        self.twins: dict[Surrogate, Surrogate] = {}
        self._examples: dict[Surrogate, Tensor] = {}
        self._probes = 0

    @property
    def num_simulations(self) -> int:
        """True simulations so far."""
        return self._probes + sum(twin.num_simulations for twin in self.twins.values())

    @property
    def has_failures(self) -> bool:
        """Whether any of them failed."""
        return any(learner.nodes.failures for team in self._teams.values() for learner in team)

    @property
    def _teams(self) -> dict[Surrogate, Team]:
        return {surrogate: team for surrogate, twin in self.twins.items() for team in twin.teams.values()}

    def _twin(self, surrogate: Surrogate) -> Surrogate:
        if surrogate not in self.twins:
            if self._teams or len(self.twins) >= _MOST_SURROGATES:
                raise ValueError(
                    "With a budget, the design must reach an RBFSurrogate as one argument, the first that has no "
                    "default and no prior. Its other arguments must stay the same from design to design."
                )
            if any(branch.simulator is None for branch in surrogate.branches):
                raise ValueError("A budget needs a simulator to spend it on. Leave it out to search these results.")
            spanning: dict = {"num_simulations": self.limit, "tolerance": None, "across_designs": True, **self.options}
            self.twins[surrogate] = surrogate.afresh(replace(surrogate.options, **spanning))
        return self.twins[surrogate]

    def listen(self, run: Callable[[], object]) -> Requests:
        """What the surrogates are asked while ``run`` calls the model. One with no nodes repeats a true output."""
        asked = defaultdict(list)

        def answer(surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
            ledger.record(0)
            asked[surrogate].append(design.detach().unique(dim=0))
            if surrogate in self._teams:
                return self._answer(surrogate, params, design, condensed)
            if surrogate not in self._examples:
                self._examples[surrogate] = self._probe(self._twin(surrogate), params, design)
            return self._examples[surrogate].repeat_interleave(len(design), 0)

        with _standing_in(answer):
            run()
        return {surrogate: torch.cat(designs) for surrogate, designs in asked.items()}

    def _probe(self, twin: Surrogate, params: Params, design: Tensor) -> Tensor:
        for tried in range(1, _TRIES + 1):
            self._probes += 1
            try:
                with twin.private():
                    output = twin.supplier.simulate(take(params, slice(1)), design[:1].detach())
                if finite_rows(output).all():
                    return output
            except SimulationError:
                if self._probes >= min(self.limit, _TRIES):
                    raise
            params = params | {b.site(k): x[tried:] for b in twin.branches for k, x in b.prior.example.items()}
        raise SimulationError(f"The first {_TRIES} simulations failed. Narrow the prior or mend the simulator.")

    def aim(self, total: int, requests: Requests) -> None:
        """Simulate at the designs that were asked for, until ``total`` of the budget is spent."""
        teams = {x: self._teams.get(x) or self._twin(x).new_team(designs) for x, designs in requests.items()}
        needed = budget.least([x for team in teams.values() for x in team], self.limit - self._probes, "budget")
        spare = max(total - self.num_simulations - (0 if self._teams else needed), 0)
        for surrogate, designs in requests.items():
            twin, own = self.twins[surrogate], budget.least(teams[surrogate], self.limit)
            twin.aim((twin.num_simulations or own) + spare * own // needed, designs)

    def _answer(self, surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
        return self._twin(surrogate).predict(params, design, condensed)

    @contextmanager
    def answering(self) -> Iterator[None]:
        """The twins stand in for their surrogates."""
        with _standing_in(self._answer):
            yield

    def roughness(self, requests: Requests) -> float:
        """The median distance, in noise units, by which the twins may miss the outputs at some designs."""
        errors = [
            learner.emulator.errors(pair(take(learner.domain.pool.params, slice(_CHECK_DRAWS // len(team))), designs))
            for surrogate, designs in requests.items()
            for team in [self._teams[surrogate]]
            for learner in team
        ]
        return float(torch.cat(errors).quantile(0.5))

    def error(self, estimate: Callable[[], float], eig: float, quick: bool = False) -> float:
        """How far the twins may have moved an ``eig``, in nats, from an ``estimate`` of it on fewer of their nodes.

        ``quick`` does less than half of the work, and is only good for deciding where to simulate.
        """
        members, missed, leverage = {}, 0.0, 1.0
        for surrogate, team in self._teams.items():
            with self.twins[surrogate].private():
                folds = [Folds.of(learner, afresh=not quick) for learner in team]
                members[surrogate] = list(zip(*(x.members for x in folds)))[: 2 if quick else None]
                base = Baseline(team, [learner.target.take(slice(_CHECK_DRAWS)) for learner in team])
                missed = max(missed, base.missed(base.gaps(members[surrogate])))
                leverage = max(leverage, *(x.leverage for x in folds))
        changes = []
        for emulators in zip(*members.values()):
            with _standing_in(partial(self._answer_from, dict(zip(members, emulators)))):
                changes.append(estimate() - eig)
        return leverage * eig_error(torch.tensor(changes), missed, eig)

    def _answer_from(
        self,
        members: Mapping[Surrogate, Sequence[Emulator]],
        surrogate: Surrogate,
        params: Params,
        design: Tensor,
        condensed: bool,
    ) -> Tensor:
        ledger.record(0)
        found = predictors(members[surrogate], condensed, [learner.emulator for learner in self._teams[surrogate]])
        return by_branch(surrogate.branches, found, params, design)


@contextmanager
def _standing_in(answer: Answer) -> Iterator[None]:
    def alone(surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
        token = STAND_IN.set(None)  # a true simulator may have surrogates of its own
        try:
            return answer(surrogate, params, design, condensed)
        finally:
            STAND_IN.reset(token)

    token = STAND_IN.set(alone)
    try:
        yield
    finally:
        STAND_IN.reset(token)

"""The search for a design of a random simulator: maximise the Barber–Agakov bound on a bank of its runs (paths)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..eig.criterion import Callback, EIGCriterion
from ..eig.estimator import Estimator
from ..eig.path_criterion import PathEIG, ReadoutPathEIG
from ..eig.regression import held_out
from ..errors import SimulationError
from ..experiment.experiment import Experiment
from ..models.joint import JointModel
from ..models.paths import LEAST_PATHS
from ..optim.criterion import Criterion, History, Scores
from ..optim.exchange import CoordinateExchange
from ..space.design_space import DesignSpace
from ..surrogate.options import SurrogateKeywords
from ..surrogate.paths import PathBank
from ..surrogate.surrogate import ALL_DESIGNS
from .budgeted import with_budget
from .multistart import describe_disagreement
from .result import DesignResult, ProxySearch

_BROAD, _FOCUSED = 0.3, 0.25  # shares of a budget: over all the settings, and near the best. The rest is at the best
_NUM_DESIGNS, _NUM_FINALISTS = 512, 3
_MARGIN = 0.1  # the share of the best rough bound within which a design may be a finalist
_EXCHANGE = CoordinateExchange(num_passes=4, num_levels=16, num_points=16, tolerance=2e-3)


def with_bank(experiment: Experiment, budget: int | None, seed: int, running: SurrogateKeywords) -> Experiment:
    """``experiment`` with a ``PathBank`` to search: its own if it has one and ``budget`` is None, or else a new one."""
    bank = experiment.surrogate
    if budget is not None and any(rival.simulator is None for rival in experiment.rivals):
        raise ValueError("A budget needs a simulator to spend it on. Leave it out to search these results.")
    if bank is not None and budget is None:
        return experiment
    options = (bank or experiment.with_surrogate(seed=seed).surrogate).options  # type: ignore[union-attr]
    return experiment.with_surrogate(**vars(with_budget(budget or options.budget, running, False)(options)))


class PathSearch(NamedTuple):
    """Maximises the Barber–Agakov lower bound on the EIG over ``space``, for an ``experiment`` on a ``PathBank``.

    A path is one run of the random simulator. The paths at one setting serve every choice of a readout's rows. With
    settings to choose, paths are first spread over them, and then drawn where the best may be. The rest of the budget
    goes to the chosen settings, so the final bound rests on runs that had no say in the choice.
    """

    experiment: Experiment
    space: DesignSpace
    estimator: Estimator
    seed: int
    cost: Callable[[Tensor], Tensor] | None = None
    """The costs ``[K]`` of designs ``[K, D]``, if the bound for each unit of cost is to be highest."""

    def __call__(self, start: Tensor, most: int | None = None, callback: Callback | None = None) -> DesignResult:
        """Run the search, and estimate the bound at the designs ``start`` [n, D] and at up to ``most`` finalists."""
        space, first = self.space, self.space.sample(1)[0]
        bank, will_spend = self._bank()
        experiment = self.experiment._on(bank)
        joint = JointModel(experiment, first, self.estimator.observation_labels, self.estimator.target)
        if will_spend:
            self._spread(bank, joint, start)
        bank.paths(first, across=True)
        ends = self._climb(criterion := self._criterion(joint), start)
        finalists = ends.designs[ends.value >= ends.value[0] - _MARGIN * ends.value[0].abs()].unique_consecutive(dim=0)
        finalists = torch.cat([finalists[: 1 if will_spend else most or _NUM_FINALISTS], start])
        if will_spend:
            count = bank.options.budget - bank.num_simulations
            bank.add(bank.simulate(bank.draw(count, 2), self._settings(finalists[:1]).expand(count, -1)), False)

        judge = EIGCriterion(experiment, space, replace(self.estimator, method="regression"), self.seed, callback)
        values = judge(finalists).value / (1 if self.cost is None else self.cost(finalists))
        judge.check()
        best = finalists[values.nan_to_num(-torch.inf).argmax()]
        design, eig = judge.evaluation(tuple(best.tolist()))
        assert eig is not None
        has_rows = isinstance(criterion, ReadoutPathEIG)
        doubt = describe_disagreement(ends._replace(stderr=ends.stderr / 2)) if space.candidates is None else ""
        return DesignResult(
            design=design,
            eig=replace(eig, num_simulations=bank.num_simulations),
            history=[judge.evaluation(key) for key in judge.estimates],
            num_simulations=bank.num_simulations,
            space=space,
            surrogate_error=held_out(joint, bank.sample(best)[0]).gap,
            experiment=experiment,
            strategy="exchange",
            climb=ProxySearch(criterion, criterion if has_rows else None, ends.designs, doubt, is_model=not has_rows),
        )

    def _bank(self) -> tuple[PathBank, bool]:
        """The bank to search, and whether it is a new one whose budget the search must spread over the settings."""
        bank = self.experiment.surrogate
        assert isinstance(bank, PathBank)
        if not self.space.num_free_settings or ALL_DESIGNS in bank.fits or bank.options.across_designs:
            return bank, False
        if any(rival.simulator is None for rival in self.experiment.rivals):
            if not bank.simulated.std(0).any():
                at = bank.simulated[0].tolist()
                raise ValueError(f"All the results are at the settings {at}, so give those as fixed= to search them.")
            return bank.pooled(), False
        return PathBank(self.experiment, bank.options), True

    def _criterion(self, joint: JointModel) -> PathEIG:
        return PathEIG(joint, True) if self.space.readout is None else ReadoutPathEIG(joint)

    def _settings(self, designs: Tensor) -> Tensor:
        return self.experiment.rivals[0].settings(designs)

    def _spread(self, bank: PathBank, joint: JointModel, start: Tensor) -> None:
        """Run paths over all the settings, and then at those that have a chance of being the best."""
        if (budget := bank.options.budget) < 4 * LEAST_PATHS:
            raise ValueError(f"A search of a random simulator's settings needs a budget of at least {4 * LEAST_PATHS}.")
        designs, count = self.space.cover(max(_NUM_DESIGNS, round(_BROAD * budget))), round(_BROAD * budget)
        bank.add(bank.simulate(bank.draw(count), self._settings(designs[torch.arange(count) % len(designs)])), True)

        best = self._climb(criterion := self._criterion(joint), start, 0).designs[0]
        designs = designs if self.space.candidates is not None else best.where(self.space.is_row, designs)
        designs = torch.cat([best[None], designs[self.space.allows(designs)]])
        values, errors = self._per_cost(criterion)(designs)
        chance = torch.special.ndtr((values - values[0]) / errors.hypot(errors[0])).nan_to_num(0) + 1e-12
        chosen = designs[chance.multinomial(count := round(_FOCUSED * budget), replacement=True)]
        bank.add(bank.simulate(bank.draw(count, 1), self._settings(chosen)), True)

    def _per_cost(self, criterion: Criterion) -> Criterion:
        return criterion if self.cost is None else _PerCost(criterion, self.cost)

    def _climb(self, bound: Criterion, start: Tensor, num_random: int = 2) -> History:
        """The ranked end points of coordinate exchange from evenly spread rows and random ones; or the candidates."""
        space, criterion = self.space, self._per_cost(bound)
        if space.candidates is not None or not space.dimension:
            ends = History.of(criterion, space.sample(1) if space.candidates is None else space.candidates).ranked()
        else:
            starts = space.sample(1 + num_random if space.readout else 64)
            if space.readout is not None:
                even = torch.cat([starts[0, : space.num_settings], space.readout.levels[space.readout.example]])
                starts[0] = even if space.allows(even[None]) else starts[0]
            starts = History.of(criterion, torch.cat([starts, start])).ranked().designs[: 1 + num_random]
            ends = _EXCHANGE(criterion, space, starts)
        if not ends.has_value:
            raise SimulationError("Too many runs fail at every design tried. Narrow the prior or mend the simulator.")
        return ends


class _PerCost(Criterion):
    """A ``criterion`` divided by the designs' ``cost``."""

    def __init__(self, criterion: Criterion, cost: Callable[[Tensor], Tensor]) -> None:
        self.criterion, self.cost = criterion, cost

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        costs = self.cost(designs)
        return Scores(*(x / costs for x in self.criterion(designs, fidelity)))

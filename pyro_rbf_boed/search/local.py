"""The search of many settings on a budget: true simulations at each design tried, and a surrogate at the finalists.

A few hundred runs cannot fill a dozen dimensions with one surrogate. But the Fisher EIG at one prior draw costs only
P + 1 runs a design, for P parameters, and has no Monte Carlo noise.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import as_matrix
from ..eig.applicability import fisher_applies
from ..eig.estimator import Estimator
from ..eig.fisher_criterion import FewDrawFisher
from ..errors import SimulationError
from ..models.joint import JointModel
from ..optim.composite import CompositeOptimization
from ..optim.criterion import Criterion, History, Scores
from ..optim.exchange import CoordinateExchange
from ..sampling.transforms import is_countable
from ..space.design_space import DesignSpace
from ..surrogate.refinement import Refinement
from .multistart import ROW_EXCHANGE, Effort, describe_disagreement, fisher_of
from .result import ProxySearch
from .screening import SurrogateEIG


@dataclass(frozen=True)
class _Tuning:
    """How a local search divides its budget, as set on ``benchmarks/settings.py``."""

    judged_share: float = 0.2
    """The share of the budget that goes on fitting surrogates at the finalists."""
    nodes: tuple[int, int, int] = (3, 15, 24)
    """A finalist's simulations, in multiples of P + 1: the fewest, those wanted before a further finalist, the most."""
    evaluations: tuple[int, int, int] = (40, 6, 100)
    """The designs reserved for Bayesian optimisation: the fewest, the number for each setting, and the most."""
    exchange_share: float = 0.45
    """The largest share of the remaining simulations for coordinate exchange at one prior draw, to find the peaks."""
    num_starts: int = 4
    """The most starts of coordinate exchange."""
    draws: tuple[int, int] = (4, 16)
    """Prior draws of the Fisher EIG: the fewest that do better than the prior's median alone, and the most."""
    num_tries: int = 8
    """The most random designs to try, for one at which the simulator works."""
    distinct: float = 0.15
    """Two finalists must differ in some setting by this share of its range."""
    margin: float = 0.4
    """How far, in nats, a finalist's Fisher EIG may lie below the best."""


_TUNING = _Tuning()
_EXCHANGE = CoordinateExchange(num_passes=3, num_points=4, shrink=0.7, tolerance=0.02)


class Allocation(NamedTuple):
    """The division of a local search's budget."""

    num_simulations: int
    """The true simulations for maximising the Fisher EIG, after those for the finalists' surrogates are set aside."""
    cost: int
    """The most simulations that a design takes at one prior draw."""
    num_finalists: int
    """The most designs, besides the user's starts, whose EIG is estimated on a surrogate."""
    num_nodes: int
    """The simulations of the surrogate at each finalist and each of the user's starts; in a plan, at each run."""


def allocate(
    budget: int, size: int, num_fits: int, dimension: int, num_starts: int, most: int | None
) -> Allocation | None:
    """Divide a ``budget``, or return None if it cannot pay for enough designs to learn how ``dimension`` settings act.

    A design takes ``num_fits`` surrogates, which have ``size`` − 1 parameters on average. The user gave ``num_starts``
    designs to judge, and allows ``most`` finalists.
    """
    least, wanted, enough = (multiple * size for multiple in _TUNING.nodes)
    share = int(_TUNING.judged_share * budget) // num_fits
    finalists = max(min(share // wanted - num_starts, most or 2), 1)
    nodes = min(max(share // (finalists + num_starts), least), enough)
    left, cost = budget - nodes * num_fits * (finalists + num_starts), size * num_fits
    return (
        Allocation(left, cost, finalists, nodes) if dimension and left // cost >= dimension + num_starts + 5 else None
    )


def find_working_design(refinement: Refinement, space: DesignSpace, estimator: Estimator, start: Tensor) -> Tensor:
    """The first design ``[D]``, of ``start`` [n, D] and then of some random ones, at which the model can be traced.

    It takes one run of each simulator, and up to eight for each design at which they fail.
    """
    assert refinement.budget is not None
    designs = torch.cat([start, space.sample(_TUNING.num_tries)])
    for design in designs:
        try:
            with refinement.tracing():
                joint = JointModel(refinement.model, space.for_model(design), estimator.observation_labels)
                joint.draw(joint.design, 2)
            break
        except SimulationError:
            if design.equal(designs[-1]) or 4 * refinement.num_simulations > refinement.budget:
                raise
    return design


def measure_cost(
    refinement: Refinement, space: DesignSpace, estimator: Estimator, design: Tensor
) -> tuple[int, int] | None:
    """The simulations that the Fisher EIG takes at one prior draw, from a trace of the model at ``design`` [D].

    Returns ``size``, the most simulations that one surrogate is asked for, and ``num_fits``, the number of surrogates
    that a design needs, as ``allocate`` takes them. Returns None if the Fisher EIG does not apply or would miss a
    discrete latent, or if the model calls no surrogate, or calls one that holds several rival models.
    """
    with seeded(0), refinement.tracing():
        joint = JointModel(refinement.model, space.for_model(design), estimator.observation_labels, estimator.target)
        if any(map(is_countable, joint.supports.values())) or not fisher_applies(joint):
            return None
        fisher = FewDrawFisher(joint, 1)
        with refinement.tracing() as calls:
            fisher.jacobians(design[None])
    sizes = []
    for surrogate, batches in calls.items():
        for points in batches:
            size = len(as_matrix(surrogate.rivals[0].simulated(points.params)).unique(dim=0))
            sizes += [size] * math.ceil(points.size / (fisher.linearized.size + 1))
    return (max(sizes), len(sizes)) if sizes and all(len(x.rivals) == 1 for x in calls) else None


def search_locally(
    criterion: SurrogateEIG, allocation: Allocation, first: Tensor, start: Tensor, batch_size: int
) -> ProxySearch:
    """Maximise the Fisher EIG on the true simulator, and evaluate the finalists with ``criterion``.

    Coordinate exchange at one prior draw locates the peaks, and Bayesian optimisation of a composite function refines
    them. The search begins at ``first`` [D], where the simulator is known to work, and proposes ``batch_size`` designs
    at a time. The user's designs ``start`` [n, D] are evaluated with the finalists.
    """
    space, refinement = criterion.space, criterion.refinement
    designs, before = torch.cat([first[None], start[(start != first).any(1)]]), refinement.num_simulations
    with seeded(criterion.seed), refinement.tracing():
        joint = criterion.joint(designs[0])
        fisher_applies(joint)  # finds dependent observations

    def affordable() -> int:
        return (allocation.num_simulations + before - refinement.num_simulations) // allocation.cost

    least, each, most = _TUNING.evaluations
    wanted, total = min(max(each * space.num_free_settings, least), most), affordable()
    kept = max(wanted + len(designs) + _TUNING.num_starts, round((1 - _TUNING.exchange_share) * total))
    with refinement.simulating():
        peaks = _find_peaks(_Limited(FewDrawFisher(joint, 1), space, lambda: affordable() - kept), space, designs[:1])
        designs = torch.cat([peaks.designs, start]) if len(peaks.designs) else designs
        num_draws = min(affordable() // wanted, _TUNING.draws[1])
        num_draws = num_draws if num_draws >= _TUNING.draws[0] else 1
        count = min(affordable() // num_draws, 3 * wanted // 2)
        history, model = _climb(fisher := FewDrawFisher(joint, num_draws), space, designs, count, batch_size)
        has_score = History.of(fisher, start).value.isfinite()
    failed, start = start[~has_score], start[has_score]
    finalists = _finalists(space, history, allocation.num_finalists)
    judged = torch.cat([start, finalists])
    criterion.refine(judged, 1.0, math.inf)
    rows = fisher_of(criterion, Effort.num_draws, finalists[0]) if space.is_row.any() else None
    if rows is not None:
        judged = torch.cat([start, ROW_EXCHANGE(rows, space, finalists).designs])
    criterion.may_switch &= len(judged.unique(dim=0)) > 1
    criterion(judged)
    criterion.estimates |= dict.fromkeys(map(tuple, failed.tolist()))
    criterion.output_errors |= dict.fromkeys(map(tuple, failed.tolist()), math.nan)
    steps = _EXCHANGE.num_passes * (_EXCHANGE.num_points + 2) * space.num_free_settings
    needed = round(2 * steps * allocation.cost / _TUNING.exchange_share + len(judged) * allocation.num_nodes, -2)
    doubt = (
        describe_disagreement(peaks)
        if len(peaks.designs) > 1
        else f"it may have missed a higher peak, as a second start needs a budget of about {needed:,.0f}"
    )
    return ProxySearch(model, rows, history.designs, doubt)


class _Limited(Criterion):
    """A ``criterion`` that raises ``_OutOfBudget`` in place of scoring more settings than it has ``room`` for."""

    def __init__(self, criterion: Criterion, space: DesignSpace, room: Callable[[], int]) -> None:
        self.criterion, self.is_row, self.room = criterion, space.is_row, room

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        if len(designs[:, ~self.is_row].unique(dim=0)) > self.room():
            raise _OutOfBudget
        return self.criterion(designs)


class _OutOfBudget(Exception):
    """Ends a coordinate exchange whose next batch of designs the budget cannot pay for."""


def _find_peaks(fisher: _Limited, space: DesignSpace, first: Tensor) -> History:
    """The ranked end points of coordinate exchange from ``first`` [1, D] and from random designs, as many as finish.

    Bayesian optimisation cannot do this job: it seldom leaves a peak that it has found, and is too slow to restart.
    """
    peaks = History.of(fisher, space.no_designs)
    if fisher.room() >= _EXCHANGE.num_passes * _EXCHANGE.num_points * space.num_free_settings:
        with suppress(_OutOfBudget):
            for design in torch.cat([first, space.sample(_TUNING.num_starts - 1)]):
                peaks = History.concatenate([peaks, _EXCHANGE(fisher, space, design[None])])
    return peaks.ranked()


def _climb(
    fisher: FewDrawFisher, space: DesignSpace, designs: Tensor, count: int, batch_size: int
) -> tuple[History, Criterion | None]:
    """Run ``CompositeOptimization`` from ``designs`` [n, D], until ``count`` designs have been scored.

    Returns the ranked history, and the Gaussian process model of the scores, if one was fitted.

    With a readout it alternates between the settings and the rows, since each run serves any choice of rows.
    """
    for share in (0.3, 0.6, 1.0) if space.is_row.any() else (1.0,):
        if space.is_row.any():
            moved = ROW_EXCHANGE.improve(fisher, space, designs[0]).where(space.is_row, designs)
            designs = moved.where(space.allows(moved)[:, None], designs)
        optimizer = CompositeOptimization(max(round(share * count), len(designs)), count, batch_size)
        designs = (history := optimizer(fisher, space, designs).ranked()).designs
    return history, optimizer.model


def _finalists(space: DesignSpace, ranked: History, count: int) -> Tensor:
    """Up to ``count`` of the best designs of a ``ranked`` history, no two of which are alike."""
    kept, unit = [0], space.to_unit(ranked.designs)
    for index in (ranked.value >= ranked.value[0] - _TUNING.margin).nonzero()[:, 0].tolist():
        if (unit[kept] - unit[index]).abs().amax(1).min() > _TUNING.distinct:
            kept.append(index)
    return space.with_sorted_rows(ranked.designs[kept[:count]])

"""Bayesian optimisation of a criterion, with BoTorch."""

from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from torch import Tensor

from .._utils.isolation import python_stream_seeded
from ..space.design_space import DesignSpace
from .criterion import Criterion, History
from .landscape import fit_gp, gp_context
from .random_search import RandomSearch

_POOL, _BISECTIONS = 1024, 7
_SAME = 1e-2  # designs closer than this along every axis of the unit cube count as one
_LBFGS = {"maxiter": 200, "factr": 1e12}  # SciPy's low accuracy: the logarithm of the improvement to about 2e-4


@dataclass(frozen=True)
class BayesianOptimization:
    """Bayesian optimisation with BoTorch: a Gaussian process, and log expected improvement (Ament et al., 2023).

    It suits a slow criterion of a few variables.
    """

    num_evaluations: int
    """The most designs in the history, those of ``start`` among them."""
    num_initial: int
    """How many quasi-random designs to begin with if no design of ``start`` has a score. More follow if needed."""
    batch_size: int = 1
    """The number of proposals from each fit of the Gaussian process."""
    noisy: bool = True
    """Use noisy expected improvement. Otherwise a lone proposal takes the closed form, which is quicker."""
    min_improvement: float = 0.0
    """Stop early once no design is expected to improve on the best by this much."""

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        history = History.of(criterion, start)
        if not history.has_value:
            count = min(max(self.num_initial, 2 * len(start)), self.num_evaluations)
            history = RandomSearch(count)(criterion, space, start)
        if not history.has_value:  # a GP needs one score, and a single Sobol sequence leaves the smallest gaps
            for design in space.sample(self.num_evaluations):
                if history.has_value or len(history.designs) >= self.num_evaluations:
                    break
                if not (history.designs == design).all(1).any():
                    history = history.extended(criterion, design[None])
        while (room := self.num_evaluations - len(history.designs)) > 0 and space.dimension and history.has_value:
            if not len(proposals := self._propose(space, history, min(self.batch_size, room))):
                break
            for design in proposals:
                history = self._extended(criterion, space, history, design)
        return history

    def _extended(self, criterion: Criterion, space: DesignSpace, history: History, design: Tensor) -> History:
        """Add ``design`` [D] to the history, if there is room.

        If the criterion is undefined there, also add the last design that has a score on the line from the incumbent to
        it. The best design often lies on that edge.
        """
        if len(history.designs) < self.num_evaluations:
            history = history.extended(criterion, design[None])
        has_room = len(history.designs) < self.num_evaluations and space.candidates is None
        if has_room and history.value[-1].isnan() and not criterion.is_defined(design):
            edge = _last_defined(criterion, space, history.designs[history.incumbent], design)
            if not (history.designs == edge).all(1).any():
                history = history.extended(criterion, edge[None])
        return history

    def _propose(self, space: DesignSpace, history: History, count: int) -> Tensor:
        """Up to ``count`` new feasible designs ``[q, D]``; none if all are tried, or if none promises enough."""
        gp, unit, chosen = fit_gp(space, history), space.to_unit(history.designs), history.designs[:0]
        with gp_context():
            for _ in range(count):
                acquisition: AcquisitionFunction
                if self.noisy or len(chosen):
                    pending = space.to_unit(chosen) if len(chosen) else None
                    acquisition = qLogNoisyExpectedImprovement(gp, unit, X_pending=pending)
                else:
                    acquisition = LogExpectedImprovement(gp, gp.posterior(unit).mean.max().detach())
                best = _maximise(acquisition, space, torch.cat([history.designs, chosen]))
                if not len(best) or (
                    self.min_improvement and acquisition(space.to_unit(best)).exp() < self.min_improvement
                ):
                    break
                chosen = torch.cat([chosen, best])
        return chosen


def _last_defined(criterion: Criterion, space: DesignSpace, inside: Tensor, outside: Tensor) -> Tensor:
    """By bisection, the last design ``[D]`` that has a score on the way from ``inside`` to ``outside``."""
    for _ in range(_BISECTIONS):
        middle = space.project((inside + outside) / 2)
        inside, outside = (middle, outside) if criterion.is_defined(middle) else (inside, middle)
    return inside


def _maximise(acquisition: AcquisitionFunction, space: DesignSpace, seen: Tensor) -> Tensor:
    """Maximise the ``acquisition`` over the designs not yet ``seen`` [n, D]. Returns ``[1, D]``, or no rows.

    Under common random numbers, repeating a design would teach nothing.
    """

    def is_new(designs: Tensor) -> Tensor:
        gaps = (space.to_unit(designs)[:, None] - space.to_unit(seen)).abs()
        exact = torch.tensor([space.candidates is not None or i in space.levels for i in range(len(space.names))])
        return (gaps > _SAME * ~exact[space.free]).any(2).all(1)

    if space.candidates is None and not space.is_constrained:
        cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, space.dimension)
        if space.levels:
            ordered, unordered = _discrete_axes(space)
            with python_stream_seeded():  # it picks among many options with Python's own random numbers
                unit = optimize_acqf_mixed_alternating(
                    acquisition, cube, ordered, unordered, num_restarts=8, raw_samples=256
                )[0]
        else:
            unit = optimize_acqf(acquisition, cube, q=1, num_restarts=8, raw_samples=256, options=dict(_LBFGS))[0]
        best = space.snap(space.from_unit(unit.detach()))
        if is_new(best):
            return best
    pool = space.candidates if space.candidates is not None else _feasible_pool(acquisition, space)
    pool = pool[is_new(pool)]
    if not len(pool):
        return pool
    unit = space.to_unit(pool)
    best = optimize_acqf_discrete(acquisition, 1, unit)[0]
    return pool[(unit - best).norm(dim=1).argmin()][None]


def _discrete_axes(space: DesignSpace) -> list[dict[int, list[float]]]:
    """The values that the integers, and then the choices, take along each axis of the unit cube."""
    axes: list[dict[int, list[float]]] = [{}, {}]
    for index, levels in space.levels.items():
        axis, designs = int(space.free[:index].sum()), space.low.repeat(len(levels), 1)
        designs[:, index] = levels
        axes[axis in space.choices][axis] = space.to_unit(designs)[:, axis].tolist()
    return axes


def _feasible_pool(acquisition: AcquisitionFunction, space: DesignSpace) -> Tensor:
    """Feasible designs, with the best few pushed uphill, since an optimum usually lies on a constraint."""
    pool = space.sample(_POOL)
    with torch.no_grad():
        unit = space.to_unit(pool[acquisition(space.to_unit(pool)[:, None]).argsort(descending=True)[:4]])
    for step in 0.2 * 0.75 ** torch.arange(15):
        unit = unit.detach().requires_grad_()
        (slope,) = torch.autograd.grad(
            acquisition(unit[:, None]).sum(), unit, materialize_grads=True
        )  # choices have none
        slope[:, space.choices] = 0
        moved = (unit.detach() + step * torch.nn.functional.normalize(slope.nan_to_num(0))).clamp(0, 1)
        pool = torch.cat([pool, torch.stack([space.project(design) for design in space.from_unit(moved)])])
        unit = space.to_unit(pool[-len(unit) :])
    return pool

"""A search on one surrogate, which starts broad and then simulates where the best design may still be."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import as_float64
from ..eig.criterion import Key
from ..eig.result import EIGEstimate
from ..errors import SimulationError, SurrogateWarning
from ..experiment.experiment import Experiment
from ..optim.criterion import History, Optimizer
from ..optim.landscape import fit_gp, sample_maximizers
from ..surrogate.accuracy import TRUSTED_EIG_ERROR
from ..surrogate.options import SurrogateKeywords, SurrogateOptions
from ..surrogate.surrogate import Surrogate
from .result import DesignResult
from .screening import SurrogateEIG


@dataclass(frozen=True)
class Schedule:
    """The rounds of a search on a budget, as set on ``benchmarks/one_budget.py``."""

    budget: tuple[float, ...] = (0.35, 0.6, 0.8, 1.0)
    """The share of the simulations that is spent after each round."""
    evaluations: tuple[float, ...] = (0.45, 0.65, 0.85, 1.0)
    """The share of the designs that may have been evaluated after each round."""
    reach: tuple[float, ...] = (2.0, 1.0, 0.4, 0.0)
    """The next round simulates at designs within this many times the surrogate's error of being the best."""
    reselects: tuple[bool, ...] = (True, True, False, True)
    """Whether each round chooses the surrogate's hyperparameters afresh, on a budget of ``settled`` or more."""
    settled: int = 400
    """The budget below which every round chooses the hyperparameters afresh, as they still change and are cheap."""
    round_multiple: int = 16
    """Large rounds but the last are multiples of this, so that worker pools of common sizes finish them together."""
    num_broad: int = 512
    """The number of space-filling designs among which the first round chooses where to simulate."""
    num_focused: int = 256
    """The number of designs, drawn by their chance of being the best, among which each later round chooses."""
    error_range: tuple[float, float] = (0.01, 10.0)
    """The range, in nats, to which the surrogate's EIG error is clipped before ``reach`` multiplies it."""
    nats_per_noise_unit: float = 0.15
    """The least EIG error to assume per noise unit of leave-one-out error, since two folds can agree by chance."""


_SCHEDULE = Schedule()


def with_budget(
    budget: int, running: SurrogateKeywords, across_designs: bool = True
) -> Callable[[SurrogateOptions], SurrogateOptions]:
    """A function that turns a surrogate's options into those of ``budget`` simulations for each fit.

    ``running`` holds the executor, store, workers and timeout that override the surrogate's own.
    """
    changes: dict = {"num_simulations": budget, "tolerance": None, "across_designs": across_designs}
    if running.keys() & {"executor", "workers"}:
        changes |= {"executor": None, "workers": None}
    changes |= running
    return lambda options: replace(options, **changes)


def search_within_budget(
    criterion: SurrogateEIG, budget: int, optimizer: Callable[[int], Optimizer], num_evaluations: int, start: Tensor
) -> None:
    """In each round, refine the surrogate, and let ``optimizer(count)`` bring the evaluations up to ``count``.

    The designs ``start`` [n, D], of which there may be none, join those of the first round.
    """
    space, schedule, error = criterion.space, _SCHEDULE, math.inf
    designs = space.cover(schedule.num_broad)
    for stage, pace, reach, reselect in zip(schedule.budget, schedule.evaluations, schedule.reach, schedule.reselects):
        step = schedule.round_multiple if budget >= 6 * schedule.round_multiple and stage < 1 else 1
        criterion.refine(
            designs, step * round(stage * budget / step) / budget, error, reselect or budget < schedule.settled
        )
        optimizer(math.ceil(pace * num_evaluations))(criterion, space, criterion.history.designs)
        History.of(criterion, start)  # the criterion records what it scores, so the user's designs stay candidates
        criterion.refresh()
        if reach and space.dimension and (history := criterion.history).has_value:
            floor = schedule.nats_per_noise_unit * criterion.output_errors[best := criterion.incumbent]
            error = max(criterion.surrogate_error(best, quick=True), floor, schedule.error_range[0])
            error = min(error, schedule.error_range[1])
            # Where the surrogate is crude it may have missed a peak, which only more simulations there can show.
            optimistic = _with_hidden_signal(history.value, criterion.excess_errors(error))
            gp = fit_gp(space, history._replace(value=optimistic))
            designs = sample_maximizers(space, gp, history.designs, reach * error, schedule.num_focused)
    # The ties and the landscape are drawn through every estimate, so none may be left from a cruder surrogate.
    criterion.refresh(everywhere=True)


def _with_hidden_signal(eig: Tensor, hidden: Tensor) -> Tensor:
    """The ``eig`` [n] in nats, had the surrogate missed a signal that is worth ``hidden`` [n] nats by itself.

    An EIG is about ½ log(1 + s²) for a signal of s noise units, and signals add in quadrature. So a strong signal
    gains little from a hidden one.
    """
    return eig + torch.log1p(torch.expm1(2 * hidden) * torch.exp(-2 * eig.clamp_min(0))) / 2


def _final_estimate(criterion: SurrogateEIG) -> tuple[Key, EIGEstimate]:
    """The incumbent and its final estimate. One at which too much of the prior fails gives way to the next best."""
    while True:
        criterion.check()
        try:
            return criterion.incumbent, criterion.final(criterion.incumbent)
        except SimulationError as failure:  # a larger sample has found that too much of the prior fails
            criterion.errors.append(failure)
            criterion.estimates[criterion.incumbent] = None
            criterion.refresh()


def conclude_on_budget(criterion: SurrogateEIG, budget: int) -> DesignResult:
    """The result of a search whose ``budget`` is spent: the incumbent, with a careful estimate and its error."""
    (best, eig), refinement, experiment = _final_estimate(criterion), criterion.refinement, None
    if (error := criterion.surrogate_error(best)) > TRUSTED_EIG_ERROR:
        message = f"The budget of {budget} simulations ran out: the best design's EIG may be off by {error:.2g}"
        warn(f"{message} nats, more than {TRUSTED_EIG_ERROR:g}. Raise budget.", SurrogateWarning)
    if isinstance(model := refinement.original, Experiment) and isinstance(model.surrogate, Surrogate):
        experiment = model._on(refinement.copies[model.surrogate])
    design, spent = criterion.space.restore(as_float64(best)), refinement.num_simulations
    history = criterion.evaluations(best, float(eig))
    found = design, replace(eig, num_simulations=spent), history, spent, criterion.space, error, experiment
    return DesignResult(*found, output_errors=tuple(map(criterion.output_errors.__getitem__, criterion.estimates)))

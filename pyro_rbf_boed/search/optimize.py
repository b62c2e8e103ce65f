"""Search for the design with the highest EIG."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import user_stream
from .._utils.labels import by_label
from .._utils.memory import check_memory
from .._utils.progress import bar
from .._utils.tensors import Labelled, as_float64, check_choice, check_count
from ..eig.criterion import Callback, EIGCriterion, Evaluation
from ..eig.estimate import report
from ..eig.estimator import Estimator, EstimatorOptions
from ..errors import EstimateWarning, NotApplicableError
from ..experiment.experiment import Experiment, ensure_surrogate
from ..experiment.space import design_space
from ..models.joint import Model
from ..optim.bayesian import BayesianOptimization
from ..optim.criterion import Optimizer
from ..optim.evolution import EvolutionStrategy
from ..optim.gradient import GradientAscent
from ..optim.random_search import Multistart, RandomSearch
from ..simulation.context import run_context, simulations_are_cheap
from ..simulation.dispatch import Workers
from ..simulation.log import SimulationLog
from ..space.constraints import Constraint
from ..space.design_space import DesignSpace
from ..space.labels import encode_designs
from ..space.variables import Bounds
from ..surrogate.options import SurrogateKeywords
from ..surrogate.refinement import Refinement
from .budgeted import conclude_on_budget, search_within_budget, with_budget
from .local import allocate, find_working_design, measure_cost, search_locally
from .multistart import ONE_AT_A_TIME, SCREENING, Effort, MultistartSearch
from .paths import PathSearch, with_bank
from .result import DesignResult
from .screening import SurrogateEIG
from .strategy import STRATEGIES, fits_each_design, on_one_surrogate, runs_singly, wants_local_search, without_budget

_LOCAL: dict[str, Optimizer] = {
    "evolution": EvolutionStrategy(halving=((1 / 8, 32), (1 / 4, 12), (1 / 2, 6))),  # Multistart scores the finalists
    "gradient": GradientAscent(num_steps=60, difference_fidelity=0.25),
}
_ON_PATHS = "auto", "regression"
_MIN_IMPROVEMENT = 0.002  # nats, which is under the error of a difference between two designs


def optimize_design(
    model: Model,
    num_evaluations: int | None = None,
    seed: int = 0,
    *,
    budget: int | None = None,
    strategy: str = "auto",
    bounds: Bounds | None = None,
    fixed: Mapping[str, float | str] | None = None,
    log_scale: Sequence[str] = (),
    constraints: Sequence[Constraint] = (),
    candidates: Labelled | None = None,
    start: Labelled | None = None,
    proposals_per_round: int = 1,
    callback: Callback | None = None,
    executor: Workers | None = None,
    store: str | os.PathLike | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    **estimator: Unpack[EstimatorOptions],
) -> DesignResult:
    """Search for the design with the highest EIG. Designs are compared on common random numbers.

    Args:
        model: an ``Experiment``, or a Pyro model of designs ``[..., D]``.
        num_evaluations: the number of distinct designs whose EIG ``method`` estimates. For ``"bayes"`` it is 15 by
            default; with a ``budget``, at most 14 for one free variable, 22 for two, and so on up to 100, and fewer
            once no design promises to be better. For a strategy that judges only finalists, it is the most of those:
            by default 3, or 2 for ``"local"`` and for a simulator that is not vectorised.
        budget: the most true simulations in all. A plain model must call an ``RBFSurrogate`` or ``RBFLikelihood``. Any
            surrogate's own options hold, except for its ``num_simulations``, ``tolerance`` and ``across_designs``. A
            random simulator is always searched on a budget, by default 2000.
        strategy: ``"auto"`` picks one from the problem, and the result's ``strategy`` says which. ``"bayes"`` follows
            BoTorch's log expected improvement, for one or two variables. ``"exchange"`` and ``"gradient"`` climb the
            Fisher EIG of a cheap model from several starts, and ``method`` judges the finalists. ``"local"`` does so
            for many settings on a ``budget``. ``"evolution"`` climbs ``method`` itself, and ``"random"`` is the
            baseline.
        bounds: each design variable's ``(low, high)``, ``Integer`` or ``Choice``, or a list of those for a vector;
            by default the experiment's.
        fixed: variables to hold at a value.
        log_scale: variables to search on a logarithmic scale. One whose upper bound is 1000 times its lower always is.
        constraints: what every evaluated design must meet: each a ``LinearConstraint``, a ``NonlinearConstraint``, or a
            function of the design that is at least 0, or True, where it is allowed.
        candidates: designs ``[K, ...]`` to choose among, in place of the box. They keep their shape and dtype, and may
            have labels and options, as any design may.
        start: one design or several that are evaluated too, such as the present practice. The result is never one
            that is estimated to be worse.
        proposals_per_round: how many designs to propose from each fit of the Gaussian process.
        callback: a function that is given each design's first ``Evaluation`` as it is finished.
        executor, store, workers, timeout: for the simulations of a ``budget``, as in ``SurrogateOptions``.
        estimator: passed to ``estimate_eig``: ``method``, ``num_samples``, ``target`` and so on. Once
            ``"auto"`` turns to importance sampling, it does so for the designs already evaluated too.

    >>> from pyro_rbf_boed import problems
    >>> best = optimize_design(problems.huan_marzouk(), 6, budget=40)
    >>> best.design, best.num_simulations, best.on_bounds
    (tensor([1.], dtype=torch.float64), 40, {'d': 'upper'})
    """
    space = design_space(model, bounds, fixed, log_scale, constraints, candidates)
    if num_evaluations is not None:
        check_count("num_evaluations", num_evaluations)
    check_count("proposals_per_round", proposals_per_round)
    check_choice("strategy", strategy, ("auto", *STRATEGIES))
    request = _Request(
        space, Estimator.of(**estimator), seed, _starts(space, start), num_evaluations, proposals_per_round, budget
    )
    count = request.most_evaluations
    check_memory(f"A search of {count:,} designs", count * (500 + 10 * count * (strategy in ("auto", "bayes"))))
    running = {"executor": executor, "store": store, "workers": workers, "timeout": timeout}
    given: dict = {name: x for name, x in running.items() if x is not None}
    if budget is not None:
        check_count("budget", budget)
    elif given:
        raise ValueError(f"{' and '.join(given)} go with a budget. Without one, give them to with_surrogate.")
    elif strategy == "local":
        raise ValueError("strategy='local' needs a budget.")
    if space.candidates is not None and strategy in ("exchange", "local"):
        raise ValueError(f"strategy={strategy!r} moves within the bounds, so it takes no candidates.")
    if space.is_row.any() and space.candidates is None and strategy in ("bayes", "gradient"):
        strategy = "exchange"  # those two cannot keep to a readout's rules

    with run_context(seed, request.estimator.rows_at_once) as log, bar("Designs", count) as advance:

        def progress(evaluation: Evaluation) -> None:
            advance(1)
            if callback is not None:
                with torch.enable_grad(), user_stream():
                    callback(evaluation)

        if isinstance(model, Experiment) and model.random and (budget or request.estimator.method in _ON_PATHS):
            return _on_paths(model, request, strategy, progress, log, SurrogateKeywords(**given))
        if budget is None:
            return _without_budget(model, request, strategy, progress, log)
        return _on_budget(model, request, strategy, progress, log, SurrogateKeywords(**given))


class _Request(NamedTuple):
    """The checked arguments of ``optimize_design`` that every strategy needs."""

    space: DesignSpace
    estimator: Estimator
    seed: int
    start: Tensor
    num_evaluations: int | None
    batch_size: int
    budget: int | None

    @property
    def most_evaluations(self) -> int:
        return self.num_evaluations or default_evaluations(self.space.dimension, self.budget)

    def optimizer(self, strategy: str, total: int) -> Optimizer:
        """The optimiser of a ``strategy`` that climbs the criterion itself, up to ``total`` evaluations."""
        if strategy != "bayes":
            return Multistart(_LOCAL[strategy], total) if strategy in _LOCAL else RandomSearch(total)
        if self.budget is None:
            return BayesianOptimization(total, 2 * self.space.dimension + 1, self.batch_size)
        least = _MIN_IMPROVEMENT if self.num_evaluations is None else 0.0
        return BayesianOptimization(total, 3 * self.space.dimension + 2, self.batch_size, False, least)


def _without_budget(
    model: Model, request: _Request, strategy: str, progress: Callback, log: SimulationLog
) -> DesignResult:
    """Search the model as it is given, with no limit on its simulations."""
    space, requested, start = request.space, request.estimator, request.start
    criterion = EIGCriterion(model, space, requested.unchecked(), request.seed, progress)
    if strategy == "auto":
        strategy = without_budget(criterion, request.num_evaluations is not None or request.batch_size > 1)
    if strategy not in ("bayes", "random") and fits_each_design(criterion):
        raise ValueError(
            f"A search by {STRATEGIES[strategy]} would fit a surrogate at hundreds of designs. Give a budget instead."
        )
    if strategy not in ("exchange", "gradient"):
        # A start alone would leave a Gaussian process nothing to tell it of the rest.
        spread = (
            space.sample(min(2 * space.dimension + 1, max(request.most_evaluations - len(start), 1)))
            if len(start)
            else start
        )
        request.optimizer(strategy, request.most_evaluations)(criterion, space, torch.cat([start, spread]))
        return replace(conclude(criterion, requested, log), strategy=strategy)
    effort = ONE_AT_A_TIME if runs_singly(model) else Effort()
    with simulations_are_cheap() if effort.is_batched else nullcontext():
        climb = MultistartSearch(criterion, strategy == "gradient", effort)(start, start, request.num_evaluations)
        if criterion.estimator.method == "fisher":
            requested = replace(criterion.estimator, options=requested.options if requested.method == "fisher" else {})
        return replace(conclude(criterion, requested, log), strategy=strategy, climb=climb)


def _on_budget(
    model: Model, request: _Request, strategy: str, progress: Callback, log: SimulationLog, running: SurrogateKeywords
) -> DesignResult:
    """Search within a budget of simulations: by a local search, or on one surrogate that spans the designs."""
    space, estimator, seed, start, most, batch_size, budget = request
    assert budget is not None
    (fast, spent), allocation, climb = ensure_surrogate(model, seed, space), None, None
    if strategy == "local" or (strategy == "auto" and wants_local_search(fast, space, budget)):
        trial = Refinement(fast, with_budget(budget, running), budget, spent)
        first = find_working_design(trial, space, estimator, start)
        cost, dimension = measure_cost(trial, space, estimator, first), space.num_free_settings
        spent = trial.num_simulations
        allocation = cost and allocate(budget - spent, *cost, dimension, len(start), most)
        if allocation is None and strategy == "local":
            reason = f"more than {budget} simulations" if cost else "one model, to which method='fisher' applies"
            raise NotApplicableError(f"A local search of these {dimension} settings needs {reason}.")
    if allocation is not None:
        refinement = Refinement(fast, with_budget(allocation.num_nodes, running, across_designs=False), None, spent)
        criterion, strategy = SurrogateEIG(refinement, space, estimator, seed, progress, SCREENING), "local"
        climb = search_locally(criterion, allocation, first, start, batch_size)
    else:
        strategy = on_one_surrogate(space) if strategy == "auto" else strategy
        refinement = Refinement(fast, with_budget(budget, running), budget, spent)
        criterion = SurrogateEIG(
            refinement, space, estimator, seed, progress, SCREENING if strategy == "exchange" else None
        )
        if strategy == "exchange":
            search = MultistartSearch(criterion)
            climb = search(start, search.spend(start), most)
        else:
            search_within_budget(
                criterion, budget, partial(request.optimizer, strategy), request.most_evaluations, start
            )
    result = replace(conclude_on_budget(criterion, budget), strategy=strategy, climb=climb)
    report(result.eig, log, criterion.describe_failed_designs())
    return result


def _on_paths(
    model: Experiment,
    request: _Request,
    strategy: str,
    progress: Callback,
    log: SimulationLog,
    running: SurrogateKeywords,
) -> DesignResult:
    """Search for a design of a random simulator, on a bank of its runs."""
    if request.estimator.method not in _ON_PATHS or strategy not in ("auto", "exchange"):
        raise NotApplicableError(
            "A random simulator's runs are searched by method='regression' and strategy='exchange'. Leave those out, "
            "and give the result to compare_estimators."
        )
    experiment = with_bank(model, request.budget, request.seed, running)
    search = PathSearch(experiment, request.space, request.estimator, request.seed)
    result = search(request.start, request.num_evaluations, progress)
    report(result.eig, log)
    return result


def _starts(space: DesignSpace, start: Labelled | None) -> Tensor:
    """The flat designs ``[n, D]`` of ``start``, which must be feasible."""
    if start is None:
        return space.no_designs
    variables = space.runs.variables if space.runs and by_label(start) is None else space.variables
    given = as_float64(encode_designs(start, variables if space.is_named else {}))
    is_whole = given.shape[-1:] == (len(space.names),) or given.shape[-len(space.shape) :] == space.shape
    if not given.numel() or not (is_whole or len(space.names) == 1):
        raise ValueError(f"A start gives {space.names}, not the shape {list(given.shape)}.")
    flat = given.reshape(-1, len(space.names))
    designs = (snapped := space.snap(flat)).where(snapped.isclose(flat), flat)
    for design in designs:
        if fault := space.describe_fault(design):
            raise ValueError(f"The start {fault}.")
    return designs


def default_evaluations(dimension: int, budget: int | None) -> int:
    """The default number of designs to evaluate. With a budget they cost no simulations, so there can be more."""
    return 15 if budget is None else min(10 + 2 * dimension * (dimension + 1), 100)


def conclude(criterion: EIGCriterion, requested: Estimator, log: SimulationLog) -> DesignResult:
    """The result of a search without a budget, with one warning for each thing that the user should know of it."""
    criterion.check()
    result = DesignResult.best_of(list(map(criterion.evaluation, criterion.estimates)), log.total, criterion.space)
    if requested != requested.unchecked():
        design = criterion.space.for_model(result.design.double().flatten())
        result = replace(result, eig=requested(criterion.model, design, criterion.seed), num_simulations=log.total)
    report(result.eig, log, criterion.describe_failed_designs())
    if not result.eig.warnings and (unsure := [eig for _, eig in result.history if eig and eig.warnings]):
        warn(
            f"The estimates at {len(unsure)} of the other designs are unsure. {unsure[0].warnings[0]}", EstimateWarning
        )
    return result

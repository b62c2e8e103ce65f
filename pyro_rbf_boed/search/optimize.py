"""Search for the design with the highest EIG."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import user_stream
from .._utils.memory import check_memory
from .._utils.progress import bar
from .._utils.tensors import Labelled, as_float64, check_choice, check_count
from ..eig.criterion import Callback, EIGCriterion, Evaluation
from ..eig.estimate import report
from ..eig.estimator import Estimator, EstimatorOptions
from ..errors import EstimateWarning
from ..experiment.experiment import Experiment, ensure_surrogate
from ..experiment.space import design_space
from ..models.joint import Model
from ..optim.bayesian import BayesianOptimization
from ..optim.criterion import Optimizer
from ..optim.evolution import EvolutionStrategy
from ..optim.gradient import GradientAscent
from ..optim.random_search import Multistart, RandomSearch
from ..simulation.context import run_context
from ..simulation.dispatch import Workers
from ..simulation.log import SimulationLog
from ..space.constraints import Constraint
from ..space.design_space import DesignSpace
from ..space.labels import encode_designs
from ..space.variables import Bounds
from ..surrogate.options import SurrogateKeywords
from ..surrogate.refinement import Refinement
from .budgeted import conclude_on_budget, search_within_budget, spanning
from .readouts import SCREENING, search_readout, spend_on_readout
from .result import DesignResult
from .screening import SurrogateEIG

_LOCAL: dict[str, Optimizer] = {
    "evolution": EvolutionStrategy(halving=((1 / 8, 32), (1 / 4, 12), (1 / 2, 6))),  # Multistart scores the finalists
    "gradient": GradientAscent(num_steps=60, difference_fidelity=0.25),
}
_MIN_IMPROVEMENT = 0.002  # nats, which is under the error of a difference between two designs


def optimize_design(
    model: Model,
    num_evaluations: int | None = None,
    seed: int = 0,
    *,
    budget: int | None = None,
    strategy: str = "bayes",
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
    """Evaluate designs, all on the same random numbers, and return the best.

    Args:
        model: an ``Experiment``, or a Pyro model of designs ``[..., D]``.
        num_evaluations: of distinct designs: 15 by default. With a ``budget`` the default is at most 14 for one
            free variable, 22 for two, and so on up to 100, and fewer once no design promises to be better.
        budget: the most true simulations in all. One surrogate then spans the parameters and the design, and is
            sharpest at the best design. A plain model must call an ``RBFSurrogate`` or ``RBFLikelihood``. Any
            surrogate's own options hold, except for its ``num_simulations`` and ``tolerance``.
        strategy: ``"bayes"`` starts quasi-randomly, then follows BoTorch's log expected improvement.
            ``"random"`` is the baseline. ``"evolution"`` and ``"gradient"`` improve the best three of the random
            designs, by an evolution strategy or by Adam. They take hundreds of further estimates on fewer draws, so
            they want a ``budget``, a cheap model or ``method="fisher"``. Each works with every ``method``. An
            experiment with a ``Readout`` is searched by coordinate exchange, unless the strategy is ``"random"`` or
            ``"evolution"`` or there are ``candidates``; ``num_evaluations`` is then the most finalists.
        bounds: each design variable's ``(low, high)``, ``Integer`` or ``Choice``; by default the experiment's.
        fixed: variables to hold at a value.
        log_scale: variables to search on a logarithmic scale. One whose upper bound is 1000 times its lower always is.
        constraints: each a ``LinearConstraint`` that every evaluated design meets.
        candidates: designs ``[K, ...]`` to choose among, in place of the box. They keep their shape and dtype, and may
            have labels and options, as any design may.
        start: one design or several that are evaluated too, such as the present practice. The result is never one
            that is estimated to be worse.
        proposals_per_round: how many designs to propose from each fit of the GP.
        callback: is given each design's first ``Evaluation`` as it is finished.
        executor, store, workers, timeout: for the simulations of a ``budget``, as in ``SurrogateOptions``.
        estimator: passed to ``estimate_eig``: ``method``, ``num_samples``, ``target`` and so on. Once
            ``"auto"`` turns to importance sampling, it does so for the designs already evaluated too.

    >>> from pyro_rbf_boed import problems
    >>> best = optimize_design(problems.huan_marzouk(), 6, budget=40)
    >>> best.design, best.num_simulations, best.on_bounds
    (tensor([1.], dtype=torch.float64), 40, {'d': 'upper'})
    """
    space = design_space(model, bounds, fixed, log_scale, constraints, candidates)
    count = default_evaluations(space.dimension, budget) if num_evaluations is None else num_evaluations
    check_count("num_evaluations", count)
    check_count("proposals_per_round", proposals_per_round)
    check_choice("strategy", strategy, ("bayes", "random", *_LOCAL))
    requested, first = Estimator.of(**estimator), _starts(space, start)
    has_readout = isinstance(model, Experiment) and model.readout is not None
    by_exchange = has_readout and space.candidates is None and strategy in ("bayes", "gradient")
    check_memory(f"A search of {count:,} designs", count * (500 + 10 * count * (strategy == "bayes")))
    running = {"executor": executor, "store": store, "workers": workers, "timeout": timeout}
    given: dict = {name: x for name, x in running.items() if x is not None}
    if budget is not None:
        check_count("budget", budget)
    elif given:
        raise ValueError(f"{' and '.join(given)} go with a budget. Without one, give them to with_surrogate.")
    elif (
        (strategy in _LOCAL or by_exchange)
        and space.free[: space.num_settings].any()
        and isinstance(model, Experiment)
        and model.surrogate
        and not model.surrogate.options.across_designs
    ):
        what = "Exchanging the settings" if by_exchange else f"strategy={strategy!r}"
        raise ValueError(f"{what} would fit a surrogate at hundreds of designs. Give a budget instead.")

    def optimizer(total: int) -> Optimizer:
        if strategy != "bayes":
            return Multistart(_LOCAL[strategy], total) if strategy in _LOCAL else RandomSearch(total)
        if budget is None:
            return BayesianOptimization(total, 2 * space.dimension + 1, proposals_per_round)
        least = _MIN_IMPROVEMENT if num_evaluations is None else 0.0
        return BayesianOptimization(total, 3 * space.dimension + 2, proposals_per_round, False, least)

    with run_context(seed, requested.rows_at_once) as log, bar("Designs", count) as advance:

        def progress(evaluation: Evaluation) -> None:
            advance(1)
            if callback is not None:
                with torch.enable_grad(), user_stream():
                    callback(evaluation)

        if budget is None:
            criterion = EIGCriterion(model, space, requested.unchecked(), seed, progress)
            if by_exchange:
                fisher = search_readout(criterion, first, first, num_evaluations)
                return replace(conclude(criterion, requested, log), fisher=fisher)
            # A start alone would leave a Gaussian process nothing to tell it of the rest.
            spread = space.sample(min(2 * space.dimension + 1, max(count - len(first), 1))) if len(first) else first
            optimizer(count)(criterion, space, torch.cat([first, spread]))
            return conclude(criterion, requested, log)
        fast, spent = ensure_surrogate(model, seed, space)
        refinement = Refinement(fast, spanning(budget, SurrogateKeywords(**given)), budget, spent)
        screening = SurrogateEIG(refinement, space, requested, seed, progress, SCREENING if by_exchange else None)
        if by_exchange:
            fisher = search_readout(screening, first, spend_on_readout(screening, first), num_evaluations)
            result = replace(conclude_on_budget(screening, budget), fisher=fisher)
        else:
            result = search_within_budget(screening, budget, optimizer, count, first)
        report(result.eig, log, screening.describe_failed_designs())
        return result


def _starts(space: DesignSpace, start: Labelled | None) -> Tensor:
    """The flat designs ``[n, D]`` of ``start``, which must be feasible."""
    if start is None:
        return space.no_designs
    given = as_float64(encode_designs(start, space.variables if space.is_named else {}))
    if not given.numel() or given.numel() % len(space.names):
        raise ValueError(f"A start gives {space.names}, not the shape {list(given.shape)}.")
    designs = space.snap(flat := given.reshape(-1, len(space.names)))
    if not (is_feasible := space.allows(designs) & designs.isclose(flat).all(1)).all():
        raise ValueError(
            f"The start {flat[~is_feasible][0].tolist()} breaks the bounds, constraints or readout's rules."
        )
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

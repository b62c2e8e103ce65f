"""Search for the design with the highest EIG."""

import os
from collections.abc import Mapping, Sequence
from typing import Unpack

from .._utils.counter import count_simulations
from .._utils.isolation import seeded
from .._utils.memory import check_memory, planning
from .._utils.progress import bar
from .._utils.tensors import Numbers, as_float64, check_choice, check_count
from ..eig.estimate import EstimatorOptions, check_options, rows_at_once
from ..experiment.experiment import Experiment
from ..models.joint import Model
from ..optim.bayesian import propose
from ..simulation.dispatch import Workers
from ..space.design_space import DesignSpace, LinearConstraint
from ..space.variables import Bounds
from ..surrogate.options import SurrogateKeywords
from ..surrogate.study import Study
from .budgeted import on_surrogate, search_within_budget
from .record import Callback, Record
from .result import DesignResult, Evaluation, as_tensors
from .screening import Screening

_SHARED_OPTIONS = ("method", "num_samples", "target", "target_labels", "observation_labels")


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
    constraints: Sequence[LinearConstraint] = (),
    candidates: Numbers | None = None,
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
        num_evaluations: of distinct designs: 15, or with a ``budget`` from 14 for one free variable up to 100.
        budget: the most true simulations in all. One surrogate then spans the parameters and the design, and is
            sharpest at the best design. A plain model must call an ``RBFSurrogate`` or ``RBFLikelihood``. Any
            surrogate's own options hold, except for its ``num_simulations`` and ``tolerance``.
        strategy: ``"bayes"`` starts quasi-randomly, then follows BoTorch's log expected improvement.
            ``"random"`` is the baseline.
        bounds: each design variable's ``(low, high)``, ``Integer`` or ``Choice``; by default the experiment's.
        fixed: variables to hold at a value.
        log_scale: variables to search on a logarithmic scale.
        constraints: each a ``LinearConstraint`` that every evaluated design meets.
        candidates: designs ``[K, ...]`` to choose among, in place of the box. They keep their shape and dtype.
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
    num_evaluations = default_evaluations(space.dimension, budget) if num_evaluations is None else num_evaluations
    check_count("num_evaluations", num_evaluations)
    check_count("proposals_per_round", proposals_per_round)
    check_choice("strategy", strategy, ("bayes", "random"))
    options: dict = dict(estimator)
    check_options(options.get("method", "auto"), {k: x for k, x in options.items() if k not in _SHARED_OPTIONS})
    of_the_gp = 10 * num_evaluations * (strategy == "bayes")
    check_memory(f"A search of {num_evaluations:,} designs", num_evaluations * (500 + of_the_gp))
    running = {"executor": executor, "store": store, "workers": workers, "timeout": timeout}
    given: dict = {name: x for name, x in running.items() if x is not None}
    with seeded(seed), planning(rows_at_once(options)), bar("Designs", num_evaluations) as advance:

        def report(evaluation: Evaluation) -> None:
            advance(1)
            if callback is not None:
                callback(evaluation)

        if budget is None:
            if given:
                raise ValueError(f"{' and '.join(given)} go with a budget. Without one, give them to with_surrogate.")
            return _search(Record(model, space, seed, options, report), num_evaluations, strategy, proposals_per_round)
        check_count("budget", budget)
        study = Study(budget, SurrogateKeywords(**given))
        record = Screening(on_surrogate(model, seed), space, seed, options, report, study)
        return search_within_budget(record, num_evaluations, strategy, proposals_per_round)


def default_evaluations(dimension: int, budget: int | None) -> int:
    """With a budget they cost no simulations, so there can be more."""
    return 15 if budget is None else min(10 + 2 * dimension * (dimension + 1), 100)


def _search(record: Record, count: int, strategy: str, per_round: int) -> DesignResult:
    space, history = record.space, record.history
    with count_simulations() as spent:
        for design in space.sample(count if strategy == "random" else min(count, 2 * space.dimension + 1)):
            record.add(design)
        record.check()
        while len(history) < count and space.dimension and strategy == "bayes":
            proposals = propose(space, *as_tensors(history), min(per_round, count - len(history)))
            if not len(proposals):  # every candidate has been tried
                break
            for design in proposals:
                record.add(design)
    return DesignResult.best_of(history, spent.total, space)


def design_space(
    model: Model,
    bounds: Bounds | None,
    fixed: Mapping[str, float | str] | None,
    log_scale: Sequence[str],
    constraints: Sequence[LinearConstraint],
    candidates: Numbers | None = None,
) -> DesignSpace:
    """The model's own bounds, with any that are given in their place."""
    own, shape = getattr(model, "bounds", None) or {}, None
    for name in bounds or () if own else ():
        check_choice("design variable", name, own)
    if isinstance(model, Experiment):  # it says what shape its designs have, so candidates cannot
        size = None if candidates is None else as_float64(candidates).shape[1:].numel()
        shape = model.design_shape or (size and [size])
    return DesignSpace({**own, **(bounds or {})}, fixed, log_scale, constraints, candidates, shape or None)

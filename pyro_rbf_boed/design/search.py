"""Search for the design with the highest EIG."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Unpack

import torch

from ..eig.auto import as_importance
from ..eig.estimate import EstimatorOptions, estimate_eig
from ..eig.result import EIGEstimate
from ..errors import SimulationError, SimulationWarning
from ..model.experiment import Experiment
from ..model.variables import Bounds
from ..program.problem import Model
from ..runs.ledger import count_simulations
from ..tensors import Numbers, as_float64, check_choice, check_count, seeded
from .acquisition import propose
from .result import DesignResult, Evaluation, as_tensors
from .space import DesignSpace, LinearConstraint


def optimize_design(
    model: Model,
    num_evaluations: int = 15,
    seed: int = 0,
    *,
    strategy: str = "bayes",
    bounds: Bounds | None = None,
    fixed: Mapping[str, float | str] | None = None,
    log_scale: Sequence[str] = (),
    constraints: Sequence[LinearConstraint] = (),
    candidates: Numbers | None = None,
    proposals_per_round: int = 1,
    callback: Callable[[Evaluation], None] | None = None,
    **estimator: Unpack[EstimatorOptions],
) -> DesignResult:
    """Evaluate ``num_evaluations`` designs, all on the same random numbers, and return the best.

    Args:
        model: an ``Experiment``, or a Pyro model of designs ``[..., D]``.
        strategy: ``"bayes"`` starts quasi-randomly, then follows BoTorch's log noisy expected
            improvement. ``"random"`` is the baseline.
        bounds: each design variable's ``(low, high)``, ``Integer`` or ``Choice``; by default the experiment's.
        fixed: variables to hold at a value.
        log_scale: variables to search on a logarithmic scale.
        constraints: ``LinearConstraint``s that every evaluated design meets.
        candidates: designs ``[K, ...]`` to choose among, in place of the box. They keep their shape and dtype.
        proposals_per_round: how many designs to propose from each fit of the GP.
        callback: is given each ``Evaluation`` as it is finished.
        estimator: passed to ``estimate_eig``: ``method``, ``num_samples``, ``target`` and so on. Once
            ``"auto"`` turns to importance sampling, it does so for the designs already evaluated too.
    """
    check_count("num_evaluations", num_evaluations)
    check_count("proposals_per_round", proposals_per_round)
    check_choice("strategy", strategy, ("bayes", "random"))
    space = design_space(model, bounds, fixed, log_scale, constraints, candidates)
    history: list[Evaluation] = []
    errors: list[SimulationError] = []
    options: dict = dict(estimator)

    def estimate(design: torch.Tensor) -> EIGEstimate | None:
        try:
            return estimate_eig(model, space.for_model(design), seed=seed, **options)
        except SimulationError as error:
            if error.__cause__ is not None and not any(eig for _, eig in history):
                raise
            errors.append(error)
            warnings.warn(f"The design {design.tolist()} has no EIG. {error}", SimulationWarning, stacklevel=4)
            return None

    def evaluate(design: torch.Tensor) -> None:
        nonlocal options
        eig = estimate(design)
        if eig is not None and eig.method == "importance" and options.get("method", "auto") == "auto":
            # Estimates compare only if one method made them all. The fits are kept, so this simulates nothing.
            options = as_importance(options)
            history[:] = [Evaluation(x, earlier and estimate(x.double().flatten())) for x, earlier in history]
        history.append(Evaluation(space.restore(design), eig))
        if callback is not None:
            callback(history[-1])

    with seeded(seed), count_simulations() as spent:
        initial = num_evaluations if strategy == "random" else min(num_evaluations, 2 * space.dimension + 1)
        for design in space.sample(initial):
            evaluate(design)
        if not as_tensors(history)[1].isfinite().any():
            raise errors[0] if errors else SimulationError("The EIG estimate was NaN at every design tried.")
        while len(history) < num_evaluations and space.dimension and strategy == "bayes":
            proposals = propose(space, *as_tensors(history), min(proposals_per_round, num_evaluations - len(history)))
            if not len(proposals):  # every candidate has been tried
                break
            for design in proposals:
                evaluate(design)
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

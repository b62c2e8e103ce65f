"""Preposterior analysis of one design: how precisely an experiment will measure each parameter."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
import torch

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Labelled, as_float64, check_choice, check_count
from ..distributions.repeats import TooManyRepeats
from ..eig.importance.outer import draw_pool
from ..errors import EstimateWarning, NotApplicableError
from ..experiment.experiment import with_paths
from ..models.joint import JointModel, Model
from ..models.predictive import PriorPredictive
from ..models.structure import Labels
from ..sampling.transforms import is_countable
from ..simulation.context import run_context
from .moments import posterior_means
from .paths import path_means
from .quantities import Derived, Quantities
from .reduced import lifted_means
from .surrogate_error import SurrogateCheck
from .table import Forecast

_IDENTIFIED = 0.9  # of the prior's standard deviation
_MOST_REPEATS = 10**6


def forecast(
    experiment: Model,
    design: Labelled,
    repeats: int | Sequence[int] = 1,
    *,
    derived: Derived | Labels = None,
    precision: Mapping[str, float] | None = None,
    num_samples: int = 512,
    seed: int = 0,
    observation_labels: Labels = "y",
) -> Forecast:
    """Forecast each parameter's posterior standard deviation after measuring at one ``design`` [D].

    The forecast is the preposterior √E[Var(θ | y)], over the prior-predictive outcomes y, in the parameter's own units.
    The prior's standard deviation is given beside it. It takes some 10⁵ runs of the model, so give an expensive one a
    surrogate.

    A surrogate's errors pass for information, and repeats magnify them. Unless they are plainly too small to matter,
    the forecast for the most repeats is made again on the surrogate's cross-validation folds, which takes a few times
    as long and no true simulations. A ``SurrogateWarning`` says so if a standard deviation moves by over 13%.

    For a random simulator the posteriors are regressed on its stored runs, and for repeats they are Laplace
    approximations.

    Args:
        experiment: an ``Experiment``, or any Pyro model that ``estimate_eig`` takes.
        repeats: how many times the design is measured, with the same parameters and fresh noise; or several counts.
        derived: further quantities: named functions of the dict of parameters ``[N]``, or a model's derived sites.
        precision: the standard deviation wanted for some rows, or for ``"model"`` the chance of being right.
            ``repeats_needed`` is then the fewest repeats that reach it, or ∞ if a million do not.
        num_samples: the number of simulated outcomes to average over.

    >>> from pyro_rbf_boed import problems
    >>> table = forecast(problems.linear_gaussian(), [-1.0, 1.0])
    >>> round(float(table.loc["theta1", "posterior_sd"]), 2)  # exactly 1/3
    0.33
    """
    counts = np.atleast_1d(repeats).tolist()
    for count in counts or [0]:
        check_count("repeats", count)
    check_count("num_samples", num_samples, 16)
    functions, sites = (derived, None) if isinstance(derived, Mapping) else ({}, derived)
    experiment = with_paths(experiment, seed)
    with run_context(seed, 16 * num_samples) as log:
        with seeded(seed):
            joint = JointModel(experiment, design, observation_labels, sites or None)
            if len(joint.designs) != 1:
                raise ValueError(f"A forecast is for one design, not a batch of shape {list(joint.batch_shape)}.")
            one = joint.designs[0]
            pool = draw_pool(joint, one, num_samples)
            quantities = Quantities(joint, one, pool, joint.derived, functions)
        rows = quantities.rows
        for name, wanted in (precision or {}).items():
            check_choice("quantity", name, rows)
            if not 0 < wanted < (1 if name == "model" else math.inf):
                raise ValueError(f"The precision of {name} must be positive, and a chance under 1, not {wanted!r}.")

        widest: dict[int, float] = {}
        is_reduced = joint.reduced(one) is not joint and len(joint.rivals) == 1
        is_reduced = is_reduced and not any(map(is_countable, joint.supports.values()))

        @cache
        def after(count: int) -> dict[str, float]:
            """Each standard deviation, and the chance of picking the wrong model, after ``count`` repeats."""
            shares, chance = torch.ones(len(quantities.names)), quantities.prior_chance
            if count:
                with seeded(seed + 1):
                    if count > 1 and PriorPredictive(joint, one, 128).downstream_sites:
                        raise NotApplicableError("Repeats need observations that do not depend on each other.")
                    repeated = JointModel(experiment, one, observation_labels, repeats=count)
                    if joint.is_random:
                        means = path_means(repeated, quantities.features, count, num_samples)
                    elif is_reduced:
                        means = lifted_means(joint, repeated.reduced(one), pool, quantities.features, num_samples)
                    else:
                        repeated = repeated.projected(one)
                        means = posterior_means(repeated, pool, quantities.features, num_samples)
                for message in repeated.findings.warnings(likelihood_used=True):
                    warn(message, EstimateWarning)
                shares, chance = quantities.variances(means), quantities.chance(means)
                if joint.is_random and count > 1:  # Laplace's approximation is poor while the posterior is broad
                    shares = shares.minimum((as_float64(list(after(1).values())) / quantities.prior_sd).square())
                widest[count] = max(shares.nan_to_num(0).sqrt().tolist(), default=0.0)
            return dict(zip(rows, [*(quantities.prior_sd * shares.sqrt()).tolist(), 1 - (chance or 0.0)]))

        def error(name: str, count: int) -> float:
            return after(count)[name]

        table = pd.DataFrame(
            [
                _row(error(name, 0), error(name, count), name not in quantities.names)
                for name in rows
                for count in counts
            ],
            pd.MultiIndex.from_product([rows, counts], names=["parameter", "repeats"]),
        )
        needed: dict[str, float] = {}
        if precision:
            goals = {name: x if name in quantities.names else 1 - x for name, x in precision.items()}
            needed = {name: _repeats_for(partial(error, name), goal) for name, goal in goals.items()}
            table["repeats_needed"] = [needed.get(name, math.nan) for name, _ in table.index]
        log.warn_of_failures("The forecast is about the runs that succeed.")
        check = SurrogateCheck(joint, pool, quantities, log, seed + 1)
        furthest = max([*counts, *(int(count) for count in needed.values() if count in widest)])
        for count in () if is_reduced else sorted({max(counts), furthest}):  # a regression's error is in the forecast
            if check.warn(count, widest[count]):
                break
    return Forecast(table if np.ndim(repeats) else table.droplevel("repeats"))


def _row(before: float, after: float, is_choice: bool) -> dict[str, float | bool]:
    identified = after < _IDENTIFIED * before or not before
    if is_choice:
        return {"identified": identified, "prior_chance": 1 - before, "posterior_chance": 1 - after}
    return {"prior_sd": before, "posterior_sd": after, "ratio": after / (before or 1), "identified": identified}


def _repeats_for(error: Callable[[int], float], goal: float) -> float:
    """The fewest repeats whose ``error`` is within the ``goal``, to 2%, by a safeguarded secant search.

    The search is on the precision 1/error², which as a rule is linear in the number of repeats.
    """

    def inverse_variance(count: int) -> float:
        return max(error(count), 1e-3 * goal) ** -2

    def guess(first: int, second: int) -> float:
        slope = (inverse_variance(second) - inverse_variance(first)) / (second - first)
        return first + (goal**-2 - inverse_variance(first)) / slope if slope > 0 else math.inf

    if error(0) <= goal:
        return 0
    if math.isnan(error(1)):
        return math.nan
    low, high = 0, 1
    while error(high) > goal:
        if high >= _MOST_REPEATS:
            return math.inf
        step = math.ceil(min(max(1.05 * guess(low, high), 1.5 * high), 100 * high, _MOST_REPEATS))
        try:
            error(step)
        except TooManyRepeats as limit:
            if high >= limit.most:
                message = f"Past {limit.most} repeats, repeats_needed is extrapolated and may be too few."
                warn(message, EstimateWarning)
                return math.inf if (far := guess(low, high)) > _MOST_REPEATS else math.ceil(far)
            step = limit.most
        low, high = high, step
    if math.isnan(error(high)):
        return math.nan
    while high - low > max(1, 0.02 * low):
        margin = max(1, (high - low) // 8)
        middle = min(max(math.ceil(guess(low, high)), low + margin), high - margin)
        low, high = (low, middle) if error(middle) <= goal else (middle, high)
    return high

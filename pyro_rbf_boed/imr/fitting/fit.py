"""``fit_traces``: the hierarchical fit of each stress law to the shots, and its diagnostic warnings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import TypeVar

import numpy as np
import torch

from ..._utils.isolation import seeded
from ..._utils.memory import planning
from ..._utils.progress import bar
from ..._utils.tensors import Params, check_choice, check_count
from ...distributions.priors import Prior
from ...inference.posterior import Limit, ModelPosterior, Posterior
from ..paper import get_laws
from ..physics.constants import Constants
from ..physics.laws import PAPER_LAWS, StressLaw
from ..reading.equilibrium import Equilibrium
from ..reading.trace import Trace, distinctly_named
from .diagnostics import warn_of_fit
from .discrepancy import Discrepancy, log_evidence, separate_discrepancy
from .gel import GelFit, LawFit
from .modes import descend, find_modes
from .pooling import pool
from .priors import LawPriors, from_scores, gel_prior
from .reported import report
from .sampling import sample_shot
from .shot import NUISANCES, LawModel, Shot, effective_frames
from .window import describe_window

_Result = TypeVar("_Result")


def fit_traces(
    traces: Sequence[Trace],
    laws: str | StressLaw | Sequence[str | StressLaw] = PAPER_LAWS,
    *,
    priors: Mapping[str, LawPriors] | None = None,
    constants: Constants | None = None,
    gas: str = "thermal",
    max_time: float = 3.0,
    num_samples: int = 2000,
    seed: int = 0,
    callback: Callable[[], None] | None = None,
) -> GelFit:
    """Infer a gel's parameters, and the probability of each stress law, from measured radius traces.

    The model is hierarchical: each shot has its own parameters, which scatter about the gel's, and among three or more
    shots any may be an outlier. Each shot's posterior is found by Levenberg–Marquardt and adaptive importance sampling,
    and the shots are then pooled by sequential Monte Carlo. Residuals that are correlated in time reduce a shot's
    effective number of frames. The part of them that the shots share is a discrepancy of the law, which widens the
    intervals however many shots there are. The laws are equally probable a priori.

    Args:
        traces: the shots, as from ``read_traces``.
        laws: the stress laws to compare, as names from ``LAWS`` or as ``StressLaw`` objects.
        priors: ``{law: {parameter: distribution or fixed value}}``, in place of the broad defaults.
        constants: the physical constants; by default ``Constants()``.
        gas: the model of the bubble's contents, as for ``solve``.
        max_time: frames later than this, in units of Rmax/Uc, are not fitted.
        num_samples: the number of posterior draws for each law.
        callback: a function without arguments that is called twice for each shot and law, to show progress.
    """
    if not traces:
        raise ValueError("There are no traces to fit.")
    constants, found, priors = constants or Constants(), get_laws(laws), priors or {}
    for name in priors:
        check_choice("law in priors", name, [law.name for law in found])
    shots, models = [Shot.of(trace, constants, max_time) for trace in distinctly_named(traces)], {}
    check_count("num_samples", num_samples, 2)
    pool_r_eq = sum(x.r_eq_limits is not None and not _is_given(x) for x in traces) > len(traces) / 2
    for law in found:
        free, fixed = gel_prior(law, priors.get(law.name))
        models[law.name] = LawModel(law, Prior(free), fixed, gas, constants)

    steps = 2 * len(shots) * len(found)

    def step(result: _Result) -> _Result:
        advance(1)
        if callback is not None:
            callback()
        return result

    with seeded(seed), planning(num_samples * len(shots)), torch.no_grad(), bar("Fitting", steps) as advance:
        modes = {name: [step(find_modes(model, shot)) for shot in shots] for name, model in models.items()}
        shared: dict[str, Discrepancy | None] = {}
        for name, model in models.items():
            shared[name], modes[name] = separate_discrepancy(model, modes[name])
        # All laws are judged on the same effective numbers, those of the smallest residuals.
        closest = [
            min((m[i] for m in modes.values()), key=lambda x: float(x.residuals[0].norm())) for i in range(len(shots))
        ]
        correlations, frames = zip(*(effective_frames(x.residuals[0], x.z.shape[1] - NUISANCES) for x in closest))
        noise = 1 / sum(n / float(x.shot.variance(x.residuals[0], n)[0]) for x, n in zip(closest, frames))
        smallest = min(filter(None, shared.values()), key=lambda x: x.size, default=None)
        count = smallest.num_effective if smallest else 0.0
        fits, evidence = {}, {}
        for name, model in models.items():
            each = [step(sample_shot(model, descend(model, x, n), n)) for x, n in zip(modes[name], frames)]
            discrepancy = shared[name]
            population = pool(each, len(model.prior), num_samples, pool_r_eq, discrepancy and discrepancy.bias)
            reported, num_low_ess = report(model, shots, each, population), sum(x.has_low_ess for x in each)
            fits[name] = LawFit(model, shots, population, reported, discrepancy, num_low_ess)
            evidence[name] = population.log_evidence + log_evidence(discrepancy, count, noise)
        window = describe_window(fits[max(evidence, key=evidence.__getitem__)], max_time)

    results = {
        name: ModelPosterior(
            fit.params_at(0),
            evidence[name],
            1 / len(fits),
            ModelPosterior.limits_of(fit.model.prior.supports),
        )
        for name, fit in fits.items()
    }
    result = GelFit(Posterior(results, sum(model.num_simulations for model in models.values())), shots, fits)
    result.posterior.notes.update(_notes(result, float(np.median(correlations)), max_time))
    warn_of_fit(result, window)
    return result


def _is_given(trace: Trace) -> bool:
    """Whether the equilibrium radius came from the user or the file, rather than from the trace's last frames."""
    return trace.r_eq_limits == Equilibrium.given(trace.r_eq).limits


def _notes(result: GelFit, correlation: float, max_time: float) -> dict[str, object]:
    """The metadata saved with the posterior, which ``Lab.from_posterior`` and ``next_shot`` read."""
    traces, best = [shot.trace for shot in result.shots], result.laws[result.best]
    shots = result.per_shot()
    stretches = (shots.r_max / shots.r_eq)[shots.law == result.best]
    interval = float(np.median([np.median(np.diff(trace.time)) for trace in traces]))
    return {
        "fits": result.fits,
        "gas": best.model.gas,
        "constants": asdict(best.model.constants),
        "fixed": {name: fit.model.fixed for name, fit in result.laws.items()},
        "r_max": float(np.median([trace.r_max for trace in traces])),
        "stretch": float(stretches.median()),
        "frame_rate": 1 / interval,
        "frames": int(np.median([len(trace.time) for trace in traces])),
        "residual": best.noise_size,
        "discrepancy": best.discrepancy_size,
        "r_max_range": [min(x.r_max for x in traces), max(x.r_max for x in traces)],
        "stretch_range": [float(stretches.min()), float(stretches.max())],
        "correlation_time": -interval / math.log(correlation) if correlation > 0 else 0.0,
        "max_time": max_time,
        "shots": len(traces),
        "knows_stretch": all(map(_is_given, traces)),
        "scatter": {name: _scatter(fit) for name, fit in result.laws.items()},
        "bias": {name: _bias(fit) for name, fit in result.laws.items() if fit.discrepancy is not None},
    }


def is_logged(limits: tuple[Limit, Limit]) -> bool:
    """Whether a parameter with support ``limits`` is non-negative, so that its scatter is given on a log scale."""
    return isinstance(limits[0], int | float) and limits[0] >= 0


def _differences(fit: LawFit, first: Params, second: Params, factor: float) -> dict[str, list[float]]:
    """``factor``·(``first`` − ``second``) for each parameter and posterior draw, to three significant figures.

    For a parameter that ``is_logged``, the difference is of the logarithms.
    """
    found = {}
    for name, limits in ModelPosterior.limits_of(fit.model.prior.supports).items():
        gap = (first[name] / second[name]).log() if is_logged(limits) else first[name] - second[name]
        found[name] = [float(f"{x:.3g}") for x in (factor * gap).tolist()]
    return found


def _scatter(fit: LawFit) -> dict[str, list[float]]:
    """Each parameter's shot-to-shot standard deviation in each posterior draw; of its log if ``is_logged``."""
    return _differences(fit, fit.params_at(1), fit.params_at(-1), 0.5)


def _bias(fit: LawFit) -> dict[str, list[float]]:
    """The shift that the discrepancy causes in each parameter, in each posterior draw; of its log if ``is_logged``."""
    return _differences(
        fit, from_scores(fit.model.prior, fit.population.centre + fit.population.bias), fit.params_at(0), 1
    )

"""``fit_traces``: the hierarchical fit of each stress law to the shots, and its diagnostic warnings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import TypeVar

import numpy as np
import torch

from ..._utils.diagnostics import warn
from ..._utils.isolation import seeded
from ..._utils.memory import planning
from ..._utils.progress import bar
from ..._utils.tensors import check_choice, check_count
from ...distributions.priors import Prior
from ...errors import EstimateWarning, SimulationWarning
from ...inference.posterior import Limit, ModelPosterior, Posterior
from ..paper import get_laws
from ..physics.constants import Constants
from ..physics.laws import PAPER_LAWS, StressLaw
from ..reading.equilibrium import Equilibrium
from ..reading.trace import Trace, distinctly_named
from .gel import WORST_RESIDUAL, GelFit, LawFit
from .modes import descend, find_modes
from .pooling import pool
from .priors import LawPriors, gel_prior
from .sampling import sample_shot
from .shot import NUISANCES, LawModel, Shot, effective_frames

_Result = TypeVar("_Result")
_OUTLIER_THRESHOLD = 0.7  # the posterior outlier probability above which a shot is named in a warning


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
    effective number of frames. The laws are equally probable a priori.

    Args:
        traces: the shots, as from ``read_traces``.
        laws: the stress laws to compare, as names from ``LAWS`` or as ``StressLaw`` objects.
        priors: ``{law: {parameter: distribution or fixed value}}``, in place of the broad defaults.
        max_time: frames later than this, in units of Rmax/Uc, are not fitted.
        num_samples: the number of posterior draws for each law.
        callback: is called twice for each shot and law, to show progress.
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
        # All laws are judged on the same effective number of frames, that of each shot's smallest residuals.
        closest = [
            min((m[i] for m in modes.values()), key=lambda x: float(x.residuals[0].norm())) for i in range(len(shots))
        ]
        correlations, frames = zip(*(effective_frames(x.residuals[0], x.z.shape[1] - NUISANCES) for x in closest))
        fits = {}
        for name, model in models.items():
            each = [step(sample_shot(model, descend(model, x, n), n)) for x, n in zip(modes[name], frames)]
            population = pool(each, len(model.prior), num_samples, pool_r_eq)
            fits[name] = LawFit(model, modes[name], population, sum(x.has_low_ess for x in each))

    results = {
        name: ModelPosterior(
            fit.params_at(0),
            fit.population.log_evidence,
            1 / len(fits),
            ModelPosterior.limits_of(fit.model.prior.supports),
        )
        for name, fit in fits.items()
    }
    result = GelFit(Posterior(results, sum(model.num_simulations for model in models.values())), shots, fits)
    result.posterior.notes.update(_notes(result, float(np.median(correlations)), max_time))
    _warn(result)
    return result


def _is_given(trace: Trace) -> bool:
    """Whether the equilibrium radius came from the user or the file, rather than from the trace's last frames."""
    return trace.r_eq_limits == Equilibrium.given(trace.r_eq).limits


def _notes(result: GelFit, correlation: float, max_time: float) -> dict[str, object]:
    """The metadata saved with the posterior, which ``Lab.from_posterior`` and ``next_shot`` read."""
    traces, best = [shot.trace for shot in result.shots], result.laws[result.best]
    shots = result.per_shot()
    interval = float(np.median([np.median(np.diff(trace.time)) for trace in traces]))
    return {
        "fits": result.fits,
        "gas": best.model.gas,
        "constants": asdict(best.model.constants),
        "fixed": {name: fit.model.fixed for name, fit in result.laws.items()},
        "r_max": float(np.median([trace.r_max for trace in traces])),
        "stretch": float((shots.r_max / shots.r_eq)[shots.law == result.best].median()),
        "frame_rate": 1 / interval,
        "frames": int(np.median([len(trace.time) for trace in traces])),
        "residual": best.residual_size,
        "correlation_time": -interval / math.log(correlation) if correlation > 0 else 0.0,
        "max_time": max_time,
        "shots": len(traces),
        "knows_stretch": all(map(_is_given, traces)),
        "scatter": {name: _scatter(fit) for name, fit in result.laws.items()},
    }


def is_logged(limits: tuple[Limit, Limit]) -> bool:
    """Whether a parameter with support ``limits`` is non-negative, so that its scatter is given on a log scale."""
    return isinstance(limits[0], int | float) and limits[0] >= 0


def _scatter(fit: LawFit) -> dict[str, list[float]]:
    """Each parameter's shot-to-shot standard deviation for each posterior draw; of its log if ``is_logged``."""
    (up, down), found = map(fit.params_at, (1, -1)), {}
    for name, limits in ModelPosterior.limits_of(fit.model.prior.supports).items():
        width = (up[name] / down[name]).log() if is_logged(limits) else up[name] - down[name]
        found[name] = [float(f"{x:.3g}") for x in (width / 2).tolist()]
    return found


def _warn(result: GelFit) -> None:
    best, messages = result.laws[result.best], []
    if not result.fits:
        messages.append(
            f"No law fits: the best, {result.best}, leaves an RMS residual of {best.residual_size:.3f} Rmax, where "
            f"under {WORST_RESIDUAL} is expected. Do not use these values. Check the units, the equilibrium radius "
            "and the constants, or try other laws."
        )
    elif bad := [s.trace.name for s, size in zip(result.shots, best.residual_sizes) if size > WORST_RESIDUAL]:
        messages.append(f"These shots fit badly, and so count for little: {', '.join(bad)}.")
    if outliers := [
        s.trace.name for s, p in zip(result.shots, best.population.outliers) if p > _OUTLIER_THRESHOLD and result.fits
    ]:
        messages.append(
            f"These shots disagree with the rest, and so count for little: {', '.join(outliers)}. Check their pixel "
            "size and frame rate."
        )
    if best.num_low_ess:
        messages.append(f"{best.num_low_ess} of the shots fit in many ways, so the intervals and the odds are rough.")
    for name, z in zip(best.model.prior, best.population.centre.median(0).values.tolist()):
        if abs(z) > 3:
            messages.append(f"{name} of {result.best} is {abs(z):.1f} standard deviations out in its prior. Widen it.")
    for message in messages:
        warn(message, EstimateWarning)
    if failed := sum(fit.model.num_failed for fit in result.laws.values()):
        message = f"{failed} of {result.posterior.num_simulations:,} trial simulations failed, and counted as misfits."
        warn(message, SimulationWarning)

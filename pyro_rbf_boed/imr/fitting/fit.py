"""Fit each law to the shots, and say what is amiss."""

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
from .priors import Beliefs, gel_prior
from .sampling import sample_shot
from .shot import NUISANCES, LawModel, Shot, effective_frames

_Result = TypeVar("_Result")
_NAMED = 0.7  # the chance of being a stray


def fit_traces(
    traces: Sequence[Trace],
    laws: str | StressLaw | Sequence[str | StressLaw] = PAPER_LAWS,
    *,
    priors: Mapping[str, Beliefs] | None = None,
    constants: Constants | None = None,
    gas: str = "thermal",
    max_time: float = 3.0,
    num_samples: int = 2000,
    seed: int = 0,
    callback: Callable[[], None] | None = None,
) -> GelFit:
    """Fit each law to the shots, allowing for residuals correlated in time and for scatter between shots.

    Args:
        priors: ``{law: {parameter: distribution or fixed value}}``, in place of the broad defaults.
        max_time: frames later than this, in units of Rmax/Uc, are not fitted.
        callback: is called twice for each shot and law, to show progress.
    """
    if not traces:
        raise ValueError("There are no traces to fit.")
    constants, found, priors = constants or Constants(), get_laws(laws), priors or {}
    for name in priors:
        check_choice("law in priors", name, [law.name for law in found])
    shots, models = [Shot.of(trace, constants, max_time) for trace in distinctly_named(traces)], {}
    check_count("num_samples", num_samples, 2)
    shares_rest = sum(x.r_eq_limits is not None and not _is_given(x) for x in traces) > len(traces) / 2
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
        # All laws are judged on the same number of frames: what the best residuals of a shot are worth.
        closest = [
            min((m[i] for m in modes.values()), key=lambda x: float(x.residuals[0].norm())) for i in range(len(shots))
        ]
        correlations, frames = zip(*(effective_frames(x.residuals[0], x.z.shape[1] - NUISANCES) for x in closest))
        fits = {}
        for name, model in models.items():
            each = [step(sample_shot(model, descend(model, x, n), n)) for x, n in zip(modes[name], frames)]
            population = pool(each, len(model.prior), num_samples, shares_rest)
            fits[name] = LawFit(model, modes[name], population, sum(x.is_rough for x in each))

    results = {
        name: ModelPosterior(
            fit.about_the_gel(0),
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
    return trace.r_eq_limits == Equilibrium.given(trace.r_eq).limits


def _notes(result: GelFit, correlation: float, max_time: float) -> dict[str, object]:
    """What a design needs to know about the laboratory that these shots came from."""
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
    """Whether the scatter of a parameter with such a support is given in its log."""
    return isinstance(limits[0], int | float) and limits[0] >= 0


def _scatter(fit: LawFit) -> dict[str, list[float]]:
    """Beside each draw of the gel, the standard deviation of its shots."""
    (up, down), found = map(fit.about_the_gel, (1, -1)), {}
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
    if strays := [s.trace.name for s, p in zip(result.shots, best.population.strays) if p > _NAMED and result.fits]:
        messages.append(
            f"These shots disagree with the rest, and so count for little: {', '.join(strays)}. Check their pixel size "
            "and frame rate."
        )
    if best.num_rough:
        messages.append(f"{best.num_rough} of the shots fit in many ways, so the intervals and the odds are rough.")
    for name, z in zip(best.model.prior, best.population.centre.median(0).values.tolist()):
        if abs(z) > 3:
            messages.append(f"{name} of {result.best} is {abs(z):.1f} standard deviations out in its prior. Widen it.")
    for message in messages:
        warn(message, EstimateWarning)
    if failed := sum(fit.model.num_failed for fit in result.laws.values()):
        message = f"{failed} of {result.posterior.num_simulations:,} trial simulations failed, and counted as misfits."
        warn(message, SimulationWarning)

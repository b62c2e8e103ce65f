"""A sensitivity check of a fit to its time window, ``max_time``, on which an imperfect law's estimates depend."""

from contextlib import suppress

import numpy as np
import torch

from .gel import LawFit
from .modes import Modes, descend
from .priors import from_scores
from .shot import Shot

FIRST_COLLAPSE, REBOUNDS = 1.0, 3.0
"""Two usual windows, in Rmax/Uc: about the first collapse alone, and the rebounds as well."""
_MOST_SHOTS, _LEAST_FRAMES = 5, 6
_CLEAR = 3.0  # standard errors


def describe_window(fit: LawFit, max_time: float) -> str:
    """A sentence that names the parameters that another ``max_time`` would move out of their 95% intervals, if any.

    Up to five shots are refitted from their posterior medians: up to ``FIRST_COLLAPSE`` if ``max_time`` is well past
    that, and otherwise up to ``REBOUNDS``. The mean shift over at least three shots counts only if it also exceeds
    three standard errors, so that it is not their noise.
    """
    other, model, shifts = FIRST_COLLAPSE if max_time > 1.5 * FIRST_COLLAPSE else REBOUNDS, fit.model, []
    variances = []
    for index in np.unique(np.linspace(0, len(fit.shots) - 1, _MOST_SHOTS).round().astype(int)):
        with suppress(ValueError):  # it has too few frames in that window
            own, z = fit.shots[index], fit.reported[index].z
            shot = Shot.of(own.trace, model.constants, other)
            if len(shot.times) >= _LEAST_FRAMES and len(shot.times) != len(own.times):
                found = descend(model, Modes.at(model, shot, z[None]), frames := float(len(shot.times)))
                covariance = found.linearize(frames).covariance[0]
                # Where the window says little, the prior draws every shot toward its centre, by this much.
                shifts.append(found.z[0] - z + covariance @ z)
                variances.append(covariance.diagonal())
    if len(shifts) < 3:
        return ""
    centre, size = fit.population.centre[:, : len(model.prior)], len(model.prior)
    mean, error = torch.stack(shifts).mean(0)[:size], torch.stack(shifts).std(0)[:size] / len(shifts) ** 0.5
    error = error.maximum((torch.stack(variances).mean(0)[:size] / len(shifts)).sqrt())
    is_moved = (mean.abs() > 2 * centre.std(0)) & (mean.abs() > _CLEAR * error)
    before, after = (from_scores(model.prior, centre.median(0).values + x) for x in (0, mean))
    moved = [
        f"{name} would be about {after[name]:.3g}, not {before[name]:.3g}" for name, x in zip(before, is_moved) if x
    ]
    return f"The window matters: with max_time={other:g} in place of {max_time:g}, {' and '.join(moved)}." * bool(moved)

"""Diagnostic figures of a ``GelFit``: predictive bands, residuals and marginal posteriors."""

import math

import numpy as np
import torch
from matplotlib.figure import Figure

from ..._utils.isolation import seeded
from ...plots import LINES, new_figure
from ..physics.laws import UNITS
from .gel import GelFit

_MOST_PANELS = 20


def plot_fit(fit: GelFit) -> Figure:
    """Plot the first 20 shots against the most probable law's best fit and 95% posterior-predictive band.

    The band is for a new shot at the same design, so it includes the shot-to-shot scatter and the noise.
    """
    law, shots = fit.laws[fit.best], fit.shots[:_MOST_PANELS]
    columns = min(len(shots), 2 if len(shots) <= 4 else 4)
    figure = new_figure(max(3.2 * columns, 6), 2.3 * math.ceil(len(shots) / columns) + 0.9)
    axes = figure.subplots(math.ceil(len(shots) / columns), columns, squeeze=False).flatten()
    for ax, shot, modes in zip(axes, shots, law.modes):
        times = torch.linspace(min(float(shot.times[0]), 0), float(shot.times[-1]), 300, dtype=torch.float64)
        size, clock = shot.trace.r_max * 1e6, law.model.constants.time_scale(float(shot.design[0])) * 1e6
        curves = law.model.radii(law.new_shots()[:200], shot, times)
        with seeded(0):
            band = np.nanquantile(curves + law.residual_size * torch.randn_like(curves), [0.025, 0.975], axis=0)
        ax.fill_between(times * clock, *band * size, color="0.82", label="95% predictive band")
        ax.plot(times * clock, law.model.radii(modes.z[0], shot, times) * size, label=f"best {fit.best} fit")
        ax.plot(shot.times * clock, shot.radii * size, "k.", markersize=3, label="measured")
        ax.set_title(shot.trace.name, fontsize="small", parse_math=False)
        ax.set(xlabel="time since the maximum (µs)", ylabel="radius (µm)")
    for ax in axes[len(shots) :]:
        ax.remove()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def plot_residuals(fit: GelFit) -> Figure:
    """Plot every shot's residuals under the most probable law, against dimensionless time.

    A pattern that the shots share is model discrepancy, not noise.
    """
    figure = new_figure(6.4, 3.6)
    ax = figure.subplots()
    for shot, residuals in zip(fit.shots, fit.laws[fit.best].residuals):
        ax.plot(shot.times, residuals, ".-", color="k", alpha=0.4, linewidth=0.6, markersize=3)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xlabel="time since the maximum (Rmax/Uc)", ylabel="measured − fitted radius (Rmax)")
    ax.set_title(f"Residuals of {fit.best}", parse_math=False)
    return figure


def plot_marginals(fit: GelFit) -> Figure:
    """Plot the marginal posterior density of each parameter under each law, scaled to a peak of 1."""
    models, odds = fit.posterior.models, fit.posterior.model_probabilities
    names = list(dict.fromkeys(name for model in models.values() for name in model.samples))
    figure, handles = new_figure(max(3.2 * len(names), 6), 3.4), {}
    for ax, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names):
        draws = {law: model.samples[name].numpy() for law, model in models.items() if name in model.samples}
        everything = np.concatenate(list(draws.values()))
        logged = everything.min() > 0 and everything.max() > 30 * everything.min()
        for law, x in draws.items():
            density, edges = np.histogram(np.log10(x) if logged else x, 25, density=True)
            index = list(models).index(law)
            style = {"color": f"C{index}", "linestyle": LINES[index % len(LINES)]}
            (handles[law],) = ax.plot((edges[1:] + edges[:-1]) / 2, density / density.max(), **style)
        label = f"{name} ({UNITS[name]})" if name in UNITS else name
        ax.set_xlabel(f"log₁₀ {label}" if logged else label, parse_math=False)
        ax.set(ylabel="posterior density (peak = 1)", ylim=(0, 1.05))
        ax.locator_params(axis="x", nbins=5)
    labels = [f"{law} (p = {odds[law]:.2g})" for law in handles]
    figure.legend(handles.values(), labels, loc="outside upper center", ncols=5, frameon=False)
    return figure

"""Diagnostic figures of a ``GelFit``: predictive bands, residuals, posteriors and the shots' values."""

import math
from itertools import combinations

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..._utils.isolation import seeded
from ...plots import LINES, new_figure
from ..physics.laws import UNITS
from .diagnostics import STRAY
from .gel import GelFit
from .priors import from_scores

_MOST_PANELS = 20


def plot_fit(fit: GelFit) -> Figure:
    """Plot the first 20 shots against the most probable law, at the gel's reported values and at each shot's own.

    The 95% posterior-predictive band is for a new shot at the same design. It includes the discrepancy, the
    shot-to-shot scatter and the noise. A stray shot is marked in its title.
    """
    law, shots = fit.laws[fit.best], fit.shots[:_MOST_PANELS]
    columns = min(len(shots), 2 if len(shots) <= 4 else 4)
    figure = new_figure(max(3.2 * columns, 6), 2.3 * math.ceil(len(shots) / columns) + 0.9)
    axes = figure.subplots(math.ceil(len(shots) / columns), columns, squeeze=False).flatten()
    for ax, shot, reported, stray in zip(axes, shots, law.reported, law.population.outliers):
        times = torch.linspace(min(float(shot.times[0]), 0), float(shot.times[-1]), 300, dtype=torch.float64)
        size, clock = shot.trace.r_max * 1e6, law.model.constants.time_scale(float(shot.design[0])) * 1e6
        curves = law.model.radii(law.new_shots()[:200], shot, times)
        curves = curves if law.discrepancy is None else curves + law.discrepancy(times)
        with seeded(0):
            band = np.nanquantile(curves + law.noise_size * torch.randn_like(curves), [0.025, 0.975], axis=0)
        ax.fill_between(times * clock, *band * size, color="0.82", label="95% predictive band")
        own, gel = law.model.radii(torch.stack([reported.z, reported.gel_z]), shot, times) * size
        ax.plot(times * clock, gel, label=f"{fit.best}, the gel's values")
        ax.plot(times * clock, own, "--", label="the shot's own")
        ax.plot(shot.times * clock, shot.radii * size, "k.", markersize=3, label="measured")
        title, colour = (f"{shot.trace.name} (stray)", "C3") if stray > STRAY else (shot.trace.name, "k")
        ax.set_title(title, color=colour, fontsize="small", parse_math=False)
        ax.set(xlabel="time since the maximum (µs)", ylabel="radius (µm)")
    for ax in axes[len(shots) :]:
        ax.remove()
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=columns if columns > 2 else 2,
        frameon=False,
    )
    return figure


def plot_residuals(fit: GelFit) -> Figure:
    """Plot every shot's residuals under the most probable law, against dimensionless time.

    The residuals are measured minus fitted radii, in Rmax, at each shot's own posterior medians. The model discrepancy,
    which is the pattern that the shots share, is drawn too.
    """
    figure = new_figure(6.4, 3.6)
    ax = figure.subplots()
    for shot, residuals in zip(fit.shots, fit.laws[fit.best].residuals):
        ax.plot(shot.times, residuals, ".-", color="k", alpha=0.4, linewidth=0.6, markersize=3)
    if (shared := fit.laws[fit.best].discrepancy) is not None:
        ax.plot(shared.knots, shared.values, color="C1", linewidth=2, label=f"discrepancy, RMS {shared.size:.2g}")
        ax.legend(frameon=False)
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
        logged = _spans_decades(everything)
        for law, x in draws.items():
            density, edges = np.histogram(np.log10(x) if logged else x, 25, density=True)
            index = list(models).index(law)
            style = {"color": f"C{index}", "linestyle": LINES[index % len(LINES)]}
            (handles[law],) = ax.plot((edges[1:] + edges[:-1]) / 2, density / density.max(), **style)
        ax.set_xlabel(f"log₁₀ {_label(name)}" if logged else _label(name), parse_math=False)
        ax.set(ylabel="posterior density (peak = 1)", ylim=(0, 1.05))
        ax.locator_params(axis="x", nbins=5)
    labels = [f"{law} (p = {odds[law]:.2g})" for law in handles]
    figure.legend(handles.values(), labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def plot_pairs(fit: GelFit) -> Figure:
    """Plot the joint posterior of each pair of the most probable law's parameters, with the reported values.

    A law with one free parameter gets its marginal.
    """
    draws = {name: x.numpy() for name, x in fit.posterior.models[fit.best].samples.items()}
    if not (pairs := list(combinations(draws, 2))):
        return plot_marginals(fit)
    columns = min(len(pairs), 3)
    figure = new_figure(max(3.4 * columns, 4.5), 3.2 * math.ceil(len(pairs) / columns) + 0.4)
    for index, pair in enumerate(pairs, 1):
        ax = figure.add_subplot(math.ceil(len(pairs) / columns), columns, index)
        ax.plot(*(draws[name] for name in pair), ".", color="0.4", alpha=0.25, markersize=2, label="posterior draws")
        ax.plot(*(np.median(draws[name]) for name in pair), "C0P", markersize=9, label="reported")
        ax.set(**{f"{axis}scale": "log" for axis, name in zip("xy", pair) if _spans_decades(draws[name])})
        ax.set_xlabel(_label(pair[0]), parse_math=False)
        ax.set_ylabel(_label(pair[1]), parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_shots(fit: GelFit) -> Figure:
    """Plot each shot's values under the most probable law against its Rmax and its stretch, with stray shots marked.

    A trend shows that the law, or the imaging, does not carry over from one bubble to another. The bars are 68%
    intervals, and pooling has drawn the values together, so a trend is stronger than it looks.
    """
    law, table, summary = fit.laws[fit.best], fit.per_shot(), fit.summary()
    table, gel = table[table.law == fit.best], summary[summary.law == fit.best].set_index("parameter")
    levels = torch.tensor([0.16, 0.84], dtype=torch.float64)
    ends = from_scores(law.model.prior, torch.stack([z.quantile(levels, 0) for z in law.population.shots], 1))
    figure, is_stray = new_figure(7, 2.3 * len(ends) + 0.8), (table.stray > STRAY).to_numpy()
    across = {"Rmax (µm)": table.r_max * 1e6, "stretch, Rmax/Req": table.r_max / table.r_eq}
    for row, name in zip(figure.subplots(len(ends), 2, sharex="col", sharey="row", squeeze=False), ends):
        for ax, (label, x) in zip(row, across.items()):
            ax.axhspan(gel.low[name], gel.high[name], color="0.88", label="the gel's 95% interval")
            ax.vlines(x, *ends[name], color="0.5", linewidth=0.8)
            ax.plot(x[~is_stray], table[name][~is_stray], "ko", markersize=4, label="a shot")
            if is_stray.any():
                ax.plot(x[is_stray], table[name][is_stray], "C3x", markersize=8, label="a stray shot")
            ax.set_xlabel(label if name == list(ends)[-1] else "")
        row[0].set_ylabel(_label(name), parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _label(name: str) -> str:
    return f"{name} ({UNITS[name]})" if name in UNITS else name


def _spans_decades(values: NDArray) -> bool:
    return bool(values.min() > 0 and values.max() > 30 * values.min())

"""Figures of searches, comparisons, campaigns and forecasts. They read in greyscale, and leave pyplot's state alone."""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, cast

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .outputs.readout import Readout
from .space.design_space import DesignSpace

MARKERS = "osD^vPX<>*"
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_EIG = "expected information gain (nats)"


class _Search(Protocol):
    """The members of a ``DesignResult`` that ``plot_search`` reads."""

    @property
    def design(self) -> torch.Tensor: ...
    @property
    def history(self) -> Sequence[tuple[torch.Tensor, object]]: ...
    @property
    def space(self) -> DesignSpace: ...
    @property
    def simulated(self) -> torch.Tensor | None: ...
    def landscape(self, designs: torch.Tensor) -> torch.Tensor: ...
    def to_dataframe(self) -> pd.DataFrame: ...


class _Figure(Figure):
    """A figure that displays itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def new_figure(width: float = 6.4, height: float = 4.4) -> Figure:
    """Create an empty figure, ``width`` by ``height`` inches, that pyplot does not manage."""
    return _Figure((width, height), dpi=130, layout="constrained")


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def design_labels(designs: Iterable[tuple[float | str, ...]]) -> list[str]:
    """Format each design with the fewest significant digits, at least four, that tell distinct designs apart."""
    designs = list(designs)
    for digits in range(4, 18):
        labels = [", ".join(x if isinstance(x, str) else f"{x:.{digits}g}" for x in design) for design in designs]
        if len(set(labels)) == len(set(designs)):
            break
    return labels


def plot_search(result: _Search, ax: Axes | None = None) -> Figure:
    """Plot a ``DesignResult``: the evaluated designs over the Gaussian process's estimate of the EIG.

    With more than two free variables, or with choices, plot the EIG of each evaluation in order instead.
    """
    ax, space, table = ax or new_figure().subplots(), result.space, result.to_dataframe()
    free = space.free.nonzero()[:, 0].tolist()
    designs = torch.stack([design.double().flatten() for design, _ in result.history])[:, free]
    best = result.design.double().flatten()
    free = [] if space.choices else free  # choices have no landscape
    simulated = result.simulated
    values, errors = (table.iloc[:, len(space.names) + i].to_numpy() for i in range(2))
    star: dict = {"markersize": 16, "markerfacecolor": "w", "markeredgecolor": "k", "label": "best", "clip_on": False}
    line = torch.linspace(0, 1, 41, dtype=torch.float64)
    if len(free) == 1:
        grid = space.from_unit(line[:, None])
        ax.plot(grid[:, free[0]], result.landscape(grid), label="Gaussian process")
        ax.errorbar(designs[:, 0], values, 2 * errors, fmt="ko", markersize=4, label="evaluated, ± 2 s.e.")
        if simulated is not None:
            rug = simulated[:, free[0]], np.full(len(simulated), 0.02)
            ax.plot(*rug, "|", color="0.3", alpha=0.5, transform=ax.get_xaxis_transform(), label="simulated")
        ax.plot(best[free[0]], np.nanmax(values), "*", zorder=4, **star)
        ax.set_ylabel(_EIG)
    elif len(free) == 2:
        grid = space.from_unit(torch.stack(torch.meshgrid(line, line, indexing="xy"), -1))
        allowed = space.allows(grid.flatten(0, 1)).view(grid.shape[:2])
        surface = np.ma.masked_array(result.landscape(grid), ~allowed)
        ax.figure.colorbar(ax.contourf(*grid[..., free].unbind(-1), surface, 12, cmap="cividis"), ax=ax, label=_EIG)
        if simulated is not None:
            ax.plot(
                *simulated[:, free].T, "w.", markersize=4, markeredgecolor="k", markeredgewidth=0.3, label="simulated"
            )
        ax.plot(*designs.T, "ko", markeredgecolor="w", label="evaluated", clip_on=False)
        ax.plot(*best[free], "*", **star)
    else:
        order = np.arange(1, len(values) + 1)
        ax.errorbar(order, values, 2 * errors, fmt="ko", markersize=4, label="evaluated, ± 2 s.e.")
        ax.step(order, np.fmax.accumulate(values), where="post", label="best so far")
        ax.set(xlabel="evaluation", ylabel=_EIG)
    for axis, index in zip("xy", free if len(free) <= 2 else ()):
        ax.set(
            **{f"{axis}label": _plain(space.names[index]), f"{axis}scale": "log" if space.logged[index] else "linear"}
        )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=4, frameon=False)
    return cast(Figure, ax.figure)


def plot_readout(
    readout: Readout,
    rows: Tensor,
    records: Tensor,
    names: Sequence[str],
    gains: Tensor,
    eig: float,
    label: str = "Fisher",
) -> Figure:
    """Plot the ``rows`` [n] that a design reads on the prior's ``records`` [N, K, m], and the EIG by their number.

    Places are shown on a map of the first output's standard deviation. ``names`` are those of the m outputs, if they
    have any. ``gains`` [count + 1] are EIGs by the score that ``label`` names, and ``eig`` is the Monte Carlo
    estimate for all the rows, in nats.
    """
    figure = new_figure(10, 4)
    ax, right = figure.subplots(1, 2, width_ratios=(3, 2))
    taken, chosen = rows.tensor_split([len(readout.taken)])
    at = readout.at.view(readout.size, -1)
    if at.shape[1] > 1:
        spread = ax.scatter(*at.T[:2], c=records[..., 0].std(0), s=40, marker="s", cmap="cividis")
        figure.colorbar(
            spread, ax=ax, label=f"prior standard deviation of {_plain(names[0]) if names else 'the output'}"
        )
        for own, marker, role in ((chosen, "*", "chosen"), (taken, "o", "read anyway"))[: 1 + bool(len(taken))]:
            ax.plot(*at[own].T[:2], marker, markersize=18, color="none", markeredgecolor="r", label=role, clip_on=False)
        ax.set(xlabel="first coordinate", ylabel="second coordinate")
    else:
        order = at[:, 0].argsort()
        for i, curves in enumerate(records[:20, order].permute(2, 1, 0)[: len(LINES)]):
            style: dict = {"linestyle": "" if readout.names else LINES[i], "marker": MARKERS[i] * bool(readout.names)}
            lines = ax.plot(at[order, 0], curves, color=f"C{i}", alpha=0.35, linewidth=0.8, **style)
            lines[0].set_label(_plain(names[i]) if names else f"output {i}" if records.shape[2] > 1 else "prior draws")
        for own, dashes, role in ((chosen, "-", "chosen"), (taken, ":", "read anyway")):
            for i, (row, count) in enumerate(zip(*own.unique(return_counts=True))):
                ax.axvline(float(at[row, 0]), color="k", linestyle=dashes, linewidth=1, label="_" if i else role)
                if count > 1:
                    ax.text(float(at[row, 0]), 0.97, f" ×{count}", transform=ax.get_xaxis_transform(), va="top")
        if readout.names:
            ax.set_xticks(at[:, 0], list(map(_plain, readout.names)))
        ax.set(xlabel="row of the record (at)", ylabel="prediction")
    if len(closed := at[readout.is_forbidden]):
        if at.shape[1] > 1:  # black with a white edge shows on every shade of the map
            ax.plot(*closed.T[:2], "kX", markersize=11, markeredgecolor="w", markeredgewidth=0.8, label="forbidden")
        else:
            ax.plot(closed[:, 0], records.min().expand(len(closed)), "x", color="0.5", markersize=4, label="forbidden")
    right.plot(range(len(gains)), gains, "ko-", markersize=4, label=label)
    right.plot(len(gains) - 1, eig, "*", markersize=16, color="w", markeredgecolor="k", label="Monte Carlo")
    right.set(xlabel="chosen rows read, most useful first", ylabel=_EIG)
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    for each in (ax, right):
        each.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=5, frameon=False)
    return figure


def plot_comparison(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Plot the table of a ``Comparison``: each estimator's EIG at each design, ± two standard errors."""
    ax = ax or new_figure(7.5, 4.2).subplots()
    designs, groups = list(dict.fromkeys(table["design"])), table.groupby("method", sort=False)
    for i, (method, rows) in enumerate(groups):
        x = np.array([designs.index(design) for design in rows["design"]]) + 0.6 * ((i + 0.5) / len(groups) - 0.5)
        bound = rows["bound"].iloc[0]
        label = _plain(method) + ("" if bound == "neither" else f" ({bound} bound)")
        ax.errorbar(x, rows["estimate"], 2 * rows["stderr"], fmt=MARKERS[i % len(MARKERS)], capsize=2, label=label)
    ax.set_xticks(range(len(designs)), list(map(_plain, design_labels(designs))))
    ax.set(xlabel="design", ylabel=_EIG, xlim=(-0.5, len(designs) - 0.5))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return cast(Figure, ax.figure)


def plot_campaign(summaries: Sequence[Mapping[str, Sequence[float]]], gains: Sequence[float]) -> Figure:
    """Plot a campaign's posterior intervals, standard deviations, model probabilities and EIG, step by step.

    Past ten parameters, only the first ten are shown.

    Args:
        summaries: one mapping before the first step and one after every step, from each parameter's name to its (low,
            median, high, sd), and from each model's name to its (probability,).
        gains: the EIG of each step, in nats.
    """
    names, steps = [name for name, x in summaries[0].items() if len(x) > 1], np.arange(len(summaries))
    models, shown = [name for name in summaries[0] if name not in names], names[:10]
    count = len(shown) + 2 + bool(models)
    columns = min(count, 3 if count in (5, 6, 9) else 4)
    figure = new_figure(3.1 * columns, 2.5 * -(-count // columns))
    axes = (figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count))
    for name, ax in zip(shown, axes):
        low, median, high, _ = np.array([summary[name] for summary in summaries]).T
        ax.fill_between(steps, low, high, color="0.8")
        ax.plot(steps, median, "k")
        ax.set_title(f"{_plain(name)}: median and 95%", fontsize="medium")
    curves = [
        (
            "standard deviation, of the prior's",
            {x: [s[x][3] / (summaries[0][x][3] or 1) for s in summaries] for x in shown},
        )
    ]
    curves += [("probability", {x: [s[x][0] for s in summaries] for x in models})] * bool(models)
    for (title, lines), ax in zip(curves, axes):
        for i, (name, values) in enumerate(lines.items()):
            ax.plot(steps, values, linestyle=LINES[i % len(LINES)], label=_plain(name))
        ax.set_title(title, fontsize="medium")
        ax.set_yscale("linear" if title == "probability" else "log")
        ax.legend(fontsize="x-small", frameon=False, ncols=1 + len(lines) // 6)
    (ax := next(axes)).bar(steps[1:], gains, color="0.5")
    ax.set_title("expected gain (nats)", fontsize="medium")
    for ax in figure.axes:
        ax.set_xlabel("step")
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def plot_forecast(table: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Plot the table of a ``Forecast``: posterior over prior standard deviation, for each number of repeats."""
    ratios = table["ratio"].dropna()
    groups = list(ratios.groupby(level="repeats", sort=False)) if ratios.index.nlevels > 1 else [(None, ratios)]
    names = list(dict.fromkeys(ratios.index.get_level_values(0)))
    ax = ax or new_figure(6.4, 1.5 + 0.3 * len(names)).subplots()
    for i, (count, rows) in enumerate(groups):
        ax.plot(
            rows.to_numpy(), range(len(names)), MARKERS[i % len(MARKERS)], label=f"{count} repeat{'s' * (count != 1)}"
        )
    ax.axvline(1, color="k", linewidth=1)
    ax.set_yticks(range(len(names)), list(map(_plain, names)))
    ax.set(
        xscale="log", xlabel="standard deviation afterwards, as a share of the prior's", ylim=(len(names) - 0.5, -0.5)
    )
    ax.grid(axis="y", color="0.9")
    if groups[0][0] is not None:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=5, frameon=False)
    return cast(Figure, ax.figure)

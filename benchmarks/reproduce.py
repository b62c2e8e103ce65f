"""Regenerate the paper's results, each as a figure and a table. Usage: reproduce.py FOLDER [NAME ...]."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import eig, quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems
from pyro_rbf_boed.io.files import write_table
from pyro_rbf_boed.plots import LINES, MARKERS, new_figure

TOY, DESIGN = problems.nonlinear_3d(), [833, 0.28]


def bands(ax, table, x, y, by):
    """The mean over seeds ± 2 standard deviations, for each value of ``by``."""
    for i, (label, rows) in enumerate(table.groupby(by, sort=False)):
        mean, spread = rows.groupby(x)[y].mean(), 2 * rows.groupby(x)[y].std()
        ax.plot(mean, marker=MARKERS[i], markersize=4, linestyle=LINES[i], label=f"{by} {label}")
        ax.fill_between(mean.index, mean - spread, mean + spread, alpha=0.2)


def interpolation_error():
    params, rows = TOY.prior.sample(4000), []
    for degree in (0, 1, 2, 3):
        for count in (50, 200, 500, 1000):
            for seed in range(4):
                fast = TOY.with_surrogate(count, scheme="paper", degree=degree, seed=seed)
                error = (fast.predict(params, [1.0]) - TOY.predict(params, [1.0])).square().mean()
                rows.append({"degree": degree, "simulations": count, "seed": seed, "log10 error": error.log10().item()})
    table, figure = pd.DataFrame(rows), new_figure()
    bands(ax := figure.subplots(), table, "simulations", "log10 error", "degree")
    ax.set(xscale="log", xlabel="simulations", ylabel="log₁₀ mean squared error of y", title="3D problem at d = 1")
    ax.legend()
    return table, figure, table.pivot_table("log10 error", "simulations", "degree")


def toy_eig():
    rows = [
        {"d": i / 10, "simulations": count, "seed": seed, "exact": exact}
        | {"eig": eig(TOY.with_surrogate(count, scheme="paper", seed=seed), [i / 10], seed, num_samples=4000)}
        for i, exact in enumerate(problems.NONLINEAR_3D_EIG)
        for count in (50, 200, 500)
        for seed in range(3)
    ]
    table, figure = pd.DataFrame(rows), new_figure()
    bands(ax := figure.subplots(), table, "d", "eig", "simulations")
    ax.plot(np.linspace(0, 1, 11), problems.NONLINEAR_3D_EIG, "k", linewidth=2.5, label="quadrature")
    ax.set(xlabel="design d", ylabel="EIG (nats)", title="3D problem, the paper's scheme")
    ax.legend()
    bias = table.assign(error=table.eig - table.exact).pivot_table("error", "d", "simulations")
    return table, figure, bias.abs().agg(["mean", "max"])


def toy_posteriors():
    figure, rows = new_figure(9, 5.4), []
    models = {"direct": TOY, "200 simulations": TOY.with_surrogate(200)}
    for axes, (d, y) in zip(figure.subplots(2, 3), ((0.2, 1.0), (1.0, 1.5))):
        for style, (label, model) in zip(("k-", "C1--"), models.items()):
            for ax, (name, x) in zip(axes, boed.infer(model, [d], [y], 8000).samples.items()):
                density, edges = np.histogram(x, np.linspace(-2.5, 3, 45), density=True)
                ax.plot((edges[1:] + edges[:-1]) / 2, density, style, label=label)
                ax.set(xlabel=name, ylabel="posterior density", title=f"d = {d}, y = {y}")
                rows.append({"d": d, "site": name, "model": label, "mean": x.mean().item(), "sd": x.std().item()})
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    table = pd.DataFrame(rows)
    return table, figure, table.pivot_table(["mean", "sd"], ["d", "site"], "model")


def curves():
    figure, rows, times = new_figure(9, 3.8), [], np.linspace(0.05, 3, 60)
    for ax, (law, count) in zip(figure.subplots(1, 2), (("nhkv", 200), ("qkv", 500))):
        experiment = imr.experiment(law)
        params = experiment.prior.sample(500)
        truth = experiment.predict(params, DESIGN)
        ax.plot(times, truth[:3].T, "k-", linewidth=0.8, label=["simulated", "_", "_"])
        for marker, scheme in (("C0o", "paper"), ("C1x", "improved")):
            guess = experiment.with_surrogate(count, scheme=scheme).predict(params, DESIGN)
            ax.plot(times, guess[:3].T, marker, markersize=4, fillstyle="none", label=[scheme, "_", "_"])
            rows.append({"law": law, "scheme": scheme, "RMS error": (guess - truth).square().nanmean().sqrt().item()})
        ax.set(xlabel="time (Rmax/Uc)", ylabel="radius (Rmax)", title=f"{law}, {count} simulations")
        ax.legend()
    return pd.DataFrame(rows), figure, pd.DataFrame(rows)


def convergence():
    figure, rows = new_figure(11, 6.4), []
    for ax, laws in zip(figure.subplots(2, 3).flat, [*imr.PAPER_LAWS, imr.PAPER_LAWS]):
        experiment, name = imr.experiment(laws), laws if isinstance(laws, str) else "all five"
        direct = eig(experiment, DESIGN)
        found = [
            {"laws": name, "scheme": scheme, "simulations": count, "seed": seed, "direct": direct}
            | {"eig": eig(experiment.with_surrogate(count, scheme=scheme, seed=seed), DESIGN)}
            for scheme in ("paper", "improved")
            for count in ((25, 70, 200, 500) if isinstance(laws, str) else (200, 500, 2000))
            for seed in range(3)
        ]
        bands(ax, pd.DataFrame(found), "simulations", "eig", "scheme")
        ax.axhline(direct, color="k", linewidth=0.8, label="direct")
        ax.set(xscale="log", xlabel="simulations", ylabel="EIG (nats)", title=name)
        ax.set_xticks(counts := sorted({row["simulations"] for row in found}), counts)
        ax.minorticks_off()
        rows += found
    figure.axes[0].legend()
    table = pd.DataFrame(rows)
    return (
        table,
        figure,
        table.assign(error=table.eig - table.direct).pivot_table("error", ["laws", "scheme"], "simulations"),
    )


def landscapes():
    figure, tables = new_figure(11, 11), []
    for axes, (laws, count) in zip(figure.subplots(3, 2), (("nhkv", 40), ("qkv", 100), (imr.PAPER_LAWS, 500))):
        experiment, name = imr.experiment(laws), laws if isinstance(laws, str) else "all five"
        for ax, (label, model) in zip(
            axes, {"surrogate": experiment.with_surrogate(count), "direct": experiment}.items()
        ):
            result = boed.optimize_design(
                model, 15, strategy="random", method="reuse_nmc", num_samples=5000 * len(experiment.rivals)
            )
            result.plot(ax)
            ax.set_title(f"{name}, {label}: {result.num_simulations:,} simulations", pad=30)
            ax.set(xlabel="Weber number We", ylabel="Req (Rmax)")
            tables.append(result.to_dataframe().assign(laws=name, model=label))
    table = pd.concat(tables, ignore_index=True)
    wide = table.pivot_table("eig", ["laws", "We", "Req"], "model").assign(gap=lambda x: (x.surrogate - x.direct).abs())
    return table, figure, wide.groupby("laws").agg({"direct": ["min", "idxmax"], "surrogate": "idxmax", "gap": "max"})


if __name__ == "__main__":
    quiet()
    folder = Path(sys.argv[1])
    for result in (interpolation_error, toy_eig, toy_posteriors, curves, convergence, landscapes):
        if result.__name__ in sys.argv[2:] or not sys.argv[2:]:
            torch.manual_seed(0)
            table, figure, summary = result()
            write_table(table, folder / f"{result.__name__}.csv")
            figure.savefig(folder / f"{result.__name__}.png")
            show(result.__name__, summary, index=True)

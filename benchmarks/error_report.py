"""Does ``eig_error`` cover the true error, without crying wolf?

With no argument this scores the test set in ``error_problems.py``. Once the report's formula has been changed in the
light of those results, they are no longer a test: write new problems. With ``tuning`` it scores the problems below,
most of which were used to choose the formula.
"""

import math
import sys
import time
from functools import partial

import ignition
import pandas as pd
import pyro.distributions as dist
import torch
from common import CAMERA, quiet, show
from error_problems import FRESH

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems

DOSES = torch.tensor([0.1, 1.0, 10.0]).double()


def saturation():
    prior = {"top": dist.LogNormal(0.0, 1.0), "half": dist.LogNormal(0.0, 2.0), "hill": dist.LogNormal(0.0, 0.5)}

    def response(p, _):
        return p["top"][:, None] / (1 + (p["half"][:, None] / DOSES) ** p["hill"][:, None])

    return boed.Experiment(prior, response, boed.GaussianNoise(0.03))


def threshold():
    def response(p, _):
        a, b, c = p["x"].T
        return torch.stack([a.tanh() + 2 * (b - c > 0.5), (a * b / 2).sin()], 1)

    return boed.Experiment({"x": dist.Normal(torch.zeros(3), 1.0)}, response, boed.GaussianNoise(0.1))


def peaks():
    """A spectrum of five lines that overlap, each with a position and a height."""
    grid, usual = torch.linspace(0, 6, 40).double(), torch.arange(1.0, 6)
    prior = {"position": dist.Normal(usual, 0.3), "height": dist.LogNormal(torch.zeros(5), 0.3)}

    def response(p, _):
        return (p["height"][..., None] / (1 + ((grid - p["position"][..., None]) / 0.25) ** 2)).sum(1)

    return boed.Experiment(prior, response, boed.GaussianNoise(0.25))


def network():
    """Nine inputs through two layers of saturating units."""
    generator = torch.Generator().manual_seed(1)
    first, second = (torch.randn(n, 24, generator=generator).double() / n**0.5 for n in (9, 24))

    def response(p, _):
        return (2 * (2 * p["x"] @ first).tanh() @ second).tanh()

    return boed.Experiment({"x": dist.Normal(torch.zeros(9), 1.0)}, response, boed.GaussianNoise(0.8))


def cascade():
    """Three kinases in a row, each switched on by the last and off by a saturable phosphatase: 48 outputs."""

    def response(p, _):
        on, off = p["rates"][:, :3], p["rates"][:, 3:]
        active, record = torch.zeros_like(on), []
        for step in range(48):
            gain = on * torch.cat([torch.full_like(on[:, :1], math.exp(-step / 24)), active[:, :2]], 1)
            rate = gain + 0.5 * off / (0.3 + active)
            active = gain / rate + (active - gain / rate) * (-rate / 6).exp()
            if step % 3 == 2:
                record.append(active)
        return torch.cat(record, 1)

    return boed.Experiment({"rates": dist.LogNormal(torch.zeros(6), 1.5)}, response, boed.GaussianNoise(0.05))


# The experiment, a design, budgets from starved to ample, the size of the surrogate that stands for the truth (0 for
# the simulator itself), and options.
OWN = {
    "five laws": (imr.experiment, [708, 0.196], (100, 200, 500), 2000, {}),
    "camera, 500 µm": (CAMERA.experiment, [500], (20, 50, 120), 600, {}),
    "qKV": (partial(imr.experiment, "qkv"), [420, 0.16], (12, 30, 80), 500, {}),
    "SNS": (partial(imr.experiment, "sns"), [240, 0.2], (15, 40, 100), 600, {}),
    "LKV, across designs": (partial(imr.experiment, "lkv"), [300, 0.2], (30, 80, 200), 200, {"across_designs": True}),
    "broad priors": (saturation, [0], (20, 60, 200), 0, {}),
    "discontinuous": (threshold, [0], (25, 70, 200), 0, {}),
    "spectrum": (peaks, [0], (60, 200, 500), 0, {}),
    "network": (network, [0], (60, 200, 500), 0, {}),
    "cascade": (cascade, [0], (50, 120, 300), 0, {}),
    "Huan–Marzouk": (problems.huan_marzouk, [0.8], (5, 8, 20), 0, {}),
}
OWN |= {f"ignition {x}": (ignition.experiment, x, (30, 50, 150), 800, {}) for x in ignition.DESIGNS}


def eig(model, design):
    """Every call has the same outer draws. The truth lies nearer the lower bound than the upper."""
    found = boed.estimate_eig(model, design, "importance", 1536, num_rounds=1)
    return float(found.lower + (found.upper - found.lower).clamp_max(0.1) / 3)


def runs(name, make, design, budgets, ample, options):
    experiment, rows = make(), []
    truth = eig(experiment.with_surrogate(ample) if ample else experiment, design)
    for budget in budgets:
        for seed in (30, 31):
            fast, start = experiment.with_surrogate(budget, seed=seed, **options), time.process_time()
            reported, seconds = fast.surrogate.report(design).eig_error, time.process_time() - start
            error = eig(fast, design) - truth
            rows.append({"EIG": truth, "simulations": budget, "error": error, "reported": reported, "seconds": seconds})
    show(name, rows)
    return rows


if __name__ == "__main__":
    quiet()
    torch.set_num_threads(1)
    cases = {name: (make, [0], budgets, 0, {}) for name, (make, budgets) in FRESH.items()}
    if sys.argv[1:] == ["tuning"]:
        cases = OWN
    table = pd.DataFrame(row for name, case in cases.items() for row in runs(name, *case))
    ratio, is_large = table.reported / table.error.abs(), table.error.abs() > 0.01
    print(f"{(ratio >= 1).sum()} of {len(table)} errors were covered, and the median ratio was {ratio.median():.2f}")
    print(f"It was {ratio[is_large].median():.2f} on the {is_large.sum()} where the error passed 0.01")
    print(f"Fitting and reporting took {table.seconds.sum():.0f} s of CPU time")

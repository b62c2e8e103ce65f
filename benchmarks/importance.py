"""How closely the bounds of importance sampling meet past log N, and its time beside sample reuse's."""

import sys
import time

import ignition
import pyro.distributions as dist
import torch
from common import CAMERA, quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems


def row(name, model, design, method="importance", **options):
    model.predict(model.prior.sample(2), design)  # a surrogate is fitted before the clock starts
    start = time.perf_counter()
    eig = boed.estimate_eig(model, design, method, **options)
    found = {column: f"{float(getattr(eig, column)):.3f}" for column in ("lower", "upper", "stderr")}
    return {"case": name, "method": method} | found | {"seconds": time.perf_counter() - start}


def linear():
    design, rows = torch.linspace(-1, 1, 8), []
    for size, noise in ((2, 1.7), (3, 0.05), (6, 0.02), (6, 0.001)):
        problem = problems.linear_gaussian(size, 8, noise)
        rows += [row(f"exactly {problem.exact_eig(design):.3f}", problem, design, seed=seed) for seed in (7, 8)]
    show("Linear Gaussian", rows)


def bubbles():
    camera, five = CAMERA.experiment().with_surrogate(100), imr.experiment().with_surrogate(500)
    show("The camera, by Rmax in µm", [row(size, camera, [size]) for size in (150, 250, 350, 450, 600)])
    rows = []
    for seed in range(20, 25):
        rows.append(row("five laws", five, [708, 0.196], seed=seed))
        rows.append(row("five laws", five, [708, 0.196], "reuse_nmc", num_samples=25_000, seed=seed))
    show("Five laws at (708, 0.196)", rows)


def location_finding():
    """Two sources in the plane, and 30 readings at points from N(0, I). Published: 8.300 (Kerrigan et al., TestBED)."""

    def signal(params, points):
        squares = (params["sources"][:, None] - points[:, :, None]).square().sum(-1)
        return (0.1 + (1 / (1e-4 + squares)).sum(-1)).log()

    prior = {"sources": dist.Normal(torch.zeros(2, 2), 1.0)}
    experiment = boed.Experiment(prior, signal, boed.GaussianNoise(0.5), design_shape=(30, 2))
    designs = torch.randn(40, 30, 2, generator=torch.Generator().manual_seed(1)).double()
    found = [boed.estimate_eig(experiment, x, "importance", 256, seed=seed) for seed, x in enumerate(designs)]
    lower, upper = torch.tensor([[eig.lower, eig.upper] for eig in found]).T
    error = lower.std() / len(lower) ** 0.5
    print(f"\nLocation finding, 40 sets of designs: {lower.mean():.3f} to {upper.mean():.3f} ± {error:.3f}")


def black_box():
    fast = ignition.experiment().with_surrogate(500)
    show("On surrogates of 500 runs", [row(f"ignition {design}", fast, design) for design in ignition.DESIGNS])


if __name__ == "__main__":
    quiet()
    for part in (linear, bubbles, location_finding, black_box):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()

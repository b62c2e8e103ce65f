"""Searches over many settings, scored by code that shares nothing with the package."""

import argparse
import json
import multiprocessing
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from common import quiet, show
from readouts import Problem
from scipy import stats
from scipy.special import log_ndtr, logsumexp, ndtri, softmax, xlogy

import pyro_rbf_boed as boed

SEEDS = range(100, 105)  # tuning saw 0 to 19


def species(p, start, *temperatures):
    """A → B → C, after each of eight periods at a temperature of its own. It follows Pyomo.DoE's example."""
    a, b, found = start + 0 * p[:, 0], 0 * p[:, 0], []
    for temperature in temperatures:
        k1, k2 = (p[:, i] * np.exp(-1000 * p[:, i + 1] / 8.314 / temperature) for i in (0, 2))
        a, b = a * np.exp(-k1 / 8), b * np.exp(-k2 / 8) + a * k1 / (k2 - k1) * (np.exp(-k1 / 8) - np.exp(-k2 / 8))
        found += [a, b, start - a - b]
    return np.stack(found, 1)


REACTOR = Problem([84.79, 7.78, 371.72, 15.05], [0.2, 0.1, 0.2, 0.1], species, lambda m: 0.01 + 0 * m)


def reactor():
    def run(params, start, T):
        return species(np.array([list(params.values())]), start, *T)[0]

    bounds = {"start": (1, 5), "T": [(300, 700)] * 8}
    return boed.Experiment(REACTOR.prior, run, boed.GaussianNoise(0.01), bounds, vectorized=False)


def regression():
    def simulator(params, x):
        return (x / x.abs().sum(-1, keepdim=True) @ params["w"][..., None])[..., 0]

    prior = {"w": dist.Laplace(torch.zeros(20).double(), 1.0), "sigma": dist.Exponential(torch.ones(()).double())}
    noise = boed.GaussianNoise(lambda prediction, sigma: (sigma + 1e-6).expand_as(prediction))
    return boed.Experiment(prior, simulator, noise, {"x": (-np.ones((20, 20)), 1)}, design_shape=(20, 20))


def regression_eig(design, outer=20_000, inner=32):
    """Nested importance sampling. The proposal is the exact posterior if XᵀX is diagonal, with σ on a grid."""
    x, rng = design / np.abs(design).sum(1, keepdims=True), np.random.default_rng(0)
    gram, grid = x.T @ x, np.geomspace(1e-6, 20, 120)
    log_prior = np.log(softmax(np.log(grid) - grid))
    sigma = 1e-6 + stats.expon.ppf((np.arange(outer) + 0.5) / outer)
    w, noise, evidence = rng.laplace(size=(outer, 20)), rng.standard_normal((outer, 20)), []
    for z in np.array_split(w + sigma[:, None] * noise @ np.linalg.inv(x).T, outer // 200):
        s = grid[:, None] / np.sqrt(gram.diagonal())
        sides = np.stack([s**2 / 2 - k * z[:, None] + log_ndtr(k * z[:, None] / s - s) - np.log(2) for k in (1, -1)])
        joint = np.logaddexp(*sides).sum(2) + log_prior
        picks = (softmax(joint, 1).cumsum(1)[:, None] < rng.random((len(z), inner, 1))).sum(2).clip(max=len(grid) - 1)
        up, down = sides[:, np.arange(len(z))[:, None], picks]
        s, k = s[picks], np.where(rng.logistic(size=up.shape) < up - down, 1, -1)
        centre = k * z[:, None] - s**2
        draws = k * (centre - s * ndtri(np.exp(np.log(rng.random(s.shape)) + log_ndtr(centre / s)).clip(1e-300)))
        r = (z[:, None] - draws) / grid[picks, None]
        cross = -(r @ (gram - np.diag(gram.diagonal())) * r).sum(2) / 2
        evidence.append(logsumexp(joint, 1) + logsumexp(cross, 1) - np.log(inner * gram.diagonal().prod() ** 0.5))
    terms = -20 * np.log(sigma) - 10 * np.log(2 * np.pi * np.e) - np.concatenate(evidence)
    controls = np.c_[np.ones(outer), np.abs(w).sum(1) - 20, np.square(noise).sum(1) - 20]
    return np.linalg.lstsq(controls, terms)[0][0]


def hit_rate(p, x):
    return p["bottom"][:, None] + (p["top"] - p["bottom"])[:, None] * torch.sigmoid(
        p["slope"][:, None] * (x - p["midpoint"][:, None])
    )


def docking():
    prior = {
        "top": dist.Beta(25.0, 75.0),
        "bottom": dist.Beta(4.0, 96.0),
        "midpoint": dist.Normal(-50.0, 15.0),
        "slope": dist.Normal(-0.15, 0.1),
    }
    return boed.Experiment(prior, hit_rate, lambda p: dist.Bernoulli(p), {"score": [(-75, 0)] * 100})


def docking_eig(design, outer=400_000, inner=2**14):
    """The mean divergence of the posterior on a Sobol sample of the prior, for outcomes from that sample."""
    rng, marginals = (
        np.random.default_rng(0),
        [stats.beta(25, 75), stats.beta(4, 96), stats.norm(-50, 15), stats.norm(-0.15, 0.1)],
    )
    top, bottom, midpoint, slope = (
        f.ppf(u)[:, None] for f, u in zip(marginals, stats.qmc.Sobol(4, seed=0).random(inner).T)
    )
    chance = (bottom + (top - bottom) / (1 + np.exp(-slope * (design - midpoint)))).astype(np.float32)
    odds, none, total = np.log(chance / (1 - chance)).T, np.log1p(-chance).sum(1), 0.0
    for rows in np.array_split(np.arange(outer) % inner, outer // 64):
        scores = (rng.random(chance[rows].shape) < chance[rows]).astype(np.float32) @ odds + none
        scores = (scores - scores.max(1, keepdims=True)).clip(-50)
        mass = (weights := np.exp(scores)).sum(1)
        total += float(((weights * scores).sum(1) / mass - np.log(mass / inner)).sum())
    return total / outer


def deaths(waits):
    with pyro.plate_stack("designs", waits.shape[:-1]):
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        first = pyro.sample("first", dist.Binomial(10, -torch.expm1(-rate * waits[..., 0])))
        pyro.sample("second", dist.Binomial(10 - first, -torch.expm1(-rate * waits[..., 1])))


def deaths_eig(waits):
    """A sum over all the outcomes, with the rate by the trapezoidal rule."""
    z, n = np.linspace(-7, 7, 1401), np.arange(11)
    first, second = (-np.expm1(-np.exp(z) * wait)[:, None, None] for wait in waits)
    chance = (stats.binom.pmf(n[:, None], 10, first) * stats.binom.pmf(n, 10 - n[:, None], second)).reshape(len(z), -1)
    weights = softmax(-(z**2) / 2)
    return weights @ xlogy(chance, chance).sum(1) - xlogy(weights @ chance, weights @ chance).sum()


def score_reactor(design):
    return REACTOR.eig(*design, outer=8000)


WAITS = {"bounds": {"wait": [(0, 5)] * 2}, "observation_labels": ["first", "second"]}
# The model, the search's arguments, the scorer, and the best design known.
CASES = {
    **{
        f"reactor {n}": (reactor, {"budget": n}, score_reactor, [5, 300, 490, 300, 300, 300, 302, 303, 302])
        for n in (300, 5000)
    },
    "regression": (regression, {}, regression_eig, np.eye(20)),
    "docking": (docking, {}, docking_eig, None),
    "deaths": (lambda: deaths, WAITS, deaths_eig, [0.544, 2.134]),
}


def measure(case, seeds):
    model, arguments, score, known = CASES[case]
    quiet()
    torch.set_num_threads(1)
    boed.optimize_design(boed.problems.huan_marzouk(), 4, budget=12)  # imports
    rows = []
    for seed in seeds:
        start = time.process_time()
        best = boed.optimize_design(model(), seed=seed, **arguments)
        row = {
            "CPU-s": time.process_time() - start,
            "stated": float(best.eig),
            "±": best.error,
            "runs": best.num_simulations,
        }
        rows.append(row | {"truth": score(best.design.double().numpy()), "converged": best.converged})
        print(case, seed, rows[-1], flush=True)
    table = pd.DataFrame(rows)
    found = {"case": case, "strategy": best.strategy, "runs": table.runs.max()}
    found |= {"known": "" if known is None else f"{score(np.array(known)):.4f}", "worst": f"{table.truth.min():.4f}"}
    found |= {"error": (table.stated - table.truth).abs().max(), "±": table["±"].median()}
    return found | {"converged": table.converged.sum(), "CPU-s": table["CPU-s"].max()}


def measure_pyomo(python, seeds):
    """Pyomo.DoE from its example's own guess, and from a random design for each seed."""
    commands = ([python, Path(__file__).with_name("pyomo_peer.py"), str(x)] for x in ("guess", *seeds))
    runs = [json.loads(subprocess.run(x, capture_output=True, check=True).stdout) for x in commands]
    rows = [{"truth": f"{score_reactor(np.array(x.pop('design'))):.2f}"} | x for x in runs]
    show("Pyomo.DoE on the reactor", pd.DataFrame(rows, ["guess", *seeds]), index=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--pyomo", metavar="PYTHON", help="an interpreter that has pyomo, with ipopt on the PATH")
    given = parser.parse_args()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        show("Many settings: the worst of five seeds", list(pool.map(partial(measure, seeds=SEEDS), given.cases)))
    if given.pyomo:
        measure_pyomo(given.pyomo, SEEDS)

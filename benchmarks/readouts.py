"""Sampling times chosen through a Readout, scored by code that shares nothing with the package. Usage: [CASE ...]."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from common import quiet, show
from scipy.special import gammaln, logsumexp

import pyro_rbf_boed as boed

SEEDS = range(100, 105)  # tuning saw 0 to 4


class Problem:
    """Log-normal parameters, a curve of the parameters [N, P], the times and a dose, and Gaussian noise."""

    def __init__(self, medians, spreads, curve, sd):
        self.centre, self.spreads, self.curve, self.sd = np.log(medians), np.array(spreads), curve, sd

    @property
    def prior(self):
        return {f"p{i}": dist.LogNormal(*map(float, x)) for i, x in enumerate(zip(self.centre, self.spreads))}

    def experiment(self, readout, bounds=None):
        times = readout.at.numpy()

        def run(params, design):
            return self.curve(np.array([list(params.values())]), times, *np.atleast_1d(design))[0]

        return boed.Experiment(self.prior, run, boed.GaussianNoise(self.sd), bounds, vectorized=False, readout=readout)

    def predict(self, z, *design):
        flat = self.curve(np.exp(self.centre + self.spreads * z.reshape(-1, z.shape[-1])), *design)
        return flat.reshape(*z.shape[:-1], -1)

    def slopes(self, z, *design):
        """The prediction [N, T], and its Jacobian [N, P, T] in noise units."""
        mean = self.predict(z, *design)
        return mean, (self.predict(z[:, None] + 1e-5 * np.eye(z.shape[1]), *design) - mean[:, None]) / 1e-5 / self.sd(
            mean
        )[:, None]

    def eig(self, *design, outer=4000, inner=512):
        """Nested importance sampling from the prior and two Student t's at the posterior's mode, on fixed numbers."""
        rng, size, terms = np.random.default_rng(0), len(self.centre), []
        for _ in range(outer // 200):
            z = rng.standard_normal((200, size))
            mean, jacobian = self.slopes(z, *design)
            noise = np.random.default_rng(rng.integers(2**31)).standard_normal((mean.shape[1], 200)).T
            y, mode = mean + self.sd(mean) * noise, z.copy()
            for _ in range(6):
                at, jacobian = self.slopes(mode, *design)
                covariance = np.linalg.inv(np.eye(size) + jacobian @ jacobian.transpose(0, 2, 1))
                gradient = np.einsum("npt,nt->np", jacobian, (y - at) / self.sd(at)) - mode
                mode = mode + 0.7 * np.einsum("npq,nq->np", covariance, gradient)
            root, widths = np.linalg.cholesky(covariance), np.resize([1.0, 1.0, 1.0, 2.5], inner)
            t = rng.standard_normal((200, inner, size)) / np.sqrt(rng.chisquare(5, (200, inner, 1)) / 5)
            draws = mode[:, None] + widths[:, None] * t @ root.transpose(0, 2, 1)
            draws[:, : inner // 4] = rng.standard_normal((200, inner // 4, size))
            draws = draws.clip(-8, 8)
            squares = np.square(np.linalg.solve(root, (draws - mode[:, None]).transpose(0, 2, 1))).sum(1)
            prior = -np.square(draws).sum(2) / 2 - size / 2 * np.log(2 * np.pi)
            constant = gammaln((5 + size) / 2) - gammaln(5 / 2) - size / 2 * np.log(5 * np.pi)
            constant = constant - np.log(np.einsum("npp->np", root)).sum(1, keepdims=True)
            narrow, wide = (
                constant - size * np.log(w) - (5 + size) / 2 * np.log1p(squares / w**2 / 5) for w in (1, 2.5)
            )
            proposal = logsumexp([prior + np.log(1 / 4), narrow + np.log(9 / 16), wide + np.log(3 / 16)], 0)
            others = self.predict(draws, *design)
            scores = (-np.square((y[:, None] - others) / self.sd(others)) / 2 - np.log(self.sd(others))).sum(2)
            own = (-np.square(noise) / 2 - np.log(self.sd(mean))).sum(1)
            terms.append(own - logsumexp(np.nan_to_num(scores, nan=-np.inf) + prior - proposal, 1) + np.log(inner))
        return float(np.mean(terms))

    def exchange(self, times, count, gap, *dose, starts=8):
        """End points of an exchange on exact slopes at 512 prior draws."""
        rng = np.random.default_rng(1)
        slopes, ends = self.slopes(rng.standard_normal((512, len(self.centre))), times, *dose)[1], set()
        for _ in range(starts):
            rows = list(rng.choice(len(times), count, replace=False))
            for _ in range(5 * count):
                rows.pop(0)
                covariance = np.linalg.inv(
                    np.eye(slopes.shape[1]) + slopes[..., rows] @ slopes[..., rows].transpose(0, 2, 1)
                )
                gains = np.log1p((slopes * (covariance @ slopes)).sum(1)).mean(0)
                gains[(np.abs(times[:, None] - times[rows]) < gap - 1e-9).any(1)] = -1
                rows.append(int(gains.argmax()))
            ends.add(tuple(sorted(rows)))
        return [times[list(rows)] for rows in ends]


def two_compartments(p, t):
    """The plasma level after a dose by mouth, from the rates of absorption, loss and exchange, and the volume."""
    ka, ke, k12, k21, volume = p.T[..., None]
    half = (ke + k12 + k21) / 2
    fast, slow = (half + sign * np.sqrt(half**2 - ke * k21) for sign in (1, -1))
    rates = (ka, fast, slow), (fast, slow, ka), (slow, ka, fast)
    return 100 * ka / volume * sum((k21 - a) / (b - a) / (c - a) * np.exp(-a * t) for a, b, c in rates)


def oral(p, t, dose):
    clearance, volume, ka = p.T[..., None]
    return dose / volume * ka / (ka - clearance / volume) * (np.exp(-clearance / volume * t) - np.exp(-ka * t))


def one_compartment(p, t):
    ka, ke, volume = p.T[..., None]
    return 400 / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


KINETICS = Problem([2.5, 0.3, 0.5, 0.2, 10.0], [0.35, 0.3, 0.35, 0.35, 0.25], two_compartments, lambda m: 0.1 + 0 * m)
WARFARIN = Problem([0.15, 8.0, 1.0], np.sqrt([0.07, 0.02, 0.6]), oral, lambda m: (0.01 * m**2 + 0.25) ** 0.5)
DRUG = Problem([1.0, 0.1, 20.0], np.sqrt([0.05] * 3), one_compartment, lambda m: (0.1 + 0.01 * m**2) ** 0.5)
AUTHORS = [
    0.185,
    0.439,
    0.692,
    0.942,
    1.216,
    4.513,
    4.764,
    5.015,
    5.890,
    12.769,
    20.566,
    22.067,
    23.248,
    23.498,
    23.949,
]

# The problem, its readout, its bounds, the budget, and known good designs beside those of an exchange on exact slopes.
CASES = {
    **{f"{n} of 200": (KINETICS, boed.Readout(n, np.linspace(0.12, 24, 200)), None, 40, []) for n in (4, 8, 16)},
    **{f"{n} of 2000": (KINETICS, boed.Readout(n, np.linspace(0.012, 24, 2000)), None, 40, []) for n in (4, 16)},
    "warfarin": (
        WARFARIN,
        boed.Readout(4, np.geomspace(0.1, 120, 200), replace=True),
        {"dose": (1, 100)},
        60,
        [[0.39, 0.78, 6.6, 73.6]],
    ),
    "pharmacokinetics": (DRUG, boed.Readout(15, np.linspace(0.05, 24, 480), 0.25), None, 40, [AUTHORS]),
}


def measure(case, seeds):
    problem, readout, bounds, budget, known = CASES[case]
    quiet()
    torch.set_num_threads(1)
    boed.optimize_design(KINETICS.experiment(CASES["4 of 200"][1]), budget=20)  # imports, and compiles
    dose, rows, designs = [100.0] * bool(bounds), [], []
    for seed in seeds:
        start = time.process_time()
        best = boed.optimize_design(problem.experiment(readout, bounds), seed=seed, budget=budget)
        rows.append({"CPU-s": time.process_time() - start, "stated": float(best.eig), "±": best.error})
        designs.append((best.readout.numpy(), *best.design[: len(dose)].tolist()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # before the scorer's
    rows = [row | {"truth": problem.eig(*design)} for row, design in zip(rows, designs)]
    gap = 0 if readout.replace else max(readout.min_gap, 1e-6)
    rivals = [problem.eig(x, *dose) for x in problem.exchange(readout.at.numpy(), readout.count, gap, *dose, starts=3)]
    table, published = pd.DataFrame(rows), max((problem.eig(np.array(x), *dose) for x in known), default=np.nan)
    highest = np.nanmax([*rivals, published, table.truth.max()])
    found = {"case": case, "runs": budget, "best": highest, "published": published, "worst": table.truth.min()}
    found |= {"regret": highest - table.truth.min(), "error": (table.stated - table.truth).abs().max()}
    found |= {"±": table["±"].median(), "CPU-s": table["CPU-s"].max()}
    print(found := found | {"GB": peak}, flush=True)
    return found


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        show("Readouts: the worst of five seeds", list(pool.map(partial(measure, seeds=SEEDS), sys.argv[1:] or CASES)))

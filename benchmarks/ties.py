"""How often a search's ``ties`` hold the true best design, on random problems with an exact EIG. Usage: [CASE ...]."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from common import quiet, show
from scipy.optimize import minimize

import pyro_rbf_boed as boed

SEEDS = range(500, 520)  # tuning saw only seeds below 420
# The number of variables, and the budget.
CASES = {
    "1": (1, None),
    "2": (2, None),
    "5": (5, None),
    "1 on 40": (1, 40),
    "2 on 100": (2, 100),
    "5 on 300": (5, 300),
    "5 on 3000": (5, 3000),
}


class Waves:
    """Four readings that are linear in three normal parameters. Each slope is a wave over two of the variables."""

    def __init__(self, size, seed):
        rng = np.random.default_rng(seed)
        felt = rng.random((4, 1, size)).argsort(2) < 2
        self.size, self.rates, self.phases = (
            size,
            2.5 * rng.standard_normal((4, 3, size)) * felt,
            rng.uniform(0, 7, (4, 3)),
        )

    def slopes(self, x):
        return np.sin(np.einsum("tpd,...d->...tp", self.rates, x) + self.phases)

    def eig(self, x):
        return np.linalg.slogdet(np.eye(3) + self.slopes(x).swapaxes(-1, -2) @ self.slopes(x) / 0.4**2)[1] / 2

    def best(self):
        starts = np.random.default_rng(0).random((20_000, self.size))
        ends = (
            minimize(lambda x: -self.eig(x), x, bounds=[(0, 1)] * self.size)
            for x in starts[self.eig(starts).argsort()[-100:]]
        )
        return min(ends, key=lambda end: end.fun).x

    def __call__(self, params, design):
        return (self.slopes(design.numpy()) @ params["w"].numpy()[..., None])[..., 0]


def run(case, seed):
    quiet()
    torch.set_num_threads(1)
    (size, budget), prior = CASES[case], {"w": dist.Normal(torch.zeros(3), 1.0)}
    problem = Waves(size, seed)
    experiment = boed.Experiment(prior, problem, boed.GaussianNoise(0.4), {"x": [(0, 1)] * size})
    found, best = boed.optimize_design(experiment, seed=seed, budget=budget), problem.best()
    low, high = np.array(list(found.ties.values())).T
    held = ((low - 1e-3 <= best) & (best <= high + 1e-3)).all()
    row = {"case": case, "strategy": found.strategy, "converged": found.converged, "held": held}
    row |= {
        "held or said": held or not found.converged,
        "held if converged": float(held) if found.converged else np.nan,
    }
    return row | {"width": (high - low).mean(), "regret": problem.eig(best) - problem.eig(found.design.numpy())}


def main(cases, seeds):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        table = pd.DataFrame(job.result() for job in [pool.submit(run, case, seed) for case in cases for seed in seeds])
    show("Ties: means over the problems", table.groupby(["case", "strategy"], sort=False).mean(), index=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES, SEEDS)

"""Random simulators against exact and brute-force EIGs. Usage: [death] [epidemic] [settings] [coverage]."""

import itertools
import sys
import time

import epidemics
import numpy as np
import torch
from common import quiet, show

import pyro_rbf_boed as boed

SEEDS = range(100, 106)  # tuning saw 0 to 5
BEST_DEATH = {1: 1.356, 2: 1.508, 3: 1.574, 4: 1.608}


def searches(experiment, budget, eig, top):
    """A row of the worst figures over the seeds."""
    errors, regrets, seconds, covered = [], [], [], 0
    for seed in SEEDS:
        start = time.process_time()
        best = boed.optimize_design(experiment, budget=budget, seed=seed)
        seconds.append(time.process_time() - start)
        truth = eig(tuple(best.design.tolist()))
        errors.append(float(best.eig) - truth)
        regrets.append(top - truth)
        covered += abs(errors[-1]) <= best.error
    worst = {"worst error": max(errors, key=abs), "mean error": np.mean(errors), "worst regret": max(regrets)}
    return {"best": top, **worst, "within the stated error": covered, "CPU-s": max(seconds)}


def death():
    tops = {n: max(x, epidemics.death_eig((epidemics.TIMES[11],))) for n, x in BEST_DEATH.items()}
    rows = [{"times": n} | searches(epidemics.death_process(n), 2000, epidemics.death_eig, x) for n, x in tops.items()]
    show("The death process, from 2000 paths", rows)


def epidemic():
    def eig(days):
        return epidemics.epidemic_eig(tuple(map(int, days)))

    tops = {n: max(map(eig, itertools.combinations(epidemics.DAYS, n))) for n in (1, 2)}
    show(
        "The epidemic, from 3000",
        [{"days": n} | searches(epidemics.epidemic(n), 3000, eig, x) for n, x in tops.items()],
    )


def settings():
    def count(rate, time, rng):
        return (rng.exponential(1 / rate, 50) < time).sum()

    experiment = boed.Experiment(
        {"rate": epidemics.RATE}, count, None, {"time": (0.1, 10)}, vectorized=False, random=True
    )
    show("One time, as a setting", [searches(experiment, 2000, epidemics.death_eig, BEST_DEATH[1])])


def coverage():
    rows, cases = (
        [],
        (
            ("death", epidemics.death_process(2), epidemics.TIMES[[9, 14]], 2000),
            ("epidemic", epidemics.epidemic(2), [6, 16], 3000),
        ),
    )
    for (name, experiment, design, budget), repeats in itertools.product(cases, (1, 10)):
        ranks = []
        for index in range(100):
            if not index % 20:
                fast = experiment.with_surrogate(budget, seed=SEEDS[0] + index)
            torch.manual_seed(1000 * SEEDS[0] + index)
            truth = experiment.prior.sample(1)
            y = experiment.predict({site: x.expand(repeats) for site, x in truth.items()}, design)
            draws = boed.infer(fast, design, y, 400, index).samples
            ranks += [float((draws[site] < truth[site]).double().mean()) for site in truth]
        held = {f"{level:.0%}": np.mean(np.abs(np.array(ranks) - 0.5) < level / 2) for level in (0.5, 0.9, 0.95)}
        rows.append({"model": name, "replicates": repeats, "intervals": len(ranks), **held})
    show("How often intervals hold the truth", rows)


if __name__ == "__main__":
    quiet()
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ("death", "epidemic", "settings", "coverage"):
        globals()[name]()

"""Whole searches on one budget, beside three other ways to spend it. Usage: one_budget.py [CASE ...]."""

import functools
import math
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import ignition
import pandas as pd
import torch
from common import quiet, show
from surrogates import gaussian_process

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

# The experiment, the budgets, the runs behind each reference, and a design near the peak.
CASES = {
    "five": (imr.experiment, (1000,), 1500, [700, 0.195]),
    "nhkv": (lambda: imr.experiment("nhkv"), (100,), 100, [700, 0.22]),
    "ignition": (ignition.experiment, (200,), 300, [920, 0.5]),
}
SEEDS, PEER_SEEDS = range(500, 505), range(100, 102)  # tuning saw 0 to 7, and ours 100 to 404


def ours(experiment, budget, seed):
    best = boed.optimize_design(experiment, seed=seed, budget=budget)
    return best, best.eig, best.error


def paper(experiment, budget, seed):
    """As many designs, up to 15, as leave each enough nodes for its quadratics."""
    sizes = [sum(x.numel() for x in rival.prior.event_shapes.values()) for rival in experiment.rivals]
    count = min(15, budget // math.ceil(1.25 * sum(math.comb(size + 2, 2) + 2 for size in sizes)))
    fast = experiment.with_surrogate(budget // count, scheme="paper", seed=seed)
    best = boed.optimize_design(fast, count, seed, method="reuse_nmc")
    return best, best.eig, math.nan


def direct(experiment, budget, seed):
    best = boed.optimize_design(experiment, 10, seed, method="reuse_nmc", num_samples=budget // 10)
    return best, best.eig, math.nan


def gp(experiment, budget, seed):
    """One GP for each model, over random parameters and Sobol designs."""
    torch.manual_seed(seed)
    low, high = torch.tensor(list(experiment.bounds.values())).double().T
    count, models = budget // len(experiment.rivals), {}

    def raw(params, design):
        return torch.cat([torch.stack([x.log() if k == "G1" else x for k, x in params.items()], 1), design], 1)

    for rival in experiment.rivals:
        design = low + (high - low) * torch.quasirandom.SobolEngine(len(low), True, seed).draw(count)
        params = rival.prior.sample(count)
        x, y = raw(params, design), rival.run(params, design)
        centre, scale, good = x.mean(0), x.std(0), y.isfinite().all(1)
        predict = gaussian_process(((x - centre) / scale)[good], y[good])
        models[rival.name or "only"] = rival.prior, lambda p, d, f=predict, c=centre, s=scale: f((raw(p, d) - c) / s)
    emulated = boed.Experiment.from_models(models, experiment.noise, experiment.bounds)
    best = boed.optimize_design(emulated, 15, seed, method="reuse_nmc", num_samples=4096, smooth=True)
    return best, boed.estimate_eig(emulated, best.design, "importance", 512, num_rounds=2), math.nan


def middle(fast, design, count=16_384):
    """The truth lies nearer the lower bound than the upper."""
    found = boed.estimate_eig(fast, design, "importance", count)
    return float(found.lower + (found.upper - found.lower) / 3)


def reference(experiment, design, runs):
    fast = experiment.with_surrogate(runs)
    fast.surrogate.refine(runs, experiment.check_design([design]))
    return middle(fast, design)


@functools.cache
def prepare(case):
    quiet()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    return CASES[case][0](), *CASES[case][1:]


def run(case, budget, method, seed):
    experiment, _, runs, peak = prepare(case)
    row = {"case": case, "budget": budget, "method": getattr(method, "__name__", "peak"), "seed": seed}
    if method is not None:
        try:
            best, eig, error = method(experiment, budget, seed)
        except boed.SimulationError:
            return row
        row |= {"design": best.design.tolist(), "stated": float(eig), "±": error, "spent": best.num_simulations}
    row["truth"] = reference(experiment, row.get("design", peak), runs)
    print(row, flush=True)
    return row


def judge(pool, case):
    budgets = CASES[case][1]
    jobs = [(budget, ours, seed) for budget in budgets for seed in SEEDS] + [(0, None, 0)]
    jobs += [(budgets[0], peer, seed) for peer in (gp, paper, direct) for seed in PEER_SEEDS]
    table = pd.DataFrame(job.result() for job in [pool.submit(run, case, *job) for job in jobs])
    highest = table.truth.max()
    table = table[table.method != "peak"].assign(regret=highest - table.truth, error=(table.stated - table.truth).abs())
    table = table.assign(covered=table.error <= table["±"], no_eig=table.truth.isna())
    summary = {"regret": ["median", "max"], "error": ["median", "max"], "covered": "sum", "no_eig": "sum"}
    show(f"{case}: the best is {highest:.3f}", table.groupby(["method", "budget"], sort=False).agg(summary), index=True)


if __name__ == "__main__":
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for case in sys.argv[1:] or CASES:
            judge(pool, case)

"""Five-step campaigns on Cantera's ignition, with 60 simulations a step and with 600.

Usage: adaptive_surrogate.py [ROLLOUTS [WORKERS]].
Both meet the same truth and the same noise, and are scored on the true simulator.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import ignition
import pandas as pd
import torch
from adaptive import bounds
from common import quiet, show

import pyro_rbf_boed as boed

STEPS, BUDGETS = 5, (60, 600)


def rollout(seed, budget):
    quiet()
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    experiment, designs, ys, start = ignition.experiment(), [], [], time.process_time()
    truth, campaign = experiment.prior.sample(1), boed.Campaign(experiment, seed, budget=budget, num_particles=1000)
    for _ in range(STEPS):
        designs.append(campaign.ask())
        ys.append(experiment.likelihood(truth, designs[-1]).sample()[0])
        campaign.tell(designs[-1], ys[-1])
    row = {"seed": seed, "budget": budget, "spent": campaign.num_simulations, "seconds": time.process_time() - start}
    row["lower"], row["upper"] = bounds(experiment, truth, designs, ys, campaign.posterior.samples, 64, 0.02)
    print(row, flush=True)
    return row


if __name__ == "__main__":
    seeds = range(1000, 1000 + int((sys.argv[1:] or [10])[0]))
    with ProcessPoolExecutor(int((sys.argv[2:] or [2])[0]), multiprocessing.get_context("spawn")) as pool:
        table = pd.DataFrame(job.result() for job in [pool.submit(rollout, x, n) for x in seeds for n in BUDGETS])
    lower = table.pivot(index="seed", columns="budget", values="lower")
    show("Lower bounds", lower.assign(loss=lower[BUDGETS[1]] - lower[BUDGETS[0]]).agg(["mean", "sem"]), index=True)

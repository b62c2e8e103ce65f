"""How few simulations suffice, on random designs and seeds that played no part in tuning."""

import numpy as np
import pandas as pd
import torch
from common import eig, quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

rng = np.random.default_rng(2718)
# Log-uniform in We, which favours the hard low end, and two of the corners.
DESIGNS = [*zip(100 * 10 ** rng.uniform(size=6), rng.uniform(0.14, 0.3, 6)), (100, 0.14), (100, 0.3)]


def errors(laws, budgets):
    experiment, rows = imr.experiment(laws), []
    for seed, design in enumerate(DESIGNS, 100):
        direct = eig(experiment, design, seed)
        found = {n: eig(experiment.with_surrogate(n, seed=seed), design, seed) - direct for n in budgets}
        rows.append({"We": design[0], "Req": design[1], "direct": direct} | found)
    show(f"EIG error in nats by simulations, {laws}", rows)
    print("worst:", pd.DataFrame(rows)[budgets].abs().max().round(3).to_dict())


def one_batch_for_all_designs():
    experiment = imr.experiment("nhkv")
    grid = torch.cartesian_prod(torch.linspace(300, 1000, 6), torch.linspace(0.14, 0.3, 4)).tolist()
    best, rows = max(eig(experiment, design) for design in grid), []
    for seed in (100, 101, 102):
        found = boed.ascend_design(experiment.with_surrogate(600, across_designs=True, seed=seed), 100, seed)
        rows.append({"We": found.design[0].item(), "Req": found.design[1].item(), "simulations": found.num_simulations})
        rows[-1]["true EIG less the grid's best"] = eig(experiment, found.design) - best
    show("NHKV, gradient ascent on one surrogate across the designs", rows)


if __name__ == "__main__":
    quiet()
    errors(["nhkv"], [20, 40])
    errors(["lkv"], [20, 40])
    errors(list(imr.PAPER_LAWS), [150, 250, 500])
    one_batch_for_all_designs()

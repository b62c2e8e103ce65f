"""On a simulated gel, how fast do designed shots narrow the posterior beside random ones?"""

import numpy as np
import pandas as pd
import torch
from common import quiet, show
from simulated_gel import TRUTH

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

SHOTS, SEEDS = 3, range(4)
LAB = imr.Lab(["nhkv"], r_max_um=(100, 500), stretch=(3, 7), frame_rate=5e5, frames=40, noise_um=12.0)


def campaign(designed, seed):
    experiment, rng = LAB.experiment(), np.random.default_rng(seed)
    current, designs, data = experiment, [], []
    torch.manual_seed(seed)
    for shot in range(1, SHOTS + 1):
        if designed:
            designs.append(boed.optimize_design(current.with_surrogate(40), 7, seed, num_samples=2000).design)
        else:
            designs.append(torch.tensor([rng.uniform(*limits) for limits in experiment.bounds.values()]))
        data.append(experiment.likelihood(TRUTH, designs[-1]).sample())
        posterior = boed.infer(experiment.with_surrogate(80), designs, data, 600, seed)
        current = experiment.with_prior(posterior)
        yield {"shots": shot, "designed": designed} | {
            f"sd of log {k}": float(x.log().std()) for k, x in posterior.samples.items()
        }


if __name__ == "__main__":
    quiet()
    table = pd.DataFrame(row for designed in (True, False) for seed in SEEDS for row in campaign(designed, seed))
    show(
        f"Posterior width over {len(SEEDS)} seeds",
        table.groupby(["designed", "shots"]).agg(["mean", "min", "max"]),
        index=True,
    )

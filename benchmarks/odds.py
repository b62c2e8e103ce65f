"""Are the odds between laws calibrated, on gels drawn from each law's prior? Usage: odds.py [GELS_FOR_EACH_LAW]."""

import sys

import numpy as np
import pandas as pd
import torch
from common import quiet, show
from simulated_gel import shot, trace

from pyro_rbf_boed import imr
from pyro_rbf_boed.distributions.priors import Prior
from pyro_rbf_boed.imr.fitting.priors import gel_prior

if __name__ == "__main__":
    quiet()
    rows, count = [], int((sys.argv[1:] or [4])[0])
    for seed, law in enumerate(imr.PAPER_LAWS * count):
        rng = np.random.default_rng(torch.manual_seed(seed).initial_seed())
        truth = {name: float(x) for name, x in Prior(gel_prior(imr.LAWS[law])[0]).sample(1).items()}
        try:
            traces = [trace(shot(rng, rng.uniform(240e-6, 320e-6), 5.0, scatter=0.1, gel=(law, truth))) for _ in "123"]
        except ValueError as error:
            print(f"Left out {law} with {truth}: {error}", flush=True)
            continue
        odds = imr.fit_traces(traces, num_samples=1000, seed=seed).posterior.model_probabilities
        print(law, {name: round(x, 3) for name, x in odds.items()}, flush=True)
        rows += [{"stated": x, "true": name == law, "best": x == max(odds.values())} for name, x in odds.items()]
    table = pd.DataFrame(rows)
    bins = table.groupby(pd.cut(table.stated, [-1e-9, 0.01, 0.1, 0.5, 0.9, 1]), observed=True)
    show(
        "By stated probability", bins.agg(laws=("true", "size"), stated=("stated", "mean"), true=("true", "sum")), True
    )
    best = table[table.best]
    print(
        f"The likeliest law was the true one {best.true.sum()} of {len(best)} times; stated, {best.stated.sum():.1f}."
    )

"""Does a fit hold the truth or name a misfit, when the law is wrong or the imaging biased? Usage: wrong_law.py [GELS].

Every gel is fitted with NHKV. An interval holds the truth if both G's and μ's do.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import show
from scipy.ndimage import uniform_filter1d
from simulated_gel import shot, trace

from pyro_rbf_boed import imr

FIRST = 300  # tuning saw lower seeds
FAULTS = "stiffens (qKV)", "relaxes (SLS)", "edge 2 to 6 µm out", "blurred over 3 frames", "none"


def records(rng, fault, truth):
    law, others = "nhkv", {}
    if fault.startswith("stiffens"):
        law, others = "qkv", {"alpha": 0.2 * 2 ** rng.normal()}
    elif fault.startswith("relaxes"):
        law, others = "sls", {"G1": 2e5 * 2 ** rng.normal()}
    offset = rng.uniform(2e-6, 6e-6) * fault.startswith("edge")
    for _ in range(6):
        time, radius = shot(rng, rng.uniform(270e-6, 320e-6), 6.0, noise=0.005, gel=(law, truth | others))
        if fault.startswith("blurred"):
            seen = np.isfinite(radius)
            radius[seen] = uniform_filter1d(radius[seen], 3, mode="nearest")
        yield time, radius + offset


if __name__ == "__main__":
    rows = []
    for index in range(int((sys.argv[1:] or [50])[0])):
        rng, fault = np.random.default_rng(FIRST + index), FAULTS[index % len(FAULTS)]
        truth = {"G": 8e3 * 1.6 ** rng.normal(), "mu": 0.08 * 1.6 ** rng.normal()}
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            fit = imr.fit_traces(list(map(trace, records(rng, fault, truth))), "nhkv", num_samples=500, seed=index)
        held = all(x.low < truth[x.parameter] < x.high for x in fit.summary().itertuples())
        named = any(words in str(x.message) for x in seen for words in ("misfit to", "No law fits", "window matters"))
        rows.append({"fault": fault, "gels": 1, "held": held, "named": named, "either": held or named})
        print(rows[-1], flush=True)
    show("Six shots of each gel", pd.DataFrame(rows).groupby("fault", sort=False).sum(), index=True)

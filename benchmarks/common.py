"""What the benchmark scripts share."""

import warnings

import pandas as pd

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

CAMERA = imr.Lab(laws=["nhkv"], r_max_um=(150, 600), stretch=7.0, frame_rate=2e6, frames=160, noise_um=3.0)


def quiet():
    """The scripts starve surrogates on purpose, and report the outcome in their tables instead."""
    warnings.simplefilter("ignore", boed.BOEDWarning)


def show(title, rows, index=False):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=index, float_format='{:.3g}'.format)}", flush=True)


def eig(model, design, seed=0, **options):
    """Sample-reuse NMC on 5000 draws a model. With one seed, models share their draws and their noise."""
    options.setdefault("num_samples", 5000 * len(model.rivals))
    return float(boed.estimate_eig(model, design, "reuse_nmc", seed=seed, **options))

"""What the benchmark scripts share."""

import warnings

import pandas as pd

import pyro_rbf_boed as boed


def quiet():
    """The scripts starve surrogates on purpose, and report the outcome in their tables instead."""
    warnings.simplefilter("ignore", boed.BOEDWarning)


def show(title, rows, index=False):
    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=index, float_format='{:.3g}'.format)}", flush=True)


def eig(model, design, seed=0, **options):
    """Sample-reuse NMC on 5000 draws a model. With one seed, models share their draws and their noise."""
    options.setdefault("num_samples", 5000 * len(model.branches))
    return float(boed.estimate_eig(model, design, seed=seed, **options))

"""Does ``tolerance=`` deliver, and what does it cost as the parameters grow in number?"""

import warnings

import pandas as pd
import pyro.distributions as dist
import torch
from common import eig, quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems

CASES = [
    ("3D nonlinear", problems.nonlinear_3d(), [1.0], 0.03),
    ("3D nonlinear", problems.nonlinear_3d(), [0.4], 0.02),
    ("Huan–Marzouk", problems.huan_marzouk(), [0.8], 0.01),
    ("pharmacokinetic", problems.pharmacokinetic(), problems.PHARMACOKINETIC_DESIGN, 0.02),
    ("NHKV", imr.experiment("nhkv"), [130, 0.17], 0.02),
    ("qKV", imr.experiment("qkv"), [420, 0.16], 0.03),
    ("SLS", imr.experiment("sls"), [170, 0.27], 0.05),
    ("SNS", imr.experiment("sns"), [240, 0.2], 0.05),
]


def run(experiment, design, tolerance, seed, direct, **options):
    fast = experiment.with_surrogate(tolerance=tolerance, seed=seed, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = abs(eig(fast, design) - direct)
    warned = any("ran out" in str(warning.message) for warning in caught)
    return {
        "error": error,
        "within": error <= tolerance,
        "ran out": warned,
        "simulations": fast.surrogate.num_simulations,
    }


def waves(dimension):
    """Every parameter matters, through 20 sine waves of random mixtures of them."""
    mixing = torch.randn(dimension, 20, generator=torch.Generator().manual_seed(0)).double() / dimension**0.5
    prior = {"x": dist.Normal(torch.zeros(dimension), 1.0)}
    # The noise grows with the dimension, which keeps the EIG well under its log N cap.
    return boed.Experiment(
        prior, lambda p, _: torch.sin(1.5 * p["x"] @ mixing), boed.GaussianNoise(0.1 * dimension + 0.1)
    )


if __name__ == "__main__":
    quiet()
    rows = []
    for name, experiment, design, tolerance in CASES:
        direct = eig(experiment, design)
        rows += [
            {"problem": name, "tolerance": tolerance} | run(experiment, design, tolerance, seed, direct)
            for seed in range(50, 56)
        ]
    table = pd.DataFrame(rows)
    summary = {"error": "max", "within": "sum", "ran out": "sum", "simulations": "median"}
    show("Six seeds each", table.groupby(["problem", "tolerance"], sort=False).agg(summary), index=True)
    print(f"{table.within.sum()} of {len(table)} runs were within their tolerance")

    rows = []
    for dimension in (2, 3, 6, 8, 10):
        direct = eig(waves(dimension), [0])
        rows.append({"parameters": dimension, "EIG": direct} | run(waves(dimension), [0], 0.05, 0, direct))
    show("Tolerance 0.05, at most 1000 simulations", rows)

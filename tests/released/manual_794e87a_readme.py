"""The code of README.md at commit 794e87a."""

import numpy as np
import pyro.distributions as dist

import pyro_rbf_boed as boed


def simulate(rate, amount, time):  # one run, in plain floats: your solver goes here
    return amount * np.exp(-rate * time * np.array([1.0, 2.0]))


experiment = boed.Experiment(  # a Pyro model
    prior={"rate": dist.LogNormal(0.0, 0.3), "amount": dist.Normal(1.0, 0.1)},
    simulator=simulate,
    noise=boed.GaussianNoise(0.02),
    bounds={"time": (0.1, 3.0)},
    vectorized=False,
)
best = boed.optimize_design(experiment, budget=80)  # true simulations in all
print(best)
print(boed.forecast(best.experiment, best.design))  # the error bars to expect

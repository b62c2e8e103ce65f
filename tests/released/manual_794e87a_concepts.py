"""The code of concepts.md at commit 794e87a."""

import pyro.distributions as dist
import torch

import pyro_rbf_boed as boed


def simulator(params, design):  # a dict of [N], and [N, D]  ->  [N, T]
    return params["dose"][:, None] * torch.exp(-params["rate"][:, None] * design)


experiment = boed.Experiment(
    prior={"rate": dist.LogNormal(-1.0, 0.4), "dose": dist.Uniform(1.0, 2.0)},
    simulator=simulator,
    noise=boed.GaussianNoise(0.05),
    bounds={"first": (0.1, 12.0), "second": (0.1, 12.0)},
)

import numpy as np
from scipy import stats


def run(rate, time):
    return np.exp(-rate * time)


prior = {"rate": stats.lognorm(0.4), "sigma": stats.uniform(0.02, 0.08)}
one_by_one = boed.Experiment(prior, run, boed.GaussianNoise("sigma"), {"time": (0.1, 4.0)}, vectorized=False)
print(boed.estimate_eig(one_by_one.with_surrogate(12), [1.0], num_samples=2000))

fast = experiment.with_surrogate(40, seed=0)  # 40 simulations for each design
print(fast.surrogate.report([1.0, 4.0]))

best = boed.optimize_design(experiment, budget=60)  # true simulations in all
print(best)

gap = boed.LinearConstraint({"second": 1, "first": -1}, lower=2.0)
spaced = boed.optimize_design(experiment, 7, constraints=[gap], log_scale=["first"], num_samples=1000)
print(spaced, spaced.to_dataframe(), sep="\n")

print(boed.forecast(best.experiment, best.design, derived={"half-life": lambda p: 0.693 / p["rate"]}))
print(boed.forecast(experiment, [1.0, 4.0], repeats=[1, 10], precision={"rate": 0.01}))

posterior = boed.infer(fast, designs=[[1.0, 4.0]], observations=[[1.05, 0.37]], num_samples=500)
print(posterior.summary(), posterior.log_evidence)
next_experiment = fast.with_prior(posterior)

"""The code of concepts.md at commit 2001dc4."""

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

fast = experiment.with_surrogate(40, seed=0)  # 40 simulations for each design
print(fast.surrogate.report([1.0, 4.0]))

gap = boed.LinearConstraint({"second": 1, "first": -1}, lower=2.0)
best = boed.optimize_design(experiment, 7, constraints=[gap], log_scale=["first"], num_samples=1000)
print(best, best.to_dataframe(), sep="\n")

posterior = boed.infer(fast, designs=[[1.0, 4.0]], observations=[[1.05, 0.37]], num_samples=500)
print(posterior.summary(), posterior.log_evidence)
next_experiment = fast.with_prior(posterior)

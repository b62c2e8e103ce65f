"""The code of README.md at commit 2001dc4."""

import pyro.distributions as dist
import pyro_rbf_boed as boed

experiment = boed.Experiment(  # a Pyro model
    prior={"rate": dist.LogNormal(0.0, 0.3)},
    simulator=lambda params, time: (-params["rate"][:, None] * time).exp(),
    noise=boed.GaussianNoise(0.02),
    bounds={"time": (0.1, 4.0)},
)
fast = experiment.with_surrogate(num_simulations=12)  # the same model, made cheap
print(boed.optimize_design(fast, num_evaluations=6))

"""An EIG from 200 simulations of 4000 outputs. Usage: wide.py [varying], the latter for noise that follows them."""

import sys

import pyro.distributions as dist
import torch

import pyro_rbf_boed as boed

TIMES = torch.linspace(0, 10, 4000).double()


def ringing(p, design):
    return p["a"][:, None] * torch.exp(-p["k"][:, None] * TIMES) * torch.cos(p["w"][:, None] * TIMES * design)


prior = {"a": dist.Normal(1.0, 0.2), "k": dist.LogNormal(-1.0, 0.3), "w": dist.Normal(2.0, 0.1)}
noise = boed.GaussianNoise((lambda mean: 0.5 + 0.5 * mean.abs()) if "varying" in sys.argv else 1.0)
print(boed.estimate_eig(boed.Experiment(prior, ringing, noise).with_surrogate(200), [1.0]))

"""The code of models.md at commit 794e87a."""

import pyro
import pyro.distributions as dist
import torch

import pyro_rbf_boed as boed


def model(design):
    with pyro.plate_stack("designs", design.shape[:-1]):
        ability = pyro.sample("ability", dist.Normal(0.0, 2.0))
        pyro.sample("last_answer", dist.Bernoulli(logits=ability), obs=torch.tensor(1.0))
        pyro.deterministic("passes", ability > 1)
        pyro.sample("correct", dist.Bernoulli(logits=ability - design[..., 0]))


designs = torch.tensor([[1.0], [5.0]])
print(boed.estimate_eig(model, designs, target="passes", observation_labels="correct", num_samples=2000))

from pyro.contrib.oed.eig import posterior_eig

line, points = boed.problems.linear_gaussian(), torch.tensor([[-1.0, 1.0], [0.0, 1.0]])
guide, adam = boed.GaussianPosterior(line, points), pyro.optim.Adam({"lr": 1e-3})
print(posterior_eig(line, points, "y", line.parameter_names, 128, 20, guide, adam, final_num_samples=5000))

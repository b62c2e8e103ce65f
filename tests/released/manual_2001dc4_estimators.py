"""The code of estimators.md at commit 2001dc4."""

import pyro_rbf_boed as boed

fast = boed.problems.linear_gaussian().with_surrogate(20)
print(boed.estimate_eig(fast, [-1.0, 1.0]))
table = boed.compare_estimators(fast, [[-1.0, 1.0], [0.0, 1.0]], ["reuse_nmc", "laplace"])
print(table)  # also table.to_dataframe() and table.plot()

import pyro
import pyro.distributions as dist
import torch


def model(design):
    with pyro.plate_stack("designs", design.shape[:-1]):
        ability = pyro.sample("ability", dist.Normal(0.0, 2.0))
        pyro.sample("correct", dist.Bernoulli(logits=ability - design[..., 0]))


designs = torch.tensor([[0.0], [4.0]])
print(boed.estimate_eig(model, designs, observation_labels="correct", num_samples=2000))

from pyro.contrib.oed.eig import posterior_eig

guide = boed.GaussianPosterior(model, designs, "correct")
adam = pyro.optim.Adam({"lr": 1e-3})
print(posterior_eig(model, designs, "correct", "ability", 128, 50, guide, adam, final_num_samples=5000))

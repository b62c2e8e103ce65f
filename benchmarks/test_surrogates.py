"""Checks of the surrogate and of budgeted searches that are too slow for the test suite. Run them with pytest."""

import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed


def decay(params, design):
    return 30 * params["size"][:, None] * torch.exp(-params["rate"][:, None] * design)


def response(params, design):
    return torch.sigmoid(4 * params["size"][:, None] * (params["rate"][:, None] - design / 4))


@pytest.mark.parametrize(
    ("simulator", "noise"),
    [
        (decay, dist.Poisson),
        (decay, lambda mean: dist.LogNormal(mean.log(), 0.5)),
        (decay, boed.GaussianNoise(lambda mean: 0.4 * mean)),
        (response, dist.Bernoulli),
        (response, lambda chance: dist.Binomial(20, chance)),
    ],
)
def test_counts_and_multiplicative_noise_match_the_direct_estimate(simulator, noise):
    experiment = boed.Experiment({"size": dist.LogNormal(0.0, 0.4), "rate": dist.LogNormal(0.0, 0.5)}, simulator, noise)
    direct, fast = (
        torch.stack([boed.estimate_eig(x, [0.5, 4.0], "reuse_nmc", 2000, seed=seed).value for seed in range(4)]).mean()
        for x in (experiment, experiment.with_surrogate(50))
    )
    assert float(fast) == pytest.approx(float(direct), abs=0.03)


def test_an_informative_experiment_is_ranked_past_the_cap():
    def simulator(p, t):
        return p["a"] * (1.2 - (t - 0.3) ** 2)

    sharp = boed.Experiment({"a": dist.Normal(torch.zeros(2), 1)}, simulator, boed.GaussianNoise(0.01), {"t": (0, 1)})
    best = boed.optimize_design(sharp, 6, budget=80, num_samples=1000)
    assert {eig.method for _, eig in best.history} == {"importance"}
    assert best.design.item() == pytest.approx(0.3, abs=0.15) and float(best.eig) == pytest.approx(9.575, abs=0.06)

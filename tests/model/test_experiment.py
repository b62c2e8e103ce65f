import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given, strategies as st
from pyro.contrib.oed.eig import nmc_eig

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems


def line(params, design):
    return params["a"][:, None] * design


COVARIANCE = torch.tensor([[0.5, 0.3], [0.3, 0.4]])
NOISES = {
    "constant": (boed.GaussianNoise(0.5), 0.25 * torch.eye(2)),
    "function": (boed.GaussianNoise(lambda mean: 0.5 + 0 * mean), 0.25 * torch.eye(2)),
    "covariance": (boed.GaussianNoise(covariance=COVARIANCE), COVARIANCE),
    "mixture": (boed.GaussianMixtureNoise([1, 3], 0.0, 0.5), 0.25 * torch.eye(2)),
    "own": (lambda mean: torch.distributions.StudentT(1e4, mean, 0.5), 0.25 * torch.eye(2)),
}


@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize("name", NOISES)
def test_every_noise_gives_the_closed_form_under_stock_pyro_and_sample_reuse(name, surrogate):
    noise, covariance = NOISES[name]
    experiment = boed.Experiment({"a": torch.distributions.Normal(0.0, 1.0)}, line, noise)
    model = experiment.with_surrogate(10, alignment=None) if surrogate else experiment
    designs = torch.tensor([[1.0, -1.0], [0.2, 0.5]])
    exact = torch.log1p((designs @ covariance.inverse() * designs).sum(1)).double() / 2
    torch.testing.assert_close(nmc_eig(model, designs, "y", ["a"], N=2000, M=400), exact, atol=0.07, rtol=0)
    torch.testing.assert_close(boed.reuse_nmc_eig(model, designs, "y", N=2000), exact, atol=0.07, rtol=0)


def test_only_the_chosen_model_is_simulated():
    seen = {}

    def simulator(name):
        def run(params, design):
            seen[name] = len(design)
            return line(params, design)

        return {"a": dist.Normal(0.0, 1.0)}, run

    experiment = boed.Experiment.from_models({name: simulator(name) for name in "pq"}, boed.GaussianNoise(1e-6))
    nodes = pyro.poutine.trace(experiment).get_trace(torch.ones(5, 8, 1)).nodes
    second = nodes["model"]["value"] == 1
    assert seen == {"p": 40 - second.sum(), "q": second.sum()}
    torch.testing.assert_close(
        nodes["y"]["value"][..., 0], nodes["q.a"]["value"].where(second, nodes["p.a"]["value"]), atol=1e-4, rtol=0
    )


@given(st.floats(-1, 3), st.floats(0.3, 2), st.floats(0.01, 0.99))
def test_truncated_normal_agrees_with_scipy(loc, scale, quantile):
    ours, theirs = boed.TruncatedNormal(loc, scale), scipy.stats.truncnorm(-loc / scale, 40, loc, scale)
    x = ours.icdf(torch.tensor(quantile, dtype=torch.float64))
    found = [x, ours.cdf(x), ours.log_prob(x), ours.mean, ours.variance, ours.entropy()]
    expected = [theirs.ppf(quantile), quantile, theirs.logpdf(x), theirs.mean(), theirs.var(), theirs.entropy()]
    assert list(map(float, found)) == pytest.approx(expected, abs=1e-6)


def test_global_state_is_left_alone():
    pyro.clear_param_store()
    pyro.param("mine", torch.tensor(1.0))
    state = torch.get_rng_state()
    fast = problems.linear_gaussian().with_surrogate(20)
    boed.optimize_design(fast, 6, num_samples=300)
    boed.estimate_eig(fast, [1, 0], "donsker_varadhan", 200, num_steps=2)
    boed.infer(fast, [1, 0], [0.3, 0.1], 200)
    assert torch.equal(state, torch.get_rng_state())
    assert list(pyro.get_param_store().keys()) == ["mine"]
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: boed.GaussianNoise(-1), "positive"),
        (lambda: boed.GaussianNoise(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: boed.Experiment({"a": (0, 1)}, line, boed.GaussianNoise(1)), "distribution"),
        (
            lambda: boed.Experiment({"a": dist.Normal(0, 1)}, line, boed.GaussianNoise(1), {"d": (1, 0)}),
            "bounds of 'd'",
        ),
        (lambda: problems.linear_gaussian()([1.0]), "A design is"),
        (lambda: problems.linear_gaussian()([1.0, math.nan]), "NaN"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()

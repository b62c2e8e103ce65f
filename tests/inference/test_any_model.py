"""``infer`` on what ``estimate_eig`` takes, and posteriors as priors."""

import math

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed
from pyro_rbf_boed.sampling.proposal import Proposal


def scaled(params, design):
    return params["a"][:, None] * design


def test_a_plain_model_with_earlier_data_and_dependent_observations():
    def model(gain):
        with pyro.plate_stack("designs", gain.shape[:-1]):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("old", dist.Normal(x, 1.0), obs=torch.tensor(1.0))
            first = pyro.sample("first", dist.Normal(x * gain[..., 0], 1.0))
            pyro.sample("second", dist.Normal(first + x, 1.0))

    observed = {"first": [1.0, 2.0], "second": [1.5, 3.0]}
    x = boed.infer(model, torch.tensor([[1.0], [2.0]]), observed, observation_labels=list(observed)).samples["x"]
    assert (float(x.mean()), float(x.std())) == pytest.approx((7.5 / 9, 1 / 3), abs=0.03)


def test_a_surrogate_inside_a_plain_model_follows_the_posterior():
    rows = []

    def wave(a, design):
        rows.append(len(a))
        return (a[:, None] * design).exp() + (3 * a[:, None]).sin() / 5

    fast = boed.RBFLikelihood(wave, {"a": dist.Normal(0.0, 1.0)}, boed.GaussianNoise(1e-3), 24)

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            pyro.sample("y", fast(pyro.sample("a", dist.Normal(0.0, 1.0)), design))

    posterior = boed.infer(model, [1.0], [math.exp(0.8) + math.sin(2.4) / 5], 500)
    assert float(posterior.samples["a"].mean()) == pytest.approx(0.8, abs=2e-4)
    assert posterior.num_simulations == sum(rows) == 24


def test_a_latent_of_one_observation_is_refused():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            eta = pyro.sample("eta", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)) * design[..., 0], 1.0))
            pyro.sample("y", dist.Normal(eta, 0.1))

    with pytest.raises(boed.NotApplicableError, match="depends on the design"):
        boed.infer(model, [[1.0], [2.0]], [0.5, 1.0])


def test_a_prior_of_weighted_draws():
    draws, log_weights = torch.randn(2000, 2).double(), torch.randn(2000).double() / 2
    experiment = boed.Experiment(
        {"a": dist.Empirical(draws, log_weights)}, lambda p, d: p["a"][:, :1] * d, boed.GaussianNoise(0.2)
    )
    joint = log_weights.log_softmax(0) + dist.Normal(draws[:, 0], 0.2).log_prob(torch.tensor(0.5))
    posterior = boed.infer(experiment, [1.0], [0.5])
    torch.testing.assert_close(posterior.samples["a"].mean(0), joint.softmax(0) @ draws, atol=0.08, rtol=0)
    assert posterior.log_evidence == pytest.approx(float(joint.logsumexp(0)), abs=0.1)
    assert torch.isin(experiment.with_prior(posterior).prior.sample(200)["a"], draws).all()
    exact = math.log(26) / 2
    assert float(boed.estimate_eig(experiment, [1.0], "posterior", num_steps=5, num_samples=4000)) == pytest.approx(
        exact, abs=0.15
    )
    with pytest.warns(boed.EstimateWarning, match="rests on about"):
        boed.infer(experiment, [200.0], [100.0], 500)


def test_discrete_and_fixed_parameters_survive_a_file(tmp_path):
    levels = torch.tensor([-1.0, 0.0, 2.0]).double()
    prior = {"k": dist.Categorical(torch.ones(3)), "a": dist.Normal(0.0, 1.0), "c": dist.Delta(torch.tensor(0.5))}
    experiment = boed.Experiment(
        prior, lambda p, d: (levels[p["k"]] + p["a"] + p["c"])[:, None], boed.GaussianNoise(0.1)
    )
    boed.infer(experiment, [0.0], [1.0]).save(tmp_path / "p.json")
    following = experiment.with_prior(boed.Posterior.load(tmp_path / "p.json"))
    draws, exact = following.prior.sample(4000), (-((0.5 - levels) ** 2) / 2.02).softmax(0)
    torch.testing.assert_close(draws["k"].bincount().double() / 4000, exact, atol=0.04, rtol=0)
    assert float(following.predict(draws, [0.0]).std()) == pytest.approx(0.1, abs=0.01) and (draws["c"] == 0.5).all()
    assert following.prior.log_prob(draws).isfinite().all()


SHIFTED = dist.TransformedDistribution(dist.Uniform(0.0, 1.0), dist.transforms.AffineTransform(0.4, 0.3))


@pytest.mark.parametrize(
    "prior",
    [
        {"a": dist.Uniform(0.0, 1.0), "b": lambda p: dist.Uniform(p["a"] - 0.1, p["a"])},
        {"a": SHIFTED},
        {"w": dist.Dirichlet(torch.ones(3)), "a": lambda p: dist.Uniform(0 * p["w"][..., 0], p["w"][..., 0])},
    ],
    ids=["moving", "undeclared", "simplex"],
)
def test_a_saved_posterior_keeps_the_support(prior, tmp_path):
    experiment = boed.Experiment(prior, scaled, boed.GaussianNoise(0.3))
    (posterior := boed.infer(experiment, [1.0], [0.5], 1000)).save(tmp_path / "p.json")
    following = experiment.with_prior(boed.Posterior.load(tmp_path / "p.json")).prior
    draws = following.sample(5000)
    assert experiment.prior.log_prob(draws).isfinite().all()
    assert scipy.stats.ks_2samp(draws["a"], posterior.samples["a"]).statistic < 0.06
    assert float((experiment.prior.log_prob(draws) - following.log_prob(draws)).exp().mean()) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.parametrize("time", [200.0, 1500.0])
def test_every_peak_is_kept(time):
    def chance(params, design):
        return torch.cos(params["w"][:, None] * design / 2) ** 2

    experiment = boed.Experiment({"w": dist.Uniform(0.0, 1.0)}, chance, dist.Bernoulli)
    following = experiment.with_prior(boed.infer(experiment, [[time]] * 6, [[1.0]] * 6))
    grid, designs = {"w": torch.linspace(0, 1, 100_000).double()}, torch.tensor([0.5, 1, 1.5]).double() * time
    weights, p = (6 * chance(grid, time).log()[:, 0]).softmax(0), chance(grid, designs)
    exact = dist.Bernoulli(weights @ p).entropy() - weights @ dist.Bernoulli(p).entropy()
    found = boed.estimate_eig(following, designs[:, None], num_samples=2000).value
    torch.testing.assert_close(found, exact, atol=0.05, rtol=0)


@given(st.integers(1, 4), st.floats(-6, 6))
def test_a_proposal_has_the_density_that_it_draws_from(size, decades):
    torch.manual_seed(0)
    x = (torch.randn(600, size).double() + 3 * torch.randint(2, (600, 1))) * 10**decades
    proposal, target = Proposal(x, size, x), dist.Normal(x.new_zeros(size), 0.8 * 10**decades).to_event(1)
    draws = proposal.sample(20_000)
    assert float((target.log_prob(draws) - proposal.log_prob(draws)).exp().mean()) == pytest.approx(1, abs=0.05)


def test_arviz_sees_the_same_draws():
    arviz = pytest.importorskip("arviz")
    posterior = boed.infer(boed.problems.linear_gaussian(), [-1.0, 1.0], [0.0, 2.0])
    summary = arviz.summary(posterior.to_arviz(), kind="stats")
    assert tuple(summary.loc["theta1", ["mean", "sd"]].astype(float)) == pytest.approx((8 / 9, 1 / 3), abs=0.03)

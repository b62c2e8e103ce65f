"""The linearised EIG: exact where the model is linear, and outspoken where it is not."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats

import pyro_rbf_boed as boed

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
NORMAL = math.log(2 * math.pi * math.e) / 2  # the entropy of N(0, 1)
STANDARD = {"x": dist.Normal(0.0, 1.0)}


def fisher(model, design=(1.0,), **options):
    return boed.estimate_eig(model, design, "fisher", **options)


def of_x(function, noise=0.01, prior=STANDARD):
    return boed.Experiment(prior, lambda p, _: function(p["x"]).reshape(len(p["x"]), -1), boed.GaussianNoise(noise))


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(1, 6), st.floats(-4, 0), st.integers(0, 1000))
def test_any_linear_gaussian_model(size, outputs, log_noise, seed):
    torch.manual_seed(seed)
    matrix, prior, noise = (torch.randn(*shape).double() for shape in ((outputs, size), (size, size), (outputs,) * 2))
    prior, noise = prior @ prior.T + 0.1 * torch.eye(size), (noise @ noise.T + torch.eye(outputs)) * 100**log_noise
    experiment = boed.Experiment(
        {"x": dist.MultivariateNormal(torch.zeros(size).double(), prior)},
        lambda params, design: params["x"] @ matrix.T,
        boed.GaussianNoise(covariance=noise),
    )
    eig = fisher(experiment)
    assert float(eig) == pytest.approx(
        float(torch.logdet(noise + matrix @ prior @ matrix.T) - noise.logdet()) / 2, abs=0.005
    )
    assert (eig.bound, float(eig.lower), float(eig.upper)) == ("neither", -math.inf, math.inf) and "no bound" in str(
        eig
    )


@pytest.mark.parametrize("frozen", [stats.uniform(), stats.gamma(2), stats.lognorm(0.8), stats.beta(2, 5)])
def test_sharp_data_give_the_priors_own_entropy(frozen):
    eig = fisher(of_x(lambda x: x, 1e-4, {"x": frozen}))
    assert float(eig) == pytest.approx(frozen.entropy() - NORMAL - math.log(1e-4), abs=0.03)


def test_counts_and_noise_of_unknown_size():
    counts = boed.Experiment(STANDARD, lambda p, _: (1000 + 100 * p["x"][:, None]) ** 2, dist.Poisson)
    assert float(fisher(counts)) == pytest.approx(math.log(200), abs=0.05)
    prior = STANDARD | {"sigma": dist.LogNormal(0.0, 0.5)}
    repeated = boed.Experiment(prior, lambda p, _: p["x"][:, None].expand(-1, 200), boed.GaussianNoise("sigma"))
    assert float(fisher(repeated, target="sigma")) == pytest.approx(math.log1p(400 * 0.25) / 2, abs=0.01)


@pytest.mark.parametrize("target", ["mean", "total"])
def test_a_target_among_nuisances_that_depend_on_it(target):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
            subjects = pyro.sample("subjects", dist.Normal(mean[..., None].expand(*mean.shape, 20), 0.3).to_event(1))
            pyro.deterministic("total", subjects.sum(-1), event_dim=0)
            pyro.sample("y", dist.Normal(subjects, 0.02).to_event(1))

    ratio = 20 / (0.3**2 + 0.02**2) if target == "mean" else (400 + 20 * 0.3**2) / (20 * 0.02**2)
    assert float(fisher(model, target=target)) == pytest.approx(math.log1p(ratio) / 2, abs=0.02)


def test_it_costs_few_simulations_and_fewer_without_its_checks():
    linear = boed.problems.linear_gaussian(3, 4)
    checked, unchecked = (fisher(linear, torch.linspace(-1, 1, 4), check=flag) for flag in (True, False))
    assert unchecked.num_simulations < 1200 < checked.num_simulations < 4000


@pytest.mark.parametrize(
    "experiment",
    [
        of_x(torch.square),
        of_x(torch.abs, 1e-5),
        of_x(lambda x: (6 * x).sin(), 1e-3),
        of_x(lambda x: (x > 0).double(), 0.1),
        of_x(lambda x: x.square().sum(1), 1e-3, {"x": dist.Normal(torch.zeros(3), 1.0)}),
        boed.Experiment(STANDARD, lambda p, _: (20 * p["x"][:, None]).sigmoid().clamp(1e-9, 1 - 1e-9), dist.Bernoulli),
        boed.Experiment.from_models(
            {name: (STANDARD, lambda p, _, k=k: p["x"][:, None] + 9 * k) for k, name in enumerate("ab")},
            boed.GaussianNoise(0.1),
        ),
    ],
    ids=["mirrored", "sharp and mirrored", "periodic", "step", "shell", "one steep question", "rivals"],
)
def test_it_says_when_it_cannot_be_trusted(experiment):
    with pytest.warns(boed.EstimateWarning, match="cannot be trusted"):
        eig = fisher(experiment)
    assert "unsure" in str(eig) and "±" not in str(eig)


def test_a_discrete_target_is_refused():
    rivals = {name: (STANDARD, lambda p, _: p["x"][:, None]) for name in "ab"}
    with pytest.raises(boed.NotApplicableError, match="discrete"):
        fisher(boed.Experiment.from_models(rivals, boed.GaussianNoise(0.1)), target="model")

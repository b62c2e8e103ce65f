"""Importance sampling far past log N, against closed forms and quadrature."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import integrate, stats

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

NORMAL = math.log(2 * math.pi * math.e) / 2  # the entropy of N(0, 1)
PAIR = {"x": dist.Normal(torch.zeros(2), 1.0)}
SMALL = 1e-3


def check(model, exact, design=(1.0,), gap=0.06, **options):
    eig = boed.estimate_eig(model, design, "importance", options.pop("num_samples", 512), **options)
    slack = 0.01 + 4 * float(eig.stderr)
    assert eig.lower - slack < exact < eig.upper + slack, f"{eig}, {eig.upper} for {exact}"
    assert eig.upper - eig.lower < gap and eig.stderr < 0.04 and eig.bound == "lower"
    return eig


def identity(params, design):
    return params["x"]


@pytest.mark.parametrize(("size", "noise"), [(2, 1.7), (3, 0.05), (6, 0.02), (6, 0.001)])
def test_linear_gaussian_from_1_to_40_nats(size, noise):
    problem, design = problems.linear_gaussian(size, 8, noise), torch.linspace(-1, 1, 8)
    eig, exact = boed.estimate_eig(problem, design, "importance"), float(problem.exact_eig(design))
    assert [float(eig.lower), float(eig.upper)] == pytest.approx([exact, exact], abs=0.03)


@settings(max_examples=6)
@given(st.integers(1, 5), st.integers(1, 6), st.floats(-3, 0), st.integers(0, 1000))
def test_any_linear_model_with_correlated_prior_and_noise(size, outputs, log_noise, seed):
    torch.manual_seed(seed)
    matrix, prior, noise = (torch.randn(*shape).double() for shape in ((outputs, size), (size, size), (outputs,) * 2))
    prior, noise = prior @ prior.T + 0.1 * torch.eye(size), (noise @ noise.T + torch.eye(outputs)) * 100**log_noise
    experiment = boed.Experiment(
        {"x": dist.MultivariateNormal(torch.zeros(size).double(), prior)},
        lambda params, design: params["x"] @ matrix.T,
        boed.GaussianNoise(covariance=noise),
    )
    check(experiment, float(torch.logdet(noise + matrix @ prior @ matrix.T) - torch.logdet(noise)) / 2)


_GRID = np.linspace(-12, 12, 4801)
_TWO_PEAKS = (stats.norm.pdf(_GRID, 3) + stats.norm.pdf(_GRID, -3)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "entropy"),
    [
        (lambda mean: dist.Laplace(mean, SMALL), stats.laplace.entropy()),
        (lambda mean: dist.StudentT(4.0, mean, SMALL), stats.t.entropy(4)),
        (lambda mean: dist.Uniform(mean - SMALL, mean + SMALL), math.log(2)),
        (lambda mean: dist.LogNormal(mean, SMALL), NORMAL),
        (lambda mean: dist.Gumbel(mean, SMALL), stats.gumbel_r.entropy()),
        (boed.GaussianMixtureNoise([1, 1], [3 * SMALL, -3 * SMALL], SMALL), -_TWO_PEAKS @ np.log(_TWO_PEAKS) / 200),
    ],
    ids=["laplace", "student", "uniform", "log-normal", "gumbel", "two peaks"],
)
def test_any_noise_with_a_density(noise, entropy):
    check(boed.Experiment(PAIR, identity, noise), 2 * (NORMAL - entropy - math.log(SMALL)))


def test_large_counts():
    experiment = boed.Experiment(PAIR, lambda params, design: (1000 + 100 * params["x"]) ** 2, dist.Poisson)
    check(experiment, 2 * math.log(200))  # the root of a count has a standard deviation of one half


def test_constrained_and_dependent_priors():
    prior = {
        "a": dist.Gamma(3.0, 1.0),
        "b": lambda earlier: dist.Uniform(0.0, earlier["a"]),
        "w": dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    }

    def simulator(params, design):
        return torch.cat([params["a"][:, None], params["b"][:, None], params["w"][:, :2]], 1)

    entropy = stats.gamma.entropy(3) + stats.gamma.expect(np.log, (3,)) + stats.dirichlet.entropy([2, 3, 4])
    check(boed.Experiment(prior, simulator, boed.GaussianNoise(SMALL)), entropy - 4 * (NORMAL + math.log(SMALL)))


@pytest.mark.slow
def test_many_modes():
    # Eight values of each parameter give the same reading, which is uniform on the unit interval.
    def folded(params, design):
        return ((8 * params["x"]) % 2 - 1).abs()

    experiment = boed.Experiment({"x": dist.Uniform(0.0, 1.0)}, folded, boed.GaussianNoise(1e-5))
    check(experiment, -NORMAL - math.log(1e-5))
    squares = boed.Experiment(PAIR, lambda params, design: params["x"].abs(), boed.GaussianNoise(SMALL))
    check(squares, 2 * (-math.log(2) - math.log(SMALL)))


def rivals():
    def line(params, design):
        return torch.stack([params["a"], params["a"]], 1)

    return boed.Experiment.from_models(
        {"line": ({"a": dist.Normal(0.0, 1.0)}, line), "plane": (PAIR, identity)},
        boed.GaussianNoise(SMALL / 10),
        probabilities=[0.3, 0.7],
    )


def test_rival_models_and_their_targets():
    which, line = stats.bernoulli.entropy(0.3), math.log(math.sqrt(2) / (SMALL / 10))
    check(rivals(), which + 0.3 * line + 0.7 * -2 * math.log(SMALL / 10))
    check(rivals(), which, target="model")
    check(rivals(), 0.3 * line, target="line.a")


@pytest.mark.parametrize("upstream", [True, False])
def test_a_target_with_a_nuisance(upstream):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            first = pyro.sample("first", dist.Normal(0.0, 1.0))
            second = pyro.sample("second", dist.Normal(first, 0.5))
            pyro.sample("y", dist.Normal(torch.stack([first + second, first - 2 * second], -1), SMALL).to_event(1))

    prior, matrix, i = np.array([[1, 1], [1, 1.25]]), np.array([[1, 1], [1, -2]]), 0 if upstream else 1
    posterior = np.linalg.inv(np.linalg.inv(prior) + matrix.T @ matrix / SMALL**2)
    check(model, math.log(prior[i, i] / posterior[i, i]) / 2, target=["first", "second"][i])


def test_earlier_data_and_an_unknown_noise():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("earlier", dist.Normal(x, 0.5), obs=torch.tensor(1.0))
            sigma = pyro.sample("precision", dist.Gamma(4.0, 4.0)).rsqrt() * SMALL
            pyro.sample("y", dist.Normal(x, sigma))

    noise = NORMAL + math.log(SMALL) - stats.gamma.expect(np.log, (4,), scale=0.25) / 2
    check(model, NORMAL + math.log(0.2) / 2 - noise)


def test_an_angle_is_counted_once():
    experiment = boed.Experiment(
        {"x": dist.VonMises(0.0, 0.5)},
        lambda params, design: torch.stack([params["x"].cos(), params["x"].sin()], 1),
        boed.GaussianNoise(SMALL / 10),
    )
    check(experiment, stats.vonmises.entropy(0.5) - NORMAL - math.log(SMALL / 10))


def test_the_estimate_is_about_the_prior_that_did_not_fail():
    def simulator(params, design):
        return params["x"].where(params["x"][:, :1] < 1.5, math.nan)

    kept = integrate.quad(lambda x: -stats.truncnorm.pdf(x, -9, 1.5) * stats.truncnorm.logpdf(x, -9, 1.5), -9, 1.5)[0]
    with pytest.warns(boed.SimulationWarning, match="of the prior"):
        check(boed.Experiment(PAIR, simulator, boed.GaussianNoise(SMALL)), kept - NORMAL - 2 * math.log(SMALL))


def test_bounds_that_do_not_meet_are_still_bounds_and_say_so():
    def scrambled(params, design):
        return (1e4 * params["x"]).sin().asin() / math.pi  # uniform, on an interval of unit length

    experiment = boed.Experiment(PAIR, scrambled, boed.GaussianNoise(SMALL))
    with pytest.warns(boed.EstimateWarning, match="did not meet"):
        eig = boed.estimate_eig(experiment, [0.0], "importance", 256, num_rounds=1)
    assert eig.lower < -2 * (NORMAL + math.log(SMALL)) < eig.upper

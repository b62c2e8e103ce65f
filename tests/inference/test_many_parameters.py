"""Posteriors, EIGs and forecasts of fields of many parameters, against closed forms and quadrature."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed.eig.linearized import LinearizedEIG
from pyro_rbf_boed.errors import EstimateWarning
from pyro_rbf_boed.models.joint import JointModel
from pyro_rbf_boed.sampling import smc
from pyro_rbf_boed.sampling.transport import Transport, select_structure

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.errors.EstimateWarning")

NOISE = 0.05
SENSORS = torch.linspace(0.15, 0.85, 5).double()
READINGS = torch.tensor([0.3, -0.4, 0.2, 0.9, 0.5]).double()


def modes(size, sensors=SENSORS):
    k = torch.arange(1, size + 1).double()
    return torch.sin(math.pi * k * sensors[..., None]) / k


def normal(size):
    return dist.Normal(torch.zeros(size).double(), 1.0).to_event(1)


def field(matrix, link=lambda u: u, noise=NOISE, **others):
    prior = {"z": normal(matrix.shape[1]), **others}
    return boed.Experiment(prior, lambda p, _: link(p["z"] @ matrix.T), boed.GaussianNoise(noise))


def exact_posterior(matrix, y, noise=NOISE):
    outcomes = dist.MultivariateNormal(0 * y, matrix @ matrix.T + noise**2 * torch.eye(len(y)).double())
    gain = matrix.T @ outcomes.precision_matrix
    return gain @ y, torch.eye(matrix.shape[1]) - gain @ matrix, float(outcomes.log_prob(y))


def exact_eig(matrix):
    return float(torch.logdet(torch.eye(len(matrix)) + matrix @ matrix.T / NOISE**2)) / 2


def assert_matches(draws, mean, covariance):
    """Along every principal axis, the mean is within 0.15 standard deviations and the spread within 10%."""
    variances, axes = torch.linalg.eigh(covariance)
    white = (draws - mean) @ axes / variances.sqrt()
    assert white.mean(0).abs().max() < 0.15 and (white.std(0) - 1).abs().max() < 0.1


@pytest.mark.parametrize("count", [5, pytest.param(60, marks=pytest.mark.slow)])
def test_the_posterior_and_evidence_of_a_linear_field(count):
    matrix = modes(100, torch.linspace(0.02, 0.98, count).double())
    y = matrix @ torch.arange(100.0).double().square().sin()
    posterior, (mean, covariance, evidence) = boed.infer(field(matrix), [0.0], y), exact_posterior(matrix, y)
    assert_matches(posterior.samples["z"], mean, covariance)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.5)
    assert len(posterior.summary()) == 100


def test_a_plain_model_with_uniform_priors():
    matrix = modes(60)

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            u = pyro.sample("u", dist.Uniform(torch.zeros(60).double(), 2.0).to_event(1))
            pyro.sample("y", dist.Normal(torch.special.ndtri(u / 2) @ matrix.T, NOISE).to_event(1))

    posterior, (mean, covariance, evidence) = (
        boed.infer(model, torch.zeros(1), READINGS),
        exact_posterior(matrix, READINGS),
    )
    assert_matches(torch.special.ndtri(posterior.samples["u"] / 2), mean, covariance)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.3)


@pytest.mark.slow
def test_an_unknown_noise_level():
    matrix, grid = modes(100), torch.linspace(-5, 5, 101).double()
    experiment = field(matrix, noise="level", level=dist.LogNormal(math.log(NOISE), 0.5))
    found = 2 * (boed.infer(experiment, [0.0], READINGS).samples["level"] / NOISE).log()
    evidences = torch.tensor([exact_posterior(matrix, READINGS, NOISE * math.exp(x / 2))[2] for x in grid])
    weights = (evidences - grid.square() / 2).softmax(0)
    assert float(found.mean()) == pytest.approx(float(weights @ grid), abs=0.15)
    assert float(found.std()) == pytest.approx(float(weights @ (grid - weights @ grid).square()) ** 0.5, rel=0.1)


def test_a_discrete_parameter_beside_a_field():
    matrix, y = modes(30), READINGS + 1
    prior = {"z": normal(30), "on": dist.Bernoulli(0.5)}
    experiment = boed.Experiment(prior, lambda p, _: p["z"] @ matrix.T + p["on"][..., None], boed.GaussianNoise(0.5))
    odds = exact_posterior(matrix, y - 1, 0.5)[2] - exact_posterior(matrix, y, 0.5)[2]
    found = boed.infer(experiment, [0.0], y).samples["on"].double().mean()
    assert float(found) == pytest.approx(1 / (1 + math.exp(-odds)), abs=0.05)


@pytest.mark.slow
def test_a_curved_posterior_against_weighted_prior_draws():
    matrix, y = modes(40)[:2], torch.tensor([2.0, 0.3]).double()

    def simulate(z):
        return z @ matrix.T + z[..., 1:3].square() / 2

    experiment = boed.Experiment({"z": normal(40)}, lambda p, _: simulate(p["z"]), boed.GaussianNoise(0.2))
    z = torch.randn(400_000, 40, generator=torch.Generator().manual_seed(5), dtype=torch.float64)
    scores = dist.Normal(simulate(z), 0.2).log_prob(y).sum(1)
    posterior, weights = boed.infer(experiment, [0.0], y), scores.softmax(0)
    # By coordinate, since the principal axes of so few effective draws follow their noise.
    assert_matches(posterior.samples["z"], weights @ z, z.T.cov(aweights=weights).diagonal().diag())
    assert posterior.log_evidence == pytest.approx(float(scores.logsumexp(0)) - math.log(len(z)), abs=0.3)


@pytest.mark.slow
def test_two_modes_get_their_weights():
    matrix, y, signs = modes(20), READINGS.abs(), torch.tensor([-1, 1, 1, 1, 1])
    experiment = field(matrix, lambda u: u.where(signs > 0, u.abs()))
    odds = exact_posterior(matrix, y)[2] - exact_posterior(matrix, y * signs)[2]
    found = (boed.infer(experiment, [0.0], y).samples["z"] @ matrix[0] > 0).double().mean()
    assert float(found) == pytest.approx(1 / (1 + math.exp(-odds)), abs=0.05)


def test_particles_that_do_not_mix_are_reported(monkeypatch):
    monkeypatch.setattr(smc, "_MOST_SWEEPS", 4)
    monkeypatch.setattr(smc, "_MOST_FINAL_SWEEPS", 4)
    steps = torch.arange(80.0).double()
    prior = {"z": dist.MultivariateNormal(0 * steps, (-(steps[:, None] - steps).abs() / 10).exp())}
    experiment = boed.Experiment(prior, lambda p, _: p["z"] @ modes(80).T, boed.GaussianNoise(0.5))
    with pytest.warns(EstimateWarning, match="did not mix"):
        boed.infer(experiment, [0.0], READINGS, num_samples=200)


def test_a_transport_straightens_a_funnel_and_has_the_right_jacobian():
    z = torch.randn(4000, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = torch.cat([z[:, :1], z[:, 1:9] * (z[:, :1] / 2).exp() / 10, z[:, 9:]], 1)
    scales, units = select_structure(x, torch.ones(20).double())
    transport = Transport(x, scales, units)
    white, volume = transport(x)
    assert scales == [0] and abs(torch.stack([white[:, 1:].norm(dim=1), x[:, 0]]).corrcoef()[0, 1]) < 0.1
    torch.testing.assert_close(transport.inverse(white), (x, volume))
    slopes = [torch.autograd.functional.jacobian(lambda w: transport.inverse(w[None])[0][0], w) for w in white[:2]]
    torch.testing.assert_close(torch.stack(slopes).slogdet()[1].diff(), volume[:2].diff())


def test_the_eig_of_a_linear_field_takes_few_runs():
    estimate = boed.estimate_eig(field(modes(100)), [0.0], method="importance")
    assert float(estimate) == pytest.approx(exact_eig(modes(100)), abs=0.02)
    assert estimate.num_simulations < 1024 * 101  # less than one full Jacobian for each outer draw


@pytest.mark.parametrize("link", [torch.sinh, pytest.param(torch.square, marks=pytest.mark.slow)])
def test_the_eig_of_one_nonlinear_reading_against_quadrature(link):
    matrix, grid = modes(50)[2:3], torch.linspace(-6, 6, 6001).double()
    means, y = link(grid * 0.6), torch.linspace(-19, 19, 3001).double()
    density = dist.Normal(means, NOISE).log_prob(y[:, None]).exp() @ (-grid.square() / 2).softmax(0)
    exact = -torch.xlogy(density, density).sum() * (y[1] - y[0]) - dist.Normal(0.0, NOISE).entropy()
    estimate = boed.estimate_eig(field(0.6 * matrix / matrix.norm(), link), [0.0], method="importance")
    assert float(estimate) == pytest.approx(float(exact), abs=0.04)


@pytest.mark.parametrize("method", ["importance", "fisher"])
def test_the_eig_about_a_target_among_many_nuisances(method):
    matrix = modes(41)
    prior = {"first": dist.Normal(0.0, 1.0), "z": normal(40)}
    experiment = boed.Experiment(
        prior, lambda p, _: p["first"][..., None] * matrix[:, 0] + p["z"] @ matrix[:, 1:].T, boed.GaussianNoise(NOISE)
    )
    exact = -math.log(exact_posterior(matrix, READINGS)[1][0, 0]) / 2
    assert float(boed.estimate_eig(experiment, [0.0], method=method, target="first")) == pytest.approx(exact, abs=0.06)


@pytest.mark.slow
def test_the_forecast_of_a_linear_field():
    found = torch.tensor(boed.forecast(field(modes(100)), [0.0])["posterior_sd"].tolist()).double()
    torch.testing.assert_close(found, exact_posterior(modes(100), READINGS)[1].diagonal().sqrt(), rtol=0.03, atol=0)


def test_the_fisher_eig_of_hundreds_of_parameters():
    estimate = boed.estimate_eig(field(modes(300)), [0.0], method="fisher", num_samples=64)
    assert float(estimate) == pytest.approx(exact_eig(modes(300)), abs=0.05)


def test_the_fisher_eig_of_many_parameters_still_finds_a_second_mode():
    experiment = field(modes(150)[2:3], torch.abs, noise=1e-4)
    with pytest.warns(EstimateWarning, match="distant parameters"):
        boed.estimate_eig(experiment, [0.0], method="fisher", num_samples=64)


def test_the_information_of_pending_designs_adds_up():
    experiment = boed.Experiment(
        {"z": normal(30)}, lambda p, d: (modes(30, d) @ p["z"][..., None])[..., 0], boed.GaussianNoise(NOISE)
    )
    joint, designs = JointModel(experiment, SENSORS[:1]), SENSORS[:, None]
    prior = {"z": math.sqrt(30) * torch.cat([torch.eye(30), -torch.eye(30)]).double()}  # its covariance is exactly I
    gains = LinearizedEIG(joint, 0, {"z": prior["z"][:3]}, prior, 1e-3)(designs[:2], designs[2:])
    exact = torch.tensor([exact_eig(modes(30)[[row, 2, 3, 4]]) for row in range(2)]).double()
    torch.testing.assert_close(gains, exact[:, None].expand(2, 3), atol=1e-4, rtol=0)

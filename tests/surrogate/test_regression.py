"""Surrogates of over 16 parameters, against closed forms."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats
from sklearn.linear_model import Ridge

import pyro_rbf_boed as boed
from pyro_rbf_boed.distributions.density import Density
from pyro_rbf_boed.inference.scatter import scatter_terms
from pyro_rbf_boed.rbf.directions import find_subspace
from pyro_rbf_boed.rbf.regression import RidgeRegression
from pyro_rbf_boed.rbf.subspace import SubspaceRegression

SD = 0.1


def matrix(size, readings=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(size, readings, generator=generator).double() / torch.arange(1, size + 1)[:, None] ** 0.7


def standard(size):
    return {"z": dist.Normal(torch.zeros(size), 1.0)}


def linear(size, prior=None, **options):
    slopes = matrix(size)
    return boed.Experiment(prior or standard(size), lambda p, _: p["z"] @ slopes, boed.GaussianNoise(SD), **options)


def gaussian_eig(covariance):
    return float((torch.eye(len(covariance)) + covariance / SD**2).logdet() / 2)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(6, 14), st.integers(1, 20), st.integers(0, 99))
def test_leave_one_out_is_a_refit_without_each_row(count, size, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, size))
    y = x[:, :1] + rng.normal(size=(count, 1))
    fit = RidgeRegression(torch.tensor(x), torch.tensor(y))
    for row in range(count):
        other = Ridge(float(fit.penalty), solver="svd").fit(np.delete(x, row, 0), np.delete(y, row))
        assert float(fit.residuals[row]) == pytest.approx(y[row, 0] - other.predict(x[row, None])[0], abs=1e-5)


def test_the_direction_of_a_ridge_function_is_found():
    torch.manual_seed(0)
    x, direction = torch.randn(2200, 40).double(), torch.nn.functional.normalize(torch.randn(40).double(), dim=0)
    y = ((x @ direction)[:, None] * torch.tensor([1.0, 2.0])).tanh()
    found = find_subspace(x[:200], y[:200], torch.full((2,), 30.0).double(), 40)
    assert abs(torch.cosine_similarity(torch.tensor(found.directions[0]), direction, 0)) > 0.999
    assert (SubspaceRegression(x[:200], y[:200], found)(x[200:]) - y[200:]).std() < 0.04  # a linear fit leaves 0.3


def test_a_linear_model_of_100_parameters_is_exact():
    estimate = boed.estimate_eig(linear(100).with_surrogate(130), [0.0])
    assert float(estimate) == pytest.approx(gaussian_eig(matrix(100).T @ matrix(100)), abs=0.02)
    assert estimate.num_simulations == 130


def test_a_correlated_prior_keeps_its_covariance():
    grid = torch.linspace(0, 1, 30).double()
    covariance = (-(grid - grid[:, None]).abs() / 0.3).exp()
    fast = linear(30, {"z": dist.MultivariateNormal(grid, covariance)}).with_surrogate(60)
    assert float(boed.estimate_eig(fast, [0.0])) == pytest.approx(
        gaussian_eig(matrix(30).T @ covariance @ matrix(30)), abs=0.02
    )


def test_a_uniform_parameter_that_dominates_is_not_taken_for_gaussian():
    prior = {"z": dist.Uniform(torch.zeros(20), 1.0)}
    experiment = boed.Experiment(prior, lambda p, _: p["z"][:, :1], boed.GaussianNoise(0.01))
    exact = -math.log(0.01 * math.sqrt(2 * math.pi * math.e)) + 1.806 * 0.01  # the edges add 0.903 σ each
    assert float(boed.estimate_eig(experiment.with_surrogate(60), [0.0])) == pytest.approx(exact, abs=0.03)


def rough(p, _):
    """A linear part, and a sum of 40 products, which is close to Gaussian and which no few directions explain."""
    z = p["z"]
    return torch.stack([z[:, :40].sum(1), (z[:, :40] * z[:, 40:]).sum(1)], 1) / 40**0.5


@pytest.mark.filterwarnings("ignore:The budget")
def test_what_the_fit_leaves_counts_as_information_and_is_reported():
    fast = boed.Experiment(standard(80), rough, boed.GaussianNoise(SD)).with_surrogate(800)
    error = float(boed.estimate_eig(fast, [0.0])) - gaussian_eig(torch.eye(2))
    assert abs(error) < 0.15  # without the scatter it would be 2.3 nats low
    assert abs(error) < fast.surrogate.report([0.0]).eig_error


@pytest.mark.filterwarnings("ignore:The budget")
def test_an_estimate_that_cannot_count_the_scatter_says_so():
    prior = standard(80) | {"k": dist.Normal(0.0, 1.0)}
    experiment = boed.Experiment(prior, lambda p, d: rough(p, d) + p["k"][:, None], boed.GaussianNoise(0.5))
    with pytest.warns(boed.EstimateWarning, match="regression leaves out"):
        boed.estimate_eig(experiment.with_surrogate(200), [0.0], "fisher", 16, target="k", check=False)


def test_a_surrogate_in_a_plain_model_reports_the_scatter_that_it_drops():
    fast = boed.RBFLikelihood(rough, standard(80), boed.GaussianNoise(SD), 200)

    def model(design):
        z = pyro.sample("z", dist.Normal(design.new_zeros(*design.shape[:-1], 80), 1.0).to_event(1))
        pyro.sample("y", fast({"z": z}, design))

    with pytest.warns(boed.SurrogateWarning, match="may be off by [1-9]"):
        model(torch.zeros(3, 1).double())


@pytest.mark.parametrize("jacobian", ["auto", "autograd", "function"])
def test_jacobians_stand_for_runs(jacobian):
    slopes, calls = matrix(300), []

    def run(z, design):
        calls.append("run")
        return np.exp(z @ slopes.numpy() / 4)

    def derivative(z, design):
        calls.append("jacobian")
        return np.exp(z @ slopes.numpy() / 4)[:, None] * slopes.numpy().T / 4

    def batched(p, _):
        calls.extend(["run"] * len(p["z"]))
        return (p["z"] @ slopes / 4).exp()

    is_function = jacobian == "function"
    experiment = boed.Experiment(
        standard(300), run if is_function else batched, boed.LogNormalNoise(SD), vectorized=not is_function
    )
    fast = experiment.with_surrogate(40, jacobian=derivative if is_function else jacobian)
    assert float(boed.estimate_eig(fast, [0.0])) == pytest.approx(gaussian_eig(slopes.T @ slopes / 16), abs=0.02)
    assert len(calls) == fast.surrogate.num_simulations == 40
    assert ("jacobian" in calls) == is_function


@pytest.mark.filterwarnings("ignore:The budget")
def test_a_simulator_without_gradients_loses_one_run_to_the_trial():
    slopes = matrix(60).numpy()
    experiment = boed.Experiment(standard(60), lambda p, _: p["z"].numpy() @ slopes, boed.GaussianNoise(SD))
    fast = experiment.with_surrogate(45)
    assert fast.surrogate.report([0.0]).num_simulations == 45
    with pytest.raises(boed.SimulationError, match="Autograd cannot follow"):
        experiment.with_surrogate(45, jacobian="autograd").surrogate.report([0.0])
    with pytest.raises(boed.SimulationError, match="a row for each of the 4 outputs"):
        experiment.with_surrogate(45, jacobian=lambda p, _: np.tile(slopes, (len(p["z"]), 1, 1))).surrogate.report(
            [0.0]
        )


def test_sensors_are_the_best_of_all_pairs_and_the_fit_can_be_saved(tmp_path):
    slopes = matrix(50, 12)
    readout = boed.Readout(2, at=np.arange(12.0))
    experiment = boed.Experiment(standard(50), lambda p: p["z"] @ slopes, boed.GaussianNoise(SD), readout=readout)
    pairs = {
        tuple(x.tolist()): gaussian_eig(slopes[:, x].T @ slopes[:, x]) for x in torch.combinations(torch.arange(12))
    }
    best = boed.optimize_design(experiment, budget=80)
    assert tuple(best.readout.tolist()) == max(pairs, key=pairs.get)
    assert float(best.eig) == pytest.approx(max(pairs.values()), abs=0.02)
    boed.save_surrogate(best.experiment, tmp_path / "fit.npz")
    z = experiment.prior.sample(3)
    loaded = boed.load_surrogate(experiment, tmp_path / "fit.npz")
    torch.testing.assert_close(loaded.predict(z, best.design), experiment.predict(z, best.design))


def test_the_forecast_at_100_parameters_is_the_closed_form():
    table = boed.forecast(linear(100).with_surrogate(130), [0.0], repeats=3)
    exact = torch.linalg.inv(torch.eye(100) + 3 * matrix(100) @ matrix(100).T / SD**2).diagonal().sqrt()
    np.testing.assert_allclose(table["posterior_sd"], exact, rtol=0.05)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(1, 4), st.integers(0, 99))
def test_replicates_share_their_scatter(readings, rank, seed):
    torch.manual_seed(seed)
    mean, factor, y = (torch.randn(*shape).double() for shape in ([readings], [readings, rank + 1], [3, 1, readings]))
    density = Density(dist.Normal(mean.expand(3, 1, -1), 0.5).to_event(1))
    terms = scatter_terms(density, y, torch.tensor([0, 1, 0]), factor.expand(3, 1, -1, -1))
    scatter = factor[:, :-1] @ factor[:, :-1].T + factor[:, -1].square().diag()
    shared = torch.tensor([[1.0, 0, 1], [0, 1, 0], [1, 0, 1]]).double()
    joint = dist.MultivariateNormal(mean.repeat(3), torch.kron(shared, scatter) + torch.eye(3 * readings) / 4)
    assert float(sum(terms, density.log_prob(y)).sum()) == pytest.approx(float(joint.log_prob(y.flatten())))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The budget")
def test_a_posterior_allows_for_the_scatter():
    """The reading is s + r, where r is scatter as large as s. So it shows s to within √½, not to the noise."""
    experiment = boed.Experiment(standard(80), lambda p, d: rough(p, d).sum(1, keepdim=True), boed.GaussianNoise(SD))
    sums = boed.infer(experiment.with_surrogate(600), [0.0], [1.0], 1000).samples["z"][:, :40].sum(1) / 40**0.5
    assert float(sums.mean()) == pytest.approx(0.5, abs=0.2)
    assert float(sums.std()) == pytest.approx(0.5**0.5, abs=0.15)


class Counted:
    identity = "a linear field"

    def __init__(self):
        self.calls = 0

    def __call__(self, params, design):
        self.calls += len(design)
        return params["z"] @ matrix(20)


@pytest.mark.parametrize("earlier", [{}, {"learn_coordinates": False}], ids=["regression", "spread nodes"])
def test_a_store_of_a_whole_run_is_owed_no_simulations(earlier, tmp_path):
    """Released versions spread the nodes however many the parameters were."""
    experiment = boed.Experiment(standard(20), simulator := Counted(), boed.GaussianNoise(SD))
    for options in (earlier, {}):
        found = experiment.with_surrogate(50, store=tmp_path / "runs.db", **options).predict(
            {"z": torch.ones(20)}, [0.0]
        )
        torch.testing.assert_close(found, matrix(20).sum(0))
    assert simulator.calls == 50


@pytest.mark.parametrize("second", [0.0, math.nan])
def test_scatter_under_correlated_noise(second):
    noise, factor = torch.tensor([[1.0, 0.9], [0.9, 1.0]]).double(), torch.tensor([[1.0, 0.5], [1.0, 2.0]]).double()
    density, y = (
        Density(dist.MultivariateNormal(torch.zeros(1, 1, 2).double(), noise)),
        torch.tensor([[[2.0, second]]]).double(),
    )
    found = sum(scatter_terms(density, y, torch.zeros(1), factor[None, None]), density.log_prob_observed(y))
    size, total = 2 - math.isnan(second), noise + 1 + factor[:, 1].square().diag()
    assert float(found) == pytest.approx(stats.multivariate_normal(cov=total[:size, :size]).logpdf(y[0, 0, :size]))


def saturating(scale=1.0):
    slopes = matrix(40, 3)
    prior = {"z": dist.Normal(torch.zeros(40), scale)}
    return boed.Experiment(prior, lambda p, _: (p["z"] @ slopes).asinh(), boed.GaussianNoise(0.01))


def test_outputs_that_saturate_get_a_learned_link(tmp_path):
    # With so little noise, the EIG is the entropy of the outputs less that of the noise.
    slopes, generator = matrix(40, 3), torch.Generator().manual_seed(0)
    linear_parts = torch.randn(100_000, 40, generator=generator).double() @ slopes
    exact = (slopes.T @ slopes / 0.01**2).logdet() / 2 - linear_parts.square().log1p().sum(1).mean() / 2
    fast = saturating().with_surrogate(160)
    assert float(boed.estimate_eig(fast, [0.0])) == pytest.approx(float(exact), abs=0.06)
    boed.save_surrogate(fast, tmp_path / "fit.npz")
    loaded = boed.load_surrogate(saturating(), tmp_path / "fit.npz")
    assert float(boed.estimate_eig(loaded, [0.0])) == pytest.approx(float(exact), abs=0.06)
    with pytest.warns(boed.SurrogateWarning, match="only a part of this prior"):
        boed.load_surrogate(saturating(3.0), tmp_path / "fit.npz")


def test_a_jacobian_in_the_wrong_form_or_place_is_named():
    with pytest.raises(ValueError, match="jacobian must be"):
        linear(20).with_surrogate(jacobian=np.ones((4, 20)))
    with pytest.raises(ValueError, match="with_surrogate"):
        boed.estimate_eig(linear(20), [0.0], jacobian="autograd")

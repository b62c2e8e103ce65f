import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torchdiffeq
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy.interpolate import RBFInterpolator

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

PRIOR = {"rate": dist.LogNormal(0.0, 0.3), "capacity": dist.Uniform(1.0, 2.0)}
TIMES = torch.linspace(0, 4, 6)


def logistic_growth(rate, capacity, start):
    y0 = start[..., 0] + 0 * rate
    return torchdiffeq.odeint(lambda t, y: rate * y * (1 - y / capacity), y0, TIMES).movedim(0, -1)


def model_with(solve=None, likelihood=None):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            rate, capacity = (pyro.sample(name, prior) for name, prior in PRIOR.items())
            fn = (
                likelihood(rate, capacity, design)
                if likelihood
                else dist.Normal(solve(rate, capacity, design), 0.1).to_event(1)
            )
            return pyro.sample("y", fn)

    return model


def scalar_growth(rate, capacity, start):
    assert isinstance(rate, float)
    return capacity / (1 + (capacity / start[0] - 1) * np.exp(-rate * TIMES.numpy()))


@pytest.mark.parametrize(
    "make",
    [
        lambda: model_with(boed.RBFSurrogate(logistic_growth, PRIOR, 40)),
        lambda: model_with(boed.RBFSurrogate(scalar_growth, PRIOR, 40, vectorized=False)),
        lambda: model_with(likelihood=boed.RBFLikelihood(logistic_growth, PRIOR, boed.GaussianNoise(0.1), 40)),
    ],
)
def test_the_one_line_switch(make):
    designs = torch.tensor([[0.1], [0.8]])
    direct, cheap = (
        boed.estimate_eig(model, designs, num_samples=2000) for model in (model_with(logistic_growth), make())
    )
    torch.testing.assert_close(cheap.value, direct.value, atol=0.01, rtol=0)
    assert cheap.num_simulations == 80 and direct.num_simulations >= 4000


@pytest.mark.slow
def test_nuts_and_svi_run_through_a_numpy_simulator():
    model, design = model_with(boed.RBFSurrogate(scalar_growth, PRIOR, 40, vectorized=False)), torch.tensor([0.1])
    y = torch.tensor(scalar_growth(1.2, 1.5, [0.1])).float()
    draws = {name: prior.sample((20_000,)) for name, prior in PRIOR.items()}
    weights = dist.Normal(logistic_growth(**draws, start=design), 0.1).log_prob(y).sum(1).softmax(0)
    conditioned = pyro.condition(model, {"y": y})
    chain = MCMC(NUTS(conditioned, max_tree_depth=3), 400, 60, disable_progbar=True)
    chain.run(design)
    for name in PRIOR:
        assert chain.get_samples()[name].mean() == pytest.approx(float(weights @ draws[name]), abs=0.05)

    def medians(model):
        torch.manual_seed(0)
        with pyro.get_param_store().scope():
            guide = AutoNormal(model)
            svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
            for _ in range(100):
                svi.step(design)
            return [float(x) for x in guide.median().values()]

    exact = model_with(lambda rate, capacity, start: capacity / (1 + (capacity / start - 1) * (-rate * TIMES).exp()))
    assert medians(conditioned) == pytest.approx(medians(pyro.condition(exact, {"y": y})), abs=0.01)


def test_other_arguments_get_fits_of_their_own():
    def scaled(k, design, gain=1.0):
        return gain * k * design

    fast = boed.RBFSurrogate(scaled, {"k": dist.Normal(0, 1)}, 8, design_dims=0)
    assert [float(fast(0.5, 2.0)), float(fast(0.5, design=2.0, gain=3.0)), float(fast(1.0, 2.0))] == pytest.approx(
        [1, 3, 2]
    )
    assert fast.num_simulations == 16


@pytest.mark.slow
def test_the_papers_scheme_is_a_local_rbf_on_random_standardised_draws():
    seen, problem = [], problems.nonlinear_3d()

    def recording(params, design):
        seen.append((torch.stack(list(params.values()), 1), problem.simulator(params, design)))
        return seen[-1][1]

    fast = boed.Experiment(problem.prior, recording, problem.noise).with_surrogate(400, scheme="paper")
    params = problem.prior.sample(50)
    found = fast.predict(params, [0.2])
    fast.predict(params, torch.tensor([0.2]))  # the same design in single precision
    ((nodes, values),) = seen
    scale = torch.stack(list(fast.surrogate.fit(torch.tensor([0.2]))[0].target.params.values()), 1).std(0)
    expected = RBFInterpolator(nodes / scale, values, 22, kernel="cubic", degree=2)(
        torch.stack(list(params.values()), 1) / scale
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


def oscillator():
    times = torch.linspace(0, 10, 200).double()

    def simulator(params, design):
        return torch.exp(-params["damping"][:, None] * times) * torch.cos(params["frequency"][:, None] * times)

    return boed.Experiment(
        {"frequency": dist.Uniform(4, 9), "damping": dist.Uniform(0.05, 0.3)}, simulator, boed.GaussianNoise(1.0)
    )


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SurrogateWarning")
def test_oscillations_are_aligned_without_being_asked():
    experiment = oscillator()
    params = experiment.prior.sample(500)
    aligned, plain = (
        (experiment.with_surrogate(16, **options).predict(params, [0]) - experiment.predict(params, [0])).std()
        for options in ({}, {"alignment": None})
    )
    assert aligned < 0.02 and aligned < plain / 4


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SurrogateWarning")
def test_learned_and_given_coordinates_find_a_ridge():
    def ridge(params, design):
        return torch.sin(2 * params["x"] @ torch.tensor([1.0, -1.0, 0.5]).double())

    experiment = boed.Experiment({"x": dist.Normal(torch.zeros(3), 0.7)}, ridge, boed.GaussianNoise(0.1))
    params = experiment.prior.sample(500)
    plain, learned, given = (
        (experiment.with_surrogate(60, **options).predict(params, [0]) - experiment.predict(params, [0])).abs().mean()
        for options in (
            {"learn_coordinates": False},
            {},
            {"coordinates": lambda p, d: p["x"] @ torch.tensor([2.0, -2, 1]).double()},
        )
    )
    assert learned < plain / 4 and given < plain / 20


def test_the_report_tracks_the_true_error():
    experiment = problems.pharmacokinetic()
    fast, design = experiment.with_surrogate(30), problems.PHARMACOKINETIC_DESIGN
    params = experiment.prior.sample(4000)
    truth, guess = experiment.likelihood(params, design), fast.likelihood(params, design)
    report = fast.surrogate.report(design)
    assert 0.7 < report.noise_error / ((guess.mean - truth.mean) / truth.stddev).square().mean().sqrt() < 4
    assert 0.5 < report.kl_bound / torch.distributions.kl_divergence(truth, guess).mean() < 16
    assert 0 < report.extrapolation < 0.5 and report.num_simulations == 30


def test_a_tolerance_stops_early_or_warns():
    experiment = problems.nonlinear_3d()
    cheap = boed.estimate_eig(experiment.with_surrogate(tolerance=0.05), [0.2], num_samples=3000)
    assert float(cheap) == pytest.approx(float(boed.estimate_eig(experiment, [0.2], num_samples=3000)), abs=0.05)
    assert cheap.num_simulations < 300
    with pytest.warns(boed.SurrogateWarning, match="ran out"):
        experiment.with_surrogate(20, tolerance=1e-4)([1.0])


def test_a_hopeless_surrogate_does_not_pass_by_chance():
    mixing = torch.randn(8, 20).double() / 8**0.5
    prior = {"x": dist.Normal(torch.zeros(8), 1.0)}
    waves = boed.Experiment(prior, lambda p, _: torch.sin(1.5 * p["x"] @ mixing), boed.GaussianNoise(0.9))
    with pytest.warns(boed.SurrogateWarning):
        assert waves.with_surrogate(55).surrogate.report([0]).eig_error > 0.5


def test_the_certificate_is_tight_for_a_good_surrogate():
    bound = boed.certify_eig(problems.linear_gaussian().with_surrogate(20), [-1, 1], 300)
    assert float(bound) == pytest.approx(math.log(9), abs=3 * float(bound.stderr))
    assert (bound.bound, bound.num_simulations) == ("lower", 320)


def test_limits_are_named():
    with pytest.raises(ValueError, match="too few"):
        problems.nonlinear_3d().with_surrogate(3)([0.5])
    with pytest.raises(MemoryError, match="GB"):
        problems.nonlinear_3d().with_surrogate(10**12)
    with pytest.raises(ValueError, match="across_designs"):
        problems.nonlinear_3d().with_surrogate(50)(torch.ones(1, requires_grad=True))

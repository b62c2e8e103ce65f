"""A forecast on a surrogate warns when it is far from the closed form, and is silent and cheap when it is not.

Every reading depends on a + b alone, so the posterior variance of a and of b is at least half the prior's. A
surrogate's errors tell them apart.
"""

import math
import re
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed.forecasting import moments, surrogate_error
from pyro_rbf_boed.surrogate.perturbed import Perturbations

PRIOR, LEAST = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}, math.sqrt(0.5)
RATES, NOISE = torch.linspace(0.4, 2.0, 6).double(), boed.GaussianNoise(0.01)
CRUDE = {"scheme": "paper"}  # it does not learn that only the sum matters


def waves(params, design):
    total = (params["a"] + params["b"])[:, None]
    return total + (total * RATES * design).sin() / 2


def line(params, design):
    return (params["a"] + params["b"])[:, None] * RATES * design


def experiment(simulator=waves, noise=NOISE, **options):
    return boed.Experiment(PRIOR, simulator, noise, {"d": (0.5, 1.5)}, **options)


def doubted(model, design=(1.0,), **options):
    """The forecast, and the messages of its warnings about the surrogate's effect on it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = boed.forecast(model, design, num_samples=32, **options)
    found = [str(x.message) for x in caught if x.category is boed.SurrogateWarning]
    return table, [message for message in found if "forecast" in message]


@pytest.fixture(autouse=True)
def _small_samples(monkeypatch):
    monkeypatch.setattr(moments, "_BANK", 512)
    monkeypatch.setattr(surrogate_error, "_OUTCOMES", 32)


def per_design(_):
    return experiment().with_surrogate(20, **CRUDE), [1.0]


def across_designs(_):
    return experiment().with_surrogate(30, across_designs=True, **CRUDE), [1.0]


def with_readout(_):
    return experiment(readout=boed.Readout(3, RATES)).with_surrogate(20, **CRUDE), [1.0, *RATES[[0, 3, 5]].tolist()]


def with_rivals(_):
    models = {"waves": (PRIOR, waves), "line": (PRIOR, line)}
    return boed.Experiment.from_models(models, NOISE).with_surrogate(40, **CRUDE), [1.0]


def from_a_file(folder):
    fast = per_design(folder)[0]
    fast([1.0])
    boed.save_surrogate(fast, folder / "fit.npz")
    return boed.load_surrogate(experiment(None), folder / "fit.npz"), [1.0]


def from_a_search(_):
    best = boed.optimize_design(experiment().with_surrogate(**CRUDE), 2, budget=30, strategy="random", num_samples=64)
    return best.experiment, best.design


def inside_a_simulator(_):
    inner = boed.RBFSurrogate(waves, PRIOR, 20, **CRUDE)
    return experiment(lambda params, design: 2 * inner(params, design)), [1.0]


def plain_at_two_other_designs(_):
    fast = boed.RBFSurrogate(waves, PRIOR, 20, **CRUDE)

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            params = {name: pyro.sample(name, fn)[..., None] for name, fn in PRIOR.items()}
            outputs = fast(params, design[..., None] * torch.tensor([[0.8], [1.2]]))
            pyro.sample("y", dist.Normal(outputs, 0.01).to_event(2))

    return model, [1.0]


def plain_likelihood(_):
    likelihood = boed.RBFLikelihood(waves, PRIOR, NOISE, 20, **CRUDE)

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            pyro.sample("y", likelihood({name: pyro.sample(name, fn) for name, fn in PRIOR.items()}, design))

    return model, [1.0]


ON_EXPERIMENTS = per_design, across_designs, with_readout, with_rivals, from_a_file, from_a_search, inside_a_simulator


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_a_starved_surrogate_of_a_decay_warns_at_no_cost_in_simulations():
    runs, prior = [], {"rate": dist.LogNormal(-1.0, 0.4), "dose": dist.Uniform(1.0, 2.0)}

    def decay(params, times):
        runs.append(len(times))
        return params["dose"][:, None] * torch.exp(-params["rate"][:, None] * times)

    exact = boed.Experiment(prior, decay, boed.GaussianNoise(0.05), {"first": (0.1, 12.0), "second": (0.1, 12.0)})
    table, messages = doubted(exact.with_surrogate(15, across_designs=True, seed=1), [1.0, 4.0])
    assert sum(runs) == 15 and len(messages) == 1
    assert (table["posterior_sd"] / doubted(exact, [1.0, 4.0])[0]["posterior_sd"]).min() < 0.8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
@pytest.mark.parametrize("build", [*ON_EXPERIMENTS, plain_likelihood, plain_at_two_other_designs])
def test_a_forecast_that_promises_too_much_warns(build, tmp_path):
    table, messages = doubted(*build(tmp_path))
    assert table["posterior_sd"].min() < 0.8 * LEAST
    assert len(messages) == 1 and int(re.search(r"deviation of \S+ by (\d+)%", messages[0])[1]) > 12
    assert ("this design alone" if build in (across_designs, from_a_search) else "num_simulations from") in messages[0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_repeats_magnify_the_error_and_the_check_simulates_nothing():
    runs = []
    counted = experiment(lambda p, d: runs.append(len(d)) or waves(p, d), boed.GaussianNoise(3.0))
    fast = counted.with_surrogate(20, **CRUDE)
    assert not doubted(fast)[1]
    table, messages = doubted(fast, repeats=[1, 10**5])
    assert table["posterior_sd"].min() < 0.8 * LEAST and "100,000 repeats" in messages[0]
    assert sum(runs) == fast.surrogate.num_simulations == 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_a_precision_that_only_the_surrogate_reaches_warns(monkeypatch):
    monkeypatch.undo()  # the doubt is near the limit here, so it needs the usual sample sizes
    fast = experiment(noise=boed.GaussianNoise(3.0)).with_surrogate(20, **CRUDE)
    table, messages = doubted(fast, precision={"a": 0.5})
    assert math.isfinite(table.loc["a", "repeats_needed"]) and len(messages) == 1


@pytest.mark.parametrize(("simulator", "noise"), [(line, 0.002), (waves, 0.2)])
def test_a_good_surrogate_is_silent_and_not_forecast_again(simulator, noise, monkeypatch):
    monkeypatch.setattr(surrogate_error, "posterior_means", None)
    table, messages = doubted(experiment(simulator, boed.GaussianNoise(noise)).with_surrogate(60))
    assert table["posterior_sd"].tolist() == pytest.approx([LEAST] * 2, rel=0.05) and not messages


def test_a_model_without_a_surrogate_is_not_run_again(monkeypatch):
    monkeypatch.setattr(surrogate_error, "JointModel", None)
    assert not doubted(experiment(noise=boed.GaussianNoise(1.0)))[1]


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
@pytest.mark.parametrize("width", [6, pytest.param(400, marks=pytest.mark.slow)])
def test_opposite_steps_mirror_each_other_and_keep_to_the_noise(width):
    rates, params = torch.linspace(0.4, 2.0, width).double(), experiment().prior.sample(200)

    def bumps(params, _):
        return (3 * params["a"][:, None] * rates + params["b"][:, None]).sin() + 1

    fast = experiment(bumps, boed.GaussianNoise(3.0)).with_surrogate(20)
    models = [fast, *(Perturbations(fast).model(1, step) for step in (1, -1))]
    own, toward, away = (x._projected(torch.ones(1).double()).predict(params, [1.0]) for x in models)
    assert (toward - own).abs().max() > 0.1
    torch.testing.assert_close(toward + away, 2 * own)
    counts = experiment(lambda *args: bumps(*args)[:, :6], dist.Poisson).with_surrogate(20)
    assert Perturbations(counts).model(1, -1).predict(params, [1.0]).min() >= 0

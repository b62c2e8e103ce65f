"""``certify_eig`` against closed forms: close for a good surrogate at any EIG, and never above it for a bad one."""

import math

import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.eig.importance.critic import adaptive_log_ratios
from pyro_rbf_boed.models.joint import JointModel
from pyro_rbf_boed.models.predictive import PriorPredictive

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SurrogateWarning")

PRIOR, NOISE = {"x": dist.Normal(torch.zeros(2), 1.0)}, 2e-4
EXACT = math.log1p(NOISE**-2)  # 17 nats


def assert_tight(bound, exact):
    assert bound.bound == "lower" and float(bound.stderr) < 0.25
    assert exact - 0.1 - 3 * float(bound.stderr) < float(bound) < exact + 3 * float(bound.stderr)


def misled(wrong):
    """y = x + noise, with a surrogate that was fitted to ``wrong(x)`` instead."""
    experiment = boed.Experiment(PRIOR, lambda p, _: wrong(p["x"]), boed.GaussianNoise(NOISE)).with_surrogate(20)
    experiment.surrogate.simulate = lambda params, _: params["x"]
    return experiment


def test_far_past_the_cap_of_prior_draws():
    experiment, design = problems.linear_gaussian(4, 6, 0.01), torch.linspace(-1, 1, 6)
    bound = boed.certify_eig(experiment.with_surrogate(30), design)
    assert_tight(bound, float(experiment.exact_eig(design)))  # 19 nats
    assert bound.num_simulations == 80


@pytest.mark.parametrize(
    "wrong",
    [lambda x: x + 3 * NOISE, lambda x: 100 * x, lambda x: x.flip(1), lambda x: x + (3 * x).sin()],
    ids=["shifted", "too steep", "swapped", "wavy"],
)
def test_a_wrong_surrogate_gives_a_lower_bound_that_is_no_worse_than_the_floor(wrong):
    assert -5.001 < float(boed.certify_eig(misled(wrong), [0.0], 10, 1000)) < EXACT - 2


def test_information_that_only_the_surrogate_has_is_not_certified():
    experiment = misled(lambda x: x)
    experiment.surrogate.simulate = lambda params, _: params["x"] * torch.tensor([1.0, 0.0])
    assert float(boed.certify_eig(experiment, [0.0], 10, 1000)) < EXACT / 2


@pytest.mark.parametrize("shift", [20, 1e4])
def test_one_bad_miss_costs_no_more_than_its_share(shift):
    experiment = misled(lambda x: x)
    good = boed.certify_eig(experiment, [0.0])
    experiment.surrogate.simulate = lambda params, _: params["x"] + shift * NOISE * (torch.arange(50) == 0)[:, None]
    lost = 50 * float(good.value - boed.certify_eig(experiment, [0.0]).value)
    assert 3 < lost < (15 if shift == 20 else EXACT + 10)  # without a floor it is shift², and a near miss costs less


def test_the_ratios_of_unrelated_pairs_average_at_most_one():
    """That alone makes their logarithm a bound, so it must hold even where the positive sample meets the proposal."""
    experiment, design = problems.linear_gaussian(1, 1, 0.1), torch.zeros(1).double()
    predictive = PriorPredictive(JointModel(experiment, design), design, 512)
    latents = {"theta0": torch.special.ndtri((torch.arange(200).double() + 0.5) / 200)}
    outcomes = {"y": torch.full((200, 1), 0.3).double()}
    # The outcomes of one call share its prior draws, so only separate calls are independent.
    means = torch.stack([adaptive_log_ratios(predictive, latents, outcomes, 512).exp().mean() for _ in range(16)])
    assert 0.95 < means.mean() < 1 + 2 * means.std() / 4


def test_rival_models():
    models = {
        "plane": (PRIOR, lambda p, _: p["x"]),
        "line": ({"a": dist.Normal(0.0, 1.0)}, lambda p, _: torch.stack([p["a"], 0 * p["a"] + 9], 1)),
    }
    experiment = boed.Experiment.from_models(models, boed.GaussianNoise(NOISE)).with_surrogate(30)
    assert_tight(boed.certify_eig(experiment, [0.0], 400), math.log(2) + 0.75 * EXACT)


@pytest.mark.slow
def test_a_noise_parameter():
    prior = {**PRIOR, "sigma": dist.LogNormal(math.log(NOISE), 0.3)}
    experiment = boed.Experiment(prior, lambda p, _: p["x"], boed.GaussianNoise("sigma"))
    assert_tight(boed.certify_eig(experiment.with_surrogate(20), [0.0]), EXACT)  # H(y) less the mean of H(y | σ)


def test_a_readout():
    basis, readout = torch.tensor([[1.0, 0.0], [5.0, 5.0], [0.0, 2.0]]).double(), boed.Readout(2, [0.0, 1.0, 2.0])
    experiment = boed.Experiment(PRIOR, lambda p: p["x"] @ basis.T, boed.GaussianNoise(NOISE), readout=readout)
    assert_tight(boed.certify_eig(experiment.with_surrogate(20), {"readout": [0.0, 2.0]}), EXACT + math.log(2))


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SimulationWarning")
@pytest.mark.parametrize("noise", [30.0, 1e-6])
def test_that_a_run_succeeded_is_not_counted_as_information(noise):
    def simulator(params, _):
        return params["a"].where(params["a"] < 0.93, math.nan)[:, None]

    experiment = boed.Experiment({"a": dist.Uniform(0.0, 1.0)}, simulator, boed.GaussianNoise(noise))
    bound = boed.certify_eig(experiment.with_surrogate(60), [0.0], 2000, 1000)

    def evidence(y):
        return (stats.norm.cdf(y / noise) - stats.norm.cdf((y - 0.93) / noise)) / 0.93

    entropy = integrate.quad(lambda y: special.entr(evidence(y)), -300, 300)[0] if noise > 1 else math.log(0.93)
    exact = entropy - stats.norm(0, noise).entropy()
    assert exact - 0.25 < float(bound) < exact + 3 * float(bound.stderr) and float(bound.stderr) < 0.05
    assert bound.num_failed == pytest.approx(140, abs=40)


def test_a_prior_without_a_density_keeps_to_prior_draws():
    prior = {"a": dist.Normal(0.0, 1.0), "b": lambda earlier: dist.Delta(2 * earlier["a"])}
    experiment = boed.Experiment(prior, lambda p, _: p["b"][:, None], boed.GaussianNoise(1e-7))
    bound = boed.certify_eig(experiment.with_surrogate(20), [0.0], 20, 500)
    assert float(bound) == pytest.approx(math.log(501), abs=0.05)

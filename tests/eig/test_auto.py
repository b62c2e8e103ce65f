import math

import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

SHARP = problems.linear_gaussian(2, 2, 0.003)


def test_it_is_sample_reuse_while_the_bounds_agree():
    fast = problems.linear_gaussian().with_surrogate(12)
    auto, reuse = (boed.estimate_eig(fast, [-1, 1], method, num_nuisance=5) for method in ("auto", "reuse_nmc"))
    assert auto == reuse and auto.method == "reuse_nmc"


def test_on_a_surrogate_it_passes_the_cap_for_no_more_simulations(recwarn):
    designs = torch.tensor([[-1.0, 1.0], [0.0, 0.0], [0.0, 0.5]])
    eig = boed.estimate_eig(SHARP.with_surrogate(12), designs, num_samples=2000)
    assert (eig.method, eig.num_simulations, recwarn.list) == ("importance", 36, [])
    torch.testing.assert_close(eig.value, SHARP.exact_eig(designs), atol=0.05, rtol=0)


def test_on_a_bare_simulator_it_names_the_remedy():
    with pytest.warns(boed.EstimateWarning, match="with_surrogate.*method='importance'"):
        eig = boed.estimate_eig(SHARP, [-1, 1], num_samples=1000)
    assert (eig.method, eig.num_simulations) == ("reuse_nmc", 1000)


def test_a_search_keeps_to_one_estimator():
    experiment = boed.Experiment(SHARP.prior, lambda params, gain: gain * params["theta0"][:, None], SHARP.noise)
    seen, gains = [], torch.tensor([[0.001], [0.002], [0.003], [30.0], [100.0]]).double()
    best = boed.optimize_design(
        experiment.with_surrogate(12), 5, 1, candidates=gains, strategy="random", num_samples=1000, callback=seen.append
    )
    assert seen[0].eig.method == "reuse_nmc" and {eig.method for _, eig in best.history} == {"importance"}
    for design, eig in best.history:
        assert float(eig) == pytest.approx(float(((design / 0.003) ** 2).log1p() / 2), abs=0.05)
    assert best.design == 100 and best.num_simulations == 60


def population(centred):
    """A mean with a standard normal prior, seen through 20 subjects that scatter about it by 0.3."""
    noise, mean = boed.GaussianNoise(0.03), dist.Normal(0.0, 1.0)
    if centred:
        prior = {"mean": mean, "u": lambda p: dist.Normal(p["mean"][..., None] + torch.zeros(20), 0.3).to_event(1)}
        return boed.Experiment(prior, lambda p, _: p["u"], noise)
    prior = {"mean": mean, "u": dist.Normal(torch.zeros(20), 1.0)}
    return boed.Experiment(prior, lambda p, _: p["mean"][:, None] + 0.3 * p["u"], noise)


POPULATION_EIG = math.log1p(20 / (0.3**2 + 0.03**2)) / 2


@pytest.mark.parametrize("centred", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_target_among_many_nuisances_on_a_surrogate(centred, recwarn):
    eig = boed.estimate_eig(population(centred).with_surrogate(100), [1.0], target="mean")
    assert float(eig) == pytest.approx(POPULATION_EIG, abs=0.04) and not recwarn.list


def test_an_unsure_value_is_printed_without_a_standard_error():
    with pytest.warns(boed.EstimateWarning, match="unsure"):
        eig = boed.estimate_eig(population(False), [1.0], target="mean", num_samples=500)
    assert eig.warnings and "±" not in str(eig) and "unsure" in str(eig)
    assert eig.lower <= POPULATION_EIG <= eig.upper

"""The trained estimators at lengths that are too slow for the test suite. Run it with pytest."""

import math

import pyro.distributions as dist
import pytest

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems
from pyro_rbf_boed.eig.estimator import METHODS


@pytest.mark.parametrize("method", [name for name in METHODS if name != "flow"])
def test_linear_gaussian_with_defaults_on_the_surrogate(method):
    eig = boed.estimate_eig(problems.linear_gaussian().with_surrogate(20), [-1, 1], method)
    assert float(eig) == pytest.approx(math.log(9), abs=0.15 if method in ("donsker_varadhan", "lfire") else 0.05)
    assert (eig.num_simulations, eig.num_dropped, eig.bound) == (20, 0, METHODS[method].bound)
    assert 0 <= eig.stderr < 0.05


def test_the_flow_bound_on_the_nonlinear_problem():
    assert float(boed.estimate_eig(problems.nonlinear_3d(), [1.0], "flow")) == pytest.approx(2.244, abs=0.06)


def test_posterior_and_vnmc_bracket_the_eig():
    fast = imr.experiment("nhkv").with_surrogate(100)
    lower, upper = (boed.estimate_eig(fast, [833, 0.28], method, 4000) for method in ("posterior", "vnmc"))
    assert 0 < upper.value - lower.value < 0.3
    assert lower.value < 5.235 and upper.value > 5.109
    assert upper.num_simulations == 100


@pytest.mark.parametrize("method", ["marginal", "marginal_likelihood"])
def test_the_marginal_methods_follow_a_bubble_curve(method):
    eig = boed.estimate_eig(imr.experiment("nhkv").with_surrogate(40), [833, 0.28], method)
    print(eig)
    assert float(eig) == pytest.approx(5.16, abs=0.5)


@pytest.mark.parametrize("method", ["posterior", "vnmc", "lfire"])
def test_the_unused_models_parameters_add_nothing(method):
    def rival(centre, scale):
        return {"a": dist.Normal(0.0, scale)}, lambda params, design: centre + params["a"][:, None] / scale

    experiment = boed.Experiment.from_models({"p": rival(0, 1e4), "q": rival(12, 0.1)}, boed.GaussianNoise(1.0))
    eig = boed.estimate_eig(experiment, [0.0], method, 4000, num_steps=40 if method == "lfire" else 200)
    assert float(eig) == pytest.approx(1.5 * math.log(2), abs=0.07)
    with pytest.raises(boed.NotApplicableError, match="discrete"):
        boed.estimate_eig(experiment, [0.0], "laplace")

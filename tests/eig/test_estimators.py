import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.oed import eig as oed

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.eig.crosscheck import crosschecked
from pyro_rbf_boed.eig.estimator import METHODS
from pyro_rbf_boed.eig.result import Terms
from pyro_rbf_boed.models.joint import JointModel
from pyro_rbf_boed.models.predictive import PriorPredictive

TRAINED = {"posterior", "flow", "marginal", "marginal_likelihood", "vnmc", "donsker_varadhan", "lfire"}


def brief(method, steps=20):
    return {"num_steps": steps} if method in TRAINED else {}


def nuisance_model(design):
    with pyro.plate_stack("designs", design.shape[:-1]):
        theta, u = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("theta", "u"))
        pyro.sample("out", dist.Normal(theta + u, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_target_is_honoured_or_refused(method):
    def estimate():
        options = {"nmc": {"num_inner": 500}}.get(method, brief(method))
        return boed.estimate_eig(nuisance_model, [0.0], method, target="theta", observation_labels="out", **options)

    if method in ("marginal", "vnmc"):
        with pytest.raises(boed.NotApplicableError, match="ignore the target"):
            estimate()
    else:
        assert float(estimate()) == pytest.approx(math.log(1.5) / 2, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["reuse_nmc", "posterior", "marginal", "vnmc", "marginal_likelihood"])
def test_discrete_outcomes_and_vector_sites(method):
    def model(design):
        p = pyro.sample("p", dist.Beta(torch.ones(*design.shape[:-1], 2), 1.0).to_event(1))
        pyro.sample("y", dist.Bernoulli(p).to_event(1))

    eig = boed.estimate_eig(model, [0.0], method, 4000, **brief(method, 200))
    assert float(eig) == pytest.approx(2 * (math.log(2) - 0.5), abs=0.05)


def test_counts_as_outcomes():
    def model(design):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(torch.full(design.shape[:-1], 4.0), 0.5))))

    exact = float(boed.estimate_eig(model, [0.0], num_samples=4000))
    assert float(boed.estimate_eig(model, [0.0], "marginal", num_steps=200)) == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
def test_guides_go_straight_into_pyro_with_batched_designs():
    problem, designs = problems.linear_gaussian(), torch.tensor([[-1.0, 1.0], [0.0, 0.3]])
    common = problem, designs, "y", problem.parameter_names

    def run(estimator, *guides, samples=64, final=8000):
        made = [guide(problem, designs) for guide in guides]
        return estimator(*common, samples, 10, *made, pyro.optim.Adam({"lr": 1e-4}), final_num_samples=final)

    with pyro.get_param_store().scope():
        for found in (
            run(oed.posterior_eig, boed.GaussianPosterior),
            run(oed.posterior_eig, boed.FlowPosterior),
            run(oed.marginal_eig, boed.MarginalGuide),
            run(oed.marginal_likelihood_eig, boed.MarginalGuide, boed.LikelihoodGuide),
            run(oed.vnmc_eig, boed.GaussianPosterior, samples=(32, 4), final=(5000, 8)),
            run(oed.donsker_varadhan_eig, boed.Critic),
        ):
            torch.testing.assert_close(found.detach(), problem.exact_eig(designs), atol=0.15, rtol=0)


def test_guides_respect_the_priors_support():
    guide, y = boed.FlowPosterior(problems.huan_marzouk(), [1.0]), {"y": torch.linspace(-3, 4, 500)[:, None]}
    with pyro.get_param_store().scope():
        theta = pyro.poutine.trace(guide).get_trace(y, torch.ones(500, 1), ["y"], ["theta"]).nodes["theta"]["value"]
    assert 0 <= theta.min() < theta.max() <= 1


@pytest.mark.parametrize("method", METHODS)
def test_failed_draws_are_counted_by_every_method(method):
    def simulator(params, design):
        return params["a"].where(params["b"] > 0.03, math.nan)

    experiment = boed.Experiment({"a": dist.Normal(0, 1), "b": dist.Beta(1.0, 1.0)}, simulator, boed.GaussianNoise(1))
    with pytest.warns(boed.SimulationWarning, match="of the prior"):
        eig = boed.estimate_eig(
            experiment, [0.0], method, 2000, **brief(method, 5), **{"nmc": {"num_inner": 300}}.get(method, {})
        )
    assert eig.failed_share == pytest.approx(0.03, abs=0.012)
    assert eig.num_dropped >= eig.num_failed
    assert eig.value.isfinite()


def test_the_comparison_prints_converts_and_plots():
    problem = problems.linear_gaussian()
    methods = {"reuse_nmc": {}, "<b>$x": {"method": "marginal", "num_steps": 5}}
    table = boed.compare_estimators(problem.with_surrogate(20), [[-1, 1], [0, 1]], methods, num_samples=4000)
    frame = table.to_dataframe()
    assert frame.estimate.tolist() == pytest.approx(problem.exact_eig(frame.design.tolist()).tolist(), abs=0.08)
    assert frame.bound.tolist() == ["lower", "upper"] * 2 and set(frame.simulations) == {20}
    assert "reuse_nmc" in str(table) and "&lt;b&gt;" in table._repr_html_()
    assert table.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mcmc"}, "Unknown method"),
        ({"target": "beta"}, "beta"),
        ({"num_steps": 3}, "num_steps"),
        ({"num_samples": 1}, "num_samples"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        boed.estimate_eig(problems.linear_gaussian(), [0, 1], **options)


def test_an_estimate_that_is_no_bound_is_checked_past_the_cap():
    """Sample reuse can only say that this is over 7.6 nats."""
    sharp, design = boed.problems.linear_gaussian(noise_scale=0.001), torch.tensor([-1.0, 1.0]).double()
    pilot, exact = PriorPredictive(JointModel(sharp, design, "y", None), design, 2048), sharp.exact_eig(design)
    with torch.no_grad():
        right, low = (crosschecked("lfire", pilot, Terms(x + torch.randn(9999), 9999, 0)) for x in (exact, exact - 1))
    assert not right.warnings and "at least about 14.5" in low.warnings[0]


def test_an_estimate_that_is_no_bound_is_checked_for_a_target():
    """The data show only |θ₃|, so a Gaussian at one of its two peaks takes the sign for known."""
    with pytest.warns(boed.EstimateWarning, match="does not suit this model"):
        boed.estimate_eig(boed.problems.nonlinear_3d(), [0.3], "laplace", 64, "theta3", num_steps=60)

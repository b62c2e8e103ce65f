import copy
import math

import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_rbf_boed as boed
from pyro_rbf_boed.cli.wording import with_flags
from pyro_rbf_boed.distributions.priors import Prior
from pyro_rbf_boed.forecasting.forecast import _repeats_for
from pyro_rbf_boed.space.design_space import DesignSpace


@pytest.mark.parametrize("low", [0.0, 6.0, 9.0, 25.0])
def test_a_truncated_normal_holds_far_in_the_tail(low):
    ours, theirs = boed.TruncatedNormal(0.0, 1.0, low), stats.truncnorm(low, math.inf)
    levels = torch.tensor([0.01, 0.5, 0.99], dtype=torch.float64)
    assert ours.icdf(levels).tolist() == pytest.approx(theirs.ppf(levels))
    assert ours.cdf(torch.tensor(theirs.ppf(levels))).tolist() == pytest.approx(levels.tolist())


def test_an_empirical_prior_tells_apart_draws_that_differ_in_a_tiny_element():
    draws = torch.tensor([[1e9, 1e-9], [1e9, 2e-9], [2e9, 1e-9]], dtype=torch.float64)
    weights = torch.tensor([0.2, 0.3, 0.5])
    prior = Prior({"a": dist.Empirical(draws, weights.log())})
    assert prior.log_prob({"a": draws}).exp().tolist() == pytest.approx(weights.tolist())


def test_a_copy_of_a_narrowed_choice_keeps_its_options():
    narrowed = copy.deepcopy(boed.Choice(["a", "b", "c"])._narrowed(["b", "c"]))
    assert set(DesignSpace({"probe": narrowed}).sample(16).flatten().tolist()) == {1, 2}


def test_limits_that_are_not_finite_are_not_ignored():
    with pytest.raises(ValueError, match="No design can meet"):
        DesignSpace({"x": (0, 1)}, constraints=[boed.LinearConstraint({"x": 1}, lower=math.inf)])
    with pytest.raises(ValueError, match="max_cost must be a number"):
        boed.Readout(2, [0.0, 1, 2], cost=[1, 1, 1], max_cost=math.nan)


def test_a_large_batch_keeps_the_gradient_in_the_nodes():
    generator = torch.Generator().manual_seed(0)
    nodes, points = (torch.rand(n, 2, generator=generator).double() for n in (60, 1000))
    nodes.requires_grad_()

    def gradient(x):
        return torch.autograd.grad(boed.LocalRBF(nodes, nodes.sin().sum(1))(x).sum(), nodes)[0]

    torch.testing.assert_close(gradient(points), gradient(points[:500]) + gradient(points[500:]))


def bank(designs):
    torch.manual_seed(0)
    experiment = boed.Experiment({"k": dist.Normal(0.0, 1.0)}, None, None, {"d": (0.0, 1.0)}, random=True)
    k = torch.randn(len(designs)).double()
    outputs = (k[:, None] + torch.randn(len(designs), 1)).index_fill(0, torch.tensor(3), math.nan)
    return boed.surrogate_from_arrays(experiment, {"k": k}, designs[:, None], outputs)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_a_failed_path_is_reported_at_its_own_design_and_a_tiny_bank_is_refused():
    two = bank((torch.arange(400) // 200).double()).surrogate
    assert [len(two.report([x]).failures) for x in (0.0, 1.0)] == [1, 0]
    with pytest.raises(boed.SimulationError, match="Only 49 runs"):
        boed.estimate_eig(bank(torch.linspace(0, 1, 50).double()), [0.5])


def test_a_negative_learning_rate_is_refused():
    with pytest.raises(ValueError, match="learning_rate must be"):
        boed.estimate_eig(boed.problems.linear_gaussian(), [-1.0, 1.0], "posterior", learning_rate=-0.01)


def test_a_compared_method_keeps_its_own_target():
    line = boed.Experiment(
        {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)},
        lambda p, x: p["a"][:, None] * x + p["b"][:, None],
        boed.GaussianNoise(0.3),
    )
    rows = boed.compare_estimators(line, [1.0], {"fisher": {}, "slope": {"method": "fisher", "target": "a"}})
    exact = [math.log(2.09 / 0.09) / 2, math.log(2.09 / 1.09) / 2]
    assert [row["estimate"] for row in rows] == pytest.approx(exact, abs=0.01)


def test_repeats_are_unknown_once_a_forecast_is():
    assert math.isnan(_repeats_for(lambda count: {0: 1.0, 1: 0.9}.get(count, math.nan), 0.1))


def test_an_infinite_stretch_is_refused():
    with pytest.raises(ValueError, match="stretch is Rmax/Req"):
        boed.imr.Lab(stretch=(2.0, math.inf))


def test_advice_on_the_command_line_names_flags():
    assert with_flags("give r_max=; or else radius_unit='mm'.") == "give --r-max-um; or else --radius-unit 'mm'."

"""Every optimiser on criteria whose maximum is known, and every strategy with every kind of estimator."""

import math

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st

import pyro_rbf_boed as boed
from pyro_rbf_boed.eig.estimator import METHODS
from pyro_rbf_boed.optim.bayesian import BayesianOptimization
from pyro_rbf_boed.optim.criterion import Criterion, Scores
from pyro_rbf_boed.optim.evolution import EvolutionStrategy
from pyro_rbf_boed.optim.gradient import GradientAscent
from pyro_rbf_boed.optim.random_search import Multistart, RandomSearch
from pyro_rbf_boed.space.design_space import DesignSpace

BOX = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
OPTIMIZERS = {
    "bayes": BayesianOptimization(14, 5, noisy=False),
    "random": RandomSearch(4096),
    "evolution": EvolutionStrategy(),
    "gradient": Multistart(GradientAscent(80, difference_fidelity=1.0), 6),
}


class Bowl(Criterion):
    """−|x − centre|², and no score where a exceeds ``edge``."""

    def __init__(self, centre, edge=math.inf):
        self.centre, self.edge = torch.tensor(centre).double(), edge

    def __call__(self, designs, fidelity=1.0):
        values = -(designs - self.centre).square().sum(1)
        return Scores(values.where(designs[:, 0] <= self.edge, math.nan), 0 * values)

    def is_defined(self, design):
        return bool(design[0] <= self.edge)


def best(optimizer, criterion, space):
    history = optimizer(criterion, space, space.no_designs)
    assert space.allows(history.designs).all()
    return history.designs[history.incumbent].tolist()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_maximum_on_a_constraint(name):
    space = DesignSpace(BOX, constraints=[boed.LinearConstraint({"a": 1, "b": 1}, upper=1)])
    assert best(OPTIMIZERS[name], Bowl([0.9, 0.5]), space) == pytest.approx([0.7, 0.3], abs=0.04)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_designs_without_a_score_are_passed_over(name):
    assert best(OPTIMIZERS[name], Bowl([0.4, 0.5], edge=0.7), DesignSpace(BOX)) == pytest.approx([0.4, 0.5], abs=0.05)


@settings(max_examples=8)
@given(st.floats(-0.5, 1.5), st.floats(-0.5, 1.5))
def test_the_evolution_strategy_finds_any_centre_or_the_nearest_bound(a, b):
    torch.manual_seed(0)
    expected = [min(max(x, 0), 1) for x in (a, b)]
    assert best(EvolutionStrategy(), Bowl([a, b]), DesignSpace(BOX)) == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_bayesian_optimisation_looks_further_if_its_first_designs_have_no_score():
    def simulator(params, t):
        return (params["a"][:, None] * t).where(t > 0.85, math.nan)

    experiment = boed.Experiment({"a": dist.Normal(0.0, 1.0)}, simulator, boed.GaussianNoise(0.3), {"t": (0.0, 1.0)})
    for seed in range(3):
        with pytest.warns(boed.SimulationWarning):
            assert boed.optimize_design(experiment, 14, seed, num_samples=200).design > 0.85


def test_bayesian_optimisation_stops_when_nothing_is_left_to_gain():
    space = DesignSpace({"a": (0.0, 1.0)})
    history = BayesianOptimization(40, 5, noisy=False, min_improvement=1e-3)(Bowl([0.3]), space, space.no_designs)
    assert len(history.designs) < 12 and history.value.max() > -1e-3


def test_gradient_ascent_refuses_a_criterion_without_a_gradient_unless_told_to_take_differences():
    space = DesignSpace(BOX)
    with pytest.raises(boed.NotApplicableError, match="no gradient"):
        GradientAscent(5)(Bowl([0.5, 0.5]), space, space.sample(1))


def peaked():
    """Its EIG is ½ log(1 + (g/0.3)²), where the gain g is 2 at t = 0.6 and less elsewhere."""

    def simulator(params, t):
        return params["a"][:, None] * 2 * torch.exp(-(((t - 0.6) / 0.5) ** 2))

    return boed.Experiment({"a": dist.Normal(0.0, 1.0)}, simulator, boed.GaussianNoise(0.3), {"t": (-1.0, 2.0)})


@pytest.mark.parametrize("budget", [None, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["reuse_nmc", pytest.param("fisher", marks=pytest.mark.slow)])
@pytest.mark.parametrize("strategy", ["bayes", "evolution", "gradient"])
def test_any_strategy_climbs_any_score(strategy, method, budget):
    found = boed.optimize_design(peaked(), 8, strategy=strategy, method=method, num_samples=500, budget=budget)
    assert float(found.design) == pytest.approx(0.6, abs=0.08) and len(found.history) <= 8
    assert float(found.eig) == pytest.approx(math.log1p((2 / 0.3) ** 2) / 2, abs=0.12)


@pytest.mark.parametrize("method", METHODS)
def test_every_estimator_is_a_score(method):
    options = {"nmc": {"num_inner": 300}, "laplace": {"num_steps": 30}}.get(method, {"num_steps": 1})
    options = {} if method in ("auto", "reuse_nmc", "importance", "fisher", "regression") else options
    count = {"donsker_varadhan": 5000, "laplace": 32}.get(method, 500)
    found = boed.optimize_design(peaked(), 2, candidates=[[-0.2], [0.5]], method=method, num_samples=count, **options)
    assert found.design.tolist() == [0.5] and found.eig.method == method.replace("auto", "reuse_nmc")


def test_a_local_strategy_refuses_a_surrogate_for_each_design():
    with pytest.raises(ValueError, match="budget"):
        boed.optimize_design(peaked().with_surrogate(10), strategy="evolution")


def test_gradient_ascent_along_a_constraint_weighs_the_slopes_and_not_their_signs():
    space = DesignSpace(BOX, constraints=[boed.LinearConstraint({"a": 1, "b": -1}, lower=0)])
    end = GradientAscent(200, difference_fidelity=1.0)(Bowl([0.2, 0.9]), space, torch.tensor([[0.85, 0.8]]).double())
    assert end.designs[0].tolist() == pytest.approx([0.55, 0.55], abs=0.01)

"""Vectors of design variables, and constraints that are functions."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import optimize

import pyro_rbf_boed as boed
from pyro_rbf_boed.space.design_space import DesignSpace


def heated(bounds=None, noise=None):
    def run(k, dose, T):
        return k * dose * T

    bounds = bounds or {"dose": (1, 2), "T": [(0, 1)] * 3}
    return boed.Experiment(
        {"k": dist.Normal(0.0, 1.0)}, run, noise or boed.GaussianNoise(1.0), bounds, vectorized=False
    )


@pytest.mark.parametrize(
    "form",
    [[(0, 1)] * 3, ([0, 0, 0], [1, 1, 1]), (np.zeros(3), 1), np.array([[0, 1]] * 3), (torch.zeros(3), torch.ones(3))],
)
def test_a_vector_has_a_variable_for_each_element(form):
    assert heated({"dose": (1, 2), "T": form}).bounds == {"dose": (1, 2), **{f"T[{i}]": (0, 1) for i in range(3)}}


def test_a_vector_of_two_is_read_by_its_containers_or_refused():
    assert list(DesignSpace({"x": [(0, 1), (2, 3)]}).variables.values()) == [(0, 1), (2, 3)]
    assert list(DesignSpace({"x": ([0, 1], [2, 3])}).variables.values()) == [(0, 2), (1, 3)]
    with pytest.raises(ValueError, match="two ways"):
        DesignSpace({"x": np.array([[0, 1], [2, 3]])})
    with pytest.raises(ValueError, match="twice"):
        DesignSpace({"x": [(0, 1)] * 3, "x[1]": (0, 2)})


def test_a_vector_goes_by_its_name_in_designs_simulators_and_noise():
    experiment = heated(noise=lambda prediction, T: dist.Normal(prediction, 1 + T))
    design = {"dose": 2, "T": [0.0, 0.5, 1.0]}
    assert experiment.predict({"k": 3.0}, design).tolist() == [0, 3, 6]
    assert experiment.likelihood({"k": 3.0}, design).stddev.tolist() == [1, 1.5, 2]
    assert experiment.named_design([2, 0, 0.5, 1]) == design
    assert experiment.check_design({"dose": [1, 2], "T": np.eye(2, 3)}).tolist() == [[1, 1, 0, 0], [2, 0, 1, 0]]
    with pytest.raises(ValueError, match=r"T must have the shape \[3\]"):
        experiment.check_design({"dose": 1, "T": [0, 1]})


def test_a_vector_may_be_fixed_logged_and_constrained_as_a_whole():
    bounds = {"a": [(1, 10)] * 2, "b": [(0, 1)] * 3, "c": [boed.Choice(["x", "y"])] * 2}
    space = DesignSpace(bounds, {"c": ["y", "x"]}, ["a"], [boed.LinearConstraint({"b": 1}, upper=1)])
    designs = space.sample(50)
    assert space.logged.tolist() == [True] * 2 + [False] * 5
    assert (designs[:, 2:5].sum(1) <= 1).all() and (designs[:, 5:] == torch.tensor([1, 0])).all()
    assert space.describe(designs[0]).endswith("c = [y, x]")


DISCS = [
    lambda a, b: 1 - a**2 - b**2,
    lambda a, b: a**2 + b**2 <= 1,
    lambda a, b: [a**2 + b**2 <= 1, 5 - b],
    lambda a, b: a**2 + b**2 <= 1 and 5 - b,
    lambda x: 1 - np.sum(x**2),
    lambda x: 1 - torch.sum(x**2),
    lambda x: 1 - x["a"] ** 2 - x["b"] ** 2,
    boed.NonlinearConstraint(lambda a, b: a**2 + b**2, upper=1),
    optimize.NonlinearConstraint(np.linalg.norm, 0, 1),
]


@pytest.mark.parametrize("disc", DISCS)
def test_every_form_of_a_constraint_means_the_same(disc):
    space = DesignSpace({"a": (0, 2), "b": (0, 2)}, constraints=[disc])
    assert space.allows(torch.tensor([[0.7, 0.7], [0.72, 0.72]]).double()).tolist() == [True, False]
    assert len(designs := space.cover(40)) == 40 and (designs.norm(dim=1) <= 1 + 1e-8).all()
    assert space.project(torch.tensor([1.2, 1.6]).double()).norm() == pytest.approx(1, abs=5e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.05, 3), st.floats(0.05, 3), st.floats(-6, 6), st.sampled_from([0, 1]))
def test_a_projection_meets_an_equality_in_any_units(a, b, decade, limit):
    unit = 10**decade
    circle = boed.NonlinearConstraint(lambda x: np.hypot(*x) - unit * (1 - limit), unit * limit, unit * limit)
    space = DesignSpace({"x": [(0, 3 * unit)] * 2}, constraints=[circle])
    found = space.project(unit * torch.tensor([a, b], dtype=torch.float64)) / unit
    assert found.tolist() == pytest.approx([a / np.hypot(a, b), b / np.hypot(a, b)], abs=1e-4)


def test_an_impossible_constraint_fails_before_any_simulation():
    def run(params, design):
        raise AssertionError

    experiment = boed.Experiment({"k": dist.Normal(0.0, 1.0)}, run, boed.GaussianNoise(1.0), {"a": (0, 1), "b": (0, 1)})
    with pytest.raises(ValueError, match="No design was found that meets"):
        boed.optimize_design(experiment, budget=50, constraints=[lambda a, b: a * b - 2])
    with pytest.raises(ValueError, match=r"takes \['a', 'c'\]"):
        boed.optimize_design(experiment, constraints=[lambda a, c: a])


def test_a_campaign_keeps_to_a_function_and_asks_for_it_again_on_loading(tmp_path):
    experiment, inside = boed.problems.linear_gaussian(), [lambda x: 0.5 - np.linalg.norm(x)]
    campaign = boed.Campaign(experiment, num_particles=300, constraints=inside)
    campaign.save(tmp_path / "c.npz")
    with pytest.raises(ValueError, match="constraints="):
        boed.Campaign.load(tmp_path / "c.npz", experiment)
    design = boed.Campaign.load(tmp_path / "c.npz", experiment, constraints=inside).ask()
    assert 0.4 < design.norm() <= 0.5


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 8), st.integers(0, 2))
def test_a_projection_onto_linear_constraints_is_as_near_as_scipys(seed, size, num_equalities):
    rng = np.random.default_rng(seed)
    matrix, inside, point = (
        rng.integers(-2, 3, (4, size)) + np.eye(4, size) / 2,
        rng.random(size).round(1),
        rng.random(size),
    )
    upper = matrix @ inside + rng.random(4).round(1) * (np.arange(4) >= num_equalities)
    lower = np.where(np.arange(4) < num_equalities, upper, -np.inf)
    space = DesignSpace(
        {"x": [(0, 1)] * size},
        constraints=[boed.LinearConstraint({"x": a}, *ends) for a, *ends in zip(matrix, lower, upper)],
    )
    found = space.project(torch.tensor(point))
    limits = [optimize.LinearConstraint(*x) for x in zip(matrix, lower, upper)]
    theirs = optimize.minimize(
        lambda x: np.sum((x - point) ** 2), inside, method="SLSQP", bounds=[(0, 1)] * size, constraints=limits
    )
    assert space.allows(found[None]) and np.sum((found.numpy() - point) ** 2) <= theirs.fun + 1e-5

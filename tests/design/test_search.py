import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import LinearConstraint, problems

LINEAR = problems.linear_gaussian()


def search(model=LINEAR, count=9, **options):
    return boed.optimize_design(model, count, num_samples=1000, **options)


def tried(result):
    return torch.stack([design for design, _ in result.history])


def test_finds_the_known_optimum_reproducibly():
    first, second = search(count=11), search(count=11)
    assert LINEAR.exact_eig(first.design) > math.log(9) - 0.03
    assert first.to_dataframe().equals(second.to_dataframe())
    assert (len(first.history), first.num_simulations) == (11, 11_000)
    assert first.landscape(first.design) == pytest.approx(float(first.eig), abs=0.1)
    assert not torch.equal(tried(search(strategy="random", seed=1))[:5], tried(first)[:5])


def test_a_fixed_variable_stays_fixed():
    result = search(count=6, fixed={"x0": 0.3}, proposals_per_round=2)
    assert (tried(result)[:, 0] == 0.3).all() and result.design[1] == pytest.approx(-1, abs=0.05)
    assert len(tried(result).unique(dim=0)) == 6


def test_the_answer_is_exactly_a_candidate():
    candidates = [[0.1, 0.2], [-0.7, 0.9], [0.3, 0.3], [0.5, -0.1], [0.0, 0.1], [0.2, 0.6], [0.4, 0.41]]
    result = search(count=20, candidates=candidates)
    assert result.design.tolist() == [-0.7, 0.9] and len(result.history) == 7


@pytest.mark.parametrize("limits", [(-0.5, 0.5), (0.5, 0.5)])
def test_constraints_hold_at_every_design(limits):
    result = search(count=8, constraints=[LinearConstraint({"x0": 1, "x1": -1}, *limits)])
    gap = tried(result) @ torch.tensor([1.0, -1.0]).double()
    assert (gap >= limits[0] - 1e-11).all() and (gap <= limits[1] + 1e-11).all()
    assert LINEAR.exact_eig(result.design) > LINEAR.exact_eig([1.0, 0.5]) - 0.1


def test_a_plain_model_on_a_log_scale():
    def model(design):
        theta = pyro.sample("theta", dist.Normal(torch.zeros(design.shape[:-1]), 1))
        gain = design @ torch.ones(1)  # insists on single precision
        pyro.sample("z", dist.Normal(5 * theta * torch.exp(-((gain.log10() + 3) ** 2)), 1))

    result = search(model, bounds={"dose": (1e-6, 10)}, log_scale=["dose"], observation_labels="z")
    assert math.log10(result.design) == pytest.approx(-3, abs=0.3)
    assert result.plot().axes[0].get_xscale() == "log"


def test_any_estimator_can_drive_the_search():
    result = search(count=2, method="marginal", num_steps=5)
    assert float(result.eig) == pytest.approx(float(LINEAR.exact_eig(result.design)), abs=0.15)


def test_a_design_that_fails_is_reported_and_passed_over():
    def simulator(params, design):
        return (params["a"][:, None] * design).where(design < 0.7, math.nan)

    experiment = boed.Experiment({"a": dist.Normal(0, 1)}, simulator, boed.GaussianNoise(0.3), {"d": (0, 1)})
    with pytest.warns(boed.SimulationWarning, match="has no EIG"):
        result = search(experiment, 6)
    assert 0.4 < result.design < 0.7 and result.to_dataframe().eig.isna().any()


@pytest.mark.slow
def test_gradient_ascent_beats_the_published_sampling_times():
    problem = problems.pharmacokinetic()
    result = boed.ascend_design(problem, num_starts=2)
    ours, published = boed.estimate_eig(
        problem, [result.design, problems.PHARMACOKINETIC_DESIGN], num_samples=10_000, seed=1
    ).value
    assert ours >= published


@pytest.mark.slow
def test_gradient_ascent_keeps_to_constraints_through_a_surrogate():
    fast = LINEAR.with_surrogate(80, across_designs=True)
    result = boed.ascend_design(fast, 60, num_starts=1, constraints=[LinearConstraint({"x0": 1, "x1": -1}, 0, 1)])
    assert 0.97 < result.design[0] - result.design[1] <= 1 and result.num_simulations == 80


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"x9": 0}}, "x9"),
        ({"log_scale": ["x0"]}, "positive"),
        ({"constraints": [LinearConstraint({"x0": 1}, lower=2)]}, "No design"),
        ({"candidates": [[0, 0]], "fixed": {"x0": 1}}, "No candidate"),
        ({"strategy": "grid"}, "strategy"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        search(**options)


@pytest.mark.parametrize("budget", [None, 60])
def test_a_search_is_never_worse_than_its_start(budget):
    def spike(params, design):
        return params["a"][:, None] * (0.1 * design + (design == 0.123))

    model = boed.Experiment({"a": dist.Normal(0.0, 1.0)}, spike, boed.GaussianNoise(0.3), {"t": (0, 1)})
    best = boed.optimize_design(model, 6, budget=budget, start={"t": 0.123}, num_samples=500)
    (at_start,) = [eig for design, eig in best.history if design.item() == 0.123]
    assert float(best.eig) >= float(at_start) and (budget or best.design.item() == 0.123)
    with pytest.raises(ValueError, match="t = 2, outside its bounds"):
        boed.optimize_design(model, start=[2.0])


@pytest.mark.parametrize("unit", [1e-15, 1e22])
def test_constraints_hold_in_any_units(unit):
    bounds = {"donors": (0.1 * unit, 10 * unit), "acceptors": (0.1 * unit, 10 * unit), "n": boed.Integer(1, 3)}
    model = boed.Experiment(
        {"a": dist.Normal(0.0, 1.0)}, lambda p, d: p["a"][:, None] * d[:, :2] / unit, boed.GaussianNoise(1.0), bounds
    )

    def search(most):
        total = boed.LinearConstraint({"donors": 1, "acceptors": 1}, upper=most * unit)
        return boed.optimize_design(
            model, 3, strategy="random", num_samples=500, constraints=[total], method="reuse_nmc"
        )

    assert search(0.21).design[:2].sum() <= 0.21000001 * unit
    with pytest.raises(ValueError, match="No design"):
        search(0.19)

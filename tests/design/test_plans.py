"""Plans of several runs, against the closed form for a straight line."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed.experiment.space import design_space

PRIOR = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
PLAN = [[-1.0, 2.0], [0.5, 1.0], [1.0, 2.0]]


def line(noise=None, prior=PRIOR):
    def run(a, b, x, gain):
        return {"level": gain * a + b * x, "offset": a}

    bounds = {"x": (-1, 1), "gain": (1, 2)}
    return boed.Experiment(prior, run, noise or boed.GaussianNoise(0.5), bounds, vectorized=False)


def covariance(plan, noise=((0.25, 0), (0, 0.25))):
    rows = [np.array([[gain, x], [1, 0]]) for x, gain in plan]
    return np.linalg.inv(np.eye(2) + sum(x.T @ np.linalg.solve(noise, x) for x in rows))


def exact(*args):
    return -np.linalg.slogdet(covariance(*args))[1] / 2


@pytest.mark.parametrize("method", ["auto", "importance", "fisher", "nmc"])
def test_a_plan_has_the_information_of_all_its_runs_from_one_surrogate(method):
    three = line().joint(3).with_surrogate(40)
    found = boed.estimate_eig(three, PLAN, method, num_samples=2000)
    assert float(found) == pytest.approx(exact(PLAN), abs=0.12)
    assert found.num_simulations == 40


@pytest.mark.parametrize("method", ["reuse_nmc", "fisher"])
def test_correlated_noise_holds_within_each_run(method):
    noise = np.array([[0.5, 0.3], [0.3, 0.4]])
    three = line(boed.GaussianNoise(covariance=noise)).with_surrogate(12).joint(3)
    assert float(boed.estimate_eig(three, PLAN, method)) == pytest.approx(exact(PLAN, noise), abs=0.05)


def test_each_run_has_the_noise_of_its_own_design_and_a_shared_parameter():
    noise = boed.GaussianNoise(lambda prediction, gain, sigma: (gain * sigma).expand_as(prediction))
    three = line(noise, PRIOR | {"sigma": dist.Uniform(0.1, 1.0)}).joint(3)
    fn = three.likelihood({"a": 1.0, "b": 2.0, "sigma": torch.tensor([0.5, 0.25])}, PLAN)
    assert fn.mean[0].tolist() == [[0, 1], [2, 1], [4, 1]]
    assert fn.stddev[..., 0].tolist() == [[1, 0.5, 1], [0.5, 0.25, 0.5]]


def test_a_plan_may_be_given_by_variable_by_run_or_as_a_table():
    three, table = line().joint(3), pd.DataFrame(PLAN, columns=["x", "gain"])
    for form in (PLAN, table, table.to_dict("list"), table.to_dict("records"), torch.tensor(PLAN).flatten()):
        assert three.check_design(form).tolist() == np.ravel(PLAN).tolist()
    assert three.named_design(PLAN) == table.to_dict("list")
    assert three(torch.tensor(PLAN).expand(5, 3, 2)).shape == (5, 3, 2)


def test_forecasts_and_posteriors_match_the_closed_form(tmp_path):
    three, spread = line().joint(3).with_surrogate(40), covariance(PLAN)
    assert boed.forecast(three, PLAN).posterior_sd.tolist() == pytest.approx(spread.diagonal() ** 0.5, rel=0.06)
    boed.save_surrogate(three, tmp_path / "s.npz")
    assert boed.load_surrogate(line(), tmp_path / "s.npz").predict(
        {"a": 1.0, "b": 2.0}, [0.5, 1.0]
    ).tolist() == pytest.approx([2, 1], abs=0.05)
    y = pd.DataFrame({"offset": [1.0, 1.0, 1.0], "level": [0.0, 2.0, 4.0]})
    posterior = boed.infer(boed.load_surrogate(line().joint(3), tmp_path / "s.npz"), PLAN, y, num_samples=500)
    mean = spread @ (np.linalg.inv(spread) - np.eye(2)) @ [1, 2]
    assert posterior.summary()["median"].tolist() == pytest.approx(mean, abs=0.04)
    assert three.with_prior(posterior).design_shape == (3, 2)


def test_rival_models_and_failed_runs():
    def flat(params, design):
        return (params["a"][:, None] + 0 * design).where((params["a"][:, None] < 2) | (design < 0), torch.nan)

    def sloped(params, design):
        return params["a"][:, None] * design

    prior, noise = {"a": dist.Normal(0.0, 1.0)}, boed.GaussianNoise(0.5)
    rivals = {"flat": (prior, flat), "sloped": (prior, sloped)}
    plan = boed.Experiment.from_models(rivals, noise, {"x": (-1, 1)}).joint(2)
    by_hand = boed.Experiment.from_models(rivals, noise)
    with pytest.warns(boed.SimulationWarning):
        ours, theirs = (boed.estimate_eig(x, [-1.0, 1.0], target="model") for x in (plan, by_hand))
    assert float(ours) == pytest.approx(float(theirs), abs=1e-6) and ours.num_failed == theirs.num_failed > 0
    with pytest.warns(boed.SimulationWarning):
        assert boed.infer(plan, [[-1.0], [1.0]], [-1.5, 1.5], num_samples=300).model_probabilities["sloped"] > 0.99


def test_what_cannot_be_a_plan_is_refused():
    with pytest.raises(ValueError, match="design variable"):
        line().joint(2, shared=["dose"])
    with pytest.raises(ValueError, match="a plan already"):
        line().joint(2).joint(2)
    with pytest.raises(ValueError, match="no common value"):
        boed.optimize_design(line().joint(2, "gain"), fixed={"gain": [1, 2]})
    with pytest.raises(ValueError, match=r"shape \[..., 3, 2\]"):
        line().joint(3).check_design([0.0, 1.0])


def test_a_linear_constraint_holds_in_each_run_unless_it_has_a_coefficient_for_each():
    three = line().joint(3)
    for coefficients, allowed in ((1, [True, False]), ([1, 1, 1], [False, True])):
        limit = boed.LinearConstraint({"x": coefficients}, upper=0.5)
        space = design_space(three, None, None, (), [limit])
        assert space.allows(three.check_design({"x": [[0.4] * 3, [0.9, -1, 0]], "gain": 1})).tolist() == allowed


def test_a_start_is_told_what_it_breaks():
    with pytest.raises(ValueError, match=r"gain\[1\] = 1, unlike gain\[0\], which the runs share"):
        boed.optimize_design(line().joint(3, "gain"), start=PLAN)

import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.oed import glmm

import pyro_rbf_boed as boed

HALF_LOG_2 = math.log(2) / 2


def model(design, scale=1.0, earlier=None):
    with pyro.plate_stack("designs", design.shape[:-1]):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if earlier is not None:
            pyro.sample("earlier", dist.Poisson(x.exp()), obs=earlier)
        with pyro.poutine.scale(scale=scale):
            pyro.sample("y", dist.Normal(x * design[..., 0], 1.0))


def posterior_guide(outcomes, *_):
    sd = pyro.param("sd", torch.tensor(1.0), constraint=dist.constraints.positive)
    pyro.sample("x", dist.Normal(pyro.param("slope", torch.tensor(0.0)) * outcomes["y"], sd))


def marginal_guide(design, *_):
    sd = pyro.param("sd", torch.tensor(1.0), constraint=dist.constraints.positive)
    pyro.sample("y", dist.Normal(torch.zeros(design.shape[:-1]), sd))


@pytest.mark.parametrize(
    ("method", "guide"), [("posterior", posterior_guide), ("vnmc", posterior_guide), ("marginal", marginal_guide)]
)
def test_a_function_guide_is_trained_and_the_users_parameters_are_put_back(method, guide):
    with pyro.get_param_store().scope():
        pyro.param("slope", torch.tensor(0.1))
        eig = boed.estimate_eig(model, torch.ones(1), method, guide=guide, num_steps=150)
        assert float(eig) == pytest.approx(HALF_LOG_2, abs=0.03)
        assert {name: x.item() for name, x in pyro.get_param_store().items()} == {"slope": pytest.approx(0.1)}


def test_earlier_data_decide_the_ranking():
    def two_sensors(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a, b = pyro.sample("a", dist.Normal(0.0, 3.0)), pyro.sample("b", dist.Normal(0.0, 1.0))
            pyro.sample("earlier", dist.Normal(a, 0.1), obs=torch.tensor(2.0))
            pyro.sample("y", dist.Normal(torch.where(design[..., 0] == 0, a, b), 1.0))

    eig = boed.estimate_eig(two_sensors, torch.tensor([[0], [1]]), num_samples=3000)
    assert eig.value.tolist() == pytest.approx([0.005, HALF_LOG_2], abs=0.03)


def test_impossible_earlier_data_are_named():
    with pytest.raises(boed.UnexplainedDataError, match="coded"):
        boed.estimate_eig(partial(model, earlier=torch.tensor(-1.0)), [1.0])


def test_a_scaled_observation_gives_pyros_number_and_no_bound():
    with pytest.warns(boed.EstimateWarning, match="scaled"):
        eig = boed.estimate_eig(partial(model, scale=2.0), [1.0])
    # E[2·log N(y; x, 1)] − E[log ∫ N(y; x, 1)² N(x; 0, 1) dx], with y ~ N(0, 2).
    assert float(eig) == pytest.approx(math.log(3) / 2 - 1 / 3, abs=0.06)
    assert eig.bound == "neither"


def test_a_subsampled_plate_is_refused():
    def subsampled(design):
        with pyro.plate_stack("designs", design.shape[:-1]), pyro.plate("rows", 10, subsample_size=4):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0))

    with pytest.raises(boed.NotApplicableError, match=r"Leave out subsample_size\.$"):
        boed.estimate_eig(subsampled, [1.0])


def test_a_comparison_goes_on_without_a_method_that_does_not_apply():
    coin = boed.Experiment({"x": dist.Bernoulli(0.5)}, lambda p, d: p["x"][:, None] * d, boed.GaussianNoise(0.01))
    with pytest.warns(boed.EstimateWarning, match="Left out"):
        table = boed.compare_estimators(coin, [1.0], ["laplace", "reuse_nmc"])
    assert [row["estimate"] for row in table] == pytest.approx([math.log(2)], abs=0.01)
    assert list(table.skipped) == ["laplace"] and "discrete" in repr(table)


def test_pyros_own_linear_model_takes_a_matrix():
    regression, _ = glmm.zero_mean_unit_obs_sd_lm(torch.tensor([2.0, 1.0]))
    design = glmm.group_assignment_matrix(torch.tensor([3, 2]))
    assert float(boed.estimate_eig(regression, design)) == pytest.approx(math.log(13 * 3) / 2, abs=0.05)


def test_an_error_inside_a_trace_ends_with_its_remedy():
    broken = boed.Experiment({"x": dist.Normal(0, 1)}, lambda p, d: p["x"][:, None].log() * d, boed.GaussianNoise(1))
    for method in ("reuse_nmc", "nmc", "posterior"):
        with pytest.raises(boed.SimulationError, match=r"mend the simulator\.$"):
            boed.estimate_eig(broken, [1.0], method)


def test_deltas_that_replay_stored_draws_are_the_latents(recwarn):
    stored = torch.randn(20_000)

    def replay(design):
        x = pyro.sample("x", dist.Delta(stored[torch.randint(len(stored), design.shape[:-1])]))
        pyro.sample("y", dist.Normal(x, 1.0))

    assert boed.GaussianPosterior(replay, [0.0]).targets == ["x"]
    assert float(boed.estimate_eig(replay, [0.0])) == pytest.approx(math.log(2) / 2, abs=0.04)
    assert not recwarn.list

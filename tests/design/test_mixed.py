import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.oed import glmm

import pyro_rbf_boed as boed

GAINS = {"probe": 0.5, "laser": 2.0, "camera": 1.0}


def reading(p, sensor, repeats, angle):
    assert type(repeats) is int
    return p["x"] * GAINS[sensor] * repeats**0.5 * (1 - (angle - 0.3) ** 2)


BOUNDS = {"sensor": boed.Choice(list(GAINS)), "repeats": boed.Integer(1, 9), "angle": (0.0, 1.0)}
MIXED = boed.Experiment({"x": dist.Normal(0.0, 1.0)}, reading, boed.GaussianNoise(1.0), BOUNDS, vectorized=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "repeats"), [([], 9), ([boed.LinearConstraint({"repeats": 1, "angle": 1}, upper=5.5)], 5)]
)
def test_integers_and_choices_beside_a_continuous_variable(constraints, repeats):
    result = boed.optimize_design(MIXED, strategy="bayes", constraints=constraints, num_samples=300)
    best, table = result.space.named(result.design), result.to_dataframe()
    assert (best["sensor"], best["repeats"]) == ("laser", repeats) and best["angle"] == pytest.approx(0.3, abs=0.3)
    assert set(table.sensor) == set(GAINS) and set(table.repeats) <= set(range(1, repeats + 1))
    assert "sensor = laser" in str(result) and result.plot().axes


def test_exchange_takes_integers_and_choices_up_to_a_constraint():
    limit = boed.LinearConstraint({"repeats": 1, "angle": 1}, upper=5.5)
    result = boed.optimize_design(MIXED, constraints=[limit], num_samples=300)
    assert result.named_design == {"sensor": "laser", "repeats": 5, "angle": pytest.approx(0.3, abs=0.02)}
    assert result.strategy == "exchange" and result.ties["sensor"] == ("laser",)


def test_a_choice_can_be_fixed_by_name():
    result = boed.optimize_design(MIXED, 4, fixed={"sensor": "probe", "angle": 0.3}, num_samples=200)
    assert set(result.to_dataframe().sensor) == {"probe"}
    with pytest.raises(ValueError, match="sonar"):
        boed.optimize_design(MIXED, fixed={"sensor": "sonar"})
    with pytest.raises(boed.NotApplicableError, match="optimize_design"):
        boed.ascend_design(MIXED)


@pytest.mark.parametrize("space", [{"candidates": torch.arange(3)[:, None]}, {"bounds": {"which": range(3)}}])
def test_an_index_reaches_a_plain_model_as_an_integer(space):
    def model(design):
        assert design.dtype == torch.int64
        with pyro.plate_stack("designs", design.shape[:-1]):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x, torch.tensor([1.0, 0.2, 3.0])[design[..., 0]]))

    result = boed.optimize_design(model, 5, num_samples=500, **space)
    assert result.design.dtype == torch.int64 and result.design.tolist() == [1] and len(result.history) == 3


def test_matrices_as_candidates():
    model, _ = glmm.zero_mean_unit_obs_sd_lm(torch.tensor([2.0, 2.0]))
    splits = torch.stack([glmm.group_assignment_matrix(torch.tensor([n, 10 - n])) for n in (1, 5, 9)])
    assert torch.equal(boed.optimize_design(model, 3, candidates=splits, num_samples=2000).design, splits[1])


def test_a_simulator_gets_a_matrix_design_in_its_shape():
    def simulator(params, design):
        return (design @ params["w"][..., None])[..., 0]

    prior, design = {"w": dist.Normal(torch.zeros(2), 1.0)}, torch.tensor([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]])
    experiment = boed.Experiment(prior, simulator, boed.GaussianNoise(1.0), design_shape=(3, 2))
    exact = torch.logdet(torch.eye(2) + design.T @ design) / 2
    for model in (experiment, experiment.with_surrogate(12)):
        assert float(boed.estimate_eig(model, design)) == pytest.approx(float(exact), abs=0.04)

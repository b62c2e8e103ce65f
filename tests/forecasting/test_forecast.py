import math
import re

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")


@pytest.mark.parametrize("noise", [0.5, 1e-4])
def test_linear_gaussian_with_repeats_and_a_prediction(noise):
    derived = {"end": lambda p: p["theta0"] + 2 * p["theta1"]}
    table = boed.forecast(
        problems.linear_gaussian(noise_scale=noise), [0.0, 1.0], [1, 200], derived=derived, num_samples=256
    )
    x, readout = torch.tensor([[1.0, 0], [1, 1]]).double(), torch.tensor([[1.0, 0], [0, 1], [1, 2]]).double()
    for count in (1, 200):
        exact = (readout @ torch.linalg.inv(torch.eye(2) + count * x.T @ x / noise**2) @ readout.T).diagonal().sqrt()
        assert table.xs(count, level="repeats")["posterior_sd"].tolist() == pytest.approx(exact.tolist(), rel=0.03)
    assert table["prior_sd"].tolist()[::2] == pytest.approx([1, 1, math.sqrt(5)], rel=0.01)
    assert isinstance(table, pd.DataFrame) and len(table.plot().axes[0].lines) == 3


def test_the_repeats_that_reach_a_precision():
    table = boed.forecast(
        problems.linear_gaussian(), [0.0, 0.0], precision={"theta0": 0.1, "theta1": 0.5}, num_samples=128
    )
    assert table["repeats_needed"].tolist() == [13, math.inf] and table["identified"].tolist() == [True, False]
    assert "never" in repr(table)
    with pytest.raises(ValueError, match="theta0"):
        boed.forecast(problems.linear_gaussian(), [0.0, 0.0], precision={"slope": 0.1})


def test_a_coin_in_a_plain_model():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            p = pyro.sample("p", dist.Beta(2.0, 3.0))
            pyro.deterministic("percent", 100 * p, event_dim=0)
            pyro.sample("y", dist.Bernoulli(p))

    table = boed.forecast(model, [0.0], [1, 10, 5000], derived="percent")
    exact = [20 * math.sqrt(5 / (5 + count)) for count in (1, 10, 5000)]
    assert table.loc["percent", "posterior_sd"].tolist() == pytest.approx(exact, rel=0.03)


def test_repeats_without_a_summary():
    experiment = boed.Experiment({"rate": dist.Gamma(6.0, 2.0)}, lambda p, d: p["rate"][:, None], dist.Exponential)
    exact = math.sqrt(6 * 7 / 4 / (6 + 10 + 1))  # E[rate²] / (shape + n + 1)
    assert boed.forecast(experiment, [0.0], 10).loc["rate", "posterior_sd"] == pytest.approx(exact, rel=0.04)


def test_an_unknown_noise_level():
    prior = {"a": dist.Normal(0.0, 1.0), "sigma": dist.LogNormal(-1.0, 0.3)}
    experiment = boed.Experiment(prior, lambda p, d: p["a"][:, None], boed.GaussianNoise("sigma"))
    rms = math.exp(-1 + 0.09)
    found = boed.forecast(experiment, [0.0], 2000, num_samples=256)["posterior_sd"].tolist()
    assert found == pytest.approx([rms / math.sqrt(2000), rms / math.sqrt(4000)], rel=0.04)


def test_the_chance_of_picking_the_right_model():
    def shifted(mean):
        return {"a": dist.Normal(mean, 0.6)}, lambda params, _: params["a"][:, None]

    experiment = boed.Experiment.from_models({"low": shifted(0.0), "high": shifted(1.5)}, boed.GaussianNoise(0.8))
    table = boed.forecast(experiment, [0.0], num_samples=2048, precision={"model": 0.83})
    assert table.loc["model", ["prior_chance", "posterior_chance"]].tolist() == pytest.approx(
        [0.5, scipy.stats.norm.cdf(0.75)], abs=0.015
    )
    assert table.loc["high.a", "posterior_sd"] == pytest.approx(0.48, rel=0.03)
    assert table.loc["model", "repeats_needed"] == 3  # Φ(0.75/√(0.36 + 0.64/n)) is 0.818 at 2, and 0.839 at 3


def test_a_rival_that_is_ruled_out_gets_no_forecast_and_spoils_none():
    model = {"a": dist.Normal(0.0, 0.6)}, lambda params, _: params["a"][:, None]
    experiment = boed.Experiment.from_models({"out": model, "left": model}, boed.GaussianNoise(0.8), None, [1e-12, 1])
    table = boed.forecast(experiment, [0.0], num_samples=256)
    assert table.loc["left.a", "posterior_sd"] == pytest.approx(0.48, rel=0.03)
    assert math.isnan(table.loc["out.a", "posterior_sd"]) and not table.loc["out.a", "identified"]


def test_the_summary_has_units_factors_and_a_sentence_for_the_model():
    def slope(params, design):
        return params["k"][:, None] * design

    def logarithm(params, design):
        return params["g"].log10()[:, None] * design

    models = {
        "line": ({"k": dist.Normal(0.0, 2.0)}, slope),
        "log": ({"g": dist.LogNormal(6 * math.log(10), 2 * math.log(10))}, logarithm),
    }
    table = boed.forecast(boed.Experiment.from_models(models, boed.GaussianNoise(0.5)), [1.0])
    text = table.summary({"k": "Pa"}, "law")
    now, afterwards = map(float, re.search(r"line\.k +± (\S+) Pa +± (\S+) Pa", text).groups())
    assert (now, afterwards) == pytest.approx((2, 4.25**-0.5), rel=0.1)
    now, afterwards = map(float, re.search(r"log\.g +×/÷ (\S+) +×/÷ (\S+)", text).groups())
    assert (math.log10(now), math.log10(afterwards)) == pytest.approx((2, 4.25**-0.5), rel=0.1)
    chance = re.search(r"most probable law is the true one with a chance of (\d+)%, against 50% now", text)[1]
    assert int(chance) == pytest.approx(93, abs=3) and "e+" not in text

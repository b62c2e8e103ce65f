"""Constants, single precision and angles in a prior; and how a posterior is printed and saved."""

import json
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st
from scipy import stats

import pyro_rbf_boed as boed
from pyro_rbf_boed.io import strict_json


def pendulum(length, g, steps, weights, amplitude):
    assert type(steps) is int and weights.tolist() == [1, 2, 3]
    return amplitude * length * g


KNOWN = {"g": 2.0, "steps": 10, "weights": [1, 2, 3], "sigma": 0.5}
PENDULUM = boed.Experiment(
    {**KNOWN, "length": lambda earlier: dist.Normal(earlier["g"], 1.0)},
    pendulum,
    boed.GaussianNoise("sigma"),
    {"amplitude": (0, 1)},
    vectorized=False,
)


@pytest.mark.parametrize("method", ["auto", "importance", "fisher"])
def test_a_constant_reaches_the_simulator_the_noise_and_later_priors(method):
    eig = boed.estimate_eig(PENDULUM.with_surrogate(8), [1.0], method)
    assert float(eig) == pytest.approx(math.log(17) / 2, abs=0.04) and PENDULUM.parameter_names == ["length"]


def test_constants_last_through_a_posterior_and_can_be_changed(tmp_path):
    posterior = boed.infer(fast := PENDULUM.with_surrogate(20, store=tmp_path / "s.db"), [1.0], [6.0], 500)
    assert posterior.samples["length"].mean() == pytest.approx((2 + 48) / 17, abs=0.04)
    assert fast.with_prior(posterior).predict({"length": 3.0}, [1.0]).item() == pytest.approx(6.0)
    heavier = fast.with_prior({**fast.prior, "g": 3.0})
    assert heavier.predict({"length": 3.0}, [1.0]).item() == pytest.approx(9.0)
    with pytest.raises(ValueError, match="holds 'g' constant at 2"):
        fast.predict({"length": 3.0, "g": 3.0}, [1.0])
    boed.save_surrogate(heavier, tmp_path / "s.npz")
    with pytest.raises(boed.FormatError, match="constants"):
        boed.load_surrogate(PENDULUM, tmp_path / "s.npz")
    assert set(boed.write_plan(PENDULUM, [1.0], tmp_path / "plan.csv", 8).g) == {2.0}
    (tmp_path / "out.csv").write_text("id,y\n" + "".join(f"{i},{i}\n" for i in range(1, 9)))
    with pytest.raises(ValueError, match="holds 'g' constant at 3"):
        boed.read_results(heavier, tmp_path / "plan.csv", tmp_path / "out.csv")
    table = boed.forecast(fast, [1.0], derived={"pull": lambda p: p["g"] * p["length"]}, num_samples=32)
    assert table.prior_sd["pull"] == pytest.approx(2.0, rel=0.01)


def test_a_rival_model_may_be_all_constants():
    def effect(params, design):
        return params["size"][:, None] * params["gain"][:, None]

    models = {
        "null": ({"size": 0.0, "gain": 1.0}, effect),
        "some": ({"size": dist.Normal(0.0, 1.0), "gain": 2.0}, effect),
    }
    odds = stats.norm.pdf(1.5, 0, math.sqrt(5)) / stats.norm.pdf(1.5)
    posterior = boed.infer(boed.Experiment.from_models(models, boed.GaussianNoise(1.0)), [0.0], [1.5])
    assert posterior.model_probabilities["some"] == pytest.approx(odds / (1 + odds), abs=0.02)


def test_a_wrapped_function_may_have_constants():
    fast = boed.RBFSurrogate(lambda k, g, t: k * g * t, {"k": dist.Normal(0.0, 1.0), "g": 3.0}, 8, vectorized=False)
    assert fast(torch.tensor([0.5]), 3.0, torch.tensor([2.0])).item() == pytest.approx(3.0)


CENTRE = 5_123_456_789.0


@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(CENTRE, 100.0),
        dist.Uniform(CENTRE - 2000, CENTRE + 2000),
        dist.LogNormal(math.log(CENTRE), 1e-6),
        dist.MultivariateNormal(torch.tensor([1.0, CENTRE]), 1e4 * torch.eye(2)),
        dist.StudentT(3.0, torch.tensor([CENTRE]), 100.0).to_event(1),
    ],
)
def test_a_prior_that_float32_has_moved_is_warned_of(prior):
    with pytest.warns(boed.BOEDWarning, match="'f' is in float32.*dtype=torch.float64"):
        boed.Experiment({"f": prior}, None, boed.GaussianNoise(1.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(2.87e9, 1e5),
        dist.Normal(1e6, 1.0),
        dist.Normal(torch.tensor(CENTRE, dtype=torch.float64), 100.0),
        stats.norm(CENTRE, 100),
    ],
)
def test_the_remedies_and_harmless_rounding_pass(prior):
    model = boed.Experiment({"f": prior}, None, boed.GaussianNoise(1.0))
    mean, sd = (float(x() if callable(x) else x) for x in (prior.mean, getattr(prior, "stddev", 100)))
    assert model.prior.sample(4000)["f"].mean() == pytest.approx(mean, abs=0.1 * sd)


def test_a_design_that_float32_has_moved_is_warned_of():
    model = boed.Experiment({"f": stats.norm()}, None, boed.GaussianNoise(1.0), {"drive": (CENTRE - 1e3, CENTRE + 1e3)})
    with pytest.warns(boed.BOEDWarning, match="design is in float32"):
        model.check_design(torch.tensor([CENTRE]))


def test_a_plain_models_prior_is_checked_too():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            pyro.sample("y", dist.Normal(pyro.sample("f", dist.Normal(CENTRE, 100.0)) - design[..., 0], 1e3))

    with pytest.warns(boed.BOEDWarning, match="'f' is in float32"):
        boed.estimate_eig(model, [CENTRE], num_samples=100)


def compass(prior, period=2 * math.pi, noise=0.3):
    def needle(params, design):
        angle = params["angle"] * 2 * math.pi / period
        return torch.stack([angle.cos(), angle.sin()], 1)

    return boed.Experiment({"angle": prior}, needle, boed.GaussianNoise(noise), {"t": (0, 1)})


def on_circle(draws, period=2 * math.pi):
    return bool((draws.abs() <= period / 2 + 1e-6).all())


@pytest.mark.parametrize(
    ("prior", "period"),
    [
        (dist.VonMises(0.0, 0.5), 2 * math.pi),
        (stats.vonmises(0.5), 2 * math.pi),
        (dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.VonMises(torch.zeros(2), 0.5)), 2 * math.pi),
        (dist.TransformedDistribution(dist.VonMises(0.0, 0.5), dist.transforms.AffineTransform(0, 180 / math.pi)), 360),
    ],
)
@pytest.mark.parametrize("direction", [math.pi / 2, 3.1])
def test_the_posterior_of_an_angle_is_von_mises(prior, period, direction):
    posterior = boed.infer(compass(prior, period), [0.0], [math.cos(direction), math.sin(direction)])
    pull = 0.5 + np.exp(1j * direction) / 0.3**2
    exact = stats.vonmises(abs(pull)).ppf([0.5, 0.025, 0.975]) + np.angle(pull)
    found = posterior.summary()[["median", "low", "high"]].iloc[0] * 2 * math.pi / period
    assert abs(np.angle(np.exp(1j * (found - exact)))).max() < 0.08 and found.high - found.low < 1.5
    assert on_circle(posterior.samples["angle"], period)
    evidence = math.log(np.i0(abs(pull)) / np.i0(0.5) / (2 * math.pi * 0.09)) - 1 / 0.09
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.15)


def test_an_interval_runs_round_a_wrapped_cauchys_circle():
    row = boed.infer(compass(stats.wrapcauchy(0.1), noise=0.1), [0.0], [1.0, 0.0], 1000).summary().iloc[0]
    assert row.high - row.low == pytest.approx(0.392, rel=0.15)


def test_a_saved_angle_is_still_an_angle(tmp_path):
    model = compass(dist.VonMises(0.0, 0.5), noise=0.1)
    boed.infer(model, [0.0], [-1.0, 0.0], 1000).save(tmp_path / "p.json")
    loaded = boed.Posterior.load(tmp_path / "p.json")
    twice = boed.infer(model.with_prior(loaded), [0.0], [-1.0, 0.0], 1000)
    for posterior, sd in ((loaded, 0.1), (twice, 0.1 / math.sqrt(2))):
        row = posterior.summary().iloc[0]
        assert row.high - row.low == pytest.approx(3.92 * sd, rel=0.15) and on_circle(posterior.samples["angle"])


def test_a_phase_stays_on_its_circle_in_a_campaign():
    def fringe(phase, angle, cos=np.cos):
        return 0.5 + 0.45 * cos(phase - angle)

    model = boed.Experiment(
        {"phase": dist.VonMises(0.0, 0.1)},
        lambda p, d: fringe(p["phase"][:, None], d, torch.cos),
        dist.Bernoulli,
        {"angle": (-3.2, 3.2)},
    )
    rng, grid, campaign = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 5000), boed.Campaign(model)
    weights = np.exp(0.1 * np.cos(grid))
    for angle in rng.uniform(-3, 3, 25):
        campaign.tell([angle], [float(y := rng.random() < fringe(3.1, angle))])
        weights *= fringe(grid, angle) if y else 1 - fringe(grid, angle)
    exact = grid[np.searchsorted(weights.cumsum() / weights.sum(), [0.5, 0.025, 0.975])]
    found = campaign.posterior.summary()[["median", "low", "high"]].iloc[0] % (2 * np.pi)
    np.testing.assert_allclose(found, exact, atol=0.12)
    assert campaign.to_dataframe()["phase sd"].iloc[-1] < 0.5 and on_circle(campaign.posterior.samples["phase"])


@pytest.mark.parametrize(("centre", "concentration", "noise"), [(0.0, 0.01, 0.2), (3.1, 25.0, 0.2), (3.1, 1.0, 0.005)])
def test_the_forecast_and_the_eig_of_an_angle(centre, concentration, noise):
    model, frozen = compass(dist.VonMises(centre, concentration), noise=noise), stats.vonmises(concentration)
    row, sd = (
        boed.forecast(model, [0.0], num_samples=128).loc["angle"],
        (noise**-2 + concentration * (concentration > 5)) ** -0.5,
    )
    assert row.prior_sd == pytest.approx(math.sqrt(2 - 2 * frozen.expect(math.cos)), rel=0.02)
    assert row.posterior_sd == pytest.approx(sd, rel=0.08)
    exact = frozen.entropy() - stats.norm(0, sd).entropy()
    assert float(boed.estimate_eig(model, [0.0], "importance", 256)) == pytest.approx(exact, abs=0.06)


def test_a_prior_on_a_sphere_is_refused_with_a_remedy():
    prior = {"direction": dist.ProjectedNormal(torch.tensor([1.0, 0.0]))}
    model = boed.Experiment(prior, lambda p, d: p["direction"], boed.GaussianNoise(0.5), {"t": (0, 1)})
    for call in (lambda: boed.infer(model, [0.0], [0.6, 0.8]), lambda: boed.Campaign(model)):
        with pytest.raises(boed.NotApplicableError, match=r"'direction'.*free vector"):
            call()


def test_printed_intervals_keep_the_digits_that_were_measured():
    model = boed.Experiment(
        {"GHz": stats.uniform(2.86, 0.02)},
        lambda p, d: p["GHz"][:, None] - d,
        boed.GaussianNoise(1e-7),
        {"drive": (2.87, 2.8701)},
    )
    posterior = boed.infer(model, [2.87], [0.00023], 1000)
    for text in (str(posterior), repr(posterior.summary())):
        printed = [float(word) for word in text.split()[-3:]]
        np.testing.assert_allclose(printed, 2.87023 + 1.96e-7 * np.array([0, -1, 1]), rtol=0, atol=4e-8)
    assert "drive = 2.870043:" in str(boed.optimize_design(model, candidates=[2.870043], method="fisher", check=False))


def strictly(text):
    def refuse(constant):
        raise AssertionError(constant)

    return json.loads(text, parse_constant=refuse)


def test_saved_json_is_strict_and_older_json_opens(tmp_path):
    def same(params, design):
        return params["x"][:, None]

    models = {"low": ({"x": dist.Uniform(0.0, 1.0)}, same), "high": ({"x": dist.Uniform(5.0, 6.0)}, same)}
    model = boed.Experiment.from_models(models, lambda mean: dist.Uniform(mean - 0.1, mean + 0.1), {"t": (0, 1)})
    campaign = boed.Campaign(model, num_particles=200, constraints=[boed.LinearConstraint({"t": 1}, upper=0.5)])
    campaign.tell([0.0], [0.5])
    campaign.save(tmp_path / "c.npz")
    campaign.posterior.save(path := tmp_path / "p.json")
    assert strictly(str(np.load(tmp_path / "c.npz")["header"]))["evidence"][1] == {"$float": "-inf"}
    older = strictly(path.read_text()) | {"format_version": 1}
    older["models"]["high"]["log_evidence"] = -math.inf
    (tmp_path / "old.json").write_text(json.dumps(older))
    loaded = [
        boed.Campaign.load(tmp_path / "c.npz", model).posterior,
        *map(boed.Posterior.load, tmp_path.glob("*.json")),
    ]
    assert [x.model_probabilities for x in loaded] == [{"low": 1.0, "high": 0.0}] * 3


@given(st.recursive(st.floats() | st.text() | st.none(), lambda x: st.lists(x) | st.dictionaries(st.text("ab"), x)))
def test_strict_json_gives_back_what_it_was_given(value):
    strictly(text := strict_json.dumps(value))
    assert repr(strict_json.loads(text)) == repr(value)

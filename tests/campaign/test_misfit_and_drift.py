"""Misfit that builds up over a campaign, and parameters that are declared to drift."""

import math
import re

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_rbf_boed as boed

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
NOISE, RAMP = np.random.default_rng(0).normal(size=120), np.linspace(-1.5, 1.5, 120)
NORMAL = {"offset": dist.Normal(0.0, 1.0), "slope": dist.Normal(0.0, 1.0)}


def line(prior=NORMAL, noise=1.0):
    noise = boed.GaussianNoise(noise) if isinstance(noise, float) else noise
    return boed.Experiment(prior, lambda p, x: p["offset"][:, None] + p["slope"][:, None] * x, noise, {"x": (-1, 1)})


X = np.resize([-1.0, 1.0], 120)
BOUNDED = NORMAL | {"slope": dist.Uniform(-1.0, 1.0)}


@pytest.mark.filterwarnings("ignore:These data are surprising")
@pytest.mark.parametrize(
    ("prior", "y", "kind", "words"),
    [
        (NORMAL, NOISE + RAMP, "drift", "put offset .* above"),
        (NORMAL, NOISE - RAMP * X, "drift", "put slope .* below"),
        (NORMAL, 2 * NOISE, "noise", r"factor of about (1\.[6-9]|2\.[0-4])"),
        (BOUNDED, NOISE + 2 * X, "prior", "put slope beyond"),
        (NORMAL, NOISE + 6, "prior", "put offset beyond"),
    ],
)
def test_a_misfit_is_named_once(prior, y, kind, words):
    campaign = boed.Campaign(line(prior), num_particles=1000)
    with pytest.warns(boed.DataWarning) as seen:
        for rows in np.arange(120).reshape(30, 4):
            campaign.tell(X[rows, None], y[rows, None])
    assert list(campaign.misfits) == [kind]
    assert sum(bool(re.search(words, str(x.message))) for x in seen) == 1


def test_sound_data_and_one_outlier_are_no_misfit():
    campaign, y = boed.Campaign(line()), NOISE + 0.5 * X
    campaign.tell(X[:60, None], y[:60, None])
    with pytest.warns(boed.DataWarning, match="surprising"):
        campaign.tell([1.0], [9.0])
    campaign.tell(X[60:, None], y[60:, None])
    assert not campaign.misfits


def test_a_rare_outcome_that_never_comes_up_is_no_misfit():
    lapses = boed.Experiment({"rate": dist.Uniform(0.0, 0.04)}, lambda p, x: p["rate"][:, None] * x, dist.Bernoulli)
    campaign = boed.Campaign(lapses, candidates=[[1.0]])
    campaign.tell(np.ones((200, 1)), np.zeros((200, 1)))
    assert not campaign.misfits


def test_counts_that_scatter_too_much_and_the_undoing_of_them():
    prior = {"offset": dist.Uniform(10.0, 30.0), "slope": dist.Uniform(-5.0, 5.0)}
    campaign, rng = boed.Campaign(line(prior, lambda rate: dist.Poisson(rate))), np.random.default_rng(0)
    campaign.tell(X[:20, None], rng.poisson(20, (20, 1)))
    with pytest.warns(boed.DataWarning):
        campaign.tell(X[:, None], rng.negative_binomial(10, 1 / 3, (120, 1)))
    assert list(campaign.misfits) == ["noise"]
    campaign.undo()
    assert not campaign.misfits


def kalman(x, y, steps, noise):
    mean, covariance, evidence = np.zeros(2), np.eye(2), 0.0
    for index, (row, value) in enumerate(zip(np.vander(x, 2, True), y)):
        covariance = covariance + np.diag(np.square(steps)) * (index > 0)
        variance = row @ covariance @ row + noise**2
        evidence += stats.norm.logpdf(value, row @ mean, math.sqrt(variance))
        gain = covariance @ row / variance
        mean, covariance = mean + gain * (value - row @ mean), covariance - np.outer(gain, gain) * variance
        yield mean, np.sqrt(covariance.diagonal()), evidence


@pytest.mark.parametrize(("step", "noise", "count"), [(0.1, 1.0, 120), (0.3, 0.02, 12)])
def test_a_drifting_offset_and_a_fixed_slope_follow_the_kalman_filter(step, noise, count):
    campaign = boed.Campaign(line(noise=noise), drift={"offset": step})
    y = (step * np.random.default_rng(1).normal(size=120).cumsum() + 0.5 * X + noise * NOISE)[:count]
    for x, value, (mean, sd, evidence) in zip(X, y, kalman(X, y, [step, 0], noise)):
        campaign.tell([x], [value])
        draws = torch.stack(list(campaign.posterior.samples.values())).numpy()
        assert (np.abs(draws.mean(1) - mean) < 0.25 * sd).all() and draws.std(1) == pytest.approx(sd, rel=0.15)
        assert campaign.posterior.log_evidence == pytest.approx(evidence, abs=0.6)


def test_the_gain_allows_for_the_next_step_and_a_file_resumes(tmp_path):
    campaign = boed.Campaign(line({"offset": dist.Normal(0.0, 1.0), "slope": 0.0}), drift={"offset": 0.5})
    for y in NOISE[:12]:
        campaign.tell([0.0], [y])
    campaign.save(tmp_path / "drift.npz")
    resumed = boed.Campaign.load(tmp_path / "drift.npz", campaign._refinement.original)
    for one in (campaign, resumed):
        one.ask()
        predicted = (0.25 + math.sqrt(0.25**2 + 1)) / 2  # the steady state of the Riccati equation
        assert one.expected_gain == pytest.approx(math.log1p(predicted) / 2, rel=0.1)
        one.tell([0.0], [0.3])
    assert campaign.to_dataframe().equals(resumed.to_dataframe())
    with pytest.warns(boed.DataWarning, match="surprising"):
        campaign.tell([0.0], [9.0])
    campaign.undo(), campaign.undo()
    assert float(campaign.posterior.samples["offset"].mean()) == pytest.approx(
        resumed.to_dataframe()["offset median"][11], abs=0.08
    )


def test_a_drifting_parameter_stays_within_its_prior():
    campaign = boed.Campaign(line(BOUNDED), drift={"slope": 0.5})
    for _ in range(10):
        campaign.tell([1.0], [1.5])
    assert campaign.posterior.samples["slope"].abs().max() < 1


def test_drift_is_checked():
    with pytest.raises(ValueError, match="drifting parameter"):
        boed.Campaign(line(), drift={"ofset": 0.1})
    with pytest.raises(ValueError, match="standard deviation"):
        boed.Campaign(line(), drift={"offset": -0.1})
    with pytest.raises(boed.NotApplicableError, match="continuous"):
        boed.Campaign(line(NORMAL | {"slope": dist.Bernoulli(0.5)}), drift={"offset": 0.1})


def test_a_parameter_at_its_edge_is_named_though_another_makes_up_for_it():
    campaign, x = boed.Campaign(line(BOUNDED)), np.resize([0.5, 1.0], 120)
    with pytest.warns(boed.DataWarning):
        campaign.tell(x[:, None], (NOISE + 3.5 * x - 1)[:, None])
    assert "put slope beyond" in campaign.misfits["prior"]


def test_a_first_step_that_redraws_the_particles_does_not_look_random():
    campaign = boed.Campaign(boed.problems.linear_gaussian(num_points=1), drift={"theta0": 0.1})
    campaign.tell([1.0], [0.5])
    assert float(campaign.posterior.samples["theta0"].mean()) == pytest.approx(2 / 9, abs=0.06)

"""Long campaigns, their quick estimators and their stopping rules, against closed forms."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats
from scipy.special import entr

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
LINE, NORMAL = problems.linear_gaussian(num_points=1), {"m": dist.Normal(0.0, 1.0)}
QUANTILES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def scaled(params, design):
    return params["m"][:, None] * design


def level(noise=1.0, prior=NORMAL, simulator=scaled):
    return boed.Experiment(prior, simulator, boed.GaussianNoise(noise), {"gain": (0.1, 1.0)})


def counted(rows):
    def simulator(params, design):
        rows.append(len(design))
        return scaled(params, design)

    return simulator


def test_many_small_steps_give_the_exact_posterior_and_evidence():
    campaign, rng, x, y = boed.Campaign(LINE, min_gain=0), np.random.default_rng(0), [], []
    for _ in range(80):
        x.append(float(campaign.ask()))
        y.append(0.3 - 0.7 * x[-1] + 0.5 * rng.normal())
        campaign.tell([x[-1]], [y[-1]])
    matrix, draws = np.vander(x, 2, True), torch.stack(list(campaign.posterior.samples.values())).numpy()
    covariance = np.linalg.inv(np.eye(2) + matrix.T @ matrix / 0.25)
    assert draws.mean(1) == pytest.approx(covariance @ matrix.T @ y / 0.25, abs=0.005)
    assert draws.std(1) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.06)
    evidence = stats.multivariate_normal(cov=matrix @ matrix.T + 0.25 * np.eye(80)).logpdf(y)
    assert campaign.posterior.log_evidence == pytest.approx(evidence, abs=0.15)
    assert min(map(abs, x)) > 0.99 and abs(sum(x)) < 12  # half at each end is D-optimal
    assert campaign.to_dataframe()["theta1 sd"].iloc[-1] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.06)


def test_a_late_step_and_an_outlier_make_no_pass_over_the_data():
    rows, rng = [], np.random.default_rng(0)
    campaign = boed.Campaign(level(simulator=counted(rows)), min_gain=0)
    campaign.tell(x := rng.uniform(0.5, 1, (2000, 1)), x + rng.normal(size=x.shape))
    for _ in range(2):
        rows.clear()
        campaign.tell(design := campaign.ask(), design)
    assert sum(rows) < 30_000
    with pytest.warns(boed.DataWarning, match="surprising"):
        campaign.tell([1.0], [7.0])
    with pytest.raises(boed.UnexplainedDataError):
        campaign.tell([1.0], [1e4])
    assert sum(rows) < 3000 * 2000


def test_a_lost_mode_is_found_late_in_a_campaign():
    # At whole times the data cannot tell the frequency f from f + 1, and the prior all but rules out the second.
    prior = {
        "f": dist.MixtureSameFamily(
            dist.Categorical(torch.tensor([0.99, 0.01])), dist.Normal(torch.tensor([0.2, 1.2]), 0.02)
        )
    }
    wave = boed.Experiment(
        prior, lambda p, t: (2 * math.pi * p["f"][:, None] * t).sin(), boed.GaussianNoise(0.1), {"t": (0, 9)}
    )
    campaign, times = boed.Campaign(wave), torch.arange(40).double()[:, None] % 4 + 1
    campaign.tell(times, wave.predict({"f": 1.2}, times))
    particles = campaign._particles.particles[0].params
    particles["f"] %= 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", boed.DataWarning)
        campaign.tell([1.5], wave.predict({"f": 1.2}, [1.5]))
    assert float(campaign.posterior.samples["f"].median()) == pytest.approx(1.2, abs=0.003)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(-2, 2), st.floats(0.2, 5), st.integers(1, 3))
def test_the_gain_of_yes_or_no_answers_is_exact(shift, slope, count):
    experiment = boed.Experiment(
        NORMAL, lambda p, d: (slope * p["m"][:, None] + d).sigmoid(), lambda p: dist.Bernoulli(p)
    )
    campaign = boed.Campaign(experiment, candidates=[[shift]], min_gain=0)
    campaign.ask(count)
    table = stats.binom.pmf(np.arange(count + 1), count, stats.logistic.cdf(slope * QUANTILES + shift)[:, None])
    assert campaign.expected_gain == pytest.approx(entr(table.mean(0)).sum() - entr(table).sum(1).mean(), rel=0.07)


@pytest.mark.parametrize(
    ("noise", "information"),
    [
        (boed.GaussianNoise(1.0), 1),
        (boed.LogNormalNoise(0.01), 1),
        (lambda x: dist.Poisson(x), 0.01),
        (lambda x: dist.StudentT(4, x, 1.0), 5 / 7),
        (lambda x: dist.Normal(0 * x, x - 90), 0.02),
    ],
)
def test_a_small_gain_is_half_the_fisher_information_times_the_variance(noise, information):
    experiment = boed.Experiment(NORMAL, lambda p, d: 100 + 0.1 * scaled(p, d), noise, {"gain": (0.1, 1.0)})
    campaign = boed.Campaign(experiment, min_gain=0)
    assert float(campaign.ask()) > 0.9
    assert campaign.expected_gain == pytest.approx(information * 0.01 / 2, rel=0.12)


def test_a_rare_large_prediction_does_not_pass_for_a_gain():
    def simulator(params, design):  # the first has the larger variance, but tells only whether m is in its top 1%
        return torch.where(design == 0, 8.0 * (params["m"][:, None] > 2.33), 0.5 * params["m"][:, None])

    campaign = boed.Campaign(boed.Experiment(NORMAL, simulator, boed.GaussianNoise(1.0)), candidates=[[0.0], [1.0]])
    assert float(campaign.ask()) == 1 and campaign.expected_gain == pytest.approx(math.log(1.25) / 2, rel=0.08)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("nuisance", [0.0, 1.0, 100.0])
def test_a_small_gain_about_a_target(nuisance, size):
    prior = {"a": dist.Normal(torch.zeros(size), (0.04 * (1 + nuisance**2) / size) ** 0.5), "b": dist.Normal(0.0, 1.0)}
    experiment = boed.Experiment(prior, lambda p, d: p["a"].sum(1, True) + p["b"][:, None] * d, boed.GaussianNoise(1.0))
    campaigns = [boed.Campaign(experiment, seed, target="a", candidates=[[nuisance]], min_gain=0) for seed in range(6)]
    gains = [(campaign.ask(), campaign.expected_gain)[1] for campaign in campaigns]
    # By chance, 3000 particles correlate a with b. That moves one estimate by a fifth where b dominates.
    assert np.mean(gains) == pytest.approx(math.log(1.04) / 2, rel=0.2) and np.std(gains) < 0.3 * np.mean(gains)


def test_detail_in_a_target_is_not_smoothed_away():
    prior = {"a": dist.Uniform(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
    experiment = boed.Experiment(
        prior, lambda p, d: ((200 * p["a"][:, None]).sin() > 0) * d, lambda p: dist.Bernoulli(p)
    )
    campaign = boed.Campaign(experiment, target="a", candidates=[[1.0]])
    campaign.ask()
    assert 0.4 < campaign.expected_gain < math.log(2) + 0.02


def test_a_loop_ends_when_the_gain_is_small_and_warns_once():
    campaign, steps = boed.Campaign(level(), min_gain=0.1), 0
    while not campaign.finished:
        campaign.tell(campaign.ask(), [0.0])
        steps += 1
    assert steps == 4  # after n steps the next gains ½ log(1 + 1/(n + 1)), which is 0.112 for 3 and 0.091 for 4
    with pytest.warns(boed.BOEDWarning, match="add little"):
        campaign.tell(campaign.ask(), [0.0])
    campaign.tell(campaign.ask(), [0.0])
    assert campaign.finished and campaign.expected_gain is None


def test_a_cheap_step_or_a_limited_one_does_not_finish_a_campaign():
    experiment = boed.Experiment(
        NORMAL, lambda p, d: scaled(p, d.sqrt()), boed.GaussianNoise(1.0), {"seconds": (0.001, 10)}
    )
    thrifty, limited = boed.Campaign(experiment, cost=lambda design: design[0]), boed.Campaign(experiment)
    thrifty.ask(), limited.ask(fixed={"seconds": 0.001})
    for campaign in (thrifty, limited):
        assert campaign.expected_gain < 0.01 and not campaign.finished


def test_asking_whether_it_has_finished_changes_nothing():
    found = []
    for is_curious in (False, True):
        campaign = boed.Campaign(problems.michaelis_menten(), num_particles=500)
        for _ in range(6):
            assert not (is_curious and campaign.finished)
            campaign.tell(design := campaign.ask(), 150 * design / (60 + design))
        found.append(campaign.to_dataframe())
    assert found[0].equals(found[1])


@pytest.mark.parametrize("precision", [0.1, {"m": 0.1}])
def test_a_precision_outlasts_the_least_gain(precision):
    campaign, steps = boed.Campaign(level(), precision=precision), 0
    while not campaign.finished:
        campaign.tell(campaign.ask(), [0.0])
        steps += 1
    assert steps == pytest.approx(99, abs=10)  # the gain falls under 0.01 at step 49


@pytest.mark.parametrize("options", [{"precision": {"x": 0.1}}, {"precision": 0.0}, {"precision": {"m": [0.1, 0.1]}}])
def test_a_precision_is_checked(options):
    with pytest.raises(ValueError, match="precision"):
        boed.Campaign(level(), **options)


def test_limits_hold_for_one_step_and_only_narrow_the_designs():
    bounds = {"dose": (0, 10), "n": boed.Integer(1, 9), "probe": ["a", "b", "c"]}
    experiment = boed.Experiment(
        NORMAL, lambda p, d: scaled(p, (d + 1).prod(1, True)), boed.GaussianNoise(300.0), bounds
    )
    campaign = boed.Campaign(experiment, constraints=[boed.LinearConstraint({"dose": 1}, upper=9)])
    for limits, best in (
        ({"bounds": {"dose": (-5, 2), "n": (0, 3.5), "probe": ["a", "b"]}}, [2, 3, 1]),
        ({"bounds": {"dose": (3, 50), "n": (9, 20)}}, [9, 9, 2]),
        ({"fixed": {"probe": "a"}, "constraints": [lambda design: 4 - design[1]]}, [9, 4, 0]),
        ({"candidates": [{"dose": x, "n": 2, "probe": "b"} for x in (1.0, 5.0, 9.5, 11.0)]}, [5, 2, 1]),
        ({}, [9, 9, 2]),
    ):
        assert campaign.ask(**limits).tolist() == pytest.approx(best, abs=0.02)
    for limits in ({"bounds": {"dose": (11, 12)}}, {"fixed": {"dose": 11.0}}, {"candidates": [[20.0, 1, 0]]}):
        with pytest.raises(ValueError, match="campaign"):
            campaign.ask(**limits)


def test_candidates_that_may_not_repeat():
    campaign, left, order = boed.Campaign(level(), candidates=[0.2, 0.5, 0.9], min_gain=0), [0.2, 0.5, 0.9], []
    while left:
        order.append(float(campaign.ask(candidates=left)))
        campaign.tell(order[-1], 0.0)
        left.remove(order[-1])
    assert order == [0.9, 0.5, 0.2] and float(campaign.ask(bounds={"gain": (0, 0.6)})) == 0.5


@pytest.mark.parametrize("noise", [0.5, 5.0])
def test_a_pending_design_is_not_asked_for_again(noise):
    campaign = boed.Campaign(problems.linear_gaussian(2, 1, noise))
    first = campaign.ask()
    assert torch.equal(campaign.ask(), first) and torch.equal(campaign.ask(pending=[]), first)
    assert float(campaign.ask(pending=[first])) == pytest.approx(-float(first), abs=0.05)
    assert campaign.expected_gain == pytest.approx(math.log1p(2 / noise**2) / 2, rel=0.1)


def test_repeats_of_one_reading_may_be_a_flat_list():
    campaign = boed.Campaign(level())
    campaign.tell([1.0], [0.5, 1.0, 1.5])
    assert campaign.to_dataframe()["y"].tolist() == [0.5, 1.0, 1.5]
    assert float(campaign.posterior.samples["m"].mean()) == pytest.approx(0.75, abs=0.04)


def test_a_long_campaign_resumes_from_a_file_to_the_same_designs(tmp_path):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            threshold = pyro.sample("threshold", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Bernoulli(logits=design[..., 0] - threshold))

    for options in ({"bounds": {"x": (-3, 3)}}, {"candidates": torch.linspace(-3, 3, 21)[:, None]}):
        campaigns = [boed.Campaign(model, precision=0.01, **options)]
        for step in range(16):
            designs = [campaign.ask() for campaign in campaigns]
            assert all(torch.equal(x, designs[0]) for x in designs)
            if step == 10:
                campaigns[0].save(tmp_path / "asked.npz")
                campaigns.append(boed.Campaign.load(tmp_path / "asked.npz", model))
            for campaign in campaigns:
                campaign.tell(designs[0], step % 2)
        assert campaigns[0].to_dataframe().equals(campaigns[1].to_dataframe())


def test_the_gain_about_a_threshold_is_that_of_quadrature():
    prior = {"threshold": dist.Normal(0.0, 0.5), "lapse": dist.Uniform(0.0, 0.4)}
    experiment = boed.Experiment(
        prior,
        lambda p, x: (1 - p["lapse"][:, None]) * (x - p["threshold"][:, None]).sigmoid(),
        lambda p: dist.Bernoulli(p),
    )
    levels = np.linspace(-3, 3, 25)
    chances = 0.8 * stats.logistic.cdf(levels[:, None] - 0.5 * QUANTILES)  # the lapse rate averages out
    exact = stats.bernoulli.entropy(chances.mean(1)) - stats.bernoulli.entropy(chances).mean(1)
    campaign = boed.Campaign(experiment, target="threshold", candidates=levels[:, None])
    assert exact[levels == float(campaign.ask())] > 0.93 * exact.max()
    assert campaign.expected_gain == pytest.approx(exact.max(), rel=0.1)


def test_a_pending_design_under_noise_that_is_not_gaussian():
    experiment = boed.Experiment(NORMAL, scaled, lambda x: dist.StudentT(4, x, 1.0))
    for seed in range(3):
        campaign = boed.Campaign(experiment, seed, candidates=[[0.1]], min_gain=0)
        campaign.ask(pending=[[0.1]] * 3)
        assert campaign.expected_gain == pytest.approx(5 / 7 * 0.01 / 2, rel=0.25)


def test_candidates_of_a_step_keep_to_the_whole_numbers_of_the_campaign():
    bounds = {"x": (0, 1), "n": boed.Integer(1, 5)}
    experiment = boed.Experiment(NORMAL, lambda p, d: scaled(p, d.prod(1, True)), boed.GaussianNoise(1.0), bounds)
    assert boed.Campaign(experiment).ask(candidates=[[0.5, 2.0], [0.5, 2.5]]).tolist() == [0.5, 2.0]


def test_a_target_that_is_not_a_number_has_no_precision():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            pyro.deterministic("root", (a := pyro.sample("a", dist.Normal(1.0, 0.5))).sqrt(), event_dim=0)
            pyro.sample("y", dist.Normal(a * design[..., 0], 1.0))

    with pytest.raises(ValueError, match="root is NaN"):
        assert not boed.Campaign(model, bounds={"x": (0, 1)}, target="root", precision=0.001).finished


def test_repeats_of_a_choice_among_three():
    experiment = boed.Experiment(
        NORMAL, lambda p, d: scaled(p, d) * torch.arange(3), lambda x: dist.Categorical(logits=x)
    )
    campaign = boed.Campaign(experiment, candidates=[[1.0]])
    campaign.tell([1.0], [0, 2, 1])
    assert campaign.to_dataframe()["y"].tolist() == [0, 2, 1]

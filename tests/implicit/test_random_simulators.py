"""Random simulators, against models whose likelihood is known to the test and not to the package."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import stats
from scipy.special import entr

import pyro_rbf_boed as boed
from pyro_rbf_boed.implicit.conditional import ConditionalDensity
from pyro_rbf_boed.sampling.normal_scores import NormalScores

RATE, TIMES = stats.truncnorm(-1, np.inf, 1, 1), np.array([0.03, 0.1, 0.3, 1.2, 5.0, 15.0])
GRID = RATE.ppf((np.arange(2000) + 0.5) / 2000)
NORMAL = {"mean": dist.Normal(0.0, 1.0)}


def binomial_eig(time):
    table = stats.binom.pmf(np.arange(51), 50, -np.expm1(-GRID[:, None] * time))
    return entr(table.mean(0)).sum() - entr(table).sum(1).mean()


def record(rate, rng):
    return (rng.exponential(1 / rate, 50)[:, None] < TIMES).sum(0)


def count(rate, time, rng):
    return (rng.exponential(1 / rate, 50) < time).sum()


def death(rows=1, simulator=record):
    return boed.Experiment(
        {"rate": RATE}, simulator, None, vectorized=False, random=True, readout=boed.Readout(rows, TIMES)
    )


def timed(simulator=count):
    return boed.Experiment({"rate": RATE}, simulator, None, {"time": (0.05, 15.0)}, vectorized=False, random=True)


def scattered(params, design, rng):
    return params["mean"].numpy()[:, None] + 0.5 * rng.normal(size=design.shape)


def gaussian(noise=None, simulator=scattered, prior=NORMAL):
    return boed.Experiment(prior, simulator, noise, {"x": (0.0, 1.0)}, random=True)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.2, 3.0), st.integers(0, 99))
def test_normal_scores_invert_and_are_normal(shape, seed):
    x = torch.tensor(np.random.default_rng(seed).gamma(shape, size=(4000, 1))).log()
    scores = NormalScores(x)
    torch.testing.assert_close(scores.inverse(scores(x)), x)
    assert stats.kstest(scores(x)[:, 0], "norm").statistic < 0.01


@pytest.mark.parametrize(
    "errors", [lambda rng: rng.gamma(3, size=800), lambda rng: rng.choice([-3, 3], 800) + rng.normal(size=800)]
)
def test_a_conditional_density_integrates_to_one_and_is_that_of_its_draws(errors):
    torch.manual_seed(0)
    x = torch.randn(800, 1).double()
    density = ConditionalDensity(x, x, x + (x / 3).exp() * torch.tensor(errors(np.random.default_rng(0)))[:, None])
    grid, at = torch.linspace(-25, 40, 6501).double()[:, None], torch.ones(6501, 1).double()
    mass = (density.log_prob(at, at, grid).exp() * 0.01).cumsum(0)
    assert float(mass[-1]) == pytest.approx(1, abs=1e-3)
    assert stats.kstest(density.sample(at, at)[:, 0], lambda u: np.interp(u, grid[:, 0], mass)).statistic < 0.03


def test_the_death_process_has_its_exact_eig_within_the_stated_error():
    fast = death().with_surrogate(2000)
    estimate = boed.estimate_eig(fast, [1.2])
    assert (estimate.method, estimate.bound, estimate.num_simulations) == ("regression", "lower", 2000)
    assert abs(float(estimate) - binomial_eig(1.2)) < fast.surrogate.report([1.2]).eig_error < 0.05
    assert float(boed.estimate_eig(fast, [0.1])) == pytest.approx(binomial_eig(0.1), abs=0.05)
    assert fast.surrogate.num_simulations == 2000


def test_further_noise_adds_to_the_simulators_own():
    estimate = boed.estimate_eig(gaussian(boed.GaussianNoise(0.5)), [0.0])
    assert float(estimate) == pytest.approx(math.log(1 + 1 / 0.5) / 2, abs=0.05)


@pytest.mark.filterwarnings("ignore:The posterior that was fitted")
def test_outputs_that_say_nothing_give_no_information_however_many():
    estimate = boed.estimate_eig(
        gaussian(simulator=lambda p, d, rng: rng.normal(size=(len(d), 60))).with_surrogate(400), [0.0]
    )
    assert -0.06 < float(estimate) < 0.01


def test_a_target_and_a_correlated_prior():
    covariance = torch.tensor([[1.0, 0.8], [0.8, 1.0]])

    def first(p, d, rng):
        return p["x"][:, :1].numpy() + 0.5 * rng.normal(size=d.shape)

    correlated = gaussian(None, first, {"x": dist.MultivariateNormal(torch.zeros(2), covariance)})
    assert float(boed.estimate_eig(correlated, [0.0])) == pytest.approx(math.log(5) / 2, abs=0.06)

    def summed(p, d, rng):
        return scattered(p, d, rng) + p["other"].numpy()[:, None]

    estimate = boed.estimate_eig(
        gaussian(None, summed, NORMAL | {"other": dist.Normal(0.0, 1.0)}), [0.0], target="mean"
    )
    assert float(estimate) == pytest.approx(math.log(1 + 1 / 1.25) / 2, abs=0.04)


def test_a_posterior_of_two_peaks_gives_a_loose_bound_that_says_so():
    mirrored = gaussian(simulator=lambda p, d, rng: p["mean"].abs().numpy()[:, None] + 0.1 * rng.normal(size=d.shape))
    twin = boed.Experiment(NORMAL, lambda p, _: p["mean"].abs()[:, None], boed.GaussianNoise(0.1))
    with pytest.warns(boed.EstimateWarning, match="above this bound"):
        shortfall = float(boed.estimate_eig(twin, [0.0])) - float(
            boed.estimate_eig(fast := mirrored.with_surrogate(), [0.0])
        )
    assert shortfall > 0 and fast.surrogate.report([0.0]).eig_error == pytest.approx(shortfall, abs=0.07)


def test_rival_models():
    def shifted(by):
        return lambda p, d, rng: scattered(p, d, rng) + by

    rivals = boed.Experiment.from_models(
        {"low": (NORMAL, shifted(-1)), "high": (NORMAL, shifted(1))}, None, random=True
    )
    fast, y = rivals.with_surrogate(2000), np.linspace(-8, 8, 1601)
    densities = stats.norm.pdf(y, [[-1], [1]], 1.25**0.5)
    exact = (entr(densities.mean(0)).sum() - entr(densities[0]).sum()) * 0.01
    assert float(boed.estimate_eig(fast, [0.0], target="model")) == pytest.approx(exact, abs=0.04)
    posterior = boed.infer(fast, [0.0], [0.5])
    assert posterior.model_probabilities["high"] == pytest.approx(1 / (1 + math.exp(-0.8)), abs=0.06)
    assert float(posterior.samples["high.mean"].mean()) == pytest.approx(-0.4, abs=0.08)
    assert boed.forecast(fast, [0.0]).loc["model", "posterior_chance"] == pytest.approx(
        stats.norm.cdf(1.25**-0.5), abs=0.03
    )


def test_a_plain_model_needs_no_likelihood_either():
    def model(design):
        mean = pyro.sample("mean", dist.Normal(design.new_zeros(design.shape[:-1]), 1.0))
        pyro.sample("y", dist.Delta(mean + 0.5 * torch.randn_like(mean)))

    assert float(boed.estimate_eig(model, [0.0], "regression")) == pytest.approx(math.log(5) / 2, abs=0.05)


def test_methods_that_need_a_likelihood_are_refused():
    with pytest.raises(boed.NotApplicableError, match="random simulator lacks"):
        boed.estimate_eig(gaussian(boed.GaussianNoise(0.1)), [0.0], "reuse_nmc")
    with pytest.raises(boed.NotApplicableError, match="A plan needs a likelihood"):
        gaussian().joint(2)
    with pytest.raises(ValueError, match="options of an RBF surrogate"):
        gaussian().with_surrogate(tolerance=0.1)
    with pytest.raises(TypeError, match="only with random=True"):
        boed.Experiment(NORMAL, scattered, None)


@pytest.mark.slow
def test_pyros_estimators_use_the_same_paths():
    runs = []

    def counted(params, design, rng):
        runs.append(len(design))
        return scattered(params, design, rng)

    methods = {"regression": {}, "posterior": {"num_steps": 150}}
    table = boed.compare_estimators(gaussian(None, counted).with_surrogate(2000), [0.0], methods).to_dataframe()
    assert sum(runs) == 2000 and list(table["simulations"]) == [2000, 2000]
    assert (abs(table["estimate"] - math.log(5) / 2) < 3 * table["stderr"]).all()


def from_global_streams(rate, time):
    return np.random.binomial(50, 1 - math.exp(-rate * time)) + random.random() + float(torch.rand(()))


@pytest.mark.filterwarnings("ignore:The store's key cannot vouch")
@pytest.mark.parametrize("experiment", [timed(), timed(from_global_streams), gaussian()])
def test_runs_repeat_on_any_workers_and_from_the_store(experiment, tmp_path):
    def outputs(budget=300, **options):
        return experiment.with_surrogate(budget, **options).surrogate.paths(torch.ones(1).double())[1].records

    states = np.random.get_state()[1].copy(), random.getstate(), torch.get_rng_state()
    first = outputs()
    assert (np.random.get_state()[1] == states[0]).all() and random.getstate() == states[1]
    assert torch.get_rng_state().equal(states[2])
    with ThreadPoolExecutor(3) as executor:
        assert outputs(executor=executor).equal(first)
    assert outputs(store=tmp_path / "runs.db").equal(first)
    assert outputs(500, store=tmp_path / "runs.db")[:250].equal(first[:250])
    assert not outputs(seed=1).equal(first)
    assert not first[:24:2].equal(first[1:24:2])  # these share their parameters, so only the seed tells them apart


@pytest.mark.slow
def test_runs_repeat_in_other_processes():
    fast, spread = (timed().with_surrogate(400, **options) for options in ({}, {"workers": 2}))
    assert float(boed.estimate_eig(fast, [1.0])) == float(boed.estimate_eig(spread, [1.0]))


@pytest.mark.parametrize("across", [False, True])
def test_a_seed_that_is_fixed_inside_is_noticed(across):
    fixed = timed(lambda rate, time: count(rate, time, np.random.default_rng(0)))
    with pytest.warns(boed.SurrogateWarning, match="sets a seed of its own"):
        fixed.with_surrogate(200, across_designs=across).predict({"rate": 1.0}, [1.0])


def test_failed_runs_are_counted():
    def fragile(params, design, rng):
        return np.where(rng.random(design.shape) < 0.03, np.nan, scattered(params, design, rng))

    with pytest.warns(boed.SimulationWarning, match="failed"):
        estimate = boed.estimate_eig(gaussian(None, fragile).with_surrogate(1000), [0.0])
    assert 15 < estimate.num_failed < 50


@pytest.mark.parametrize("experiment", [death(), timed()])
def test_a_search_finds_the_best_time(experiment):
    best = boed.optimize_design(experiment, budget=1500)
    truth = binomial_eig(float(best.design))
    assert binomial_eig(1.2) - truth < 0.05 and abs(float(best.eig) - truth) < 0.07
    assert best.num_simulations == 1500 and "EIG" in repr(best) and best.plot().axes
    boed.forecast(best.experiment, best.design)
    assert best.experiment.surrogate.num_simulations == 1500


@pytest.mark.parametrize("counts", [[31], [33, 36, 29, 35, 34, 38, 30, 32]])
def test_the_posterior_is_the_exact_one(counts):
    weights = stats.binom.pmf(np.array(counts)[:, None], 50, -np.expm1(-1.2 * GRID)).prod(0)
    mean = np.average(GRID, weights=weights)
    sd = np.average((GRID - mean) ** 2, weights=weights) ** 0.5
    draws = boed.infer(death(), [1.2], np.array(counts)[:, None]).samples["rate"]
    assert float(draws.mean()) == pytest.approx(mean, abs=0.3 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


def test_missing_and_impossible_readings():
    fast = death(2).with_surrogate(1000)
    alone = boed.infer(death().with_surrogate(1000), [1.2], [31]).samples["rate"]
    partly = boed.infer(fast, [0.3, 1.2], [math.nan, 31])
    assert partly.num_missing == 1 and float(partly.samples["rate"].mean()) == pytest.approx(
        float(alone.mean()), abs=0.02
    )
    with pytest.warns(boed.DataWarning, match="outside all the simulated runs"):
        boed.infer(fast, [0.3, 1.2], [31, 10])  # a count of the infected never falls
    with pytest.raises(boed.UnexplainedDataError):
        boed.infer(fast, [0.3, 1.2], [1000, 3000])


def test_the_forecast_is_the_closed_form():
    table = boed.forecast(gaussian(), [0.0], [1, 4, 25])
    np.testing.assert_allclose(table["posterior_sd"], (1 + 4 * np.array([1, 4, 25])) ** -0.5, rtol=0.08)


@pytest.mark.slow
def test_a_campaign_follows_the_exact_posterior_and_resumes(tmp_path):
    campaign, rng, weights = boed.Campaign(death(), budget=800), np.random.default_rng(0), np.ones_like(GRID)
    for _ in range(3):
        time = float(campaign.ask())
        campaign.tell([time], [seen := count(1.7, time, rng)])
        weights *= stats.binom.pmf(seen, 50, -np.expm1(-time * GRID))
    mean, draws = np.average(GRID, weights=weights), campaign.posterior.samples["rate"]
    sd = np.average((GRID - mean) ** 2, weights=weights) ** 0.5
    assert float(draws.mean()) == pytest.approx(mean, abs=0.4 * sd) and float(draws.std()) == pytest.approx(sd, rel=0.2)
    assert campaign.num_simulations == 2400
    design = campaign.ask()
    campaign.save(tmp_path / "campaign.npz")
    loaded = boed.Campaign.load(tmp_path / "campaign.npz", death())
    for one in (campaign, loaded):
        one.tell(design, [40])
    assert loaded.posterior.samples["rate"].equal(campaign.posterior.samples["rate"])
    loaded.undo()
    assert loaded.posterior.samples["rate"].equal(draws)


def test_results_from_elsewhere_and_their_file(tmp_path):
    plan = boed.write_plan(death(1, None), None, tmp_path / "plan.csv", 1000)
    assert list(plan) == ["id", "rate", "seed"] and plan["seed"].is_unique
    results = pd.DataFrame([record(x, np.random.default_rng(seed)) for x, seed in zip(plan["rate"], plan["seed"])])
    results.add_prefix("y").assign(id=plan["id"]).to_csv(tmp_path / "results.csv", index=False)
    fast = boed.read_results(death(1, None), tmp_path / "plan.csv", tmp_path / "results.csv")
    best = boed.optimize_design(fast)
    assert best.readout.tolist() == [1.2] and float(best.eig) == pytest.approx(binomial_eig(1.2), abs=0.07)
    boed.save_surrogate(fast, tmp_path / "paths.npz")
    assert float(boed.estimate_eig(boed.load_surrogate(death(), tmp_path / "paths.npz"), [1.2])) == float(best.eig)
    with pytest.raises(boed.FormatError, match="random"):
        boed.load_surrogate(
            boed.Experiment({"rate": RATE}, None, boed.GaussianNoise(1.0), readout=fast.readout), tmp_path / "paths.npz"
        )


def test_runs_that_are_not_from_the_prior_are_refused():
    rates = np.linspace(0.1, 4, 500)
    outputs = np.array([record(x, np.random.default_rng(0)) for x in rates])
    with pytest.raises(ValueError, match="at draws from the prior"):
        boed.surrogate_from_arrays(death(1, None), {"rate": rates}, None, outputs)


@pytest.mark.filterwarnings("ignore:The posterior that was fitted")
@pytest.mark.parametrize("count", [3, 30])
def test_a_prior_of_a_few_values_gives_no_more_than_its_entropy(count):
    prior = {"mean": dist.Empirical(torch.linspace(0, 1, count), torch.zeros(count))}
    sharp = gaussian(None, lambda p, d, rng: p["mean"].numpy()[:, None] + 1e-3 * rng.normal(size=d.shape), prior)
    assert math.log(count) - 0.5 < float(boed.estimate_eig(sharp.with_surrogate(1000), [0.0])) < math.log(count) + 0.05


@pytest.mark.filterwarnings("ignore:The posterior that was fitted", "ignore:.*failed")
@pytest.mark.parametrize(
    "simulator",
    [
        lambda p, d, rng: np.hstack(
            [np.arange(len(d))[:, None] == 249, rng.normal(p["mean"][:, None], 1, (len(d), 9))]
        ),
        lambda p, d, rng: np.where(p["mean"] < 1.5, p["mean"].numpy() + 1e-9 * rng.random(len(d)), np.nan),
    ],
    ids=["a rare event", "next to no scatter"],
)
def test_degenerate_readings_give_a_finite_bound(simulator):
    assert 0.9 < float(boed.estimate_eig(gaussian(None, simulator).with_surrogate(400), [0.0])) < 21


def test_new_noise_is_applied_to_the_same_runs():
    fast = gaussian().with_surrogate(2000)
    boed.estimate_eig(fast, [0.0])
    fast.noise = boed.GaussianNoise(0.5)
    assert float(boed.estimate_eig(fast, [0.0])) == pytest.approx(math.log(3) / 2, abs=0.05)


def test_replicates_stay_with_the_prior_along_a_ridge_that_they_cannot_see():
    prior = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
    model = gaussian(None, lambda p, d, rng: (p["a"] - p["b"]).numpy()[:, None] + rng.normal(size=d.shape), prior)
    y, fast = 3 + np.random.default_rng(0).normal(size=(30, 1)), model.with_surrogate()
    a, b = (boed.infer(fast, [0.5], y).samples[name] for name in "ab")
    assert float((a - b).mean()) == pytest.approx(y.mean() * 60 / 61, abs=0.15)
    assert 0.9 < float((a - b).std()) / (2 / 61) ** 0.5 < 2  # few paths lie so far out, and it errs wide
    assert abs(float((a + b).mean())) < 0.6 and float((a + b).std()) == pytest.approx(2**0.5, rel=0.3)
    with pytest.warns(boed.SurrogateWarning, match="120 replicates are more precise"):
        boed.infer(fast, [0.5], np.tile(y, (4, 1)))


def test_a_simulator_that_takes_a_generator_is_told_to_declare_itself():
    with pytest.warns(boed.SimulationWarning, match="needs random=True"):
        boed.Experiment({"rate": RATE}, count, boed.GaussianNoise(1.0), {"time": (0.1, 1.0)}, vectorized=False)


def test_results_from_elsewhere_with_one_seed_or_one_setting_are_named(tmp_path):
    plan = boed.write_plan(timed(None), [[1.0]], tmp_path / "plan.csv", num_simulations=300)
    outputs = [count(rate, 1.0, np.random.default_rng(0)) for rate in plan["rate"]]
    pd.DataFrame({"id": plan["id"], "y": outputs}).to_csv(tmp_path / "results.csv", index=False)
    with pytest.warns(boed.SurrogateWarning, match="different seeds all agreed"):
        fast = boed.read_results(timed(None), tmp_path / "plan.csv", tmp_path / "results.csv")
    with pytest.raises(ValueError, match="All the results are at the settings"):
        boed.optimize_design(fast)

"""Searches over many settings and over plans, on linear models whose best design is known."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats
from scipy.special import xlogy

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

PEAKS = torch.tensor([0.2, 0.9, 0.5, 0.35, 0.7], dtype=torch.float64)
PRIOR = {"w": dist.Normal(torch.zeros(2), 1.0)}


def gains(params, x):
    """Two readings, one of each weight. Their gains are 1 at PEAKS, and fall away from there."""
    falls = (x - PEAKS).square()
    return params["w"] * torch.stack([falls[..., :3].sum(-1), falls[..., 2:].sum(-1)], -1).mul(-2).exp()


def exact(x, noise):
    return float((gains({"w": torch.ones(2)}, torch.as_tensor(x)) / noise).square().log1p().sum() / 2)


def peaked(noise=0.3, simulator=gains, **options):
    return boed.Experiment(PRIOR, simulator, boed.GaussianNoise(noise), {"x": [(0, 1)] * 5}, **options)


class Counted:
    def __init__(self, allowed=lambda x: True):
        self.runs, self.allowed = 0, allowed

    def __call__(self, w, x):
        assert self.allowed(x)
        self.runs += 1
        return gains({"w": torch.tensor(w)}, torch.tensor(x))


@pytest.mark.parametrize("strategy", ["auto", pytest.param("gradient", marks=pytest.mark.slow)])
def test_a_cheap_model_is_climbed_past_the_cap_of_log_n(strategy):
    found = boed.optimize_design(peaked(1e-4), strategy=strategy, num_samples=1000)
    assert found.design.tolist() == pytest.approx(PEAKS.tolist(), abs=0.01)
    assert float(found.eig) == pytest.approx(exact(PEAKS, 1e-4), abs=0.1) and found.converged
    assert found.strategy == strategy.replace("auto", "exchange") and "from several starts" in str(found)
    assert all(low <= x <= high < low + 0.5 for x, (low, high) in zip(PEAKS, found.ties.values()))


def test_ascend_design_does_not_stop_at_log_n():
    found = boed.ascend_design(peaked(1e-4), 80, num_starts=1, batch_size=128, num_samples=1000)
    assert exact(found.design, 1e-4) > exact(PEAKS, 1e-4) - 0.02 and float(found.eig) > 18


def test_a_budget_is_spent_locally_and_never_exceeded():
    simulator = Counted()
    found = boed.optimize_design(peaked(0.01, simulator, vectorized=False), budget=150)
    assert found.strategy == "local" and simulator.runs == found.num_simulations <= 150
    assert exact(found.design, 0.01) > exact(PEAKS, 0.01) - 0.05
    assert float(found.eig) == pytest.approx(exact(found.design, 0.01), abs=0.08)
    assert not found.converged and "has not converged" in str(found) and found.plot().axes
    assert boed.forecast(found.experiment, found.design).posterior_sd.tolist() == pytest.approx([0.01] * 2, rel=0.15)
    assert simulator.runs == found.num_simulations


@pytest.mark.slow
def test_a_local_search_resumes_from_a_store_and_takes_a_plain_model(tmp_path, capfd):
    def loud(w, design):
        print("run")
        return gains({"w": torch.tensor(w)}, torch.tensor(design))

    def search():
        fast = boed.RBFSurrogate(loud, PRIOR, vectorized=False)

        def model(design):
            with pyro.plate_stack("designs", design.shape[:-1]):
                w = pyro.sample("w", PRIOR["w"].to_event(1))
                pyro.sample("y", dist.Normal(fast(w, design), 0.05).to_event(1))

        return boed.optimize_design(model, budget=150, bounds={"x": [(0, 1)] * 5}, store=tmp_path / "runs.sqlite")

    found = search()
    assert found.strategy == "local" and exact(found.design, 0.05) > exact(PEAKS, 0.05) - 0.05
    assert 100 < capfd.readouterr().out.count("run") <= found.num_simulations <= 150
    assert torch.equal(search().design, found.design) and not capfd.readouterr().out


@pytest.mark.parametrize("budget", [pytest.param(None, marks=pytest.mark.slow), 200])
def test_a_search_ends_on_a_curved_constraint_and_never_simulates_beyond_it(budget):
    def room(x):
        return 1 - np.sum(x**2)

    best = optimize.minimize(lambda x: -exact(x, 0.01), np.full(5, 0.3), constraints={"type": "ineq", "fun": room})
    experiment = peaked(0.01, Counted(lambda x: room(x) > -1e-8), vectorized=False)
    found = boed.optimize_design(experiment, budget=budget, constraints=[room])
    assert exact(found.design, 0.01) > -best.fun - 0.05 and float(found.eig) == pytest.approx(-best.fun, abs=0.12)


def test_a_start_that_no_search_could_find_is_kept():
    def spiked(params, x):
        return gains(params, x) * (1 + 50 * (x == 0.123).all(-1, keepdim=True))

    for budget in (None, 120):
        found = boed.optimize_design(peaked(1.0, spiked), budget=budget, start={"x": [0.123] * 5}, num_samples=500)
        assert found.design.tolist() == [0.123] * 5


@pytest.mark.slow
@pytest.mark.parametrize("start", [None, [0.9] * 5])
def test_a_local_search_keeps_out_of_where_the_simulator_fails(start):
    def fragile(params, x):
        return gains(params, x).where(x[:, 1:2] < 0.6, math.nan)

    with pytest.warns(boed.SimulationWarning):
        found = boed.optimize_design(peaked(0.05, fragile), budget=250, start=start)
    assert found.num_simulations <= 250 and found.to_dataframe().eig.isna().sum() == (start is not None)
    assert found.design[1] < 0.6 and exact(found.design, 0.05) > exact([0.2, 0.6, 0.5, 0.35, 0.7], 0.05) - 0.2


def test_a_local_search_that_cannot_be_paid_for_is_refused():
    with pytest.raises(boed.NotApplicableError, match="more than 20 simulations"):
        boed.optimize_design(peaked(), budget=20, strategy="local")
    with pytest.raises(ValueError, match="needs a budget"):
        boed.optimize_design(peaked(), strategy="local")


@pytest.mark.slow
def test_counts_are_climbed_by_their_score_function():
    def exact_counts(t):
        rate = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.5)
        chance = stats.binom.pmf(np.arange(11), 10, np.exp(-rate * t)[:, None])
        return xlogy(chance, chance).sum(1).mean() - xlogy(chance.mean(0), chance.mean(0)).sum()

    survivors = boed.Experiment(
        {"rate": dist.LogNormal(0.0, 0.5)},
        lambda p, t: torch.exp(-p["rate"][:, None] * t),
        lambda p: dist.Binomial(10, p),
        {"t": (0, 6)},
    )
    found = boed.optimize_design(survivors)
    assert found.strategy == "gradient"
    assert exact_counts(float(found.design)) > max(map(exact_counts, np.linspace(0.5, 3, 51))) - 0.002


@pytest.mark.parametrize("kind", [dist.Bernoulli, dist.Poisson])
def test_the_fisher_information_of_counts_is_exact(kind):
    mean, slope = 0.3, 0.01
    counts = boed.Experiment(
        {"a": dist.Normal(0.0, 1.0)}, lambda p, d: (mean + slope * p["a"][:, None]).expand(-1, 500), lambda p: kind(p)
    )
    expected = math.log1p(500 * slope**2 / float(kind(torch.tensor(mean)).variance)) / 2
    for method, tolerance in (("fisher", 0.002), ("reuse_nmc", 0.02)):
        assert float(boed.estimate_eig(counts, [0.0], method)) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("budget", [None, 60])
def test_three_runs_for_a_parabola_go_to_the_ends_and_the_middle(budget):
    found = boed.optimize_design(problems.linear_gaussian(3, 1, 0.1).joint(3), budget=budget, num_samples=1000)
    assert found.design.shape == (3, 1) and found.design[:, 0].tolist() == pytest.approx([-1, 0, 1], abs=0.1)
    assert budget is None or found.num_simulations == budget
    assert float(found.eig) == pytest.approx(
        float(problems.linear_gaussian(3, 3, 0.1).exact_eig([-1, 0, 1.0])), abs=0.15
    )


def test_runs_keep_a_shared_setting_equal():
    def both(params, design):  # the probe sees the first weight at 0, and less of the second at 1
        return params["w"][:, :1].lerp(0.8 * params["w"][:, 1:], design[:, :1]) * (2 - (design[:, 1:] - 0.4).square())

    run = boed.Experiment(PRIOR, both, boed.GaussianNoise(0.01), {"probe": (0, 1), "angle": (0, 1)})
    free, tied = (boed.optimize_design(run.joint(2, x), method="fisher").named_design for x in ((), ["probe"]))
    assert free == {"probe": pytest.approx([0, 1]), "angle": pytest.approx([0.4, 0.4], abs=0.03)}
    assert tied == {"probe": pytest.approx([0, 0]), "angle": pytest.approx([0.4, 0.4], abs=0.03)}


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), ["readout"]])
def test_each_run_of_a_plan_has_rows_that_keep_the_rules(shared):
    x = torch.linspace(-1, 1, 21).double()
    prior = {"w": dist.Normal(torch.zeros(4), 1.0)}
    readout = boed.Readout(2, x, min_gap=1.0)
    cubic = boed.Experiment(
        prior, lambda p: p["w"] @ x ** torch.arange(4)[:, None], boed.GaussianNoise(0.01), readout=readout
    )
    found = boed.optimize_design(cubic.joint(2, shared), budget=20)
    assert (found.design.diff().abs() >= 1 - 1e-6).all() and found.readout.shape == (2, 2)
    wanted = [-1, -1, 1, 1] if shared else [-1, -0.45, 0.45, 1]  # the D-optimal points of a cubic are ±1 and ±1/√5
    assert found.design.flatten().sort().values.tolist() == pytest.approx(wanted, abs=0.06)
    certified = boed.certify_eig(found.experiment, found.design, 20)
    assert float(certified) == pytest.approx(float(found.eig), abs=4 * float(certified.stderr))


@pytest.mark.slow
def test_many_settings_and_a_readout_take_turns():
    times = torch.linspace(0, 1, 21).double()

    def record(params, x):
        return gains(params, x) @ torch.stack([(-((times - t) ** 2) * 30).exp() for t in (0.2, 0.75)])

    found = boed.optimize_design(peaked(0.01, record, readout=boed.Readout(2, times)), budget=200)
    assert found.strategy == "local" and found.readout.tolist() == pytest.approx([0.2, 0.75])
    assert exact(found.design[:5], 0.01) > exact(PEAKS, 0.01) - 0.05 and found.num_simulations <= 200
    assert str(found) and found.plot().axes


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 200])
def test_a_mixture_is_searched_along_its_equality(budget):
    best = optimize.minimize(
        lambda x: -exact(x, 0.01),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    found = boed.optimize_design(peaked(0.01), budget=budget, constraints=[boed.LinearConstraint({"x": 1}, 1, 1)])
    assert float(found.design.sum()) == pytest.approx(1) and exact(found.design, 0.01) > -best.fun - 0.05


def test_a_transposed_plan_is_no_start():
    with pytest.raises(ValueError, match=r"not the shape \[5, 2\]"):
        boed.optimize_design(peaked().joint(2), start=torch.zeros(5, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SurrogateWarning")
@pytest.mark.parametrize("seed", [0, 5])
def test_a_reading_that_is_flat_at_time_zero_is_moved_off_it(seed):
    def level(clearance, volume, ka, t):
        return 100 / volume * ka / (ka - clearance / volume) * (np.exp(-clearance / volume * t) - np.exp(-ka * t))

    prior = {
        "clearance": dist.LogNormal(-1.9, 0.26),
        "volume": dist.LogNormal(2.08, 0.14),
        "ka": dist.LogNormal(0.0, 0.77),
    }
    noise = boed.GaussianNoise(lambda m: (0.01 * m**2 + 0.25) ** 0.5)
    hours = boed.Experiment(prior, level, noise, {"t": [boed.Integer(0, 120)] * 3}, vectorized=False)
    gaps = [boed.LinearConstraint({"t": row}, lower=1) for row in np.diff(np.eye(3), axis=0)]
    first, second, last = boed.optimize_design(hours, seed=seed, budget=150, constraints=gaps).design
    assert first == 1 and 4 <= second <= 10 and 50 <= last <= 100  # nested Monte Carlo has the best at 1, 6 and 72

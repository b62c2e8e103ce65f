"""Files written by released versions. They must open in every later one."""

import math
import runpy
import shutil
import sqlite3
import sys
import warnings
from contextlib import closing
from pathlib import Path

import pyro.distributions as dist
import pytest

import pyro_rbf_boed as boed
from pyro_rbf_boed.simulation.store import Store

FIRST, SECOND = (Path(__file__).parent / version for version in "12")
simulate_all = runpy.run_path(str(FIRST / "kinds.py"))["simulate_all"]
PROBLEM = boed.problems.huan_marzouk()
EXACT = 0.5**3 + 0.5 * 2.718281828**-0.8  # at θ = 0.5 and d = 1


def test_a_version_1_surrogate():
    fast = boed.load_surrogate(
        boed.Experiment(PROBLEM.prior, None, PROBLEM.noise, PROBLEM.bounds), FIRST / "surrogate.npz"
    )
    assert float(fast.predict({"theta": 0.5}, [1.0])) == pytest.approx(EXACT, abs=1e-4)


def test_a_version_1_plan():
    fast = boed.read_results(PROBLEM, FIRST / "plan.csv", FIRST / "results.csv")
    assert float(fast.predict({"theta": 0.5}, [1.0])) == pytest.approx(EXACT, abs=1e-4)


def test_a_version_1_store(tmp_path):
    def simulator(params, design):
        raise AssertionError("the store has every result")

    simulator.identity = "version 1"
    store = shutil.copy(FIRST / "store.sqlite", tmp_path)
    fast = boed.Experiment(PROBLEM.prior, simulator, PROBLEM.noise).with_surrogate(16, store=store)
    outputs = fast.surrogate.simulate({"theta": PROBLEM.check_design([0.5])}, PROBLEM.check_design([[1.0]]))
    assert float(outputs) == pytest.approx(EXACT)


def test_a_version_1_store_pays_for_a_whole_fit_though_the_nodes_are_now_chosen_otherwise(tmp_path):
    def simulator(params, design):
        raise AssertionError("the store has every result")

    simulator.identity = "two parameters"  # sin(a·d) + b and exp(a − b)
    experiment = boed.Experiment({"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 0.5)}, simulator, PROBLEM.noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", boed.SurrogateWarning)
        fast = experiment.with_surrogate(30, store=shutil.copy(FIRST / "rounds.sqlite", tmp_path))
        assert fast.predict({"a": 0.5, "b": 0.5}, [1.0]).tolist() == pytest.approx([math.sin(0.5) + 0.5, 1], abs=0.02)
    assert (fast.surrogate.num_simulations, fast.surrogate.report([1.0]).failures) == (30, [])


def test_a_version_2_surrogate_with_a_link_and_a_jump():
    fast = boed.load_surrogate(
        boed.Experiment({"x": dist.Uniform(0.0, 1.0)}, None, boed.GaussianNoise(0.05)), SECOND / "surrogate.npz"
    )
    outputs = fast.predict({"x": [0.2, 0.8]}, [0.0])  # exp(4x), and x − 2 past one half
    assert outputs.flatten().tolist() == pytest.approx([math.exp(0.8), 0.2, math.exp(3.2), -1.2], abs=1e-6)


def test_a_version_1_posterior():
    posterior = boed.Posterior.load(FIRST / "posterior.json")
    experiment = boed.imr.Lab.from_posterior(posterior).experiment(posterior)
    assert experiment.prior.sample(1000)["mu"].median() == pytest.approx(0.1, rel=0.25)


def test_a_version_1_campaign():
    campaign = boed.Campaign.load(FIRST / "campaign.npz", PROBLEM.with_surrogate(24))
    assert campaign.to_dataframe()[["d", "y"]].to_numpy().tolist() == [[1.0, pytest.approx(EXACT)]]
    campaign.tell([1.0], [EXACT])
    assert float(campaign.posterior.samples["theta"].mean()) == pytest.approx(0.5, abs=0.003)
    assert campaign.num_simulations == 48


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SurrogateWarning")
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a key holds the bytecode of the Python that wrote it")
def test_a_version_1_store_of_every_kind_of_simulator(tmp_path):
    """``kinds.sqlite`` holds what ``simulate_all`` asked of commit 2001dc4, where the table's gain was 1."""
    store = Store(shutil.copy(FIRST / "kinds.sqlite", tmp_path))
    before = len(store)
    with pytest.warns(boed.StoreWarning, match="first release.* and agreed") as caught:
        outputs = simulate_all(store.path, 5.0)
    assert sum(x.category is boed.StoreWarning for x in caught) == 1
    assert outputs["labelled"] == outputs["plain"] == [0.5, 1.0] and outputs["wrapped"] == pytest.approx(1.0)
    assert outputs["table"] == [2.5, 5.0]
    assert len(store) == before + 2  # the table's rows


@pytest.mark.filterwarnings("error::pyro_rbf_boed.StoreWarning")
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a key holds the bytecode of the Python that wrote it")
def test_a_store_of_the_second_release_answers_for_every_way_of_calling_a_simulator(tmp_path):
    folder = FIRST.with_name("794e87a")
    store = Store(shutil.copy(folder / "adapters.sqlite", tmp_path))
    before = len(store), len(store.entries())
    outputs = runpy.run_path(str(folder / "adapters.py"))["simulate_all"](store.path)
    assert (len(store), len(store.entries())) == before  # a run that was not found would have been added
    exact = {"one run": 15, "one run, by dict": 1.5, "integers": 2, "matrix": 2.5, "wrapped, integers": 4}
    assert {name: outputs[name] for name in exact} == pytest.approx(exact)


def test_the_documented_way_to_claim_old_results(tmp_path):
    def simulator(params, design):
        raise AssertionError("the store has every result")

    simulator.identity, store = "my model", shutil.copy(FIRST / "kinds.sqlite", tmp_path)
    with closing(sqlite3.connect(store)) as db:
        db.executescript((FIRST.parents[2] / "docs" / "files.md").read_text("utf-8").split("```sql")[1].split("```")[0])
    fast = boed.Experiment({"k": dist.Uniform(0.5, 1.5)}, simulator, PROBLEM.noise).with_surrogate(store=store)
    assert float(fast.surrogate.simulate({"k": PROBLEM.check_design([0.5])}, PROBLEM.check_design([[1.0]]))) == 0.5


def test_a_campaign_of_the_second_release_goes_on():
    line = boed.problems.linear_gaussian(num_points=1)
    campaign = boed.Campaign.load(FIRST.with_name("794e87a") / "campaign.npz", line)
    assert campaign.expected_gain == pytest.approx(1.1, abs=0.2) and not campaign.finished  # ½ log 9, at the other end
    for _ in range(8):
        campaign.tell(x := campaign.ask(), 0.5 * x)
    assert float(campaign.posterior.samples["theta1"].mean()) == pytest.approx(0.5, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1", "794e87a"])
def test_a_released_posterior_plans_the_next_shots(release):
    advice = boed.imr.next_shot(boed.Posterior.load(FIRST.with_name(release) / "posterior.json"), num_shots=3)
    assert (
        0 < advice.best.eig < 3
        and advice.plan_eig > 0
        and advice.plan.shots.sum() == 3
        and "For 3 shots" in repr(advice)
    )

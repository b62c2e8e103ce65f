"""Files written by released versions. They must open in every later one."""

import shutil
from pathlib import Path

import pytest

import pyro_rbf_boed as boed

FIRST = Path(__file__).parent / "1"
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


def test_a_version_1_posterior():
    posterior = boed.Posterior.load(FIRST / "posterior.json")
    experiment = boed.imr.Lab.from_posterior(posterior).experiment(posterior)
    assert experiment.prior.sample(1000)["mu"].median() == pytest.approx(0.1, rel=0.25)

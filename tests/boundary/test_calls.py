"""How a simulator is called: its random streams, its errors, its thread, and the count of its runs."""

import hashlib
import math
import random
import runpy
import signal
import sqlite3
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.integrate import ODEintWarning, odeint

import pyro_rbf_boed as boed
from pyro_rbf_boed.simulation.keys import arrays

PRIOR, NOISE, BOUNDS = {"a": dist.Normal(0.0, 1.0)}, boed.GaussianNoise(1.0), {"t": (0, 3)}
MEDDLING = [lambda: torch.manual_seed(0), lambda: pyro.set_rng_seed(0), lambda: torch.randn(7)]


def line(meddle=lambda: None):
    def simulator(params, design):
        meddle()
        return params["a"][:, None] * design

    return boed.Experiment(PRIOR, simulator, NOISE, BOUNDS)


def plain(meddle=lambda: None):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a = pyro.sample("a", PRIOR["a"])
            meddle()
            pyro.sample("y", dist.Normal(a * design[..., 0], 1.0))

    return model


@pytest.mark.parametrize("meddle", MEDDLING)
@pytest.mark.parametrize("make", [line, plain, lambda *x: line(*x).with_surrogate(10)])
def test_a_simulators_use_of_a_random_stream_changes_no_result(make, meddle):
    found, expected = (boed.estimate_eig(model, [1.0], num_samples=2000) for model in (make(meddle), make()))
    assert float(found) == float(expected) == pytest.approx(math.log(2) / 2, abs=0.04)
    found, expected = (boed.infer(model, [1.0], [2.0], 200).samples["a"] for model in (make(meddle), make()))
    assert torch.equal(found, expected)


def test_nor_does_that_of_the_users_other_functions():
    def results(meddle):
        def meddling(function):
            return lambda x: (meddle(), function(x))[1]

        prior = {"b": PRIOR["a"], "a": meddling(lambda earlier: dist.Normal(earlier["b"], 1.0))}
        model = boed.Experiment(prior, line().simulator, meddling(lambda mean: dist.Normal(mean, 1.0)), BOUNDS)
        return (
            float(boed.estimate_eig(model, [1.0], num_samples=500)),
            boed.optimize_design(model, 4, strategy="random", num_samples=100, callback=meddling(str)).design.item(),
            boed.Campaign(model, num_particles=200, cost=meddling(lambda d: 1 + d[0])).ask().item(),
        )

    assert results(MEDDLING[0]) == results(lambda: None)


def test_threads_that_set_the_seed_change_no_result():
    with ThreadPoolExecutor(3) as pool:
        models = (line(*x).with_surrogate(12, executor=pool) for x in ([MEDDLING[0]], []))
        assert len({float(boed.estimate_eig(model, [1.0], num_samples=500)) for model in models}) == 1


def test_a_simulators_draws_are_fresh_and_are_not_the_noise():
    scatter = boed.Experiment(PRIOR, lambda p, d: torch.randn(len(d), 1, dtype=torch.float64), NOISE)
    assert scatter(torch.ones(4000, 1)).var() == pytest.approx(2, abs=0.15)
    assert len({scatter.predict({"a": 0.0}, [1.0]).item() for _ in range(3)}) == 3
    assert len({line(MEDDLING[0])([1.0]).item() for _ in range(3)}) == 3


@pytest.mark.slow
def test_pythons_own_stream_neither_steers_a_mixed_search_nor_is_moved_by_it():
    bounds = {"t": (0, 1), "n": boed.Integer(1, 30), "kind": list("abcdefghijklmnopqrstuvwxyz")}
    model = boed.Experiment(PRIOR, lambda p, d: p["a"][:, None] * d.sum(1, keepdim=True).sin(), NOISE, bounds)
    tables = []
    for seed in (1, 2):
        random.seed(seed)
        state = random.getstate()
        tables.append(boed.optimize_design(model, 8, num_samples=100).to_dataframe())
        assert random.getstate() == state
    assert tables[0].equals(tables[1])


@pytest.mark.parametrize(
    "error", [RuntimeError("took too long"), RuntimeError("integer overflow"), TypeError("no"), IndexError("no")]
)
def test_a_run_that_fails_is_not_run_again(error):
    calls = []

    def solver(a, t):
        calls.append(a)
        if len(calls) == 1 or a > 1.8:
            raise error
        return a * t

    with pytest.warns(boed.SimulationWarning):
        boed.Experiment(PRIOR, solver, NOISE, BOUNDS, vectorized=False).with_surrogate(40).predict({"a": 0.0}, [2.0])
    assert len(calls) == 40


def test_a_solvers_warning_that_is_an_error_fails_one_run():
    def solver(a, t):
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            return odeint(lambda y, _: -y, 1.0, [0, t], mxstep=1 if a > 1 else 500)[-1]

    with pytest.warns(boed.SimulationWarning, match="ODEintWarning"):
        outputs = boed.Experiment(PRIOR, solver, NOISE, BOUNDS, vectorized=False).predict({"a": [0.0, 2.0]}, [1.0])
    assert outputs.nan_to_num(-1)[:, 0].tolist() == pytest.approx([math.exp(-1), -1])


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
def test_a_timeout_leaves_a_simulator_that_cannot_travel_in_its_own_thread(tmp_path):
    materials = sqlite3.connect(":memory:")

    def solver(a, t):
        time.sleep(60 * (a > 2.2))
        return a * t * materials.execute("SELECT 2").fetchone()[0]

    fast = boed.Experiment(PRIOR, solver, NOISE, BOUNDS, vectorized=False).with_surrogate(8, timeout=0.3)
    handler = signal.getsignal(signal.SIGALRM)
    with pytest.warns(boed.SimulationWarning, match="timed out"):
        outputs = fast.surrogate.simulate({"a": torch.tensor([1.0, 3.0]).double()}, torch.ones(2, 1).double())
    assert outputs.nan_to_num(-1).tolist() == [[2], [-1]] and signal.getsignal(signal.SIGALRM) is handler
    (script := tmp_path / "script.py").write_text(
        "import sqlite3\nmaterials = sqlite3.connect(':memory:')\n"
        "def solver(a, t): return a * t * materials.execute('SELECT 2').fetchone()[0]\n"
        "found = make(solver).with_surrogate(8, timeout=30).predict({'a': 1.0}, [1.0]).item()"
    )
    make = {"make": lambda run: boed.Experiment(PRIOR, run, NOISE, BOUNDS, vectorized=False)}
    assert runpy.run_path(str(script), make, "__main__")["found"] == pytest.approx(2)


@pytest.mark.parametrize("make", [np.ones, torch.ones])
def test_a_large_mesh_is_not_hashed_on_every_call_and_a_change_is_still_noticed(make, monkeypatch):
    mesh, hashes = make(200_000), []
    monkeypatch.setattr(arrays, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(arrays, "hashlib", SimpleNamespace(sha256=lambda x: hashes.append(x) or hashlib.sha256(x)))
    fast = boed.Experiment(PRIOR, lambda p, d: p["a"][:, None] * float(mesh[7]), NOISE).with_surrogate(10)
    wrapped = boed.RBFSurrogate(lambda a, t, table: a[:, None] * float(table[7]), PRIOR, 10)
    for count in (2, 30):
        hashes.clear()
        for _ in range(count):
            assert fast.predict({"a": 1.0}, [1.0]).item() == pytest.approx(wrapped(1.0, [1.0], mesh).item())
    assert not hashes
    mesh[7] = 3  # between the elements that are sampled
    with pytest.warns(boed.SurrogateWarning, match="has changed"):
        assert float(boed.estimate_eig(fast, [1.0])) == pytest.approx(math.log(10) / 2, abs=0.04)
    mesh *= 2
    assert wrapped(1.0, [1.0], mesh).item() == pytest.approx(6)


@pytest.fixture
def inner():
    rows = []

    def solver(a, t):
        rows.append(len(a))
        return a[:, None] * t

    solver.deterministic = True
    return boed.RBFSurrogate(solver, PRIOR, 10), rows


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer", [lambda f, p, d: 2 * f(p["a"], d), lambda f, p, d: {"x": f(p["a"], d), "z": f(p["a"], 3 - d / 9)}]
)
def test_a_budget_covers_a_surrogate_inside_the_simulator(inner, outer):
    fast, rows = inner
    model = boed.Experiment(PRIOR, lambda p, d: outer(fast, p, d), NOISE, BOUNDS)
    best = boed.optimize_design(model, 6, budget=24, num_samples=200)
    assert best.num_simulations == sum(rows) <= 24 and best.design.item() > 2.7
    rows.clear()
    campaign = boed.Campaign(model, budget=24, num_particles=200)
    campaign.tell(campaign.ask(), [1.0] * (1 + isinstance(outer(lambda *_: 1, {"a": 1}, 1), dict)))
    assert campaign.num_simulations == sum(rows) <= 24
    with pytest.raises(ValueError, match="beyond the budget"):
        boed.optimize_design(model.with_surrogate(), budget=24)


def test_a_fitted_table_inside_an_expensive_simulator_leaves_it_the_budget(inner):
    (table, _), runs = inner, []
    table(0.0, [1.0])
    model = boed.Experiment(PRIOR, lambda a, t: runs.append(a) or t * table(a, [1.0]), NOISE, BOUNDS, vectorized=False)
    assert boed.optimize_design(model, 4, budget=20, num_samples=200).num_simulations == len(runs) == 20


def test_inference_counts_a_surrogate_inside_the_simulator(inner):
    fast, rows = inner
    model = boed.Experiment(PRIOR, lambda p, d: 2 * fast(p["a"], d), NOISE).with_surrogate(20)
    assert boed.infer(model, [1.0], [0.5], 200).num_simulations == 20 + sum(rows) == 30


def test_a_cost_may_call_a_surrogate():
    price = boed.RBFSurrogate(lambda t: 1 + t**2, {"t": dist.Uniform(0.0, 3.0)}, 10)
    campaign = boed.Campaign(line().with_surrogate(20), cost=lambda d: price(d[0]), candidates=[[0.2], [1.0], [3.0]])
    assert campaign.ask().tolist() == [1.0]  # where log(1 + t²) / (1 + t²) is highest
    assert campaign.num_simulations == 9 + price.num_simulations

import math
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.simulation.store import Store

PROBLEM = problems.huan_marzouk()


def eig(simulator=PROBLEM.simulator, **options):
    fast = boed.Experiment(PROBLEM.prior, simulator, boed.GaussianNoise(0.1)).with_surrogate(24, **options)
    return boed.estimate_eig(fast, [0.5], num_samples=1000)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_executor_or_the_order():
    def uneven(params, design):
        time.sleep(0.02 * float(params["theta"][0]))
        return PROBLEM.simulator(params, design)

    with ThreadPoolExecutor(8) as threads, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert [float(eig(uneven, executor=threads)), float(eig(executor=processes))] == pytest.approx(
            [float(eig())] * 2, abs=1e-12
        )
        assert float(eig(uneven, executor=processes)) == pytest.approx(float(eig()), abs=1e-12)


@pytest.mark.slow
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, simulator = tmp_path / "killed", PROBLEM.simulator

    def fatal_once(params, design):
        if params["theta"][0] > 0.9 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return simulator(params, design)

    distributed.protocol.pickle.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    settings = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert float(eig(fatal_once, executor=client)) == pytest.approx(float(eig()), abs=1e-12)
    assert marker.exists()


SEARCH = """
import os, signal, sys, pyro_rbf_boed as boed
problem = boed.problems.huan_marzouk()
def simulator(params, design):
    if "DIE" in os.environ and len(open(sys.argv[2]).readlines()) == 30:
        os.kill(os.getpid(), signal.SIGKILL)
    with open(sys.argv[2], "a") as log:
        print(params["theta"].item(), design.item(), file=log)
    return params["theta"][:, None] ** 2 * design
experiment = boed.Experiment(problem.prior, simulator, boed.GaussianNoise(0.1), problem.bounds)
fast = experiment.with_surrogate(12, store=sys.argv[1])
print(boed.optimize_design(fast, 4, method="reuse_nmc", num_samples=500).to_dataframe().to_csv())
"""


@pytest.mark.slow
def test_a_killed_search_resumes_and_two_processes_share_a_store(tmp_path):
    def start(store, log, **env):
        (tmp_path / log).touch()
        command = [sys.executable, "-c", SEARCH, tmp_path / store, tmp_path / log]
        return subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | env)

    killed = start("a.db", "a.log", DIE="1")
    killed.communicate()
    assert killed.returncode == -signal.SIGKILL and len(Store(tmp_path / "a.db")) == 30
    runs = [start("a.db", "a.log"), start("b.db", "b.log"), start("b.db", "c.log")]
    resumed, fresh, sharing = (run.communicate()[0] for run in runs)
    calls = (tmp_path / "a.log").read_text().splitlines()
    assert resumed == fresh == sharing and b"eig" in fresh
    assert len(calls) - 1 == len(set(calls)) == 48 <= len(Store(tmp_path / "b.db"))  # it opens files, so one is rerun


@dataclass
class Counting:
    gain: float
    calls: int = 0

    def __call__(self, params, design):
        self.calls += 1
        return self.gain * params["theta"]


def test_a_changed_setting_never_gets_stale_results(tmp_path):
    simulator = Counting(1.0)
    first, again = (float(eig(simulator, store=tmp_path / "s.db")) for _ in range(2))
    assert first == again and simulator.calls == 24
    simulator.gain = 2.0
    assert float(eig(simulator, store=tmp_path / "s.db")) > first + 0.4 and simulator.calls == 48


@pytest.mark.parametrize("kind", ["text", "foreign", "newer", "truncated"])
def test_a_bad_store_is_refused_and_left_untouched(tmp_path, kind):
    path = tmp_path / "s.db"
    if kind in ("newer", "truncated"):
        eig(store=path)
    if kind == "text":
        path.write_text("my thesis")
    elif kind == "truncated":
        path.write_bytes(path.read_bytes()[:6000])
    else:
        with closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA user_version = 99" if kind == "newer" else "CREATE TABLE t (x)")
    before = path.read_bytes()
    with pytest.raises(boed.FormatError, match=r"s\.db"):
        eig(store=path)
    assert path.read_bytes() == before


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    store, connect = Store(tmp_path / "s.db"), sqlite3.connect
    store.put(1, ["kept"], np.ones((1, 3)))

    def cramped(*args, **kwargs):
        db = connect(*args, **kwargs)
        db.execute("PRAGMA max_page_count = 8")  # SQLite then reports exactly what a full disk makes it report
        return db

    monkeypatch.setattr(sqlite3, "connect", cramped)
    with pytest.raises(OSError, match="disk is full"):
        store.put(1, ["lost"], np.ones((1, 100_000)))
    assert Store(store.path).get(1, ["kept"])[0].values.tolist() == [1, 1, 1] and len(store) == 1


def test_ctrl_c_keeps_the_work(tmp_path):
    def simulator(params, design):
        if params["theta"] > 0.9:
            raise KeyboardInterrupt
        return params["theta"]

    with pytest.raises(KeyboardInterrupt) as caught:
        eig(simulator, store=tmp_path / "s.db")
    assert "Run again" in caught.value.__notes__[0] and len(Store(tmp_path / "s.db")) > 0


def broken(kind, threshold):
    def simulator(params, design):
        a = params["a"]
        if kind == "nan":
            return a.where(a < threshold, math.nan)
        if (a >= threshold).any():
            return torch.zeros(len(a) + (len(a) > 1), 3) if kind == "shape" else 1 / 0
        return a

    return boed.Experiment({"a": dist.Uniform(0, 1)}, simulator, boed.GaussianNoise(0.2))


@pytest.mark.parametrize("surrogate", [False, True])
@pytest.mark.parametrize(("kind", "reason"), [("nan", "NaN"), ("raise", "ZeroDivisionError"), ("shape", "shape")])
def test_failures_are_reported_with_their_parameters(kind, reason, surrogate):
    def estimate(threshold):
        experiment = broken(kind, threshold)
        return boed.estimate_eig(experiment.with_surrogate(60) if surrogate else experiment, [0.0], num_samples=2000)

    with pytest.warns(boed.SimulationWarning, match=rf"'a': 0\.9.*{reason}"):
        assert estimate(0.95).failed_share == pytest.approx(0.05, abs=0.02)
    with pytest.raises(boed.SimulationError, match="different prior"):
        estimate(0.7)


def test_a_simulator_that_always_raises_shows_its_error():
    with pytest.raises(boed.SimulationError, match="ZeroDivisionError"):
        boed.estimate_eig(broken("raise", 0), [0.0])

import copy
import importlib
import math
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems
from pyro_rbf_boed._utils import progress
from pyro_rbf_boed.simulation.runner import Job, Runner
from pyro_rbf_boed.simulation.store import Store

K = torch.linspace(0.5, 1.5, 6).double()
PHYSICS = """
GAIN, SOLVER = 1.0, None
def simulator(params, design):
    return GAIN * params["k"]
def start():
    global SOLVER
    SOLVER = {"gain": 3.0}
def needs_solver(params, design):
    return SOLVER["gain"] * params["k"]
"""


def run(simulator, **options):
    return Runner(**options).run([Job(simulator, {"k": K}, torch.ones(6, 1).double())])[0]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_computes_what_the_caller_would(tmp_path, monkeypatch):
    (tmp_path / "pool_physics.py").write_text(PHYSICS)
    monkeypatch.syspath_prepend(tmp_path)
    physics, threads = importlib.import_module("pool_physics"), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        torch.ones(10**6).exp()  # the pool of threads that a child would wait for
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), physics.start) as pool:
            assert torch.equal(run(lambda p, _: p["k"] * torch.zeros(10**6).exp().mean(), executor=pool)[0], K)
            physics.GAIN = 5.0  # which the worker does not have
            assert torch.equal(run(physics.simulator, executor=pool, store=tmp_path / "s.db")[0], 5 * K)
            with pytest.warns(boed.SimulationWarning, match="own copy.*SOLVER"):
                assert torch.equal(run(physics.needs_solver, executor=pool)[0], 3 * K)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(run(physics.simulator, store=tmp_path / "s.db")[0], 5 * K)


@pytest.mark.slow
def test_our_workers_outlast_a_stuck_run_and_a_crash():
    def simulator(params, design):
        if params["k"] == 0.5:
            sum(range(10**13))  # never lets go of the interpreter
        if params["k"] == 1.5:
            os.kill(os.getpid(), signal.SIGKILL)
        return gain * params["k"]

    gain = 2.0
    with pytest.warns(boed.SimulationWarning, match="2 of 6"):
        outputs, (stuck, crashed) = run(simulator, workers=2, timeout=1.0)
    assert torch.equal(outputs[1:5], 2 * K[1:5]) and outputs[[0, 5]].isnan().all()
    assert "timed out after 1 s" in stuck.reason and "killed its worker" in crashed.reason


def test_a_timeout_on_threads_and_for_a_simulator_that_cannot_travel():
    def simulator(params, design):
        while params["k"] == 0.5 and not never.is_set():
            time.sleep(0.01)
        return params["k"]

    never = threading.Event()
    with ThreadPoolExecutor(2) as pool:
        for options in ({}, {"executor": pool}):
            with pytest.warns(boed.SimulationWarning, match="timed out"):
                assert torch.equal(run(simulator, timeout=0.5, **options)[0][1:], K[1:])
    with pytest.raises(boed.SimulationError, match="cannot be sent"):
        run(simulator, workers=1)


def test_cancelling_and_running_out_of_memory_are_named():
    def cancelling(params, design):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return params["k"]

    with ThreadPoolExecutor(1) as pool, pytest.raises(boed.SimulationError, match="cancelled"):
        run(cancelling, executor=pool)
    with ThreadPoolExecutor(1) as pool:
        for options in ({}, {"executor": pool}):
            with pytest.raises(MemoryError, match="simulator would need more memory"):
                run(lambda params, design: torch.empty(10**17), **options)


@pytest.mark.parametrize("options", [{"workers": 0}, {"timeout": 0}, {"timeout": math.nan}, {"batch_size": 0}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        problems.huan_marzouk().with_surrogate(8, **options)


def work(experiment, fast, d):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(centre, spread)) * design[..., 0], spread))

    centre, spread = torch.zeros(()), torch.ones(())
    return [
        float(boed.estimate_eig(experiment, [d], num_samples=500)),
        float(boed.estimate_eig(fast, [0.5], "importance", 64)),
        float(boed.estimate_eig(model, torch.tensor([d]), "posterior", 200, num_steps=3)),
        float(boed.ascend_design(experiment, 2, num_starts=1, batch_size=32, num_samples=100).design),
        float(boed.infer(fast, [d], [0.3], 200).samples["theta"].mean()),
        float(boed.Campaign(experiment, num_particles=200, candidates=[0.1, d]).ask()),
    ]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_threads_and_inference_mode_change_no_answer():
    problem, designs = problems.huan_marzouk(), [0.3, 1.0]
    expected = [work(problem, problem.with_surrogate(16), d) for d in designs]
    with ThreadPoolExecutor(3) as pool:
        shared = problem.with_surrogate(16)
        assert list(pool.map(lambda d: work(problem, shared, d), designs)) == expected
    assert shared.surrogate.num_simulations == 16
    with torch.inference_mode():
        problem = problems.huan_marzouk()
        fast = problem.with_surrogate(16)
        assert work(problem, fast, 0.3) == expected[0]
        x = torch.rand(20, 1).double()
        assert float(boed.LocalRBF(x, 3 * x).jacobian([0.5])) == pytest.approx(3)
        best = boed.optimize_design(problem, 6, budget=20, num_samples=300)
    assert torch.equal(best.design, boed.optimize_design(problems.huan_marzouk(), 6, budget=20, num_samples=300).design)
    theta = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(fast.predict({"theta": theta}, [0.5]), theta)
    assert float(slope) == pytest.approx(0.1875 + math.exp(-0.3), abs=0.01)


def test_a_simulator_on_threads_may_itself_use_a_surrogate():
    inner = problems.huan_marzouk().with_surrogate(12)
    with ThreadPoolExecutor(2) as pool:
        outputs, _ = run(lambda params, design: inner.predict({"theta": params["k"] / 2}, design), executor=pool)
    torch.testing.assert_close(outputs[:, 0], (K / 2) ** 3 + K / 2 * math.exp(-0.8), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore:The budget", "error:The simulator has changed")
@pytest.mark.parametrize("twin", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_behaves_as_its_original(twin, tmp_path):
    bubble, params, design = imr.experiment("lkv"), {"G": 15e3, "mu": 0.2}, [700, 0.2]
    with ThreadPoolExecutor(1) as pool:
        fast = bubble.with_surrogate(12, store=tmp_path / "s.db", executor=pool)
        before, expected, after = twin(fast), fast.predict(params, design), twin(fast)
        assert all(torch.equal(x.predict(params, design), expected) for x in (before, after))
    assert after.surrogate.num_simulations == 12 == len(Store(tmp_path / "s.db"))


def test_progress_is_shown_only_when_asked_for(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    run(lambda params, _: params["k"])
    assert not capsys.readouterr().err
    with boed.show_progress():
        boed.optimize_design(problems.huan_marzouk().with_surrogate(12), 2, method="posterior", num_steps=2)
    shown = capsys.readouterr().err
    assert all(title in shown for title in ("Designs", "Simulations", "Training"))

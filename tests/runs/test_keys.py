"""Any change that alters a simulator's outputs alters what the store returns; and no other change costs a rerun."""

import collections
import dataclasses
import enum
import functools
import importlib
import os
import subprocess
import sys
import threading
import types
import typing

import numba
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy import interpolate, sparse, spatial, special, stats

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed.simulation.keys import fingerprint as fingerprints
from pyro_rbf_boed.simulation.keys.fingerprint import fingerprint
from pyro_rbf_boed.simulation.runner import Job, Runner
from pyro_rbf_boed.simulation.store import Store

K = torch.tensor([0.5, 0.7, 0.9, 1.1, 1.3, 1.5], dtype=torch.float64)


def outputs(simulator, store=None, design=1.0):
    return Runner(store=store).run([Job(simulator, {"k": K}, torch.full((6, 1), design).double())])[0][0]


def from_source(source, name="f", **scope):
    exec(source, scope)
    return scope[name]


class Slotted:
    __slots__ = ("x",)


class Child(Slotted):
    def __init__(self, x):
        self.x = x


class Dots(dict):
    __getattr__ = dict.__getitem__


class Forgetful(Child):
    def __getstate__(self):
        return {}


class Wrapper:
    def __init__(self, x):
        functools.update_wrapper(self, np.mean)
        self.x = x


def module_of(x):
    module = types.ModuleType("settings")
    module.x = x
    return module


def linear(x):
    layer = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(layer.weight, x)
    return layer


def labelled(x):
    def function():
        return x

    function.identity = "not the simulator"
    return function


# Each hides a whole number, and gives it back.
DATA = {
    "frame": (lambda x: pd.DataFrame({"a": [x], "b": ["text"]}), lambda h: h["a"].iloc[0]),
    "index": (lambda x: pd.Series([0], [x]), lambda h: h.index[0]),
    "spline": (lambda x: interpolate.CubicSpline([0, 1, 2], [x] * 3), lambda h: h(1.0)),
    "tree": (lambda x: spatial.KDTree([[x]]), lambda h: h.query([0.0])[0]),
    "frozen": (lambda x: stats.norm(x), lambda h: h.mean()),
    "sparse": (lambda x: sparse.csr_matrix([[x]]), lambda h: h[0, 0]),
    "mask": (lambda x: np.ma.masked_array(np.ones(9), np.arange(9) >= x), lambda h: h.sum()),
    "sparse tensor": (lambda x: torch.tensor([[x]]).to_sparse(), lambda h: h.to_dense().item()),
    "bfloat16": (lambda x: torch.tensor(x, dtype=torch.bfloat16), float),
    "layer": (linear, lambda h: h.weight.item()),
    "order": (lambda x: dict.fromkeys([x, *range(9)]), lambda h: next(iter(h))),
    "array method": (lambda x: np.array([x, 0]).sum, lambda h: h()),
    "long bytes": (lambda x: bytes([0] * 99_999 + [x]), lambda h: h[-1]),
}
HOLDERS = {
    "list": (lambda x: [0] * 20 + [x], lambda h: h[-1]),
    "deque": (lambda x: collections.deque([x]), lambda h: h[0]),
    "slots": (Child, lambda h: h.x),
    "getstate": (Forgetful, lambda h: h.x),
    "dots": (lambda x: Dots(x=x), lambda h: h.x),
    "wrapper": (Wrapper, lambda h: h.x),
    "module": (module_of, lambda h: h.x),
    "class": (lambda x: type("Settings", (), {"x": [x]}), lambda h: h.x[0]),
    "property": (lambda x: type("Settings", (), {"x": property(lambda _: x)})(), lambda h: h.x),
    "enum": (lambda x: enum.Enum("Mode", {"A": (x,)}).A, lambda h: h.value[0]),
    "dataclass": (lambda x: dataclasses.make_dataclass("Settings", ["x"], frozen=True)(x), lambda h: h.x),
    "default": (lambda x: lambda y=x: y, lambda h: h()),
    "global": (lambda x: from_source("def g(): return X\ndef f(): return g()", X=x), lambda h: h()),
    "cached": (lambda x: functools.cache(lambda: x), lambda h: h()),
    "built-in method": (lambda x: {0: x}.get, lambda h: h(0)),
    "partial": (lambda x: functools.partial(dict, x=x), lambda h: h()["x"]),
    "decorated": (lambda x: torch.no_grad()(lambda: x), lambda h: h()),
    "labelled": (labelled, lambda h: h()),
}


def hiding(x, data, holders):
    steps = [DATA[data], *(HOLDERS[name] for name in holders)]
    held, readers = functools.reduce(lambda x, step: step[0](x), steps, x), [read for _, read in reversed(steps)]

    def simulator(params, design):
        value = float(functools.reduce(lambda x, read: read(x), readers, held))
        return torch.where(params["k"] == 1.1, value, 100 * params["k"])  # no rerun of one row would show it

    return simulator


@settings(max_examples=40)
@given(st.sampled_from(list(DATA)), st.lists(st.sampled_from(list(HOLDERS)), max_size=3), st.integers(2, 8))
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.StoreWarning")
def test_any_change_in_the_outputs_changes_what_the_store_returns(tmp_path_factory, data, holders, x):
    store = tmp_path_factory.mktemp("store") / "s.db"
    assert outputs(hiding(1, data, holders), store)[3] == pytest.approx(1)
    assert outputs(hiding(x, data, holders), store)[3] == pytest.approx(x)


@pytest.mark.parametrize(("data", "holders"), [*((x, []) for x in DATA), *(("frame", [x]) for x in HOLDERS)])
def test_equal_simulators_have_equal_keys(data, holders):
    first, again, other = (fingerprint(hiding(x, data, holders)).parts for x in (1, 1, 2))
    assert first == again != other


class Spring:
    def __init__(self, stiffness, identity):
        self.stiffness, self.identity = stiffness, identity

    def __call__(self, params, design):
        return self.stiffness * params["k"] * self.identity


def test_code_and_things_that_merely_have_an_identity():
    class Linear(typing.NamedTuple):
        def __call__(self):
            return 1

    class Base:
        identity = "base"

    def wrapped(x):
        return functools.wraps(labelled(0))(lambda: x)

    for first, second in (
        (functools.partial(max, np.sin), functools.partial(max, np.cos)),
        (special.j0, special.j1),
        (np.add, np.logaddexp),
        (Spring(1, 1), Spring(2, 1)),
        (Spring(1, torch.eye(1)), Spring(2, torch.eye(1))),
        (wrapped(1), wrapped(2)),
        (type("A", (Base,), {"x": 1})(), type("A", (Base,), {"x": 2})()),
        (Linear(), type("Linear", (Linear,), {"__call__": lambda _: 2})()),
        (numba.njit(lambda x: x + 1), numba.njit(lambda x: x + 2)),
        *([imr.experiment("nhkv", constants=imr.Constants(density=x)).simulator for x in (1.0, 2.0)],),
    ):
        assert fingerprint(first).parts != fingerprint(second).parts
    assert fingerprint(labelled(1)) == fingerprint(labelled(2))
    assert fingerprint(from_source("def f(): return 1")) == fingerprint(from_source("\n\ndef f():\n return 1  # moved"))
    assert not fingerprint(imr.experiment("sls").simulator).caveats


@pytest.mark.slow
def test_the_key_is_the_same_in_every_process():
    script = (
        "import torch, pyro_rbf_boed.simulation.keys.fingerprint as f\n"
        "class A:\n names, x = {'a', 'b', 'c'}, torch.ones(2)\n def __call__(self, k): return k in {'u', 'v', 'w'}\n"
        "print(f.fingerprint(A()))"
    )
    runs = [
        subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": x}, stdout=subprocess.PIPE)
        for x in "12"
    ]
    first, second = (run.communicate()[0] for run in runs)
    assert first == second and b"caveats=[]" in first


def test_a_module_imported_inside_the_call_is_covered(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def simulator(params, design):
        from late_physics import gain

        return torch.where(params["k"] == 1.1, gain(), 100 * params["k"])

    for x in (1, 5):
        (tmp_path / "late_physics.py").write_text(f"def gain(): return {x}.0")
        importlib.invalidate_caches()
        assert outputs(simulator, tmp_path / "s.db")[3] == x
        del sys.modules["late_physics"]


def test_a_file_that_is_named_is_covered(tmp_path):
    def simulator(params, design):
        return np.loadtxt(path)[(params["k"] == 1.1).long().numpy()]

    path = tmp_path / "table.txt"
    for x in (1, 5):
        path.write_text(f"100 {x}")
        assert outputs(simulator, tmp_path / "s.db")[3] == x


def test_what_the_key_cannot_see_is_rerun_and_said(tmp_path, monkeypatch):
    calls, store = [], tmp_path / "s.db"

    def simulator(params, design):
        calls.append(1)
        return float(os.environ["GAIN"]) * params["k"]

    monkeypatch.setenv("GAIN", "1")
    outputs(simulator, store)
    with pytest.warns(boed.StoreWarning, match="uses os.* and agreed"):
        assert torch.equal(outputs(simulator, store), K) and len(calls) == 7
    monkeypatch.setenv("GAIN", "5")
    outputs(simulator, store, design=2.0)  # these must not join the earlier ones, and so vouch for them
    with pytest.warns(boed.StoreWarning) as caught:
        assert torch.equal(outputs(simulator, store), 5 * K) and len(calls) == 19
    assert "did not agree" in str(caught[0].message) and len(Store(store)) == 18


@pytest.mark.filterwarnings("error")
def test_counting_calls_makes_no_new_simulator(tmp_path):
    state, lock = {"calls": 0, "gain": 1.0}, threading.Lock()

    def simulator(params, design):
        with lock:
            state["calls"] += 1
        return state["gain"] * params["k"]

    for _ in range(2):
        outputs(simulator, tmp_path / "s.db")
    assert state["calls"] == 6
    state["calls"] = 100
    with pytest.warns(boed.StoreWarning, match="calls as it runs"):
        outputs(simulator, tmp_path / "s.db")
    state["gain"] = 2.0
    assert torch.equal(outputs(simulator, tmp_path / "s.db"), 2 * K) and state["calls"] == 107


def test_a_simulator_too_large_to_look_at_is_asked_for_an_identity(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "_MOST_OBJECTS", 1000)
    graph = functools.reduce(lambda x, _: (x, x), range(40), "leaf")

    def simulator(params, design):
        return params["k"] * len(graph)

    with pytest.raises(ValueError, match=r"simulator\.identity"):
        outputs(simulator, tmp_path / "s.db")
    simulator.identity = "graph"
    assert torch.equal(outputs(simulator, tmp_path / "s.db"), 2 * K)


def test_a_compiled_law_follows_its_globals_and_its_helpers():
    source = "@imr.pointwise\ndef drag(mu, rate): return -GAIN * mu * rate\ndef f(s, rate, mu): return drag(mu, rate)"
    law = imr.StressLaw("thick", from_source(source, imr=imr, GAIN=4.0))
    for gain in (4.0, 8.0):
        law.stress.__globals__["GAIN"] = gain
        expected = imr.simulate("newtonian", {"mu": 0.1 * gain / 4}, [833, 0.28], gas="polytropic")
        torch.testing.assert_close(imr.simulate(law, {"mu": 0.1}, [833, 0.28], gas="polytropic"), expected)


def test_the_cache_of_a_wrapped_function():
    def wave(k, time, shape=np.sin, table=None):
        return shape(k * time) * (1 if table is None else table["gain"].iloc[0])

    fast, one = boed.RBFSurrogate(wave, {"k": dist.Uniform(0.5, 1.5)}, 10, vectorized=False), torch.ones(1)
    assert [float(fast(one, one, shape=f)) for f in (np.sin, np.cos)] == pytest.approx([0.8415, 0.5403], abs=1e-3)
    table = pd.DataFrame({"gain": [2.0]})
    copy, values = table.copy(), [float(fast(one, one, table=table))]
    table.loc[0, "gain"] = 3.0
    values += [float(fast(one, one, table=x)) for x in (table, copy)]
    assert values == pytest.approx([2 * 0.8415, 3 * 0.8415, 2 * 0.8415], abs=1e-3)


def test_a_surrogate_notices_a_table_changed_in_place():
    table = pd.Series({"gain": 1.0})
    experiment = boed.Experiment({"k": dist.Uniform(0, 1)}, lambda p, _: table["gain"] * p["k"], boed.GaussianNoise(1))
    fast = experiment.with_surrogate(8)
    assert float(fast.predict({"k": 0.5}, [0.0])) == pytest.approx(0.5)
    table["gain"] = 4.0
    with pytest.warns(boed.SurrogateWarning, match="changed"):
        assert float(fast.predict({"k": 0.5}, [0.0])) == pytest.approx(2)


def test_a_setting_in_a_library_is_seen_and_pyros_parameters_are_doubted(monkeypatch):
    keys = []
    for x in (1.0, 2.0):
        monkeypatch.setattr(special, "GAIN", x, raising=False)
        keys.append(fingerprint(lambda: special.GAIN).parts)
    assert keys[0] != keys[1] and fingerprint(lambda: pyro.param("gain")).caveats

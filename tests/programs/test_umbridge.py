"""``UMBridge``, against a server of the umbridge package and one that misbehaves, both on the loopback address."""

import json
import math
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pyro.distributions as dist
import pytest

import pyro_rbf_boed as boed

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
PRIOR, NOISE = {"k": dist.Normal(0.0, 1.0), "amount": dist.Normal(0.0, 1.0)}, boed.GaussianNoise(0.5)
BOUNDS, INPUTS = {"time": (0.0, 2.0)}, [["k", "amount"], ["time"]]
SERVER = """
import functools, sys, aiohttp.web, umbridge
aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")  # it would listen everywhere

class Line(umbridge.Model):
    def get_input_sizes(self, config): return [2, 1]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, inputs, config):
        (k, amount), (time,) = inputs
        return [[config.get("scale", 1) * (amount + k * time)]] if k < 50 else [[]]

umbridge.serve_models([Line("forward")], int(sys.argv[1]), 4)
"""


@pytest.fixture(scope="module")
def url():
    pytest.importorskip("umbridge", reason="needs the umbridge package")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stdout=subprocess.DEVNULL) as server:
        try:
            boed.UMBridge(url := f"http://127.0.0.1:{port}", "forward", INPUTS, retries=8)(k=0, amount=0, time=0)
            yield url
        finally:
            server.kill()


@pytest.fixture
def unruly():
    """A server whose ``evaluate(k)`` gives an output, or None to drop the connection."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.answer({"protocolVersion": 1.0, "models": ["forward"]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if self.path != "/Evaluate":
                self.answer({"inputSizes": [2, 1], "outputSizes": [1]})
            elif (output := server.evaluate(body["input"][0][0])) is not None:
                self.answer({"output": [[output]]})

        def answer(self, content):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server
        server.shutdown()


def experiment(url, inputs=INPUTS, name="forward", **options):
    return boed.Experiment(PRIOR, boed.UMBridge(url, name, inputs, **options), NOISE, BOUNDS)


def test_a_search_finds_the_closed_form(url):
    best = boed.optimize_design(experiment(url, config={"scale": 2}, outputs=["level"]), 6, budget=40)
    assert float(best.design) == pytest.approx(2, abs=0.02) and float(best.eig) == pytest.approx(
        math.log(81) / 2, abs=0.05
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": [["k"], ["amount", "time"]]}, r"sizes \[2, 1\], but .* have \[1, 2\]"),
        ({"inputs": [["k", "k"], ["time"]]}, r"no use of the parameters \['amount'\]"),
        ({"inputs": [["k", "amuont"], ["time"]]}, "amuont"),
        ({"name": "backward"}, r"serves \['forward'\]"),
        ({"outputs": ["a", "b"]}, "1 output vectors"),
    ],
)
def test_a_mismatch_is_an_error_before_any_run(url, options, message):
    with pytest.raises(ValueError, match=message):
        experiment(url, **options)


def test_a_refusal_fails_its_own_run(url):
    with pytest.warns(boed.SimulationWarning, match="refused Evaluate with status 500.*InvalidOutput"):
        found = experiment(url).predict({"k": [1.0, 99.0], "amount": 0.5}, [2.0])
    assert found[0] == 2.5 and found[1].isnan()


def test_a_store_needs_a_version_and_keeps_to_it(unruly, tmp_path):
    calls = []
    unruly.evaluate = lambda k: calls.append(k) or k

    def count(**options):
        experiment(unruly.url, **options).with_surrogate(12, store=tmp_path / "s.sqlite").predict(
            dict.fromkeys(PRIOR, 0.0), [1.0]
        )
        return len(calls)

    with pytest.raises(ValueError, match="version="):
        count()
    assert [count(version=x) for x in ("1", "1", "2")] == [12, 12, 24]


def test_a_dropped_connection_is_tried_again_a_few_times(unruly):
    calls = []
    unruly.evaluate = lambda k: calls.append(k) or (k if k == 1 and calls.count(k) > 2 else None)
    with pytest.warns(boed.SimulationWarning, match="failed 3 times"):
        found = experiment(unruly.url, retries=2).predict({"k": [1.0, 2.0], "amount": 0.0}, [1.0])
    assert found[0] == 1 and found[1].isnan() and sorted(calls) == [1, 1, 1, 2, 2, 2]


def test_a_timeout_fails_its_own_run(unruly):
    release = threading.Event()
    unruly.evaluate = lambda k: k if k == 1 else (release.wait(20), None)[1]
    with pytest.warns(boed.SimulationWarning, match="timed out after 1 s"):
        found = experiment(unruly.url, timeout=1).predict({"k": [1.0, 2.0], "amount": 0.0}, [1.0])
    release.set()
    assert found[0] == 1 and found[1].isnan()


@pytest.mark.parametrize("stored", [False, True])
def test_runs_are_sent_at_once(unruly, stored, tmp_path):
    active, counts = set(), []

    def evaluate(k):
        active.add(threading.get_ident())
        time.sleep(0.1)
        counts.append(len(active))
        active.discard(threading.get_ident())
        return k

    unruly.evaluate, model = evaluate, experiment(unruly.url, concurrency=3, version="1")
    model = model.with_surrogate(16, store=tmp_path / "s.sqlite") if stored else model
    assert model.predict({"k": [0.1] * 6, "amount": 0.0}, [1.0]).flatten().tolist() == pytest.approx([0.1] * 6)
    assert 1 < max(counts) <= 3

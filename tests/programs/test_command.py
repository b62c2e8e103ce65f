"""``Command``, on shell scripts and on ngspice, against closed forms."""

import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed

pytestmark = [
    pytest.mark.skipif(not (shutil.which("sh") and shutil.which("awk")), reason="needs sh and awk"),
    pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning"),
]
PRIOR, NOISE, BOUNDS = {"k": dist.Normal(0.0, 1.0)}, boed.GaussianNoise(0.5), {"t": (0.0, 2.0)}
PRODUCT = "awk 'BEGIN { printf \"%.17g\\n\", ${k} * ${t} }'"


def script(tmp_path, text, **options):
    (tmp_path / "run.sh").write_text(text)
    return boed.Command(["sh", "run.sh"], {"run.sh": tmp_path / "run.sh"}, folder=tmp_path / "runs", **options)


def kept(tmp_path):
    return list((tmp_path / "runs").iterdir())


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def has_ended(path):
    for _ in range(100):
        alive = [
            x for x in psutil.process_iter(["status"]) if str(x.pid) in lines(path) and x.info["status"] != "zombie"
        ]
        if not alive:
            return bool(lines(path))
        time.sleep(0.05)
    return False


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_comes_back_exactly(value):
    assert boed.Command(["printf", "%s", "${x}"])(x=value).tolist() == [value]


def test_a_search_finds_the_closed_form_and_leaves_no_folder(tmp_path):
    best = boed.optimize_design(boed.Experiment(PRIOR, script(tmp_path, PRODUCT), NOISE, BOUNDS), 6, budget=30)
    assert float(best.design) == pytest.approx(2, abs=0.02) and float(best.eig) == pytest.approx(
        math.log(17) / 2, abs=0.04
    )
    assert not kept(tmp_path)


@pytest.mark.parametrize(
    ("content", "columns", "expected"),
    [
        ("1.5 2.5\n", (), [1.5, 2.5]),
        ("1,2\n", (), [1, 2]),
        ("# a remark\n1.0D+00 2.0D-01\n3.0D+00\n", (), [1, 0.2, 3]),
        ("0 5\n1 6\n", 1, [5, 6]),
        ("0 5\r\n1 6\r\n", (), [[0, 5], [1, 6]]),
        ("Solver 2.1\n\nt,c\n0,5\n1,6\n", "c", {"c": [5, 6]}),
        ("a,b\n1,2\n", (), {"a": 1, "b": 2}),
        ('{"status": "ok", "a": 1, "b": [2, 3]}', (), {"a": 1, "b": [2, 3]}),
        ('[{"t": 0, "c": 5}, {"t": 1, "c": 6}]', ["c"], {"c": [5, 6]}),
        ("[1, 2]", (), [1, 2]),
        ("[info] start\nIteration 2\n3.5\ndone\n", (), [3.5]),
        ("t a\n1 2.0D+00\n2 0.1-100\n", (), {"t": [1, 2], "a": [2, 1e-101]}),
        ("t (s),c (mM),\n0,5,\n1,6,\n", (), {"t (s)": [0, 1], "c (mM)": [5, 6]}),
        ("id,a,b\nx,1,2\ny,3,4\n", 1, {"a": [1, 3]}),
        ("max stress = 3\nspeed = 2.0 m/s\nstatus = ok\n", (), {"max stress": 3, "speed": 2}),
        ("Circuit: a filter\ngain = 2e-1\nphase: -3\n", (), {"gain": 0.2, "phase": -3}),
        (
            "A title\n----\nIndex  v(a)\n----\n0\t5\t\n\f\nIndex  v(a)\n----\n1\t6\t\n\nTime = 2 s\n",
            "v(a)",
            {"v(a)": [5, 6]},
        ),
        ("t y\n(s) [m]\n0 5\n1 6\n", (), {"t": [0, 1], "y": [5, 6]}),
        ("t,y\ns,m\n0,5\n1,6\n", "y", {"y": [5, 6]}),
        ("7\nday = 2026-01-02\ny = 2\n", "y", {"y": 2}),
        ("host = nancy\ny = 2\n", (), {"y": 2}),
    ],
)
def test_the_usual_outputs_need_no_reader(content, columns, expected, tmp_path):
    (tmp_path / "out").write_bytes(content.encode())
    for command in (
        boed.Command(["cat", "out"], [tmp_path / "out"], columns=columns),
        boed.Command(["cp", "out", "copy.csv"], [tmp_path / "out"], "copy.csv", columns=columns),
    ):
        found = command()
        assert ({x: y.tolist() for x, y in found.items()} if isinstance(found, dict) else found.tolist()) == expected


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("1 2 3\n4 5 6\n7 8", 1),
        ("1,5;2,5", ()),
        (",1,2\n3,4,5", ()),
        ("Step 1\nStep 2", ()),
        ("a = 1\ny = 2k", ()),
        ("x = 1,5", ()),
        ("Circuit: rc\nv(out) = 0.2,-0.4", "v(out)"),
    ],
)
def test_outputs_that_could_be_misread_are_refused(content, columns, tmp_path):
    (tmp_path / "out").write_text(content)
    with pytest.raises(RuntimeError, match="no outputs that could be read"):
        boed.Command(["cat", "out"], [tmp_path / "out"], columns=columns, folder=tmp_path)()


@pytest.mark.parametrize("content", ["1 ****\n2 3", "***** 1\n2 3", "NA\n1\n2\n3", "NA,1\n2,3", "#DIV/0!,1\n2,3"])
def test_a_missing_first_value_is_no_header(content, tmp_path):
    found = boed.Command(["printf", content], folder=tmp_path)()
    assert found.size == 4 and np.nansum(found) == 6 and np.isnan(found).sum() == 1


def test_a_script_named_inside_an_argument_is_part_of_the_key(tmp_path):
    def level(text):
        (tmp_path / "level").write_text(text)
        command = boed.Command(["sh", "-c", f"echo ${{k}} ${{t}}; cat {tmp_path / 'level'} | cat"])
        fast = boed.Experiment(PRIOR, command, NOISE, BOUNDS).with_surrogate(8, store=tmp_path / "s.sqlite")
        return float(fast.predict({"k": 0.0}, [1.0]).flatten()[-1])

    assert [level("3"), level("40")] == pytest.approx([3, 40])


def test_a_script_without_its_first_line_is_named(tmp_path):
    (path := tmp_path / "solver").write_text("echo 1")
    path.chmod(0o755)
    with pytest.raises(RuntimeError, match="first line such as"):
        boed.Command([path])()


def test_rival_programs_need_equally_many_outputs():
    models = {"one": (PRIOR, boed.Command(["echo", "${k}"])), "two": (PRIOR, boed.Command(["echo", "${k} 1"]))}
    with pytest.raises(boed.SimulationError, match="equally many outputs"):
        boed.estimate_eig(boed.Experiment.from_models(models, NOISE).with_surrogate(20), [0.0])


def test_an_old_result_in_the_deck_is_not_read(tmp_path):
    (tmp_path / "out").write_text("42")
    with pytest.raises(RuntimeError, match="did not write out"):
        boed.Command(["true"], [tmp_path / "out"], "out", folder=tmp_path)()
    assert boed.Command(["sh", "-c", "echo 7 > out"], [tmp_path / "out"], "out")() == 7


def test_a_deck_is_filled_and_its_other_dollar_signs_and_bytes_stay(tmp_path):
    own = b"\xb5 $HOME ${HOME} $1 ${1} $$ $(date) ${a:-b} ${../p} $internalField\r\nout=x\nU 2;\n${out} ${U} "
    (tmp_path / "case" / "empty").mkdir(parents=True)
    (tmp_path / "case" / "in").write_bytes(own + b"$${k} ${k} ${x} ${x[1]} ${n}")
    (tmp_path / "case" / "mesh").write_bytes(b"\0${k}")
    (tmp_path / "notes").write_bytes(b"${unknown}")
    seen = {}

    def read(folder):
        seen.update({str(x.relative_to(folder)): x.is_dir() or x.read_bytes() for x in folder.rglob("*")})
        return 1.0

    boed.Command(["true"], {"case": tmp_path / "case"}, read, copy=[tmp_path / "notes"])(
        k=0.1, x=np.array([1.0, 2.5]), n=3
    )
    assert seen["case/in"] == own + b"${k} 0.10000000000000001 1 2.5 2.5 3"
    assert (seen["case/mesh"], seen["notes"], seen["case/empty"]) == (b"\0${k}", b"${unknown}", True)


def test_an_option_stays_text(tmp_path):
    options, seen = ["a b; touch made", "$(touch made) ${k}", "-'\"*"], []

    def read(folder):
        seen.append(((folder / "command.stdout").read_text(), (folder / "made").exists()))
        return 1.0

    command = boed.Command(["printf", "%s|%s", "${probe}", "${k}"], read=read)
    experiment = boed.Experiment(PRIOR, command, NOISE, {"probe": options})
    for option in options:
        experiment.predict({"k": 2.0}, {"probe": option})
    assert seen == [(f"{option}|2", False) for option in options]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("echo ${k} ${t} ${kk}", r"field \$\{kk\}, which is none of"),
        ("R=${R}; echo ${k} ${t}", r"field \$\{R\}"),
        ("echo ${k} ${t} ${seed}", "needs random=True"),
        ("echo ${k} ${t} ${k:.3f}", "takes no format"),
        ("echo ${t} $k", r"no use of the parameters \['k'\]"),
        ("echo ${k[1]} ${t}", "has the shape"),
    ],
)
def test_a_mistake_is_an_error_before_any_run(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        boed.Experiment(PRIOR, script(tmp_path, text), NOISE, BOUNDS)
    assert not (tmp_path / "runs").exists()


def test_what_is_missing_is_an_error_at_once(tmp_path):
    for args, files in ((["no-such-program-here"], {}), (["true"], {"in": tmp_path / "absent"})):
        with pytest.raises(FileNotFoundError):
            boed.Command(args, files)
    with pytest.raises(ValueError, match="within a run's folder"):
        boed.Command(["true"], {"../in": __file__})
    with pytest.raises(TypeError, match="no shell"):
        boed.Command("echo 1")
    boed.Experiment(
        PRIOR | {"sd": dist.LogNormal(0.0, 1.0)}, script(tmp_path, PRODUCT), boed.GaussianNoise("sd"), BOUNDS
    )


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("exit 3", "exited with status 3"),
        ("sleep 30", "timed out after 0.5 s"),
        ("exit 0", "no outputs that could be read"),
        ("echo 1; exit", "gave 1 outputs, not 2"),
        ("echo 1 nan; exit", "returned NaN"),
    ],
)
def test_a_run_fails_alone_and_its_folder_is_kept(fault, reason, tmp_path):
    command = script(
        tmp_path, f"if [ ${{k}} = 2 ]; then echo diverged >&2; {fault}; fi; echo ${{k}} ${{t}}", timeout=0.5
    )
    with pytest.warns(boed.SimulationWarning, match=f"{reason}.*diverged") as seen:
        found = boed.Experiment(PRIOR, command, NOISE, BOUNDS).predict({"k": [1.0, 2.0, 3.0]}, [1.0])
    (folder,) = kept(tmp_path)
    assert found[[0, 2]].tolist() == [[1, 1], [3, 1]] and found[1].isnan().all() and str(folder) in str(seen[0].message)


CHILDREN = "sleep 60 & echo $! >> {0}; setsid sleep 60 & echo $! >> {0}; echo $$ >> {0}; wait # ${{k}} ${{t}}"


def test_a_surrogates_timeout_ends_the_children(tmp_path):
    text = f"if [ ! -e {tmp_path}/pids ]; then {CHILDREN.format(tmp_path / 'pids')}\nfi; {PRODUCT}"
    fast = boed.Experiment(PRIOR, script(tmp_path, text), NOISE, BOUNDS).with_surrogate(30, timeout=0.5)
    with pytest.warns(boed.SimulationWarning, match="timed out after 0.5 s. Its folder"):
        fast.surrogate.report([1.0])
    assert has_ended(tmp_path / "pids")


@pytest.mark.parametrize("threads", [0, 2])
def test_an_interrupt_ends_the_children(threads, tmp_path):
    experiment = boed.Experiment(PRIOR, script(tmp_path, CHILDREN.format(tmp_path / "pids")), NOISE, BOUNDS)

    def interrupt():
        while len(lines(tmp_path / "pids")) < 3 * max(threads, 1):
            time.sleep(0.02)
        os.kill(os.getpid(), signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
            experiment.with_surrogate(8, executor=pool if threads else None).predict({"k": 0.0}, [1.0])
    finally:
        signal.signal(signal.SIGINT, before)
    assert has_ended(tmp_path / "pids")


def test_an_edit_to_anything_reruns_and_nothing_else_does(tmp_path):
    paths = {name: tmp_path / name for name in ("solver", "deck", "table", "data", "log")}
    paths["solver"].write_text('#!/bin/sh\necho run >> "$1"\ncat deck table "$2"\n')
    paths["solver"].chmod(0o755)
    for name, text in (("deck", "${k} ${t} "), ("table", "1 "), ("data", "2 ")):
        paths[name].write_text(text)

    def runs():
        before, args = len(lines(paths["log"])), [paths[x] for x in ("solver", "log", "data")]
        command = boed.Command(
            args, [paths["deck"], paths["table"]], lambda folder: np.loadtxt(folder / "command.stdout")
        )
        boed.Experiment(PRIOR, command, NOISE, BOUNDS).with_surrogate(8, store=tmp_path / "s.sqlite").predict(
            {"k": 0.0}, [1.0]
        )
        return len(lines(paths["log"])) - before

    assert (runs(), runs()) == (8, 0)
    for name in ("solver", "deck", "table", "data"):
        paths[name].write_text(paths[name].read_text() + " ")
        assert (runs(), runs()) == (8, 0), name


def test_a_readout_of_a_random_program_repeats_by_its_seeds(tmp_path):
    text = "awk 'BEGIN { srand(${seed}); for (i = 1; i <= 3; i++) print i * ${k} + rand() }'"
    experiment = boed.Experiment(
        PRIOR, script(tmp_path, text), None, random=True, readout=boed.Readout(1, [1.0, 2.0, 3.0])
    )
    first, second = (boed.optimize_design(experiment, budget=200) for _ in range(2))
    assert first.readout.tolist() == [3.0] and float(first.eig) == float(second.eig)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "dask"])
def test_workers_give_the_same_answer(where, tmp_path):
    experiment = boed.Experiment(PRIOR, script(tmp_path, PRODUCT), NOISE, BOUNDS)
    if where == "workers":
        found = experiment.with_surrogate(8, workers=2).predict({"k": 0.3}, [2.0])
    else:
        distributed = pytest.importorskip("distributed")
        with distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
            found = experiment.with_surrogate(8, executor=client).predict({"k": 0.3}, [2.0])
    assert float(found) == pytest.approx(0.6)


SEARCH = """
import sys, pyro.distributions as dist, pyro_rbf_boed as boed
command = boed.Command(["sh", "run.sh"], [sys.argv[1] + "/run.sh"], folder=sys.argv[1] + "/runs")
experiment = boed.Experiment({"k": dist.Normal(0.0, 1.0)}, command, boed.GaussianNoise(0.5), {"t": (0.0, 2.0)})
print(boed.optimize_design(experiment, 6, budget=40, store=sys.argv[1] + "/runs.sqlite").num_simulations)
"""


@pytest.mark.slow
def test_a_search_that_is_killed_resumes_with_no_run_repeated(tmp_path):
    log, marker = tmp_path / "log", tmp_path / "killed"
    log.touch()
    kill = f"if [ $(wc -l < {log}) = 20 ] && mkdir {marker}; then kill -9 $PPID; exit; fi"
    (tmp_path / "run.sh").write_text(f"{kill}\necho ${{k}} ${{t}} >> {log}\n{PRODUCT}")
    first, second = (
        subprocess.run([sys.executable, "-c", SEARCH, tmp_path], capture_output=True, text=True) for _ in "12"
    )
    assert (
        first.returncode == -signal.SIGKILL
        and second.stdout.strip() == "40"
        and "Warning: The store" not in second.stderr
    )
    assert len(lines(log)) == 40 and not set(lines(log)[:20]) & set(lines(log)[20:38])


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice, which Debian packages")
def test_ngspice_gives_a_low_pass_filters_gain(tmp_path):
    netlist = Path(__file__).with_name("low_pass.cir")
    command = boed.Command(["ngspice", "-b", "low_pass.cir"], [netlist], "gain.txt", columns=1, folder=tmp_path)
    frequencies, prior = np.geomspace(10, 1e5, 9), {"R": dist.LogNormal(math.log(1e3), 0.2), "C": 1e-7}
    experiment = boed.Experiment(prior, command, boed.GaussianNoise(0.01), readout=boed.Readout(1, frequencies))
    expected = 1 / np.hypot(1, 2 * np.pi * frequencies * 1.2e-4)
    torch.testing.assert_close(experiment.record({"R": 1200.0}), torch.tensor(expected), rtol=1e-6, atol=0)
    best = boed.optimize_design(experiment, budget=20)
    assert float(best.readout) == pytest.approx(3162, abs=1)  # the nearest to √2/(2πRC) = 2251 Hz
    assert not list(tmp_path.iterdir())

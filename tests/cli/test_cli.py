import re
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from pyro_rbf_boed import Posterior, imr
from pyro_rbf_boed.cli import app


@pytest.fixture
def run(tmp_path):
    def invoke(*arguments, code=0):
        result = CliRunner().invoke(app, [*map(str, arguments), "--out", str(tmp_path)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    return invoke


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "pyro_rbf_boed", "design", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--laws" in result.stdout and "torch" not in result.stderr


@pytest.mark.slow
def test_design_is_reproducible_across_workers(run, tmp_path):
    small = "design", "--laws", "nhkv", "--designs", 2, "--samples", 2000, "--simulations", 24, "--gas", "polytropic"
    small += "--method", "reuse_nmc"
    tables = []
    for extra in ((), ("--workers", 1, "--store", tmp_path / "s.db")):
        assert "µm" in run(*small, *extra)
        tables.append(pd.read_csv(tmp_path / "evaluations.csv"))
    assert tables[0].equals(tables[1]) and tables[0].simulations.tolist() == [24, 24]
    assert (tmp_path / "landscape.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_main_job_shows_one_scale_units_and_one_brief_warning(run, tmp_path):
    said = run("design", "--laws", "qkv,sls", "--budget", 240, "--designs", 8, "--gas", "polytropic")
    answer = float(re.search(r"^EIG +(\S+) ±", said, re.M)[1])
    assert pd.read_csv(tmp_path / "evaluations.csv").eig.max() == pytest.approx(answer, abs=0.005)
    assert "Pa·s" in said and "×/÷" in said and "most probable law" in said
    assert not re.search(r"\d{7}|e\+\d", said.partition("Wrote")[0])
    assert len([line for line in said.splitlines() if line.startswith("Warning") and "fail" in line]) <= 1


@pytest.mark.slow
def test_from_radii_to_the_next_experiment(run, tmp_path):
    pd.read_csv(imr.EXAMPLE, comment="#").iloc[:, :2].to_csv(tmp_path / "=$x_.csv", index=False)
    assert "95% interval" in run("fit", tmp_path / "=$x_.csv", "--laws", "nhkv")
    assert pd.read_csv(tmp_path / "shots.csv").shot[0] == "'=$x_.csv"
    assert Posterior.load(tmp_path / "posterior.json").samples["mu"].median() == pytest.approx(0.1, rel=0.3)
    (tmp_path / "lab.toml").write_text("[bubble]\nr_max_um = [200, 300]\nstretch = [4, 6]")
    said = run("design", "--posterior", tmp_path / "posterior.json", "--config", tmp_path / "lab.toml", "--designs", 2)
    assert "equally good" in said and "after 5 more shots" in said
    table = pd.read_csv(tmp_path / "evaluations.csv")
    assert table.r_max_um.between(200, 300).all() and table.stretch.between(4, 6).all()


def test_simulate_writes_si_units(run, tmp_path, reference):
    r_max = 833 * 0.112 / 101325 * 1e6
    run("simulate", "-p", "G=15090", "-p", "mu=0.209", "--r-max-um", r_max, "--r-eq-um", 0.28 * r_max, "--points", 61)
    curve, expected = pd.read_csv(tmp_path / "curve.csv"), reference("authors_solver").filter(regex=r"^R\d").iloc[0]
    assert (curve.radius_m * 1e6 / r_max).tolist() == pytest.approx(expected.tolist(), abs=1e-2)
    assert curve.time_s.iloc[-1] == pytest.approx(3 * r_max * 1e-6 * (1060 / 101325) ** 0.5)


def test_compare(run, tmp_path):
    run("compare", "--problem", "linear_gaussian", "--design=-1,1", "--methods", "reuse_nmc,laplace")
    assert pd.read_csv(tmp_path / "comparison.csv").estimate.tolist() == pytest.approx([2.197] * 2, abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["design", "--laws", "jelly"], "jelly"),
        (["design", "--posterior", "nothing.json"], "nothing.json"),
        (["design", "--budget", "99", "--simulations", "50"], "whole search"),
        (["design", "--budget", "9"], "too few"),
        (["fit"], "--example"),
        (["fit", "--example", "--stretch", "6,7"], "--stretch has 2 values"),
        (["fit", "--example", "--time-unit", "ms"], "--time-unit, --radius-unit or --pixel-size-um"),
        (["fit", "--example", "--max-time", "0.1"], "up to --max-time 0.1"),
        (["fit", "no\x1b[2Jfile.csv"], r"no\x1b[2Jfile.csv"),
        (["simulate", "-p", "E=3"], "Unknown parameter 'E'"),
        (["simulate", "-p", "G=-3"], "negative"),
        (["compare", "--design", "1"], "We, Req"),
    ],
)
def test_mistakes_get_a_message(run, arguments, message):
    assert message in run(*arguments, code=1)


def test_a_reader_that_stops_listening_costs_no_results():
    program = "from pyro_rbf_boed.cli.common import say; input(); say('first'); say('second'); raise SystemExit(7)"
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
        child.stdout.close()
        child.stdin.write(b"\n")
    assert child.returncode == 7

"""Checks on the bubble problem that are too slow for the test suite. Run them with pytest."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SimulationWarning")


def reference(name):
    return pd.read_csv(Path(__file__).parents[1] / "tests" / "reference" / f"{name}.csv")


def test_five_laws_from_500_simulations():
    row = reference("imr_eig").query("laws == 'all' and We == 111").iloc[0]
    experiment, design = imr.experiment(), [row.We, row.Req]
    fast = experiment.with_surrogate(500)
    direct, cheap = (boed.estimate_eig(model, design, "reuse_nmc", 25_000) for model in (experiment, fast))
    assert float(direct) == pytest.approx(row.lower, abs=0.08)
    assert float(cheap) == pytest.approx(float(direct), abs=0.05)
    assert cheap.num_simulations == 500
    shares = fast.surrogate.report(design).simulations
    assert shares["sls"] > 1.5 * shares["lkv"]
    which = boed.estimate_eig(fast, design, "reuse_nmc", 10_000, target="model")
    assert float(which) == pytest.approx(row.law_only, abs=0.05)


def test_one_surrogate_spans_the_designs_and_is_differentiable_in_them():
    experiment = imr.experiment("nhkv")
    fast = experiment.with_surrogate(600, across_designs=True)
    designs = torch.tensor([[200.0, 0.17], [900.0, 0.27]]).double()
    cheap = boed.estimate_eig(fast, designs, "reuse_nmc", 2000)
    torch.testing.assert_close(
        cheap.value, boed.estimate_eig(experiment, designs, "reuse_nmc", 2000).value, atol=0.03, rtol=0
    )
    assert cheap.num_simulations == 600
    gel = {"G": 15e3, "mu": 0.2}
    assert torch.autograd.gradcheck(lambda d: fast.predict(gel, d)[:12], designs[0].requires_grad_(), atol=1e-4)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SurrogateWarning")
def test_an_ordinary_camera_is_ranked_past_the_cap():
    lab = imr.Lab(laws=["nhkv"], r_max_um=(150, 600), stretch=7.0, frame_rate=2e6, frames=160, noise_um=3.0)
    eig = boed.estimate_eig(lab.experiment().with_surrogate(100), [[300], [600]], num_samples=2000)
    assert eig.method == "importance" and (eig.upper - eig.lower < 0.15).all()
    assert float(eig.value[0]) == pytest.approx(10.15, abs=0.1)
    assert float(eig.value[1] - eig.value[0]) == pytest.approx(0.3, abs=0.15)


@pytest.mark.parametrize("law", imr.PAPER_LAWS)
def test_torchdiffeq_reaches_the_high_accuracy(law):
    for gas, rows in reference("trajectories").query("law == @law").groupby("gas"):
        params = {name: rows[name].to_numpy() for name in ("G", "mu", "alpha", "G1")}
        designs = rows[["We", "Req"]].to_numpy()
        radius = imr.simulate(law, params, designs, gas=gas, engine="torchdiffeq", accuracy="high")
        assert abs(radius.numpy() - rows.filter(regex=r"^R\d").to_numpy()).max() <= 5e-4, gas


def test_both_engines_give_the_same_search(tmp_path):
    command = "design --laws nhkv --designs 2 --samples 2000 --simulations 24 --gas polytropic --method reuse_nmc"
    tables = []
    for engine in ("compiled", "torchdiffeq"):
        assert not CliRunner().invoke(app, [*command.split(), "--engine", engine, "--out", str(tmp_path)]).exit_code
        tables.append(pd.read_csv(tmp_path / "evaluations.csv"))
    pd.testing.assert_frame_equal(*tables, atol=0.02)


@pytest.mark.parametrize("law", imr.PAPER_LAWS)
@pytest.mark.parametrize("weber", [833, 111])
def test_direct_eig_matches_the_reference(law, weber):
    row = reference("imr_eig").query("laws == @law and We == @weber").iloc[0]
    eig = boed.estimate_eig(imr.experiment(law), [row.We, row.Req], "reuse_nmc")
    assert float(eig) == pytest.approx(row.lower, abs=0.08)
    assert eig.num_simulations == 5000


@pytest.mark.parametrize("law", imr.PAPER_LAWS)
def test_only_runaway_draws_fail_at_the_corners(law):
    torch.manual_seed(0)
    params = imr.experiment(law).prior.sample(1000)
    corners = torch.tensor([[100, 0.14], [100, 0.3], [1000, 0.14], [1000, 0.3]])[:, None]
    status = imr.solve(law, params, corners).status
    softening = params.get("alpha", torch.zeros(1000)) < 0
    assert ((status == imr.Status.OK) | (softening & (status == imr.Status.RUNAWAY))).all()
    assert status.count_nonzero() < 40


@pytest.mark.parametrize(("law", "design"), [("nhkv", [150, 0.16]), ("lkv", [600, 0.22])])
def test_one_law_from_40_simulations(law, design):
    experiment = imr.experiment(law)
    direct, cheap = (
        boed.estimate_eig(x, design, "reuse_nmc", seed=3) for x in (experiment, experiment.with_surrogate(40, seed=3))
    )
    assert float(cheap) == pytest.approx(float(direct), abs=0.02)

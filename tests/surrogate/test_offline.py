import json

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems

PROBLEM = problems.linear_gaussian()
ELSEWHERE = boed.Experiment(PROBLEM.prior, None, PROBLEM.noise, PROBLEM.bounds)
POINT = {"theta0": 0.3, "theta1": -0.2}


def run_plan(tmp_path, designs, count):
    boed.write_plan(ELSEWHERE, designs, tmp_path / "plan.csv", count)
    plan = pd.read_csv(tmp_path / "plan.csv").sample(frac=1, random_state=0)
    return pd.DataFrame({"id": plan.id, **{f"y{i}": plan.theta0 + plan.theta1 * plan[f"x{i}"] for i in range(2)}})


def read(tmp_path, results, **options):
    results.to_csv(tmp_path / "results.csv", index=False, **options)
    return boed.read_results(ELSEWHERE, tmp_path / "plan.csv", tmp_path / "results.csv")


def test_results_come_back_in_any_order_with_gaps_reported(tmp_path):
    results = run_plan(tmp_path, [[-1, 1], [0, 0.5]], 40).query("id != 7").copy()
    results.loc[results.id == 79, "y1"] = np.nan
    with pytest.warns(boed.SimulationWarning) as caught:
        fast = read(tmp_path, results[["y1", "id", "y0"]], sep=";", decimal=",")
    assert {"missing", "failed"} <= {word for w in caught for word in str(w.message).split()}
    assert any("ids 7." in str(w.message) for w in caught) and any("ids 79." in str(w.message) for w in caught)
    assert fast.predict(POINT, [-1, 1]).tolist() == pytest.approx([0.5, 0.1])
    eig = boed.estimate_eig(fast, [-1, 1])
    assert float(eig) == pytest.approx(float(PROBLEM.exact_eig([-1, 1])), abs=0.05) and eig.num_simulations == 39
    with pytest.raises(ValueError, match="no results at"):
        fast([0.2, 0.2])


def test_a_plan_may_span_the_design_box(tmp_path):
    fast = read(tmp_path, run_plan(tmp_path, None, 150), header=False)
    assert fast.predict(POINT, [0.5, -0.5]).tolist() == pytest.approx([0.2, 0.4], abs=0.01)


def test_results_of_another_plan_are_refused(tmp_path):
    results = run_plan(tmp_path, [0, 1], 20)
    for wrong, message in (
        (results.assign(id=results.id + 5), "no id"),
        (results.assign(y1=np.nan), "hold no numbers"),
        (results.assign(y1=["(0.5)"] * 15 + ["0.5"] * 5), "not a number"),
        (results.assign(theta0=1.0), "differs from the plan"),
        (pd.concat([results, results.assign(y0=9.0)]), "two different results"),
    ):
        with pytest.raises(boed.FormatError, match=message):
            read(tmp_path, wrong)


def test_rival_models_and_vectors_survive_the_plan(tmp_path):
    models = {"a": ({"w": dist.Normal(torch.zeros(2), 1)}, None), "b": ({"k": dist.Normal(0, 1)}, None)}
    experiment = boed.Experiment.from_models(models, boed.GaussianNoise(1), {"=d": (0, 1)})
    plan = boed.write_plan(experiment, [1.0], tmp_path / "plan.csv", 30)
    assert ",'=d," in (tmp_path / "plan.csv").read_text()
    plan.assign(y=(plan["a.w_1"] - plan["a.w_2"]).fillna(2 * plan["b.k"])).to_csv(tmp_path / "out.csv", index=False)
    fast = boed.read_results(experiment, tmp_path / "plan.csv", tmp_path / "out.csv")
    assert fast.predict({"model": [0, 1], "a.w": [1.0, 0.5], "b.k": 1.0}, [1.0])[:, 0].tolist() == pytest.approx(
        [0.5, 2]
    )


def test_a_surrogate_from_arrays_is_saved_and_loaded(tmp_path):
    params = {name: x.numpy() for name, x in PROBLEM.prior.sample(30).items()}
    fast = boed.surrogate_from_arrays(ELSEWHERE, params, [0, 1], PROBLEM.predict(params, [0, 1]).numpy())
    boed.save_surrogate(fast, tmp_path / "s.npz")
    assert boed.load_surrogate(ELSEWHERE, tmp_path / "s.npz").predict(POINT, [0, 1]).tolist() == pytest.approx(
        [0.3, 0.1]
    )


def test_a_saved_surrogate_predicts_the_same_and_checks_its_file(tmp_path):
    experiment, path = imr.experiment(["nhkv", "lkv"]), tmp_path / "s.npz"
    fast, params = experiment.with_surrogate(60), experiment.prior.sample(20)
    expected = fast.predict(params, [500, 0.25])
    boed.save_surrogate(fast, path)
    loaded = boed.load_surrogate(experiment, path)
    assert loaded.surrogate.num_simulations == 60
    torch.testing.assert_close(loaded.predict(params, [500, 0.25]), expected)
    with pytest.raises(boed.FormatError, match="is for an experiment"):
        boed.load_surrogate(PROBLEM, path)
    with pytest.raises(boed.FormatError, match="does not predict"):
        boed.load_surrogate(experiment, path, coordinates=None)
    np.savez(path, header=json.dumps({"format": "pyro-rbf-boed surrogate", "format_version": 99}))
    with pytest.raises(boed.FormatError, match="version 99"):
        boed.load_surrogate(experiment, path)
    np.savez(path, header=np.array([{}], dtype=object))
    with pytest.raises(boed.FormatError, match="corrupt"):
        boed.load_surrogate(experiment, path)


@pytest.mark.parametrize("has_setting", [False, True])
def test_results_from_elsewhere_serve_a_readout(has_setting, tmp_path):
    times, bounds = np.linspace(0, 2, 5), {"gain": (1.0, 2.0)} if has_setting else None
    prior, readout = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}, boed.Readout(1, at=times)
    experiment = boed.Experiment(prior, None, boed.GaussianNoise(0.1), bounds, readout=readout)
    plan = boed.write_plan(experiment, {"gain": 1.5} if has_setting else None, tmp_path / "plan.csv", 20)
    assert list(plan) == ["id", "a", "b", *(bounds or ())]
    records = np.stack([np.outer(plan["a"], times), np.outer(plan["b"], 1 + 0 * times)], 2)  # two outputs at each time
    table = pd.DataFrame(records.reshape(20, -1), plan["id"], [f"y{i}" for i in range(1, 11)])
    table.to_csv(tmp_path / "results.csv")
    fast = boed.read_results(experiment, tmp_path / "plan.csv", tmp_path / "results.csv")
    best = boed.optimize_design(fast, fixed={"gain": 1.5} if has_setting else None)
    assert best.readout.tolist() == [2.0]
    assert float(best.eig) == pytest.approx(np.log(401 * 101) / 2, abs=0.03)

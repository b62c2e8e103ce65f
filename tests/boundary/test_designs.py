"""Designs by name and by option, in every function that takes one."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

ACTIVITY = {"Pd": 0.2, "Rh": 1.0, "Ni": 0.5}
BOUNDS = {"dose": (0.1, 5.0), "catalyst": list(ACTIVITY), "time": (0.1, 5.0)}
NAMED, NUMBERS = {"time": 1.0, "catalyst": "Rh", "dose": 4.0}, [4.0, 1.0, 1.0]


def batched(params, design):
    activity = torch.tensor(list(ACTIVITY.values()))[design[:, 1].long()]
    return (params["a"] * design[:, 0] * activity * (-design[:, 2]).exp())[:, None]


MODEL = boed.Experiment({"a": dist.Normal(1.0, 0.2)}, batched, boed.GaussianNoise(0.05), BOUNDS)
EIG = math.log(1 + (0.2 * 4 * math.exp(-1) / 0.05) ** 2) / 2
FORMS = {
    "dict": dict,
    "series": pd.Series,
    "frame": lambda x: pd.DataFrame([x]),
    "records": lambda x: [x],
    "row": lambda x: next(pd.DataFrame([x]).itertuples(index=False)),
    "structured": lambda x: pd.DataFrame([x]).to_records(index=False),
}


@given(
    st.permutations(list(BOUNDS)),
    st.sampled_from(list(FORMS)),
    st.floats(0.1, 5.0),
    st.sampled_from(list(ACTIVITY)),
    st.floats(0.1, 5.0),
)
def test_reordering_a_labelled_design_changes_nothing(order, form, dose, catalyst, time):
    values = {"dose": dose, "catalyst": catalyst, "time": time}
    design = FORMS[form]({name: values[name] for name in order})
    assert MODEL.check_design(design).flatten().tolist() == [dose, list(ACTIVITY).index(catalyst), time]
    assert MODEL.named_design(design) == values


@pytest.mark.parametrize("design", [pd.Series(NAMED), [4.0, "Rh", 1.0], np.array([4.0, "Rh", 1.0], object)])
def test_the_eig_of_a_design_in_the_users_terms(design):
    assert float(boed.estimate_eig(MODEL, design, num_samples=3000)) == pytest.approx(EIG, abs=0.06)


def fitted():
    return MODEL.with_surrogate(10)


def told(design):
    (campaign := boed.Campaign(MODEL, num_particles=200)).tell(design, [1.5])
    return campaign.posterior.log_evidence


CALLS = {
    "predict": lambda x: MODEL.predict({"a": 1.0}, x).item(),
    "likelihood": lambda x: MODEL.likelihood({"a": 1.0}, x).mean.item(),
    "call": lambda x: MODEL(x).item(),
    "reuse": lambda x: boed.reuse_nmc_eig(MODEL, x, "y", N=200).item(),
    "compare": lambda x: boed.compare_estimators(MODEL, x, "nmc", 200).rows[0]["estimate"],
    "certify": lambda x: float(boed.certify_eig(fitted(), x, 10, 200)),
    "report": lambda x: fitted().surrogate.report(x).extrapolation,
    "forecast": lambda x: boed.forecast(MODEL, x, num_samples=16).posterior_sd["a"],
    "infer": lambda x: boed.infer(MODEL, x, [1.5], 100).log_evidence,
    "tell": told,
    "guide": lambda x: [y.tolist() for y in boed.GaussianPosterior(MODEL, x).buffers()],
}


@pytest.mark.parametrize("name", CALLS)
def test_every_function_takes_names(name):
    results = []
    for design in (NAMED, NUMBERS):
        torch.manual_seed(0)
        results.append(CALLS[name](design))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"dose": 1.0, "catalyst": "Rh"}, "lacks 'time'"),
        (pd.Series({"dose": 1.0, "catalyst": "Rh", "tme": 1.0}), "'tme' .is it 'time'"),
        (pd.DataFrame([NAMED | {"eig": 1.0}]), "unknown label 'eig'"),
        (NAMED | {"catalyst": "Pt"}, "option of catalyst: 'Pt'"),
        (NAMED | {"catalyst": 7}, "option of catalyst: 7"),
        ([1.0, "Pt", 1.0], "option of catalyst: 'Pt'"),
        (["Rh", 1.0, 1.0], "dose takes a number"),
        (NAMED | {"dose": [1, 2], "time": [1, 2, 3]}, "do not broadcast"),
        (np.ma.masked_equal([4.0, 1.0, 9.0], 9), "NaN"),
    ],
)
def test_a_wrong_design_is_named(design, message):
    with pytest.raises(ValueError, match=message):
        boed.estimate_eig(MODEL, design)


def test_the_values_of_a_dict_broadcast_and_keep_their_gradients():
    dose = torch.tensor([1.0, 2.0], requires_grad=True)
    MODEL.predict({"a": 1.0}, {"time": 0.0, "catalyst": ["Ni", "Rh"], "dose": dose}).sum().backward()
    assert dose.grad.tolist() == [0.5, 1.0]


def test_a_table_of_designs_is_read_by_its_columns():
    designs = pd.DataFrame({"time": [1.0, 1.0], "dose": [2.0, 2.0], "catalyst": pd.Categorical(["Rh", "Ni"])})
    seen = pd.Series([2.2, 1.1]) * math.exp(-1)
    assert boed.infer(MODEL, designs, seen, 500).samples["a"].mean() == pytest.approx(1.09, abs=0.015)
    with pytest.warns(boed.DataWarning, match="paired by position"):
        boed.infer(MODEL, designs, seen.set_axis([1, 0]), 100)


def plain(design):
    with pyro.plate_stack("designs", design.shape[:-1]):
        pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)) * design[..., 0], 1 + design[..., 1]))


def test_a_model_without_names_says_so_unless_it_is_given_some():
    with pytest.raises(ValueError, match="does not name"):
        boed.estimate_eig(plain, {"gain": 1.0, "blur": 0.0})
    with pytest.warns(boed.DataWarning, match="in that order"):
        boed.estimate_eig(plain, pd.Series({"gain": 1.0, "blur": 0.0}), num_samples=200)
    campaign = boed.Campaign(plain, bounds={"gain": (0, 1), "blur": (0, 1)}, num_particles=2000)
    campaign.tell({"blur": 0.0, "gain": 1.0}, 2.0)
    assert campaign.posterior.samples["a"].mean() == pytest.approx(1.0, abs=0.06)
    best = boed.optimize_design(plain, candidates=pd.DataFrame({"gain": [1, 2], "blur": [0, 5]}), num_samples=300)
    assert best.named_design == {"gain": 1.0, "blur": 0.0}


def test_a_search_takes_and_gives_names():
    candidates = pd.DataFrame([NAMED | {"catalyst": name} for name in ACTIVITY])
    best = boed.optimize_design(MODEL, candidates=candidates, num_samples=500)
    assert best.named_design == NAMED and best.landscape(NAMED) == best.landscape(NUMBERS)
    assert boed.compare_estimators(MODEL, candidates, "nmc", 100).to_dataframe().catalyst.tolist() == list(ACTIVITY)


def test_fewer_options_keep_their_meaning(tmp_path):
    limits = {"bounds": {"catalyst": ["Ni", "Pd"]}, "fixed": pd.Series({"time": 1.0, "dose": 4.0})}
    best = boed.optimize_design(MODEL, num_samples=500, **limits)
    assert best.design.tolist() == [4, 2, 1] and best.named_design["catalyst"] == "Ni"
    boed.Campaign(MODEL, num_particles=300, **limits).save(tmp_path / "c.npz")
    campaign = boed.Campaign.load(tmp_path / "c.npz", MODEL)
    assert campaign.named_design(campaign.ask()) == best.named_design
    campaign.tell(NAMED, 1.5)
    assert campaign.to_dataframe().catalyst.tolist() == ["Rh"]


def test_a_file_refuses_options_in_another_order(tmp_path):
    (fast := fitted()).predict({"a": 1.0}, NAMED)
    boed.save_surrogate(fast, tmp_path / "s.npz")
    boed.Campaign(MODEL, num_particles=100).save(tmp_path / "c.npz")
    other = boed.Experiment(MODEL.prior, batched, MODEL.noise, BOUNDS | {"catalyst": ["Rh", "Pd", "Ni"]})
    for load in (
        lambda: boed.load_surrogate(other, tmp_path / "s.npz"),
        lambda: boed.Campaign.load(tmp_path / "c.npz", other),
    ):
        with pytest.raises(boed.FormatError, match="'Rh', 'Pd'"):
            load()


def test_the_bubble_takes_names():
    params = {"G": 15090.0, "mu": 0.209}
    assert torch.equal(*(imr.simulate("nhkv", params, x, [0.5]) for x in ({"Req": 0.28, "We": 833}, [833, 0.28])))


def test_no_column_of_ours_overwrites_a_name():
    bounds = {"y": (0, 1), "step": (0, 1), "eig": (0, 1), "y_": (0, 1)}
    field = boed.Experiment(
        {"a": dist.Normal(0.0, 1.0)}, lambda p, d: p["a"][:, None] * d[:, :1], boed.GaussianNoise(1.0), bounds
    )
    (campaign := boed.Campaign(field, num_particles=200)).tell([0.25, 0.5, 0.75, 1.0], [-1.5])
    row = campaign.to_dataframe().iloc[0]
    assert row[["y", "step", "eig", "y_", "y__", "step_"]].tolist() == [0.25, 0.5, 0.75, 1.0, -1.5, 1]
    best = boed.optimize_design(field, candidates=[[0.25, 0.5, 0.75, 1.0], [1, 1, 1, 1]], num_samples=200)
    assert set(best.to_dataframe().eig) == {0.75, 1} and best.to_dataframe().eig_.max() == float(best.eig)
    with pytest.raises(ValueError, match="another name"):
        boed.forecast(field, [1, 1, 1, 1], derived={"a": lambda p: 2 * p["a"]})

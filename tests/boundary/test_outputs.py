"""What a simulator may return, and how noise and observations find its outputs by name."""

import json
import math
import sqlite3
from collections import namedtuple
from contextlib import closing

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed

PRIOR, BOUNDS = {"k": dist.Normal(1.0, 0.2)}, {"u": (0.5, 2.0)}
TIMES = np.array([0.5, 1.0, 2.0])
SCALES = {"temp": 2.0, "conc": 0.1}
PRECISION = TIMES @ TIMES / 0.1**2 + (10 / 2.0) ** 2  # that one observation at u = 1 adds
EIG = math.log(1 + 0.2**2 * PRECISION) / 2


def reactor(k, u):
    return {"conc": k * u * TIMES, "temp": 300 + 10 * k * u}


def batched_reactor(params, design):
    rate = params["k"] * design[:, 0]
    return {"conc": rate[:, None] * torch.tensor(TIMES), "temp": 300 + 10 * rate}


def shuffling_reactor(k, u):
    return dict(sorted(reactor(k, u).items(), reverse=int(k * 1e6) % 2 == 1))


def experiment(run=reactor, noise=None, **options):
    return boed.Experiment(PRIOR, run, noise or boed.GaussianNoise(SCALES), BOUNDS, **{"vectorized": False} | options)


@pytest.mark.parametrize(
    "noise",
    [
        boed.GaussianNoise(SCALES),
        boed.GaussianNoise(pd.Series(SCALES)),
        boed.GaussianNoise({"conc": [0.1] * 3, "temp": lambda mean, u: 2 * u}),
        {"temp": boed.GaussianNoise(2.0), "conc": lambda mean: dist.Normal(mean, 0.1)},
        {"temp": lambda mean: dist.StudentT(1e5, mean, 2.0), "conc": boed.GaussianNoise(0.1)},
        {"temp": boed.GaussianNoise(2.0), "conc": boed.GaussianNoise(covariance=0.01 * np.eye(3))},
    ],
)
def test_noise_finds_named_outputs(noise):
    eig = boed.estimate_eig(
        experiment(batched_reactor, noise, vectorized=True), [1.0], num_samples=2000, method="reuse_nmc", smooth=True
    )
    assert float(eig) == pytest.approx(EIG, abs=0.05)


@pytest.mark.parametrize("options", [{}, {"batch_size": 1}, pytest.param({"workers": 2}, marks=pytest.mark.slow)])
def test_runs_are_matched_by_name_whatever_their_order(options):
    fast = experiment(shuffling_reactor).with_surrogate(12, **options)
    outputs = fast.named_outputs(fast.predict({"k": [0.9, 1.2]}, [1.0]))
    np.testing.assert_allclose(outputs["conc"], np.outer([0.9, 1.2], TIMES))
    np.testing.assert_allclose(outputs["temp"], [309, 312])


@given(st.permutations("abc"), st.permutations("abc"), st.permutations("abc"), st.sampled_from([dict, pd.Series]))
def test_reordering_outputs_noise_or_observations_changes_no_likelihood(outputs, scales, seen, kind):
    gains, sds, y = ({"a": 1.0, "b": -2.0, "c": 3.0}, {"a": 0.5, "b": 1.0, "c": 4.0}, {"a": 1.1, "b": -1.5, "c": 0.0})
    noise = boed.GaussianNoise(kind({name: sds[name] for name in scales}))
    model = experiment(lambda p, d: {name: gains[name] * p["k"] for name in outputs}, noise, vectorized=True)
    found = boed.infer(model, [1.0], kind({name: y[name] for name in seen}), 100)
    expected = boed.infer(
        experiment(
            lambda p, d: p["k"][:, None] * torch.tensor([1, -2, 3]), boed.GaussianNoise([0.5, 1, 4]), vectorized=True
        ),
        [1.0],
        [1.1, -1.5, 0.0],
        100,
    )
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=1e-9)


def test_rival_models_may_name_their_outputs_in_different_orders():
    backwards = lambda k, u: dict(reversed(reactor(k, u).items()))  # noqa: E731
    models = {"one": (PRIOR, reactor), "two": (PRIOR, backwards)}
    both = boed.Experiment.from_models(
        models, boed.GaussianNoise(SCALES), BOUNDS, {"two": 3, "one": 1}, vectorized=False
    )
    first, second = both.predict({"model": [0, 1], "one.k": 1.0, "two.k": 1.0}, [1.0])
    assert torch.equal(first, second) and [x.probability for x in both.rivals] == [0.25, 0.75]


def test_a_run_that_lacks_an_output_fails_by_name():
    model = experiment(lambda k, u: reactor(k, u) if k < 1.5 else {"conc": TIMES, "Temp": 1.0})
    with pytest.warns(boed.SimulationWarning, match=r"Temp\) where others gave \(conc \[3\], temp\)"):
        assert model.predict({"k": [1.0, 2.0, 1.1]}, [1.0]).isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (boed.GaussianNoise({"conc": 0.1}), "lacks 'temp'"),
        (boed.GaussianNoise({"conc": 0.1, "tmp": 2.0}), "'tmp' .is it 'temp'"),
        (boed.GaussianNoise({"conc": [0.1, 0.2], "temp": 2.0}), "2 values for 'conc', which has 3"),
        ({"conc": dist.Poisson}, "lacks 'temp'"),
        (boed.CensoredNoise(boed.GaussianNoise(1.0), {"pH": 1.0}), "unknown label 'pH'"),
    ],
)
def test_a_wrong_label_in_the_noise_is_named(noise, message):
    with pytest.raises(ValueError, match=message):
        experiment(noise=noise)([1.0])


def test_noise_by_name_needs_names_but_a_series_keeps_its_order():
    with pytest.raises(ValueError, match="no names"):
        experiment(lambda k, u: [k, u])([1.0])
    model = experiment(lambda k, u: [k, u], boed.GaussianNoise(pd.Series(SCALES)))
    assert model.likelihood({"k": 1.0}, [1.0]).stddev.tolist() == [2.0, 0.1]


def test_a_labelled_covariance_is_matched():
    covariance = pd.DataFrame([[0.5, 4.0], [1.0, 0.5]], index=["b", "a"], columns=["a", "b"])[["b", "a"]]
    model = experiment(lambda k, u: {"a": k, "b": u}, boed.GaussianNoise(covariance=covariance))
    np.testing.assert_allclose(model.likelihood({"k": 1.0}, [1.0]).covariance_matrix, [[1, 0.5], [0.5, 4]])


Pair = namedtuple("Pair", "curve level")


@pytest.mark.parametrize(
    ("run", "vectorized"),
    [
        (lambda k, u: (k * TIMES, 5 * k), False),
        (lambda k, u: [list(k * TIMES), [5 * k]], False),
        (lambda k, u: (torch.tensor(k * TIMES), [[5 * k]]), False),
        (lambda k, u: Pair(k * TIMES, 5 * k), False),
        (lambda p, d: (p["k"][:, None] * torch.tensor(TIMES), 5 * p["k"]), True),
        (lambda p, d: [(k * TIMES, 5 * k) for k in p["k"].tolist()], True),
        (lambda p, d: pd.DataFrame(np.outer(p["k"], [*TIMES, 5]), columns=list("abcd")), True),
    ],
)
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_pieces_follow_one_another_and_none_is_copied(run, vectorized, count):
    k = np.arange(1.0, count + 1)
    found = experiment(run, boed.GaussianNoise(1.0), vectorized=vectorized).predict({"k": k}, [1.0])
    np.testing.assert_allclose(found, np.outer(k, [*TIMES, 5]))


def test_uneven_lists_are_never_broadcast():
    with pytest.raises(ValueError, match="one shape"):
        boed.estimate_eig(boed.problems.linear_gaussian(), [[0.1, 0.2], [0.3]])


def test_a_table_keeps_the_order_of_its_rows():
    model = experiment(lambda k, u: pd.DataFrame({"conc": k * TIMES, "temp": 300 + TIMES}, index=u * TIMES))
    fn = model.likelihood({"k": 2.0}, [1.0])
    assert fn.mean.tolist() == [1, 300.5, 2, 301, 4, 302] and fn.stddev.tolist() == [0.1, 2] * 3
    assert model.named_outputs(fn.mean)["conc"].tolist() == [1, 2, 4]


def test_labels_that_describe_the_design_stay_in_their_places():
    model = experiment(lambda k, u: pd.Series({f"t={u}": k, f"t={2 * u}x": u}), boed.GaussianNoise(1.0))
    assert model.predict({"k": 3.0}, [[1.0], [2.0]]).tolist() == [[3, 1], [3, 2]]


SEEN = {"temp": 312.0, "conc": [0.55, 1.2, 2.3]}
WIDE = pd.DataFrame({"conc_3": [2.3], "temp": 312.0, "conc_1": 0.55, "conc_2": 1.2})
MEAN = (1 / 0.2**2 + TIMES @ SEEN["conc"] / 0.1**2 + 10 * 12 / 2.0**2) / (1 / 0.2**2 + PRECISION)


@pytest.mark.parametrize(
    "seen", [SEEN, [SEEN], pd.Series(SEEN), pd.DataFrame([SEEN]), (SEEN["conc"], 312.0), {"y": SEEN}, WIDE]
)
def test_an_observation_by_name(seen):
    posterior = boed.infer(experiment().with_surrogate(20), {"u": 1.0}, seen, 500)
    assert posterior.samples["k"].mean() == pytest.approx(MEAN, abs=0.008) and posterior.num_simulations == 20


@pytest.mark.parametrize(
    ("seen", "message"), [({"conc": TIMES}, "lacks 'temp'"), (SEEN | {"conc": [1, 2]}, r"'conc' needs the shape \[3\]")]
)
def test_a_wrong_observation_is_named(seen, message):
    with pytest.raises(ValueError, match=message):
        boed.infer(experiment(batched_reactor, vectorized=True), [1.0], seen)


@pytest.mark.parametrize("repeats", [(), (1,), (2,)])
def test_a_matrix_is_one_observation_if_that_is_what_a_run_returns(repeats):
    model = experiment(lambda p, d: p["k"][:, None, None].expand(-1, 2, 3), boed.GaussianNoise(0.2), vectorized=True)
    seen = np.full((*repeats, 2, 3), 1.7)
    mean = (1 + seen.sum()) / (1 + seen.size)
    assert boed.infer(model, [1.0], seen, 500).samples["k"].mean() == pytest.approx(mean, abs=0.02)


def test_a_transposed_observation_is_refused():
    with pytest.raises(ValueError, match=r"needs the shape \[2, 3\], not \[3, 2\]"):
        boed.infer(
            experiment(batched_reactor, vectorized=True), [[1.0], [2.0]], {"conc": np.ones((3, 2)), "temp": [1, 2]}
        )


def test_a_lost_complex_reading_is_missing_in_both_parts():
    model = experiment(lambda p, d: 1j * p["k"][:, None].expand(-1, 2), boed.GaussianNoise(0.2), vectorized=True)
    posterior = boed.infer(model, [1.0], np.array([1.2j, np.nan]), 1000)
    assert posterior.num_missing == 2 and posterior.samples["k"].mean() == pytest.approx(1.1, abs=0.02)


def test_a_campaign_uses_the_names_and_keeps_them_in_its_file(tmp_path):
    campaign = boed.Campaign(experiment(), budget=20, num_particles=500)
    campaign.tell({"u": 1.0}, SEEN)
    campaign.save(tmp_path / "c.npz")
    row = boed.Campaign.load(tmp_path / "c.npz", experiment()).to_dataframe().iloc[0]
    assert (row["conc"], row["temp"], row["k median"]) == (SEEN["conc"], 312.0, pytest.approx(MEAN, abs=0.01))
    assert campaign.num_simulations == 20


def test_a_store_and_a_saved_surrogate_keep_the_names(tmp_path):
    calls = []

    def run(k, u):
        calls.append(k)
        return shuffling_reactor(k, u)

    run.identity = "reactor"
    first, second = (experiment(run).with_surrogate(12, store=tmp_path / "s.db") for _ in range(2))
    eigs = [float(boed.estimate_eig(model, [1.0], num_samples=2000)) for model in (first, second)]
    boed.save_surrogate(second, tmp_path / "s.npz")
    loaded = boed.load_surrogate(experiment(None), tmp_path / "s.npz")
    assert eigs == [float(boed.estimate_eig(loaded, [1.0], num_samples=2000))] * 2 and len(calls) == 12
    assert eigs[0] == pytest.approx(EIG, abs=0.06)
    with closing(sqlite3.connect(tmp_path / "s.db")) as db:
        assert json.loads(db.execute("SELECT shape FROM simulations").fetchone()[0])["shape"] == [4]


def test_results_from_elsewhere_are_named_by_their_header(tmp_path):
    plan = boed.write_plan(elsewhere := experiment(None), {"u": 1.0}, tmp_path / "plan.csv", 12)
    columns = {f"conc_{i + 1}": plan.k * t for i, t in reversed(list(enumerate(TIMES)))}
    pd.DataFrame({"id": plan.id, "temp": 300 + 10 * plan.k} | columns).to_csv(tmp_path / "out.csv")
    from_file = boed.read_results(elsewhere, tmp_path / "plan.csv", tmp_path / "out.csv")
    from_arrays = boed.surrogate_from_arrays(elsewhere, plan, plan[["u"]], [reactor(k, 1.0) for k in plan.k])
    for model in (from_file, from_arrays):
        np.testing.assert_allclose(model.named_outputs(model.predict({"k": 1.0}, [1.0]))["conc"], TIMES)
        assert float(boed.estimate_eig(model, [1.0], num_samples=2000)) == pytest.approx(EIG, abs=0.06)


def test_many_named_outputs_are_still_projected():
    grid = np.linspace(0, 1, 400)
    noise = boed.GaussianNoise({"b": 4.0, "a": 1.0})
    fast = experiment(lambda k, u: {"a": k * grid, "b": k * grid}, noise).with_surrogate(12)
    exact = math.log(1 + 0.2**2 * (grid @ grid) * (1 + 1 / 16)) / 2
    assert float(boed.estimate_eig(fast, [1.0])) == pytest.approx(exact, abs=0.04)
    assert fast.surrogate.projected(torch.ones(1).double()) is not None


@pytest.mark.parametrize(
    ("run", "vectorized", "seen"),
    [
        (lambda k, u: np.array([1 + 5j * k * u]), False, [1 + 6j]),
        (lambda k, u: 1 + 5j * k * u, False, 1 + 6j),
        (lambda k, u: {"z": 1 + 5j * k * u}, False, {"z": 1 + 6j}),
        (lambda p, d: 1 + 5j * p["k"][:, None] * d, True, [1.0, 6.0]),
    ],
)
def test_a_complex_output_is_two_readings(run, vectorized, seen):
    fast = experiment(run, boed.GaussianNoise(1.0), vectorized=vectorized).with_surrogate(10)
    assert float(boed.estimate_eig(fast, [1.0])) == pytest.approx(math.log(2) / 2, abs=0.03)
    assert boed.infer(fast, [1.0], seen, 1000).samples["k"].mean() == pytest.approx(1.1, abs=0.02)


def test_a_run_that_alone_turns_complex_fails():
    with pytest.warns(boed.SimulationWarning, match="complex"):
        outputs = experiment(lambda k, u: k**0.5, boed.GaussianNoise(1.0)).predict({"k": [4.0, -1.0, 9.0]}, [1.0])
    assert outputs.nan_to_num(-1).tolist() == [[2], [-1], [3]]


def test_a_wrapped_function_returns_what_the_function_did():
    k, u = torch.tensor([0.9, 1.1]), torch.tensor(1.0)
    named, pieces, wave = (
        boed.RBFSurrogate(run, PRIOR, 10, vectorized=False, design_dims=0)(k, u)
        for run in (reactor, lambda k, u: (k * TIMES, k), lambda k, u: 1j * k * TIMES)
    )
    np.testing.assert_allclose(named["temp"], [309, 311], rtol=1e-6)
    np.testing.assert_allclose(pieces[1], k, rtol=1e-6)
    np.testing.assert_allclose(wave, 1j * np.outer(k, TIMES), atol=1e-6)
    fn = boed.RBFLikelihood(reactor, PRIOR, boed.GaussianNoise(SCALES), 10, vectorized=False, design_dims=0)(k, u)
    np.testing.assert_allclose(fn.stddev, [[0.1, 0.1, 0.1, 2.0]] * 2)


@pytest.mark.parametrize(
    "gap",
    [np.ma.masked_equal([1.0, 9.0], 9), [1.0, np.ma.masked], [1.0, None], pd.array([1.0, pd.NA]), {"a": 1, "b": pd.NA}],
)
def test_a_masked_output_is_a_failure(gap):
    model = experiment(lambda k, u: gap if k > 1 else {"a": k, "b": u} if isinstance(gap, dict) else [k, u])
    with pytest.warns(boed.SimulationWarning, match="1 of 2"):
        assert model.predict({"k": [0.5, 2.0]}, [1.0]).isnan().all(1).tolist() == [False, True]


def test_outputs_are_copied():
    buffer = torch.empty(100_000, 1, dtype=torch.float64)
    batched = experiment(
        lambda p, d: torch.mul(5 * p["k"][:, None], d, out=buffer[: len(d)]), boed.GaussianNoise(1.0), vectorized=True
    )
    assert float(boed.estimate_eig(batched, [1.0], "importance")) == pytest.approx(math.log(2) / 2, abs=0.01)
    assert experiment(lambda k, u: buffer[0].fill_(k)).predict({"k": [1.0, 2.0]}, [1.0]).tolist() == [[1], [2]]

"""Readouts: the rules of a choice of rows, the search by exchange, and the result as an ordinary design."""

import itertools
import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

import pyro_rbf_boed as boed
from pyro_rbf_boed.eig.readout_criterion import ReadoutFisher
from pyro_rbf_boed.models.joint import JointModel
from pyro_rbf_boed.plots import plot_readout

TIMES = np.linspace(0.25, 3, 12)
BASIS = np.stack([np.exp(-TIMES), TIMES / 3, np.sin(3 * TIMES)], 1)
PRIOR, SD = {"w": dist.Normal(torch.zeros(3), 1.0)}, 0.3
CORRELATED = SD**2 * np.exp(-np.abs(TIMES[:, None] - TIMES))


def curve(w):
    return BASIS @ w


def experiment(readout, noise=None, run=curve, bounds=None):
    return boed.Experiment(PRIOR, run, noise or boed.GaussianNoise(SD), bounds, vectorized=False, readout=readout)


def batched(readout, noise=None):
    noise = noise or boed.GaussianNoise(SD)
    return boed.Experiment(PRIOR, lambda params: params["w"] @ torch.tensor(BASIS).T, noise, readout=readout)


def rows_of(times):
    return np.abs(TIMES - np.asarray(times)[:, None]).argmin(1)


def exact(rows, covariance=None):
    rows = list(rows)
    noise = SD**2 * np.eye(len(rows)) if covariance is None else covariance[np.ix_(rows, rows)]
    posterior = np.linalg.inv(np.eye(3) + BASIS[rows].T @ np.linalg.solve(noise, BASIS[rows]))
    return -math.log(np.linalg.det(posterior)) / 2


COST = 1 + TIMES
RULES = {
    "plain": ({}, lambda rows: True),
    "gap": ({"min_gap": 1.25}, lambda rows: np.diff(TIMES[list(rows)]).min() >= 1.25),
    "forbidden": ({"forbidden": TIMES > 2}, lambda rows: TIMES[list(rows)].max() <= 2),
    "cost": ({"cost": COST, "max_cost": 5.5}, lambda rows: COST[list(rows)].sum() <= 5.5),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_search_finds_the_best_of_all_choices(rule):
    options, is_allowed = RULES[rule]
    best = boed.optimize_design(experiment(boed.Readout(3, TIMES, **options)), budget=12)
    highest = max(map(exact, filter(is_allowed, itertools.combinations(range(12), 3))))
    assert is_allowed(rows := rows_of(best.readout)) and exact(rows) == pytest.approx(highest, abs=0.02)
    assert float(best.eig) == pytest.approx(exact(rows), abs=0.03) and best.num_simulations == 12


def test_repeats_and_taken_rows():
    model = batched(boed.Readout(4, TIMES, replace=True, taken=[3.0]))
    best = boed.optimize_design(model, method="fisher", check=False)
    highest = max(exact([11, *rows]) for rows in itertools.combinations_with_replacement(range(12), 4))
    assert [float(best.eig), exact([11, *rows_of(best.readout)])] == pytest.approx([highest] * 2, abs=0.02)
    assert model.predict({"w": [0.0, 3.0, 0.0]}, best.design).tolist() == pytest.approx([3, *best.readout.tolist()])


@pytest.mark.parametrize(
    "noise",
    [
        boed.GaussianNoise(covariance=CORRELATED),
        lambda mean, at: dist.MultivariateNormal(mean, SD**2 * (-(at[..., None] - at[..., None, :]).abs()).exp()),
    ],
)
def test_noise_that_is_correlated_between_rows(noise):
    best = boed.optimize_design(experiment(boed.Readout(3, TIMES), noise), budget=12)
    highest = max(exact(rows, CORRELATED) for rows in itertools.combinations(range(12), 3))
    assert exact(rows_of(best.readout), CORRELATED) == pytest.approx(highest, abs=0.02)
    assert float(best.eig) == pytest.approx(highest, abs=0.04)
    assert best.climb.fisher.by_count(best.design)[-2] == pytest.approx(
        max(exact(rows, CORRELATED) for rows in itertools.combinations(rows_of(best.readout), 2)), abs=0.01
    )


@given(st.lists(st.integers(0, 11), min_size=3, max_size=3), st.booleans())
def test_every_swap_scores_as_the_closed_form(rows, first_only):
    prior = {"a": dist.Normal(0.0, 1.0), "rest": dist.Normal(torch.zeros(2), 1.0)}
    sds = np.linspace(0.2, 0.6, 12)
    model = boed.Experiment(
        prior,
        lambda p: torch.cat([p["a"][:, None], p["rest"]], 1) @ torch.tensor(BASIS).T,
        boed.GaussianNoise(sds),
        readout=boed.Readout(3, TIMES, replace=True),
    )
    designs = torch.tensor(TIMES[[[row, *rows[1:]] for row in range(12)]])
    found = ReadoutFisher(JointModel(model, designs[0], "y", "a" if first_only else None), 4)(designs).value
    precisions = [np.eye(3) + (x := BASIS[at] / sds[at, None]).T @ x for at in map(rows_of, designs)]
    expected = [-np.log(np.linalg.inv(x)[0, 0]) if first_only else np.linalg.slogdet(x)[1] for x in precisions]
    np.testing.assert_allclose(found, np.array(expected) / 2, atol=5e-3)


@pytest.mark.parametrize(
    "run",
    [
        lambda w: {"fast": curve(w), "slow": 2 * curve(w)[::-1]},
        lambda w: pd.DataFrame({"fast": curve(w), "slow": 2 * curve(w)[::-1]}),
    ],
)
def test_several_named_outputs_at_each_row(run):
    noise = {"slow": boed.GaussianNoise(2 * SD), "fast": boed.GaussianNoise(np.full(12, SD))}
    best = boed.optimize_design(experiment(boed.Readout(2, TIMES), noise, run), budget=12)
    highest = max(exact([i, j, 11 - i, 11 - j]) for i, j in itertools.combinations(range(12), 2))
    assert float(best.eig) == pytest.approx(highest, abs=0.04)
    w, rows = np.array([1.0, -1.0, 0.5]), rows_of(best.readout)
    outputs = best.experiment.named_outputs(best.experiment.predict({"w": w}, best.design))
    np.testing.assert_allclose(outputs["slow"], 2 * curve(w)[11 - rows], atol=1e-6)
    assert [line.get_label() for line in best.plot().axes[0].lines if line.get_label()[0] != "_"][:2] == [
        "fast",
        "slow",
    ]


def test_an_observation_has_the_form_of_the_record():
    model = experiment(
        boed.Readout(2, TIMES, forbidden=(TIMES > 2).astype(int)), run=lambda w: np.outer(curve(w), [1, 2])
    )
    seen = np.array([[1.0, 2.1], [-0.5, -0.9]])
    evidences = [boed.infer(model.with_surrogate(30), [0.5, 2.0], y, 200).log_evidence for y in (seen, seen.ravel())]
    assert evidences[0] == evidences[1] and model.readout.is_open.sum() == 8


def test_sensors_on_a_map():
    places = np.array(list(itertools.product(range(4), range(3))), float)
    readout = boed.Readout(3, places, min_gap=2.0, forbidden=[(0, 0)])
    best = boed.optimize_design(experiment(readout), budget=12)
    choices = [
        x for x in itertools.combinations(range(1, 12), 3) if torch.pdist(torch.tensor(places[list(x)])).min() >= 2
    ]
    assert exact(best.design.long().tolist()) == pytest.approx(max(map(exact, choices)), abs=0.02)
    assert best.readout.shape == (3, 2) and len(axes := best.plot().axes) == 3
    assert [line.get_label() for line in axes[1].lines] == ["Fisher", "Monte Carlo"]
    assert best.experiment.check_design(best.named_design).tolist() == best.design.tolist()


def test_a_forbidden_place_shows_on_every_shade_of_the_map():
    places = np.array(list(itertools.product(range(4), range(3))), float)
    readout, records = boed.Readout(1, places, forbidden=places[1:]), torch.tensor([0.0, 1.0])[:, None, None]
    figure = plot_readout(readout, torch.tensor([0]), records * torch.arange(12)[:, None], [], torch.zeros(2), 0.0)
    (canvas := FigureCanvasAgg(figure)).draw()
    grey = np.asarray(canvas.buffer_rgba())[::-1, :, :3].mean(2) / 255
    for x, y in figure.axes[0].transData.transform(places[1:]).round().astype(int):
        square = grey[y - 5 : y + 6, x - 5 : x + 6]
        assert square.max() - square.min() > 0.6


def test_rows_may_be_species():
    model = batched(boed.Readout(1, names := list("abcdefghijkl")))
    best = boed.optimize_design(model, num_samples=500)
    assert best.readout == [names[np.argmax(list(map(exact, np.arange(12)[:, None])))]]
    assert model.predict({"w": [0.0, 3.0, 0.0]}, {"readout": ["b"]}).item() == pytest.approx(0.5)


@pytest.mark.slow
def test_a_setting_is_chosen_with_the_rows():
    calls = []

    def run(w, dose):
        calls.append(dose)
        return curve(w) * math.exp(-((dose - 2) ** 2))

    best = boed.optimize_design(experiment(boed.Readout(3, TIMES), run=run, bounds={"dose": (0, 3)}), budget=120)
    highest = max(map(exact, itertools.combinations(range(12), 3)))
    assert best.named_design["dose"] == pytest.approx(2, abs=0.15) and len(calls) == best.num_simulations == 120
    assert exact(rows_of(best.readout)) == pytest.approx(highest, abs=0.02)


def test_the_choice_between_rival_models_is_searched_by_monte_carlo():
    bump = torch.eye(12)[7]
    models = {
        "flat": ({"a": 0.0}, lambda p: p["a"][:, None] * bump),
        "bump": ({"a": 3.0}, lambda p: p["a"][:, None] * bump),
    }
    model = boed.Experiment.from_models(models, boed.GaussianNoise(SD), readout=boed.Readout(1, TIMES))
    best = boed.optimize_design(model, target="model", num_samples=400)
    assert best.readout.tolist() == [TIMES[7]] and float(best.eig) == pytest.approx(math.log(2), abs=0.02)


def test_counts_are_read_where_their_information_is():
    rates = torch.tensor(np.exp(-((TIMES - 1) ** 2)))
    model = boed.Experiment(
        {"a": dist.Gamma(5.0, 1.0)}, lambda p: p["a"][:, None] * rates, dist.Poisson, readout=boed.Readout(1, TIMES)
    )
    assert boed.optimize_design(model, budget=12).readout.tolist() == [1.0]


def test_the_result_is_a_design_of_a_pyro_model(tmp_path):
    fast, times = experiment(boed.Readout(3, TIMES, min_gap=0.5)).with_surrogate(12), [0.5, 1.5, 3.0]
    for method in ("auto", "nmc", "fisher"):
        eig = boed.estimate_eig(fast, {"readout": times}, method)
        assert float(eig) == pytest.approx(exact(rows_of(times)), abs=0.07) and eig.num_simulations == 12
    assert boed.estimate_eig(fast, [0.25, 1.0, 2.0], num_samples=1000).num_simulations == 12
    x = BASIS[rows_of(times)]
    covariance = np.linalg.inv(np.eye(3) + x.T @ x / SD**2)
    np.testing.assert_allclose(
        boed.forecast(fast, times, num_samples=64).posterior_sd, np.diag(covariance) ** 0.5, rtol=0.1
    )
    draws = boed.infer(fast, [times, [0.25, 1.0, 2.0]], [[1.0, 0.0, -1.0], [math.nan] * 3]).samples["w"]
    np.testing.assert_allclose(draws.mean(0), covariance @ x.T @ [1, 0, -1] / SD**2, atol=0.06)
    assert fast.surrogate.report(times).eig_error < 0.01 and float(boed.certify_eig(fast, times, 50, 500)) > 2
    boed.save_surrogate(fast, tmp_path / "s.npz")
    loaded = boed.load_surrogate(experiment(fast.readout, run=None), tmp_path / "s.npz")
    np.testing.assert_allclose(loaded.record({"w": [1.0, 2.0, 3.0]}), BASIS @ [1, 2, 3], atol=1e-6)
    assert fast.with_prior({"w": dist.Normal(torch.ones(3), 1.0)}).readout is fast.readout


@pytest.mark.parametrize("budget", [None, 20])
def test_a_campaign_asks_for_rows_that_meet_the_rules(budget, tmp_path):
    model = batched(boed.Readout(2, TIMES, min_gap=1.0))
    campaign = boed.Campaign(model, budget=budget, num_particles=1000)
    rows = rows_of(design := campaign.ask())
    highest = max(exact(x) for x in itertools.combinations(range(12), 2) if x[1] - x[0] >= 4)
    assert abs(design[0] - design[1]) >= 1 and exact(rows) == pytest.approx(highest, abs=0.15)
    campaign.tell(campaign.named_design(design), [0.5, -0.5])
    campaign.save(tmp_path / "c.npz")
    assert boed.Campaign.load(tmp_path / "c.npz", model).to_dataframe().readout_1.tolist() == [design[0]]


def test_a_long_record_is_not_formed_whole():
    grid = np.linspace(0, 1, 3000)
    model = experiment(boed.Readout(2, grid), run=lambda w: w[0] + w[1] * (2 * grid - 1))
    best = boed.optimize_design(model, budget=16)
    assert best.readout.tolist() == [0, 1] and float(best.eig) == pytest.approx(math.log(1 + 2 / SD**2), abs=0.03)


@given(st.integers(1, 4), st.floats(0, 1), st.booleans(), st.lists(st.booleans(), min_size=12, max_size=12))
def test_a_request_is_refused_just_when_no_choice_meets_it(count, gap, replace, forbidden):
    def is_allowed(rows):
        is_apart = all(abs(TIMES[i] - TIMES[j]) >= gap * (1 - 1e-6) for i, j in itertools.combinations(set(rows), 2))
        return is_apart and COST[list(rows)].sum() <= 7 and not any(forbidden[i] for i in rows)

    choose = itertools.combinations_with_replacement if replace else itertools.combinations
    options = {"forbidden": forbidden, "cost": COST, "max_cost": 7}
    if not any(map(is_allowed, choose(range(12), count))):
        with pytest.raises(ValueError, match="rows"):
            boed.Readout(count, TIMES, gap, replace, **options)
        return
    for rows in boed.Readout(count, TIMES, gap, replace, **options).sample(20).tolist():
        assert is_allowed(rows) and (replace or len(set(rows)) == count)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: boed.Readout(4, TIMES, min_gap=1.0), "at most 3 can be 1 apart"),
        (lambda: boed.Readout(13, TIMES), "only 12 may be chosen"),
        (lambda: boed.Readout(3, [(0, 0), (0, 1), (1, 0), (1, 1)], min_gap=1.2), "No 3 of the rows"),
        (lambda: boed.Readout(2, TIMES, cost=COST, max_cost=2), "cheapest 2 rows cost 2.75"),
        (lambda: boed.Readout(2, TIMES, taken=[0.3]), "nearest is 0.25"),
        (lambda: boed.Readout(1, [(0, 0), (0, 1), (1, 1)], taken=[0, 1]), "list of coordinates"),
        (lambda: boed.Readout(2, [1.0, 1.0, 2.0]), "distinct"),
        (lambda: batched(boed.Readout(2, TIMES))([0.25, 7.0]), "7.0 is not a row"),
        (lambda: batched(boed.Readout(2, TIMES))({"readout": [0.25]}), "must give 2 rows"),
        (lambda: boed.optimize_design(batched(boed.Readout(2, TIMES)), fixed={"readout_1": 1.0}), "taken"),
        (
            lambda: batched(boed.Readout(2, TIMES, replace=True), boed.GaussianNoise(covariance=CORRELATED))([1, 1]),
            "twice",
        ),
    ],
)
def test_an_impossible_request_says_why(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("budget", [None, 20])
def test_a_record_along_the_wrong_axis_is_refused(budget):
    model = experiment(boed.Readout(2, TIMES), run=lambda w: np.stack([curve(w)] * 2))
    with pytest.raises(boed.SimulationError, match=r"shape \[2, 12\]. Transpose it"):
        boed.optimize_design(model, budget=budget)

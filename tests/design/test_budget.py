import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.eig.estimator import Estimator
from pyro_rbf_boed.search.budgeted import _with_hidden_signal, with_budget
from pyro_rbf_boed.search.screening import SurrogateEIG
from pyro_rbf_boed.space.design_space import DesignSpace
from pyro_rbf_boed.surrogate.refinement import Refinement

NOISE = boed.GaussianNoise(0.3)
PRIOR = {"a": dist.Normal(0.0, 1.0)}
EVERYWHERE = torch.linspace(0, 1, 50).double()[:, None]


def gain(t):
    return 2 * np.exp(-(((t - 0.6) / 0.35) ** 2))


def exact(t):
    return math.log1p((gain(float(t)) / 0.3) ** 2) / 2


def counting(calls):
    def run(a, t):
        calls.append(float(np.ravel(t)[0]))
        return a * gain(t)

    run.identity = "gain"
    return run


def search(model, budget=60, count=8, **options):
    return boed.optimize_design(model, count, budget=budget, **{"num_samples": 1000} | options)


@pytest.mark.slow
def test_the_budget_goes_to_the_peak_and_the_error_covers_the_truth():
    last = []
    for seed in range(3):
        calls, seen = [], []
        experiment = boed.Experiment(PRIOR, counting(calls), NOISE, {"t": (-1, 3)}, vectorized=False)
        best = search(experiment, count=14, seed=seed, callback=seen.append)
        assert len(calls) == best.num_simulations == 60 and len(seen) == len(best.history) == 14
        assert exact(best.design) > exact(0.6) - 0.01
        assert abs(float(best.eig) - exact(best.design)) < best.error < 0.06 and best.error > best.surrogate_error
        low, high = best.ties["t"]
        assert 0.4 < low < 0.6 < high < 0.8 and not best.on_bounds and "cannot be told" in str(best)
        last += calls[-20:]
    assert np.mean(np.abs(np.array(last) - 0.6) < 0.4) > 0.8
    assert len({eig.method for _, eig in best.history}) == 1
    assert float(boed.estimate_eig(best.experiment, [0.5])) == pytest.approx(exact(0.5), abs=0.06) and len(calls) == 60
    assert max(float(eig) for _, eig in best.history) == pytest.approx(float(best.eig), abs=0.005)
    assert float(best.landscape(best.design)) == pytest.approx(float(best.eig), abs=0.02) and len(repr(best)) < 300
    assert "simulated" in best.plot().axes[0].get_legend_handles_labels()[1]


def test_no_estimate_in_a_result_is_left_from_an_earlier_surrogate():
    experiment = boed.Experiment(PRIOR, counting([]), NOISE, {"t": (-1, 3)}, vectorized=False)
    assert {eig.num_simulations for _, eig in search(experiment).history} == {60}


@pytest.fixture
def criterion():
    model = boed.Experiment(PRIOR, counting([]), NOISE, {"t": (0, 1)}, vectorized=False).with_surrogate()
    refinement = Refinement(model, with_budget(60, {}), 60)
    criterion = SurrogateEIG(refinement, DesignSpace(model.bounds), Estimator(num_samples=1000), 0, None)
    criterion.refine(EVERYWHERE, 1.0, math.inf)
    return criterion


def test_a_low_estimate_from_an_earlier_surrogate_does_not_wall_off_the_peak(criterion):
    criterion(torch.tensor([[0.3], [0.35], [0.4], [0.7], [1.0]], dtype=torch.float64))
    for key in ((0.7,), (1.0,)):  # as if that surrogate had seen nothing there
        criterion.estimates[key] = criterion.estimates[0.3,]
    criterion.refine(EVERYWHERE, 1.0, 0.01)
    assert criterion.incumbent == (0.7,)
    assert criterion.history.value[3:].tolist() == pytest.approx([exact(0.7), exact(1.0)], abs=0.06)


def test_an_estimate_is_doubted_and_repeated_where_the_surrogate_was_cruder_than_at_the_best(criterion):
    criterion(torch.tensor([[0.0], [0.1], [0.4], [0.6]], dtype=torch.float64))
    criterion.output_errors |= {(0.0,): 3.0, (0.1,): 0.0, (0.4,): 0.0, (0.6,): 0.0}
    # A signal of three noise units has an EIG of ½ log(1 + 3²).
    assert criterion.excess_errors(0.01).tolist() == pytest.approx([math.log(10) / 2, 0, 0, 0])
    criterion.refine(EVERYWHERE, 1.0, 0.01)
    assert list(criterion.stale) == [(0.1,)]


def test_a_hidden_signal_adds_in_quadrature():
    def eig(*signals):
        return torch.tensor(signals).double().square().log1p() / 2

    assert _with_hidden_signal(eig(0, 3, 12, 7), eig(2, 4, 5, 0)).tolist() == pytest.approx(eig(2, 5, 13, 7).tolist())


def test_workers_and_a_store_change_nothing_and_a_second_search_is_free(tmp_path):
    calls = []
    experiment = boed.Experiment(PRIOR, counting(calls), NOISE, {"t": (-1, 0.4)}, vectorized=False)
    options = {"budget": 30, "count": 10, "method": "reuse_nmc"}
    with ThreadPoolExecutor(3) as pool:
        first = search(experiment, executor=pool, store=tmp_path / "s.db", **options)
    second = search(experiment.with_surrogate(store=tmp_path / "s.db"), **options)
    assert len(calls) == 30 and first.to_dataframe().equals(second.to_dataframe())
    assert first.on_bounds == {"t": "upper"} and "upper bound of t" in str(first)
    boed.save_surrogate(first.experiment, tmp_path / "s.npz")
    loaded = boed.load_surrogate(experiment, tmp_path / "s.npz")
    assert loaded.predict({"a": 1.0}, [0.4]).item() == pytest.approx(gain(0.4), abs=0.02)


@pytest.mark.slow
def test_a_plain_model_that_transforms_its_design_and_calls_two_surrogates():
    calls = []
    first, second = (boed.RBFSurrogate(counting(calls), PRIOR, vectorized=False, design_dims=0) for _ in range(2))

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a, t = pyro.sample("a", PRIOR["a"]), design[..., 0].log10()
            pyro.sample("y", dist.Normal(first(a, t) + second(a, t), 0.6))

    best = search(model, 90, bounds={"dose": (0.1, 1000)}, log_scale=["dose"])
    assert len(calls) == best.num_simulations <= 90 and first.num_simulations == 0
    assert exact(best.design.log10()) > exact(0.6) - 0.02
    assert float(best.eig) == pytest.approx(exact(best.design.log10()), abs=0.03)


def test_constraints_and_candidates():
    linear, limit = problems.linear_gaussian(), boed.LinearConstraint({"x0": -1, "x1": 1}, 0, 1)
    best = search(linear, constraints=[limit], method="reuse_nmc")
    assert (best.simulated.diff() <= 1 + 1e-9).all() and (best.simulated.diff() >= -1e-9).all()
    assert linear.exact_eig(best.design) > linear.exact_eig([0.0, 1.0]) - 0.04
    candidates = [[0.1, 0.2], [-0.7, 0.9], [0.3, 0.3], [0.5, -0.1]]
    best = search(linear, 40, candidates=candidates, method="reuse_nmc")
    assert best.design.tolist() == [-0.7, 0.9] and all(x in candidates for x in best.simulated.tolist())


@pytest.mark.slow
def test_rival_models_with_the_model_as_target():
    """They differ most at t = 1, though the parameter shows best at t = 0."""
    rivals = {
        name: (PRIOR, lambda p, t, sign=sign: p["a"][:, None] * (1 - t) + sign * t**2 / 2)
        for name, sign in (("up", 1), ("down", -1))
    }
    best = search(boed.Experiment.from_models(rivals, NOISE, {"t": (0, 1)}), count=6, target="model")
    z = np.linspace(-8, 8, 2001)
    expected = math.log(2) - np.trapezoid(np.exp(-(z**2) / 2) * np.logaddexp(0, -(0.5 + 0.3 * z) / 0.09), z) / 2.5066
    assert best.design.item() > 0.93 and float(best.eig) == pytest.approx(expected, abs=0.04)


@pytest.mark.slow
def test_the_best_design_at_the_edge_of_failure():
    def simulator(p, t):
        return (p["a"][:, None] * t).where(p["a"][:, None] + 2 * t < 4, torch.nan)

    with pytest.warns(boed.SimulationWarning) as caught:
        best = search(boed.Experiment(PRIOR, simulator, NOISE, {"t": (0, 3)}), 150, 12, method="reuse_nmc")
    # A tenth of the prior fails at 1.36.
    assert 1.2 < best.design.item() < 1.4 and "near the limit" in str(best)
    assert any("designs have no EIG" in str(x.message) for x in caught)


def test_a_starved_search_says_so():
    waves = boed.Experiment(
        PRIOR, lambda p, t: torch.sin(9 * p["a"][:, None] * t), boed.GaussianNoise(0.1), {"t": (1, 2)}
    )
    with pytest.warns(boed.SurrogateWarning, match="Raise budget"):
        assert search(waves, 12, 4, method="reuse_nmc").error > 0.1


def test_mistakes_are_refused_early():
    calls = []
    experiment = boed.Experiment(PRIOR, counting(calls), NOISE, {"t": (0, 1)}, vectorized=False)
    for options, message in (({"budget": 3}, "budget=3 is too few"), ({"budget": 0}, "whole"), ({"steps": 2}, "steps")):
        with pytest.raises(ValueError, match=message):
            search(experiment, **options)
    with pytest.raises(ValueError, match="go with a budget"):
        boed.optimize_design(experiment, store="unused.db")
    assert not calls

    def model(design, simulate=lambda a, t: a * t):
        a = pyro.sample("a", PRIOR["a"].expand(design.shape[:-1]))
        pyro.sample("y", dist.Normal(simulate(a, design[..., 0]), 1))

    with pytest.raises(ValueError, match="RBFSurrogate"):
        search(model, bounds={"t": (0, 1)})
    fast = boed.RBFSurrogate(lambda a, t=0.0: a * t, PRIOR)
    with pytest.raises(ValueError, match="as one argument"):
        search(lambda d: model(d, lambda a, t: fast(a, t=t.flatten()[0].item())), bounds={"t": (0, 1)})


@pytest.mark.slow
def test_a_range_that_spans_decades_needs_no_log_scale():
    prior = {"Kd": dist.LogNormal(math.log(2e-8), 0.5), "top": dist.LogNormal(0.0, 0.05)}
    binding = boed.Experiment(
        prior,
        lambda p, c: p["top"][:, None] * c / (c + p["Kd"][:, None]),
        boed.GaussianNoise(0.02),
        {"c": (1e-9, 1e-3)},
    )
    assert 8e-9 < boed.optimize_design(binding, budget=60).design.item() < 5e-8
    eig = boed.estimate_eig(binding.with_surrogate(100, across_designs=True), [[2e-8], [1e-6]], "reuse_nmc", 3000)
    assert eig.value.tolist() == pytest.approx([1.811, 0.995], abs=0.1)  # by quadrature

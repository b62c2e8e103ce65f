import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_rbf_boed as boed

PRIOR = {"a": dist.Normal(0.0, 1.0), "w": dist.Normal(torch.zeros(2), 1.0)}
BOUNDS = {"gain": (0.0, 2.0), "offset": (0.0, 1.0)}
NOISE = boed.GaussianNoise(1.0)


def dict_and_array(params, design):
    assert type(params["a"]) is float and type(params["w"]) is type(design) is np.ndarray
    return [params["a"] * design[0] + design[1], params["w"].sum()]


def dict_and_variables(p, gain, offset):
    assert type(gain) is float
    return np.array([p["a"] * gain + offset, p["w"].sum()])


def all_by_name(offset, gain, w, a):
    return a * gain + offset, w.sum()


@pytest.mark.parametrize("run", [dict_and_array, dict_and_variables, all_by_name])
def test_a_function_of_one_run(run):
    experiment = boed.Experiment(PRIOR, run, NOISE, BOUNDS, vectorized=False)
    params = {"a": [1.0, -1.0], "w": [[0.5, 0.25], [0.0, 1.0]]}
    assert experiment.predict(params, [2.0, 0.5]).tolist() == [[2.5, 0.75], [-1.5, 1.0]]
    with ThreadPoolExecutor(2) as pool:
        eig = boed.estimate_eig(experiment.with_surrogate(20, executor=pool), [2.0, 0.5])
    assert float(eig) == pytest.approx(math.log(5 * 3) / 2, abs=0.04) and eig.num_simulations == 20


def test_one_run_may_fail_with_a_bare_nan():
    def run(p, time):
        return math.nan if p["a"] > 1 else [p["a"], time]

    experiment = boed.Experiment({"a": stats.norm()}, run, NOISE, {"time": (0, 1)}, vectorized=False)
    with pytest.warns(boed.SimulationWarning, match="1 of 2"):
        outputs = experiment.predict({"a": [2.0, 0.5]}, [0.25])
    assert outputs[0].isnan().all() and outputs[1].tolist() == [0.5, 0.25]


def test_a_function_of_one_run_that_is_not_declared_is_told_so():
    with pytest.raises(boed.SimulationError, match="vectorized=False"):
        boed.estimate_eig(boed.Experiment({"a": stats.norm()}, lambda p, d: 1.0, NOISE), [1.0])


@pytest.mark.parametrize(
    "frozen", [stats.gamma(3, scale=0.5), stats.truncnorm(-1, 2), stats.loguniform(1, 9), stats.poisson(3.0)]
)
def test_scipy_priors_draw_and_score_as_scipy_does(frozen):
    prior = boed.Experiment({"x": frozen}, None, NOISE).prior
    x = prior.sample(4000)["x"]
    assert x.mean() == pytest.approx(frozen.mean(), abs=4 * frozen.std() / 4000**0.5)
    np.testing.assert_allclose(
        prior.log_prob({"x": x}), getattr(frozen, "logpmf" if x.frac().eq(0).all() else "logpdf")(x)
    )
    torch.manual_seed(1)
    first = prior.sample(3)["x"]
    torch.manual_seed(1)
    assert torch.equal(prior.sample(3)["x"], first)


def test_a_posterior_from_a_scipy_prior():
    counts = boed.Experiment({"rate": stats.gamma(3, scale=0.5)}, lambda p, d: p["rate"][:, None] * d, dist.Poisson)
    draws = boed.infer(counts, [[2.0]], [[7.0]]).samples["rate"]
    assert (draws.mean(), draws.var()) == pytest.approx((10 / 4, 10 / 16), rel=0.1)


@pytest.mark.parametrize(
    "noise",
    [
        boed.GaussianNoise("sigma"),
        lambda mean, sigma: dist.Normal(mean, sigma),
        lambda mean, params: dist.Normal(mean, params["sigma"][..., None]),
    ],
)
def test_an_unknown_noise_level_costs_no_simulations(noise):
    def simulator(params, design):
        assert list(params) == ["a"]
        return params["a"][:, None] * design

    def by_hand(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a, sigma = (pyro.sample(name, fn)[..., None] for name, fn in prior.items())
            pyro.sample("y", dist.Normal(a * design, sigma).to_event(1))

    prior, design = {"a": dist.Normal(0.0, 1.0), "sigma": dist.LogNormal(-1.0, 0.7)}, [1.0, 1.0, 0.0]
    fast = boed.Experiment(prior, simulator, noise).with_surrogate(4)
    assert float(boed.estimate_eig(fast, design)) == pytest.approx(float(boed.estimate_eig(by_hand, design)), abs=0.06)
    assert fast.surrogate.num_simulations == 4


def test_a_noise_level_is_inferred():
    prior = {"a": dist.Normal(0.0, 1.0), "sigma": dist.LogNormal(0.0, 1.0)}
    experiment = boed.Experiment(prior, lambda p, d: p["a"][:, None] * d, boed.GaussianNoise("sigma"))
    data = 0.5 + 0.2 * torch.randn(200, 1)
    posterior = boed.infer(experiment.with_surrogate(10), [1.0], data, 500)
    assert posterior.samples["sigma"].median() == pytest.approx(float(data.std()), rel=0.03)


@pytest.mark.parametrize("budget", [None, 30])
def test_a_random_simulator_is_noticed_within_the_budget(budget):
    rows = []

    def simulator(params, design):
        rows.append(len(design))
        return params["a"][:, None] * design + torch.as_tensor(
            np.random.default_rng(len(rows)).normal(size=design.shape)
        )

    experiment = boed.Experiment({"a": stats.norm()}, simulator, boed.GaussianNoise(0.1))
    with pytest.warns(boed.BOEDWarning) as caught:
        boed.estimate_eig(experiment.with_surrogate(budget) if budget else experiment, [1.0], num_samples=500)
    assert any("simulator is random" in str(x.message) for x in caught) and sum(rows) == (budget or 500)


@pytest.mark.parametrize("seed", range(8))
def test_random_counts_are_noticed_although_most_of_them_saturate(seed):
    rng, runs = np.random.default_rng(seed), []

    def infected(rate, time):
        runs.append(rate)
        return (rng.exponential(1 / rate, 10) < time).mean()

    experiment = boed.Experiment({"rate": stats.lognorm(1)}, infected, boed.GaussianNoise(0.01), vectorized=False)
    with pytest.warns(boed.SurrogateWarning) as caught:
        experiment.with_surrogate(60, seed=seed).predict({"rate": 1.0}, [4.0])
    assert any("simulator is random" in str(x.message) for x in caught) and len(runs) == 60


def test_replicates_from_elsewhere_are_named_only_if_they_differ(recwarn):
    a, experiment = (
        np.linspace(-3, 3, 12).repeat(2),
        boed.Experiment({"a": stats.norm()}, None, boed.GaussianNoise(1.0)),
    )
    boed.surrogate_from_arrays(experiment, {"a": a}, [1.0], a[:, None])
    assert not [x for x in recwarn if "random" in str(x.message)]
    with pytest.warns(boed.SurrogateWarning, match="same inputs, it moved by 0.5 times the noise"):
        boed.surrogate_from_arrays(experiment, {"a": a}, [1.0], a[:, None] + 0.5 * (np.arange(24) == 7)[:, None])


@pytest.mark.parametrize("budget", [None, 20])
def test_a_broadcasting_slip_is_named(budget):
    experiment = boed.Experiment({"k": stats.norm()}, lambda p, d: torch.exp(-p["k"] * d), NOISE)
    with pytest.raises(boed.SimulationError, match="broadcasting slip"):
        boed.estimate_eig(experiment.with_surrogate(budget) if budget else experiment, [1.0], num_samples=300)


def test_a_gradient_that_numpy_drops_is_warned_of():
    experiment = boed.Experiment({"k": stats.norm()}, lambda p, d: p["k"].detach().numpy()[:, None], NOISE)
    with pytest.warns(boed.GradientWarning, match="no gradient in k"):
        experiment.predict({"k": torch.ones(2, requires_grad=True)}, [1.0])

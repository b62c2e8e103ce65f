"""Log-normal noise, detection limits, noise that follows the design, exact zeros and missing readings."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st
from scipy import stats

import pyro_rbf_boed as boed

NORMAL = {"a": dist.Normal(0.0, 1.0)}


def growth(params, design):
    return params["a"].exp()[:, None] * design


def thrice(params, design):
    return params["a"][:, None].expand(-1, 3)


@pytest.mark.parametrize("method", ["auto", "importance", "fisher", "nmc"])
def test_log_normal_noise_is_gaussian_on_the_logarithm(method):
    model = boed.Experiment(NORMAL, growth, boed.LogNormalNoise(0.5))
    assert float(boed.estimate_eig(model, [3.0, 40.0], method)) == pytest.approx(math.log(9) / 2, abs=0.06)


def test_log_normal_noise_names_a_negative_prediction():
    with pytest.raises(ValueError, match=r"y\[1\] reaches -"):
        boed.Experiment(NORMAL, growth, boed.LogNormalNoise(0.5))([1.0, -1.0])


@given(st.floats(-3, 6), st.sampled_from([(1, None), (None, 3), (1, 3)]), st.sampled_from(["normal", "log", "cauchy"]))
def test_a_censored_reading_scores_as_scipy_says(y, limits, kind):
    noise, frozen = {
        "normal": (boed.GaussianNoise(0.7), stats.norm(2, 0.7)),
        "log": (boed.LogNormalNoise(0.7), stats.lognorm(0.7, scale=2)),
        "cauchy": (lambda mean: dist.Cauchy(mean, 0.7), stats.cauchy(2, 0.7)),
    }[kind]
    low, high = limits[0] or -math.inf, limits[1] or math.inf
    expected = frozen.logcdf(low) if y <= low else frozen.logsf(high) if y >= high else frozen.logpdf(y)
    fn = boed.CensoredNoise(noise, *limits)(torch.tensor([2.0]).double())
    assert fn.log_prob(torch.tensor([y], dtype=torch.float64)).item() == pytest.approx(expected, rel=1e-6)


def test_a_limit_in_float32_and_a_far_tail_are_censored():
    prediction, mixture = torch.tensor([0.05], dtype=torch.float64), boed.GaussianMixtureNoise([1, 1], [0, 0], [1, 0.1])
    below = boed.CensoredNoise(boed.GaussianNoise(1.0), lower=0.05)(prediction).log_prob(torch.tensor([0.05]).double())
    above = boed.CensoredNoise(mixture, upper=20.05)(prediction).log_prob(torch.tensor([30.0]))
    assert [below.item(), above.item()] == pytest.approx([math.log(0.5), math.log(0.5) + stats.norm.logsf(20)])


def censored_eig(limit, sd):
    """By quadrature, for y = max(a + sd·ε, limit)."""
    a, y, total = np.linspace(-7, 7, 1401)[:, None], np.linspace(limit, 9, 1500), math.hypot(1, sd)
    mass = stats.norm.cdf(limit, a[:, 0], sd)
    above = np.trapezoid(stats.norm.pdf(y, a, sd) * (stats.norm.logpdf(y, a, sd) - stats.norm.logpdf(y, 0, total)), y)
    below = mass * (stats.norm.logcdf(limit, a[:, 0], sd) - stats.norm.logcdf(limit, 0, total))
    return np.trapezoid(stats.norm.pdf(a[:, 0]) * (above + below), a[:, 0])


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_the_eig_with_a_detection_limit(method):
    model = boed.Experiment(NORMAL, growth, boed.CensoredNoise(boed.LogNormalNoise(0.2), lower=1e3))
    eig = boed.estimate_eig(fast := model.with_surrogate(20), [1e3], method, 2000)
    assert (
        float(eig) == pytest.approx(censored_eig(0.0, 0.2), abs=0.05) and fast.surrogate.report([1e3]).eig_error < 0.05
    )


class LogReading(dist.TorchDistribution):
    """A user's own class, whose values are not in the units of the prediction."""

    arg_constraints, support = {}, dist.constraints.real

    def __init__(self, centre):
        self.free = dist.Normal(centre, 0.2)
        super().__init__(centre.shape, validate_args=False)

    def sample(self, shape=()):
        return self.free.sample(shape).clamp_min(math.log(50))

    def log_prob(self, y):
        mass = torch.special.log_ndtr((math.log(50) - self.free.loc) / 0.2)
        return torch.where(y <= math.log(50), mass, self.free.log_prob(y))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [lambda m: LogReading(m.log()), lambda m: dist.Normal(m.log(), 0.2)])
def test_a_surrogates_error_is_measured_in_what_the_noise_can_resolve(noise):
    prior = {"load": dist.LogNormal(math.log(1e6), 1.0), "rate": dist.LogNormal(math.log(0.5), 0.3)}
    model = boed.Experiment(prior, lambda p, d: p["load"][:, None] * torch.exp(-p["rate"][:, None] * d), noise)
    report = model.with_surrogate(40).surrogate.report([0.0, 25.0])
    assert report.eig_error < 0.05 and report.noise_error < 0.1


def test_limits_by_name_and_a_non_detect_given_as_zero():
    noise = boed.CensoredNoise(boed.GaussianNoise({"b": 1e3, "a": 0.01}), lower={"a": 0.5})
    model = boed.Experiment(NORMAL, lambda p, d: {"a": p["a"], "b": p["a"]}, noise)
    draws = boed.infer(model, [0.0], {"a": 0.0, "b": -2.0}).samples["a"]
    assert draws.mean() == pytest.approx(stats.truncnorm(-np.inf, 0.5).mean(), abs=0.06)


def test_noise_that_is_correlated_by_the_distance_between_sensors():
    def modes(x):
        return torch.sin(math.pi * torch.arange(1, 4) * x[..., None]) / torch.arange(1, 4) ** 2

    def covariance(x):
        return 0.04 * torch.exp(-(x[..., :, None] - x[..., None, :]).abs() / 0.3)

    model = boed.Experiment(
        {"z": dist.Normal(torch.zeros(3), 1.0)},
        lambda p, d: (modes(d) @ p["z"][..., None])[..., 0],
        lambda prediction, design: dist.MultivariateNormal(prediction, covariance(design)),
    )
    x = torch.tensor([[0.2, 0.3, 0.7], [0.45, 0.5, 0.55]]).double()
    exact = (torch.logdet(covariance(x) + modes(x) @ modes(x).mT) - torch.logdet(covariance(x))) / 2
    for each in (model, model.with_surrogate(12)):
        np.testing.assert_allclose(boed.estimate_eig(each, x).value, exact, atol=0.06)


@pytest.mark.parametrize(
    "noise",
    [
        lambda mean, design: dist.Normal(mean, 0.2 + (design - 2) ** 2),
        lambda mean, exposure: dist.Normal(mean, 0.2 + (exposure - 2) ** 2),
        lambda mean, params, design: dist.Normal(mean, params.get("floor", 9)[..., None] + (design - 2) ** 2),
        boed.GaussianNoise(lambda mean, floor, exposure: floor + (exposure - 2) ** 2),
    ],
)
def test_inference_sees_noise_that_follows_the_design(noise):
    model = boed.Experiment(NORMAL | {"floor": 0.2}, lambda p, d: p["a"][:, None], noise, {"exposure": (1, 4)})
    mean = (1 / 0.2**2 - 3 / 1.2**2) / (1 + 1 / 0.2**2 + 1 / 1.2**2)
    assert boed.infer(model, [[2.0], [3.0]], [1.0, -3.0], 1000).samples["a"].mean() == pytest.approx(mean, abs=0.03)


def test_a_search_on_a_budget_sees_noise_that_follows_the_design():
    noise = boed.GaussianNoise(lambda mean, exposure: 0.2 + (exposure - 2) ** 2)
    best = boed.optimize_design(boed.Experiment(NORMAL, thrice, noise, {"exposure": (1, 4)}), budget=20)
    assert best.design.item() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "noise",
    [
        boed.GaussianNoise(lambda mean, probe: {"cheap": 2.0, "fine": 0.5}[probe]),
        lambda mean, probe: dist.Normal(mean, 0.5) if probe == "fine" else dist.StudentT(1e5, mean, 2.0),
        lambda mean, probe: dist.MultivariateNormal(mean, torch.eye(3).double() * (0.25 if probe == "fine" else 4)),
    ],
)
def test_the_noise_gets_a_choice_as_its_option(noise):
    model = boed.Experiment(NORMAL, thrice, noise, {"probe": ["cheap", "fine"]})
    eig = boed.estimate_eig(model, {"probe": ["cheap", "fine"]}, num_samples=1500)
    np.testing.assert_allclose(eig.value, np.log([1 + 3 / 4, 13]) / 2, atol=0.06)
    posterior = boed.infer(model, [["fine"], ["cheap"]], [[1.0] * 3, [-3.0] * 3], 1000)
    assert posterior.samples["a"].mean() == pytest.approx((12 - 9 / 4) / 13.75, abs=0.03)
    assert boed.Campaign(model, budget=20, num_particles=200).ask().tolist() == [1]


def test_a_parameter_named_design_is_still_a_parameter():
    prior = NORMAL | {"design": dist.Uniform(2.0, 3.0)}
    model = boed.Experiment(prior, thrice, lambda mean, design: dist.Normal(mean, design))
    assert model.likelihood({"a": 0.0, "design": 2.5}, [7.0]).stddev.tolist() == [2.5] * 3


RELATIVE = [
    boed.LogNormalNoise(0.3),
    lambda mean: dist.LogNormal(mean.log(), 0.3),
    boed.GaussianNoise(lambda mean: 0.3 * mean),
    lambda mean: dist.Normal(mean, 0.3 * mean),
    lambda mean: dist.Gamma(10.0, 10 / mean),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", RELATIVE)
def test_a_reading_that_is_exactly_zero_is_left_out(noise):
    model = boed.Experiment(NORMAL, growth, noise)
    expected = float(boed.estimate_eig(model, [2.0], "importance", 256))
    for each, method in ((model, "importance"), (model.with_surrogate(16), "auto")):
        assert float(boed.estimate_eig(each, [0.0, 2.0], method, 1024)) == pytest.approx(expected, abs=0.08)
    with_zero, without = boed.infer(model, [0.0, 2.0], [0.0, 3.0], 500), boed.infer(model, [2.0], [3.0], 500)
    assert with_zero.log_evidence == pytest.approx(without.log_evidence, abs=0.15)


def test_a_zero_that_only_some_parameters_give_is_informative():
    lagging = boed.Experiment(NORMAL, lambda p, d: (p["a"] > 0).double()[:, None], boed.LogNormalNoise(0.3))
    assert float(boed.estimate_eig(lagging, [0.0], num_samples=1000)) == pytest.approx(math.log(2), abs=0.01)


def test_an_exact_zero_outweighs_any_density():
    model = boed.Experiment(NORMAL, lambda p, d: 1e-6 * p["a"].relu()[:, None], RELATIVE[2])
    assert (boed.infer(model, [0.0], [0.0], 500).samples["a"] <= 0).all()


def test_readings_that_cannot_be_left_out_are_named():
    model = boed.Experiment(NORMAL, lambda p, d: {"conc": growth(p, d)}, boed.LogNormalNoise(0.3))
    with pytest.raises(boed.UnexplainedDataError, match=r"never gives conc\[0\] = 0.01"):
        boed.infer(model, [0.0, 2.0], [0.01, 3.0], 200)
    with pytest.raises(ValueError, match=r"y\[0\] is predicted to be exactly 0"):
        boed.estimate_eig(boed.Experiment(NORMAL, growth, lambda mean: dist.Normal(mean.log(), 0.1)), [0.0, 2.0])


@pytest.mark.parametrize(
    "seen",
    [
        np.ma.masked_equal([2.0, 2.0, 0.0], 0.0),
        [math.nan, 2.0, 2.0],
        [2.0, None, 2.0],
        pd.Series([2.0, pd.NA, 2.0], dtype="Float64"),
        torch.tensor([2.0, 2.0, math.nan]),
        [np.ma.masked_equal([2, 2, 0], 0)],
    ],
)
def test_a_missing_reading_leaves_the_others(seen):
    posterior = boed.infer(boed.Experiment(NORMAL, thrice, boed.GaussianNoise(1.0)), [0.0], seen)
    assert posterior.samples["a"].mean() == pytest.approx(4 / 3, abs=0.05)
    evidence = stats.multivariate_normal.logpdf([2, 2], cov=np.eye(2) + 1)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)
    assert posterior.num_missing == 1 and "Missing readings, which were left out: 1" in str(posterior)


@given(st.lists(st.booleans(), min_size=6, max_size=6))
def test_missing_readings_are_integrated_out_of_correlated_noise(gaps):
    covariance, y = 0.5 + np.diag([0.5, 1.0, 2.0]), np.array([[1.0, 2.0, 0.5], [0.0, 1.0, 3.0]])
    seen = ~np.reshape(gaps, (2, 3))
    model = boed.Experiment({"a": 0.7}, thrice, boed.GaussianNoise(covariance=covariance))
    parts = [
        stats.multivariate_normal.logpdf(x[at] - 0.7, cov=covariance[at][:, at]) for x, at in zip(y, seen) if at.any()
    ]
    assert boed.infer(model, [0.0], np.where(seen, y, np.nan), 100).log_evidence == pytest.approx(sum(parts), abs=1e-9)


def test_many_missing_readings_do_not_make_sharp_data_look_wrong(tmp_path):
    model = boed.Experiment(
        NORMAL, lambda p, d: p["a"][:, None].expand(-1, 100), boed.GaussianNoise(1e-3), {"t": (0, 1)}
    )
    campaign = boed.Campaign(model, num_particles=300)
    campaign.tell([0.0], [0.3] + [math.nan] * 99)
    campaign.tell([0.0], [math.nan] * 100)
    campaign.save(tmp_path / "c.npz")
    loaded = boed.Campaign.load(tmp_path / "c.npz", model)
    loaded.posterior.save(tmp_path / "p.json")
    assert not loaded.to_dataframe().surprising.any() and boed.Posterior.load(tmp_path / "p.json").num_missing == 199
    assert boed.infer(model, [0.0], [0.3] + [math.nan] * 99, 300).samples["a"].std() == pytest.approx(1e-3, rel=0.2)


def test_missing_readings_in_a_plain_model():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
            pyro.sample("level", dist.Normal(a[..., None].expand(*a.shape, 2), 1.0).to_event(1))
            pyro.sample("count", dist.Poisson(a.exp()))
            pyro.sample("kind", dist.Categorical(logits=torch.stack([a, -a], -1)))

    seen = pd.DataFrame({"kind": [None], "count": [math.nan], "level": [[2.0, math.nan]]})
    posterior = boed.infer(model, [[0.0]], seen, observation_labels=["level", "count", "kind"])
    assert posterior.samples["a"].mean() == pytest.approx(1.0, abs=0.06) and posterior.num_missing == 3


def test_counts_that_are_tied_together_cannot_be_partly_missing():
    model = boed.Experiment(NORMAL, lambda p, d: p["a"][:, None] * d, lambda m: dist.Multinomial(5, logits=m))
    with pytest.raises(boed.NotApplicableError, match="Give all of them, or none"):
        boed.infer(model, [0.0, 1.0, 2.0], [1, 2, math.nan], 100)

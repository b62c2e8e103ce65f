import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed.imr.fitting.pooling import pool
from pyro_rbf_boed.imr.fitting.sampling import ShotPosterior
from pyro_rbf_boed.imr.reading.equilibrium import Equilibrium
from pyro_rbf_boed.imr.reading.trace import make_trace
from pyro_rbf_boed.inference.posterior import ModelPosterior

TOML = imr.EXAMPLE.with_name("lab.toml")


@pytest.mark.slow
def test_the_example_recovers_its_gel_and_guides_a_design():
    fit = imr.fit_traces(imr.read_traces(imr.EXAMPLE), ["nhkv", "newtonian"])
    table = fit.summary().query("law == 'nhkv'").set_index("parameter")
    for name, truth in (("G", 12e3), ("mu", 0.1)):
        assert table.low[name] < truth < table.high[name] < 2 * table.low[name]
    assert fit.fits and fit.posterior.model_probabilities["nhkv"] > 0.99
    experiment = imr.Lab.from_posterior(fit.posterior).experiment(fit.posterior)
    assert experiment.parameter_names == ["G", "mu"]
    assert experiment.prior.sample(4000)["G"].median() == pytest.approx(table["median"]["G"], rel=0.02)


def test_data_that_no_law_fits_say_so():
    trace = imr.read_traces(imr.EXAMPLE)[0]
    wobbly = replace(trace, radius=trace.radius + 0.2 * trace.r_max * np.sin(trace.time * 2e5) ** 2)
    with pytest.warns(boed.EstimateWarning, match="No law fits"):
        fit = imr.fit_traces([wobbly], "nhkv", gas="polytropic")
    with pytest.raises(boed.UnexplainedDataError):
        imr.Lab.from_posterior(fit.posterior).experiment(fit.posterior)


@pytest.mark.parametrize("last", [0.9, 2.5])
def test_pooling_matches_quadrature(last):
    seen, error, normal = torch.tensor([0.3, 0.5, 0.1, last]).double(), 0.15, torch.distributions.Normal
    shrink = 1 / (1 + error**2)
    alone = normal(0, shrink**-0.5).log_prob(seen)
    shots = [
        ShotPosterior(y * shrink + error * shrink**0.5 * torch.randn(20_000, 4).double(), float(evidence))
        for y, evidence in zip(seen, alone)
    ]
    m, u = torch.meshgrid(torch.linspace(-3, 3, 601), torch.linspace(-8, 4, 241), indexing="ij")
    variance, y = u.sigmoid() ** 2, seen[:, None, None]
    belongs, outliers = (
        0.9 * normal(m, (variance + error**2).sqrt()).log_prob(y).exp(),
        0.1 * alone.exp()[:, None, None],
    )
    weight = (belongs + outliers).prod(0) * (-(m**2) / 2 - (u + 2.2) ** 2 / 2).exp() * 0.01 * 0.05 / (2 * math.pi)
    chance, own = outliers / (belongs + outliers), m + (y - m) * variance / (variance + error**2)
    result = pool(shots, 1, 4000)
    assert result.log_evidence == pytest.approx(float(weight.sum().log()), abs=0.15)
    for found, exact in (
        (result.centre.mean(), m),
        (result.outliers, chance),
        (torch.stack(result.shots).mean((1, 2)), own.lerp(y * shrink, chance)),
    ):
        torch.testing.assert_close(found, (exact * weight).sum((-1, -2)) / weight.sum(), atol=0.04, rtol=0)


def simulated(r_max, times, scale=1.0, noise=0.005, stretch=7.5, **gel):
    constants = imr.Constants()
    weber = constants.weber(r_max)
    radius = imr.simulate("nhkv", gel, [weber, 1 / stretch], np.abs(times) / constants.time_scale(weber))
    return times, scale * r_max * (radius + noise * torch.randn_like(radius)).numpy()


@pytest.mark.slow
def test_a_shot_with_the_wrong_pixel_size_is_named_and_outvoted():
    times = np.arange(91) / 270e3
    shots = {"a": (385e-6, 1), "b": (405e-6, 1), "odd": (395e-6, 1.34)}
    traces = [make_trace(*simulated(r, times, x, G=11e3, mu=0.06), name) for name, (r, x) in shots.items()]
    with pytest.warns(boed.EstimateWarning, match="disagree with the rest.*: odd"):
        fit = imr.fit_traces(traces, "nhkv", num_samples=500)
    gel, each = fit.summary().set_index("parameter").loc["G"], fit.per_shot()
    assert gel["median"] == pytest.approx(11e3, rel=0.15) and each.G[:2].between(gel.low, gel.high).all()
    assert (each.stray > 0.5).tolist() == [False, False, True]


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
def test_a_few_frames_give_wide_intervals_however_well_they_fit(tmp_path):
    for i, r_max in enumerate((110e-6, 125e-6)):
        frames = simulated(r_max, (np.arange(7) * 2.0 - 3 - i) * 1e-6, noise=0.002, stretch=5, G=2e4, mu=0.05)
        np.savetxt(tmp_path / f"{i}.txt", np.transpose(frames))
    table = imr.fit_traces(imr.read_traces(tmp_path, stretch=5), "nhkv").summary().set_index("parameter")
    assert table.low.G < 2e4 < table.high.G and 3 * table.low.mu < table.high.mu and table.low.mu < 0.05 < table.high.mu


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
def test_measured_shots_that_still_ring_cover_their_owners_values(measured):
    table = imr.fit_traces(imr.read_traces(measured / "agarose_0.5"), "nhkv").summary().set_index("parameter")
    assert table.low.G < 17.6e3 < table.high.G and table.low.mu < 0.020 < table.high.mu


def test_a_sharp_camera_teaches_no_more_than_the_scatter_allows():
    """A reading of N(m, τ²), with m ~ N(·, s²), gives ½ log(1 + s²/τ²) for each parameter."""
    draws = {"G": 1e4 * (0.1 * torch.randn(2000).double()).exp(), "mu": 0.1 * (0.1 * torch.randn(2000).double()).exp()}
    posterior = boed.Posterior({"nhkv": ModelPosterior(draws, 0.0, 1.0, dict.fromkeys(draws, (0.0, None)))}, 0)
    posterior.notes.update(scatter={"nhkv": {"G": [0.1] * 2000, "mu": [0.2] * 2000}}, knows_stretch=True)
    lab = imr.Lab(["nhkv"], gas="polytropic", r_max_um=(250, 300), stretch=5.0, noise_relative=1e-4)
    advice = imr.next_shot(posterior, lab, size_error=0.05)
    assert advice.best.eig == pytest.approx(math.log(2 * 1.25) / 2, abs=0.06) and len(advice.equally_good) == 15
    assert imr.next_shot(posterior, lab, target="mu", size_error=0).best.eig == pytest.approx(0.11, abs=0.04)
    ends = advice.intervals.query("parameter == 'G'")
    expected = [2 * 1.96 * 0.1 / math.sqrt(1 + n) for n in (0, 1, 5, 20)]
    assert np.log(ends.high / ends.low).tolist() == pytest.approx(expected, rel=0.12)
    assert "after 20 more shots" in repr(advice) and advice.plot().axes


@pytest.mark.parametrize(("rival", "gain"), [("newtonian", math.log(2)), ("twin", 0.0)])
def test_what_a_shot_says_of_the_law(rival, gain):
    twin = imr.StressLaw("twin", imr.LAWS["nhkv"].stress)
    laws, models = [imr.LAWS["nhkv"], imr.LAWS.get(rival, twin)], {}
    for law in laws:
        draws = {x: {"G": 2e4, "mu": 0.1}[x] * (0.1 * torch.randn(500).double()).exp() for x in law.parameter_names}
        models[law.name] = ModelPosterior(draws, 0.0, 0.5, dict.fromkeys(draws, (0.0, None)))
    lab = imr.Lab(laws, gas="polytropic", r_max_um=(250, 300), stretch=5.0)
    advice = imr.next_shot(boed.Posterior(models, 0), lab, target="model", size_error=0)
    assert advice.best.eig == pytest.approx(gain, abs=0.08) and "best separates" in repr(advice)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
def test_measured_shots_agree_with_least_squares(measured):
    traces = imr.read_traces(measured / "RofT_shifted.mat")[::6]
    fit = imr.fit_traces(traces, ["nhkv", "qkv"], priors={"qkv": {"G": 2770}})
    median = fit.summary().set_index(["law", "parameter"])["median"]
    assert 11.2e3 < median["nhkv", "G"] < 14.3e3 and 0.06 < median["nhkv", "mu"] < 0.12
    assert 0.36 < median["qkv", "alpha"] < 0.57 and 0.08 < median["qkv", "mu"] < 0.16
    assert fit.laws["nhkv"].residual_size < 0.04


def test_a_lab_sees_the_bubble_in_its_own_units():
    experiment = imr.Lab.from_toml(TOML).experiment()
    assert experiment.parameter_names == ["model", "nhkv.G", "nhkv.mu", "qkv.mu", "qkv.alpha"]
    params = {"model": 1, "nhkv.G": 1.0, "nhkv.mu": 1.0, "qkv.mu": 0.1, "qkv.alpha": 0.5}
    times = np.arange(1, 65) / 500e3 * math.sqrt(101325 / 1050) / 300e-6
    gel, bubble = {"G": 2770, "mu": 0.1, "alpha": 0.5}, [101325 * 300e-6 / 0.112, 1 / 7]
    expected = 300 * imr.simulate("qkv", gel, bubble, times, constants=imr.Constants(density=1050))
    torch.testing.assert_close(experiment.predict(params, [300.0]), expected)
    torch.testing.assert_close(experiment.with_surrogate(100).predict(params, [300.0]), expected, atol=3, rtol=0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frame_rate", "framerate", "Did you mean 'frame_rate'"),
        ("[camera]", "[camra]", "'camra'"),
        ("density = 1050", "density = -1", "density"),
        ("[150, 450]", "[450, 150]", "r_max_um"),
        ("stretch = 7.0", "stretch = 0.14", "stretch"),
        ("frames = 64", 'frames = "many"', "camera.frames"),
        ("factor = 2", "factor = 0.5", "priors.G"),
        ('"qkv"]', '"qvk"]', "qvk"),
        ("format_version = 1", "format_version = 2", "version 2"),
        ("[gel]", "[gel", "not valid TOML"),
    ],
)
def test_mistakes_in_the_toml_are_named(tmp_path, old, new, message):
    (tmp_path / "lab.toml").write_text(TOML.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        imr.Lab.from_toml(tmp_path / "lab.toml")


def test_advice_counts_the_shots_that_fail_to_simulate():
    draws = {"mu": 0.1 * (0.1 * torch.randn(200).double()).exp()}
    draws["mu"][0] = -0.01
    posterior = boed.Posterior({"newtonian": ModelPosterior(draws, 0.0, 1.0, {"mu": (None, None)})}, 0)
    posterior.notes.update(scatter={"newtonian": {"mu": [1e-3] * 200}})
    lab = imr.Lab(["newtonian"], gas="polytropic", r_max_um=(250, 300), stretch=5.0)
    with pytest.warns(boed.SimulationWarning, match="3 of the shots"):  # at both ends of the range, and at the best
        advice = imr.next_shot(posterior, lab, size_error=0)
    assert (advice.num_failed, advice.num_simulations) == (3, 3 * (24 * 5 + 12))


def test_a_files_relative_noise_replaces_a_default_in_micrometres(tmp_path):
    (path := tmp_path / "lab.toml").write_text("[noise]\nrelative = 0.01")
    assert imr.Lab.from_toml(path, imr.Lab(noise_um=8.0)).noise_at(200) == 0.01


def test_a_bias_that_all_shots_share_does_not_average_out():
    shots = [ShotPosterior(0.5 + 0.02 * torch.randn(1024, 4).double(), 0.0) for _ in range(30)]
    result = pool(shots, 1, 2000, bias=torch.tensor([[0.25, 0.0], [0.0, 1.0]]).double())
    assert float(result.centre.mean()) == pytest.approx(0.5 / 1.25, abs=0.03)  # a N(0, 1) prior, and one reading of it
    assert float(result.centre.std()) == pytest.approx(math.sqrt(0.25 / 1.25), rel=0.06)
    assert float((result.centre + result.bias).std()) < 0.02


def shots_of(law, count=5, noise=0.002, **params):
    constants, times, traces = imr.Constants(), np.arange(91) / 270e3, []
    for r_max in np.linspace(370e-6, 410e-6, count):
        weber = constants.weber(r_max)
        radius = imr.simulate(law, params, [weber, 0.135], torch.tensor(times / constants.time_scale(weber)))
        radius = r_max * (radius + noise * torch.randn_like(radius)).numpy()
        traces.append(make_trace(times, radius, f"{r_max:.5f}", Equilibrium.given(0.135 * r_max)))
    return traces


def residual_of_the_tables(fit, traces):
    """What a reader finds who simulates each shot from the values that the fit's tables report."""
    values, constants, left = fit.summary().set_index("parameter")["median"].to_dict(), imr.Constants(), []
    for trace, row in zip(traces, fit.per_shot().itertuples()):
        frames, r_max, delay = np.c_[trace.time, trace.radius][trace.time > 0], trace.r_max, 0.0
        if len(frames) < 16:
            frames = np.r_[trace.growth[trace.growth[:, 1] > 0.7 * r_max], np.c_[trace.time, trace.radius]]
            r_max, delay = row.fitted_r_max, row.delay
        time, radius = frames[frames[:, 0] <= 3 * trace.r_max / constants.velocity].T
        times = np.abs(time - delay) * constants.velocity / r_max
        order = times.argsort()
        curve = imr.simulate("nhkv", values, [constants.weber(r_max), row.r_eq / r_max], times[order]).numpy()
        left.append(np.sqrt(np.mean((curve * r_max - radius[order]) ** 2)) / trace.r_max)
    return np.median(left)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.BOEDWarning")
@pytest.mark.parametrize("name", ["Ag2.5_005.mat", "agarose_0.5", "laser_gelConc25.csv", "PA1_RofTdata_0.mat"])
def test_measured_shots_are_left_the_stated_residual(measured, name):
    fit = imr.fit_traces(traces := imr.read_traces(measured / name), "nhkv", num_samples=500)
    assert residual_of_the_tables(fit, traces) == pytest.approx(fit.summary().residual[0], rel=0.03)


@pytest.mark.slow
def test_a_wrong_law_is_named_and_its_values_leave_the_stated_residual(tmp_path):
    traces = shots_of("qkv", G=2770.0, mu=0.15, alpha=0.5)
    with pytest.warns(boed.EstimateWarning, match="share a misfit"):
        fit = imr.fit_traces(traces, "nhkv", num_samples=500)
    table = fit.summary().set_index("parameter")
    assert table.low.mu < 0.15 < table.high.mu and 0.004 < table.discrepancy.mu < 0.01
    assert residual_of_the_tables(fit, traces) == pytest.approx(table.residual.mu, rel=0.03)
    assert len(imr.plot_pairs(fit).axes) == 1 and len(imr.plot_shots(fit).axes) == 4
    assert "nhkv, the gel's values" in imr.plot_fit(fit).axes[0].get_legend_handles_labels()[1]

    fit.posterior.save(tmp_path / "posterior.json")
    posterior = boed.Posterior.load(tmp_path / "posterior.json")
    advice = imr.next_shot(posterior, replace(imr.Lab.from_posterior(posterior), r_max_um=(500, 550)), size_error=0)
    assert advice.is_extrapolated and "leaves the range" in repr(advice) and "more shots cannot remove" in repr(advice)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pyro_rbf_boed.EstimateWarning")
def test_the_right_law_has_no_discrepancy():
    assert not imr.fit_traces(shots_of("nhkv", 4, G=9e3, mu=0.1), "nhkv", num_samples=500).summary().discrepancy.any()


@pytest.mark.parametrize("bias", [0.0, 0.1])
def test_a_plan_of_shots_teaches_no_more_than_the_scatter_and_the_bias_allow(bias):
    """n readings of N(m + b, τ²) are one of variance var(b) + τ²/n."""
    draws = {"G": 1e4 * (0.1 * torch.randn(2000).double()).exp()}
    posterior = boed.Posterior({"nhkv": ModelPosterior(draws, 0.0, 1.0, {"G": (0.0, None)})}, 0)
    posterior.notes.update(scatter={"nhkv": {"G": [0.1] * 2000}}, fixed={"nhkv": {"mu": 0.1}}, knows_stretch=True)
    posterior.notes["bias"] = {"nhkv": {"G": (bias * torch.randn(2000)).tolist()}}
    lab = imr.Lab(["nhkv"], gas="polytropic", r_max_um=(250, 300), stretch=5.0, noise_relative=1e-4)
    advice = imr.next_shot(posterior, lab, size_error=0, num_shots=6)
    expected = [math.log1p(0.01 / (bias**2 + 0.01 / n)) / 2 for n in (1, 6)]
    assert [advice.best.eig, advice.plan_eig] == pytest.approx(expected, abs=0.05) and advice.plan.shots.sum() == 6


@pytest.mark.slow
def test_a_window_that_says_little_of_a_parameter_does_not_matter():
    traces = shots_of("lkv", G=8e3, mu=0.01, noise=0.015)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        imr.fit_traces(traces, "lkv", num_samples=500)
    assert not [x for x in seen if "window" in str(x.message)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning", "ignore:The shots share")
def test_measured_shots_with_waters_density_give_the_published_modulus(measured):
    traces, water = imr.read_traces(measured / "RofT_shifted.mat")[::4], imr.Constants(density=998.2)
    with pytest.warns(boed.EstimateWarning, match="window matters: with max_time=1 .* mu would be"):
        table = imr.fit_traces(traces, "nhkv", constants=water, num_samples=500).summary().set_index("parameter")
    assert abs(table["median"]["G"] - 7690) < 1120 and abs(table["median"]["mu"] - 0.101) < 0.023

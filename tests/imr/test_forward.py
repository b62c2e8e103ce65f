import math

import numpy as np
import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

ENGINES = ["compiled", "torchdiffeq"]
GEL, DESIGN = {"G": 15090.0, "mu": 0.209}, [833.0, 0.28]


def errors(rows, **options):
    params = {name: rows[name].to_numpy() for name in ("G", "mu", "alpha", "G1")}
    radius = imr.simulate(rows.law.iloc[0], params, rows[["We", "Req"]].to_numpy(), gas=rows.gas.iloc[0], **options)
    return radius.numpy() - rows.filter(regex=r"^R\d").to_numpy()


@pytest.mark.parametrize("accuracy", ["default", "high"])
@pytest.mark.parametrize("law", imr.PAPER_LAWS)
@pytest.mark.parametrize("engine", ["compiled", pytest.param("torchdiffeq", marks=pytest.mark.slow)])
def test_matches_reference_trajectories(reference, engine, law, accuracy):
    for gas, rows in reference("trajectories").query("law == @law").groupby("gas"):
        if (engine, accuracy) == ("torchdiffeq", "high") and gas != "polytropic":
            continue  # slow, so left to benchmarks/test_bubbles.py
        error = errors(rows, engine=engine, accuracy=accuracy)
        assert np.abs(error).max() <= (1e-2 if accuracy == "default" else 5e-4), gas
        assert np.sqrt((error**2).mean(1)).max() <= 2e-3, gas


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_matches_the_authors_solver(reference, engine):
    for _, rows in reference("authors_solver").groupby(["law", "gas"]):
        assert np.abs(errors(rows, engine=engine)).max() <= 1e-2


def test_an_empty_cavity_collapses_in_the_rayleigh_time():
    bare = imr.Constants(sound_speed=1e9, saturation_pressure_scale=1e-3)
    times = torch.linspace(0.9, 0.93, 3001)
    radius = imr.simulate("newtonian", {"mu": 0.0}, [1e7, 0.15], times, "polytropic", constants=bare)
    assert times[radius.argmin()] == pytest.approx(0.91468, abs=2e-3)


def test_constants_and_state_agree_with_scipy_in_si_units():
    c = imr.Constants(pressure=8e4, density=950, surface_tension=0.07, sound_speed=1500, heat_capacity_ratio=1.3)
    r_max, r_eq, g, mu = 3e-4, 1e-4, 5e3, 0.05
    gas = c.pressure + 2 * c.surface_tension / r_eq - c.saturation_pressure

    def loads(r, u):
        p = gas * (r_eq / r) ** (3 * 1.3)
        return p + c.saturation_pressure, -g / 2 * (5 - 4 * r_eq / r - (r_eq / r) ** 4) - 4 * mu * u / r

    def keller_miksis(t, y):
        r, u = y
        (p, s), m = loads(r, u), u / 1500
        slope = -3.9 * (p - c.saturation_pressure) / r + 0.14 / r**2 - 2 * g * (r_eq / r**2 + r_eq**4 / r**5)
        drive = (1 + m) * (p + s - 0.14 / r - 8e4) + r / 1500 * u * (slope + 4 * mu * u / r**2)
        return u, (drive / 950 - 1.5 * (1 - m / 3) * u**2) / ((1 - m) * r + 4 * mu / 950 / 1500)

    seconds, weber = np.linspace(0, 8e-5, 30), c.weber(r_max)
    r, u = solve_ivp(keller_miksis, (0, 8e-5), [r_max, 0], "DOP853", seconds, rtol=1e-11, atol=1e-16).y
    times = seconds / c.time_scale(weber)
    s = imr.solve("nhkv", {"G": g, "mu": mu}, [weber, 1 / 3], times, "polytropic", "auto", "high", c, full_state=True)
    np.testing.assert_allclose(s.radius * r_max, r, rtol=1e-4)
    np.testing.assert_allclose(s.velocity * c.velocity, u, atol=5e-3)
    np.testing.assert_allclose(np.array([s.pressure, s.stress]) * c.pressure, loads(r, u), rtol=1e-3, atol=10)


@pytest.mark.parametrize("gas", ["thermal", "thermal_medium"])
def test_the_fields_conserve_the_air_in_the_bubble(gas):
    s = imr.solve("nhkv", GEL, DESIGN, gas=gas, accuracy="high", full_state=True)
    c = imr.Constants()
    mixture = s.vapour * c.vapour_gas_constant + (1 - s.vapour) * c.air_gas_constant
    density = (1 - s.vapour) * s.pressure[:, None] / (mixture * s.temperature)
    mass = -(s.radius**3) * torch.trapezoid(density, s.gas_nodes**3)
    assert (mass / mass[0] - 1).abs().max() < 5e-3
    assert s.temperature.max() > 1.2
    assert (s.medium_temperature is None) == (gas == "thermal")


def test_the_wall_stays_below_boiling_in_violent_collapses():
    designs = [[1000, 0.14], [100, 0.14], [300, 0.1]]
    times = torch.linspace(0, 3, 3000)
    s = imr.solve("lkv", {"G": 2e3, "mu": 0.005}, designs, times, "thermal_medium", full_state=True)
    assert not s.status.any()
    assert 0 < s.vapour[..., 0].min() < s.vapour[..., 0].max() < 1
    assert s.medium_temperature[..., 0].max() > 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "extra", "gas"),
    [("sns", {"G1": 1e5}, "thermal"), ("qkv", {"alpha": 0.1}, "polytropic"), ("lkv", {}, "thermal_medium")],
)
def test_gradients_match_finite_differences(law, extra, gas):
    names, point = (
        [*GEL, *extra],
        torch.tensor([*GEL.values(), *extra.values(), 400.0, 0.28, 0.5 if gas == "thermal_medium" else 1.2]).double(),
    )

    def loss(x):
        times = torch.stack([x[..., -1] / 2, x[..., -1]], -1)
        return imr.simulate(
            law, dict(zip(names, x.unbind(-1))), x[..., -3:-1], times, gas, accuracy=imr.Accuracy(9, 8, 2e-5)
        ).sum(-1)

    (slope,) = torch.autograd.grad(loss(point.requires_grad_()), point)
    x = point.detach()
    steps = 1e-3 * torch.diag(x)
    differences = (loss(x + steps) - loss(x - steps)) / 2e-3
    torch.testing.assert_close(slope * x, differences, rtol=5e-3, atol=2e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_failure_is_alone_and_named(engine):
    params = {"G": 2770.0, "mu": [0.2, 0.01, math.nan, 0.3], "alpha": [0.3, -1.0, 0.3, 0.1]}
    with pytest.warns(boed.SimulationWarning, match="RUNAWAY.*INVALID_INPUT"):
        radius = imr.simulate("qkv", params, [100, 0.14], [0.5, 1.5], "polytropic", engine)
    alone = imr.simulate(
        "qkv", {"G": 2770.0, "mu": [0.2, 0.3], "alpha": [0.3, 0.1]}, [100, 0.14], [0.5, 1.5], "polytropic", engine
    )
    assert radius[1:3].isnan().all()
    torch.testing.assert_close(radius[[0, 3]], alone, rtol=1e-9, atol=0)


@pytest.mark.slow
def test_a_failed_row_leaves_shared_gradients_finite():
    g = torch.tensor(2770.0, requires_grad=True)
    s = imr.solve("qkv", {"G": g, "mu": [0.2, 0.01], "alpha": [0.3, -1.0]}, [100, 0.14], [1.5], "polytropic")
    s.radius[0].sum().backward()
    assert s.status.tolist() == [imr.Status.OK, imr.Status.RUNAWAY]
    assert g.grad.isfinite() and g.grad != 0


def test_inputs_broadcast_and_times_come_in_any_order():
    radius = imr.simulate("nhkv", {"G": np.array([[1e4], [2e4]]), "mu": [0.1, 0.2, 0.3]}, DESIGN, [2.0, 0.0, 1.0, 2.0])
    one = imr.simulate("nhkv", {"G": 2e4, "mu": 0.1}, DESIGN)
    assert radius.shape == (2, 3, 4)
    torch.testing.assert_close(radius[1, 0], one[[40, 0, 20, 40]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"law": "maxwell"}, "Unknown law"),
        ({"params": {"G": 1e4}}, "Missing.*mu"),
        ({"params": {**GEL, "viscosity": 1}}, "Unknown.*viscosity"),
        ({"design": [1, 2, 3]}, "We, Req"),
        ({"times": [-1.0]}, "non-negative"),
        ({"gas": "ideal"}, "Unknown gas"),
        ({"params": {"G": [1, 2], "mu": [1, 2, 3]}}, "broadcast"),
        ({"params": {"G": torch.ones((), requires_grad=True), "mu": 1}, "engine": "compiled"}, "no gradients"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        imr.simulate(**{"law": "nhkv", "params": GEL, "design": DESIGN} | change)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_users_law_runs_on_both_engines(engine):
    def stress(stretch, rate, modulus, viscosity):
        return -4 * viscosity * rate - 4 / 3 * modulus * (1 - imr.exp(-3 * imr.log(stretch)))

    mine = imr.simulate(imr.StressLaw("mine", stress), {"modulus": 1e4, "viscosity": 0.2}, DESIGN, engine=engine)
    torch.testing.assert_close(mine, imr.simulate("lkv", {"G": 1e4, "mu": 0.2}, DESIGN), atol=1e-5, rtol=0)


def test_the_fluid_and_the_solid_are_limits_of_nhkv():
    for law, params in (("newtonian", {"G": 0.0, "mu": 0.2}), ("neo_hookean", {"G": 1e4, "mu": 0.0})):
        torch.testing.assert_close(imr.simulate(law, params, DESIGN), imr.simulate("nhkv", params, DESIGN))


def test_rosenbrock_is_of_fourth_order_and_solves_stiff_rows():
    from pyro_rbf_boed.imr.solver.differentiable.rosenbrock import Rosenbrock

    def rates(t, y):
        return -y[:, 1:] * y[:, :1] ** 2

    def linearise(y):
        return rates(0, y), (-2 * y[:, 1:] * y[:, :1])[..., None]

    y0 = torch.tensor([[1.0, 1.0], [1.0, 1e8]]).double()
    h = torch.tensor([0.04, 0.02]).double()
    error = (Rosenbrock(rates, y0, 0, 0, linearise).step(y0[[0, 0]], h)[0][:, 0] - 1 / (1 + h)).abs()
    assert math.log2(error[0] / error[1]) == pytest.approx(5, abs=0.3)  # the local error
    t = torch.tensor([0.0, 0.7, 2.0]).double()
    y = torchdiffeq.odeint(rates, y0, t, rtol=1e-7, atol=1e-16, method="rosenbrock", options={"linearise": linearise})
    torch.testing.assert_close(y[..., 0], 1 / (1 + y0[:, 1] * t[:, None]), rtol=1e-5, atol=0)

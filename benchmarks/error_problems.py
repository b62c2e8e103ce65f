"""The test set of ``error_report.py``: broad priors, stiff kinetics, jumps and fields.

No constant or formula of the error report was chosen on these. Each simulator is cheap and vectorised, so the true EIG
comes from the simulator itself.
"""

import math

import pyro.distributions as dist
import torch

import pyro_rbf_boed as boed


def grid(low, high, count):
    return torch.linspace(low, high, count, dtype=torch.float64)


def log_normal(medians, spread):
    return {"x": dist.LogNormal(torch.tensor(medians).double().log(), spread)}


def normal(count):
    return {"x": dist.Normal(torch.zeros(count).double(), 1.0)}


def gene_circuit():
    """A gene that represses itself and activates a reporter: six rates with a log spread of 1.5, and 48 outputs."""

    def response(p, _):
        transcribe, decay, translate, dilute, report, bleach = p["x"].T
        state, record = p["x"].new_zeros(len(decay), 3), []
        loss = torch.stack([decay, dilute, bleach], 1)
        for step in range(64):
            rna, protein, _ = state.T
            source = torch.stack([transcribe / (1 + protein**2), translate * rna, report * protein / (1 + protein)], 1)
            state = state - (source / loss - state) * (-loss / 8).expm1()
            if step % 4 == 3:
                record.append(state / (1 + state))
        return torch.cat(record, 1)

    return boed.Experiment(log_normal([1.0] * 6, 1.5), response, boed.GaussianNoise(0.06))


def impedance():
    """A Randles cell with a Warburg element, each of whose four values is known only to a factor of four."""
    s = 1j * 10 ** grid(-2, 2, 9)

    def response(p, _):
        series, transfer, capacity, warburg = p["x"].T[..., None]
        z = series + 1 / (capacity * s + 1 / (transfer + warburg / s.sqrt()))
        return torch.cat([z.abs().log(), z.angle()], 1)

    return boed.Experiment(log_normal([0.2, 1.0, 1.0, 0.3], 1.4), response, boed.GaussianNoise(0.08))


def epidemic():
    """Weekly counts of cases in an SIR epidemic, which may or may not take off."""

    def response(p, _):
        contact, recovery, ill = p["x"].T
        well, weeks = torch.ones_like(ill), []
        for _week in range(10):
            before = well
            for _day in range(7):
                new = -well * (-contact * ill).expm1()
                well, ill = well - new, ill * (-recovery).exp() + new
            weeks.append(1 + 300 * (before - well))
        return torch.stack(weeks, 1)

    return boed.Experiment(log_normal([0.3, 0.15, 0.003], 0.6), response, dist.Poisson)


def stiff_chain():
    """A ⇌ B → C → D, with rates five decades apart, read at times from 10⁻³ to 10²."""
    times = 10 ** grid(-3, 2, 8)

    def response(p, _):
        forward, back, second, third = p["x"].T[..., None]
        total = forward + back + second
        fast = (total + (total**2 - 4 * forward * second).sqrt()) / 2
        slow = forward * second / fast
        b = forward * ((-slow * times).exp() - (-fast * times).exp()) / (fast - slow)
        fed = [((-rate * times).exp() - (-third * times).exp()) / (third - rate) for rate in (slow, fast)]
        return torch.cat([b, forward * second * (fed[0] - fed[1]) / (fast - slow)], 1)

    return boed.Experiment(log_normal([300.0, 100.0, 1.0, 0.02], 1.0), response, boed.GaussianNoise(0.02))


def runaway():
    """Semenov's thermal explosion with a fuel that runs out. The temperature either idles or spikes."""

    def response(p, _):
        rate, heat, cooling = p["x"].T
        fuel, rise, record = torch.ones_like(rate), torch.zeros_like(rate), []
        for step in range(60):
            burnt = -fuel * (-0.1 * rate * (rise / (1 + 0.05 * rise)).exp()).expm1()
            fuel, rise = fuel - burnt, (rise + heat * burnt) * (-0.1 * cooling).exp()
            if step % 10 == 9:
                record += [fuel, rise / 8]
        return torch.stack(record, 1)

    return boed.Experiment(log_normal([0.08, 8.0, 1.2], 0.4), response, boed.GaussianNoise(0.04))


def snap_through():
    """A spring that snaps to a second branch once its load passes a limit, under three loads."""
    loads = torch.tensor([0.6, 1.0, 1.6]).double()

    def response(p, _):
        stiffness, limit, gap = p["x"].T[..., None]
        return (loads / stiffness).asinh() + gap * (loads > limit * stiffness.sqrt())

    return boed.Experiment(log_normal([1.0, 1.0, 1.0], 0.35), response, boed.GaussianNoise(0.06))


def shock_tube():
    """Gauges on either side of one curved front, in five parameters."""

    def response(p, _):
        a, b, c, d, e = p["x"].T
        passed = (a + 0.3 * b**2 - 0.5 * c > 0.4).double()
        return torch.stack([(0.4 * b).exp() + 1.5 * passed, c + 0.3 * d * a - passed, (d + e).tanh(), 0.5 * a], 1)

    return boed.Experiment(normal(5), response, boed.GaussianNoise(0.15))


def aquifer():
    """Heads and the flux in a recharged aquifer whose log conductivity is a field of 14 Fourier modes."""
    cells, orders = grid(0.01, 0.99, 50), grid(1, 7, 7)[:, None]
    modes = torch.cat([f(2 * math.pi * orders * cells) / orders for f in (torch.sin, torch.cos)])

    def response(p, _):
        resistance = (-0.8 * p["x"] @ modes).exp() / 50
        outflow = (resistance * cells).sum(1, keepdim=True) / resistance.sum(1, keepdim=True)
        return torch.cat([8 * (resistance * (outflow - cells)).cumsum(1)[:, 3:-1:5], outflow], 1)

    return boed.Experiment(normal(14), response, boed.GaussianNoise(0.1))


def tomography():
    """Transmission along 16 rays through a 3 by 3 field of correlated log-normal absorbers."""
    centres = torch.cartesian_prod(*[grid(-1, 1, 3)] * 2)
    root = torch.linalg.cholesky((-torch.cdist(centres, centres) / 1.5).exp())
    angles, offsets = torch.cartesian_prod(grid(0, 0.75 * math.pi, 4), grid(-1.1, 1.1, 4)).T
    paths = (-2 * (centres @ torch.stack([angles.cos(), angles.sin()]) - offsets) ** 2).exp()

    def response(p, _):
        return (-0.25 * (p["x"] @ root.T).exp() @ paths).exp()

    return boed.Experiment(normal(9), response, boed.GaussianNoise(0.04))


def layered_medium():
    """The reflectance of seven layers of uncertain refractive index, at 12 wavelengths."""
    wavenumbers = grid(0.3, 1.6, 12)

    def response(p, _):
        admittance = torch.full((len(p["x"]), 12), 1.5 + 0j, dtype=torch.complex128)
        for index in (1.8 * (0.15 * p["x"]).exp()).T[..., None]:
            cos, sin = (index * wavenumbers).cos(), 1j * (index * wavenumbers).sin()
            admittance = (admittance * cos + index * sin) / (cos + admittance * sin / index)
        return ((1 - admittance) / (1 + admittance)).abs() ** 2

    return boed.Experiment(normal(7), response, boed.GaussianNoise(0.07))


# Each experiment, with budgets from starved to ample.
FRESH = {
    "gene circuit": (gene_circuit, (50, 120, 300)),
    "impedance": (impedance, (25, 60, 150)),
    "epidemic": (epidemic, (25, 60, 150)),
    "stiff chain": (stiff_chain, (30, 70, 200)),
    "runaway": (runaway, (30, 80, 200)),
    "snap-through": (snap_through, (30, 80, 200)),
    "shock tube": (shock_tube, (40, 100, 250)),
    "aquifer": (aquifer, (60, 150, 300)),
    "tomography": (tomography, (40, 100, 250)),
    "layered medium": (layered_medium, (50, 120, 300)),
}

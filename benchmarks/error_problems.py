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


def signalling():
    """A ligand's receptor, a messenger, and an inhibitor that the messenger induces: six broad rates, 48 outputs."""

    def response(p, _):
        bind, internalise, produce, clear, induce, decay = p["x"].T
        state, record = p["x"].new_zeros(len(bind), 3), []
        for step in range(48):
            receptor, messenger, inhibitor = state.T
            pulse = 1.0 if step < 28 else 0.05
            on = torch.stack([pulse * bind, produce * receptor / (1 + 4 * inhibitor), 0.5 * induce * messenger], 1)
            rate = on + torch.stack([0.5 * internalise, clear, 0.4 * decay], 1)
            state = state - (on / rate - state) * (-rate / 6).expm1()
            if step % 3 == 2:
                record.append(state)
        return torch.cat(record, 1)

    return boed.Experiment(log_normal([1.0] * 6, 1.5), response, boed.GaussianNoise(0.05))


def adsorption():
    """The log loadings of two sites by Langmuir's isotherm, each of whose values is known to a factor of four."""
    pressures = 10 ** grid(-2, 2, 10)

    def response(p, _):
        filled = p["x"][:, 2:, None] * pressures
        return (p["x"][:, :2, None] * filled / (1 + filled)).sum(1).log()

    return boed.Experiment(log_normal([0.5, 2.0, 10.0, 0.2], 1.4), response, boed.GaussianNoise(0.12))


def isotopes():
    """Counts from a parent nuclide and its daughter, above a background."""
    hours = 2 ** grid(-1, 5, 7)

    def response(p, _):
        activity, parent, ratio = p["x"].T[..., None]
        daughter = parent * (1 + ratio)
        grown = daughter / (daughter - parent) * ((-parent * hours).exp() - (-daughter * hours).exp())
        return 3 + activity * ((-parent * hours).exp() + grown)

    return boed.Experiment(log_normal([100.0, 0.15, 4.0], 0.8), response, dist.Poisson)


def photochemistry():
    """An excited state that lives for nanoseconds, a triplet for microseconds, and a product for milliseconds."""
    times = 10 ** grid(-1, 7, 17)  # ns

    def response(p, _):
        fluoresce, cross, quench, recover = p["x"].T[..., None]
        rates = fluoresce + cross, quench, recover
        left = [(-rate * times).exp() for rate in rates]
        triplet = cross * (left[0] - left[1]) / (rates[1] - rates[0])
        terms = (left[i] / math.prod(rates[j] - rates[i] for j in range(3) if j != i) for i in range(3))
        return left[0] + 0.6 * triplet - 0.8 * cross * quench * sum(terms)

    return boed.Experiment(log_normal([0.2, 0.3, 1e-3, 1e-6], 0.8), response, boed.GaussianNoise(0.025))


def clock_reaction():
    """Iodine is made slowly and scavenged at once, so it appears only when the scavenger is gone."""

    def response(p, _):
        make, scavenge, scavenger = p["x"].T
        iodine, reagent, record = torch.zeros_like(make), torch.ones_like(make), []
        for step in range(96):
            made = -reagent * (-make / 32).expm1()
            reagent, iodine = reagent - made, iodine + made
            b = iodine + scavenger + 32 / scavenge  # an implicit step of the fast reaction
            used = (b - (b**2 - 4 * iodine * scavenger).sqrt()) / 2
            iodine, scavenger = iodine - used, scavenger - used
            if step % 12 == 11:
                record.append(iodine)
        return torch.stack(record, 1)

    return boed.Experiment(log_normal([0.6, 3000.0, 0.3], 0.45), response, boed.GaussianNoise(0.02))


def stall():
    """The lift of a wing at two angles, and its drag at the larger. The lift falls at once where an angle stalls."""
    angles = torch.tensor([0.8, 1.25]).double()

    def response(p, _):
        slope, critical, camber = p["x"].T[..., None]
        stalled = angles + 0.2 * camber > 1.3 * critical
        lift = slope * (angles + 0.2 * camber) * torch.where(stalled, 0.55, 1.0)
        return torch.cat([lift, 0.2 * camber + 0.1 * slope**2 + 0.6 * stalled[:, 1:]], 1)

    return boed.Experiment(log_normal([1.0, 1.0, 1.0], 0.25), response, boed.GaussianNoise(0.04))


def relief_valve():
    """Four gauges on a vessel whose valve opens once the pressure passes its setting, in five parameters."""

    def response(p, _):
        heat, fill, setting, wall, offset = p["x"].T
        pressure = (0.35 * heat + 0.2 * fill).exp()
        vents = (pressure > 1.15 + 0.25 * setting).double()
        gauges = 2 * pressure - 1.3 * vents, heat - 0.4 * wall.tanh(), 0.5 * fill + 0.9 * vents, 0.4 * (offset + wall)
        return torch.stack(gauges, 1)

    return boed.Experiment(normal(5), response, boed.GaussianNoise(0.13))


def fin():
    """Temperatures along a cooled fin whose log conductivity is a field of 12 sine modes."""
    faces, orders = grid(0.02, 0.98, 25), grid(1, 12, 12)[:, None]
    modes = torch.sin(math.pi * orders * faces) / orders**0.8

    def response(p, _):
        temperature, flux, record = torch.ones(len(p["x"])).double(), 0.0, []
        for resistance in (-0.7 * p["x"] @ modes).exp().T:  # shot from the insulated tip to the base
            flux = flux + 3 * temperature / 25
            record.append(temperature := temperature + flux * resistance / 25)
        return torch.stack(record[2:-1:3], 1) / temperature[:, None]

    return boed.Experiment(normal(12), response, boed.GaussianNoise(0.012))


def canopy():
    """The light that reaches seven sensors through a 3 by 3 field of correlated leaf densities."""
    centres = torch.cartesian_prod(*[grid(-1, 1, 3)] * 2)
    root = torch.linalg.cholesky((-(torch.cdist(centres, centres) ** 2) / 1.5).exp())
    normals = torch.stack([f(grid(0, 2.7, 7)) for f in (torch.cos, torch.sin)])
    lengths = (-3 * (centres @ normals - grid(-0.8, 0.8, 7)) ** 2).exp()

    def response(p, _):
        return (-0.25 * (0.8 * p["x"] @ root.T).exp() @ lengths).exp()

    return boed.Experiment(normal(9), response, boed.GaussianNoise(0.05))


def string():
    """The first five frequencies of a string of eight beads, whose log masses are a random walk."""
    stiffness = 2 * torch.eye(8).double() - torch.ones(7).diag(1) - torch.ones(7).diag(-1)

    def response(p, _):
        scale = (-0.2 * p["x"].cumsum(1)).exp()
        return torch.linalg.eigvalsh(scale[:, None] * stiffness * scale[..., None])[:, :5].log() / 2

    return boed.Experiment(normal(8), response, boed.GaussianNoise(0.04))


# Each experiment, with budgets from starved to ample.
FRESH = {
    "signalling": (signalling, (50, 120, 300)),
    "adsorption": (adsorption, (25, 60, 150)),
    "isotopes": (isotopes, (25, 60, 150)),
    "photochemistry": (photochemistry, (30, 70, 200)),
    "clock reaction": (clock_reaction, (30, 80, 200)),
    "stall": (stall, (30, 80, 200)),
    "relief valve": (relief_valve, (40, 100, 250)),
    "fin": (fin, (60, 150, 300)),
    "canopy": (canopy, (40, 100, 250)),
    "string": (string, (50, 120, 300)),
}

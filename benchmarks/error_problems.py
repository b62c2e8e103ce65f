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
    """A receptor that drives a kinase, which a slow phosphatase turns off again: six broad rates, and 48 outputs."""

    def response(p, _):
        bind, recycle, activate, induce, inactivate, turnover = p["x"].T
        state, record = p["x"].new_zeros(len(bind), 3), []
        for step in range(64):
            receptor, kinase, phosphatase = state.T
            on = torch.stack([bind * math.exp(-step / 40), activate * receptor, induce * kinase**2], 1)
            rate = on + torch.stack([recycle, inactivate * (0.1 + phosphatase), 0.3 * turnover], 1)
            state = state - (on / rate - state) * (-rate / 8).expm1()
            if step % 4 == 3:
                record.append(state)
        return torch.cat(record, 1)

    return boed.Experiment(log_normal([1.0] * 6, 1.5), response, boed.GaussianNoise(0.05))


def rheology():
    """The log moduli of a Maxwell fluid with two modes, each of whose four values is known to a factor of four."""
    frequencies = 10 ** grid(-2, 2, 8)

    def response(p, _):
        x = p["x"][:, 2:, None] * frequencies
        modulus = (p["x"][:, :2, None] * 1j * x / (1 + 1j * x)).sum(1)
        return torch.cat([modulus.real, modulus.imag], 1).log()

    return boed.Experiment(log_normal([1.0, 0.2, 0.05, 10.0], 1.4), response, boed.GaussianNoise(0.2))


def colonies():
    """Counts from a culture that lags, and then grows logistically."""
    hours = grid(1, 12, 8)

    def response(p, _):
        rate, lag, capacity = p["x"].T[..., None]
        grown = torch.nn.functional.softplus(rate * (hours - lag))
        return capacity / (1 + (capacity / 5 - 1) * (-grown).exp())

    return boed.Experiment(log_normal([0.8, 2.5, 300.0], 0.6), response, dist.Poisson)


def enzyme():
    """An enzyme that binds a thousand times faster than it uses up its substrate, by linearly implicit steps."""
    steps = (10 ** grid(-4, 1.5, 56)).diff(prepend=torch.zeros(1))

    def response(p, _):
        bind, release, turnover, total = p["x"].T
        substrate, bound, record = torch.ones_like(bind), torch.zeros_like(bind), []
        for index, step in enumerate(steps):
            bound = (bound + step * bind * total * substrate) / (1 + step * (bind * substrate + release + turnover))
            substrate = substrate / (1 + step * turnover * bound / substrate.clamp_min(1e-12))
            if index % 7 == 6:
                record += [bound / total, substrate]
        return torch.stack(record, 1)

    return boed.Experiment(log_normal([500.0, 200.0, 8.0, 0.05], 0.9), response, boed.GaussianNoise(0.025))


def autocatalysis():
    """A + B → 2B and B → C, from a trace of B: a long induction, and then a sudden burst."""

    def response(p, _):
        rate, decay, seed = p["x"].T
        a, b, record = torch.ones_like(rate), seed, []
        for step in range(80):
            turned = (a + b) / (1 + a / b * (-0.05 * rate * (a + b)).exp()) - b
            a, b = a - turned, (b + turned) * (-0.05 * decay).exp()
            if step % 13 == 12:
                record += [a, b]
        return torch.stack(record, 1)

    return boed.Experiment(log_normal([7.0, 0.8, 1e-5], 0.45), response, boed.GaussianNoise(0.05))


def transition():
    """The log of a pipe's pressure drop at three flows. It jumps where a flow turns turbulent."""
    flows = torch.tensor([0.75, 1.5, 3.0]).double()

    def response(p, _):
        viscosity, roughness, critical = p["x"].T[..., None]
        laminar, turbulent = viscosity * flows, 1.8 * flows**1.75 * (viscosity * roughness) ** 0.25
        return torch.where(flows / viscosity > critical, turbulent, laminar).log()

    return boed.Experiment(log_normal([1.0, 1.0, 1.0], 0.3), response, boed.GaussianNoise(0.05))


def fracture():
    """Gauges on a beam that cracks once its stress passes its strength, in five parameters."""

    def response(p, _):
        load, strength, depth, modulus, drift = p["x"].T
        cracked = (load - 0.8 * strength - 0.25 * depth**2 > 0.2).double()
        sag = (0.3 * (load - modulus)).exp()
        return torch.stack([sag + 1.2 * cracked, depth.asinh() + 0.3 * drift, load.tanh() - cracked, modulus / 2], 1)

    return boed.Experiment(normal(5), response, boed.GaussianNoise(0.14))


def beam():
    """The deflection of a loaded cantilever whose log stiffness is a field of 14 cosine modes."""
    cells, orders = grid(0.01, 0.99, 50), grid(0, 13, 14)[:, None]
    modes = torch.cos(math.pi * orders * cells) / (1 + orders) ** 0.75

    def response(p, _):
        slope = ((1 - cells) * (-0.5 * p["x"] @ modes).exp()).cumsum(1) / 50
        return torch.cat([slope[:, 4::9], slope.cumsum(1)[:, 9::10] / 25], 1)

    return boed.Experiment(normal(14), response, boed.GaussianNoise(0.03))


def runoff():
    """The flows at six gauges below a 3 by 3 field of correlated soils, each of which sheds what it cannot absorb."""
    centres = torch.cartesian_prod(*[grid(-1, 1, 3)] * 2)
    root = torch.linalg.cholesky((-torch.cdist(centres, centres) / 1.2).exp())
    gauges = torch.cartesian_prod(grid(-1, 1, 3), grid(-0.6, 0.6, 2))
    shares = (-1.5 * torch.cdist(centres, gauges) ** 2).exp()

    def response(p, _):
        capacity = (0.7 * p["x"] @ root.T).exp()
        return torch.cat([rain**2 / (rain + capacity) @ shares / rain for rain in (0.5, 3.0)], 1)

    return boed.Experiment(normal(9), response, boed.GaussianNoise(0.08))


def array():
    """The intensity at 12 angles from seven sources in a line, whose phases a turbulent layer has shifted."""
    paths = grid(0, 6, 7)[:, None] * grid(-1.2, 1.2, 12)

    def response(p, _):
        return (1j * (paths + 0.5 * p["x"].cumsum(1)[..., None])).exp().mean(1).abs() ** 2

    return boed.Experiment(normal(7), response, boed.GaussianNoise(0.05))


# Each experiment, with budgets from starved to ample.
FRESH = {
    "signalling": (signalling, (50, 120, 300)),
    "rheology": (rheology, (25, 60, 150)),
    "colonies": (colonies, (25, 60, 150)),
    "enzyme": (enzyme, (30, 70, 200)),
    "autocatalysis": (autocatalysis, (30, 80, 200)),
    "transition": (transition, (30, 80, 200)),
    "fracture": (fracture, (40, 100, 250)),
    "beam": (beam, (60, 150, 300)),
    "runoff": (runoff, (40, 100, 250)),
    "array": (array, (50, 120, 300)),
}

"""The bubble's equations, stated once for both engines. Everything is pointwise and dimensionless.

The wall follows Keller–Miksis. With P = p − 1/(We·R) + S − 1 and W = U − (U²/2 + P)/c it reads

    R·dW/dt = (1 + U/c)·P − 3/2·(1 − U/3c)·U²

so advancing W in place of U spares every stress law its time derivative. Inside the bubble, on
y = r/R, are the heat potential τ = ∫K dT and the vapour mass fraction C. Outside, on the material
coordinate x = (r³ − R³)/(3√Foh), is the medium's excess temperature T − 1.
"""

from typing import NamedTuple

from .constants import INSTANT, Groups
from .ops import Coefficient, Real, exp, log, pointwise, sqrt

# The state is these scalars, then τ, C − baseline and the medium's T − 1 at their interior nodes.
LOG_RADIUS, TIME, IMPULSE, LOG_PRESSURE, STRESS, DRYNESS = range(6)
SCALARS = 6


class Motion(NamedTuple):
    """The wall's mechanical state."""

    radius: Real
    inverse_radius: Real
    velocity: Real
    pressure: Real
    load: Real  # P
    pace: Real  # dt per unit of the clock that the solver advances


class Wall(NamedTuple):
    """The values of the three fields at the wall, and the baseline from which the vapour fraction C is measured."""

    heat: Real  # τ
    excess: Real  # C − baseline
    warmth: Real  # T − 1
    baseline: Real
    baseline_slope: Real  # d(baseline)/dp


@pointwise
def net_load(k: Groups, inverse_radius: Coefficient, pressure: Real, stress: Real) -> Real:
    """P, the pressure that drives the wall outwards."""
    return pressure - k.tension * inverse_radius + stress - 1


@pointwise
def motion(k: Groups, log_radius: Real, impulse: Real, log_pressure: Real, stress: Real) -> Motion:
    """Recover the wall's radius, velocity and pressure from the state's scalars. ``impulse`` is W."""
    radius = exp(log_radius)
    inverse = 1 / radius
    pressure = k.pressure_floor + exp(log_pressure)
    load = net_load(k, inverse, pressure, stress)
    w = impulse + k.mach * load
    velocity = 2 * w / (1 + sqrt(1 - 2 * k.mach * w))
    return Motion(radius, inverse, velocity, pressure, load, 1 + k.phase_clock * (radius - 1))


@pointwise
def law_arguments(k: Groups, m: Motion) -> tuple[Real, Real]:
    """The stress law's first two arguments: the stretch R/Req, and the strain rate Ṙ/R in 1/s."""
    return m.radius / k.equilibrium, m.velocity * m.inverse_radius * k.rate_scale


@pointwise
def scalar_rates(
    k: Groups, m: Motion, stress: Real, law_stress: Real, pressure_rate: Real, dryness_rate: Coefficient
) -> tuple[Real, Real, Real, Real, Real, Real]:
    """Rates of the scalars on the solver's clock. ``law_stress`` is the stress law's value in Pa."""
    u = m.velocity
    push = (1 + u * k.mach) * m.load - (1.5 - 0.5 * u * k.mach) * u * u
    return (
        m.pace * u * m.inverse_radius,
        m.pace,
        m.pace * push * m.inverse_radius,
        m.pace * pressure_rate / (m.pressure - k.pressure_floor),
        m.pace * (law_stress * k.stress_scale - stress) / k.relaxation,
        m.pace * dryness_rate,
    )


@pointwise
def polytropic_pressure_rate(k: Groups, m: Motion) -> Real:
    """dp/dt when the gas is adiabatic and the vapour stays saturated."""
    return -3 * k.kappa * (m.pressure - k.saturation) * m.velocity * m.inverse_radius


@pointwise
def cold_wall(k: Groups, pressure: Real) -> Wall:
    """The boundary values at a saturated wall held at the far-field temperature.

    C is stored relative to its wall value, since a moving boundary value costs RODAS its order.
    """
    zero, vapour = 0 * pressure, _vapour_fraction(k, pressure / k.saturation - 1)
    return Wall(zero, zero, zero, vapour, -1 / k.saturation * k.gas_ratio * vapour * vapour)


@pointwise
def warm_wall(k: Groups, pressure: Real, dryness: Real) -> Wall:
    """The boundary values at a saturated wall whose temperature varies.

    ``dryness`` is log(p_gas/p_vapour) at the wall. Any finite value of it is below boiling.
    """
    ratio = exp(dryness)
    warmth = k.volatility / (k.volatility - log(pressure / ((1 + ratio) * k.saturation))) - 1
    heat, zero = warmth * (1 + 0.5 * k.conductivity_slope * warmth), 0 * pressure
    return Wall(heat, _vapour_fraction(k, ratio), warmth, zero, zero)


@pointwise
def _vapour_fraction(k: Groups, gas_to_vapour_pressure: Real) -> Real:
    return 1 / (1 + k.gas_ratio * gas_to_vapour_pressure)


@pointwise
def _mixture(k: Groups, vapour: Real) -> Real:
    """The mixture's gas constant over that of air."""
    return 1 + (k.gas_ratio - 1) * vapour


@pointwise
def _vapour_flux(k: Groups, wall: Wall, vapour_y: Real) -> Real:
    vapour = wall.baseline + wall.excess
    return vapour_y / (_mixture(k, vapour) * (1 - vapour))


@pointwise
def thermal_pressure_rate(k: Groups, m: Motion, wall: Wall, heat_y: Real, vapour_y: Real) -> Real:
    """dp/dt from the slopes of τ and C at the wall."""
    evaporation = k.diffusion * k.gas_ratio * _vapour_flux(k, wall, vapour_y) * m.inverse_radius
    conduction = k.conduction * (k.kappa - 1) * heat_y * m.inverse_radius
    return 3 * m.inverse_radius * (conduction + k.kappa * m.pressure * (evaporation - m.velocity))


@pointwise
def dryness_rate(k: Groups, m: Motion, wall: Wall, heat_y: Real, vapour_y: Real, warmth_x: Real) -> Real:
    """Rate of log(p_gas/p_vapour) at the wall, which enforces the wall's energy balance by stiff relaxation.

    In balance, the heat conducted from the medium equals that conducted into the gas plus the latent heat.
    """
    supplied = k.wall_conductivity * m.radius * m.radius * m.radius * warmth_x / k.layer
    latent = k.evaporation * m.pressure / (1 + wall.warmth) * _vapour_flux(k, wall, vapour_y)
    return (heat_y + latent - supplied) / INSTANT


@pointwise
def gas_temperature(k: Groups, heat: Real) -> tuple[Real, Real]:
    """The temperature T and conductivity K at a heat potential τ."""
    conductivity = sqrt(1 + 2 * k.conductivity_slope * heat)
    return 1 + 2 * heat / (1 + conductivity), conductivity


@pointwise
def gas_rates(
    k: Groups,
    m: Motion,
    wall: Wall,
    pressure_rate: Real,
    y: Real,
    heat: Real,
    heat_y: Real,
    heat_laplacian: Real,
    excess: Real,
    vapour_y: Real,
    vapour_laplacian: Real,
) -> tuple[Real, Real]:
    """Rates of τ and C − baseline at one point inside the bubble, on the solver's clock."""
    per_area = m.inverse_radius * m.inverse_radius
    conduction, diffusion = k.conduction * per_area, k.diffusion * per_area
    softness = 1 / (k.kappa * m.pressure)
    temperature, conductivity = gas_temperature(k, heat)
    kt = conductivity * temperature
    drift = (k.gas_ratio - 1) * vapour_y / _mixture(k, wall.baseline + excess)
    # (V − yU)/R without its diffusive part, which cancels in the heat equation.
    flow = (conduction * (k.kappa - 1) * softness) * heat_y - y * (
        pressure_rate * softness * (1 / 3) + m.velocity * m.inverse_radius
    )
    heat_t = (conduction * heat_laplacian + pressure_rate) * ((k.kappa - 1) * softness) * kt - heat_y * flow
    vapour_t = diffusion * (vapour_laplacian - vapour_y * (heat_y / kt + 2 * drift)) - vapour_y * flow
    return m.pace * heat_t, m.pace * (vapour_t - wall.baseline_slope * pressure_rate)


@pointwise
def medium_radius(k: Groups, m: Motion, x: Real) -> Real:
    """The current radius r = (R³ + 3√Foh·x)^(1/3) of the medium's material point x."""
    return exp(log(m.radius * m.radius * m.radius + 3 * k.layer * x) * (1 / 3))


@pointwise
def medium_rate(k: Groups, m: Motion, r: Real, warmth_x: Coefficient, warmth_xx: Coefficient) -> Real:
    """Rate of the medium's temperature at radius r: conduction and viscous heating."""
    volume = r * r * r
    strain_rate = m.velocity * m.radius * m.radius / volume
    return m.pace * (r * (volume * warmth_xx + 4 * k.layer * warmth_x) + k.heating * strain_rate * strain_rate)


@pointwise
def wall_values(k: Groups, m: Motion, dryness: Real, medium: bool) -> Wall:
    """The boundary values at the wall: ``warm_wall`` if the ``medium`` conducts heat, or else ``cold_wall``."""
    return warm_wall(k, m.pressure, dryness) if medium else cold_wall(k, m.pressure)


def initial_state(k: Groups, law_stress: Real, adiabatic: bool) -> tuple[Real, ...]:
    """The scalars of a bubble at rest at R = 1 and T = 1."""
    gas = (1 + k.tension / k.equilibrium - k.saturation) * k.equilibrium ** (3 * k.kappa if adiabatic else 3)
    pressure, stress, zero = k.saturation + gas, law_stress * k.stress_scale, 0 * gas
    impulse = -k.mach * net_load(k, 1, pressure, stress)
    return zero, zero, impulse, log(pressure - k.pressure_floor), stress, log(gas / k.saturation)

"""Physical constants in SI, and the dimensionless groups that a design makes of them."""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple, TypeVar

from .ops import Coefficient, Real

_Size = TypeVar("_Size", float, Real)

_MAY_BE_ZERO = {"gas_conductivity_slope", "latent_heat"}


@dataclass(frozen=True)
class Constants:
    """Properties of the gel, the gas and the vapour, in SI. The defaults are a water-based gel in air.

    >>> round(Constants().max_radius(833) * 1e6)  # µm
    921
    """

    pressure: float = 101325.0
    """Far-field pressure, Pa."""
    density: float = 1060.0
    """Density of the gel, kg/m³."""
    surface_tension: float = 0.056
    """Surface tension at the bubble's wall, N/m."""
    sound_speed: float = 1430.0
    """Speed of sound in the gel, m/s."""
    temperature: float = 298.15
    """Far-field temperature, K."""
    heat_capacity_ratio: float = 1.4
    """Ratio of specific heats κ of the bubble's contents."""
    gas_conductivity_slope: float = 5.3e-5
    """Slope of the gas's thermal conductivity K = slope·T + offset, W/(m K²)."""
    gas_conductivity_offset: float = 1.17e-2
    """Offset of the gas's thermal conductivity K = slope·T + offset, W/(m K)."""
    diffusivity: float = 24.2e-6
    """Mass diffusivity of the vapour in the gas, m²/s."""
    vapour_gas_constant: float = 8.3144598 / 18.01528e-3
    """Specific gas constant of the vapour, J/(kg K)."""
    air_gas_constant: float = 8.3144598 / 28.966e-3
    """Specific gas constant of the non-condensable gas, J/(kg K)."""
    saturation_pressure_scale: float = 1.17e11
    """Prefactor of the saturation pressure, scale·exp(−saturation_temperature/T), Pa."""
    saturation_temperature: float = 5200.0
    """Temperature in the exponent of the saturation pressure, K."""
    latent_heat: float = 2264.76e3
    """Latent heat of vaporisation, J/kg."""
    medium_conductivity: float = 0.55
    """Thermal conductivity of the gel, W/(m K)."""
    medium_heat_capacity: float = 4181.0
    """Specific heat capacity of the gel, J/(kg K)."""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not (math.isfinite(value) and (value > 0 or (value == 0 and name in _MAY_BE_ZERO))):
                raise ValueError(f"The constant {name} must be positive and finite, not {value!r}.")
        if self.heat_capacity_ratio <= 1:
            raise ValueError(f"heat_capacity_ratio must exceed 1, not {self.heat_capacity_ratio}.")
        if self.saturation_pressure >= self.pressure:
            raise ValueError(f"The medium boils at temperature {self.temperature} K and {self.pressure} Pa.")

    @property
    def velocity(self) -> float:
        """The velocity scale Uc = √(p∞/ρ), m/s."""
        return math.sqrt(self.pressure / self.density)

    @property
    def saturation_pressure(self) -> float:
        """Vapour pressure at the far-field temperature, Pa."""
        return self.saturation_pressure_scale * math.exp(-self.saturation_temperature / self.temperature)

    def max_radius(self, weber: _Size) -> _Size:
        """Rmax in metres at a Weber number."""
        return 2 * self.surface_tension * weber / self.pressure

    def weber(self, max_radius: _Size) -> _Size:
        """The Weber number at an Rmax in metres."""
        return max_radius / self.max_radius(1.0)

    def time_scale(self, weber: _Size) -> _Size:
        """Seconds per unit of dimensionless time, Rmax/Uc."""
        return self.max_radius(weber) / self.velocity


class Groups(NamedTuple):
    """The coefficients of the bubble's equations for one trajectory. Dimensionless unless a unit is given."""

    equilibrium: Real  # Req
    tension: Real  # 1/We
    mach: Coefficient  # Uc/c
    kappa: Coefficient
    saturation: Coefficient  # p_sat(T∞)
    pressure_floor: Coefficient  # the state holds log(p − floor)
    conduction: Real  # χ
    conductivity_slope: Coefficient  # A
    diffusion: Real  # Fo
    gas_ratio: Coefficient  # Rv/Ra
    volatility: Coefficient  # saturation_temperature/T∞
    layer: Real  # √Foh
    wall_conductivity: Coefficient  # K_m/K(T∞)
    evaporation: Coefficient  # p∞ D L/(Ra T∞² K(T∞))
    heating: Coefficient  # 12 Br/Re
    relaxation: Coefficient  # De
    rate_scale: Real  # Uc/Rmax, 1/s
    stress_scale: Coefficient  # 1/p∞, 1/Pa
    phase_clock: Coefficient  # 1 to advance in s = ∫dt/R, 0 to advance in t


INSTANT = 1e-10
"""Relaxation time of quantities that are really algebraic. RODAS is exact in that limit."""


def groups(
    constants: Constants,
    weber: Real,
    equilibrium: Real,
    *,
    viscosity: Coefficient,
    relaxation_time: Coefficient,
    medium: bool,
    phase_clock: bool,
) -> Groups:
    """Compute the ``Groups`` of a design, for a gel with ``viscosity`` in Pa·s and ``relaxation_time`` in seconds."""
    c = constants
    radius, speed, rate = c.max_radius(weber), c.velocity, 1 / c.time_scale(weber)
    conductivity = c.gas_conductivity_slope * c.temperature + c.gas_conductivity_offset
    saturation = c.saturation_pressure / c.pressure
    gas_density = c.pressure / (c.air_gas_constant * c.temperature)
    heat_per_volume = c.density * c.medium_heat_capacity
    return Groups(
        equilibrium=equilibrium,
        tension=1 / weber,
        mach=speed / c.sound_speed,
        kappa=c.heat_capacity_ratio,
        saturation=saturation,
        # A wall at T∞ keeps p above p_sat; a wall that can cool does not.
        pressure_floor=0.0 if medium else saturation,
        conduction=c.temperature * conductivity / (c.pressure * radius * speed),
        conductivity_slope=c.gas_conductivity_slope * c.temperature / conductivity,
        diffusion=c.diffusivity / (speed * radius),
        gas_ratio=c.vapour_gas_constant / c.air_gas_constant,
        volatility=c.saturation_temperature / c.temperature,
        layer=(c.medium_conductivity / (heat_per_volume * speed * radius)) ** 0.5,
        wall_conductivity=c.medium_conductivity / conductivity,
        evaporation=gas_density * c.diffusivity * c.latent_heat / (c.temperature * conductivity),
        heating=12 * viscosity * rate / (heat_per_volume * c.temperature),
        relaxation=relaxation_time * rate + INSTANT,
        rate_scale=rate,
        stress_scale=1 / c.pressure,
        phase_clock=float(phase_clock),
    )

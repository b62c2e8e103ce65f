"""The discretised right-hand side on lanes.

It has two halves. ``differentiate`` is linear: it applies the grids' operators to the interior nodes.
``evaluate`` is pointwise. The Jacobian is built from that split.
"""

from typing import NamedTuple

from ...physics import equations
from ...physics.equations import DRYNESS, IMPULSE, LOG_PRESSURE, LOG_RADIUS, SCALARS, STRESS
from ...physics.ops import Real, pointwise
from .lanes import Pointer, call, doubles, kernel, load_groups, shift, splat


class Operators(NamedTuple):
    """A ``Grid`` of ``size`` interior nodes, as pointers to doubles."""

    size: int
    nodes: Pointer
    slope: Pointer
    curvature: Pointer


class System(NamedTuple):
    """The grids, coefficients and work arrays of one vector of trajectories.

    ``slope`` and ``curvature`` hold first and second spatial derivatives, and are laid out like the state.
    """

    gas: Operators
    medium: Operators
    groups: Pointer
    law: int  # address of the compiled stress law
    law_buffer: Pointer  # its result, stretch, rate and parameters
    slope: Pointer  # entries 0 to 2 hold the three fields' slopes at the wall
    curvature: Pointer


@kernel
def differentiate(s: System, y: Pointer) -> None:
    """Fill ``s.slope`` and ``s.curvature`` with the interior nodes' share of each derivative."""
    n, m, zero = s.gas.size, s.medium.size, splat(0.0)
    heat, vapour, warmth = shift(y, SCALARS), shift(y, SCALARS + n), shift(y, SCALARS + 2 * n)
    for i in range(n + 1):
        first, second = shift(s.gas.slope, i * (n + 1) + 1), shift(s.gas.curvature, i * (n + 1) + 1)
        a, b, c, d = zero, zero, zero, zero
        for j in range(n):
            a, b = a + first[j] * heat[j], b + first[j] * vapour[j]
            c, d = c + second[j] * heat[j], d + second[j] * vapour[j]
        if i == 0:
            s.slope[0], s.slope[1] = a, b
        else:
            at = SCALARS + i - 1
            s.slope[at], s.slope[at + n], s.curvature[at], s.curvature[at + n] = a, b, c, d
    for i in range(m + 1):
        first, second = shift(s.medium.slope, i * (m + 1) + 1), shift(s.medium.curvature, i * (m + 1) + 1)
        a, c = zero, zero
        for j in range(m):
            a, c = a + first[j] * warmth[j], c + second[j] * warmth[j]
        at = SCALARS + 2 * n + i - 1 if i else 2
        s.slope[at], s.curvature[at] = a, c


@pointwise
def boundary(s: System, y: Pointer) -> tuple:
    """The wall's ``Motion`` and ``Wall``, and the rates of the pressure and of log(p_gas/p_vapour) at the wall."""
    k = load_groups(s.groups)
    m = equations.motion(k, y[LOG_RADIUS], y[IMPULSE], y[LOG_PRESSURE], y[STRESS])
    wall = equations.wall_values(k, m, y[DRYNESS], s.medium.size > 0)
    if s.gas.size == 0:
        return m, wall, equations.polytropic_pressure_rate(k, m), splat(0.0)
    heat_y = s.slope[0] + s.gas.slope[0] * wall.heat
    vapour_y = s.slope[1] + s.gas.slope[0] * wall.excess
    drying = splat(0.0)
    if s.medium.size:
        warmth_x = s.slope[2] + s.medium.slope[0] * wall.warmth
        drying = equations.dryness_rate(k, m, wall, heat_y, vapour_y, warmth_x)
    return m, wall, equations.thermal_pressure_rate(k, m, wall, heat_y, vapour_y), drying


@pointwise
def derivatives(s: System, grid: Operators, node: int, at: int, wall_value: Real) -> tuple:
    """Slope and curvature at an interior ``node`` of the field whose entry in the state is ``at``."""
    edge = (node + 1) * (grid.size + 1)
    return s.slope[at] + grid.slope[edge] * wall_value, s.curvature[at] + grid.curvature[edge] * wall_value


@kernel
def evaluate(s: System, y: Pointer, out: Pointer) -> None:
    """Write the state's rates to ``out``, from ``y`` and the derivatives already in ``s``."""
    k, n = load_groups(s.groups), s.gas.size
    m, wall, pressure_rate, drying = boundary(s, y)
    s.law_buffer[1], s.law_buffer[2] = equations.law_arguments(k, m)
    call(s.law, doubles(s.law_buffer))
    out[0], out[1], out[2], out[3], out[4], out[5] = equations.scalar_rates(
        k, m, y[STRESS], s.law_buffer[0], pressure_rate, drying
    )
    for node in range(n):
        i = SCALARS + node
        heat_y, heat_yy = derivatives(s, s.gas, node, i, wall.heat)
        vapour_y, vapour_yy = derivatives(s, s.gas, node, i + n, wall.excess)
        at = (k, m, wall, pressure_rate, s.gas.nodes[node + 1])
        out[i], out[i + n] = equations.gas_rates(*at, y[i], heat_y, heat_yy, y[i + n], vapour_y, vapour_yy)
    for node in range(s.medium.size):
        i = SCALARS + 2 * n + node
        first, second = derivatives(s, s.medium, node, i, wall.warmth)
        out[i] = equations.medium_rate(k, m, equations.medium_radius(k, m, s.medium.nodes[node + 1]), first, second)

"""Units: read from a column's name, or worked out from how fast the bubble falls."""

import re
import unicodedata
from collections.abc import Sequence

from ..._utils.diagnostics import warn
from ...errors import DataWarning
from ..physics.constants import Constants

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
LENGTH_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
COUNTS = ("px", "frame")

_SPELLINGS = [
    (r"μ|micro|mu(?=[ms])", "u"),
    (r"^uns?$", "um"),  # microns, after the line above
    (r"milli", "m"),
    (r"centi", "c"),
    (r"nano", "n"),
    (r"sec(ond)?s?$", "s"),
    (r"met(er|re)s?$", "m"),
    (r"^pix(el)?s?$", "px"),
    (r"^frames$", "frame"),
]
_RAYLEIGH_HALFWAY = 0.8  # an empty cavity falls halfway in this many Rmax/Uc
_USUAL_R_MAX, _POSSIBLE_R_MAX = (5e-6, 5e-3), (1e-6, 5e-2)  # m
# The time to collapse over the Rayleigh time. Stiff gels take a third, and less if they are hardly stretched.
_USUAL, _POSSIBLE, _AS_MICROMETRES = (0.15, 2.0), (0.05, 10.0), (0.25, 1.7)
_OPTIONS = "time_unit=, radius_unit= or pixel_size="


def normal_unit(text: str) -> str | None:
    """The canonical spelling of a unit, such as ``"us"`` for ``"µs"`` or ``"usec"``; None if it is unknown."""
    unit = unicodedata.normalize("NFKC", text).lower().replace("â", "").strip()
    for pattern, replacement in _SPELLINGS:
        unit = re.sub(pattern, replacement, unit)
    return unit if unit in (*TIME_UNITS, *LENGTH_UNITS, *COUNTS) else None


def split_unit(header: str) -> tuple[str, str | None]:
    """A column's name in lower case, and its unit: from ``R (µm)``, ``R [um]``, ``R/um`` or ``R_um``."""
    match = re.fullmatch(r"(.*\w)\s*(?:[(\[]([^)\]]*)[)\]]|(?:[_/,\s]|\sin)\s*([^\W\d_]+))", header.strip())
    unit = normal_unit(match[2] or match[3] or "") if match else None
    name = match[1] if match and (unit or match[2] is not None) else header
    return re.sub(r"\s+in$", "", name.strip().lower()), unit


def length_unit(r_max: float, name: str) -> float:
    """Guess the metres per unit of ``r_max``: whichever of m, mm and µm makes it between 5 µm and 5 mm."""
    for metres in (1.0, 1e-3, 1e-6):
        if _USUAL_R_MAX[0] <= r_max * metres < _USUAL_R_MAX[1]:
            return metres
    raise ValueError(f"{name} does not say its units, and none makes {r_max:.3g} a bubble's radius. Give {_OPTIONS}.")


def resolve(
    name: str, r_max: float, speed: float, clocks: Sequence[float], metres: float | None, constants: Constants
) -> tuple[float, float]:
    """Infer or check a record's units by the Rayleigh collapse time, and return its seconds and metres per unit.

    Args:
        name: the record's name, for messages.
        r_max: the maximum radius, in the record's units.
        speed: ``r_max`` over the time to fall halfway, in the record's units.
        clocks: candidates for the seconds per unit. The first that puts the collapse near the Rayleigh time is taken.
        metres: the metres per unit, or None to guess it.
    """
    is_guess, length = metres is None, metres or length_unit(r_max, name)
    if not _POSSIBLE_R_MAX[0] <= r_max * length <= _POSSIBLE_R_MAX[1]:
        raise ValueError(f"{name} would be a bubble of radius {r_max * length:.3g} m. Check {_OPTIONS}.")
    ratios = [constants.velocity * seconds / (_RAYLEIGH_HALFWAY * speed * length) for seconds in clocks]
    if not is_guess and len(clocks) == 1:
        message = f"{name} takes {ratios[0]:.2g} times the Rayleigh time to collapse, a sign of wrong units."
        if not _POSSIBLE[0] < ratios[0] < _POSSIBLE[1]:
            raise ValueError(f"{message} Check {_OPTIONS}.")
        if not _USUAL[0] < ratios[0] < _USUAL[1]:
            warn(f"{message} Check {_OPTIONS}.", DataWarning)
        return clocks[0], length
    may_be_pixels = is_guess and length == 1e-6  # those of about a micrometre would pass the same test
    low, high = _AS_MICROMETRES if may_be_pixels else _USUAL
    for seconds in (seconds for seconds, ratio in zip(clocks, ratios) if low < ratio < high):
        if may_be_pixels:
            message = f"{name} gives no unit for its radii. They were read as µm, which fits the collapse time."
            warn(f"{message} Set radius_unit= to be sure.", DataWarning)
        return seconds, length
    scaled = " If the radii are in units of Rmax, give r_max=." * (0.9 < r_max < 1.1)
    raise ValueError(
        f"{name} does not say its units, and no usual ones fit the Rayleigh collapse time. Give {_OPTIONS}.{scaled}"
    )

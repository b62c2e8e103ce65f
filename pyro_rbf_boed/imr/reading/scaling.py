"""Convert a ``Record`` in its file's units to a ``Trace`` in SI."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.diagnostics import warn
from ...errors import DataWarning
from ..physics.constants import Constants
from . import units
from .equilibrium import Equilibrium
from .records import Record, Size
from .trace import LEAST_FRAMES, Collapse, Trace, find_collapse, make_trace, valid_frames

_LEAST_PIXELS = 0.05  # radii without a unit that never exceed this are taken for metres, not pixels
_ABOUT_ONE, _UNIT_PEAK = (0.9, 1.1), 0.03


class NoCollapse(ValueError):
    """Raised for a record that shows no bubble collapse, or has too few frames or no times to tell by."""


@dataclass(frozen=True)
class Options:
    """The units and calibrations given to ``read_traces``, which override those in the files."""

    time_unit: str | None
    radius_unit: str | None
    pixel_size: float | None
    frame_rate: float | None

    def apply(self, record: Record) -> Record:
        """Return ``record`` with these options applied.

        A record that is plainly in seconds or metres stays so, beside others in frames or pixels.
        """
        finite = record.time[np.isfinite(record.time)]
        is_counted = self.frame_rate and (finite == finite.round()).all()
        radius_unit = self.radius_unit or record.radius_unit
        if self.pixel_size and radius_unit is None:
            if np.nanmax(record.radius, initial=0) > _LEAST_PIXELS:
                radius_unit = "px"
            else:
                message = f"The radii of {record.name} look like metres already, so pixel_size= was not applied."
                warn(message, DataWarning)
        return replace(
            record,
            time_unit=self.time_unit or record.time_unit or ("frame" if is_counted else None),
            radius_unit=radius_unit,
            pixel_size=self.pixel_size or record.pixel_size,
            frame_interval=1 / self.frame_rate if self.frame_rate else record.frame_interval,
        )


def check_collapse(record: Record) -> Record:
    """Drop the frames that show no bubble and locate the first collapse, or raise ``NoCollapse``."""
    if record.fault and record.frame_interval is None:
        raise NoCollapse(record.fault)
    time, radius = valid_frames(record.time, record.radius, record.name)
    if len(time) < LEAST_FRAMES or (collapse := find_collapse(time, radius)) is None:
        raise NoCollapse(f"{record.name} shows no collapse in its {len(time)} frames with a bubble")
    return replace(record, time=time, radius=radius, collapse=collapse)


def to_trace(record: Record, source: str, constants: Constants) -> Trace:
    """Convert a record from ``check_collapse`` to a ``Trace`` in SI, inferring any units that it lacks.

    Messages about units name ``source`` rather than the shot, so that one file's shots raise one warning.
    """
    time, radius, name, unit = record.time, record.radius, record.name, record.radius_unit
    assert record.collapse is not None
    start, top, fall = record.collapse
    if unit is None and record.maximum is not None and _ABOUT_ONE[0] < top < _ABOUT_ONE[1]:
        unit = None if math.isclose(record.maximum.value, top, rel_tol=0.1) else "scaled"
    if unit == "px" and record.pixel_size is None:
        raise ValueError(f"{name} is in pixels. Give pixel_size=.")
    if record.time_unit == "frame" and record.frame_interval is None:
        raise ValueError(f"{name} has frames but no times. Give frame_rate=, per second.")
    lengths = {**units.LENGTH_UNITS, "px": record.pixel_size}
    metres = lengths.get(unit or "")
    if unit == "scaled":
        if record.maximum is None:
            raise ValueError(f"{name} is in units of Rmax, and there is no Rmax to scale it by. Give r_max=.")
        if not 0.7 < top < 1.3:
            raise ValueError(f"{name} is named as if in units of Rmax, but reaches {top:.3g}. Give radius_unit=.")
        metres = record.maximum.value * (
            lengths.get(record.maximum.unit or "") or units.length_unit(record.maximum.value, name)
        )
    seconds = {**units.TIME_UNITS, "frame": record.frame_interval}.get(record.time_unit or "")
    size = (metres or units.length_unit(top, source)) * (1 if unit == "scaled" else top)
    scaled = size / (record.velocity or constants.velocity)
    clocks = [scaled] if record.time_unit == "scaled" else [seconds] if seconds else list(units.TIME_UNITS.values())
    if unit == "scaled" and record.time_unit is None:
        clocks.insert(0, scaled)
    seconds, metres = units.resolve(source, top, top / fall, clocks, metres, constants)
    r_max = top * metres
    if unit is None and record.maximum is None and abs(top - 1) < _UNIT_PEAK:
        message = (
            f"The radii of {source} have no unit and peak at 1. They were read as mm. If they are in units of Rmax,"
        )
        warn(f"{message} give r_max=; or else radius_unit='mm'.", DataWarning)
    r_eq = r_max / record.stretch if record.stretch else None
    if record.equilibrium is not None:
        r_eq = _in_metres(record.equilibrium, lengths, metres, r_max)
    rest = None if r_eq is None else Equilibrium.given(r_eq)
    return make_trace(time * seconds, radius * metres, name, rest, Collapse(start * seconds, r_max, fall * seconds))


def _in_metres(size: Size, lengths: dict[str, float | None], metres: float, r_max: float) -> float:
    """Convert an equilibrium radius to metres.

    Without a unit it takes the radii's (``metres`` per unit), or else whichever puts it between 2% and 100% of Rmax.
    """
    if known := lengths.get(size.unit or ""):
        return size.value * known
    return size.value * next((x for x in (metres, 1.0, 1e-3, 1e-6, r_max) if 0.02 < size.value * x / r_max < 1), metres)

"""Find the times and the radii in a table."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...io.tables import Table
from . import names as known
from .cells import is_nearly_numeric, refusal, with_units_read
from .trace import Collapse
from .units import LENGTH_UNITS, TIME_UNITS, normal_unit, split_unit
from .unused import is_another_form, looks_like_a_bubble, radius_factor, warn_of_unused

Selection = str | int | Sequence[str | int] | None
_MOST_STRETCH = 40


class Size(NamedTuple):
    """A scalar that a file gives beside its radii, such as Rmax or the stretch, with its unit if one is stated."""

    value: float
    unit: str | None


def as_stretch(size: Size | None) -> float | None:
    """The value of ``size`` if it is a plausible stretch, or None: a "lambda" may also be the laser's wavelength."""
    return size.value if size is not None and size.unit is None and 1 < size.value < _MOST_STRETCH else None


class Sizes(NamedTuple):
    """The scalars that a table gives for one shot."""

    maximum: Size | None
    equilibrium: Size | None
    stretch: float | None


@dataclass(frozen=True)
class Record:
    """One shot's raw frames, in its file's units. Units and calibrations are None where the file gives none."""

    name: str
    time: NDArray
    radius: NDArray
    time_unit: str | None = None
    radius_unit: str | None = None
    pixel_size: float | None = None  # m
    frame_interval: float | None = None  # s
    velocity: float | None = None  # m/s, by which a time was scaled
    maximum: Size | None = None
    equilibrium: Size | None = None
    stretch: float | None = None
    lines: NDArray | None = None  # where in the file each frame is
    collapse: Collapse | None = None  # set by ``check_collapse``
    sizes: Callable[[NDArray], Sizes] | None = None  # looks up the scalars of one stacked shot, by its frames' indices
    fault: str = ""  # why it has no times, though the file seems to give some


def choose(names: Sequence[str], selection: Selection, option: str, source: str) -> list[int]:
    """The positions of the columns or variables that the user named, or numbered from 1."""
    wanted = [selection] if isinstance(selection, str | int) else list(selection or [])
    found = []
    for item in map(str, wanted):
        matches = [i for i, name in enumerate(names) if item.lower() in (name.lower(), split_unit(name)[0])]
        if not matches and not (item.isdigit() and 1 <= int(item) <= len(names)):
            raise ValueError(f"{source} has no {item!r} to take as {option}. It has {list(names)}.")
        found += matches or [int(item) - 1]
    return found


def table_records(table: Table, source: str, time: Selection, radius: Selection) -> list[Record]:
    """The shots in a table: side by side in columns, or one under another with a ``shot`` column."""
    table = with_units_read(table, source)
    names = [split_unit(name)[0] for name in table.names]
    units = ["scaled" if known.is_scaled(name) else split_unit(name)[1] for name in table.names]
    numeric = [i for i in range(len(names)) if np.isfinite(table.values[:, i]).any()]
    shot = next((i for i, name in enumerate(names) if re.fullmatch(known.SHOT, name) and not units[i]), None)
    groups = _groups(table, shot)
    frames = [i for i in numeric if "frame" in names[i] or units[i] == "frame"]

    times = sorted(choose(table.names, time, "time", source))
    times = times or [
        i
        for i in numeric
        if units[i] in TIME_UNITS or (known.is_named(names[i], known.TIME) and units[i] in (None, "scaled"))
    ]
    times = [i for i in times if units[i] != "scaled"] or times or frames[:1]
    unnamed = all(name.isdigit() for name in names)
    if not times and len(numeric) > 1 and (unnamed or len(numeric) == 2):
        times = numeric[:1]
    taken = {*times, *frames, shot}
    others = [i for i in numeric if i not in taken and names[i] != "format_version"]

    radii = others if radius == "all" else choose(table.names, radius, "radius", source)
    if not radii:
        usable = [i for i in others if not re.search(known.NOT_A_RADIUS, names[i])]
        radii = [i for i in others if known.is_named(names[i], known.RADIUS)]
        radii = (
            radii or [i for i in usable if units[i] in (*LENGTH_UNITS, "px")] or (others if len(others) == 1 else [])
        )
        # One bubble may be given twice: as a diameter too, in pixels too, or scaled too.
        radii = [i for i in radii if not known.is_diameter(names[i])] or radii
        radii = [i for i in radii if not re.fullmatch(known.LIKELY_DIAMETER, names[i])] or radii
        radii = [i for i in radii if units[i] != "px"] or radii
        radii = [i for i in radii if units[i] != "scaled"] or radii
    worded = [i for i, cells in table.labels.items() if i != shot and _may_be_radii(table.names[i], cells)]
    if not radii and worded:
        raise ValueError(refusal(table, source, None, worded[0]))
    if not radii and not others:
        raise ValueError(f"{source} has no column of radii beside its times. Its columns are {table.names}.")
    if not radii:
        raise ValueError(
            f"{source}: it is unclear which of the columns {[table.names[i] for i in others]} is the radius. Choose "
            "with radius=, by name or by number from 1, or pass 'all' if each is a shot."
        )
    if not times and len(numeric) > 1:
        raise ValueError(f"{source}: none of {table.names} looks like a time. Choose with time=.")

    if radius is None:
        used = [table.values[:, i] for i in radii]
        left = [i for i in others if i not in radii and _is_data(table.names[i], table.values[:, i], used)]
        warn_of_unused(source, [table.names[i] for i in sorted({*left, *worded} - {*radii})])

    records, metadata = [], [_ShotMetadata(table, x) for x in (known.MAXIMUM, known.EQUILIBRIUM, known.STRETCH)]
    for i in radii:
        j = times[max(bisect_left(times, i) - 1, 0)] if times else None
        name = source if len(radii) == 1 else f"{source}:{table.names[i]}"
        for column in (x for x in (j, i) if x is not None and x in table.labels):
            raise ValueError(f"{refusal(table, source, None, column)} The times and the radii must be numbers.")
        factor = radius_factor(table.names[i], source, radius is not None and radius != "all")
        for label, rows in groups.items():
            sizes = partial(_sizes_at, metadata, np.arange(len(table.values))[rows], i)
            maximum, rest, stretch = sizes(slice(None))
            values = table.values[rows, i]
            record = Record(
                name=f"{name}:{label}" if label is not None else name,
                time=np.arange(len(values), dtype=float) if j is None else table.values[rows, j],
                radius=values * factor,
                time_unit="frame" if j is None or (j in frames and units[j] not in TIME_UNITS) else units[j],
                radius_unit=units[i],
                maximum=maximum,
                equilibrium=rest,
                stretch=stretch,
                lines=table.lines[rows],
                sizes=sizes,
            )
            records.append(record)
    return records


def _sizes_at(metadata: Sequence["_ShotMetadata"], rows: NDArray, radius: int, frames: NDArray | slice) -> Sizes:
    """Look up Rmax, the equilibrium radius and the stretch for the table's ``rows[frames]`` and column ``radius``."""
    maximum, rest, stretch = (x.of(rows[frames], radius) for x in metadata)
    return Sizes(maximum, rest, as_stretch(stretch))


def _may_be_radii(header: str, cells: list[str]) -> bool:
    """Whether a column of text has the name or the unit of a radius, and holds something like numbers."""
    name, unit = split_unit(header)
    return (known.is_named(name, known.RADIUS) or unit in (*LENGTH_UNITS, "px")) and is_nearly_numeric(cells)


def _is_data(header: str, values: NDArray, used: Sequence[NDArray]) -> bool:
    """Whether a column that was not taken looks like a further record of a bubble."""
    name = split_unit(header)[0]
    if (
        re.search(known.NOT_A_RADIUS, name)
        or re.fullmatch(known.STRETCH, name)
        or is_another_form(header, values, used)
    ):
        return False
    return known.is_named(name, known.RADIUS) or looks_like_a_bubble(values)


def _groups(table: Table, shot: int | None) -> dict[str | None, NDArray | slice]:
    """Map each shot's label to its rows. A label may be given in the shot's first row alone."""
    if shot is None:  # an Rmax for each shot tells them apart as well
        maxima = (i for i, name in enumerate(table.names) if re.fullmatch(known.MAXIMUM, split_unit(name)[0]))
        shot = next((i for i in maxima if 1 < pd.Series(table.values[:, i]).nunique() <= len(table.values) / 5), None)
    if shot is not None:
        labels = pd.Series(table.labels.get(shot) or table.values[:, shot]).replace("", None).ffill().bfill()
        if 0 < labels.nunique() <= len(labels) / 2:  # or it numbers the rows
            groups = labels.groupby(labels, sort=False).indices
            return {x if isinstance(x, str) else f"{x:.15g}": rows for x, rows in groups.items()}
    return {None: slice(None)}


class _ShotMetadata:
    """Looks up a per-shot scalar, in a column that is constant over the shot or in a note such as Rmax = 0.3 mm."""

    def __init__(self, table: Table, pattern: str) -> None:
        self.table, self.noted = table, None
        self.columns = [i for i, name in enumerate(table.names) if re.fullmatch(pattern, split_unit(name)[0])]
        number = r"(?P<value>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
        note = rf"(?<!\w)(?:{pattern})\s*(?:[(\[](?P<before>\w+)[)\]])?\s*[=:]\s*{number} *(?P<after>[^\W\d]*)"
        if len(found := list(re.finditer(note, table.notes.lower()))) == 1:
            value, before, after = found[0].group("value", "before", "after")
            self.noted = Size(float(value.replace(",", ".")), normal_unit(before or after))

    def of(self, rows: NDArray | slice, radius: int) -> Size | None:
        """The scalar for the shot in ``rows`` whose radii are in column ``radius``, or None.

        It comes from the nearest matching column with one positive value in those rows, trying those to the right of
        the radii first, and otherwise from the file's notes.
        """
        for i in sorted(self.columns, key=lambda i: (i < radius, abs(i - radius))):
            values = self.table.values[rows, i]
            if len(values := np.unique(values[values > 0])) == 1:
                return Size(float(values[0]), split_unit(self.table.names[i])[1])
        return self.noted

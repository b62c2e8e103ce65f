"""``read_traces``: read all the shots in files and folders."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._utils.diagnostics import each_warning_once, warn
from ..._utils.tensors import check_choice
from ...errors import DataWarning, FormatError
from ...io.tables import read_tables
from ..physics.constants import Constants
from . import units
from .folders import Source, list_sources
from .matlab import matlab_records
from .records import Record, Selection, Size, table_records
from .scaling import NoCollapse, Options, check_collapse, to_trace
from .stacking import unstack
from .trace import LEAST_FRAMES, Trace, distinctly_named, warn_of_copies

PerShot: TypeAlias = float | Sequence[float] | Mapping[str, float] | None
"""One value for all the shots, one for each in the order in which they are read, or some by their names."""

EXAMPLE = Path(__file__).parents[1] / "examples" / "simulated_gel.csv"
"""The path of a CSV file of simulated shots in a neo-Hookean Kelvin–Voigt gel. Its first lines give the true values."""


def read_traces(
    path: str | os.PathLike | Sequence[str | os.PathLike],
    *,
    time: Selection = None,
    radius: Selection = None,
    time_unit: str | None = None,
    radius_unit: str | None = None,
    pixel_size: float | None = None,
    frame_rate: float | None = None,
    r_eq: PerShot = None,
    stretch: PerShot = None,
    r_max: PerShot = None,
    constants: Constants | None = None,
) -> list[Trace]:
    """Read every shot in a CSV, TSV, text, xlsx or MATLAB file, in a folder of them, or in a list of either.

    The options settle what a file leaves unclear, and override what it says. ``r_eq``, ``stretch`` and ``r_max`` take
    one value for all the shots, a list with one for each, or a dict by the shots' names.

    Args:
        time: the column or variable of times, by name or by number from 1.
        radius: the column or variable of radii, by name or by number from 1; a list of them; or ``"all"``.
        time_unit: s, ms, us, ns, frame, or scaled for Rmax/Uc.
        radius_unit: m, cm, mm, um, nm, px, or scaled for Rmax.
        pixel_size: the size of a pixel in metres. Radii without a unit are then pixels.
        frame_rate: frames per second, for times that are frame numbers.
        r_eq: the equilibrium radius in metres, in place of what the record's end shows.
        stretch: Rmax over the equilibrium radius, as an alternative to ``r_eq``.
        r_max: the maximum radius in metres, for radii in units of Rmax.
        constants: the physical constants. They set the Rayleigh collapse time, against which the units are checked.

    >>> len(read_traces(EXAMPLE))
    4
    """
    given = {"pixel_size": pixel_size, "frame_rate": frame_rate, "r_eq": r_eq, "stretch": stretch, "r_max": r_max}
    for name, values in given.items():
        for value in () if values is None else values.values() if isinstance(values, Mapping) else np.ravel(values):
            if not (name == "stretch") < value < math.inf:
                raise ValueError(f"{name} must be {'over 1' if name == 'stretch' else 'positive'}, not {value}.")
    if r_eq is not None and stretch is not None:
        raise ValueError("Give r_eq= or stretch=, not both.")
    time_unit = _unit("time_unit", time_unit, [*units.TIME_UNITS, "frame", "scaled"])
    radius_unit = _unit("radius_unit", radius_unit, [*units.LENGTH_UNITS, "px", "scaled"])
    options = Options(time_unit, radius_unit, pixel_size, frame_rate)
    sources, others = list_sources([path] if isinstance(path, str | os.PathLike) else path)
    skipped = _SkippedFiles(others)
    found = [(x, record) for x in sources for record in skipped.collect(x, _records(x, time, radius, options))]

    shots, traces = [record.name for _, record in found], []
    known = zip(*(_each(name, given[name], shots) for name in ("r_eq", "stretch", "r_max")))
    with each_warning_once():
        for (source, record), (rest, ratio, size) in zip(found, known):
            if rest or ratio:
                record = replace(record, equilibrium=Size(rest, "m") if rest else None, stretch=ratio)
            record = replace(record, maximum=Size(size, "m")) if size else record
            scaled = (to_trace(x, source.prefix + source.path.name, constants or Constants()) for x in [record])
            traces += skipped.collect(source, scaled)
    if not traces:
        raise ValueError(" ".join([f"No shot in {path} shows a bubble that collapses.", *skipped.reasons[:3]]))
    skipped.warn()
    warn_of_copies(traces := distinctly_named(traces))
    return traces


class _SkippedFiles:
    """Collects the entries of folders that could not be read as shots, to warn of them."""

    def __init__(self, others: list[str]) -> None:
        self.others = others
        self.reasons: list[str] = []

    def collect(self, source: Source, items: Iterable) -> list:
        """List ``items``. A ``ValueError`` skips them all, unless the user named the file, when it is raised."""
        try:
            return list(items)
        except ValueError as error:
            if source.was_named:
                raise
            self.reasons.append(f"{source.prefix}{source.path.name} was left out: {error}")
            return []

    def warn(self) -> None:
        others = [f"These are no records, and were left out: {', '.join(self.others)}."] if self.others else []
        for message in dict.fromkeys(self.reasons + others):
            warn(message, DataWarning)


def _unit(option: str, given: str | None, choices: list[str]) -> str | None:
    if given is not None:
        check_choice(option, given := units.normal_unit(given) or given, choices)
    return given


def _each(option: str, values: PerShot, shots: list[str]) -> list[float | None]:
    """Expand the ``values`` of the argument ``option`` to one for each of the named ``shots``, or None."""
    if isinstance(values, Mapping):
        for name in values:
            check_choice(f"shot in {option}:", name, shots)
        return [values.get(name) for name in shots]
    if values is None or np.size(values) == 1:
        return [None if values is None else float(np.ravel(values)[0])] * len(shots)
    if np.size(values) != len(shots):
        raise ValueError(f"{option}= has {np.size(values)} values, for these {len(shots)} shots: {', '.join(shots)}.")
    return np.ravel(values).astype(float).tolist()


def _records(source: Source, time: Selection, radius: Selection, options: Options) -> Iterable[Record]:
    """Yield each shot in a file that shows a collapse, with the ``options`` applied and stacked shots split."""
    found = _read(source, time, radius)
    records = [x for record in found for x in unstack(options.apply(replace(record, name=source.prefix + record.name)))]
    for record in records:
        try:
            yield check_collapse(record)
        except NoCollapse as reason:
            if len(records) == 1:
                raise ValueError(f"{reason}. If the wrong column was taken, choose with radius=.") from None
            warn(f"{reason}, and was left out.", DataWarning)


def _read(source: Source, time: Selection, radius: Selection) -> list[Record]:
    file = source.path
    if file.suffix.lower() == ".mat":
        return matlab_records(file, time, radius)
    if file.suffix.lower() in (".xls", ".ods"):
        raise FormatError(f"{file} is a kind of workbook that cannot be read. Save it as .xlsx or .csv.")
    tables = read_tables(file)
    if not source.was_named and tables[0].names[-1] == "format_version":
        raise ValueError("this package wrote it. To read it all the same, name it.")
    if len(tables) > 1:  # a sheet of settings is no record
        long = [x for x in tables if len(x.values) >= LEAST_FRAMES]
        tables = [x for x in long if np.isfinite(x.values).any(0).sum() > 1] or tables
    labels = [file.name if len(tables) == 1 else f"{file.name}:sheet {i + 1}" for i in range(len(tables))]
    return [record for table, name in zip(tables, labels) for record in table_records(table, name, time, radius)]

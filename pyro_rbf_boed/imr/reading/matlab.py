"""Find the times and the radii among a MATLAB file's variables."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...io.tables import Table
from . import names
from .records import Record, Selection, Size, as_stretch, choose, table_records
from .trace import LEAST_FRAMES
from .units import split_unit
from .unused import is_another_form, looks_like_a_bubble, radius_factor, warn_of_unused
from .variables import read_variables


def _header(name: str) -> str:
    """The last part of a variable's name, leaving out indices into cells."""
    return next((part for part in reversed(name.split(".")) if not part.isdigit()), name)


def _leaf(name: str) -> tuple[str, str | None]:
    """A variable's ``_header`` in lower case, and its unit."""
    return split_unit(_header(name))


def _family(name: str) -> str:
    """A variable's name without its indices, which all the elements of a cell or a struct array share."""
    return re.sub(r"\.\d+\b", "", name)


def _numbers(name: str) -> list[str]:
    return re.findall(r"\d+", name)


def matlab_records(path: Path, time: Selection, radius: Selection) -> list[Record]:
    """Read the shots in a MATLAB file, from the variables that are selected or named like radii.

    If the file's only series is a matrix, or a cell of matrices, its columns are read as a table instead.
    """
    variables = read_variables(path)
    series = [name for name, x in variables.items() if x.ndim and max(x.shape) >= LEAST_FRAMES]
    families: dict[str, list[str]] = defaultdict(list)
    for name in series:
        families[_family(name)].append(name)
    if len(families) == 1 and all(variables[x].ndim == 2 for x in series) and "deltat" not in variables:
        return [x for name in series for x in _columns(variables[name], _label(path, name, series), time, radius)]

    def select(selection: Selection, option: str) -> list[str]:
        known = list(dict.fromkeys([*series, *families]))
        return [x for i in choose(known, selection, option, path.name) for x in families.get(known[i], [known[i]])]

    def named(pattern: str) -> list[str]:
        return [name for name in series if names.is_named(_leaf(name)[0], pattern)]

    radii, times = select(None if radius == "all" else radius, "radius"), select(time, "time") or named(names.TIME)
    if not radii:
        radii = named(names.RADIUS)
        radii = [x for x in radii if not names.is_scaled(x)] or radii  # one bubble may be given both ways
        if not radii or (radius != "all" and len({re.sub(r"\d", "", name) for name in radii}) > 1):
            choices = list(dict.fromkeys(map(_family, radii or series)))
            raise ValueError(
                f"{path.name}: it is unclear which of the variables {choices} is the radius. Choose with radius=."
            )
    if radius is None:
        used = [variables[x].ravel() for x in radii]
        left = (x for x in series if x not in radii and x not in times and _is_data(x, variables[x], used))
        warn_of_unused(path.name, list(dict.fromkeys(map(_family, left))))
    factors = {x: radius_factor(_header(x), path.name, True) for x in dict.fromkeys(map(_family, radii))}
    shots = (_Shots(variables, name, factors[_family(name)], len(families[_family(name)])) for name in radii)
    return [x for one in shots for x in one.records(times, _label(path, one.name, radii))]


def _is_data(name: str, values: NDArray, used: list[NDArray]) -> bool:
    """Whether a variable that was not taken looks like a further record of a bubble."""
    stem = _leaf(name)[0]
    if re.search(names.NOT_A_RADIUS, stem) or is_another_form(_header(name), values.ravel().astype(float), used):
        return False
    rows = np.atleast_2d(values if values.shape[-1] == max(values.shape) else values.T).astype(float)
    is_source = any(is_another_form(stem, row, used) for row in rows[:8])  # as a table of circles is of its radii
    return not is_source and any(map(looks_like_a_bubble, rows[:8]))


def _label(path: Path, name: str, among: list[str]) -> str:
    return f"{path.name}:{name}" if len(among) > 1 else path.name


def _columns(values: NDArray, source: str, time: Selection, radius: Selection) -> list[Record]:
    """Read a matrix as a table without headers, whose rows run along its longer axis."""
    values = (values if len(values) >= values.shape[1] else values.T).astype(float)
    table = Table([str(i + 1) for i in range(values.shape[1])], values, {}, np.arange(len(values)))
    return table_records(table, source, time, radius)


class _Shots:
    """The shots in the radius variable ``name``, a vector or a matrix, and the variables that describe them.

    ``factor`` converts the variable's values to radii: ½ for diameters, or else 1. ``num_siblings`` is the number of
    series in its cell or struct array, itself included.
    """

    def __init__(self, variables: dict[str, NDArray], name: str, factor: float, num_siblings: int) -> None:
        self.variables, self.name, self.values = variables, name, variables[name].astype(float)
        self.factor, self.num_siblings = factor, num_siblings

    def _nearest(self, candidates: list[str]) -> list[str]:
        """The ``candidates`` in the radius's struct, or at its index in a cell; never those of another shot."""
        own, scope = _numbers(self.name), self.name.split(".")

        def closeness(name: str) -> tuple[bool, int]:
            shared = next((i for i, (a, b) in enumerate(zip(name.split("."), scope)) if a != b), 0)
            return _numbers(name) == own, shared

        candidates = [x for x in candidates if _family(x) == x or _numbers(x) == own[: len(_numbers(x))]]
        best = max(map(closeness, candidates), default=None)
        return [name for name in candidates if closeness(name) == best]

    def _each(self, pattern: str, count: int) -> list[Size | None]:
        """The value for each of ``count`` shots of the variable that matches ``pattern``, or None where there is none.

        The variable is a scalar beside the radii, or a list with an element for each shot. The list comes first,
        since a saved workspace often holds a loop's last scalar as well.
        """
        index = [int(part) - 1 for part in self.name.split(".") if part.isdigit()][-1:]
        found = self._nearest([x for x in self.variables if re.fullmatch(pattern, _leaf(x)[0])])
        wanted = count if count > 1 else self.num_siblings
        for name in sorted(found, key=lambda x: (self.variables[x].size != wanted, self.variables[x].size == 1)):
            value = self.variables[name].astype(float)
            if value.ndim == 1 and index and count == 1 and len(value) > index[0]:
                value = value[index[0]]
            if value.size in (1, count):
                return [Size(float(x), _leaf(name)[1]) if x > 0 else None for x in np.broadcast_to(value, count)]
        return [None] * count

    def _number(self, pattern: str) -> float | None:
        return None if (found := self._each(pattern, 1)[0]) is None else found.value

    def _time(self, times: list[str], source: str) -> str | None:
        """The variable among ``times`` that holds the times of these radii, or None. Raises if several could."""
        shapes = self.values.shape, *((n,) for n in self.values.shape)
        fitting = self._nearest([name for name in times if self.variables[name].shape in shapes])
        # Seconds need no guess at the velocity that a time was scaled by.
        fitting = [name for name in fitting if not names.is_scaled(name)] or fitting
        if len(fitting) > 1:
            raise ValueError(f"{source}: it is unclear which of {fitting} times {self.name!r}. Choose with time=.")
        return next(iter(fitting), None)

    def _mismatch(self, times: list[str], source: str) -> str:
        """A message that the nearest of the ``times`` differs in length from the radii; empty if there is none."""
        for name in self._nearest(times):
            lengths = max(self.variables[name].shape), max(self.values.shape)
            return f"{source} has {lengths[0]} times in {name!r} for {lengths[1]} radii, so its frames cannot be timed"
        return ""

    def records(self, times: list[str], source: str) -> Iterator[Record]:
        """Yield a ``Record`` for each shot, timed by one of the variables ``times`` or else by frame number."""
        values, clock = self.values, self._time(times, source)
        time = np.arange(max(values.shape), dtype=float) if clock is None else self.variables[clock].astype(float)
        if values.shape[-1] != (len(time) if time.ndim == 1 else max(values.shape)):
            values, time = values.T, time.T
        values, unit, pixel = np.atleast_2d(values), _leaf(self.name)[1], self._number("deltax")
        maxima, equilibria, stretches, means = (
            self._each(x, len(values))
            for x in (names.MAXIMUM, names.EQUILIBRIUM, names.STRETCH, f"({names.STRETCH}){names.MEAN}")
        )
        in_pixels = pixel is not None and np.nanmax(values, initial=0) > 1.5
        for i, radius in enumerate(values):
            yield Record(
                name=source if len(values) == 1 else f"{source}:{i + 1}",
                time=time if time.ndim == 1 else time[i],
                radius=radius * self.factor,
                time_unit="frame" if clock is None else "scaled" if names.is_scaled(clock) else _leaf(clock)[1],
                radius_unit="scaled" if names.is_scaled(self.name) else unit or ("px" if in_pixels else None),
                pixel_size=pixel,
                frame_interval=self._number("deltat"),
                velocity=self._number("u_?c|v_?c"),
                maximum=maxima[i],
                equilibrium=equilibria[i],
                stretch=as_stretch(stretches[i]) or as_stretch(means[i]),
                fault="" if clock else self._mismatch(times, source),
            )

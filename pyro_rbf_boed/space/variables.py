"""The kinds of design variable: continuous, integer and categorical."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Self, SupportsIndex, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._utils.labels import arrays_among, element_name
from .._utils.tensors import check_choice, check_count
from ..outputs.readout import Readout

Range: TypeAlias = Sequence[float] | Sequence[str]
Bounds: TypeAlias = Mapping[str, Range | Sequence[Range] | tuple[ArrayLike, ArrayLike]]
"""Each design variable's ``(low, high)``, ``Integer`` or ``Choice``, by name.

A vector has a list of those, or ``(lows, highs)``. Its elements are the variables ``name[0]``, ``name[1]`` and so on.
"""
Ranges: TypeAlias = dict[str, tuple[float, float]]

_WIDE_RATIO = 1000


class Integer(tuple[float, float]):
    """A design variable that takes the whole numbers from ``low`` to ``high``, both included.

    >>> Integer(1, 10) == (1, 10)
    True
    """

    def __new__(cls, low: int, high: int) -> Self:
        if not all(isinstance(x, Real) and float(x).is_integer() for x in (low, high)) or low >= high:
            raise ValueError(f"Integer takes whole numbers with low < high, not {low!r} and {high!r}.")
        return super().__new__(cls, (int(low), int(high)))

    def __getnewargs__(self) -> tuple[float, ...]:
        return tuple(self)


class Choice(tuple[float, float]):
    """A design variable that takes one of ``options``, which have no order.

    The design holds the option itself if all of them are numbers, and otherwise its index.

    >>> Choice(["camera", "laser", "probe"]).levels
    (0, 1, 2)
    """

    options: tuple[object, ...]
    levels: tuple[float, ...]
    """The number that encodes each option in a design."""
    _is_narrowed = False

    def __new__(cls, options: Sequence[object]) -> Self:
        options = tuple(options)
        check_count("The number of options", len(options), 2)
        numbers = tuple(float(x) for x in options if isinstance(x, Real))
        levels = numbers if len(numbers) == len(options) else tuple(range(len(options)))
        if len(set(levels)) < len(levels) or not all(map(math.isfinite, levels)):
            raise ValueError(f"The options of a Choice must be finite and distinct, not {list(options)}.")
        self = super().__new__(cls, (min(levels), max(levels)))
        self.options, self.levels = options, levels
        return self

    def __getnewargs__(self) -> tuple[object, ...]:
        return (self.options,)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        if self._is_narrowed:  # its options alone would give it other bounds
            return tuple.__new__, (Choice, tuple(self)), vars(self)
        return super().__reduce_ex__(protocol)

    @property
    def _is_indexed(self) -> bool:
        """Whether a design tensor holds an option's index, as for names, and not the option itself, as for numbers."""
        return self.options != self.levels

    def _narrowed(self, options: Sequence[object]) -> "Choice":
        """A choice among some of these ``options``, each of which keeps its level."""
        for option in options:
            check_choice("option", option, self.options)
        levels = tuple(self.levels[self.options.index(option)] for option in options)
        narrowed = tuple.__new__(Choice, (min(levels), max(levels)))
        narrowed.options, narrowed.levels, narrowed._is_narrowed = tuple(options), levels, True
        return narrowed


class Row(Choice):
    """A design variable that is one of the rows chosen by a ``readout``."""

    readout: Readout

    def __new__(cls, readout: Readout) -> Self:  # type: ignore[override]
        self = super().__new__(cls, readout.options)
        self.readout = readout
        return self

    def __getnewargs__(self) -> tuple[object, ...]:
        return (self.readout,)


READOUT = "readout"
"""The name under which a labelled design gives all its rows. One by one they are ``readout_1``, ``readout_2``, …."""


def with_rows(settings: Ranges, readout: Readout | None) -> Ranges:
    """The variables of a design: its ``settings``, and then a ``Row`` for each that the ``readout`` chooses."""
    if readout is None:
        return settings
    rows = dict.fromkeys((f"{READOUT}_{i + 1}" for i in range(readout.count)), Row(readout))
    if taken := [name for name in settings if name in (READOUT, *rows)]:
        raise ValueError(f"The readout's rows are named {READOUT}, {READOUT}_1 and so on, so rename {taken}.")
    return settings | rows


def split_rows(variables: Ranges) -> tuple[Ranges, Readout | None]:
    """Split a design's ``variables`` into the simulator's settings and the readout that chooses rows, if any."""
    first = variables.get(f"{READOUT}_1")  # a plan of several runs has no such name, and no single readout
    if not isinstance(first, Row):
        return variables, None
    return {name: x for name, x in variables.items() if not isinstance(x, Row)}, first.readout


def is_whole(variable: tuple[float, float]) -> bool:
    """Whether a variable takes whole numbers only."""
    if isinstance(variable, Choice):
        return all(float(level).is_integer() for level in variable.levels)
    return isinstance(variable, Integer)


def natural(variable: tuple[float, float], value: float) -> object:
    """Decode a variable's numeric ``value`` to the user's terms: an option, an int or a float."""
    if isinstance(variable, Choice) and value in variable.levels:
        return variable.options[variable.levels.index(value)]
    return int(value) if isinstance(variable, Integer) and float(value).is_integer() else value


def check_bounds(bounds: Bounds) -> Ranges:
    """Validate ``bounds`` as finite, increasing pairs.

    A ``range`` becomes an ``Integer`` if its step is 1 and otherwise a ``Choice``, as does a list of strings. A vector
    becomes its elements.
    """
    if not hasattr(bounds, "items"):
        raise TypeError(f"bounds must name the variables, as in {{'x': [(0, 1)] * 8}}, not be {bounds!r}.")
    found = [pair for name, given in bounds.items() for pair in _elements(name, given).items()]
    if len(variables := {name: _variable(name, given) for name, given in found}) < len(found):
        raise ValueError(f"The bounds {list(bounds)} give an element of a vector twice.")
    return variables


def _elements(name: str, given: object) -> dict[str, object]:
    """The bounds of each element of a vector, by its name; or just those ``given``, if they are a single variable's."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str | range) else []
    if not any(isinstance(x, list | tuple | range) or getattr(x, "ndim", 0) for x in items):
        return {name: given}
    if len(items) != 2 or (isinstance(given, list) and all(isinstance(x, tuple | range) for x in items)):
        return {element_name(name, [i]): x for i, x in enumerate(items)}
    is_ends = isinstance(given, tuple) and not all(isinstance(x, tuple) for x in items)
    if not is_ends and all(np.shape(x) == (2,) for x in items):
        raise ValueError(
            f"The bounds of {name!r} can be read in two ways. Give a list of tuples, [(low, high), (low, high)], "
            "or a tuple of lists, ([low, low], [high, high])."
        )
    try:
        low, high = np.broadcast_arrays(*(np.asarray(x, float) for x in items))
    except ValueError:
        raise ValueError(f"The lows and highs of {name!r} must be arrays of one shape, not {given!r}.") from None
    return {element_name(name, index): (low[index], high[index]) for index in np.ndindex(low.shape)}


def _variable(name: str, given: object) -> tuple[float, float]:
    if isinstance(given, Integer | Choice):
        return given
    if isinstance(given, range):
        return Integer(given.start, given.stop - 1) if given.step == 1 else Choice(given)
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if items and all(isinstance(item, str) for item in items):
        return Choice(items)
    if len(items) != 2 or not -math.inf < float(items[0]) < float(items[1]) < math.inf:
        raise ValueError(
            f"The bounds of {name!r} must be a finite (low, high) with low < high, an Integer or a Choice, "
            f"not {given!r}."
        )
    return float(items[0]), float(items[1])


def overridden(own: Bounds, given: Bounds) -> Ranges:
    """A model's ``own`` variables, with the bounds ``given`` in place of theirs.

    When a ``Choice`` of names is narrowed, each remaining option keeps the number that encodes it.
    """
    found = check_bounds(own)
    names = tuple(found)
    changes: Ranges = {}
    for name, variable in check_bounds(given).items():  # one range may serve all the elements of a vector
        whole = arrays_among(names).get(name)
        changes |= dict.fromkeys([name] if whole is None else [names[i] for i in whole.flat], variable)
    for name, variable in changes.items():
        if own:
            check_choice("design variable", name, names)
        if isinstance(found.get(name), Row) and not isinstance(variable, Row):
            raise ValueError(f"{name} is a row of the readout. To limit it, give the Readout forbidden rows.")
        if type(old := found.get(name)) is Choice and isinstance(variable, Choice) and old._is_indexed:
            variable = old._narrowed(variable.options) if variable._is_indexed else variable
        found[name] = variable
    return found


def spans_decades(low: float, high: float) -> bool:
    """Whether a range is positive and so wide that a linear scale would all but miss its lower end."""
    return 0 < _WIDE_RATIO * low <= high

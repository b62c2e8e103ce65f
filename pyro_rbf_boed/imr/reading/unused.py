"""Warnings about which columns or variables were taken for radii: of doubtful names, and of data that were left out."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._utils.diagnostics import warn
from ...errors import DataWarning
from . import names as known
from .trace import LEAST_FRAMES
from .units import split_unit

_SAME = 0.995  # the correlation of the logarithms of two forms of one record
_OTHER_FORMS = r"area|vol"


def radius_factor(header: str, source: str, is_chosen: bool) -> float:
    """The factor, 1 or ½, that makes a radius of the column or variable ``header``, with a warning if that is a guess.

    A column that the user selected (``is_chosen``) is halved only if its name says "diameter", and draws a warning only
    if its name merely suggests one, as "d" or "width" does.
    """
    name = split_unit(header)[0]
    if known.is_scaled(header):
        return 1.0
    if known.is_diameter(name):
        return 0.5
    if re.fullmatch(known.LIKELY_DIAMETER, name) and not known.is_named(name, known.RADIUS):
        if is_chosen:
            warn(
                f"{source}: {header!r} was taken as a radius, as chosen. If it is a diameter, name it so.", DataWarning
            )
            return 1.0
        message = (
            f"{source}: {header!r} was taken as a diameter, and halved. To be sure, name it 'diameter' or 'radius'."
        )
        warn(message, DataWarning)
        return 0.5
    if not (is_chosen or name.isdigit() or known.is_named(name, known.RADIUS)):
        message = (
            f"{source}: {header!r} was taken as a radius, though its name does not say so. If it is one, choose it"
        )
        warn(f"{message} with radius=. If it is a diameter, name it so.", DataWarning)
    return 1.0


def looks_like_a_bubble(values: NDArray) -> bool:
    """Whether a series ``[T]`` is positive, falls by a fifth after its maximum, and is smooth for the most part."""
    seen = values[values > 0]
    if len(seen) < LEAST_FRAMES or (values < 0).mean() > 0.1 or seen[seen.argmax() :].min() > 0.8 * seen.max():
        return False
    steps = np.diff(seen)
    return bool((steps < 0).sum() > 2 and np.median(np.abs(steps)) < 0.5 * seen.std())


def is_another_form(header: str, values: NDArray, used: Sequence[NDArray]) -> bool:
    """Whether ``values`` are one of the radii ``used`` again, as a diameter, an area, in pixels or scaled."""
    name, unit = split_unit(header)
    is_named = known.is_diameter(name) or known.is_scaled(header) or re.search(_OTHER_FORMS, name) or unit == "px"
    for radius in (x for x in used if x.shape == values.shape):
        if (seen := (radius > 0) & (values > 0)).sum() >= LEAST_FRAMES and (x := np.log(radius[seen])).std():
            y = np.log(values[seen])
            is_alike = y.std() and np.corrcoef(x, y)[0, 1] > _SAME
            if is_alike and (is_named or re.fullmatch(known.LIKELY_DIAMETER, name) or (y - x).std() < 1e-3):
                return True
    return False


def warn_of_unused(source: str, headers: Sequence[str]) -> None:
    """Name the ``headers`` of whatever looks like data and was not read, if there are any."""
    if headers:
        shown = ", ".join(map(repr, headers[:8])) + ", …" * (len(headers) > 8)
        warn(f"{source}: {shown} looks like data too, and was not used. Say which to read with radius=.", DataWarning)

"""JSON that any parser reads (RFC 8259). A number that is not finite is an object such as {"$float": "-inf"}."""

import json
import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

_FLOAT = "$float"


def dumps(value: object) -> str:
    """``value`` as strict JSON. It may hold arrays and tensors."""
    return json.dumps(_encoded(value), allow_nan=False)


def loads(text: str) -> dict:
    """The inverse of ``dumps``. It also reads the bare NaN and Infinity of older files."""
    return json.loads(text, object_hook=lambda x: float(x[_FLOAT]) if x.keys() == {_FLOAT} else x)


def _encoded(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else {_FLOAT: str(value)}
    if isinstance(value, list | tuple):
        return list(map(_encoded, value))
    if isinstance(value, Mapping):
        return {key: _encoded(x) for key, x in value.items()}
    if isinstance(value, int | str | None):
        return value
    raise ValueError(f"{value!r} cannot be saved. Use numbers and text.")

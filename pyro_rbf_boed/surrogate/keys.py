"""Cache keys for designs, under which a design and its float32 rounding count as the same."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


def find_key(design: Tensor, known: Collection[bytes]) -> bytes:
    """The cache key of a ``design`` [D]: its float64 bytes, or the ``known`` key of it in another precision."""
    values = design.detach().double().cpu().numpy() + 0.0  # adding zero turns −0 into 0
    if values.tobytes() in known:
        return values.tobytes()
    others = {key: np.frombuffer(key) for key in known if len(key) == values.nbytes}
    matches = [key for key, other in others.items() if _widens(values, other) or _widens(other, values)]
    return matches[0] if len(matches) == 1 else values.tobytes()


def _widens(wide: NDArray, exact: NDArray) -> bool:
    """Whether ``wide`` is the float32 rounding of ``exact``, as 0.20000000298023224 is of 0.2.

    A number that a person might have typed, such as 1.0 or 2870000128, is never taken for a rounding.
    """
    changed = wide != exact
    with np.errstate(over="ignore"):
        if not (wide[changed] == exact[changed].astype(np.float32)).all():
            return False
    return all(float(f"{x:.12g}") != x for x in wide[changed])

"""Explicit identities: simulators that declare what their results depend on, in place of being hashed in full."""

import inspect
from collections.abc import Mapping
from types import FunctionType

from .code import is_library, read


class Keyed:
    """Base of the package's simulators and adapters, which define their own keys.

    An adapter holds the user's simulator as ``function``.
    """

    def _key(self) -> Mapping[str, object]:
        """The values on which the simulator's results depend, by name."""
        return vars(self)

    def _in_key(self) -> object:
        """The object that is hashed in place of this one for a store's key; by default this one itself."""
        return self


def in_key(simulator: object) -> object:
    """The object that stands for ``simulator`` in a store's key."""
    return simulator._in_key() if isinstance(simulator, Keyed) else simulator


def innermost(simulator: object) -> object:
    """The user's own simulator, unwrapped from any of the package's adapters."""
    while isinstance(simulator, Keyed) and "function" in vars(simulator):
        simulator = vars(simulator)["function"]
    return simulator


def explicit_identity(simulator: object) -> object:
    """The label that the user set as ``simulator.identity``, to be hashed in its place; or None.

    Some attributes of that name are not labels, and give None: a NumPy ufunc's, data that the simulator's code reads,
    such as an identity matrix, and one that a wrapper or a subclass has inherited from a different computation.
    """
    found, kind = inspect.getattr_static(simulator, "identity", None), type(simulator)
    own = getattr(simulator, "__dict__", {})
    if found is None or ("identity" not in own and (is_library(kind.__module__) or "identity" not in vars(kind))):
        return None
    label = simulator.identity  # type: ignore[attr-defined]
    if "__wrapped__" in own and inspect.getattr_static(own["__wrapped__"], "identity", None) is label:
        return None
    if isinstance(label, str):
        return label
    members = [simulator, *(x for base in kind.__mro__ for name, x in vars(base).items() if name != "__init__")]
    is_data = any("identity" in read(x.__code__).names for x in members if isinstance(x, FunctionType))
    return label if isinstance(label, int | float | tuple | list | dict) and not is_data else None

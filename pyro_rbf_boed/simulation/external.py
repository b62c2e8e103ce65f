"""The base of simulators that run outside Python, and take each parameter and design variable by its name."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._utils.diagnostics import warn
from .._utils.tensors import Labelled
from ..errors import SimulationWarning
from .keys.identity import Keyed, innermost

Value: TypeAlias = float | str | NDArray
"""A parameter or a design variable of one run: a number, an array of them, or the name of an option."""
Shapes: TypeAlias = Mapping[str, tuple[int, ...] | None]
"""The shape of each value by its name; None for a design whose size is not known before it is given."""

DESIGN, SEED_FIELD = "design", "seed"
"""The names of a design that has no named variables, and of a random simulator's seed."""
TIME_LIMIT: ContextVar[float | None] = ContextVar("time_limit", default=None)
"""The seconds that a surrogate's ``timeout`` allows this run. An external simulator keeps to them by itself."""


class RunError(RuntimeError):
    """One run of an external simulator failed. The others go on."""


class External(Keyed, ABC):
    """A simulator of one run, which is called with a keyword for each value, and with ``rng`` if it is random.

    Attributes:
        timeout: the seconds that a run may take, or None.
        concurrency: how many runs to start at once, from threads, unless workers or an executor are given.
    """

    timeout: float | None = None
    concurrency = 1

    def __call__(self, /, rng: np.random.Generator | None = None, **values: Value) -> Labelled:
        """Make one run, and return its outputs. Raises ``RuntimeError`` if it fails."""
        if rng is not None:
            values = {SEED_FIELD: int(rng.integers(1, 2**31 - 1))} | values
        return self._run(values, min(filter(None, (self.timeout, TIME_LIMIT.get())), default=None))

    @abstractmethod
    def _run(self, values: Mapping[str, Value], timeout: float | None) -> Labelled:
        """The outputs for those ``values``, or ``RunError``."""

    @abstractmethod
    def _unused(self, shapes: Shapes) -> list[str]:
        """The names among ``shapes`` that it does not wholly use. Raises ``ValueError`` if it needs any other."""

    def _check(self, parameters: Shapes, variables: Shapes, optional: Collection[str], is_random: bool) -> None:
        """Check it against an experiment before any run. Those ``variables`` that are ``optional`` may go unused."""
        if shared := sorted(parameters.keys() & variables.keys()):
            raise ValueError(f"{shared} names both a parameter and a design variable, so rename one.")
        unused = self._unused(
            {SEED_FIELD: ()} | {**parameters, **variables} if is_random else {**parameters, **variables}
        )
        if lost := [name for name in unused if name in parameters]:
            raise ValueError(f"{self!r} makes no use of the parameters {lost}, so no run could tell anything of them.")
        if idle := [name for name in unused if name in variables and name not in optional]:
            warn(f"{self!r} makes no use of the design variables {idle}.", SimulationWarning)
        if is_random and SEED_FIELD in unused:
            warn(f"{self!r} is given no {SEED_FIELD}, so its runs cannot be repeated.", SimulationWarning)

    def _check_storable(self) -> None:
        """Raise ``ValueError`` unless its key can show that stored results are its own."""

    def _is_written(self, path: str) -> bool:
        """Whether the part of its key at ``path`` may be ignored once a run has changed it, as for a log file."""
        return False

    def _stop(self) -> None:
        """End any runs that other threads of this process are waiting for."""


def external(simulator: object) -> External | None:
    """The ``External`` inside any of the package's adapters, or None if ``simulator`` is another kind."""
    return own if isinstance(own := innermost(simulator), External) else None


def check_timeout(timeout: float | None) -> float | None:
    """``timeout``, once it is known to be None or a positive number of seconds."""
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    return timeout

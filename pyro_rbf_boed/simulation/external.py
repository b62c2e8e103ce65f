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
"""The seconds that a surrogate's ``timeout`` allows the current run. An external simulator enforces this itself."""


class RunError(RuntimeError):
    """One run of an external simulator failed. It is recorded as a failure, and the other runs continue."""


class External(Keyed, ABC):
    """The base of ``Command`` and ``UMBridge``: a simulator outside Python that makes one run for each call.

    A call has a keyword for each parameter and design variable, and a generator ``rng`` if the simulator is random.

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
        """Run once at the named ``values``, within ``timeout`` seconds. Returns the outputs or raises ``RunError``."""

    @abstractmethod
    def _unused(self, shapes: Shapes) -> list[str]:
        """The names among ``shapes`` whose values the simulator ignores, wholly or in part.

        Raises ``ValueError`` if the simulator needs a value that ``shapes`` lacks, or has in another shape.
        """

    def _check(self, parameters: Shapes, variables: Shapes, optional: Collection[str], is_random: bool) -> None:
        """Check, before any run, that the simulator uses an experiment's ``parameters`` and design ``variables``.

        An unused parameter raises ``ValueError``. An unused variable gives a warning unless it is ``optional``, and so
        does an unused seed if the simulator ``is_random``.
        """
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
        """Raise ``ValueError`` if the simulator's key is too weak to identify its results in a store."""

    def _is_written(self, path: str) -> bool:
        """Whether the key's part at ``path`` may be a file that runs write, such as a log, so that it may change."""
        return False

    def _stop(self) -> None:
        """End any of this simulator's runs that other threads of this process are waiting for."""


def external(simulator: object) -> External | None:
    """The ``External`` inside any of the package's adapters, or None if ``simulator`` is another kind."""
    return own if isinstance(own := innermost(simulator), External) else None


def check_timeout(timeout: float | None) -> float | None:
    """Return ``timeout``, or raise ``ValueError`` unless it is None or a positive number of seconds."""
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    return timeout

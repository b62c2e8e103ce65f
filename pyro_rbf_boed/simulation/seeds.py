"""The adapter of a random simulator, which gives every run a seed of its own."""

import random
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.signatures import required_arguments, signature_of
from .._utils.tensors import Params, take
from ..errors import SimulationWarning
from ..outputs.reading import Outputs, stack
from ..space.variables import Ranges
from .binding import Binding
from .external import External
from .keys.released import Shaped
from .simulator import Simulator, UserFunction

SEED = "random seed"
"""The name under which the runs' seeds ``[N]`` travel with their parameters, to workers and into a store's key."""

_GENERATOR_ARGUMENT = "rng"
_BLOCK = 250
_GENERATOR: ContextVar[np.random.Generator] = ContextVar("generator")
_GLOBAL_STREAMS = threading.RLock()


def draw_seeds(count: int) -> Tensor:
    """Draw seeds ``[count]`` from torch's stream, small enough for a spreadsheet and for a signed 32-bit integer."""
    return torch.randint(1, 2**31 - 1, (count,))


@dataclass(frozen=True)
class RandomRuns(Shaped):
    """The record that is hashed in place of a ``RandomSimulator`` to make its key in a store."""

    vectorized: bool

    def _key(self) -> dict[str, object]:
        return super()._key() | {"vectorized": self.vectorized}


class RandomSimulator(Simulator):
    """A ``Simulator`` whose runs draw random numbers, from the seeds in ``params[SEED]`` or else from fresh ones.

    A function with an argument ``rng`` gets a ``numpy.random.Generator``. For any other, the global streams of NumPy,
    Python and torch are seeded for the call, and put back after it. A vectorised function gets one stream for a call,
    from all its rows' seeds, and is always called on the same blocks of rows.
    """

    has_generator = False

    @classmethod
    def wrap(
        cls,
        function: UserFunction,
        parameters: Collection[str],
        variables: Ranges,
        design_shape: tuple[int, ...] | None,
        vectorized: bool,
        has_no_design: bool,
    ) -> "RandomSimulator":
        """Adapt an experiment's ``function``. The arguments are those of ``Simulator.adapt``."""
        if isinstance(function, cls):
            return function
        if _takes_generator(function) and _GENERATOR_ARGUMENT in (*parameters, *variables):
            raise ValueError(f"{_GENERATOR_ARGUMENT!r} names a random simulator's generator, so rename that variable.")
        shown = partial(function, **{_GENERATOR_ARGUMENT: None}) if _takes_generator(function) else function
        adapted = function if isinstance(function, External) else shown
        plain = Simulator.of(Simulator.adapt(adapted, parameters, variables, design_shape, vectorized, has_no_design))
        own: dict = {"function": function, "key_record": RandomRuns(function, variables, design_shape, vectorized)}
        own = {x.name: getattr(plain, x.name) for x in fields(plain)} | own
        simulator = cls(**own)
        simulator.has_generator = shown is not function
        return simulator

    @property
    def batch_size(self) -> int:
        return super().batch_size or _BLOCK

    def _evaluate(self, params: Params, design: Tensor) -> Outputs:
        params = dict(params)
        seeds = (params.pop(SEED) if SEED in params else draw_seeds(len(design))).tolist()
        if self.vectorized or len(seeds) == 1:
            return self._seeded(params, design, seeds)
        runs = [self._seeded(take(params, slice(i, i + 1)), design[i : i + 1], [x]) for i, x in enumerate(seeds)]
        return stack([Outputs(values[0], layout) for values, layout in runs])

    def _seeded(self, params: Params, design: Tensor, seeds: list[int]) -> Outputs:
        generator = np.random.default_rng(seeds if seeds[1:] else seeds[0])
        token = _GENERATOR.set(generator)
        try:
            with nullcontext() if self.has_generator else _global_streams(int(generator.integers(2**32))):
                return super()._evaluate(params, design)
        finally:
            _GENERATOR.reset(token)

    def _apply(self, binding: Binding, params: Mapping[str, object], design: list[object]) -> object:
        args, kwargs = binding.bind(params, design)
        return self.function(*args, **kwargs, **{_GENERATOR_ARGUMENT: _GENERATOR.get()} if self.has_generator else {})


def _takes_generator(function: UserFunction) -> bool:
    return _GENERATOR_ARGUMENT in signature_of(function).parameters


@contextmanager
def _global_streams(seed: int) -> Iterator[None]:
    """Seed the global streams of NumPy, Python and torch for the block. Threads take turns, since they share those."""
    with _GLOBAL_STREAMS:
        states = np.random.get_state(), random.getstate(), torch.get_rng_state()
        np.random.seed(seed)
        random.seed(seed)
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])
            torch.set_rng_state(states[2])


def check_declared(function: Callable[..., object], names: Collection[str]) -> None:
    """Warn if a simulator that was not declared random requires an ``rng``, which is none of the known ``names``."""
    if _GENERATOR_ARGUMENT in required_arguments(function) and _GENERATOR_ARGUMENT not in names:
        warn(
            "The simulator takes an argument rng. To be given a random generator, it needs random=True.",
            SimulationWarning,
        )

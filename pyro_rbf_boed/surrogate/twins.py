"""Stand-ins for whatever surrogates a model calls, which can be aimed without disturbing those."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from .._utils import counter
from .._utils.tensors import Params, finite_rows, take
from ..errors import SimulationError
from .emulator.coordinates import Points
from .options import SurrogateOptions
from .surrogate import STAND_IN, Answer, Surrogate

_MOST_SURROGATES = 8
_TRIES = 8


class Twins:
    """A twin for each surrogate, with the options that ``adapt`` makes of its own."""

    def __init__(self, adapt: Callable[[SurrogateOptions], SurrogateOptions]) -> None:
        self.adapt = adapt
        self.twins: dict[Surrogate, Surrogate] = {}
        self.probes: dict[Surrogate, int] = defaultdict(int)
        self._examples: dict[Surrogate, Tensor] = {}

    @property
    def num_simulations(self) -> int:
        """True simulations so far."""
        return sum(self.probes.values()) + sum(duplicate.num_simulations for duplicate in self.twins.values())

    def duplicate(self, surrogate: Surrogate) -> Surrogate:
        """Made when it is first met."""
        if surrogate not in self.twins:
            self.twins[surrogate] = self._new(surrogate)
        return self.twins[surrogate]

    def _is_late(self) -> bool:
        """Whether a new surrogate shows that the model makes one for each design."""
        return len(self.twins) >= _MOST_SURROGATES or any(duplicate.fits for duplicate in self.twins.values())

    def _new(self, surrogate: Surrogate) -> Surrogate:
        options = self.adapt(surrogate.options)
        if options.across_designs and self._is_late():
            raise ValueError(
                "With a budget, the design must reach an RBFSurrogate as one argument, the first that has no "
                "default and no prior. Its other arguments must stay the same from design to design."
            )
        if any(rival.simulator is None for rival in surrogate.rivals):
            raise ValueError("A budget needs a simulator to spend it on. Leave it out to search these results.")
        return surrogate.afresh(options)

    @contextmanager
    def listening(self) -> Iterator[dict[Surrogate, list[Points]]]:
        """Note what the surrogates are asked. One with no nodes simulates once, and repeats that output."""
        asked = defaultdict(list)

        def answer(surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
            counter.record(0)
            asked[surrogate].append(Points(params, design.detach()))
            if self._can_answer(surrogate):
                return self._answer(surrogate, params, design, condensed)
            if surrogate not in self._examples:
                self._examples[surrogate] = self._probe(surrogate, params, design)
            return self._examples[surrogate].repeat_interleave(len(design), 0)

        with standing_in(answer):
            yield asked

    def _can_answer(self, surrogate: Surrogate) -> bool:
        return bool(self.duplicate(surrogate).fits)

    def _probe(self, surrogate: Surrogate, params: Params, design: Tensor) -> Tensor:
        duplicate = self.duplicate(surrogate)
        for tried in range(1, _TRIES + 1):
            self.probes[surrogate] += 1
            try:
                with duplicate.private():
                    output = duplicate.node_runner.simulate(take(params, slice(1)), design[:1].detach())
                if finite_rows(output).all():
                    return output
            except SimulationError:
                if tried >= min(duplicate.options.budget, _TRIES):
                    raise
            params = params | {b.site(k): x[tried:] for b in duplicate.rivals for k, x in b.prior.example.items()}
        raise SimulationError(f"The first {_TRIES} simulations failed. Narrow the prior or mend the simulator.")

    def _answer(self, surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
        return self.duplicate(surrogate).predict(params, design, condensed)

    @contextmanager
    def answering(self) -> Iterator[None]:
        """The twins stand in for their surrogates."""
        with standing_in(self._answer):
            yield


@contextmanager
def standing_in(answer: Answer) -> Iterator[None]:
    """``answer`` takes every call of a surrogate."""

    def alone(surrogate: Surrogate, params: Params, design: Tensor, condensed: bool) -> Tensor:
        token = STAND_IN.set(None)  # a true simulator may have surrogates of its own
        try:
            return answer(surrogate, params, design, condensed)
        finally:
            STAND_IN.reset(token)

    token = STAND_IN.set(alone)
    try:
        yield
    finally:
        STAND_IN.reset(token)

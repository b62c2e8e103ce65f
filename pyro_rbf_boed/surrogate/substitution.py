"""A model with other predictors in place of the surrogates that it calls.

The substitution holds during each run of that model and nowhere else. It is a context variable, not a Pyro effect,
because a ``poutine.block`` in the user's model would hide an effect, and Pyro's handlers are shared between threads.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TypeAlias

from torch import Tensor

from .._utils.tensors import Params
from ..models.experiment_model import ExperimentModel, StandIn
from ..models.joint import Model
from ..models.reduced import Fitted, Regressions
from ..simulation.failures import SimulatorFunction
from ..simulation.simulator import Simulator

Substitute: TypeAlias = Callable[[StandIn], StandIn]
"""A map from a surrogate to the predictor that replaces it."""

_SUBSTITUTE: ContextVar[Substitute | None] = ContextVar("substitute", default=None)


@contextmanager
def _substituting(substitute: Substitute | None) -> Iterator[None]:
    token = _SUBSTITUTE.set(substitute)
    try:
        yield
    finally:
        _SUBSTITUTE.reset(token)


def substituted_prediction(surrogate: StandIn, params: Params, design: Tensor) -> Tensor | None:
    """The outputs of the substitute for ``surrogate`` in the model that is now running; None if there is none."""
    if (substitute := _SUBSTITUTE.get()) is None:
        return None
    with _substituting(None):  # a true simulator may have surrogates of its own
        return substitute(surrogate)(params, design)


def with_substitutes(model: Model, substitute: Substitute) -> Model:
    """Wrap ``model`` so that each call of one of its surrogates goes to ``substitute(surrogate)``.

    The substitute is looked up afresh at every call. ``model`` itself is unchanged.
    """
    if not isinstance(model, ExperimentModel):
        return _Scoped(model, substitute)
    if model.surrogate is not None:
        return model._on(_Deferred(model.surrogate, substitute))
    duplicate = model._on(None)
    duplicate.rivals = [
        x._replace(simulator=_scoped(x.simulator, substitute)) if x.simulator and x.is_surrogate else x
        for x in model.rivals
    ]
    return duplicate


def _scoped(simulator: SimulatorFunction, substitute: Substitute) -> SimulatorFunction:
    """Scope the function inside any adapter, so that the adapter still reads the names of its outputs."""
    if isinstance(simulator, Simulator):
        return replace(simulator, function=_Scoped(simulator.function, substitute))
    return _Scoped(simulator, substitute)


class _Scoped:
    """A model or an ``RBFSurrogate`` that runs with the substitution in force."""

    is_surrogate = True

    def __init__(self, function: Callable, substitute: Substitute) -> None:
        self.function, self.substitute = function, substitute

    def __call__(self, *args: object, **kwargs: object) -> Tensor:
        with _substituting(self.substitute):
            return self.function(*args, **kwargs)


class _Deferred:
    """A proxy for an experiment's own surrogate. It looks up the substitute at each call, as refinement changes it."""

    def __init__(self, surrogate: StandIn, substitute: Substitute) -> None:
        self.surrogate, self.substitute = surrogate, substitute

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return self.substitute(self.surrogate)(params, design)

    def projected(self, design: Tensor) -> StandIn | None:
        return self.substitute(self.surrogate).projected(design)

    def emulators_at(self, design: Tensor) -> Regressions | None:
        own = self.substitute(self.surrogate)
        return own.emulators_at(design) if isinstance(own, Fitted) else None

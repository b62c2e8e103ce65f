"""The set-up that every entry point shares, and the modes in which a model can be run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from pyro import poutine

from .._compat import original_error
from .._utils.diagnostics import each_warning_once
from .._utils.isolation import seeded
from .._utils.memory import planning
from .failures import TooManyFailuresError
from .keys.arrays import forget_digests
from .log import SimulationLog, is_logging, log_simulations


@contextmanager
def run_context(seed: int | None, num_draws: int = 0, *, differentiable: bool = False) -> Iterator[SimulationLog]:
    """Set up seeds, memory and failures for one call of a public function.

    The block holds a lock against other threads, hides from the caller's Pyro handlers, and issues each warning once.
    Failed simulations go to the log that it yields, for the caller to report with ``warn_of_failures``.

    Args:
        seed: the seed of a private random stream. None uses, and advances, torch's global one.
        num_draws: the most runs of the model that the block holds at once. ``MemoryError`` is raised as soon as
            it is known that they cannot fit.
        differentiable: leave autograd as the caller has it, instead of turning it off.
    """
    if not is_logging():  # the user's own code has run since the last call
        forget_digests()
    with (
        seeded(seed),
        planning(num_draws),
        torch.set_grad_enabled(differentiable and torch.is_grad_enabled()),
        poutine.block(),
        each_warning_once(),
        log_simulations(holds_failures=True) as log,
    ):
        try:
            yield log
        except (ValueError, RuntimeError) as raised:
            error = original_error(raised)
            if isinstance(error, TooManyFailuresError):
                error.explanation = error.explanation or log.describe_failures()
            raise error from error.__cause__


class Mode:
    """A context-local flag, which is true inside ``with mode():`` and only for the current thread."""

    def __init__(self, name: str) -> None:
        self._on = ContextVar(name, default=False)

    def __bool__(self) -> bool:
        return self._on.get()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        token = self._on.set(True)
        try:
            yield
        finally:
            self._on.reset(token)


extrapolation_allowed = Mode("extrapolation_allowed")
"""While on, a surrogate does not warn of parameters outside its prior, such as a sampler's proposals."""
gradients_required = Mode("gradients_required")
"""While on, a simulator that drops the gradient of its inputs raises ``NotDifferentiableError``, not a warning."""
scoring = Mode("scoring")
"""While on, a trained guide is being scored, so a ``PathBank`` replays its held-out runs, not its training runs."""
simulations_are_cheap = Mode("simulations_are_cheap")
"""While on, ``method="auto"`` hands over to importance sampling even if that runs the true simulator."""

"""Simulators that call a surrogate themselves, and whose cost is therefore that surrogate's."""

from dataclasses import replace

import torch
from torch import Tensor

from .._utils.diagnostics import muted
from .._utils.isolation import seeded, user_stream
from .._utils.tensors import take
from ..errors import BOEDWarning
from ..models.rivals import Rival
from ..simulation.failures import attempt
from ..simulation.keys.changes import reached
from ..simulation.simulator import Simulator
from .surrogate import Surrogate, WouldSimulate, fitting_forbidden
from .wrappers import RBFSurrogate


def around_surrogate(rival: Rival) -> Rival:
    """Mark the simulator of ``rival`` as a surrogate, so that a budget goes to the surrogates that it calls."""
    assert rival.simulator is not None
    marked = replace(Simulator.of(rival.simulator))
    vars(marked)["is_surrogate"] = True
    return rival._replace(simulator=marked)


def may_call_surrogate(rival: Rival) -> bool:
    """Whether the simulator of ``rival`` refers to a surrogate, without being one."""
    if rival.simulator is None or rival.is_surrogate:
        return False
    return any(isinstance(x, RBFSurrogate | Surrogate) for x in reached(rival.simulator))


def would_fit_surrogate(rival: Rival, design: Tensor) -> bool:
    """Whether a run at ``design`` [D] would make a surrogate simulate. If not, finding that out has cost one run."""
    assert rival.simulator is not None
    params = rival.arguments(take(rival.prior.example, slice(1)))
    try:
        with seeded(0), user_stream(), torch.no_grad(), muted(BOEDWarning), fitting_forbidden():
            attempt(Simulator.of(rival.simulator), params, rival.given(design[None]))
    except WouldSimulate:
        return True
    return False

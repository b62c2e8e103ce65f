"""Hold an estimate that is no bound against two that are."""

import math
from collections.abc import Iterator

from torch import Tensor

from ..program.pilot import Pilot
from ..tensors import take
from .applicability import applies
from .auto import can_take_over
from .importance.estimator import importance
from .likelihoods import Likelihoods
from .result import Terms
from .table import sum_blocks

_DRAWS, _OUTCOMES = 2048, 128
_CLOSE = 0.5  # nats between the bounds


def crosschecked(method: str, pilot: Pilot, terms: Terms) -> Terms:
    """``terms``, with a doubt if their mean is plainly outside those bounds."""
    kept = terms.values[terms.values.isfinite()]
    for source, lower, high in () if pilot.problem.is_random else _brackets(pilot):
        slack = 0.03 + 3.5 * math.sqrt(sum(float(x.var()) / len(x) for x in (lower, kept)))
        low, value = float(lower.mean()), float(kept.mean())
        if value < low - slack or value > high + slack:
            side = f"at least about {low:.2f}" if value < low else f"at most about {high:.2f}"
            doubt = (
                f"{method} gives {value:.2f} nats, but the EIG is {side}. Its approximation does not suit this "
                f"model, or needs more steps. Use {source}."
            )
            return terms._replace(doubts=[doubt])
        if high - low < _CLOSE:
            break
    return terms


def _brackets(pilot: Pilot) -> Iterator[tuple[str, Tensor, float]]:
    """A method, the terms of its lower bound, and its upper bound. Sample reuse comes first, being almost free."""
    problem = pilot.problem
    pilot = pilot if pilot.count <= _DRAWS else Pilot(problem, pilot.design, _DRAWS)
    if not problem.nuisances and applies("reuse_nmc", pilot) and (table := Likelihoods(pilot)).broadcasts:
        sums = sum_blocks(table.blocks(take(pilot.draws.of(problem.observations), pilot.usable)), pilot.usable)
        yield "reuse_nmc", sums.lower, float(sums.upper.mean())
    if can_take_over(pilot):
        found = importance(problem, pilot.design, _OUTCOMES, num_rounds=2)
        yield "importance", found.values, math.inf if found.upper is None else found.upper

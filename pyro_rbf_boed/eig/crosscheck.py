"""Hold an estimate that is no bound against sample reuse, which gives two for almost nothing."""

import math

from ..program.pilot import Pilot
from ..tensors import take
from .applicability import applies
from .likelihoods import Likelihoods
from .result import Terms
from .table import sum_blocks

_DRAWS = 2048


def crosschecked(method: str, pilot: Pilot, terms: Terms) -> Terms:
    """``terms``, with a doubt if their mean is plainly outside those bounds."""
    problem = pilot.problem
    if problem.nuisances or problem.is_random or not applies("reuse_nmc", pilot):
        return terms
    pilot = pilot if pilot.count <= _DRAWS else Pilot(problem, pilot.design, _DRAWS)
    if not (table := Likelihoods(pilot)).broadcasts:
        return terms
    sums = sum_blocks(table.blocks(take(pilot.draws.of(problem.observations), pilot.usable)), pilot.usable)
    kept = terms.values[terms.values.isfinite()]
    slack = 0.03 + 3.5 * math.sqrt(sum(float(x.var()) / len(x) for x in (sums.lower, kept)))
    low, high, value = (float(x.mean()) for x in (sums.lower, sums.upper, kept))
    if value < low - slack or value > high + slack:
        doubt = (
            f"{method} gives {value:.2f} nats, but the EIG lies between about {low:.2f} and {high:.2f}. Its "
            "approximation does not suit this model, or needs more steps. Use reuse_nmc."
        )
        return terms._replace(doubts=[doubt])
    return terms

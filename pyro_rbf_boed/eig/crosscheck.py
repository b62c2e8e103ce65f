"""Check an EIG estimate that is not a bound against lower and upper bounds."""

import math
from collections.abc import Iterator

from torch import Tensor

from ..models.predictive import PriorPredictive
from .applicability import applies, importance_applies
from .contrastive import is_saturated
from .importance.estimator import importance
from .likelihood_matrix import LogLikelihoodMatrix
from .result import Terms

_DRAWS, _OUTCOMES = 2048, 128


def crosschecked(method: str, predictive: PriorPredictive, terms: Terms) -> Terms:
    """Return ``terms``, with a warning if their mean is significantly outside cheap bounds on the EIG.

    The bounds come from sample reuse and, if that saturates or does not apply, from importance sampling.
    """
    kept = terms.values[terms.values.isfinite()]
    for source, lower, high in () if predictive.joint.findings.is_random else _brackets(predictive):
        slack = 0.03 + 3.5 * math.sqrt(sum(float(x.var()) / len(x) for x in (lower, kept)))
        low, value = float(lower.mean()), float(kept.mean())
        if value < low - slack or value > high + slack:
            side = f"at least about {low:.2f}" if value < low else f"at most about {high:.2f}"
            message = (
                f"{method} gives {value:.2f} nats, but the EIG is {side}. Its approximation does not suit this "
                f"model, or needs more steps. Use {source}."
            )
            return terms._replace(warnings=[message])
    return terms


def _brackets(predictive: PriorPredictive) -> Iterator[tuple[str, Tensor, float]]:
    """Yield a method's name, the terms of its lower bound, and its upper bound. The cheapest comes first."""
    joint = predictive.joint
    predictive = predictive if predictive.count <= _DRAWS else PriorPredictive(joint, predictive.design, _DRAWS)
    if (
        not joint.nuisances
        and applies("reuse_nmc", predictive)
        and (matrix := LogLikelihoodMatrix(predictive)).broadcasts
    ):
        sums = matrix.own_sums()
        yield "reuse_nmc", sums.lower, float(sums.upper.mean())
        if not is_saturated(sums.saturation):
            return
    if importance_applies(predictive):
        found = importance(joint, predictive.design, _OUTCOMES, num_rounds=2)
        yield "importance", found.values, math.inf if found.upper is None else found.upper

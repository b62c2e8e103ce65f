"""The default: sample reuse while its two bounds agree, and importance sampling where that costs no simulations."""

import math
from collections.abc import Mapping
from numbers import Integral

from torch import Tensor

from .._utils.counter import count_simulations
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from .applicability import applies
from .result import Terms
from .reuse import reuse_nmc

_AGREE = 0.1  # nats between the bounds


class Outgrown(Exception):
    """Sample reuse has reached its limit, and importance sampling can take over."""


def reuse_within_reach(joint: JointModel, design: Tensor, num_samples: int, num_nuisance: int = 100) -> Terms:
    """Sample reuse. If its bounds disagree it raises ``Outgrown``, or else says what would let it."""
    with count_simulations() as spent:
        terms = reuse_nmc(joint, design, num_samples, num_nuisance)
    assert terms.upper is not None
    lower = float(terms.values.mean()) if terms.lower is None else terms.lower
    if joint.derived or not (terms.warnings or terms.upper - lower > _AGREE):
        return terms
    if not spent.direct and can_take_over(PriorPredictive(joint, design, 512)):
        raise Outgrown
    capped = " and near its cap of log N" if float(terms.values.mean()) > math.log(num_samples) - 2 else ""
    remedy = (
        "Use with_surrogate or RBFSurrogate, on which importance sampling takes over at no cost in simulations. If "
        "the simulator is cheap, ask for method='importance'."
        if spent.direct
        else "Importance sampling does not apply to this model. Raise num_samples, or use method='posterior'."
    )
    message = f"Sample reuse is unsure{capped}: the EIG lies between {lower:.2f} and {terms.upper:.2f} nats. {remedy}"
    return terms._replace(warnings=[message])


def can_take_over(predictive: PriorPredictive) -> bool:
    """Whether importance sampling can answer for the pilot's model."""
    return applies("importance", predictive) and predictive.log_evidence is not None


def as_importance(options: Mapping[str, object]) -> dict:
    """The arguments of ``estimate_eig`` with ``"auto"``, as they are once importance sampling has taken over."""
    count = options.get("num_samples")
    # With its control variates, far fewer outer draws are as precise.
    outer = max(min(int(count) // 4, 1024), int(count) // 25, 256) if isinstance(count, Integral) else None
    kept = {name: x for name, x in options.items() if name != "num_nuisance"}
    return kept | {"method": "importance", "num_samples": outer}

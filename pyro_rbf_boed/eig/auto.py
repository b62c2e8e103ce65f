"""The default estimator: sample reuse while its bounds agree, and otherwise importance sampling if runs are cheap."""

from functools import cache

from torch import Tensor

from .._utils.tensors import check_count
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..simulation.context import simulations_are_cheap
from ..simulation.log import log_simulations
from .applicability import importance_applies
from .result import Terms
from .reuse import SampleReuse

_AGREE = 0.1  # nats between the bounds


def reuse_if_enough(joint: JointModel, design: Tensor, num_samples: int, num_nuisance: int = 100) -> Terms | None:
    """The terms of sample reuse at ``design``, or None if importance sampling should take over.

    Sample reuse is unsure if it is saturated, or its bounds lie over 0.1 nats apart. Importance sampling takes over
    only if it applies and costs no true simulations, as on a surrogate. Otherwise the terms carry a warning.
    A derived target always stays with sample reuse.
    """
    check_count("num_nuisance", num_nuisance)
    with log_simulations() as log:
        reuse = SampleReuse(joint, design, num_samples)

    @cache
    def can_hand_over() -> bool:
        is_costly = log.direct and not simulations_are_cheap
        return not (joint.derived or is_costly) and importance_applies(PriorPredictive(joint, design, 512))

    if (reuse.is_plainly_saturated() or reuse.is_saturated) and can_hand_over():  # before the rest is spent in vain
        return None
    terms = reuse.terms(num_nuisance)
    assert terms.upper is not None
    lower = float(terms.values.mean()) if terms.lower is None else terms.lower
    if joint.derived or not (terms.warnings or terms.upper - lower > _AGREE):
        return terms
    if can_hand_over():
        return None
    remedy = (
        "Use with_surrogate or RBFSurrogate, on which importance sampling takes over at no cost in simulations. If "
        "the simulator is cheap, ask for method='importance'."
        if log.direct and not simulations_are_cheap
        else "Importance sampling does not apply to this model. Raise num_samples, or use method='posterior'."
    )
    capped = " and near its cap of log N" if reuse.is_saturated else ""
    message = f"Sample reuse is unsure{capped}: the EIG lies between {lower:.2f} and {terms.upper:.2f} nats. {remedy}"
    return terms._replace(warnings=[message])

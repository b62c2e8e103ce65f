"""The design space of a model, for a search or a campaign."""

from collections.abc import Mapping, Sequence

from .._utils.tensors import Numbers, as_float64, check_choice
from ..models.joint import Model
from ..space.design_space import DesignSpace, LinearConstraint
from ..space.variables import Bounds
from .experiment import Experiment


def design_space(
    model: Model,
    bounds: Bounds | None,
    fixed: Mapping[str, float | str] | None,
    log_scale: Sequence[str],
    constraints: Sequence[LinearConstraint],
    candidates: Numbers | None = None,
) -> DesignSpace:
    """Build the ``DesignSpace`` of a model from its own bounds, overridden by any that are in ``bounds``."""
    own, shape = getattr(model, "bounds", None) or {}, None
    for name in bounds or () if own else ():
        check_choice("design variable", name, own)
    if isinstance(model, Experiment):  # it says what shape its designs have, so candidates cannot
        size = None if candidates is None else as_float64(candidates).shape[1:].numel()
        shape = model.design_shape or (size and [size])
    return DesignSpace({**own, **(bounds or {})}, fixed, log_scale, constraints, candidates, shape or None)

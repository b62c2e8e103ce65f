"""The design space of a model, for a search or a campaign."""

from collections.abc import Mapping, Sequence

from .._utils.labels import by_label
from .._utils.tensors import Labelled, Numbers, as_float64
from ..models.joint import Model
from ..space.constraints import Constraint
from ..space.design_space import DesignSpace
from ..space.labels import encode_designs
from ..space.variables import Bounds, overridden
from .experiment import Experiment


def design_space(
    model: Model,
    bounds: Bounds | None,
    fixed: Mapping[str, float | str] | None,
    log_scale: Sequence[str],
    constraints: Sequence[Constraint],
    candidates: Labelled | None = None,
) -> DesignSpace:
    """Build the ``DesignSpace`` of a model from its own bounds, overridden by any that are in ``bounds``."""
    (bounds, numbers), shape, runs = encode_candidates(model, bounds, candidates), None, None
    if isinstance(model, Experiment):  # it says what shape its designs have, so candidates cannot
        size = None if numbers is None else as_float64(numbers).shape[1:].numel()
        shape, runs = model.design_shape or (size and [size]), model._runs
    variables = overridden(getattr(model, "bounds", None) or {}, bounds or {})
    return DesignSpace(variables, fixed, log_scale, constraints, numbers, shape or None, runs)


def encode_candidates(
    model: Model, bounds: Bounds | None, candidates: Labelled | None
) -> tuple[Bounds | None, Numbers | None]:
    """Encode the ``candidates`` as numbers, and return the bounds and those numbers.

    If neither the model nor ``bounds`` names the design variables, the candidates' own labels do.
    """
    if candidates is None:
        return bounds, None
    own = getattr(model, "bounds", None) or {}
    first = candidates[0] if type(candidates) in (list, tuple) and candidates else candidates  # type: ignore[index]
    if not (own or bounds) and (parts := by_label(first)):
        bounds = dict.fromkeys(parts, (0.0, 1.0))  # the candidates set the ranges
    numbers = encode_designs(candidates, overridden(own, bounds or {}))
    # Names and options prescribe no dtype, and nor does a list.
    return bounds, numbers if numbers is candidates else as_float64(numbers).tolist()

"""An experiment's designs, from any form that a user gives to checked, flat float64 tensors."""

import math

from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.labels import by_label
from .._utils.tensors import Labelled, all_finite, as_float64
from ..distributions.rounding import describe_design_rounding
from ..errors import BOEDWarning
from ..space.labels import encode_designs
from ..space.variables import Ranges


def flatten_design(given: Labelled, variables: Ranges, shape: tuple[int, ...] | None, by_run: Ranges | None) -> Tensor:
    """Validate designs, and return them as ``[..., D]``.

    Args:
        variables: the D variables by name, if they have names.
        shape: the shape of one design, if that is not ``[D]``.
        by_run: for a plan, the variables of one run, by which a list of its runs is read.
    """
    is_single = str(getattr(given, "dtype", "")).endswith("float32")
    design = as_float64(encode_designs(given, variables if by_run is None or by_label(given) else by_run))
    design = design if design.dim() else design[None]
    if shape is not None and design.shape[design.dim() - len(shape) :] == shape and len(shape) > 1:
        design = design.flatten(-len(shape))
    size = len(variables) if shape is None else math.prod(shape)
    if size and design.shape[-1] != size:
        wanted = ", ".join(map(str, shape or [size]))
        raise ValueError(
            f"A design is {list(variables) or 'an array'}, of shape [..., {wanted}], not {[*design.shape]}."
        )
    if not all_finite(design):
        raise ValueError("The design holds NaN or infinity.")
    if is_single and variables and (message := describe_design_rounding(design, variables)):
        warn(message, BOEDWarning)
    return design

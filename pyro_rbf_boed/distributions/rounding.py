"""Detection of float32 rounding errors that are large relative to a prior's width or a design's bounds."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from .._utils.tensors import as_float64

_VISIBLE = 0.03  # of the spread
_VISIBLE_IF_ROUND = 0.25  # a round number, such as 1e6, has most likely not moved at all
_SPREAD_OF_UNIFORM = 12**-0.5


def visible_rounding(x: Tensor, spread: Tensor) -> tuple[float, float] | None:
    """Find an element of a float32 ``x`` whose rounding error may be large relative to its ``spread``.

    ``spread`` is a standard deviation that broadcasts with ``x``. Returns the element and the bound on its error, half
    a unit in the last place; or None if none of the first 4096 has such an error, or ``x`` has another dtype.
    """
    if x.dtype != torch.float32:
        return None
    x, spread = (part.flatten()[:4096] for part in torch.broadcast_tensors(x.detach(), spread.detach()))
    step = (x.abs().nextafter(x.new_tensor(torch.inf)) - x.abs()) / 2
    for index in (step > _VISIBLE * spread).nonzero()[:, 0].tolist():
        value = float(x[index])
        if float(f"{value:.7g}") != value or step[index] > _VISIBLE_IF_ROUND * spread[index]:
            return value, float(step[index])
    return None


def describe_rounding(name: str, fn: object) -> str | None:
    """The text of a warning if float32 rounding may have shifted ``fn``, the prior of ``name``; else None."""
    if (found := _rounding(fn)) is None:
        return None
    return (
        f"The prior of {name!r} is in float32, which has rounded a number to {found[0]:.12g} and may have moved it by "
        f"{found[1]:.2g}: that is visible beside its width. Give the number as torch.tensor(..., dtype=torch.float64), "
        "or use a SciPy distribution, or make the parameter an offset from that number."
    )


def describe_design_rounding(design: Tensor, bounds: Mapping[str, tuple[float, float]]) -> str | None:
    """The text of a warning if float32 rounding of ``design`` [..., D] is large for its ``bounds``; else None."""
    low, high = as_float64(list(map(tuple, bounds.values()))).T
    if (found := visible_rounding(design.float(), (high - low) * _SPREAD_OF_UNIFORM)) is None:
        return None
    return (
        f"The design is in float32, which has rounded a number to {found[0]:.12g} and may have moved it by "
        f"{found[1]:.2g}: that is visible within its bounds. Give it as a list, or with dtype=torch.float64."
    )


def _rounding(fn: object) -> tuple[float, float] | None:
    own = vars(fn) if isinstance(fn, Distribution) else {}
    if isinstance(fn, torch.distributions.Uniform):
        return visible_rounding(torch.stack([fn.low, fn.high]), (fn.high - fn.low) * _SPREAD_OF_UNIFORM)
    if isinstance(fn, torch.distributions.MultivariateNormal):
        return visible_rounding(fn.loc, fn.scale_tril.diagonal(dim1=-2, dim2=-1))
    if all(isinstance(own.get(name), Tensor) for name in ("loc", "scale")):
        return visible_rounding(own["loc"], own["scale"])
    return next(filter(None, map(_rounding, own.values())), None)  # within a mixture, a transform or a wrapper

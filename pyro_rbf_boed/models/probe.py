"""Trial runs of a plain Pyro model, to find its sites and the dtype and batch shape of its design."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.contrib.util import lexpand
from torch import Tensor

from .._compat import is_dtype_mismatch
from .._utils.isolation import seeded
from .._utils.tensors import Numbers, as_integers_or_float64
from .layout import Layout, SiteTrace, StructureTrace, find_layouts, is_ambiguous


class Probe(NamedTuple):
    """The result of ``probe``: the design in the dtype that worked, its batch shape, the sites, and the rows run."""

    design: Tensor
    batch_shape: torch.Size
    layouts: dict[str, Layout]
    sites: dict[str, SiteTrace]
    num_rows: int


def _forms(design: Numbers) -> list[Tensor]:
    """The design in each dtype to try, in order. A list has no dtype of its own, so the model gets to choose."""
    given = as_integers_or_float64(design)
    floats = [given.double(), given.to(torch.get_default_dtype())]
    if isinstance(design, Tensor) and design.is_floating_point():
        return [design]
    if given.dtype == torch.bool or (hasattr(design, "dtype") and not given.is_floating_point()):
        return [given, *floats]
    return floats + ([given.long()] if (given == floats[0].round()).all() else [])


def probe(run: Callable[[Tensor, StructureTrace], None], design: Numbers) -> Probe:
    """Trace a model's structure at ``design``, in the first dtype that it accepts.

    ``run(designs, handler)`` must call the model under ``handler``.
    """
    forms, errors = _forms(design), []
    for form in forms:
        try:
            return _trace_structure(run, form)
        except (RuntimeError, IndexError, TypeError) as error:
            if not is_dtype_mismatch(error):
                raise
            errors.append(error)
    raise errors[0]


def _trace_structure(run: Callable[[Tensor, StructureTrace], None], design: Tensor) -> Probe:
    # The leading dimension is recognised by its size, so that must be one which nothing else has.
    leads = 0
    for lead in [size for size in (2, 3, 5, 7, 11, 13, 17, 19, 23) if size not in design.shape][:4]:
        designs, trace, leads = lexpand(design.detach(), lead), StructureTrace(), leads + lead
        with seeded(0), torch.no_grad():
            run(designs, trace)
        if not is_ambiguous(trace.sites, lead):
            break
    layouts, batch_shape = find_layouts(trace.sites, designs)
    return Probe(design, batch_shape, layouts, trace.sites, leads * batch_shape.numel())

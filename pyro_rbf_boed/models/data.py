"""Measured data: designs and their observations, parsed and validated against a model."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._utils.tensors import Numbers, Params, Rows, as_float64, as_rows, join, take
from .joint import JointModel

Observations: TypeAlias = Numbers | Mapping[str, Numbers]
"""The values of the one observed site, or of each by name."""


class Data(NamedTuple):
    """K observations, with the designs at which they were made."""

    designs: Tensor  # [K, *design_shape]
    values: Params  # [K, T] for each observed site

    def take(self, rows: Rows) -> "Data":
        """Select the observations at ``rows``."""
        return Data(self.designs[rows], take(self.values, rows))

    def join(self, other: "Data") -> "Data":
        """Concatenate these observations and ``other``, in that order."""
        for site, y in other.values.items():
            if y.shape[1] != self.values[site].shape[1]:
                raise ValueError(f"An observation has {self.values[site].shape[1]} values, not {y.shape[1]}.")
        return Data(torch.cat([self.designs, other.designs]), join(self.values, other.values))


def parse_designs(joint: JointModel, given: Numbers) -> tuple[Tensor, bool]:
    """Convert one design or a batch to ``[K, *design_shape]`` in the model's dtype, and say if it was a batch."""
    if joint.experiment is not None and joint.experiment.design_shape is not None:
        given = joint.experiment.check_design(given)
    design, shape = as_float64(given), joint.designs.shape[1:]
    single = design.numel() == shape.numel() and design.dim() <= len(shape)
    if not design.numel() or not (single or design.shape[1:].numel() == shape.numel()):
        raise ValueError(f"A design has shape {list(shape)}, and a batch [K, ...], not {list(design.shape)}.")
    flat = design.reshape(-1, shape.numel())
    if not flat.isfinite().all():
        raise ValueError("The design holds NaN or infinity.")
    if not (found := joint.shaped(flat)).is_floating_point() and (found.reshape(flat.shape) != flat).any():
        raise ValueError(f"This model takes whole numbers as its design, not {design.tolist()}.")
    return found, not single


def parse_data(joint: JointModel, designs: Tensor, observations: Observations, batched: bool) -> Data:
    """Validate the ``observations`` made at ``designs`` [K, ...], and return both as ``Data``.

    If the design was not ``batched``, several observations are taken as replicates at that one design.
    """
    sites = joint.observations
    given = observations if isinstance(observations, Mapping) else {sites[0]: observations}
    if set(given) != set(sites):
        raise ValueError(f"Give the observations as a dict with the sites {sites}, not {list(given)}.")
    values = {site: _as_rows(joint, site, torch.atleast_1d(as_float64(given[site])), batched) for site in sites}
    counts = {len(y) for y in values.values()}
    designs = designs if batched else designs.expand(max(counts), *designs.shape[1:])
    if counts != {len(designs)} or not len(designs):
        shapes = [list(as_float64(y).shape) for y in given.values()]
        raise ValueError(f"Expected designs [K, D] and observations [K, T], not {[*designs.shape]} and {shapes[0]}.")
    if not all(y.isfinite().all() for y in values.values()):
        raise ValueError("The observations hold NaN or infinity.")
    return Data(designs.detach().clone(), {site: y.detach().clone() for site, y in values.items()})


def _as_rows(joint: JointModel, site: str, y: Tensor, batched: bool) -> Tensor:
    if (event := joint.layouts[site].event_shape) is None:  # an experiment's is not known until it has simulated
        return as_rows(y) if batched else y.reshape(-1, y.shape[-1])
    if event.numel() not in (y.shape[start:].numel() for start in range(y.dim() + 1)):
        raise ValueError(f"An observation of {site!r} has shape {list(event)}, not {list(y.shape)}.")
    return y.reshape(-1, event.numel())

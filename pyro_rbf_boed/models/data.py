"""Measured data: designs and their observations, parsed and validated against a model."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias, cast

import pandas as pd
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.labels import by_label
from .._utils.tensors import Labelled, Numbers, Params, Rows, as_float64, join, take
from ..errors import DataWarning, NotApplicableError
from ..outputs.observations import is_ambiguous, read_observations
from ..space.labels import encode_designs
from ..space.variables import Ranges
from .experiment_model import OBSERVATION
from .joint import JointModel

Observations: TypeAlias = Labelled
"""Measured values in order, or by the names of an experiment's outputs or a plain model's sites. NaN is missing."""


class Data(NamedTuple):
    """K observations, with the designs at which they were made."""

    designs: Tensor  # [K, *design_shape]
    values: Params  # [K, T] for each observed site

    @property
    def num_missing(self) -> int:
        """The number of readings that are missing, and so NaN."""
        return sum(int(y.isnan().sum()) for y in self.values.values())

    def take(self, rows: Rows) -> "Data":
        """Select the observations at ``rows``."""
        return Data(self.designs[rows], take(self.values, rows))

    def join(self, other: "Data") -> "Data":
        """Concatenate these observations and ``other``, in that order."""
        for site, y in other.values.items():
            if y.shape[1] != self.values[site].shape[1]:
                raise ValueError(f"An observation has {self.values[site].shape[1]} values, not {y.shape[1]}.")
        return Data(torch.cat([self.designs, other.designs]), join(self.values, other.values))


def parse_designs(joint: JointModel, given: Labelled, variables: Ranges) -> tuple[Tensor, bool]:
    """Convert one design or a batch to ``[K, *design_shape]`` in the model's dtype, and say if it was a batch."""
    given = encode_designs(given, variables)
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


def check_same_rows(designs: Labelled, observations: Observations) -> None:
    """Warn if two tables have the same row labels in different orders. Either may have been sorted on purpose."""
    if isinstance(designs, pd.DataFrame) and isinstance(observations, pd.DataFrame | pd.Series):
        first, second = designs.index, observations.index
        if len(first) == len(second) and set(first) == set(second) and not first.equals(second):
            message = "The designs and the observations have their row labels in different orders, and are paired by"
            warn(f"{message} position. To pair them by label, pass observations.loc[designs.index].", DataWarning)


def awaits_a_run(joint: JointModel, observations: Observations, batched: bool) -> bool:
    """Whether reading ``observations`` needs the names or the shape of the outputs, which no run has yet shown."""
    known = joint.experiment is None or joint.experiment._outputs.shapes
    return not known and is_ambiguous(_of_sole_site(observations), batched)


def parse_data(joint: JointModel, designs: Tensor, observations: Observations, batched: bool) -> Data:
    """Validate the ``observations`` made at ``designs`` [K, ...], and return both as ``Data``.

    If the design was not ``batched``, several observations are taken as replicates at that one design.
    """
    if joint.experiment is None:
        values = _of_plain_model(joint, observations)
    else:
        if awaits_a_run(joint, observations, batched):
            joint.num_outputs(joint.prior_draws.of(joint.latents))
        count = len(designs) if batched else None
        given, known, runs = _of_sole_site(observations), joint.experiment._outputs, joint.experiment._runs
        y = read_observations(given, known, None if runs else count)
        if runs and y.numel() % (len(designs) * runs.number):
            raise ValueError(f"Each plan has {runs.number} runs to observe, but the readings are {list(y.shape)}.")
        values = {OBSERVATION: y.reshape(len(designs), -1) if runs else y}
    counts = {len(y) for y in values.values()}
    designs = designs if batched else designs.expand(max(counts), *designs.shape[1:])
    if counts != {len(designs)} or not len(designs):
        shapes = [list(y.shape) for y in values.values()]
        raise ValueError(f"Expected designs [K, D] and observations [K, T], not {[*designs.shape]} and {shapes[0]}.")
    if any(y.isinf().any() for y in values.values()):
        raise ValueError("The observations hold infinity. Give NaN for a reading that is missing.")
    return Data(designs.detach().clone(), {site: y.detach().clone() for site, y in values.items()})


def as_repeats(joint: JointModel, data: Data) -> Data:
    """Reread one observation of K readings as K replicates at its design, if the experiment has a single output."""
    if (experiment := joint.experiment) is None or len(y := data.values[OBSERVATION]) > 1 or y.shape[1] == 1:
        return data
    if joint.is_random and any(math.prod(shape) == y.shape[1] for shape in experiment._outputs.shapes):
        return data  # that spares two runs
    if joint.num_outputs(joint.prior_draws.of(joint.latents)) > 1:
        return data
    return Data(data.designs.repeat_interleave(y.shape[1], 0), {OBSERVATION: y.T})


def _of_sole_site(observations: Observations) -> object:
    """An experiment's ``observations``, which may have been given under the name of its site."""
    is_site = isinstance(observations, Mapping) and list(observations) == [OBSERVATION]
    return cast(Mapping, observations)[OBSERVATION] if is_site else observations


def _of_plain_model(joint: JointModel, observations: Observations) -> Params:
    """Validate a plain Pyro model's ``observations``, and return rows ``[K, T]`` for each observed site."""
    sites, given = joint.observations, by_label(observations)
    if given is None or (len(sites) == 1 and not isinstance(observations, Mapping)):
        given = {sites[0]: observations}
    if set(given) != set(sites):
        raise ValueError(f"Give the observations as a dict with the sites {sites}, not {list(given)}.")
    values = {}
    for site in sites:
        y, event = torch.atleast_1d(as_float64(cast(Numbers, given[site]))), joint.layouts[site].event_shape
        assert event is not None
        is_transposed = (last := y.shape[-len(event) :]) != event and sorted(last) == sorted(event) and 1 not in event
        if is_transposed or event.numel() not in (y.shape[start:].numel() for start in range(y.dim() + 1)):
            raise ValueError(f"An observation of {site!r} has shape {list(event)}, not {list(y.shape)}.")
        values[site] = y.reshape(-1, event.numel())
    earlier = [site for site in joint.layouts if site in sites][:-1]
    if joint.findings.has_dependent_observations and (lost := [x for x in earlier if values[x].isnan().any()]):
        raise NotApplicableError(f"Some readings of {lost} are missing, and later observations may depend on them.")
    return values

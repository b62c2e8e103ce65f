"""The stopping rule on precision: the posterior standard deviations at which a campaign has learned enough."""

from collections.abc import Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from .._utils.tensors import Numbers, Params, all_finite, as_float64, check_choice
from ..distributions.circle import on_a_line
from ..inference.weighted import WeightedPosterior
from ..models.joint import JointModel
from ..models.rivals import MODEL

Precision: TypeAlias = float | Mapping[str, Numbers]
"""A posterior standard deviation for every target, or one for each of some sites: a number, or one for each element."""

_LEAST_PROBABILITY = 0.01  # of a rival model whose parameters must reach their precision


def parse_precision(joint: JointModel, precision: Precision) -> Params:
    """The ``precision`` by site, checked against the latents and the targets of ``joint``."""
    sites = [site for site in dict.fromkeys([*joint.latents, *joint.targets]) if site != MODEL or not joint.owners]
    given = precision if isinstance(precision, Mapping) else {x: precision for x in joint.targets if x in sites}
    if not given:
        raise ValueError(f"precision must name some of {sites}.")
    example = joint.prior_draws.of(joint.latents)
    example, found = example | joint.target_values(example), {}
    for site, sd in given.items():
        check_choice("site in precision", site, sites)
        found[site], shape = as_float64(sd), example[site].shape[1:]
        if not (found[site] > 0).all() or found[site].shape not in ((), shape):
            raise ValueError(f"The precision of {site} must be positive, for all its elements or each, not {sd!r}.")
    return found


def imprecise(posterior: WeightedPosterior, precision: Params) -> list[str]:
    """The sites whose posterior standard deviation is still above their ``precision``.

    A parameter of a rival model is taken given that model, and no longer counts once the model is all but ruled out.
    """
    joint, (latents, weights) = posterior.joint, posterior.draw(posterior.size * len(posterior.particles))
    values, found = latents | joint.target_values(latents), []
    for site, limit in precision.items():
        own = weights * (latents[MODEL] == joint.owners[site]) if site in joint.owners else weights
        x = on_a_line(joint.supports.get(site), values[site].double())
        x, own = x[own > 0], own[own > 0]
        if not all_finite(x):
            raise ValueError(f"{site} is NaN or infinite for some draws, so it has no precision. Narrow the prior.")
        if own.sum() > _LEAST_PROBABILITY and (_deviation(x, own / own.sum()) > limit).any():
            found.append(site)
    return found


def _deviation(x: Tensor, weights: Tensor) -> Tensor:
    return torch.tensordot(weights, (x - torch.tensordot(weights, x, 1)).square(), 1).sqrt()

"""Broad default priors for a gel's parameters, and the transform from normal scores to parameters."""

import math
from collections.abc import Mapping
from typing import TypeAlias, cast

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..._utils.tensors import Params, as_float64, check_choice
from ...distributions.priors import Prior, PriorEntry
from ..paper import paper_prior
from ..physics.laws import StressLaw

LawPriors: TypeAlias = Mapping[str, PriorEntry | float]
"""For each of a law's parameters, a distribution or a fixed value."""


def log_normal(median: float, factor: float) -> Distribution:
    """A log-normal distribution with about two thirds of its mass between median/factor and median·factor."""
    return dist.LogNormal(*as_float64([math.log(median), math.log(factor)]))


def gel_prior(law: StressLaw, given: LawPriors | None = None) -> tuple[dict[str, PriorEntry], dict[str, float]]:
    """Split a law's parameters into free ones, with their priors, and fixed ones, with their values.

    ``given`` overrides the law's own prior, which overrides the broad defaults.
    """
    broad = {
        "G": log_normal(3e3 if law.name == "qkv" else 1e4, 4),
        "mu": log_normal(0.1, 4),
        "alpha": log_normal(0.3, 4),
    }
    for name in given or {}:
        check_choice(f"parameter of {law.name}:", name, law.parameter_names)
    known = paper_prior(law) | broad | dict(law.prior) | dict(given or {})
    if missing := [name for name in law.parameter_names if name not in known]:
        raise ValueError(f"The law {law.name!r} needs priors for {missing}.")
    entries = {name: known[name] for name in law.parameter_names}
    fixed = {name: float(x) for name, x in entries.items() if isinstance(x, int | float)}
    if len(fixed) == len(entries):
        raise ValueError(f"Every parameter of {law.name} is fixed, which leaves nothing to learn.")
    return {name: cast(PriorEntry, x) for name, x in entries.items() if name not in fixed}, fixed


def from_scores(prior: Prior, z: Tensor) -> Params:
    """Transform normal scores z ``[..., P]`` to parameters θ = F⁻¹(Φ(z)), each ``[...]``.

    F is the prior's distribution function, so the prior of z is N(0, I).
    """
    quantiles = torch.special.ndtr(z.clamp(-7.5, 7.5)).unbind(-1)
    return {name: entry.icdf(u) for (name, entry), u in zip(prior.items(), quantiles)}

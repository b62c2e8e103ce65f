"""A batch of runs of a model: the values of its sites, and their densities."""

from collections.abc import Sequence
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import constraints

from .._utils.tensors import Params, as_rows
from ..distributions.atoms import OneOf
from ..distributions.utils import common_support
from ..sampling.transforms import is_countable
from .reader import SiteDensity

_NEIGHBOURS = 5


@dataclass(frozen=True)
class Draws:
    """A batch of runs of a model: each site's values ``[..., *event]`` and density of batch shape ``[...]``."""

    values: Params
    densities: dict[str, SiteDensity]
    observations: Sequence[str]
    log_weight: Tensor
    """The log likelihood ``[...]`` of the model's earlier data."""

    def of(self, sites: Sequence[str]) -> Params:
        """The values of some sites."""
        return {site: self.values[site] for site in sites}

    def outcomes(self) -> Params:
        """The observations that the run made, or else fresh draws of them."""
        return {
            site: self.values[site] if site in self.values else self.densities[site]() for site in self.observations
        }

    def log_prob(self, sites: Sequence[str]) -> Tensor:
        """The summed log density ``[...]`` of some sites."""
        terms = (self.densities[site].log_prob(self.values[site]).double() for site in sites)
        return sum(terms, torch.zeros_like(self.log_weight))

    @property
    def usable(self) -> Tensor:
        """A mask ``[...]`` of the rows whose simulation succeeded and whose observations are finite."""
        good = torch.ones_like(self.log_weight, dtype=torch.bool)
        for site in self.observations:
            density = self.densities[site]
            good = good & (sum_rightmost(self.values[site] * 0, density.event_dim) == 0)
            good = good if density.failed is None or density.left else good & ~density.failed
        return good

    def succeeded(self, sites: Sequence[str]) -> Tensor:
        """A mask ``[...]`` of the ``usable`` rows in which the log density of ``sites`` is not NaN.

        Use it when the observations were given and not drawn, since their values cannot then show a failure.
        """
        return self.usable & ~self.log_prob(sites).isnan()

    def support(self, site: str) -> constraints.Constraint:
        """The elementwise support of ``site``: the declared one, unless the draws leave it or are all integers."""
        declared, x = common_support(self.densities[site]), self.values[site][self.usable]
        hidden = self.densities[site].hidden[self.usable]
        if not (declared.check(x) | (sum_rightmost(hidden, declared.event_dim) > 0)).all():
            declared = constraints.real
        whole = not x.is_floating_point() or bool(((x == x.round()) & (x.abs() < 2**20)).all() and (~hidden).any())
        return constraints.integer_interval(-torch.inf, torch.inf) if whole and not declared.is_discrete else declared

    def is_implicit(self, site: str) -> bool:
        """Whether the site has no density: it is computed from others, or can only be sampled."""
        if isinstance(self.densities[site].core, dist.Delta):
            return not self.support(site).is_discrete
        if type(self.densities[site].core) in (dist.Normal, torch.distributions.Normal):  # the commonest, and large
            return False
        try:
            self.log_prob([site])
        except NotImplementedError:
            return True
        return False

    def has_atoms(self, site: str) -> bool:
        """Whether a site that is not discrete takes some value with positive probability, as a censored one does."""
        if is_countable(support := self.support(site)):
            return not support.is_discrete
        columns = as_rows(self.values[site][self.usable]).T
        always_hidden = as_rows(self.densities[site].hidden[self.usable]).all(0)
        return any(map(_has_atom, columns[~always_hidden].detach()))

    def sampling_support(self, site: str) -> constraints.Constraint:
        """The support of ``site`` for MCMC: ``OneOf`` for a constant or an empirical prior, or else ``support``."""
        declared, x = common_support(self.densities[site]), self.values[site]
        if isinstance(declared, OneOf):
            return declared
        return (
            OneOf(x[:1])
            if isinstance(self.densities[site].core, dist.Delta) and (x == x[0]).all()
            else self.support(site)
        )


def _has_atom(x: Tensor) -> bool:
    """Whether a value in ``x`` [N] recurs far more often than rounding explains, given the density around it."""
    levels, counts = x.unique(return_counts=True)
    if counts.max() < 3 or len(levels) < 2 * _NEIGHBOURS:
        return bool(counts.max() >= 3)
    index = torch.arange(len(levels))
    low, high = (index - _NEIGHBOURS).clamp_min(0), (index + _NEIGHBOURS).clamp_max(len(levels) - 1)
    total = counts.cumsum(0)
    others = total[high] - total[low] + counts[low] - counts
    chance = others * (torch.finfo(x.dtype).eps * levels.abs()).double() / (levels[high] - levels[low]).double()
    return bool((counts > 2 + 4 * chance + 12 * chance**0.25).any())

"""The latents of a model that already holds data, drawn from their posterior."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Params, join, take
from ..errors import EstimateWarning, NotApplicableError
from ..sampling.smc import Sampler
from ..sampling.transforms import is_countable
from .draws import Draws

_PARTICLES = 4096
_EVIDENCE_DRAWS = 50_000


class ConditionedLatents:
    """An endless supply of posterior draws. When the particles run out, Metropolis steps renew them.

    ``run(count, given)`` runs the model as far as its last latent or datum.
    """

    def __init__(self, run: Callable[[int, Params], Draws], latents: list[str]) -> None:
        self.run, self.latents = run, latents
        with seeded(0), torch.no_grad():
            prior = run(_PARTICLES, {})
            self.witness, self.weights = take(prior.of(latents), slice(64)), prior.log_weight[:64]
            self.origin = None
            if not (prior.log_weight == prior.log_weight[0]).all() or not prior.log_weight[0].isfinite():
                self.origin = Sampler(prior.of(latents), self._supports(prior), self._score)
            elif not torch.allclose(run(3, {}).log_weight[0], prior.log_weight[0]):
                raise NotApplicableError("The earlier data's log density is summed over the rows. Give one for each.")
        self.restart()

    def _supports(self, prior: Draws) -> dict[str, torch.distributions.constraints.Constraint]:
        supports = {site: prior.sampling_support(site) for site in self.latents}
        continuous = (site for site, support in supports.items() if not is_countable(support))
        if mixed := [site for site in continuous if prior.has_atoms(site) or prior.is_implicit(site)]:
            raise NotApplicableError(
                f"To condition on earlier data, {mixed} must be discrete or have a density. Write a spike and its "
                "slab as two sites."
            )
        return supports

    def _score(self, params: Params) -> tuple[torch.Tensor, torch.Tensor]:
        draws = self.run(len(params[self.latents[0]]), params)
        return draws.log_prob(self.latents), draws.log_weight

    @property
    def is_informative(self) -> bool:
        """False if the data are equally likely whatever the latents, as when a root site is fixed."""
        return self.origin is not None

    def is_current(self) -> bool:
        """Whether ``run`` still scores the data as it did. That may change with the design."""
        with seeded(0), torch.no_grad():
            again = self.run(len(self.weights), self.witness)
            fresh = self.run(_PARTICLES, {}).of(self.latents)
        same_prior = all(torch.equal(fresh[site][: len(x)], x) for site, x in self.witness.items())
        return same_prior and torch.allclose(again.log_weight, self.weights, rtol=1e-5, atol=1e-5)

    def restart(self) -> None:
        """Go back to the first particles, so that every design can get the same draws."""
        self.sampler, self.stock = copy.copy(self.origin), take(self.witness, slice(0))

    def draw(self, count: int) -> Params:
        """``count`` draws, each latent ``[count, *event]``."""
        assert self.sampler is not None
        while len(self.stock[self.latents[0]]) < count:
            with torch.no_grad():
                stuck = self.sampler.move(0.8)
            if stuck > 0.3:
                warn(
                    "The posterior given the model's earlier data is hard to sample, so its draws repeat and the EIG "
                    "may be too low. Fit that posterior first, and use it as the prior.",
                    EstimateWarning,
                )
            self.stock = join(self.stock, self.sampler.particles().params)
        drawn, self.stock = take(self.stock, slice(count)), take(self.stock, slice(count, None))
        return drawn

    @cached_property
    def evidence(self) -> tuple[float, float]:
        """The log evidence of the data, and its standard error."""
        if self.origin is None:
            return float(self.weights[0]), 0.0
        with seeded(0), torch.no_grad():
            return self.origin.refined_evidence(_EVIDENCE_DRAWS)

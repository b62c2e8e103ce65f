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
    """A stream of draws from the latents' posterior given a model's earlier data, by sequential Monte Carlo.

    The particles are tempered from the prior. When they run out, Metropolis–Hastings steps renew them. ``run(count,
    given)`` runs ``count`` rows of the model, with the sites ``given``, as far as its last latent or datum.
    """

    def __init__(self, run: Callable[[int, Params], Draws], latents: list[str]) -> None:
        self.run, self.latents = run, latents
        with seeded(0), torch.no_grad():
            prior = run(_PARTICLES, {})
            self.reference_draws, self.reference_log_weights = take(prior.of(latents), slice(64)), prior.log_weight[:64]
            self.initial_sampler = None
            if not (prior.log_weight == prior.log_weight[0]).all() or not prior.log_weight[0].isfinite():
                self.initial_sampler = Sampler(prior.of(latents), self._supports(prior), self._score)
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
        """Whether the data's likelihood depends on the latents. It does not when, say, a root site is fixed."""
        return self.initial_sampler is not None

    def is_current(self) -> bool:
        """Whether ``run`` still gives the same prior draws and data likelihoods, which may change with the design."""
        with seeded(0), torch.no_grad():
            again = self.run(len(self.reference_log_weights), self.reference_draws)
            fresh = self.run(_PARTICLES, {}).of(self.latents)
        same_prior = all(torch.equal(fresh[site][: len(x)], x) for site, x in self.reference_draws.items())
        return same_prior and torch.allclose(again.log_weight, self.reference_log_weights, rtol=1e-5, atol=1e-5)

    def restart(self) -> None:
        """Reset the stream to the first particles, so that designs can share common random numbers."""
        self.sampler, self.buffer = copy.copy(self.initial_sampler), take(self.reference_draws, slice(0))

    def draw(self, count: int) -> Params:
        """The next ``count`` posterior draws, each latent ``[count, *event]``."""
        assert self.sampler is not None
        while len(self.buffer[self.latents[0]]) < count:
            with torch.no_grad():
                stuck = self.sampler.move(0.8)
            if stuck > 0.3:
                warn(
                    "The posterior given the model's earlier data is hard to sample, so its draws repeat and the EIG "
                    "may be too low. Fit that posterior first, and use it as the prior.",
                    EstimateWarning,
                )
            self.buffer = join(self.buffer, self.sampler.particles().params)
        drawn, self.buffer = take(self.buffer, slice(count)), take(self.buffer, slice(count, None))
        return drawn

    @cached_property
    def evidence(self) -> tuple[float, float]:
        """The log evidence of the data, and its standard error."""
        if self.initial_sampler is None:
            return float(self.reference_log_weights[0]), 0.0
        with seeded(0), torch.no_grad():
            return self.initial_sampler.refined_evidence(_EVIDENCE_DRAWS)

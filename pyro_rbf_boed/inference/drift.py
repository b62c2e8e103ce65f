"""A particle filter for parameters that drift, as Gaussian random walks, beside others that are constant."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._utils.tensors import Numbers, Params, as_float64, as_rows, check_choice
from ..distributions.circle import Circle
from ..errors import NotApplicableError
from ..models.data import Data
from ..models.joint import JointModel
from ..sampling.chains import Particles
from ..sampling.mixture import Mixture
from ..sampling.mixture_fitting import fit_mixture
from ..sampling.proposal import USUAL
from ..sampling.smc import Sampler
from ..sampling.transforms import FEW_PARAMETERS, Unconstrain, Whitening
from .checks import surprise
from .weighted import WeightedPosterior


def parse_drift(joint: JointModel, drift: Mapping[str, Numbers]) -> tuple[Params, ...]:
    """For each rival model, the standard deviation ``[*event]`` of a step of each of its parameters that drifts.

    A key of ``drift`` is a site, or the name of a parameter in every rival model that has it.
    """
    if joint.is_random:
        raise NotApplicableError("Drift needs a likelihood, which a random simulator does not have.")
    if not isinstance(drift, Mapping):
        raise TypeError(f"drift must name the parameters, as in {{'level': 0.1}}, not be {drift!r}.")
    names = [
        {x: x for x in rival.latents} | {f"{rival.name}.{x}": x for x in rival.latents if rival.name}
        for rival in joint.rivals
    ]
    for key in drift:
        check_choice("drifting parameter", key, list(dict.fromkeys(x for own in names for x in own)))
    found = tuple({own[key]: as_float64(sd) for key, sd in drift.items() if key in own} for own in names)
    for rival, steps in zip(joint.rivals, found):
        draws = rival.prior_draws.of(rival.latents)
        space = Unconstrain(draws, rival.supports)
        if not space.continuous == space.rows(draws).shape[1] <= FEW_PARAMETERS:
            raise NotApplicableError(f"Drift needs continuous parameters, and at most {FEW_PARAMETERS} of them.")
        for name, sd in steps.items():
            if space.shapes[name] != (shape := draws[name].shape[1:]):
                raise NotApplicableError(f"The elements of {name} are tied together, so they cannot drift freely.")
            if not ((sd >= 0) & sd.isfinite()).all() or sd.shape not in ((), shape):
                raise ValueError(
                    f"The drift of {name} must be a standard deviation, for all or each element, not {sd.tolist()}."
                )
    return found


class _FittedDensity:
    """A Gaussian mixture fitted to equally weighted ``draws`` of the latents of ``rival``, once unconstrained."""

    def __init__(self, rival: JointModel, draws: Params, sizes: tuple[int, ...] = USUAL) -> None:
        self.space = Unconstrain(draws, rival.supports)
        self.x = self.space.rows(draws)
        self.mixture: Mixture = fit_mixture(self.x, sizes, 8)

    def log_prob(self, params: Params) -> Tensor:
        return self.mixture.log_prob(x := self.space.rows(params)) - self.space.params(x)[1]

    def sample(self) -> Params:
        """Draw as many new samples as were fitted, with the same mean and covariance, to add little noise."""
        x = self.mixture.sample(len(self.x))
        x = Whitening.of(self.x).inverse(Whitening.of(x)(x))
        return self.space.params(x.where(self.space.params(x)[1].isfinite()[:, None], self.x))[0]


@dataclass(frozen=True)
class DriftingPosterior(WeightedPosterior):
    """The filtering distribution p(θₜ | y₁, …, yₜ), where some parameters take a Gaussian step between updates.

    Earlier data were made by other values, so no Metropolis step can go back to them. When the weights degenerate, a
    Gaussian mixture is fitted to the particles and they are drawn afresh from it, as in the Gaussian sum particle
    filter (Kotecha and Djurić, 2003). The particles' ``log_likelihood`` is that of the data since then.
    """

    steps: tuple[Params, ...] = ()
    """For each rival model, the standard deviation ``[*event]`` of one step of each parameter that drifts."""
    drifts: ClassVar[bool] = True

    def advanced(self) -> Self:
        """The filter's prediction step: move each drifting parameter by one step of its random walk.

        A step that would leave the support is rejected. There is no step before the first data, since the prior is that
        of the values at the first measurement.
        """
        if self.data is None:
            return self
        particles = []
        for rival, old, steps in zip(self.joint.rivals, self.particles, self.steps):
            params = dict(old.params)
            for name, sd in steps.items():
                x, support = params[name], rival.supports[name]
                moved = (x + sd * torch.randn(x.shape, dtype=torch.float64)).to(x)
                moved = support.wrap(moved) if isinstance(support, Circle) else moved
                inside = as_rows(support.check(moved)).all(1)
                params[name] = moved.where(inside.view(-1, *[1] * (x.dim() - 1)), x)
            particles.append(old._replace(params=params))
        return replace(self, particles=tuple(particles), memo={})

    def reweighted(self) -> Self:
        """Return the posterior unchanged: earlier data came from earlier values, and cannot be scored again."""
        return self

    def _moved(self) -> Self:
        found = [
            Particles(_FittedDensity(rival, x.params).sample(), torch.zeros_like(x.log_likelihood), x.log_evidence)
            for rival, x in zip(self.joint.rivals, self.resampled.particles)
        ]
        return self.moved_to(replace(self, particles=tuple(found)))

    def tempered(self, new: Data) -> Self:
        if self.data is None:
            return super().tempered(new)
        found = [self._tempered(index, x, new) for index, x in enumerate(self.resampled.particles)]
        return self.moved_to(replace(self, particles=tuple(found), data=self.data.join(new)))

    def _tempered(self, index: int, old: Particles, new: Data) -> Particles:
        if old.log_evidence == -math.inf:
            return old
        density = _FittedDensity(rival := self.joint.rivals[index], old.params)
        sampler = Sampler(
            density.sample(), rival.supports, lambda x: (density.log_prob(x), self.log_likelihood(index, x, new))
        )
        return sampler.particles()._replace(log_evidence=old.log_evidence + sampler.log_evidence)

    def surprise(self, after: Self, new: Data) -> float:
        # A Gaussian fitted to the particles stands for the density that the earlier data left.
        index = int(after.log_joint.argmax())
        density = _FittedDensity(self.joint.rivals[index], self.resampled.particles[index].params, (1,))
        before, now = self.resampled, after.resampled
        params = now.particles[index].params
        known = density.log_prob(before.particles[index].params)
        return surprise(before, now, new, (known, density.log_prob(params) + self.log_likelihood(index, params, new)))

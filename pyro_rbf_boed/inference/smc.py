"""Tempered sequential Monte Carlo: batched, free of gradients, and good for many-peaked posteriors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import biject_to

from ..errors import NotApplicableError, UnexplainedDataError
from ..model.priors import Prior
from ..tensors import Params, as_rows, take
from .mixture import Mixture

_MOST_STAGES = 60


class Particles(NamedTuple):
    """Equally weighted posterior draws, and the log evidence."""

    params: Params
    log_likelihood: Tensor
    log_evidence: float


class Unconstrained:
    """A prior's parameters as rows ``[N, P]`` of real numbers."""

    def __init__(self, prior: Prior) -> None:
        if discrete := [name for name, support in prior.supports.items() if support.is_discrete]:
            raise NotApplicableError(f"{discrete} is discrete. Write the choices as Experiment.from_models.")
        self.prior, self.maps = prior, {name: biject_to(support) for name, support in prior.supports.items()}
        self.shapes = {name: torch.Size(self.maps[name].inverse_shape(prior.event_shapes[name])) for name in prior}

    def rows(self, params: Params) -> Tensor:
        """From parameters ``[N, *event]``."""
        return torch.cat([as_rows(transform.inv(params[name])) for name, transform in self.maps.items()], 1)

    def params(self, x: Tensor) -> tuple[Params, Tensor]:
        """The parameters, and the prior's log density ``[N]`` over the rows."""
        params, volume = {}, x.new_zeros(len(x))
        for (name, shape), part in zip(self.shapes.items(), x.split([s.numel() for s in self.shapes.values()], 1)):
            u = part.reshape(len(x), *shape)
            params[name] = self.maps[name](u)
            volume = volume + as_rows(self.maps[name].log_abs_det_jacobian(u, params[name])).sum(1)
        # Far out, the map can round onto the edge of the support, where a prior refuses to be evaluated.
        inside = self.rows(params).isfinite().all(1)
        log_prior = torch.full_like(volume, -math.inf)
        if inside.any():
            log_prior[inside] = self.prior.log_prob(take(params, inside)) + volume[inside]
        return params, log_prior


def _next_power(log_likelihood: Tensor, room: float) -> float:
    """The largest step, up to ``room``, that leaves half of the living particles effective."""
    alive = log_likelihood[log_likelihood.isfinite()]

    def surplus(log_step: float) -> float:
        weights = (math.exp(log_step) * (alive - alive.max())).softmax(0)
        return 1 / float(weights.square().sum()) - len(alive) / 2

    return room if surplus(math.log(room)) >= 0 else math.exp(brentq(surplus, -700, math.log(room), xtol=1e-3))


def temper(prior: Prior, log_likelihood: Callable[[Params], Tensor], count: int, moves: int = 4) -> Particles:
    """Carry ``count`` prior draws to the posterior through the powers of the likelihood.

    After each resampling come ``moves`` Metropolis steps, most of them independent draws from a mixture
    fitted to the particles, and more while few are accepted. A failed simulation has likelihood zero.
    """
    space = Unconstrained(prior)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        params, log_prior = space.params(x)
        inside, scores = log_prior.isfinite(), torch.full_like(log_prior, -math.inf)
        if inside.any():
            found = log_likelihood(take(params, inside))
            scores[inside] = found.double().nan_to_num(-math.inf, -math.inf, -math.inf)
        return log_prior, scores

    x = space.rows(prior.sample(count))
    log_prior, scores = evaluate(x)
    if scores.isfinite().sum() < 2:
        raise UnexplainedDataError(f"The data are impossible under all {count} draws from the prior.")
    power = log_evidence = 0.0
    for _ in range(_MOST_STAGES):
        step = _next_power(scores, 1 - power)
        power, weights = power + step, step * scores
        log_evidence += float(weights.logsumexp(0)) - math.log(count)
        positions = (torch.arange(count) + torch.rand((), dtype=torch.float64)) / count
        kept = torch.searchsorted(weights.softmax(0).cumsum(0), positions).clamp(max=count - 1)
        x, log_prior, scores = x[kept], log_prior[kept], scores[kept]

        fitted = Mixture.fit(x, (1, 4))
        # Wider copies of the components keep the tails within reach.
        proposal = Mixture(
            torch.cat([fitted.log_weights, fitted.log_weights - 1.5]),
            fitted.means.repeat(2, 1),
            torch.cat([fitted.covariances, 4 * fitted.covariances]),
        ).distribution()
        travelled = 0.0
        for move in range(4 * moves):
            if move % 3 < 2:
                trial = proposal.sample((count,))
                balance = proposal.log_prob(x) - proposal.log_prob(trial)
            else:  # differential evolution, at scales that suit both thin ridges and far peaks
                scale = 10 ** (-1.5 * torch.rand(count, 1, dtype=torch.float64))
                trial, balance = x + scale * (x[torch.randperm(count)] - x[torch.randperm(count)]), 0.0
            trial_prior, trial_scores = evaluate(trial)
            ratio = trial_prior - log_prior + power * (trial_scores - scores) + balance
            accept = torch.rand(count, dtype=torch.float64).log() < ratio
            x = trial.where(accept[:, None], x)
            log_prior, scores = trial_prior.where(accept, log_prior), trial_scores.where(accept, scores)
            travelled += float(accept.double().mean())
            if move + 1 >= moves and travelled > 0.3 * moves:
                break
        if power >= 1 - 1e-12:
            order = torch.randperm(count)
            return Particles(space.params(x[order])[0], scores[order], log_evidence)
    raise UnexplainedDataError(
        "The data lie so far from anything that the prior predicts that the sampler could not reach them. "
        "Check their units, the noise level and the prior."
    )

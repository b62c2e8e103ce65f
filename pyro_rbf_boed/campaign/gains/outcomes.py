"""The one-step EIG as a sum over the outcomes: all of them if they are few, or else a stratified sample."""

import math
from functools import reduce
from typing import cast

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.special import ndtr

from ..._utils.tensors import all_finite
from ...distributions.density import Density
from ...distributions.utils import is_stock
from ...sampling.smc import resample
from .predictions import Gains, Predictions
from .reuse import latin_hypercube
from .smoothing import TargetSmoother

_MOST_ENUMERATED, _MOST_FLOATS = 128, 2**23
_PARTICLES_EACH, _LEAST_SAMPLED, _MOST_SAMPLED = 24, 14, 48  # outcomes of one reading; of more, three times as many
_LEAST_RATIO = 0.01  # a floor under smoothed density ratios, which may dip under 0
_OUTERMOST = 3.3  # the normal score of the last stratum's edge
# In nats. Past the first, too few outcomes are sampled to rank designs; past the second, the posterior of a target is
# too sharp to smooth; and past the third, each outcome leaves too few particles to show it.
_MOST_SAMPLED_GAIN, _MOST_TARGET_GAIN, _MOST_TOTAL_GAIN = 0.3, 0.8, 3.5


def enumerated_gains(predictions: Predictions) -> Gains | None:
    """The exact EIG under the particles, if there are few outcomes, as for a yes or a no; otherwise None."""
    if (likelihoods := predictions.table(_likelihoods)) is None:
        return None
    chances = likelihoods @ predictions.weights
    return _gains(predictions, likelihoods / chances[..., None].clamp_min(1e-300), chances, math.inf)


def _likelihoods(predictions: Predictions) -> Tensor | None:
    """The probability ``[K, G, n]`` of each of the G possible outcomes; None unless they are few."""
    tables, size = [], 1
    for density in predictions.densities:
        if not density.core.has_enumerate_support:
            return None
        try:
            support = density.core.enumerate_support(expand=False)
        except NotImplementedError:  # as for a number of trials that varies
            return None
        readings = density.core.batch_shape[2:].numel() * (1 + len(predictions.pending))
        size *= len(support) ** min(readings, _MOST_ENUMERATED)
        if size > _MOST_ENUMERATED or size * density.batch_shape.numel() > _MOST_FLOATS:
            return None
        if is_stock(density.core, dist.Bernoulli):  # its log_prob is slow
            table = torch.stack([1 - (yes := density.core.probs.double().expand(density.core.batch_shape)), yes])
        else:
            table = density.core.log_prob(support).double().exp()
        table = table.reshape(len(support), *density.batch_shape, -1)
        table = predictions.with_pending(table.movedim(0, -1).flatten(2)).unflatten(2, (readings, -1))
        tables += table.permute(2, 0, 3, 1).unbind()
    return reduce(lambda x, y: (x[:, :, None] * y[:, None]).flatten(1, 2), tables).contiguous()


def sampled_gains(predictions: Predictions) -> Gains | None:
    """The EIG by Monte Carlo over a few outcomes at each design, with each outcome's posterior on all the particles.

    It suits a small EIG, and is None where it does not apply. The outcomes of a single reading are stratified quantiles
    of its predictive distribution, with narrower strata in the tails.
    """
    if not predictions.densities:
        return None
    weights, count = predictions.weights, len(predictions.designs)
    outcomes = [_outcomes(density, count) for density in predictions.densities]
    size = min(max(len(weights) // _PARTICLES_EACH, _LEAST_SAMPLED), _MOST_SAMPLED)
    width = sum(y[0, 0].numel() for y in outcomes)
    if width == 1 and len(outcomes[0]) == count:
        edges = ndtr(torch.linspace(-_OUTERMOST, _OUTERMOST, size - 1, dtype=torch.float64))
        edges = torch.cat([edges.new_zeros(1), edges, edges.new_ones(1)])
        order, middles = outcomes[0].flatten(1).argsort(1), ((edges[1:] + edges[:-1]) / 2).repeat(count, 1)
        ranks = torch.searchsorted(weights[order].cumsum(1), middles).clamp_max(len(weights) - 1)
        rows, chances = order.gather(1, ranks), edges.diff()
    else:
        rows, chances = resample(weights.log(), 3 * size)[None], weights.new_full((3 * size,), 1 / (3 * size))
    if len(outcomes[0]) * len(chances) * len(weights) * width > _MOST_FLOATS:
        return None
    chosen = (y[torch.arange(len(y))[:, None], rows].transpose(0, 1)[:, :, None] for y in outcomes)
    each = (density.log_prob(y).double() for density, y in zip(predictions.densities, chosen))
    scores = sum(each, torch.zeros(())).transpose(0, 1)
    ratios = _ratios(scores[:count] + scores[count:].sum(0), weights)
    if (found := _gains(predictions, ratios, chances, _MOST_SAMPLED_GAIN)) is None or not predictions.num_paid:
        return found
    # A difference of two sampled gains would be mostly noise. This is the divergence of one posterior from the other.
    paid = _ratios(scores[count : count + predictions.num_paid].sum(0, keepdim=True), weights)
    if predictions.joint.nuisances:
        smoother = cast(TargetSmoother, TargetSmoother.of(predictions))
        ratios, paid = (smoother(x).clamp_min(_LEAST_RATIO) for x in (ratios, paid))
    return found._replace(value=((ratios * (ratios / paid).log() - ratios + paid) @ weights * chances).sum(1))


def _ratios(scores: Tensor, weights: Tensor) -> Tensor:
    """The density ratios p(θ | y)/p(θ), ``[..., n]``, from log likelihoods ``scores`` [..., n] and ``weights`` [n]."""
    likelihoods = (scores - scores.amax(-1, keepdim=True)).clamp_min_(-60).exp_()
    return likelihoods / (likelihoods @ weights)[..., None]


def _outcomes(density: Density, count: int) -> Tensor:
    """A draw ``[K + q, n, *event]`` from ``density``, on common random numbers at the first ``count`` = K designs.

    The draws are independent if the distribution has no quantile function.
    """
    shape = density.core.batch_shape
    first, *others = (latin_hypercube(shape[1:]) for _ in range(1 + shape[0] - count))
    found = density.at_quantiles(torch.stack([first] * count + others))
    return density.sample() if found is None else found


def _gains(predictions: Predictions, ratios: Tensor, chances: Tensor, limit: float) -> Gains | None:
    """The EIG ``[K]`` as the mean KL divergence of the next posterior from the present one; None if it is not finite.

    ``ratios`` [K, G, n] are p(θ | y)/p(θ) for G outcomes, whose probabilities are ``chances`` [..., G]. Without
    nuisance parameters the estimate is trusted up to ``limit`` nats. With them it is that of ``TargetSmoother``.
    """
    joint, weights = predictions.joint, predictions.weights
    total = ((ratios * ratios.clamp_min(1e-300).log()) @ weights * chances).sum(1)
    if not all_finite(total):
        return None
    if not joint.nuisances:
        return Gains(total, total <= limit)
    if (smoother := TargetSmoother.of(predictions)) is None:
        return None
    gains, is_resolved = smoother.gains(ratios, chances)
    return Gains(gains.minimum(total), is_resolved & (gains <= _MOST_TARGET_GAIN) & (total <= _MOST_TOTAL_GAIN))

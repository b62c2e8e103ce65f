"""Find posterior modes, and the Gaussians at them, by damped Gauss–Newton steps on finite differences."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .curvature import is_gaussian, least_squares, residuals, sampled_scores
from .integrand import Integrand

_STEP = 0.01  # of the posterior's width
_FIRST_STEP = 1e-3  # of the prior's
_SETTLED, _LAST = 0.2, 0.7  # nats left to gain


class Modes(NamedTuple):
    """Gaussians in the continuous latents, each with values of the discrete ones."""

    x: Tensor  # [N, P]
    root: Tensor  # [N, C, C], whose columns are the axes
    height: Tensor  # [N], log prior + log likelihood
    slope: Tensor  # [N, C], of that along the axes


def _local(integrand: Integrand, rows: Tensor, x: Tensor, steps: Tensor, rough: bool) -> Modes:
    size = integrand.space.continuous
    near = x[:, None].repeat(1, size + 1, 1)
    near[:, 1:, :size] += steps.mT
    draws, prior = integrand.run(rows.repeat_interleave(size + 1), near.flatten(0, 1))
    value = (prior + draws.log_weight - (integrand.log_evidence or 0.0)).view(-1, size + 1)
    factors = [steps.mT]  # the prior's precision is about the identity
    for site in integrand.scored:
        density = draws.densities[site]
        pair = residuals(density, draws.values[site])
        own, factor = least_squares(*pair, size + 1) if pair else (value, steps[..., :0])
        if not (rough and pair) and not is_gaussian(density):
            own, scores = draws.log_prob([site]).view(-1, size + 1), sampled_scores(density, size + 1)
            # A flat density, such as the uniform, shows no width in its scores.
            flat = scores.nan_to_num(0, 0, 0).norm(dim=(1, 2)) < factor.norm(dim=(1, 2)) / 100
            factor = torch.cat([scores, factor.where(flat[:, None, None], 0.0)], 2)
        value = value + own
        factors.append(factor.nan_to_num(0, 0, 0).masked_fill(prior.view(-1, size + 1, 1)[:, 1:].isinf(), 0))
    precision = sum((factor @ factor.mT for factor in factors), x.new_zeros(()))
    diagonal = precision.diagonal(dim1=1, dim2=2)
    lower, broken = torch.linalg.cholesky_ex(precision + 1e-13 * diagonal.diag_embed())
    inverse = torch.linalg.solve_triangular(lower, torch.eye(size).to(x), upper=False)
    slope = (value[:, 1:] - value[:, :1] + diagonal / 2).nan_to_num(0, 0, 0)  # a forward difference holds some bend
    root = steps @ inverse.mT
    sound = (broken == 0) & root.flatten(1).isfinite().all(1) & value[:, 0].isfinite()
    return Modes(
        x,
        root.where(sound[:, None, None], torch.eye(size).to(x)),
        value[:, 0].where(sound, -math.inf),
        (inverse @ slope[..., None])[..., 0].where(sound[:, None], 0.0),
    )


def _linearise(integrand: Integrand, rows: Tensor, x: Tensor, rough: bool, root: Tensor | None = None) -> Modes:
    """The Gaussians that touch the posteriors of the outer ``rows`` [N] at ``x`` [N, P].

    With ``rough``, any noise is taken to be Gaussian, which gives a slope however far away the data are.
    """
    size = integrand.space.continuous
    steps = _FIRST_STEP * torch.eye(size).to(x).expand(len(x), -1, -1) if root is None else _STEP * root
    chunks = zip(*(part.split(max(1, integrand.chunk // (size + 1))) for part in (rows, x, steps)))
    return Modes(*map(torch.cat, zip(*(_local(integrand, own, at, near, rough) for own, at, near in chunks))))


def descend(integrand: Integrand, rows: Tensor, x: Tensor, rough: bool, num_steps: int) -> Modes:
    """The modes nearest to ``x``. A start that cannot catch up with another of its row is left where it is."""
    modes, size = _linearise(integrand, rows, x.clone(), rough), integrand.space.continuous
    damping, reach, active = x.new_zeros(len(x)), x.new_ones(len(x)), torch.arange(len(x))
    for _ in range(num_steps):
        x, root, height, slope = (part[active] for part in modes)
        system = torch.eye(size).to(x) + damping[active, None, None] * root.mT @ root
        move = torch.linalg.solve_ex(system, slope)[0] * reach[active, None]
        shift, gain = (root @ move[..., None])[..., 0], (slope * move).sum(1) / 2
        best = x.new_full((int(rows.max()) + 1,), -math.inf).scatter_reduce(0, rows, modes.height, "amax")
        last = (gain <= _LAST) & (damping[active] == 0)  # a short step on even ground needs no check
        going = (
            ~last & (gain > _SETTLED) & (height + 2 * slope.square().sum(1) * reach[active] + 10 > best[rows[active]])
        )
        modes.x[active[last], :size] += shift[last]
        modes.height[active[last]] += gain[last]
        active, x, root, height, move, shift, gain = (z[going] for z in (active, x, root, height, move, shift, gain))
        if not len(active):
            break
        x[:, :size] += shift
        trial = _linearise(integrand, rows[active], x, rough, root)
        ratio = (trial.height - height) / gain
        for part, new in zip(modes, trial):
            part[active[ratio > 0]] = new[ratio > 0]
        # This much more damping about halves a step.
        firmer = 3 * damping[active] + move.square().sum(1) / shift.square().sum(1) * (reach[active] == 1)
        damping[active] = torch.where(ratio > 0.25, damping[active] / 6, firmer)
        if not rough:  # heavy tails bend far less than their Fisher information says
            reach[active] = torch.where(ratio > 1.5, 4 * reach[active], (reach[active] / 4).clamp_min(1))
    return modes

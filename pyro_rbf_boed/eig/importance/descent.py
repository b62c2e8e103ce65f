"""The modes of each outcome's posterior, and the Gaussians at them, by Gauss–Newton on finite differences."""

import torch
from torch import Tensor

from ...inference.fisher import whitened_jacobian
from ...inference.linearization import LevenbergMarquardt, Linearization, differences, fisher_information, stencil
from .integrand import Integrand

_STEP = 0.01  # of the posterior's width
_FIRST_STEP = 1e-3  # of the prior's
_PROBES = 16
_INFORMED = 0.05  # an eigenvalue of the Fisher information, where the prior's precision is 1


def find_modes(
    integrand: Integrand, rows: Tensor, x: Tensor, as_gaussian: bool, num_steps: int, groups: Tensor | None = None
) -> Linearization:
    """The modes nearest to the starts ``x`` [N, P], in the posteriors of the outer draws ``rows`` [N].

    With ``as_gaussian``, any noise is treated as Gaussian, which gives a slope however far away the data are. A start
    is abandoned once it cannot catch up with another of its ``groups`` [N], by default the ``rows``. If the integrand
    has r ``axes``, the points move only along those, and the result's roots ``[N, r, r]`` are in that basis.
    """
    axes = integrand.axes
    size = integrand.space.continuous if axes is None else axes.shape[1]

    def linearize(starts: Tensor, points: Tensor, root: Tensor | None) -> Linearization:
        steps = _FIRST_STEP * torch.eye(size).to(x).expand(len(points), -1, -1) if root is None else _STEP * root
        parts = []
        for own, at, near in zip(*(z.split(max(1, integrand.chunk // (size + 1))) for z in (starts, points, steps))):
            latents = stencil(at, near) if axes is None else (stencil(at, near) @ axes.T).add_(x[own, None])
            parts.append(_linearize(integrand, rows[own], at, near, latents, as_gaussian))
        return Linearization(*map(torch.cat, zip(*parts)))

    ascend = LevenbergMarquardt(num_steps, heavy_tails=not as_gaussian)
    groups = rows if groups is None else groups
    if axes is None:
        return ascend(linearize, x, groups)
    found = ascend(linearize, x.new_zeros(len(x), size), groups)
    return found._replace(x=x + found.x @ axes.T)


def informed_axes(integrand: Integrand) -> Tensor | None:
    """An orthonormal basis ``[P, r]`` of the directions that the readings inform most; None unless r ≤ P/3.

    They are the leading eigenvectors of the Fisher information, averaged over a few random points (Cui et al., 2014).
    There are as many as are informed at any one point, and so no more than there are readings. What the spread of
    Gaussian noise tells is left out, since a Laplace approximation is poor along an unknown noise level. All the P
    latents must be continuous.
    """
    size, jacobians = integrand.space.continuous, []
    steps = _FIRST_STEP * torch.eye(size).double()
    for probe, x in enumerate(torch.randn(_PROBES if integrand.scored else 0, 1, size).double()):
        draws, prior = integrand.run(torch.full((size + 1,), probe % integrand.count), stencil(x, steps)[0])
        sites = [(draws.densities[site], draws.values[site]) for site in integrand.scored]
        jacobian = torch.cat([whitened_jacobian(fn, y, size + 1, True)[1][0, :, : y[0].numel()] for fn, y in sites], 1)
        if prior.isfinite().all() and jacobian.isfinite().all():
            left, lengths, _ = torch.linalg.svd(jacobian / _FIRST_STEP, full_matrices=False)
            # On a log scale, so that one steep point does not decide.
            jacobians.append((left * lengths.square().log1p().sqrt())[:, lengths.square() > _INFORMED])
    rank = max((jacobian.shape[1] for jacobian in jacobians), default=0)
    if not 0 < rank <= size / 3:
        return None
    return torch.linalg.svd(torch.cat(jacobians, 1), full_matrices=False)[0][:, :rank].contiguous()


def _linearize(
    integrand: Integrand, rows: Tensor, x: Tensor, steps: Tensor, latents: Tensor, as_gaussian: bool
) -> Linearization:
    """The Gaussians at n points ``x``, whose stencils of ``steps`` [n, C, C] lie at ``latents`` [n, 1 + C, P]."""
    count = latents.shape[1]
    draws, prior = integrand.run(rows.repeat_interleave(count), latents.flatten(0, 1))
    log_density = (prior + draws.log_weight - (integrand.log_evidence or 0.0)).view(-1, count)
    precision, outside = fisher_information(steps.mT), prior.view(-1, count, 1)[:, 1:].isinf()  # the prior is N(0, I)
    for site in integrand.scored:
        own, jacobian = whitened_jacobian(draws.densities[site], draws.values[site], count, as_gaussian)
        log_density = log_density + own
        precision = precision + fisher_information(jacobian.nan_to_num(0, 0, 0).masked_fill(outside, 0))
    # A forward difference holds half of the curvature along its step.
    gradient = (differences(log_density) + precision.diagonal(dim1=1, dim2=2) / 2).nan_to_num(0, 0, 0)
    return Linearization.from_precision(x, log_density[:, 0], gradient, precision, steps)

"""The modes of each outcome's posterior, and the Gaussians at them, by Gauss–Newton on finite differences."""

import torch
from torch import Tensor

from ...inference.fisher import whitened_jacobian
from ...inference.linearization import LevenbergMarquardt, Linearization, differences, fisher_information, stencil
from .integrand import Integrand

_STEP = 0.01  # of the posterior's width
_FIRST_STEP = 1e-3  # of the prior's


def find_modes(integrand: Integrand, rows: Tensor, x: Tensor, as_gaussian: bool, num_steps: int) -> Linearization:
    """The modes nearest to the starts ``x`` [N, P], in the posteriors of the outer draws ``rows`` [N].

    With ``as_gaussian``, any noise is treated as Gaussian, which gives a slope however far away the data are.
    """
    size = integrand.space.continuous

    def linearize(starts: Tensor, points: Tensor, root: Tensor | None) -> Linearization:
        steps = _FIRST_STEP * torch.eye(size).to(x).expand(len(points), -1, -1) if root is None else _STEP * root
        chunks = zip(*(part.split(max(1, integrand.chunk // (size + 1))) for part in (rows[starts], points, steps)))
        parts = (_linearize(integrand, own, at, near, as_gaussian) for own, at, near in chunks)
        return Linearization(*map(torch.cat, zip(*parts)))

    return LevenbergMarquardt(num_steps, heavy_tails=not as_gaussian)(linearize, x, rows)


def _linearize(integrand: Integrand, rows: Tensor, x: Tensor, steps: Tensor, as_gaussian: bool) -> Linearization:
    count = integrand.space.continuous + 1
    draws, prior = integrand.run(rows.repeat_interleave(count), stencil(x, steps).flatten(0, 1))
    log_density = (prior + draws.log_weight - (integrand.log_evidence or 0.0)).view(-1, count)
    precision, outside = fisher_information(steps.mT), prior.view(-1, count, 1)[:, 1:].isinf()  # the prior is N(0, I)
    for site in integrand.scored:
        own, jacobian = whitened_jacobian(draws.densities[site], draws.values[site], count, as_gaussian)
        log_density = log_density + own
        precision = precision + fisher_information(jacobian.nan_to_num(0, 0, 0).masked_fill(outside, 0))
    # A forward difference holds half of the curvature along its step.
    gradient = (differences(log_density) + precision.diagonal(dim1=1, dim2=2) / 2).nan_to_num(0, 0, 0)
    return Linearization.from_precision(x, log_density[:, 0], gradient, precision, steps)

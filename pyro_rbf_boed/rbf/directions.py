"""Relevance of each of many inputs, and the active subspace: the few directions in which outputs are nonlinear."""

import math

import torch
from torch import Tensor

from .regression import GaussianFeatures, RidgeRegression
from .subspace import Subspace, SubspaceRegression, principal_components

_COMPONENTS = 12  # of the outputs, from which the directions are found
_DIMENSIONS, _LENGTHS = (1, 2, 3, 5), (0.6, 1.5)
_LEAST_GAIN = 1.25  # the factor by which a curved fit must cut the held-out error, since each direction slows the EIG
_MOST_UNKNOWNS, _STEPS = 1200, 25  # of the Gauss–Newton method


def find_subspace(nodes: Tensor, values: Tensor, units: Tensor, size: int, jacobians: Tensor | None = None) -> Subspace:
    """Choose the hyperparameters of a ``SubspaceRegression`` of ``values`` [B, F] at ``nodes`` [B, size + S].

    Directions are found from four fifths of the nodes, and kept only if they clearly cut the error on the others.

    Args:
        units: ``[F]``, factors that put the values in noise units.
        size: the number P of coordinates that are parameters.
        jacobians: the values' derivatives ``[n, P, F]`` at some draws from the prior, if the simulator has them.
    """
    centred = (values - values.mean(0)) * units
    sizes, axes = principal_components(centred, centred)
    # An error counts beside a component's own spread, as it does in an entropy; or beside the noise, if that is more.
    scoring = (units * axes / (sizes[:, None].square() + 1).sqrt())[:_COMPONENTS].T
    theta, scores = nodes[:, :size], values @ scoring
    gradients = None if jacobians is None else jacobians @ scoring
    slopes = () if jacobians is None else jacobians.mean(0).tolist()
    linear = Subspace(units.tolist(), _relevance(theta, scores, gradients).tolist(), slopes=slopes)
    if nodes.shape[1] == size and SubspaceRegression(nodes, scores, _on_scores(linear, scoring)).residuals.std() < 1e-5:
        return linear
    held = torch.arange(len(nodes)) % 5 == 0

    def error(subspace: Subspace) -> float:
        fit = SubspaceRegression(nodes[~held], scores[~held], _on_scores(subspace, scoring))
        return float((fit(nodes[held]) - scores[held]).square().mean().sqrt())

    plain = linear._replace(relevance=_relevance(theta[~held], scores[~held], gradients).tolist())
    best, least = plain, error(plain)
    first = _leading_directions(theta[~held], scores[~held], theta.new_tensor(plain.relevance), gradients)
    inputs = torch.eye(size).to(theta)[theta.new_tensor(plain.relevance).argsort(descending=True)]
    for count in (x for x in _DIMENSIONS if x <= len(first)):
        starts = [_standardized(inputs[:count], theta), first[:count]]
        if gradients is None:
            starts[1] = _refined(theta[~held], scores[~held], first[:count])
        trials = [plain._replace(directions=x.tolist(), length=length) for x in starts for length in _LENGTHS]
        found, trial = min(((error(x), x) for x in trials), key=lambda pair: pair[0])
        if _LEAST_GAIN * found < least:
            best, least = trial, found
        elif count > 2 and found > 0.9 * least:
            break
    fit = SubspaceRegression(nodes[~held], scores[~held], _on_scores(best, scoring))
    optimism = min(max(least / float(fit.residuals.square().mean().sqrt()), 1.0), 3.0) if best.directions else 1.0
    return linear._replace(directions=best.directions, length=best.length, optimism=optimism)


def _on_scores(subspace: Subspace, scoring: Tensor) -> Subspace:
    """Convert ``subspace`` from the F values to the K scores ``values @ scoring``, for ``scoring`` [F, K]."""
    slopes = (scoring.new_tensor(subspace.slopes) @ scoring).tolist() if subspace.slopes else ()
    return subspace._replace(units=[1.0] * scoring.shape[1], slopes=slopes)


def _relevance(theta: Tensor, scores: Tensor, gradients: Tensor | None) -> Tensor:
    """The scale ``[P]`` of each input's slopes: that of the ``gradients``, or by automatic relevance determination.

    The latter takes a few of MacKay's (1992) fixed-point steps, pooled over the ``scores`` [B, K] and damped, since
    running them to the end would prune the many inputs that each matter a little.
    """
    if gradients is not None:
        return gradients.square().mean((0, 2)).sqrt().clamp_min(1e-100)
    relevance, weight = torch.ones_like(theta[0]), scores.var(0)
    for _ in range(3):
        fit = RidgeRegression(theta * relevance, scores)
        found = (fit.weights.square() * fit.penalty / fit.variance) @ weight
        relevance = relevance * ((found + 0.1) / (fit.determined @ weight + 0.1)).sqrt()
    return relevance


def _leading_directions(theta: Tensor, scores: Tensor, relevance: Tensor, gradients: Tensor | None) -> Tensor:
    """The leading eigenvectors ``[d, P]`` of the mean outer product of the gradients (Constantine, 2015).

    Without ``gradients`` [n, P, K], those of a linear fit stand in. With them, only their variation counts, since the
    linear part is fitted anyway.
    """
    if gradients is None:
        slopes = relevance[:, None] * RidgeRegression(theta * relevance, scores).weights
    else:
        slopes = (gradients - gradients.mean(0)).transpose(0, 1).flatten(1)
    sizes, axes = torch.linalg.svd(slopes.T, full_matrices=False)[1:]
    return _standardized(axes[sizes > 1e-6 * sizes[0]][: max(_DIMENSIONS)], theta)


def _standardized(directions: Tensor, theta: Tensor) -> Tensor:
    """Whiten the ``directions`` [d, P], so that ``theta`` [B, P] is uncorrelated with unit variance along them."""
    active = (theta - theta.mean(0)) @ directions.T
    covariance = active.T @ active / len(theta)
    root = torch.linalg.cholesky(covariance + 1e-10 * covariance.trace() * torch.eye(len(directions)).to(theta))
    return torch.linalg.solve_triangular(root, directions, upper=False)


def _refined(theta: Tensor, scores: Tensor, directions: Tensor) -> Tensor:
    """Move the ``directions`` A [d, P] so that a smooth function of Aθ fits the ``scores`` [B, K] better.

    The method is variable projection with Gauss–Newton steps, as in Hokanson and Constantine (2018). It leaves them
    as they are if the nodes are too few to fix so many unknowns.
    """
    count, size = directions.shape
    if count * size > min(_MOST_UNKNOWNS, len(theta) * min(scores.shape[1], count + 1) / 1.5) or count > 3:
        return directions
    best, least, damping = directions, math.inf, 1e-3
    for _ in range(_STEPS):
        active = theta @ directions.T
        bumps = GaussianFeatures(active, 12 * count, 0.8 * math.sqrt(count))
        shifted = (active + 1e-5 * step for step in torch.cat([torch.zeros(1, count), torch.eye(count)]).to(theta))
        features, *moved = (torch.cat([torch.ones_like(x[:, :1]), x, bumps(x)], 1) for x in shifted)
        weights = torch.linalg.solve(features.T @ features + 1e-6 * torch.eye(features.shape[1]), features.T @ scores)
        residuals = scores - features @ weights
        if (misfit := float(residuals.square().sum())) < least:
            if misfit > 0.995 * least:
                return directions
            best, least, damping = directions, misfit, damping / 5
            slopes = torch.stack([(x - features) @ weights / 1e-5 for x in moved], 2)  # [B, K, d]
            basis = torch.linalg.qr(features)[0]
            jacobian = (slopes[..., None] * theta[:, None, None]).flatten(1)
            jacobian = (jacobian - basis @ (basis.T @ jacobian)).view(-1, count * size)
            normal, gradient = jacobian.T @ jacobian, jacobian.T @ residuals.flatten()
        else:
            damping *= 30
        step = torch.linalg.solve(normal + damping * normal.diagonal().mean() * torch.eye(len(normal)), gradient)
        directions = _standardized(best + step.view(count, size), theta)
    return best

"""Regression on many inputs: linear in all of them, and curved along the few directions of an active subspace."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .nodes import nearest
from .regression import GaussianFeatures, RidgeRegression, products

_CENTRES, _SETTING_CENTRES = 24, 6  # for each curved coordinate; and of the functions that the slopes vary by
_STEP = 1e-4
_NODES_PER_AXIS = 20
_AMPLITUDES = 0.3, 3.0, 30.0  # of the curved part, beside a linear part of unit size


class Subspace(NamedTuple):
    """The hyperparameters of a ``SubspaceRegression`` on P inputs and F outputs, as lists that JSON can hold."""

    units: Sequence[float]
    """``[F]``, factors that put the outputs in noise units."""
    relevance: Sequence[float]
    """``[P]``, the prior standard deviation of each input's slopes, up to a common factor."""
    directions: Sequence[Sequence[float]] = ()
    """``[d, P]``, the directions in which the outputs are nonlinear. The inputs have about unit variance along each."""
    length: float = 2.0
    """The length scale of the curved part."""
    slopes: Sequence[Sequence[float]] = ()
    """``[P, F]``, the prior means of the slopes, if Jacobians have shown them."""
    optimism: float = 1.0
    """The factor by which leave-one-out residuals understate new ones, since the rest was chosen on all the nodes."""


class SubspaceRegression:
    """The fit f(θ, s) = Bᵀθ + g(Aθ, s) + Σⱼ ψⱼ(s)·Cⱼᵀθ of ``values`` [B, F] at ``nodes`` [B, P + S].

    The first P coordinates θ are the many parameters, and any others s are a design's settings. A holds the
    ``subspace``'s directions, and g and ψ are sums of Gaussian basis functions. Each of some combinations of the values
    is a ridge regression of its own, which takes as much of the curved terms as its marginal likelihood favours.

    It does not interpolate. What it leaves out is described by ``residuals``.

    Attributes:
        residuals: ``[B, F]``, each node's values less their prediction from the other nodes.
    """

    def __init__(self, nodes: Tensor, values: Tensor, subspace: Subspace) -> None:
        units, relevance = nodes.new_tensor(subspace.units), nodes.new_tensor(subspace.relevance)
        self.size = len(relevance)
        self.directions = nodes.new_tensor(subspace.directions).view(-1, self.size)
        self._relevance, active = relevance / relevance.norm(), self.active(nodes)
        self._bumps = self._modulation = None
        if count := active.shape[1]:
            self._bumps = GaussianFeatures(active, _CENTRES * min(count, 4), subspace.length * math.sqrt(count))
        if count := nodes.shape[1] - self.size:
            self._modulation = GaussianFeatures(nodes[:, self.size :], _SETTING_CENTRES, 2 * math.sqrt(count))

        known = nodes.new_tensor(subspace.slopes) if subspace.slopes else values.new_zeros(self.size, len(units))
        rest = (values - nodes[:, : self.size] @ known) * units
        sizes, axes = principal_components((values - values.mean(0)) * units, rest)
        scores, linear, curved = rest @ axes.T, nodes[:, : self.size] * self._relevance, self._curved_features(nodes)
        read, write = _canonical_axes(linear, scores, sizes)
        scores, axes = scores @ read, write @ axes
        amplitudes = nodes.new_tensor([0.0, *_AMPLITUDES] if curved.shape[1] else [0.0])
        fits = [RidgeRegression(torch.cat([linear, x * curved], 1) if x else linear, scores) for x in amplitudes]
        best = torch.stack([fit.log_evidence for fit in fits]).argmax(0)
        weights, residuals = scores.new_zeros(self.size + curved.shape[1], len(axes)), torch.zeros_like(scores)
        for index, (fit, amplitude) in enumerate(zip(fits, amplitudes)):
            own = best == index
            weights[: len(fit.weights), own], residuals[:, own] = fit.weights[:, own], fit.residuals[:, own]
            weights[self.size :, own] *= amplitude
        weights, self.residuals = weights @ axes / units, residuals @ axes / units * subspace.optimism
        self._slopes, self._weights = known + self._relevance[:, None] * weights[: self.size], weights[self.size :]
        self._offset, self._values = (
            (values - nodes[:, : self.size] @ self._slopes - curved @ self._weights).mean(0),
            values,
        )

    def active(self, points: Tensor) -> Tensor:
        """The coordinates ``[N, d + S]`` in which the fit is curved: the active variables Aθ, and the settings."""
        return torch.cat([points[:, : self.size] @ self.directions.T, points[:, self.size :]], 1)

    def _bends(self, active: Tensor) -> Tensor:
        if self._bumps is None:
            return active
        return torch.cat([self._bumps(active), products(active) / (8 * active.shape[1])], 1)

    def _curved_features(self, points: Tensor) -> Tensor:
        features = self._bends(self.active(points))
        if self._modulation is None:
            return features
        varying = self._modulation(points[:, self.size :])[..., None] * (points[:, None, : self.size] * self._relevance)
        return torch.cat([features, varying.flatten(1)], 1)

    def __call__(self, points: Tensor) -> Tensor:
        """The fit ``[N, F]`` at ``points`` [N, P + S]."""
        return self._offset + points[:, : self.size] @ self._slopes + self._curved_features(points) @ self._weights

    def curved(self, active: Tensor, columns: Tensor) -> Tensor:
        """The nonlinear term g plus the intercept, ``[N, len(columns)]``, at coordinates ``active`` [N, d + S]."""
        features = self._bends(active)
        return self._offset[columns] + features @ self._weights[: features.shape[1], columns]

    def slopes(self, settings: Tensor) -> Tensor:
        """The coefficients ``[P, F]`` of all the terms that are linear in θ, at ``settings`` [S]."""
        if self._modulation is None:
            return self._slopes
        factors = self._modulation(settings[None])[0]
        weights = self._weights[-len(factors) * self.size :].unflatten(0, (len(factors), self.size))
        return self._slopes + self._relevance[:, None] * torch.tensordot(factors, weights, 1)

    def jacobian(self, points: Tensor, columns: Tensor) -> Tensor:
        """The derivatives ``[N, P, len(columns)]`` in θ, at ``points`` [N, P + S] that share their settings."""
        active, found = self.active(points), self.slopes(points[0, self.size :])[:, columns].expand(len(points), -1, -1)
        for direction, step in zip(self.directions, _STEP * torch.eye(active.shape[1]).to(active)):
            change = self.curved(active + step, columns) - self.curved(active, columns)
            found = found + direction[:, None] * change[:, None] / _STEP
        return found

    def leave_one_out(self) -> Tensor:
        """Each node's values ``[B, F]`` as predicted from the other nodes."""
        return self._values - self.residuals

    def with_and_without_nearest(self, points: Tensor) -> Tensor:
        """Stack the fit at ``points`` [N, P + S] and a perturbed fit, as ``[2, N, F]``.

        The perturbation is the leave-one-out residual of the node whose values are most like the prediction. It stands
        in for leaving out the nearest node, as an interpolant does to estimate its local error.
        """
        fit, scale = self(points), self._values.std(0).clamp_min(1e-300)
        _, axes = principal_components(known := (self._values - self._values.mean(0)) / scale, known)
        similar = nearest(fit / scale @ axes[:4].T, self._values / scale @ axes[:4].T)
        return torch.stack([fit, fit - self.residuals[similar]])


def _canonical_axes(linear: Tensor, scores: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """A map ``[K, K]`` of principal ``scores`` [B, K] of those ``sizes`` to canonical variates, and its inverse.

    The variates are ordered by how well the features ``linear`` explain them, so that an output which is exactly linear
    shares no regression with one that is rough. Only a few leading scores are turned, or chance would set the order.
    """
    count, scale = len(scores) // _NODES_PER_AXIS, (sizes.square() + 1).sqrt()
    leading, turn = (scores / scale)[:, :count], torch.eye(len(sizes)).to(scores)
    for _ in range(2 * (leading.shape[1] > 1)):
        residuals = RidgeRegression(linear, leading @ turn[:count, :count]).residuals
        turn[:count, :count] = turn[:count, :count] @ torch.linalg.eigh(residuals.T @ residuals)[1]
    return turn / scale[:, None], turn.T * scale


def principal_components(values: Tensor, spanned: Tensor) -> tuple[Tensor, Tensor]:
    """The standard deviations ``[K]`` and the orthonormal axes ``[K, F]`` of centred ``values`` [B, F].

    If there are more columns than rows, the axes are extended to span the variation of ``spanned`` [B, F] as well.
    """
    _, sizes, axes = torch.linalg.svd(values, full_matrices=False)
    if len(axes) < values.shape[1] and not torch.allclose(rest := spanned - spanned.mean(0), values):
        axes = torch.linalg.qr(torch.cat([axes, rest]).T)[0].T
        sizes = (values @ axes.T).norm(dim=0)
    return sizes / math.sqrt(len(values)), axes

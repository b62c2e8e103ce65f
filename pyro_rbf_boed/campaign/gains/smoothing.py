"""The one-step EIG about a target, with the nuisance parameters averaged out by regression on the target."""

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import ndtri

from ..._utils.tensors import all_finite, as_matrix
from ...rbf.regression import products
from .predictions import Predictions

_MOST_TARGETS = 6  # scalars, past which a regression of so few terms misses too much
_PARTICLES_EACH, _LEAST_KNOTS, _MOST_KNOTS = 60, 2, 13
_OUTERMOST = 2.1  # the normal score of the last knot
_MOST_LEVELS = 12  # of a discrete target
_CLEAR, _LEAST_MISSED = 5.5, 0.3  # standard errors, and a share of the gain


class TargetSmoother:
    """A least-squares smoother in the values ``targets`` [n, F] of particles with those ``weights`` [n].

    The ratio p(t | y)/p(t) for a target t is the mean of p(θ | y)/p(θ) given t. The smoother estimates it by a linear
    spline in each column's normal scores, and their products. A column with few values has a term for each.
    """

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        columns, self.weights = targets.T.contiguous(), weights
        ordered, order = columns.sort(1)
        ranks = sum(torch.searchsorted(ordered, ordered, right=x) for x in (False, True))  # ties share theirs
        self.scores = torch.empty_like(columns).scatter_(1, order, ndtri(ranks / (2 * len(weights))).double()).T
        count = min(max(len(weights) // (_PARTICLES_EACH * len(columns)), _LEAST_KNOTS), _MOST_KNOTS)
        knots = (
            torch.linspace(-_OUTERMOST, _OUTERMOST, count + 2, dtype=torch.float64)[1:-1] * (count + 3) / (count + 1)
        )
        terms = [torch.ones_like(targets[:, :1])]
        for x, z, values in zip(columns, self.scores.T, ordered):
            if len(levels := values.unique_consecutive()) <= _MOST_LEVELS:
                terms.append((x[:, None] == levels[1:]).double())
            else:
                terms += [z[:, None], (z[:, None] - knots).clamp_min(0)]
        if len(columns) > 1:
            terms.append(products(self.scores))
        basis = torch.cat(terms, 1)
        sizes, axes = torch.linalg.eigh((basis.T * weights) @ basis)
        kept = sizes > 1e-10 * sizes[-1]
        self.basis = basis @ (axes[:, kept] / sizes[kept].sqrt())
        """The regression's basis functions at the particles, ``[n, M]``, orthonormal under the weights."""
        self.leverage = (weights * self.basis.square().sum(1)).clamp_max(0.5)
        self._order = order[0] if len(columns) == 1 else None

    @classmethod
    def of(cls, predictions: Predictions) -> "TargetSmoother | None":
        """The smoother in the targets of the particles behind ``predictions``; None if the targets are too many."""
        targets = as_matrix(predictions.joint.target_values(predictions.latents))
        return cls(targets, predictions.weights) if targets.shape[1] <= _MOST_TARGETS and all_finite(targets) else None

    def __call__(self, x: Tensor) -> Tensor:
        """The fit ``[..., n]`` to the values ``x`` [..., n] of the particles."""
        return x @ (self.weights[:, None] * self.basis) @ self.basis.T

    def residuals(self, x: Tensor) -> Tensor:
        """The residuals ``[..., n]`` of the fit to ``x``, divided by √(1 − leverage) to keep their variance."""
        return (x - self(x)) / (1 - self.leverage).sqrt()

    def gains(self, ratios: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        """The EIG ``[K]`` about the target, and whether the smoother ``resolves`` it, ``[K]``.

        ``ratios`` [K, G, n] are p(θ | y)/p(θ) for G outcomes of probabilities ``chances`` [..., G]. The fit's own
        sampling variance would pass for information, and is subtracted.
        """
        weights, fitted = self.weights, self(ratios).clamp_min_(1e-9)
        scaled = (ratios - fitted) / fitted.clamp_min(0.1).sqrt_()
        variance = scaled.square() @ (weights * self.leverage / (1 - self.leverage))
        divergence = (fitted * (fitted.log() - 1)) @ weights + 1 - variance / 2
        gains = (chances * divergence).sum(1).clamp_min(0)
        return gains, self.resolves(scaled, chances, gains)

    def resolves(self, residuals: Tensor, chances: Tensor, gains: Tensor) -> Tensor:
        """A lack-of-fit test ``[K]``: True where the spline misses no detail that matters beside the ``gains`` [K].

        Missed detail correlates the ``residuals`` [K, G, n] of particles with nearly the same target. The caller scales
        them so that half their mean square, summed with the weights ``chances`` [..., G], is a gain in nats.
        """
        neighbours = self._neighbours()
        terms = (chances[..., None] * residuals * residuals.index_select(2, neighbours)).sum(1)
        terms *= self.weights / 2 * (self.scores != self.scores[neighbours]).any(1)  # a particle's copy is no evidence
        return terms.sum(1) <= (_CLEAR * terms.norm(dim=1)).maximum(_LEAST_MISSED * gains)

    def _neighbours(self) -> Tensor:
        """For each particle, the index ``[n]`` of another with nearly the same target."""
        if self._order is not None:
            return torch.empty_like(self._order).scatter_(0, self._order, self._order.roll(1))
        return torch.from_numpy(KDTree(self.scores.numpy()).query(self.scores.numpy(), [2])[1][:, 0])

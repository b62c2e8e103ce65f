"""The gain about a target, by regressing the particles' likelihood ratios on it."""

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.special import ndtri

from ...rbf.regression import products

MOST_TARGETS = 6
"""The most scalars in a target that a regression of so few terms can serve."""
_PARTICLES_EACH, _LEAST_KNOTS, _MOST_KNOTS = 60, 2, 13
_OUTERMOST = 2.1  # the normal score of the last knot
_MOST_LEVELS = 12  # of a discrete target
_CLEAR, _LEAST_MISSED = 4.0, 0.3  # standard errors, and a share of the gain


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
        """``[n, M]``, orthonormal under the weights."""
        self._order = order[0] if len(columns) == 1 else None

    def gains(self, ratios: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
        """The EIG ``[K]`` about the target, and whether the smoother resolves it, ``[K]``.

        ``ratios`` [K, G, n] are p(θ | y)/p(θ) for G outcomes of probabilities ``chances`` [..., G]. The fit's own
        sampling variance would pass for information, and is subtracted. If the residuals of particles with nearly the
        same target are alike, the likelihood has detail in the target that the spline misses.
        """
        weights, chances = self.weights, chances.expand(ratios.shape[:2])[:, None]
        fitted = (ratios @ (weights[:, None] * self.basis) @ self.basis.T).clamp_min_(1e-9)
        residuals, leverage = ratios - fitted, weights * self.basis.square().sum(1)
        scaled = residuals / fitted.clamp_min(0.1).sqrt_()
        variance = scaled.square() @ (weights * leverage / (1 - leverage).clamp_min(0.5))
        divergence = (fitted * (fitted.log() - 1)) @ weights + 1 - variance / 2
        gains = (chances @ divergence[..., None])[:, 0, 0].clamp_min(0)
        neighbours = self._neighbours()
        terms = (chances @ (scaled * scaled[..., neighbours]))[:, 0] * weights / 2
        terms = terms * (ratios[:, 0] != ratios[:, 0, neighbours])  # a copy of a particle is no evidence
        return gains, terms.sum(1) <= (_CLEAR * terms.norm(dim=1)).maximum(_LEAST_MISSED * gains)

    def _neighbours(self) -> Tensor:
        """For each particle, the index ``[n]`` of another with nearly the same target."""
        if self._order is not None:
            return torch.empty_like(self._order).scatter_(0, self._order, self._order.roll(1))
        return torch.from_numpy(KDTree(self.scores.numpy()).query(self.scores.numpy(), [2])[1][:, 0])

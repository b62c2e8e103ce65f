"""Ridge regression with its penalty chosen by the marginal likelihood, and Gaussian basis functions for it."""

import torch
from torch import Tensor

from .basis import squared_distances
from .nodes import spread

_PENALTIES = torch.logspace(-14, 3, 69, dtype=torch.float64)  # of the largest squared singular value


class RidgeRegression:
    """Bayesian linear regression of each column of ``values`` [B, K] on ``features`` [B, M], with an intercept.

    The weights have the prior N(0, σ²/λ), where σ² is the residual variance. Each column's penalty λ maximises its
    marginal likelihood (MacKay, 1992). So a column that is exactly linear is reproduced, and one that the features do
    not explain gets weights near zero. There may be more features than rows.

    Attributes:
        weights: the posterior means, ``[M, K]``.
        variance: σ², ``[K]``.
        log_evidence: ``[K]``, up to a constant that depends on B alone.
        residuals: ``[B, K]``, each value less its prediction from the other rows (leave-one-out).
    """

    def __init__(self, features: Tensor, values: Tensor) -> None:
        count, self.centre, self.mean = len(values), features.mean(0), values.mean(0)
        self._count, (left, self._sizes, self._right) = count, _thin_svd(features - self.centre)
        squares, y = self._sizes.square()[:, None], values - self.mean
        scores = left.T @ y
        rest = (y - left @ scores).square().sum(0)
        penalties = _PENALTIES * (squares.max() if len(squares) else 1.0)
        misfit = ((penalties / (squares + penalties)).T @ scores.square() + rest).clamp_min(1e-300)
        evidence = -((count - 1) * misfit.log() + (squares / penalties).log1p().sum(0)[:, None]) / 2
        self.log_evidence, best = evidence.max(0)
        self.penalty, self.variance = penalties[best], misfit.gather(0, best[None])[0] / (count - 1)
        self._kept = squares / (squares + self.penalty)
        self.weights = self._right @ (self._kept * scores / self._sizes[:, None])
        # Both factors are sums of what the fit leaves, which stay accurate as it comes to interpolate.
        left_over, directions = self.penalty / (squares + self.penalty), left.square()
        outside = (1 - 1 / count - directions.sum(1, keepdim=True)).clamp_min(0) * (len(squares) < count - 1)
        errors = (y - left @ scores) * (len(squares) < count - 1) + left @ (left_over * scores)
        self.residuals = errors / (outside + directions @ left_over).clamp_min(1e-300)

    def __call__(self, features: Tensor) -> Tensor:
        """Predictions ``[N, K]`` from ``features`` [N, M]."""
        return self.mean + (features - self.centre) @ self.weights

    @property
    def determined(self) -> Tensor:
        """The share ``[M, K]`` of each weight's prior variance that the data remove: MacKay's γ."""
        return self._right.square() @ self._kept

    def standard_errors(self, features: Tensor) -> Tensor:
        """The posterior standard deviations ``[N, K]`` of the predictions from ``features`` [N, M]."""
        centred = features - self.centre
        seen = (centred @ self._right).square()
        unseen = (centred.square().sum(1) - seen.sum(1)).clamp_min(0)[:, None] / self.penalty
        shares = seen @ (1 / (self._sizes.square()[:, None] + self.penalty)) + unseen + 1 / self._count
        return (self.variance * shares).sqrt()


def _thin_svd(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U ``[B, R]``, s ``[R]`` and V ``[M, R]`` of x = U·diag(s)·Vᵀ, without the directions that are null to rounding.

    They come from the smaller Gram matrix, which is several times quicker than the full decomposition.
    """
    if x.shape[1] > len(x):
        return _thin_svd(x.T)[::-1]
    squares, right = torch.linalg.eigh(x.T @ x)
    kept = squares > 1e-12 * squares[-1:].clamp_min(1e-290)
    return x @ (right[:, kept] / squares[kept].sqrt()), squares[kept].sqrt(), right[:, kept]


def products(x: Tensor) -> Tensor:
    """The products ``[N, P(P + 1)/2]`` of all pairs of the columns of ``x`` [N, P], squares among them."""
    first, second = torch.triu_indices(x.shape[1], x.shape[1])
    return x[:, first] * x[:, second]


class GaussianFeatures:
    """Gaussian radial basis functions about up to ``count`` centres, which are spread among ``points`` [B, P].

    They are whitened as in the Nyström method (Williams and Seeger, 2001), so ridge regression on them approximates a
    Gaussian process with that kernel, of unit variance and the given ``length`` scale.
    """

    def __init__(self, points: Tensor, count: int, length: float) -> None:
        self.length, self.centres = length, points[spread(points[:500], count, torch.empty(0))]
        sizes, axes = torch.linalg.eigh(self._kernel(self.centres))
        kept = sizes > 1e-8 * sizes[-1]
        self.whitening = axes[:, kept] / sizes[kept].sqrt()

    def _kernel(self, points: Tensor) -> Tensor:
        return (squared_distances(points, self.centres) / (-2 * self.length**2)).clamp_min(-60).exp()

    def __call__(self, points: Tensor) -> Tensor:
        """The features ``[N, M]`` of ``points`` [N, P]."""
        return self._kernel(points) @ self.whitening

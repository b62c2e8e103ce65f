"""The synthetic likelihood (Wood, 2010) of many replicates of a random simulator at one design."""

import math

import torch
from torch import Tensor

from ..models.paths import PathSample
from ..rbf.regression import GaussianFeatures, RidgeRegression
from .posterior import PosteriorRegression
from .scores import Scored

LEAST_REPLICATES = 6
"""The number of replicates from which the mean of their summaries is taken to be Gaussian."""
_CENTRES, _MOST_CENTRES = 24, 96
_LEAST_VARIANCE = 0.03  # of a summary, where the functions of the targets that it predicts have unit variance
# A floor on the variances, and a factor on the leverage, since a fit's errors at nearby θ are not independent.
_SHRINKAGE, _INFLATION = 0.3, 3.0
_NEAR_SHARE, _LEAST_NEAR = 0.08, 60


class SyntheticLikelihood:
    """A Gaussian likelihood for the mean summary of K replicates, fitted to the paths of ``sample``.

    The summaries are the posterior means of low-order polynomials in the targets (Fearnhead and Prangle, 2012). Their
    mean μ(θ) is regressed on the paths, and their covariance Σ is that of the paths whose μ is nearest the data. The
    mean of K then has covariance Σ·(1/K + h(θ)), where the leverage h is the regression's own uncertainty. So unlike a
    product of K fitted ratios, it does not grow sure of a θ near which there are few paths.
    """

    def __init__(self, posterior: PosteriorRegression, sample: PathSample) -> None:
        self.posterior, scored = posterior, posterior.targets(sample.latents)
        features, controls = posterior.features(sample.y, sample.settings), posterior.targets.controls(scored)
        self.summaries = RidgeRegression(features, controls)
        sizes, axes = torch.linalg.eigh(torch.atleast_2d(self.summaries(features).T.cov()))
        self.axes = axes[:, sizes >= min(_LEAST_VARIANCE, float(sizes[-1]))]
        x = self._position(scored, sample.settings)
        self.bumps = GaussianFeatures(x, min(_CENTRES * x.shape[1], _MOST_CENTRES), 1.2 * math.sqrt(x.shape[1]))
        held_out = (controls - self.summaries.residuals) @ self.axes
        self.mean = RidgeRegression(self._design_matrix(scored, sample.settings), held_out)
        self.expected = held_out - self.mean.residuals

    def _position(self, scored: Scored, settings: Tensor) -> Tensor:
        """The targets' class and normal scores, followed by the ``settings`` [N, E]."""
        u = settings.new_zeros(len(settings), max(x.shape[1] for x in scored.u))
        for rows, own in zip(scored.rows, scored.u):
            u[rows, : own.shape[1]] = own
        classes = torch.nn.functional.one_hot(scored.labels, len(scored.rows))[:, len(scored.rows) == 1 :]
        return torch.cat([4 * classes, u, settings], 1)

    def _design_matrix(self, scored: Scored, settings: Tensor) -> Tensor:
        x = self._position(scored, settings)
        return torch.cat([x / 4, self.bumps(x)], 1)

    def __call__(self, scored: Scored, y: Tensor, settings: Tensor) -> Tensor:
        """The log likelihood ``[N]`` of replicates ``y`` [K, S] at ``settings`` [E], less its mean over the paths."""
        seen = self.summaries(self.posterior.features(y, settings.expand(len(y), -1))).mean(0) @ self.axes
        distances = ((self.expected - seen) / self.mean.residuals.std(0).clamp_min(1e-9)).norm(dim=1)
        near = self.mean.residuals[distances.argsort()[: max(round(_NEAR_SHARE * len(distances)), _LEAST_NEAR)]]
        # More summaries than readings lie on a thin sheet, across which the regression's own error would dominate.
        floor = _SHRINKAGE * near.square().mean() + 1e-8
        root = torch.linalg.cholesky(near.T @ near / len(near) + floor * torch.eye(len(seen)))

        def log_density(expected: Tensor, leverage: Tensor) -> Tensor:
            z, share = (
                torch.linalg.solve_triangular(root, (expected - seen).T, upper=False),
                1 / len(y) + _INFLATION * leverage,
            )
            return -(z.square().sum(0) / share + len(seen) * share.log()) / 2

        x = self._design_matrix(scored, settings.expand(len(scored.labels), -1))
        leverage = (self.mean.standard_errors(x).square() / self.mean.variance).mean(1)
        marginal = log_density(self.expected, torch.zeros(())).logsumexp(0) - math.log(len(self.expected))
        return log_density(self.mean(x), leverage) - marginal

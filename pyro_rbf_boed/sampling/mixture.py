"""Gaussian mixtures: the sampler's proposals, and the smooth stand-in for a set of samples."""

import warnings
from typing import NamedTuple

import pyro.distributions as dist
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from torch import Tensor

from ..tensors import as_float64


class Mixture(NamedTuple):
    """K Gaussians in P dimensions."""

    log_weights: Tensor  # [K]
    means: Tensor  # [K, P]
    covariances: Tensor  # [K, P, P]

    @classmethod
    def fit(cls, x: Tensor, sizes: tuple[int, ...] = (1, 2, 4, 8)) -> "Mixture":
        """The mixture of samples ``[N, P]`` with the best BIC among those with ``sizes`` components."""
        mean, size = x.mean(0), x.shape[1]
        covariance = x.T.cov().reshape(size, size)
        # Whitening makes the fit blind to units, and its regularisation relative.
        root = torch.linalg.cholesky(covariance + torch.diag(1e-10 * covariance.diagonal() + 1e-24))
        white = torch.linalg.solve_triangular(root, (x - mean).T, upper=False).T.numpy()
        distinct = len(x.unique(dim=0))
        counts = [k for k in sizes if 10 * k * (size + 1) <= distinct] or [1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a rough fit serves
            settings = {"reg_covar": 1e-3, "random_state": 0, "max_iter": 30, "init_params": "k-means++"}
            best = min((GaussianMixture(k, **settings).fit(white) for k in counts), key=lambda m: m.bic(white))
        weights, means, covariances = map(as_float64, (best.weights_, best.means_, best.covariances_))
        covariances = root @ covariances @ root.T
        return cls(weights.log(), mean + means @ root.T, (covariances + covariances.mT) / 2)

    def distribution(self) -> dist.MixtureSameFamily:
        """With whatever batch shape the fields have."""
        components = dist.MultivariateNormal(self.means, self.covariances, validate_args=False)
        return dist.MixtureSameFamily(dist.Categorical(logits=self.log_weights), components, validate_args=False)

    def conditional(self, known: Tensor, size: int) -> "Mixture":
        """The next ``size`` coordinates, given the first ones ``[..., n]``. The result is batched."""
        a, b = slice(known.shape[-1]), slice(known.shape[-1], known.shape[-1] + size)
        log_weights = self.log_weights.expand(*known.shape[:-1], -1)
        means, covariances = self.means[:, b], self.covariances[:, b, b]
        if known.shape[-1]:
            earlier = dist.MultivariateNormal(self.means[:, a], self.covariances[:, a, a], validate_args=False)
            gain = torch.linalg.solve(self.covariances[:, a, a], self.covariances[:, a, b]).mT
            log_weights = log_weights + earlier.log_prob(known[..., None, :])
            means = means + (gain @ (known[..., None, :] - self.means[:, a])[..., None])[..., 0]
            covariances = covariances - gain @ self.covariances[:, a, b]
        return Mixture(log_weights, means.expand(*log_weights.shape, size), covariances)

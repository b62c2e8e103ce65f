"""Gaussian mixtures: the sampler's proposals, and the smooth stand-in for a set of samples.

scikit-learn's has one floor under every component's variance, which smears narrow peaks, and no weights for draws
that repeat.
"""

import math
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from sklearn.cluster import kmeans_plusplus
from torch import Tensor

_NARROWEST = 1e-7  # of the whole sample's spread


class Mixture(NamedTuple):
    """K Gaussians in P dimensions."""

    log_weights: Tensor  # [K]
    means: Tensor  # [K, P]
    covariances: Tensor  # [K, P, P]

    @classmethod
    def fit(cls, x: Tensor, sizes: tuple[int, ...] = (1, 2, 4, 8), steps: int = 20) -> "Mixture":
        """The mixture of samples ``[N, P]`` with the best BIC among those with up to ``sizes`` components."""
        sample = Whitened(x)
        count, size = sample.x.shape
        fits = [sample.fit(k, steps) for k in [k for k in sizes if 10 * k * (size + 1) <= count] or [1]]
        price = (size + 1) * (size + 2) / 4 * math.log(count) / count
        return sample.restore(max(fits, key=lambda m: m.log_prob(sample.x) @ sample.weights - price * len(m.means)))

    def distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Squared Mahalanobis distances ``[N, K]`` of ``x`` [N, P], and log(weight / √det Σ) ``[K]``."""
        root, origin = torch.linalg.cholesky(self.covariances), self.means[0]
        inverse = torch.linalg.solve_triangular(root, torch.eye(x.shape[1]).to(x), upper=False)
        shift = (inverse @ (self.means - origin)[..., None]).permute(1, 0, 2).flatten(0, 1)
        white = torch.addmm(-shift, inverse.transpose(0, 1).flatten(0, 1), (x - origin).T)
        squares = white.square().view(x.shape[1], len(root), len(x)).sum(0).T
        return squares, self.log_weights - root.diagonal(dim1=1, dim2=2).log().sum(1)

    def log_joint(self, x: Tensor) -> Tensor:
        """log p(x, component), ``[N, K]``."""
        squares, heights = self.distances(x)
        return heights - x.shape[1] * math.log(2 * math.pi) / 2 - squares / 2

    def log_prob(self, x: Tensor) -> Tensor:
        """``[N]``."""
        return self.log_joint(x).logsumexp(1)

    def distribution(self) -> dist.MixtureSameFamily:
        """With whatever batch shape the fields have."""
        components = dist.MultivariateNormal(self.means, self.covariances, validate_args=False)
        return dist.MixtureSameFamily(dist.Categorical(logits=self.log_weights), components, validate_args=False)

    def conditional(self, known: Tensor, size: int) -> "Mixture":
        """The next ``size`` coordinates, given the first ones ``[N, n]``. Its weights and means are ``[N, K, ...]``."""
        a, b = slice(known.shape[1]), slice(known.shape[1], known.shape[1] + size)
        log_weights = self.log_weights.expand(len(known), -1)
        means, covariances = self.means[:, b], self.covariances[:, b, b]
        if known.shape[1]:
            log_weights = Mixture(self.log_weights, self.means[:, a], self.covariances[:, a, a]).log_joint(known)
            gain = torch.linalg.solve(self.covariances[:, a, a], self.covariances[:, a, b]).mT
            means = means + ((known - self.means[:, None, a]) @ gain.mT).transpose(0, 1)
            covariances = covariances - gain @ self.covariances[:, a, b]
        return Mixture(log_weights, means.expand(*log_weights.shape, size), covariances)


class Whitened:
    """The distinct rows ``x`` of a sample ``[N, P]``, with their ``weights``, at zero mean and unit covariance."""

    def __init__(self, x: Tensor) -> None:
        self.mean, size = x.mean(0), x.shape[1]
        covariance = x.T.cov(correction=0).reshape(size, size)
        floor = 1e-12 * covariance.diagonal() + (1e-13 * self.mean).square() + 1e-200
        self.root = torch.linalg.cholesky(covariance + floor.diag())
        white = torch.linalg.solve_triangular(self.root, (x - self.mean).T, upper=False).T
        _, rows, counts = np.unique(white.sum(1).numpy(), return_index=True, return_counts=True)
        order = rows.argsort()
        self.x, self.weights = white[rows[order]], torch.from_numpy(counts[order] / len(x))

    def fit(self, count: int, steps: int, rows: slice = slice(None)) -> Mixture:
        """Up to ``count`` components, by expectation-maximisation on some ``rows``."""
        x, weights, size = self.x[rows], self.weights[rows], self.x.shape[1]
        shares = x.new_ones(1, len(x))
        if count > 1:
            centres = torch.from_numpy(kmeans_plusplus(x.numpy(), count, random_state=0)[0])
            shares = torch.nn.functional.one_hot(torch.cdist(x, centres).argmin(1), count).T.double()
        for step in range(steps if count > 1 else 1):
            members = shares.sum(1)
            shares = shares[members >= min(size + 2, members.max())] * weights  # fewer points have no covariance
            mass = shares.sum(1, keepdim=True)
            means = shares @ x / mass
            centred = x.T - means[..., None]
            covariances = (centred * (shares / mass)[:, None]) @ centred.mT
            floor = 1e-9 * covariances.diagonal(dim1=1, dim2=2) + _NARROWEST**2
            mixture = Mixture((mass[:, 0] / mass.sum()).log(), means, covariances + floor.diag_embed())
            if step + 1 < steps and count > 1:
                joint = mixture.log_joint(x).T
                shares = (joint - joint.amax(0)).clamp_min_(-60).softmax(0)  # exp is slow where it underflows
        return mixture

    def restore(self, mixture: Mixture) -> Mixture:
        """In the sample's own coordinates."""
        covariances = self.root @ mixture.covariances @ self.root.T
        covariances = (covariances + covariances.mT) / 2
        floor = (1e-13 * covariances.diagonal(dim1=1, dim2=2)).diag_embed()
        return Mixture(mixture.log_weights, self.mean + mixture.means @ self.root.T, covariances + floor)

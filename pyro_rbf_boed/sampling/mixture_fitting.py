"""Gaussian mixtures fitted to samples by expectation–maximisation.

scikit-learn's ``GaussianMixture`` is not used: it has one floor under every component's variance, which smears narrow
peaks, and no weights for draws that repeat.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .mixture import Mixture
from .transforms import Whitening

_MIN_SCALE = 1e-7  # of the whole sample's spread


def fit_mixture(x: Tensor, sizes: tuple[int, ...], steps: int = 20) -> Mixture:
    """The Gaussian mixture of samples ``x`` [N, P] with the best BIC, among those with ``sizes`` components."""
    sample = WeightedSample(x)
    count, size = sample.x.shape
    fits = [sample.fit(k, steps) for k in [k for k in sizes if 10 * k * (size + 1) <= count] or [1]]
    penalty = (size + 1) * (size + 2) / 4 * math.log(count) / count
    return sample.restore(max(fits, key=lambda m: m.log_prob(sample.x) @ sample.weights - penalty * len(m.means)))


class WeightedSample:
    """A sample ``[N, P]`` prepared for EM: its distinct whitened rows ``x``, and their frequencies ``weights``."""

    def __init__(self, x: Tensor) -> None:
        self.whitening = Whitening.of(x)
        white = self.whitening(x)
        _, rows, counts = np.unique(white.sum(1).numpy(), return_index=True, return_counts=True)
        order = rows.argsort()
        self.x, self.weights = white[rows[order]], torch.from_numpy(counts[order] / len(x))

    def fit(self, count: int, steps: int, rows: slice = slice(None)) -> Mixture:
        """Fit up to ``count`` Gaussians to some whitened ``rows``, by ``steps`` of EM from k-means++ centres."""
        x, weights, size = self.x[rows], self.weights[rows], self.x.shape[1]
        responsibilities = x.new_ones(1, len(x))
        if count > 1:
            from sklearn.cluster import kmeans_plusplus  # it takes a second to import, and most work never needs it

            centres = torch.from_numpy(kmeans_plusplus(x.numpy(), count, random_state=0)[0])
            responsibilities = torch.nn.functional.one_hot(torch.cdist(x, centres).argmin(1), count).T.double()
        for step in range(steps if count > 1 else 1):
            members = responsibilities.sum(1)
            # A component with too few points has no covariance, and is dropped.
            responsibilities = responsibilities[members >= members.max().clamp_max(size + 2)] * weights
            mass = responsibilities.sum(1, keepdim=True)
            means = responsibilities @ x / mass
            centred = x.T - means[..., None]
            covariances = (centred * (responsibilities / mass)[:, None]) @ centred.mT
            floor = 1e-9 * covariances.diagonal(dim1=1, dim2=2) + _MIN_SCALE**2
            mixture = Mixture.from_covariances((mass[:, 0] / mass.sum()).log(), means, covariances + floor.diag_embed())
            if step + 1 < steps and count > 1:
                joint = mixture.log_joint(x).T.contiguous()
                responsibilities = (joint - joint.amax(0)).clamp_min_(-60).softmax(0)  # exp is slow where it underflows
        return mixture

    def restore(self, mixture: Mixture) -> Mixture:
        """Map a ``mixture`` over the whitened rows back to the sample's original coordinates."""
        return Mixture(mixture.log_weights, self.whitening.inverse(mixture.means), self.whitening.root @ mixture.roots)

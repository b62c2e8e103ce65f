"""Steady diffusion through a random medium on the unit square, and a reference EIG from many true runs.

The equation is −∇·(κ∇u) = 1, with u = 0 on the edges. log κ is a Gaussian field, given by the leading terms of its
Karhunen–Loève expansion, and sensors read u at 100 candidate places.
"""

import numpy as np
import pyro.distributions as dist
import torch
from scipy.linalg import solveh_banded
from sklearn.mixture import GaussianMixture

import pyro_rbf_boed as boed

CELLS, COMPONENTS = 20, 16
CENTRES = (np.arange(CELLS) + 0.5) / CELLS
PLACES = np.stack(np.meshgrid(CENTRES[::2], CENTRES[::2], indexing="ij"), -1).reshape(-1, 2)


class Diffusion:
    """A simulator of one run, by finite volumes. The field has a Matérn 3/2 covariance of that ``length``."""

    def __init__(self, num_terms=100, length=0.3, spread=0.8):
        points = np.stack(np.meshgrid(CENTRES, CENTRES, indexing="ij"), -1).reshape(-1, 2)
        r = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / length
        variances, modes = np.linalg.eigh((1 + r) * np.exp(-r))
        self.modes = spread * (modes * np.sqrt(variances.clip(0)))[:, ::-1][:, :num_terms]

    def __call__(self, field):
        kappa = np.exp(self.modes @ field).reshape(CELLS, CELLS)
        down, across = (np.zeros((CELLS + 1, CELLS)) for _ in range(2))
        for faces, k in ((down, kappa), (across, kappa.T)):
            faces[1:-1], faces[0], faces[-1] = 2 / (1 / k[1:] + 1 / k[:-1]), 2 * k[0], 2 * k[-1]
        bands = np.zeros((CELLS + 1, CELLS, CELLS))
        bands[0] = down[1:] + down[:-1] + (across[1:] + across[:-1]).T
        bands[1, :, :-1], bands[CELLS, :-1] = -across[1:-1].T, -down[1:-1]
        u = solveh_banded(bands.reshape(CELLS + 1, -1), np.full(CELLS**2, CELLS**-2.0), lower=True)
        return u.reshape(CELLS, CELLS)[::2, ::2].ravel()


def experiment(num_terms=100, noise=0.004, count=5, **medium):
    prior = {"field": dist.Normal(torch.zeros(num_terms), 1.0)}
    simulator, readout = Diffusion(num_terms, **medium), boed.Readout(count, at=PLACES)
    return boed.Experiment(prior, simulator, boed.GaussianNoise(noise), vectorized=False, readout=readout)


def records(count, num_terms=100, seed=0, **medium):
    """True runs ``[count, 100]`` at draws from the prior."""
    simulator = Diffusion(num_terms, **medium)
    return torch.tensor(np.array([simulator(x) for x in np.random.default_rng(seed).normal(size=(count, num_terms))]))


def reference_eig(outputs, noise):
    """An upper bound on the EIG, H(y) − H(noise), from true ``outputs`` [N, S] under Gaussian noise.

    H(y) is the held-out cross-entropy of scikit-learn's mixture of 16 Gaussians, on a scale that is logarithmic above
    the noise. With 100,000 runs, doubling the components lowers it by under 0.01 nats.
    """
    y = outputs.numpy() / noise + np.random.default_rng(0).normal(size=outputs.shape)
    x, half = np.arcsinh(y / 4), len(y) // 3
    mixture = GaussianMixture(COMPONENTS, max_iter=60, tol=2e-4, random_state=0).fit(x[:half])
    entropy = -mixture.score(x[half:]) + np.log(np.hypot(4, y[half:])).sum(1).mean()
    return entropy - y.shape[1] * np.log(2 * np.pi * np.e) / 2

"""Fit a Gaussian mixture to draws near a curved manifold, by splitting components and expectation–maximisation."""

import math

import torch
from torch import Tensor

from ...sampling.mixture import Mixture

_MOST_PATCHES = 64
_ROWS_PER_DIMENSION = 1024
_STEPS = 5
_FALLBACK = 1e-3  # the weight of one Gaussian over everything, for outcomes that no patch reaches


def tile(x: Tensor, y: Tensor) -> Mixture:
    """Fit a Gaussian mixture to standardised inputs ``x`` [n, F] and outputs ``y`` [n, k] jointly.

    The components are split in two repeatedly. The mixture with the best held-out log p(y | x) is returned.
    """
    inputs, z = x.shape[1], torch.cat([x, y], 1)
    z = z[: max(4, z.shape[1]) * _ROWS_PER_DIMENSION]
    held, rows = z[: len(z) // 10], z[len(z) // 10 :]
    shares = rows.new_ones(len(rows), 1)
    whole = best = _maximise(rows, shares, inputs)
    highest, misses = _held_out(whole, held, inputs), 0
    while 2 * shares.shape[1] <= min(_MOST_PATCHES, len(rows) / (6 * z.shape[1] + 20)) and misses < 2:
        count, shares = shares.shape[1], _split(rows, shares)
        for _ in range(_STEPS):
            shares = shares[:, shares.sum(0) > 2 * z.shape[1] + 8]
            patches = _maximise(rows, shares, inputs)
            shares = torch.cat([patches.log_joint(part).softmax(1) for part in rows.split(1024)])
        fallback = Mixture(whole.log_weights + math.log(_FALLBACK), whole.means, whole.roots)
        patches = Mixture.concatenate([patches, fallback])
        score = _held_out(patches, held, inputs)
        if score > highest + 0.003:
            best, highest, misses = patches, score, 0
        else:
            misses += 1
        misses += 2 * (shares.shape[1] <= count)
    return best


def _held_out(patches: Mixture, z: Tensor, inputs: int) -> float:
    return float((patches.log_prob(z) - patches.marginal(inputs).log_prob(z[:, :inputs])).mean())


def _moments(z: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    means, covariances = [], []
    for share in shares.T:
        rows = share > 1e-3
        weights = share[rows] / share[rows].sum()
        means.append(weights @ z[rows])
        covariances.append((z[rows] - means[-1]).T * weights @ (z[rows] - means[-1]))
    return torch.stack(means), torch.stack(covariances)


def _split(z: Tensor, shares: Tensor) -> Tensor:
    """Split each component across its principal axis: responsibilities ``shares`` [n, K] become ``[n, 2K]``."""
    means, covariances = _moments(z, shares)
    axes = torch.linalg.eigh(covariances)[1][..., -1]
    ahead = z @ axes.T > (means * axes).sum(1)
    return torch.cat([shares * ahead, shares * ~ahead], 1)


def _maximise(z: Tensor, shares: Tensor, inputs: int) -> Mixture:
    """The M step: a mixture from responsibilities ``shares`` [n, K], with the residual covariances denoised."""
    (means, covariances), counts = _moments(z, shares), shares.sum(0)
    x, y = slice(inputs), slice(inputs, None)
    spread = covariances[:, x, x] + 1e-6 * torch.eye(inputs)
    explained = covariances[:, y, x] @ torch.linalg.solve(spread, covariances[:, x, y])
    covariances[:, x, x], covariances[:, y, y] = spread, explained + _denoised(covariances[:, y, y] - explained, counts)
    return Mixture.from_covariances((counts / counts.sum()).log(), means, covariances)


def _denoised(covariances: Tensor, counts: Tensor) -> Tensor:
    """Shrink sample covariances ``[K, k, k]``, of ``counts`` [K] rows, to diagonal noise plus a low-rank part.

    In units of the noise, chance alone spreads the eigenvalues over the Marchenko–Pastur band. Those are set to 1.
    """
    size = covariances.shape[-1]
    floor = torch.diag_embed(1e-9 * covariances.diagonal(dim1=1, dim2=2) + 1e-12)
    ratio = (size / counts[:, None]).clamp_max(0.9)
    covariances = covariances + floor
    noise = 1 / torch.linalg.inv(covariances).diagonal(dim1=1, dim2=2) / (1 - ratio)
    for _ in range(3):
        scale = (noise[:, :, None] * noise[:, None, :]).sqrt()
        values, vectors = torch.linalg.eigh(covariances / scale)
        chance = (values.clamp_min(0).sqrt() - 1).abs() < 1.1 * ratio.sqrt()
        model = vectors * values.where(~chance, 1.0).clamp_min(1e-3)[:, None] @ vectors.mT * scale
        noise = (noise + (covariances - model).diagonal(dim1=1, dim2=2)).maximum(noise / 2)
    return model + floor

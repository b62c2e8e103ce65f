"""Expected information gain (EIG) of further shots, under the hierarchical model of ``fit_traces``.

A record estimates its own shot's parameters with an error covariance S, and those scatter about the gel's m with
standard deviation τ. A shot is therefore one observation from N(m, τ² + S), and the scatter limits its EIG however
precise the camera is. A law's discrepancy adds a bias b to m that all shots share, and which they cannot tell from m.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..fitting.pooling import log_normal_density
from .gel import Gel
from .shots import LinearisedShots

_INNER, _NEIGHBOURS, _BLOCK = 1000, 48, 256  # contrastive samples; nearest draws; and outcomes at a time
_TRIALS = 128  # posterior draws that are taken in turn as the truth
_REPEATS = 8  # outcomes of each simulated record
_BANDWIDTH = 0.6  # of the spread of a law's shots


def _error_covariances(gel: Gel, shots: LinearisedShots, count: int) -> Tensor:
    """The error covariances S ``[count, P, P]`` of single-shot estimates, cycling through the simulated shots.

    A direction that a record does not identify gets about thirty times the standard deviation of the gel's shots.
    """
    spread = gel.centre.var(0) + gel.scatter.square().mean(0)
    error_cov = torch.linalg.inv(shots.precision + torch.diag(1e-3 / spread))
    return ((error_cov + error_cov.mT) / 2)[torch.arange(count) % len(error_cov)]


def _sample_estimates(gel: Gel, rows: Tensor, error_cov: Tensor) -> Tensor:
    """Sample one single-shot estimate from N(m, τ² + S) for each of the posterior draws ``rows``, ``[M, P]``."""
    noise = torch.randn(2, *gel.centre[rows].shape, dtype=torch.float64)
    return (
        gel.apparent[rows]
        + gel.scatter[rows] * noise[0]
        + (torch.linalg.cholesky(error_cov) @ noise[1, ..., None])[..., 0]
    )


def _log_likelihoods(estimates: Tensor, error_cov: Tensor, centre: Tensor, scatter: Tensor) -> Tensor:
    """The log-likelihood matrix ``[M, N]`` of ``estimates`` [M, P], under draws of m and τ ``[M or 1, N, P]``."""
    eye = torch.eye(estimates.shape[1]).double()[..., None, None]
    covariance = error_cov.permute(1, 2, 0)[..., None] + eye * scatter.square().permute(2, 0, 1)
    return log_normal_density((estimates[:, None] - centre).permute(2, 0, 1), covariance)


def parameter_eig_terms(gel: Gel, shots: LinearisedShots, wanted: Tensor, count: int) -> Tensor:
    """Nested Monte Carlo terms ``[count]`` whose mean is one shot's EIG about the ``wanted`` parameters, in nats.

    ``wanted`` is a mask ``[P]``. The scatter and the other parameters are marginalised over the posterior draws that
    are nearest in the wanted ones, and are moved the rest of the way by regression. The evidence averages over
    contrastive samples and the positive sample.
    """
    rows, error_cov = torch.arange(count) % len(gel.centre), _error_covariances(gel, shots, count)
    estimates, place = (
        _sample_estimates(gel, rows, error_cov),
        (gel.centre / gel.centre.std(0).clamp_min(1e-12))[:, wanted],
    )
    slopes = torch.linalg.pinv(place - place.mean(0)) @ gel.apparent
    terms = []
    for block in torch.arange(count).split(_BLOCK):
        own, observed = rows[block], (estimates[block], error_cov[block])
        near = torch.cdist(place[own], place).topk(min(_NEIGHBOURS, len(place)), largest=False).indices
        moved = gel.apparent[near] + (place[own, None] - place[near]) @ slopes
        given = _log_likelihoods(*observed, moved, gel.scatter[near])
        contrastive = torch.cat([own[:, None], torch.arange(len(place))[-_INNER:].expand(len(own), -1)], 1)
        evidence = _log_likelihoods(*observed, gel.apparent[contrastive], gel.scatter[contrastive])
        terms.append(given.logsumexp(1) - evidence.logsumexp(1) + math.log(contrastive.shape[1] / near.shape[1]))
    return torch.cat(terms)


def mean_information(gel: Gel, shots: LinearisedShots) -> Tensor:
    """The mean of (τ² + S)⁻¹, ``[P, P]``: one shot's Fisher information about m + b."""
    error_cov = _error_covariances(gel, shots, len(shots.curves))
    return torch.linalg.inv(error_cov + gel.scatter.median(0).values.square().diag()).mean(0)


def gaussian_eig(gel: Gel, wanted: Tensor, information: Tensor) -> Tensor:
    """The EIG ``[K]`` about the ``wanted`` parameters, in nats, under a Gaussian approximation of the posterior.

    ``wanted`` is a mask ``[P]``, and ``information`` [K, P, P] the Fisher information about m + b of K candidate plans.
    """
    size = len(wanted)
    joint = torch.cat([gel.apparent, gel.centre[:, wanted]], 1).T.cov()
    own, cross, before = joint[:size, :size], joint[:size, size:], joint[size:, size:]
    learned = cross.T @ torch.linalg.solve(torch.eye(size) + information @ own, information) @ cross
    return (before.logdet() - (before - learned).logdet()) / 2


def expected_posterior_stds(gel: Gel, shots: LinearisedShots, counts: Sequence[int]) -> Iterator[Tensor]:
    """Yield the expected posterior standard deviations ``[P]`` after each of ``counts`` further shots.

    This is a preposterior analysis. Each of ``_TRIALS`` posterior draws in turn is taken as the truth, and the other
    draws are importance-weighted by the shots simulated from it. The results are in the coordinates of ``gel``.
    """
    rows = torch.arange(trials := min(_TRIALS, len(gel.centre)))
    total = torch.zeros(trials, len(gel.centre)).double().index_put((rows, rows), torch.tensor(-math.inf).double())
    error_covs = _error_covariances(gel, shots, trials + max(counts))
    for count in range(1, max(counts) + 1):
        error_cov = error_covs[count : count + trials]
        total = total + _log_likelihoods(
            _sample_estimates(gel, rows, error_cov), error_cov, gel.apparent[None], gel.scatter[None]
        )
        if count in counts:
            weights, centre = total.softmax(1), gel.centre - gel.centre.mean(0)
            variance = (weights @ centre.square() - (weights @ centre).square()).clamp_min(0)
            yield (variance / (1 - weights.square().sum(1, keepdim=True)).clamp_min(0.1)).sqrt().mean(0)


def model_eig(gels: Sequence[Gel], shots: Sequence[LinearisedShots]) -> Tensor:
    """A variational lower bound on one shot's EIG about which stress law holds, in nats (Barber and Agakov, 2003).

    Each law's marginal likelihood is a leave-one-out kernel density estimate from its simulated records, smoothed along
    its own parameters and the nuisances. Those estimates are noisy, so they are tempered by whichever power in [0, 1]
    predicts the true law best. The bound is then zero for laws that cannot be told apart.
    """
    prior, kernels = torch.tensor([gel.probability for gel in gels]).double().log(), []
    for gel, own in zip(gels, shots):
        spread = torch.atleast_2d(gel.apparent.T.cov()) + gel.scatter.square().mean(0).diag()
        axes = torch.cat([_BANDWIDTH * torch.linalg.cholesky(spread).T @ own.jacobian, own.nuisances], 1)
        root = torch.linalg.cholesky(axes @ axes.mT + torch.eye(axes.shape[1]))
        kernels.append((torch.linalg.solve_triangular(root, axes, upper=False), root.diagonal(0, 1, 2).log().sum(1)))
    gains, powers = prior.new_zeros(21), torch.linspace(0, 1, 21).double()[:, None, None, None] ** 2
    for index, own in enumerate(shots):
        errors = torch.randn(_REPEATS, *own.nuisances.shape[:2], 1, dtype=torch.float64)
        records = own.curves + (errors * own.nuisances).sum(2) + torch.randn(_REPEATS, *own.curves.shape)
        densities = []
        for other, (axes, volume) in zip(shots, kernels):
            gaps = records[:, :, None] - other.curves
            scores = (torch.einsum("rijt,jpt->rijp", gaps, axes).square().sum(3) - gaps.square().sum(3)) / 2 - volume
            if other is own:
                scores.diagonal(0, 1, 2).fill_(-math.inf)
            densities.append(scores.logsumexp(2) - math.log(len(volume) - (other is own)))
        chances = (powers * torch.stack(densities, 2) + prior).log_softmax(3)
        gains = gains + prior[index].exp() * (chances[..., index].mean((1, 2)) - prior[index])
    return gains.max()

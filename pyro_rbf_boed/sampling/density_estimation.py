"""Density estimation for multimodal samples, by Gaussian mixtures or kernels chosen on held-out draws."""

import math

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .mixture import Mixture
from .mixture_fitting import WeightedSample

_MOST_DRAWS, _MOST_COMPONENTS, _MOST_KERNELS = 6000, 128, 2000
_STEPS = 15
_BANDWIDTHS = 2.0 ** -torch.arange(0, 20, 0.5, dtype=torch.float64)


def smooth(x: Tensor, labels: Tensor) -> tuple[Mixture, Tensor]:
    """Estimate the density of draws with continuous columns ``x`` [N, P] and discrete columns ``labels`` [N, Q].

    Each common row of labels gets a Gaussian mixture of its own. The draws with rare labels get a kernel each.

    Returns:
        A mixture of K Gaussians over the continuous columns, and the labels ``[K, Q]`` of its components.
    """
    order, size = torch.randperm(len(x))[: _MOST_DRAWS if x.shape[1] else None], x.shape[1]
    x, labels = x[order], labels[order]
    levels, group = labels.unique(dim=0, return_inverse=True) if labels.shape[1] else (labels[:1], order * 0)
    shares = group.bincount().double() / len(x)
    if not size:
        return Mixture(shares.log(), x.new_zeros(len(levels), 0), x.new_zeros(len(levels), 0, 0)), levels
    common, parts = shares * len(x) >= min(25 * (size + 1), len(x)), []
    for index in common.nonzero()[:, 0]:
        found = _select_density(WeightedSample(x[group == index]))
        parts.append(
            (
                found.log_weights + shares[index].log(),
                found.means,
                found.roots,
                levels[index].expand(len(found.means), -1),
            )
        )
    if len(rare := (~common[group]).nonzero()[:_MOST_KERNELS, 0]):
        sample = WeightedSample(x)
        root = sample.restore(_kernels(sample.x[:1], sample.weights[:1], _bandwidth(sample.x) / 2)).roots
        weights = (shares[~common].sum() / len(rare)).log().expand(len(rare))
        parts.append((weights, x[rare], root.expand(len(rare), -1, -1), labels[rare]))
    *fields, labels = map(torch.cat, zip(*parts))
    return Mixture(*fields), labels


def _select_density(sample: WeightedSample) -> Mixture:
    """Choose among mixtures of 1, 2, 4, … Gaussians and a kernel density estimate, by held-out log likelihood.

    Unless one Gaussian or the kernels score best, the largest mixture within one standard error of the best is taken.
    """
    count, size = sample.x.shape
    if count < 4 * (size + 2):
        return sample.restore(sample.fit(1, 1))
    held, kept = slice(count // 4), slice(count // 4, None)
    sizes = [2**i for i in range(_MOST_COMPONENTS.bit_length()) if not i or 2**i * 4 * (size + 2) <= count]
    scores = [sample.fit(k, _STEPS, kept).log_prob(sample.x[held]) for k in sizes]
    width = _bandwidth(sample.x[kept])
    scores.append(
        _kernel_scores(_neighbour_squares(sample.x[held], sample.x[kept]), width, size) - math.log(count - count // 4)
    )
    held_out = torch.stack(scores)
    held_out = held_out.clamp_min(held_out.amax(0) - 30)  # a lone outlier does not decide
    chosen = int(held_out.mean(1).argmax())
    if 0 < chosen < len(sizes):  # a component too many costs little, and one too few blurs the shape
        deficit = held_out[chosen] - held_out[:-1]
        chosen = int((deficit.mean(1) <= deficit.std(1) / math.sqrt(held_out.shape[1])).nonzero()[-1])
    if chosen < len(sizes):
        return sample.restore(sample.fit(sizes[chosen], 2 * _STEPS))
    # Kernels add their variance to the sample's, so they are narrower than would predict best.
    return sample.restore(_kernels(sample.x[:_MOST_KERNELS], sample.weights[:_MOST_KERNELS], width / 2))


def _kernels(x: Tensor, weights: Tensor, width: Tensor) -> Mixture:
    """A kernel density estimate: an isotropic Gaussian of standard deviation ``width`` on each of ``x`` [N, P]."""
    return Mixture((weights / weights.sum()).log(), x, (width * torch.eye(x.shape[1]).double()).expand(len(x), -1, -1))


def _neighbour_squares(x: Tensor, others: Tensor) -> Tensor:
    """The squared distances ``[N, k]`` from each of ``x`` to its k ≤ 48 nearest ``others``, which dominate a KDE."""
    return torch.from_numpy(KDTree(others.numpy()).query(x.numpy(), range(1, min(len(others), 48) + 1))[0]).square()


def _kernel_scores(squares: Tensor, width: Tensor, size: int) -> Tensor:
    """The log of the sum of Gaussian kernels in ``size`` dimensions, ``[N]``, at squared distances ``[N, k]``."""
    return (-squares / width**2 / 2).logsumexp(-1) - size * (width * math.sqrt(2 * math.pi)).log()


def _bandwidth(x: Tensor) -> Tensor:
    """The kernel bandwidth with the best leave-one-out likelihood on ``x`` [N, P].

    The 2% of points that are furthest from any neighbour are ignored, or they would determine it.
    """
    squares = _neighbour_squares(x[:1000], x)[:, 1:]
    squares = squares[squares[:, :1].sum(1).argsort()[: math.ceil(0.98 * len(squares))]]
    return max(_BANDWIDTHS, key=lambda width: float(_kernel_scores(squares, width, x.shape[1]).sum()))

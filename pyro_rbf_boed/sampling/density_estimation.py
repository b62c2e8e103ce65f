"""A density for a sample that keeps its peaks, however many and narrow they are."""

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
    """A mixture for draws ``x`` [N, P] that come with discrete ``labels`` [N, Q], and each component's ``[K, Q]``.

    Each common label has a mixture of its own. The draws with rare ones get a kernel each.
    """
    order, size = torch.randperm(len(x))[: _MOST_DRAWS if x.shape[1] else None], x.shape[1]
    x, labels = x[order], labels[order]
    levels, group = labels.unique(dim=0, return_inverse=True) if labels.shape[1] else (labels[:1], order * 0)
    shares = group.bincount().double() / len(x)
    if not size:
        return Mixture(shares.log(), x.new_zeros(len(levels), 0), x.new_zeros(len(levels), 0, 0)), levels
    common, parts = shares * len(x) >= min(25 * (size + 1), len(x)), []
    for index in common.nonzero()[:, 0]:
        found = _best(WeightedSample(x[group == index]))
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


def _best(sample: WeightedSample) -> Mixture:
    """Of mixtures of 1, 2, 4, … components, and a kernel on each draw, the one that best predicts draws left out."""
    count, size = sample.x.shape
    if count < 4 * (size + 2):
        return sample.restore(sample.fit(1, 1))
    held, kept = slice(count // 4), slice(count // 4, None)
    sizes = [2**i for i in range(_MOST_COMPONENTS.bit_length()) if not i or 2**i * 4 * (size + 2) <= count]
    scores = [sample.fit(k, _STEPS, kept).log_prob(sample.x[held]) for k in sizes]
    width = _bandwidth(sample.x[kept])
    scores.append(_kernel_scores(_squares(sample.x[held], sample.x[kept]), width, size) - math.log(count - count // 4))
    table = torch.stack(scores)
    table = table.clamp_min(table.amax(0) - 30)  # a lone outlier does not decide
    chosen = int(table.mean(1).argmax())
    if 0 < chosen < len(sizes):  # a component too many costs little, and one too few blurs the shape
        behind = table[chosen] - table[:-1]
        chosen = int((behind.mean(1) <= behind.std(1) / math.sqrt(table.shape[1])).nonzero()[-1])
    if chosen < len(sizes):
        return sample.restore(sample.fit(sizes[chosen], 2 * _STEPS))
    # Kernels add their variance to the sample's, so they are narrower than would predict best.
    return sample.restore(_kernels(sample.x[:_MOST_KERNELS], sample.weights[:_MOST_KERNELS], width / 2))


def _kernels(x: Tensor, weights: Tensor, width: Tensor) -> Mixture:
    return Mixture((weights / weights.sum()).log(), x, (width * torch.eye(x.shape[1]).double()).expand(len(x), -1, -1))


def _squares(x: Tensor, others: Tensor) -> Tensor:
    """The squared distances ``[N, k]`` from each of ``x`` to the nearest ``others``, which are all that count."""
    return torch.from_numpy(KDTree(others.numpy()).query(x.numpy(), range(1, min(len(others), 48) + 1))[0]).square()


def _kernel_scores(squares: Tensor, width: Tensor, size: int) -> Tensor:
    return (-squares / width**2 / 2).logsumexp(-1) - size * (width * math.sqrt(2 * math.pi)).log()


def _bandwidth(x: Tensor) -> Tensor:
    """By leaving each of ``x`` [N, P] out. The loneliest few are ignored, or they would set it."""
    squares = _squares(x[:1000], x)[:, 1:]
    squares = squares[squares[:, :1].sum(1).argsort()[: math.ceil(0.98 * len(squares))]]
    return max(_BANDWIDTHS, key=lambda width: float(_kernel_scores(squares, width, x.shape[1]).sum()))

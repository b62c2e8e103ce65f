"""Sample reuse for a target that has no density of its own, such as a prediction."""

from collections.abc import Iterable

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._utils.tensors import as_float64, as_matrix, take
from ..models.predictive import PriorPredictive
from .likelihood_matrix import LogLikelihoodMatrix

_MOST_NEIGHBOURS = 1024


def derived_terms(predictive: PriorPredictive) -> Tensor:
    """Terms ``[N]`` of the ``Neighbourhoods`` lower bound, with a second sample as large as ``predictive``."""
    joint = predictive.joint
    other = PriorPredictive(joint, predictive.design, predictive.count, check=False)
    f, g = (as_matrix(take(x.draws.of(joint.targets), x.usable)).detach() for x in (predictive, other))
    if not (f.isfinite().all() and g.isfinite().all()):
        raise ValueError(f"The target {joint.targets} is NaN or infinite for some draws. Narrow the prior.")
    blocks = LogLikelihoodMatrix(other).blocks(take(predictive.draws.of(joint.observations), predictive.usable))
    return blended(*Neighbourhoods(f, g).critics((rows, block[:, other.usable]) for rows, block in blocks))


class Neighbourhoods:
    """A nearest-neighbour critic T for the contrastive (InfoNCE) bound on a target with draws ``f`` [N, F].

    The bound is the mean of log T(fᵢ, yᵢ) − log meanₖ T(fₖ, yᵢ).

    Any critic T gives a bound, and p(y | f) a tight one. This T is the mean likelihood of y under those draws
    ``g`` [M, F] of a second sample that are nearest in f, blended over neighbourhoods of 1, 2, 4, … draws and all.
    """

    def __init__(self, f: Tensor, g: Tensor) -> None:
        self.neighbours = _neighbours(f, g)
        self.sizes = 2 ** torch.arange(self.neighbours.shape[1].bit_length())
        counts = [self.neighbours[:, :k].flatten().bincount(minlength=len(g)).double() / k for k in self.sizes]
        self.shares = torch.stack(counts, 1) / len(f)
        """How much each draw of the second sample counts in meanₖ T(fₖ, ·), for each size of neighbourhood."""

    def critics(self, blocks: Iterable[tuple[slice, Tensor]]) -> tuple[Tensor, Tensor]:
        """T(fᵢ, yᵢ) and meanₖ T(fₖ, yᵢ), each ``[N, S]``, from blocks ``[rows, M]`` of log likelihoods.

        There is a column for each size of neighbourhood, and a last one for the constant critic T = 1.
        """
        positive, contrast, count = [], [], len(self.shares)
        for rows, block in blocks:
            weights = block.double().softmax(1).nan_to_num(1 / count) * count
            positive.append(weights.gather(1, self.neighbours[rows].long()).cumsum(1)[:, self.sizes - 1] / self.sizes)
            contrast.append(weights @ self.shares)
        top, bottom = (torch.nn.functional.pad(torch.cat(x), (0, 1), value=1.0) for x in (positive, contrast))
        return top, bottom


def blended(top: Tensor, bottom: Tensor) -> Tensor:
    """Terms ``[..., N]`` of the contrastive bound, for the convex combination of S critics that maximises it.

    ``top`` and ``bottom`` [..., N, S] are the numerators and denominators from ``Neighbourhoods.critics``. The weights
    are fitted by multiplicative updates.
    """
    blend = torch.full_like(top[..., :1, :].mT, 1 / top.shape[-1])
    for _ in range(200):  # each step raises the bound; a dozen weights cannot overfit thousands of terms
        gain, cost = ((x / (x @ blend)).mean(-2, keepdim=True).mT.detach() for x in (top, bottom))
        blend = torch.nn.functional.normalize(blend * gain / cost, 1, -2)
    return ((top @ blend).log() - (bottom @ blend).log())[..., 0]


def _neighbours(f: Tensor, g: Tensor) -> Tensor:
    """For each row of ``f`` [N, F], the indices ``[N, k]`` of its nearest rows of ``g`` [M, F], nearest first.

    Distances are taken between decorrelated normal scores. k is a power of two, at most 1024.
    """
    from scipy.stats import rankdata  # slow to import, and only derived targets need it

    both = torch.cat([f, g])
    scores = torch.special.ndtri(as_float64(rankdata(both.numpy(), axis=0)) / (len(both) + 1))
    variances, axes = torch.linalg.eigh(scores.T.cov().reshape(both.shape[1], -1))
    scores = (scores @ axes / (variances + 0.01).sqrt()).numpy()
    count = 2 ** (min(max(len(g) // 2, 1), _MOST_NEIGHBOURS).bit_length() - 1)
    tree = KDTree(scores[len(f) :])
    parts = [tree.query(scores[: len(f)][i : i + 2048], count)[1] for i in range(0, len(f), 2048)]
    return torch.cat([torch.as_tensor(part, dtype=torch.int32).reshape(-1, count) for part in parts])

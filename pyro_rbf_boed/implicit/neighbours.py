"""A nearest-neighbour estimate of mutual information, as a check on a bound that assumes a posterior's shape."""

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import digamma
from torch import Tensor
from torch.special import ndtri

_NEIGHBOURS, _MOST_COLUMNS, _MOST_ROWS = 4, 3, 4000


def mutual_information(x: Tensor, y: Tensor) -> tuple[float, float]:
    """The estimate of Kraskov, Stögbauer and Grassberger (2004) in nats, from draws ``x`` [N, P] and ``y`` [N, S].

    Each side is cut to its three leading principal components, in normal scores with any ties broken at random. So it
    errs low with many columns. The second result is a rough standard error, 1/√N.
    """
    first, second = (_leading(part[:_MOST_ROWS]).numpy() for part in (x, y))
    joint = np.hstack([first, second])
    radii = np.nextafter(KDTree(joint).query(joint, [_NEIGHBOURS + 1], p=np.inf)[0][:, 0], 0)
    counts = (KDTree(part).query_ball_point(part, radii, p=np.inf, return_length=True) for part in (first, second))
    estimate = digamma(_NEIGHBOURS) + digamma(len(joint)) - sum(digamma(count).mean() for count in counts)
    return float(estimate), len(joint) ** -0.5


def _leading(x: Tensor) -> Tensor:
    order = torch.randperm(len(x))
    ranks = x[order].argsort(dim=0, stable=True).argsort(0)[order.argsort()]
    scores = ndtri((ranks + torch.rand_like(x).clamp(0.01, 0.99)) / len(x))
    return scores if x.shape[1] <= _MOST_COLUMNS else scores @ torch.linalg.eigh(scores.T.cov())[1][:, -_MOST_COLUMNS:]

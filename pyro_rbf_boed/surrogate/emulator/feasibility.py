"""Where the simulator fails."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...rbf.nodes import nearest

_LEAST = 4  # runs on either side
_SHARPNESS = 30.0


def find_plane(x: Tensor, good: Tensor) -> Sequence[float]:
    """A plane, slopes and then offset, that is positive where the nodes ``x`` [B, P] are not ``good`` [B].

    There is none unless it cross-validates better than the nearest node does. In many dimensions that misses
    about half of the failures.
    """
    if min(good.sum(), (~good).sum()) < _LEAST:
        return ()
    # scikit-learn takes a second to import, and most simulators never fail this often.
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    classifier, failed = LogisticRegression(C=_SHARPNESS, max_iter=1000), ~good.numpy()
    mistakes = (cross_val_predict(classifier, x.numpy(), failed, cv=_LEAST) != failed).sum()
    if mistakes >= (good[nearest(x, x, 2)] != good).sum():
        return ()
    classifier.fit(x.numpy(), failed)
    return [*classifier.coef_[0].tolist(), float(classifier.intercept_[0])]


def fails(x: Tensor, nodes: Tensor, good: Tensor, plane: Sequence[float]) -> Tensor:
    """Which points ``x`` [N, P] lie beyond the ``plane``; with none, which are nearest to a node that failed."""
    if not plane:
        return ~good[nearest(x, nodes)]
    return x.detach() @ torch.tensor(plane[:-1], dtype=x.dtype) + plane[-1] > 0

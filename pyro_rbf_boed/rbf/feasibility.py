"""A feasibility classifier, which predicts where the simulator fails."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .nodes import nearest

_LEAST = 4  # runs on either side
_INVERSE_PENALTY = 30.0


def find_plane(x: Tensor, good: Tensor) -> Sequence[float]:
    """Fit a hyperplane between the failed and the ``good`` [B] nodes ``x`` [B, P], by logistic regression.

    Returns its slopes and then its offset, positive on the side that fails. The result is empty unless it
    cross-validates better than the nearest-neighbour classifier, which in many dimensions misses about half of the
    failures.
    """
    if min(good.sum(), (~good).sum()) < _LEAST:
        return ()
    # scikit-learn takes a second to import, and most simulators never fail this often.
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    classifier, failed = LogisticRegression(C=_INVERSE_PENALTY, max_iter=1000), ~good.numpy()
    mistakes = (cross_val_predict(classifier, x.numpy(), failed, cv=_LEAST) != failed).sum()
    if mistakes >= (good[nearest(x, x, 2)] != good).sum():
        return ()
    classifier.fit(x.numpy(), failed)
    return [*classifier.coef_[0].tolist(), float(classifier.intercept_[0])]


def fails(x: Tensor, nodes: Tensor, good: Tensor, plane: Sequence[float]) -> Tensor:
    """Predict which points ``x`` [N, P] fail: those beyond the ``plane``, or else those nearest to a failed node."""
    if not plane:
        return ~good[nearest(x, nodes)]
    return x.detach() @ torch.tensor(plane[:-1], dtype=x.dtype) + plane[-1] > 0

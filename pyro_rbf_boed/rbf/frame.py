"""Centring, scaling and deduplication of nodes, so that distances and polynomials are well conditioned."""

import numpy as np
import torch
from torch import Tensor


class Frame:
    """The affine map from ``[..., P]`` onto the space that nodes ``[B, P]`` span.

    Constant coordinates are dropped, and nodes on a line or a plane get that many coordinates. Distances
    keep their meaning, except that, with ``rescale``, axes whose spreads differ more than tenfold are taken to be in
    different units and are brought together by powers of ten.
    """

    def __init__(self, nodes: Tensor, rescale: bool) -> None:
        self.centre = nodes.mean(0)
        spread = nodes.std(0, correction=0)
        varies = spread > 1e-13 * nodes.abs().amax(0)
        scale = torch.ones_like(spread)
        if varies.any():
            widest = spread[varies].max()
            scale = scale * widest
            if rescale and widest > 10 * spread[varies].min():
                scale = scale * 10 ** (spread.where(varies, widest) / widest).log10().round()
        self.matrix = torch.diag(1 / scale)[:, varies]
        if varies.any():
            _, singular, directions = torch.linalg.svd(self(nodes), full_matrices=False)
            spanned = singular > 1e-9 * singular[0]
            if spanned.sum() < varies.sum():
                self.matrix = self.matrix @ directions[spanned].T
        else:
            self.matrix = nodes.new_zeros(nodes.shape[1], 1)

    def __call__(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.matrix


def merge_duplicates(nodes: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Merge nodes ``[B, P]`` that agree to 10⁻¹⁰, averaging their ``values`` [B, F].

    Returns the distinct nodes ``[U, P]``, their values ``[U, F]``, and each given node's index among them, ``[B]``.
    """
    cells = (nodes.detach() * 1e10).round().cpu().numpy() + 0.0  # adding zero turns −0 into 0
    _, first, inverse, counts = np.unique(cells, axis=0, return_index=True, return_inverse=True, return_counts=True)
    if len(first) == len(nodes):
        return nodes, values, torch.arange(len(nodes), device=nodes.device)
    group = torch.as_tensor(inverse.reshape(-1), device=nodes.device)
    sums = values.new_zeros(len(first), values.shape[1]).index_add(0, group, values)
    return nodes[first], sums / values.new_tensor(counts)[:, None], group

"""Column subset selection: interpolate a few of many outputs, and reconstruct the rest linearly."""

from collections.abc import Sequence

import torch
from scipy.linalg import qr
from torch import Tensor

from ...distributions.noise import WIDE
from ..alignment import Alignment, AmplitudePhase

_RESIDUAL = 0.01  # noise units, over all the outputs together
_EVEN = 64


def _basis(outputs: Tensor, scale: Tensor, count: int | None = None) -> Tensor:
    """Leading principal directions ``[R, T]`` of ``outputs`` [B, T] divided by the noise ``scale`` [T].

    R is the fewest that leave an RMS residual under ``_RESIDUAL``, and at most ``count``.
    """
    sizes, directions = torch.linalg.svd((outputs - outputs.mean(0)) / scale, full_matrices=False)[1:]
    left_over = sizes.square().flip(0).cumsum(0).flip(0) / len(outputs)
    return directions[: min(max(int((left_over > _RESIDUAL**2).sum()), 1), count or len(sizes))]


def choose_columns(outputs: Tensor, scale: Tensor) -> Sequence[int]:
    """Choose the columns of ``outputs`` [B, T] to interpolate, given their noise ``scale`` [T].

    They are the pivots of a column-pivoted QR factorisation of the principal directions, and some evenly spaced ones.
    The result is empty, meaning all columns, if the outputs are few, if their rank is not far below T, or if the nodes
    are too few to have shown every direction.
    """
    if outputs.shape[1] <= WIDE or len(basis := _basis(outputs, scale)) > min(len(outputs) / 2, outputs.shape[1] / 8):
        return ()
    pivots = qr(basis.numpy(), mode="r", pivoting=True)[1][: len(basis)]
    even = torch.linspace(0, outputs.shape[1] - 1, max(_EVEN, len(basis))).long()
    return sorted({*pivots.tolist(), *even.tolist()})


def encode(alignment: Alignment, results: Tensor, columns: Sequence[int]) -> Tensor:
    """Encode the chosen ``columns`` of ``results`` [B, T] as the alignment's features; all, if none are chosen."""
    if not columns:
        return alignment.encode(results)
    kept = torch.tensor(columns)
    if type(alignment) is AmplitudePhase:  # its transform needs the whole signal
        return alignment.encode(results)[:, torch.cat([kept.new_zeros(1), 1 + kept, 1 + results.shape[1] + kept])]
    return alignment.encode(results[:, kept])


class ColumnReconstruction:
    """The affine map from selected ``columns`` [N, S] to all the outputs ``[N, T]``.

    It is a least-squares fit of the principal components of the nodes' ``outputs`` [B, T], in units of ``scale``.
    """

    def __init__(self, outputs: Tensor, scale: Tensor, columns: Sequence[int]) -> None:
        basis, kept = _basis(outputs, scale, len(columns) // 2), list(columns)
        self.centre, self.basis = outputs.mean(0), basis * scale
        self.origin, self.read = self.centre[kept], torch.linalg.pinv(basis[:, kept], rtol=1e-8) / scale[kept, None]

    def weights(self, few: Tensor) -> Tensor:
        """The coefficients ``[N, R]`` of the rows of ``basis``, from the selected columns ``few`` [N, S]."""
        return (few - self.origin) @ self.read

    def __call__(self, few: Tensor, wanted: Tensor | slice = slice(None)) -> Tensor:
        return self.centre[wanted].addmm(self.weights(few), self.basis[:, wanted])

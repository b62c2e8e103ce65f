"""Projection of many outputs onto a few sufficient statistics, under fixed Gaussian noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._utils.tensors import as_rows
from ..simulation.failures import Predictor
from .emulator.emulator import Emulator


class Projection:
    """Maps outputs ``[N, T]`` to sufficient statistics whose noise is standard normal.

    The statistics are few if all of the ``emulators`` use column subset selection, since every prediction then lies in
    one small subspace. Otherwise they are the T whitened outputs.
    """

    def __init__(self, emulators: Sequence[Emulator]) -> None:
        noise = emulators[0].fixed_noise
        assert noise is not None
        self.whiten, self.axes = noise._whiten, None
        if len(maps := [x.reconstruction for x in emulators if x.reconstruction]) == len(emulators):
            span = torch.cat([*(x.basis for x in maps), *(x.centre[None] - maps[0].centre for x in maps[1:])])
            self.axes = torch.linalg.qr(self.whiten(span).T)[0]

    def _project(self, outputs: Tensor) -> Tensor:
        return self.whiten(outputs) if self.axes is None else self.whiten(outputs) @ self.axes

    def predictor(self, emulator: Emulator) -> Predictor:
        """A predictor of the statistics of ``emulator``'s outputs, which avoids forming all T outputs if it can."""
        if emulator.reconstruction is None or self.axes is None:
            return lambda params, design: self._project(as_rows(emulator(params, design)))
        centre, basis = (
            self._project(emulator.reconstruction.centre[None]),
            self._project(emulator.reconstruction.basis),
        )
        weights = emulator.reconstruction.weights
        return lambda params, design: centre.addmm(weights(emulator.interpolate(params, design)), basis)

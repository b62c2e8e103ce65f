"""The RBF emulator of one simulator: predictions and their estimated errors."""

from collections.abc import Iterator, Sequence
from itertools import repeat

import torch
from torch import Tensor

from ..._utils.tensors import Params, finite_rows
from ...distributions.noise import GaussianNoise
from ...outputs.selection import WHOLE_RECORD, take_columns
from ...rbf.expansion import BasisExpansion
from ...rbf.feasibility import fails
from ...rbf.warp import warp
from ..alignment import ClockDecoder
from ..clock_kernel import TruncatedProduct
from .columns import ColumnReconstruction, encode
from .coordinates import Points
from .domain import Domain
from .hyperparameters import Hyperparameters
from .links import Linked
from .training_data import TrainingData

_CHUNK = 2048
_FLOATS = 2**20


class _ClockPredictor:
    """Interpolation and decoding of clock-aligned features in one step, which skips the phases that no output needs."""

    def __init__(self, expansion: BasisExpansion, decoder: ClockDecoder) -> None:
        self.expansion, self.decoder, self.product = expansion, decoder, TruncatedProduct(expansion.coefficients)

    def __call__(self, x: Tensor, design: Tensor) -> Tensor:
        """Outputs ``[N, T]`` at warped coordinates ``x`` [N, P] and designs ``[N, D]``."""
        return self.decoder.decode_product(self.expansion.basis(x), self.product, design)

    def with_and_without_nearest(self, x: Tensor, design: Tensor) -> list[Tensor]:
        """Outputs ``[N, T]`` from all the nodes, and from all but each point's nearest."""
        full = self.expansion.basis(x)
        bases = full, self.expansion.without_nearest(x, full)
        return [self.decoder.decode_product(basis, self.product, design) for basis in bases]


class Emulator:
    """Immutable RBF emulator of one simulator, with fixed ``hyperparameters`` and warp ``coefficients`` [P + 1, P].

    It interpolates the encoded results of the successful ``nodes`` in warped coordinates, and decodes the interpolant
    to outputs. With many parameters, a ``SubspaceRegression`` takes the place of the warp and the interpolant. A
    point where the simulator is predicted to fail comes back as NaN.
    """

    def __init__(
        self, domain: Domain, nodes: TrainingData, hyperparameters: Hyperparameters, coefficients: Tensor
    ) -> None:
        self.domain, self.nodes, self.hyperparameters, self.coefficients = domain, nodes, hyperparameters, coefficients
        self.alignment, (points, results) = hyperparameters.encoding(domain.alignments), nodes.succeeded
        features, outputs = encode(self.alignment, results, hyperparameters.columns), domain.outputs(results, points)
        self.rbf = hyperparameters.interpolant(self.coordinates(points), coefficients, features, domain.options.order)
        decoder = ClockDecoder.of(self.alignment, features)
        expansion = BasisExpansion.of(self.rbf) if decoder else None
        self._compiled = _ClockPredictor(expansion, decoder) if decoder and expansion else None
        self.reconstruction, scale = None, domain.noise_scale(outputs, points)
        if hyperparameters.columns:
            self.reconstruction = ColumnReconstruction(outputs, scale.mean(0), hyperparameters.columns)
        residuals = (self._reconstruct(self.alignment.decode(self.rbf.leave_one_out(), points.design)) - outputs).abs()
        self.limits = domain.noise_model.limits(outputs, domain.conditions(points), residuals.amax(0))
        if self.alignment.simulator is not None:
            self.limits = _near_range(outputs, self.limits)
        self.width = outputs.shape[1]
        squared_errors, squared_deviations = (
            (x / scale).square().sum(1) for x in (residuals, outputs - outputs.mean(0))
        )
        self.unexplained = float(
            (squared_errors.median() / squared_deviations.mean().clamp_min(1e-12)).nan_to_num(1.0).clamp_max(1)
        )
        """Fraction of variance unexplained: the median squared leave-one-out error over the outputs' variance."""

    @property
    def fixed_noise(self) -> GaussianNoise | None:
        """The noise on the emulator's outputs if it is Gaussian with a constant covariance, and otherwise None."""
        return None if (noise := self.domain.noise_model.noise) is None else noise.fixed_gaussian(self.width)

    def coordinates(self, points: Points) -> Tensor:
        """Standardised and warped coordinates ``[N, P]`` of ``points``, in which the interpolant is built."""
        return self._warp(self.domain.space(points))

    def _warp(self, x: Tensor) -> Tensor:
        return x if self.hyperparameters.subspace else warp(x, self.coefficients)

    def _chunks(self, points: Points) -> tuple[Iterator[tuple[Tensor, Tensor]], Tensor]:
        """Split ``points`` into chunks of (warped coordinates, designs), and mask ``[N, 1]`` the unpredictable ones."""
        x = self.domain.space(points)
        undefined = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(undefined[:, None], 0.0)
        if not self.nodes.good.all():
            undefined = undefined | fails(
                x, self.domain.space(self.nodes.points), self.nodes.good, self.hyperparameters.plane
            )
        return zip(self._warp(x).split(_CHUNK), points.design.split(_CHUNK)), undefined[:, None]

    def interpolate(self, params: Params, design: Tensor) -> Tensor:
        """Predict the interpolated outputs ``[N, S]``, unclamped: the column subset if there is one, or else all."""
        chunks, undefined = self._chunks(Points(params, design))
        return _assemble([self._interpolated(x, at) for x, at in chunks], undefined)

    def _interpolated(self, x: Tensor, design: Tensor) -> Tensor:
        return self._compiled(x, design) if self._compiled else self.alignment.decode(self.rbf(x), design)

    def _reconstruct(self, outputs: Tensor) -> Tensor:
        return outputs if self.reconstruction is None else self.reconstruction(outputs)

    def _limit(self, outputs: Tensor) -> Tensor:
        return outputs if self.limits is None else outputs.clamp(*self.limits)

    def __call__(self, params: Params, design: Tensor, limited: bool = True) -> Tensor:
        """Predict outputs ``[N, ...]`` at ``params`` [N, *event] and designs ``[N, D]``.

        If ``limited``, they are clamped to the range that the noise model accepts.
        """
        outputs = self._reconstruct(self.interpolate(params, design))
        outputs = self._limit(outputs) if limited else outputs
        return outputs if self.alignment.simulator else outputs.reshape(len(design), *self.nodes.results.shape[1:])

    def columns_read(self, design: Tensor) -> Tensor:
        """The indices ``[S]`` or ``[N, S]`` of the flat outputs that ``design`` [N, D] reads; all without a readout."""
        selection = self.domain.rival.selection
        if selection is None or design[0, -1] == WHOLE_RECORD:
            return torch.arange(self.width)
        return selection.columns(selection.rows(design), self.width)

    def select(self, params: Params, design: Tensor, columns: Tensor) -> Tensor:
        """Predict some ``columns`` of the flat outputs: the same ``[S]`` in every row, or each row's ``[N, S]``."""
        chunks, undefined = self._chunks(Points(params, design))
        wanted = columns.split(_CHUNK) if columns.dim() > 1 else repeat(columns)
        outputs = _assemble([self._selected(x, at, own) for (x, at), own in zip(chunks, wanted)], undefined)
        return outputs if self.limits is None else outputs.clamp(*(x[columns] for x in self.limits))

    def _selected(self, x: Tensor, design: Tensor, columns: Tensor) -> Tensor:
        """The ``columns`` of the outputs at warped coordinates ``x``, forming as few of the others as it can."""
        if self.reconstruction is None and isinstance(self.alignment, Linked):
            return self.alignment.decode_columns(take_columns(self.rbf(x), columns), columns)
        few = self._interpolated(x, design)
        if self.reconstruction is not None and columns.dim() == 1:
            return self.reconstruction(few, columns)
        return take_columns(self._reconstruct(few), columns)

    def with_and_without_nearest(self, points: Points) -> list[Tensor]:
        """Predict outputs ``[N, T]`` twice: from all the nodes, and with each point's nearest node left out."""
        chunks, undefined = self._chunks(points)
        pairs = (self._decoded_pair(x, at) for x, at in chunks)
        return [self._limit(self._reconstruct(_assemble(parts, undefined))) for parts in zip(*pairs)]

    def _decoded_pair(self, x: Tensor, design: Tensor) -> list[Tensor]:
        if self._compiled:
            return self._compiled.with_and_without_nearest(x, design)
        return [self.alignment.decode(features, design) for features in self.rbf.with_and_without_nearest(x)]

    def errors(self, points: Points) -> Tensor:
        """Local leave-one-out error ``[N]`` at ``points``, in noise units; 0 where the simulator is predicted to fail.

        It is ‖(ŷ₋ − ŷ)/σ‖, where ŷ₋ omits the point's nearest node and σ is the noise scale.
        """
        step = max(_FLOATS // self.width, 64)
        return torch.cat([self._errors(points.take(slice(i, i + step))) for i in range(0, points.size, step)])

    def _errors(self, points: Points) -> Tensor:
        outputs, reduced = self.with_and_without_nearest(points)
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            rows = slice(None) if good.all() else good
            scale = self.domain.noise_scale(outputs[rows], points.take(rows))
            errors[rows] = ((reduced - outputs)[rows] / scale).norm(dim=1)
        return errors.nan_to_num(0, 0, 0)


def _assemble(chunks: Sequence[Tensor], undefined: Tensor) -> Tensor:
    """Concatenate ``chunks`` of outputs to ``[N, T]``, with NaN in the rows that are ``undefined`` [N, 1]."""
    outputs = chunks[0] if len(chunks) == 1 else torch.cat(list(chunks))
    return outputs.masked_fill(undefined, torch.nan) if undefined.any() else outputs


def _near_range(outputs: Tensor, limits: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    """Narrow ``limits`` [T] to the range of the nodes' ``outputs`` [B, T], extended by its width on either side.

    A curve that is decoded from features, through an exponential say, can otherwise be wrong by many orders of
    magnitude just beyond the outermost nodes.
    """
    low, high = outputs.aminmax()
    low, high = (x.expand(outputs.shape[1]) for x in (2 * low - high, 2 * high - low))
    return (low, high) if limits is None else (limits[0].maximum(low), limits[1].minimum(high))

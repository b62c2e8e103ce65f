"""Training data in the form that model selection needs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...rbf.frame import merge_duplicates
from ..alignment import Alignment
from .columns import encode

_MAX_WARP_NODES = 300
_LARGEST_ERROR = 3.0  # of the outputs' spread


class SelectionData(NamedTuple):
    """Training data for model selection: the B successful simulations, with their weights and noise scales."""

    x: Tensor  # [B, P], standardised and not yet warped
    design: Tensor  # [B, D]
    results: Tensor  # [B, R]
    mass: Tensor  # [B], how much of the prior each stands for
    scale: Tensor  # [B, T], the unit of error
    noise_known: bool
    columns: Sequence[int]  # the T outputs to interpolate, if not all

    def take(self, rows: Tensor) -> "SelectionData":
        """Subset of the training data at the indices ``rows``."""
        x, design, results, mass, scale, noise_known, columns = self
        return SelectionData(x[rows], design[rows], results[rows], mass[rows], scale[rows], noise_known, columns)

    def warp_subset(self) -> Tensor:
        """Indices of the distinct nodes of greatest ``mass``, as many as a warp is learned from."""
        group = merge_duplicates(self.x, self.x)[2]
        distinct = group.new_zeros(int(group.max()) + 1).scatter(0, group, torch.arange(len(group)))
        return distinct[self.mass[distinct].argsort(descending=True, stable=True)[:_MAX_WARP_NODES]]

    def features(self, alignment: Alignment) -> Tensor:
        """Features ``[B, F]`` to interpolate: the results, encoded by ``alignment``."""
        return encode(alignment, self.results, self.columns)

    def units(self, alignment: Alignment, features: Tensor) -> Tensor:
        """Sensitivity ``[F]`` of each output to its feature, in noise units: the 0.7 quantile of |∂y/∂f|/scale.

        The ``alignment`` must decode ``features`` [B, F] elementwise.
        """
        step = 1e-6 * features.std(0) + 1e-100
        slopes = (alignment.decode(features + step, self.design) - alignment.decode(features, self.design)) / step
        return (slopes.abs() / self.scale).nan_to_num(0, 0, 0).quantile(0.7, 0)

    def in_noise_units(self, alignment: Alignment, features: Tensor) -> Tensor:
        """Centre ``features`` [B, F] and scale them to noise units, for an ``alignment`` that decodes elementwise."""
        return (features - features.mean(0)) * self.units(alignment, features)

    def cost(self, decode: Callable[[Tensor, Tensor], Tensor], features: Tensor) -> Callable[[Tensor], Tensor]:
        """The error Σᵢ massᵢ·‖(ŷᵢ − yᵢ)/scaleᵢ‖ / Σᵢ massᵢ, in noise units, as a function of predicted features.

        ``decode(features, design)`` gives the outputs: y from the true ``features`` [B, F], ŷ from predicted ones.
        A node's error saturates at a few times the outputs' own spread. Otherwise a single wild extrapolation to an
        outlying node would decide every choice.
        """
        truth, weights = decode(features, self.design), self.mass / self.mass.sum()
        spread = ((truth - truth.mean(0)) / self.scale).square().sum(1).mean().sqrt()
        limit = _LARGEST_ERROR * float(spread) + 1.0

        def cost(predicted: Tensor) -> Tensor:
            errors = (decode(predicted, self.design) - truth) / self.scale
            return limit * (torch.linalg.vector_norm(errors, dim=1) / limit).tanh() @ weights.to(errors)

        return cost

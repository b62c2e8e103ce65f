"""What has been measured, and where."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._utils.tensors import Numbers, Params, Rows, join, take

Observations: TypeAlias = Numbers | Mapping[str, Numbers]
"""The values of the one observed site, or of each by name."""


class Data(NamedTuple):
    """K observations."""

    designs: Tensor  # [K, *design_shape]
    values: Params  # [K, T] for each observed site

    def take(self, rows: Rows) -> "Data":
        """Some of them."""
        return Data(self.designs[rows], take(self.values, rows))

    def join(self, other: "Data") -> "Data":
        """These, and then the others."""
        for site, y in other.values.items():
            if y.shape[1] != self.values[site].shape[1]:
                raise ValueError(f"An observation has {self.values[site].shape[1]} values, not {y.shape[1]}.")
        return Data(torch.cat([self.designs, other.designs]), join(self.values, other.values))

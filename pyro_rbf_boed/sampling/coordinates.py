"""Named, constrained parameters as plain rows of numbers."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from ..tensors import Params, as_rows


class Coordinates:
    """Rows ``[N, P]``: first the continuous parameters, unconstrained, and then the discrete ones as they are."""

    def __init__(self, example: Params, supports: Mapping[str, constraints.Constraint]) -> None:
        self.dtypes = {name: x.dtype for name, x in example.items()}
        self.maps, self.shapes = {}, {}
        for name in sorted(example, key=lambda name: supports[name].is_discrete):
            self.maps[name] = biject_to(constraints.real if supports[name].is_discrete else supports[name])
            self.shapes[name] = torch.Size(self.maps[name].inverse_shape(example[name].shape[1:]))
        self.continuous = sum(shape.numel() for name, shape in self.shapes.items() if not supports[name].is_discrete)
        """How many of the columns are."""

    def rows(self, params: Params) -> Tensor:
        """From parameters ``[N, *event]``."""
        return torch.cat([as_rows(transform.inv(params[name].double())) for name, transform in self.maps.items()], 1)

    def params(self, x: Tensor) -> tuple[Params, Tensor]:
        """The parameters, and log |∂params/∂x| ``[N]``. That is −∞ where the map rounds onto the support's edge."""
        params, volume = {}, x.new_zeros(len(x))
        for (name, shape), part in zip(self.shapes.items(), x.split([s.numel() for s in self.shapes.values()], 1)):
            u = part.reshape(len(x), *shape)
            value = self.maps[name](u)
            volume = volume + as_rows(self.maps[name].log_abs_det_jacobian(u, value)).sum(1)
            params[name] = value.to(self.dtypes[name])
        return {name: params[name] for name in self.dtypes}, volume.where(
            self.rows(params).isfinite().all(1), -torch.inf
        )

"""Named, constrained parameters as plain rows of numbers."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from .._utils.tensors import Params, as_rows
from ..distributions.atoms import OneOf


def is_countable(support: constraints.Constraint) -> bool:
    """Whether its values cannot be moved by a small step."""
    return support.is_discrete or isinstance(support, OneOf)


class Unconstrain:
    """Rows ``[N, P]``: first the continuous parameters, unconstrained, and then the discrete ones as they are.

    A parameter that is ``OneOf`` some values has their index.
    """

    def __init__(self, example: Params, supports: Mapping[str, constraints.Constraint]) -> None:
        self.dtypes = {name: x.dtype for name, x in example.items()}
        self.listed = {name: x for name, x in supports.items() if isinstance(x, OneOf)}
        self.maps, self.shapes = {}, {}
        for name in sorted(example, key=lambda name: is_countable(supports[name])):
            self.maps[name] = biject_to(constraints.real if is_countable(supports[name]) else supports[name])
            shape = () if name in self.listed else self.maps[name].inverse_shape(example[name].shape[1:])
            self.shapes[name] = torch.Size(shape)
        self.continuous = sum(shape.numel() for name, shape in self.shapes.items() if not is_countable(supports[name]))
        """How many of the columns are."""

    def rows(self, params: Params) -> Tensor:
        """From parameters ``[N, *event]``."""
        params = params | {name: atoms.index(params[name]) for name, atoms in self.listed.items()}
        return torch.cat([as_rows(transform.inv(params[name].double())) for name, transform in self.maps.items()], 1)

    def params(self, x: Tensor) -> tuple[Params, Tensor]:
        """The parameters, and log |∂params/∂x| ``[N]``. That is −∞ where the map rounds onto the support's edge."""
        params, volume = {}, x.new_zeros(len(x))
        for (name, shape), part in zip(self.shapes.items(), x.split([s.numel() for s in self.shapes.values()], 1)):
            u = part.reshape(len(x), *shape)
            value = self.maps[name](u)
            volume = volume + as_rows(self.maps[name].log_abs_det_jacobian(u, value)).sum(1)
            if name in self.listed:
                atoms = self.listed[name].values
                value, volume = atoms[u.long() % len(atoms)], volume.where((u >= 0) & (u < len(atoms)), -torch.inf)
            params[name] = value.to(self.dtypes[name])
        volume = volume.where(self.rows(params).isfinite().all(1), -torch.inf)
        return {name: params[name] for name in self.dtypes}, volume

"""Changes of variables: from named, constrained parameters to rows of reals, and from those to whitened rows."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    IndependentTransform,
    SigmoidTransform,
    Transform,
    biject_to,
    constraints,
)

from .._utils.tensors import Params, as_rows
from ..distributions.atoms import OneOf
from ..distributions.circle import centred
from ..errors import NotApplicableError

FEW_PARAMETERS = 16
"""The most continuous parameters for which samplers fit full mixtures, and surrogates interpolate, as a rule."""


def is_countable(support: constraints.Constraint) -> bool:
    """Whether ``support`` is discrete or a finite set of draws (``OneOf``), so that a small step would leave it."""
    return support.is_discrete or isinstance(support, OneOf)


def _bijection(name: str, support: constraints.Constraint, draws: Tensor) -> Transform:
    try:
        return biject_to(constraints.real if is_countable(support) else centred(support, draws))
    except NotImplementedError:
        raise NotApplicableError(
            f"There are no coordinates for the support of {name!r}, {support}, so its posterior cannot be sampled. "
            "Give a prior to a free vector, or to an angle, and compute it from that in the simulator."
        ) from None


class _Probit(Transform):
    """The normal distribution function, from the reals onto the unit interval."""

    domain, codomain, bijective, sign = constraints.real, constraints.unit_interval, True, 1

    def _call(self, x: Tensor) -> Tensor:
        return torch.special.ndtr(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.special.ndtri(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -(x.square() + math.log(2 * math.pi)) / 2


def _with_probit(transform: Transform) -> Transform:
    """A copy of ``transform`` with the probit link wherever it has the logistic one."""
    if isinstance(transform, IndependentTransform):
        return IndependentTransform(_with_probit(transform.base_transform), transform.reinterpreted_batch_ndims)
    if isinstance(transform, ComposeTransform):
        return ComposeTransform([_with_probit(part) for part in transform.parts])
    return _Probit() if isinstance(transform, SigmoidTransform) else transform


class Unconstrain:
    """The map between named parameters and unconstrained rows ``[N, P]``.

    The continuous parameters come first, through ``biject_to``, and then the discrete ones, unchanged. A parameter
    whose support is ``OneOf`` is represented by its index. A circle is cut open opposite the draws of ``example``.

    With more than ``FEW_PARAMETERS`` continuous columns, an interval has the probit link, under which a uniform prior
    is exactly normal. The logistic link's small departures from a Gaussian would add up over the columns.
    """

    def __init__(self, example: Params, supports: Mapping[str, constraints.Constraint]) -> None:
        self.dtypes = {name: x.dtype for name, x in example.items()}
        self.listed = {name: x for name, x in supports.items() if isinstance(x, OneOf)}
        self.maps, self.shapes = {}, {}
        for name in sorted(example, key=lambda name: is_countable(supports[name])):
            self.maps[name] = _bijection(name, supports[name], example[name])
            shape = () if name in self.listed else self.maps[name].inverse_shape(example[name].shape[1:])
            self.shapes[name] = torch.Size(shape)
        self.continuous = sum(shape.numel() for name, shape in self.shapes.items() if not is_countable(supports[name]))
        """The number of leading columns that are continuous."""
        if self.continuous > FEW_PARAMETERS:
            self.maps = {name: _with_probit(transform) for name, transform in self.maps.items()}

    def rows(self, params: Params) -> Tensor:
        """Map parameters ``[N, *event]`` to unconstrained rows ``[N, P]``."""
        params = params | {name: atoms.index(params[name]) for name, atoms in self.listed.items()}
        return torch.cat([as_rows(transform.inv(params[name].double())) for name, transform in self.maps.items()], 1)

    def params(self, x: Tensor) -> tuple[Params, Tensor]:
        """Map rows ``x`` [N, P] to parameters ``[N, *event]``, and the log Jacobian log |∂params/∂x| ``[N]``.

        The log Jacobian is −∞ where a value rounds onto the edge of its support, or an index is out of range.
        """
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


class Whitening(NamedTuple):
    """The affine map z = root⁻¹(x − mean) that gives a sample zero mean and unit covariance."""

    mean: Tensor  # [P]
    root: Tensor  # [P, P], lower triangular

    @classmethod
    def of(cls, x: Tensor) -> Self:
        """The whitening of a sample ``[N, P]``. Constant or collinear columns get a tiny variance."""
        mean = x.mean(0)
        covariance = (x - mean).T @ (x - mean) / len(x)
        floor = 1e-12 * covariance.diagonal() + (1e-13 * mean).square() + 1e-200
        return cls(mean, torch.linalg.cholesky(covariance + floor.diag()))

    def __call__(self, x: Tensor) -> Tensor:
        """Whiten rows ``[N, P]``."""
        return torch.linalg.solve_triangular(self.root, (x - self.mean).T, upper=False).T

    def inverse(self, z: Tensor) -> Tensor:
        """The rows ``[N, P]`` whose whitened form is ``z``."""
        return self.mean + z @ self.root.T

    @property
    def log_volume(self) -> Tensor:
        """The log Jacobian determinant of ``inverse``, log |∂x/∂z|."""
        return self.root.diagonal().log().sum()

"""Local polyharmonic-spline interpolation with polynomial augmentation."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._utils.isolation import ordinary_tensors
from .._utils.memory import check_memory
from .._utils.tensors import Numbers, as_float64, as_rows, check_count, finite_rows
from . import basis
from .fast import stencil_weights
from .frame import Frame, merge_duplicates

_CHUNK_FLOATS = 2**21
_LARGE_BATCH = 1000


class LocalRBF:
    """Local polyharmonic-spline interpolant with polynomial augmentation (Flyer et al., 2016).

    Each point is interpolated from its nearest nodes: ``ŷ(x) = Σⱼ wⱼ yⱼ`` with

        [A  P] [w]   [ψ(‖x − xⱼ‖)]
        [Pᵀ 0] [c] = [p(x)       ]

    where ψ(r) = rᵏ for odd ``order`` k and rᵏ·log r for even, and p holds the m monomials up to
    ``degree``, which it reproduces exactly. The result is differentiable in points, nodes and values.
    Duplicate nodes are averaged, and a stencil too flat to fix a polynomial, as on a grid, is widened.

    Args:
        nodes: ``[B, P]``.
        values: ``[B, ...]``.
        degree: at least ⌊order/2⌋ guarantees that the system can be solved.
        neighbors: the stencil size, by default 2m + ⌊ln 2m⌋. B or more gives one global interpolant.
        rescale: take axes whose spreads differ more than tenfold to be in different units, and even them out.

    >>> nodes = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    >>> round(LocalRBF(nodes, nodes[:, 0] ** 2)([0.3]).item(), 12)
    0.09
    """

    def __init__(
        self,
        nodes: Numbers,
        values: Numbers,
        degree: int = 2,
        order: int = 3,
        neighbors: int | None = None,
        rescale: bool = True,
    ) -> None:
        check_count("degree", degree, 0)
        check_count("order", order)
        nodes, values = as_float64(nodes), as_float64(values)
        if nodes.dim() != 2 or 0 in nodes.shape or values.shape[:1] != nodes.shape[:1]:
            raise ValueError(
                f"Expected nodes [B, P] and values [B, ...], got {list(nodes.shape)} and {list(values.shape)}."
            )
        _check_finite("nodes", nodes)
        _check_finite("values", values)
        self.degree, self.order, self.output_shape = degree, order, values.shape[1:]
        self._frame = Frame(nodes.detach(), rescale)
        self._nodes, self._values, self._group = merge_duplicates(self._frame(nodes), as_rows(values.to(nodes)))

        count, dimension = self._nodes.shape
        needed = math.comb(dimension + degree, degree)
        if count < needed:
            full = math.comb(nodes.shape[1] + degree, degree)
            raise ValueError(
                f"Too few nodes: degree {degree} in {nodes.shape[1]} dimensions needs at least {full} "
                f"distinct nodes, and there are {count}. Add nodes or lower the degree."
            )
        if neighbors is not None:
            check_count(f"For degree {degree} in {dimension} dimensions, neighbors", neighbors, needed)
        self.neighbors = min(count, neighbors or basis.default_neighbors(needed))
        check_memory(f"A stencil of {self.neighbors:,} nodes", 4 * (self.neighbors + needed) ** 2, "Lower neighbors.")
        self._terms = basis.independent_monomials(self._nodes.detach(), degree)
        self._tree = KDTree(self._nodes.detach().cpu().numpy())

    def __call__(self, points: Numbers) -> Tensor:
        """The interpolant at ``points`` [..., P], as ``[..., *output_shape]``."""
        return self._map(points, self._interpolate)

    @ordinary_tensors()
    def jacobian(self, points: Numbers) -> Tensor:
        """RBF-FD derivatives at ``points`` [..., P], as ``[..., *output_shape, P]``."""
        points = as_float64(points).detach().clone()
        columns = [
            torch.autograd.functional.jvp(self, points, direction.expand_as(points))[1]
            for direction in torch.eye(points.shape[-1]).to(points)
        ]
        return torch.stack(columns, -1)

    def leave_one_out(self) -> Tensor:
        """Leave-one-out predictions ``[B, *output_shape]``: each node's value, interpolated from the other nodes."""
        return (self._values - self._residuals)[self._group].reshape(len(self._group), *self.output_shape)

    def without_nearest(self, points: Numbers) -> Tensor:
        """Interpolate at ``points`` [..., P] with each point's nearest node left out, as ``[..., *output_shape]``.

        The difference from the full interpolant estimates the local error.
        """
        return self.with_and_without_nearest(points)[1]

    def with_and_without_nearest(self, points: Numbers) -> Tensor:
        """Stack the interpolant and ``without_nearest`` at ``points`` [..., P], as ``[2, ..., *output_shape]``.

        The two share one set of weights.
        """

        def both(x: Tensor) -> Tensor:
            nearest = self._nearest(x, 1)
            if self._has_coefficients:  # of the weights, only that node's is needed
                at = self._basis(x)
                full, weight = at @ self._coefficients, (at * self._cardinals.T[nearest[:, 0]]).sum(1, keepdim=True)
            else:
                weights = self._weights(x)
                full, weight = weights @ self._values, weights.gather(1, nearest)
            return torch.stack([full, full.addcmul(weight, self._residuals.index_select(0, nearest[:, 0]), value=-1)])

        return self._map(points, both, (2,))

    def _as_rows(self, points: Tensor) -> Tensor:
        """Validate points ``[..., P]`` and flatten them to ``[N, P]``, on the nodes' device."""
        dimension = len(self._frame.centre)
        if points.shape[-1:] != (dimension,):
            raise ValueError(f"Expected points of shape [..., {dimension}], got {list(points.shape)}.")
        flat = points.to(self._nodes.device).reshape(-1, dimension)
        _check_finite("points", flat)
        return flat

    def _map(self, points: Numbers, function: Callable[[Tensor], Tensor], lead: tuple[int, ...] = ()) -> Tensor:
        points = as_float64(points)
        flat, dimension = self._as_rows(points), len(self._frame.centre)
        if not len(flat):
            return flat.new_zeros(*lead, *points.shape[:-1], *self.output_shape)
        check_memory(f"Interpolating at {len(flat):,} points", 2 * len(flat) * self._values.shape[1])
        size = self.neighbors + len(self._terms)
        floats = max(size * (8 if self._is_global else dimension), len(self._nodes), self._values.shape[1])
        parts = [function(x) for x in self._frame(flat).split(max(1, _CHUNK_FLOATS // floats))]
        out = parts[0] if len(parts) == 1 else torch.cat(parts, -2)
        return out.reshape((*lead, *points.shape[:-1], *self.output_shape))

    def _basis(self, x: Tensor) -> Tensor:
        """The global stencil's basis functions ``[N, B + m]`` at points ``x`` in the frame."""
        return basis.basis_at(x, self._nodes, self._terms, self.order)

    def _system(self) -> Tensor:
        """The global stencil's saddle-point matrix ``[B + m, B + m]``."""
        return basis.system_matrix(self._nodes, self._terms, self.order)

    def _interpolate(self, x: Tensor) -> Tensor:
        if self._has_coefficients:
            return self._basis(x) @ self._coefficients
        if len(self._nodes) < 32 * self.neighbors:  # one dense product beats gathering
            return self._weights(x) @ self._values
        out = x.new_zeros(len(x), self._values.shape[1])
        for rows, index, weights in self._stencils(x, self.neighbors):
            out[rows] = sum(w[:, None] * self._values[j] for w, j in zip(weights.T, index.T))
        return out

    def _weights(self, x: Tensor, skip: int = 0) -> Tensor:
        """Cardinal weights ``[N, B]`` at points ``x`` in the frame. Local stencils omit the ``skip`` nearest nodes."""
        if self._is_global:
            return self._basis(x) @ self._cardinals
        out = x.new_zeros(len(x), len(self._nodes))
        for rows, index, weights in self._stencils(x, self.neighbors, skip):
            out[rows[:, None], index] = weights
        return out

    def _nearest(self, x: Tensor, count: int) -> Tensor:
        workers = torch.get_num_threads() if len(x) > 500 else 1
        index = self._tree.query(x.detach().cpu().numpy(), count, workers=workers)[1]
        return torch.as_tensor(index, device=x.device).reshape(len(x), count)

    def _stencils(self, x: Tensor, size: int, skip: int = 0) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield stencils in groups of one size: rows ``[R]`` of ``x``, node indices ``[R, n]``, weights ``[R, n]``.

        A stencil that is not unisolvent is doubled until it is.
        """
        pending, most = torch.arange(len(x), device=x.device), len(self._nodes) - skip
        if len(x) >= _LARGE_BATCH and self._suits_compiled(x):
            index = self._nearest(x, min(size, most) + skip)[:, skip:]
            weights = stencil_weights(self._nodes, self._terms, self.order, x, index)
            is_regular = ~weights[:, 0].isnan()
            yield pending[is_regular], index[is_regular], weights[is_regular]
            pending = pending[~is_regular]
        while len(pending):
            size, flat = min(size, most), []
            for rows in pending.split(max(1, _CHUNK_FLOATS // size**2)):
                index = self._nearest(x[rows], size + skip)[:, skip:]
                nodes = self._nodes[index]
                centre = nodes.detach().mean(1, keepdim=True)
                radius = (nodes.detach() - centre).abs().amax((1, 2), keepdim=True).clamp_min(1e-10)
                nodes, local = (nodes - centre) / radius, ((x[rows, None] - centre) / radius)[:, 0]
                matrix = basis.system_matrix(nodes, self._terms, self.order)
                is_regular = _unisolvent(matrix[:, size:, :size].detach()) | (size == most)
                flat.append(rows[~is_regular])
                if not is_regular.all():
                    rows, index, nodes, local, matrix = (v[is_regular] for v in (rows, index, nodes, local, matrix))
                target = basis.basis_at(local, nodes, self._terms, self.order)
                yield rows, index, torch.linalg.solve_ex(matrix.mT, target)[0][:, :size]
            pending, size = torch.cat(flat), 2 * size

    def _suits_compiled(self, x: Tensor) -> bool:
        # With an even order and a low degree, the weights depend on how each route scales its stencils.
        scale_free = self.order % 2 == 1 or 2 * self.degree >= self.order
        complete = len(self._terms) == math.comb(x.shape[1] + self.degree, self.degree)
        needs_gradient = x.requires_grad or self._nodes.requires_grad
        return x.device.type == "cpu" and not needs_gradient and scale_free and complete

    @property
    def _is_global(self) -> bool:
        return self.neighbors == len(self._nodes)

    @property
    def _has_coefficients(self) -> bool:
        return self._is_global and not (self._nodes.requires_grad or self._values.requires_grad)

    def _invert(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.inv_ex(self._system())

    _fixed_inverse = cached_property(_invert)

    @property
    def _inverse(self) -> tuple[Tensor, Tensor]:
        # A cached graph could be walked backwards only once.
        return self._invert() if self._nodes.requires_grad else self._fixed_inverse

    @property
    def _cardinals(self) -> Tensor:
        inverse, is_singular = self._inverse
        if is_singular:
            raise torch.linalg.LinAlgError(f"These nodes fix no spline of order {self.order}. Raise the degree.")
        return inverse[:, : len(self._nodes)]

    @cached_property
    def _coefficients(self) -> Tensor:
        return self._cardinals @ self._values

    @cached_property
    def _residuals(self) -> Tensor:
        if self._is_global:
            return basis.leave_one_out_residuals(self._inverse[0], self._values)
        chunks = self._nodes.split(max(1, _CHUNK_FLOATS // len(self._nodes)))
        return self._values - torch.cat([self._weights(x, skip=1) @ self._values for x in chunks])


def _unisolvent(polynomial: Tensor) -> Tensor:
    """Mask ``[N]`` of the stencils whose monomials ``[N, m, n]`` are linearly independent."""
    factor, info = torch.linalg.cholesky_ex(polynomial @ polynomial.mT)
    return (info == 0) & (factor.diagonal(dim1=1, dim2=2).amin(1) > 1e-5)


def _check_finite(name: str, values: Tensor) -> None:
    bad = (~finite_rows(values)).nonzero()[:, 0].tolist()
    if bad:
        raise ValueError(f"The {name} hold NaN or infinity in {len(bad)} of their rows, first in row {bad[0]}.")

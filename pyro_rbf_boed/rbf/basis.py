"""Polyharmonic splines, monomials, and the linear system that joins them."""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor

_CACHE_FLOATS = 2**16

Monomials = list[tuple[int, ...]]
"""Each monomial as the axes it multiplies, lowest degree first: x₀²x₂ is ``(0, 0, 2)``."""


def is_untracked(*tensors: Tensor) -> bool:
    """Whether the tensors are float64, on the CPU, and followed by no differentiation or tracing of any mode.

    Only such tensors may be overwritten in place or passed to compiled code.
    """
    if torch._C._are_functorch_transforms_active() or torch.jit.is_tracing():
        return False
    return all(
        x.is_cpu
        and x.dtype == torch.float64
        and not (x.requires_grad and torch.is_grad_enabled())
        and torch.autograd.forward_ad.unpack_dual(x).tangent is None
        for x in tensors
    )


def monomials(dimension: int, degree: int) -> Monomials:
    """All monomials in ``dimension`` variables of total degree at most ``degree``."""
    return [term for d in range(degree + 1) for term in combinations_with_replacement(range(dimension), d)]


def default_neighbors(num_terms: int) -> int:
    """The stencil size 2m + ⌊ln 2m⌋ for m polynomial terms."""
    return 2 * num_terms + int(math.log(2 * num_terms))


def vandermonde(x: Tensor, terms: Monomials) -> Tensor:
    """Vandermonde matrix ``[..., m]`` of the m monomials ``terms`` at points ``x`` [..., P]."""
    axes = x.unbind(-1)
    columns: dict[tuple[int, ...], Tensor] = {(): x.new_ones(x.shape[:-1])}

    def column(term: tuple[int, ...]) -> Tensor:
        if term not in columns:
            columns[term] = column(term[:-1]) * axes[term[-1]]
        return columns[term]

    return torch.stack([column(term) for term in terms], -1)


def independent_monomials(x: Tensor, degree: int) -> Monomials:
    """Monomials up to ``degree`` that are linearly independent on the nodes ``x`` [B, P], by Gram–Schmidt.

    On a grid with two levels, for example, x² is a combination of 1 and x, and is dropped.
    """
    terms, kept = monomials(x.shape[1], degree), []
    basis, columns = x.new_zeros(len(x), 0), vandermonde(x, terms)
    if len(x) >= len(terms) and (torch.geqrf(columns)[0].diagonal().abs() > 1e-9 * columns.norm(dim=0)).all():
        return terms  # the usual case, for the price of one QR factorisation
    for term, column in zip(terms, columns.T):
        rest = column
        for _ in range(2):  # Gram–Schmidt needs a second pass to be orthogonal to rounding
            rest = rest - basis @ (basis.T @ rest)
        if rest.norm() > 1e-9 * column.norm():
            kept.append(term)
            basis = torch.cat([basis, (rest / rest.norm())[:, None]], 1)
    return kept


def spline(squared_distance: Tensor, order: int) -> Tensor:
    """Polyharmonic spline of order k, from r²: rᵏ for odd k and rᵏ·log r for even. Its gradient is finite at 0."""
    r2 = squared_distance.clamp_min(1e-100)
    tail = r2.sqrt() if order % 2 else r2.log() / 2
    return tail if order == 1 else tail * (r2 if order < 4 else r2 ** (order // 2))


def squared_distances(points: Tensor, nodes: Tensor) -> Tensor:
    """Squared Euclidean distances ``[..., N, n]`` from ``points`` [..., N, P] to ``nodes`` [..., n, P].

    They are one matrix product, ‖x‖² − 2x·y + ‖y‖², so both sets should be centred to limit cancellation.
    """
    left, right = (x.square().sum(-1, keepdim=True) for x in (points, nodes))
    return (
        torch.cat([points, left, torch.ones_like(left)], -1)
        @ torch.cat([-2 * nodes, torch.ones_like(right), right], -1).mT
    )


def system_matrix(nodes: Tensor, terms: Monomials, order: int) -> Tensor:
    """Saddle-point interpolation matrix ``[[A, P], [Pᵀ, 0]]``, where Aᵢⱼ = ψ(‖xᵢ − xⱼ‖) and P holds the monomials.

    Centred ``nodes`` [..., n, P] and m ``terms`` give ``[..., n + m, n + m]``.
    """
    n, squared = nodes.shape[-2], squared_distances(nodes, nodes)
    squared.diagonal(dim1=-2, dim2=-1).zero_()
    polynomial = vandermonde(nodes, terms)
    matrix = nodes.new_zeros(*nodes.shape[:-2], n + len(terms), n + len(terms))
    matrix[..., :n, :n] = spline(squared, order)
    matrix[..., :n, n:], matrix[..., n:, :n] = polynomial, polynomial.mT
    return matrix


def basis_at(points: Tensor, nodes: Tensor, terms: Monomials, order: int) -> Tensor:
    """Basis functions ``[..., n + m]`` at ``points`` [..., P]: splines about ``nodes`` [..., n, P], then monomials."""
    if nodes.dim() == 2 and order == 3 and is_untracked(points, nodes):
        # Dummy nodes reserve the monomials' columns, so that every pass is contiguous and in place.
        out = squared_distances(points, torch.nn.functional.pad(nodes, (0, 0, 0, len(terms))))
        for block in out.view(-1, out.shape[-1]).split(max(1, _CACHE_FLOATS // out.shape[-1])):
            block.mul_(block.clamp_min_(1e-100).sqrt())
        out[..., len(nodes) :] = vandermonde(points, terms)
        return out
    if nodes.dim() == 2 and order > 2:  # a lower order would magnify the rounding near a node
        squared = squared_distances(points, nodes)
    else:
        squared = (points[..., None, :] - nodes).square().sum(-1)
    return torch.cat([spline(squared, order), vandermonde(points, terms)], -1)


def bending_matrix(nodes: Tensor) -> Tensor:
    """Bending energy matrix W ``[B, B]`` of the cubic spline on ``nodes`` [B, P] (Bookstein, 1989).

    W is the leading block of the inverse of ``system_matrix``, and yᵀWy is the squared seminorm of the interpolant
    of y. The polynomial part is linear.
    """
    terms = independent_monomials(nodes.detach(), 1)
    return torch.linalg.inv_ex(system_matrix(nodes, terms, 3))[0][: len(nodes), : len(nodes)]


def leave_one_out_residuals(inverse: Tensor, values: Tensor) -> Tensor:
    """Leave-one-out residuals ``[B, F]`` of ``values`` y [B, F], by Rippa's (1999) formula (Wy)ᵢ/Wᵢᵢ.

    W is the leading ``[B, B]`` block of the system matrix's ``inverse``. A residual is the value minus its prediction.
    """
    inverse = inverse[: len(values), : len(values)]
    return inverse @ values / inverse.diagonal()[:, None]

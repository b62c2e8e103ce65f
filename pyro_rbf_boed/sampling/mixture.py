"""The one mixture density: of Gaussians or Student t's, alone or in a batch.

It serves as the proposal of SMC and of importance sampling, as the smooth form of a posterior, and in the guides.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

PROPOSAL_DF = 8
"""The degrees of freedom of a proposal, whose heavy tails keep the rest of its target within reach."""


def log_standard_density(squares: Tensor, size: int, df: int | None) -> Tensor:
    """The log density of a standard Student t in ``size`` dimensions at these squared radii; with no ``df``, normal."""
    if df is None:
        return -(squares + size * math.log(2 * math.pi)) / 2
    peak = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size * math.log(df * math.pi) / 2
    return (squares / df).log1p_().mul_(-(df + size) / 2).add_(peak)


class Mixture:
    """Σₖ wₖ·t(x; μₖ, RₖRₖᵀ, df) over K components in P dimensions, for any batch shape ``[...]``.

    Args:
        log_weights: ``[..., K]``.
        means: ``[..., K, P]``.
        roots: the square roots R of the scale matrices, ``[..., K, P, P]``.
        whitening: their inverse transposes R⁻ᵀ, in place of ``roots``.
        df: the degrees of freedom, or None for Gaussians.
        triangular: whether the roots are lower triangular, as ``marginal`` and ``conditional`` need.
    """

    def __init__(
        self,
        log_weights: Tensor,
        means: Tensor,
        roots: Tensor | None = None,
        *,
        whitening: Tensor | None = None,
        df: int | None = None,
        triangular: bool = True,
    ) -> None:
        self.log_weights, self.means, self.df, self.triangular = log_weights, means, df, triangular
        vars(self).update({name: x for name, x in (("roots", roots), ("whitening", whitening)) if x is not None})

    @classmethod
    def from_covariances(cls, log_weights: Tensor, means: Tensor, covariances: Tensor) -> Self:
        """A mixture of Gaussians with ``covariances`` [..., K, P, P]."""
        return cls(log_weights, means, torch.linalg.cholesky(covariances))

    @classmethod
    def concatenate(cls, mixtures: Sequence["Mixture"]) -> Self:
        """The components of several unbatched Gaussian mixtures, with their weights as they are."""
        return cls(*map(torch.cat, zip(*((x.log_weights, x.means, x.roots) for x in mixtures))))

    @cached_property
    def roots(self) -> Tensor:
        """R, ``[..., K, P, P]``."""
        return self._inverse(self.whitening.mT)

    @cached_property
    def whitening(self) -> Tensor:
        """R⁻ᵀ, ``[..., K, P, P]``: a component's ``(x − mean) @ whitening`` is standard."""
        return self._inverse(self.roots).mT

    @cached_property
    def covariances(self) -> Tensor:
        """RRᵀ, ``[..., K, P, P]``."""
        return self.roots @ self.roots.mT

    @cached_property
    def log_volumes(self) -> Tensor:
        """log |det R|, ``[..., K]``."""
        return -self.whitening.diagonal(dim1=-2, dim2=-1).log().sum(-1) if self.triangular else self.roots.slogdet()[1]

    def _inverse(self, matrices: Tensor) -> Tensor:
        if not self.triangular:
            return torch.linalg.inv_ex(matrices)[0]
        return torch.linalg.solve_triangular(matrices, torch.eye(matrices.shape[-1]).to(matrices), upper=False)

    def whiten(self, x: Tensor) -> Tensor:
        """Points ``[..., P]`` in each component's standard coordinates, ``[..., K, P]``."""
        origin = self.means[..., :1, :]  # far from zero, the two products below would cancel
        offsets = torch.einsum("...ki,...kij->...kj", self.means - origin, self.whitening)
        return torch.einsum("...i,...kij->...kj", x - origin[..., 0, :], self.whitening) - offsets

    def log_components(self, x: Tensor) -> Tensor:
        """Each component's log density ``[..., K]`` at points ``[..., P]``."""
        squares = self.whiten(x).square() @ x.new_ones(
            x.shape[-1]
        )  # several times quicker than a sum over a short axis
        return log_standard_density(squares, x.shape[-1], self.df) - self.log_volumes

    def log_joint(self, x: Tensor) -> Tensor:
        """log p(x, component), ``[..., K]``."""
        return self.log_components(x) + self.log_weights

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density ``[...]`` at points ``[..., P]``."""
        return self.log_joint(x).logsumexp(-1)

    def sample(self, count: int) -> Tensor:
        """Draws ``[..., count, P]``."""
        return self.sample_with_noise(count)[0]

    def sample_with_noise(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draws ``[..., count, P]``, their components ``[..., count]``, and the standard draws that they map from."""
        weights, size = self.log_weights.softmax(-1), self.means.shape[-1]
        batch, flat = weights.shape[:-1], weights.reshape(-1, weights.shape[-1])
        chosen = flat.multinomial(max(count, 1), True)[:, :count].reshape(*batch, count)
        noise = torch.randn(*batch, count, size).double()
        if self.df is not None:
            noise /= torch.randn(*batch, count, self.df).square().mean(-1, keepdim=True).sqrt()
        means = self.means.expand(*weights.shape, size).take_along_dim(chosen[..., None], -2)
        if weights.shape[-1] <= size:  # mapping every draw through every root moves less memory than gathering roots
            moves = torch.einsum("...nj,...kij->...nki", noise, self.roots)
            return means + moves.take_along_dim(chosen[..., None, None], -2)[..., 0, :], chosen, noise
        roots = self.roots.expand(*weights.shape, size, size).take_along_dim(chosen[..., None, None], -3)
        return means + (roots @ noise[..., None])[..., 0], chosen, noise

    def marginal(self, size: int) -> "Mixture":
        """The mixture of the first ``size`` coordinates."""
        return Mixture(
            self.log_weights, self.means[..., :size], whitening=self.whitening[..., :size, :size], df=self.df
        )

    def conditional(self, known: Tensor, size: int) -> "Mixture":
        """Of an unbatched Gaussian mixture, the next ``size`` coordinates given the first ones, ``known`` [N, n].

        The result has batch shape ``[N]``, and weights that are not normalised.
        """
        first, wanted = self.marginal(start := known.shape[1]), slice(start, start + size)
        means = self.means[:, wanted] + torch.einsum("nkj,kij->nki", first.whiten(known), self.roots[:, wanted, :start])
        return Mixture(first.log_joint(known), means, self.roots[:, wanted, wanted])

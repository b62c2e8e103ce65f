"""Mixtures of multivariate Gaussian or Student t distributions, optionally batched.

They serve as the proposals of SMC and of importance sampling, as density estimates of posteriors, and in the guides.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

PROPOSAL_DF = 8
"""The degrees of freedom of Student t proposals, whose heavy tails cover parts of the target that the fit missed."""


def log_standard_density(squares: Tensor, size: int, df: int | None) -> Tensor:
    """The log density of a standard Student t in ``size`` dimensions at these squared radii; with no ``df``, normal."""
    if df is None:
        return -(squares + size * math.log(2 * math.pi)) / 2
    peak = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size * math.log(df * math.pi) / 2
    return (squares / df).log1p_().mul_(-(df + size) / 2).add_(peak)


class Mixture:
    """A mixture of K Gaussian or Student t components in P dimensions, with any batch shape ``[...]``.

    Its density is Σₖ wₖ·t(x; μₖ, RₖRₖᵀ, df).

    Args:
        log_weights: log w, ``[..., K]``. ``log_prob`` does not normalise them.
        means: μ, ``[..., K, P]``.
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
        if (roots is None) == (whitening is None):
            raise TypeError("A mixture takes either roots or whitening.")
        self.log_weights, self.means, self.df, self.triangular = log_weights, means, df, triangular
        vars(self).update({name: x for name, x in (("roots", roots), ("whitening", whitening)) if x is not None})

    @classmethod
    def from_covariances(cls, log_weights: Tensor, means: Tensor, covariances: Tensor) -> Self:
        """A mixture of Gaussians with ``covariances`` [..., K, P, P]."""
        return cls(log_weights, means, torch.linalg.cholesky(covariances))

    @classmethod
    def concatenate(cls, mixtures: Sequence["Mixture"]) -> Self:
        """Pool the components of several unbatched Gaussian mixtures, without renormalising their weights."""
        assert all(x.triangular and x.df is None for x in mixtures)
        return cls(*map(torch.cat, zip(*((x.log_weights, x.means, x.roots) for x in mixtures))))

    @cached_property
    def roots(self) -> Tensor:
        """The square roots R of the components' scale matrices, ``[..., K, P, P]``."""
        return self._inverse(self.whitening.mT)

    @cached_property
    def whitening(self) -> Tensor:
        """The whitening matrices R⁻ᵀ, ``[..., K, P, P]``: ``(x − mean) @ whitening`` standardises a component."""
        return self._inverse(self.roots).mT

    @cached_property
    def covariances(self) -> Tensor:
        """The scale matrices RRᵀ, ``[..., K, P, P]``, which are the covariances if the components are Gaussian."""
        return self.roots @ self.roots.mT

    @cached_property
    def log_volumes(self) -> Tensor:
        """The log determinants log |det R| of the roots, ``[..., K]``."""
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
        # A product with ones is several times quicker than a sum over a short axis.
        squares = self.whiten(x).square() @ x.new_ones(x.shape[-1])
        return log_standard_density(squares, x.shape[-1], self.df) - self.log_volumes

    def log_joint(self, x: Tensor) -> Tensor:
        """The joint log density log wₖ + log p(x | k), ``[..., K]``, at points ``[..., P]``."""
        return self.log_components(x) + self.log_weights

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density ``[...]`` at points ``[..., P]``."""
        return self.log_joint(x).logsumexp(-1)

    def sample(self, count: int) -> Tensor:
        """Draw ``count`` samples, ``[..., count, P]``."""
        return self.sample_with_noise(count)[0]

    def sample_with_noise(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draw ``count`` samples x = μₖ + Rₖε, with the base samples behind them.

        Returns:
            x ``[..., count, P]``, the components k ``[..., count]``, and the standard normal or Student t draws ε
            ``[..., count, P]``.
        """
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
        """The marginal distribution of the first ``size`` coordinates."""
        assert self.triangular
        return Mixture(
            self.log_weights, self.means[..., :size], whitening=self.whitening[..., :size, :size], df=self.df
        )

    def conditional(self, known: Tensor, size: int) -> "Mixture":
        """The conditional distribution of the next ``size`` coordinates, given the first n, ``known`` [N, n].

        The mixture must be Gaussian and unbatched. The result has batch shape ``[N]``, and weights that are not
        normalised.
        """
        assert self.df is None
        first, wanted = self.marginal(start := known.shape[1]), slice(start, start + size)
        means = self.means[:, wanted] + torch.einsum("nkj,kij->nki", first.whiten(known), self.roots[:, wanted, :start])
        return Mixture(first.log_joint(known), means, self.roots[:, wanted, wanted])

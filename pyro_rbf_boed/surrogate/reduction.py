"""Dimension reduction of a regression emulator to a few latents, with nearly the same outputs and EIG."""

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params, num_rows
from ..distributions.priors import Prior
from ..models.reduced import LATENT
from ..outputs.selection import WHOLE_RECORD, take_columns
from ..sampling.normal_scores import NormalScores
from .emulator.coordinates import Points
from .scatter import Scatter

_NEGLIGIBLE = 0.002  # squared noise units, over all the directions that are dropped: a loss of half as many nats
_ACTIVE_WEIGHT = 1e3  # puts the active variables above any such cut
_MOST_KEPT, _LEAST_LEVERAGE = 12, 0.1
_SHAPE_TOLERANCE = 0.15  # of the fourth moment


class Reduction:
    """The outputs at ``columns`` [S] and one design's ``settings``, as a function of standard normal latents z.

    A regression sees its parameters θ only through a few linear statistics t: the active variables, and the linear part
    of each feature together with its scatter. Sums of many parameters are close to Gaussian, and exactly so under a
    Gaussian prior, so t = m + Lz. A parameter that is not Gaussian, and that dominates some statistic, keeps its own
    marginal distribution as one more of the latents.

    Args:
        repeats: how often the design is measured, which magnifies directions that could otherwise be dropped.

    Attributes:
        rival: the emulator's model, with those latents in place of the simulator's parameters.
        holds: whether the reduction is valid, by a test of the fourth moment of z over prior draws. It is not under
            a hierarchical prior whose scale is unknown, for example.
    """

    def __init__(self, scatter: Scatter, settings: Tensor, columns: Tensor, repeats: int = 1) -> None:
        self.scatter, self.columns, self.domain = scatter, columns.unique(), scatter.emulator.domain
        regression, rival, columns = scatter.regression, self.domain.rival, self.columns
        self._position = torch.zeros(scatter.emulator.width).long().index_copy(0, columns, torch.arange(len(columns)))
        x = self.domain.space(self.domain.pool.at(settings))
        x, self._settings, self._count = x[:, : regression.size], x[0, regression.size :], len(regression.directions)
        self._units = torch.cat([x.new_full((self._count,), _ACTIVE_WEIGHT), scatter.units[columns] * repeats**0.5])
        self._map = torch.cat([regression.directions.T, regression.slopes(self._settings)[:, columns]], 1) * self._units
        extra = torch.block_diag(x.new_zeros(self._count, self._count), scatter.covariance(columns))
        extra, (self._mean, covariance) = extra * self._units.outer(self._units), self.domain.moments

        cross = covariance @ self._map
        total = self._map.T @ cross + extra
        self._kept = _dominant(x, cross, total)
        self._scores, own = NormalScores(x[:, self._kept]), covariance[self._kept][:, self._kept]
        self._copula = torch.linalg.cholesky(own / own.diagonal().outer(own.diagonal()).sqrt())
        self._loadings = torch.linalg.solve(own, cross[self._kept])
        sizes, axes = torch.linalg.eigh(total - cross[self._kept].T @ self._loadings)
        needed = sizes.clamp_min(0).cumsum(0) > _NEGLIGIBLE
        needed[-1] = True
        self._sizes, self._axes = sizes[needed].flip(0).clamp_min(1e-12).sqrt(), axes[:, needed].flip(1)

        size = len(self._kept) + len(self._sizes)
        of_noise = {name: rival.prior[name] for name in rival.noise_parameters if name in rival.prior}
        entries = {**rival.prior.constants, LATENT: dist.Normal(torch.zeros(size).double(), 1.0), **of_noise}
        self.holds = all(isinstance(fn, dist.Distribution) for fn in of_noise.values())
        self.rival = rival._replace(prior=Prior(entries)) if self.holds else rival
        with seeded(0):
            fourth = self._encode(x).square().sum(1).square().mean()
        self.holds &= bool(fourth < size * (size + 2) * (1 + _SHAPE_TOLERANCE + 0.3 / size))
        self.holds &= all(len(column.unique()) > len(x) / 2 for column in x[:, self._kept].T)

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        """Outputs ``[N, S]`` for the reduced ``params`` at designs ``[N, D]``, which read only the ``columns``."""
        own, z = params[LATENT].tensor_split([len(self._kept)], 1)
        t = self._mean @ self._map + z * self._sizes @ self._axes.T
        if len(self._kept):
            t = t + (self._scores.inverse(own @ self._copula.T) - self._mean[self._kept]) @ self._loadings
        active, linear = (t / self._units).tensor_split([self._count], 1)
        active = torch.cat([active, self._settings.expand(len(t), -1)], 1)
        features, limits = linear + self.scatter.regression.curved(active, self.columns), self.scatter.emulator.limits
        outputs = self.scatter.links.decode_columns(features, self.columns)
        outputs = outputs if limits is None else outputs.clamp(*(x[self.columns] for x in limits))
        if self.rival.selection is None or design[0, -1] == WHOLE_RECORD:
            return outputs
        return take_columns(outputs, self._position[self.scatter.columns(design)])

    def encode(self, params: Params) -> Tensor:
        """The latents z ``[N, k]`` of the model's own ``params`` [N, *event], with a fresh draw of the scatter."""
        points = Points(params, self.domain.pool.design[:1].expand(num_rows(params), -1))
        return self._encode(self.domain.space(points)[:, : len(self._mean)])

    def _encode(self, x: Tensor) -> Tensor:
        sizes, axes = torch.linalg.eigh(self.scatter.covariance(self.columns))
        t = (x - self._mean) @ self._map - (x - self._mean)[:, self._kept] @ self._loadings
        draws = torch.randn(len(x), len(sizes)).double() * sizes.clamp_min(0).sqrt() @ axes.T
        t[:, self._count :] += draws * self._units[self._count :]
        own = torch.linalg.solve_triangular(self._copula, self._scores(x[:, self._kept]).T, upper=False).T
        return torch.cat([own, t @ self._axes / self._sizes], 1)


def _dominant(x: Tensor, cross: Tensor, total: Tensor) -> Tensor:
    """Indices of the non-Gaussian columns of prior draws ``x`` [N, P] that the linear statistics explain best.

    ``cross`` [P, K] is the covariance of ``x`` with the K statistics, and ``total`` [K, K] is the statistics' own
    covariance, in noise units.
    """
    leverage = (cross * torch.linalg.solve(total + torch.eye(len(total)), cross.T).T).sum(1)
    z, error = (x - x.mean(0)) / x.std(0), len(x) ** -0.5
    is_shaped = (z.pow(3).mean(0).abs() > 12 * error) | ((z.pow(4).mean(0) - 3).abs() > 25 * error)
    order = leverage.where(is_shaped, 0.0).sort(descending=True)
    return order.indices[order.values > _LEAST_LEVERAGE][:_MOST_KEPT]

"""Conditional densities of normal scores, by regressions of their location, scale and skew; and a classifier."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..rbf.regression import GaussianFeatures, RidgeRegression, products
from ..sampling.mixture import Mixture, log_standard_density
from ..sampling.mixture_fitting import fit_mixture

_CENTRES, _MOST_CENTRES, _MOST_FOR_PRODUCTS = 16, 80, 8
_MOST_SKEW = 0.6


def fit_scale(features: Tensor, residuals: Tensor, num_steps: int) -> tuple[RidgeRegression, Tensor]:
    """Regress the log variance of ``residuals`` [N, 1] on ``features`` [N, M], by Fisher scoring of a gamma model.

    Returns the regression, and each row's log variance ``[N, 1]`` as the other rows predict it.
    """
    log_variance = (residuals.square().mean() + 1e-20).log().expand_as(residuals)
    for step in range(num_steps):
        # A step of Fisher scoring shrinks a variance by at most a factor of e. So the first regresses log r² instead,
        # which is 1.1 too low on average once it has that floor.
        ratio = (residuals.square() / log_variance.exp()).clamp_max(20)
        working = log_variance + (ratio - 1 if step else (ratio + 0.01).log() + 1.1)
        fit = RidgeRegression(features, working)
        log_variance = fit(features)
    return fit, (working - fit.residuals).clamp(log_variance.min() - 1, log_variance.max() + 1)


class ConditionalDensity:
    """The density of one column ``u`` [N, 1], given ``features`` [N, M] and a few summary ``statistics`` [N, L].

    It is u = μ + σ·g(ε), where g is a monotone map that adds skew, the inverse of ``_unbend``. μ, log σ and the skew
    are ridge regressions, as in the GAMLSS models of Rigby and Stasinopoulos (2005). ε is standard normal, or a mixture
    of Gaussians if the residuals' kurtosis is plainly not normal, as when mirrored parameters give the same data. The
    scale is fitted to leave-one-out residuals, so it is not too small.
    """

    def __init__(self, features: Tensor, statistics: Tensor, u: Tensor) -> None:
        size, self.bumps = statistics.shape[1], None
        if size:
            self.bumps = GaussianFeatures(statistics, min(_CENTRES * size, _MOST_CENTRES), 1.2 * math.sqrt(size))
        many, few = self._design_matrices(features, statistics)
        self.location = RidgeRegression(many, u)
        self.log_variance, held_out = fit_scale(few, self.location.residuals, 4)
        self.limits = held_out.aminmax()
        """The least and greatest held-out log variances, to which predictions are clamped so as not to extrapolate."""
        z = self.location.residuals / (held_out / 2).exp()
        self.skew = RidgeRegression(few, (z**3 - 3 * z).clamp(-12, 12) / 2)
        errors = _unbend(z, self.skew(few).clamp(-_MOST_SKEW, _MOST_SKEW))[0]
        kurtosis = float(errors.pow(4).mean() / errors.square().mean().square())
        is_normal = abs(kurtosis - 3) < max(0.7, 4 * math.sqrt(24 / len(u)))
        self.errors: Mixture | None = None if is_normal else fit_mixture(errors, (1, 2, 3))

    def _design_matrices(self, features: Tensor, statistics: Tensor) -> tuple[Tensor, Tensor]:
        """The columns on which the location is regressed, and the smoother ones of the scale and the skew."""
        bumps = self.bumps(statistics) if self.bumps else statistics
        many = torch.cat([features, 3 * statistics, 3 * bumps, products(statistics[:, :_MOST_FOR_PRODUCTS]) / 6], 1)
        return many, torch.cat([features / 3, statistics / 2, 2 * bumps], 1)

    def _parameters(self, features: Tensor, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        many, few = self._design_matrices(features, statistics)
        return (
            self.location(many),
            self.log_variance(few).clamp(*self.limits) / 2,
            self.skew(few).clamp(-_MOST_SKEW, _MOST_SKEW),
        )

    def log_prob(self, features: Tensor, statistics: Tensor, u: Tensor) -> Tensor:
        """The log density ``[N]`` of ``u`` [N, 1]."""
        location, log_scale, skew = self._parameters(features, statistics)
        errors, log_slope = _unbend((u - location) / log_scale.exp(), skew)
        base = self.errors.log_prob(errors) if self.errors else log_standard_density(errors[:, 0].square(), 1, None)
        return base + (log_slope - log_scale)[:, 0]

    def sample(self, features: Tensor, statistics: Tensor) -> Tensor:
        """Draw u ``[N, 1]``, once for each row of ``features`` [N, M] and ``statistics`` [N, L]."""
        location, log_scale, skew = self._parameters(features, statistics)
        x = (self.errors.sample(len(location)) if self.errors else torch.randn_like(location)) - skew
        z = (x + skew * (x.square() + 1 - skew.square()).sqrt()) / (1 - skew.square())
        return location + log_scale.exp() * (z - _MEAN_BEND * skew)


_MEAN_BEND = 0.36  # E[√(1 + ε²) − 1], which keeps the skew from moving the mean


def _unbend(z: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """Remove the ``skew`` b from standardised residuals ``z``, and return the errors ε and log dε/dz.

    The map is ε = x − b·(√(1 + x²) − 1), at x = z + 0.36·b.
    """
    x = z + _MEAN_BEND * skew
    root = (1 + x.square()).sqrt()
    return x - skew * (root - 1), (-skew * x / root).log1p()


class Autoregression:
    """The density q(u | features) of normal scores ``u`` [N, P], as a product of a ``ConditionalDensity`` for each.

    Each column is conditioned on the earlier ones, on the ``settings`` [N, E], and on summary statistics. Those are the
    regressions of all the columns on the ``features`` [N, M], as Fearnhead and Prangle (2012) propose.
    """

    def __init__(self, features: Tensor, settings: Tensor, u: Tensor) -> None:
        self.summaries = RidgeRegression(features, u) if features.shape[1] else None
        self.scale = self.summaries(features).std(0).clamp_min(0.1) if self.summaries else torch.ones(())
        statistics = self._statistics(features, settings)
        self.columns: Sequence[ConditionalDensity] = [
            ConditionalDensity(features, torch.cat([statistics, u[:, :j]], 1), u[:, j, None]) for j in range(u.shape[1])
        ]

    def _statistics(self, features: Tensor, settings: Tensor) -> Tensor:
        return torch.cat([self.summaries(features) / self.scale, settings], 1) if self.summaries else settings

    def log_prob(self, features: Tensor, settings: Tensor, u: Tensor) -> Tensor:
        """The log density ``[N]`` of ``u`` [N, P]. One row of ``features`` and of ``settings`` may serve them all."""
        given, total = self._statistics(features, settings), u.new_zeros(len(u))
        for j, column in enumerate(self.columns):
            total = total + column.log_prob(features, given, u[:, j, None])
            features, given = features.expand(len(u), -1), torch.cat([given.expand(len(u), -1), u[:, j, None]], 1)
        return total

    def sample(self, features: Tensor, settings: Tensor) -> Tensor:
        """Draw normal scores ``[N, P]``, once for each row of ``features`` [N, M] and ``settings`` [N, E]."""
        given, u = self._statistics(features, settings), features[:, :0]
        for column in self.columns:
            u = torch.cat([u, column.sample(features, torch.cat([given, u], 1))], 1)
        return u


class Classifier:
    """The probabilities of ``count`` classes given ``features`` [N, M], by logistic regression on summary statistics.

    The statistics are the ridge regressions of the indicators of the ``labels`` [N].
    """

    def __init__(self, features: Tensor, labels: Tensor, count: int) -> None:
        from sklearn.linear_model import LogisticRegression  # it takes a second to import, and most models lack classes

        self.summaries = RidgeRegression(features, torch.nn.functional.one_hot(labels, count)[:, 1:].double())
        self.scale = self.summaries(features).std(0).clamp_min(0.05)
        statistics = self.summaries(features) / self.scale
        self.bumps = GaussianFeatures(statistics, min(_CENTRES * count, _MOST_CENTRES), math.sqrt(count - 1))
        x = self._design_matrix(features)
        # One made-up row of each class, so that one which no path has is still possible.
        x, labels = torch.cat([x, x.mean(0).expand(count, -1)]), torch.cat([labels, torch.arange(count)])
        self.fit = LogisticRegression(max_iter=500).fit(x.numpy(), labels.numpy())

    def _design_matrix(self, features: Tensor) -> Tensor:
        statistics = self.summaries(features) / self.scale
        return torch.cat([2 * statistics, self.bumps(statistics), features / 10], 1)

    def log_probs(self, features: Tensor) -> Tensor:
        """The classes' log probabilities ``[N, count]``, given ``features`` [N, M].

        Each probability is at least about 1e-4, since a few thousand paths could not show a smaller one.
        """
        return (
            (torch.from_numpy(self.fit.predict_proba(self._design_matrix(features).numpy())) + 1e-4)
            .log()
            .log_softmax(1)
        )

"""An amortised posterior q(θ | y), regressed on joint draws, and its ratio to the prior."""

from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar, cast

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..errors import SimulationError
from ..models.joint import JointModel
from ..models.paths import LEAST_PATHS, PathSample
from ..simulation.failures import MAX_FAILED_SHARE
from .conditional import Autoregression, Classifier
from .scores import Scored, TargetScores
from .summaries import Features

LEAST_IN_CLASS = 30
"""The number of paths under which the parameters of a class keep their prior."""
_STEP = 1e-3
_Fitted = TypeVar("_Fitted")


def remembered(joint: JointModel, key: Hashable, make: Callable[[], _Fitted]) -> _Fitted:
    """Return ``make()``, cached in the model's bank of paths under ``key`` and the model's targets.

    A model without a bank calls ``make`` every time.
    """
    if joint.paths is None:
        return make()
    if (key := (key, *joint.targets)) not in joint.paths.fitted:
        joint.paths.fitted[key] = make()
    return cast(_Fitted, joint.paths.fitted[key])


def target_scores(joint: JointModel) -> TargetScores:
    """The map from the targets of ``joint`` to a class and normal scores, cached in any bank of paths."""
    return remembered(joint, "scores", lambda: TargetScores(joint))


class PosteriorRegression:
    """An amortised posterior q(θ | y, settings) of the ``targets``, fitted to the paths of ``sample``.

    A ``Classifier`` gives the probability of each class of the discrete targets. Within a class, an ``Autoregression``
    gives the density of the other targets' normal scores.
    """

    def __init__(self, targets: TargetScores, sample: PathSample) -> None:
        self.targets, self.features = targets, Features(sample)
        features, scored = self.features(sample.y, sample.settings), targets(sample.latents, jitter=True)
        count = len(targets.classes)
        self.classifier = Classifier(features, scored.labels, count) if count > 1 else None
        self.densities = [
            Autoregression(features[rows], sample.settings[rows], u)
            if u.shape[1] and len(u) >= LEAST_IN_CLASS
            else None
            for rows, u in zip(scored.rows, scored.u)
        ]

    def log_ratio(self, scored: Scored, features: Tensor, settings: Tensor) -> Tensor:
        """log q(θ | y) − log p(θ), ``[N]``, which estimates log p(y | θ) − log p(y).

        The ``features`` [N, M] of y and the ``settings`` [N, E] go with the N ``scored`` values of θ; or one row
        of each serves them all.
        """
        total = features.new_zeros(count := len(scored.labels))
        if self.classifier is not None:
            ratios = (self.classifier.log_probs(features) - self.targets.log_shares).expand(count, -1)
            total = ratios.gather(1, scored.labels[:, None])[:, 0]
        for density, scores, rows, u in zip(self.densities, self.targets.classes, scored.rows, scored.u):
            if density is not None and scores is not None and len(rows):
                given = (x if len(x) == 1 else x[rows] for x in (features, settings))
                total[rows] += density.log_prob(next(given), next(given), u) - scores.log_prior(u)
        return total

    def fisher_scores(self, scored: Scored, y: Tensor, settings: Tensor) -> list[Tensor]:
        """Estimate the Fisher score ∇ log p(y | θ), by forward differences of ``log_ratio`` in the normal scores.

        Returns a tensor ``[n, P]`` for each class, for the n rows of ``scored`` that belong to it.
        """
        found, features = [torch.zeros_like(u) for u in scored.u], self.features(y, settings)
        centre = self.log_ratio(scored, features, settings)
        for j in range(max(u.shape[1] for u in scored.u)):
            moved = [u + _STEP * (torch.arange(u.shape[1]) == j) for u in scored.u]
            slopes = (self.log_ratio(scored._replace(u=moved), features, settings) - centre) / _STEP
            for own, rows in zip(found, scored.rows):
                own[:, j : j + 1] = slopes[rows, None]
        return found

    def sample(self, y: Tensor, settings: Tensor, count: int) -> Scored:
        """``count`` draws from the posterior for each row of ``y`` [N, S] and ``settings`` [N, E], in turn."""
        features, settings = (x.repeat_interleave(count, 0) for x in (self.features(y, settings), settings))
        labels = torch.zeros(len(features)).long()
        if self.classifier is not None:
            labels = self.classifier.log_probs(features).exp().multinomial(1)[:, 0]
        rows, u = [(labels == index).nonzero()[:, 0] for index in range(len(self.densities))], []
        for density, scores, own in zip(self.densities, self.targets.classes, rows):
            if density is not None and len(own):
                u.append(density.sample(features[own], settings[own]))
            else:
                u.append(scores.sample_prior(len(own)) if scores else features[own, :0])
        return Scored(labels, rows, u)


def fitted_posterior(joint: JointModel, sample: PathSample) -> PosteriorRegression:
    """The posterior of the targets of ``joint`` from all of ``sample``. A bank of paths fits it once."""

    def fit() -> PosteriorRegression:
        check_enough(sample)
        with seeded(0):
            return PosteriorRegression(target_scores(joint), sample)

    return remembered(joint, ("posterior", sample.key), fit)


def check_enough(sample: PathSample) -> None:
    """Raise ``SimulationError`` if too few paths succeeded for a posterior to be fitted and scored."""
    if len(sample.y) < (least := round((1 - MAX_FAILED_SHARE) * LEAST_PATHS)):
        raise SimulationError(f"Only {len(sample.y)} runs serve this design. A posterior needs at least {least}.")


def cross_fitted(targets: TargetScores, sample: PathSample) -> Iterator[tuple[Tensor, PosteriorRegression]]:
    """Yield the indices of each fold of the paths, with a posterior that was fitted to the others."""
    check_enough(sample)
    size = sum(x.size for x in targets.classes if x)
    count = 10 if size * len(sample.y) <= 8000 else 5
    fold = torch.arange(len(sample.y)) % count
    for index in range(count):
        yield (fold == index).nonzero()[:, 0], PosteriorRegression(targets, sample.take(fold != index))

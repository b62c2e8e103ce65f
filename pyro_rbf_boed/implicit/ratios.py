"""A random simulator's likelihood, up to a constant, as the ratio of an amortised posterior to the prior."""

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Params, distinct_rows
from ..errors import DataWarning, NotApplicableError, UnexplainedDataError
from ..models.data import Data
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..models.paths import PathSample
from ..rbf.regression import GaussianFeatures, RidgeRegression
from .posterior import PosteriorRegression, check_enough, remembered, target_scores
from .scores import Scored
from .summaries import with_increments

_LOCAL_TERMS = 5  # about how many coefficients set the ratio's slope at one point
_STEP = 1e-4
_NEAR, _FAR = 0.02, 3.0  # of the paths' range
_ADVICE = "Check the data's units, their order and the prior."


class LikelihoodRatio:
    """log p(y | θ) − log p(y), from a posterior that is fitted to the paths of ``sample``.

    A product of many such ratios magnifies any bias of theirs. The true score ∇ log p(y | θ) has mean zero at every θ,
    so ``bias`` is the function of θ whose gradient best fits the estimated scores of the paths.
    """

    def __init__(self, joint: JointModel, sample: PathSample) -> None:
        check_enough(sample)
        self.sample, self.posterior = sample, PosteriorRegression(target_scores(joint), sample)
        self._bias: list[tuple[GaussianFeatures, Tensor] | None] = []

    def bias(self, scored: Scored) -> Tensor:
        """What the log ratio gains ``[N]`` at the ``scored`` values of θ whatever the data, and should not."""
        self._bias = self._bias or self._fit_bias()
        total = torch.zeros(len(scored.labels)).double()
        for fit, rows, u in zip(self._bias, scored.rows, scored.u):
            if fit is not None:
                total[rows] = fit[0](u) @ fit[1]
        return total

    def _fit_bias(self) -> list[tuple[GaussianFeatures, Tensor] | None]:
        found: list[tuple[GaussianFeatures, Tensor] | None] = []
        scored = self.posterior.targets(self.sample.latents)
        for u, gradients in zip(scored.u, self.posterior.gradients(scored, self.sample.y, self.sample.settings)):
            if not gradients.any():
                found.append(None)
                continue
            basis, steps = GaussianFeatures(u, min(12 * u.shape[1], 48), 1.5), _STEP * torch.eye(u.shape[1]).double()
            slopes = torch.cat([(basis(u + step) - basis(u)) / _STEP for step in steps])
            # With each row's mirror image, the regression has no intercept.
            rows, values = torch.cat([slopes, -slopes]), torch.cat([gradients.T.flatten(), -gradients.T.flatten()])
            weights = RidgeRegression(rows, values[:, None]).weights[:, 0]
            found.append((basis, weights))
        return found


def check_within_paths(joint: JointModel, data: Data) -> bool:
    """Warn if some of the ``data`` lie outside all the paths of the model's bank, and return whether they do.

    Raises:
        UnexplainedDataError: if they lie beyond those by over three times their range.
    """
    assert joint.paths is not None
    found = False
    for design, y in zip(data.designs, data.values[OBSERVATION]):
        sample = joint.paths.sample(design)[0]
        if len(y) != sample.y.shape[1]:
            raise ValueError(f"An observation has {sample.y.shape[1]} values, not {len(y)}.")
        (low, high), own = (
            with_increments(sample.y, sample.stride).aminmax(dim=0),
            with_increments(y[None], sample.stride),
        )
        beyond = (
            torch.maximum(low - own, own - high).nan_to_num(0) / (high - low).where(high > low, high.abs() + 1)
        ).max()
        readings = ", ".join([f"{x:.4g}" for x in y[:8].tolist()] + ["…"] * (len(y) > 8))
        where = f"One of the readings [{readings}], or a change between two, lies outside all the simulated runs"
        if beyond > _FAR:
            raise UnexplainedDataError(f"{where}, by over three times their range. {_ADVICE}")
        if beyond > _NEAR:
            warn(f"{where}, so the posterior is extrapolated and may be wrong. {_ADVICE}", DataWarning)
        found |= bool(beyond > _NEAR)
    return found


def log_likelihood_ratios(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """Estimates ``[K, N]`` of log p(yₖ | θₙ) − log p(yₖ), for K observations and ``latents`` [N, *event].

    With several observations the ratios are corrected for their bias, and tempered by the error that K observations
    can see in a fit to so many paths. A missing reading is left out of the fit.
    """
    if joint.paths is None:
        raise NotApplicableError("A random simulator has no likelihood. Use with_surrogate, which estimates one.")
    scored, y = target_scores(joint)(latents), data.values[OBSERVATION]
    examples, group = distinct_rows(torch.cat([data.designs, y.isnan()], 1))
    found = y.new_zeros(len(y), len(scored.labels))
    for index, example in enumerate(examples):
        if (seen := ~y[example].isnan()).any():
            rows = group == index
            found[rows] = _log_ratios(joint, scored, data.designs[example], y[rows][:, seen], seen, len(y))
    return found


def _log_ratios(joint: JointModel, scored: Scored, design: Tensor, y: Tensor, seen: Tensor, count: int) -> Tensor:
    """The ratios ``[k, N]`` of those readings ``y`` [k, S] that were ``seen`` at ``design``, of ``count`` in all."""
    assert joint.paths is not None
    sample, at = joint.paths.sample(design)

    def fit() -> LikelihoodRatio:
        with seeded(0):
            return LikelihoodRatio(joint, sample if seen.all() else sample._replace(y=sample.y[:, seen], stride=1))

    ratio, (distinct, which) = remembered(joint, ("ratio", sample.key, *seen.tolist()), fit), distinct_rows(y)
    features = ratio.posterior.features(y[distinct], at.expand(len(distinct), -1))
    found = torch.stack([ratio.posterior.log_ratio(scored, x[None], at[None]) for x in features])[which]
    return found if count == 1 else (found - ratio.bias(scored)) / (1 + _LOCAL_TERMS * count / len(sample.y))

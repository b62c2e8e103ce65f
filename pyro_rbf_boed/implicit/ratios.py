"""A random simulator's likelihood, up to a constant, as the ratio of an amortised posterior to the prior."""

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Params, distinct_rows
from ..errors import DataWarning, NotApplicableError, SurrogateWarning, UnexplainedDataError
from ..models.data import Data
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..models.paths import PathSample
from ..rbf.regression import GaussianFeatures, RidgeRegression
from .posterior import PosteriorRegression, fitted_posterior, remembered, target_scores
from .replicates import LEAST_REPLICATES, SyntheticLikelihood
from .scores import Scored
from .summaries import with_increments

_LOCAL_TERMS = 5  # about how many coefficients set the ratio's slope at one point
_STEP = 1e-4
_PATHS_EACH = 50  # for each replicate
_NEAR, _FAR = 0.02, 3.0  # of the paths' range
_ADVICE = "Check the data's units, their order and the prior."


class RatioBias:
    """The systematic error, as a function of θ, in the log ratio of a fitted ``posterior`` to the prior.

    A product of many ratios magnifies that error. The true score ∇ log p(y | θ) has mean zero at every θ. So the bias
    is the function of θ and the settings whose gradient best fits the estimated scores of the paths of ``sample``.
    """

    def __init__(self, posterior: PosteriorRegression, sample: PathSample) -> None:
        scored = posterior.targets(sample.latents)
        gradients = posterior.fisher_scores(scored, sample.y, sample.settings)
        self.fits = [
            _fit_potential(torch.cat([u, sample.settings[rows]], 1), own) if own.any() else None
            for rows, u, own in zip(scored.rows, scored.u, gradients)
        ]

    def __call__(self, scored: Scored, settings: Tensor) -> Tensor:
        """The bias ``[N]`` at the ``scored`` values of θ, and one row of ``settings`` [E]."""
        total = torch.zeros(len(scored.labels)).double()
        for fit, rows, u in zip(self.fits, scored.rows, scored.u):
            if fit is not None:
                total[rows] = fit[0](torch.cat([u, settings.expand(len(u), -1)], 1)) @ fit[1]
        return total


def _fit_potential(x: Tensor, gradients: Tensor) -> tuple[GaussianFeatures, Tensor]:
    """Fit a function of ``x`` [N, P + E] whose gradient in the first P columns matches ``gradients`` [N, P].

    Returns its Gaussian basis and their weights, found by ridge regression.
    """
    basis, steps = GaussianFeatures(x, min(12 * x.shape[1], 48), 1.5), _STEP * torch.eye(x.shape[1]).double()
    slopes = torch.cat([(basis(x + step) - basis(x)) / _STEP for step in steps[: gradients.shape[1]]])
    values = gradients.T.reshape(-1, 1)
    # With each row's mirror image, the regression has no intercept.
    return basis, RidgeRegression(torch.cat([slopes, -slopes]), torch.cat([values, -values])).weights[:, 0]


def check_within_paths(joint: JointModel, data: Data) -> bool:
    """Warn if some of the ``data`` lie outside the range of the model's simulated paths, and return whether they do.

    It also warns if the bank has under 50 paths for each replicate of one design, so that intervals may be too narrow.

    Raises:
        UnexplainedDataError: if a reading or an increment lies outside the paths by over three times their range.
        ValueError: if an observation has the wrong number of readings.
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
    if (
        len(data.designs)
        and (count := int(distinct_rows(data.designs)[1].bincount().max())) > len(sample.y) / _PATHS_EACH
    ):
        message = f"{count} replicates are more precise than a fit to {len(sample.y):,} paths, so the intervals may be"
        warn(f"{message} too narrow. Give the surrogate {_PATHS_EACH * count:,} paths.", SurrogateWarning)
    return found


def log_likelihood_ratios(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """Estimates ``[K, N]`` of log p(yₖ | θₙ) − log p(yₖ), for K observations and ``latents`` [N, *event].

    With several observations the ratios are corrected for their bias, and tempered by the error that K observations
    can see in a fit to so many paths. Many replicates share a ``SyntheticLikelihood`` in equal parts. A missing
    reading is left out of the fit.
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
    """The log likelihood ratios ``[k, N]`` of k replicates at ``design``, for the N ``scored`` values of θ.

    ``y`` [k, S] holds only the readings in the mask ``seen``. ``count`` is the number of observations at all designs.
    """
    assert joint.paths is not None
    sample, at = joint.paths.sample(design)
    if not seen.all():
        sample = sample._replace(y=sample.y[:, seen], stride=1, key=(sample.key, *seen.tolist()))
    posterior, (distinct, which) = fitted_posterior(joint, sample), distinct_rows(y)
    if len(y) >= LEAST_REPLICATES:
        likelihood = remembered(joint, ("synthetic", sample.key), lambda: SyntheticLikelihood(posterior, sample))
        return likelihood(scored, y, at).expand(len(y), -1) / len(y)
    features = posterior.features(y[distinct], at.expand(len(distinct), -1))
    found = torch.stack([posterior.log_ratio(scored, x[None], at[None]) for x in features])[which]
    if count == 1:
        return found
    bias = remembered(joint, ("bias", sample.key), lambda: RatioBias(posterior, sample))
    return (found - bias(scored, at)) / (1 + _LOCAL_TERMS * count / len(sample.y))

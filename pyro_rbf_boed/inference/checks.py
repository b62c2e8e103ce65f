"""Posterior-predictive checks: whether the model could have generated the data."""

from collections.abc import Iterator

from torch import Tensor

from .._utils.tensors import take
from ..errors import UnexplainedDataError
from ..models.data import Data
from .likelihood import replicated_log_likelihood
from .particles import ParticlePosterior

_FAR = 8.0  # standard deviations
_RARE = 1e-3
_DRAWS = 500


def check_explained(posterior: ParticlePosterior) -> None:
    """Raise ``UnexplainedDataError`` if the rival model with the highest evidence fails a predictive check.

    The particles' log likelihood is compared with that of data replicated from them, and their log prior density with
    that of prior draws.
    """
    for what, actual, expected in _comparisons(posterior):
        expected = expected[expected.isfinite()]
        if not actual.median() >= expected.median() - _FAR * expected.std() - 4:
            raise UnexplainedDataError(
                f"No draw from the prior explains the data. {what} (log density {actual.median():.4g}, where "
                f"{expected.median():.4g} is usual). Check the data's units, the noise level and the prior."
            )


def _comparisons(posterior: ParticlePosterior) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Yield each check's message of failure, the particles' log densities, and a reference sample of those."""
    assert posterior.data is not None
    index = max(range(len(posterior.particles)), key=lambda i: posterior.particles[i].log_evidence)
    best, rival = posterior.particles[index], posterior.joint.rivals[index]
    replicated = replicated_log_likelihood(
        posterior.joint, posterior.joint.embed(index, take(best.params, slice(_DRAWS))), posterior.data
    )
    yield "The best fit leaves residuals far above the noise", best.log_likelihood, replicated
    typical = rival.log_prior(rival.sample_prior(4 * _DRAWS))
    yield "Fitting them takes parameters far outside the prior", rival.log_prior(best.params), typical


def surprise(
    before: ParticlePosterior,
    after: ParticlePosterior,
    new_data: Data,
    log_densities: tuple[Tensor, Tensor] | None = None,
) -> float:
    """A posterior-predictive check of ``new_data``: by how many nats they fail it, which is positive if they do.

    The value is how far their log density falls below the 0.1% quantile of what was expected. If the data are sound,
    they and a draw from the posterior ``after`` are one more joint draw from ``before``. So the joint log density is
    compared with that of such draws, which needs no estimate of a density of outcomes. The check is made on the rival
    model that is now the most probable. It also fails if that had a probability under 0.1% before.

    ``log_densities`` are the unnormalised log posterior densities ``[N]`` of the particles of ``before`` and ``after``.
    By default they are the log prior plus the log likelihood.
    """
    joint, index = after.joint, int(after.log_joint.argmax())
    old, new, rival = before.particles[index], after.particles[index], joint.rivals[index]
    known, actual = log_densities or (rival.log_prior(x.params) + x.log_likelihood for x in (old, new))
    expected = known + replicated_log_likelihood(joint, joint.embed(index, old.params), new_data)
    within = expected[expected.isfinite()].quantile(_RARE) - actual.median()
    return float(within.maximum(-(before.log_joint.softmax(0)[index] / _RARE).log().clamp_min(-50)))

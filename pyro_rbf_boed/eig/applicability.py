"""The requirements that each EIG estimator places on a model, and the alternatives when they are not met."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from torch.distributions import biject_to, constraints

from ..distributions.utils import has_moving_support
from ..errors import NotApplicableError
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..sampling.transforms import is_countable

Need: TypeAlias = Callable[[PriorPredictive], str | None]
"""A requirement on a model. Given its prior-predictive sample, it returns why it is not met, or None."""


def _unless(sites: Iterable[str], reason: str) -> str | None:
    return reason.format(found) if (found := list(sites)) else None


def _likelihood(predictive: PriorPredictive) -> str | None:
    return predictive.likelihood_obstacle


def _fresh_runs(predictive: PriorPredictive) -> str | None:
    return (
        "needs many runs at each value of the parameters, which a bank of paths lacks"
        if predictive.joint.paths
        else None
    )


def _all_latents(predictive: PriorPredictive) -> str | None:
    reason = "gives the information about all the latents together, so it would ignore the target {}"
    return _unless(predictive.joint.targets if predictive.joint.nuisances else (), reason)


def _free_targets(predictive: PriorPredictive) -> str | None:
    reason = "needs the distribution of {} to be free of the other latents"
    return _unless(() if predictive.targets_stand_alone else predictive.joint.targets, reason)


def _unscaled(predictive: PriorPredictive) -> str | None:
    return _unless(sorted(predictive.joint.findings.scaled), "would ignore the scale on {}")


def _pure_outcomes(predictive: PriorPredictive) -> str | None:
    reason = "compares densities, and so gives no bound where {} is partly discrete, as censored outcomes are"
    return _unless(filter(predictive.draws.has_atoms, predictive.joint.observations), reason)


def _latent_densities(predictive: PriorPredictive) -> str | None:
    lacking = (
        site
        for site in predictive.joint.latents
        if predictive.draws.is_implicit(site) or predictive.draws.has_atoms(site)
    )
    return _unless(lacking, "needs the latents to be discrete or to have a density, which {} does not")


def _continuous_latents(predictive: PriorPredictive) -> str | None:
    discrete = (site for site in predictive.joint.latents if predictive.draws.support(site).is_discrete)
    return _unless(discrete, "needs continuous latents, and {} is discrete")


def _continuous_target(predictive: PriorPredictive) -> str | None:
    targets = predictive.joint.targets
    is_discrete = all(is_countable(predictive.draws.support(site)) for site in targets)
    return _unless(targets if is_discrete else (), "needs a target that varies smoothly, and {} is discrete")


def _latent_targets(predictive: PriorPredictive) -> str | None:
    return _unless(predictive.joint.derived, "needs the targets to be latent sites, and {} is derived")


def _open_supports(predictive: PriorPredictive) -> str | None:
    def is_closed(site: str) -> bool:
        support = predictive.draws.support(site)
        try:
            biject_to(constraints.real if support.is_discrete else support)
        except NotImplementedError:
            return True
        return False

    return _unless(filter(is_closed, predictive.joint.latents), "has no coordinates for the support of {}")


def _fixed_supports(predictive: PriorPredictive) -> str | None:
    moving = (site for site, density in predictive.draws.densities.items() if has_moving_support(density))
    return _unless(moving, "needs smooth densities, and the edge of {} moves with the latents")


def _guidable(sites: Callable[[PriorPredictive], list[str]]) -> Need:
    def need(predictive: PriorPredictive) -> str | None:
        supports = {site: predictive.draws.support(site) for site in sites(predictive)}
        tied = (site for site, support in supports.items() if support.is_discrete and support.event_dim)
        return _unless(tied, "has no guide for {}, whose counts are tied together")

    return need


_target_guide = _guidable(lambda predictive: predictive.joint.targets)
_outcome_guide = _guidable(lambda predictive: predictive.joint.observations)

NEEDS: dict[str, tuple[Need, ...]] = {
    "reuse_nmc": (_likelihood,),
    "importance": (_latent_targets, _unscaled, _likelihood, _latent_densities, _open_supports),
    "nmc": (_free_targets, _likelihood),
    "posterior": (_unscaled, _target_guide),
    "flow": (_unscaled, _target_guide),
    "marginal": (_all_latents, _unscaled, _likelihood, _pure_outcomes, _outcome_guide),
    "marginal_likelihood": (_unscaled, _pure_outcomes, _outcome_guide),
    "vnmc": (_all_latents, _unscaled, _likelihood, _latent_densities, _target_guide),
    "donsker_varadhan": (_unscaled, _target_guide),
    "regression": (_unscaled,),
    "lfire": (_fresh_runs, _unscaled, _target_guide),
    "fisher": (_continuous_target, _latent_densities, _unscaled, _likelihood, _open_supports, _fixed_supports),
    "laplace": (_continuous_latents, _latent_densities, _free_targets, _unscaled, _likelihood, _fixed_supports),
}


def uses_likelihood(method: str) -> bool:
    """Whether ``method`` takes the observations' log density, or only draws them."""
    return _likelihood in NEEDS[method]


def obstacle(method: str, predictive: PriorPredictive, waived: tuple[Need, ...] = ()) -> str | None:
    """Return the reason why ``method`` does not apply to the model of ``predictive``, or None if it applies.

    The method's requirements in ``NEEDS`` are tested in order, except those that are ``waived``.
    """
    return next(filter(None, (need(predictive) for need in NEEDS[method] if need not in waived)), None)


def applies(method: str, predictive: PriorPredictive) -> bool:
    """Whether the model of ``predictive`` meets all the requirements of ``method``."""
    return not obstacle(method, predictive)


def fisher_applies(joint: JointModel) -> bool:
    """Whether the Fisher EIG applies to a model, from 128 draws at its one design.

    The test also records in ``joint.findings`` whether one observation depends on another.
    """
    return applies("fisher", PriorPredictive(joint, joint.design, 128, check=False))


def importance_applies(predictive: PriorPredictive) -> bool:
    """Whether importance sampling applies to the model, and the evidence of any earlier data can be estimated."""
    return applies("importance", predictive) and predictive.log_evidence is not None


def refusal(method: str, predictive: PriorPredictive, reason: str) -> NotApplicableError:
    """Build the error that says why ``method`` does not apply, and names methods that do."""
    known = ("regression", "posterior") if predictive.joint.is_random else ("reuse_nmc", "nmc", "posterior")
    others = [other for other in known if other != method and applies(other, predictive)]
    remedy = f"Use {' or '.join(others)}." if others else "No other method applies, so restate that part of the model."
    return NotApplicableError(f"{method} {reason}. {remedy}")


def require(method: str, predictive: PriorPredictive, own_guide: bool = False) -> PriorPredictive:
    """Return ``predictive``, or raise ``NotApplicableError`` if ``method`` does not apply to its model.

    With ``own_guide`` the user supplies the guides, so the limits of the built-in ones are waived.
    """
    if late := [site for site in predictive.joint.data if site in predictive.downstream_sites]:
        raise NotApplicableError(f"The data at {late} depend on an observation yet to be made. Give that one obs= too.")
    if reason := obstacle(method, predictive, (_target_guide, _outcome_guide) if own_guide else ()):
        raise refusal(method, predictive, reason)
    return predictive


def require_evidence(method: str, predictive: PriorPredictive) -> float:
    """Return the log evidence of the model's earlier data, or raise ``NotApplicableError`` if it is out of reach."""
    if (log_evidence := predictive.log_evidence) is None:
        raise refusal(method, predictive, "needs the evidence of the earlier data, which is too hard to estimate")
    return log_evidence

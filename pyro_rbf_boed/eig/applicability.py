"""What each estimator needs of a model, and which ones to use when it is not there."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from torch.distributions import biject_to, constraints

from ..errors import NotApplicableError
from ..model.distributions import has_moving_support
from ..program.pilot import Pilot

Need: TypeAlias = Callable[[Pilot], str | None]
"""Gives the reason why a model falls short, or None."""


def _unless(sites: Iterable[str], reason: str) -> str | None:
    return reason.format(found) if (found := list(sites)) else None


def _likelihood(pilot: Pilot) -> str | None:
    problem = pilot.problem
    implicit = filter(pilot.draws.is_implicit, problem.observations)
    fed_back = (site for site in pilot.listeners if site not in problem.observations)
    return (
        _unless(implicit, "needs a likelihood, and {} has no density")
        or _unless(fed_back, "needs latents that come before the observations, and {} depends on them")
        or ("cannot score a mask that depends on the latents" if pilot.masks_follow_latents else None)
    )


def _all_latents(pilot: Pilot) -> str | None:
    reason = "gives the information about all the latents together, so it would ignore the target {}"
    return _unless(pilot.problem.targets if pilot.problem.nuisances else (), reason)


def _free_targets(pilot: Pilot) -> str | None:
    reason = "needs the distribution of {} to be free of the other latents"
    return _unless(() if pilot.targets_stand_alone else pilot.problem.targets, reason)


def _unscaled(pilot: Pilot) -> str | None:
    return _unless(sorted(pilot.problem.scaled), "would ignore the scale on {}")


def _pure_outcomes(pilot: Pilot) -> str | None:
    reason = "compares densities, and so gives no bound where {} is partly discrete, as censored outcomes are"
    return _unless(filter(pilot.draws.has_atoms, pilot.problem.observations), reason)


def _latent_densities(pilot: Pilot) -> str | None:
    lacking = (site for site in pilot.problem.latents if pilot.draws.is_implicit(site) or pilot.draws.has_atoms(site))
    return _unless(lacking, "needs the latents to be discrete or to have a density, which {} does not")


def _continuous_latents(pilot: Pilot) -> str | None:
    discrete = (site for site in pilot.problem.latents if pilot.draws.support(site).is_discrete)
    return _unless(discrete, "needs continuous latents, and {} is discrete")


def _latent_targets(pilot: Pilot) -> str | None:
    return _unless(pilot.problem.derived, "needs the targets to be latent sites, and {} is derived")


def _open_supports(pilot: Pilot) -> str | None:
    def is_closed(site: str) -> bool:
        support = pilot.draws.support(site)
        try:
            biject_to(constraints.real if support.is_discrete else support)
        except NotImplementedError:
            return True
        return False

    return _unless(filter(is_closed, pilot.problem.latents), "has no coordinates for the support of {}")


def _fixed_supports(pilot: Pilot) -> str | None:
    moving = (site for site, density in pilot.draws.densities.items() if has_moving_support(density))
    return _unless(moving, "needs smooth densities, and the edge of {} moves with the latents")


def _guidable(sites: Callable[[Pilot], list[str]]) -> Need:
    def need(pilot: Pilot) -> str | None:
        supports = {site: pilot.draws.support(site) for site in sites(pilot)}
        tied = (site for site, support in supports.items() if support.is_discrete and support.event_dim)
        return _unless(tied, "has no guide for {}, whose counts are tied together")

    return need


_target_guide = _guidable(lambda pilot: pilot.problem.targets)
_outcome_guide = _guidable(lambda pilot: pilot.problem.observations)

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
    "lfire": (_unscaled, _target_guide),
    "laplace": (_continuous_latents, _latent_densities, _free_targets, _unscaled, _likelihood, _fixed_supports),
}


def uses_likelihood(method: str) -> bool:
    """Whether ``method`` takes the observations' log density, or only draws them."""
    return _likelihood in NEEDS[method]


def obstacle(method: str, pilot: Pilot, waived: tuple[Need, ...] = ()) -> str | None:
    """Why ``method`` cannot answer for the pilot's model, if it cannot."""
    return next(filter(None, (need(pilot) for need in NEEDS[method] if need not in waived)), None)


def applies(method: str, pilot: Pilot) -> bool:
    """Whether ``method`` can answer for the pilot's model."""
    return not obstacle(method, pilot)


def refusal(method: str, pilot: Pilot, reason: str) -> NotApplicableError:
    """The error for a ``method`` that cannot go on, which ends with those that can."""
    others = [other for other in ("reuse_nmc", "nmc", "posterior") if other != method and applies(other, pilot)]
    remedy = f"Use {' or '.join(others)}." if others else "No other method applies, so restate that part of the model."
    return NotApplicableError(f"{method} {reason}. {remedy}")


def require(method: str, pilot: Pilot, own_guide: bool = False) -> Pilot:
    """``pilot``, if ``method`` can answer for its model."""
    if late := [site for site in pilot.problem.data if site in pilot.listeners]:
        raise NotApplicableError(f"The data at {late} depend on an observation yet to be made. Give that one obs= too.")
    if reason := obstacle(method, pilot, (_target_guide, _outcome_guide) if own_guide else ()):
        raise refusal(method, pilot, reason)
    return pilot

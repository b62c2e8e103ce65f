"""Properties of a model, found by running it, that make an estimate something other than its EIG."""

from dataclasses import dataclass, field

from .draws import Draws

_LOG_PROB_TOLERANCE = 0.05  # nats


@dataclass
class Findings:
    """Properties of a model that only running it can reveal, accumulated over the runs so far."""

    is_random: bool = False
    """Whether the same latents and design gave different predictions."""
    has_dependent_observations: bool = False
    """Whether some site depends on an observation. Every check that a likelihood exists tests this."""
    scaled: set[str] = field(default_factory=set)
    """Observations whose log density is scaled, and so is no longer that of their draws."""
    reweighted: list[str] = field(default_factory=list)
    """Latents with a mask or a scale, which says how to score them and not how to draw them."""

    def update(self, draws: Draws, duplicates: int) -> None:
        """Update from joint ``draws`` whose last ``duplicates`` rows repeat the latents and outcomes of the first.

        A repeated row with a different log likelihood shows that the simulator is random.
        """
        self.scaled |= {site for site in draws.observations if draws.densities[site].scale is not None}
        if duplicates and not any(map(draws.is_implicit, draws.observations)):
            scores = draws.log_prob(draws.observations).detach()
            self.is_random |= bool(((scores[:duplicates] - scores[-duplicates:]).abs() > _LOG_PROB_TOLERANCE).any())

    def invalidates_bound(self, likelihood_used: bool) -> bool:
        """Whether these findings void an estimator's bound on the EIG, given whether it evaluates the likelihood."""
        return bool(self.scaled) or (self.is_random and likelihood_used)

    def warnings(self, likelihood_used: bool) -> list[str]:
        """The warning messages for an estimator's result, given whether it evaluates the likelihood."""
        found = []
        if self.is_random and likelihood_used:
            found.append(
                "The simulator is random: the same parameters and design gave different outputs, and the estimate "
                "counts that scatter as information. Give the Experiment random=True; or in a Pyro model, put the "
                "scatter in a pyro.sample site, or use method='regression', which needs no likelihood."
            )
        if self.scaled:
            found.append(
                f"The log density of {sorted(self.scaled)} is scaled and its draws are not, as in Pyro, "
                "so the estimate is no mutual information. For repeated readings, sample each or narrow the noise."
            )
        if self.reweighted:
            found.append(
                f"The latents {self.reweighted} have a scale or a mask, but are drawn from their distributions as "
                "written. If another prior is meant, write that one."
            )
        return found

"""Tests of a model's dependence structure, made by rerunning a prior-predictive sample with some sites changed."""

from functools import cached_property

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params, as_rows
from ..simulation.failures import check_failed_share
from .draws import Draws
from .joint import JointModel
from .reader import Instructions

_EVIDENCE_ERROR = 0.02


def differ(first: Tensor, second: Tensor) -> bool:
    """Whether two sets of log densities disagree by more than single precision would."""
    return not torch.allclose(first.double(), second.double(), rtol=1e-4, atol=1e-3, equal_nan=True)


class PriorPredictive:
    """A prior-predictive sample of ``count`` joint draws at one design, and the model properties that it reveals.

    Estimators use it to learn which methods apply to a model: for example, whether the likelihood can be evaluated. A
    test reruns the model only if the order of the sites does not settle the question. With ``check``, the simulator is
    tested for randomness, and too many failures raise ``SimulationError``; without it, the draws are taken as they
    come.

    Attributes:
        joint: the model, as a joint distribution of its latents and observations.
        design: the one design at which the sample was drawn.
        count: the number of draws.
        draws: the sample. ``draws.values[site]`` is ``[count, *event]``, for each latent, target and observed site.
        usable: a mask ``[count]`` of the draws whose simulation succeeded and whose observations are finite.
        num_failed: the number of draws that are not usable.
    """

    def __init__(self, joint: JointModel, design: Tensor, count: int, check: bool = True) -> None:
        self.joint, self.design, self.count = joint, design, count
        self.draws = joint.draw(design, count, check)
        self.usable = self.draws.usable
        self.num_failed = int((~self.usable).sum())
        if check:
            check_failed_share(self.num_failed, count)

    def _rerun(self, given: Params, until: str | None = None) -> Draws:
        with seeded(0), torch.no_grad():
            return self.joint.evaluate(self.design, [self.count], given, Instructions(until=until))

    def _changed(self, again: Draws, site: str, rows: Tensor) -> bool:
        """Whether the log density of the drawn values of ``site`` differs in the rerun ``again``, at ``rows``."""
        value = self.draws.values[site]
        with torch.no_grad():
            try:
                return differ(*(draws.densities[site].log_prob(value)[rows] for draws in (self.draws, again)))
            except NotImplementedError:
                return False

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood of the model's earlier data; None if its standard error is 0.02 nats or more.

        It normalises the latents' density once that is weighted by those data.
        """
        posterior = self.joint.conditioned(self.design)
        if posterior is None:
            return float(self.draws.log_weight[0])
        return posterior.evidence[0] if posterior.evidence[1] < _EVIDENCE_ERROR else None

    @cached_property
    def downstream_sites(self) -> list[str]:
        """The sites, earlier data among them, whose distribution depends on an observation."""
        joint = self.joint
        order = [site for site in joint.layouts if site in (*joint.sites, *joint.data)]
        later = order[min(map(order.index, joint.observations)) + 1 :]
        if not later:
            return []
        moved = {site: y.roll(1, 0) for site, y in self.draws.of(joint.observations).items()}
        again, rows = self._rerun(self.draws.of(joint.latents) | moved), self.usable & self.usable.roll(1)
        data_moved = differ(again.log_weight[rows], self.draws.log_weight[rows])
        found = [site for site in later if (data_moved if site in joint.data else self._changed(again, site, rows))]
        joint.findings.has_dependent_observations |= bool(found)
        return found

    @property
    def likelihood_obstacle(self) -> str | None:
        """Why log p(y | θ) cannot be evaluated, as the rest of a sentence about a method; None if it can."""
        observations = self.joint.observations
        if self.joint.is_random:
            return "needs a likelihood, which a random simulator lacks"
        if implicit := list(filter(self.draws.is_implicit, observations)):
            return f"needs a likelihood, and {implicit} has no density"
        if fed_back := [site for site in self.downstream_sites if site not in observations]:
            return f"needs latents that come before the observations, and {fed_back} depends on them"
        return "cannot score a mask that depends on the latents" if self.masks_follow_latents else None

    @cached_property
    def targets_stand_alone(self) -> bool:
        """Whether the targets' marginal prior is the product of their sites' densities, with no nuisance to sum out."""
        joint = self.joint
        if not joint.nuisances:
            return True
        if joint.derived or joint.conditioned(self.design):
            return False
        if max(map(joint.sites.index, joint.targets)) < min(map(joint.sites.index, joint.nuisances)):
            return True
        again = self._rerun(self.draws.of(joint.targets + joint.observations), joint.targets[-1])
        return not any(self._changed(again, site, self.usable) for site in joint.targets)

    @cached_property
    def masks_follow_latents(self) -> bool:
        """Whether an observation's mask depends on the latents. Missingness is then informative, but is not scored."""
        hidden = {site: as_rows(self.draws.densities[site].hidden) for site in self.joint.observations}
        if all((x == x[:1]).all() for x in hidden.values()):
            return False
        again = self._rerun(self.draws.of(self.joint.observations))
        return any((as_rows(again.densities[site].hidden) != x)[self.usable].any() for site, x in hidden.items())

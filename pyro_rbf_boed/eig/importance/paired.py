"""The difference in EIG between similar experiments, by importance sampling with common random numbers."""

import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import finite_rows, take
from ...distributions.density import Density
from ...models.experiment_model import OBSERVATION, ExperimentModel
from ...models.joint import JointModel
from ...models.predictive import PriorPredictive
from ..applicability import applies
from ..likelihood_matrix import LogLikelihoodMatrix
from .adaptation import Effort, ProposalAdapter
from .initialization import initialize
from .integrand import Integrand
from .latent_space import LatentSpace
from .weights import importance_weights

_OUTCOMES, _BANK, _DRAWS = 512, 1024, 12
_FLOATS = 2**17  # of the outcomes together, past which there are fewer
_MODES = 3
_CANDIDATES = 32


class PairedEIG:
    """Common-random-number estimates of how an ``experiment``'s EIG at ``design`` [D] changes with its predictions.

    Each estimate is by importance sampling with the same parameters, noise and inner draws. The proposals are fitted
    once, and then only moved to the new posteriors' modes.
    """

    def __init__(self, experiment: ExperimentModel, design: Tensor) -> None:
        self.design, self.seed = design, int(torch.randint(2**31, ()))
        joint = JointModel(experiment, design)
        outputs = experiment.predict(own := experiment.prior.sample(_OUTCOMES), design)
        self.own = take(own, finite_rows(outputs).nonzero()[: max(_OUTCOMES // 4, _FLOATS // outputs.shape[1]), 0])
        self.noise = Density(experiment.likelihood(self.own, design))
        with seeded(self.seed):
            self.y = self.noise.sample()
        self.rows, self.space = torch.arange(len(self.y)), None
        if applies("importance", predictive := PriorPredictive(joint, design, 2 * _BANK, check=False)):
            self.space, effort = LatentSpace(joint, joint.draw_latents(design, 4 * _BANK), joint.latents), Effort.at(0)
            integrand = Integrand(joint, design, self.space, {OBSERVATION: self.y}, [OBSERVATION], 0.0)
            with joint.unvalidated():
                seen = initialize(integrand.shared_bank(predictive), self.rows, effort.starts)
                adapter = ProposalAdapter(integrand, seen.starts[0, 0])
                adapter.improve(self.rows, seen, effort._replace(pilot=4))
            self.proposals = adapter.proposals.heaviest(_MODES)
        self.terms = self._terms(experiment)
        """Terms ``[N]`` in nats, whose mean is a lower bound on the EIG of ``experiment``."""

    def change(self, other: ExperimentModel) -> Tensor:
        """Terms ``[n]`` in nats whose mean is the EIG of ``other``, less that of the constructor's ``experiment``."""
        change = self._terms(other) - self.terms
        return change[change.isfinite()]

    def _outcomes(self, noise: Density) -> Tensor:
        """Draw outcomes from ``noise`` that are coupled as closely as possible to the first experiment's."""
        if hasattr(noise.core, "loc") or hasattr(noise.core, "low"):  # one seed gives both the same scatter
            return noise.sample()
        # Keep an outcome unless it has become rarer. Then choose among those that have become commoner.
        candidates = noise.sample((_CANDIDATES,))
        gain = (-(self.noise.log_prob(candidates) - noise.log_prob(candidates)).expm1()).nan_to_num(0).clamp_min(1e-9)
        moved = torch.rand(len(self.y)).log() > noise.log_prob(self.y) - self.noise.log_prob(self.y)
        return self.y.index_put((moved,), candidates[torch.multinomial(gain.T, 1)[:, 0], self.rows][moved])

    def _terms(self, experiment: ExperimentModel) -> Tensor:
        joint = JointModel(experiment, self.design)
        with seeded(self.seed), joint.unvalidated():
            ys = {OBSERVATION: self._outcomes(Density(experiment.likelihood(self.own, self.design)))}
            outer = joint.evaluate(self.design, [len(self.rows)], self.own | ys)
            scores = outer.log_prob([OBSERVATION])
            torch.manual_seed(self.seed + 1)
            predictive = PriorPredictive(joint, self.design, _BANK, check=False)
            if self.space is None:  # a prior without a density leaves only its own draws
                others = torch.cat([block.logsumexp(1) for _, block in LogLikelihoodMatrix(predictive).blocks(ys)])
                return scores - torch.logaddexp(scores, others) + predictive.usable.sum().log()
            integrand = Integrand(joint, self.design, self.space, ys, [OBSERVATION], 0.0)
            own, bank = integrand.points(outer), integrand.shared_bank(predictive)
            adapter, known = ProposalAdapter(integrand, own.x[0]), self.proposals.log_mass
            moved = adapter.descend(self.rows, self.proposals.centre, known.log_softmax(1) > -5, True, 2)
            proposals = moved._replace(log_mass=known.where(moved.log_mass.isfinite(), -torch.inf))
            seen = initialize(bank, self.rows, 1, features=own.x.new_zeros(_BANK, 0)).summary
            torch.manual_seed(self.seed + 2)
            parts = [
                weights.bounds(own.take(part), lambda x, _: x[..., :0])
                for part, weights in importance_weights(integrand, self.rows, proposals, seen, _DRAWS)
            ]
            _, high, controls = map(torch.cat, zip(*parts))
            return scores + controls[:, 2] - high + bank.log_share

"""A campaign's step on a random simulator, which has no likelihood.

New runs (sample paths) at parameters from the present posterior serve both to choose a design and to update.
"""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..eig.estimator import Estimator
from ..experiment.experiment import Experiment
from ..implicit.ratios import check_within_paths
from ..inference.particles import ParticlePosterior
from ..models.data import Data
from ..models.joint import JointModel
from ..search.paths import PathSearch, with_bank
from ..space.design_space import DesignSpace
from .one_step import Cost, costs_of

_LEAST_PROBABILITY = 0.05  # of a rival model among a step's paths, so that its own posterior is still updated


class PathStep:
    """One step of sequential likelihood-free design, on a new ``PathBank`` whose prior is the posterior ``before``.

    No likelihood is carried from step to step, and the runs are made where the parameters may still be. ``experiment``
    gives the bank's options, and ``budget`` its number of runs.
    """

    def __init__(self, experiment: Experiment, before: ParticlePosterior, budget: int | None, seed: int) -> None:
        self.original, self.before, self.budget, self.seed = experiment, before, budget, seed

    @cached_property
    def experiment(self) -> Experiment:
        """The experiment under the present posterior, with the step's bank."""
        bank = with_bank(self.original, self.budget, self.seed, {}).surrogate
        assert bank is not None
        model = self.original.without_surrogate()
        if self.before.data is not None:
            posterior = self.before.to_posterior(0)
            shares = (max(x, _LEAST_PROBABILITY) for x in posterior.model_probabilities.values())
            models = {
                n: replace(x, log_evidence=0.0, prior_probability=p)
                for (n, x), p in zip(posterior.models.items(), shares)
            }
            with seeded(self.seed):
                model = model.with_prior(replace(posterior, models=models))
        return model.with_surrogate(**vars(replace(bank.options, seed=self.seed, across_designs=False)))

    def choose(self, space: DesignSpace, cost: Cost | None) -> tuple[Tensor, float]:
        """The design ``[D]`` with the highest EIG per unit of ``cost``, and a lower bound on its EIG in nats."""
        joint, costs = self.before.joint, partial(costs_of, cost, space)
        estimator = Estimator(target=joint.targets if joint.nuisances else None)
        with seeded(self.seed):
            best = PathSearch(self.experiment, space, estimator, self.seed, cost and costs)(space.no_designs, 1)
        assert best.experiment is not None
        self.experiment = best.experiment
        return best.design.double().flatten(), float(best.eig)

    def absorb(self, new: Data) -> tuple[ParticlePosterior, bool]:
        """The posterior updated with ``new`` data, and whether those lie outside all the step's simulated paths."""
        before = self.before
        joint = JointModel(self.experiment, new.designs[0])
        surprising = check_within_paths(joint, new)
        found = ParticlePosterior.prior(joint, before.size).updated(new)
        particles = tuple(
            x._replace(
                log_evidence=old.log_evidence + x.log_evidence, log_likelihood=torch.zeros_like(x.log_likelihood)
            )
            for old, x in zip(before.particles, found.particles)
        )
        return ParticlePosterior(
            before.joint, particles, new if before.data is None else before.data.join(new)
        ), surprising

"""A lower bound on the true EIG that holds however wrong the surrogate is."""

import math

import torch

from .._utils.tensors import Labelled, check_count, finite_rows
from ..distributions.density import Density
from ..eig.contrastive import log_likelihood_blocks
from ..eig.result import EIGEstimate, Terms
from ..simulation.context import run_context
from ..simulation.failures import check_failed_share
from .experiment import Experiment

_FLOOR_DRAWS = 1000
_REPEATS = 32  # noise is free, so each true simulation is observed this many times


def certify_eig(
    experiment: Experiment, design: Labelled, num_simulations: int = 50, num_samples: int = 5000, seed: int = 0
) -> EIGEstimate:
    """Bound the true EIG at one ``design`` [D] from below, with ``num_simulations`` held-out simulations.

        EIG ≥ E log[ p̂(y|θ₀) / mean(p̂(y|θ₀), p̂(y|θ₁), …, p̂(y|θ_M)) ]

    Here y comes from the true simulator at θ₀ and p̂ from the surrogate, at M = ``num_samples`` further
    prior draws. The surrogate's own estimate is no bound, since its y comes from the surrogate too.
    """
    check_count("num_simulations", num_simulations, 2)
    check_count("num_samples", num_samples)
    design = experiment.check_design(design)
    if experiment.surrogate is None or design.dim() != 1:
        raise ValueError("certify_eig takes the result of with_surrogate, and one design of shape [D].")
    with run_context(seed, max(_REPEATS * num_simulations // 4, num_samples)) as log:
        held_out = experiment.prior.sample(num_simulations)
        truth = experiment.surrogate.simulate(held_out, design.expand(num_simulations, -1))
        good, own = finite_rows(truth), Density(experiment.likelihood(held_out, design))
        check_failed_share(max(int((~good).sum()) - 1, 0), num_simulations)
        y = Density(experiment.observe(truth, held_out, design)).sample((_REPEATS,))
        params = experiment.prior.sample(num_samples + _FLOOR_DRAWS)
        contrast = experiment.predict(params, design)
        fn, observed = experiment.observe(contrast, params, design), y[:, good].flatten(0, 1)
        blocks = log_likelihood_blocks([fn], [observed], finite_rows(contrast))
        sums = [torch.stack([x.logsumexp(1) for x in block.tensor_split([num_samples], 1)]) for _, block in blocks]
        others, evidence = torch.cat(sums, 1).view(2, _REPEATS, -1)
        # Any critic gives a bound. A floor, set by draws of its own, keeps one bad miss from swamping it.
        floor = evidence - math.log(_FLOOR_DRAWS) - 5
        score = torch.logaddexp(own.log_prob(y)[:, good], floor)
        total = torch.logaddexp(score, torch.logaddexp(others, floor + math.log(num_samples)))
        terms = (score - total + math.log(num_samples + 1)).mean(0)
        log.warn_of_failures("The bound is about the rest of the prior.")
    return EIGEstimate.from_terms(Terms(terms, num_simulations, int((~good).sum())), "certified", "lower", log.total)

"""The importance-sampling estimator of the EIG: its outer draws, and the inner integrals that make up their terms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import check_count, take
from ...inference.fisher import is_gaussian
from ...models.draws import Draws
from ...models.joint import JointModel
from ...models.predictive import PriorPredictive
from ...simulation.failures import check_failed_share
from ..applicability import require, require_evidence
from ..likelihood_matrix import LogLikelihoodMatrix
from ..result import Terms
from .integrand import Bank, Integrand, Points
from .latent_space import LatentSpace
from .outer import REPLICATES, draw_pool, replicate_means
from .subspace import AnyIntegral, adaptive_integral

_BANK = 12_288
_OWN_BANK = 32
_APART = 0.15  # nats between the bounds


def importance(joint: JointModel, design: Tensor, num_samples: int, num_rounds: int = 5) -> Terms:
    """Nested importance sampling (Ryan, 2003; Feng and Marzouk, 2019), which has no cap of log N.

    The EIG is the mean of log p(y | targets) − log p(y) over ``num_samples`` outer draws (θ, y). Each inner integral
    gets a proposal of its own, fitted to its outcome's posterior, and a lower and an upper bound. The outcomes that
    look hardest get more work, for up to ``num_rounds`` rounds or until the mean bounds meet.
    """
    check_count("num_rounds", num_rounds)
    count, seed = REPLICATES * math.ceil(num_samples / REPLICATES), int(torch.randint(2**31, ()))
    predictive = require("importance", PriorPredictive(joint, design, 512))
    log_evidence = require_evidence("importance", predictive)
    with joint.beyond_prior():
        with seeded(seed):  # the same at every design, however much work the rest takes
            pool = draw_pool(joint, design, count)
            outer = joint.evaluate(design, [count], take(pool.of(joint.latents), slice(count)))
            space = LatentSpace(joint, pool, joint.latents)
        usable = outer.usable
        check_failed_share(num_failed := int((~usable).sum()), count)
        known, signed = _integrals(predictive, pool, outer, space, log_evidence)
        spread = _prior_controls(signed[0][1], pool, usable)
        gap = sum(integral.converge(num_rounds) for _, integral in signed)

    lower, upper = (
        known + sum(sign * (x.bounds.low if sign * side > 0 else x.bounds.high) for sign, x in signed)
        for side in (1, -1)
    )
    own = torch.cat([x.bounds.controls for _, x in signed], 1)
    terms, controls = torch.zeros(count).double(), torch.zeros(count, own.shape[1]).double()
    terms[usable], controls[usable] = lower, own
    # A term follows what its outcome says of the latents, so the features' posterior means predict it best.
    controls[:, 3 : 3 + spread.shape[1]] += spread
    values = replicate_means(terms, usable, torch.cat([controls, spread], 1) if joint.nuisances else controls)
    if gap < _APART:
        return Terms(values, count, num_failed, upper=float(values.mean()) + gap)
    high = float(values.mean()) + gap
    if not values.mean() > 0:  # no draw of the nuisances explained some outcome, whose term swamps the others
        values, high = torch.zeros_like(values), float(upper.mean().nan_to_num(math.inf, math.inf))
    message = (
        f"The bounds of importance sampling did not meet: the EIG lies between {values.mean():.2f} and {high:.2f} "
        "nats. Some posteriors are curved or have many peaks. Raise num_rounds."
    )
    return Terms(values, count, num_failed, upper=high, warnings=[message])


def bank_size(predictive: PriorPredictive, outputs: int) -> int:
    """The number of prior draws in a shared ``Bank``, for a model with that many scalar ``outputs`` in an outcome."""
    size, densities = min(_BANK, 2**21 // outputs), predictive.draws.densities
    if predictive.downstream_sites or not all(is_gaussian(densities[site]) for site in predictive.joint.observations):
        size = min(size, 2**15 // outputs)  # their log-likelihood matrix is no matrix product
    return max(size, 512) if LogLikelihoodMatrix(predictive).broadcasts else _OWN_BANK


def _prior_controls(marginal: AnyIntegral, pool: Draws, usable: Tensor) -> Tensor:
    """Control variates ``[N, F]`` for the choice of outer draws: their features, less the ``pool``'s means.

    The outer draws are the pool's first N rows, and each is centred on its own replicate's share of the pool.
    """
    points = marginal.integrand.space.rows(pool.values)
    points[usable.nonzero()[:, 0]] = marginal.own.x
    found = marginal.integrand.features(points, pool.log_weight)
    found = found.view(len(points) // REPLICATES, REPLICATES, found.shape[1])
    return (found[: len(usable) // REPLICATES] - found.mean(0)).flatten(0, 1)


def _integrals(
    predictive: PriorPredictive, pool: Draws, outer: Draws, space: LatentSpace, log_evidence: float
) -> tuple[Tensor, list[tuple[int, AnyIntegral]]]:
    """Split each usable outer draw's term into a known part ``[n]`` and log integrals, each with its sign of ±1."""
    joint, design, usable = predictive.joint, predictive.design, outer.usable

    def own_points(integrand: Integrand) -> Points:
        return Points(*(part[usable] for part in integrand.points(outer)))

    def over_nuisances(held: Sequence[str], scored: Sequence[str]) -> AnyIntegral:
        integrand = Integrand(joint, design, nuisances, take(outer.of(held), usable), scored)
        return adaptive_integral(
            integrand, own_points(integrand), lambda scale: integrand.own_bank(round(_OWN_BANK * scale))
        )

    observed = joint.observations
    marginal = Integrand(joint, design, space, take(outer.of(observed), usable), observed, log_evidence)
    size = bank_size(predictive, marginal.outputs)

    def bank(scale: float) -> Bank:
        return marginal.shared_bank(PriorPredictive(joint, design, round(size * scale), check=False))

    signed = [(-1, adaptive_integral(marginal, own_points(marginal), bank))]
    if not joint.nuisances:
        return outer.log_prob(observed)[usable], signed
    held = joint.targets + observed
    nuisances = LatentSpace(joint, pool, joint.nuisances, predictive.targets_stand_alone)
    # p(y | targets) = p(y, targets) / p(targets), and the nuisances are averaged out of each.
    tied = [] if predictive.targets_stand_alone else joint.targets
    signed.append((1, over_nuisances(held, tied + observed)))
    if predictive.targets_stand_alone and usable.all() and not predictive.num_failed:
        return -outer.log_weight, signed
    return torch.zeros(int(usable.sum())).double(), [*signed, (-1, over_nuisances(held, tied))]

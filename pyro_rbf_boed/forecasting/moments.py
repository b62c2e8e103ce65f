"""Posterior means of functions of the latents, for each of many outcomes from the prior predictive distribution."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Params, as_matrix, take
from ..eig.applicability import importance_applies, require
from ..eig.contrastive import is_saturated
from ..eig.importance.integrand import Bank, Integrand, Points
from ..eig.importance.latent_space import LatentSpace
from ..eig.importance.subspace import adaptive_integral
from ..eig.likelihood_matrix import LogLikelihoodMatrix
from ..errors import EstimateWarning
from ..inference.fisher import is_gaussian
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..simulation.failures import check_failed_share

_BANK, _FLOATS = 8192, 2**21
_ENOUGH = 0.015  # the mean of 1 / effective sample size, which is the share by which a variance comes out low
_ROUGH = 0.15


def posterior_means(joint: JointModel, pool: Draws, features: Callable[[Params], Tensor], count: int) -> Tensor:
    """Posterior means ``[count, F]`` of the ``features``, for outcomes simulated from prior draws.

    The draws are the first ``count`` of the prior sample ``pool``. Rows whose run fails are left out. Reweighting one
    shared prior sample serves while the posteriors are broad, and adaptive importance sampling after that.
    """
    design = joint.designs[0]
    predictive = require("reuse_nmc", PriorPredictive(joint, design, 512))
    outer = joint.evaluate(design, [count], take(pool.of(joint.latents), slice(count)))
    check_failed_share(int((~outer.usable).sum()), count)
    ys, positive = (take(outer.of(sites), outer.usable) for sites in (joint.observations, joint.latents))
    is_product = all(is_gaussian(predictive.draws.densities[site]) for site in ys)
    size = min(max((_FLOATS if is_product else _FLOATS // 16) // as_matrix(ys).shape[1], 512), _BANK)
    scores = outer.log_prob(joint.observations)[outer.usable]
    means, risk = _by_sample_reuse(
        PriorPredictive(joint, design, size, check=False), ys, scores, features(positive), features
    )
    if is_saturated(risk, _ENOUGH) and importance_applies(predictive):
        log_evidence = predictive.log_evidence
        with joint.beyond_prior():
            integrand = _FeatureIntegrand(
                joint, design, LatentSpace(joint, pool, joint.latents), ys, list(ys), log_evidence
            )
            integrand.measure = features

            def bank(scale: float) -> Bank:
                return integrand.shared_bank(PriorPredictive(joint, design, round(size * min(scale, 1)), check=False))

            own = Points(*(part[outer.usable] for part in integrand.points(outer)))
            integral = adaptive_integral(integrand, own, bank)
            risk = integral.converge(2, level=1.5)
        means = integral.bounds.controls[:, 3:] + integrand.features(*integral.own[:2])
    elif is_saturated(risk, _ENOUGH):
        means, risk = _by_sample_reuse(
            PriorPredictive(joint, design, 8 * size, check=False), ys, scores, features(positive), features
        )
    if risk > _ROUGH:
        message = "Some posteriors were too narrow or curved to sample well, so the forecast may promise too much."
        warn(message, EstimateWarning)
    return means


def _by_sample_reuse(
    bank: PriorPredictive, ys: Params, scores: Tensor, positive: Tensor, features: Callable[[Params], Tensor]
) -> tuple[Tensor, float]:
    """Posterior means ``[N, F]`` by self-normalised importance sampling from the prior, and the mean of 1 / ESS.

    The positive sample, which generated each outcome, counts as one more of ``bank``'s draws. Its features are
    ``positive`` [N, F], and its log likelihood is in ``scores`` [N].
    """
    contrastive, means, risks = features(bank.draws.of(bank.joint.latents)), [], []
    for rows, block in LogLikelihoodMatrix(bank).blocks(ys):
        matrix = torch.cat([scores[rows, None], block.double().nan_to_num(-torch.inf)], 1)
        weights = (matrix - matrix.amax(1, keepdim=True)).clamp_min(-80).softmax(1)
        means.append(weights[:, :1] * positive[rows] + weights[:, 1:] @ contrastive)
        risks.append(weights.square().sum(1))
    return torch.cat(means), float(torch.cat(risks).mean())


class _FeatureIntegrand(Integrand):
    """An evidence integrand whose control variates are the features, so that their posterior means come with it."""

    measure: Callable[[Params], Tensor]

    def features(self, x: Tensor, prior: Tensor) -> Tensor:
        found = self.measure(self.space.values(x.flatten(0, -2))[0])
        return found.view(*x.shape[:-1], found.shape[1])

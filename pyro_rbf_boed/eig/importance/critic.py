"""A lower bound on the EIG of a true simulator, with an approximate model's likelihood as the critic.

Take any ratio r(θ, y) ≥ 0 whose mean is at most 1 when θ is drawn from the prior independently of y. Then the mean of
log r over the true pairs (θ, y) is at most their mutual information (Donsker and Varadhan, 1975). A weighted average of
such ratios is another.
"""

import math

import torch
from torch import Tensor

from ..._utils.tensors import Params
from ...models.predictive import PriorPredictive
from .estimator import bank_size
from .integral import Integral
from .integrand import Bank, Integrand
from .latent_space import LatentSpace
from .outer import draw_pool

_LEVEL = 1.5
_WIDENINGS = {1.5: 0.03, 4.0: 0.015, 12.0: 0.005}  # factors on the proposal's width, and their weights


def adaptive_log_ratios(predictive: PriorPredictive, latents: Params, outcomes: Params, num_samples: int) -> Tensor:
    """Log ratios ``[N]`` of ``outcomes`` [N, *event] and the ``latents`` that made them, with no cap of log N.

    Their mean is a lower bound in nats on the EIG of whatever made the outcomes, if it shares the prior of
    ``predictive``'s model. That model must hold no earlier data, and its likelihood p̂ may be wrong.

    Most of the ratio is p̂(y|θ) / p̂(y), with θ among the importance samples of p̂(y): the adaptive contrastive bound
    (Foster et al., 2020). That falls with the square of an error in p̂'s mean. The rest is q(θ|y) / p(θ) (Barber and
    Agakov, 2003) for wider copies of the Student t proposal q, which falls only with the error's logarithm.

    Args:
        num_samples: the most prior draws to share between the outcomes, beside each one's draws from its proposal.
    """
    joint, design = predictive.joint, predictive.design
    with joint.beyond_prior():
        space = LatentSpace(joint, draw_pool(joint, design, 0), joint.latents)
        integrand = Integrand(joint, design, space, outcomes, joint.observations, 0.0)
        own = integrand.points(joint.evaluate(design, [integrand.count], latents | outcomes))
        size = min(bank_size(predictive, integrand.outputs), max(num_samples, 512))

        def bank(scale: float) -> Bank:
            draws = PriorPredictive(joint, design, round(size * min(scale, 1)), check=False)
            return integrand.shared_bank(draws)._replace(log_share=0.0)  # the model may be wrong about failures too

        integral = Integral(integrand, own, bank)
        integral.converge(1, _LEVEL)  # a second round would depend on the gap between the bounds, and so on θ
    proposals = integral.adapter.proposals
    parts = [own.likelihood - integral.bounds.high + math.log1p(-sum(_WIDENINGS.values()))]
    for factor, weight in _WIDENINGS.items():
        wide = proposals._replace(root=factor * proposals.root)
        parts.append(wide.log_prob(own.x[:, None])[:, 0] - own.prior + math.log(weight))
    return torch.stack(parts).nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(0)

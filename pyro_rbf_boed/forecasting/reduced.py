"""Posterior means on a surrogate of many parameters, by way of the few latents on which its readings depend."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.tensors import Params, take
from ..eig.importance.outer import draw_pool
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.reduced import LATENT, Reduced
from ..sampling.transforms import Unconstrain
from .moments import posterior_means

_PAIRS, _OUTCOMES_AT_ONCE = 24, 64


def lifted_means(
    joint: JointModel, reduced: JointModel, pool: Draws, features: Callable[[Params], Tensor], count: int
) -> Tensor:
    """Posterior means ``[count, F]`` of the ``features`` of ``joint``'s latents θ, by way of a ``reduced`` model.

    The data depend on θ only through the reduced model's latents z. So a posterior draw of θ is a prior draw from
    ``pool``, moved along the regression of θ on z to a posterior draw of z: Matheron's rule, in unconstrained
    coordinates. Each outcome's posterior of z has its own mean, and a spread that is pooled over all the outcomes.
    """
    surrogate = reduced.experiment and reduced.experiment.surrogate
    assert isinstance(surrogate, Reduced)
    draws, own = pool.of(joint.latents), draw_pool(reduced, reduced.designs[0], count)
    outer, inner = (Unconstrain(x.of(model.latents), model.supports) for x, model in ((pool, joint), (own, reduced)))

    def moments(latents: Params) -> Tensor:
        return torch.cat([z := inner.rows(latents), z.square()], 1)

    means, squares = posterior_means(reduced, own, moments, count).chunk(2, 1)
    errors = inner.rows(take(own.of(reduced.latents), slice(count))) - means
    errors = errors * ((squares - means.square()).mean(0).clamp_min(0) / errors.square().mean(0)).sqrt().nan_to_num(0)

    x, z = outer.rows(draws), inner.rows(draws | {LATENT: surrogate.parts[0].encode(draws)})
    slopes = torch.linalg.lstsq(z - z.mean(0), x - x.mean(0)).solution
    rest, found = x - x.mean(0) - (z - z.mean(0)) @ slopes, []
    for centres in (x.mean(0) + (means - z.mean(0)) @ slopes).split(_OUTCOMES_AT_ONCE):
        picks = (torch.randint(len(part), (_PAIRS, len(centres))) for part in (errors, rest))
        shifts = errors[next(picks)] @ slopes + rest[next(picks)]
        lifted = outer.params(torch.cat([centres + shifts, centres - shifts]).flatten(0, 1))[0]
        found.append(features(lifted).unflatten(0, (2 * _PAIRS, -1)).mean(0))
    return torch.cat(found)

"""Where the best design may still be."""

import warnings
from typing import NamedTuple

import torch
from botorch.models import SingleTaskGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..space.design_space import DesignSpace

_BROAD, _NEAR, _LEADERS = 512, 512, 4
_OVERSHOOT = 0.12  # of each range
_NEAR_WEIGHT = 0.1


def broad(space: DesignSpace, count: int = _BROAD) -> Tensor:
    """Feasible designs [K, D] everywhere. Some lie on the bounds, as best designs often do."""
    designs = space.sample(count)
    if space.candidates is not None:
        return designs
    unit = (space.to_unit(designs) * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1)
    moved = space.from_unit(unit)
    moved[:, list(space.levels)] = designs[:, list(space.levels)]
    return moved.where(space.allows(moved)[:, None], designs)


def neighbours(space: DesignSpace, designs: Tensor, index: int) -> Tensor:
    """Which of ``designs`` [n, D] have no other between them and the one at ``index``, as in a Gabriel graph."""
    unit = space.to_unit(designs)
    squares = (unit[:, None] - unit).square().sum(2)
    return (squares[index] + squares >= squares[index, :, None]).all(1)


class Survey(NamedTuple):
    """A GP's view of many feasible designs, of which the first are those evaluated."""

    designs: Tensor  # [K, D]
    mean: Tensor  # [K]
    sd: Tensor  # [K]
    weight: Tensor  # [K], less for the many that lie about the best


def survey(space: DesignSpace, gp: SingleTaskGP, evaluated: Tensor) -> Survey:
    """Designs everywhere, and more about the best of those ``evaluated`` [n, D], in case its peak is narrow."""

    def predict(designs: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)  # a variance that rounds to below zero
            posterior = gp.posterior(space.to_unit(designs)[:, None])
            return posterior.mean.flatten(), posterior.variance.flatten().sqrt()

    near, far = evaluated, broad(space)
    if space.candidates is None:
        leaders = evaluated[predict(evaluated)[0].argsort(descending=True)[:_LEADERS]]
        starts, ends = (x[torch.randint(len(x), (_NEAR,))] for x in (leaders, far))
        blends = space.snap(starts.lerp(ends, torch.rand(_NEAR, 1, dtype=torch.float64) ** 2))  # the region is convex
        near = torch.cat([evaluated, blends[space.allows(blends)]])
    designs = torch.cat([near, far])
    return Survey(designs, *predict(designs), torch.where(torch.arange(len(designs)) < len(near), _NEAR_WEIGHT, 1.0))


def contenders(space: DesignSpace, gp: SingleTaskGP, evaluated: Tensor, error: float, count: int) -> Tensor:
    """``count`` designs, each drawn by its chance of beating the best, given an ``error`` in nats beside the GP's."""
    designs, mean, sd, weight = survey(space, gp, evaluated)
    chance = torch.special.ndtr((mean - mean[: len(evaluated)].max()) / (sd.square() + error**2).sqrt())
    return designs[torch.multinomial(weight * chance.square() + 1e-300, count, replacement=True)]

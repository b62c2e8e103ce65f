"""Bayesian optimisation of a composite criterion, for many variables and few evaluations."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.progress import tracked
from ..rbf.feasibility import fails, find_plane
from ..space.design_space import DesignSpace
from .criterion import CompositeCriterion, History
from .jacobian_gp import JacobianGP
from .landscape import gp_context


@dataclass(frozen=True)
class _Tuning:
    """The constants of ``CompositeOptimization``, as set on ``benchmarks/settings.py`` with seeds of their own."""

    exploration: float = 2.0
    """The initial weight on the standard error in the upper confidence bound. It falls linearly to 0 at the horizon."""
    first_fit: int = 30
    """Adam steps on the Gaussian processes' marginal likelihood, when they are first fitted."""
    later_fit: int = 4
    """Further Adam steps at each refit, from the hyperparameters that the last one found."""
    refits: int = 40
    """About the most refits of the hyperparameters in one search. Between them, only the data are updated."""
    generations: int = 6
    num_parents: int = 6
    num_children: int = 64
    """The offspring in each generation of the evolution strategy that maximises the upper confidence bound."""
    swap_share: float = 0.15
    """The share of the offspring in which two neighbouring variables are swapped, to move a pulse along a profile."""
    least_gain: float = 0.01
    """If no bound is this far above the best score, the next design explores without regard to the model."""
    least_gap: float = 0.01
    """A design that is this near an evaluated one along every warped axis is not proposed."""


_TUNING = _Tuning()
_SCALE = math.sqrt(12)  # gives the unit cube a variance of 1 along each axis


class CompositeOptimization:
    """Bayesian optimisation of a composite function (Astudillo and Frazier, 2019), by upper confidence bounds.

    It maximises a ``CompositeCriterion``, whose Jacobians a ``JacobianGP`` models. Only the simulator's settings move:
    every design that it proposes keeps the readout rows of the first design of ``start``.

    Args:
        num_evaluations: the most designs in the history, those of ``start`` among them.
        horizon: the number of evaluations at which the weight on exploration reaches 0; by default ``num_evaluations``.
            Give more if a later search goes on from this one.
        batch_size: the number of proposals from each fit, which are evaluated together.

    Attributes:
        model: after a search, the ``JacobianGP`` fitted to all its successful evaluations; None if there were none.
    """

    def __init__(self, num_evaluations: int, horizon: int | None = None, batch_size: int = 1) -> None:
        self.num_evaluations, self.horizon, self.batch_size = num_evaluations, horizon or num_evaluations, batch_size
        self.model: JacobianGP | None = None

    def __call__(self, criterion: CompositeCriterion, space: DesignSpace, start: Tensor) -> History:
        axes = ~space.is_row[space.free]
        count = max(min(int(axes.sum()) + 3, self.num_evaluations // 2) - len(start), 0 if len(start) else 1)
        designs = torch.cat([start, _initial(space, count, start)])
        jacobians, model = criterion.jacobians(designs), JacobianGP(criterion, space, axes)
        steps, interval = _TUNING.first_fit, math.ceil(self.horizon / self.batch_size / _TUNING.refits)
        for number in tracked("Designs", range(self.num_evaluations - len(designs) + 1)):
            finite, is_good = _without_failures(jacobians)
            values = criterion.gains(finite).mean(1).where(is_good, math.nan)
            history, room = History(designs, values, torch.zeros_like(values)), self.num_evaluations - len(designs)
            if history.has_value:
                with gp_context():
                    model.fit(designs[is_good], finite[is_good], int(values[is_good].argmax()), steps)
                self.model, steps = model, _TUNING.later_fit * (number % interval == 0)
            count = min(self.batch_size, room)
            new = (
                self._propose(model, history, count) if history.has_value and room else _initial(space, count, designs)
            )
            if not len(new):
                break
            designs, jacobians = torch.cat([designs, new]), _joined(jacobians, criterion.jacobians(new))
        return history

    def _propose(self, model: JacobianGP, history: History, count: int) -> Tensor:
        """Up to ``count`` new feasible designs ``[q, D]``, chosen one at a time and kept apart from each other.

        Each maximises the upper confidence bound, or fills a gap if no bound is clearly above the incumbent's score.
        """
        weight, chosen = _TUNING.exploration * max(1 - len(history.designs) / self.horizon, 0), history.designs[:0]
        for number in range(count):
            gap = _TUNING.least_gap * (1 + 9 * bool(number))
            found = maximize_bound(model, history, weight, chosen, gap)
            if (found.value[:1] > history.value[history.incumbent] + _TUNING.least_gain).any():
                chosen = torch.cat([chosen, found.designs[:1]])
            else:  # a reading that has been flat wherever it was seen looks flat everywhere
                chosen = torch.cat([chosen, _in_widest_gaps(model, torch.cat([history.designs, chosen]))])
        return chosen


def maximize_bound(model: JacobianGP, history: History, weight: float, pending: Tensor, gap: float) -> History:
    """The designs with the highest prediction plus ``weight`` standard errors, best first, by an evolution strategy.

    They lie over ``gap`` from those of the ``history`` and those ``pending`` [q, D] along some warped axis, and not
    where a design is expected to have no score.
    """
    space, best = model.space, history.designs[history.incumbent]
    parents, found = history.ranked().designs[:2], History.of(model, space.no_designs)
    with torch.no_grad():
        seen = model.warp(torch.cat([history.designs, pending]))
        tried, has_score = seen[: len(history.designs)], history.value.isfinite()
        plane = find_plane(_SCALE * tried, has_score)
        for _ in range(_TUNING.generations):
            start = parents[torch.randint(len(parents), (_TUNING.num_children,))]
            children = space.move(start, model.unwarp(_mutate(model.warp(start)), best))
            x = model.warp(children)
            children = children[
                (torch.cdist(x, seen, math.inf).amin(1) > gap) & ~fails(_SCALE * x, _SCALE * tried, has_score, plane)
            ]
            if len(children):
                value, stderr = model(children)
                bounds = History(children, value + weight * stderr, stderr)
                found = History.concatenate([found, bounds]).ranked()
                parents = torch.cat([found.designs[: _TUNING.num_parents], best[None]])
    return found


def _in_widest_gaps(model: JacobianGP, seen: Tensor) -> Tensor:
    """A new feasible design ``[1, D]`` that is far from those ``seen`` [n, D] along each warped axis; or none."""
    space = model.space
    with torch.no_grad():
        known, spread = model.warp(seen), space.sample(8)
        designs = model.unwarp(torch.cat([torch.rand(256, known.shape[1]).double(), model.warp(spread)]), seen[0])
        designs = torch.cat([designs[space.allows(designs)], spread.where(~space.is_row, seen[0])])
        gaps = (model.warp(designs)[:, None] - known).abs()
        is_new = (gaps.amax(2).amin(1) > _TUNING.least_gap) & space.allows(designs)
        return designs[is_new][gaps[is_new].amin(1).sqrt().sum(1).argsort(descending=True)[:1]]


def _mutate(x: Tensor) -> Tensor:
    """Gaussian steps of many sizes along a few axes of ``x`` [N, A], or a swap of two neighbouring axes."""
    count, size = x.shape
    chance = torch.rand(count, size)
    moving = (chance < torch.rand(count, 1) ** 2) | (chance == chance.amin(1, keepdim=True))
    stepped = (x + moving * torch.randn_like(x) * 10 ** (-1.5 * torch.rand(count, 1))).clamp(0, 1)
    first = torch.randint(size, (count, 1))
    pair = torch.cat([first, (first + 1) % size], 1)
    swapped = x.scatter(1, pair, x.gather(1, pair.flip(1)))
    return swapped.where(torch.rand(count, 1) < _TUNING.swap_share, stepped)


def _initial(space: DesignSpace, count: int, like: Tensor) -> Tensor:
    """Draw ``count`` quasi-random designs that have the readout rows of the first of ``like`` [n, D], if there is one.

    A variable whose range starts at 0 is sampled most densely near 0.
    """
    if not count:
        return space.no_designs
    designs = space.sample(count)
    designs[:, space.is_row] = (like if len(like) else designs)[0, space.is_row].clone()
    unit = space.to_unit(designs)
    return torch.stack([*map(space.project, space.from_unit(unit.pow(3).where(space.starts_at_zero, unit)))])


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate two batches of Jacobians ``[K, n, C, T]``, padding T with zeros, which change no gain."""
    width = max(first.shape[3], second.shape[3])
    return torch.cat([torch.nn.functional.pad(x, (0, width - x.shape[3])) for x in (first, second)])


def _without_failures(jacobians: Tensor) -> tuple[Tensor, Tensor]:
    """``jacobians`` [K, n, C, T] with 0 for NaN, and a mask ``[K]`` of the designs at which no draw failed.

    A draw that fails far more often than the others says nothing of the designs, and is 0 at all of them.
    """
    succeeded = jacobians.isfinite().flatten(2).all(2)
    is_usable = 2 * succeeded.sum(0) > succeeded.sum(0).max()
    return jacobians.nan_to_num(0, 0, 0) * is_usable[:, None, None], succeeded[:, is_usable].all(1) & is_usable.any()

"""An evolution strategy with successive halving, for a noisy criterion that is cheap in batches."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..space.design_space import DesignSpace
from .criterion import Criterion, History


@dataclass(frozen=True)
class EvolutionStrategy:
    """A (μ + λ) evolution strategy with mutations of every size, and then successive halving of its best designs.

    A Gaussian process cannot resolve a peak a thousandth of the range wide from the few designs that it can hold. This
    finds one by climbing its flanks, at the cost of some thousand evaluations at low fidelity. The history holds the
    finalists, best first. The defaults were set on ``benchmarks/adaptive.py``.
    """

    effort: float = 1.0
    """Under 1 there are fewer generations, and the halving stops after its first round."""
    num_parents: int = 12
    num_children: int = 56
    fidelity: float = 1 / 16
    """The fidelity at which the generations are scored."""
    halving: tuple[tuple[float, int], ...] = ((1 / 8, 32), (1 / 4, 12), (1.0, 3))
    """For each round, its fidelity and the number of designs that it scores."""
    decades: float = 3.5
    """The mutations' sizes span this many decades, down from half of the range."""
    progress: float = 0.05
    """While a generation raises the best score by this share, more follow, up to as many again."""
    resumed: tuple[float, int, int] = (1 / 4, 16, 10)
    """In the last generation of ``resume``: the fidelity, the number of designs that it keeps, and their children."""

    def resume(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        """Run a short search from the designs ``start`` [n, D], best first, that a similar criterion has favoured.

        The starts should lie on several peaks. The search takes one generation for each free variable, or is a full one
        if no start lies in ``space``. A list of candidates is screened afresh instead.
        """
        fidelity, kept, born = self.resumed
        if space.candidates is not None:
            screened = History.of(criterion, space.candidates, self.fidelity).ranked()
            return History.of(criterion, screened.designs[: self.num_parents // 2]).ranked()
        if not space.dimension or not len(designs := start[space.contains(start)]):
            return self(criterion, space, start)
        for _ in range(space.dimension - 1):
            designs = torch.cat([designs, self._mutate(space, designs, designs, self.num_children)])
            designs = _select(space, History.of(criterion, designs, self.fidelity).ranked().designs, self.num_parents)
        parents = designs[:kept]
        return History.of(
            criterion, torch.cat([parents, self._mutate(space, parents, designs, born)]), fidelity
        ).ranked()

    def __call__(self, criterion: Criterion, space: DesignSpace, start: Tensor) -> History:
        def ranked(designs: Tensor, fidelity: float) -> History:
            return History.of(criterion, designs.unique(dim=0), fidelity).ranked()

        designs, can_mutate = space.candidates, space.candidates is None and space.dimension
        if designs is None:
            designs = torch.cat([start[space.contains(start)], space.cover(min(96 * max(space.dimension, 1), 768))])
        history = ranked(designs, self.fidelity)
        generations = math.ceil(self.effort * min(3 + 2 * space.dimension, 40)) if can_mutate else 0
        for generation in range(2 * generations if self.effort >= 1 else generations):
            scored = history.designs[history.value.isfinite()] if history.has_value else history.designs
            parents = _select(space, scored, self.num_parents)
            children = self._mutate(space, parents, history.designs, self.num_children)
            history = ranked(torch.cat([parents, children]), self.fidelity)
            if generation + 1 >= generations:
                before = history.value[(history.designs[:, None] == parents).all(2).any(1)][0]
                if not history.value[0] - before > self.progress * before.abs():
                    break
        for fidelity, count in self.halving[: None if self.effort >= 1 else 1]:
            designs = history.designs
            if can_mutate and fidelity < 1:
                survivors = _select(space, designs, count // 2)
                designs = torch.cat([survivors, self._mutate(space, designs[:4], designs, count // 2)])
            history = ranked(designs[:count], fidelity)
        return history

    def _mutate(self, space: DesignSpace, parents: Tensor, others: Tensor, count: int) -> Tensor:
        """Make ``count`` feasible children of ``parents``, which are ranked best first.

        A child takes a Gaussian step along some axes; or, as in differential evolution, a step along the difference
        between one of the best ``others`` and a parent.
        """

        def pick(designs: Tensor) -> Tensor:
            return designs[(len(designs) * torch.rand(count) ** 2).long()]

        start = pick(parents)
        unit = space.to_unit(start)
        size = 0.5 * 10 ** (-self.decades * torch.rand(count, 1, dtype=torch.float64) ** 1.5)
        axes = torch.rand(unit.shape)
        moving = (axes < torch.rand(count, 1)) | (axes == axes.amin(1, keepdim=True))
        stepped = space.from_unit((unit + size * moving * torch.randn_like(unit)).clamp(0, 1))
        # Differences run along a ridge, or along a constraint, however it lies.
        drifted = start + 1.5 * torch.rand(count, 1, dtype=torch.float64) * (
            pick(others[: 2 * self.num_parents]) - pick(parents)
        )
        end = stepped.where(torch.rand(count, 1) < 0.6, drifted.clamp(space.low, space.high))
        for index, levels in space.levels.items():
            end[:, index] = end[:, index].where(torch.rand(count) > 0.2, levels[torch.randint(len(levels), (count,))])
        return space.last_feasible(start, end)


def _select(space: DesignSpace, ranked: Tensor, count: int) -> Tensor:
    """Select up to ``count`` of the designs ``ranked`` [n, D], which come best first, and keep them diverse.

    Half are simply the best. Each of the rest is the best that lies far from all those chosen, in case another peak is
    higher.
    """
    unit, chosen = space.to_unit(ranked), list(range(min(count // 2, len(ranked))))
    is_far = (torch.cdist(unit, unit) > 0.03).numpy()
    while len(chosen) < count and (far := is_far[chosen].all(0)).any():
        chosen.append(int(far.argmax()))
    return ranked[chosen]

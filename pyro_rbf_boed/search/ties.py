"""The designs that a search cannot tell from its best."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..optim.criterion import Criterion
from ..optim.exchange import CoordinateExchange
from ..optim.landscape import spread_about
from ..space.design_space import DesignSpace

_STANDARD_ERRORS = 2.0
_OFFSETS = torch.logspace(-3, 0, 16, dtype=torch.float64)  # of a range, to either side of a design
_FEW_OFFSETS, _MANY_VARIABLES = _OFFSETS[::3], 30
_NUM_CENTRES = 3


class Ties(NamedTuple):
    """The ``designs`` [N, D] that may be as good as the best."""

    designs: Tensor
    could_gain: float
    """The most, in nats, by which one of the ``designs`` may beat the best."""


def find_ties(
    space: DesignSpace, score: Criterion, rows: Criterion, best: Tensor, seen: Tensor, tolerance: float, is_model: bool
) -> Ties:
    """Find the designs whose ``score`` is no more than ``tolerance`` nats below that of the ``best`` design [D].

    They are sought among the designs ``seen`` [n, D], and along each variable from the best few. A readout's rows are
    scored by ``rows``. ``is_model`` says that ``score`` is a regression model of a criterion, and so costs nothing.
    Ties are then also sought all over the space, and two standard errors are added to each score.
    """
    top = score(best[None]).value

    def gains(designs: Tensor) -> Tensor:
        value, stderr = score(designs)
        return (value + _STANDARD_ERRORS * is_model * stderr - top).nan_to_num(-torch.inf)

    designs = torch.cat([best[None], seen])
    if is_model:
        designs = torch.cat(spread_about(space, designs, designs[gains(designs).argsort(descending=True)[:4]]))
    found, tied = gains(designs), []
    centres = torch.cat([best[None], designs[found.argsort(descending=True)[:_NUM_CENTRES]]])
    centres = centres[gains(centres) >= -tolerance].unique(dim=0)[: None if space.dimension <= _MANY_VARIABLES else 1]
    centres = centres if len(centres) else best[None]
    for index in space.free.nonzero()[:, 0].tolist() if space.candidates is None else ():
        if space.is_row[index]:
            values = rows(line := _line(space, best, index)).value
            tied.append(line[values >= values[0] - tolerance])
        else:
            lines = torch.cat([_line(space, centre, index) for centre in centres])
            designs, found = torch.cat([designs, lines]), torch.cat([found, gains(lines)])
    designs = torch.cat([best[None], designs[found >= -tolerance], *tied])
    return Ties(space.with_sorted_rows(designs), float(found.max()))


def _line(space: DesignSpace, design: Tensor, index: int) -> Tensor:
    """``design`` [D], and feasible designs that differ from it in one variable, most of them by little."""
    axis = int(space.free[:index].sum())
    if space.is_row[index] or axis in space.choices:
        return CoordinateExchange().trials(space, design, index)
    offsets = _OFFSETS if space.dimension <= _MANY_VARIABLES else _FEW_OFFSETS
    unit = space.to_unit(design).repeat(2 * len(offsets), 1)
    unit[:, axis] = (unit[:, axis] + torch.cat([-offsets, offsets])).clamp(0, 1)
    moved = space.snap(space.from_unit(unit)).unique(dim=0)
    # Where a constraint binds, the other variables give way.
    moved = torch.stack([x if is_allowed else space.project(x) for x, is_allowed in zip(moved, space.allows(moved))])
    return torch.cat([design[None], moved])

"""The search for a design that has a readout: exchange on the Fisher EIG, and a Monte Carlo bound on the finalists."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..eig.applicability import applies
from ..eig.criterion import EIGCriterion
from ..eig.readout_criterion import ReadoutFisher
from ..errors import NotApplicableError
from ..models.predictive import PriorPredictive
from ..optim.criterion import History
from ..optim.exchange import CoordinateExchange
from ..sampling.transforms import is_countable
from ..simulation.context import extrapolation_allowed
from .screening import ScreeningSettings, SurrogateEIG


@dataclass(frozen=True)
class _Settings:
    """The effort of a search over a readout, as set on ``benchmarks/readouts.py``."""

    budget: tuple[float, ...] = (0.5, 0.75, 1.0)
    """The share of the simulations that is spent after each round."""
    few_draws: int = 32
    """Prior draws of the Fisher EIG for the exchanges from many starts."""
    num_draws: int = 256
    """Prior draws of the Fisher EIG for the last exchange, from the best of their end points."""
    num_starts: int = 6
    num_finalists: int = 3
    margin: float = 0.25
    """In nats. A design whose Fisher EIG is further below the best is no finalist."""
    alike: float = 0.015
    """In nats. End points whose Fisher EIGs are this close count as one."""
    jitter: float = 0.08
    """Of each setting's range: how far from the best designs the later simulations lie."""


_SETTINGS = _Settings()
SCREENING = ScreeningSettings(num_outcomes=256, num_final_outcomes=512, linearized_error=True)
"""How the finalists are judged on a budget."""
_EXCHANGE = CoordinateExchange()
_MONTE_CARLO = CoordinateExchange(num_passes=3, num_levels=12, fidelity=0.25, tolerance=0.01)


def spend_on_readout(criterion: SurrogateEIG, start: Tensor) -> Tensor:
    """Spend the budget in rounds, ever nearer the best settings. Returns ``start`` [n, D] and the best found."""
    space = criterion.space
    designs, found = space.cover(256), start
    for stage in _SETTINGS.budget:
        criterion.refine(designs, stage, math.inf)
        if stage < 1 and space.free[: space.num_settings].any():
            fisher = _fisher(criterion, _SETTINGS.few_draws)
            found = _leaders(_exchange(criterion, fisher, found, 3 if stage == _SETTINGS.budget[0] else 1), 3)
            unit = space.to_unit(found[torch.arange(256) % len(found)])
            near = space.snap(space.from_unit((unit + _SETTINGS.jitter * torch.randn_like(unit)).clamp(0, 1)))
            near[:, space.num_settings :] = found[0, space.num_settings :]
            designs = torch.cat([near[space.allows(near)], found, space.cover(16)])
    return torch.cat([start, found]).unique(dim=0)


def search_readout(criterion: EIGCriterion, start: Tensor, hints: Tensor, most: int | None) -> ReadoutFisher | None:
    """Have ``criterion`` evaluate the designs ``start`` [n, D] and the finalists of an exchange, at ``most`` so many.

    The exchange begins at ``hints`` [h, D] and at random designs. It climbs the Fisher EIG, which is returned, if that
    applies. If there are discrete latents, which it cannot see, it goes on with the criterion itself on few draws.
    """
    space, count = criterion.space, _SETTINGS.num_finalists if most is None else most
    rough, fisher = _fisher(criterion, _SETTINGS.few_draws), None
    if space.free[: space.num_settings].any():
        hints = _leaders(_exchange(criterion, rough, hints, 1 if len(hints) else 3), count)
    finalists = _leaders(_exchange(criterion, rough, hints, _SETTINGS.num_starts, settled=True), count)
    if rough is not None and (fisher := _fisher(criterion, _SETTINGS.num_draws)) is not None:
        finalists = _leaders(replace(_EXCHANGE, rows_only=True)(fisher, space, finalists), count)
        if _has_discrete_latents(criterion):
            finalists = torch.cat([finalists[: count - 1], _MONTE_CARLO(criterion, space, finalists[:1]).designs])
    designs = torch.cat([start, finalists])
    if isinstance(criterion, SurrogateEIG) and len(designs) == 1:  # there is nothing to rank
        criterion.may_switch = False
    criterion(designs)
    return fisher


def _leaders(history: History, count: int) -> Tensor:
    """Up to ``count`` of the best designs of a ranked ``history``, no two of which score alike."""
    values, kept = history.value.nan_to_num(-math.inf).tolist(), [0]
    for index, value in enumerate(values):
        if values[0] - _SETTINGS.margin <= value < values[kept[-1]] - _SETTINGS.alike:
            kept.append(index)
    return history.designs[kept[:count]]


def _exchange(
    criterion: EIGCriterion, fisher: ReadoutFisher | None, hints: Tensor, count: int, settled: bool = False
) -> History:
    """Exchange from the ``hints`` and from ``count`` other designs. If ``settled``, only the rows are exchanged."""
    space = criterion.space
    assert space.readout is not None
    starts = space.sample(count if settled else 4 * count)
    starts[0, space.num_settings :] = space.readout.levels[space.readout.example]
    if settled and len(hints):
        starts[:, : space.num_settings] = hints[0, : space.num_settings]
    if fisher is None:
        return _MONTE_CARLO(criterion, space, torch.cat([hints, starts])[:2])
    if not settled:
        starts = History.of(fisher, starts).ranked().designs[:count]
    return replace(_EXCHANGE, rows_only=settled)(fisher, space, torch.cat([hints, starts]))


def _fisher(criterion: EIGCriterion, num_draws: int) -> ReadoutFisher | None:
    """The Fisher EIG of the criterion's model as it stands, or None if that does not apply."""
    with seeded(criterion.seed), extrapolation_allowed():
        joint = criterion.joint(design := criterion.space.sample(1)[0])
        if not applies("fisher", PriorPredictive(joint, joint.design, 128, check=False)):
            return None
        fisher = ReadoutFisher(joint, num_draws)
        try:
            return fisher if fisher.information(design) else None
        except NotApplicableError:
            return None


def _has_discrete_latents(criterion: EIGCriterion) -> bool:
    with seeded(criterion.seed):
        return any(map(is_countable, criterion.joint(criterion.space.sample(1)[0]).supports.values()))

"""The information that many designs would add to a belief, all estimated at once."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import as_matrix, take
from ..eig.contrastive import log_likelihood_blocks
from ..eig.derived import Neighbourhoods, blended
from ..inference.particles import ParticlePosterior
from ..simulation.failures import MAX_FAILED_SHARE
from .sharpness import Sharpness

_FLOATS = 2**18
_INNER = 16  # draws for each outer one, with a target
_SATURATED = 0.3
_BEHIND = 0.5  # nats
_LINEARISED = 48  # rows


class Gain:
    """Sample reuse on ``size`` particles of a ``belief``, with the same noise at every design.

    The gain is the mean divergence of the posterior from the belief. Where an outcome picks out a single particle,
    that cannot pass log ``size``, and ``Sharpness`` gives the rest. With a target it is the bound of
    ``Neighbourhoods``. Each design is scored together with those ``pending`` [q, ...].
    """

    def __init__(self, belief: ParticlePosterior, size: int, pending: Tensor) -> None:
        self.subject, joint = belief.subject, belief.subject.joint
        self.seed, self.pending = int(torch.randint(2**31, ())), pending
        size = min(size, belief.size // (4 if joint.nuisances else 1))
        extra = min(_INNER * size, belief.size - size) if joint.nuisances else 0
        latents, which = belief.draw(size + extra)
        self.outer = self.inner = take(latents, slice(size))
        self.size, self.count, self.critic = size, extra or size, None
        if extra:  # a second sample that held the first would seem to know each outcome's cause
            self.inner = take(latents, slice(size, None))
            self.critic = Neighbourhoods(*(as_matrix(self.subject.targets(x)) for x in (self.outer, self.inner)))
        self.sharpness = Sharpness(
            belief, take(self.outer, slice(_LINEARISED)), which[: min(size, _LINEARISED)], pending
        )
        self.width = self.subject.width(self.outer)
        self.earlier = torch.zeros(())
        for index, design in enumerate(pending):
            self.earlier = self.earlier + self._table(design, self.seed + 1 + index)

    def __call__(self, designs: Tensor) -> Tensor:
        """In nats, ``[K]``, for ``designs`` [K, *design_shape]; NaN where too many of the simulations fail."""
        parts = [
            self._reduce(tables + self.earlier if len(self.pending) else tables) for tables in self._tables(designs)
        ]
        first, second, lone = map(torch.cat, zip(*parts))
        terms = first if self.critic is None else blended(first, second)
        usable = ~lone.isnan()
        gains = terms.where(usable, 0.0).sum(1) / usable.sum(1)
        gains = gains.where(usable.double().mean(1) >= 1 - MAX_FAILED_SHARE, math.nan)
        contending = gains >= gains.nan_to_num(-math.inf).max() - _BEHIND
        if len(rows := ((lone.nanmean(1) > _SATURATED) & contending).nonzero()[:, 0]):
            reached = math.log(self.size) if self.critic is None else gains[rows, None]
            beyond = (self.sharpness(designs[rows]) - reached).clamp_min(0)
            gains[rows] += (lone[rows, :_LINEARISED] * beyond).nanmean(1).nan_to_num(0)
        return gains

    def _reduce(self, tables: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the terms are made from, and how far each outcome picks out one particle, ``[k, size]``."""
        top = tables.amax(2, keepdim=True).nan_to_num(math.nan, neginf=0.0)
        below = (tables - top).float().clamp_min_(-60)  # exp is slow where it underflows
        weights = below.exp()
        total = weights.sum(2).double()
        if self.critic is None:
            terms = weights.mul_(below).sum(2) / total - total.log()
            alive = (~top.isnan()).sum(1).double().log()
            return terms + alive, terms, (below.diagonal(dim1=1, dim2=2).exp() / total).double()
        critics = [self.critic.critics([(slice(None), table)]) for table in tables]
        first, second = map(torch.stack, zip(*critics))
        return first, second, 1 / total

    def _tables(self, designs: Tensor) -> Iterator[Tensor]:
        """log p(yᵢ | θⱼ), ``[k, size, count]``, for a few designs at a time. The rows of failed runs are NaN."""
        step = _FLOATS // (self.size * self.count * self.width)
        if step < 4 or self.critic is not None or self.subject.dependent:
            yield from (self._table(design, self.seed)[None] for design in designs)
            return
        for chunk in designs.split(2 * step):
            with seeded(self.seed):
                draws, tables = self.subject.cross(self.outer, chunk), []
                for site in self.subject.labels:
                    density = draws.densities[site]
                    y = None if density.left else density.at_quantiles(_latin(density.core.batch_shape[1:]))
                    y = density() if y is None else y
                    tables.append(density.log_prob(y.transpose(0, 1)[:, :, None]).transpose(0, 1))
            yield _tidy(sum(tables[1:], tables[0]))

    def _table(self, design: Tensor, seed: int) -> Tensor:
        subject, labels = self.subject, self.subject.labels
        with seeded(seed):
            outer = subject.run(self.outer, design.expand(self.size, *design.shape))
            ys = subject.outcomes(outer)
        if subject.dependent:
            rows = torch.arange(self.size).split(max(1, _FLOATS // (self.count * self.width)))
            runs = (subject.cross(self.inner, design.expand(len(part), *design.shape), take(ys, part)) for part in rows)
            table = torch.cat([draws.log_prob(labels) for draws in runs])
        else:
            inner = outer if self.critic is None else subject.run(self.inner, design.expand(self.count, *design.shape))
            fns, everywhere = [inner.densities[site] for site in labels], torch.ones(self.count, dtype=torch.bool)
            usable = everywhere if fns[0].failed is None else ~fns[0].failed
            table = torch.cat([block for _, block in log_likelihood_blocks(fns, list(ys.values()), usable)])
        failed = ~as_matrix(ys).isfinite().all(1)
        return table.nan_to_num(-math.inf, math.inf, -math.inf).masked_fill(failed[:, None], math.nan)


def _tidy(tables: Tensor) -> Tensor:
    """In a plain model a failed run scores NaN under any outcome, where it should explain none."""
    failed = ~tables.diagonal(dim1=1, dim2=2).isfinite()
    if not failed.any():
        return tables
    return tables.masked_fill(failed[:, None], -math.inf).masked_fill(failed[..., None], math.nan)


def _latin(shape: torch.Size) -> Tensor:
    """Quantiles that cover (0, 1) evenly along the first axis."""
    return (torch.rand(shape).argsort(0) + torch.rand(shape, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)) / shape[0]

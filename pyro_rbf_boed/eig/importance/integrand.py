"""For each outer draw, an integral ∫ prior × likelihood over some latents, with other sites held."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import Params, Rows, take
from ...models.draws import Draws
from ...models.joint import JointModel
from ...models.predictive import PriorPredictive
from ..likelihood_matrix import LogLikelihoodMatrix
from .latent_space import LatentSpace

_RUN_FLOATS = 2**20


class Points(NamedTuple):
    """Latents ``[..., P]``, with their log prior density and log likelihood ``[...]``."""

    x: Tensor
    prior: Tensor
    likelihood: Tensor

    def take(self, rows: Rows) -> "Points":
        """Of points ``[N]``, some ``rows``, as ``[n, 1]``."""
        return Points(*(part[rows][:, None] for part in self))

    def pick(self, index: Tensor) -> "Points":
        """Of points ``[n, M]``, those at ``index`` [n, K]."""
        rows = torch.arange(len(index))[:, None]
        return Points(*(part[rows, index] for part in self))


class Bank(NamedTuple):
    """Independent draws from the prior, to be scored against any outer draws."""

    size: int
    blocks: Callable[[Tensor], Iterator[tuple[slice, Points]]]
    """From outer rows ``[n]`` to slices of them, and the points ``[rows, size]`` of each."""
    groups: Sequence[tuple[Tensor, Tensor | None]]
    """Where to look for each of the space's ``levels``: which draws, and the level if not all of those have it."""
    log_share: float = 0.0
    """Of the draws that did not fail."""
    features: Tensor | None = None
    """``[size, F]``, if all the rows have the same draws."""


class Integrand:
    """The latents of ``space`` are integrated out. The likelihood is that of the ``scored`` sites.

    Args:
        held: each outer draw's values of the other sites, ``[N, *event]``.
        log_evidence: of the model's earlier data, if the prior is to be the posterior given those. With None
            they count toward the likelihood.
    """

    def __init__(
        self,
        joint: JointModel,
        design: Tensor,
        space: LatentSpace,
        held: Params,
        scored: Sequence[str],
        log_evidence: float | None = None,
    ) -> None:
        self.joint, self.design, self.space, self.held, self.scored = joint, design, space, held, scored
        self.log_evidence, self.outputs = log_evidence, sum(x[0].numel() for x in held.values())
        self.count = len(next(iter(held.values())))
        self.chunk = max(64, _RUN_FLOATS // (self.outputs + 16))

    def run(self, rows: Tensor, x: Tensor) -> tuple[Draws, Tensor]:
        """The model at latents ``x`` [N, P] beside the outer ``rows`` [N], and the latents' log prior density."""
        values, volume = self.space.values(x)
        draws = self.joint.evaluate(self.design, [len(x)], values | take(self.held, rows))
        return draws, self.space.log_prior(draws, x, volume)

    def points(self, draws: Draws, x: Tensor | None = None, prior: Tensor | None = None) -> Points:
        """Some runs of the model, as this integral sees them."""
        x = self.space.rows(draws.values) if x is None else x
        prior = self.space.log_prior(draws, x) if prior is None else prior
        likelihood = draws.log_prob(self.scored)
        if unscored := [site for site in draws.observations if site not in self.scored]:
            likelihood = likelihood.where(draws.succeeded(unscored), -math.inf)
        if self.log_evidence is None:
            likelihood = likelihood + draws.log_weight
        else:
            prior = prior + draws.log_weight - self.log_evidence
        return Points(x, prior, likelihood.nan_to_num(-math.inf, -math.inf, -math.inf))

    def features(self, x: Tensor, prior: Tensor) -> Tensor:
        """Functions ``[..., F]`` of the latents whose posterior means serve as control variates."""
        if self.log_evidence is None:
            return prior[..., None].nan_to_num(0, 0, 0)
        return self.space.features(x, self.count // 14)

    def score(self, rows: Tensor, x: Tensor) -> Points:
        """Latents ``x`` [n, m, P] for the outer ``rows`` [n]."""
        if not x.shape[1]:
            return Points(x, x[..., 0], x[..., 0])
        parts = []
        for own, part in zip(rows.repeat_interleave(x.shape[1]).split(self.chunk), x.flatten(0, 1).split(self.chunk)):
            draws, prior = self.run(own, part)
            parts.append(torch.stack(self.points(draws, part, prior)[1:]))
        return Points(x, *torch.cat(parts, 1).view(2, *x.shape[:2]))

    def own_bank(self, size: int) -> Bank:
        """Other draws for each outer row, since the prior depends on the sites that are held."""

        def blocks(rows: Tensor) -> Iterator[tuple[slice, Points]]:
            step = max(1, self.chunk // size)
            for start in range(0, len(rows), step):
                own = rows[start : start + step].repeat_interleave(size)
                points = self.points(self.joint.evaluate(self.design, [len(own)], take(self.held, own)))
                yield slice(start, start + step), Points(*(part.unflatten(0, (-1, size)) for part in points))

        columns = torch.arange(size)
        return Bank(size, blocks, [(columns, level) for level in self.space.levels] or [(columns, None)])

    def shared_bank(self, predictive: PriorPredictive) -> Bank:
        """The pilot's draws for every outer row, which costs one simulation each however many rows there are."""
        table, (x, prior, _) = LogLikelihoodMatrix(predictive), self.points(predictive.draws)
        found = [(x[:, self.space.continuous :] == level).all(1).nonzero()[:, 0] for level in self.space.levels]
        groups = [(columns, None) for columns in found or [torch.arange(len(x))]]

        def blocks(rows: Tensor) -> Iterator[tuple[slice, Points]]:
            for part, block in table.blocks(take(self.held, rows)):
                block = block.double().nan_to_num_(-math.inf, -math.inf, -math.inf)
                yield part, Points(x.expand(len(block), -1, -1), prior.expand_as(block), block)

        return Bank(
            predictive.count,
            blocks,
            groups,
            math.log1p(-predictive.num_failed / predictive.count),
            self.features(x, prior),
        )

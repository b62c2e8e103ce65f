"""The inner integrals ∫ prior × likelihood of importance sampling, and the prior draws that help to estimate them."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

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
        """Select ``rows`` of points with batch shape ``[N]``, as points with batch shape ``[n, 1]``."""
        return Points(*(part[rows][:, None] for part in self))

    def pick(self, index: Tensor) -> "Points":
        """Gather the columns ``index`` [n, K] from points with batch shape ``[n, M]``."""
        rows = torch.arange(len(index))[:, None]
        return Points(*(part[rows, index] for part in self))


class Bank(NamedTuple):
    """A prior sample that is scored against many outcomes: the defensive part of their importance sampling mixtures."""

    size: int
    blocks: Callable[[Tensor], Iterator[tuple[slice, Points]]]
    """Given indices ``[n]`` of outer draws, yields slices of them and the bank's points ``[rows, size]`` for each."""
    groups: Sequence[tuple[Tensor, Tensor | None]]
    """For each of ``LatentSpace.levels``, the indices of the draws to search, and the level if only some have it."""
    log_share: float = 0.0
    """The log of the share of the draws whose simulation succeeded."""
    features: Tensor | None = None
    """The control-variate features ``[size, F]``, if every outer draw is scored on the same bank."""


class Integrand:
    """Prior × likelihood as a function of the latents of ``space``, for each of N outer draws.

    An outer draw is one joint draw (θ, y) in the outer average of the EIG, and has an inner integral of its own.

    Args:
        held: each outer draw's values ``[N, *event]`` of the sites that are not integrated out.
        scored: the sites whose density is the likelihood.
        log_evidence: the log evidence of the model's earlier data, if the prior is to be the posterior given those
            data. With None they count toward the likelihood.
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
        self.chunk = max(64, _RUN_FLOATS // (self.outputs + max(space.width, 16)))
        self.axes: Tensor | None = None
        """An orthonormal basis ``[P, r]`` of the directions that the readings inform, if the others are set aside."""

    def along(self, axes: Tensor) -> Self:
        """A copy whose modes are sought along ``axes`` [P, r] alone, and whose features depend only on those."""
        other = copy.copy(self)
        other.axes = axes
        return other

    def run(self, rows: Tensor, x: Tensor) -> tuple[Draws, Tensor]:
        """The model's draws and log prior ``[N]`` at latents ``x`` [N, P], for the outer draws ``rows`` [N]."""
        values, volume = self.space.values(x)
        draws = self.joint.evaluate(self.design, [len(x)], values | take(self.held, rows))
        return draws, self.space.log_prior(draws, x, volume)

    def points(self, draws: Draws, x: Tensor | None = None, prior: Tensor | None = None) -> Points:
        """Read the latents, log prior and log likelihood from ``draws``. ``x`` and ``prior`` may be known already."""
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
        return self.space.features(x, self.count // 14, self.axes)

    def score(self, rows: Tensor, x: Tensor) -> Points:
        """Evaluate the log prior and log likelihood at latents ``x`` [n, m, P], for the outer draws ``rows`` [n]."""
        if not x.shape[1]:
            return Points(x, x[..., 0], x[..., 0])
        parts = []
        for own, part in zip(rows.repeat_interleave(x.shape[1]).split(self.chunk), x.flatten(0, 1).split(self.chunk)):
            draws, prior = self.run(own, part)
            parts.append(torch.stack(self.points(draws, part, prior)[1:]))
        return Points(x, *torch.cat(parts, 1).view(2, *x.shape[:2]))

    def own_bank(self, size: int) -> Bank:
        """A bank of ``size`` separate draws for each outer draw, for a prior that depends on the held sites."""

        def blocks(rows: Tensor) -> Iterator[tuple[slice, Points]]:
            step = max(1, self.chunk // size)
            for start in range(0, len(rows), step):
                own = rows[start : start + step].repeat_interleave(size)
                points = self.points(self.joint.evaluate(self.design, [len(own)], take(self.held, own)))
                yield slice(start, start + step), Points(*(part.unflatten(0, (-1, size)) for part in points))

        columns = torch.arange(size)
        return Bank(size, blocks, [(columns, level) for level in self.space.levels] or [(columns, None)])

    def shared_bank(self, predictive: PriorPredictive) -> Bank:
        """One bank for all the outer draws, made of ``predictive``'s draws at no further cost in simulations."""
        matrix, (x, prior, _) = LogLikelihoodMatrix(predictive), self.points(predictive.draws)
        found = [(x[:, self.space.continuous :] == level).all(1).nonzero()[:, 0] for level in self.space.levels]
        groups = [(columns, None) for columns in found or [torch.arange(len(x))]]

        def blocks(rows: Tensor) -> Iterator[tuple[slice, Points]]:
            for part, block in matrix.blocks(take(self.held, rows)):
                block = block.double().nan_to_num_(-math.inf, -math.inf, -math.inf)
                yield part, Points(x.expand(len(block), -1, -1), prior.expand_as(block), block)

        return Bank(
            predictive.count,
            blocks,
            groups,
            math.log1p(-predictive.num_failed / predictive.count),
            self.features(x, prior),
        )

"""The log-likelihood matrix of many outcomes under a prior-predictive sample, also for dependent observations."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._utils.tensors import Params, as_matrix, distinct_rows, take
from ..models.predictive import PriorPredictive, differ
from ..models.reader import Instructions
from .contrastive import ContrastiveSums, contrastive_sums, log_likelihood_blocks

_RERUN_FLOATS = 2**22


class LogLikelihoodMatrix:
    """The matrix log p(yᵢ | θⱼ), for the M draws θⱼ of a prior-predictive sample.

    Independent observations are scored by the distributions that the sample already has. Dependent ones need the model
    run again with the yᵢ in place: broadcast over a block of rows if it ``broadcasts``, and otherwise with every θⱼ
    repeated for each row.
    """

    def __init__(self, predictive: PriorPredictive) -> None:
        self.predictive, self.labels = predictive, predictive.joint.observations
        self.broadcasts = not predictive.downstream_sites or self._can_broadcast()

    def blocks(self, ys: Params) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of the outcomes ``ys`` [N, *event] with their blocks ``[rows, M]``. Failed draws score −∞."""
        predictive = self.predictive
        if all(predictive.draws.support(label).is_discrete for label in self.labels):
            distinct, index = distinct_rows(as_matrix(ys))
            if 4 * len(distinct) <= len(index) and len(distinct) * predictive.count <= _RERUN_FLOATS:  # counts recur
                matrix = torch.cat([block for _, block in self._blocks(take(ys, distinct))])
                step = max(1, _RERUN_FLOATS // 8 // predictive.count)
                return ((slice(i, i + step), matrix[index[i : i + step]]) for i in range(0, len(index), step))
        return self._blocks(ys)

    def own_sums(self, smooth: bool = False) -> ContrastiveSums:
        """The row sums of the matrix for the sample's own usable outcomes. ``smooth`` is as in ``contrastive_sums``."""
        draws, usable = self.predictive.draws, self.predictive.usable
        return contrastive_sums(self.blocks(take(draws.of(self.labels), usable)), usable, smooth=smooth)

    def _blocks(self, ys: Params) -> Iterator[tuple[slice, Tensor]]:
        predictive = self.predictive
        if not predictive.downstream_sites:
            fns = [predictive.draws.densities[label] for label in self.labels]
            yield from log_likelihood_blocks(fns, [ys[label] for label in self.labels], predictive.usable)
            return
        latents = predictive.draws.of(predictive.joint.latents)
        step = max(1, _RERUN_FLOATS // (predictive.count * sum(y[0].numel() for y in ys.values())))
        for start in range(0, len(ys[self.labels[0]]), step):
            rows = slice(start, start + step)
            yield (
                rows,
                self._rerun(latents, take(ys, rows), self.broadcasts).masked_fill(~predictive.usable, -torch.inf),
            )

    def _rerun(self, latents: Params, ys: Params, broadcast: bool) -> Tensor:
        sizes = [len(next(iter(part.values()))) for part in (ys, latents)]
        given = {site: y[:, None] for site, y in ys.items()} | latents
        if not broadcast:
            given = {site: x.expand(*sizes, *x.shape[1 + (site in ys) :]) for site, x in given.items()}
        how = Instructions(broadcast=broadcast)
        return self.predictive.joint.evaluate(self.predictive.design, sizes[broadcast:], given, how).log_prob(
            self.labels
        )

    def _can_broadcast(self) -> bool:
        draws, rows = self.predictive.draws, self.predictive.usable.nonzero()[:, 0]
        latents, ys = take(draws.of(self.predictive.joint.latents), rows[:11]), take(draws.of(self.labels), rows[:7])
        with torch.no_grad():
            expected = self._rerun(latents, ys, False)
            try:
                found = self._rerun(latents, ys, True)
            except (RuntimeError, ValueError, IndexError):
                return False
        return found.shape == expected.shape and not differ(found, expected)

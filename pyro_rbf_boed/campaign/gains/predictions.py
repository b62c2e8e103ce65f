"""The predictive distributions of weighted particles at many designs, for the quick estimators of the one-step EIG."""

import copy
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._utils.tensors import Params, take
from ...distributions.density import Density
from ...models.joint import JointModel


class Gains(NamedTuple):
    """A quick estimate of the EIG at K designs."""

    value: Tensor
    """The EIG ``[K]``, in nats."""
    holds: Tensor
    """Whether the estimator's assumptions hold at each design, ``[K]``."""


class Predictions:
    """The distribution of the next observation under n particles, at K ``designs`` and then at q that are ``pending``.

    The model is run at the ``latents`` [n, *event] only when that is needed. Their ``weights`` [n] sum to 1. Each
    design is scored jointly with all the pending ones. The first ``num_paid`` of those are already being measured, so
    their own EIG is subtracted.
    """

    def __init__(
        self, joint: JointModel, latents: Params, weights: Tensor, designs: Tensor, pending: Tensor, num_paid: int = 0
    ) -> None:
        self.num_paid = num_paid
        self.joint, self.latents, self.weights, self.designs, self.pending = joint, latents, weights, designs, pending
        self._densities: list[Density] | None = None
        self._tables: dict[object, Tensor | None] = {}
        self._source: tuple[Predictions, Tensor, Tensor | slice] | None = None

    @property
    def densities(self) -> list[Density]:
        """The distribution of each observed site, of batch shape ``[K + q, n]``.

        The list is empty if a run failed, or if the observations are masked or depend on one another.
        """
        if self._densities is None:
            self._densities, joint = [], self.joint
            if not joint.findings.has_dependent_observations:
                draws = joint.predictive_grid(self.latents, torch.cat([self.designs, self.pending]))
                found = [draws.densities[site] for site in joint.observations]
                if all(x.failed is None and not x.left and x.is_plain and x.log_factor is None for x in found):
                    self._densities += found
        return self._densities

    def table(self, make: Callable[["Predictions"], Tensor | None]) -> Tensor | None:
        """The cached result ``[K, F, n]`` of ``make(self)``, or None if there are no ``densities``.

        The result must not depend on the weights, since a ``part`` slices it from the predictions that it came from.
        """
        if self._source is not None:
            whole, designs, particles = self._source
            found = whole.table(make)
            return None if found is None else found.index_select(0, designs)[..., particles]
        if make not in self._tables:
            self._tables[make] = make(self) if self.densities else None
        return self._tables[make]

    def part(self, designs: Tensor, particles: Tensor | slice, weights: Tensor) -> "Predictions":
        """A subset of the predictions, by the indices of some ``designs`` and ``particles``, with new ``weights``."""
        found = copy.copy(self)
        found.latents, found.weights, found.designs = take(self.latents, particles), weights, self.designs[designs]
        found._densities, found._source = None, (self, designs, particles)
        return found

    def with_pending(self, x: Tensor) -> Tensor:
        """Append the pending designs' readings to each design's: from ``[K + q, n, T]`` to ``[K, n, (1 + q)·T]``."""
        if not len(self.pending):
            return x
        own, others = x.tensor_split([len(self.designs)])
        return torch.cat([own, others.transpose(0, 1).flatten(1).expand(len(own), -1, -1)], 2)


Estimator: TypeAlias = Callable[[Predictions], Gains | None]
"""A quick estimator of the gains. It returns None for predictions that it cannot take."""


def added_gains(estimator: Estimator, predictions: Predictions) -> Gains | None:
    """The conditional EIG of each design given the first ``num_paid`` pending ones, as a difference of joint EIGs.

    The ``estimator`` must draw no outcomes, or the difference would be mostly noise.
    """
    if (found := estimator(predictions)) is None or not predictions.num_paid:
        return found
    first, rest = predictions.pending[: predictions.num_paid].tensor_split([1])
    paid = estimator(Predictions(predictions.joint, predictions.latents, predictions.weights, first, rest))
    return paid and Gains(found.value - paid.value, found.holds & paid.holds)

"""What weighted particles predict at many designs, as the quick estimators of the one-step EIG need it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import Params
from ...distributions.density import Density
from ...models.joint import JointModel


class Gains(NamedTuple):
    """A quick estimate of the EIG at K designs."""

    value: Tensor
    """``[K]``, in nats."""
    holds: Tensor
    """``[K]``, whether the estimator's assumptions hold at each."""


class Predictions(NamedTuple):
    """The distribution of the next observation under n particles, at K designs and then at q that are pending."""

    joint: JointModel
    latents: Params
    """Each ``[n, *event]``."""
    weights: Tensor
    """``[n]``, which sum to 1."""
    densities: list[Density]
    """For each observed site, of batch shape ``[K + q, n]``."""
    num_designs: int
    """K."""

    @classmethod
    def of(
        cls, joint: JointModel, latents: Params, weights: Tensor, designs: Tensor, pending: Tensor
    ) -> "Predictions | None":
        """Run the model once. None if a run failed, or if the observations are masked or depend on one another."""
        if joint.findings.has_dependent_observations:
            return None
        draws = joint.predictive_grid(latents, torch.cat([designs, pending]))
        densities = [draws.densities[site] for site in joint.observations]
        if any(x.failed is not None or x.left or not x.is_plain or x.log_factor is not None for x in densities):
            return None
        return cls(joint, latents, weights, list(densities), len(designs))

    def with_pending(self, x: Tensor) -> Tensor:
        """Append the pending designs' readings to each design's: from ``[K + q, n, T]`` to ``[K, n, (1 + q)·T]``."""
        if len(x) == self.num_designs:
            return x
        return torch.cat(
            [x[: self.num_designs], x[self.num_designs :].transpose(0, 1).flatten(1).expand(self.num_designs, -1, -1)],
            2,
        )

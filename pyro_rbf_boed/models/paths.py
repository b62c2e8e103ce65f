"""Runs of a random simulator as training data for a posterior, and the interface of a surrogate that keeps them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple, Self

from torch import Tensor

from .._utils.tensors import Params, Rows, take
from ..distributions.noise_model import NoiseModel

LEAST_PATHS = 100
"""The fewest paths (runs of a random simulator) from which a posterior is fitted."""


class PathSample(NamedTuple):
    """N joint draws of a model's latents and its observation, from the runs that succeeded."""

    latents: Params
    """The values ``[N, *event]`` of each latent site."""
    y: Tensor
    """The readings ``[N, S]``, with any noise."""
    settings: Tensor
    """Each run's settings ``[N, E]`` in standardised coordinates. E is 0 if all the runs have the same settings."""
    num_failed: int = 0
    stride: int = 1
    """How many columns of ``y`` lie between one reading of a quantity and its next."""
    key: Hashable = None
    """A cache key, which is equal for identical samples from one ``PathSource``; None for a subset."""

    def take(self, rows: Rows) -> "PathSample":
        """The draws at ``rows``."""
        return self._replace(latents=take(self.latents, rows), y=self.y[rows], settings=self.settings[rows], key=None)


class PathSource(ABC):
    """The surrogate of a random simulator: a bank of its runs. ``surrogate.paths.PathBank`` implements it.

    Attributes:
        fitted: a cache of the models fitted to its samples, each under a key that includes ``PathSample.key``.
    """

    fitted: dict[Hashable, object]

    @abstractmethod
    def sample(self, design: Tensor, across: bool = False) -> tuple[PathSample, Tensor]:
        """The runs that serve ``design`` [D], observed as it would observe them; and its own settings ``[E]``.

        With ``across``, runs that span many settings are preferred to any at the design's own.
        """

    @abstractmethod
    def observed_by(self, noise: NoiseModel) -> Self:
        """A bank that shares these runs, and observes them with other ``noise``."""

    @abstractmethod
    def coordinates(self, designs: Tensor) -> Tensor:
        """The standardised settings ``[N, E]`` of ``designs`` [N, D]. E is 0 unless some runs span many settings."""

    @abstractmethod
    def succeeds(self, designs: Tensor) -> Tensor:
        """A mask ``[N]`` of the ``designs`` [N, D] near whose settings few enough runs have failed."""

    @abstractmethod
    def replay(self, design: Tensor, count: int) -> Params:
        """The latents ``[count, *event]`` of stored runs at ``design`` [D], to be used in place of prior draws.

        They are those of training runs, or of held-out runs inside the context ``simulation.context.scoring``.
        """

    @abstractmethod
    def num_held_out(self, design: Tensor) -> int:
        """The number of runs at ``design`` [D] that ``replay`` holds out from training."""

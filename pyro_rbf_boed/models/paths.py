"""Runs of a random simulator as training data for a posterior, and the interface of a surrogate that keeps them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple, Self

from torch import Tensor

from .._utils.tensors import Params, Rows, take
from ..distributions.noise_model import NoiseModel

LEAST_PATHS = 100
"""The fewest paths from which a posterior is fitted."""


class PathSample(NamedTuple):
    """N joint draws of a model's latents and its observation, from the runs that succeeded."""

    latents: Params
    """Each ``[N, *event]``."""
    y: Tensor
    """The readings ``[N, S]``, with any noise."""
    settings: Tensor
    """``[N, E]``, each run's settings in standardised coordinates. E is 0 if all were made at the same."""
    num_failed: int = 0
    stride: int = 1
    """How many columns of ``y`` lie between one reading of a quantity and its next."""
    key: Hashable = None
    """Equal for samples of one source that are the same."""

    def take(self, rows: Rows) -> "PathSample":
        """The draws at ``rows``."""
        return self._replace(latents=take(self.latents, rows), y=self.y[rows], settings=self.settings[rows], key=None)


class PathSource(ABC):
    """The surrogate of a random simulator: a bank of its runs. ``surrogate.paths.PathBank`` implements it.

    Attributes:
        fitted: whatever has been fitted to its samples, by a key that includes the sample's.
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
        """The latents of ``count`` runs at ``design`` [D]: training runs, or held-out ones while ``scoring``."""

    @abstractmethod
    def num_held_out(self, design: Tensor) -> int:
        """How many runs at ``design`` [D] ``replay`` holds out."""

"""The coordinates, noise scale and options that all the emulators of one rival model share."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.memory import check_draws, planned
from ..._utils.tensors import as_rows
from ...distributions.noise_model import NoiseModel
from ...models.rivals import Rival
from ...sampling.transforms import FEW_PARAMETERS
from ...simulation.runner import Job
from ..alignment import Alignment, AmplitudePhase
from ..options import SurrogateOptions
from .coordinates import InputCoordinates, Points
from .extrapolation import ExtrapolationCheck
from .moments import prior_moments
from .noise_scale import Conditions, NoiseScale

_LEAST_ROWS = 400  # at which its accuracy is assessed
_LEAST_FOR_REGRESSION = 24


class Domain:
    """One rival model's input coordinates, noise scale, candidate alignments and extrapolation check.

    The ``pool`` of draws represents its prior, and fixes the coordinates.
    """

    def __init__(self, rival: Rival, pool: Points, noise: NoiseModel | None, options: SurrogateOptions) -> None:
        self.rival, self.pool, self.noise_model, self.options = rival, pool, NoiseScale(noise), options
        chosen: Alignment | str | None = options.alignment
        if chosen == "auto":
            chosen = getattr(rival.simulator, "alignment", "auto") if options.improved else None
        self.alignments = [Alignment(), AmplitudePhase()] if isinstance(chosen, str) else [chosen or Alignment()]
        self.space = InputCoordinates(rival, pool, options)
        self.extrapolation = ExtrapolationCheck(self.space, pool)
        is_automatic = options.improved and options.learns and options.degree is None and options.neighbors is None
        self.has_many_parameters = (
            self.space.of_parameters > FEW_PARAMETERS and is_automatic and type(self.alignments[0]) is Alignment
        )
        self.jacobian = getattr(rival.simulator, "jacobian", "auto") if options.jacobian == "auto" else options.jacobian

    @property
    def spreads(self) -> bool:
        """Whether nodes are spread out. A regression's are prior draws, so that its residuals are typical ones."""
        return self.options.spreads and not self.has_many_parameters

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean ``[P]`` and the covariance ``[P, P]`` of the parameters' coordinates under the prior."""
        return prior_moments(self.space, self.pool)

    @property
    def least_size(self) -> int:
        """The fewest nodes with which an emulator can be cross-validated."""
        degree = self.options.degree
        degree = (1 if self.options.improved else 2) if degree is None else degree
        least = math.comb(self.space.dimension + degree, degree) + 2
        return min(least, _LEAST_FOR_REGRESSION) if self.has_many_parameters else least

    def job(self, points: Points, shape: torch.Size | None = None) -> Job:
        """The job that simulates ``points``, each with a result of the given ``shape`` if that is known."""
        simulator = self.alignments[0].simulator or self.rival.simulator
        assert simulator is not None
        params, design = self.rival.arguments(points.params), self.rival.given(points.design)
        return Job(simulator, params, design, shape, known=self.rival.outputs)

    def check_outputs(self, width: int) -> None:
        """Raise if ``width`` outputs would not fit in memory, in the emulator or in the draws that the caller plans."""
        check_draws(_LEAST_ROWS + 2 * self.options.budget, outputs=width, name="rows for a surrogate")
        noise = self.noise_model.noise
        if noise is None or not (noise.may_be_fixed_gaussian or noise.selection):  # or few would be formed
            check_draws(planned(), outputs=width)

    def outputs(self, results: Tensor, points: Points) -> Tensor:
        """Convert raw ``results`` [N, ...] at ``points`` to outputs ``[N, T]``, through the alignment."""
        return self.alignments[0].decode(self.alignments[0].encode(as_rows(results)), points.design)

    def noise_scale(self, outputs: Tensor, points: Points) -> Tensor:
        """The unit ``[N, T]`` in which errors in ``outputs`` at ``points`` are measured."""
        return self.noise_model.scale(outputs, self.conditions(points)).expand_as(outputs)

    def conditions(self, points: Points) -> Conditions:
        """The noise's parameters and the designs at ``points``, which the noise may depend on besides the outputs."""
        return Conditions(self.rival.of_noise(points.params), points.design)

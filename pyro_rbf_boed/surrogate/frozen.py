"""A surrogate with fixed emulators, which predicts and never simulates."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from .._utils.memory import check_outputs
from .._utils.tensors import Params
from ..distributions.noise import WIDE
from ..models.rivals import by_rival
from ..outputs.selection import WHOLE_RECORD
from ..simulation.failures import Predictor
from ..simulation.log import record_simulations
from .emulator.emulator import Emulator
from .projection import Projection


class FrozenSurrogate:
    """Predicts ``(params, design) -> [N, T]`` from one emulator for each rival model, and never simulates.

    Args:
        emulators: in the order of the rival models.
        reference: the emulators whose axes ``projected`` uses, by default its own. A cross-validation fold takes those
            of the full fit, so that both see the same noise.
        projection: applied to every prediction, if given.
    """

    def __init__(
        self, emulators: Sequence[Emulator], reference: Sequence[Emulator] = (), projection: Projection | None = None
    ) -> None:
        self.emulators, self.reference, self.projection = emulators, reference or emulators, projection

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        record_simulations(0)
        if self.projection is None and self.emulators[0].domain.rival.selection is None:
            check_outputs(len(design), self.emulators[0].width)
        rivals = [x.domain.rival for x in self.emulators]
        return by_rival(rivals, list(map(self._predictor, self.emulators)), params, design)

    def _predictor(self, emulator: Emulator) -> Predictor:
        predict = emulator if self.projection is None else self.projection.predictor(emulator)
        guard, selection = emulator.domain.extrapolation.guard, emulator.domain.rival.selection
        if selection is None:
            return guard(predict)

        def selected(params: Params, design: Tensor) -> Tensor:
            is_whole = design[0, -1] == WHOLE_RECORD
            columns = (
                torch.arange(emulator.width) if is_whole else selection.columns(selection.rows(design), emulator.width)
            )
            return guard(partial(emulator.select, columns=columns))(params, selection.settings(design))

        return selected

    def projected(self, design: Tensor) -> "FrozenSurrogate | None":
        """This surrogate, predicting sufficient statistics; None unless it has many outputs under fixed Gaussian noise.

        It is also None if this one is already projected. ``design`` is ignored.
        """
        first = self.reference[0]
        if self.projection is not None or first.width <= WIDE or first.fixed_noise is None:
            return None
        return FrozenSurrogate(self.emulators, self.reference, Projection(self.reference))

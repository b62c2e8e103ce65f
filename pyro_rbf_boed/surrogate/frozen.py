"""A surrogate with fixed emulators, which predicts and never simulates."""

from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from .._utils.memory import check_outputs
from .._utils.tensors import Params, as_rows
from ..distributions.noise import WIDE
from ..models.reduced import Reduced
from ..models.rivals import MODEL, by_rival
from ..simulation.failures import Predictor, check_failed_share
from ..simulation.log import record_simulations
from .emulator.emulator import Emulator
from .projection import Projection
from .reduction import Reduction
from .scatter import Scatter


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
            columns = emulator.columns_read(design)
            return guard(partial(emulator.select, columns=columns))(params, selection.settings(design))

        return selected

    def projected(self, design: Tensor) -> "FrozenSurrogate | None":
        """A copy that predicts sufficient statistics in place of the outputs. ``design`` is ignored.

        Returns None unless the outputs are many, the noise is a fixed Gaussian, and this one is not projected already.
        """
        first = self.reference[0]
        if self.projection is not None or first.width <= WIDE or first.fixed_noise is None:
            return None
        return FrozenSurrogate(self.emulators, self.reference, Projection(self.reference))

    def emulators_at(self, design: Tensor) -> "FrozenSurrogate":
        """Return this surrogate, whose emulators are the same at every ``design``."""
        return self

    @cached_property
    def _scatters(self) -> list[Scatter]:
        """The scatter of each emulator; empty unless they are all regressions."""
        is_regression = self.projection is None and all(x.hyperparameters.subspace for x in self.emulators)
        return [Scatter.of(x) for x in self.emulators] if is_regression else []

    def reduced(self, design: Tensor, whole_record: bool = False, repeats: int = 1) -> Reduced | None:
        """A ``Reduction`` of each rival model to a few latents; None unless all are regressions for which it holds.

        Args:
            design: the design to serve, ``[D]``; or several ``[K, D]`` that differ only in a readout's rows.
            whole_record: serve every choice of a readout's rows at those settings.
            repeats: how many times the design is measured.
        """
        parts = []
        for scatter in self._scatters:
            nodes, rival = scatter.emulator.nodes, scatter.emulator.domain.rival
            check_failed_share(max(int((~nodes.good).sum()) - 1, 0), nodes.points.size)
            columns = torch.arange(scatter.emulator.width) if whole_record else scatter.columns(design)
            parts.append(Reduction(scatter, rival.settings(torch.atleast_2d(design)[0]), columns, repeats))
        return Reduced(parts) if parts and all(x.holds for x in parts) else None

    def scatter(self, params: Params, design: Tensor, outputs: Tensor) -> Tensor | None:
        """The covariance factors ``[N, S, R + 1]`` of the regression residuals about predicted ``outputs`` [N, S].

        Each row is ``Scatter.factor`` at ``design`` [D], for the rival model that ``params`` selects. Returns None
        unless all the emulators are regressions.
        """
        if not self._scatters:
            return None
        factors = [x.factor(as_rows(outputs), design) for x in self._scatters]
        return torch.stack(factors)[params[MODEL].long(), torch.arange(len(outputs))] if factors[1:] else factors[0]

    def left_out(self, design: Tensor) -> float:
        """The nats that the regression residuals would add to the EIG at ``design`` [D]; 0 for interpolants."""
        return sum(x.emulator.domain.rival.probability * x.effect(design)[0] for x in self._scatters)

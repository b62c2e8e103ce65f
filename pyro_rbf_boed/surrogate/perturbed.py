"""Perturb a model's surrogates by their cross-validation errors, to propagate those errors to any result."""

from collections.abc import Callable, Sequence
from functools import cache

from torch import Tensor

from .._utils.tensors import Params, as_rows
from ..models.experiment_model import ExperimentModel
from ..models.joint import Model
from ..simulation.failures import Predictor
from .active_learning import Fit
from .cross_validation import Folds
from .emulator.emulator import Emulator
from .frozen import FrozenSurrogate
from .nested import around_surrogate
from .projection import Projection
from .substitution import with_substitutes
from .surrogate import Surrogate


class Perturbations:
    """Copies of a ``model`` in which every surrogate that it calls predicts ŷ + step·(ŷ₋ − ŷ).

    Here ŷ₋ is the prediction of a cross-validation fold. A fit is split into folds when a copy first asks it for a
    design, so any model will do, however it calls its surrogates. The model and its surrogates are unchanged.

    Args:
        quick: make two folds in place of four, and repeat no model selection.
    """

    def __init__(self, model: Model, quick: bool = False) -> None:
        if isinstance(model, ExperimentModel) and model.surrogate is None:  # a simulator may call a surrogate
            model = model._on(None)
            model.rivals = [around_surrogate(x) if x.simulator else x for x in model.rivals]
        self.original, self._folds = model, cache(lambda learner: Folds.of(learner, quick))

    def model(self, fold: int, step: float) -> Model:
        """A copy of the model that predicts ŷ + ``step``·(ŷ₋ − ŷ), where ŷ₋ comes from the fold numbered ``fold``.

        The step is multiplied by ``Folds.leverage``.
        """

        def predictor(surrogate: Surrogate, fit: Fit) -> FrozenSurrogate:
            with surrogate.private():
                folds = [self._folds(learner) for learner in fit]
            moves = [(x.members[fold], step * x.leverage) for x in folds]
            return _Moved([learner.emulator for learner in fit], moves)

        return with_substitutes(self.original, lambda x: _View(x, predictor) if isinstance(x, Surrogate) else x)


class _View(Surrogate):
    """A ``surrogate`` that answers at each design from ``predictor(surrogate, fit)`` in place of the fit."""

    def __init__(self, surrogate: Surrogate, predictor: Callable[[Surrogate, Fit], FrozenSurrogate]) -> None:
        vars(self).update(vars(surrogate))
        self.surrogate, self.predictor = surrogate, predictor

    def _frozen(self, design: Tensor) -> FrozenSurrogate:
        return self.predictor(self.surrogate, self.surrogate.fit(design.detach()))

    def _check_state(self) -> None:
        """Leave any change in the simulator for the surrogate itself to find."""


class _Moved(FrozenSurrogate):
    """Predicts ŷ + step·(ŷ₋ − ŷ) for each of the ``emulators``. ``moves`` holds each one's fold ŷ₋ and step."""

    def __init__(
        self,
        emulators: Sequence[Emulator],
        moves: Sequence[tuple[Emulator, float]],
        projection: Projection | None = None,
    ) -> None:
        super().__init__(emulators, projection=projection)
        self.moves = moves

    def _predictor(self, emulator: Emulator) -> Predictor:
        other, step = self.moves[self.emulators.index(emulator)]
        start, end = super()._predictor(emulator), super()._predictor(other)

        def moved(params: Params, design: Tensor) -> Tensor:
            own = start(params, design)
            # Where only the fold predicts a failure nothing moves, so that both are about the same prior.
            outputs = as_rows(own) + step * (as_rows(end(params, design)) - as_rows(own)).nan_to_num(0, 0, 0)
            if emulator.limits is not None and self.projection is None:
                outputs = outputs.clamp(*(x[emulator.columns_read(design)] for x in emulator.limits))
            return outputs.view_as(own)

        return moved

    def projected(self, design: Tensor) -> FrozenSurrogate | None:
        whole = super().projected(design)
        return None if whole is None else _Moved(self.emulators, self.moves, whole.projection)

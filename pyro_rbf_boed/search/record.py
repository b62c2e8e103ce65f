"""The designs that a search has evaluated, all by one estimator on the same random numbers."""

import warnings
from collections.abc import Callable

from torch import Tensor

from ..eig.auto import as_importance
from ..eig.estimate import estimate_eig
from ..eig.result import EIGEstimate
from ..errors import SimulationError, SimulationWarning
from ..models.joint import Model
from ..space.design_space import DesignSpace
from .result import Evaluation, as_tensors

Callback = Callable[[Evaluation], None]


class Record:
    """``options`` go to ``estimate_eig``, and ``callback`` is given each new design's evaluation."""

    def __init__(self, model: Model, space: DesignSpace, seed: int, options: dict, callback: Callback | None) -> None:
        self.model, self.space, self.seed, self.options, self.callback = model, space, seed, options, callback
        self.history: list[Evaluation] = []
        self.errors: list[SimulationError] = []

    def estimate(self, design: Tensor) -> EIGEstimate | None:
        """At ``design`` [D]; None if too much of the prior fails there."""
        try:
            return self._estimate(design, self.options)
        except SimulationError as error:
            if error.__cause__ is not None and not any(eig for _, eig in self.history):
                raise
            self.errors.append(error)
            warnings.warn(f"The design {design.tolist()} has no EIG. {error}", SimulationWarning, stacklevel=4)
            return None

    def _estimate(self, design: Tensor, options: dict) -> EIGEstimate:
        return estimate_eig(self.model, self.space.for_model(design), seed=self.seed, **options)

    def add(self, design: Tensor) -> None:
        """Evaluate a new ``design`` [D]."""
        eig = self.estimate(design)
        if eig is not None and eig.method == "importance" and self.options.get("method", "auto") == "auto":
            self.switch(as_importance(self.options))
        self.history.append(Evaluation(self.space.restore(design), eig))
        if self.callback is not None:
            self.callback(self.history[-1])

    def switch(self, options: dict) -> None:
        """Estimates compare only if one method made them all, so the earlier ones are made again."""
        self.options = options
        for index in [i for i, (_, eig) in enumerate(self.history) if eig is not None]:
            self.redo(index)

    def redo(self, index: int) -> None:
        """Evaluate an earlier design again. Its surrogate is kept, so this simulates nothing."""
        design = self.history[index].design
        self.history[index] = Evaluation(design, self.estimate(design.double().flatten()))

    def check(self) -> None:
        """Raise unless some design has an EIG."""
        if not as_tensors(self.history)[1].isfinite().any():
            raise self.errors[0] if self.errors else SimulationError("The EIG estimate was NaN at every design tried.")

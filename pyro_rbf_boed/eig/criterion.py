"""Any estimator of the EIG as a criterion for an optimiser."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from torch import Tensor

from .._utils.tensors import as_float64
from ..errors import NotApplicableError, SimulationError
from ..models.joint import JointModel, Model
from ..optim.criterion import Criterion, Scores
from ..space.design_space import DesignSpace
from .estimator import UNTRAINED, Estimator
from .fisher_criterion import FisherCriterion
from .gradient import EIGObjective
from .result import EIGEstimate

_FEWEST_DRAWS = 32


class Evaluation(NamedTuple):
    """One design that a search has tried, with its EIG estimate.

    ``DesignResult.history`` is a list of these, and the ``callback`` of ``optimize_design`` receives one at a time.

    Attributes:
        design: the design, as a tensor in the user's shape and dtype. A vector of floats stays in float64.
        eig: the ``EIGEstimate`` at that design, in nats; None if too many of the prior's simulations failed there.
    """

    design: Tensor
    eig: EIGEstimate | None


Callback: TypeAlias = Callable[[Evaluation], None]
Key: TypeAlias = tuple[float, ...]
"""A flat design, as the key of its estimate."""


def as_scores(estimates: Sequence[EIGEstimate | None]) -> Scores:
    """The values and standard errors of some estimates, with NaN for any that is missing."""
    pairs = [(math.nan, math.nan) if eig is None else (float(eig), float(eig.stderr)) for eig in estimates]
    return Scores(*as_float64(pairs).T)


class EIGCriterion(Criterion):
    """The EIG of ``model`` by one ``estimator``, with common random numbers from one ``seed`` at every design.

    Once ``"auto"`` turns to importance sampling at some design, it does so for the earlier ones too, since estimates
    compare closely only within one method.

    Args:
        callback: called with each design's first ``Evaluation`` at full fidelity.
        batch_size: the number of fresh prior draws for each call of ``objective``.

    Attributes:
        estimates: the latest full-fidelity estimate at each design, in the order in which the designs were first
            scored; None where too much of the prior failed.
        errors: the ``SimulationError`` of each estimate that failed.
    """

    def __init__(
        self,
        model: Model,
        space: DesignSpace,
        estimator: Estimator,
        seed: int,
        callback: Callback | None = None,
        batch_size: int = 512,
    ) -> None:
        self.model, self.space, self.estimator, self.seed = model, space, estimator, seed
        self.callback, self.batch_size = callback, batch_size
        self.estimates: dict[Key, EIGEstimate | None] = {}
        self.errors: list[SimulationError] = []
        self._objective: Callable[[Tensor], Tensor] | None = None

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        keys = list(map(tuple, designs.tolist()))
        if fidelity < 1:
            count = max(round(fidelity * self.estimator.count), _FEWEST_DRAWS)
            # Left to itself, "auto" would hand over at some designs and not at others.
            method = "reuse_nmc" if self.estimator.method == "auto" else self.estimator.method
            draft = replace(self.estimator, method=method, num_samples=count)
            return as_scores([self._estimate(key, draft) for key in keys])
        for key in keys:
            if key not in self.estimates:
                self._evaluate(key)
                self._adapt()
                if self.callback is not None:
                    self.callback(self.evaluation(key))
        return self._scores(keys)

    def objective(self, design: Tensor) -> Tensor:
        """A scalar whose gradient in ``design`` [D] estimates the EIG's.

        For ``auto``, ``reuse_nmc`` and ``importance`` it comes from ``EIGObjective``, and for ``fisher`` it is the
        Fisher EIG. Other methods raise ``NotApplicableError``.
        """
        if self.estimator.method not in UNTRAINED:
            raise NotApplicableError(f"{self.estimator.method} has no gradient in the design.")
        if self._objective is None:
            joint, is_fisher = self.joint(design.detach()), self.estimator.method == "fisher"
            self._objective = (
                FisherCriterion(joint, self.estimator.count).objective
                if is_fisher
                else EIGObjective(joint, self.batch_size)
            )
        return self._objective(design)

    def joint(self, design: Tensor) -> JointModel:
        """The model as a ``JointModel`` at a flat ``design`` [D], with the estimator's observations and targets."""
        labels = self.estimator.observation_labels, self.estimator.target
        return JointModel(self.model, self.space.for_model(design), *labels)

    def evaluation(self, key: Key) -> Evaluation:
        """A design that has been evaluated, in the user's shape and dtype, and its estimate."""
        return Evaluation(self.space.restore(as_float64(key)), self.estimates[key])

    def check(self) -> None:
        """Raise ``SimulationError`` unless some design has a finite EIG estimate."""
        if not any(eig is not None and math.isfinite(eig) for eig in self.estimates.values()):
            raise self.errors[0] if self.errors else SimulationError("The EIG estimate was NaN at every design tried.")

    def describe_failed_designs(self) -> str:
        """A sentence on the designs that have no estimate; empty if there are none."""
        if not (failed := [key for key, eig in self.estimates.items() if eig is None]):
            return ""
        example = self.space.describe(as_float64(failed[0]))
        others = f" In all, {len(failed)} designs have no EIG." if len(failed) > 1 else ""
        return f"The design {example} has no EIG, as too much of the prior fails there.{others}"

    def _scores(self, keys: Sequence[Key]) -> Scores:
        return as_scores([self.estimates[key] for key in keys])

    def _evaluate(self, key: Key) -> None:
        """Estimate the EIG of the design ``key`` at full fidelity, and store it in ``estimates``."""
        self.estimates[key] = self._estimate(key, self.estimator)

    def _adapt(self) -> None:
        """Switch from ``"auto"`` to importance sampling at all designs, once any estimate has needed it."""
        if self.estimator.method == "auto" and any(
            eig and eig.method == "importance" for eig in self.estimates.values()
        ):
            self._switch(self.estimator.as_importance())

    def _switch(self, estimator: Estimator) -> None:
        """Adopt another ``estimator``, and repeat the estimates that used another method or fewer draws."""
        self.estimator = estimator
        for key, eig in list(self.estimates.items()):
            if eig is not None and (eig.method != estimator.method or eig.num_samples < estimator.count):
                self._evaluate(key)

    def _estimate(self, key: Key, estimator: Estimator) -> EIGEstimate | None:
        """Run ``estimator`` at one design. If too much of the prior fails there, record the error and return None."""
        try:
            return estimator(self.model, self.space.for_model(as_float64(key)), self.seed)
        except SimulationError as error:
            if error.__cause__ is not None and not any(self.estimates.values()):  # a bug, which every design would meet
                raise
            self.errors.append(error)
            return None

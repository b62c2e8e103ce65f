"""Quick estimates that rank designs on a surrogate, which goes on improving while they are made."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from .._utils.counter import count_simulations
from .._utils.isolation import seeded
from .._utils.tensors import as_float64
from ..eig.auto import as_importance, can_take_over
from ..eig.estimate import one_target
from ..eig.result import EIGEstimate
from ..errors import BOEDWarning, NotApplicableError, SimulationError
from ..experiment.experiment import Experiment
from ..models.joint import JointModel, Model
from ..models.predictive import PriorPredictive
from ..optim.bayesian import SHARED_ERROR, bridged
from ..optim.landscape import neighbours
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from ..surrogate.study import Requests, Study
from .record import Callback, Record
from .result import Evaluation, as_tensors

_GLANCE, _DRAWS, _OUTCOMES, _FINAL_OUTCOMES = 256, 4096, 512, 1024
_HEADROOM, _APART = 1.75, 2.5  # nats under sample reuse's cap, and between its bounds
_FAILED_SHARE = 0.85 * MAX_FAILED_SHARE  # so that another sample of the prior also passes
_HALVINGS = 7
_LEAST_STEP = 0.1  # noise units: a smaller improvement says little of what errors add


@contextmanager
def quietly() -> Iterator[None]:
    """For drafts. Whatever holds of the design that is chosen is said by its final estimate."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BOEDWarning)
        yield


class Screening(Record):
    """With ``method="auto"``, sample reuse until it nears its cap, and then a small importance sample."""

    def __init__(
        self, model: Model, space: DesignSpace, seed: int, options: dict, callback: Callback | None, study: Study
    ) -> None:
        self.study, self.given, self.automatic = study, options, options.get("method", "auto") == "auto"
        if self.automatic:
            count = options.get("num_samples") or _DRAWS
            options = {"num_nuisance": 32, "smooth": True} | options | {"method": "reuse_nmc", "num_samples": count}
        super().__init__(model, space, seed, options, callback)
        self.may_switch = self.automatic
        self.stale: dict[int, float] = {}
        """The surrogate's error, in nats, in each evaluation that it has outlived."""
        self.roughness: list[float] = []
        """The surrogate's error, in noise units, at each evaluation."""
        self.drifts: list[tuple[float, float]] = []
        """How that and the EIG changed, each time that a design was evaluated again."""

    def joint(self, design: Tensor) -> JointModel:
        """The model as the estimators see it, at ``design`` [D]."""
        target = one_target(self.given.get("target"), self.given.get("target_labels"))
        return JointModel(self.model, self.space.for_model(design), self.given.get("observation_labels"), target)

    def requests(self, designs: Tensor) -> Requests:
        """What the model would ask of its surrogates at ``designs`` [K, D]."""
        if isinstance(self.model, Experiment) and self.model.surrogate is not None:
            return {self.model.surrogate: designs}

        def run() -> None:
            with count_simulations() as spent:
                joint = self.joint(designs[0])
            if spent.direct or not joint.counts_itself:
                raise ValueError(
                    "A budget needs an Experiment, or a model whose simulators are all in an RBFSurrogate."
                )
            with joint.exploring():
                for design in designs:
                    joint.score(design.reshape(joint.design.shape).to(joint.design), [2], {})

        with quietly(), torch.no_grad(), self.study.listening() as asked:
            run()
        return {surrogate: torch.cat([x.design.unique(dim=0) for x in calls]) for surrogate, calls in asked.items()}

    def is_viable(self, design: Tensor) -> bool:
        """Whether enough of the prior can be simulated at ``design`` [D]."""
        if not self.study.has_failures:
            return True
        with self.study.answering(), quietly(), seeded(self.seed), torch.no_grad():
            joint = self.joint(design)
            shares = (1 - joint.draw(joint.design, n, False).usable.double().mean() for n in (_GLANCE, _DRAWS))
            return bool(next(shares) < _FAILED_SHARE / 4 or next(shares) <= _FAILED_SHARE)

    def estimate(self, design: Tensor) -> EIGEstimate | None:
        if not self.is_viable(design):
            share = f"Over {_FAILED_SHARE:.0%} of the prior fails to simulate at {design.tolist()}"
            self.errors.append(SimulationError(f"{share}. Narrow the prior or mend the simulator."))
            return None
        with self.study.answering(), quietly():
            return super().estimate(design)

    def review(self) -> None:
        """Turn to importance sampling if the best evaluation shows that sample reuse no longer ranks well."""
        design, eig = self.history[self.leader()]
        if not self.may_switch or eig is None:
            return
        if float(eig) > math.log(eig.num_samples) - _HEADROOM or eig.upper - eig.lower > _APART:
            self.may_switch = False
            with self.study.answering(), quietly(), seeded(self.seed), torch.no_grad():
                joint = self.joint(design.double().flatten())
                possible = can_take_over(PriorPredictive(joint, joint.design, 512, check=False))
            if possible:
                self.switch(as_importance(self.given) | {"num_samples": _OUTCOMES, "num_rounds": 1})

    def add(self, design: Tensor) -> None:
        self.roughness.append(self.study.roughness(self.requests(design[None])))
        super().add(design)

    def redo(self, index: int) -> None:
        design, before = self.history[index]
        super().redo(index)
        roughness, after = self.study.roughness(self.requests(design.double().reshape(1, -1))), self.history[index].eig
        if before is not None and after is not None and before.method == after.method:
            self.drifts.append((roughness - self.roughness[index], float(after) - float(before)))
        self.roughness[index] = roughness
        self.stale.pop(index, None)

    def outlive(self, error: float) -> None:
        """The surrogate, whose ``error`` this was, has improved. Evaluate again whatever could be the best."""
        self.stale = dict.fromkeys(range(len(self.history)), error) | self.stale
        for index in [i for i, (_, eig) in enumerate(self.history) if eig is None]:
            self.redo(index)
        self.refresh()

    def refresh(self) -> None:
        """Until no outlived evaluation could beat the best, or lies next to it.

        One that was far too low, where the surrogate had missed a peak, would wall the search off from that peak.
        """
        while self.stale:
            values, biases = self._values().nan_to_num(-math.inf).tolist(), self._biases().abs().tolist()
            hopes = {i: values[i] + error + biases[i] for i, error in self.stale.items()}
            index = max(hopes, key=hopes.__getitem__)
            if any(x > hopes[index] for i, x in enumerate(values) if i not in self.stale):
                beside = neighbours(self.space, as_tensors(self.history)[0], self.leader())
                if not (walls := [i for i in self.stale if beside[i]]):
                    return
                index = walls[0]
            self.redo(index)

    def _biases(self) -> Tensor:
        """A surrogate's errors pass for information, so a search would be drawn to where it is worst.

        How much they add, ``[n]``, is learned from how the evaluations moved as the surrogate improved.
        """
        steps, changes = as_float64([(0.0, 0.0), *self.drifts]).nan_to_num(0, 0, 0).T
        return steps @ changes / (steps @ steps + _LEAST_STEP**2) * as_float64(self.roughness)

    def _values(self) -> Tensor:
        return as_tensors(self.history)[1] - self._biases()

    def leader(self) -> int:
        """Which evaluation is highest."""
        return int(self._values().nan_to_num(-math.inf).argmax())

    def observations(self) -> tuple[Tensor, Tensor, Tensor]:
        """Designs [n, D], and values and errors [n], for a GP."""
        designs, _, errors = as_tensors(self.history)
        errors = SHARED_ERROR * errors.nan_to_num(0.0)
        for index, error in self.stale.items():
            errors[index] += min(error, 1.0) / 2
        return designs, bridged(self.space, designs, self._values()), errors

    def levelled(self) -> list[Evaluation]:
        """The history, less what the surrogate adds to each evaluation beyond what it adds to the best."""
        shifts = (self._biases() - self._biases()[self.leader()]).minimum(as_tensors(self.history)[1].clamp_min(0))
        return [
            Evaluation(design, eig and replace(eig, value=eig.value - x, lower=eig.lower - x, upper=eig.upper - x))
            for (design, eig), x in zip(self.history, shifts)
        ]

    def edge(self, start: Tensor, end: Tensor) -> Tensor:
        """The last viable design ``[D]`` on the way from ``start``, which is one, to ``end``, which is not."""
        for _ in range(_HALVINGS):
            middle = self.space.project((start + end) / 2)
            start, end = (middle, end) if self.is_viable(middle) else (start, middle)
        return start

    def surrogate_error(self, index: int, quick: bool = False) -> float:
        """In an evaluation, in nats."""
        design, eig = self.history[index]
        assert eig is not None

        def again() -> float:
            try:
                with quietly():
                    return float(self._estimate(design.double().flatten(), self.options))
            except SimulationError:  # the cruder surrogate fails on more of the prior, which says nothing of the EIG
                return float(eig)
            except ValueError:  # it has left the noise's domain
                return math.inf

        return self.study.error(again, float(eig), quick)

    def final(self, design: Tensor) -> EIGEstimate:
        """The careful estimate, with its warnings."""
        with self.study.answering():
            if not self.automatic:
                return self._estimate(design, self.given)
            options = as_importance(self.given)
            count = _FINAL_OUTCOMES * (2 if self.may_switch else 1)  # more, if they are easy
            try:
                return self._estimate(design, options | {"num_samples": max(options["num_samples"] or 0, count)})
            except NotApplicableError:
                return self._estimate(design, self.given)

"""The criterion of a search on a budget: quick EIG estimates on a surrogate that is refined while they are made."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import as_float64
from ..eig.applicability import importance_applies
from ..eig.contrastive import RANKING_LIMIT, is_saturated
from ..eig.criterion import Callback, EIGCriterion, Evaluation, Key, as_scores
from ..eig.estimator import Estimator
from ..eig.result import EIGEstimate
from ..errors import NotApplicableError, SimulationError
from ..experiment.experiment import Experiment
from ..models.joint import JointModel, Model
from ..models.predictive import PriorPredictive
from ..optim.criterion import History, Scores
from ..optim.landscape import neighbours
from ..simulation.context import extrapolation_allowed
from ..simulation.failures import MAX_FAILED_SHARE
from ..simulation.log import log_simulations
from ..space.design_space import DesignSpace
from ..surrogate.accuracy import TRUSTED_EIG_ERROR
from ..surrogate.refined_error import cross_validated_error, excess_errors, leave_one_out_error
from ..surrogate.refinement import Refinement, Request
from ..surrogate.regression_accuracy import is_regression, regression_error
from ..surrogate.surrogate import Surrogate
from .result import SHARED_ERROR


@dataclass(frozen=True)
class ScreeningSettings:
    """The effort that ``method="auto"`` spends in a search on a budget, as set on ``benchmarks/one_budget.py``."""

    few_draws: int = 1024
    """Prior draws of sample reuse at each design, until saturation passes ``few_draws_limit``."""
    num_draws: int = 4096
    """Prior draws at each design once saturation has passed ``few_draws_limit``, or if there is a target."""
    few_draws_limit: float = 0.1
    """The saturation at the incumbent up to which ``few_draws`` are enough."""
    crude_limit: float = 0.5
    """The saturation at which sample reuse is given up while the surrogate's errors exceed the noise. They pass for
    information, so such a surrogate looks more saturated than the simulator is."""
    num_outcomes: int = 512
    """Simulated outcomes for importance sampling at each design, once sample reuse is saturated."""
    num_final_outcomes: int = 1024
    """Simulated outcomes for the final importance-sampling estimate, at the best design."""
    linearized_error: bool = False
    """Whether to cross-validate the Fisher EIG where sample reuse is saturated, since it then tracks the EIG."""
    failed_share: float = 0.85 * MAX_FAILED_SHARE
    """The share of failed prior draws that rules a design out. It leaves a margin under ``MAX_FAILED_SHARE``."""
    least_refinement: float = 0.1
    """The ridge of the bias regression, in noise units: a smaller change in leave-one-out error says little."""


class SurrogateEIG(EIGCriterion):
    """The EIG on a ``refinement``'s working copies of the surrogates, corrected for the bias from their errors.

    A surrogate's errors pass for information, which would draw a search to where the surrogate is worst. So each time
    that a design is evaluated again after a refit, the change in its EIG is regressed on that in the leave-one-out
    error, and the fitted bias is subtracted from every full-fidelity score. Only those decide the result.

    With ``method="auto"`` the scores come from sample reuse, or from a small importance sample once that is saturated
    at the best design. ``final`` then gives the best design a careful estimate of its own.
    """

    def __init__(
        self,
        refinement: Refinement,
        space: DesignSpace,
        estimator: Estimator,
        seed: int,
        callback: Callback | None,
        settings: ScreeningSettings | None = None,
    ) -> None:
        self.settings = settings or ScreeningSettings()
        self.refinement, self.requested, self.may_switch = refinement, estimator, estimator.method == "auto"
        if self.may_switch:
            options = {"num_nuisance": 32, "smooth": True, **estimator.options}
            if (count := estimator.num_samples) is None:
                count = self.settings.few_draws if estimator.target is None else self.settings.num_draws
            estimator = replace(estimator, method="reuse_nmc", num_samples=count, options=options)
        super().__init__(refinement.model, space, estimator.unchecked(), seed, callback)
        self.stale: dict[Key, float] = {}
        """For each estimate that was made before the last refit, the surrogate's EIG error then, in nats."""
        self.output_errors: dict[Key, float] = {}
        """The surrogate's leave-one-out error, in noise units, when each estimate was made."""
        self.changes: list[tuple[float, float]] = []
        """The changes in the leave-one-out error and in the EIG, each time that a design was evaluated again."""

    @property
    def history(self) -> History:
        """All the designs that have been evaluated, with their present scores."""
        keys = list(self.estimates)
        return History(as_float64(keys), *self._scores(keys)) if keys else History.of(self, self.space.no_designs)

    @property
    def incumbent(self) -> Key:
        """The design with the highest score."""
        return list(self.estimates)[self.history.incumbent]

    @property
    def num_parameters(self) -> int:
        """The number of scalars in the model's latents."""
        return self._traced.latent_size

    def refine(self, designs: Tensor, stage: float, error: float, reselect: bool = True) -> None:
        """Simulate at flat ``designs`` [K, D] up to that ``stage`` of the budget, and mark all estimates stale.

        ``error`` is the old surrogate's EIG error at the incumbent, in nats. The estimates that could beat the
        incumbent are repeated, and so are those at designs where the old surrogate was much cruder. Without
        ``reselect`` the surrogate keeps its hyperparameters.
        """
        excess = dict(zip(self.estimates, self.excess_errors(error).tolist()))
        self.refinement.refine(self._traced, self._traced.shaped(designs), stage, reselect=reselect)
        self.stale = dict.fromkeys(self.estimates, error) | self.stale
        for key in [key for key, eig in self.estimates.items() if eig is None or excess[key] > TRUSTED_EIG_ERROR]:
            self._evaluate(key)
        self.refresh()

    def excess_errors(self, error: float) -> Tensor:
        """By how much ``[n]`` the surrogate's EIG error at each evaluated design may exceed ``error``, in nats.

        ``error`` is that at the incumbent. The excess comes from the leave-one-out errors of the outputs.
        """
        if not self.history.has_value:
            return torch.zeros(len(self.estimates), dtype=torch.float64)
        return excess_errors(as_float64([self.output_errors[x] for x in self.estimates]), self.history.incumbent, error)

    def refresh(self, everywhere: bool = False) -> None:
        """Repeat stale estimates until none could beat the incumbent or lies next to it.

        An estimate is stale if it was made before the last refit. A neighbour's may be far too low because the old
        surrogate missed a peak, and would keep the search away from that peak. ``everywhere`` repeats all stale ones.
        """
        while self.stale:
            history, keys = self.history, list(self.estimates)
            values = dict(zip(keys, history.value.nan_to_num(-math.inf).tolist()))
            limits = {key: values[key] + error + abs(self._bias(key)) for key, error in self.stale.items()}
            key = max(limits, key=limits.__getitem__)
            if not everywhere and any(value > limits[key] for x, value in values.items() if x not in self.stale):
                beside = neighbours(self.space, history.designs, history.incumbent)
                if not (adjacent := [key for key, is_beside in zip(keys, beside) if is_beside and key in self.stale]):
                    break
                key = adjacent[0]
            self._evaluate(key)
        self._adapt()

    def is_defined(self, design: Tensor) -> bool:
        """Whether the surrogate expects enough of the prior to simulate at ``design`` [D]."""
        if not any(learner.nodes.failures for fit in self.refinement.fits for learner in fit):
            return True
        with seeded(self.seed), torch.no_grad(), extrapolation_allowed():
            joint, limit = self.joint(design), self.settings.failed_share
            shares = (1 - joint.draw(joint.design, n, False).usable.double().mean() for n in (256, 4096))
            return bool(next(shares) < limit / 4 or next(shares) <= limit)

    def surrogate_error(self, key: Key, quick: bool = False) -> float:
        """The surrogate's cross-validated error in the estimate at ``key``, in nats.

        ``quick`` takes two folds, and few draws of sample reuse.
        """
        eig, estimator, design = self.estimates[key], self.estimator, self.space.for_model(as_float64(key))
        assert eig is not None
        if (error := self._regression_error(key)) is not None:
            return error
        if quick and estimator.method == "reuse_nmc" and estimator.count > 3 * self.settings.few_draws:
            estimator = replace(estimator, num_samples=self.settings.few_draws)
            eig = self._estimate(key, estimator) or eig
        elif self.settings.linearized_error and (eig.method == "importance" or is_saturated(eig.saturation)):
            linear = replace(self.requested, method="fisher", num_samples=None, options={"check": False})
            with suppress(NotApplicableError):
                eig, estimator = self._estimate(key, linear) or eig, linear

        def estimate(model: Model) -> float:
            try:
                with extrapolation_allowed():
                    return float(estimator(model, design, self.seed))
            except SimulationError:  # the cruder surrogate fails on more of the prior, which says nothing of the EIG
                return float(eig)
            except ValueError:  # it has left the noise's domain
                return math.inf

        return cross_validated_error(self.refinement, self._requests(key), estimate, float(eig), quick)

    def _regression_error(self, key: Key) -> float | None:
        """The EIG error at ``key`` in nats, if all the fits behind it are regressions of many parameters."""
        if not all(map(is_regression, self.refinement.fits)):
            return None
        errors, model = [], self.refinement.original
        for surrogate, request in self._requests(key).items():
            working, is_own = self.refinement.copies[surrogate], getattr(model, "surrogate", None) is surrogate
            designs = (
                model._run_designs(as_float64([key])) if is_own and isinstance(model, Experiment) else request.designs
            )
            errors += [regression_error(working.fits[working.key(x)], x, is_own) for x in designs.unique(dim=0)]
        return sum(errors)

    def final(self, key: Key) -> EIGEstimate:
        """The estimate to report at the chosen design. For ``"auto"`` it is by importance sampling."""
        design = self.space.for_model(as_float64(key))
        if self.requested.method != "auto":
            return self.requested(self.model, design, self.seed)
        careful, least = self.requested.as_importance(), self.settings.num_final_outcomes
        count = least if self.requested.num_samples is None else max(careful.count, least)
        try:
            return replace(careful, num_samples=count)(self.model, design, self.seed)
        except NotApplicableError:
            return self.requested(self.model, design, self.seed)

    def evaluations(self, best: Key, final: float) -> list[Evaluation]:
        """The history, on the scale of the ``final`` estimate at the ``best`` design.

        Each estimate is corrected for its bias relative to the best design's, and shifted so that the best equals
        ``final``. Sample reuse falls short by more the more saturated it is, so an upward shift is scaled by each
        design's saturation over the best's. The shifted ``lower`` and ``upper`` are no longer strict bounds.
        """
        top, found = self.estimates[best], []
        assert top is not None
        shortfall = final - float(top)
        for key, eig in self.estimates.items():
            if eig is not None:
                share = min(eig.saturation / top.saturation, 1.0) if shortfall > 0 and top.saturation > 0 else 1.0
                shift = max(share * shortfall + self._bias(best) - self._bias(key), -max(float(eig), 0.0))
                eig = replace(eig, value=eig.value + shift, lower=eig.lower + shift, upper=eig.upper + shift)
            found.append(self.evaluation(key)._replace(eig=eig))
        return found

    def _adapt(self) -> None:
        """Take more draws, or turn to importance sampling, if sample reuse is saturated at the incumbent."""
        eig = self.estimates[self.incumbent] if self.may_switch and self.estimates else None
        if eig is None:
            return
        if self.requested.num_samples is None and self.estimator.count < self.settings.num_draws:
            if not is_saturated(eig.saturation, self.settings.few_draws_limit):
                return
            self._switch(replace(self.estimator, num_samples=self.settings.num_draws))
            return self._adapt()
        is_crude = self.output_errors[self.incumbent] > 1
        if is_saturated(eig.saturation, self.settings.crude_limit if is_crude else RANKING_LIMIT):
            self.may_switch = False
            with seeded(self.seed), torch.no_grad(), extrapolation_allowed():
                joint = self.joint(as_float64(self.incumbent))
                applies = importance_applies(PriorPredictive(joint, joint.design, 512, check=False))
            if applies:
                importance = self.requested.as_importance()
                self._switch(replace(importance, num_samples=self.settings.num_outcomes, options={"num_rounds": 1}))

    def _scores(self, keys: Sequence[Key]) -> Scores:
        """Bias-corrected estimates at ``keys``, with standard errors of differences that are widened if stale."""
        values, errors = as_scores([self.estimates[key] for key in keys])
        staleness = as_float64([min(self.stale.get(key, 0.0), 1.0) / 2 for key in keys])
        return Scores(
            values - as_float64(list(map(self._bias, keys))), SHARED_ERROR * errors.nan_to_num(0.0) + staleness
        )

    def _bias(self, key: Key) -> float:
        """What the surrogate's error has added to the estimate at ``key``, in nats."""
        pairs = [pair for pair in self.changes if all(map(math.isfinite, pair))]
        slope = sum(x * y for x, y in pairs) / (sum(x * x for x, _ in pairs) + self.settings.least_refinement**2)
        return slope * error if math.isfinite(error := self.output_errors[key]) else 0.0

    def _requests(self, key: Key) -> dict[Surrogate, Request]:
        """What the model asks of each surrogate at the design ``key``."""
        return self.refinement.requests(self._traced, self._traced.shaped(as_float64([key])))

    def _evaluate(self, key: Key) -> None:
        before, old_error = self.estimates.get(key), self.output_errors.get(key, math.nan)
        self.output_errors[key] = leave_one_out_error(self.refinement, self._requests(key))
        super()._evaluate(key)
        if (
            (after := self.estimates[key])
            and before
            and (before.method, before.num_samples) == (after.method, after.num_samples)
        ):
            self.changes.append((self.output_errors[key] - old_error, float(after) - float(before)))
        self.stale.pop(key, None)

    def _estimate(self, key: Key, estimator: Estimator) -> EIGEstimate | None:
        with extrapolation_allowed():  # the final estimate will say if the model leaves a surrogate's prior
            eig = super()._estimate(key, estimator)
        if (
            eig is not None
            and eig.failed_share > self.settings.failed_share / 4
            and not self.is_defined(as_float64(key))
        ):
            where = self.space.describe(as_float64(key))
            share = f"Over {self.settings.failed_share:.0%} of the prior fails to simulate at {where}"
            self.errors.append(SimulationError(f"{share}. Narrow the prior or mend the simulator."))
            return None
        return eig and replace(eig, num_simulations=self.refinement.num_simulations)

    @cached_property
    def _traced(self) -> JointModel:
        """The model, once a first run has shown that all its simulations go through surrogates that can be refined."""
        with seeded(self.seed), log_simulations() as log, self.refinement.tracing():
            joint = self.joint(self.space.sample(1)[0])
        self.refinement.require_active(bypassed=log.direct > 0)
        return joint

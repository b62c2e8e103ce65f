"""The search of a cheap model: climb the Fisher EIG from several starts, and judge the finalists by Monte Carlo."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._utils.isolation import seeded
from ..eig.applicability import fisher_applies, importance_applies
from ..eig.contrastive import FLAT_LIMIT, is_saturated
from ..eig.criterion import EIGCriterion
from ..eig.fisher_criterion import FisherCriterion
from ..eig.readout_criterion import ReadoutFisher
from ..eig.reuse import SampleReuse
from ..errors import NotApplicableError, SimulationError
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..optim.criterion import Criterion, History, Scores
from ..optim.exchange import CoordinateExchange
from ..optim.gradient import GradientAscent, has_gradient
from ..optim.sqp import SQP
from ..sampling.transforms import FEW_PARAMETERS, is_countable
from ..simulation.context import extrapolation_allowed
from ..space.design_space import DesignSpace
from .result import ProxySearch
from .screening import ScreeningSettings, SurrogateEIG
from .strategy import MOST_TO_EXCHANGE, has_discrete_outcomes


@dataclass(frozen=True)
class Effort:
    """The effort of a search from several starts, as set on ``benchmarks/readouts.py`` and ``settings.py``."""

    few_draws: int = 32
    """Prior draws of the Fisher EIG for the climbs from many starts."""
    num_draws: int = 256
    """Prior draws of the Fisher EIG for the last climb, from the best of their end points."""
    num_starts: int = 6
    """The number of starting designs, besides any that are given."""
    num_finalists: int = 3
    """The most end points whose EIG is estimated by Monte Carlo, unless ``num_evaluations`` says otherwise."""
    margin: float = 0.25
    """How far, in nats, a finalist's Fisher EIG may lie below the best."""
    alike: float = 0.015
    """The difference in Fisher EIG, in nats, within which two end points count as one."""
    is_batched: bool = True
    """Whether the model makes its runs in batches. If not, it is spared the climbs of a Monte Carlo bound."""


ONE_AT_A_TIME = Effort(num_draws=64, few_draws=8, num_starts=3, num_finalists=2, is_batched=False)
"""The effort for a simulator that is not vectorised: about as many runs in all as Bayesian optimisation makes."""
SCREENING = ScreeningSettings(num_outcomes=256, num_final_outcomes=512, linearized_error=True)
"""The sample sizes of the finalists' Monte Carlo estimates, in a search on a budget."""

_ROUNDS = 0.5, 0.75, 1.0  # the share of a budget that is spent after each round
AGREEMENT = 0.03  # nats, within which two starts have reached the same height
_JITTER = 0.08  # of each setting's range: how far from the best designs the later simulations lie
_MOST_TO_SAMPLE = 10  # parameters, past which importance sampling is given less to do
_EXCHANGE = CoordinateExchange()
ROW_EXCHANGE = CoordinateExchange(rows_only=True)
_BROAD = CoordinateExchange(num_passes=3, num_points=8, shrink=1.0, tolerance=0.02, num_levels=48)
_MONTE_CARLO = CoordinateExchange(num_passes=3, num_levels=12, fidelity=0.25, tolerance=0.01)
_ADAM, _MOST_ASCENTS = GradientAscent(300, 0.04, difference_fidelity=1.0), 4
_POLISH = GradientAscent(250, 0.04)


class MultistartSearch:
    """A multistart local search, by coordinate exchange and SQP or, with ``by_gradient``, by Adam.

    The best end points are the finalists, whose EIG ``criterion`` then estimates. The search maximises the Fisher EIG
    where that applies, since it is quick, free of noise and has no cap of log N. It is a poor guide while posteriors
    are broad, and blind to discrete latents. There the search goes on with ``criterion`` itself.
    """

    def __init__(self, criterion: EIGCriterion, by_gradient: bool = False, effort: Effort | None = None) -> None:
        self.criterion, self.space = criterion, criterion.space
        self.by_gradient, self.effort = by_gradient, effort or Effort()
        self.has_settings = self.space.num_free_settings > 0

    def spend(self, start: Tensor) -> Tensor:
        """Spend the simulation budget of a ``SurrogateEIG`` in rounds, each nearer the best settings so far.

        Returns the distinct designs ``[h, D]`` among ``start`` [n, D] and the best found, as hints for the search.
        """
        space, criterion = self.space, self.criterion
        assert isinstance(criterion, SurrogateEIG)
        designs, found = space.cover(256), start
        # A regression's nodes are prior draws, so an early fit would say nothing of where to simulate.
        for stage in _ROUNDS if self.has_settings or criterion.num_parameters <= FEW_PARAMETERS else _ROUNDS[-1:]:
            criterion.refine(designs, stage, math.inf)
            if stage < 1 and self.has_settings:
                fisher = fisher_of(criterion, self.effort.few_draws)
                found = self._best_distinct(
                    self._climb(fisher, found, 3 if stage == _ROUNDS[0] else 1, is_rough=True), 3
                )
                unit = space.to_unit(centres := found[torch.arange(256) % len(found)])
                near = space.snap(space.from_unit((unit + _JITTER * torch.randn_like(unit)).clamp(0, 1)))
                near = space.last_feasible(centres, centres.where(space.is_row, near))
                designs = torch.cat([near, found, space.cover(16)])
        return torch.cat([start, found]).unique(dim=0)

    def __call__(self, start: Tensor, hints: Tensor, most: int | None) -> ProxySearch:
        """Have the criterion evaluate the designs ``start`` [n, D], and ``most`` finalists at most.

        The climbs begin at ``hints`` [h, D] and at random designs.
        """
        space, effort, criterion = self.space, self.effort, self.criterion
        count, rough = most or effort.num_finalists, fisher_of(criterion, effort.few_draws)
        doubt = ""
        if space.readout is None:
            ends = self._climb(rough, hints, effort.num_starts)
        else:  # the rows cost far less to exchange than the settings, so they get more starts
            if self.has_settings:
                ends = self._climb(rough, hints, 2 if len(hints) else 3)
                hints, doubt = self._best_distinct(ends, count), describe_disagreement(ends)
            ends = self._climb(rough, hints, effort.num_starts, rows_only=True)
        finalists, fisher = self._best_distinct(ends, count), rough and fisher_of(criterion, effort.num_draws)
        if fisher is not None:
            finalists = self._polish(self._best_distinct(self._finish(fisher, finalists), count), count)
        if isinstance(criterion, SurrogateEIG) and len(start) + len(finalists) == 1:  # there is nothing to rank
            criterion.may_switch = False
        if fisher is not None and not isinstance(criterion, SurrogateEIG):
            finalists = self._choose_final_estimator(finalists)
        criterion(torch.cat([start, finalists]))
        return ProxySearch(
            fisher or LowFidelityEIG(criterion), fisher, ends.designs, doubt or describe_disagreement(ends)
        )

    def _choose_final_estimator(self, finalists: Tensor) -> Tensor:
        """Replace ``"auto"`` by a cheaper estimator where sample reuse is far past its cap of log N nats.

        Importance sampling would then take too many runs. So a simulator that is not vectorised gets the Fisher EIG,
        and a model of many parameters a small importance sample at the first finalist alone. Returns those of the
        ``finalists`` [k, D] that are still to be evaluated.
        """
        criterion, estimator = self.criterion, self.criterion.estimator
        is_large = self._joint.reduced(finalists[0]).latent_size > _MOST_TO_SAMPLE
        if estimator.method != "auto" or (self.effort.is_batched and not is_large) or self._has_discrete_latents:
            return finalists
        if not is_saturated(self._saturation(finalists[0]), FLAT_LIMIT):
            return finalists
        if not self.effort.is_batched:
            criterion.estimator = replace(estimator, method="fisher", num_samples=None, options={}).unchecked()
            return finalists
        if importance_applies(PriorPredictive(self._joint, self._joint.design, 128, check=False)):
            criterion.estimator = replace(estimator.as_importance(), num_samples=256, options={"num_rounds": 3})
        return finalists[:1]  # its bounds may lie further apart than the finalists do

    def _best_distinct(self, history: History, count: int) -> Tensor:
        """Up to ``count`` of the best designs of a ranked ``history``, no two of which score alike."""
        values, kept = history.value.nan_to_num(-math.inf).tolist(), [0]
        for index, value in enumerate(values):
            if values[0] - self.effort.margin <= value < values[kept[-1]] - self.effort.alike:
                kept.append(index)
        return history.designs[kept[:count]]

    def _climb(
        self, fisher: FisherCriterion | None, hints: Tensor, count: int, rows_only: bool = False, is_rough: bool = False
    ) -> History:
        """The ranked end points of climbs from the ``hints``, and from ``count`` other designs.

        A climb that ``is_rough`` only decides where to simulate next.
        """
        space = self.space
        starts = space.sample(count if rows_only else 4 * count)
        if space.readout is not None:
            even = starts[:1].clone()
            even[0, space.num_settings :] = space.readout.levels[space.readout.example]
            starts = torch.cat([even, starts[1:]])
            if rows_only and len(hints):
                starts[:, : space.num_settings] = hints[0, : space.num_settings]
            starts = starts[space.allows(starts)] if space.allows(starts).any() else space.sample(count)
        if not rows_only:
            starts = History.of(fisher or LowFidelityEIG(self.criterion), starts).ranked().designs[:count]
        if fisher is None:
            return self._climb_criterion(
                torch.cat([History.of(LowFidelityEIG(self.criterion), hints).ranked().designs[:1], starts])[:2],
                is_rough,
            )
        starts = torch.cat([hints, starts])
        if self.by_gradient:
            ends = [self._ascend(fisher, design[None]) for design in starts[: len(hints) + max(count // 3, 2)]]
            return History.concatenate(ends).ranked()
        if space.readout is None and space.dimension > 2 * MOST_TO_EXCHANGE:  # each slope would cost a pass
            return replace(_EXCHANGE, num_passes=5)(fisher, space, starts[: len(hints) + 2])
        if space.readout is not None and (rows_only or not space.is_constrained):
            return (ROW_EXCHANGE if rows_only else _EXCHANGE)(fisher, space, starts)
        return SQP(num_steps=12, tolerance=2e-3)(fisher, space, _BROAD(fisher, space, starts).designs).ranked()

    def _ascend(self, fisher: FisherCriterion, start: Tensor) -> History:
        """Climb from ``start`` [1, D] by Adam, and again whenever an exchange finds a higher peak."""
        end = _ADAM(fisher, self.space, start)
        for _ in range(_MOST_ASCENTS - 1):
            if not (freed := exchange_from_peak(fisher, self.space, end.designs)).value > end.value + AGREEMENT:
                break
            again = replace(_ADAM, learning_rate=_ADAM.learning_rate / 2)(fisher, self.space, freed.designs)
            end = again if again.value > freed.value else freed
        return end

    def _finish(self, fisher: FisherCriterion, finalists: Tensor) -> History:
        """Climb again from the ``finalists``, now on more draws."""
        if self.by_gradient or (self.space.readout is None and self.space.dimension > 2 * MOST_TO_EXCHANGE):
            return History.of(fisher, finalists).ranked()
        if self.space.readout is not None:
            return ROW_EXCHANGE(fisher, self.space, finalists)
        if self.space.levels:
            finalists = replace(_EXCHANGE, num_passes=4, num_levels=16)(fisher, self.space, finalists).designs
        ends = SQP(num_steps=10, tolerance=1e-3)(fisher, self.space, finalists).designs
        return History.of(fisher, self.space.with_sorted_rows(ends)).ranked()

    def _polish(self, finalists: Tensor, count: int) -> Tensor:
        """The ``finalists``, after a climb of the criterion itself where the Fisher EIG may have misled."""
        if self.criterion.estimator.method == "fisher":
            return finalists
        if not self._has_discrete_latents and (
            self.space.is_row.any() or not self.effort.is_batched or is_saturated(self._saturation(finalists[0]))
        ):
            return finalists
        # Estimates on counts share few random numbers, so their noise could undo what the ascent has gained.
        if self._has_gradient and has_discrete_outcomes(self.criterion):
            return self.space.with_sorted_rows(self._climb_criterion(finalists[:2]).designs)
        return torch.cat(
            [finalists[: count - 1], self.space.with_sorted_rows(self._climb_criterion(finalists[:1]).designs)]
        )

    def _climb_criterion(self, starts: Tensor, is_rough: bool = False) -> History:
        """The ranked end points of climbs of the Monte Carlo EIG from ``starts`` [n, D], by Adam or by exchange."""
        if self._has_gradient or self.by_gradient:
            adam = _POLISH if self._has_gradient and not is_rough else GradientAscent(60, difference_fidelity=1.0)
            return adam(LowFidelityEIG(self.criterion), self.space, starts).ranked()
        return _MONTE_CARLO(self.criterion, self.space, starts)

    def _saturation(self, design: Tensor) -> float:
        """How near the contrastive bound is to its cap at ``design`` [D], on the draws of one gradient step."""
        with seeded(self.criterion.seed), extrapolation_allowed():
            joint = self.criterion.joint(design)
            try:
                return SampleReuse(joint, joint.design, self.criterion.batch_size).sums.saturation
            except (NotApplicableError, SimulationError):  # the finalists' estimates will report why
                return 1.0

    @cached_property
    def _has_gradient(self) -> bool:
        with seeded(self.criterion.seed):
            return self.effort.is_batched and has_gradient(self.criterion, self.space, self.space.sample(1)[0])

    @cached_property
    def _joint(self) -> JointModel:
        with seeded(self.criterion.seed):
            return self.criterion.joint(self.space.sample(1)[0])

    @property
    def _has_discrete_latents(self) -> bool:
        return any(map(is_countable, self._joint.supports.values()))


class LowFidelityEIG(Criterion):
    """An ``EIGCriterion`` on a share of its draws, so that what it scores does not join the search's history."""

    def __init__(self, criterion: EIGCriterion) -> None:
        self.criterion = criterion

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        return self.criterion(designs, _MONTE_CARLO.fidelity * fidelity)

    def objective(self, design: Tensor) -> Tensor:
        return self.criterion.objective(design)


def exchange_from_peak(fisher: FisherCriterion, space: DesignSpace, peak: Tensor) -> History:
    """Run coordinate exchange from an end point ``peak`` [1, D] of gradient ascent, to look for a higher peak."""
    is_large = space.dimension > MOST_TO_EXCHANGE
    return replace(_BROAD, num_passes=1 if is_large else 2, bounds_only=is_large)(fisher, space, peak)


def describe_disagreement(ends: History) -> str:
    """Why the ranked ``ends`` of several starts leave the highest peak in doubt; empty if two of them reach it."""
    if (ends.value >= ends.value[0] - AGREEMENT - 2 * ends.stderr[0]).sum() > 1:
        return ""
    return "only one of its starts reached this peak, so there may be a higher one"


def fisher_of(criterion: EIGCriterion, num_draws: int, design: Tensor | None = None) -> FisherCriterion | None:
    """The Fisher EIG of the criterion's model as it stands, or None if that does not apply.

    The model is tried out at ``design`` [D], by default a random one.
    """
    with seeded(criterion.seed), extrapolation_allowed():
        joint = criterion.joint(design := criterion.space.sample(1)[0] if design is None else design)
        if criterion.space.readout is not None and not criterion.space.num_free_settings:
            joint = joint.reduced(design, whole_record=True)
        if not fisher_applies(joint):
            return None
        if criterion.space.readout is None:
            return fisher if (fisher := FisherCriterion(joint, num_draws)).linearized else None
        rows = ReadoutFisher(joint, num_draws)
        try:
            return rows if rows.information(design) else None
        except NotApplicableError:
            return None

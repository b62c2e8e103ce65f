"""Refining a model's surrogates in rounds, where a search, ``infer`` or a campaign needs them to be accurate."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial, reduce
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Params, finite_rows, join, num_rows, take
from ..distributions.noise import GaussianNoise, LogNormalNoise
from ..errors import SimulationError, SurrogateWarning
from ..inference.particles import ParticlePosterior
from ..models.experiment_model import ExperimentModel, StandIn
from ..models.joint import JointModel, Model
from ..simulation.context import extrapolation_allowed
from ..simulation.log import SimulationLog, log_simulations, record_simulations
from .active_learning import ActiveLearner, Fit
from .budget import min_simulations
from .direct import DirectRuns
from .emulator.coordinates import Points, pair
from .frozen import FrozenSurrogate
from .options import SurrogateOptions
from .substitution import with_substitutes
from .surrogate import ALL_DESIGNS, Surrogate

_MOST_SURROGATES = 8
_TRIES = 8  # simulations, to find one that succeeds
_DRAWS = 1000  # of the posterior, among which nodes are chosen
_CAPACITY = 800  # nodes, so that the steps of a long campaign do not get ever slower
_SMALL_ERROR = 0.15  # noise units, which cost about 0.01 nats
_LEAST_WEIGHT = 0.01  # a rival model that looks beaten may only be badly interpolated


class Request(NamedTuple):
    """The designs and the parameter draws at which one surrogate has to be accurate."""

    designs: Tensor
    """The designs ``[K, D]``, as the model passes them to the surrogate."""
    params: list[Params] | None = None
    """Draws ``[N, *event]`` for each of its rival models, or None for its own prior."""
    weights: list[float] | None = None
    """How much each rival model matters, or None for its prior probability."""


class Refinement:
    """Working copies of the surrogates that a model calls, refined in rounds. The user's own are never disturbed.

    Args:
        model: an ``Experiment`` with a surrogate, or any model that calls ``RBFSurrogate``.
        adapt: gives a working copy's options from the surrogate's own, or None to use that surrogate as it is.
        budget: the simulations that all the copies share, and the unit of ``refine``'s ``stage``. With None, each
            has the budget of its own options.
        spent: simulations of that budget that have gone on something else.

    Attributes:
        model: the same model, predicting with the working copies as they stand.
    """

    def __init__(
        self,
        model: Model,
        adapt: Callable[[SurrogateOptions], SurrogateOptions | None],
        budget: int | None = None,
        spent: int = 0,
    ) -> None:
        self.original, self.adapt, self.budget, self.spent = model, adapt, budget, spent
        self.model = with_substitutes(model, self._substitute)
        self.copies: dict[Surrogate, Surrogate] = {}
        self.probes: dict[Surrogate, int] = defaultdict(int)
        """Simulations that showed the shape of a surrogate's outputs, so that a plain model could be traced."""
        self.restore: Callable[[Surrogate], None] | None = None
        """If set, a function that loads saved fits into each new working copy."""
        self._borrowed: dict[object, int] = {}
        self._examples: dict[Surrogate, Tensor] = {}
        self._calls: dict[Surrogate, list[Points]] | None = None
        self._direct: dict[Surrogate, DirectRuns] = {}
        self._is_direct = False

    @property
    def fits(self) -> list[Fit]:
        """The fits of all the working copies."""
        return [fit for working in self.copies.values() for fit in working.fits.values()]

    @property
    def num_simulations(self) -> int:
        """The true simulations behind ``model``, with those of any surrogate that is used as it is."""
        own = sum(working.num_simulations for working in self.copies.values())
        own += sum(len(runs.results) for runs in self._direct.values())
        return own + self.spent + sum(self.probes.values()) + sum(self._borrowed.values())

    def count_others(self, log: SimulationLog) -> None:
        """Add to ``num_simulations`` the other surrogates in ``log``: those that a simulator, noise or cost called."""
        own = [x.domain for fit in self.fits for x in fit]
        fits = ((fit, count) for fit, count in log.sources.items() if isinstance(fit, ActiveLearner))
        self._borrowed |= {fit: count for fit, count in fits if fit.domain not in own}

    @property
    def is_active(self) -> bool:
        """Whether the model calls a surrogate that can be refined. For a plain Pyro model, False until it is traced."""
        if not isinstance(self.original, ExperimentModel):
            return bool(self.copies)
        if isinstance(self.original.surrogate, Surrogate):
            return self._is_refined(self.original.surrogate)
        return any(rival.is_surrogate for rival in self.original.rivals)

    def require_active(self, bypassed: bool = False) -> None:
        """Raise ``ValueError`` unless a budget can be spent on the model's surrogates.

        ``bypassed`` says that the model ran a simulator outside its surrogates, which a budget cannot limit.
        """
        if self.is_active and not bypassed:
            return
        if getattr(self.original, "surrogate", None) is not None:
            raise ValueError("A budget needs a simulator to spend it on. Leave it out to search these results.")
        raise ValueError("A budget needs an Experiment, or a model whose simulators are all in an RBFSurrogate.")

    def refine(
        self,
        joint: JointModel,
        designs: Tensor,
        stage: float,
        posterior: ParticlePosterior | None = None,
        reselect: bool = True,
    ) -> bool:
        """Simulate until ``stage`` times the budget is spent in all, and return whether anything was run.

        Args:
            designs: ``[K, *design_shape]``, where the new nodes lie.
            stage: may exceed 1. A copy with one fit for each design spends ``stage`` times the budget at each design.
            posterior: new nodes lie among its particles. Without it, they cover each surrogate's own prior.
            reselect: whether a copy across designs repeats model selection. Since that takes most of a step's time,
                past stage 1 it is repeated only at whole stages, and only while the error is not small.
        """
        before = sum(x.num_simulations for x in self.copies.values())
        requests = self.requests(joint, designs, posterior)
        for surrogate, total in self._totals(requests, stage).items():
            working, (own, params, weights) = self.copies[surrogate], requests[surrogate]
            if not working.options.across_designs:
                working.refine(total, own.unique(dim=0), params, weights)
            elif total > working.num_simulations:
                _widen(working, own)
                for learner in working.fits.get(ALL_DESIGNS, ()):
                    learner.capacity = max(_CAPACITY, working.options.budget)
                    is_kept = not reselect or (stage > 1 and stage % 1 > 0)
                    learner.tolerated_error = math.inf if is_kept else _SMALL_ERROR * (stage > 1)
                working.refine(total, own, params and [_tiled(x, working.options.budget) for x in params], weights)
        return sum(x.num_simulations for x in self.copies.values()) > before

    def _totals(self, requests: Mapping[Surrogate, Request], stage: float) -> dict[Surrogate, int]:
        """For each surrogate, the number of simulations that each of its fits should have had by this ``stage``.

        Without a shared ``budget`` that is ``stage`` times the surrogate's own. With one, each first gets the fewest
        that it can be fitted on, and the rest is split in proportion to those. Probes count as spent.
        """
        copies = {surrogate: self._copy_of(surrogate) for surrogate in requests}
        if self.budget is None:
            fits = {
                x: 1 if copies[x].options.across_designs else len(requests[x].designs.unique(dim=0)) for x in copies
            }
            return {x: round(stage * copies[x].options.budget) - math.ceil(self.probes[x] / fits[x]) for x in copies}
        shared = {
            x: working.fits.get(ALL_DESIGNS) or working.new_fit(requests[x].designs) for x, working in copies.items()
        }
        learners, probes = (
            [learner for fit in shared.values() for learner in fit],
            self.spent + sum(self.probes.values()),
        )
        needed = min_simulations(learners, self.budget - probes, "budget") if learners else 0
        spent = probes + (sum(x.num_simulations for x in self.copies.values()) if self.fits else needed)
        spare = max(round(stage * self.budget) - spent, 0)
        own = {x: min_simulations(fit, self.budget) for x, fit in shared.items()}
        return {x: (working.num_simulations or own[x]) + spare * own[x] // needed for x, working in copies.items()}

    def requests(
        self, joint: JointModel, designs: Tensor, posterior: ParticlePosterior | None = None
    ) -> dict[Surrogate, Request]:
        """Find the inputs of each surrogate at ``designs`` [K, *design_shape], under ``posterior`` or the prior."""
        if not self.is_active:
            return {}
        params = weights = None
        if posterior is not None and posterior.data is not None:
            # With a few prior draws, in case a surrogate has put the posterior in the wrong place.
            pairs = zip(posterior.particles, joint.rivals)
            params = [join(take(x.params, slice(_DRAWS)), rival.sample_prior(_DRAWS // 50)) for x, rival in pairs]
            weights = posterior.log_joint.softmax(0).clamp_min(_LEAST_WEIGHT).tolist()
        if isinstance(own := getattr(self.original, "surrogate", None), Surrogate):
            return {
                own: Request(own.settings(cast(ExperimentModel, self.original)._run_designs(designs)), params, weights)
            }
        with self.tracing() as calls, joint.unvalidated():
            if posterior is None:  # a model that is only searched need not take different designs in one batch
                for design in designs:
                    joint.evaluate(design, [2], {})
                return {x: Request(torch.cat([y.design.unique(dim=0) for y in calls[x]])) for x in calls}
            for index, near in enumerate(params or [rival.sample_prior(_DRAWS) for rival in joint.rivals]):
                joint.predictive(*pair(joint.embed(index, _tiled(near, len(designs))), designs))
        found = {}
        for surrogate, points in ((x, reduce(Points.join, calls[x])) for x in calls):
            alone = [surrogate.rivals[0].own(points.params)] if len(surrogate.rivals) == 1 else None
            found[surrogate] = Request(points.design[torch.randperm(points.size)], alone)
        return found

    @contextmanager
    def tracing(self) -> Iterator[dict[Surrogate, list[Points]]]:
        """Record the inputs of each surrogate. A surrogate with no fit yet simulates once, and repeats that output."""
        before, self._calls = self._calls, defaultdict(list)
        try:
            with extrapolation_allowed():
                yield self._calls
        finally:
            self._calls = before

    @contextmanager
    def simulating(self) -> Iterator[None]:
        """Have ``model`` run the true simulators in place of the working copies, which must each be of one model."""
        before, self._is_direct = self._is_direct, True
        try:
            yield
        finally:
            self._is_direct = before

    def with_emulators(self, frozen: Mapping[StandIn, StandIn]) -> Model:
        """A copy of the model that calls ``frozen[surrogate]``, such as a cross-validation fold, for each surrogate."""
        return with_substitutes(self.original, lambda x: frozen.get(x) or self._substitute(x))

    def warn_if_coarse(self, weights: Tensor, remedy: str) -> None:
        """Warn if a working copy's median leave-one-out error is over one noise unit.

        Rival models with a tiny weight in ``weights`` [H] are ignored. So is a regression whose residuals the
        likelihood includes, since they only widen the posterior. ``remedy`` names the argument to raise.
        """
        model = self.original
        is_counted = isinstance(model, ExperimentModel) and model.surrogate is not None and model._runs is None
        is_counted &= type(getattr(model, "noise", None)) in (GaussianNoise, LogNormalNoise)
        errors = [
            float(learner.errors.median())
            for fit in self.fits
            for learner, weight in zip(fit, weights if len(fit) == len(weights) > 1 else [1.0] * len(fit))
            if weight > _LEAST_WEIGHT and not (is_counted and learner.emulator.hyperparameters.subspace)
        ]
        if errors and max(errors) > 1:
            message = f"Near the posterior the surrogate is off by about {max(errors):.2g} noise units. Raise {remedy}."
            warn(message, SurrogateWarning)

    def snapshot(self) -> Callable[[], None]:
        """Save the working copies' fits, and return a function that restores them."""
        saved = {x: {key: list(map(copy.copy, fit)) for key, fit in x.fits.items()} for x in self.copies.values()}

        def restore() -> None:
            for working in self.copies.values():
                working.fits = saved.get(working, {})

        return restore

    def _is_refined(self, surrogate: Surrogate) -> bool:
        return self.adapt(surrogate.options) is not None and all(x.simulator is not None for x in surrogate.rivals)

    def _copy_of(self, surrogate: Surrogate) -> Surrogate:
        """The working copy of ``surrogate``, which is made on first use."""
        if surrogate not in self.copies:
            options = self.adapt(surrogate.options) or surrogate.options
            is_late = self.restore is None and (len(self.copies) >= _MOST_SURROGATES or bool(self.fits))
            if options.across_designs and is_late:  # the model makes a new surrogate for each design
                raise ValueError(
                    "With a budget, the design must reach an RBFSurrogate as one argument, the first that has no "
                    "default and no prior. Its other arguments must stay the same from design to design."
                )
            self.copies[surrogate] = surrogate.working_copy(options)
            if self.restore is not None:
                self.restore(self.copies[surrogate])
        return self.copies[surrogate]

    def _substitute(self, surrogate: StandIn) -> StandIn:
        """The predictor that replaces ``surrogate`` now: its working copy, a recorder, true runs, or itself."""
        assert isinstance(surrogate, Surrogate)
        if not self._is_refined(surrogate):
            return _Unprojected(partial(self._borrow, surrogate))
        if self._calls is not None:
            return _Unprojected(partial(self._trace, surrogate, self._calls[surrogate]))
        if self._is_direct:
            return self._direct.setdefault(surrogate, DirectRuns(self._copy_of(surrogate)))
        return self._predictor(surrogate)

    def _predictor(self, surrogate: Surrogate) -> StandIn:
        working = self._copy_of(surrogate)
        return (
            FrozenSurrogate([x.emulator for x in working.fits[ALL_DESIGNS]])
            if working.options.across_designs
            else working
        )

    def _borrow(self, surrogate: Surrogate, params: Params, design: Tensor) -> Tensor:
        with log_simulations() as log:
            outputs = surrogate(params, design)
        self._borrowed |= log.sources
        return outputs

    def _trace(self, surrogate: Surrogate, calls: list[Points], params: Params, design: Tensor) -> Tensor:
        """Append the inputs to ``calls``, and return outputs of the right shape at the least cost in simulations."""
        record_simulations(0)
        calls.append(Points(params, design.detach()))
        if self._copy_of(surrogate).fits:
            return self._predictor(surrogate)(params, design)
        if surrogate not in self._examples:
            self._examples[surrogate] = self._probe(surrogate, params, design)
        return self._examples[surrogate].repeat_interleave(len(design), 0)

    def _probe(self, surrogate: Surrogate, params: Params, design: Tensor) -> Tensor:
        """The output ``[1, ...]`` of one simulation that succeeds."""
        working = self._copy_of(surrogate)
        for tried in range(1, _TRIES + 1):
            self.probes[surrogate] += 1
            try:
                with working.private():
                    output = working.node_runner.simulate(take(params, slice(1)), design[:1].detach())
                if finite_rows(output).all():
                    return output
            except SimulationError:
                if tried >= min(working.options.budget, _TRIES):
                    raise
            params = params | {x.site(name): y[tried:] for x in working.rivals for name, y in x.prior.example.items()}
        raise SimulationError(f"The first {_TRIES} simulations failed. Narrow the prior or mend the simulator.")


class _Unprojected:
    """A predictor as a ``StandIn`` that offers no sufficient statistics."""

    def __init__(self, predict: Callable[[Params, Tensor], Tensor]) -> None:
        self.predict = predict

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return self.predict(params, design)

    def projected(self, design: Tensor) -> None:
        return None


def _tiled(params: Params, count: int) -> Params:
    """``params`` [N, *event], repeated from the start until there are at least ``count`` rows."""
    return take(params, torch.arange(max(count, num_rows(params))) % num_rows(params))


def _widen(working: Surrogate, designs: Tensor) -> None:
    """Rebuild the fit across designs on its existing nodes, if some ``designs`` [K, D] lie far outside its range.

    A fit's coordinates are standardised over the designs that it was made for, so they do not suit such designs.
    """
    if (fit := working.fits.get(ALL_DESIGNS)) is None:
        return
    low, high = (known := fit[0].domain.pool.design).aminmax(dim=0)
    margin = (high - low) / 10
    outside = ((designs < low - margin) | (designs > high + margin) | ((designs <= 0) & (low > 0))).any(1)
    if outside.any():
        working.fits[ALL_DESIGNS] = working.new_fit(torch.cat([known[:768], designs[outside].repeat(256, 1)[:256]]))
        with working.private():
            for new, old in zip(working.fits[ALL_DESIGNS], fit):
                new.learn(old.nodes)

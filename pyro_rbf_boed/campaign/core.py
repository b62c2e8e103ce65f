"""The state of a campaign, and the operations on it of which its public methods are made."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import IntEnum

import numpy as np
import sklearn.cluster  # noqa: F401  (the first move of the particles would import it, and stall a live loop)
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from ..errors import BOEDWarning
from ..experiment.experiment import Experiment, ensure_surrogate
from ..experiment.space import design_space
from ..inference.drift import DriftingPosterior, parse_drift
from ..inference.likelihood import check_inferable, check_shared_latents
from ..inference.misfit import find_misfits
from ..inference.particles import ParticlePosterior
from ..inference.weighted import WeightedPosterior
from ..models.data import Data
from ..models.joint import JointModel, Model
from ..models.paths import LEAST_PATHS
from ..search.paths import with_bank
from ..simulation.context import extrapolation_allowed, run_context
from ..simulation.log import SimulationLog
from ..surrogate.options import SurrogateOptions
from ..surrogate.refinement import Refinement
from . import files
from .choosing import Batch, Request
from .history import Memory, Step, summarise
from .one_step import NUM_SURROGATE_DRAWS, Cost
from .paths import PathStep
from .settings import Settings
from .stepping import Stepper
from .stopping import imprecise, parse_precision

_SMALL_GAIN = 0.1  # nats
_PERSISTENCE = 1e-3  # the share of min_gain at which a precision is given up


class Stream(IntEnum):
    """The random streams that each step has, so that one call does not change the numbers of another."""

    SETUP, ASK, SEARCH, TELL, UNDO, DRIFT = range(6)


class CampaignCore:
    """The base class of ``Campaign``: its state, and the private operations behind its public methods.

    Every operation that draws random numbers or simulates must run inside a ``_transaction``.
    """

    def _start(self, model: Model, settings: Settings, cost: Cost | None, saved: files.Saved | None = None) -> None:
        """Set the state before any data: the design space, the surrogates' working copies and the prior's particles.

        If ``saved`` is given, the working copies start from the fits in that file.
        """

        def adapt(own: SurrogateOptions) -> SurrogateOptions:
            return replace(own, num_simulations=settings.budget or own.budget, tolerance=None, across_designs=True)

        self._settings, self._cost, self._direct = settings, cost, 0
        self._space = design_space(
            model, settings.bounds, settings.fixed, settings.log_scale, settings.constraints, settings.candidates
        )
        self._random = model if isinstance(model, Experiment) and model.random else None
        self._step: PathStep | None = None
        self._counted: dict[object, int] = {}
        if self._random is not None:
            with_bank(self._random, settings.budget or 10 * LEAST_PATHS, settings.seed, {})  # refuses what cannot run
            model = self._random.without_surrogate()
        model, spent = (
            (model, 0)
            if settings.budget is None or self._random
            else ensure_surrogate(model, settings.seed, self._space)
        )
        self._refinement = Refinement(model, adapt, settings.budget, spent)
        self._refinement.restore = saved.restore if saved else None
        self._steps: list[Step] = []
        self._paid = 0  # steps whose simulations are spent, undone ones among them
        self._earlier: WeightedPosterior | None = None
        self._best: Batch | None = None
        self._memory = Memory()
        self._asked: tuple[Tensor, float] | None = None
        with self._transaction(Stream.SETUP), self._refinement.tracing():
            designs = self._space.sample(4)
            labels = settings.observation_labels, settings.target
            joint = JointModel(self._refinement.model, self._space.for_model(designs[0]), *labels)
            check_inferable(joint)
            check_shared_latents(joint, joint.shaped(designs))
            self._precision = {} if settings.precision is None else parse_precision(joint, settings.precision)
            empty = (
                DriftingPosterior(joint, (), steps=parse_drift(joint, settings.drift))
                if settings.drift
                else WeightedPosterior(joint, ())
            )
            self._particles = empty.moved_to(ParticlePosterior.prior(joint, settings.num_particles))
        self._prior = summarise(self._particles)
        if self._random is not None:
            return
        if settings.budget is not None:
            self._refinement.require_active()
        if not self._refinement.is_active and getattr(getattr(model, "simulator", None), "batch_size", 0) == 1:
            message = "Each step will run the simulator some 100,000 times, one at a time. Give the campaign a budget."
            warn(message, BOEDWarning)

    def _is_precise(self) -> bool:
        if not self._precision:
            return False
        with self._transaction(Stream.SETUP):
            return not imprecise(self._particles, self._precision)

    def _is_exhausted(self) -> bool:
        """Whether the highest one-step EIG in the campaign's space is under ``min_gain``.

        With a ``precision`` the threshold is a thousandth of that. A surrogate that has no fit yet gives False.
        """
        threshold = self._settings.min_gain * (_PERSISTENCE if self._precision else 1)
        if self._asked is not None and self._asked[1] >= threshold:
            return False
        if self._random is not None:
            return self._memory.last_gain < threshold
        if not threshold or (self._refinement.is_active and not self._refinement.fits):
            return False
        with self._transaction(Stream.ASK):
            return self._best_single().gain < threshold

    def _best_single(self) -> Batch:
        """The design in the campaign's own space with the highest gain, whatever its cost. It is sought once a step."""
        if self._best is None:
            self._best = self._choose(Request(self._space), self._ahead())
        return self._best

    def _choose(self, request: Request, posterior: WeightedPosterior) -> Batch:
        with seeded(self._seed(Stream.SEARCH)):
            if self._refinement.is_active:
                return request.choose(posterior, num_draws=NUM_SURROGATE_DRAWS)
            is_usual = request.is_single(self._space, self._cost)
            return request.choose(posterior, finalists=self._memory.finalists if is_usual else None)

    def _ahead(self) -> WeightedPosterior:
        """The distribution of the parameters at the next measurement: the posterior, after one step of any drift."""
        if not self._particles.drifts:
            return self._particles
        with seeded(self._seed(Stream.DRIFT)):
            return self._particles.advanced()

    def _propose(self, request: Request) -> Batch:
        """Refine any surrogates, and then choose the designs of ``request``, for a model that has a likelihood."""
        ahead = self._ahead()
        if self._refinement.is_active:
            spent, ahead = self._refinement.num_simulations, self._stepper.prepare(ahead, request)
            self._best = self._best if self._refinement.num_simulations == spent else None
            self._particles = self._particles if ahead.drifts else ahead
        batch = self._best_single() if request.is_single(self._space, None) else self._choose(request, ahead)
        if request.is_single(self._space, self._cost):
            # After a large gain the landscape is another. Candidates are all scored again in any case.
            is_kept = batch.gain < _SMALL_GAIN or self._space.listed.candidates is not None
            self._memory = self._memory._replace(proposed=batch.finalists[: None if is_kept else 0])
        return batch

    def _propose_on_paths(self, request: Request) -> Batch:
        """Choose one design for a random simulator, on a new bank of its runs, and repeat it to fill the batch."""
        self._step = self._new_step(self._particles, len(self._steps))
        design, gain = self._step.choose(request.space, request.cost)
        best = gain if request.space is self._space else math.inf  # the paths tell nothing of designs beyond the limits
        if best < self._settings.min_gain and request.cost is not None:
            best = self._step.choose(request.space, None)[1]
        self._memory = self._memory._replace(last_gain=best)
        return Batch(design.repeat(request.size, 1), max(gain, 0.0), design[None])

    def _warn_once(self, kind: str, message: str, category: type[BOEDWarning]) -> None:
        if kind not in self._memory.warned:
            warn(message, category)
            self._memory = self._memory._replace(warned=[*self._memory.warned, kind])

    def _test_fit(self) -> dict[str, str]:
        """Test all the data for misfit, and keep what is found."""
        found = {} if self._particles.drifts else find_misfits(self._particles.resampled)
        self._memory = self._memory._replace(misfits=found)
        return found

    def _absorb(self, before: WeightedPosterior, new: Data) -> tuple[WeightedPosterior, bool]:
        """The posterior ``before`` updated with ``new`` data, and whether they failed the predictive check."""
        if self._random is None:
            return self._stepper.absorb(before, new)
        if (step := self._step) is None:
            step = self._new_step(before, len(self._steps))
            if self._asked is not None:  # a file holds no paths, so those of the last ask are made again
                step.choose(self._space, self._cost)
        after, surprising = step.absorb(new)
        return before.moved_to(after), surprising

    def _new_step(self, before: WeightedPosterior, number: int) -> PathStep:
        assert self._random is not None
        seed = int(np.random.SeedSequence([self._settings.seed, number]).generate_state(1)[0]) // 2
        return PathStep(self._random, before.resampled, self._settings.budget, seed)

    def _replayed(self, data: Data, sizes: list[int]) -> WeightedPosterior:
        """Recompute the posterior from the prior, on the first ``sum(sizes)`` observations of ``data``.

        ``sizes`` holds the number of observations in each step. The steps are replayed one by one with drift or a
        random simulator, and are otherwise tempered in together.
        """
        posterior = self._particles.moved_to(ParticlePosterior.prior(self._particles.joint, self._particles.size))
        if sizes and self._random is None and not posterior.drifts:
            return posterior.tempered(data.take(slice(sum(sizes))))
        for number, rows in enumerate(torch.arange(sum(sizes)).split(sizes) if sizes else ()):
            if self._random is None:
                posterior = posterior.advanced().updated(data.take(rows))
            else:
                posterior = posterior.moved_to(self._new_step(posterior, number).absorb(data.take(rows))[0])
        return posterior

    @property
    def _stepper(self) -> Stepper:
        return Stepper(self._refinement, self._space, self._paid)

    def _seed(self, stream: Stream) -> int:
        return int(np.random.SeedSequence([self._settings.seed, len(self._steps), stream]).generate_state(1)[0])

    @contextmanager
    def _transaction(self, stream: Stream) -> Iterator[None]:
        """Run the block as a transaction, on a random ``stream`` of this step's own.

        An error restores the campaign and the surrogates' working copies.
        """
        state, restore = dict(vars(self)), self._refinement.snapshot()
        try:
            with run_context(self._seed(stream), self._settings.num_particles) as log, extrapolation_allowed():
                yield
                log.warn_of_failures("The posterior counts such parameters as impossible.")
        except BaseException:
            vars(self).update(state)
            restore()
            raise
        self._direct += log.direct + self._count_paths(log)
        self._refinement.count_others(log)

    def _count_paths(self, log: SimulationLog) -> int:
        """The number of a random simulator's runs in ``log`` that no earlier call has counted."""
        banks = {key: count for key, count in log.sources.items() if key is not None and self._random is not None}
        new = sum(count - self._counted.get(key, 0) for key, count in banks.items())
        self._counted = banks or self._counted
        return new

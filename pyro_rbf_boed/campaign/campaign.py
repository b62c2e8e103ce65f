"""Sequential Bayesian experimental design, with an ask-and-tell interface."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import isolated, seeded
from .._utils.memory import check_draws
from .._utils.tensors import Labelled, Numbers, check_count
from ..errors import BOEDWarning, DataWarning, NotApplicableError
from ..experiment.experiment import Experiment, ensure_surrogate
from ..experiment.space import design_space, encode_candidates
from ..inference.drift import DriftingPosterior, parse_drift
from ..inference.likelihood import check_inferable, check_shared_latents
from ..inference.misfit import find_misfits, is_due
from ..inference.particles import ParticlePosterior
from ..inference.posterior import Posterior
from ..inference.weighted import WeightedPosterior
from ..models.data import Data, Observations, as_repeats, awaits_a_run, check_same_rows, parse_data, parse_designs
from ..models.joint import JointModel, Model
from ..models.paths import LEAST_PATHS
from ..models.structure import Labels
from ..outputs.observations import is_ambiguous
from ..plots import plot_campaign
from ..search.paths import with_bank
from ..simulation.context import extrapolation_allowed, run_context
from ..simulation.log import SimulationLog
from ..space.constraints import Constraint, as_list
from ..space.labels import name_design
from ..space.variables import Bounds, Ranges
from ..surrogate.options import SurrogateOptions
from ..surrogate.refinement import Refinement
from . import files
from .choosing import Batch, Request
from .history import Memory, Step, summarise, tabulate
from .limits import limited_space
from .one_step import NUM_SURROGATE_DRAWS, Cost
from .paths import PathStep
from .settings import Settings
from .stepping import Stepper
from .stopping import Precision, imprecise, parse_precision

_EXHAUSTED = "exhausted"  # the kind of warning that more data would add little
_SMALL_GAIN = 0.1  # nats
_PERSISTENCE = 1e-3  # the share of min_gain at which a precision is given up


class Campaign:
    """Adaptive design: ``ask`` for a design, measure, and ``tell`` the result. The posterior is kept as particles.

    Args:
        experiment: an ``Experiment``, or a Pyro model whose latents all the observations share. With a surrogate, its
            ``num_simulations`` is the budget of each step, and one surrogate follows the posterior across the designs.
        seed: the same seed and data give the same designs.
        budget: true simulations for each step, in place of a surrogate's own. A bare ``Experiment`` gets a surrogate.
            A random one runs that many new paths at each step, by default 2000.
        target: the latent or derived sites to learn about; by default every latent.
        cost: a function of one design. ``ask`` then maximises the gain for each unit of cost.
        min_gain: once no design would gain this many nats, the campaign is ``finished``, and ``ask`` warns once.
        precision: the posterior standard deviation at which it is ``finished``: one for all the targets, or a dict by
            site. Then it gives up only at a thousandth of ``min_gain``.
        drift: for each parameter that changes, the standard deviation of its random walk from one ``tell`` to the
            next. The ``posterior`` is then that of the values at the last ``tell``.
        num_particles: for each rival model.
        observation_labels: the observed sites of a plain model.
        bounds, fixed, log_scale, constraints, candidates: as in ``optimize_design``.

    >>> from pyro_rbf_boed import problems
    >>> campaign = Campaign(problems.linear_gaussian(num_points=1))
    >>> campaign.tell([1.0], [0.3])
    >>> campaign.ask()  # the other end of the line
    tensor([-1.], dtype=torch.float64)
    """

    def __init__(
        self,
        experiment: Model,
        seed: int = 0,
        *,
        budget: int | None = None,
        target: Labels = None,
        cost: Cost | None = None,
        min_gain: float = 0.01,
        precision: Precision | None = None,
        drift: Mapping[str, Numbers] | None = None,
        num_particles: int = 3000,
        observation_labels: Labels = "y",
        bounds: Bounds | None = None,
        fixed: Mapping[str, float | str] | None = None,
        log_scale: Sequence[str] = (),
        constraints: Sequence[Constraint] = (),
        candidates: Labelled | None = None,
    ) -> None:
        bounds, numbers = encode_candidates(experiment, bounds, candidates)
        search = bounds, None if fixed is None else dict(fixed), log_scale, as_list(constraints), numbers
        settings = Settings(
            seed, budget, num_particles, min_gain, target, observation_labels, *search, precision, drift
        )
        self._start(experiment, settings, cost)

    def _start(self, model: Model, settings: Settings, cost: Cost | None, saved: files.Saved | None = None) -> None:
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
        with self._transaction(0), self._refinement.tracing():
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

    @property
    def posterior(self) -> Posterior:
        """The posterior given all the data so far, with their ``log_evidence``."""
        return self._particles.resampled.to_posterior(self.num_simulations)

    @property
    def num_simulations(self) -> int:
        """The number of true simulations that the campaign has used."""
        return self._direct + self._refinement.num_simulations

    @property
    def expected_gain(self) -> float | None:
        """The EIG, in nats, of what ``ask`` last proposed; None before that, and after a ``tell`` or an ``undo``."""
        return None if self._asked is None else self._asked[1]

    @property
    def finished(self) -> bool:
        """Whether no single measurement would gain ``min_gain``, whatever it costs; or the ``precision`` is reached.

        Between a ``tell`` and the next ``ask`` this makes that ``ask``'s search, which is then not repeated. It spends
        none of a budget: a surrogate serves as it stands, and a random simulator keeps the verdict of its last ``ask``.
        """
        with isolated():
            return self._is_precise() or self._is_exhausted()

    @property
    def misfits(self) -> dict[str, str]:
        """What the last test of all the data found, if anything: a sentence, under "prior", "drift" or "noise"."""
        return dict(self._memory.misfits)

    def _is_precise(self) -> bool:
        if not self._precision:
            return False
        with self._transaction(0):
            return not imprecise(self._particles, self._precision)

    def _is_exhausted(self) -> bool:
        """Whether the best gain in the campaign's own space is under the threshold."""
        threshold = self._settings.min_gain * (_PERSISTENCE if self._precision else 1)
        if self._asked is not None and self._asked[1] >= threshold:
            return False
        if self._random is not None:
            return self._memory.last_gain < threshold
        if not threshold or (self._refinement.is_active and not self._refinement.fits):
            return False
        with self._transaction(1):
            return self._best_single().gain < threshold

    def _best_single(self) -> Batch:
        """The design in the campaign's own space with the highest gain, whatever its cost. It is sought once a step."""
        if self._best is None:
            self._best = self._choose(Request(self._space), self._ahead())
        return self._best

    def _choose(self, request: Request, posterior: WeightedPosterior) -> Batch:
        with seeded(self._seed(2)):
            if self._refinement.is_active:
                return request.choose(posterior, num_draws=NUM_SURROGATE_DRAWS)
            is_usual = request.is_single(self._space, self._cost)
            return request.choose(posterior, finalists=self._memory.finalists if is_usual else None)

    def _ahead(self) -> WeightedPosterior:
        """The distribution of the parameters at the next measurement."""
        if not self._particles.drifts:
            return self._particles
        with seeded(self._seed(5)):
            return self._particles.advanced()

    def named_design(self, design: Labelled) -> dict[str, object]:
        """One ``design``, such as ``ask`` returns, as a dict of floats, ints and options."""
        designs, _ = parse_designs(self._particles.joint, design, self._variables)
        if len(designs) != 1:
            raise ValueError(f"named_design takes one design, not {len(designs)}.")
        return name_design(designs[0], self._variables or self._space.variables)

    @isolated()
    def ask(
        self,
        count: int | None = None,
        *,
        pending: Labelled | None = None,
        bounds: Bounds | None = None,
        fixed: Mapping[str, float | str] | None = None,
        constraints: Sequence[Constraint] = (),
        candidates: Labelled | None = None,
    ) -> Tensor:
        """Propose the next design ``[D]`` by its one-step EIG; or ``count`` to measure together, ``[count, D]``.

        For a random simulator those are replicates of one design, and ``expected_gain`` is that of the first.

        Args:
            pending: designs ``[p, D]`` whose results are still to come. The proposal adds the most to what those will
                teach, and ``expected_gain`` is what it adds.
            bounds, fixed, constraints, candidates: limits for this step only, within the campaign's own.
        """
        check_count("count", size := 1 if count is None else count)
        check_draws(size * self._settings.num_particles, name="particles, over the batch,")
        space, limits = self._space, (bounds, fixed, as_list(constraints), candidates)
        if any(x is not None for x in (bounds, fixed, candidates)) or limits[2]:
            space = limited_space(self._refinement.original, self._settings, space, *limits)
        request = Request(space, self._cost, size, self._read_pending(pending))
        with self._transaction(1):
            batch = self._propose(request) if self._random is None else self._propose_on_paths(request)
        self._asked = (designs := space.with_sorted_rows(batch.designs)), batch.gain
        if _EXHAUSTED not in self._memory.warned and self._is_exhausted():
            message = f"More data would add little: the best next step gains about {batch.gain:.2g} nats."
            self._warn_once(_EXHAUSTED, message, BOEDWarning)
        restored = torch.stack(list(map(self._space.restore, designs)))
        return restored[0] if count is None else restored

    def _read_pending(self, pending: Labelled | None) -> Tensor | None:
        """The ``pending`` designs as flat rows ``[p, D]``; None if there are none."""
        if pending is None or (isinstance(pending, Sized) and getattr(pending, "ndim", None) != 0 and not len(pending)):
            return None
        if self._random is not None:
            raise NotApplicableError("A random simulator has no likelihood, by which to allow for pending designs.")
        return (
            parse_designs(self._particles.joint, pending, self._variables)[0].double().view(-1, len(self._space.names))
        )

    def _propose(self, request: Request) -> Batch:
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

    @isolated()
    def tell(self, design: Labelled, y: Observations) -> None:
        """Update the posterior with ``y`` [T] measured at any ``design`` [D].

        A batch is ``[K, T]``, from designs ``[K, D]`` or as repeats at one design. Repeats of a single reading may be a
        flat list. Both may be labelled, and a NaN or masked reading is missing, as in ``infer``. Data that fail a
        posterior-predictive check get a ``DataWarning``, and so do ``misfits`` that build up. If the call raises, as
        for impossible data, the campaign is left unchanged.
        """
        joint = self._particles.joint
        designs, batched = parse_designs(joint, design, self._variables)
        check_same_rows(design, y)
        early = None if awaits_a_run(joint, y, batched) else parse_data(joint, designs, y, batched)
        with self._transaction(3):
            if joint.experiment is None:
                with self._refinement.tracing():
                    check_shared_latents(joint, designs)
            self._earlier = self._particles
            before = self._stepper.visit(self._ahead(), designs)
            new = early or parse_data(joint, designs, y, batched)
            new = new if batched or is_ambiguous(y, batched) else as_repeats(joint, new)
            self._particles, surprising = self._absorb(before, new)
            proposed = self._asked is not None and torch.equal(joint.shaped(self._asked[0]), new.designs)
            gain = self._asked[1] if self._asked and proposed else math.nan
            step = Step(len(new.designs), gain, surprising, self._particles.log_evidence, summarise(self._particles))
            self._memory = self._memory.after_update(has_moved=not self._particles.age)
            if is_due(0 if before.data is None else len(before.data.designs), len(new.designs)):
                for kind, message in self._test_fit().items():
                    self._warn_once(kind, message, DataWarning)
        self._steps, self._paid = [*self._steps, step], self._paid + 1
        self._asked = self._step = self._best = None

    def _test_fit(self) -> dict[str, str]:
        """Test all the data for misfit, and keep what is found."""
        found = {} if self._particles.drifts else find_misfits(self._particles.resampled)
        self._memory = self._memory._replace(misfits=found)
        return found

    def _absorb(self, before: WeightedPosterior, new: Data) -> tuple[WeightedPosterior, bool]:
        """The posterior given the ``new`` data too, and whether those were surprising."""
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

    @isolated()
    def undo(self) -> None:
        """Take back the last ``tell``. Its simulations are kept."""
        if not self._steps or (data := self._particles.data) is None:
            raise ValueError("There is nothing to undo.")
        with self._transaction(4):
            if self._earlier is not None:
                self._particles = self._earlier.reweighted() if self._refinement.fits else self._earlier
            else:
                self._particles = self._replayed(data, [step.size for step in self._steps[:-1]])
            self._memory = Memory(warned=self._memory.warned, misfits=self._memory.misfits)
            if self._memory.misfits:
                self._test_fit()
        self._steps = self._steps[:-1]
        self._asked = self._earlier = self._step = self._best = None

    def _replayed(self, data: Data, sizes: list[int]) -> WeightedPosterior:
        """The posterior after steps that take in the first of the ``data``, so many at a time."""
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
    def _variables(self) -> Ranges:
        """The variables by which a measured design is read. It need not lie within the campaign's own bounds."""
        experiment = self._particles.joint.experiment
        return (experiment.bounds if experiment else {}) or (self._space.variables if self._space.is_named else {})

    @property
    def _stepper(self) -> Stepper:
        return Stepper(self._refinement, self._space, self._paid)

    def _seed(self, stream: int) -> int:
        return int(np.random.SeedSequence([self._settings.seed, len(self._steps), stream]).generate_state(1)[0])

    @contextmanager
    def _transaction(self, stream: int) -> Iterator[None]:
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
        """How many runs in ``log`` are paths that no earlier call has counted."""
        banks = {key: count for key, count in log.sources.items() if key is not None and self._random is not None}
        new = sum(count - self._counted.get(key, 0) for key, count in banks.items())
        self._counted = banks or self._counted
        return new

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each observation: its step, design and values, and the posterior after that step.

        The design variables and the outputs keep their names. Any other column of the same name gets an underscore.
        """
        return tabulate(self._steps, self._particles, self._variables or self._space.variables)

    def plot(self) -> Figure:
        """Plot each parameter's credible interval after each step, and each step's expected gain."""
        gains = [step.expected_gain for step in self._steps]
        return plot_campaign([self._prior, *(step.summary for step in self._steps)], gains)

    def save(self, path: str | os.PathLike) -> None:
        """Write the campaign, without its model and its functions, to an ``.npz`` file."""
        counts = self._direct, self._paid
        state = files.State(self._settings, self._cost is not None, self._steps, self._asked, *counts, self._memory)
        with self._transaction(0):
            files.save(path, state, self._particles, self._refinement)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        experiment: Model,
        *,
        cost: Cost | None = None,
        constraints: Sequence[Constraint] = (),
    ) -> "Campaign":
        """Resume a campaign exactly where ``save`` left it.

        ``experiment``, any ``cost`` and any ``constraints`` that are functions must be as before.
        """
        saved, self = files.Saved(path), cls.__new__(cls)
        if saved.state.has_cost and cost is None:
            raise ValueError(f"The campaign in {path} has a cost, which a file cannot hold. Pass it as cost=.")
        settings = replace(saved.state.settings, constraints=[*saved.state.settings.constraints, *constraints])
        if len(settings.functions) < saved.num_functions:
            raise ValueError(
                f"The campaign in {path} has constraints that are functions, which a file cannot hold. Pass all "
                f"{saved.num_functions} as constraints=."
            )
        self._start(experiment, settings, cost, saved)
        with self._transaction(0):
            self._particles = saved.posterior(self._particles, self._refinement)
        self._refinement.restore = None
        _, _, self._steps, self._asked, self._direct, self._paid, self._memory = saved.state
        return self

    def __repr__(self) -> str:
        return f"Campaign after {len(self._steps)} steps and {self.num_simulations:,} simulations\n{self.posterior!r}"

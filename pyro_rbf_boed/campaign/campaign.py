"""Sequential Bayesian experimental design, with an ask-and-tell interface."""

import math
import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .._utils.isolation import isolated
from .._utils.memory import check_draws
from .._utils.tensors import Labelled, Numbers, check_count
from ..errors import BOEDWarning, DataWarning, NotApplicableError
from ..experiment.space import encode_candidates
from ..inference.likelihood import check_shared_latents
from ..inference.misfit import is_due
from ..inference.posterior import Posterior
from ..models.data import Observations, as_repeats, awaits_a_run, check_same_rows, parse_data, parse_designs
from ..models.joint import Model
from ..models.structure import Labels
from ..outputs.observations import is_ambiguous
from ..plots import plot_campaign
from ..space.constraints import Constraint, as_list
from ..space.labels import name_design
from ..space.variables import Bounds, Ranges
from . import files
from .choosing import Request
from .core import CampaignCore, Stream
from .history import Memory, Step, summarise, tabulate
from .limits import limited_space
from .one_step import Cost
from .settings import Settings
from .stopping import Precision

_EXHAUSTED = "exhausted"  # the kind of warning that more data would add little


class Campaign(CampaignCore):
    """Adaptive design: ``ask`` for a design, measure, and ``tell`` the result. The posterior is kept as particles.

    Args:
        experiment: an ``Experiment``, or a Pyro model whose latents all the observations share. With a surrogate, its
            ``num_simulations`` is the budget of each step, and one surrogate follows the posterior across the designs.
        seed: the same seed and data give the same designs.
        budget: true simulations for each step, in place of a surrogate's own. A bare ``Experiment`` gets a surrogate.
            A random simulator makes that many new runs at each step, by default 2000.
        target: the latent or derived sites to learn about; by default every latent.
        cost: a function of one design. ``ask`` then maximises the gain for each unit of cost.
        min_gain: once no design would gain this many nats, the campaign is ``finished``, and ``ask`` warns once.
        precision: the posterior standard deviation at which it is ``finished``: one for all the targets, or a dict by
            site. Short of that precision, it then finishes only when the gain is under a thousandth of ``min_gain``.
        drift: for each parameter that changes, the standard deviation of its random walk from one ``tell`` to the
            next. The ``posterior`` is then that of the values at the last ``tell``.
        num_particles: the number of particles for each rival model.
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
        """Whether to stop: no single measurement would gain ``min_gain``, whatever it costs, or ``precision`` is met.

        The gain is not too small while the designs that ``ask`` last proposed, such as a batch, gain that much
        together. Otherwise this property searches for the best design, and a following ``ask`` without arguments can
        reuse the result. No budget is spent: a surrogate is used without refinement, and a random simulator keeps the
        gain that its last ``ask`` found.
        """
        with isolated():
            return self._is_precise() or self._is_exhausted()

    @property
    def misfits(self) -> dict[str, str]:
        """The result of the last goodness-of-fit test of all the data; empty if it found nothing.

        The key is the kind of misfit, ``"prior"``, ``"drift"`` or ``"noise"``, and the value describes it.
        """
        return dict(self._memory.misfits)

    def named_design(self, design: Labelled) -> dict[str, object]:
        """Convert one ``design``, such as ``ask`` returns, to a dict from each variable's name to its value."""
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

        For a random simulator a batch holds replicates of one design, and ``expected_gain`` is that of the first.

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
        with self._transaction(Stream.ASK):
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
        with self._transaction(Stream.TELL):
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

    @isolated()
    def undo(self) -> None:
        """Take back the last ``tell``. Its simulations are kept."""
        if not self._steps or (data := self._particles.data) is None:
            raise ValueError("There is nothing to undo.")
        with self._transaction(Stream.UNDO):
            if self._earlier is not None:
                self._particles = self._earlier.reweighted() if self._refinement.fits else self._earlier
            else:
                self._particles = self._replayed(data, [step.size for step in self._steps[:-1]])
            misfits = self._test_fit() if self._memory.misfits else {}
            warned = [kind for kind in self._memory.warned if kind == _EXHAUSTED or kind in misfits]
            self._memory = Memory(warned=warned, misfits=misfits)
        self._steps = self._steps[:-1]
        self._asked = self._earlier = self._step = self._best = None

    @property
    def _variables(self) -> Ranges:
        """The variables by which to parse a measured design, which need not lie within the campaign's own bounds."""
        experiment = self._particles.joint.experiment
        return (experiment.bounds if experiment else {}) or (self._space.variables if self._space.is_named else {})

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
        with self._transaction(Stream.SETUP):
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
        settings = replace(saved.state.settings, constraints=[*saved.state.settings.constraints, *as_list(constraints)])
        if len(settings.functions) < saved.num_functions:
            raise ValueError(
                f"The campaign in {path} has constraints that are functions, which a file cannot hold. Pass all "
                f"{saved.num_functions} as constraints=."
            )
        self._start(experiment, settings, cost, saved)
        with self._transaction(Stream.SETUP):
            self._particles = saved.posterior(self._particles, self._refinement)
        self._refinement.restore = None
        _, _, self._steps, self._asked, self._direct, self._paid, self._memory = saved.state
        return self

    def __repr__(self) -> str:
        return f"Campaign after {len(self._steps)} steps and {self.num_simulations:,} simulations\n{self.posterior!r}"

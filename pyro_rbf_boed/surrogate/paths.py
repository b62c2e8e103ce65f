"""The surrogate of a random simulator: a bank of its runs, which are called paths."""

import copy
import math
from collections.abc import Hashable
from dataclasses import fields, replace
from itertools import zip_longest
from typing import NamedTuple, Self

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import isolated, seeded
from .._utils.memory import check_memory
from .._utils.tensors import Labelled, Params, as_matrix, as_rows, finite_rows, join, num_rows, take
from ..distributions.density import Density
from ..distributions.noise_model import NoiseModel
from ..eig.regression import held_out
from ..eig.result import NINE_IN_TEN
from ..errors import NotApplicableError, SurrogateWarning
from ..implicit.bound import Smoother
from ..models.experiment_model import ExperimentModel
from ..models.joint import JointModel
from ..models.paths import LEAST_PATHS, PathSample, PathSource
from ..models.rivals import MODEL
from ..rbf.nodes import nearest
from ..simulation.context import run_context, scoring
from ..simulation.failures import MAX_FAILED_SHARE, check_failed_share
from ..simulation.log import Failure, log_simulations, record_simulations
from ..simulation.seeds import SEED, draw_seeds
from ..space.variables import Choice, split_rows
from .emulator.coordinates import draw_designs
from .keys import find_key
from .options import SurrogateOptions
from .path_checks import REPEATS, check_seeds_matter, with_pairs
from .report import SurrogateReport
from .runner import NodeRunner
from .surrogate import ALL_DESIGNS

DEFAULT_PATHS = 2000
_BLOCK = 250  # draws from one seed, so that a larger budget begins with the runs of a smaller one
_NEAR = 60  # runs, whose failures stand for those of a design between them
_HELD_OUT = 4  # one path in so many
_MOST_FITTED = 64
_APPLICABLE = "num_simulations", "seed", "across_designs", "executor", "store", "batch_size", "workers", "timeout"


class Paths(NamedTuple):
    """N runs of a random simulator, at draws from the prior."""

    latents: Params
    """The experiment's sites, each ``[N, *event]``."""
    settings: Tensor
    """``[N, D]``: each run's design, without a readout's rows."""
    records: Tensor
    """``[N, ...]``: all the outputs, NaN for a run that failed."""
    failures: tuple[Failure, ...] = ()

    def join(self, other: "Paths") -> "Paths":
        """These runs followed by the ``other`` ones."""
        tensors = (torch.cat(pair) for pair in zip(self[1:3], other[1:3]))
        return Paths(join(self.latents, other.latents), next(tensors), next(tensors), self.failures + other.failures)


class PathBank(PathSource):
    """The surrogate of a random simulator: a bank of its runs, called paths, at draws from the prior.

    ``with_surrogate`` makes one for an experiment with ``random=True``, and keeps it as ``experiment.surrogate``.
    Nothing is interpolated: posteriors are regressed on the runs, and give a lower bound on the EIG. ``report``
    estimates its error, and ``num_simulations`` counts the runs.

    The bank spends its budget each time that it meets new settings, which are a design without a readout's rows. With
    ``across_designs`` it spends it once, over the whole design box. Every choice of rows reads the same runs.

    Attributes:
        options: the ``SurrogateOptions`` that it was made with.
        fits: the runs so far, in one set for each of the settings that it has met, and one for runs across designs.
        discarded: the number of runs that were dropped because the simulator changed.
    """

    def __init__(self, model: ExperimentModel, options: SurrogateOptions) -> None:
        if idle := [
            x.name for x in fields(options) if x.name not in _APPLICABLE and getattr(options, x.name) != x.default
        ]:
            raise ValueError(f"{idle} are options of an RBF surrogate. A random simulator's is a bank of its runs.")
        if options.num_simulations is None:
            options = replace(options, num_simulations=DEFAULT_PATHS)
        if options.budget < LEAST_PATHS:
            raise ValueError(f"A random simulator needs a budget of at least {LEAST_PATHS} runs, not {options.budget}.")
        self.model, self.options, self.rivals = model._on(None), options, model.rivals
        self.variables, self.node_runner = split_rows(model.bounds)[0], NodeRunner(model.rivals, options)
        if options.across_designs and not model.bounds:
            raise ValueError("across_designs=True needs the bounds of the design variables.")
        check_memory(f"A bank of {options.budget:,} runs", 1000 * options.budget)
        self.fits: dict[bytes, Paths] = {}
        self.fitted: dict[Hashable, object] = {}
        self.discarded = 0
        self._last: tuple[Hashable, tuple[PathSample, Tensor]] | None = None

    @property
    def num_simulations(self) -> int:
        """The number of true simulations that the bank has run."""
        return self.discarded + sum(len(paths.records) for paths in self.fits.values())

    @property
    def simulated(self) -> Tensor:
        """The settings ``[N, D]`` of all the runs."""
        return torch.cat([paths.settings for paths in self.fits.values()])

    def draw(self, count: int, stream: int = 0) -> Params:
        """Draw ``count`` parameter sets from the prior, with a simulator seed for each under the key ``SEED``.

        Each ``stream`` gives different draws. The first few come in pairs that differ only in their seeds, to check
        that the simulator is random.
        """
        blocks = []
        for block in range(math.ceil(count / _BLOCK)):
            with seeded(int(np.random.SeedSequence([self.options.seed, stream, block]).generate_state(1)[0])):
                blocks.append(self.model.prior.sample(_BLOCK) | {SEED: draw_seeds(_BLOCK)})
        draws = {name: torch.cat([block[name] for block in blocks])[:count] for name in blocks[0]}
        return {name: x if name == SEED else with_pairs(x) for name, x in draws.items()}

    def plan(self, settings: Tensor | None) -> tuple[Params, Tensor]:
        """The prior draws and settings ``[N, D]`` of one budget of runs: at ``settings`` [D], or with None the box."""
        count = self.options.budget
        with seeded(self.options.seed):
            return self.draw(count), draw_designs(count, self.variables) if settings is None else settings.expand(
                count, -1
            )

    @isolated()
    def simulate(self, draws: Params, settings: Tensor) -> Paths:
        """Run the simulator at some ``draws`` and ``settings`` [N, D], through the workers and the store."""
        parts: list[Tensor] = []
        settings = with_pairs(settings)
        which, order = draws.get(MODEL) if self.model.model_names else None, []
        with poutine.block(), torch.no_grad(), log_simulations() as log:
            for index, rival in enumerate(self.rivals):
                if len(rows := torch.arange(len(settings)) if which is None else (which == index).nonzero()[:, 0]):
                    own = take(rival.own(draws) | {SEED: draws[SEED]}, rows)
                    parts.append(
                        self.node_runner.run(rival, own, settings[rows], parts[0].shape[1:] if parts else None)
                    )
                    order.append(rows)
        records = torch.cat(parts)[torch.cat(order).argsort()]
        if (selection := self.model._selection) is not None:
            selection.check_record(records.shape[1:])
        check_seeds_matter(as_rows(records))
        return Paths({name: draws[name] for name in self.model.prior}, settings, records, tuple(log.examples))

    def add(self, paths: Paths, across: bool) -> None:
        """Add ``paths`` to the bank: as runs across designs if ``across``, and otherwise under their one setting."""
        key = ALL_DESIGNS if across else find_key(paths.settings[0], self.fits)
        self.fits[key] = self.fits[key].join(paths) if key in self.fits else paths

    def observed_by(self, noise: NoiseModel) -> Self:
        """A bank that shares these runs, and observes them with other ``noise``."""
        bank = copy.copy(self)
        bank.model, bank.fitted, bank._last = self.model._on(None), {}, None
        bank.model._noise = noise
        return bank

    def pooled(self) -> "PathBank":
        """A new bank with all these runs merged into one set across designs."""
        bank = PathBank(self.model, self.options)
        for paths in self.fits.values():
            bank.add(paths, True)
        return bank

    def paths(self, design: Tensor, across: bool = False) -> tuple[bytes, Paths]:
        """The key in ``fits`` and the runs that serve ``design`` [D], which are simulated first if there are none.

        With ``across``, runs that span many settings are preferred to any at the design's own.
        """
        if (changes := self.node_runner.detector.changes()) and self.fits:
            self.discarded, self.fits, self.fitted, self._last = self.num_simulations, {}, {}, None
            warn(f"The simulator has changed since it was run ({changes[0]}), so it is run afresh.", SurrogateWarning)
        settings = self.rivals[0].settings(design).detach()
        if (key := find_key(settings, self.fits)) not in self.fits and ALL_DESIGNS not in self.fits:
            if any(rival.simulator is None for rival in self.rivals):
                known = [paths.settings[0].tolist() for paths in self.fits.values()]
                raise ValueError(f"There is no simulator, and no results at {settings.tolist()}. Use one of {known}.")
            spans = self.options.across_designs and bool(self.variables)
            self.add(self.simulate(*self.plan(None if spans else settings)), spans)
        if ALL_DESIGNS in self.fits and (across or key not in self.fits):
            key = ALL_DESIGNS
        paths = self.fits[key]
        if key == ALL_DESIGNS and not across:
            low, high = paths.settings.aminmax(dim=0)
            if ((settings < low - (high - low) / 50) | (settings > high + (high - low) / 50)).any():
                warn(
                    f"No run was made near {settings.tolist()}, so the result there is extrapolated.", SurrogateWarning
                )
        record_simulations(len(paths.records), (self, key))
        return key, paths

    def succeeds(self, designs: Tensor) -> Tensor:
        """Mask ``[N]`` of the ``designs`` [N, D] at which few of the nearest runs across designs have failed."""
        paths = self.fits.get(ALL_DESIGNS)
        if paths is None or (good := finite_rows(paths.records)).all():
            return torch.ones(len(designs), dtype=torch.bool)
        distances = torch.cdist(self.coordinates(designs), self.coordinates(paths.settings))
        near = distances.topk(min(_NEAR, len(good)), largest=False)
        return (~good)[near.indices].double().mean(1) <= MAX_FAILED_SHARE / 2

    def coordinates(self, designs: Tensor) -> Tensor:
        """Standardised settings ``[N, E]`` of ``designs`` [N, D]. E is 0 unless the bank has runs across designs.

        A range of a decade or more is taken on a logarithmic scale, and a ``Choice`` of options is one-hot encoded.
        """
        if ALL_DESIGNS not in self.fits:
            return designs[:, :0]
        settings = self.rivals[0].settings(designs)
        columns, seen = [settings[:, :0]], self.fits[ALL_DESIGNS].settings
        for x, known, variable in zip_longest(settings.T, seen.T, self.variables.values()):
            low, high = known.aminmax()
            if isinstance(variable, Choice) and variable._is_indexed:
                columns.append(2 * (x[:, None] == known.unique()).double())
            elif low < high:
                x, low, high = (y.clamp_min(1e-300).log() if 0 < 10 * low <= high else y for y in (x, low, high))
                columns.append((((x - low) / (high - low) - 0.5) * math.sqrt(12))[:, None])
        return torch.cat(columns, 1)

    def sample(self, design: Tensor, across: bool = False) -> tuple[PathSample, Tensor]:
        """The successful runs that serve ``design`` [D], with its readout and noise; and its ``coordinates`` [E].

        With ``across``, runs that span many settings are preferred to any at the design's own.
        """
        key, paths = self.paths(design, across)
        name = key, len(paths.records), across, *design.tolist()
        if self._last is None or self._last[0] != name:  # a sampler asks for the same many times over
            self._last = name, self._observed(key, paths, design, across)
        return self._last[1]

    def _observed(self, key: bytes, paths: Paths, design: Tensor, across: bool) -> tuple[PathSample, Tensor]:
        selection = self.model._selection
        good, rows = finite_rows(paths.records), design[selection.num_settings :] if selection else design[:0]
        num_failed = int((~good).sum())
        # Failures at other settings are no concern of this design's, and a search avoids them by itself.
        if key != ALL_DESIGNS or not (across or self.succeeds(design[None])):
            check_failed_share(num_failed, len(good))
        latents, settings = take(paths.latents, good), paths.settings[good]
        designs = torch.cat([self.rivals[0].given(settings), rows.expand(len(settings), -1)], 1)
        with seeded(self.options.seed + 1):
            prediction = as_rows(self.rivals[0].read(paths.records[good], designs))
            y = as_rows(Density(self.model.observe(prediction, latents, designs)).sample()).double()
        where, at = (settings[:, :0], design[:0])
        if key == ALL_DESIGNS:
            where, at = self.coordinates(settings), self.coordinates(design[None])[0]
        layout = self.model._simulated.layouts.get(paths.records[0].numel())
        is_table = paths.records.dim() > 2 and (layout is None or layout.container == "table")
        for stale in list(self.fitted)[:-_MOST_FITTED]:  # the oldest
            del self.fitted[stale]
        name = key, len(good), *rows.tolist()
        return PathSample(latents, y, where, num_failed, paths.records[0, 0].numel() if is_table else 1, name), at

    def _split(self, design: Tensor) -> tuple[Paths, Tensor, Tensor]:
        """The runs at ``design``, and the indices of those for training and of those that are held out."""
        key, paths = self.paths(design)
        if key == ALL_DESIGNS:
            raise NotApplicableError(
                "This method needs runs at the design itself, and the bank's span many. Use method='regression'."
            )
        rows = torch.arange(len(paths.records))
        is_held = (rows % _HELD_OUT == 0) & (rows >= 2 * REPEATS)
        return paths, rows[~is_held], rows[is_held]

    def num_held_out(self, design: Tensor) -> int:
        """The number of runs at ``design`` [D] that ``replay`` holds out from training."""
        return len(self._split(design)[2])

    def replay(self, design: Tensor, count: int) -> Params:
        """The latents of ``count`` runs at ``design`` [D]: training runs, or held-out ones while a guide is scored."""
        paths, training, held = self._split(design)
        rows = held if scoring else training
        return take(paths.latents, rows[torch.randperm(len(rows))][torch.arange(count) % len(rows)])

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        """For each row of ``params`` [N, *event] and ``design`` [N, D], the outputs of the nearest run."""
        settings, group = self.rivals[0].settings(design).unique(dim=0, return_inverse=True)
        order, parts = group.argsort(stable=True), []
        for rows in order.split(group.bincount(minlength=len(settings)).tolist()):
            key, paths = self.paths(design[rows[0]])
            known, wanted = (self._position(x) for x in (paths.latents, take(params, rows)))
            spread = known.std(0).clamp_min(1e-300)
            known, wanted = known / spread, wanted / spread
            if key == ALL_DESIGNS:
                known = torch.cat([known, self.coordinates(paths.settings)], 1)
                wanted = torch.cat([wanted, self.coordinates(design[rows])], 1)
            parts.append(self.rivals[0].read(paths.records[nearest(wanted, known)], design[rows]))
        return torch.cat(parts)[order.argsort()]

    def _position(self, latents: Params) -> Tensor:
        """The simulator's parameters among ``latents``, as a matrix ``[N, P]`` for the nearest-neighbour search."""
        idle = self.model.idle_parameters
        found = as_matrix({site: latents[site] for site in self.model.prior if site not in idle} or latents)
        return found.view(num_rows(latents), -1).detach()

    def projected(self, design: Tensor) -> None:
        """Return None, since runs are not projected onto sufficient statistics."""
        return None

    def report(self, design: Labelled) -> SurrogateReport:
        """The accuracy of the EIG about all the latents at one ``design`` [D], which is simulated first if it is new.

        ``eig_error`` combines, in quadrature, 1.645 standard errors of the bound with its estimated shortfall from
        fitting a posterior to finitely many runs. ``noise_error``, ``extrapolation`` and ``kl_bound`` are NaN.
        """
        with run_context(0):
            joint = JointModel(self.model._on(self), design)
            if joint.design.dim() != 1:
                raise ValueError(f"A report is for one design of shape [D], not {list(joint.design.shape)}.")
            (sample, at), paths = self.sample(joint.design), self.paths(joint.design)[1]
            terms, gap = held_out(joint, sample)
            error = math.hypot(NINE_IN_TEN * float(Smoother(terms, sample.settings)(at[None])[1]), gap)
        counts = (
            paths.latents[MODEL].bincount(minlength=len(self.rivals)).tolist()
            if self.model.model_names
            else [len(paths.records)]
        )
        simulations = dict(zip((rival.name for rival in self.rivals), counts))
        share = sample.num_failed / len(paths.records)
        return SurrogateReport(simulations, math.nan, math.nan, math.nan, error, share, list(paths.failures))

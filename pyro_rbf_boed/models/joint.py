"""Any Pyro model as a joint distribution p(θ, y | design), to draw from and to evaluate."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property
from typing import TypeAlias, TypeVar

import torch
from pyro import poutine
from pyro.contrib.util import lexpand
from torch import Tensor
from torch.distributions import constraints

from .._compat import is_validation_error, validation_disabled
from .._utils.diagnostics import warn
from .._utils.isolation import seeded, user_stream
from .._utils.memory import check_draws, planned
from .._utils.tensors import Labelled, Params, num_rows, take
from ..errors import BOEDWarning
from ..simulation.context import extrapolation_allowed
from ..simulation.log import log_simulations, record_simulations
from ..space.labels import encode_designs
from .conditioning import ConditionedLatents
from .draws import Draws
from .experiment_model import OBSERVATION, ExperimentModel
from .findings import Findings
from .layout import Layout, SiteTrace
from .paths import PathSource
from .probe import probe
from .reader import Finished, Instructions, Reader, Replicate, SiteDensity
from .rivals import MODEL
from .structure import Labels, SiteRoles, observed_sites

Model: TypeAlias = Callable[[Tensor], object]
"""An ``Experiment``, or any Pyro model ``model(design)`` whose sites carry the design's batch dimensions."""

_LEAST_FOR_DUPLICATES = 100
_HARMLESS_SCATTER = 0.05  # nats
_Result = TypeVar("_Result")


class JointModel(SiteRoles):
    """A model as the joint distribution p(θ, y | design): the interface for estimators, searches and inference.

    It is itself a Pyro model, of the form that ``pyro.contrib.oed`` assumes, whatever idioms ``model`` uses. Its sites
    are the latents, the observations and any derived targets. Each has the designs' batch shape, and a ``log_prob``
    that includes its masks and scales. The latents follow their posterior given any data that ``model`` holds.

    Args:
        design: one design or a batch. A plain model is run once there, to find its sites.
        observation_labels: the observed sites.
        target: the latent or derived sites to learn about; by default every latent.
        repeats: how many independent observations each observed site stands for.
    """

    def __init__(
        self, model: Model, design: Labelled, observation_labels: Labels = None, target: Labels = None, repeats: int = 1
    ) -> None:
        self.model, self.repeats, self.findings = model, repeats, Findings()
        self.experiment = model if isinstance(model, ExperimentModel) else None
        """The model, if it is an ``Experiment``, whose structure is known without running it."""
        self.name, self.probability = "", 1.0
        """The name and prior probability of the rival model, if this is one of another joint model's ``rivals``."""
        self._skip_validation = False
        self.counts_simulations = False
        """Whether the model logs its own simulations. If not, each row counts as one."""
        self.observations = observed_sites(observation_labels)
        sites: dict[str, SiteTrace] = {}
        if self.experiment is not None:
            self.design = self.experiment.check_design(design)
            self.batch_shape = self.design.shape[:-1]
            layouts = {site: Layout("random") for site in (*self.experiment.prior, OBSERVATION)}
        else:
            numbers = encode_designs(design, {})
            found = self._retry_unvalidated(lambda: probe(self._call, numbers), lambda _: True)
            self.design, self.batch_shape, layouts, sites, rows = found
            self._skip_validation = False
            record_simulations(0 if self.counts_simulations else rows)
        super().__init__(layouts, observation_labels, target)
        self.design_dims = self.design.dim() - len(self.batch_shape)
        self.latent_size, self._observed_size = self._num_floats(self.latents), self._num_floats(self.observations)
        check_draws(planned(), self.latent_size, self._observed_size)
        self.findings.reweighted = [
            x for x in self.latents if x in sites and (sites[x].scaled or (sites[x].masked and self.data))
        ]
        for message in filter(None, (sites[x].rounding for x in self.latents if x in sites)):
            warn(message, BOEDWarning)
        self._num_outputs: int | None = None
        self._conditioned: ConditionedLatents | None = None
        self._conditioned_at: Tensor | None = None

    def _num_floats(self, sites: list[str]) -> int:
        """The number of scalars in ``sites`` for one run. An experiment's outputs are counted when it simulates."""
        shapes = {} if self.experiment is None else self.experiment.prior.event_shapes
        return sum((shapes.get(x) or self.layouts[x].event_shape or torch.Size()).numel() for x in sites)

    @property
    def is_random(self) -> bool:
        """Whether the model is an ``Experiment`` whose simulator was declared to be random."""
        return self.experiment is not None and self.experiment.random

    @property
    def paths(self) -> PathSource | None:
        """The bank of runs that stands in for a random simulator, if there is one."""
        surrogate = self.experiment and self.experiment.surrogate
        return surrogate if isinstance(surrogate, PathSource) else None

    @property
    def designs(self) -> Tensor:
        """The designs given to the constructor, with their batch dimensions flattened: ``[K, *design_shape]``."""
        return self.design.reshape(self.batch_shape.numel(), *self.design.shape[len(self.batch_shape) :])

    def shaped(self, designs: Tensor) -> Tensor:
        """Convert flat ``designs`` [K, D] to ``[K, *design_shape]`` in the model's dtype."""
        example = self.designs[0]
        return designs.reshape(len(designs), *example.shape).to(example.dtype)

    def projected(self, design: Tensor) -> "JointModel":
        """A joint model with the same EIG at ``design`` from far fewer outputs, if there is one; otherwise itself."""
        if self.experiment is None or self.repeats > 1 or (model := self.experiment._projected(design)) is self.model:
            return self
        return JointModel(model, design, self.observations, self.targets)

    def reduced(self, design: Tensor, whole_record: bool = False) -> "JointModel":
        """A joint model with the same EIG at ``design`` from far fewer latents, if there is one; otherwise itself.

        There is one on a surrogate of many parameters, unless a target names some of them.
        """
        kept = [MODEL, *(x.site(name) for x in getattr(self.experiment, "rivals", ()) for name in x.noise_parameters)]
        if self.experiment is None or (self.nuisances and not set(self.targets) <= set(kept)):
            return self
        if (model := self.experiment._reduced(design, whole_record, self.repeats)) is None:
            return self
        return JointModel(model, design, self.observations, self.targets if self.nuisances else None, self.repeats)

    def describe_scatter(self, design: Tensor) -> list[str]:
        """Warning messages if a regression surrogate's residual scatter matters to the EIG at ``design`` [D].

        The scatter is the part of the outputs that the regression on many parameters does not explain. An estimate on
        the surrogate's predictions ignores it. The list is empty if it is worth less than 0.05 nats.
        """
        if self.experiment is None:
            return []
        runs = self.experiment._run_designs(design[None])
        found = [(x, run) for run in runs if (x := self.experiment._regressions(run)) is not None]
        if (nats := sum(emulators.left_out(run) for emulators, run in found)) < _HARMLESS_SCATTER:
            return []
        return [
            f"What the surrogate's regression leaves out is worth about {nats:.2g} nats, and this estimate cannot "
            "count it, so it may be off by that much or more. Raise the budget, or use the simulator itself."
        ]

    # Rival models

    @cached_property
    def rivals(self) -> list["JointModel"]:
        """A joint model for each rival model, with its ``name`` and ``probability``; ``[self]`` if there are none."""
        if self.experiment is None or not self.experiment.model_names:
            return [self]
        found = []
        for rival in self.experiment.rivals:
            alone = ExperimentModel._of_rivals([rival._replace(name="")], self.experiment._noise)
            found.append(JointModel(alone._as_plan(self.experiment._runs), self.designs[0]))
            found[-1].name, found[-1].probability = rival.name, rival.probability
        return found

    @property
    def owners(self) -> dict[str, int]:
        """For each latent site that belongs to one of several rival models, the index of that model."""
        rivals = [] if self.experiment is None else self.experiment.rivals
        return {rival.site(name): i for i, rival in enumerate(rivals) if rival.name for name in rival.prior}

    def embed(self, index: int, params: Params) -> Params:
        """Extend the parameters ``[N, *event]`` of rival model ``index`` to values of all the latent sites.

        The site ``"model"`` is set to ``index``, and the other models' parameters get placeholder values.
        """
        if self.experiment is None or not (rival := self.experiment.rivals[index]).name:
            return params
        count = num_rows(params)
        unused = {site: x[:1].expand(count, *x.shape[1:]) for site, x in self.experiment.prior.example.items()}
        return unused | {MODEL: torch.full((count,), index)} | {rival.site(name): x for name, x in params.items()}

    def restrict(self, index: int, latents: Params) -> Params:
        """Select the parameters of rival model ``index`` from ``latents``: the inverse of ``embed``."""
        return latents if self.experiment is None else self.experiment.rivals[index].own(latents)

    # The prior

    @cached_property
    def prior_draws(self) -> Draws:
        """A fixed-seed sample of 1,024 draws of the latents, from which their supports are inferred."""
        with seeded(0):
            return self.draw_latents(self.designs[0], 1024)

    @cached_property
    def supports(self) -> dict[str, constraints.Constraint]:
        """The support of each latent for MCMC, as ``Draws.sampling_support`` gives it."""
        return {site: self.prior_draws.sampling_support(site) for site in self.latents}

    def sample_prior(self, count: int) -> Params:
        """``count`` draws of the latents, each ``[count, *event]``, which depend on the random stream alone."""
        if (conditioned := self.conditioned(self.designs[0])) is not None:
            conditioned.restart()
        return self.draw_latents(self.designs[0], count).of(self.latents)

    def log_prior(self, latents: Params, design: Tensor | None = None) -> Tensor:
        """The log density ``[N]`` of ``latents`` [N, *event] given any earlier data, up to a constant."""
        if self.experiment is not None:
            return self.experiment.prior.log_prob(latents).double()
        at, how = self.designs[0] if design is None else design, Instructions(until=self.last_known)
        with self.unvalidated():
            draws = self.evaluate(at, [num_rows(latents)], latents, how)
        return draws.log_prob(self.latents) + draws.log_weight

    def conditioned(self, design: Tensor) -> ConditionedLatents | None:
        """The latents' posterior given the model's earlier data, at one design; None if it equals the prior."""
        if self.data and (self._conditioned_at is None or not torch.equal(design, self._conditioned_at)):
            self._conditioned_at = design.detach()

            def run(count: int, given: Params) -> Draws:
                assert self._conditioned_at is not None
                return self.evaluate(self._conditioned_at, [count], given, Instructions(until=self.last_known))

            if self._conditioned is None or not self._conditioned.is_current():
                self._conditioned = ConditionedLatents(run, self.latents)
            self._conditioned.restart()
        return self._conditioned if self._conditioned is not None and self._conditioned.is_informative else None

    def _preset_draws(self, designs: Tensor, with_outcomes: bool = True) -> Params | None:
        """Latents to use in place of prior draws: those of a bank's runs, or draws given the model's earlier data."""
        batch = designs.shape[: designs.dim() - self.design_dims]
        if self.paths is not None and with_outcomes:
            latents = self.paths.replay(designs[(0,) * len(batch)], batch.numel())
        elif (conditioned := self.conditioned(designs[(0,) * len(batch)])) is not None:
            latents = conditioned.draw(batch.numel())
        else:
            return None
        return {site: x.reshape(batch + x.shape[1:]) for site, x in latents.items()}

    # Running the model

    def __call__(self, designs: Tensor) -> Draws:
        """Run as a Pyro model at ``designs`` [..., *design_shape]. The model's own Pyro parameters stay hidden."""
        return self._read(designs, Instructions(self._preset_draws(designs)))

    def draw(self, design: Tensor, count: int, check: bool = True) -> Draws:
        """``count`` joint draws of all the sites at one design.

        With ``check``, a few rows repeat the latents of others. If those score differently, the simulator is random
        in a way that the model's sites do not show, which goes into ``findings``.
        """
        designs, duplicates = lexpand(design, count), 0
        if check and count >= _LEAST_FOR_DUPLICATES and not self._needs_no_repeats:
            duplicates = min(max(count // 1000, 1), 8)
        with poutine.block():
            how = Instructions(self._preset_draws(designs), duplicates)
            draws = self._retry_unvalidated(lambda: self._read(designs, how), lambda x: not x.usable.all())
        self.findings.update(draws, duplicates)
        return draws

    def draw_latents(self, design: Tensor, count: int, handler: poutine.messenger.Messenger | None = None) -> Draws:
        """Draw ``count`` rows at one design, stopping after the last latent or datum.

        ``handler`` is an effect handler that may supply the latents' values.
        """
        designs = lexpand(design, count)
        with poutine.block():
            how = Instructions(self._preset_draws(designs, False), until=self.last_known)
            with handler or nullcontext():
                return self._read(designs, how)

    def evaluate(self, design: Tensor, sizes: Sequence[int], given: Params, how: Instructions | None = None) -> Draws:
        """Run the model with batch shape ``sizes`` at one design, conditioned on the sites ``given``.

        The other sites are drawn from the model as it is written, without regard to any earlier data.
        """
        with poutine.block(), poutine.condition(data=given):
            return self._read(lexpand(design, *sizes), how or Instructions())

    def predictive(self, latents: Params, designs: Tensor, observed: Params | None = None) -> Draws:
        """The observations' distributions p(y | θ, design), with the designs' batch shape.

        Args:
            latents: values of all the latent sites, inside the prior's support, each ``[..., *event]``.
            designs: ``[..., *design_shape]``, which may differ from row to row.
            observed: outcomes, on which a later observation of a plain model may depend.
        """
        if self.experiment is not None and self.repeats == 1:  # several times quicker than through Pyro's handlers
            prediction = self.experiment.predict(latents, designs)
            density = SiteDensity(self.experiment.observe(prediction, latents, designs), Layout("random"), (None, 1.0))
            log_weight = prediction.new_zeros(()).expand(density.batch_shape)
            return Draws(latents | (observed or {}), {OBSERVATION: density}, self.observations, log_weight)
        given = latents | {site: self._typed(site, y) for site, y in (observed or {}).items()}
        with poutine.block(), poutine.condition(data=given), self.unvalidated():
            return self._read(designs, Instructions())

    def predictive_grid(self, latents: Params, designs: Tensor, observed: Params | None = None) -> Draws:
        """Evaluate ``predictive`` for every pair of design and latents, with batch shape ``[K, N]``.

        ``designs`` and ``observed`` are ``[K, ...]``, and ``latents`` are ``[N, *event]``.
        """
        batch = len(designs), num_rows(latents)
        columns = {site: x.expand(*batch, *x.shape[1:]) for site, x in latents.items()}
        rows = {site: y[:, None].expand(*batch, *y.shape[1:]) for site, y in (observed or {}).items()}
        return self.predictive(columns, designs[:, None].expand(*batch, *designs.shape[1:]), rows)

    def num_outputs(self, latents: Params) -> int:
        """The number of scalars in one observation. To find it, an experiment is run once at two ``latents``."""
        if self.experiment is not None and self._num_outputs is None:
            with seeded(0):  # a resumed campaign asks at another moment
                draws = self.predictive_grid(take(latents, slice(2)), self.designs[:1])
            self._num_outputs = draws.densities[OBSERVATION].event_shape.numel()
        return self._num_outputs or self._observed_size

    def target_values(self, latents: Params) -> Params:
        """The values of the targets, derived ones among them, for ``latents`` [N, *event]."""
        if not self.derived:
            return {site: latents[site] for site in self.targets}
        with self.unvalidated():
            how = Instructions(until=self.targets[-1])
            return self.evaluate(self.designs[0], [num_rows(latents)], latents, how).of(self.targets)

    @contextmanager
    def unvalidated(self) -> Iterator[None]:
        """Turn off torch's validation in the model's runs, so that invalid parameters score NaN and do not raise."""
        before, self._skip_validation = self._skip_validation, True
        try:
            yield
        finally:
            self._skip_validation = before

    @contextmanager
    def beyond_prior(self) -> Iterator[None]:
        """Turn off validation and surrogates' extrapolation warnings, for proposals that may leave the prior."""
        with self.unvalidated(), extrapolation_allowed():
            yield

    def _typed(self, site: str, y: Tensor) -> Tensor:
        """Cast observed values to the site's dtype, unless that would round a fraction to a count."""
        dtype = self.layouts[site].dtype or y.dtype
        return y.to(dtype) if dtype.is_floating_point or (y == y.long()).all() else y

    def _read(self, designs: Tensor, instructions: Instructions) -> Draws:
        """Run the model once under a ``Reader``, visibly to any outer handlers, and count the simulations."""
        batch = designs.shape[: designs.dim() - self.design_dims]
        check_draws(batch.numel(), self.latent_size, 0 if instructions.until else self._observed_size // 4)
        # An experiment gives its simulator a stream itself. In a plain model, any line may be the simulator.
        with suppress(Finished), user_stream() if self.experiment is None else nullcontext() as stream:
            reader = Reader(self.layouts, self.sites, self.observations, batch, instructions, stream)
            self._call(designs, reader)
        if not self.counts_simulations and (self.data or instructions.until is None):
            record_simulations(batch.numel())
        if instructions.until is None and (absent := [site for site in self.sites if site not in reader.values]):
            raise ValueError(f"The sites {absent} come and go. Sample them always, and use poutine.mask.")
        observed = [site for site in self.observations if site in reader.values]
        return Draws(reader.values, reader.densities, observed, reader.log_weight)

    def _call(self, designs: Tensor, handler: poutine.messenger.Messenger) -> None:
        with log_simulations() as log, validation_disabled() if self._skip_validation else nullcontext():
            try:
                with handler, Replicate(self.observations, self.repeats) if self.repeats > 1 else nullcontext():
                    self.model(designs)
            finally:
                self.counts_simulations |= bool(log.sources)

    def _retry_unvalidated(self, run: Callable[[], _Result], has_failures: Callable[[_Result], bool]) -> _Result:
        """Call ``run``, and if torch's validation rejects a parameter, retry with validation off from then on.

        A failed simulation is NaN, at which validation would stop a plain model's whole batch. The error is raised
        after all if ``has_failures`` finds no failure in the result to explain it.
        """
        try:
            return run()
        except ValueError as error:
            if self._skip_validation or not is_validation_error(error):
                raise
            self._skip_validation = True
            if has_failures(result := run()):
                return result
            raise

    @property
    def _needs_no_repeats(self) -> bool:
        """Whether ``draw`` can skip the duplicate rows by which it tests for a random simulator."""
        if self.experiment is None:  # draws that were made outside Pyro cannot be repeated, so there is no test
            return self.layouts[self.latents[0]].kind == "derived"
        if self.is_random:  # as the user has said, so a test would only cost runs
            return True
        simulators = (rival.simulator for rival in self.experiment.rivals)
        return self.experiment.surrogate is not None or all(getattr(x, "deterministic", False) for x in simulators)

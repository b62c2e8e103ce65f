"""A Pyro model together with what is observed and what is to be learned."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TypeAlias, TypeVar

import torch
from pyro import poutine
from pyro.contrib.util import lexpand
from torch import Tensor
from torch.distributions import Distribution

from .._utils import counter
from .._utils.memory import check_draws, planned
from .._utils.tensors import Numbers, Params
from ..errors import EstimateWarning, allowing_extrapolation
from ..experiment.experiment import OBSERVATION, Experiment
from .conditioning import ConditionedLatents
from .draws import Draws
from .layout import Layout
from .probe import probe
from .reader import Finished, Instructions, Reader

Model: TypeAlias = Callable[[Tensor], object]
"""An ``Experiment``, or any Pyro model ``model(design)`` whose sites carry the design's batch dimensions."""
Labels: TypeAlias = str | Sequence[str] | None

_LEAST_FOR_DUPLICATES = 100
_Result = TypeVar("_Result")


@contextmanager
def _unvalidated() -> Iterator[None]:
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _listed(labels: str | Sequence[str]) -> list[str]:
    return [labels] if isinstance(labels, str) else list(labels)


class JointModel:
    """Itself a Pyro model, of the form that ``pyro.contrib.oed`` assumes, whatever idioms ``model`` uses.

    Its sites are the latents, the observations and any derived targets. Each has the designs' batch shape, and
    a ``log_prob`` that holds its masks and scales. The latents follow their posterior given any earlier data.
    """

    def __init__(self, model: Model, design: Numbers, observation_labels: Labels, target: Labels) -> None:
        self.model, self.observations = model, _listed(observation_labels or OBSERVATION)
        self.counts_itself = self.lenient = self.is_random = False
        self.scaled: set[str] = set()
        """Observations whose log density is scaled, and so is no longer that of their draws."""
        self.reweighted: list[str] = []
        """Latents with a mask or a scale, which says how to score them and not how to draw them."""
        if isinstance(model, Experiment):
            self.design = model.check_design(design)
            self.batch_shape = self.design.shape[:-1]
            self.layouts = {site: Layout("random") for site in (*model.prior, OBSERVATION)}
        else:
            found = self._despite_failures(lambda: probe(self._run, design), lambda _: True)
            self.design, self.batch_shape, self.layouts, sites, rows = found
            self.lenient = False
            counter.record(0 if self.counts_itself else rows)
        self.design_dims = self.design.dim() - len(self.batch_shape)
        self.data = [name for name, x in self.layouts.items() if x.kind == "data" and x.batched]
        self._choose_sites(target)
        self.latent_size, self._observed_size = self._floats(self.latents), self._floats(self.observations)
        check_draws(planned(), self.latent_size, self._observed_size)
        if not isinstance(model, Experiment):
            self.reweighted = [x for x in self.latents if sites[x].scaled or (sites[x].masked and self.data)]
        self._posterior: ConditionedLatents | None = None
        self._at: Tensor | None = None

    def _choose_sites(self, target: Labels) -> None:
        free = [name for name, x in self.layouts.items() if x.kind != "data" and x.batched]
        if fixed := [x for x in self.observations if x in self.layouts and self.layouts[x].kind == "data"]:
            raise ValueError(f"{fixed} already holds data. Give the new observation a site of its own, without obs=.")
        if unknown := [label for label in self.observations if label not in free]:
            raise ValueError(f"The model has no site {unknown} to observe. Set observation_labels to some of {free}.")
        free = [site for site in free if site not in self.observations]
        # With no random site to derive them from, Deltas hold draws that were made some other way.
        self.latents = [site for site in free if self.layouts[site].kind == "random"] or free
        wanted = self.latents if target is None else _listed(target)
        if not wanted or not set(wanted) <= set(free):
            raise ValueError(f"The target {wanted} must be among the model's latent or derived sites, {free}.")
        self.nuisances = [site for site in self.latents if site not in wanted]
        # Once every latent is a target, what is derived from them adds nothing.
        self.targets = [site for site in free if site in wanted] if self.nuisances else self.latents
        self.last_known = [site for site in self.layouts if site in (*self.latents, *self.data)][-1]
        self.derived = [site for site in self.targets if site not in self.latents]
        self.sites = [site for site in self.layouts if site in (*self.latents, *self.targets, *self.observations)]

    def _floats(self, sites: list[str]) -> int:
        """In one run. An experiment's outputs are counted when it first simulates."""
        shapes = self.model.prior.event_shapes if isinstance(self.model, Experiment) else {}
        return sum((shapes.get(x) or self.layouts[x].event_shape or torch.Size()).numel() for x in sites)

    @property
    def designs(self) -> Tensor:
        """The designs one after another, ``[K, *design_shape]``."""
        return self.design.reshape(self.batch_shape.numel(), *self.design.shape[len(self.batch_shape) :])

    def condensed(self, design: Tensor) -> "JointModel":
        """One with the same EIG at ``design``, but with fewer outputs if that can be."""
        if not isinstance(self.model, Experiment) or (model := self.model._condensed_at(design)) is self.model:
            return self
        return JointModel(model, design, self.observations, self.targets)

    def __call__(self, designs: Tensor) -> Draws:
        """Run the model at ``designs`` [..., *design_shape]. Its own Pyro parameters stay hidden."""
        return self.read(designs, Instructions(self._posterior_draws(designs)))

    def draw(self, design: Tensor, count: int, check: bool = True) -> Draws:
        """``count`` joint draws at one design.

        With ``check``, a few rows repeat others. If those score differently, the model ``is_random`` in some way
        that its sites do not show.
        """
        designs, duplicates = lexpand(design, count), 0
        if check and count >= _LEAST_FOR_DUPLICATES and not self._is_vouched_for:
            duplicates = min(max(count // 1000, 1), 8)
        with poutine.block():
            how = Instructions(self._posterior_draws(designs), duplicates)
            draws = self._despite_failures(lambda: self.read(designs, how), lambda x: not x.usable.all())
        self.scaled |= {site for site in self.observations if draws.densities[site].scale is not None}
        if duplicates and not any(map(draws.is_implicit, self.observations)):
            scores = draws.log_prob(self.observations).detach()
            self.is_random |= bool(((scores[:duplicates] - scores[-duplicates:]).abs() > 0.05).any())
        return draws

    def draw_latents(self, design: Tensor, count: int, handler: poutine.messenger.Messenger | None = None) -> Draws:
        """As ``draw``, but the model stops after its last latent or datum. A ``handler`` may supply the values."""
        designs = lexpand(design, count)
        with poutine.block():
            how = Instructions(self._posterior_draws(designs), until=self.last_known)
            with handler or nullcontext():
                return self.read(designs, how)

    def score(self, design: Tensor, sizes: Sequence[int], given: Params, how: Instructions | None = None) -> Draws:
        """Runs of batch shape ``sizes`` with some sites ``given``. The others follow the prior, data or no data."""
        with poutine.block(), poutine.condition(data=given):
            return self.read(lexpand(design, *sizes), how or Instructions())

    def read(self, designs: Tensor, instructions: Instructions) -> Draws:
        """One run of the model, as the handlers that are open will see it."""
        batch = designs.shape[: designs.dim() - self.design_dims]
        check_draws(batch.numel(), self.latent_size, 0 if instructions.until else self._observed_size // 4)
        reader = Reader(self.layouts, self.sites, self.observations, batch, instructions)
        with suppress(Finished):
            self._run(designs, reader)
        if not self.counts_itself and (self.data or instructions.until is None):
            counter.record(batch.numel())  # a plain model with no surrogate inside: each row is a simulation
        if instructions.until is None and (absent := [site for site in self.sites if site not in reader.values]):
            raise ValueError(f"The sites {absent} come and go. Sample them always, and use poutine.mask.")
        observed = [site for site in self.observations if site in reader.values]
        return Draws(reader.values, reader.densities, observed, reader.log_weight)

    def _run(self, designs: Tensor, handler: poutine.messenger.Messenger) -> None:
        with counter.count_simulations() as spent, _unvalidated() if self.lenient else nullcontext():
            try:
                with handler:
                    self._call(designs)
            finally:
                self.counts_itself |= bool(spent.sources)

    def _call(self, designs: Tensor) -> None:
        self.model(designs)

    @contextmanager
    def exploring(self) -> Iterator[None]:
        """For runs at unlikely latents: a distribution that those make invalid scores NaN, and does not raise."""
        before, self.lenient = self.lenient, True
        try:
            yield
        finally:
            self.lenient = before

    @contextmanager
    def straying(self) -> Iterator[None]:
        """As ``exploring``, once a pilot has checked the prior. A surrogate may then be asked beyond it."""
        with self.exploring(), allowing_extrapolation():
            yield

    def _despite_failures(self, run: Callable[[], _Result], has_failures: Callable[[_Result], bool]) -> _Result:
        """A failed simulation is NaN, at which torch's validation would stop a plain model's whole batch."""
        try:
            return run()
        except ValueError as error:
            if self.lenient or "to satisfy the constraint" not in str(error):
                raise
            self.lenient = True
            if has_failures(result := run()):
                return result
            raise

    @property
    def _is_vouched_for(self) -> bool:
        if not isinstance(self.model, Experiment):  # draws that were made outside Pyro cannot be repeated
            return self.layouts[self.latents[0]].kind == "derived"
        simulators = (rival.simulator for rival in self.model.rivals)
        return self.model.surrogate is not None or all(getattr(x, "deterministic", False) for x in simulators)

    def warn_of_doubts(self, likelihood_used: bool) -> bool:
        """Say if the draws so far show that an estimate is not the model's EIG, and return whether they do."""
        doubts = []
        if self.is_random and likelihood_used:
            doubts.append(
                "The simulator is random: the same parameters and design gave different outputs, and the estimate "
                "counts that scatter as information. Put it in the noise or in a pyro.sample site, or use "
                "method='posterior', which needs no likelihood."
            )
        if self.scaled:
            doubts.append(
                f"The log density of {sorted(self.scaled)} is scaled and its draws are not, as in Pyro, "
                "so the estimate is no mutual information. For repeated readings, sample each or narrow the noise."
            )
        if self.reweighted:
            doubts.append(
                f"The latents {self.reweighted} have a scale or a mask, but are drawn from their distributions as "
                "written. If another prior is meant, write that one."
            )
        for doubt in doubts:
            warnings.warn(doubt, EstimateWarning, stacklevel=3)
        return bool(self.scaled) or (self.is_random and likelihood_used)

    def posterior(self, design: Tensor) -> ConditionedLatents | None:
        """The latents given the model's earlier data, at one design; None if those leave the prior as it is."""
        if self.data and (self._at is None or not torch.equal(design, self._at)):
            self._at = design.detach()

            def run(count: int, given: Params) -> Draws:
                assert self._at is not None
                return self.score(self._at, [count], given, Instructions(until=self.last_known))

            if self._posterior is None or not self._posterior.is_current():
                self._posterior = ConditionedLatents(run, self.latents)
            self._posterior.restart()
        return self._posterior if self._posterior is not None and self._posterior.is_informative else None

    def _posterior_draws(self, designs: Tensor) -> Params | None:
        batch = designs.shape[: designs.dim() - self.design_dims]
        posterior = self.posterior(designs[(0,) * len(batch)])
        if posterior is None:
            return None
        return {site: x.reshape(batch + x.shape[1:]) for site, x in posterior.draw(batch.numel()).items()}

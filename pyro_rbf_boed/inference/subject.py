"""A model as inference sees it: rival hypotheses with parameters, and the outcomes that those predict."""

import math
from collections.abc import Mapping

import torch
from pyro import poutine
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Numbers, Params, as_float64, as_rows, take
from ..eig.applicability import obstacle
from ..errors import NotApplicableError
from ..experiment.experiment import OBSERVATION, Experiment
from ..models.data import Data, Observations
from ..models.draws import Draws
from ..models.joint import JointModel, Labels, Model
from ..models.layout import Layout
from ..models.predictive import PriorPredictive, differ
from ..models.reader import Instructions, SiteDensity
from ..models.rivals import MODEL, Rival
from .hypothesis import Hypothesis

_FLOATS = 2**22


class Subject:
    """A plain Pyro model, with its latents the same in every observation. ``design`` is one, or a batch."""

    def __init__(self, model: Model, design: Numbers, observation_labels: Labels, target: Labels = None) -> None:
        self.joint = JointModel(model, design, observation_labels, target)
        self.labels, self.dependent, self.dtypes = self.joint.observations, False, dict[str, torch.dtype]()
        self._width: int | None = None
        self.hypotheses = self._hypotheses()

    @staticmethod
    def of(model: Model, design: Numbers, observation_labels: Labels, target: Labels = None) -> "Subject":
        """The right kind for ``model``."""
        return (_Experiment if isinstance(model, Experiment) else Subject)(model, design, observation_labels, target)

    def _hypotheses(self) -> list[Hypothesis]:
        joint = self.joint
        with seeded(0):
            predictive = PriorPredictive(joint, joint.designs[0], 128)
            if reason := obstacle("reuse_nmc", predictive):
                raise NotApplicableError(f"Inference {reason}. Restate that part of the model.")
            self.dependent = bool(predictive.downstream_sites)
        if joint.is_random:
            raise NotApplicableError("The simulator is random. Put its scatter in the noise, or in a pyro.sample site.")
        self.dtypes = {site: y.dtype for site, y in predictive.draws.of(self.labels).items()}
        return [Hypothesis(joint)]

    def check_shared(self, designs: Tensor) -> None:
        """Refuse latents that belong to one observation, as far as their prior at ``designs`` shows it."""
        with seeded(0):
            params = (first := self.hypotheses[0]).draw(8)
            expected = first.log_prior(params)
            if any(differ(expected, first.log_prior(params, design)) for design in designs):
                raise NotApplicableError(
                    f"The prior of {self.joint.latents} depends on the design, but all observations share the "
                    "latents. Move whatever is drawn afresh for each observation into its noise."
                )

    def embed(self, index: int, params: Params) -> Params:
        """One hypothesis's parameters ``[N, *event]`` as values of all the model's latent sites."""
        return params

    def own(self, index: int, latents: Params) -> Params:
        """The inverse of ``joint``."""
        return latents

    def shaped(self, designs: Tensor) -> Tensor:
        """Flat ``designs`` [K, D] in the model's own shape and dtype."""
        example = self.joint.designs[0]
        return designs.reshape(len(designs), *example.shape).to(example.dtype)

    def designs(self, given: Numbers) -> tuple[Tensor, bool]:
        """One design or a batch, as ``[K, *design_shape]``; and whether it was a batch."""
        design, shape = as_float64(given), self.joint.designs.shape[1:]
        single = design.numel() == shape.numel() and design.dim() <= len(shape)
        if not design.numel() or not (single or design.shape[1:].numel() == shape.numel()):
            raise ValueError(f"A design has shape {list(shape)}, and a batch [K, ...], not {list(design.shape)}.")
        flat = design.reshape(-1, shape.numel())
        if not flat.isfinite().all():
            raise ValueError("The design holds NaN or infinity.")
        if not (found := self.shaped(flat)).is_floating_point() and (found.reshape(flat.shape) != flat).any():
            raise ValueError(f"This model takes whole numbers as its design, not {design.tolist()}.")
        return found, not single

    def targets(self, latents: Params) -> Params:
        """Their values, for ``latents`` [N, *event]."""
        if not self.joint.derived:
            return {site: latents[site] for site in self.joint.targets}
        return take(self.cross(latents, self.joint.designs[:1]).of(self.joint.targets), torch.tensor(0))

    def width(self, latents: Params) -> int:
        """How many numbers an observation has."""
        if self._width is None:
            with seeded(0):  # a resumed campaign asks at another moment
                draws = self.cross(take(latents, slice(2)), self.joint.designs[:1])
            self._width = sum(draws.densities[site].event_shape.numel() for site in self.labels)
        return self._width

    def run(self, latents: Params, designs: Tensor, given: Params | None = None) -> Draws:
        """The model at ``designs`` [..., *design_shape], for ``latents`` and any ``given`` outcomes to match."""
        values = latents | {site: self.typed(site, y) for site, y in (given or {}).items()}
        with poutine.block(), poutine.condition(data=values), self.joint.exploring():
            return self.joint.read(designs, Instructions())

    def cross(self, latents: Params, designs: Tensor, given: Params | None = None) -> Draws:
        """``run`` with batch shape ``[K, N]``, for each of ``designs`` [K, ...] and of ``latents`` [N, *event]."""
        batch = len(designs), len(next(iter(latents.values())))
        first = {site: x.expand(*batch, *x.shape[1:]) for site, x in latents.items()}
        second = {site: y[:, None].expand(*batch, *y.shape[1:]) for site, y in (given or {}).items()}
        return self.run(first, designs[:, None].expand(*batch, *designs.shape[1:]), second)

    def outcomes(self, draws: Draws) -> Params:
        """Those that a run made, or else fresh ones."""
        return {site: draws.values[site] if site in draws.values else draws.densities[site]() for site in self.labels}

    def typed(self, site: str, y: Tensor) -> Tensor:
        """Observed values in the model's precision. A fraction is not rounded to a count."""
        dtype = self.dtypes.get(site, y.dtype)
        return y.to(dtype) if dtype.is_floating_point or (y == y.long()).all() else y

    def log_likelihood(self, index: int, params: Params, data: Data) -> Tensor:
        """``[K, N]``, of each observation under each of a hypothesis's ``params``; −∞ where a simulation fails."""
        latents, width = self.embed(index, params), sum(y.shape[1] for y in data.values.values())
        step = max(1, _FLOATS // (len(next(iter(params.values()))) * (width + 8)))
        chunks = map(data.take, torch.arange(len(data.designs)).split(step))
        return torch.cat([self._scores(latents, chunk) for chunk in chunks]).nan_to_num(-math.inf, math.inf, -math.inf)

    def _scores(self, latents: Params, data: Data) -> Tensor:
        given = {site: y.reshape(len(y), *self._event(site)) for site, y in data.values.items()}
        return self.cross(latents, data.designs, given).log_prob(self.labels)

    def _event(self, site: str) -> torch.Size:
        return self.joint.layouts[site].event_shape or torch.Size()

    def replicated(self, index: int, params: Params, designs: Tensor) -> Tensor:
        """The log likelihood ``[N]`` of data that each of ``params`` makes itself at ``designs``."""
        parts = []
        for chunk in designs.split(32):
            draws = self.cross(self.embed(index, params), chunk)
            ys = self.outcomes(draws)
            parts.append(
                sum((draws.densities[site].log_prob(y).double().sum(0) for site, y in ys.items()), torch.zeros(()))
            )
        return torch.stack(parts).sum(0)

    def data(self, designs: Tensor, observations: Observations, batched: bool) -> Data:
        """Check the ``observations`` at ``designs`` [K, ...]. If those were not ``batched``, they may be repeats."""
        given = observations if isinstance(observations, Mapping) else {self.labels[0]: observations}
        if set(given) != set(self.labels):
            raise ValueError(f"Give the observations as a dict with the sites {self.labels}, not {list(given)}.")
        values = {site: self._rows(site, torch.atleast_1d(as_float64(given[site])), batched) for site in self.labels}
        counts = {len(y) for y in values.values()}
        designs = designs if batched else designs.expand(max(counts), *designs.shape[1:])
        if counts != {len(designs)} or not len(designs):
            shapes = [list(as_float64(y).shape) for y in given.values()]
            raise ValueError(
                f"Expected designs [K, D] and observations [K, T], not {[*designs.shape]} and {shapes[0]}."
            )
        if not all(y.isfinite().all() for y in values.values()):
            raise ValueError("The observations hold NaN or infinity.")
        return Data(designs.detach().clone(), {site: y.detach().clone() for site, y in values.items()})

    def _rows(self, site: str, y: Tensor, batched: bool) -> Tensor:
        size = self._event(site).numel()
        if size not in (y.shape[start:].numel() for start in range(y.dim() + 1)):
            raise ValueError(f"An observation of {site!r} has shape {list(self._event(site))}, not {list(y.shape)}.")
        return y.reshape(-1, size)


class _Experiment(Subject):
    """The same, without the cost of Pyro's handlers, and with a hypothesis for each rival model."""

    experiment: Experiment

    def _hypotheses(self) -> list[Hypothesis]:
        assert isinstance(self.joint.model, Experiment)
        self.experiment = self.joint.model

        def alone(rival: Rival) -> JointModel:
            experiment = Experiment.from_branches([rival._replace(name="")], self.experiment.noise)
            return JointModel(experiment, self.joint.designs[0], None, None)

        return [Hypothesis(alone(x), x.name, x.probability, x.prior) for x in self.experiment.rivals]

    def check_shared(self, designs: Tensor) -> None:
        """An experiment's prior never sees the design."""

    def embed(self, index: int, params: Params) -> Params:
        rival, count = self.experiment.rivals[index], len(next(iter(params.values())))
        if not rival.name:
            return params
        idle = {site: x[:1].expand(count, *x.shape[1:]) for site, x in self.experiment.prior.example.items()}
        return idle | {MODEL: torch.full((count,), index)} | {rival.site(name): x for name, x in params.items()}

    def designs(self, given: Numbers) -> tuple[Tensor, bool]:
        return super().designs(given if self.experiment.design_shape is None else self.experiment.check_design(given))

    def own(self, index: int, latents: Params) -> Params:
        return self.experiment.rivals[index].own(latents)

    def run(self, latents: Params, designs: Tensor, given: Params | None = None) -> Draws:
        return self._draws(latents, self.experiment.predict(latents, designs))

    def _draws(self, latents: Params, prediction: Tensor) -> Draws:
        density = SiteDensity(self.experiment.observe(prediction, latents), Layout("random"), (None, 1.0))
        return Draws(latents, {OBSERVATION: density}, self.labels, prediction.new_zeros(()).expand(density.batch_shape))

    def _scores(self, latents: Params, data: Data) -> Tensor:
        designs, group = data.designs.unique(dim=0, return_inverse=True)
        if len(designs) == len(group):
            prediction = self.experiment.predict(latents, data.designs[:, None])
        else:
            prediction = self.experiment.predict(latents, designs[:, None])[group]
        density, y = self._draws(latents, prediction).densities[OBSERVATION], data.values[OBSERVATION]
        if density.event_shape.numel() != y.shape[1]:
            raise ValueError(f"An observation has {density.event_shape.numel()} values, not {y.shape[1]}.")
        return density.log_prob(y.reshape(len(y), 1, *density.event_shape)).double()

    def _rows(self, site: str, y: Tensor, batched: bool) -> Tensor:
        return as_rows(y) if batched else y.reshape(-1, y.shape[-1])

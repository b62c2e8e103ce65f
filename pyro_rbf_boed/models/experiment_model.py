"""A prior, a simulator and noise, which together are a Pyro model. ``Experiment`` adds the surrogate to this."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Protocol, Self, cast

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import isolated
from .._utils.labels import arrays_among, by_label, check_labels
from .._utils.tensors import Labelled, Numbers, Params, Shape, as_float64, as_rows, broadcast_shapes, take
from ..distributions.noise import GaussianNoise, Noise
from ..distributions.noise_model import NoiseModel
from ..distributions.priors import Prior, Priors
from ..distributions.utils import expanded
from ..outputs.layout import KnownOutputs
from ..outputs.readout import Readout
from ..outputs.selection import WHOLE_RECORD, SelectedOutputs, Selection
from ..sampling.transforms import FEW_PARAMETERS
from ..simulation.external import DESIGN, External, Shapes
from ..simulation.failures import Predictor, SimulatorFunction
from ..simulation.seeds import RandomSimulator, check_declared
from ..simulation.simulator import Simulator, UserFunction
from ..space.labels import name_design
from ..space.runs import Runs
from ..space.variables import Bounds, Choice, check_bounds, split_rows, with_rows
from .designs import flatten_design
from .paths import PathSource
from .reduced import Fitted, Regressions
from .rivals import ModelChoice, Rival, joint_prior, noise_values

OBSERVATION = "y"


class StandIn(Protocol):
    """The interface of a surrogate for an experiment's simulators, which costs no simulations once it is fitted."""

    def __call__(self, params: Params, design: Tensor, /) -> Tensor:
        """Predict outputs ``[N, ...]`` from the values ``[N, *event]`` of all latent sites, and designs ``[N, D]``."""

    def projected(self, design: Tensor) -> "StandIn | None":
        """A predictor of a few sufficient statistics at ``design`` [D], with noise N(0, I); None if there is none."""


def _exactly(prediction: Tensor) -> dist.TorchDistribution:
    """No noise: a random simulator's outputs are observed as they are."""
    return dist.Delta(prediction, event_dim=1, validate_args=False)


class ExperimentModel:
    """The base of ``Experiment``: the Pyro model that estimators and surrogates use. See there for the arguments."""

    def __init__(
        self,
        prior: Priors,
        simulator: UserFunction | None,
        noise: Noise | None,
        bounds: Bounds | None = None,
        *,
        vectorized: bool = True,
        design_shape: Shape | None = None,
        readout: Readout | None = None,
        random: bool = False,
    ) -> None:
        if noise is None and not random:
            raise TypeError("noise must be callable, such as GaussianNoise(0.1). It may be None only with random=True.")
        settings, inherited = split_rows(check_bounds(bounds or {}))
        self.readout = readout or inherited
        """Which rows of the simulated record a design reads, or None if it reads all the outputs."""
        if self.readout is not None and (design_shape is not None or not isinstance(self.readout, Readout)):
            raise ValueError(f"readout must be a Readout, and goes without a design_shape; it is {readout!r}.")
        self.bounds = with_rows(settings, self.readout)
        self._runs: Runs | None = None
        self._forget_outputs()
        self.design_shape = None if design_shape is None else tuple(design_shape)
        if self.design_shape is not None and self.bounds and math.prod(self.design_shape) != len(self.bounds):
            raise ValueError(f"A design of shape {list(self.design_shape)} needs bounds for each of its elements.")
        self.surrogate: StandIn | None = None
        """The surrogate that predicts in place of the simulator, or None."""
        self.noise = noise
        self._adopt([self._rival("", prior, simulator, 1.0, vectorized, random)])

    @classmethod
    def from_models(
        cls,
        models: Mapping[str, tuple[Priors, UserFunction | None]],
        noise: Noise | None,
        bounds: Bounds | None = None,
        probabilities: Sequence[float] | Mapping[str, float] | None = None,
        *,
        vectorized: bool = True,
        design_shape: Shape | None = None,
        readout: Readout | None = None,
        random: bool = False,
    ) -> Self:
        """An experiment with rival ``{name: (prior, simulator)}`` models, equally likely by default.

        The site ``"model"`` picks one, and the parameters are named like ``"name.parameter"``.
        """
        if (named := by_label(probabilities)) is not None:
            check_labels("probabilities", named, models)
            probabilities = [cast(float, named[name]) for name in models]
        weights = as_float64([1.0] * len(models) if probabilities is None else cast(Numbers, probabilities))
        if not models or weights.shape != (len(models),) or not (weights > 0).all():
            raise ValueError("Give at least one model, and a positive probability for each.")
        experiment = cls(
            next(iter(models.values()))[0],
            None,
            noise,
            bounds,
            design_shape=design_shape,
            readout=readout,
            random=random,
        )
        shares = zip(models.items(), (weights / weights.sum()).tolist())
        experiment._adopt(
            [experiment._rival(name, *model, share, vectorized, random) for (name, model), share in shares]
        )
        return experiment

    def _rival(
        self,
        name: str,
        priors: Priors,
        function: UserFunction | None,
        probability: float,
        vectorized: bool,
        random: bool,
    ) -> Rival:
        """Build one ``Rival`` from the user's priors and simulator, with the noise's parameters set apart."""
        if function is not None and not callable(function):
            raise TypeError(f"simulator must be a function of (params, design), not {function!r}.")
        prior = Prior(priors)
        unseen = self._noise.parameters(prior.with_constants(take(prior.example, slice(1))))
        if function is not None:
            settings = split_rows(self.bounds)[0]
            is_bare = self.readout is not None and not settings
            if isinstance(function, External):
                self._check_external(function, prior, unseen, is_bare, random)
            elif not random:
                check_declared(function, [*prior, *self.bounds])
            function = (RandomSimulator.wrap if random else Simulator.adapt)(
                function, prior.without(unseen), settings, self.design_shape, vectorized, is_bare
            )
        return Rival(name, function, prior, probability, unseen, is_random=bool(random))

    def _check_external(
        self, function: External, prior: Prior, unseen: tuple[str, ...], is_bare: bool, random: bool
    ) -> None:
        """Check that the names which an external simulator uses match the parameters and the design variables.

        ``unseen`` are the noise's parameters, which the simulator is not given. ``is_bare`` says that the design is
        only a readout's rows, so that the simulator takes no design.
        """
        example = prior.with_constants(take(prior.example, slice(1)))
        parameters = {name: tuple(x.shape[1:]) for name, x in example.items() if name not in unseen}
        named = {name: at.shape for name, at in arrays_among(tuple(split_rows(self.bounds)[0])).items()}
        variables: Shapes = named or ({} if is_bare else {DESIGN: self.design_shape})
        is_free = not named or DESIGN in self._noise.arguments  # a design may matter to the noise alone
        function._check(parameters, variables, list(variables) if is_free else self._noise.arguments, random)

    def _forget_outputs(self) -> None:
        """Reset the learned names and shapes of the outputs, both of the simulator's record and of what is observed."""
        self._simulated = self._outputs = KnownOutputs()
        self._selection: Selection | None = None
        if self.readout is not None:
            self._selection = Selection(self.readout, len(split_rows(self.bounds)[0]), self._simulated)
            self._outputs = SelectedOutputs(self._selection)

    def _adopt(self, rivals: list[Rival]) -> None:
        """Make ``rivals`` this experiment's models, and derive its ``prior`` and ``simulator`` from them."""
        rivals = [rival._replace(outputs=self._simulated, selection=self._selection) for rival in rivals]
        self.rivals, self.prior = rivals, rivals[0].prior
        self.simulator: SimulatorFunction | None = rivals[0].simulator
        if rivals[0].name:
            self.prior, self.simulator = joint_prior(rivals), ModelChoice(rivals)
        if OBSERVATION in self.prior:
            raise ValueError(f"{OBSERVATION!r} names the observation, so no parameter can have that name.")

    @property
    def random(self) -> bool:
        """Whether the simulator was declared to be random."""
        return self.rivals[0].is_random

    @property
    def noise(self) -> Noise | None:
        """The noise, as it was given."""
        return None if self._noise.noise is _exactly else self._noise.noise

    @noise.setter
    def noise(self, noise: Noise | None) -> None:
        run = self._one_run
        self._noise = NoiseModel(
            _exactly if noise is None else noise, self._outputs, run.bounds, run.design_shape, run._selection
        )
        if isinstance(self.surrogate, PathSource):
            self.surrogate = self.surrogate.observed_by(self._noise)

    @property
    def branches(self) -> list[Rival]:
        """The rival models, as ``from_branches`` takes them."""
        return self.rivals

    @property
    def parameter_names(self) -> list[str]:
        """The latent sites, in the order in which they are sampled."""
        return list(self.prior)

    @property
    def model_names(self) -> list[str]:
        """The rival models that the site ``"model"`` indexes; empty if there is only one."""
        return [rival.name for rival in self.rivals if rival.name]

    def __call__(self, design: Labelled) -> Tensor:
        """Run the model at designs ``[..., D]``, and return y ``[..., T]``."""
        design = self.check_design(design)
        params: Params = {}
        with isolated():
            for name in self.prior:
                fn = self.prior.given(name, params)
                shape = broadcast_shapes(fn.batch_shape, design.shape[:-1])
                params[name] = pyro.sample(name, expanded(fn, shape))
            return pyro.sample(OBSERVATION, self.likelihood(params, design))

    def predict(self, params: Mapping[str, Numbers], design: Labelled) -> Tensor:
        """Noise-free outputs ``[..., T]`` for parameters ``[...]`` and designs ``[..., D]``; NaN if failed."""
        return self._predict(params, self.check_design(design))

    def record(self, params: Mapping[str, Numbers], design: Labelled | None = None) -> Tensor:
        """With a readout, the noise-free outputs ``[..., K·m]`` at all its rows, for the ``design``'s settings."""
        if self._selection is None or (design is None and self._selection.num_settings):
            raise ValueError("record is for an experiment with a readout, and needs a design if that has settings.")
        flat = torch.zeros(len(self.bounds)).double() if design is None else self.check_design(design).clone()
        flat[..., self._selection.num_settings :] = WHOLE_RECORD
        return self._predict(params, flat)

    def _predict(self, params: Mapping[str, Numbers], design: Tensor, predictor: Predictor | None = None) -> Tensor:
        """Noise-free outputs at a validated ``design``, from ``predictor`` if given, or else as in ``predict``."""
        rows, designs, batch = self.prior.flatten({**self.idle_parameters, **params}, design)
        if self._runs is not None:
            rows = {name: x.repeat_interleave(self._runs.number, 0) for name, x in rows.items()}
            designs, batch = self._run_designs(designs), torch.Size([*batch, self._runs.number])
        outputs = (predictor or self.surrogate or ModelChoice(self.rivals))(rows, designs)
        return as_rows(outputs).reshape(*batch, -1)

    def likelihood(self, params: Mapping[str, Numbers], design: Labelled) -> dist.TorchDistribution:
        """The likelihood p(y | params, design), with batch shape ``[...]``, for designs ``[..., D]``."""
        design = self.check_design(design)
        return self.observe(self.predict(params, design), params, design)

    def observe(
        self, prediction: Tensor, params: Mapping[str, Numbers], design: Labelled | None = None
    ) -> dist.TorchDistribution:
        """Apply the noise to a ``prediction`` [..., T], to give the distribution of y.

        ``params`` and ``design`` are those that the prediction was made from. The noise may depend on either.
        """
        is_needed = design is not None and (self._noise.arguments or self._noise.selection)
        own, design = {}, self.check_design(cast(Labelled, design)) if is_needed else None
        if self.rivals[0].noise_parameters:
            rows, _, batch = self.prior.flatten({**params}, prediction.flatten(-2) if self._runs else prediction)
            values = noise_values(self.rivals, rows)
            if self._runs is not None:
                values = {name: x.repeat_interleave(self._runs.number, 0) for name, x in values.items()}
                batch = torch.Size([*batch, self._runs.number])
            own = {name: x.reshape(batch + x.shape[1:]) for name, x in values.items()}
        if self._runs is None:
            return self._noise.likelihood(prediction, own, design)
        return self._noise.likelihood(prediction, own, None if design is None else self._runs.split(design)).to_event(1)

    def named_outputs(self, y: Numbers) -> dict[str, Tensor]:
        """Split predictions or observations ``[..., T]`` into the simulator's named outputs, each ``[..., *shape]``."""
        readings = as_float64(y)
        if (layout := self._outputs.named(readings.shape[-1])) is None:
            raise ValueError(f"No run of the simulator has yet returned {readings.shape[-1]} readings with names.")
        return dict(zip(layout.names, layout.split(readings)))

    def named_design(self, design: Labelled) -> dict[str, object]:
        """One ``design`` as a dict of floats, ints and options, by the names in the bounds."""
        if not self.bounds or (flat := self.check_design(design)).numel() != len(self.bounds):
            raise ValueError("named_design takes one design, of an experiment whose bounds name its variables.")
        return name_design(flat, self.bounds)

    @property
    def idle_parameters(self) -> Params:
        """Placeholder values for the noise's parameters, by site. No noise-free prediction depends on them."""
        sites = (rival.site(name) for rival in self.rivals for name in rival.noise_parameters if name in rival.prior)
        return {site: self.prior.example[site][0] for site in sites}

    def check_design(self, design: Labelled) -> Tensor:
        """Validate ``design``, and return it as float64 ``[..., D]``, with any ``design_shape`` flattened.

        Labels are matched to the names in the bounds, and a ``Choice`` may be given by its option.
        """
        by_run = None if self._runs is None else self._runs.variables
        flat = flatten_design(design, self.bounds, self.design_shape, by_run)
        if self._selection is not None and flat.numel():
            self._selection.rows(flat)  # raises for a row that the record lacks
        return flat

    def _constants_and_labels(self) -> dict[str, object]:
        """The settings that saved simulations depend on but do not record, to be compared when a file is loaded.

        They are the prior's constants, the option behind each index of a ``Choice``, and a readout's coordinates.
        """
        choices = {name: x for name, x in self.bounds.items() if isinstance(x, Choice) and x._is_indexed}
        options = {
            name: [x if isinstance(x, str) else None for x in choice.options] for name, choice in choices.items()
        }
        found = {"constants": {name: x.tolist() for name, x in self.prior.constants.items()}, "options": options}
        return {**found, **({} if self.readout is None else {"at": self.readout.at.tolist()})}

    def _on(self, surrogate: StandIn | None) -> Self:
        """A shallow copy that predicts with ``surrogate``, or with the true simulator if that is None."""
        duplicate = copy.copy(self)
        duplicate.surrogate = surrogate
        return duplicate

    def _as_plan(self, runs: Runs | None) -> Self:
        """A shallow copy of this experiment of one run, as a plan of ``runs``; or with None, itself."""
        if runs is None:
            return self
        plan = copy.copy(self)
        plan._runs, plan.bounds, plan.design_shape = runs, runs.bounds, runs.shape
        plan.readout = plan._selection = None  # each run has rows of its own
        return plan

    @property
    def _one_run(self) -> Self:
        """For a plan of several runs, the experiment of a single run, on the same surrogate; otherwise itself."""
        if self._runs is None:
            return self
        run = copy.copy(self)
        run._runs, run.bounds, run.design_shape = None, self._runs.variables, self._runs.design_shape
        run.readout, run._selection = split_rows(run.bounds)[1], self._noise.selection
        return run

    def _run_designs(self, designs: Tensor) -> Tensor:
        """Split flat plans ``[K, D]`` into the designs of their runs, in turn. Without a plan, return them as is."""
        return designs if self._runs is None else self._runs.split(designs).flatten(0, 1)

    def _projected(self, design: Tensor) -> Self:
        """A copy with the same EIG at ``design`` [D] from far fewer outputs, if there is one; otherwise itself."""
        if self.surrogate is None or self._runs or (statistics := self.surrogate.projected(design)) is None:
            return self
        duplicate = self._on(statistics)
        duplicate._noise = NoiseModel(GaussianNoise(1.0), KnownOutputs())
        return duplicate

    def _regressions(self, design: Tensor) -> Regressions | None:
        """The emulators at one run's ``design`` [D], if the parameters are so many that they may be regressions."""
        sizes = (sum(shape.numel() for shape in rival.prior.event_shapes.values()) for rival in self.rivals)
        if min(sizes) <= FEW_PARAMETERS or not isinstance(self.surrogate, Fitted):
            return None
        return self.surrogate.emulators_at(design)

    def _reduced(self, design: Tensor, whole_record: bool = False, repeats: int = 1) -> "ExperimentModel | None":
        """A model with the same EIG at ``design`` [D] from far fewer latents, or None.

        With ``whole_record`` it serves every choice of a readout's rows at those settings. A plan has one only if its
        runs share their settings.
        """
        runs = self._run_designs(design[None])
        settings = self.rivals[0].settings(runs)
        if (settings != settings[0]).any() or (emulators := self._regressions(runs[0])) is None:
            return None
        if (
            reduced := emulators.reduced(runs if len(runs) > 1 else runs[0], whole_record, repeats * len(runs))
        ) is None:
            return None
        duplicate = self._on(reduced)
        duplicate._adopt([part.rival for part in reduced.parts])
        return duplicate

    def _without_known_outputs(self) -> Self:
        """A copy that has yet to learn the names of its outputs, for results from elsewhere."""
        duplicate = self._on(None)
        duplicate._forget_outputs()
        duplicate.noise = self.noise
        duplicate._adopt(self.rivals)
        return duplicate

    @staticmethod
    def _of_rivals(rivals: list[Rival], noise: NoiseModel) -> "ExperimentModel":
        """An experiment on flat designs without bounds, from the ``rivals`` and the ``noise`` of another."""
        experiment = ExperimentModel(rivals[0].prior, None, GaussianNoise(1.0))
        experiment._noise, experiment._outputs = noise, noise.outputs
        experiment._simulated, experiment._selection = rivals[0].outputs or KnownOutputs(), noise.selection
        experiment._adopt(rivals)
        return experiment

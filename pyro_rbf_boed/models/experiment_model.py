"""A prior, a simulator and noise, which together are a Pyro model. ``Experiment`` adds the surrogate to this."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Protocol, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import isolated
from .._utils.tensors import Numbers, Params, Shape, as_float64, as_rows, broadcast_shapes, take
from ..distributions.foreign import AnyDistribution
from ..distributions.noise import GaussianNoise, Noise, likelihood, noise_parameters
from ..distributions.priors import Prior, PriorEntry, Priors
from ..distributions.utils import expanded
from ..simulation.failures import SimulatorFunction
from ..simulation.simulator import Simulator, UserFunction
from ..space.variables import Bounds, check_bounds
from .rivals import MODEL, ModelChoice, Rival, noise_values

OBSERVATION = "y"


class StandIn(Protocol):
    """The interface of a surrogate for an experiment's simulators, which costs no simulations once it is fitted."""

    def __call__(self, params: Params, design: Tensor, /) -> Tensor:
        """Predict outputs ``[N, ...]`` from the values ``[N, *event]`` of all latent sites, and designs ``[N, D]``."""

    def projected(self, design: Tensor) -> "StandIn | None":
        """A predictor of a few sufficient statistics at ``design`` [D], with noise N(0, I); None if there is none."""


class ExperimentModel:
    """The base of ``Experiment``: the Pyro model that estimators and surrogates use. See there for the arguments."""

    def __init__(
        self,
        prior: Priors,
        simulator: UserFunction | None,
        noise: Noise,
        bounds: Bounds | None = None,
        *,
        vectorized: bool = True,
        design_shape: Shape | None = None,
    ) -> None:
        if not callable(noise):
            raise TypeError(f"noise must be callable, such as GaussianNoise(0.1), not {noise!r}.")
        self.noise, self.bounds = noise, check_bounds(bounds or {})
        self.design_shape = None if design_shape is None else tuple(design_shape)
        if self.design_shape is not None and self.bounds and math.prod(self.design_shape) != len(self.bounds):
            raise ValueError(f"A design of shape {list(self.design_shape)} needs bounds for each of its elements.")
        self.surrogate: StandIn | None = None
        """The surrogate that predicts in place of the simulator, or None."""
        self._adopt([self._rival("", prior, simulator, 1.0, vectorized)])

    @classmethod
    def from_models(
        cls,
        models: Mapping[str, tuple[Priors, UserFunction | None]],
        noise: Noise,
        bounds: Bounds | None = None,
        probabilities: Sequence[float] | None = None,
        *,
        vectorized: bool = True,
        design_shape: Shape | None = None,
    ) -> Self:
        """An experiment with rival ``{name: (prior, simulator)}`` models, equally likely by default.

        The site ``"model"`` picks one, and the parameters are named like ``"name.parameter"``.
        """
        weights = as_float64([1.0] * len(models) if probabilities is None else probabilities)
        if not models or weights.shape != (len(models),) or not (weights > 0).all():
            raise ValueError("Give at least one model, and a positive probability for each.")
        experiment = cls(next(iter(models.values()))[0], None, noise, bounds, design_shape=design_shape)
        shares = zip(models.items(), (weights / weights.sum()).tolist())
        experiment._adopt([experiment._rival(name, *model, share, vectorized) for (name, model), share in shares])
        return experiment

    def _rival(
        self, name: str, priors: Priors, function: UserFunction | None, probability: float, vectorized: bool
    ) -> Rival:
        if function is not None and not callable(function):
            raise TypeError(f"simulator must be a function of (params, design), not {function!r}.")
        prior = Prior(priors)
        unseen = noise_parameters(self.noise, take(prior.example, slice(1)))
        if function is not None:
            function = Simulator.adapt(function, prior.without(unseen), self.bounds, self.design_shape, vectorized)
        return Rival(name, function, prior, probability, unseen)

    def _adopt(self, rivals: list[Rival]) -> None:
        self.rivals, self.prior = rivals, rivals[0].prior
        self.simulator: SimulatorFunction | None = rivals[0].simulator
        if rivals[0].name:
            joint: dict[str, PriorEntry] = {MODEL: dist.Categorical(as_float64([x.probability for x in rivals]))}
            for rival in rivals:
                for name, entry in rival.prior.items():
                    plain = isinstance(entry, torch.distributions.Distribution)
                    joint[rival.site(name)] = entry if plain else _Renamed(rival, name)
            self.prior, self.simulator = Prior(joint), ModelChoice(rivals)
        if OBSERVATION in self.prior:
            raise ValueError(f"{OBSERVATION!r} names the observation, so no parameter can have that name.")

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

    def __call__(self, design: Numbers) -> Tensor:
        """Run the model at designs ``[..., D]``, and return y ``[..., T]``."""
        design = self.check_design(design)
        params: Params = {}
        with isolated():
            for name in self.prior:
                fn = self.prior.given(name, params)
                shape = broadcast_shapes(fn.batch_shape, design.shape[:-1])
                params[name] = pyro.sample(name, expanded(fn, shape))
            return pyro.sample(OBSERVATION, self.likelihood(params, design))

    def predict(self, params: Mapping[str, Numbers], design: Numbers) -> Tensor:
        """Noise-free outputs ``[..., T]`` for parameters ``[...]`` and designs ``[..., D]``; NaN if failed."""
        rows, designs, batch = self.prior.flatten({**self.idle_parameters, **params}, self.check_design(design))
        outputs = (self.surrogate or ModelChoice(self.rivals))(rows, designs)
        return as_rows(outputs).reshape(*batch, -1)

    def likelihood(self, params: Mapping[str, Numbers], design: Numbers) -> dist.TorchDistribution:
        """The likelihood p(y | params, design), with batch shape ``[...]``, for designs ``[..., D]``."""
        return self.observe(self.predict(params, design), params)

    def observe(self, prediction: Tensor, params: Mapping[str, Numbers]) -> dist.TorchDistribution:
        """Apply the noise to a ``prediction`` [..., T], to give the distribution of y.

        ``params`` are those that the prediction was made from. They supply the noise's own parameters.
        """
        if not self.rivals[0].noise_parameters:
            return likelihood(self.noise, prediction)
        rows, _, batch = self.prior.flatten(params, prediction)
        own = {name: x.reshape(batch + x.shape[1:]) for name, x in noise_values(self.rivals, rows).items()}
        return likelihood(self.noise, prediction, own)

    @property
    def idle_parameters(self) -> Params:
        """Placeholder values for the noise's parameters, by site. No noise-free prediction depends on them."""
        sites = (rival.site(name) for rival in self.rivals for name in rival.noise_parameters)
        return {site: self.prior.example[site][0] for site in sites}

    def check_design(self, design: Numbers) -> Tensor:
        """Validate ``design``, and return it as float64 ``[..., D]``, with any ``design_shape`` flattened."""
        design, shape = as_float64(design), self.design_shape
        design = design if design.dim() else design[None]
        if shape is not None and design.shape[design.dim() - len(shape) :] == shape and len(shape) > 1:
            design = design.flatten(-len(shape))
        size = len(self.bounds) if shape is None else math.prod(shape)
        if size and design.shape[-1] != size:
            wanted = ", ".join(map(str, shape or [size]))
            raise ValueError(
                f"A design is {list(self.bounds) or 'an array'}, of shape [..., {wanted}], not {[*design.shape]}."
            )
        if not design.isfinite().all():
            raise ValueError("The design holds NaN or infinity.")
        return design

    def _on(self, surrogate: StandIn | None) -> Self:
        """A shallow copy that predicts with ``surrogate``, or with the true simulator if that is None."""
        duplicate = copy.copy(self)
        duplicate.surrogate = surrogate
        return duplicate

    def _projected(self, design: Tensor) -> Self:
        """A copy with the same EIG at ``design`` [D] from far fewer outputs, if there is one; otherwise itself."""
        if self.surrogate is None or (statistics := self.surrogate.projected(design)) is None:
            return self
        duplicate = self._on(statistics)
        duplicate.noise = GaussianNoise(1.0)
        return duplicate

    @staticmethod
    def _of_rivals(rivals: list[Rival], noise: Noise) -> "ExperimentModel":
        experiment = ExperimentModel(rivals[0].prior, None, noise)
        experiment._adopt(rivals)
        return experiment


class _Renamed:
    """A rival model's conditional prior, adapted to read the earlier parameters under the experiment's site names."""

    def __init__(self, rival: Rival, name: str) -> None:
        self.rival, self.name = rival, name

    def __call__(self, earlier: Params) -> AnyDistribution:
        sites = {name: self.rival.site(name) for name in self.rival.prior}
        return self.rival.prior[self.name]({name: earlier[site] for name, site in sites.items() if site in earlier})

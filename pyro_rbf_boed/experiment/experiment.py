"""The experiment: a prior, a simulator and noise, which together are a Pyro model."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol, Unpack

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import isolated
from .._utils.tensors import Numbers, Params, Shape, as_float64, as_rows, take
from ..distributions.foreign import AnyDistribution
from ..distributions.noise import WIDE, GaussianNoise, Noise, is_fixed_gaussian, likelihood, noise_parameters
from ..distributions.priors import Prior, PriorEntry, Priors
from ..distributions.utils import expanded
from ..models.rivals import MODEL, ModelChoice, Rival, noise_values
from ..simulation.failures import Simulator
from ..simulation.simulator import OneAtATime, Shaped, UserFunction
from ..space.variables import Bounds, check_bounds, is_whole

if TYPE_CHECKING:
    from ..surrogate.options import SurrogateKeywords
    from ..surrogate.surrogate import Surrogate

OBSERVATION = "y"


class NextPrior(Protocol):
    """What can serve as the next prior. A ``Posterior`` does."""

    @property
    def model_probabilities(self) -> dict[str, float]:
        """By the name of the model."""

    def as_priors(self, within: Mapping[str, Prior] | None = None) -> Mapping[str, Priors]:
        """By the name of the model, as are the priors whose supports they keep ``within``."""


class Experiment:
    """A Pyro model ``experiment(design)`` with a site for each parameter, and the observation ``"y"``.

    Args:
        prior: a distribution for each parameter, from Pyro, torch or SciPy.
        simulator: ``(params, design) -> [N, T]``, for a dict of ``[N]`` tensors (``[N, k]`` for vector
            parameters) and designs ``[N, D]``. None, for results that are computed elsewhere.
        noise: ``GaussianNoise``, ``GaussianMixtureNoise``, or any function from predictions
            ``[..., T]`` to a distribution. Its further arguments name parameters in the prior, which come
            as ``[..., 1]`` (``[..., k]`` for vectors) and which the simulator never sees.
        bounds: each of the D design variables by name: its ``(low, high)``, an ``Integer`` or a ``Choice``.
        vectorized: False for a simulator of one run, in floats and NumPy arrays: ``run(params, design)``,
            or with an argument of its own for each parameter or for each design variable.
        design_shape: of one design, if that is not ``[D]``. Any ``bounds`` name its elements row by row.

    >>> from pyro_rbf_boed import GaussianNoise
    >>> decay = Experiment(
    ...     prior={"k": dist.LogNormal(0.0, 0.3)},
    ...     simulator=lambda params, design: torch.exp(-params["k"][:, None] * design),
    ...     noise=GaussianNoise(0.1),
    ...     bounds={"time": (0.0, 24.0)},
    ... )
    >>> decay(torch.ones(5, 1)).shape
    torch.Size([5, 1])
    """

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
        self.surrogate: Surrogate | None = None
        """What stands in for the simulator after ``with_surrogate``, or None."""
        self._condensed = False
        self._adopt([self._branch("", prior, simulator, 1.0, vectorized)])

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
    ) -> "Experiment":
        """An experiment with rival ``{name: (prior, simulator)}`` models, equally likely by default.

        The site ``"model"`` picks one, and the parameters are named like ``"name.parameter"``.
        """
        weights = as_float64([1.0] * len(models) if probabilities is None else probabilities)
        if not models or weights.shape != (len(models),) or not (weights > 0).all():
            raise ValueError("Give at least one model, and a positive probability for each.")
        experiment = cls(next(iter(models.values()))[0], None, noise, bounds, design_shape=design_shape)
        shares = zip(models.items(), (weights / weights.sum()).tolist())
        experiment._adopt([experiment._branch(name, *model, share, vectorized) for (name, model), share in shares])
        return experiment

    @staticmethod
    def from_branches(
        branches: list[Rival], noise: Noise, bounds: Bounds | None = None, design_shape: Shape | None = None
    ) -> "Experiment":
        """An experiment on the ``rivals`` of another, with their priors or simulators replaced."""
        experiment = Experiment(branches[0].prior, None, noise, bounds, design_shape=design_shape)
        experiment._adopt(branches)
        return experiment

    def _branch(
        self, name: str, priors: Priors, function: UserFunction | None, probability: float, vectorized: bool
    ) -> Rival:
        if function is not None and not callable(function):
            raise TypeError(f"simulator must be a function of (params, design), not {function!r}.")
        prior = Prior(priors)
        unseen = noise_parameters(self.noise, take(prior.example, slice(1)))
        if function is not None and not vectorized:
            function = OneAtATime(function, self.bounds, self.design_shape, prior.without(unseen))
        elif function is not None and (self.design_shape is not None or any(map(is_whole, self.bounds.values()))):
            function = function if isinstance(function, Shaped) else Shaped(function, self.bounds, self.design_shape)
        return Rival(name, function, prior, probability, unseen)

    def _adopt(self, rivals: list[Rival]) -> None:
        self.rivals, self.prior = rivals, rivals[0].prior
        self.simulator: Simulator | None = rivals[0].simulator
        if rivals[0].name:
            joint: dict[str, PriorEntry] = {MODEL: dist.Categorical(as_float64([b.probability for b in rivals]))}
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
                shape = torch.broadcast_shapes(fn.batch_shape, design.shape[:-1])
                params[name] = pyro.sample(name, expanded(fn, shape))
            return pyro.sample(OBSERVATION, self.likelihood(params, design))

    def predict(self, params: Mapping[str, Numbers], design: Numbers) -> Tensor:
        """Noise-free outputs ``[..., T]`` for parameters ``[...]`` and designs ``[..., D]``; NaN if failed."""
        rows, designs, batch = self.prior.flatten({**self.idle_parameters, **params}, self.check_design(design))
        if self.surrogate is not None:
            outputs = self.surrogate(rows, designs, self._condensed)
        else:
            outputs = ModelChoice(self.rivals)(rows, designs)
        return as_rows(outputs).reshape(*batch, -1)

    def likelihood(self, params: Mapping[str, Numbers], design: Numbers) -> dist.TorchDistribution:
        """The distribution of y, with batch shape ``[...]``."""
        return self.observe(self.predict(params, design), params)

    def observe(self, prediction: Tensor, params: Mapping[str, Numbers]) -> dist.TorchDistribution:
        """The distribution of y, for the ``prediction`` [..., T] that was made from ``params``."""
        if not self.rivals[0].noise_parameters:
            return likelihood(self.noise, prediction)
        rows, _, batch = self.prior.flatten(params, prediction)
        own = {name: x.reshape(batch + x.shape[1:]) for name, x in noise_values(self.rivals, rows).items()}
        return likelihood(self.noise, prediction, own)

    @property
    def idle_parameters(self) -> Params:
        """Some value for each of the noise's parameters, on which no prediction depends."""
        sites = (rival.site(name) for rival in self.rivals for name in rival.noise_parameters)
        return {site: self.prior.example[site][0] for site in sites}

    def check_design(self, design: Numbers) -> Tensor:
        """``design`` as a float64 tensor ``[..., D]``. One of a ``design_shape`` is flattened."""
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

    def with_surrogate(
        self, num_simulations: int | None = None, **options: "Unpack[SurrogateKeywords]"
    ) -> "Experiment":
        """The same experiment, with an RBF surrogate in place of the simulator.

        ``num_simulations`` is the budget for each design, over all models together. The surrogate fits
        itself when it first meets a design. ``SurrogateOptions`` lists the other arguments, among them
        ``seed``, ``tolerance``, ``workers``, ``executor``, ``timeout`` and ``store``.
        """
        # The one import against the grain: the surrogate is built on this module.
        from ..surrogate.options import SurrogateOptions
        from ..surrogate.surrogate import Surrogate

        duplicate = copy.copy(self)
        duplicate.surrogate = Surrogate(
            self.rivals, self.noise, self.bounds, SurrogateOptions(num_simulations, **options), self.design_shape
        )
        return duplicate

    def _condensed_at(self, design: Tensor) -> "Experiment":
        """An experiment with the same EIG at ``design`` [D] from fewer outputs, or else this one."""
        if self.surrogate is None or self._condensed or not is_fixed_gaussian(self.noise):
            return self
        if self.predict(take(self.prior.example, slice(1)), design).shape[1] <= WIDE:
            return self
        duplicate = copy.copy(self)
        duplicate.noise, duplicate._condensed = GaussianNoise(1.0), True
        return duplicate

    def without_surrogate(self) -> "Experiment":
        """The same experiment, on its true simulator."""
        duplicate = copy.copy(self)
        duplicate.surrogate = None
        return duplicate

    def with_prior(self, prior: Priors | NextPrior) -> "Experiment":
        """The same experiment under another prior: a dict of distributions, or a ``Posterior``.

        A surrogate keeps its options and starts afresh, with nodes where the new prior is.
        """
        priors: Mapping[str, Priors]
        if isinstance(prior, Mapping):
            if self.model_names:
                raise ValueError("Use Experiment.from_models to give several models new priors.")
            priors, probabilities = {"": prior}, {"": 1.0}
        else:
            priors = prior.as_priors({rival.name: rival.prior for rival in self.rivals})
            probabilities = prior.model_probabilities
            if not self.model_names and len(priors) == 1:
                priors, probabilities = {"": next(iter(priors.values()))}, {"": 1.0}
        for rival in self.rivals:
            if set(priors.get(rival.name, ())) != set(rival.prior):
                raise ValueError(f"The new prior must cover exactly {[rival.site(x) for x in rival.prior]}.")
        weights = {rival.name: max(probabilities[rival.name], 1e-300) for rival in self.rivals}
        rivals = [
            rival._replace(prior=Prior(priors[name]), probability=weight / sum(weights.values()))
            for rival, (name, weight) in zip(self.rivals, weights.items())
        ]
        duplicate = Experiment.from_branches(rivals, self.noise, self.bounds, self.design_shape)
        return duplicate if self.surrogate is None else duplicate.with_surrogate(**vars(self.surrogate.options))


class _Renamed:
    """A branch's conditional prior, reading the experiment's site names."""

    def __init__(self, rival: Rival, name: str) -> None:
        self.rival, self.name = rival, name

    def __call__(self, earlier: Params) -> AnyDistribution:
        sites = {name: self.rival.site(name) for name in self.rival.prior}
        return self.rival.prior[self.name]({name: earlier[site] for name, site in sites.items() if site in earlier})

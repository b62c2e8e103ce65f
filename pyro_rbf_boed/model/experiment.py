"""The experiment: a prior, a simulator and noise, which together are a Pyro model."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..runs import ledger
from ..runs.failures import Simulator, assemble, attempt
from ..tensors import Params, as_float64, as_rows
from .choice import MODEL, Branch, ModelChoice, by_branch
from .noise import Noise, likelihood
from .priors import Prior

OBSERVATION = "y"


class Experiment:
    """A Pyro model ``experiment(design)`` with a site for each parameter, and the observation ``"y"``.

    Args:
        prior: a distribution for each parameter.
        simulator: ``(params, design) -> [N, T]``, for a dict of ``[N]`` tensors (``[N, k]`` for vector
            parameters) and designs ``[N, D]``. None, for results that are computed elsewhere.
        noise: ``GaussianNoise``, ``GaussianMixtureNoise``, or any function from predictions
            ``[..., T]`` to a distribution.
        bounds: the name and range of each of the D design variables.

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
        prior: Mapping[str, Any],
        simulator: Simulator | None,
        noise: Noise,
        bounds: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        if not callable(noise):
            raise TypeError(f"noise must be callable, such as GaussianNoise(0.1), not {noise!r}.")
        if simulator is not None and not callable(simulator):
            raise TypeError(f"simulator must be a function of (params, design), not {simulator!r}.")
        self.prior, self.simulator, self.noise = Prior(prior), simulator, noise
        if OBSERVATION in self.prior:
            raise ValueError(f"{OBSERVATION!r} names the observation, so no parameter can have that name.")
        self.bounds = check_bounds(bounds or {})
        self.branches = [Branch("", simulator, self.prior)]
        self.surrogate: Any = None
        """What stands in for the simulator after ``with_surrogate``, or None."""

    @classmethod
    def from_models(
        cls,
        models: Mapping[str, tuple[Mapping[str, Any], Simulator | None]],
        noise: Noise,
        bounds: Mapping[str, Sequence[float]] | None = None,
        probabilities: Sequence[float] | None = None,
    ) -> "Experiment":
        """An experiment with rival ``{name: (prior, simulator)}`` models, equally likely by default.

        The site ``"model"`` picks one, and the parameters are named like ``"name.parameter"``.
        """
        weights = as_float64([1.0] * len(models) if probabilities is None else probabilities)
        if not models or weights.shape != (len(models),) or not (weights > 0).all():
            raise ValueError("Give at least one model, and a positive probability for each.")
        weights = weights / weights.sum()
        branches = [
            Branch(name, simulator, Prior(prior), weight)
            for (name, (prior, simulator)), weight in zip(models.items(), weights.tolist())
        ]
        joint: dict[str, Any] = {MODEL: dist.Categorical(weights)}
        for branch in branches:
            for name, entry in branch.prior.items():
                plain = isinstance(entry, torch.distributions.Distribution)
                joint[branch.site(name)] = entry if plain else _Renamed(branch, name)
        experiment = cls(joint, ModelChoice(branches), noise, bounds)
        experiment.branches = branches
        return experiment

    @property
    def parameter_names(self) -> list[str]:
        """The latent sites, in the order in which they are sampled."""
        return list(self.prior)

    @property
    def model_names(self) -> list[str]:
        """The rival models that the site ``"model"`` indexes; empty if there is only one."""
        return [branch.name for branch in self.branches if branch.name]

    def __call__(self, design: Any) -> Tensor:
        """Run the model at designs ``[..., D]``, and return y ``[..., T]``."""
        design = self.check_design(design)
        params: Params = {}
        for name in self.prior:
            fn = self.prior.given(name, params)
            params[name] = pyro.sample(name, fn.expand(torch.broadcast_shapes(fn.batch_shape, design.shape[:-1])))
        return pyro.sample(OBSERVATION, self.likelihood(params, design))

    def predict(self, params: Mapping[str, Any], design: Any) -> Tensor:
        """Noise-free outputs ``[..., T]`` for parameters ``[...]`` and designs ``[..., D]``; NaN if failed."""
        rows, designs, batch = self.prior.flatten(params, self.check_design(design))
        if self.surrogate is not None:
            outputs = self.surrogate(rows, designs)
        elif any(branch.simulator is None for branch in self.branches):
            raise ValueError("This experiment has no simulator. Give it results with read_results first.")
        else:
            simulators = [checked(branch.simulator) for branch in self.branches]
            outputs = by_branch(self.branches, simulators, rows, designs)
        return as_rows(outputs).reshape(*batch, -1)

    def likelihood(self, params: Mapping[str, Any], design: Any) -> Any:
        """The distribution of y, with batch shape ``[...]``."""
        return likelihood(self.noise, self.predict(params, design))

    def check_design(self, design: Any) -> Tensor:
        """``design`` as a float64 tensor ``[..., D]``."""
        design = torch.atleast_1d(as_float64(design))
        if self.bounds and design.shape[-1] != len(self.bounds):
            raise ValueError(
                f"A design is {list(self.bounds)}, of shape [..., {len(self.bounds)}], not {list(design.shape)}."
            )
        if not design.isfinite().all():
            raise ValueError("The design holds NaN or infinity.")
        return design

    def with_surrogate(self, num_simulations: int | None = None, **options: Any) -> "Experiment":
        """The same experiment, with an RBF surrogate in place of the simulator.

        ``num_simulations`` is the budget for each design, over all models together. The surrogate fits
        itself when it first meets a design. ``SurrogateOptions`` lists the other arguments, among them
        ``seed``, ``tolerance``, ``executor`` and ``store``.
        """
        # The one import against the grain: the surrogate is built on this module.
        from ..surrogate.core import Surrogate
        from ..surrogate.options import SurrogateOptions

        twin = copy.copy(self)
        twin.surrogate = Surrogate(self.branches, self.noise, self.bounds, SurrogateOptions(num_simulations, **options))
        return twin

    def without_surrogate(self) -> "Experiment":
        """The same experiment, on its true simulator."""
        twin = copy.copy(self)
        twin.surrogate = None
        return twin

    def with_prior(self, prior: Any) -> "Experiment":
        """The same experiment under another prior: a dict of distributions, or a ``Posterior``.

        A surrogate keeps its options and starts afresh, with nodes where the new prior is.
        """
        if isinstance(prior, Mapping):
            if self.model_names:
                raise ValueError("Use Experiment.from_models to give several models new priors.")
            priors, probabilities = {"": prior}, {"": 1.0}
        else:
            priors, probabilities = prior.as_priors(), prior.model_probabilities
            if not self.model_names and len(priors) == 1:
                priors = {"": next(iter(priors.values()))}
        for branch in self.branches:
            if set(priors.get(branch.name, ())) != set(branch.prior):
                raise ValueError(f"The new prior must cover exactly {[branch.site(x) for x in branch.prior]}.")
        if self.model_names:
            models = {branch.name: (priors[branch.name], branch.simulator) for branch in self.branches}
            weights = [max(probabilities[name], 1e-300) for name in models]
            twin = Experiment.from_models(models, self.noise, self.bounds, weights)
        else:
            twin = Experiment(priors[""], self.simulator, self.noise, self.bounds)
        return twin if self.surrogate is None else twin.with_surrogate(**vars(self.surrogate.options))


class _Renamed:
    """A branch's conditional prior, reading the experiment's site names."""

    def __init__(self, branch: Branch, name: str) -> None:
        self.branch, self.name = branch, name

    def __call__(self, earlier: Params) -> Any:
        sites = {name: self.branch.site(name) for name in self.branch.prior}
        return self.branch.prior[self.name]({name: earlier[site] for name, site in sites.items() if site in earlier})


def checked(simulator: Any) -> Simulator:
    """The simulator, counted in the ledger, with bad rows turned to NaN and warned of."""
    if getattr(simulator, "is_surrogate", False):
        return simulator

    def run(params: Params, design: Tensor) -> Tensor:
        ledger.record(len(design))
        return assemble(attempt(simulator, params, design), params, design)[0]

    return run


def check_bounds(bounds: Mapping[str, Sequence[float]]) -> dict[str, tuple[float, float]]:
    """Bounds as pairs of floats, each finite and increasing."""
    for name, pair in bounds.items():
        if not hasattr(pair, "__len__") or len(pair) != 2 or not -math.inf < pair[0] < pair[1] < math.inf:
            raise ValueError(f"The bounds of {name!r} must be a finite (low, high) with low < high, not {pair!r}.")
    return {name: (float(low), float(high)) for name, (low, high) in bounds.items()}

"""The public experiment: a Pyro model that can be given a surrogate, or a new prior."""

from collections.abc import Mapping, Sequence
from typing import Protocol, Self, Unpack

from .._utils.isolation import seeded
from .._utils.tensors import Shape
from ..distributions.noise import Noise
from ..distributions.priors import Prior, Priors
from ..errors import NotApplicableError
from ..models.experiment_model import ExperimentModel
from ..models.joint import Model
from ..models.rivals import Rival
from ..space.design_space import DesignSpace
from ..space.runs import Runs
from ..space.variables import Bounds, split_rows
from ..surrogate.nested import around_surrogate, may_call_surrogate, would_fit_surrogate
from ..surrogate.options import SurrogateKeywords, SurrogateOptions
from ..surrogate.paths import PathBank
from ..surrogate.surrogate import Surrogate


class NextPrior(Protocol):
    """A posterior that ``Experiment.with_prior`` accepts as the prior of the next experiment.

    ``Posterior`` implements this protocol, and so does any object with the property ``model_probabilities`` and the
    method ``as_priors``.
    """

    @property
    def model_probabilities(self) -> dict[str, float]:
        """The probability of each rival model, by name."""

    def as_priors(self, within: Mapping[str, Prior] | None = None) -> Mapping[str, Priors]:
        """Fit a prior to each rival model's posterior, and return them by the models' names.

        ``within`` holds the models' current priors, whose supports the new ones must keep to.
        """


class Experiment(ExperimentModel):
    """A Pyro model ``experiment(design)`` with a site for each parameter, and the observation ``"y"``.

    Args:
        prior: a distribution for each parameter, from Pyro, torch or SciPy; or a number, if it is known.
        simulator: ``(params, design) -> [N, T]``, for a dict of ``[N]`` tensors (``[N, k]`` for vector
            parameters) and designs ``[N, D]``. A dict, a Series or a DataFrame names the outputs. None, for results
            that are computed elsewhere.
        noise: ``GaussianNoise``, ``LogNormalNoise``, ``CensoredNoise``, ``GaussianMixtureNoise``, or any function from
            predictions ``[..., T]`` to a distribution; or a dict of those, by output. A function's further arguments
            may name design variables, or parameters in the prior, which the simulator then never sees. Those come as
            ``[..., 1]`` (``[..., k]`` for vectors), and an argument ``design`` as ``[..., D]``. None, if
            the simulator is ``random`` and its outputs are observed as they are.
        bounds: each of the D design variables by name: its ``(low, high)``, an ``Integer`` or a ``Choice``.
            A vector of variables has a list of those, or ``(lows, highs)``.
        vectorized: False for a simulator of one run, in floats and NumPy arrays: ``run(params, design)``,
            or with an argument of its own for each parameter or for each design variable.
        design_shape: of one design, if that is not ``[D]``. Any ``bounds`` name its elements row by row.
        readout: a ``Readout``, if the design also chooses which rows of the simulator's outputs to measure.
        random: whether the simulator draws random numbers. Each run then gets a seed of its own: as a
            ``numpy.random.Generator`` if it has an argument ``rng``, and otherwise in the global streams.

    >>> import pyro.distributions as dist, torch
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

    surrogate: Surrogate | PathBank | None
    """The surrogate that replaces the simulator after ``with_surrogate``, or None."""

    @staticmethod
    def from_branches(
        branches: list[Rival], noise: Noise | None, bounds: Bounds | None = None, design_shape: Shape | None = None
    ) -> "Experiment":
        """Build an experiment from rival models: another's ``rivals``, with priors or simulators replaced."""
        experiment = Experiment(
            branches[0].prior, None, noise, bounds, design_shape=design_shape, random=branches[0].is_random
        )
        experiment._adopt(branches)
        return experiment

    def with_surrogate(self, num_simulations: int | None = None, **options: Unpack[SurrogateKeywords]) -> Self:
        """Return a copy of this experiment with an RBF surrogate in place of the simulator.

        ``num_simulations`` is the budget for each design, over all models together. The surrogate fits
        itself when it first meets a design. ``SurrogateOptions`` lists the other arguments, among them
        ``seed``, ``tolerance``, ``workers``, ``executor``, ``timeout`` and ``store``. For a plan from ``joint``,
        ``across_designs`` is on by default.

        The surrogate of a ``random`` simulator is a bank of that many of its runs, by default 2000.
        """
        if self.random:
            return self._on(PathBank(self, SurrogateOptions(num_simulations, **options)))
        run = self._one_run
        if self._runs is not None and split_rows(run.bounds)[0]:
            options.setdefault("across_designs", True)
        settings = SurrogateOptions(num_simulations, **options)
        return self._on(Surrogate(self.rivals, self._noise, run.bounds, settings, run.design_shape))

    def joint(self, num_runs: int, shared: Sequence[str] = ()) -> Self:
        """Return a plan: the experiment of ``num_runs`` runs with shared parameters, and a design and noise for each.

        Its designs are ``[num_runs, D]``, and its predictions and observations ``[num_runs, T]``. By name, each
        variable is a vector over the runs, as in ``{"dose": [10, 50]}``. The runs use one surrogate, of a single run.

        Args:
            shared: variables that a search keeps equal in all the runs, or ``"readout"`` for a readout's rows.

        >>> from pyro_rbf_boed import problems
        >>> list(problems.michaelis_menten().joint(2).bounds)
        ['x[0]', 'x[1]']
        """
        if self.random:
            raise NotApplicableError(
                "A plan needs a likelihood, which a random simulator lacks. Have the simulator make all the runs."
            )
        if self._runs is not None:
            raise ValueError("This is a plan already. Call joint on the experiment of one run.")
        return self._as_plan(Runs.of(num_runs, self.bounds, self.design_shape, shared))

    def without_surrogate(self) -> Self:
        """Return a copy of this experiment that runs its true simulator."""
        return self._on(None)

    def with_prior(self, prior: Priors | NextPrior) -> "Experiment":
        """Return a copy of this experiment under another prior: a dict of distributions, or a ``Posterior``.

        Constants keep their values unless they are given. A surrogate keeps its options and starts afresh, with nodes
        where the new prior is.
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
        priors = {x.name: {**x.prior.constants, **_entries(priors.get(x.name, {}))} for x in self.rivals}
        for rival in self.rivals:
            if set(priors[rival.name]) != set(rival.prior.without(())):
                raise ValueError(f"The new prior must cover exactly {[rival.site(x) for x in rival.prior]}.")
        weights = {rival.name: max(probabilities[rival.name], 1e-300) for rival in self.rivals}
        rivals = [
            rival._replace(prior=Prior(priors[name]), probability=weight / sum(weights.values()))
            for rival, (name, weight) in zip(self.rivals, weights.items())
        ]
        run = self._one_run
        duplicate = Experiment.from_branches(rivals, self.noise, run.bounds, run.design_shape)._as_plan(self._runs)
        return duplicate if self.surrogate is None else duplicate.with_surrogate(**vars(self.surrogate.options))


def _entries(prior: Priors) -> Priors:
    return {**prior.constants, **prior} if isinstance(prior, Prior) else prior


def ensure_surrogate(model: Model, seed: int, space: DesignSpace) -> tuple[Model, int]:
    """Give ``model`` a surrogate to spend a budget on. Returns the model, and the number of trial simulations used.

    An ``Experiment`` without a surrogate gets one, unless its simulator would fit one of its own at a design in
    ``space``. Any other model is returned unchanged, and must call a surrogate itself.
    """
    if not isinstance(model, Experiment):
        return model, 0
    with seeded(seed):
        design = model._run_designs(space.sample(1))[0]
    tried = {i: would_fit_surrogate(x, design) for i, x in enumerate(model.rivals) if may_call_surrogate(x)}
    if any(tried.values()):
        if model.surrogate is not None:
            raise ValueError(
                "The simulator would fit a surrogate of its own, whose runs are beyond the budget. If the rest of it "
                "is cheap, leave out with_surrogate. If not, fit that surrogate first, with across_designs=True."
            )
        model = model.without_surrogate()
        model._adopt([around_surrogate(x) if i in tried else x for i, x in enumerate(model.rivals)])
    if model.surrogate is None and not any(rival.is_surrogate for rival in model.rivals):
        model = model.with_surrogate(seed=seed)
    return model, len(tried) - sum(tried.values())


def with_paths(model: Model, seed: int) -> Model:
    """Give a random ``Experiment`` without a surrogate a default ``PathBank``. Any other model is unchanged."""
    if isinstance(model, Experiment) and model.random and model.surrogate is None:
        return model.with_surrogate(seed=seed)
    return model

"""The surrogate of an experiment: emulators of its rival models, at each design or across all designs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import isolated, ordinary_tensors, seeded
from .._utils.memory import check_memory
from .._utils.tensors import Labelled, Params, as_float64, as_rows, take
from ..distributions.noise_model import NoiseModel
from ..errors import GradientWarning, SurrogateWarning
from ..models.rivals import Rival, check_widths
from ..simulation.context import Mode
from ..simulation.log import record_simulations
from ..space.labels import encode_designs
from ..space.variables import Ranges, split_rows
from . import budget
from .accuracy import CrossValidator
from .active_learning import ActiveLearner, Fit, cost
from .emulator.coordinates import draw_designs, pair
from .emulator.domain import Domain
from .frozen import FrozenSurrogate
from .keys import find_key
from .options import SurrogateOptions
from .regression_accuracy import RegressionValidator, check_prior_covered, is_regression
from .report import SurrogateReport
from .runner import NodeRunner
from .stored import stored_nodes
from .substitution import substituted_prediction

ALL_DESIGNS = b""
"""The key in ``Surrogate.fits`` of a fit across designs."""

_TARGET_DRAWS = 1500

fitting_forbidden = Mode("fitting_forbidden")
"""While on, a surrogate that would have to simulate raises ``WouldSimulate``."""


class WouldSimulate(BaseException):
    """Ends a trial run before it spends simulations. No ``except Exception`` in a simulator can catch it."""


class Surrogate:
    """The radial basis function (RBF) surrogate of an experiment's simulator, as ``experiment.surrogate``.

    ``Experiment.with_surrogate`` makes one. It is called like the simulator, ``(params, design) -> [N, T]``, and
    interpolates a few runs of the true one, which are called its nodes. With over 16 parameters it may be a regression
    instead. ``report`` estimates its accuracy, and ``num_simulations`` counts the true runs.

    Each time that it meets a new design, it spends its budget on nodes that cover the prior. With ``across_designs`` it
    spends it once, over the whole design box. ``refine`` places nodes anywhere else.

    Attributes:
        options: the ``SurrogateOptions`` that it was made with.
        fits: the nodes and the emulator of each rival model, for each design met so far, under ``key(design)``. Across
            designs there is a single entry.
        discarded: the number of true simulations behind fits that were dropped because the simulator changed.
        keeps_scatter: whether EIG estimates include a regression's residuals, as Gaussian scatter about its
            predictions. They cannot inside a plain Pyro model.
    """

    def __init__(
        self,
        rivals: list[Rival],
        noise: NoiseModel | None,
        bounds: Ranges,
        options: SurrogateOptions,
        design_shape: tuple[int, ...] | None = None,
    ) -> None:
        if options.across_designs and not bounds:
            raise ValueError("across_designs=True needs the bounds of the design variables.")
        if options.tolerance is not None and noise is None:
            raise ValueError("A tolerance on the EIG needs a noise model.")
        self.rivals, self.noise, self.bounds, self.options = rivals, noise, bounds, options
        self.design_shape, self.node_runner = design_shape, NodeRunner(rivals, options)
        self.fits: dict[bytes, Fit] = {}
        self.validators: dict[ActiveLearner, CrossValidator] = {}
        self.discarded, self.keeps_scatter = 0, True
        self._check_size()

    def working_copy(self, options: SurrogateOptions) -> "Surrogate":
        """A copy with no nodes and the given ``options``, which can be refined without disturbing this surrogate."""
        duplicate = copy.copy(self)
        duplicate.options = options
        duplicate.fits, duplicate.validators, duplicate.discarded = {}, {}, 0
        duplicate.node_runner = NodeRunner(self.rivals, duplicate.options)
        duplicate._check_size()
        return duplicate

    def _check_size(self) -> None:
        inputs = sum(event.numel() for rival in self.rivals for event in rival.prior.event_shapes.values())
        floats = len(self.rivals) * self._pool_size * 200 + self._pool_size * 8 * inputs
        check_memory(f"A surrogate on {self.options.budget:,} simulations", floats)

    @property
    def _pool_size(self) -> int:
        return max(4000, 2 * self.options.budget)

    @property
    def num_simulations(self) -> int:
        """The number of true simulations that this surrogate has run."""
        return self.discarded + sum(map(cost, self.fits.values()))

    @property
    def simulated(self) -> Tensor:
        """The settings ``[N, D]`` of all the nodes: their designs, without a readout's rows."""
        return torch.cat([learner.nodes.points.design for fit in self.fits.values() for learner in fit])

    @ordinary_tensors()
    def __call__(self, params: Params, design: Tensor) -> Tensor:
        """Outputs ``[N, ...]`` for parameters ``[N, *event]`` and designs ``[N, D]``. A new design is fitted first."""
        if (outputs := substituted_prediction(self, params, design)) is not None:
            return outputs
        self._check_state()
        if self.options.across_designs:
            self._check_inside(design)
            return self._frozen(design[0])(params, design)
        if design.requires_grad and torch.is_grad_enabled():
            raise ValueError("This surrogate has no gradient in the design. Build it with across_designs=True.")
        return self.by_design(self._frozen, params, design)

    def by_design(self, frozen: Callable[[Tensor], FrozenSurrogate], params: Params, design: Tensor) -> Tensor:
        """Predict each row of ``design`` [N, D] with the emulators that ``frozen`` gives for its settings."""
        if ((settings := self.settings(design)) == settings[:1]).all():
            return frozen(design[0])(params, design)
        groups = torch.as_tensor(np.unique(settings.detach().cpu().numpy(), axis=0, return_inverse=True)[1].reshape(-1))
        order, counts = groups.argsort(stable=True), groups.bincount().tolist()
        check_memory(f"Fitting {len(counts):,} designs one by one", len(counts) * self._pool_size * 50)
        parts = [frozen(design[rows[0]])(take(params, rows), design[rows]) for rows in order.split(counts)]
        return torch.cat(parts)[order.argsort()]

    @ordinary_tensors()
    def projected(self, design: Tensor) -> FrozenSurrogate | None:
        """At ``design`` [D], a predictor of a few sufficient statistics whose noise is N(0, I); None if it has none."""
        if self.noise is None or not self.noise.may_be_fixed_gaussian:
            return None
        return self.emulators_at(design).projected(design)

    @ordinary_tensors()
    def emulators_at(self, design: Tensor) -> FrozenSurrogate:
        """The emulators that serve ``design`` [D], which is fitted first if it is new."""
        self._check_state()
        if self.options.across_designs:
            self._check_inside(design)
        return self._frozen(design)

    def _frozen(self, design: Tensor) -> FrozenSurrogate:
        """The emulators that serve ``design`` [D]. Their cost is recorded in the current ``SimulationLog``."""
        fit = self.fit(design.detach())
        record_simulations(cost(fit), fit[0])
        if (trainable := self.node_runner.detector.trainable) and torch.is_grad_enabled():
            warn(
                f"The surrogate passes no gradient to the simulator's own tensors, such as {trainable[0]}. "
                "Put them in the prior, or call requires_grad_(False) on them.",
                GradientWarning,
            )
        return FrozenSurrogate([learner.emulator for learner in fit])

    def simulate(self, params: Params, design: Tensor) -> Tensor:
        """The true simulator's outputs ``[N, T]``, through the executor and the store."""
        self._check_state()
        record_simulations(len(design))
        return as_rows(self.node_runner.simulate(params, design))

    @isolated()
    def report(self, design: Labelled) -> SurrogateReport:
        """The cross-validated accuracy at one ``design`` [D], which is fitted first if it is new."""
        design = as_float64(encode_designs(design, self.bounds)).detach()
        design = design.flatten() if not design.dim() or design.shape == self.design_shape else design
        if design.dim() != 1 or (self.bounds and len(design) != len(self.bounds)):
            raise ValueError(f"A report is for one design of shape [D], not {list(design.shape)}.")
        self._check_state()
        fit = self.fit(design)
        with self.private():
            return self._validator(fit).report(design)

    def refine(
        self,
        total: int,
        designs: Tensor,
        params: Sequence[Params] | None = None,
        weights: Sequence[float] | None = None,
    ) -> list[Fit]:
        """Add nodes until the fit of each of the ``designs`` [K, D] has had ``total`` simulations.

        Across designs there is one fit, and the first ``designs`` that it is given must span all that it will meet.
        Returns the fits, in the order of the designs.

        Args:
            params: for each rival model, the draws ``[N, *event]`` among which to place nodes; by default from its
                prior.
            weights: how much each rival model matters; by default its prior probability.
        """
        designs = self.settings(designs)
        groups = [designs] if self.options.across_designs else designs.split(1)
        fits = [self.fits.get(self.key(group[0])) or self.new_fit(group) for group in groups]
        budget.min_simulations(fits[0], self.options.budget)
        with self.private():
            for group, fit in zip(groups, fits):
                for i, learner in enumerate(fit):
                    learner.weight = learner.weight if weights is None else weights[i]
                    if params is not None or learner.nodes.cost:
                        size = max(_TARGET_DRAWS, 3 * (total - cost(fit)) // len(fit))
                        learner.refine(
                            pair(learner.domain.rival.prior.sample(size) if params is None else params[i], group)
                        )
            self.node_runner.add_nodes([order for fit in fits for order in budget.plan(fit, total)])
        self.fits |= {self.key(group[0]): fit for group, fit in zip(groups, fits)}
        return fits

    def settings(self, design: Tensor) -> Tensor:
        """The part of ``design`` [..., D] that is simulated. Designs that differ in a readout's rows share one fit."""
        return self.rivals[0].settings(design)

    def key(self, design: Tensor) -> bytes:
        """The key in ``fits`` of the fit that serves, or would serve, ``design`` [D]."""
        return ALL_DESIGNS if self.options.across_designs else find_key(self.settings(design), self.fits)

    @contextmanager
    def private(self) -> Iterator[None]:
        """A context that hides its work from the caller's Pyro trace, gradients and random stream."""
        with seeded(self.options.seed + 0x5EED), poutine.block(), torch.no_grad():
            yield

    def new_fit(self, designs: Tensor | None) -> Fit:
        """Make a fit with no nodes for ``designs`` [K, D], or with None for the whole design box.

        The fit is not added to ``fits``. Every new fit chooses its nodes among the same prior draws.
        """
        fit = []
        with self.private():
            for rival in self.rivals:
                params = rival.prior.sample(self._pool_size)
                where = draw_designs(self._pool_size, self.bounds) if designs is None else designs
                pool = pair(params, self.settings(where))
                fit.append(ActiveLearner(Domain(rival, pool, self.noise, self.options)))
        return fit

    def fit(self, design: Tensor) -> Fit:
        """The fit that serves ``design`` [D]. A new one simulates until the budget is spent or the tolerance met."""
        if self.key(design) not in self.fits:
            self._learn(design)
        return self.fits[self.key(design)]

    @isolated()
    def _learn(self, design: Tensor) -> None:
        if fitting_forbidden:
            raise WouldSimulate
        if self.key(design) not in self.fits:  # another thread may have got there first
            if any(rival.simulator is None for rival in self.rivals):
                known = [fit[0].nodes.points.design[0].tolist() for fit in self.fits.values()]
                remedy = f"Use one of {known}" if known else "Results are not kept for a new prior or new constants"
                raise ValueError(f"There is no simulator, and no results at {design.tolist()}. {remedy}.")
            fit = self.new_fit(None if self.options.across_designs else design[None])
            with self.private():
                for total in budget.rounds(fit):
                    orders = budget.plan(fit, total)
                    stored, limit = stored_nodes(fit, orders, self.node_runner.runner), self.options.tolerance
                    self.node_runner.add_nodes(stored or orders)
                    if stored or (limit is not None and self._validator(fit).worst().eig_error <= limit):
                        break
            self.adopt(fit)

    def adopt(self, fit: Fit) -> None:
        """Add a finished ``fit`` to ``fits``, and warn if its cross-validated error is too large."""
        check_widths({x.emulator.width for x in fit})
        self.fits[self.key(fit[0].nodes.points.design[0])] = fit
        with self.private():
            check_prior_covered(fit)
            self._validator(fit).warn()

    def _validator(self, fit: Fit) -> CrossValidator:
        if fit[0] not in self.validators or self.validators[fit[0]].cost != cost(fit):
            self.validators[fit[0]] = (
                RegressionValidator(fit, self.keeps_scatter) if is_regression(fit) else CrossValidator(fit)
            )
        return self.validators[fit[0]]

    def _check_state(self) -> None:
        if (changes := self.node_runner.detector.changes()) and self.fits:
            self.discarded, self.fits, self.validators = self.num_simulations, {}, {}
            warn(
                f"The simulator has changed since the surrogate was fitted ({changes[0]}), so it will be simulated "
                "afresh. To vary a setting freely, make it a parameter or a design variable.",
                SurrogateWarning,
            )

    def _check_inside(self, design: Tensor) -> None:
        if not (settings := split_rows(self.bounds)[0]):
            return
        (low, high), design = as_float64(list(settings.values())).to(design).T, self.settings(design)
        slack = 1e-6 * (high - low)
        if ((design < low - slack) | (design > high + slack)).any():
            message = f"The surrogate extrapolates to a design outside its bounds, {settings}."
            warn(message, SurrogateWarning)

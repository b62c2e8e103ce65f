"""The surrogate of an experiment: a fit for each model, at each design that it has met."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ..errors import GradientWarning, SurrogateWarning
from ..model.choice import Branch, by_branch
from ..model.noise import Noise
from ..model.variables import Ranges
from ..runs import ledger
from ..runs.failures import Piece, check_broadcasting
from ..runs.runner import Job, Runner
from ..runs.watch import Watch
from ..tensors import Numbers, Params, as_float64, as_rows, check_memory, seeded, take
from . import budget
from .accuracy import SurrogateReport, assess
from .emulator import Emulator
from .keys import find_key
from .options import SurrogateOptions
from .repeats import check_repeats, plan_repeats
from .space import Points, draw_pool
from .stored import paid_for

TRUSTED_EIG_ERROR = 0.1
"""Nats. Without a ``tolerance``, a surrogate warns when its estimated EIG error is above this."""
TRUSTED_RELATIVE_ERROR = 0.1
"""Of the outputs' spread: the same, for a surrogate that was given no noise model."""


class Surrogate:
    """A simulator ``(params, design) -> [N, T]`` that runs the true one only at a few nodes."""

    def __init__(
        self,
        branches: list[Branch],
        noise: Noise | None,
        bounds: Ranges,
        options: SurrogateOptions,
        design_shape: tuple[int, ...] | None = None,
    ) -> None:
        if options.across_designs and not bounds:
            raise ValueError("across_designs=True needs the bounds of the design variables.")
        if options.tolerance is not None and noise is None:
            raise ValueError("A tolerance on the EIG needs a noise model.")
        self.branches, self.noise, self.bounds, self.options = branches, noise, bounds, options
        self.design_shape = design_shape
        self.pool_size = max(4000, 2 * options.budget)
        inputs = sum(event.numel() for branch in branches for event in branch.prior.event_shapes.values())
        check_memory(f"A surrogate on {options.budget:,} simulations", self.pool_size * (8 * inputs + 200))
        self.runner = Runner(options.executor, options.store, options.batch_size)
        self.fits: dict[bytes, list[Emulator]] = {}
        self.reports: dict[Emulator, dict[tuple[bytes, int], SurrogateReport]] = {}
        self.watch, self.discarded = Watch([branch.simulator for branch in branches]), 0

    @property
    def num_simulations(self) -> int:
        """True simulations behind all the fits so far."""
        return self.discarded + sum(fit.size for fits in self.fits.values() for fit in fits)

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        self._check_state()
        if self.options.across_designs:
            self._check_inside(design)
            return self._predict(params, design)
        if design.requires_grad and torch.is_grad_enabled():
            raise ValueError("This surrogate has no gradient in the design. Build it with across_designs=True.")
        if (design == design[:1]).all():
            return self._predict(params, design)
        groups = torch.as_tensor(np.unique(design.detach().cpu().numpy(), axis=0, return_inverse=True)[1].reshape(-1))
        order, counts = groups.argsort(stable=True), groups.bincount().tolist()
        check_memory(f"Fitting {len(counts):,} designs one by one", len(counts) * self.pool_size * 50)
        return torch.cat([self._predict(take(params, rows), design[rows]) for rows in order.split(counts)])[
            order.argsort()
        ]

    def _predict(self, params: Params, design: Tensor) -> Tensor:
        fits = self.fit(design[0].detach())
        ledger.record(sum(fit.size for fit in fits), fits[0])
        if self.watch.trainable and torch.is_grad_enabled():
            warnings.warn(
                f"The surrogate passes no gradient to the simulator's own tensors, such as {self.watch.trainable[0]}. "
                "Put them in the prior, or call requires_grad_(False) on them.",
                GradientWarning,
                stacklevel=2,
            )
        return by_branch(self.branches, [fit.answer for fit in fits], params, design)

    def _check_state(self) -> None:
        if (changes := self.watch.changes()) and self.fits:
            self.discarded, self.fits, self.reports = self.num_simulations, {}, {}
            warnings.warn(
                f"The simulator has changed since the surrogate was fitted ({changes[0]}), so it will be simulated "
                "afresh. To vary a setting freely, make it a parameter or a design variable.",
                SurrogateWarning,
                stacklevel=2,
            )

    def simulate(self, params: Params, design: Tensor) -> Tensor:
        """The true simulator's outputs ``[N, T]``, through the executor and the store."""
        self._check_state()
        ledger.record(len(design))

        def run(branch: Branch, own: Params, designs: Tensor) -> Tensor:
            if branch.simulator is None:
                raise ValueError("There is no simulator to run.")
            return self.runner.run([Job(branch.simulator, branch.simulated(own), designs)])[0][0]

        with self.watch.running():
            return as_rows(by_branch(self.branches, [partial(run, branch) for branch in self.branches], params, design))

    def report(self, design: Numbers) -> SurrogateReport:
        """The cross-validated accuracy at one ``design`` [D], which is fitted first if it is new."""
        design = as_float64(design).detach()
        design = design.flatten() if not design.dim() or design.shape == self.design_shape else design
        if design.dim() != 1 or (self.bounds and len(design) != len(self.bounds)):
            raise ValueError(f"A report is for one design of shape [D], not {list(design.shape)}.")
        self._check_state()
        return self._assess(self.fit(design), design)

    def _assess(self, fits: list[Emulator], design: Tensor) -> SurrogateReport:
        key = design.numpy().tobytes() if self.options.across_designs else b"", sum(fit.size for fit in fits)
        if key not in (known := self.reports.setdefault(fits[0], {})):
            with self.private():
                known[key] = assess(fits, design, self.noise)
        return known[key]

    def key(self, design: Tensor) -> bytes:
        """What ``fits`` has, or would have, the fits at ``design`` [D] under."""
        return b"" if self.options.across_designs else find_key(design, self.fits)

    @contextmanager
    def private(self) -> Iterator[None]:
        """Hide the work from the caller's trace, gradients and random stream."""
        with poutine.block(), torch.no_grad(), seeded(self.options.seed + 0x5EED):
            yield

    def empty_fits(self, design: Tensor) -> list[Emulator]:
        """A fit without nodes for each model. Every design gets the same prior draws."""
        where = None if self.options.across_designs else design
        with self.private():
            pools = [draw_pool(branch, self.pool_size, where, self.bounds) for branch in self.branches]
            return [Emulator(branch, pool, self.noise, self.options) for branch, pool in zip(self.branches, pools)]

    def fit(self, design: Tensor) -> list[Emulator]:
        """The fits at ``design`` [D], simulating as the budget and the tolerance allow if it is new."""
        if self.key(design) not in self.fits:
            if any(branch.simulator is None for branch in self.branches):
                known = [fits[0].points.design[0].tolist() for fits in self.fits.values()]
                raise ValueError(f"There is no simulator, and no results at {design.tolist()}. Use one of {known}.")
            fits, tolerance = self.empty_fits(design), self.options.tolerance
            with self.private():
                for total in budget.rounds(fits, self.options):
                    counts = budget.share(fits, total)
                    additions = [(fit, fit.propose(count)) for fit, count in zip(fits, counts) if count]
                    if stored := paid_for(fits, additions, self.runner):
                        self.extend(stored)
                        break
                    self.extend(additions)
                    if tolerance is not None and self._worst_report(fits).eig_error <= tolerance:
                        break
            self.adopt(fits)
        return self.fits[self.key(design)]

    def extend(self, additions: Sequence[tuple[Emulator, Points]]) -> None:
        """Simulate the points, all models at once, and refit with them as nodes. A few may give way to repeats."""
        plans, jobs = [], []
        for fit, points in ((fit, points) for fit, points in additions if points.size):
            repeats = plan_repeats(fit, points, self.runner)
            plans.append((fit, points.take(slice(points.size - repeats.size))))
            jobs.append(fit.job(plans[-1][1].join(repeats))._replace(apart=repeats.size))
        with self.watch.running():
            outcomes = self.runner.run(jobs)
        for (fit, points), job, (results, failures) in zip(plans, jobs, outcomes):
            is_square = not fit.size and not job.apart and points.size in results.shape[1:]
            fit.add(points, results[: points.size], failures)
            fit.repeats += job.apart
            fit.refit()
            if job.apart:
                check_repeats(fit, results[points.size :])
            elif is_square and not getattr(job.simulator, "deterministic", False):
                self._check_square(fit)

    def _check_square(self, fit: Emulator) -> None:
        """As many outputs as nodes may be chance or a broadcasting slip, and one row alone tells which."""
        ((alone, _),) = self.runner.run([fit.job(fit.points.take(slice(1)))._replace(shape=None)])
        check_broadcasting([Piece(torch.arange(len(x)), x) for x in (fit.results, alone)])
        fit.repeats += 1

    def adopt(self, fits: list[Emulator]) -> None:
        """Remember finished fits, and warn if they are not to be trusted."""
        design = fits[0].points.design[0]
        self.fits[self.key(design)] = fits
        report = self._worst_report(fits)
        where = "across the designs" if self.options.across_designs else f"at {[float(f'{x:.7g}') for x in design]}"
        limit, problem = self.options.tolerance or TRUSTED_EIG_ERROR, ""
        if report.eig_error > limit:
            problem = f"its EIG may be off by {report.eig_error:.2g} nats, more than {limit:g}"
        elif self.noise is None and report.noise_error > TRUSTED_RELATIVE_ERROR:
            problem = f"its error is {report.noise_error:.0%} of the outputs' spread"
        if problem:
            message = f"The budget of {report.num_simulations} simulations ran out for the surrogate {where}: "
            warnings.warn(f"{message}{problem}. Raise num_simulations.", SurrogateWarning, stacklevel=2)

    def _worst_report(self, fits: list[Emulator]) -> SurrogateReport:
        designs = fits[0].pool.design[: 4 if self.options.across_designs else 1]
        return max((self._assess(fits, design) for design in designs), key=lambda r: r.eig_error)

    def _check_inside(self, design: Tensor) -> None:
        low, high = as_float64(list(self.bounds.values())).to(design).T
        slack = 1e-6 * (high - low)
        if ((design < low - slack) | (design > high + slack)).any():
            message = f"The surrogate extrapolates to a design outside its bounds, {dict(self.bounds)}."
            warnings.warn(message, SurrogateWarning, stacklevel=2)

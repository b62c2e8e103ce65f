"""A surrogate's error in its outputs and in the EIG, estimated by cross-validation at no cost in simulations."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import as_rows, finite_rows, join
from ..distributions.noise_model import NoiseModel
from ..eig.importance.paired import PairedEIG
from ..eig.result import NINE_IN_TEN
from ..errors import SurrogateWarning
from ..models.experiment_model import ExperimentModel
from ..rbf.nodes import outside_hull
from ..simulation.context import extrapolation_allowed
from .active_learning import Fit, cost
from .cross_validation import FOLDS, Folds
from .emulator.coordinates import Points
from .emulator.emulator import Emulator
from .emulator.noise_scale import Conditions, NoiseScale
from .frozen import FrozenSurrogate
from .report import SurrogateReport

TRUSTED_EIG_ERROR = 0.1
"""Nats. Without a ``tolerance``, a surrogate warns when its estimated EIG error is above this."""
TRUSTED_RELATIVE_ERROR = 0.1
"""A surrogate with no noise model warns when its error is above this share of the outputs' spread."""

_DRAWS, _FLOATS = 4000, 2**21

_RESOLUTION = 0.003  # nats; the estimators cannot confirm a smaller error


def eig_error(changes: Tensor, eig: float, fits: Sequence[Sequence[Folds]]) -> float:
    """Estimate a surrogate's EIG error in nats, at a level meant to cover nine cases in ten.

    The EIG is a statistic of the simulations, so the delete-a-group jackknife over K folds estimates its error. The
    bias is (K − 1)·mean(Δ) and the standard error is (K − 1)/√K·sd(Δ), where Δ are the ``changes``.

    The jackknife is blind to detail that every fold smooths away, which is the share u of the outputs' variance that
    leave-one-out predictions miss. In a Gaussian channel the information is concave in the signal's variance, so adding
    that share adds at most u·EIG. This is a second estimate of the same bias, so the larger counts, and the result is
    the bias-aware interval max(|bias|, u·EIG) + 1.645·standard error. It is an approximation, not a bound, and
    ``benchmarks/error_report.py`` measures its coverage.

    Args:
        changes: ``[folds]``, how far the EIG moves when each of two or more of the K folds replaces the surrogate.
        eig: the surrogate's own EIG.
        fits: the folds of each rival model, for each surrogate.
    """
    changes = changes * max(x.leverage for fit in fits for x in fit)
    bias, stderr = (FOLDS - 1) * changes.mean(), (FOLDS - 1) / math.sqrt(FOLDS) * changes.std()
    smoothing = max(sum(x.unexplained for x in fit) for fit in fits) * abs(eig)
    return float((bias.abs().clamp_min(smoothing) + NINE_IN_TEN * stderr).nan_to_num(math.inf, math.inf)) + _RESOLUTION


class Baseline:
    """Reference predictions of a ``fit``, against which its cross-validation folds are compared.

    Args:
        pools: the draws to predict at, for each rival model.

    Attributes:
        good: a mask of the draws at which no failure is predicted. N counts these.
        full: the predictions ``[N, T]`` from all the nodes.
        given: the noise's parameters and the designs, at the N draws.
        scale: the noise scale of ``full``.
    """

    def __init__(self, fit: Fit, pools: Sequence[Points]) -> None:
        pairs = (learner.emulator.with_and_without_nearest(pool) for learner, pool in zip(fit, pools))
        full, thin = map(torch.cat, zip(*pairs))
        self.pools, self.good = pools, finite_rows(full)
        self.thin = thin[self.good]
        """The predictions without each draw's nearest node."""
        own = (learner.domain.rival.of_noise(pool.params) for learner, pool in zip(fit, pools))
        given = Conditions(reduce(join, own), torch.cat([pool.design for pool in pools]))
        self.full, self.given = full[self.good], given.take(self.good)
        self.scale = fit[0].domain.noise_model.scale(self.full, self.given) if len(self.full) > 1 else math.nan

    def outputs(self, emulators: Sequence[Emulator]) -> Tensor:
        """The predictions ``[N, T]`` of other ``emulators``, at the draws where the fit itself predicts no failure."""
        return torch.cat([as_rows(x(*pool)) for x, pool in zip(emulators, self.pools)])[self.good]

    def distance(self, outputs: Tensor) -> Tensor:
        """The root-mean-square difference of ``outputs`` [N, T] from the fit's, in noise units."""
        return ((outputs - self.full) / self.scale).square().nanmean().sqrt()

    def gaps(self, members: Sequence[Sequence[Emulator]]) -> Tensor:
        """The ``distance`` ``[folds]`` of each fold's predictions. A fold has one emulator for each rival model."""
        return torch.stack([self.distance(self.outputs(member)) for member in members])

    def is_exact(self, gaps: Tensor) -> bool:
        """Whether the folds' ``gaps`` are only rounding relative to the outputs' spread, as for a linear simulator."""
        return bool(gaps.max() < 1e-8 * self.distance(self.full.mean(0)).clamp_min(1e-6))


class CrossValidator:
    """Computes and caches the ``SurrogateReport`` of a ``fit``, by four-fold cross-validation of all its rival models.

    It must be replaced once the fit gains nodes, which a change in ``cost`` shows.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, self.cost, self.options = fit, cost(fit), fit[0].domain.options
        self.noise = fit[0].domain.noise_model.noise
        self._reports: dict[bytes, SurrogateReport] = {}

    def report(self, design: Tensor) -> SurrogateReport:
        """The fit's accuracy at ``design`` [D]. It is computed once for each design."""
        serves_many = self.options.across_designs or self.fit[0].domain.rival.selection is not None
        key = design.numpy().tobytes() if serves_many else b""
        if key not in self._reports:
            with seeded(self.options.seed + 0x5EED), extrapolation_allowed():
                self._reports[key] = self._assess(design)
            if not serves_many:
                vars(self).pop("_folds", None)  # no other design will want them
        return self._reports[key]

    def worst(self) -> SurrogateReport:
        """The report at the fit's design; for a fit across designs, that with the largest EIG error of four designs."""
        designs = self.fit[0].domain.pool.design[: 4 if self.options.across_designs else 1]
        if (selection := self.fit[0].domain.rival.selection) is not None:
            designs = selection.design(designs, selection.readout.example).unique(dim=0)
        return max(map(self.report, designs), key=lambda report: report.eig_error)

    def warn(self) -> None:
        """Issue a ``SurrogateWarning`` if the estimated error is above the tolerance, or the default limit."""
        report, design = self.worst(), self.fit[0].nodes.points.design[0]
        where = "across the designs" if self.options.across_designs else f"at {[float(f'{x:.7g}') for x in design]}"
        limit, fault = self.options.tolerance or TRUSTED_EIG_ERROR, ""
        if report.eig_error > limit:
            fault = f"its EIG may be off by {report.eig_error:.2g} nats, more than {limit:g}"
        elif self.noise is None and report.noise_error > TRUSTED_RELATIVE_ERROR:
            fault = f"its error is {report.noise_error:.0%} of the outputs' spread"
        if fault:
            message = f"The budget of {report.num_simulations} simulations ran out for the surrogate {where}: "
            warn(f"{message}{fault}. Raise num_simulations.", SurrogateWarning)

    @cached_property
    def _folds(self) -> list[Folds]:
        return [Folds.of(learner) for learner in self.fit]

    def _assess(self, design: Tensor) -> SurrogateReport:
        emulators = [learner.emulator for learner in self.fit]
        count = min(_DRAWS, max(_FLOATS // emulators[0].width, _DRAWS // 10))
        rival = emulators[0].domain.rival
        pools = [x.domain.pool.take(slice(math.ceil(count * x.domain.rival.probability))) for x in emulators]
        pools = [pool.at(rival.settings(design)) for pool in pools]
        outside = [
            outside_hull(x.coordinates(pool.take(slice(math.ceil(pool.size / 4)))), x.coordinates(x.nodes.points))
            for x, pool in zip(emulators, pools)
        ]
        base, noise_error, kl_bound, error = Baseline(self.fit, pools), math.nan, math.nan, math.nan
        if len(base.full) > 1:
            members = list(zip(*(x.members for x in self._folds)))
            gaps = base.gaps(members)
            # Leaving a node out flatters the choices that were made with it in. One fold shows by how much.
            optimism = float((gaps[0] / base.gaps([[x.kept for x in self._folds]])[0]).nan_to_num(1).clamp(1, 2.5))
            noise_error = optimism * float(base.distance(base.thin))
            if self.noise is not None:
                full, thin, given = base.full, base.thin, base.given._replace(design=design.expand(len(base.full), -1))
                if rival.selection is not None:
                    columns = rival.selection.columns(rival.selection.rows(design), full.shape[1])
                    full, thin = full[:, columns], thin[:, columns]
                kl_bound = optimism**2 * _divergence(full, thin, NoiseScale(self.noise), given)
                error = 0.0 if base.is_exact(gaps) else _paired_error(emulators, self._folds, design, self.noise)
        return SurrogateReport(
            simulations={x.domain.rival.name: x.nodes.cost for x in emulators},
            noise_error=noise_error,
            extrapolation=float(torch.cat(outside).double().mean()),
            kl_bound=kl_bound,
            eig_error=error,
            failed_share=1 - float(base.good.double().mean()),
            failures=[failure for x in emulators for failure in x.nodes.failures],
        )


def _divergence(full: Tensor, thin: Tensor, noise: NoiseScale, given: Conditions) -> float:
    """Mean KL divergence, in nats, from the noise about predictions ``full`` [N, T] to that about ``thin`` [N, T]."""
    if not thin.isfinite().all():
        return math.inf
    try:
        first, second = (noise.density(outputs, given) for outputs in (full, thin))
    except ValueError:  # the cruder prediction has left the noise's domain
        return math.inf
    try:
        if not first.is_plain or not type(first.core).__module__.startswith(("torch.", "pyro.")):
            raise NotImplementedError  # a subclass would get its parent's formula
        divergence = as_rows(kl_divergence(first.core, second.core)).sum(1)
    except NotImplementedError:
        with seeded(0):
            y = first.sample()
        divergence = (second.log_prob(y) - first.log_prob(y)).square() / 2  # equal to second order, and less noisy
    return float(divergence.mean().nan_to_num(math.inf))


def _paired_error(emulators: Sequence[Emulator], folds: Sequence[Folds], design: Tensor, noise: NoiseModel) -> float:
    """The EIG error in nats, from how importance sampling's estimate moves as each fold replaces the ``emulators``."""

    whole = ExperimentModel._of_rivals([x.domain.rival for x in emulators], noise)

    def experiment(member: Sequence[Emulator]) -> ExperimentModel:
        return whole._on(FrozenSurrogate(member, emulators))._projected(design)

    paired, members = PairedEIG(experiment(emulators), design), zip(*(x.members for x in folds))
    try:
        changes = torch.stack([paired.change(experiment(member)).mean() for member in members])
    except ValueError:  # a cruder prediction has left the noise's domain
        return math.inf
    return eig_error(changes, float(paired.terms.nanmean()), [folds])

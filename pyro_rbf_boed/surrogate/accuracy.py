"""How wrong a surrogate may be, judged from its own nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from ..eig.importance.paired import Paired
from ..model.density import Density
from ..model.experiment import Experiment
from ..model.noise import Noise, likelihood
from ..rbf.nodes import outside_hull
from ..runs import ledger
from ..runs.failures import Failure
from ..tensors import Params, as_rows, finite_rows, join, seeded, take
from .emulator import Emulator
from .folds import Folds

_DRAWS = 4000
# Weights on the folds' mean change, their scatter, and the EIG times the share of variance missed; and a floor.
_DRIFT, _SCATTER, _MISSED, _FLOOR = 1.25, 2.25, 0.3, 0.003


@dataclass(frozen=True)
class SurrogateReport:
    """A surrogate's accuracy at one design.

    Each figure compares it, over the whole prior, with itself on fewer nodes. A feature that falls between all
    the nodes cannot be seen that way.
    """

    simulations: dict[str, int]
    """True simulations, by model."""
    noise_error: float
    """RMS error of an output, in standard deviations of the noise (of the outputs, if no noise is known)."""
    extrapolation: float
    """Share of the prior outside the convex hull of the nodes."""
    kl_bound: float
    """The paper's bound on the EIG error, E[KL(p ‖ p̂)], in nats. NaN if no noise is known."""
    eig_error: float
    """What the EIG error stays under in about nine cases out of ten, in nats. NaN if no noise is known."""
    failed_share: float
    """Share of the prior that is predicted to fail."""
    failures: list[Failure]

    @property
    def num_simulations(self) -> int:
        """True simulations in all."""
        return sum(self.simulations.values())

    def __str__(self) -> str:
        return (
            f"{self.num_simulations} simulations ({len(self.failures)} failed, {self.failed_share:.1%} of the prior)\n"
            f"cross-validated error  {self.noise_error:.3g} noise units\n"
            f"extrapolating on       {self.extrapolation:.1%} of the prior\n"
            f"KL bound               {self.kl_bound:.3g} nats\n"
            f"estimated EIG error    {self.eig_error:.3g} nats"
        )


def assess(fits: Sequence[Emulator], design: Tensor, noise: Noise | None) -> SurrogateReport:
    """Cross-validate the fits of all the models together at ``design`` [D]."""
    pools = [fit.pool.take(slice(math.ceil(_DRAWS * fit.branch.probability))).at(design) for fit in fits]
    outside = [outside_hull(fit.coordinates(pool), fit.coordinates(fit.points)) for fit, pool in zip(fits, pools)]

    def outputs(emulators: Sequence[Emulator], thinned: bool = False) -> Tensor:
        return torch.cat([as_rows(x.predict(*pool, thinned=thinned)) for x, pool in zip(emulators, pools)])

    good = finite_rows(full := outputs(fits))
    noise_error = kl_bound = eig_error = math.nan
    if good.sum() > 1:
        params = take(reduce(join, (fit.branch.of_noise(pool.params) for fit, pool in zip(fits, pools))), good)
        full, folds = full[good], [Folds.of(fit) for fit in fits]
        scale = fits[0].ruler.scale(full, params)

        def distance(other: Tensor) -> Tensor:
            return ((other - full) / scale).square().nanmean().sqrt()

        members = list(zip(*(x.members for x in folds)))
        gaps = torch.stack([distance(outputs(member)[good]) for member in members])
        # Leaving a node out flatters the choices that were made with it in. One fold shows by how much.
        optimism = float((gaps[0] / distance(outputs([x.kept for x in folds])[good])).nan_to_num(1).clamp(1, 2.5))
        thin = outputs(fits, thinned=True)[good]
        noise_error = optimism * float(distance(thin))
        if noise is not None:
            kl_bound = optimism**2 * _divergence(full, thin, noise, params)
            missed = float((gaps.quantile(0.5) / distance(full.mean(0)).clamp_min(1e-6)).clamp_max(1)) ** 2
            eig_error = max(x.leverage for x in folds) * _eig_error(fits, members, design, noise, missed)
    return SurrogateReport(
        simulations={fit.branch.name: fit.size for fit in fits},
        noise_error=noise_error,
        extrapolation=float(torch.cat(outside).double().mean()),
        kl_bound=kl_bound,
        eig_error=eig_error,
        failed_share=1 - float(good.double().mean()),
        failures=[failure for fit in fits for failure in fit.failures],
    )


def _divergence(full: Tensor, thin: Tensor, noise: Noise, params: Params) -> float:
    """The mean KL divergence between the noise about two predictions."""
    if not thin.isfinite().all():
        return math.inf
    try:
        first, second = (Density(likelihood(noise, outputs, params)) for outputs in (full, thin))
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


class _Free:
    """An emulator as a simulator that costs nothing."""

    is_surrogate = deterministic = True

    def __init__(self, emulator: Emulator) -> None:
        self.emulator = emulator

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        ledger.record(0)
        return self.emulator.predict(params, design)


def _eig_error(
    fits: Sequence[Emulator], members: Sequence[Sequence[Emulator]], design: Tensor, noise: Noise, missed: float
) -> float:
    """From how the EIG, by importance sampling, moves as each of the ``members`` takes the place of the ``fits``."""

    def experiment(emulators: Sequence[Emulator]) -> Experiment:
        return Experiment.from_branches([x.branch._replace(simulator=_Free(x)) for x in emulators], noise)

    if missed < 1e-16:  # as for a linear simulator
        return 0.0
    paired = Paired(experiment(fits), design)
    try:
        changes = torch.stack([paired.change(experiment(member)).mean() for member in members])
    except ValueError:  # a cruder prediction has left the noise's domain
        return math.inf
    # Poor predictions can agree on the EIG, since each misses the same detail.
    error = _DRIFT * changes.mean().abs() + _SCATTER * changes.std() + _MISSED * missed * paired.terms.nanmean().abs()
    return float(error.nan_to_num(math.inf)) + _FLOOR

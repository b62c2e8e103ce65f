"""How wrong a surrogate may be, judged from its own nodes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from ..eig.table import reuse_sums
from ..model.density import Density
from ..model.noise import Noise, likelihood
from ..rbf.nodes import outside_hull
from ..runs.failures import Failure
from ..tensors import Params, as_rows, finite_rows, join, seeded, take
from .emulator import Emulator

_DRAWS = 4000


@dataclass(frozen=True)
class SurrogateReport:
    """A surrogate's accuracy at one design.

    Each figure compares it, over the prior, with itself less each draw's nearest node. That is
    leave-one-out cross-validation, and errs on the side of caution.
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
    """The estimated EIG error in nats, usually far below ``kl_bound``. NaN if no noise is known."""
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
    outputs, thinned, outside, noise_params = [], [], [], []
    for fit in fits:
        points = fit.pool.take(slice(math.ceil(_DRAWS * fit.branch.probability))).at(design)
        noise_params.append(fit.branch.of_noise(points.params))
        outputs.append(as_rows(fit.predict(*points)))
        thinned.append(as_rows(fit.predict(*points, thinned=True)))
        outside.append(outside_hull(fit.coordinates(points), fit.coordinates(fit.points)))
    full, thin = torch.cat(outputs), torch.cat(thinned)
    good = finite_rows(full)
    full, thin, params = full[good], thin[good], take(reduce(join, noise_params), good)
    noise_error = kl_bound = eig_error = math.nan
    if len(full) > 1:
        scale = fits[0].ruler.scale(full, params)
        noise_error = float(((thin - full) / scale).square().mean().sqrt())
        unexplained = noise_error**2 / max(float(((full - full.mean(0)) / scale).square().mean()), 1e-12)
        if noise is not None:
            kl_bound, eig_error = _information_errors(full, thin, noise, params, unexplained)
    return SurrogateReport(
        simulations={fit.branch.name: fit.size for fit in fits},
        noise_error=noise_error,
        extrapolation=float(torch.cat(outside).double().mean()),
        kl_bound=kl_bound,
        eig_error=eig_error,
        failed_share=1 - float(good.double().mean()),
        failures=[failure for fit in fits for failure in fit.failures],
    )


def _information_errors(
    full: Tensor, thin: Tensor, noise: Noise, params: Params, unexplained: float
) -> tuple[float, float]:
    """The KL bound, and how far the EIG moves between the two predictions under the same noise draws."""
    if not thin.isfinite().all():
        return math.inf, math.inf
    try:
        fns, ys = [Density(likelihood(noise, outputs, params)) for outputs in (full, thin)], []
    except ValueError:  # the cruder prediction has left the noise's domain
        return math.inf, math.inf
    for fn in fns:
        with seeded(0):
            ys.append(fn.sample())
    try:
        if not fns[0].is_plain or not type(fns[0].core).__module__.startswith(("torch.", "pyro.")):
            raise NotImplementedError  # a subclass would get its parent's formula
        divergence = as_rows(kl_divergence(fns[0].core, fns[1].core)).sum(1)
    except NotImplementedError:
        ratio = fns[1].log_prob(ys[0]) - fns[0].log_prob(ys[0])
        divergence = ratio.square() / 2  # equal to second order, and far less noisy than −ratio
    usable = torch.ones_like(full[:, 0], dtype=torch.bool)
    before, after = (reuse_sums([fn], [y], usable).lower for fn, y in zip(fns, ys))
    change = after - before
    error = change.mean().abs() + 2 * change.std() / math.sqrt(len(change))
    # Two poor predictions can agree on the EIG by chance, so the share of variance missed is in doubt too.
    error = error + min(unexplained, 1.0) * before.mean().abs()
    return float(divergence.mean().nan_to_num(math.inf)), float(error.nan_to_num(math.inf))

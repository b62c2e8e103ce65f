"""The warnings of ``fit_traces``: where its values miss the records, and which shots or priors to look at."""

from collections.abc import Iterator

from ..._utils.diagnostics import warn
from ...errors import EstimateWarning, SimulationWarning
from .gel import WORST_RESIDUAL, GelFit

STRAY = 0.7
"""The posterior probability of being an outlier, above which warnings and figures call a shot stray."""


def warn_of_fit(result: GelFit, window: str) -> None:
    """Issue the warnings about the most probable law. ``window`` is a sentence from ``describe_window``, or empty."""
    for message in (*_of_residuals(result), *_of_shots_and_priors(result), *[window] * bool(window and result.fits)):
        warn(message, EstimateWarning)
    if failed := sum(fit.model.num_failed for fit in result.laws.values()):
        message = f"{failed} of {result.posterior.num_simulations:,} trial simulations failed, and counted as misfits."
        warn(message, SimulationWarning)


def _of_residuals(result: GelFit) -> Iterator[str]:
    """Yield warnings about the most probable law's residuals: too large, or shared by the shots as a discrepancy."""
    best = result.laws[result.best]
    if not result.fits:
        yield (
            f"No law fits: the best, {result.best}, leaves an RMS residual of {best.residual_size:.3f} Rmax, where "
            f"under {WORST_RESIDUAL} is expected. Do not use these values. Check the units, the equilibrium radius "
            "and the constants, or try other laws."
        )
        return
    if bad := [s.trace.name for s, size in zip(result.shots, best.residual_sizes) if size > WORST_RESIDUAL]:
        yield f"These shots fit badly, and so count for little: {', '.join(bad)}."
    if best.gel_residual_size > WORST_RESIDUAL:
        yield (
            f"The gel's values miss the records by {best.gel_residual_size:.3f} Rmax, though each shot's own leave "
            f"{best.residual_size:.3f}. The shots differ too much, or their maxima were misread: see per_shot()."
        )
    if best.discrepancy is not None:
        yield (
            f"The shots share a misfit to {result.best} of {best.discrepancy_size:.2g} Rmax, beside noise of "
            f"{best.noise_size:.2g}. It comes from the law or the imaging. The intervals are widened for it, and "
            "more shots will not narrow them much. The gel's true values can still lie outside them."
        )


def _of_shots_and_priors(result: GelFit) -> Iterator[str]:
    """Yield warnings about outlying shots, low effective sample sizes, and estimates in the tails of their priors."""
    best = result.laws[result.best]
    if strays := [s.trace.name for s, p in zip(result.shots, best.population.outliers) if p > STRAY and result.fits]:
        yield (
            f"These shots disagree with the rest, and so count for little: {', '.join(strays)}. Check their pixel "
            "size and frame rate."
        )
    if best.num_low_ess:
        yield f"{best.num_low_ess} of the shots fit in many ways, so the intervals and the odds are rough."
    for name, z in zip(best.model.prior, best.population.centre.median(0).values.tolist()):
        if abs(z) > 3:
            yield f"{name} of {result.best} is {abs(z):.1f} standard deviations out in its prior. Widen it."

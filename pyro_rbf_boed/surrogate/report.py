"""The report of a surrogate's cross-validated accuracy."""

import math
from dataclasses import dataclass

from ..simulation.log import Failure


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
    """Estimated EIG error in nats, which covers the true error about nine times in ten. NaN if no noise is known."""
    failed_share: float
    """Share of the prior that is predicted to fail."""
    failures: list[Failure]
    """The simulations that failed."""

    @property
    def num_simulations(self) -> int:
        """The number of true simulations, over all the models."""
        return sum(self.simulations.values())

    def __str__(self) -> str:
        if math.isnan(self.extrapolation):  # a bank of paths, which interpolates nothing
            counts = f"{self.num_simulations} simulations ({self.failed_share:.1%} failed)"
            return f"{counts}\nestimated EIG error    {self.eig_error:.3g} nats"
        return (
            f"{self.num_simulations} simulations ({len(self.failures)} failed, {self.failed_share:.1%} of the prior)\n"
            f"cross-validated error  {self.noise_error:.3g} noise units\n"
            f"extrapolating on       {self.extrapolation:.1%} of the prior\n"
            f"KL bound               {self.kl_bound:.3g} nats\n"
            f"estimated EIG error    {self.eig_error:.3g} nats"
        )

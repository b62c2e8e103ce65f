"""The result of an EIG estimator: its raw terms, their summary, and how that is printed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

NINE_IN_TEN = 1.645
"""The half-width of a 90% normal confidence interval, in standard errors."""


class Terms(NamedTuple):
    """The raw output of an EIG estimator at one design: the Monte Carlo terms that an ``EIGEstimate`` averages.

    Attributes:
        values: independent terms ``[n]``, in nats, whose mean is the estimate. Those that are not finite get dropped.
        num_samples: the number of prior draws behind the terms. It exceeds n if each term is the mean of a batch.
        num_failed: the number of those draws whose simulation failed.
        lower: an estimate of a lower bound on the EIG in nats, if the method gives one beside the mean of ``values``.
        upper: an estimate of an upper bound on the EIG in nats, if the method gives one beside that mean.
        is_bound: False if the method has found that, this time, its estimate is not a bound.
        warnings: reasons to distrust the estimate. A public function issues them only for the estimate that it returns.
        saturation: for sample reuse, the mean of 1 / effective sample size: near 0 is good, and 1 is the cap of log N
            nats. It is NaN for other methods.
    """

    values: Tensor
    num_samples: int
    num_failed: int
    lower: float | None = None
    upper: float | None = None
    is_bound: bool = True
    warnings: Sequence[str] = ()
    saturation: float = math.nan


@dataclass(frozen=True)
class EIGEstimate:
    """An expected information gain in nats. The tensors have the designs' batch shape; counts are totals."""

    value: Tensor
    stderr: Tensor
    """The Monte Carlo standard error. It leaves out the bias that ``lower`` and ``upper`` bracket."""
    lower: Tensor
    """An estimate of a lower bound, or −∞ if the method gives none."""
    upper: Tensor
    """An estimate of an upper bound, or +∞."""
    bound: str
    """Whether ``value`` is, in expectation, a ``"lower"`` bound, an ``"upper"`` bound or ``"neither"``.
    On a surrogate these bound the surrogate's EIG; ``certify_eig`` bounds the true one."""
    method: str
    num_samples: int
    """Prior draws in the final average."""
    num_simulations: int
    """True simulations behind the estimate, including those of a surrogate fitted earlier."""
    num_failed: int
    """Draws whose simulation failed. The estimate is about the rest of the prior."""
    num_dropped: int
    """Terms left out for being NaN or infinite, the failed draws' among them."""
    warnings: tuple[str, ...] = ()
    """Reasons why the value may be much further off than ``stderr`` says. With any, it is printed without ``stderr``.
    """
    saturation: float = field(default=math.nan, compare=False, repr=False)
    """For sample reuse, the mean of 1 / effective sample size: near 0 is good, and 1 is the cap of log N nats."""

    @classmethod
    def from_terms(cls, terms: Terms, method: str, bound: str, num_simulations: int) -> "EIGEstimate":
        """Average one design's finite ``terms``. Dropping any but failed simulations makes the result no bound."""
        kept = terms.values[terms.values.isfinite()].detach().double()
        value, dropped = kept.mean(), max(len(terms.values) - len(kept), terms.num_failed)
        warnings = list(terms.warnings)
        if dropped > terms.num_failed:
            counts = f"{dropped - terms.num_failed} of {terms.num_samples} {method} terms"
            warnings.append(
                f"{counts} were NaN or infinite and were left out. The estimate may be biased, and is no bound."
            )
        if not terms.is_bound or dropped > terms.num_failed:  # a term left out may have been the one that mattered
            bound, terms = "neither", terms._replace(lower=None, upper=None)
        lower = value.item() if bound == "lower" else -math.inf
        upper = value.item() if bound == "upper" else math.inf
        return cls(
            value=value,
            stderr=kept.std() / math.sqrt(len(kept)) if len(kept) > 1 else value * math.nan,
            lower=value.new_tensor(lower if terms.lower is None else terms.lower),
            upper=value.new_tensor(upper if terms.upper is None else terms.upper),
            bound=bound,
            method=method,
            num_samples=terms.num_samples,
            num_simulations=num_simulations,
            num_failed=terms.num_failed,
            num_dropped=dropped,
            warnings=tuple(warnings),
            saturation=terms.saturation,
        )

    @classmethod
    def stack(cls, estimates: Sequence["EIGEstimate"], shape: torch.Size, num_simulations: int) -> "EIGEstimate":
        """Combine the ``estimates`` of single designs into one estimate, whose tensors have the batch ``shape``."""
        fields: dict = vars(estimates[0]) | {"num_simulations": num_simulations}
        if len({estimate.bound for estimate in estimates}) > 1:
            fields["bound"] = "neither"
        for name in ("value", "stderr", "lower", "upper"):
            fields[name] = torch.stack([getattr(estimate, name) for estimate in estimates]).reshape(shape)
        for name in ("num_samples", "num_failed", "num_dropped"):
            fields[name] = sum(getattr(estimate, name) for estimate in estimates)
        fields["warnings"] = tuple(dict.fromkeys(x for estimate in estimates for x in estimate.warnings))
        fields["saturation"] = max(estimate.saturation for estimate in estimates)
        return cls(**fields)

    @property
    def failed_share(self) -> float:
        """The share of the prior that failed to simulate."""
        return self.num_failed / self.num_samples

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        fields = (x.flatten().tolist() for x in (self.value, self.stderr, self.lower, self.upper))
        values = ", ".join(format_eig(x, error, low, high, not self.warnings) for x, error, low, high in zip(*fields))
        kind = ", no bound" if self.bound == "neither" else f", {self.bound} bound"
        failed = f", {100 * self.failed_share:.2g}% of the prior failed" if self.num_failed else ""
        return f"{values} nats ({self.method}{kind}, {self.num_simulations:,} simulations{failed})"


def format_eig(value: float, error: float, lower: float, upper: float, is_sure: bool) -> str:
    """Format an EIG as ``value ± error``; or, if it is unsure, with its finite bounds and no error."""
    if is_sure:
        return f"{value:.3f} ± {error:.3f}"
    ends = [f"at {side} {x:.2f}" for side, x in (("least", lower), ("most", upper)) if math.isfinite(x)]
    return f"{value:.2f} (unsure{': ' if ends else ''}{', '.join(ends)})"

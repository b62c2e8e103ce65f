"""Several estimators on several designs, as one table."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from ..errors import EstimateWarning, NotApplicableError
from ..plots import plot_comparison
from ..tensors import seeded
from .estimate import check_applies, estimate_eig, one_target
from .problem import Labels, Problem

DEFAULT_METHODS = ("reuse_nmc", "nmc", "posterior", "marginal", "vnmc")
_FORMATS = {"estimate": "{:.3f}", "stderr": "{:.3f}", "simulations": "{:,}", "seconds": "{:.1f}"}


@dataclass(frozen=True)
class Comparison:
    """Rows of design, method, estimate, stderr, bound, simulations, dropped (terms) and seconds."""

    rows: list[dict[str, Any]]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def to_dataframe(self) -> pd.DataFrame:
        """The rows, with each design as a tuple."""
        return pd.DataFrame(self.rows)

    def plot(self, ax: Any = None) -> Any:
        """Each estimate with two standard errors. Returns the Matplotlib figure."""
        return plot_comparison(self.to_dataframe(), ax)

    def _formatted(self) -> pd.DataFrame:
        table = self.to_dataframe()
        table["design"] = [", ".join(f"{x:.4g}" for x in design) for design in table["design"]]
        return table.assign(**{name: table[name].map(style.format) for name, style in _FORMATS.items()})

    def __repr__(self) -> str:
        return self._formatted().to_string(index=False)

    def _repr_html_(self) -> str:
        return self._formatted().to_html(index=False, escape=True)


def compare_estimators(
    model: Callable,
    designs: Any,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    num_samples: int | None = None,
    target: Labels = None,
    seed: int = 0,
    *,
    observation_labels: Labels = "y",
    target_labels: Labels = None,
    callback: Callable[[dict[str, Any]], None] | None = None,
) -> Comparison:
    """Run each method at each of ``designs`` [..., D]. The other arguments are those of ``estimate_eig``.

    ``methods`` is a list of names, or ``{label: options}``, where the options may name the ``method`` if
    the label does not. By default it is those of ``DEFAULT_METHODS`` that apply. The time to fit a
    surrogate is charged to every method. ``callback`` is given each row as it is finished.
    """
    target, start = one_target(target, target_labels), time.perf_counter()
    problem = Problem(model, designs, observation_labels, target)
    shared = (time.perf_counter() - start) / max(len(problem.designs), 1)
    chosen = [methods] if isinstance(methods, str) else methods or DEFAULT_METHODS
    plans = {}
    for label in chosen:
        options = {"num_samples": num_samples, **(chosen[label] if isinstance(chosen, Mapping) else {})}
        method = options.pop("method", label)
        try:
            check_applies(method, problem, options)
            plans[label] = method, options
        except NotApplicableError as error:
            if methods:
                raise
            warnings.warn(f"Left out of the comparison: {error}", EstimateWarning, stacklevel=2)

    rows = []
    for design in problem.designs:
        start = time.perf_counter()
        with seeded(seed), torch.no_grad():
            problem.trace(design, 2)  # fits a surrogate, if there is one
        fitting = shared + time.perf_counter() - start
        for label, (method, options) in plans.items():
            start = time.perf_counter()
            eig = estimate_eig(
                model, design, method, target=target, seed=seed, observation_labels=observation_labels, **options
            )
            rows.append(
                {
                    "design": tuple(design.flatten().tolist()),
                    "method": label,
                    "estimate": float(eig),
                    "stderr": float(eig.stderr),
                    "bound": eig.bound,
                    "simulations": eig.num_simulations,
                    "dropped": eig.num_dropped,
                    "seconds": fitting + time.perf_counter() - start,
                }
            )
            if callback is not None:
                callback(rows[-1])
    return Comparison(rows)

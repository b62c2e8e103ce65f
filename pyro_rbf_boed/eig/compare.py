"""``compare_estimators``, which runs several EIG estimators at several designs and tabulates the results."""

import html
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TypedDict

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._utils.diagnostics import warn
from .._utils.labels import side_by_side
from .._utils.progress import tracked
from .._utils.tensors import Labelled, as_float64
from ..errors import EstimateWarning, NotApplicableError
from ..models.joint import JointModel, Model
from ..models.structure import Labels
from ..plots import design_labels, plot_comparison
from ..simulation.context import run_context
from ..space.labels import decode_design
from ..space.variables import Ranges, natural
from .estimate import estimate_eig
from .estimator import Estimator, EstimatorOptions

DEFAULT_METHODS = ("reuse_nmc", "nmc", "posterior", "marginal", "vnmc")
LIKELIHOOD_FREE_METHODS = ("regression", "posterior", "marginal_likelihood")
_FORMATS = {"estimate": "{:.3f}", "stderr": "{:.3f}", "simulations": "{:,}", "seconds": "{:.1f}"}


class ComparisonRow(TypedDict):
    """One row of a ``Comparison``: a dict that holds one method's EIG estimate at one design.

    Attributes:
        design: the design's values, flattened. A ``Choice`` appears as its numeric code.
        method: the method's name, or the label that it was given in ``methods``.
        estimate: the expected information gain, in nats.
        stderr: the Monte Carlo standard error of ``estimate``, in nats.
        bound: ``"lower"`` or ``"upper"`` if the estimate bounds the EIG in expectation, and otherwise ``"neither"``.
        simulations: the number of true simulations behind the estimate, including those of a surrogate.
        dropped: the number of Monte Carlo terms left out for being NaN or infinite, failed simulations included.
        seconds: the wall-clock time of the estimate, including the time to fit any surrogate.
    """

    design: tuple[float, ...]
    method: str
    estimate: float
    stderr: float
    bound: str
    simulations: int
    dropped: int
    seconds: float


@dataclass(frozen=True)
class Comparison:
    """The result of ``compare_estimators``: a row for each design and method.

    The columns are design, method, estimate, stderr, bound, simulations, dropped (terms) and seconds.
    """

    rows: list[ComparisonRow]
    skipped: dict[str, str] = field(default_factory=dict)
    """The methods that did not apply, at one design or more, and why."""
    unsure: set[int] = field(default_factory=set)
    """The indices of the rows whose estimate came with a warning. Their ``stderr`` understates the error."""
    variables: Ranges = field(default_factory=dict)
    """The design variables, if the model names them."""

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def to_dataframe(self) -> pd.DataFrame:
        """The rows as a ``DataFrame``, with each design as a tuple, and then in a column for each named variable."""
        named = (decode_design(as_float64(row["design"]), self.variables) for row in self.rows)
        return pd.DataFrame(side_by_side(row, design, priority=[1]) for row, design in zip(self.rows, named))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot each estimate with two standard errors, and return the Matplotlib figure."""
        return plot_comparison(self._by_design(), ax)

    def _by_design(self) -> pd.DataFrame:
        """The rows, with each ``Choice`` in a design as its option."""
        table = pd.DataFrame(self.rows)
        if self.variables:
            table["design"] = [tuple(map(_shown, self.variables.values(), design)) for design in table["design"]]
        return table

    def _formatted(self) -> pd.DataFrame:
        table = self._by_design()
        table["design"] = design_labels(table["design"])
        table = table.assign(**{name: table[name].map(style.format) for name, style in _FORMATS.items()})
        table.loc[sorted(self.unsure), "stderr"] = "unsure"
        return table

    def _notes(self) -> list[str]:
        return [f"Left out {label}: {reason}" for label, reason in self.skipped.items()]

    def __repr__(self) -> str:
        return "\n".join([self._formatted().to_string(index=False), *self._notes()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return self._formatted().to_html(index=False, escape=True) + notes


def _shown(variable: tuple[float, float], level: float) -> float | str:
    return level if isinstance(value := natural(variable, level), Real) else str(value)


def compare_estimators(
    model: Model,
    designs: Labelled,
    methods: Sequence[str] | Mapping[str, EstimatorOptions] | None = None,
    num_samples: int | None = None,
    target: Labels = None,
    seed: int = 0,
    *,
    observation_labels: Labels = "y",
    target_labels: Labels = None,
    callback: Callable[[ComparisonRow], None] | None = None,
) -> Comparison:
    """Estimate the EIG of each of ``designs`` [..., D] by each of several methods, and tabulate the results.

    ``methods`` is a list of names, or ``{label: options}``, where the options may name the ``method`` if the label does
    not. By default it is ``DEFAULT_METHODS``, or for a random simulator ``LIKELIHOOD_FREE_METHODS``. A method that does
    not apply is left out, with a warning. The time to fit a surrogate is charged to every method. ``callback`` is given
    each row as it is finished. The other arguments are those of ``estimate_eig``, and a method's own options
    override them.
    """
    target = Estimator.of(target=target, target_labels=target_labels).target
    chosen = (
        [methods]
        if isinstance(methods, str)
        else methods or (LIKELIHOOD_FREE_METHODS if getattr(model, "random", None) is True else DEFAULT_METHODS)
    )
    plans: dict[str, EstimatorOptions] = {}
    for label in chosen:
        own: EstimatorOptions = chosen[label] if isinstance(chosen, Mapping) else {}
        plans[label] = {"method": label, "num_samples": num_samples, "observation_labels": observation_labels, **own}
        if "target" not in own and "target_labels" not in own:
            plans[label]["target"] = target
    rows = max(Estimator.of(**options).rows_at_once for options in plans.values())

    start = time.perf_counter()
    with run_context(seed, rows):
        joint = JointModel(model, designs, observation_labels, target)
    table = Comparison([], variables={} if joint.experiment is None else joint.experiment.bounds)
    shared = (time.perf_counter() - start) / max(len(joint.designs), 1)
    for design in tracked("Designs", joint.designs):
        start = time.perf_counter()
        with run_context(seed, rows) as log:
            joint.evaluate(design, [2], {})  # fits a surrogate, if there is one
            log.warn_of_failures("The estimates are about the rest of the prior.")
        fitting = shared + time.perf_counter() - start
        for label, options in tracked("Methods", plans.items()):
            start = time.perf_counter()
            try:
                eig = estimate_eig(model, design, seed=seed, **options)
            except NotApplicableError as error:
                if label not in table.skipped:
                    warn(f"Left out of the comparison: {error}", EstimateWarning)
                table.skipped[label] = str(error)
                continue
            table.rows.append(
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
            if eig.warnings:
                table.unsure.add(len(table.rows) - 1)
            if callback is not None:
                callback(table.rows[-1])
    if table.skipped and not table.rows:
        raise NotApplicableError(" ".join(table.skipped.values()))
    return table

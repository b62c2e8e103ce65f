"""What a search returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from botorch.models import SingleTaskGP
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.labels import side_by_side
from .._utils.tensors import Labelled, as_float64
from ..eig.criterion import Evaluation, as_scores
from ..eig.readout_criterion import ReadoutFisher
from ..eig.result import EIGEstimate, format_eig
from ..experiment.experiment import Experiment
from ..optim.criterion import History
from ..optim.exchange import CoordinateExchange
from ..optim.landscape import fit_gp, landscape, predict
from ..plots import plot_readout, plot_search
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from ..space.labels import encode_designs, name_design
from ..space.variables import Choice, Row

SHARED_ERROR = 0.25
"""The share of a standard error that is left in a difference between designs, under common random numbers."""
_NINE_IN_TEN = 1.645  # standard errors
_AT_BOUND = 0.005  # of a variable's range


def as_history(evaluations: Sequence[Evaluation]) -> History:
    """Evaluations as flat designs ``[n, D]`` and their scores, which are NaN where there is no estimate."""
    designs = torch.stack([design.double().flatten() for design, _ in evaluations])
    values, errors = as_scores([eig for _, eig in evaluations])
    return History(designs, values, SHARED_ERROR * errors)


@dataclass(frozen=True, repr=False)
class DesignResult:
    """The best design found, and every evaluation on the way."""

    design: Tensor
    """``[D]``, in the order of the bounds; or in the shape of a candidate. Integers stay integers."""
    eig: EIGEstimate
    history: list[Evaluation]
    """In order. With a budget, the estimates and their bounds are shifted onto the scale of ``eig``."""
    num_simulations: int
    """True simulations behind the whole search."""
    space: DesignSpace
    surrogate_error: float | None = None
    """After a search with a budget, what the surrogate's part of ``error`` stays under in nine cases of ten."""
    experiment: Experiment | None = None
    """After such a search of an ``Experiment``, that experiment on the search's surrogate, which simulates no more."""
    fisher: ReadoutFisher | None = None
    """After a search by exchange, the Fisher EIG that it climbed. ``ties``, ``landscape`` and the plot come from it."""

    @classmethod
    def best_of(cls, history: list[Evaluation], num_simulations: int, space: DesignSpace) -> "DesignResult":
        """The result for the highest estimate in ``history``. Common random numbers make them comparable."""
        design, eig = history[as_history(history).incumbent]
        assert eig is not None
        return cls(design, eig, history, num_simulations, space)

    @property
    def named_design(self) -> dict[str, object]:
        """The best design by name, as floats, ints and options, with any rows as a list under ``"readout"``."""
        return name_design(self.design, self.space.variables)

    @property
    def readout(self) -> Tensor | list[str] | None:
        """The chosen rows of the readout's ``at``: times ``[n]``, places ``[n, d]`` or names; None without one."""
        if (readout := self.space.readout) is None:
            return None
        rows = readout.rows(self.design.double()[self.space.num_settings :])
        return [readout.names[row] for row in rows] if readout.names else readout.at[rows]

    @property
    def error(self) -> float:
        """The error of ``eig`` in nats, at about 90%: Monte Carlo error, ``surrogate_error`` and the bounds' gap."""
        return self._resolution + float((self.eig.upper - self.eig.lower).nan_to_num(0, 0))

    @property
    def _resolution(self) -> float:
        return math.hypot(_NINE_IN_TEN * float(self.eig.stderr), self.surrogate_error or 0.0)

    @cached_property
    def ties(self) -> dict[str, tuple[object, ...]]:
        """The designs that cannot be told from the best: each free variable's lowest and highest, or its options."""
        best, known = self.design.double().reshape(1, -1), [x for x in self.history if x.eig is not None]
        if self.fisher is None:
            with seeded(0):
                designs, mean, sd, _ = landscape(self.space, self._gp, torch.cat([best, as_history(known).designs]))
            tied = designs[(mean + sd >= mean[0] - self._resolution) & self._is_viable(designs)].sort(0).values
        else:
            tied = self._tied_by_exchange(self.fisher, best[0], as_history(known)).sort(0).values
        rows, found = [self.space.named(design) for design in tied], {}
        for name, is_free in zip(self.space.names, self.space.free):
            values = tuple(dict.fromkeys(row[name] for row in rows))
            if is_free:
                found[name] = values if self._is_unordered(name) else (values[0], values[-1])
        return found

    def _is_unordered(self, name: str) -> bool:
        variable = self.space.variables[name]
        return isinstance(variable, Choice) and (variable._is_indexed or not isinstance(variable, Row))

    def _tied_by_exchange(self, fisher: ReadoutFisher, best: Tensor, finalists: History) -> Tensor:
        """The finalists within the resolution of the ``best`` [D], and the designs one exchange from it that are."""
        exchange = CoordinateExchange(num_points=17)
        found = [finalists.designs[finalists.value >= finalists.value.max() - self._resolution]]
        for index in self.space.free.nonzero()[:, 0].tolist():
            values = fisher(trials := exchange.trials(self.space, best, index)).value
            found.append(trials[values >= values[0] - self._resolution])
        return self.space.with_sorted_rows(torch.cat([best[None], *found]))

    @property
    def on_bounds(self) -> dict[str, str]:
        """The variables that the best design has at their ``"lower"`` or ``"upper"`` bound. Beyond may be better."""
        space, unit = self.space, self.space.to_unit(self.design.double().flatten()).tolist()
        free = [name for name, is_free in zip(space.names, space.free) if is_free]
        ends = [(name, x) for axis, (name, x) in enumerate(zip(free, unit)) if axis not in space.choices]
        ends = [(name, x) for name, x in ends if not self._is_unordered(name)]
        return {name: "lower" if x < 0.5 else "upper" for name, x in ends if min(x, 1 - x) <= _AT_BOUND}

    @property
    def simulated(self) -> Tensor | None:
        """The designs ``[N, D]`` of the true simulations behind ``experiment``."""
        if self.experiment is None or self.experiment.surrogate is None:
            return None
        return torch.cat([x.nodes.points.design for fit in self.experiment.surrogate.fits.values() for x in fit])

    def _is_viable(self, designs: Tensor) -> Tensor:
        """Whether the evaluation nearest to each of ``designs`` [N, D] has an EIG."""
        seen, values, _ = as_history(self.history)
        return values.isfinite()[torch.cdist(self.space.to_unit(designs), self.space.to_unit(seen)).argmin(1)]

    @cached_property
    def _gp(self) -> SingleTaskGP:
        with seeded(0):
            return fit_gp(self.space, as_history(self.history))

    def landscape(self, designs: Labelled) -> Tensor:
        """The EIG ``[...]`` at designs ``[..., D]``, as the GP through the evaluations has it.

        After a search by exchange it is the Fisher EIG, shifted to agree with ``eig`` at the best design.
        """
        designs, shape = as_float64(encode_designs(designs, self.space.variables)), self.space.shape
        designs = designs.flatten(-len(shape)) if designs.shape[-len(shape) :] == shape else designs
        if self.fisher is not None:
            values = self.fisher(torch.cat([self.design.double()[None], designs.reshape(-1, shape.numel())])).value
            return (values[1:] - values[0] + float(self.eig)).view(designs.shape[:-1])
        return predict(self.space, self._gp, designs)[0]

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each evaluation, in order. A column whose name a design variable has gets an underscore."""
        columns = {"eig": "value", "stderr": "stderr", "lower": "lower", "upper": "upper"}
        counts = {"simulations": "num_simulations", "failed": "num_failed"}
        return pd.DataFrame(
            side_by_side(
                self.space.named(design),
                {column: float(getattr(eig, name, math.nan)) for column, name in columns.items()},
                {column: getattr(eig, name, None) for column, name in counts.items()},
            )
            for design, eig in self.history
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """The landscape over one or two free variables, or else the progress. Returns the figure.

        After a search by exchange, it shows the chosen rows on the prior's curves or on the map, and the EIG against
        how many of them are read.
        """
        if self.fisher is None or ax is not None:
            return plot_search(self, ax)
        design, selection = self.design.double(), self.fisher.selection
        records = torch.cat([part.records for part in self.fisher.information(design)])
        columns = selection.columns(torch.arange(selection.readout.size)[:, None], records.shape[1])
        layout = selection.record.named(records.shape[1])
        names = [x.name for x in layout.outputs for _ in range(x.size // len(columns))] if layout else []
        gains = self.fisher.by_count(design)
        return plot_readout(
            selection.readout, selection.rows(design), records[:, columns], names, gains, float(self.eig)
        )

    def remarks(self) -> list[str]:
        """Sentences on the designs that tie with the best, on the bounds that it touches, and on failed simulations."""
        spans, rows = [], []
        for name, values in (self.ties if self.space.dimension else {}).items():
            link = " or " if self._is_unordered(name) else " to "
            span = link.join(dict.fromkeys(self.space.text(name, x) for x in values))
            if self.space.names.index(name) < self.space.num_settings:
                spans.append(f"{name} {span}")
            elif not self._is_unordered(name):
                rows.append(span)
        lines = [f"Designs that cannot be told from it lie within {', '.join(spans)}."] if spans else []
        if any(" to " in span for span in rows):
            lines.append(f"One at a time, its rows can move at no clear loss within: {'; '.join(rows)}.")
        settings = self.space.names[: self.space.num_settings]
        ends = (f"the {side} bound of {x if x in settings else 'the readout'}" for x, side in self.on_bounds.items())
        if touched := list(dict.fromkeys(ends)):
            lines.append(f"It lies on {' and '.join(touched)}, so a wider range may hold a better one.")
        if self.eig.failed_share > MAX_FAILED_SHARE / 2:
            lines.append(f"The simulator fails on {self.eig.failed_share:.0%} of the prior there, near the limit.")
        return lines

    def __repr__(self) -> str:
        eig, on_budget = self.eig, self.surrogate_error is not None
        error = self.error if on_budget else float(eig.stderr)
        value = format_eig(float(eig), error, float(eig.lower), float(eig.upper), not eig.warnings)
        note = ", with the surrogate's error" if on_budget and not eig.warnings else ""
        counts = f"({len(self.history)} design{'s' * (len(self.history) != 1)}, {self.num_simulations:,} simulations)"
        summary = f"{self.space.describe(self.design)}: EIG {value} nats{note} {counts}"
        return "\n".join([summary, *self.remarks()]) if on_budget else summary

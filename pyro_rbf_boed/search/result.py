"""What a search returns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd
import torch
from botorch.models import SingleTaskGP
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Numbers, as_float64
from ..eig.result import EIGEstimate
from ..experiment.experiment import Experiment
from ..optim.bayesian import SHARED_ERROR, bridged, fit_gp
from ..optim.landscape import survey
from ..plots import plot_search
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from ..space.variables import Choice

_NINE_IN_TEN = 1.645  # standard errors
_AT_BOUND = 0.005  # of a variable's range


class Evaluation(NamedTuple):
    """One design that was tried, in its own shape. ``eig`` is None if too much of the prior failed there."""

    design: Tensor
    eig: EIGEstimate | None


def as_tensors(history: list[Evaluation]) -> tuple[Tensor, Tensor, Tensor]:
    """The designs [n, D], and the values and standard errors [n], NaN where there is no estimate."""
    pairs = [(math.nan, math.nan) if eig is None else (float(eig), float(eig.stderr)) for _, eig in history]
    values, errors = as_float64(pairs).T
    return torch.stack([design.double().flatten() for design, _ in history]), values, errors


@dataclass(frozen=True)
class DesignResult:
    """The best design found, and every evaluation on the way."""

    design: Tensor
    """``[D]``, in the order of the bounds; or in the shape of a candidate. Integers stay integers."""
    eig: EIGEstimate
    history: list[Evaluation]
    num_simulations: int
    """True simulations behind the whole search."""
    space: DesignSpace
    surrogate_error: float | None = None
    """After a search with a budget, what the surrogate's part of ``error`` stays under in nine cases of ten."""
    experiment: Experiment | None = None
    """After such a search of an ``Experiment``, the same on the search's surrogate, which simulates no more."""

    @classmethod
    def best_of(cls, history: list[Evaluation], num_simulations: int, space: DesignSpace) -> "DesignResult":
        """Common random numbers make the estimates comparable, so the highest wins."""
        design, eig = history[int(as_tensors(history)[1].nan_to_num(-math.inf).argmax())]
        assert eig is not None
        return cls(design, eig, history, num_simulations, space)

    @property
    def error(self) -> float:
        """Of ``eig`` in nats, at about 90%: Monte Carlo error, any ``surrogate_error``, and the gap between bounds."""
        return self._resolution + float((self.eig.upper - self.eig.lower).nan_to_num(0, 0))

    @property
    def _resolution(self) -> float:
        return math.hypot(_NINE_IN_TEN * float(self.eig.stderr), self.surrogate_error or 0.0)

    @cached_property
    def ties(self) -> dict[str, tuple[object, ...]]:
        """The designs that cannot be told from the best: each free variable's lowest and highest, or its options."""
        best, known = self.design.double().reshape(1, -1), [x for x in self.history if x.eig is not None]
        with seeded(0):
            designs, mean, sd, _ = survey(self.space, self._gp, torch.cat([best, as_tensors(known)[0]]))
        tied = designs[(mean + sd >= mean[0] - self._resolution) & self._is_viable(designs)].sort(0).values
        rows, found = [self.space.named(design) for design in tied], {}
        for name, is_free in zip(self.space.names, self.space.free):
            values = tuple(dict.fromkeys(row[name] for row in rows))
            if is_free:
                found[name] = values if isinstance(self.space.variables[name], Choice) else (values[0], values[-1])
        return found

    @property
    def on_bounds(self) -> dict[str, str]:
        """The variables that the best design has at their ``"lower"`` or ``"upper"`` bound. Beyond may be better."""
        space, unit = self.space, self.space.to_unit(self.design.double().flatten()).tolist()
        free = [name for name, is_free in zip(space.names, space.free) if is_free]
        ends = [(name, x) for axis, (name, x) in enumerate(zip(free, unit)) if axis not in space.choices]
        return {name: "lower" if x < 0.5 else "upper" for name, x in ends if min(x, 1 - x) <= _AT_BOUND}

    @property
    def simulated(self) -> Tensor | None:
        """The designs ``[N, D]`` of the true simulations behind ``experiment``."""
        if self.experiment is None or self.experiment.surrogate is None:
            return None
        return torch.cat([x.nodes.points.design for fit in self.experiment.surrogate.fits.values() for x in fit])

    def _is_viable(self, designs: Tensor) -> Tensor:
        """Whether the evaluation nearest to each of ``designs`` [N, D] has an EIG."""
        seen, values, _ = as_tensors(self.history)
        return values.isfinite()[torch.cdist(self.space.to_unit(designs), self.space.to_unit(seen)).argmin(1)]

    @cached_property
    def _gp(self) -> SingleTaskGP:
        designs, values, errors = as_tensors(self.history)
        with seeded(0):
            return fit_gp(self.space, designs, bridged(self.space, designs, values), SHARED_ERROR * errors)

    def landscape(self, designs: Numbers) -> Tensor:
        """The EIG ``[...]`` at designs ``[..., D]``, as the GP through the evaluations has it."""
        designs, shape = as_float64(designs), self.space.shape
        designs = designs.flatten(-len(shape)) if designs.shape[-len(shape) :] == shape else designs
        unit, gp = self.space.to_unit(designs), self._gp
        with torch.no_grad():
            return gp.posterior(unit[..., None, :]).mean[..., 0, 0]

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each evaluation, in order."""
        columns = {"eig": "value", "stderr": "stderr", "lower": "lower", "upper": "upper"}
        counts = {"simulations": "num_simulations", "failed": "num_failed"}
        return pd.DataFrame(
            self.space.named(design)
            | {column: float(getattr(eig, name, math.nan)) for column, name in columns.items()}
            | {column: getattr(eig, name, None) for column, name in counts.items()}
            for design, eig in self.history
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """The landscape over one or two free variables, or else the progress. Returns the figure."""
        return plot_search(self, ax)

    def remarks(self) -> list[str]:
        """Which designs cannot be told from the best, and what it lies against."""
        spans = [
            f"{name} {(' or ' if isinstance(self.space.variables[name], Choice) else ' to ').join(map(_text, values))}"
            for name, values in (self.ties if self.space.dimension else {}).items()
        ]
        lines = [f"Designs that cannot be told from it lie within {', '.join(spans)}."] if spans else []
        if ends := [f"the {side} bound of {name}" for name, side in self.on_bounds.items()]:
            lines.append(f"It lies on {' and '.join(ends)}, so a wider range may hold a better one.")
        if self.eig.failed_share > MAX_FAILED_SHARE / 2:
            lines.append(f"The simulator fails on {self.eig.failed_share:.0%} of the prior there, near the limit.")
        return lines

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {_text(x)}" for name, x in self.space.named(self.design).items())
        counts = f"({len(self.history)} designs, {self.num_simulations:,} simulations)"
        if self.surrogate_error is None:
            return f"{where}: EIG {float(self.eig):.3f} ± {float(self.eig.stderr):.3f} nats {counts}"
        summary = f"{where}: EIG {float(self.eig):.3f} ± {self.error:.3f} nats, with the surrogate's error {counts}"
        return "\n".join([summary, *self.remarks()])


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)

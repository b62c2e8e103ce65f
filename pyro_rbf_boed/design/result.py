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

from ..eig.result import EIGEstimate
from ..plots import plot_search
from ..tensors import Numbers, as_float64, seeded
from .acquisition import fit_gp
from .space import DesignSpace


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

    @classmethod
    def best_of(cls, history: list[Evaluation], num_simulations: int, space: DesignSpace) -> "DesignResult":
        """Common random numbers make the estimates comparable, so the highest wins."""
        design, eig = history[int(as_tensors(history)[1].nan_to_num(-math.inf).argmax())]
        assert eig is not None
        return cls(design, eig, history, num_simulations, space)

    @cached_property
    def _gp(self) -> SingleTaskGP:
        designs, values, errors = as_tensors(self.history)
        with seeded(0):
            return fit_gp(self.space, designs, values, errors)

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

    def __str__(self) -> str:
        where = ", ".join(
            f"{name} = {x:{'.4g' if isinstance(x, float) else ''}}" for name, x in self.space.named(self.design).items()
        )
        return (
            f"{where}: EIG {float(self.eig):.3f} ± {float(self.eig.stderr):.3f} nats "
            f"({len(self.history)} designs, {self.num_simulations:,} simulations)"
        )

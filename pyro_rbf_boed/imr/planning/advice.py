"""``Advice``: the result of ``next_shot``, with its printed report and its figure."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ...plots import LINES, new_figure
from .lab import Lab
from .shots import FitSettings

LATER_SHOTS = (1, 5, 20)
_NEAR_OPTIMAL, _NEGLIGIBLE_EIG = 0.9, 0.02  # a share of the best gain; and nats
_USUAL_SPREAD, _MARGIN = 1.2, 1.03  # factors on a size


def rounded(value: float) -> str:
    """Format ``value`` to three significant figures, without an exponent from 10⁻⁴ up to a million."""
    return f"{float(f'{value:.3g}'):g}"


class Measured(NamedTuple):
    """The range of the shots behind a posterior, and how well the law described them, as in ``Advice.measured``.

    The default ranges, for a posterior that records none, cover every design.

    Attributes:
        r_max_um: the smallest and the largest maximum radius Rmax of the shots, in µm.
        stretch: the smallest and the largest stretch Rmax/Req of the shots.
        discrepancy: the RMS of the residual that all the shots share under the most probable law, in units of Rmax.
        is_guessed: whether the posterior records only the medians, so that each range is a factor of 1.2 either way.
    """

    r_max_um: tuple[float, float] = 0.0, math.inf
    stretch: tuple[float, float] = 0.0, math.inf
    discrepancy: float = 0.0
    is_guessed: bool = False

    @classmethod
    def of(cls, notes: Mapping) -> "Measured":
        """Read the ranges and the discrepancy from the ``notes`` of a posterior of ``fit_traces``."""
        if "r_max" not in notes or "stretch" not in notes:
            return cls()
        sizes, stretches = (
            notes.get(f"{name}_range") or (notes[name] / _USUAL_SPREAD, notes[name] * _USUAL_SPREAD)
            for name in ("r_max", "stretch")
        )
        found = (sizes[0] * 1e6, sizes[1] * 1e6), (stretches[0], stretches[1]), notes.get("discrepancy", 0.0)
        return cls(*found, "r_max_range" not in notes)

    def covers(self, designs: pd.DataFrame) -> pd.Series:
        """Whether each row of ``designs`` has its ``r_max_um`` and ``stretch`` within the ranges, with a 3% margin."""
        (low, high), (least, most) = self.r_max_um, self.stretch
        is_sized = designs.r_max_um.between(low / _MARGIN, high * _MARGIN)
        return is_sized & designs.stretch.between(least / _MARGIN, most * _MARGIN)


@dataclass(frozen=True, repr=False)
class Advice:
    """The result of ``next_shot``. It prints as a page of advice."""

    designs: pd.DataFrame
    """One row for each candidate setting of ``r_max_um`` and ``stretch``.

    ``eig`` is the expected information gain (EIG) about the targets, ``stderr`` its Monte Carlo standard error, and
    ``law_eig`` the EIG about the stress law alone, all in nats.
    """
    intervals: pd.DataFrame
    """The ``low`` and ``high`` ends of each parameter's 95% interval, now and after ``more_shots`` at the best design.
    """
    laws: dict[str, float]
    """The posterior probabilities of the laws that have not been ruled out, by name, normalised among themselves."""
    lab: Lab
    """The laboratory's settings that the advice assumes."""
    size_error: float
    """The standard deviation of the log of the Rmax that the laser makes, about the one that was set."""
    reading: FitSettings
    """The settings under which the new shots are assumed to be fitted."""
    knows_scatter: bool
    """Whether the posterior holds the fitted shot-to-shot scatter. If not, the scatter is drawn from its prior."""
    num_simulations: int
    """The number of bubble trajectories that were solved, summed over the designs."""
    num_failed: int
    """The number of simulated shots that failed and were left out, summed over the designs."""
    measured: Measured = field(default_factory=Measured)
    """The sizes and stretches of the shots that were fitted, and their model discrepancy."""
    plan: pd.DataFrame | None = None
    """If several shots were asked for, how many ``shots`` to fire at each ``r_max_um`` and ``stretch``."""
    plan_eig: float = math.nan
    """The joint EIG of the shots in ``plan``, in nats and in a Gaussian approximation. NaN without a plan."""

    @property
    def is_extrapolated(self) -> bool:
        """Whether the best shot, or any in the ``plan``, lies outside the sizes and stretches that were measured."""
        advised = self.designs.loc[[self.designs.eig.idxmax()]] if self.plan is None else self.plan
        return not self.measured.covers(advised).all()

    @property
    def best(self) -> pd.Series:
        """The row of ``designs`` with the highest EIG."""
        return self.designs.loc[self.designs.eig.idxmax()]

    @property
    def equally_good(self) -> pd.DataFrame:
        """The rows of ``designs`` whose EIG is within 10% or 0.02 nats of the highest, whichever is wider."""
        return self.designs[self.designs.eig >= min(_NEAR_OPTIMAL * self.best.eig, self.best.eig - _NEGLIGIBLE_EIG)]

    def _shot(self, row: pd.Series) -> str:
        stretch = f" at a stretch of {row.stretch:.3g}" if self.designs.stretch.nunique() > 1 else ""
        return f"Rmax {row.r_max_um:.0f} µm{stretch}"

    def remarks(self) -> Iterator[str]:
        """Yield the lines of the report after its headline: near-optimal designs, laws, intervals and assumptions."""
        lab, good, (least, most) = self.lab, self.equally_good, self.lab.r_max_um
        sizes = good.r_max_um[good.stretch == self.best.stretch]
        yield f"Sizes from {sizes.min():.0f} to {sizes.max():.0f} µm are about equally good."
        span = f"the range of {least:.0f} to {most:.0f} µm"
        if good.stretch.nunique() > 1:
            yield f"So are stretches from {good.stretch.min():.3g} to {good.stretch.max():.3g}."
        if self.best.r_max_um in (self.designs.r_max_um.min(), self.designs.r_max_um.max()):
            way = "larger" if self.best.r_max_um > least * 1.001 else "smaller"
            yield f"The best is at the edge of {span}: a {way} bubble may do better, if you can make one."
        else:
            yield f"The best lies inside {span}."
        yield from self._of_plan_and_range()
        if len(self.laws) > 1:
            row = self.designs.loc[self.designs.law_eig.idxmax()]
            laws = ", ".join(f"{name} {chance:.2g}" for name, chance in self.laws.items())
            yield f"The laws still in play are {laws}."
            note = ", which is next to nothing" if row.law_eig < _NEGLIGIBLE_EIG else ""
            yield f"The shot that best separates them is {self._shot(row)}: {row.law_eig:.2f} nats about the law{note}."
        else:
            yield f"Only {next(iter(self.laws))} is in play, so there are no laws to separate."
        yield from ("", "Expected 95% intervals, about today's values:", self._table(), "", "This assumes:")
        noise = f"{lab.noise_um:.3g} µm" if lab.noise_um else f"{lab.noise_relative:.2%} of Rmax"
        yield (
            f"- a camera that takes {lab.frames} frames after the maximum at {lab.frame_rate:,.0f} a second, of which "
            f"those up to {self.reading.max_time:g} Rmax/Uc are fitted;"
        )
        yield f"- noise of {noise}, correlated over {lab.correlation_time_us:.2g} µs;"
        yield f"- a stretch that {'you know' if self.reading.knows_stretch else 'must be read off the record'};"
        yield f"- a laser that misses its set size by {self.size_error:.0%};"
        scatter = (
            "as the fitted ones do" if self.knows_scatter else "by about 15%. Fit again to use your own shots' scatter"
        )
        yield f"- shots that scatter about the gel {scatter}."

    def _of_plan_and_range(self) -> Iterator[str]:
        if self.plan is not None:
            shots = ", ".join(f"{row.shots:.0f} at {self._shot(row)}" for _, row in self.plan.iterrows())
            yield f"For {self.plan.shots.sum()} shots at once: {shots}. They should teach {self.plan_eig:.2f} nats."
        if self.is_extrapolated:
            (low, high), (least, most) = self.measured.r_max_um, self.measured.stretch
            span = f"{'about ' * self.measured.is_guessed}{low:.0f} to {high:.0f} µm, stretch {least:.2g} to {most:.2g}"
            yield f"This leaves the range that was measured ({span}), where the law and the imaging are untested."
            if len(inside := self.designs[self.measured.covers(self.designs)]):
                row = inside.loc[inside.eig.idxmax()]
                yield f"Within that range the best is {self._shot(row)}, with {row.eig:.2f} nats."
        if self.measured.discrepancy:
            yield (
                f"The shots share a misfit of {self.measured.discrepancy:.2g} Rmax, which more shots cannot remove. A "
                "law that fits better would narrow the intervals."
            )

    def _table(self) -> str:
        table = self.intervals.assign(
            text=self.intervals.low.map(rounded) + " to " + self.intervals.high.map(rounded),
            row=(self.intervals.law + " " + self.intervals.parameter + " " + self.intervals.unit).str.strip(),
        )
        wide = table.pivot(index="row", columns="more_shots", values="text").reindex(table.row.unique())
        labels = [f"after {n} more shot{'s' * (n > 1)}" if n else "now" for n in wide.columns]
        return wide.set_axis(labels, axis=1).rename_axis(None).to_string(col_space=20)

    def __repr__(self) -> str:
        head = f"Next shot: {self._shot(self.best)}, which should teach {self.best.eig:.2f} nats about the gel."
        return "\n".join([head, *self.remarks()])

    def plot(self) -> Figure:
        """Plot the EIG against the nominal Rmax, with one curve for each stretch."""
        ax = (figure := new_figure()).subplots()
        for i, (stretch, rows) in enumerate(self.designs.groupby("stretch")):
            ax.plot(rows.r_max_um, rows.eig, color="k", linestyle=LINES[i], label=f"the gel, at stretch {stretch:.3g}")
            if len(self.laws) > 1:
                ax.plot(
                    rows.r_max_um, rows.law_eig, color="0.6", linestyle=LINES[i], label=None if i else "the law alone"
                )
        ax.plot(self.equally_good.r_max_um, self.equally_good.eig, "ko", markersize=4, label="about equally good")
        ax.plot(self.best.r_max_um, self.best.eig, "w*", markersize=15, markeredgecolor="k", label="best")
        ax.set(xlabel="Rmax that is set (µm)", ylabel="expected gain from one shot (nats)")
        ax.set_ylim(0, 1.15 * max(self.best.eig, self.designs.law_eig.max(), _NEGLIGIBLE_EIG))
        ax.legend(frameon=False)
        return figure

"""The next shot, in a laboratory's words."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from matplotlib.figure import Figure

from ...plots import LINES, new_figure
from .lab import Lab
from .shots import Reading

LATER_SHOTS = (1, 5, 20)
_AS_GOOD, _NOTHING = 0.9, 0.02  # a share of the best gain; and nats


def rounded(value: float) -> str:
    """Three figures, without an exponent below a million."""
    return f"{float(f'{value:.3g}'):g}"


@dataclass(frozen=True, repr=False)
class Advice:
    """The result of ``next_shot``. It prints as a page of advice."""

    designs: pd.DataFrame
    """For each set ``r_max_um`` and ``stretch``: the gain ``eig`` in nats, its ``stderr``, and the ``law_eig``."""
    intervals: pd.DataFrame
    """The ``low`` and ``high`` ends of each parameter's 95% interval, now and after ``more_shots`` of the best."""
    laws: dict[str, float]
    """Those still in play, with their probabilities."""
    lab: Lab
    size_error: float
    reading: Reading
    knows_scatter: bool
    num_simulations: int
    num_failed: int
    """Simulated shots that were left out, over all the sizes."""

    @property
    def best(self) -> pd.Series:
        """The row of ``designs`` with the highest gain."""
        return self.designs.loc[self.designs.eig.idxmax()]

    @property
    def equally_good(self) -> pd.DataFrame:
        """The rows within a tenth of it."""
        return self.designs[self.designs.eig >= min(_AS_GOOD * self.best.eig, self.best.eig - _NOTHING)]

    def _shot(self, row: pd.Series) -> str:
        stretch = f" at a stretch of {row.stretch:.3g}" if self.designs.stretch.nunique() > 1 else ""
        return f"Rmax {row.r_max_um:.0f} µm{stretch}"

    def remarks(self) -> Iterator[str]:
        """All but the best shot and its gain."""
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
        if len(self.laws) > 1:
            row = self.designs.loc[self.designs.law_eig.idxmax()]
            laws = ", ".join(f"{name} {chance:.2g}" for name, chance in self.laws.items())
            yield f"The laws still in play are {laws}."
            hope = ", which is next to nothing" if row.law_eig < _NOTHING else ""
            yield f"The shot that best separates them is {self._shot(row)}: {row.law_eig:.2f} nats about the law{hope}."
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
        """The gain against the size that is set."""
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
        ax.set_ylim(0, 1.15 * max(self.best.eig, self.designs.law_eig.max(), _NOTHING))
        ax.legend(frameon=False)
        return figure

"""A forecast as a table, and in words."""

import html
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..models.rivals import MODEL
from ..plots import plot_forecast

_LOGGED = "log10 "


class Forecast(pd.DataFrame):
    """The result of ``forecast``: a table by parameter, and by number of repeats if several were asked for.

    Its columns are ``prior_sd``, ``posterior_sd``, their ``ratio``, ``identified`` (a ratio under 0.9) and, given a
    precision, ``repeats_needed``. The row ``"model"`` has instead ``prior_chance`` and ``posterior_chance``, of picking
    the true model. A rival model's parameters are conditional on that model, and NaN if it is too improbable to
    forecast.
    """

    def plot(self) -> Figure:
        """Plot each posterior standard deviation as a share of the prior's, and return the figure."""
        return plot_forecast(self)

    def summary(self, units: Mapping[str, str] | None = None, model: str = "model") -> str:
        """The forecast as text: each standard deviation now and afterwards, and the chance of the right model.

        A quantity that spans decades is given as a factor, from the standard deviation of its logarithm.

        Args:
            units: the unit to print for some quantities, by name. ``"G"`` also serves the rival models' ``"name.G"``.
            model: what to call a rival model.
        """
        table = self._readable(units or {})
        return "\n".join([*([table.to_string(index=False)] if len(table) else []), *self._remarks(model)])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        remarks = "".join(f"<p>{html.escape(line)}</p>" for line in self._remarks("model"))
        return self._readable({}).to_html(index=False, escape=True) + remarks

    def _readable(self, units: Mapping[str, str]) -> pd.DataFrame:
        rows, names = [], set(self.index.get_level_values(0))
        for row in self.reset_index().to_dict("records"):
            name, needed = row["parameter"], row.get("repeats_needed", math.nan)
            if self._is_choice(row) or (_LOGGED + name in names and math.isnan(needed)):
                continue
            shown = name.removeprefix(_LOGGED) if name.removeprefix(_LOGGED) in names else name
            unit = None if shown != name else units.get(name, units.get(name.partition(".")[2], ""))
            found = {"parameter": shown} | ({"repeats": row["repeats"]} if "repeats" in row else {})
            found |= {"now": _spread(row["prior_sd"], unit), "afterwards": _spread(row["posterior_sd"], unit)}
            found["identified"] = "yes" if row["identified"] else "no"
            rows.append(found | ({"repeats needed": _count(needed)} if "repeats_needed" in row else {}))
        return pd.DataFrame(rows)

    def _remarks(self, model: str) -> list[str]:
        lines, names = [], set(self.index.get_level_values(0))
        if any(_LOGGED + name in names for name in names):
            lines.append("± is one standard deviation, and ×/÷ is the same as a factor, for what spans decades.")
        for row in filter(self._is_choice, self.reset_index().to_dict("records")):
            when = f"After {row['repeats']} repeat{'s' * (row['repeats'] != 1)}" if "repeats" in row else "Afterwards"
            lines.append(
                f"{when} the most probable {model} is the true one with a chance of {row['posterior_chance']:.0%}, "
                f"against {row['prior_chance']:.0%} now."
            )
            if needed := _count(row.get("repeats_needed", math.nan)):
                lines[-1] += f" Repeats needed for the chance that was asked for: {needed}."
        return lines

    @staticmethod
    def _is_choice(row: Mapping) -> bool:
        return row["parameter"] == MODEL and not math.isnan(row.get("prior_chance", math.nan))


def _spread(sd: float, unit: str | None) -> str:
    """Format ``sd`` with its ``unit``. With None, ``sd`` is that of a log₁₀, shown as a factor or a percentage."""
    if math.isnan(sd):
        return ""
    if unit is None:
        return f"×/÷ {10**sd:.3g}" if sd > 0.04 else f"± {100 * (10**sd - 1):.2g}%"
    plain = np.format_float_positional(sd, 3, fractional=False, trim="-") if 1e-4 <= sd < 1e7 else f"{sd:.3g}"
    return f"± {plain} {unit}".rstrip()


def _count(repeats: float) -> str:
    return "" if math.isnan(repeats) else "never" if math.isinf(repeats) else f"{repeats:.0f}"

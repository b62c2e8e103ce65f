"""A table of medians and credible intervals that prints as many digits as each interval resolves."""

import pandas as pd

from .._utils.formatting import format_resolving

_ESTIMATES = ["median", "low", "high"]


class IntervalTable(pd.DataFrame):
    """A ``DataFrame`` with the columns median, low and high. Each row prints enough digits to resolve its interval."""

    def as_text(self) -> pd.DataFrame:
        """A plain copy with the median, low and high as text, to a twentieth of the interval's width or better."""
        table = pd.DataFrame(self, copy=True)
        if set(_ESTIMATES) <= set(table):
            widths = (table["high"] - table["low"]).tolist()
            for name in _ESTIMATES:
                table[name] = [format_resolving(x, width / 20) for x, width in zip(table[name].tolist(), widths)]
        return table

    def __repr__(self) -> str:
        return repr(self.as_text())

    def _repr_html_(self) -> str | None:
        return self.as_text()._repr_html_()

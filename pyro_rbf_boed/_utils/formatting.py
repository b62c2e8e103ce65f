"""Numbers as text, with the digits that matter."""

import math


def format_resolving(value: float, resolution: float, least: int = 4) -> str:
    """Format ``value`` with at least ``least`` significant digits, and enough to show a change of ``resolution``."""
    if math.isfinite(value) and value and 0 < resolution < math.inf:
        least = max(least, math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 1)
    return f"{value:.{min(least, 17)}g}"

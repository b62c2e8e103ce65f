"""Numbers as text, with the digits that matter."""

import math


def format_resolving(value: float, resolution: float) -> str:
    """Format ``value`` with at least four significant digits, and enough to show a change of ``resolution``."""
    digits = 4
    if math.isfinite(value) and value and 0 < resolution < math.inf:
        digits = max(digits, math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 1)
    return f"{value:.{min(digits, 17)}g}"

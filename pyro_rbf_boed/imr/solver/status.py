"""How a trajectory can end."""

import math
from enum import IntEnum

# No gel survives these radii, in units of Rmax; a solution that reaches one is on its way to 0 or ∞.
LOG_SMALLEST_RADIUS, LOG_LARGEST_RADIUS = math.log(2e-4), math.log(10.0)


class Status(IntEnum):
    """The outcome of one solve."""

    OK = 0
    INVALID_INPUT = 1
    RUNAWAY = 2
    STEP_TOO_SMALL = 3
    TOO_MANY_STEPS = 4

    @property
    def remedy(self) -> str:
        """A description of the outcome and, for a failure, its likely cause or remedy."""
        return (
            "solved",
            "a parameter is negative or not finite, or the design is not We > 0 and Req > 0",
            "the bubble collapses or grows without limit, as a strain-softening gel (alpha < 0) lets it",
            "the equations turned singular; check the stress law, or try accuracy='high'",
            "the step budget ran out; ask for a shorter time span",
        )[self]

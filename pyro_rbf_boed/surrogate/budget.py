"""Share simulations among rival models, and over rounds."""

import math
from collections.abc import Sequence

from .emulator import Emulator
from .options import SurrogateOptions

_DECAY = 0.7  # the interpolation error falls roughly as nodes to this power


def rounds(fits: Sequence[Emulator], options: SurrogateOptions) -> list[int]:
    """The total number of simulations after each round."""
    least, budget = sum(fit.least_size for fit in fits), options.budget
    if budget < least:
        dimensions = " + ".join(str(fit.space.dimension) for fit in fits)
        raise ValueError(f"num_simulations={budget} is too few for {dimensions} dimensions; give at least {least}.")
    if options.tolerance is not None:
        totals = [min(budget, 5 * least)]
        while totals[-1] < budget:
            totals.append(min(budget, math.ceil(1.4 * totals[-1])))
        return totals
    if not options.spreads:
        return [budget]
    return [total for total in (budget // 2, 3 * budget // 4) if total >= 2 * least] + [budget]


def share(fits: Sequence[Emulator], total: int) -> list[int]:
    """How many nodes to add to each fit so that they have ``total``, by where the error is."""
    if not fits[0].options.spreads:
        needs = [fit.branch.probability for fit in fits]
    elif not fits[0].size:
        needs = [math.sqrt(fit.branch.probability) * fit.space.dimension for fit in fits]
    else:
        # Minimises the sum of probability × error under the power law.
        errors = [fit.branch.probability * float(fit.pool_errors.mean() + 1e-12) * fit.size**_DECAY for fit in fits]
        needs = [error ** (1 / (1 + _DECAY)) for error in errors]
    sizes = [max(fit.size, fit.least_size) for fit in fits]
    for _ in range(total - sum(sizes)):
        sizes[max(range(len(fits)), key=lambda i: needs[i] / (sizes[i] + 0.5))] += 1
    return [size - fit.size for size, fit in zip(sizes, fits)]

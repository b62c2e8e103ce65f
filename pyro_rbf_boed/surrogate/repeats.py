"""Spend a little of the budget on checking that the simulator gives the same answer twice."""

import warnings

from torch import Tensor

from ..errors import SurrogateWarning
from ..runs.runner import Runner
from ..tensors import finite_rows
from .emulator import Emulator
from .space import Points

_MOST = 4
_SCATTER = 0.02  # of the noise
_SCATTER_WITHOUT_NOISE = 1e-3  # of the outputs' spread


def plan_repeats(emulator: Emulator, new: Points, runner: Runner) -> Points:
    """Copies of the first nodes, to be run in place of as many of the ``new`` ones. Often there are none."""
    count = min(1 + new.size // 25, _MOST, new.size, emulator.size + new.size - emulator.least_size)
    exempt = getattr(emulator.branch.simulator, "deterministic", False) or not emulator.options.improved
    if exempt or emulator.repeats or count < 1:
        return new.take(slice(0))
    params, design = emulator.points.join(new).take(slice(count))
    # A change in the last bit keeps a store or a cache from answering with the first result.
    for name, x in emulator.branch.simulated(params).items():
        if not emulator.branch.prior.supports[name].is_discrete:
            params = params | {name: x.nextafter(emulator.pool.params[name].mean(0))}
    repeats = Points(params, design)
    if runner.has(emulator.job(new)) and not runner.has(emulator.job(repeats)):
        return new.take(slice(0))  # a store that has every node is owed no new simulation
    return repeats


def check_repeats(emulator: Emulator, results: Tensor) -> None:
    """Warn if these ``results`` differ from those at the first nodes."""
    good = finite_rows(emulator.results)
    points, rows = emulator.points.take(good), good[: len(results)]
    outputs = emulator.outputs(emulator.results[good], points)
    again, first = emulator.outputs(results[rows], points.take(slice(int(rows.sum())))), slice(int(rows.sum()))
    gaps = ((again - outputs[first]) / emulator.noise_scale(outputs, points)[first]).abs().nan_to_num(0)
    known = emulator.ruler.noise is not None
    if gaps.numel() and (gap := float(gaps.max())) > (_SCATTER if known else _SCATTER_WITHOUT_NOISE):
        warnings.warn(
            f"The simulator is random, or its rows affect each other: run again at the same inputs, it moved by "
            f"{gap:.2g} times {'the noise' if known else 'the spread of its outputs'}. A surrogate would take that "
            "scatter for signal. Fix the simulator's seed, or return its mean and put the scatter in the noise.",
            SurrogateWarning,
            stacklevel=2,
        )

"""Spend a little of the budget on repeated simulations, to check that the simulator is deterministic."""

from torch import Tensor

from .._utils.diagnostics import warn
from ..errors import SurrogateWarning
from ..simulation.runner import Runner
from .active_learning import ActiveLearner
from .emulator.coordinates import Points
from .emulator.emulator import Emulator

_MOST = 4
_SCATTER = 0.02  # of the noise
_SCATTER_WITHOUT_NOISE = 1e-3  # of the outputs' spread


def plan_repeats(learner: ActiveLearner, new: Points, runner: Runner) -> Points:
    """Choose the repeats: copies of the first nodes, run in place of as many ``new`` points. Often there are none."""
    domain, nodes = learner.domain, learner.nodes
    count = min(1 + new.size // 25, _MOST, new.size, nodes.cost + new.size - domain.least_size)
    exempt = getattr(domain.rival.simulator, "deterministic", False) or not domain.options.improved
    if exempt or nodes.repeats or count < 1:
        return new.take(slice(0))
    params, design = nodes.points.join(new).take(slice(count))
    # A change in the last bit keeps a store or a cache from answering with the first result.
    for name, x in domain.rival.simulated(params).items():
        if not domain.rival.prior.supports[name].is_discrete:
            params = params | {name: x.nextafter(learner.target.params[name].mean(0))}
    repeats = Points(params, design)
    if runner.has(domain.job(new)) and not runner.has(domain.job(repeats)):
        return new.take(slice(0))  # a store that has every node is owed no new simulation
    return repeats


def check_repeats(emulator: Emulator, results: Tensor) -> None:
    """Warn if the ``results`` of the repeats differ from the original results at the emulator's first nodes."""
    domain, (points, originals), rows = emulator.domain, emulator.nodes.succeeded, emulator.nodes.good[: len(results)]
    outputs, first = domain.outputs(originals, points), slice(int(rows.sum()))
    again = domain.outputs(results[rows], points.take(first))
    gaps = ((again - outputs[first]) / domain.noise_scale(outputs, points)[first]).abs().nan_to_num(0)
    known = domain.noise_model.noise is not None
    if gaps.numel() and (gap := float(gaps.max())) > (_SCATTER if known else _SCATTER_WITHOUT_NOISE):
        warn(
            f"The simulator is random, or its rows affect each other: run again at the same inputs, it moved by "
            f"{gap:.2g} times {'the noise' if known else 'the spread of its outputs'}. A surrogate would take that "
            "scatter for signal. Fix the simulator's seed, or return its mean and put the scatter in the noise.",
            SurrogateWarning,
        )

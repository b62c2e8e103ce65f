"""Spend a little of the budget on repeated simulations, to check that the simulator is deterministic."""

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import as_matrix, as_rows, distinct_rows
from ..errors import SurrogateWarning
from ..simulation.runner import Runner
from .active_learning import ActiveLearner
from .emulator.coordinates import Points
from .emulator.emulator import Emulator
from .emulator.training_data import TrainingData

_MOST_AT_FIRST, MOST_REPEATS = 4, 6
_SCATTER = 0.02  # of the noise
_SCATTER_WITHOUT_NOISE = 1e-3  # of the outputs' spread


def plan_repeats(learner: ActiveLearner, new: Points, runner: Runner) -> tuple[Points, Tensor]:
    """Choose the repeats, which are run in place of as many ``new`` points. Often there are none.

    At first they are copies of the first nodes. If the outputs there prove to be saturated or coarse, so that a random
    simulator could have agreed with itself, the next round repeats nodes whose outputs are mid-range.

    Returns:
        The repeats, and the indices of their originals among the nodes.
    """
    domain, nodes, none = learner.domain, learner.nodes, (new.take(slice(0)), torch.arange(0))
    if getattr(domain.rival.simulator, "deterministic", False) or not domain.options.improved:
        return none
    if nodes.repeats:
        rows = _where_outputs_vary(nodes) if nodes.repeats <= _MOST_AT_FIRST and new.size >= MOST_REPEATS else none[1]
    else:
        count = min(1 + new.size // 25, _MOST_AT_FIRST, new.size, nodes.cost + new.size - domain.least_size)
        rows = torch.arange(max(count, 0))
    if not len(rows):
        return none
    params, design = nodes.points.join(new).take(rows)
    # A change in the last bit keeps a store or a cache from answering with the first result.
    for name, x in domain.rival.simulated(params).items():
        if not domain.rival.prior.supports[name].is_discrete:
            params = params | {name: x.nextafter(learner.target.params[name].mean(0))}
    repeats = Points(params, design)
    if runner.has(domain.job(new)) and not runner.has(domain.job(repeats)):
        return none  # a store that has every node is owed no new simulation
    return repeats, rows


def _where_outputs_vary(nodes: TrainingData) -> Tensor:
    """Indices of nodes with mid-range outputs, to repeat in a second check that the simulator is deterministic.

    Empty if the first check was conclusive: some repeated output was neither an integer nor shared by another node.
    """
    outputs, good = as_rows(nodes.results), nodes.good.nonzero()[:, 0]
    low, high = outputs[good].aminmax(dim=0)
    repeated = outputs[: nodes.repeats][nodes.good[: nodes.repeats]]
    is_shared = (repeated[:, None] == outputs[good]).sum(1) > 1
    is_coarse = is_shared | (repeated == repeated.round())
    if not is_coarse.all() or (low == high).all():
        return good[:0]
    centrality = ((outputs[good] - low) * (high - outputs[good]) / (high - low).square()).nan_to_num(0).sum(1)
    return good[centrality.argsort(descending=True, stable=True)[: MOST_REPEATS - nodes.repeats]]


def check_repeats(emulator: Emulator, rows: Tensor, results: Tensor) -> None:
    """Warn if the ``results`` of the repeats differ from those of the emulator's nodes at ``rows``."""
    domain, nodes = emulator.domain, emulator.nodes
    (points, originals), succeeded = nodes.succeeded, nodes.good[rows]
    outputs, own = domain.outputs(originals, points), (nodes.good.cumsum(0) - 1)[rows[succeeded]]
    again = domain.outputs(results[succeeded], points.take(own))
    gaps = ((again - outputs[own]) / domain.noise_scale(outputs, points)[own]).abs().nan_to_num(0)
    known = domain.noise_model.noise is not None
    if gaps.numel() and (gap := float(gaps.max())) > (_SCATTER if known else _SCATTER_WITHOUT_NOISE):
        warn(
            f"The simulator is random, or its rows affect each other: run again at the same inputs, it moved by "
            f"{gap:.2g} times {'the noise' if known else 'the spread of its outputs'}. A surrogate would take that "
            "scatter for signal, and so it would if the simulator were seeded. If it is random, use an Experiment with "
            "random=True.",
            SurrogateWarning,
        )


def check_replicates(emulator: Emulator) -> None:
    """Warn if some of the emulator's nodes have the same inputs and different results, which its fit averages."""
    nodes = emulator.nodes
    points, results = nodes.succeeded
    inputs = torch.cat([as_matrix(emulator.domain.rival.simulated(points.params)), points.design], 1)
    examples, group = distinct_rows(inputs)
    if len(examples) < len(group):
        check_repeats(emulator, nodes.good.nonzero()[examples[group], 0], results)

"""Fitting an emulator to training data, with or without model selection."""

import math

import torch
from torch import Tensor

from ...errors import SimulationError
from ...rbf.feasibility import find_plane
from ...rbf.nodes import nearest
from ...rbf.warp import identity_warp
from ..alignment import Alignment, AmplitudePhase
from .columns import choose_columns
from .coordinates import Points
from .domain import Domain
from .emulator import Emulator
from .regression import select_regression
from .selection import MAX_GLOBAL_NODES, select
from .selection_data import SelectionData
from .training_data import TrainingData

_MOST_TO_INTERPOLATE, _NODES_TO_INTERPOLATE = 32, 20  # coordinates, and nodes for each, for a spline to be tried too


def extend(old: Emulator, nodes: TrainingData) -> Emulator | None:
    """Refit to new ``nodes`` with the ``old`` emulator's hyperparameters and warps, skipping model selection.

    Returns None, so that the caller trains afresh, unless those still apply: the stencil is global, there is no jump,
    no simulation failed, and the results can be encoded.
    """
    hyperparameters, (points, results) = old.hyperparameters, nodes.succeeded
    is_global = hyperparameters.neighbors == old.nodes.points.size and points.size <= MAX_GLOBAL_NODES
    if not (is_global or hyperparameters.parts) or hyperparameters.beyond or not nodes.good.all():
        return None
    if not hyperparameters.encoding(old.domain.alignments).encode(results).isfinite().all():
        return None
    return Emulator(old.domain, nodes, hyperparameters._replace(neighbors=points.size, plane=()), old.coefficients)


def train(domain: Domain, nodes: TrainingData, target: Points, start: Tensor | None = None) -> Emulator:
    """Fit the emulator with the lowest leave-one-out error, weighted by the density of the ``target`` draws.

    The warp is learned from the coefficients ``start`` [P + 1, P], by default the identity. With many parameters
    the emulator is a regression, unless the nodes are ample and a spline is clearly better.

    Raises:
        SimulationError: if failures leave too few simulations to interpolate.
    """
    points, results = nodes.succeeded
    if points.size < domain.least_size and not nodes.good.all():
        raise SimulationError(
            f"Only {points.size} of {nodes.cost} simulations succeeded, too few to interpolate. For example, "
            f"{nodes.failures[0] if nodes.failures else 'one returned NaN'}. Narrow the prior or mend the simulator."
        )
    x, scale = domain.space(points), domain.noise_scale(domain.outputs(results, points), points)
    is_known = domain.noise_model.noise is not None
    plane = find_plane(domain.space(nodes.points), nodes.good) if domain.options.improved else ()
    regression = None
    if domain.has_many_parameters:
        data = SelectionData(x, points.design, results, torch.ones_like(x[:, 0]), scale, is_known, ())
        chosen = select_regression(data, domain.space.of_parameters, nodes.jacobians)
        regression = Emulator(domain, nodes, chosen._replace(plane=plane), torch.empty(0))
        is_ample = x.shape[1] <= _MOST_TO_INTERPOLATE and len(x) >= _NODES_TO_INTERPOLATE * x.shape[1]
        if not is_ample or regression.unexplained < 1e-10:
            return regression
    # Each node counts for the share of the target that is nearest to it.
    mass = nearest(domain.space(target), x).bincount(minlength=points.size).double() + 0.01
    is_plain = type(domain.alignments[0]) in (Alignment, AmplitudePhase) and domain.options.improved
    columns = choose_columns(results, scale.mean(0)) if is_plain else ()
    if columns:  # each stands for many
        scale = scale[:, columns] * math.sqrt(len(columns) / scale.shape[1])
    data = SelectionData(x, points.design, results, mass, scale, is_known, columns)
    start = identity_warp(domain.space.dimension) if start is None or not len(start) else start
    hyperparameters, coefficients = select(data, domain.alignments, start, domain.options)
    emulator = Emulator(domain, nodes, hyperparameters._replace(plane=plane), coefficients)
    # A regression keeps its error as scatter, which is worth more than a somewhat smaller error that is dropped.
    return regression if regression and regression.unexplained < 4 * emulator.unexplained else emulator

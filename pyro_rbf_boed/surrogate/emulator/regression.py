"""Choose the links and the active subspace of an emulator of many parameters, which is a regression."""

import torch
from torch import Tensor

from ..._utils.tensors import finite_rows
from ...rbf.directions import find_subspace
from ...rbf.regression import RidgeRegression
from .hyperparameters import Hyperparameters
from .learned_links import LearnedLinks, learn_knots
from .links import LINKS, Linked
from .selection_data import SelectionData


def select_regression(data: SelectionData, size: int, jacobians: Tensor | None) -> Hyperparameters:
    """The hyperparameters of a ``SubspaceRegression``, for ``data`` whose first ``size`` coordinates are parameters.

    ``jacobians`` [n, P, T] are the outputs' derivatives at the first n nodes, if there are any.
    """
    links = _select_links(data, jacobians)
    knots = learn_knots(data.x, Linked(links).encode(data.results))
    features = (linked := LearnedLinks(links, knots) if knots else Linked(links)).encode(data.results)
    if jacobians is not None:
        jacobians = (jacobians / linked.slopes(features[: len(jacobians)])[:, None])[finite_rows(jacobians)]
        jacobians = jacobians.nan_to_num(0, 0, 0) if len(jacobians) else None
    units = data.units(linked, features)
    units = units.where(units > 0, 1 / data.scale.mean(0))  # an output that never varies
    subspace = find_subspace(data.x, features, units, size, jacobians)
    return Hyperparameters(0, 1, None, links, subspace=subspace, knots=knots)


def _select_links(data: SelectionData, jacobians: Tensor | None) -> tuple[str, ...]:
    """For each output, the name of the link under which it is most nearly linear.

    That is the link with the highest marginal likelihood, as Box and Cox (1964) choose a power; or with ``jacobians``,
    the one under which those vary least.
    """
    y, scores = data.results, []
    for name, link in LINKS.items():
        suited = link.suits(y) | ((name == "log") & (y > 0).all(0))
        if not suited.any():
            scores.append(torch.full_like(y[0], -torch.inf))
            continue
        features = (linked := Linked([name if x else "identity" for x in suited])).encode(y)
        slopes = linked.slopes(features)
        if jacobians is None:
            score = RidgeRegression(data.x, features).log_evidence - slopes.log().sum(0) * (1 - 1 / len(y))
        else:
            gradients = (jacobians / slopes[: len(jacobians), None])[finite_rows(jacobians)]
            score = -(gradients.var(0).sum(0) / gradients.square().mean(0).sum(0) + 1e-12).log() * len(y)
        scores.append((score - float(name != "identity")).nan_to_num(-torch.inf, -torch.inf).where(suited, -torch.inf))
    return tuple(list(LINKS)[i] for i in torch.stack(scores).argmax(0))

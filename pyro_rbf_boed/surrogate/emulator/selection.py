"""Choose an interpolant's coordinates, output scales, alignment, degree and stencil by cross-validation."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from ...rbf import LocalRBF
from ...rbf.basis import bending_matrix
from ...rbf.evidence import likeliest_warp
from ...rbf.jumps import find_jump, jump_size
from ...rbf.parts import principal_parts, single_parts
from ...rbf.warp import learn_warp, warp
from ..alignment import Alignment, ClockDecoder
from ..options import SurrogateOptions
from .hyperparameters import Hyperparameters
from .links import LINKS, Linked
from .selection_data import SelectionData

MAX_GLOBAL_NODES = 1000
_MAX_SINGLE_PARTS = 16
_LINK_PENALTY = _PARTS_PENALTY = 1.2
_NODES_FOR_PARTS = 8  # for each dimension; on fewer, their warps overfit and cross-validation cannot tell
_SMALL_ERROR = 0.3  # noise units


def select(
    data: SelectionData, alignments: Sequence[Alignment], start: Tensor, options: SurrogateOptions
) -> tuple[Hyperparameters, Tensor]:
    """Select hyperparameters and warp coefficients ``[P + 1, P]`` by penalised leave-one-out error.

    Each of the ``alignments`` gets a warp, learned from ``start``, and is tried with every candidate degree and
    stencil. The penalties favour the first alignment and the global stencil.
    """
    trials = []
    for index, alignment in enumerate(alignments if data.results.shape[1] >= 16 else alignments[:1]):
        links = _select_links(data, start, options) if type(alignment) is Alignment and options.improved else ()
        alignment = Linked(links) if links else alignment
        features = data.features(alignment)
        coefficients, beyond = _select_warp(data, alignment, features, start) if options.learns else start, None
        if type(alignment) in (Alignment, Linked) and options.improved and len(features) <= MAX_GLOBAL_NODES:
            coefficients, beyond = _select_jump(data, alignment, features, coefficients, options)
        x, cost = warp(data.x, coefficients), data.cost(alignment.decode, features)
        for degree, neighbors, penalty in _stencils(x, options):
            hyperparameters = Hyperparameters(
                index, degree, neighbors, links, () if beyond is None else beyond.tolist(), columns=data.columns
            )
            error = float(
                cost(hyperparameters.interpolant(x, features, options.order).leave_one_out()).nan_to_num(torch.inf)
            )
            trials.append(((error + 1e-6) * penalty * (1 + index), error, hyperparameters, coefficients))
    _, error, hyperparameters, coefficients = min(trials, key=lambda trial: trial[0])
    is_plain = type(hyperparameters.encoding(alignments)) in (Alignment, Linked)
    if is_plain and options.learns and _stencils(data.x, options)[0][1] == len(data.x):
        return _select_parts(data, hyperparameters, coefficients, error, options.order)
    return hyperparameters, coefficients


def _select_parts(
    data: SelectionData, hyperparameters: Hyperparameters, coefficients: Tensor, shared_error: float, order: int
) -> tuple[Hyperparameters, Tensor]:
    """Give some outputs or principal directions their own warps, if that reduces the leave-one-out error enough.

    ``shared_error`` is the error under the shared warp, in noise units.
    """

    def error(hyperparameters: Hyperparameters, coefficients: Tensor) -> float:
        features = data.features(alignment := hyperparameters.encoding([Alignment()]))
        predicted = hyperparameters.interpolant(warp(data.x, coefficients), features, order).leave_one_out()
        return float(data.cost(alignment.decode, features)(predicted).nan_to_num(torch.inf))

    rows, small = data.warp_subset(), _SMALL_ERROR * (1 if data.noise_known else 0.1)
    if len(rows) < _NODES_FOR_PARTS * (data.x.shape[1] + 1) or shared_error < small:
        return hyperparameters, coefficients
    x, features = warp(data.x, coefficients), data.features(alignment := hyperparameters.encoding([Alignment()]))
    smooth = _without_jump(x, features, torch.tensor(hyperparameters.beyond)) if hyperparameters.beyond else features
    parts = principal_parts(x[rows], smooth[rows], data.units(alignment, features))
    smoothest = hyperparameters._replace(neighbors=len(x))
    trials = [(smoothest._replace(parts=parts), coefficients)]
    if 1 < features.shape[1] <= _MAX_SINGLE_PARTS:
        unwarped, plain = torch.zeros_like(coefficients), smoothest._replace(links=(), beyond=())
        trials.append((smoothest._replace(parts=single_parts(data.x[rows], smooth[rows])), unwarped))
        if hyperparameters.links or hyperparameters.beyond:  # these may only have made up for the shared warp
            trials.append((plain._replace(parts=single_parts(data.x[rows], data.results[rows])), unwarped))
    least, best = min(((error(*trial), trial) for trial in trials), key=lambda pair: pair[0])
    return best if _PARTS_PENALTY * least < shared_error else (hyperparameters, coefficients)


def _stencils(x: Tensor, options: SurrogateOptions) -> list[tuple[int, int | None, float]]:
    """Candidate (degree, neighbors, penalty factor) for nodes ``x``. The smooth, quick global stencil is favoured."""
    (size, dimension), degrees = x.shape, [2 if options.degree is None else options.degree]
    if options.degree is None and options.improved:
        terms = math.comb(dimension + 2, 2)
        degrees = [2, 1] if size >= 1.5 * terms + 2 and (options.neighbors or size) >= terms else [1]
    stencils: list[tuple[int | None, float]] = [(options.neighbors, 1.25)]
    if options.neighbors is None and options.improved and size <= MAX_GLOBAL_NODES:
        stencils.insert(0, (size, 1.0))
    return [(degree, neighbors, penalty) for degree, (neighbors, penalty) in product(degrees, stencils)]


def _select_links(data: SelectionData, coefficients: Tensor, options: SurrogateOptions) -> tuple[str, ...]:
    """Name of the link function with the lowest leave-one-out error for each output; empty if all are the identity."""
    y, x = data.features(Alignment()), warp(data.x, coefficients)
    suited = {name: link.suits(y) for name, link in LINKS.items()}
    if sum(columns.any() for columns in suited.values()) == 1:
        return ()
    (degree, neighbors, _), errors = _stencils(x, options)[0], []
    for name, columns in suited.items():
        linked = Linked([name if column else "identity" for column in columns])
        rbf = LocalRBF(x, linked.encode(y), degree, options.order, neighbors, rescale=False)
        residuals = (linked.decode(rbf.leave_one_out(), data.design) - y).abs()
        error = data.mass @ (residuals / data.scale)
        if not data.noise_known:  # it may be additive or multiplicative, so both kinds of error count
            error = (error * (data.mass @ (residuals / (y.abs() + 1e-9 * y.abs().amax(0) + 1e-300)))).sqrt()
        penalty = 1 if name == "identity" else _LINK_PENALTY
        errors.append((penalty * (error.nan_to_num(torch.inf) + 1e-9)).where(columns, torch.inf))
    best = torch.stack(errors).argmin(0)
    return tuple(list(LINKS)[i] for i in best) if best.any() else ()


def _select_warp(data: SelectionData, alignment: Alignment, features: Tensor, start: Tensor) -> Tensor:
    """Learn warp coefficients by REML for unaligned outputs, or else by leave-one-out error; ``start`` on few nodes."""
    rows, plain = data.warp_subset(), type(alignment) in (Alignment, Linked)
    if len(rows) < (2 if plain else 4) * (data.x.shape[1] + 1):
        return start
    if plain:
        return likeliest_warp(data.x[rows], data.in_noise_units(alignment, features)[rows], start)
    decoder = ClockDecoder.of(alignment, features) or alignment
    return learn_warp(data.x[rows], features[rows], data.take(rows).cost(decoder.decode, features[rows]), start)


def _without_jump(x: Tensor, features: Tensor, beyond: Tensor) -> Tensor:
    return features - beyond[:, None] * jump_size(bending_matrix(x), features, beyond)


def _select_jump(
    data: SelectionData, alignment: Alignment, features: Tensor, coefficients: Tensor, options: SurrogateOptions
) -> tuple[Tensor, Tensor | None]:
    """Detect a jump, and learn the warp again with the jump removed.

    Returns the warp's coefficients, and the mask ``[B]`` of the nodes beyond the jump, or None if there is no jump.
    """
    # Without a noise model, a jump counts from a tenth of the outputs' spread.
    values = data.in_noise_units(alignment, features) * (1 if data.noise_known else 40)
    for x in (warp(data.x, coefficients), data.x):  # a warp that was learned on a jump may have hidden it
        if (beyond := find_jump(x, values)) is not None:
            break
    if beyond is None or not options.learns:
        return coefficients, beyond
    return _select_warp(data, alignment, _without_jump(x, features, beyond), torch.zeros_like(coefficients)), beyond

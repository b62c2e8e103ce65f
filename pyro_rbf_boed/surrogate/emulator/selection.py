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

_MOST_FOR_ONE_STENCIL = 1000
_MOST_SINGLE_PARTS = 16
_LINK_HANDICAP = _PARTS_HANDICAP = 1.2
_NODES_FOR_PARTS = 8  # for each dimension; on fewer, their warps overfit and cross-validation cannot tell
_SMALL_ERROR = 0.3  # noise units


def select(
    sample: SelectionData, alignments: Sequence[Alignment], start: Tensor, options: SurrogateOptions
) -> tuple[Hyperparameters, Tensor]:
    """The best setting and its warp, which is learned from ``start``."""
    trials = []
    for index, alignment in enumerate(alignments if sample.results.shape[1] >= 16 else alignments[:1]):
        links = _links(sample, start, options) if type(alignment) is Alignment and options.improved else ()
        alignment = Linked(links) if links else alignment
        features = sample.features(alignment)
        coefficients, beyond = _learn(sample, alignment, features, start) if options.learns else start, None
        if type(alignment) in (Alignment, Linked) and options.improved and len(features) <= _MOST_FOR_ONE_STENCIL:
            coefficients, beyond = _past_a_jump(sample, alignment, features, coefficients, options)
        x, cost = warp(sample.x, coefficients), sample.cost(alignment.decode, features)
        for degree, neighbors, handicap in _stencils(x, options):
            hyperparameters = Hyperparameters(
                index, degree, neighbors, links, () if beyond is None else beyond.tolist(), columns=sample.columns
            )
            error = float(
                cost(hyperparameters.interpolant(x, features, options.order).leave_one_out()).nan_to_num(torch.inf)
            )
            trials.append(((error + 1e-6) * handicap * (1 + index), error, hyperparameters, coefficients))
    _, error, hyperparameters, coefficients = min(trials, key=lambda trial: trial[0])
    is_plain = type(hyperparameters.encoding(alignments)) in (Alignment, Linked)
    if is_plain and options.learns and _stencils(sample.x, options)[0][1] == len(sample.x):
        return _in_parts(sample, hyperparameters, coefficients, error, options.order)
    return hyperparameters, coefficients


def _in_parts(
    sample: SelectionData, hyperparameters: Hyperparameters, coefficients: Tensor, whole: float, order: int
) -> tuple[Hyperparameters, Tensor]:
    """With warps of their own for some outputs or directions, if they remove enough of the ``whole`` error."""

    def error(hyperparameters: Hyperparameters, coefficients: Tensor) -> float:
        features = sample.features(alignment := hyperparameters.encoding([Alignment()]))
        predicted = hyperparameters.interpolant(warp(sample.x, coefficients), features, order).leave_one_out()
        return float(sample.cost(alignment.decode, features)(predicted).nan_to_num(torch.inf))

    rows, small = sample.heaviest(), _SMALL_ERROR * (1 if sample.noise_known else 0.1)
    if len(rows) < _NODES_FOR_PARTS * (sample.x.shape[1] + 1) or whole < small:
        return hyperparameters, coefficients
    x, features = warp(sample.x, coefficients), sample.features(alignment := hyperparameters.encoding([Alignment()]))
    smooth = _without_jump(x, features, torch.tensor(hyperparameters.beyond)) if hyperparameters.beyond else features
    parts = principal_parts(x[rows], smooth[rows], sample.units(alignment, features))
    smoothest = hyperparameters._replace(neighbors=len(x))
    trials = [(smoothest._replace(parts=parts), coefficients)]
    if 1 < features.shape[1] <= _MOST_SINGLE_PARTS:
        unwarped, plain = torch.zeros_like(coefficients), smoothest._replace(links=(), beyond=())
        trials.append((smoothest._replace(parts=single_parts(sample.x[rows], smooth[rows])), unwarped))
        if hyperparameters.links or hyperparameters.beyond:  # these may only have made up for the shared warp
            trials.append((plain._replace(parts=single_parts(sample.x[rows], sample.results[rows])), unwarped))
    least, best = min(((error(*trial), trial) for trial in trials), key=lambda pair: pair[0])
    return best if _PARTS_HANDICAP * least < whole else (hyperparameters, coefficients)


def _stencils(x: Tensor, options: SurrogateOptions) -> list[tuple[int, int | None, float]]:
    """(degree, neighbors, handicap). The single stencil is favoured, being smooth and quick."""
    (size, dimension), degrees = x.shape, [2 if options.degree is None else options.degree]
    if options.degree is None and options.improved:
        terms = math.comb(dimension + 2, 2)
        degrees = [2, 1] if size >= 1.5 * terms + 2 and (options.neighbors or size) >= terms else [1]
    stencils: list[tuple[int | None, float]] = [(options.neighbors, 1.25)]
    if options.neighbors is None and options.improved and size <= _MOST_FOR_ONE_STENCIL:
        stencils.insert(0, (size, 1.0))
    return [(degree, neighbors, handicap) for degree, (neighbors, handicap) in product(degrees, stencils)]


def _links(sample: SelectionData, coefficients: Tensor, options: SurrogateOptions) -> tuple[str, ...]:
    """The link under which each output is best predicted, or nothing if none helps."""
    y, x = sample.features(Alignment()), warp(sample.x, coefficients)
    suited = {name: link.suits(y) for name, link in LINKS.items()}
    if sum(columns.any() for columns in suited.values()) == 1:
        return ()
    (degree, neighbors, _), errors = _stencils(x, options)[0], []
    for name, columns in suited.items():
        linked = Linked([name if column else "identity" for column in columns])
        rbf = LocalRBF(x, linked.encode(y), degree, options.order, neighbors, rescale=False)
        miss = (linked.decode(rbf.leave_one_out(), sample.design) - y).abs()
        error = sample.mass @ (miss / sample.scale)
        if not sample.noise_known:  # it may be additive or multiplicative, so both kinds of error count
            error = (error * (sample.mass @ (miss / (y.abs() + 1e-9 * y.abs().amax(0) + 1e-300)))).sqrt()
        handicap = 1 if name == "identity" else _LINK_HANDICAP
        errors.append((handicap * (error.nan_to_num(torch.inf) + 1e-9)).where(columns, torch.inf))
    best = torch.stack(errors).argmin(0)
    return tuple(list(LINKS)[i] for i in best) if best.any() else ()


def _learn(sample: SelectionData, alignment: Alignment, features: Tensor, start: Tensor) -> Tensor:
    rows, plain = sample.heaviest(), type(alignment) in (Alignment, Linked)
    if len(rows) < (2 if plain else 4) * (sample.x.shape[1] + 1):
        return start
    if plain:
        return likeliest_warp(sample.x[rows], sample.in_noise_units(alignment, features)[rows], start)
    sample, features, decode = sample.take(rows), features[rows], alignment.decode
    if decoder := ClockDecoder.of(alignment, features):
        features, decode = decoder.truncate(features, sample.design), decoder.decode
    return learn_warp(sample.x, features, sample.cost(decode, features), start)


def _without_jump(x: Tensor, features: Tensor, beyond: Tensor) -> Tensor:
    return features - beyond[:, None] * jump_size(bending_matrix(x), features, beyond)


def _past_a_jump(
    sample: SelectionData, alignment: Alignment, features: Tensor, coefficients: Tensor, options: SurrogateOptions
) -> tuple[Tensor, Tensor | None]:
    """The warp for what is left without any jump, and the nodes that lie beyond that."""
    # Without a noise model, a jump counts from a tenth of the outputs' spread.
    values = sample.in_noise_units(alignment, features) * (1 if sample.noise_known else 40)
    for x in (warp(sample.x, coefficients), sample.x):  # a warp that was learned on a jump may have hidden it
        if (beyond := find_jump(x, values)) is not None:
            break
    if beyond is None or not options.learns:
        return coefficients, beyond
    return _learn(sample, alignment, _without_jump(x, features, beyond), torch.zeros_like(coefficients)), beyond

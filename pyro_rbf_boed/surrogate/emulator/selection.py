"""Choose an interpolant's coordinates, output scales, alignment, kernel, degree and stencil by cross-validation."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...rbf import LocalRBF
from ...rbf.basis import bending_matrix
from ...rbf.evidence import Metric, likeliest_metric
from ...rbf.jumps import find_jump, jump_size, learn_front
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
_SMOOTH_GAIN = 1.5  # a multiquadric that beats the spline by this factor rules out jumps and local stencils
_LARGEST_MISFIT = 0.1  # at the nodes, over the leave-one-out error; past it a multiquadric's ridge is smoothing
_SMALL_ERROR = 0.3  # noise units


class _Trial(NamedTuple):
    """A candidate, with its leave-one-out ``error`` in noise units, and that error times its penalties as ``score``."""

    score: float
    error: float
    hyperparameters: Hyperparameters
    coefficients: Tensor


def select(
    data: SelectionData, alignments: Sequence[Alignment], start: Tensor, options: SurrogateOptions
) -> tuple[Hyperparameters, Tensor]:
    """Select hyperparameters and warp coefficients ``[P + 1, P]`` by penalised leave-one-out error.

    Each of the ``alignments`` gets a warp, learned from ``start``, and is tried with every candidate kernel, degree
    and stencil. The penalties favour the first alignment and the global stencil.
    """
    trials = []
    for index, alignment in enumerate(alignments if data.results.shape[1] >= 16 else alignments[:1]):
        links = _select_links(data, start, options) if type(alignment) is Alignment and options.improved else ()
        chosen = Hyperparameters(index, 1, None, links, columns=data.columns)
        trials += _trials(data, chosen.encoding(alignments), chosen, start, options)
    _, error, hyperparameters, coefficients = min(trials, key=lambda trial: trial.score)
    if _is_unaligned(hyperparameters.encoding(alignments)) and options.learns and _favours_global(data, options):
        return _select_parts(data, hyperparameters, coefficients, error, options)
    return hyperparameters, coefficients


def _trials(
    data: SelectionData, alignment: Alignment, chosen: Hyperparameters, start: Tensor, options: SurrogateOptions
) -> list[_Trial]:
    """Cross-validate each candidate kernel, degree and stencil, with the alignment and links of ``chosen`` fixed.

    Each kernel gets its own warp. The multiquadric goes first, and if it wins clearly nothing else is tried.
    """
    features, stencils = data.features(alignment), _stencils(data.x, options)
    cost, is_plain = data.cost(alignment.decode, features), _is_unaligned(alignment)

    def trial(base: Hyperparameters, metric: Metric, degree: int, neighbors: int | None, penalty: float) -> _Trial:
        candidate = base._replace(degree=degree, neighbors=neighbors, shape=metric.shape)
        rbf = candidate.interpolant(warp(data.x, metric.coefficients), metric.coefficients, features, options.order)
        error = float(cost(rbf.leave_one_out()).nan_to_num(torch.inf))
        return _Trial((error + 1e-6) * penalty * (1 + base.alignment), error, candidate, metric.coefficients)

    def smooth_trials(base: Hyperparameters, values: Tensor, start: Tensor) -> list[_Trial]:
        if not (is_plain and _may_be_smooth(data, options)):
            return []
        metric = _select_metric(data, alignment, values, start, options, smooth=True)
        # A smooth kernel lets the warp overfit more, which leave-one-out errors do not show. The form is Akaike's.
        penalty = 1 + _warp_size(data) / len(data.x)
        return [trial(base, metric, d, n, penalty) for d, n, _ in stencils if n == len(data.x) and metric.shape]

    def is_clear_winner(best: _Trial) -> bool:
        x = warp(data.x, best.coefficients)
        fitted = best.hyperparameters.interpolant(x, best.coefficients, features, options.order)(x)
        if cost(fitted) > _LARGEST_MISFIT * best.error:
            return False  # the ridge lets a warp go to extremes, where a spline is no fair comparison
        splines = (trial(chosen, Metric(c, 0.0), 1, len(x), 1.0) for c in (best.coefficients, start))
        return all(_SMOOTH_GAIN * best.score < spline.score for spline in splines)

    trials = smooth_trials(chosen, features, start)
    if trials and is_clear_winner(min(trials, key=lambda trial: trial.score)):
        return trials
    metric = _select_metric(data, alignment, features, start, options)
    if is_plain and options.improved and (jump := _find_jump(data, alignment, features, metric)):
        chosen, smooth = chosen._replace(beyond=jump[1].tolist()), _without_jump(jump[0], features, jump[1])
        if options.learns:
            start, rows = torch.zeros_like(start), data.warp_subset()
            chosen = chosen._replace(front=learn_front(data.x[rows], jump[1][rows]).tolist())
        metric, trials = _select_metric(data, alignment, smooth, start, options), smooth_trials(chosen, smooth, start)
    return [trial(chosen, metric, *stencil) for stencil in stencils] + trials


def _is_unaligned(alignment: Alignment) -> bool:
    """Whether ``alignment`` is the identity or standard link functions, so that each feature is one output."""
    return type(alignment) in (Alignment, Linked)


def _favours_global(data: SelectionData, options: SurrogateOptions) -> bool:
    """Whether the first candidate stencil holds all the nodes."""
    return _stencils(data.x, options)[0][1] == len(data.x)


def _may_be_smooth(data: SelectionData, options: SurrogateOptions) -> bool:
    """Whether the multiquadric is a candidate. It is global, needs a linear tail, and stands in for the cubic only."""
    return options.order == 3 and options.degree != 0 and _favours_global(data, options)


def _warp_size(data: SelectionData) -> int:
    """The number of free coefficients in a warp."""
    return data.x.shape[1] * (data.x.shape[1] + 3) // 2


def _select_parts(
    data: SelectionData,
    hyperparameters: Hyperparameters,
    coefficients: Tensor,
    shared_error: float,
    options: SurrogateOptions,
) -> tuple[Hyperparameters, Tensor]:
    """Give some outputs or principal directions their own warps, if that reduces the leave-one-out error enough.

    ``shared_error`` is the error under the shared warp, in noise units.
    """

    def error(hyperparameters: Hyperparameters, coefficients: Tensor) -> float:
        features = data.features(alignment := hyperparameters.encoding([Alignment()]))
        rbf = hyperparameters.interpolant(warp(data.x, coefficients), coefficients, features, options.order)
        return float(data.cost(alignment.decode, features)(rbf.leave_one_out()).nan_to_num(torch.inf))

    rows, small = data.warp_subset(), _SMALL_ERROR * (1 if data.noise_known else 0.1)
    if len(rows) < _NODES_FOR_PARTS * (data.x.shape[1] + 1) or shared_error < small:
        return hyperparameters, coefficients
    x, features = warp(data.x, coefficients), data.features(alignment := hyperparameters.encoding([Alignment()]))
    smooth = _without_jump(x, features, torch.tensor(hyperparameters.beyond)) if hyperparameters.beyond else features
    shaped = _may_be_smooth(data, options) and len(rows) >= _NODES_FOR_PARTS * _warp_size(data)
    parts = principal_parts(x[rows], smooth[rows], data.units(alignment, features), shaped)
    smoothest = hyperparameters._replace(neighbors=len(x))
    trials = [(smoothest._replace(parts=parts), coefficients)]
    if 1 < features.shape[1] <= _MAX_SINGLE_PARTS:
        unwarped, plain = torch.zeros_like(coefficients), smoothest._replace(links=(), beyond=(), front=())
        trials.append((smoothest._replace(parts=single_parts(data.x[rows], smooth[rows], shaped)), unwarped))
        if hyperparameters.links or hyperparameters.beyond:  # these may only have made up for the shared warp
            trials.append((plain._replace(parts=single_parts(data.x[rows], data.results[rows], shaped)), unwarped))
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
    suited = {name: columns for name, link in LINKS.items() if (columns := link.suits(y)).any()}
    if len(suited) == 1:
        return ()
    (degree, neighbors, _), errors = _stencils(x, options)[0], []
    candidates = [Linked([name if column else "identity" for column in columns]) for name, columns in suited.items()]
    encoded = torch.stack([linked.encode(y) for linked in candidates], 1)
    predicted = LocalRBF(x, encoded, degree, options.order, neighbors, rescale=False).leave_one_out().unbind(1)
    for (name, columns), linked, features in zip(suited.items(), candidates, predicted):
        residuals = (linked.decode(features, data.design) - y).abs()
        error = data.mass @ (residuals / data.scale)
        if not data.noise_known:  # it may be additive or multiplicative, so both kinds of error count
            error = (error * (data.mass @ (residuals / (y.abs() + 1e-9 * y.abs().amax(0) + 1e-300)))).sqrt()
        penalty = 1 if name == "identity" else _LINK_PENALTY
        errors.append((penalty * (error.nan_to_num(torch.inf) + 1e-9)).where(columns, torch.inf))
    best = torch.stack(errors).argmin(0)
    return tuple(list(suited)[i] for i in best) if best.any() else ()


def _select_metric(
    data: SelectionData,
    alignment: Alignment,
    features: Tensor,
    start: Tensor,
    options: SurrogateOptions,
    smooth: bool = False,
) -> Metric:
    """Learn a warp from ``start``: by REML for unaligned outputs, and by leave-one-out error for aligned ones.

    With ``smooth``, REML also fits a multiquadric's shape. On few nodes, or if the ``options`` forbid learning, the
    result is the cubic spline under the warp coefficients ``start``.
    """
    rows, plain = data.warp_subset(), _is_unaligned(alignment)
    if not options.learns or len(rows) < (2 if plain else 4) * (data.x.shape[1] + 1):
        return Metric(start, 0.0)
    if plain:
        values = data.in_noise_units(alignment, features)[rows]
        return likeliest_metric(data.x[rows], values, start, smooth)
    cost = data.take(rows).cost((ClockDecoder.of(alignment, features) or alignment).decode, features[rows])
    return Metric(learn_warp(data.x[rows], features[rows], cost, start), 0.0)


def _without_jump(x: Tensor, features: Tensor, beyond: Tensor) -> Tensor:
    return features - beyond[:, None] * jump_size(bending_matrix(x), features, beyond)


def _find_jump(
    data: SelectionData, alignment: Alignment, features: Tensor, metric: Metric
) -> tuple[Tensor, Tensor] | None:
    """The nodes ``[B, P]`` in the coordinates where a jump shows, and the mask ``[B]`` of those beyond it; or None."""
    if len(features) > MAX_GLOBAL_NODES:
        return None
    # Without a noise model, a jump counts from a tenth of the outputs' spread.
    values = data.in_noise_units(alignment, features) * (1 if data.noise_known else 40)
    for x in (warp(data.x, metric.coefficients), data.x):  # a warp that was learned on a jump may have hidden it
        if (beyond := find_jump(x, values)) is not None:
            return x, beyond
    return None

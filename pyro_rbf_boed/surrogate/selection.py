"""Choose an interpolant's coordinates, output scales, alignment, degree and stencil by cross-validation."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..rbf import LocalRBF
from ..rbf.basis import bending_matrix
from ..rbf.evidence import likeliest_warp
from ..rbf.frame import merge_duplicates
from ..rbf.jumps import find_jump, jump_size
from ..rbf.parts import find_parts
from ..rbf.warp import learn_warp, warp
from .alignment import Alignment
from .links import LINKS, Linked
from .options import SurrogateOptions
from .setting import Setting
from .thinning import encode

_MOST_FOR_ONE_STENCIL = 1000
_MOST_TO_LEARN_FROM = 300
_LINK_HANDICAP = _PARTS_HANDICAP = 1.2
_NODES_FOR_PARTS = 5  # for each dimension
_SMALL_ERROR = 0.3  # noise units


class Sample(NamedTuple):
    """The nodes that succeeded."""

    x: Tensor  # [B, P], standardised and not yet warped
    design: Tensor  # [B, D]
    results: Tensor  # [B, R]
    mass: Tensor  # [B], how much of the prior each stands for
    scale: Tensor  # [B, T], the unit of error
    noise_known: bool
    columns: Sequence[int]  # the outputs to interpolate, of which ``scale`` is, if not all

    def take(self, rows: Tensor) -> "Sample":
        """Some of the nodes."""
        x, design, results, mass, scale, noise_known, columns = self
        return Sample(x[rows], design[rows], results[rows], mass[rows], scale[rows], noise_known, columns)


def select(
    sample: Sample, alignments: Sequence[Alignment], start: Tensor, options: SurrogateOptions
) -> tuple[Setting, Tensor]:
    """The best setting and its warp, which is learned from ``start``."""
    trials = []
    for index, alignment in enumerate(alignments if sample.results.shape[1] >= 16 else alignments[:1]):
        links = _links(sample, start, options) if type(alignment) is Alignment and options.improved else ()
        alignment = Linked(links) if links else alignment
        features = encode(alignment, sample.results, sample.columns)
        coefficients, beyond = _learn(sample, alignment, features, start) if options.learns else start, None
        if type(alignment) in (Alignment, Linked) and options.improved and len(features) <= _MOST_FOR_ONE_STENCIL:
            coefficients, beyond = _past_a_jump(sample, alignment, features, coefficients, options)
        x, cost = warp(sample.x, coefficients), _cost(sample, alignment, features)
        for degree, neighbors, handicap in _stencils(x, options):
            setting = Setting(
                index, degree, neighbors, links, () if beyond is None else beyond.tolist(), columns=sample.columns
            )
            error = cost(setting.interpolant(x, features, options.order).leave_one_out()).nan_to_num(torch.inf)
            trials.append(((float(error) + 1e-6) * handicap * (1 + index), setting, coefficients))
    _, setting, coefficients = min(trials, key=lambda trial: trial[0])
    alignment = setting.encoding(alignments)
    if type(alignment) in (Alignment, Linked) and options.learns and setting.neighbors == len(sample.x):
        setting = _in_parts(sample, alignment, setting, warp(sample.x, coefficients), options.order)
    return setting, coefficients


def _in_parts(sample: Sample, alignment: Alignment, setting: Setting, x: Tensor, order: int) -> Setting:
    """With a warp for each of the hardest directions, if there is error to remove and that removes enough."""
    features = encode(alignment, sample.results, sample.columns)
    cost, rows = _cost(sample, alignment, features), _to_learn_from(sample)
    error = cost(setting.interpolant(x, features, order).leave_one_out())
    if len(rows) < _NODES_FOR_PARTS * (x.shape[1] + 1) or not error > _SMALL_ERROR * (1 if sample.noise_known else 0.1):
        return setting
    smooth = _without_jump(x, features, torch.tensor(setting.beyond)) if setting.beyond else features
    parted = setting._replace(parts=find_parts(x[rows], smooth[rows], _units(sample, alignment, features)))
    return parted if _PARTS_HANDICAP * cost(parted.interpolant(x, features, order).leave_one_out()) < error else setting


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


def _links(sample: Sample, coefficients: Tensor, options: SurrogateOptions) -> tuple[str, ...]:
    """The link under which each output is best predicted, or nothing if none helps."""
    y, x = encode(Alignment(), sample.results, sample.columns), warp(sample.x, coefficients)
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


def _to_learn_from(sample: Sample) -> Tensor:
    """The distinct nodes that matter most."""
    group = merge_duplicates(sample.x, sample.x)[2]
    distinct = group.new_zeros(int(group.max()) + 1).scatter(0, group, torch.arange(len(group)))
    return distinct[sample.mass[distinct].argsort(descending=True, stable=True)[:_MOST_TO_LEARN_FROM]]


def _learn(sample: Sample, alignment: Alignment, features: Tensor, start: Tensor) -> Tensor:
    rows, plain = _to_learn_from(sample), type(alignment) in (Alignment, Linked)
    if len(rows) < (2 if plain else 4) * (sample.x.shape[1] + 1):
        return start
    if plain:
        return likeliest_warp(sample.x[rows], _in_noise_units(sample, alignment, features)[rows], start)
    return learn_warp(sample.x[rows], features[rows], _cost(sample.take(rows), alignment, features[rows]), start)


def _units(sample: Sample, alignment: Alignment, features: Tensor) -> Tensor:
    """For features that are each one output's own, how far they typically move it, in noise units: ``[F]``."""
    step = 1e-6 * features.std(0) + 1e-100
    slopes = (alignment.decode(features + step, sample.design) - alignment.decode(features, sample.design)) / step
    return (slopes.abs() / sample.scale).nan_to_num(0, 0, 0).quantile(0.7, 0)


def _in_noise_units(sample: Sample, alignment: Alignment, features: Tensor) -> Tensor:
    return (features - features.mean(0)) * _units(sample, alignment, features)


def _without_jump(x: Tensor, features: Tensor, beyond: Tensor) -> Tensor:
    return features - beyond[:, None] * jump_size(bending_matrix(x), features, beyond)


def _past_a_jump(
    sample: Sample, alignment: Alignment, features: Tensor, coefficients: Tensor, options: SurrogateOptions
) -> tuple[Tensor, Tensor | None]:
    """The warp for what is left without any jump, and the nodes that lie beyond that."""
    # Without a noise model, a jump counts from a tenth of the outputs' spread.
    values = _in_noise_units(sample, alignment, features) * (1 if sample.noise_known else 40)
    for x in (warp(sample.x, coefficients), sample.x):  # a warp that was learned on a jump may have hidden it
        if (beyond := find_jump(x, values)) is not None:
            break
    if beyond is None or not options.learns:
        return coefficients, beyond
    return _learn(sample, alignment, _without_jump(x, features, beyond), torch.zeros_like(coefficients)), beyond


def _cost(sample: Sample, alignment: Alignment, features: Tensor) -> Callable[[Tensor], Tensor]:
    """The mean distance, in noise units, from predicted features to the true ones."""
    truth = alignment.decode(features, sample.design)

    def cost(predicted: Tensor) -> Tensor:
        errors = (alignment.decode(predicted, sample.design) - truth) / sample.scale
        return (errors.square().sum(1) + 1e-30).sqrt() @ (sample.mass / sample.mass.sum()).to(errors)

    return cost

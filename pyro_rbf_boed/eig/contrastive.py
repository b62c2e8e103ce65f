"""The log-likelihood matrix log p(yᵢ | θⱼ) of contrastive EIG bounds, and its row sums, a block of rows at a time.

Outcome yᵢ was drawn from θᵢ, its positive sample. The other draws θⱼ are its contrastive samples.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from .._utils.tensors import as_rows
from ..distributions.by_output import ByOutput
from ..distributions.density import Density, shared_factor
from ..distributions.exact_zeros import ExactZeros
from ..distributions.utils import is_stock

_BLOCK_FLOATS = 2**19
_LARGE_MATRIX = 1000  # draws
_LARGEST_SQUARE = {torch.float32: 5e4, torch.float64: 1e12}  # in noise units, that rounds an entry by under 0.01
_ONE_OUTLIER_IN = 500  # draws may lie further out than that
_NEGLIGIBLE = -80.0  # exp of anything lower adds nothing, and is slow where it underflows

RANKING_LIMIT, REPORTING_LIMIT = 0.3, 0.2
"""The saturation past which sample reuse no longer ranks designs well, and that past which its value is some 0.2 nats
too low."""
FLAT_LIMIT = 0.7
"""The saturation past which sample reuse is nearly flat in the design, and ten times the draws would saturate too."""

Blocks: TypeAlias = Iterable[tuple[slice, Tensor]]
"""Pairs of a slice of the log-likelihood matrix's rows, and the entries ``[rows, M]`` of those rows."""


def is_saturated(saturation: float | Tensor, limit: float = RANKING_LIMIT) -> Tensor:
    """Whether sample reuse has too few draws to resolve the posteriors, so that its estimate nears the cap of log N.

    Args:
        saturation: the mean posterior weight of the draw that generated each outcome, among all N draws. In expectation
            that is 1 / effective sample size. It is near 0 while many draws explain each outcome, and reaches 1 at the
            cap of log N nats.
        limit: the largest saturation that is acceptable, such as ``RANKING_LIMIT`` or ``REPORTING_LIMIT``.
    """
    return torch.as_tensor(saturation) > limit


def _gaussian(density: Density, y: Tensor) -> Callable[[slice], Tensor] | None:
    """Build a function from a slice of the outcomes ``y`` to their Gaussian log likelihoods ``[rows, M]``.

    Each block takes one matrix product. Returns None unless ``density`` is certainly a plain Gaussian, whose means are
    few enough noise units apart for the expanded square to be accurate.
    """
    fn, y = density.core, as_rows(y).double()
    if not density.is_plain:
        return None
    if is_stock(fn, Normal, dist.Normal):
        loc, scale, log_volume = as_rows(fn.loc).double(), as_rows(fn.scale).double(), y.new_zeros(())
    elif (tril := shared_factor(density)) is not None:
        y, loc = (torch.linalg.solve_triangular(tril, x.T, upper=False).T for x in (y, as_rows(fn.loc).double()))
        scale, log_volume = loc.new_ones(()).expand_as(loc), tril.diagonal().log().sum()
    else:
        return None
    # Expanding the square cancels catastrophically unless the data are centred first.
    centre, step = loc.detach()[:256].nanmedian(0).values.nan_to_num(0), max(_BLOCK_FLOATS // loc.shape[1], 1)
    chunks = list(zip(loc.split(step), scale.split(step)))  # whole copies of wide outputs would fill the memory
    squares = torch.cat([((mean - centre) / sd).square().sum(1) for mean, sd in chunks])
    sizes, spare = squares.detach().nan_to_num(0), len(loc) // _ONE_OUTLIER_IN
    typical = sizes.topk(spare + 1).values[-1]
    if typical > _LARGEST_SQUARE[torch.float64]:
        return None
    # Single precision halves the time of a large matrix, and its rounding averages out over the many rows.
    is_single = len(loc) >= _LARGE_MATRIX and typical < _LARGEST_SQUARE[torch.float32] and not y.requires_grad
    dtype = torch.float32 if is_single else torch.float64
    normaliser, parts = -log_volume - loc.shape[1] * math.log(2 * math.pi) / 2, []
    for (mean, sd), constant in zip(chunks, (normaliser - squares / 2).split(step)):
        precision, constant = sd**-2, constant - sd.log().sum(1)
        parts.append(torch.cat([-precision / 2, (mean - centre) * precision, constant[:, None]], 1).to(dtype).T)
    right, outliers = torch.cat(parts, 1), (sizes > _LARGEST_SQUARE[dtype]).nonzero()[:, 0]
    # If every draw has the same noise, the squares of y do not need a product of their own.
    is_shared = not scale.requires_grad and (not scale.stride(0) or bool((scale == scale[0]).all()))
    right = right[loc.shape[1] - 1 :] if is_shared else right
    if is_shared:
        right[0] = -0.5

    def block(rows: slice) -> Tensor:
        centred = y[rows] - centre
        first = (centred / scale[0]).square().sum(1, keepdim=True) if is_shared else centred * centred
        found = torch.cat([first, centred, torch.ones_like(centred[:, :1])], 1).to(dtype) @ right
        if len(outliers):  # too far out for the expansion, and few enough to score one by one
            residuals = (y[rows, None] - loc[outliers]) / scale[outliers]
            found[:, outliers] = (normaliser - scale[outliers].log().sum(1) - residuals.square().sum(2) / 2).to(dtype)
        return found

    return block


def _counts(density: Density, y: Tensor) -> Callable[[slice], Tensor] | None:
    """Build a function from a slice of the counts ``y`` to their log likelihoods ``[rows, M]``.

    Bernoulli and Poisson log densities are linear in ``y``, up to a term in ``y`` alone, so each block takes one matrix
    product. Returns None for other densities, for ``y`` outside the support, and for infinite natural parameters.
    """
    fn, y = density.core, as_rows(y).double()
    if not density.is_plain or not is_stock(fn, dist.Bernoulli, dist.Poisson) or not fn.support.check(y).all():
        return None
    if isinstance(fn, dist.Poisson):
        natural, normaliser, base = fn.rate.double().log(), fn.rate.double(), -(y + 1).lgamma().sum(1, keepdim=True)
    else:
        natural, base = fn.logits.double(), y.new_zeros(len(y), 1)
        normaliser = torch.logaddexp(natural, natural.new_zeros(()))
    if not natural.isfinite().all():
        return None
    natural, normaliser = as_rows(natural).T, as_rows(normaliser).sum(1)
    return lambda rows: torch.addmm(base[rows] - normaliser, y[rows], natural)


def _as_gaussian(fn: Distribution, y: Tensor) -> tuple[Distribution, Tensor, Tensor] | None:
    """Rewrite ``fn`` at ``y`` as a normal distribution, transformed outcomes ``[N, T]`` and a log Jacobian ``[N]``.

    This works for log-normal noise, and when the only readings that are not normal are exactly 0 in every draw.
    Otherwise it returns None.
    """
    if isinstance(fn, ExactZeros) and fn.exact.dim() == y.dim() == 2:
        exact = fn.exact[0]
        if exact.all() or not (fn.exact == exact).all() or y[:, exact].any():
            return None
        fn, y, kept = fn.base.core, y[:, ~exact], ~exact
    elif is_stock(fn, dist.LogNormal) and len(fn.batch_shape) == y.dim() >= 2:
        y, kept = as_rows(y), torch.ones(y[0].numel(), dtype=torch.bool)
    else:
        return None
    if not ((y > 0).all() if (is_log := is_stock(fn, dist.LogNormal)) else is_stock(fn, dist.Normal)):
        return None
    loc, scale = (as_rows(vars(getattr(fn, "base_dist", fn))[name])[:, kept] for name in ("loc", "scale"))
    normal, z = dist.Normal(loc, scale, validate_args=False).to_event(1), y.double().log() if is_log else y
    return normal, z, -z.sum(1) * is_log


def _site_rows(fn: Distribution, y: Tensor) -> tuple[Callable[[slice], Tensor], int]:
    """Build a function from a slice of one site's outcomes ``y`` to their log likelihoods ``[rows, M]`` under ``fn``.

    Also returns the number of floats of working memory that the function needs for each entry.
    """
    density = fn if isinstance(fn, Density) else Density(fn)
    if density.is_plain and (simpler := _as_gaussian(density.core, y)) is not None:
        normal, z, log_jacobian = simpler
        block, width = _site_rows(normal, z)
        return lambda rows: (found := block(rows)) + log_jacobian[rows, None].to(found), width
    if density.is_plain and isinstance(core := density.core, ByOutput):  # each output may have a quick way
        parts = zip(core.parts, core.layout.positions)
        blocks, widths = zip(*(_site_rows(part.core.to_event(y.dim() - 1), y[..., at]) for part, at in parts))
        return lambda rows: sum((block(rows) for block in blocks[1:]), blocks[0](rows)), max(widths)
    if (product := _gaussian(density, y) or _counts(density, y)) is not None:
        return product, 1
    return lambda rows: density.log_prob(y[rows, None]).double(), y[0].numel()


def log_likelihood_blocks(
    fns: Sequence[Distribution], ys: Sequence[Tensor], usable: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield the log-likelihood matrix ``[N, M]`` in blocks of rows, summed over the observation sites.

    Args:
        fns: each site's likelihood under M draws of the latents, with batch shape ``[M]``.
        ys: each site's outcomes, ``[N, *event]``.
        usable: ``[M]``, False for a draw whose simulation failed. Its column is −∞.
    """
    sites = [_site_rows(fn, y) for fn, y in zip(fns, ys)]
    width = max(width for _, width in sites)
    # A matrix product over many outputs needs many rows to be efficient. Otherwise the cache sets the size.
    least = min(2 * sum(y[0].numel() for y in ys), 192) if width == 1 else 1
    step = max(least, _BLOCK_FLOATS // (len(usable) * max(width, 2)))
    unusable = (~usable).nonzero()[:, 0]
    for start in range(0, len(ys[0]), step):
        rows = slice(start, start + step)
        block = sites[0][0](rows)
        for site, _ in sites[1:]:
            block = block + site(rows)
        yield rows, block.index_fill(1, unusable, -math.inf) if len(unusable) else block


class ContrastiveSums(NamedTuple):
    """Row sums of the log-likelihood matrix, each ``[n]``, and the contrastive bounds on the EIG that they give.

    The bounds are prior contrastive estimation and nested Monte Carlo (Foster et al., 2020).
    """

    positive: Tensor
    """The log-likelihood log p(yᵢ|θᵢ) of each outcome under the prior draw that generated it."""
    contrastive: Tensor
    """The log of each outcome's summed likelihoods under the other draws, log Σ p(yᵢ|θⱼ) over j ≠ i."""
    same_group: Tensor
    """log Σ p(yᵢ|θⱼ) over only the j ≠ i that share draw i's group, such as its value of a discrete target."""
    typical: Tensor
    """The posterior mean of log p(yᵢ|θⱼ), a control variate for ``positive``. Without ``smooth`` it is ``positive``."""

    num_draws: int
    """N, the number of draws that simulated successfully."""

    @property
    def lower(self) -> Tensor:
        """Terms ``[n]`` of prior contrastive estimation, whose mean is a lower bound on the EIG and at most log N."""
        return self.positive - torch.logaddexp(self.positive, self.contrastive) + math.log(self.num_draws)

    @property
    def saturation(self) -> float:
        """The mean posterior weight of the positive sample, for ``is_saturated``."""
        return float((self.positive - self.contrastive).detach().sigmoid().mean())

    @property
    def upper(self) -> Tensor:
        """Terms ``[n]`` of nested Monte Carlo, an upper bound on the EIG: the evidence omits the positive sample."""
        return self.positive - self.contrastive + math.log(self.num_draws - 1)


def _below_top(block: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's largest entry, and ``block`` overwritten with how far the entries lie below that."""
    top = block.amax(-1, keepdim=True)
    return top[..., 0], block.sub_(top.nan_to_num(math.nan, neginf=0.0)).clamp_min_(_NEGLIGIBLE)


def _log_sum_exp(block: Tensor) -> Tensor:
    """log Σⱼ exp(blockᵢⱼ) for each row. It overwrites ``block``, unless that carries gradients."""
    if block.requires_grad:
        return block.logsumexp(-1)
    top, below = _below_top(block)
    return top + below.exp_().sum(-1).log()


def posterior_averages(block: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of log likelihoods ``[..., M]``, log Σⱼ exp(ℓⱼ) and the mean of ℓ weighted by exp(ℓ).

    Their difference plus log M is the divergence of that outcome's posterior from the prior. It overwrites ``block``,
    and is not differentiable.
    """
    top, below = _below_top(block)
    below = below.float()  # ample for entries within 80 of their row's largest, and twice as quick
    total = (weights := below.exp()).sum(-1).double()
    return top + total.log(), top + below.mul_(weights).sum(-1) / total


def contrastive_sums(
    blocks: Blocks, usable: Tensor, groups: Tensor | None = None, smooth: bool = False
) -> ContrastiveSums:
    """Reduce the log-likelihood matrix of the usable draws' own outcomes to its row sums.

    Args:
        blocks: the matrix, with a row for each usable draw in order and a column for each of the N draws. It is
            overwritten.
        usable: ``[N]``, False for a draw whose simulation failed.
        groups: integer labels ``[N]``, for ``ContrastiveSums.same_group``.
        smooth: also compute ``ContrastiveSums.typical``. The result is then not differentiable.
    """
    index, parts = usable.nonzero()[:, 0], []
    for rows, block in blocks:
        diagonal = torch.arange(len(block), device=block.device), index[rows][: len(block)]
        positive = block[diagonal]
        block[diagonal], same = -math.inf, None
        if groups is not None:
            same = _log_sum_exp(block.masked_fill(groups[diagonal[1], None] != groups, -math.inf))
        if smooth:
            (contrastive, mean), positive = posterior_averages(block), positive.double()
            typical = positive.lerp(mean.maximum(positive + _NEGLIGIBLE), (contrastive - positive).sigmoid())
        else:
            contrastive, typical = _log_sum_exp(block), positive
        parts.append(
            torch.stack([x.double() for x in (positive, contrastive, contrastive if same is None else same, typical)])
        )
    positive, contrastive, same, typical = torch.cat(parts, 1)
    return ContrastiveSums(positive, contrastive, same, typical, len(index))

"""Unconstrained, whitened coordinates for a model's latents, in which their prior is roughly standard normal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils.tensors import Params, take
from ...models.draws import Draws
from ...models.joint import JointModel
from ...models.rivals import MODEL
from ...sampling.transforms import FEW_PARAMETERS, Unconstrain, Whitening

_TAIL = 20  # draws
_MOST_LEVELS = 16
_CHANCE = 6.0  # standard errors


class _WhitenedSites:
    """Whitened coordinates for some sites, and the box beyond which the prior has next to no mass."""

    def __init__(self, pool: Draws, sites: Sequence[str]) -> None:
        self.sites, self.coordinates = sites, Unconstrain(pool.of(sites), {x: pool.support(x) for x in sites})
        x = self.coordinates.rows(pool.of(sites))
        self.size = self.coordinates.continuous
        self.discrete = x.shape[1] - self.size
        x = x[x.isfinite().all(1), : self.size]
        # The margin follows the tail, so it is wide where that is long and nil at an edge that was not declared.
        low, high = (x.topk(_TAIL, 0, largest).values for largest in (False, True))
        self.low, self.high = (4 * end[0] - 3 * end[-1] for end in (low, high))
        self.whitening = Whitening.of(x.clamp(low[-1], high[-1]))
        if self.size > FEW_PARAMETERS:
            self.whitening = _without_chance_correlations(self.whitening, len(x))


def _without_chance_correlations(whitening: Whitening, count: int) -> Whitening:
    """Make ``whitening`` diagonal if its ``count`` draws show no correlation beyond chance, or else return it as it is.

    Between P columns, chance correlations would put the prior some P²/(4·count) nats away from N(0, I).
    """
    spread = whitening.root.norm(dim=1)
    unit = whitening.root / spread[:, None]
    is_chance = (unit @ unit.T).fill_diagonal_(0).abs().max() < _CHANCE / math.sqrt(count)
    return whitening._replace(root=spread.diag()) if is_chance else whitening


class LatentSpace:
    """Maps the ``latents`` to and from rows ``[N, P]``: the ``continuous`` columns first, and then the discrete ones.

    The whitening is fitted to the prior draws of ``pool``. With rival models that are ``separable``, a row holds only
    the chosen model's parameters, padded with standard normal columns.
    """

    def __init__(self, joint: JointModel, pool: Draws, latents: Sequence[str], separable: bool = True) -> None:
        groups = [list(latents)]
        if separable and (owners := joint.owners):
            own = ([site for site in owners if owners[site] == index] for index in sorted(set(owners.values())))
            groups = [[*(site for site in sites if site in latents), MODEL] for sites in own]
        self.latents, self.charts = latents, [_WhitenedSites(pool, sites) for sites in groups]
        self.example = take(pool.of(latents), slice(1))
        self.continuous = max(chart.size for chart in self.charts)
        self.width = self.continuous + max(chart.discrete for chart in self.charts)
        self.levels: list[Tensor] = []
        """The values that the discrete columns take together, if those are few."""
        if any(pool.support(site).is_discrete for site in latents):
            levels = self.rows(take(pool.values, slice(4096)))[:, self.continuous :].unique(dim=0)
            self.levels = list(levels) if len(levels) <= _MOST_LEVELS else []

    def group(self, x: Tensor) -> Tensor:
        """The index ``[...]`` of the rival model that each of the rows ``x`` [..., P] belongs to."""
        return x[..., -1].long() * (len(self.charts) > 1)

    def rows(self, values: Params) -> Tensor:
        """Map the sites' values ``[N, *event]`` to rows ``[N, P]``."""
        count = len(values[self.latents[0]])
        x = torch.zeros(count, self.width, dtype=torch.float64)
        x[:, : self.continuous].normal_()
        group = values[MODEL] if len(self.charts) > 1 else self.group(x)
        for index, chart in enumerate(self.charts):
            rows = (group == index).nonzero()[:, 0]
            raw = chart.coordinates.rows({site: values[site][rows] for site in chart.sites}).nan_to_num(0, 1e30, -1e30)
            x[rows, : chart.size] = chart.whitening(raw[:, : chart.size])
            x[rows, self.width - chart.discrete :] = raw[:, chart.size :]
        return x

    def values(self, x: Tensor) -> tuple[Params, Tensor]:
        """Map rows ``x`` [N, P] to the sites' values, and the log Jacobian ``[N]``: −∞ far outside the prior."""
        values = {site: value.repeat_interleave(len(x), 0) for site, value in self.example.items()}
        volume, group = x.new_zeros(len(x)), self.group(x)
        for index, chart in enumerate(self.charts):
            rows = (group == index).nonzero()[:, 0]
            raw = chart.whitening.inverse(x[rows, : chart.size])
            inside = ((raw >= chart.low) & (raw <= chart.high)).all(1)
            raw = torch.cat(
                [raw.where(inside[:, None], chart.whitening.mean), x[rows, self.width - chart.discrete :]], 1
            )
            own, stretch = chart.coordinates.params(raw)
            for site in own.keys() & values.keys():
                values[site][rows] = own[site]
            padding = (x[rows, chart.size : self.continuous].square() + math.log(2 * math.pi)).sum(1) / 2
            volume[rows] = (stretch + chart.whitening.log_volume - padding).where(inside, -math.inf)
        return values, volume

    def features(self, x: Tensor, most: int, axes: Tensor | None = None) -> Tensor:
        """Up to ``most`` low-order functions ``[..., F]`` of rows ``[..., P]``, to serve as control variates.

        With ``axes`` [P, r], they are functions of the r coordinates along those.
        """
        z = (x[..., : self.continuous] if axes is None else x @ axes).clamp(-5, 5)
        bent, (first, second) = (z / 1.5).tanh(), torch.triu_indices(z.shape[-1], z.shape[-1], 1)
        columns = [torch.ones_like(x[..., :1]), z.square(), z, bent, bent.square()]
        if most // len(self.charts) > 4 * z.shape[-1] + len(first):
            columns.append(bent[..., first] * bent[..., second])
        groups = torch.nn.functional.one_hot(self.group(x), len(self.charts))
        return (torch.cat(columns, -1)[..., : most // len(self.charts), None] * groups[..., None, :]).flatten(-2)

    def log_prior(self, draws: Draws, x: Tensor, volume: Tensor | None = None) -> Tensor:
        """The log density ``[N]`` of the rows ``x``, from the ``draws`` that have their values."""
        total, group = self.values(x)[1] if volume is None else volume, self.group(x)
        for site in self.latents:
            counts = torch.tensor([site in chart.sites for chart in self.charts])
            total = total + draws.log_prob([site]).where(counts[group], 0.0)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

"""Importance sampling of many parameters, adapted only in the few directions that the readings inform."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ...sampling.mixture import log_standard_density
from ...sampling.transforms import FEW_PARAMETERS
from .descent import find_modes, informed_axes
from .integral import MET, Integral
from .integrand import Bank, Integrand, Points
from .proposal import Proposals
from .weights import IntegralBounds

_DRAWS = 8  # for each outer draw, at level 0
_STEPS = 12
_STARTS, _START_SPREAD, _MOST_MODES = 9, 2.0, 4
_MOST_DENSE = 64  # latents, past which the full mixtures of all the outer draws take gigabytes
_TRIAL_ROWS, _TRIAL_DRAWS, _TRIAL_GAP = 64, 16, 0.3  # nats between the bounds
_FLOATS = 2**20


class SubspaceIntegral:
    """The inner integrals of N outer draws, by importance sampling in a likelihood-informed subspace.

    The whitened latents split into u, along the r ``integrand.axes``, and the rest v. A draw takes v from N(0, I),
    which is about its prior. Then it takes u from Student t's at the modes of p(u | v, y), with Laplace's covariances.
    Finding those for every v follows a posterior that is a thin curved sheet, at r + 1 runs for each Gauss–Newton step
    and with no matrix larger than r × r. A linear Gaussian model gives nearly constant weights.

    Args:
        own: the positive samples, which are the latents ``[N]`` that generated the outcomes.
        log_share: the log of the share of prior draws whose simulation succeeds.
        num_starts: the odd number of starts in the search for each posterior's modes: the origin, and opposite pairs.

    Attributes:
        bounds: the latest estimates of each log integral.
        risk: ``[N]``, the relative variance of each integral, judged without its positive sample.
    """

    def __init__(self, integrand: Integrand, own: Points, log_share: float, num_starts: int) -> None:
        assert integrand.axes is not None
        self.integrand, self.axes, self.own, self.log_share = integrand, integrand.axes, own, log_share
        self.risk = own.x.new_zeros(integrand.count)
        controls = own.x.new_zeros(integrand.count, 3 + integrand.features(own.x[:1], own.prior[:1]).shape[1])
        self.bounds = IntegralBounds(self.risk.clone(), self.risk.clone(), controls)
        count, rank = integrand.count, self.axes.shape[1]
        spread = _START_SPREAD * torch.randn(count, num_starts // 2, rank).double()
        starts = torch.cat([spread.new_zeros(count, 1, rank), spread, -spread], 1)
        found = self._descend(
            torch.arange(count), torch.zeros_like(own.x), starts, torch.ones(count, num_starts).bool()
        )
        self.modes = Proposals.empty(count, rank, rank).with_new(found).heaviest(_MOST_MODES)
        """Each posterior's distinct modes in u at v = 0, where the searches at other v begin."""

    def converge(self, num_rounds: int, level: float = 0.0) -> float:
        """Refine for up to ``num_rounds`` rounds, and return the mean gap between the bounds in nats.

        The first round takes 8 × 4^``level`` draws for every outer draw. Each later one takes three times as many
        afresh, for the outer draws that hold most of the ``risk``.
        """
        rows, draws = torch.arange(len(self.risk)), round(_DRAWS * 4**level)
        for done in range(num_rounds):
            self.refine(rows, draws * 3**done)
            if (gap := float((self.bounds.high - self.bounds.low).mean())) <= MET * 1.3**done:
                break
            risk, order = self.risk.sort(descending=True)
            wanted = int((risk.cumsum(0) < 0.8 * risk.sum()).sum()) + 1
            rows = order[: min(wanted, math.ceil(len(order) / 2**done))]  # which bounds the work of a round
        return max(gap, 0.0)

    def refine(self, rows: Tensor, count: int) -> Tensor:
        """Estimate the integrals ``rows`` [n] from ``count`` fresh draws each. Returns their gaps ``[n]`` in nats."""
        for part in rows.split(max(1, _FLOATS // ((count + 1) * len(self.axes)))):
            points, log_weights, controls = self._draw(part, count)
            low = log_weights[:, 1:].logsumexp(1) - math.log(count)
            high = log_weights.logsumexp(1) - math.log(count + 1)
            # Given the whole set of draws, each is the positive sample with a probability in proportion to its weight.
            values = torch.cat([points.likelihood[..., None], self.integrand.features(*points[:2])], 2)
            values = values.nan_to_num(0, 0, 0)
            means = (log_weights.softmax(1).nan_to_num(0)[:, None] @ (values - values[:, :1]))[:, 0]
            found = low - self.log_share, high - self.log_share, torch.cat([controls, means], 1)
            for kept, new in zip(self.bounds, found):
                kept[part] = new
            shares = log_weights[:, 1:].softmax(1)
            self.risk[part] = (shares.square().sum(1) - 1 / count).nan_to_num(1.0).clamp_min(0)
        return self.bounds.high[rows] - self.bounds.low[rows]

    def _draw(self, rows: Tensor, count: int) -> tuple[Points, Tensor, Tensor]:
        """Each of n outer draws' positive sample, followed by ``count`` draws from its proposal.

        Returns:
            The points ``[n, 1 + count]``, their log weights, and the control variates ``[n, 2]`` of
            ``Proposals.sample``.
        """
        (size, rank), own, shape = self.axes.shape, self.own.take(rows), (len(rows), 1 + count)
        rest = torch.cat([own.x, torch.randn(len(rows), count, size, dtype=torch.float32).double()], 1)
        rest -= rest @ self.axes @ self.axes.T  # so the search never sees the positive sample's u
        owners = rows.repeat_interleave(1 + count)
        starts = self.modes.take(owners)
        proposals = self._descend(owners, rest.flatten(0, 1), starts.centre, starts.log_mass.isfinite())
        u, controls = (part.view(*shape, -1) for part in proposals.sample(1))
        u[:, :1] = own.x @ self.axes
        drawn = self.integrand.score(rows, rest[:, 1:] + u[:, 1:] @ self.axes.T)
        points = Points(*(torch.cat(pair, 1) for pair in zip(own, drawn)))
        density = proposals.log_prob(u.view(-1, 1, rank)).view(shape)
        density += log_standard_density(rest.square().sum(2), size - rank, None)
        log_weights = (points.prior + points.likelihood - density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return points, log_weights, controls[:, 1:].mean(1)

    def _descend(self, rows: Tensor, rest: Tensor, starts: Tensor, wanted: Tensor) -> Proposals:
        """Mixtures over u for the outer draws ``rows`` [n], with v held at ``rest`` [n, P].

        There is a component at the mode nearest to each of the ``starts`` [n, S, r] that is ``wanted`` [n, S].
        """
        wanted = wanted.index_fill(1, torch.tensor(0), True)  # a mixture needs a component
        own = wanted.nonzero()[:, 0]
        found = find_modes(self.integrand, rows[own], rest[own] + starts[wanted] @ self.axes.T, True, _STEPS, own)
        centre, root = starts.clone(), torch.eye(starts.shape[2]).to(starts).repeat(*wanted.shape, 1, 1)
        height = starts.new_full(wanted.shape, -math.inf)
        centre[wanted], root[wanted], height[wanted] = found.x @ self.axes, found.root, found.log_density
        return Proposals.through(centre, root, height)


AnyIntegral: TypeAlias = Integral | SubspaceIntegral


def adaptive_integral(integrand: Integrand, own: Points, bank: Callable[[float], Bank]) -> AnyIntegral:
    """Build the ``Integral`` or ``SubspaceIntegral`` that suits an ``integrand``, from the arguments of ``Integral``.

    With many latents, all continuous, of which few directions are informed, a ``SubspaceIntegral`` is tried on a few
    outer draws: with one mode, and then with several. If its bounds stay apart, ``Integral`` takes over where its P × P
    matrices are affordable.
    """
    size = integrand.space.continuous
    if not integrand.space.width == size > FEW_PARAMETERS or (axes := informed_axes(integrand)) is None:
        return Integral(integrand, own, bank)
    rows, log_share = torch.arange(min(integrand.count, _TRIAL_ROWS)), bank(0.5).log_share
    for num_starts in (1, _STARTS):
        integral = SubspaceIntegral(integrand.along(axes), own, log_share, num_starts)
        if integral.refine(rows, _TRIAL_DRAWS).mean() < _TRIAL_GAP:
            return integral
    return integral if size > _MOST_DENSE else Integral(integrand, own, bank)

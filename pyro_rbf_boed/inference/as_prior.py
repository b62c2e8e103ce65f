"""Turn posterior draws into a prior with a site for each parameter."""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from .._utils.isolation import seeded
from .._utils.tensors import Params, Shape, as_rows, broadcast_shapes, take
from ..distributions.atoms import OneOf
from ..distributions.circle import centred
from ..distributions.density import Density
from ..distributions.priors import Prior, PriorEntry
from ..distributions.utils import elementwise, expanded, has_moving_support, support_of
from ..sampling.density_estimation import smooth
from ..sampling.mixture import Mixture
from ..sampling.transforms import is_countable

_FLOATS = 2**21
_TRIES = 100


def chain(
    samples: Params, supports: Mapping[str, constraints.Constraint], within: Prior | None
) -> dict[str, PriorEntry]:
    """Fit a density to posterior ``samples`` [N, *event], and factorise it by the chain rule.

    Returns a prior for each parameter, conditional on those before it. If the prior ``within`` is given, the result
    keeps to its support, and ``supports`` is ignored.
    """
    if within is not None and isinstance(first := next(iter(within.values())), _Conditional):
        within = first.joint.within or within  # same support, and a long campaign builds up no chain of priors
    if within is not None:
        samples = {name: samples[name].to(within.example[name].dtype) for name in within}
        supports = within.supports
    with seeded(0), torch.no_grad():
        joint = _Joint(samples, supports, within)
        priors: dict[str, PriorEntry] = {name: _Conditional(joint, name) for name in samples}
        joint.measure_kept(Prior(priors).sample(4000))
    return priors


class _Joint:
    """A joint density fitted to draws: a Gaussian mixture over the unconstrained continuous parameters.

    Each component has one value of each discrete parameter. The density is truncated to the support of any prior
    ``within``.
    """

    def __init__(self, samples: Params, supports: Mapping[str, constraints.Constraint], within: Prior | None) -> None:
        self.example, self.within = take(samples, slice(1)), within
        self.supports = {name: centred(supports[name], x) for name, x in samples.items()}
        self.moving = [name for name in within or () if within and has_moving_support(within.given(name, samples))]
        self.atoms = {n: OneOf(x) for n, x in samples.items() if is_countable(supports[n]) or (x == x[0]).all()}
        self.kept: dict[str, float] = {}
        """For each site, the share of the mixture within the support, if under 1. The density is divided by it."""
        x, labels = self.rows(samples, len(next(iter(samples.values()))))
        self.mixture, self.labels = smooth(x[x.isfinite().all(1)], labels[x.isfinite().all(1)])

    def support(self, name: str, earlier: Params) -> constraints.Constraint:
        if self.within is None or name not in self.moving:
            return self.supports[name]
        return elementwise(support_of(self.within.given(name, earlier)))

    def rows(self, params: Params, count: int) -> tuple[Tensor, Tensor]:
        """The unconstrained coordinates ``[N, n]`` and discrete indices ``[N, q]`` of N = ``count`` draws.

        ``params`` holds the first few parameters of the chain, or all of them.
        """
        x = [
            as_rows(biject_to(self.support(n, params)).inv(v.double()))
            for n, v in params.items()
            if n not in self.atoms
        ]
        labels = [self.atoms[name].index(value)[:, None] for name, value in params.items() if name in self.atoms]
        return torch.cat([torch.empty(count, 0).double(), *x], 1), torch.cat([torch.empty(count, 0).long(), *labels], 1)

    def given(self, earlier: Params, count: int, size: int) -> tuple[Mixture, int]:
        """The conditional mixture of the next ``size`` coordinates, given the ``earlier`` parameters [N, *event].

        Also returns the number of discrete parameters in ``earlier``, which is the next column of ``labels``.
        """
        x, labels = self.rows(earlier, count)
        found = self.mixture.conditional(x.nan_to_num(0, 40, -40), size)
        clashes = (labels[:, None] != self.labels[:, : labels.shape[1]]).sum(2)
        log_weights = (found.log_weights - 1e15 * clashes.double()).log_softmax(1)
        return Mixture(log_weights, found.means, found.roots), labels.shape[1]

    def allows(self, name: str, earlier: Params, value: Tensor) -> Tensor:
        assert self.within is not None
        return Density(self.within.given(name, earlier)).log_prob(value) > -math.inf

    def measure_kept(self, draws: Params) -> None:
        """Estimate ``kept`` from ``draws`` of the untruncated mixture."""
        shares = {name: float(self.allows(name, draws, draws[name]).double().mean()) for name in self.within or ()}
        self.kept = {name: max(share, 0.01) for name, share in shares.items() if share < 1}


class _Conditional:
    """The prior of one parameter, as a function of those before it."""

    def __init__(self, joint: _Joint, name: str) -> None:
        self.joint, self.name = joint, name

    def __call__(self, earlier: Params) -> dist.TorchDistribution:
        example, names = self.joint.example, list(self.joint.example)
        earlier = {name: earlier[name] for name in names[: names.index(self.name)]}
        batch = broadcast_shapes(*(x.shape[: x.dim() + 1 - example[n].dim()] for n, x in earlier.items()))
        return _Site(self.joint, self.name, earlier, batch)


class _Site(dist.TorchDistribution):
    """The distribution of one parameter given the ``earlier`` ones, under the fitted mixture.

    Rows are processed in chunks, since each has its own weights for what may be thousands of components.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, joint: _Joint, name: str, earlier: Params, batch_shape: Shape) -> None:
        self.joint, self.name, self.earlier, self.atoms = joint, name, earlier, joint.atoms.get(name)
        super().__init__(torch.Size(batch_shape), joint.example[name].shape[1:], validate_args=False)

    def expand(self, batch_shape: Shape, _instance: object = None) -> "_Site":
        return _Site(self.joint, self.name, self.earlier, batch_shape)

    @property
    def support(self) -> constraints.Constraint:
        support = self.joint.support(self.name, self.earlier)
        support = support if self.atoms is None or support.is_discrete else self.atoms
        return constraints.independent(support, extra) if (extra := self.event_dim - support.event_dim) else support

    def _chunks(self, batch: torch.Size) -> Iterator[tuple[slice, Params, int]]:
        events = {name: self.joint.example[name].shape[1:] for name in self.earlier}
        earlier = {n: self.earlier[n].expand(batch + event).reshape(-1, *event) for n, event in events.items()}
        step = max(1, _FLOATS // max(self.joint.mixture.means.numel(), self.joint.labels.numel()))
        for start in range(0, max(batch.numel(), 1), step):
            rows = slice(start, start + step)
            yield rows, take(earlier, rows), min(step, batch.numel() - start)

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        batch = torch.Size(sample_shape) + self.batch_shape
        with torch.no_grad():
            parts = [self._allowed(earlier, count) for _, earlier, count in self._chunks(batch)]
        return torch.cat(parts).reshape(batch + self.event_shape)

    def _allowed(self, earlier: Params, count: int) -> Tensor:
        """Draw by rejection within the support of the original prior, and from that prior if rejection fails."""
        value, joint = self._draw(earlier, count), self.joint
        if self.name not in joint.kept:
            return value
        assert joint.within is not None
        for attempt in range(_TRIES + 1):
            if not len(rows := (~joint.allows(self.name, earlier, value)).nonzero()[:, 0]):
                break
            own = take(earlier, rows)
            if attempt < _TRIES:
                value[rows] = self._draw(own, len(rows))
            else:
                value[rows] = expanded(joint.within.given(self.name, own), [len(rows)]).sample()
        return value

    def _draw(self, earlier: Params, count: int) -> Tensor:
        shape = torch.Size([0])
        if self.atoms is None:
            transform = biject_to(self.joint.support(self.name, earlier))
            shape = torch.Size(transform.inverse_shape((count, *self.event_shape))[1:])
        found, column = self.joint.given(earlier, count, shape.numel())
        drawn, chosen, _ = found.sample_with_noise(1)
        if self.atoms is not None:
            return self.atoms.values[self.joint.labels[chosen[:, 0], column]]
        value = transform(drawn.view(count, *shape))
        return value.to(self.joint.example[self.name].dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        batch = broadcast_shapes(self.batch_shape, value.shape[: value.dim() - self.event_dim])
        value = value.expand(batch + self.event_shape).reshape(-1, *self.event_shape)
        return torch.cat([self._score(earlier, value[rows]) for rows, earlier, _ in self._chunks(batch)]).view(batch)

    def _score(self, earlier: Params, value: Tensor) -> Tensor:
        joint = self.joint
        if self.atoms is None:
            transform = biject_to(joint.support(self.name, earlier))
            x = transform.inv(value.double())
            found, _ = joint.given(earlier, len(x), as_rows(x).shape[1])
            scores = found.log_prob(as_rows(x)) - as_rows(transform.log_abs_det_jacobian(x, value.double())).sum(1)
            scores = scores.where(as_rows(x).isfinite().all(1), -math.inf)
        else:
            found, column = joint.given(earlier, len(value), 0)
            same = (joint.labels[:, column] == self.atoms.index(value)[:, None]) & (found.log_weights > -1e14)
            scores = found.log_weights.where(same, -math.inf).logsumexp(1)
        if self.name in joint.kept:
            scores = (scores - math.log(joint.kept[self.name])).where(
                joint.allows(self.name, earlier, value), -math.inf
            )
        return scores

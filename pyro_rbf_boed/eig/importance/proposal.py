"""A mixture of Student t distributions for each outer draw."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...sampling.mixture import PROPOSAL_DF, Mixture, log_standard_density


def degrees_of_freedom(size: int) -> int:
    """The degrees of freedom of a Student t proposal in ``size`` dimensions.

    The importance weights of a Gaussian posterior vary more the more dimensions there are for each degree of freedom,
    so past ten dimensions the tails must get lighter.
    """
    return PROPOSAL_DF + 6 * max(size - 10, 0)


def _log_density(squares: Tensor, size: int) -> Tensor:
    return log_standard_density(squares, size, degrees_of_freedom(size))


class Proposals(NamedTuple):
    """A batch of n Student t mixtures of K components, over P latents of which the first C are continuous.

    Each component fixes the discrete latents at its centre's values. A component with no mass is padding.
    """

    centre: Tensor  # [n, K, P]
    root: Tensor  # [n, K, C, C]
    log_mass: Tensor  # [n, K], each component's part of the integral

    @classmethod
    def empty(cls, count: int, width: int, continuous: int) -> "Proposals":
        """Mixtures for ``count`` outer draws that hold nothing but one component of padding."""
        centre, root = torch.zeros(count, 1, width).double(), torch.eye(continuous).double().repeat(count, 1, 1, 1)
        return cls(centre, root, torch.full_like(centre[..., 0], -math.inf))

    @classmethod
    def through(cls, centre: Tensor, root: Tensor, height: Tensor) -> "Proposals":
        """Build mixtures whose components each have the unnormalised log density ``height`` [n, K] at their ``centre``.

        That sets each component's mass as Laplace's method does, with a Student t in place of the Gaussian.
        """
        return cls(
            centre,
            root,
            height + root.slogdet()[1] - _log_density(height.new_zeros(()), root.shape[-1]),
        )

    def take(self, rows: Tensor | slice) -> "Proposals":
        """The proposal mixtures of the outer draws that ``rows`` indexes along the first dimension."""
        return Proposals(*(part[rows] for part in self))

    def join(self, other: "Proposals") -> "Proposals":
        """Concatenate each mixture's components with those of its counterpart in ``other``."""
        return Proposals(*(torch.cat(pair, 1) for pair in zip(self, other)))

    def heaviest(self, count: int) -> "Proposals":
        """Keep each mixture's ``count`` heaviest components, or fewer if no mixture has so many."""
        count = max(1, min(count, int(self.log_mass.isfinite().sum(1).max())))
        index = torch.arange(len(self.centre))[:, None], self.log_mass.topk(count, 1).indices
        return Proposals(*(part[index] for part in self))

    def replaced(self, rows: Tensor, other: "Proposals") -> "Proposals":
        """A copy with ``other`` in place of the mixtures at ``rows``."""
        count = max(self.centre.shape[1], other.centre.shape[1])
        first, second = (x._widened(count) for x in (self, other))
        return Proposals(*(part.index_copy_(0, rows, new) for part, new in zip(first, second)))

    def _widened(self, count: int) -> "Proposals":
        index, extra = torch.arange(count).clamp_max(self.centre.shape[1] - 1), count - self.centre.shape[1]
        return Proposals(self.centre[:, index], self.root[:, index], pad(self.log_mass, (0, extra), value=-math.inf))

    @property
    def log_weights(self) -> Tensor:
        """The log mixture weights ``[n, K]``. Light components get more than their mass, in case that is underrated."""
        mass = self.log_mass.where(self.log_mass.isfinite().any(1, keepdim=True), 0.0)
        return torch.logaddexp(mass.log_softmax(1) + math.log(0.8), (mass / 3).log_softmax(1) + math.log(0.2))

    def _mixture(self) -> Mixture:
        """The ``Mixture`` over the continuous latents alone, with batch shape ``[n, 1]``."""
        parts = self.log_weights, self.centre[..., : self.root.shape[-1]], self.root
        return Mixture(*(part[:, None] for part in parts), df=degrees_of_freedom(self.root.shape[-1]), triangular=False)

    def log_components(self, x: Tensor) -> Tensor:
        """The log density ``[n, K, m]`` of each component at points ``[n, m, P]``."""
        size = self.root.shape[-1]
        scores = self._mixture().log_components(x[..., :size]).mT
        if size < x.shape[2]:
            scores.masked_fill_((x[:, None, :, size:] != self.centre[:, :, None, size:]).any(3), -math.inf)
        return scores.nan_to_num_(-math.inf, -math.inf, -math.inf)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density ``[n, m]`` at points ``[n, m, P]``."""
        return (self.log_components(x) + self.log_weights[..., None]).logsumexp(1)

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Draw ``[n, count, P]`` from the mixtures.

        Also returns two control variates ``[n, 2]`` of mean zero, which measure how far into the tails the draws fell.
        """
        size = self.root.shape[-1]
        drawn, chosen, noise = (part[:, 0] for part in self._mixture().sample_with_noise(count))
        x, squares = self.centre.take_along_dim(chosen[..., None], 1), noise.square().sum(2)
        x[..., :size] = drawn
        to_normal = (log_standard_density(squares, size, None) - _log_density(squares, size)).exp()
        return x, torch.stack([to_normal - 1, to_normal * (squares - size)], 2).sum(1) / max(count, 1)

    def with_new(self, found: "Proposals") -> "Proposals":
        """Add the components of ``found`` that are new modes, and the rest as padding.

        A component is new if, at its centre, it is e times as high as these mixtures and the heavier components of
        ``found`` together.
        """
        found = found.heaviest(found.centre.shape[1])
        heights = found.log_components(found.centre) + found.log_mass[..., None]
        earlier = torch.ones_like(heights, dtype=torch.bool).triu(1)
        covered = torch.logaddexp(
            heights.where(earlier, -math.inf).logsumexp(1),
            (self.log_components(found.centre) + self.log_mass[..., None]).logsumexp(1),
        )
        novel = covered < heights.diagonal(dim1=1, dim2=2) - 1
        return self.join(found._replace(log_mass=found.log_mass.where(novel, -math.inf)))

    def refitted(self, x: Tensor, log_terms: Tensor) -> "Proposals":
        """One step of importance-weighted expectation–maximisation on the points ``x`` [n, m, P].

        ``log_terms`` [n, m] are the logs of their terms in the integral's estimate. Each component's update is shrunk
        toward its present value, the more so the smaller its effective sample size.
        """
        size, total = self.root.shape[-1], log_terms.logsumexp(1, keepdim=True)
        df = degrees_of_freedom(size)
        owners = (self.log_components(x) + self.log_weights[..., None]).softmax(1).nan_to_num(0)
        shares = owners * (log_terms - total).exp().nan_to_num(0)[:, None]
        mass = shares.sum(2)
        effective = (mass.square() / shares.square().sum(2)).nan_to_num(0) * (mass * x.shape[1] > 1)
        trust = effective / (effective + max(2 * size + 6, (size - 5) ** 2))  # a covariance has size²/2 unknowns
        z = self._mixture().whiten(x[..., :size]).transpose(1, 2).nan_to_num(0, 0, 0)
        shares = (shares / mass[..., None]).nan_to_num(0, 0, 0)
        # Far points count for less, as they do in the likelihood of a t distribution.
        shares = shares * (df + size) / (df + z.square().sum(3)) * trust[..., None]
        mean = (shares[:, :, None] @ z)[:, :, 0] / (shares.sum(2) + 1 - trust)[..., None]
        z = (z - mean[:, :, None]) * shares.sqrt()[..., None]
        spread = 1.15 * z.mT @ z + (1 - trust)[..., None, None] * torch.eye(size).to(z)
        centre = self.centre.clone()
        centre[..., :size] += (self.root @ mean[..., None])[..., 0]
        before = self.log_mass.log_softmax(1).exp().nan_to_num(0)
        weight = 1 - 1 / (1 + x.shape[1] / 16)
        log_mass = (weight * mass + (1 - weight) * before).log() + total
        log_mass = log_mass.where(total.isfinite() & self.log_mass.isfinite(), self.log_mass)
        return Proposals(centre, self.root @ torch.linalg.cholesky_ex(spread)[0], log_mass)

"""A density fitted to particles, for Metropolis steps and importance sampling."""

import torch
from torch import Tensor

from .mixture import Mixture


class Proposal:
    """A Gaussian mixture over the first ``continuous`` columns of ``x`` [N, P], and frequencies for the rest.

    The frequencies take a tenth from the ``prior`` draws, so that a value which died out can come back.
    """

    def __init__(self, x: Tensor, continuous: int, prior: Tensor) -> None:
        self.continuous, self.mixture, self.tables = continuous, None, []
        if continuous:
            fitted = Mixture.fit(x[:, :continuous], (1, 4))
            # Wider copies of the components keep the tails within reach.
            self.mixture = Mixture(
                torch.cat([fitted.log_weights, fitted.log_weights - 1.5]),
                fitted.means.repeat(2, 1),
                torch.cat([fitted.covariances, 4 * fitted.covariances]),
            ).distribution()
        weights = torch.cat([x.new_full((len(x),), 0.9 / len(x)), x.new_full((len(prior),), 0.1 / len(prior))])
        for column in torch.cat([x, prior])[:, continuous:].T:
            levels, index = column.unique(return_inverse=True)
            self.tables.append((levels, index.bincount(weights)))

    def sample(self, count: int) -> Tensor:
        """``[count, P]``."""
        parts = [] if self.mixture is None else [self.mixture.sample((count,))]
        return torch.cat(parts + [levels[p.multinomial(count, True), None] for levels, p in self.tables], 1)

    def log_prob(self, x: Tensor) -> Tensor:
        """``[N]``."""
        total = x.new_zeros(len(x)) if self.mixture is None else self.mixture.log_prob(x[:, : self.continuous])
        for (levels, p), column in zip(self.tables, x[:, self.continuous :].T.contiguous()):
            index = torch.searchsorted(levels, column).clamp_max(len(levels) - 1)
            total = total + (p[index] * (levels[index] == column)).log()
        return total

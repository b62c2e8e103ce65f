"""A density fitted to particles, for Metropolis steps and importance sampling."""

import torch
from torch import Tensor

from .mixture import PROPOSAL_DF, Mixture
from .mixture_fitting import fit_mixture

_MOST_TO_FIT = 1500


class Proposal:
    """A mixture of Student t's over the first ``continuous`` columns of ``x`` [N, P], and frequencies for the rest.

    The frequencies take a tenth from the ``prior`` draws, so that a value which died out can come back. A ``fine``
    one has more components, for a thin curved ridge or many peaks.
    """

    def __init__(self, x: Tensor, continuous: int, prior: Tensor, fine: bool = False) -> None:
        self.continuous, self.mixture, self.tables = continuous, None, []
        if continuous:
            rows = torch.randperm(len(x))[: max(_MOST_TO_FIT, 50 * continuous) * (1 + fine)]
            fitted = fit_mixture(x[rows, :continuous], (1, 12, 36) if fine else (1, 3, 12), 8)
            self.mixture = Mixture(fitted.log_weights, fitted.means, fitted.roots, df=PROPOSAL_DF)
        weights = torch.cat([x.new_full((len(x),), 0.9 / len(x)), x.new_full((len(prior),), 0.1 / len(prior))])
        for column in torch.cat([x, prior])[:, continuous:].T:
            levels, index = column.unique(return_inverse=True)
            self.tables.append((levels, index.bincount(weights)))

    def sample(self, count: int) -> Tensor:
        """``[count, P]``."""
        parts = [levels[p.multinomial(count, True), None] for levels, p in self.tables]
        if self.mixture is not None:
            parts.insert(0, self.mixture.sample(count))
        return torch.cat(parts, 1)

    def log_prob(self, x: Tensor) -> Tensor:
        """``[N]``."""
        total = x.new_zeros(len(x)) if self.mixture is None else self.mixture.log_prob(x[:, : self.continuous])
        for (levels, p), column in zip(self.tables, x[:, self.continuous :].T.contiguous()):
            index = torch.searchsorted(levels, column).clamp_max(len(levels) - 1)
            total = total + (p[index] * (levels[index] == column)).log()
        return total

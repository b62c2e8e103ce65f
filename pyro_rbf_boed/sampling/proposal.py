"""A density fitted to particles, for Metropolis steps and importance sampling."""

import torch
from torch import Tensor

from .mixture import PROPOSAL_DF, Mixture
from .mixture_fitting import fit_mixture

COARSE, USUAL, FINE = (1, 3), (1, 3, 12), (1, 12, 36)
"""Numbers of components to choose among. The finest suit a thin curved ridge, or many modes."""
_MOST_TO_FIT = 1500


class Proposal:
    """An independence proposal fitted to particles: a Student t mixture, times a categorical per discrete column.

    Args:
        x: the particles, ``[N, P]``.
        continuous: the number of leading columns that are continuous. The rest are discrete.
        prior: prior draws ``[M, P]``. They get a tenth of each categorical's weight, so that a value which has died out
            among the particles can come back.
        sizes: the numbers of components that the mixture may have.
    """

    def __init__(self, x: Tensor, continuous: int, prior: Tensor, sizes: tuple[int, ...] = USUAL) -> None:
        self.continuous, self.mixture, self.categoricals = continuous, None, []
        if continuous:
            rows = torch.randperm(len(x))[: max(_MOST_TO_FIT, 50 * continuous) * (1 + (sizes == FINE))]
            fitted = fit_mixture(x[rows, :continuous], sizes, 8)
            self.mixture = Mixture(fitted.log_weights, fitted.means, fitted.roots, df=PROPOSAL_DF)
        weights = torch.cat([x.new_full((len(x),), 0.9 / len(x)), x.new_full((len(prior),), 0.1 / len(prior))])
        for column in torch.cat([x, prior])[:, continuous:].T:
            levels, index = column.unique(return_inverse=True)
            self.categoricals.append((levels, index.bincount(weights)))

    def sample(self, count: int) -> Tensor:
        """Draw ``count`` samples, ``[count, P]``."""
        parts = [levels[p.multinomial(count, True), None] for levels, p in self.categoricals]
        if self.mixture is not None:
            parts.insert(0, self.mixture.sample(count))
        return torch.cat(parts, 1)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density ``[N]`` at points ``x`` [N, P]."""
        total = x.new_zeros(len(x)) if self.mixture is None else self.mixture.log_prob(x[:, : self.continuous])
        for (levels, p), column in zip(self.categoricals, x[:, self.continuous :].T.contiguous()):
            index = torch.searchsorted(levels, column).clamp_max(len(levels) - 1)
            total = total + (p[index] * (levels[index] == column)).log()
        return total

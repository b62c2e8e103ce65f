"""A Gaussian process fitted to a search's history, and its predictions of where the best design may lie."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from torch import Tensor

from .._compat import botorch_retry_warnings_ignored
from .._utils.isolation import num_threads
from ..space.design_space import DesignSpace
from .criterion import Criterion, History, Scores

_BROAD, _NEAR, _NUM_BEST = 512, 512, 4
_NEAR_WEIGHT = 0.1


@contextmanager
def gp_context() -> Iterator[None]:
    """Run Gaussian process work with gradients on, without BoTorch's retry warnings, and on one thread.

    The matrices are too small to gain from more threads.
    """
    with botorch_retry_warnings_ignored(), torch.enable_grad(), num_threads(1):
        yield


def fit_gp(space: DesignSpace, history: History) -> SingleTaskGP:
    """Fit a Gaussian process over the unit cube to the ``history``, with each score's own noise variance.

    The kernel is ARD Matérn 5/2; or, if the space has a ``Choice``, that of BoTorch's ``MixedSingleTaskGP``, which
    treats the options as unordered. A design with no score is given its nearest neighbour's, less an amount that grows
    with the distance. That steers a search away, where a cliff would spoil the fit.
    """
    unit, values, known = space.to_unit(history.designs), history.value, history.value.isfinite()
    gap, neighbour = torch.cdist(unit, unit[known]).min(1)
    values = values.where(known, values[known][neighbour] - gap * (values[known].max() - values[known].min() + 0.1))
    variance = (
        history.stderr.nan_to_num(0.0).square().clamp_min(2e-6 * (values.var() if len(values) > 1 else 1.0) + 1e-12)
    )
    matern = get_covar_module_with_dim_scaled_prior(unit.shape[1], use_rbf_kernel=False)
    kernel = ScaleKernel(matern, outputscale_prior=GammaPrior(2.0, 0.15))
    with gp_context():
        if space.choices:
            gp = MixedSingleTaskGP(unit, values[:, None], space.choices, variance[:, None])
        else:
            gp = SingleTaskGP(unit, values[:, None], variance[:, None], covar_module=kernel)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp), optimizer_kwargs={"options": {"ftol": 1e-4}})
    return gp


def predict(space: DesignSpace, gp: SingleTaskGP, designs: Tensor) -> tuple[Tensor, Tensor]:
    """The Gaussian process's mean and standard deviation, each ``[...]``, at ``designs`` [..., D]."""
    with gp_context(), torch.no_grad():
        posterior = gp.posterior(space.to_unit(designs)[..., None, :])
        return posterior.mean[..., 0, 0], posterior.variance[..., 0, 0].sqrt()


class GaussianProcessScore(Criterion):
    """A criterion that predicts scores by a Gaussian process fitted to a ``history`` of n designs.

    The score is NaN where the nearest evaluated design had none. ``errors`` [n] are systematic errors of the history's
    scores, which neighbouring designs share and the fit cannot average out. The nearest design's is added in quadrature
    to the predictive standard deviation.
    """

    def __init__(self, space: DesignSpace, history: History, errors: Tensor) -> None:
        self.space, self.history, self.errors, self.gp = space, history, errors, fit_gp(space, history)

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        mean, sd = predict(self.space, self.gp, designs)
        nearest = torch.cdist(self.space.to_unit(designs), self.space.to_unit(self.history.designs)).argmin(1)
        return Scores(
            mean.where(self.history.value[nearest].isfinite(), torch.nan), sd.hypot(self.errors[nearest].to(sd))
        )


def neighbours(space: DesignSpace, designs: Tensor, index: int) -> Tensor:
    """A mask ``[n]`` of the ``designs`` [n, D] that neighbour the one at ``index`` in their Gabriel graph.

    Two designs are neighbours if no other lies inside the sphere that has them as its diameter, in the unit cube.
    """
    unit = space.to_unit(designs)
    squares = (unit[:, None] - unit).square().sum(2)
    return (squares[index] + squares >= squares[index, :, None]).all(1)


class Landscape(NamedTuple):
    """A Gaussian process's predictions at K feasible designs, of which the first are those already evaluated."""

    designs: Tensor  # [K, D]
    mean: Tensor  # [K]
    sd: Tensor  # [K]
    weight: Tensor  # [K], a sampling weight, lower for the designs that cluster about the best


def spread_about(space: DesignSpace, evaluated: Tensor, best: Tensor) -> tuple[Tensor, Tensor]:
    """Two sets of feasible designs ``[·, D]``, a local one and a space-filling one.

    The local set is the designs ``evaluated``, followed by random ones that cluster about the ``best`` [k, D]. In a
    space of listed candidates it is ``evaluated`` alone.
    """
    far = space.cover(_BROAD)
    if space.candidates is not None:
        return evaluated, far
    starts, ends = (x[torch.randint(len(x), (_NEAR,))] for x in (best, far))
    blends = space.snap(starts.lerp(ends, torch.rand(_NEAR, 1, dtype=torch.float64) ** 2))
    return torch.cat([evaluated, blends[space.allows(blends)]]), far


def landscape(space: DesignSpace, gp: SingleTaskGP, evaluated: Tensor) -> Landscape:
    """Predict the score across the space, and densely about the best designs ``evaluated`` [n, D], for narrow peaks."""
    best = evaluated[predict(space, gp, evaluated)[0].argsort(descending=True)[:_NUM_BEST]]
    near, far = spread_about(space, evaluated, best)
    designs = torch.cat([near, far])
    return Landscape(
        designs, *predict(space, gp, designs), torch.where(torch.arange(len(designs)) < len(near), _NEAR_WEIGHT, 1.0)
    )


def sample_maximizers(space: DesignSpace, gp: SingleTaskGP, evaluated: Tensor, error: float, count: int) -> Tensor:
    """Draw designs ``[count, D]``, with replacement, in proportion to their squared probability of improvement.

    Improvement is over the best prediction at the designs ``evaluated`` [n, D]. ``error`` is a standard deviation in
    nats, which is added in quadrature to that of ``gp``. The ``Landscape`` weights offset the denser designs near the
    best.
    """
    designs, mean, sd, weight = landscape(space, gp, evaluated)
    chance = torch.special.ndtr((mean - mean[: len(evaluated)].max()) / (sd.square() + error**2).sqrt())
    return designs[torch.multinomial(weight * chance.square() + 1e-300, count, replacement=True)]

"""The Gaussian process over designs, and the proposals that BoTorch makes from it."""

import warnings

import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.exceptions.warnings import BotorchWarning, OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..space.design_space import DesignSpace

SHARED_ERROR = 0.25
"""What common random numbers leave of a standard error, between neighbouring designs."""

_POOL = 1024
_SAME = 1e-2  # in the unit cube


def fit_gp(space: DesignSpace, designs: Tensor, values: Tensor, errors: Tensor) -> SingleTaskGP:
    """An ARD Matérn 5/2 GP through ``values`` ± ``errors`` [n] at ``designs`` [n, D], over the unit cube.

    Choices are only alike or unlike. A design that could not be evaluated (NaN) counts as the worst seen,
    which steers the search away.
    """
    unit, known = space.to_unit(designs), values.isfinite()
    values, errors = values.where(known, values[known].min()), errors.nan_to_num(0.0)
    variance = errors.square().clamp_min(2e-6 * values.var().nan_to_num(1.0) + 1e-12)
    matern = get_covar_module_with_dim_scaled_prior(unit.shape[1], use_rbf_kernel=False)
    kernel = ScaleKernel(matern, outputscale_prior=GammaPrior(2.0, 0.15))
    with warnings.catch_warnings(), torch.enable_grad():
        _ignore_retries()
        if space.choices:
            gp = MixedSingleTaskGP(unit, values[:, None], space.choices, variance[:, None])
        else:
            gp = SingleTaskGP(unit, values[:, None], variance[:, None], covar_module=kernel)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
    return gp


def bridged(space: DesignSpace, designs: Tensor, values: Tensor) -> Tensor:
    """``values`` [n] that fall off gently past the designs that have one, where a cliff would spoil the GP."""
    known, unit = values.isfinite(), space.to_unit(designs)
    gap, neighbour = torch.cdist(unit, unit[known]).min(1)
    return values.where(known, values[known][neighbour] - gap * (values[known].max() - values[known].min() + 0.1))


def _ignore_retries() -> None:
    # These report jitter and restarts that BoTorch goes on to handle; a proposal is checked afterwards.
    for category in (BotorchWarning, OptimizationWarning, NumericalWarning):
        warnings.simplefilter("ignore", category)
    warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)


def propose(
    space: DesignSpace, designs: Tensor, values: Tensor, errors: Tensor, count: int, noisy: bool = True
) -> Tensor:
    """Up to ``count`` new feasible designs ``[q, D]``, by log expected improvement.

    Unless it is ``noisy``, the first takes the closed form, which is several times quicker.
    """
    unit = space.to_unit(designs)
    gp, chosen = fit_gp(space, designs, values, errors), designs[:0]
    for _ in range(count):
        with warnings.catch_warnings(), torch.enable_grad():
            _ignore_retries()
            acquisition: AcquisitionFunction
            if noisy or len(chosen):
                pending = space.to_unit(chosen) if len(chosen) else None
                acquisition = qLogNoisyExpectedImprovement(gp, unit, X_pending=pending)
            else:
                acquisition = LogExpectedImprovement(gp, gp.posterior(unit).mean.max().detach())
            chosen = torch.cat([chosen, _maximise(acquisition, space, torch.cat([designs, chosen]))])
    return chosen


def _maximise(acquisition: AcquisitionFunction, space: DesignSpace, seen: Tensor) -> Tensor:
    """The best design ``[1, D]`` that is not yet ``seen``, or none. With common random numbers a repeat is idle."""

    def is_new(designs: Tensor) -> Tensor:
        gaps = (space.to_unit(designs)[:, None] - space.to_unit(seen)).abs()
        exact = torch.tensor([space.candidates is not None or i in space.levels for i in range(len(space.names))])
        return (gaps > _SAME * ~exact[space.free]).any(2).all(1)

    if space.candidates is None and not len(space.limit):
        cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, space.dimension)
        if space.levels:
            ordered, unordered = _discrete_axes(space)
            unit = optimize_acqf_mixed_alternating(
                acquisition, cube, ordered, unordered, num_restarts=8, raw_samples=256
            )[0]
        else:
            unit = optimize_acqf(acquisition, cube, q=1, num_restarts=8, raw_samples=256)[0]
        best = space.snap(space.from_unit(unit.detach()))
        if is_new(best):
            return best
    pool = space.candidates if space.candidates is not None else _feasible_pool(acquisition, space)
    pool = pool[is_new(pool)]
    if not len(pool):
        return pool
    unit = space.to_unit(pool)
    best = optimize_acqf_discrete(acquisition, 1, unit)[0]
    return pool[(unit - best).norm(dim=1).argmin()][None]


def _discrete_axes(space: DesignSpace) -> list[dict[int, list[float]]]:
    """The values that the integers, and then the choices, take along each axis of the unit cube."""
    axes: list[dict[int, list[float]]] = [{}, {}]
    for index, levels in space.levels.items():
        axis, designs = int(space.free[:index].sum()), space.low.repeat(len(levels), 1)
        designs[:, index] = levels
        axes[axis in space.choices][axis] = space.to_unit(designs)[:, axis].tolist()
    return axes


def _feasible_pool(acquisition: AcquisitionFunction, space: DesignSpace) -> Tensor:
    """Feasible designs, with the best few pushed uphill, since an optimum usually lies on a constraint."""
    pool = space.sample(_POOL)
    with torch.no_grad():
        unit = space.to_unit(pool[acquisition(space.to_unit(pool)[:, None]).argsort(descending=True)[:4]])
    for step in 0.2 * 0.75 ** torch.arange(15):
        unit = unit.detach().requires_grad_()
        (slope,) = torch.autograd.grad(acquisition(unit[:, None]).sum(), unit)
        slope[:, space.choices] = 0
        moved = (unit.detach() + step * torch.nn.functional.normalize(slope.nan_to_num(0))).clamp(0, 1)
        pool = torch.cat([pool, torch.stack([space.project(design) for design in space.from_unit(moved)])])
        unit = space.to_unit(pool[-len(unit) :])
    return pool

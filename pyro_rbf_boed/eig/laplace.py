"""Pyro's ``laplace_eig``, with the posteriors of many simulated outcomes optimised side by side."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.oed import eig as oed
from pyro.contrib.util import lexpand
from torch import Tensor

from ..errors import NotApplicableError, SimulationError
from ..runs.failures import check_failed_share
from ..tensors import Params, check_count, take
from .guides.sites import Site
from .problem import Problem, log_prob, values
from .result import Terms
from .training import Annealed

_PILOT = 2048
_NEEDS_GRADIENTS = "laplace needs a differentiable simulator. A surrogate of it is one."


class _Laplace(torch.nn.Module):
    """A mode and a covariance for each row, in the sites' standardised, unconstrained coordinates."""

    def __init__(self, sites: Sequence[Site], start: Params, observations: list[str]) -> None:
        super().__init__()
        self.observations = observations
        self.sites, self.sizes = sites, [len(site.mean) for site in sites]
        self.mode = torch.nn.Parameter(torch.cat([site(start[site.name]) for site in sites], 1))
        self.factors: dict[str, Tensor] = {}

    def energy(self, model: Callable, design: Tensor) -> Tensor:
        """−log p(u, y) at the modes, ``[n]``."""
        point, volume = {}, torch.zeros(())
        for site, x in zip(self.sites, self.mode.split(self.sizes, 1)):
            u = (site.mean + site.std * x).reshape(len(x), *site.inner_shape)
            point[site.name] = site.bijection(u).to(site.dtype)
            volume = volume + _log_volume(site, point[site.name])
        try:
            trace = poutine.trace(poutine.condition(model, data=point)).get_trace(design)
        except SimulationError as error:  # the pilot ran, so it is the gradients that the simulator refuses
            raise NotApplicableError(_NEEDS_GRADIENTS) from error
        likelihood = log_prob(trace, self.observations)
        if not likelihood.requires_grad:
            raise NotApplicableError(_NEEDS_GRADIENTS)
        return -likelihood - log_prob(trace, list(point)) - volume

    def loss(self, model: Callable, _: Any, design: Tensor) -> Tensor:
        """The rows are independent, so one sum serves them all. Only the modes get gradients."""
        self.energies = self.energy(model, design)
        (slope,) = torch.autograd.grad(self.energies.sum(), self.mode, retain_graph=True)
        return (slope.nan_to_num(0, 0, 0) * self.mode).sum()

    def finalize(self, _: Tensor, targets: Sequence[str]) -> None:
        """Invert the Hessians. A row whose Hessian is not positive definite gets a NaN entropy."""
        (slope,) = torch.autograd.grad(self.energies.sum(), self.mode, create_graph=True)
        hessian = torch.stack([torch.autograd.grad(g.sum(), self.mode, retain_graph=True)[0] for g in slope.T], 1)
        sound = torch.linalg.cholesky_ex(hessian)[1] == 0
        wanted = torch.cat([torch.full((n,), site.name in targets) for site, n in zip(self.sites, self.sizes)])
        covariance = torch.linalg.inv_ex(hessian)[0][:, wanted][:, :, wanted]
        scales = torch.linalg.cholesky_ex(covariance)[0].diagonal(dim1=1, dim2=2).where(sound[:, None], math.nan)
        sizes = [n for site, n in zip(self.sites, self.sizes) if site.name in targets]
        self.factors = dict(zip(targets, scales.split(sizes, 1)))

    def forward(self, design: Tensor) -> None:
        """Pyro adds up these sites' entropies; by the chain rule that is the joint entropy."""
        for name, scale in self.factors.items():
            fn = dist.Normal(torch.zeros_like(scale), scale, validate_args=False).to_event(1)
            pyro.sample(name, fn, obs=fn.mean)


def _log_volume(site: Site, value: Tensor) -> Tensor:
    """log |∂value/∂x| ``[n]`` for the site's standardised coordinates x."""
    stretch = site.bijection.log_abs_det_jacobian(site.bijection.inv(value.double()), value.double())
    return stretch.reshape(len(value), -1).sum(1) + site.std.log().sum()


def laplace(
    problem: Problem, design: Tensor, num_samples: int, num_steps: int = 200, learning_rate: float = 0.1
) -> Terms:
    """The prior's entropy less that of a Gaussian at each posterior's mode, found from the true θ."""
    check_count("num_steps", num_steps)
    with torch.no_grad():
        pilot = problem.trace(design, max(num_samples, _PILOT))
    good = problem.succeeded(pilot)
    check_failed_share(int((~good).sum()), len(good))
    sites = [Site(pilot.nodes[name], good) for name in problem.latents]
    rows = good[:num_samples].nonzero()[:, 0]
    outcomes = [y[rows] for y in values(pilot, problem.observations).values()]
    if len({y.shape for y in outcomes}) > 1:
        raise NotApplicableError("Pyro's laplace_eig needs all the observation sites to have one shape.")

    guide = _Laplace(sites, take(values(pilot, problem.latents), rows), problem.observations)
    optimiser = _PyroOptimiser(Annealed([guide.mode], learning_rate, num_steps))
    y_dist = dist.Empirical(torch.stack(outcomes)[None], torch.zeros(1))
    with torch.enable_grad():
        entropy = oed.laplace_eig(
            problem,
            lexpand(design, len(rows)),
            problem.observations,
            problem.targets,
            guide,
            guide.loss,
            optimiser,
            num_steps,
            len(rows),
            y_dist,
            eig=False,
        )
    prior = sum(_prior_entropy(site, pilot) for site in sites if site.name in problem.targets)
    return Terms((prior - entropy).detach(), num_samples, num_samples - len(rows))


def _prior_entropy(site: Site, pilot: Any) -> Tensor:
    """The site's share of the prior entropy in its standardised coordinates."""
    node = pilot.nodes[site.name]
    try:
        entropy = node["fn"].entropy()
    except NotImplementedError:
        entropy = -node["fn"].log_prob(node["value"])
    return (entropy - _log_volume(site, node["value"])).mean()


class _PyroOptimiser(pyro.optim.PyroOptim):
    """``SVI`` insists on this type."""

    def __init__(self, step: Annealed) -> None:
        self.step_all = step

    def __call__(self, params: Any) -> None:
        self.step_all(params)

"""Pyro's ``laplace_eig``, with the posteriors of many simulated outcomes optimised side by side."""

import math
from collections.abc import Callable, Iterable, Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.oed import eig as oed
from pyro.contrib.util import lexpand
from torch import Tensor

from .._utils.tensors import Params, check_count, take
from ..inference.linearization import Linearization
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..simulation.context import gradients_required
from .applicability import refusal, require, require_evidence
from .crosscheck import crosschecked
from .guides.sites import Site
from .result import Terms
from .training import Annealed

_PREDICTIVE_DRAWS = 2048
_ENTROPY_DRAWS = 50_000  # which stop short of the simulator
_NEEDS_GRADIENTS = "needs a differentiable simulator, such as a surrogate of this one"


class _Laplace(torch.nn.Module):
    """Laplace approximations of n posteriors, as a guide for ``laplace_eig``.

    Each row has a mode and a covariance, in the sites' standardised, unconstrained coordinates u.
    """

    def __init__(self, predictive: PriorPredictive, sites: Sequence[Site], start: Params) -> None:
        super().__init__()
        self.predictive, self.sites, self.sizes = predictive, sites, [len(site.mean) for site in sites]
        self.mode = torch.nn.Parameter(torch.cat([site(start[site.name]) for site in sites], 1))
        self.factors: dict[str, Tensor] = {}

    def energy(self, model: Callable[[Tensor], Draws], design: Tensor) -> Tensor:
        """The negative log joint density −log p(u, y) at the current modes, ``[n]``."""
        point = {site.name: site.restore(x) for site, x in zip(self.sites, self.mode.split(self.sizes, 1))}
        try:
            with gradients_required():
                draws = poutine.condition(model, data=point)(design)
        except RuntimeError as error:  # the prior-predictive sample ran, without gradients
            raise refusal("laplace", self.predictive, _NEEDS_GRADIENTS) from error
        likelihood = draws.log_prob(draws.observations)
        if not likelihood.requires_grad and not all(draws.densities[x].hidden.all() for x in draws.observations):
            raise refusal("laplace", self.predictive, _NEEDS_GRADIENTS)
        volume = sum(site.log_volume(point[site.name]) for site in self.sites)
        return -likelihood - draws.log_prob(list(point)) - draws.log_weight - volume

    def loss(self, model: Callable[[Tensor], Draws], _: object, design: Tensor) -> Tensor:
        """A loss with the gradient of the summed energies, in the modes alone.

        The rows are independent, so one sum serves them all.
        """
        self.energies = self.energy(model, design)
        (slope,) = torch.autograd.grad(self.energies.sum(), self.mode, retain_graph=True)
        return (slope.nan_to_num(0, 0, 0) * self.mode).sum()

    def finalize(self, _: Tensor, targets: Sequence[str]) -> None:
        """Turn the Hessians at the modes into Gaussians for the ``targets``, as ``laplace_eig`` asks after training.

        A row whose Hessian is not positive definite gets a NaN entropy.
        """
        (slope,) = torch.autograd.grad(self.energies.sum(), self.mode, create_graph=True)
        hessian = torch.stack([torch.autograd.grad(g.sum(), self.mode, retain_graph=True)[0] for g in slope.T], 1)
        found = Linearization.from_precision(self.mode.detach(), -self.energies.detach(), -slope.detach(), hessian)
        wanted = torch.cat([torch.full((n,), site.name in targets) for site, n in zip(self.sites, self.sizes)])
        scales = torch.linalg.cholesky_ex(found.covariance[:, wanted][:, :, wanted])[0].diagonal(dim1=1, dim2=2)
        scales = scales.where(found.log_density.isfinite()[:, None], math.nan)
        sizes = [n for site, n in zip(self.sites, self.sizes) if site.name in targets]
        self.factors = dict(zip(targets, scales.split(sizes, 1)))

    def forward(self, design: Tensor) -> None:
        """Declare a Gaussian for each target. Pyro sums their entropies, which by the chain rule is the joint's."""
        for name, scale in self.factors.items():
            fn = dist.Normal(torch.zeros_like(scale), scale, validate_args=False).to_event(1)
            pyro.sample(name, fn, obs=fn.mean)


def laplace(
    joint: JointModel, design: Tensor, num_samples: int, num_steps: int = 200, learning_rate: float = 0.1
) -> Terms:
    """The Laplace EIG: the prior's entropy less that of a Gaussian at each simulated outcome's posterior mode.

    Each search for a mode starts from the θ that generated the outcome. The result is not a bound.
    """
    check_count("num_steps", num_steps)
    predictive = require("laplace", PriorPredictive(joint, design, max(num_samples, _PREDICTIVE_DRAWS)))
    evidence = require_evidence("laplace", predictive)
    draws, rows = predictive.draws, predictive.usable[:num_samples].nonzero()[:, 0]
    sites = [Site(name, draws) for name in joint.latents]
    guide = _Laplace(predictive, sites, take(draws.of(joint.latents), rows))
    optimiser = _PyroOptimiser(Annealed([guide.mode], learning_rate, num_steps))
    # Pyro would stack the observations, which needs them all of one shape, so they are given to the model here.
    model = poutine.condition(joint, data=take(draws.of(joint.observations), rows))
    nothing = dist.Empirical(torch.zeros(1, 1), torch.zeros(1))
    with torch.enable_grad():
        arguments = guide, guide.loss, optimiser, num_steps, len(rows), nothing
        entropy = oed.laplace_eig(model, lexpand(design, len(rows)), [], joint.targets, *arguments, eig=False)
    prior = _prior_entropy(predictive, [site for site in sites if site.name in joint.targets]) + evidence
    return crosschecked("laplace", predictive, Terms((prior - entropy).detach(), num_samples, num_samples - len(rows)))


def _prior_entropy(predictive: PriorPredictive, sites: Sequence[Site]) -> Tensor:
    """The targets' prior entropy in their standardised coordinates, less the log evidence of any earlier data."""
    joint, draws = predictive.joint, predictive.joint.draw_latents(predictive.design, _ENTROPY_DRAWS)
    volume = sum(site.log_volume(draws.values[site.name]) for site in sites)
    return -(draws.log_prob(joint.targets) + draws.log_weight + volume).mean()


class _PyroOptimiser(pyro.optim.PyroOptim):
    """An ``Annealed`` optimiser as a ``PyroOptim``, the type that ``SVI`` insists on."""

    def __init__(self, step: Annealed) -> None:
        self.step_all = step

    def __call__(self, params: Iterable[Tensor]) -> None:
        self.step_all(())

"""Pyro's nested and variational estimators, each trained and then evaluated term by term."""

import math
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.contrib.oed import eig as oed
from torch import Tensor

from ..runs.failures import check_failed_share
from ..tensors import check_choice, check_count
from .guides import Critic, FlowPosterior, GaussianPosterior, LikelihoodGuide, MarginalGuide
from .problem import Problem, log_prob
from .result import Terms
from .training import Annealed, collect_terms, without_gradients

_ROWS = 4000  # of the model at a time
_TABLE_FLOATS = 2**20
_POSTERIORS = {"gaussian": GaussianPosterior, "flow": FlowPosterior}


def nmc(problem: Problem, design: Tensor, num_samples: int, num_inner: int = 5000, num_nuisance: int = 200) -> Terms:
    """``nmc_eig`` with N = ``num_samples``, M = ``num_inner`` and, for a target, M′ = ``num_nuisance``."""
    check_count("num_inner", num_inner)
    inner = problem.trace(design, num_inner, 1, 1)
    outputs = sum(inner.nodes[label]["value"][0].numel() for label in problem.observations)
    last_call = 3 if problem.nuisances else 2

    def estimator(model: Callable, designs: Tensor) -> Tensor:
        calls = iter(range(1, last_call + 1))

        def sharing_inner(expanded: Tensor) -> None:
            # All the chunks share one inner sample, as they would in a single call.
            if next(calls) < last_call:
                model(expanded)
            elif len(problem.observations) > 1:  # one may depend on another
                model(expanded[:, :, :1])
            else:
                pyro.sample(problem.observations[0], inner.nodes[problem.observations[0]]["fn"])

        nuisance = num_nuisance if problem.nuisances else None
        return oed.nmc_eig(sharing_inner, designs, problem.observations, problem.targets, 1, num_inner, nuisance)

    chunk = _TABLE_FLOATS // (num_inner * outputs)
    return collect_terms(problem, design, num_samples, min(chunk, 100) if problem.nuisances else chunk, estimator)


class _Trained:
    """Trains ``guides`` with one of Pyro's estimators, which all take their arguments in the same order."""

    def __init__(self, problem: Problem, design: Tensor, *guides: Any) -> None:
        self.problem, self.design, self.labels = problem, design, (problem.observations, problem.targets)
        self.guides = [
            guide(problem.model, design, *self.labels) if isinstance(guide, type) else guide for guide in guides
        ]

    def optimiser(self, num_steps: int, batch_size: int, learning_rate: float) -> Annealed:
        check_count("num_steps", num_steps, 0)
        check_count("batch_size", batch_size, 2)
        return Annealed([p for guide in self.guides for p in guide.parameters()], learning_rate, num_steps)

    def train(self, estimator: Callable, num_steps: int, batch_size: int, learning_rate: float, **extra: Any) -> None:
        optimiser, model = (self.optimiser(num_steps, batch_size, learning_rate), without_gradients(self.problem))
        with torch.enable_grad():
            estimator(model, self.design, *self.labels, batch_size, num_steps, *self.guides, optimiser, **extra)

    def terms(
        self, estimator: Callable, num_samples: int, inner: int | None = None, adjust: Any = None, **extra: Any
    ) -> Terms:
        def evaluate(model: Callable, designs: Tensor) -> Tensor:
            size = 1 if inner is None else (1, inner)
            return estimator(model, designs, *self.labels, size, 0, *self.guides, None, **extra)

        return collect_terms(self.problem, self.design, num_samples, _ROWS // (inner or 1), evaluate, adjust)


def _trained_posterior(
    problem: Problem, design: Tensor, guide: Any, num_steps: int | None, batch_size: int, learning_rate: float
) -> _Trained:
    if isinstance(guide, str):
        check_choice("guide", guide, _POSTERIORS)
        guide = _POSTERIORS[guide]
    trained = _Trained(problem, design, guide)
    if num_steps is None:
        num_steps = 2000 if getattr(guide, "flow", False) else 1000
    trained.train(oed.posterior_eig, num_steps, batch_size, learning_rate, eig=False)
    return trained


def posterior(
    problem: Problem,
    design: Tensor,
    num_samples: int,
    guide: Any = "gaussian",
    num_steps: int | None = None,
    batch_size: int = 256,
    learning_rate: float = 3e-3,
) -> Terms:
    """``posterior_eig``. The prior's entropy is taken on the same draws, so it needs no closed form."""
    trained = _trained_posterior(problem, design, guide, num_steps, batch_size, learning_rate)

    def gain(entropy: Tensor, trace: Any) -> Tensor:
        return -entropy - log_prob(trace, problem.targets)[0]

    return trained.terms(oed.posterior_eig, num_samples, adjust=gain, eig=False)


def vnmc(
    problem: Problem,
    design: Tensor,
    num_samples: int,
    guide: Any = "gaussian",
    num_steps: int | None = None,
    batch_size: int = 256,
    learning_rate: float = 3e-3,
    num_inner: int = 32,
) -> Terms:
    """``vnmc_eig``. Its proposal is trained as a posterior, which covers the mass and needs no gradients."""
    check_count("num_inner", num_inner)
    trained = _trained_posterior(problem, design, guide, num_steps, batch_size, learning_rate)
    return trained.terms(oed.vnmc_eig, num_samples, num_inner)


def _with_guides(estimator: Callable, *guides: type) -> Callable[..., Terms]:
    def method(
        problem: Problem,
        design: Tensor,
        num_samples: int,
        num_steps: int = 500,
        batch_size: int = 256,
        learning_rate: float = 2e-3,
    ) -> Terms:
        trained = _Trained(problem, design, *guides)
        trained.train(estimator, num_steps, batch_size, learning_rate)
        return trained.terms(estimator, num_samples)

    return method


marginal = _with_guides(oed.marginal_eig, MarginalGuide)
marginal_likelihood = _with_guides(oed.marginal_likelihood_eig, MarginalGuide, LikelihoodGuide)


def _warm_critic(problem: Problem, design: Tensor, num_steps: int) -> _Trained:
    """A critic whose posterior is fitted first. The critics' own losses go flat above a few nats."""
    trained = _Trained(problem, design, Critic)
    optimiser, model = trained.optimiser(num_steps, 256, 3e-3), without_gradients(problem)
    with torch.enable_grad():
        oed.posterior_eig(
            model, design, *trained.labels, 256, num_steps, trained.guides[0].posterior, optimiser, eig=False
        )
    return trained


def donsker_varadhan(
    problem: Problem,
    design: Tensor,
    num_samples: int,
    num_steps: int = 100,
    batch_size: int = 512,
    learning_rate: float = 1e-4,
) -> Terms:
    """``donsker_varadhan_eig``. It is no mean of terms, so the error comes from ten separate batches."""
    trained = _warm_critic(problem, design, 5 * num_steps)
    trained.train(oed.donsker_varadhan_eig, num_steps, batch_size, learning_rate)
    size, failed, batches = max(2, math.ceil(num_samples / 10)), 0, []

    def critic(designs: Tensor, trace: Any, *labels: Any) -> Tensor:
        nonlocal failed
        if not trace.nodes[problem.observations[0]]["is_observed"]:
            failed += int((~problem.succeeded(trace)).sum())
        return trained.guides[0](designs, trace, *labels)

    with torch.no_grad():
        for _ in range(10):
            batches.append(oed.donsker_varadhan_eig(problem, design, *trained.labels, size, 0, critic, None))
    check_failed_share(failed, 10 * size)
    return Terms(torch.stack(batches), 10 * size, failed)


def lfire(
    problem: Problem,
    design: Tensor,
    num_samples: int,
    num_steps: int = 100,
    batch_size: int = 512,
    learning_rate: float = 1e-4,
) -> Terms:
    """``lfire_eig``, with one classifier for all θ, so that each step can draw new ones."""
    trained = _warm_critic(problem, design, 5 * num_steps)
    optimiser, (critic,) = trained.optimiser(num_steps, batch_size, learning_rate), trained.guides
    with torch.enable_grad():
        for _ in range(math.ceil(num_steps / 5)):
            oed.lfire_eig(without_gradients(problem), design, *trained.labels, 1, batch_size, 5, critic, optimiser)

    def evaluate(model: Callable, designs: Tensor) -> Tensor:
        first = iter([True])

        def scored(expanded: Tensor) -> None:
            # The first call only draws θ; the failures to count are among the y of the second.
            (problem if next(first, False) else model)(expanded)

        return oed.lfire_eig(scored, designs, *trained.labels, 1, 1, 0, critic, None)

    return collect_terms(problem, design, num_samples, _ROWS, evaluate)

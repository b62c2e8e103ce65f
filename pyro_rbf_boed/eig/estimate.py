"""One entry point for every estimator."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine

from ..errors import EstimateWarning, NotApplicableError, SimulationError, SimulationWarning
from ..runs.failures import gather_failures
from ..runs.ledger import count_simulations
from ..tensors import check_choice, check_count, check_memory, seeded
from . import variational
from .laplace import laplace
from .problem import Labels, Problem
from .result import EIGEstimate, Terms
from .reuse import reuse_nmc


class Method(NamedTuple):
    """An estimator, its default ``num_samples``, and the kind of bound that it gives."""

    run: Callable[..., Terms]
    num_samples: int
    bound: str
    bound_with_nuisances: str | None
    """None if it cannot leave any latent out of the target."""


METHODS = {
    "reuse_nmc": Method(reuse_nmc, 5000, "lower", "neither"),
    "nmc": Method(variational.nmc, 10_000, "upper", "neither"),
    "posterior": Method(variational.posterior, 20_000, "lower", "lower"),
    "flow": Method(partial(variational.posterior, guide="flow"), 20_000, "lower", "lower"),
    "marginal": Method(variational.marginal, 20_000, "upper", None),
    "marginal_likelihood": Method(variational.marginal_likelihood, 20_000, "neither", "neither"),
    "vnmc": Method(variational.vnmc, 10_000, "upper", None),
    "donsker_varadhan": Method(variational.donsker_varadhan, 100_000, "lower", "lower"),
    "lfire": Method(variational.lfire, 20_000, "neither", "neither"),
    "laplace": Method(laplace, 256, "neither", "neither"),
}


def check_applies(method: str, problem: Problem, options: dict[str, Any]) -> None:
    """Raise, before any real work, if ``method`` would ignore the target or cannot handle the model."""
    check_choice("method", method, METHODS)
    accepted = [name for name in inspect.signature(METHODS[method].run).parameters if name != "warn"][2:]
    for name in options:
        check_choice(f"option for {method}:", name, accepted)
    if problem.nuisances and METHODS[method].bound_with_nuisances is None:
        raise NotApplicableError(
            f"{method} gives the information about all the latents together, so it would ignore the target "
            f"{problem.targets}. Use reuse_nmc, posterior or marginal_likelihood."
        )
    discrete = [site for site in problem.latents if problem.supports[site].is_discrete]
    if method == "laplace" and discrete:
        raise NotApplicableError(f"laplace needs continuous latents, and {discrete} is discrete. Use posterior.")
    needs_prior_density = problem.nuisances and method in ("nmc", "posterior", "flow", "laplace")
    if needs_prior_density and problem.depends(problem.designs[0], problem.targets, problem.nuisances):
        raise NotApplicableError(
            f"{method} needs the prior of {problem.targets} to be free of the other latents. Use reuse_nmc."
        )


def estimate_eig(
    model: Callable,
    design: Any,
    method: str = "reuse_nmc",
    num_samples: int | None = None,
    target: Labels = None,
    seed: int | None = 0,
    *,
    observation_labels: Labels = "y",
    target_labels: Labels = None,
    **options: Any,
) -> EIGEstimate:
    """The expected information gain, in nats, of designs ``[..., D]``.

    Args:
        model: an ``Experiment``, or any Pyro model ``model(design)`` whose sites carry the design's
            batch dimensions.
        method: ``"reuse_nmc"``; ``"nmc"``, ``"posterior"``, ``"marginal"``, ``"marginal_likelihood"``,
            ``"vnmc"``, ``"donsker_varadhan"``, ``"lfire"`` or ``"laplace"``, which call Pyro's function
            of that name; or ``"flow"``, which is ``"posterior"`` with a normalising flow.
        num_samples: prior draws in the final average. Each method has its own default.
        target: the latent sites to learn about, the rest being nuisances; by default all of them.
        seed: every design gets the same random numbers. None uses, and advances, the global stream.
        observation_labels: the observed sites.
        target_labels: Pyro's name for ``target``.
        options: for the method, such as ``num_steps``, ``batch_size``, ``learning_rate``, ``guide``,
            ``num_inner`` or ``num_nuisance``.

    >>> from pyro_rbf_boed import problems
    >>> round(float(estimate_eig(problems.huan_marzouk(), [1.0])), 1)
    3.4
    """
    target = one_target(target, target_labels)
    store = pyro.get_param_store()
    # The guides' parameters go into a copy of the store, in which the model still finds its own.
    with store.scope(store.get_state()), poutine.block(), gather_failures() as failures, count_simulations() as spent:
        problem = Problem(model, design, observation_labels, target)
        if not len(problem.designs):
            raise ValueError("There is no design to estimate the EIG of.")
        check_applies(method, problem, options)
        run, default, bound, bound_with_nuisances = METHODS[method]
        num_samples = default if num_samples is None else num_samples
        check_count("num_samples", num_samples, 2)
        check_memory(f"{num_samples:,} samples", 16 * num_samples * (len(problem.latents) + 4))
        bound = bound_with_nuisances if problem.nuisances and bound_with_nuisances else bound
        estimates = []
        for one in problem.designs.detach():
            try:
                with seeded(seed), torch.no_grad():
                    estimates.append(
                        EIGEstimate.from_terms(run(problem, one, num_samples, **options), method, bound, 0)
                    )
            except SimulationError as error:
                raise SimulationError(" ".join([str(error), *failures[:2]])) from error.__cause__
    estimate = EIGEstimate.stack(estimates, problem.batch_shape, spent.total)
    _report(estimate, failures)
    return estimate


def one_target(target: Labels, target_labels: Labels) -> Labels:
    """Whichever of the two spellings was used."""
    if target is not None and target_labels is not None:
        raise ValueError("target and target_labels mean the same; give only one.")
    return target_labels if target is None else target


def _report(estimate: EIGEstimate, failures: list[str]) -> None:
    if estimate.num_failed or failures:
        counts = f"{estimate.num_failed} of {estimate.num_samples} draws"
        summary = f"{100 * estimate.failed_share:.2g}% of the prior ({counts}) failed, and the EIG is about the rest."
        warnings.warn(" ".join([summary, *failures[:2]]), SimulationWarning, stacklevel=3)
    if estimate.num_dropped > estimate.num_failed:
        dropped = estimate.num_dropped - estimate.num_failed
        message = f"{dropped} of {estimate.num_samples} {estimate.method} terms were NaN or infinite and were left out."
        warnings.warn(f"{message} The estimate may be biased.", EstimateWarning, stacklevel=3)

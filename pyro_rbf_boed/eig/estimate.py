"""One entry point for every estimator."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import NamedTuple, TypedDict, Unpack

import torch
from pyro import poutine

from .._utils.counter import count_simulations
from .._utils.isolation import isolated, seeded
from .._utils.memory import check_draws, planning
from .._utils.progress import tracked
from .._utils.tensors import Numbers, check_choice, check_count
from ..errors import EstimateWarning, SimulationError, SimulationWarning, without_shapes
from ..models.joint import JointModel, Labels, Model
from ..simulation.failures import gather_failures
from . import critics, variational
from .applicability import uses_likelihood
from .auto import Outgrown, as_importance, reuse_within_reach
from .importance.estimator import importance
from .laplace import laplace
from .nested import nmc
from .result import EIGEstimate, Terms
from .reuse import reuse_nmc
from .trained import ROWS, GuideLike
from .training import private_parameters


class MethodOptions(TypedDict, total=False):
    """The options of the methods. Each takes some of them."""

    num_steps: int
    batch_size: int
    learning_rate: float
    guide: str | GuideLike
    cond_guide: GuideLike
    num_inner: int
    num_nuisance: int
    num_rounds: int
    smooth: bool


class EstimatorOptions(MethodOptions, total=False):
    """What a search or a comparison passes on to ``estimate_eig``."""

    method: str
    num_samples: int | None
    target: Labels
    observation_labels: Labels
    target_labels: Labels


class Method(NamedTuple):
    """An estimator, its default ``num_samples``, and the kind of bound that it gives."""

    run: Callable[..., Terms]
    num_samples: int
    bound: str
    bound_with_nuisances: str = "neither"


METHODS = {
    "auto": Method(reuse_within_reach, 5000, "lower"),
    "reuse_nmc": Method(reuse_nmc, 5000, "lower"),
    "importance": Method(importance, 1024, "lower", "lower"),
    "nmc": Method(nmc, 10_000, "upper"),
    "posterior": Method(variational.posterior, 20_000, "lower", "lower"),
    "flow": Method(partial(variational.posterior, guide="flow"), 20_000, "lower", "lower"),
    "marginal": Method(variational.marginal, 20_000, "upper"),
    "marginal_likelihood": Method(variational.marginal_likelihood, 20_000, "neither"),
    "vnmc": Method(variational.vnmc, 10_000, "upper"),
    "donsker_varadhan": Method(critics.donsker_varadhan, 100_000, "lower", "lower"),
    "lfire": Method(critics.lfire, 20_000, "neither"),
    "laplace": Method(laplace, 256, "neither"),
}

_UNTRAINED = "auto", "reuse_nmc", "importance"


def check_options(method: str, options: Mapping[str, object]) -> None:
    """Raise, before any real work, unless ``method`` exists and takes these ``options``."""
    check_choice("method", method, METHODS)
    accepted = list(inspect.signature(METHODS[method].run).parameters)[2:]
    for name in options:
        check_choice(f"option for {method}:", name, accepted)


def rows_at_once(options: Mapping[str, object]) -> int:
    """The most runs of the model that ``estimate_eig`` would hold, given these of its arguments."""
    method = str(options.get("method", "auto"))
    sizes = {name: int(x) for name, x in options.items() if isinstance(x, Integral)}
    check_draws(count := sizes.get("num_samples", METHODS[method].num_samples), name="samples")
    held = count if method in _UNTRAINED else min(count, ROWS)
    inner = sizes.get("num_inner", 1) * (sizes.get("batch_size", 1) if method == "vnmc" else 1)
    return max(held, inner, sizes.get("batch_size", 1), sizes.get("num_nuisance", 1) * (100 if method == "nmc" else 1))


def estimate_eig(
    model: Model,
    design: Numbers,
    method: str = "auto",
    num_samples: int | None = None,
    target: Labels = None,
    seed: int | None = 0,
    *,
    observation_labels: Labels = "y",
    target_labels: Labels = None,
    **options: Unpack[MethodOptions],
) -> EIGEstimate:
    """The expected information gain, in nats, of designs ``[..., D]``.

    Args:
        model: an ``Experiment``, or any Pyro model ``model(design)`` whose sites carry the design's
            batch dimensions. Data that it already holds are conditioned on.
        design: a tensor or an array reaches a plain model in its own shape and dtype.
        method: ``"auto"`` is ``"reuse_nmc"`` while its bounds agree at every design, and otherwise, on a
            surrogate, ``"importance"``. ``"nmc"``, ``"posterior"``, ``"marginal"``, ``"marginal_likelihood"``,
            ``"vnmc"``, ``"donsker_varadhan"``, ``"lfire"`` and ``"laplace"`` call Pyro's function of that
            name. ``"flow"`` is ``"posterior"`` with a normalising flow.
        num_samples: prior draws in the final average. Each method has its own default.
        target: the latent or derived sites to learn about, the rest being nuisances; by default every latent.
        seed: every design gets the same random numbers. None uses, and advances, the global stream.
        observation_labels: the observed sites.
        target_labels: Pyro's name for ``target``.
        options: for the method, such as ``num_steps``, ``batch_size``, ``learning_rate``, ``guide``,
            ``num_inner``, ``num_nuisance``, ``num_rounds`` or ``smooth``.

    >>> from pyro_rbf_boed import problems
    >>> round(float(estimate_eig(problems.huan_marzouk(), [1.0])), 1)
    3.4
    """
    check_options(method, options)
    num_samples = METHODS[method].num_samples if num_samples is None else num_samples
    check_count("num_samples", num_samples, 2)
    # A module that the user hands in is theirs to have trained.
    spared = [x for guide in options.values() if isinstance(guide, torch.nn.Module) for x in guide.parameters()]
    rows = rows_at_once({"method": method, "num_samples": num_samples, **options})
    with (
        isolated(),
        planning(rows),
        private_parameters(spared),
        poutine.block(),
        gather_failures() as failures,
        count_simulations() as spent,
    ):
        joint = JointModel(model, design, observation_labels, one_target(target, target_labels))
        if not len(joint.designs):
            raise ValueError("There is no design to estimate the EIG of.")

        def run(method: str, **options: object) -> list[Terms]:
            found = []
            for one in tracked("Designs", joint.designs.detach()):
                with _plain_errors(failures), private_parameters(spared), seeded(seed), torch.no_grad():
                    own = joint.condensed(one) if method in _UNTRAINED else joint
                    found.append(METHODS[method].run(own, one, **options))
            return [terms.warn() for terms in found]

        try:
            found, method = run(method, num_samples=num_samples, **options), "reuse_nmc" if method == "auto" else method
        except Outgrown:
            found, method = run(**as_importance({"num_samples": num_samples})), "importance"
    bound = METHODS[method].bound_with_nuisances if joint.nuisances else METHODS[method].bound
    if joint.warn_of_doubts(uses_likelihood(method)):
        found = [terms._replace(is_bound=False) for terms in found]
    estimates = [EIGEstimate.from_terms(terms, method, bound, 0) for terms in found]
    estimate = EIGEstimate.stack(estimates, joint.batch_shape, spent.total)
    _report(estimate, failures)
    return estimate


def one_target(target: Labels, target_labels: Labels) -> Labels:
    """Whichever of the two spellings was used."""
    if target is not None and target_labels is not None:
        raise ValueError("target and target_labels mean the same; give only one.")
    return target_labels if target is None else target


@contextmanager
def _plain_errors(failures: list[str]) -> Iterator[None]:
    """Raise an error as it was before Pyro's traces added their tables, with examples of any failed runs."""
    try:
        with warnings.catch_warnings():
            # Pyro remarks on every NaN and infinity. They are counted here, and reported once.
            warnings.filterwarnings("ignore", r"Encountered (NaN|[+-]inf)", UserWarning)
            yield
    except (ValueError, RuntimeError) as raised:
        error: BaseException = raised
        while (
            type(error.__cause__) is type(error)
            and without_shapes(str(error)).strip() == without_shapes(str(error.__cause__)).strip()
        ):
            assert error.__cause__ is not None
            error = error.__cause__
        if isinstance(error, SimulationError):
            raise SimulationError(" ".join([*failures[:2], str(error)])) from error.__cause__
        raise error from error.__cause__


def _report(estimate: EIGEstimate, failures: list[str]) -> None:
    if estimate.num_failed or failures:
        counts = f"{estimate.num_failed} of {estimate.num_samples} draws"
        summary = f"{100 * estimate.failed_share:.2g}% of the prior ({counts}) failed, and the EIG is about the rest."
        warnings.warn(" ".join([summary, *failures[:2]]), SimulationWarning, stacklevel=3)
    if estimate.num_dropped > estimate.num_failed:
        dropped = estimate.num_dropped - estimate.num_failed
        message = f"{dropped} of {estimate.num_samples} {estimate.method} terms were NaN or infinite and were left out."
        warnings.warn(f"{message} The estimate may be biased, and is no bound.", EstimateWarning, stacklevel=3)

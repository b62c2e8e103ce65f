"""The registry of EIG methods, and ``Estimator``, which binds one method to its settings."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import NamedTuple, Self, TypedDict, Unpack

import torch

from .._compat import pyro_nan_warnings_ignored
from .._utils.isolation import seeded
from .._utils.memory import check_draws
from .._utils.progress import tracked
from .._utils.tensors import Labelled, check_choice, check_count
from ..models.joint import JointModel, Model
from ..models.structure import Labels
from ..simulation.context import run_context
from . import critics, variational
from .applicability import uses_likelihood
from .auto import reuse_if_enough
from .fisher import fisher
from .importance.estimator import importance
from .laplace import laplace
from .nested import nmc
from .regression import regression
from .result import EIGEstimate, Terms
from .reuse import reuse_nmc
from .trained import ROWS, GuideLike
from .training import private_parameters


class MethodOptions(TypedDict, total=False):
    """The keyword options of the EIG estimators, as ``estimate_eig`` takes them.

    All are optional. An option that the chosen method does not have raises ``ValueError``.

    Attributes:
        num_steps: the number of optimiser steps. The default is 1000 for ``posterior`` and ``vnmc``, 2000 with a flow,
            500 for ``marginal`` and ``marginal_likelihood``, and 200 for the mode searches of ``laplace``. It is 100
            for ``donsker_varadhan`` and ``lfire``, which first pre-train their critic for five times as many.
        batch_size: the number of joint draws in each training step. The default is 256, or 512 for ``donsker_varadhan``
            and ``lfire``.
        learning_rate: Adam's step size, before its warm-up and cosine decay, for any method that has ``num_steps``.
        guide: the variational family. For ``posterior``, ``flow`` and ``vnmc`` it approximates the posterior, and is
            ``"gaussian"``, ``"flow"``, a guide class or a Pyro guide of your own. For ``marginal`` and
            ``marginal_likelihood`` it approximates p(y), and is a guide class or a Pyro guide.
        cond_guide: for ``marginal_likelihood``, the guide that approximates the likelihood given the targets.
        num_inner: the number of inner draws that estimate each outcome's evidence p(y). The default is 5000 for ``nmc``
            and 32 for ``vnmc``.
        num_nuisance: with a ``target``, the number of draws that average out the other latents for each outcome. The
            default is 100 for ``auto`` and ``reuse_nmc``, and 200 for ``nmc``.
        num_rounds: for ``importance``, the most rounds in which the proposals are adapted. The default is 5.
        smooth: for ``reuse_nmc``, replace each outcome's log likelihood by its posterior mean, which makes differences
            between designs more precise. It has no effect with nuisances. The default is False.
        check: for ``fisher``, test whether the linearisation can be trusted, and warn if not. The default is True.
    """

    num_steps: int
    batch_size: int
    learning_rate: float
    guide: str | GuideLike
    cond_guide: GuideLike
    num_inner: int
    num_nuisance: int
    num_rounds: int
    smooth: bool
    check: bool


class EstimatorOptions(MethodOptions, total=False):
    """The keyword arguments that choose and configure an EIG estimator in a search or a comparison.

    All are optional, and mean what they do in ``estimate_eig``. Every key of ``MethodOptions`` is allowed too.

    Attributes:
        method: the estimator's name, such as ``"auto"``, ``"reuse_nmc"``, ``"importance"`` or ``"posterior"``.
        num_samples: the number of prior draws in the final average, or None for the method's default.
        target: the name or names of the latent or derived sites to learn about; by default every latent.
        observation_labels: the name or names of the observed sites; by default ``"y"``.
        target_labels: Pyro's name for ``target``. Give only one of the two.
    """

    method: str
    num_samples: int | None
    target: Labels
    observation_labels: Labels
    target_labels: Labels


class Method(NamedTuple):
    """An estimator, its default ``num_samples``, and the kind of bound that it gives."""

    run: Callable[..., Terms | None]
    num_samples: int
    bound: str
    bound_with_nuisances: str = "neither"


METHODS = {
    "auto": Method(reuse_if_enough, 5000, "lower"),
    "reuse_nmc": Method(reuse_nmc, 5000, "lower"),
    "importance": Method(importance, 1024, "lower", "lower"),
    "regression": Method(regression, 2000, "lower", "lower"),
    "nmc": Method(nmc, 10_000, "upper"),
    "posterior": Method(variational.posterior, 20_000, "lower", "lower"),
    "flow": Method(partial(variational.posterior, guide="flow"), 20_000, "lower", "lower"),
    "marginal": Method(variational.marginal, 20_000, "upper"),
    "marginal_likelihood": Method(variational.marginal_likelihood, 20_000, "neither"),
    "vnmc": Method(variational.vnmc, 10_000, "upper"),
    "donsker_varadhan": Method(critics.donsker_varadhan, 100_000, "lower", "lower"),
    "lfire": Method(critics.lfire, 20_000, "neither"),
    "fisher": Method(fisher, 256, "neither"),
    "laplace": Method(laplace, 256, "neither"),
}

UNTRAINED = "auto", "reuse_nmc", "importance", "fisher"
"""The methods that go through neither Pyro's estimators nor a fitted posterior, and have a gradient in the design."""


@dataclass(frozen=True)
class Estimator:
    """A method of ``estimate_eig`` with all its settings. It returns its warnings in the estimate, and issues none."""

    method: str = "auto"
    num_samples: int | None = None
    """The number of prior draws in the final average, or None for the method's default in ``METHODS``."""
    target: Labels = None
    observation_labels: Labels = "y"
    options: Mapping[str, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        accepted = list(inspect.signature(METHODS[self.method].run).parameters)[2:]
        for name in self.options:
            if name == "jacobian":
                raise ValueError("jacobian is an option of the surrogate: give it to Experiment.with_surrogate.")
            check_choice(f"option for {self.method}:", name, accepted)
        check_count("num_samples", self.count, 2)

    @classmethod
    def of(cls, **arguments: Unpack[EstimatorOptions]) -> Self:
        """Build an estimator from the keyword arguments of ``estimate_eig``, checking them before any simulation."""
        options: dict = dict(arguments)
        target, target_labels = options.pop("target", None), options.pop("target_labels", None)
        if target is not None and target_labels is not None:
            raise ValueError("target and target_labels mean the same; give only one.")
        shared = {
            name: options.pop(name) for name in ("method", "num_samples", "observation_labels") if name in options
        }
        return cls(target=target_labels if target is None else target, options=options, **shared)

    @property
    def count(self) -> int:
        """The number of prior draws in the final average."""
        return METHODS[self.method].num_samples if self.num_samples is None else self.num_samples

    @property
    def rows_at_once(self) -> int:
        """The most runs of the model that the method holds in memory together."""
        sizes = {name: int(x) for name, x in self.options.items() if isinstance(x, Integral)}
        check_draws(self.count, name="samples")
        held, batch = self.count if self.method in UNTRAINED else min(self.count, ROWS), sizes.get("batch_size", 1)
        inner = sizes.get("num_inner", 1) * (batch if self.method == "vnmc" else 1)
        return max(held, inner, batch, sizes.get("num_nuisance", 1) * (100 if self.method == "nmc" else 1))

    def unchecked(self) -> Self:
        """A copy in which ``"fisher"`` skips its checks of the linearisation, for designs that a search only ranks."""
        return replace(self, options={**self.options, "check": False}) if self.method == "fisher" else self

    def as_importance(self) -> Self:
        """The importance-sampling estimator that ``"auto"`` hands over to, at about the same precision."""
        # With its control variates, far fewer outer draws are as precise.
        outer = max(min(self.count // 4, 1024), self.count // 25, 256)
        return replace(self, method="importance", num_samples=outer, options={})

    def __call__(self, model: Model, design: Labelled, seed: int | None) -> EIGEstimate:
        """Estimate the EIG of designs ``[..., D]``, each on the same random stream, that of ``seed``."""
        # A module that the user hands in is theirs to have trained.
        guides = [guide for guide in self.options.values() if isinstance(guide, torch.nn.Module)]
        spared = [x for guide in guides for x in guide.parameters()]
        with run_context(None, self.rows_at_once) as log, private_parameters(spared), pyro_nan_warnings_ignored():
            joint, estimator = JointModel(model, design, self.observation_labels, self.target), self
            if not len(joint.designs):
                raise ValueError("There is no design to estimate the EIG of.")
            if joint.is_random and self.method == "auto":
                estimator = replace(self, method="regression", options={})
            while (found := estimator._terms(joint, seed, spared)) is None:
                estimator = estimator.as_importance()
        name = "reuse_nmc" if estimator.method == "auto" else estimator.method
        bound = METHODS[name].bound_with_nuisances if joint.nuisances else METHODS[name].bound
        is_bound = not joint.findings.invalidates_bound(uses_likelihood(name))
        general = joint.findings.warnings(uses_likelihood(name))
        found = [x._replace(is_bound=x.is_bound and is_bound, warnings=[*x.warnings, *general]) for x in found]
        return EIGEstimate.stack(
            [EIGEstimate.from_terms(x, name, bound, 0) for x in found], joint.batch_shape, log.total
        )

    def _terms(self, joint: JointModel, seed: int | None, spared: list[torch.nn.Parameter]) -> list[Terms] | None:
        """The terms at each design; or None as soon as ``"auto"`` hands over, so that one method serves all designs."""
        found = []
        for design in tracked("Designs", joint.designs.detach()):
            with private_parameters(spared), seeded(seed):
                own = joint if self.options.keys() & {"guide", "cond_guide"} else joint.reduced(design)
                left_out = own.describe_scatter(design)
                own = own.projected(design) if self.method in UNTRAINED else own
                is_replayed = joint.paths is not None and self.method != "regression"
                count = min(self.count, joint.paths.num_held_out(design)) if joint.paths and is_replayed else self.count
                if (terms := METHODS[self.method].run(own, design, num_samples=count, **self.options)) is None:
                    return None
            found.append(terms._replace(warnings=[*terms.warnings, *left_out]))
        return found

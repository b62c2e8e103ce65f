"""``estimate_eig``, the public entry point to every estimator of the expected information gain."""

from typing import Unpack

from .._utils.diagnostics import warn
from .._utils.tensors import Labelled
from ..errors import EstimateWarning, SimulationWarning
from ..models.joint import Model
from ..models.structure import Labels
from ..simulation.context import run_context
from ..simulation.log import SimulationLog
from .estimator import Estimator, MethodOptions
from .result import EIGEstimate


def estimate_eig(
    model: Model,
    design: Labelled,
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
        design: numbers in the order of the bounds; or by name, as a dict, a Series or a DataFrame, with a ``Choice``
            given by its option. A tensor or an array reaches a plain model in its own shape and dtype.
        method: ``"auto"`` is ``"reuse_nmc"`` while its bounds agree at every design, and otherwise, on a
            surrogate, ``"importance"``. ``"nmc"``, ``"posterior"``, ``"marginal"``, ``"marginal_likelihood"``,
            ``"vnmc"``, ``"donsker_varadhan"``, ``"lfire"`` and ``"laplace"`` call Pyro's function of that
            name. ``"flow"`` is ``"posterior"`` with a normalising flow. ``"fisher"`` linearises the model about each
            prior draw, which is quick but no bound. ``"regression"`` needs no likelihood, and is the default for a
            random simulator.
        num_samples: prior draws in the final average. Each method has its own default.
        target: the latent or derived sites to learn about, the rest being nuisances; by default every latent.
        seed: every design gets the same random numbers. None uses, and advances, the global stream.
        observation_labels: the observed sites.
        target_labels: Pyro's name for ``target``.
        options: for the method, such as ``num_steps``, ``batch_size``, ``learning_rate``, ``guide``,
            ``num_inner``, ``num_nuisance``, ``num_rounds``, ``smooth`` or ``check``.

    >>> from pyro_rbf_boed import problems
    >>> round(float(estimate_eig(problems.huan_marzouk(), [1.0])), 1)
    3.4
    """
    shared = {"target": target, "target_labels": target_labels, "observation_labels": observation_labels}
    arguments: dict = {"method": method, "num_samples": num_samples, **shared, **options}
    estimator = Estimator.of(**arguments)
    with run_context(None) as log:
        estimate = estimator(model, design, seed)
        report(estimate, log)
    return estimate


def report(estimate: EIGEstimate, log: SimulationLog, remark: str = "") -> None:
    """Issue the ``estimate``'s warnings, and one ``SimulationWarning`` for the failures in ``log`` and a ``remark``."""
    for message in estimate.warnings:
        warn(message, EstimateWarning)
    counts = f"{100 * estimate.failed_share:.2g}% of the prior ({estimate.num_failed} of {estimate.num_samples} draws)"
    share = f"{counts} failed, and the EIG is about the rest." if estimate.num_failed else ""
    if message := " ".join(filter(None, [share, log.describe_failures(), remark])):
        warn(message, SimulationWarning)

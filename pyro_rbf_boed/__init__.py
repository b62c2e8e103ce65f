"""Bayesian optimal experimental design in Pyro, for expensive simulators.

An ``Experiment`` is a Pyro model, and ``with_surrogate`` makes it cheap. ``estimate_eig`` scores a design,
``optimize_design`` finds the best, and ``infer`` turns the data into the next prior. The method is that of
Chu, Estrada and Bryngelson, *Accelerating Bayesian Optimal Experimental Design via Local Radial Basis
Functions: Application to Soft Material Characterization*.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing torch.
_PUBLIC = {
    "model.experiment": ["Experiment"],
    "model.noise": ["GaussianNoise", "GaussianMixtureNoise"],
    "model.distributions": ["TruncatedNormal"],
    "rbf.local": ["LocalRBF"],
    "surrogate.wrappers": ["RBFSurrogate", "RBFLikelihood"],
    "surrogate.options": ["SurrogateOptions"],
    "surrogate.accuracy": ["SurrogateReport"],
    "surrogate.alignment": ["Alignment", "AmplitudePhase", "ClockAlignment"],
    "surrogate.offline": ["write_plan", "read_results", "surrogate_from_arrays"],
    "surrogate.files": ["save_surrogate", "load_surrogate"],
    "eig.estimate": ["estimate_eig"],
    "eig.result": ["EIGEstimate"],
    "eig.reuse": ["reuse_nmc_eig"],
    "eig.certify": ["certify_eig"],
    "eig.compare": ["compare_estimators", "Comparison"],
    "eig.guides": ["GaussianPosterior", "FlowPosterior", "MarginalGuide", "LikelihoodGuide", "Critic"],
    "design.search": ["optimize_design"],
    "design.gradient": ["ascend_design"],
    "design.space": ["LinearConstraint"],
    "design.result": ["DesignResult"],
    "inference.infer": ["infer"],
    "inference.posterior": ["Posterior"],
    "errors": [
        *("BOEDWarning", "SimulationWarning", "SurrogateWarning", "EstimateWarning", "DataWarning"),
        *("SimulationError", "NotApplicableError", "UnexplainedDataError", "FormatError"),
    ],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
_SUBMODULES = ["imr", "plots", "problems"]
__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

"""The cavitation experiment of Chu, Estrada and Bryngelson ("the paper"): its priors, noise and design bounds."""

import math
from collections.abc import Mapping, Sequence

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.tensors import Numbers, as_float64, check_choice
from ..distributions.noise import GaussianNoise, Noise
from ..distributions.priors import Priors
from ..distributions.truncated import TruncatedNormal
from ..experiment.experiment import Experiment
from ..space.variables import Bounds, check_bounds
from .physics.constants import Constants
from .physics.laws import PAPER_LAWS, StressLaw, get_law
from .simulator import BubbleSimulator
from .solver.forward import ENGINES, PAPER_TIMES
from .solver.grids import Accuracy, discretise

BOUNDS = {"We": (100.0, 1000.0), "Req": (0.14, 0.3)}


def paper_prior(law: StressLaw) -> dict[str, dist.TorchDistribution]:
    """The law's own prior if it has one, and the paper's for the parameters that it leaves out."""
    known: dict[str, dist.TorchDistribution] = {
        "G": TruncatedNormal(15090.0, 4350.0),
        "mu": TruncatedNormal(0.209, 0.1),
        "G1": dist.LogNormal(*as_float64([6.0, 2.0]) * math.log(10)),
        "alpha": dist.Normal(*as_float64([0.28, 0.48])),
    }
    if law.name == "qkv":  # its G is the quasi-static modulus
        known |= {"G": TruncatedNormal(2770.0, 300.0), "mu": TruncatedNormal(0.286, 0.14)}
    known |= law.prior
    return {name: known[name] for name in law.parameter_names if name in known}


class PaperNoise(GaussianNoise):
    """The paper's heteroscedastic Gaussian noise, σ = |R − 1|/20 + (1 − exp(−t/10))/30, at dimensionless ``times``."""

    def __init__(self, times: Tensor) -> None:
        if not (times > 0).all():
            raise ValueError("The paper's noise is zero at t = 0, where R = 1 says nothing. Leave that time out.")
        self.floor = -torch.expm1(-times / 10) / 30
        super().__init__(self._scale)

    def _scale(self, radius: Tensor) -> Tensor:
        return (radius - 1).abs() / 20 + self.floor.to(radius)


def get_laws(laws: str | StressLaw | Sequence[str | StressLaw]) -> list[StressLaw]:
    """Resolve one or several names or ``StressLaw`` objects to a list of laws, refusing an empty list or duplicates."""
    found = [get_law(law) for law in ([laws] if isinstance(laws, str | StressLaw) else laws)]
    if not found or len({law.name for law in found}) < len(found):
        raise ValueError(f"Give at least one law, and each only once, not {[law.name for law in found]}.")
    return found


def assemble(
    simulators: Sequence[BubbleSimulator],
    priors: Sequence[Priors],
    noise: Noise,
    bounds: Bounds,
    probabilities: Sequence[float] | None = None,
) -> Experiment:
    """Build an ``Experiment`` from each law's simulator and prior; the site ``"model"`` chooses among several."""
    for simulator, prior in zip(simulators, priors):
        wanted = [name for name in simulator.law.parameter_names if name not in simulator.fixed]
        if set(prior) != set(wanted):
            raise ValueError(f"The law {simulator.law.name!r} needs priors for {wanted}, and has {list(prior)}.")
    if len(simulators) == 1:
        return Experiment(priors[0], simulators[0], noise, bounds)
    models = {simulator.law.name: (prior, simulator) for simulator, prior in zip(simulators, priors)}
    return Experiment.from_models(models, noise, bounds, probabilities)


def experiment(
    laws: str | StressLaw | Sequence[str | StressLaw] = PAPER_LAWS,
    *,
    priors: Mapping[str, Priors] | None = None,
    noise: Noise | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    times: Numbers | None = None,
    gas: str = "thermal",
    engine: str = "auto",
    accuracy: str | Accuracy = "default",
    constants: Constants | None = None,
) -> Experiment:
    """Build the cavitation experiment whose design is (We, Req) and whose outputs are R/Rmax at ``times``.

    We = p∞·Rmax/(2·surface tension) is the Weber number, and Req the equilibrium radius over Rmax.

    Everything defaults to the paper's, with the 60 times 0.05, 0.1, …, 3. ``priors`` replaces some of
    them, as ``{law: {parameter: distribution}}``. The rest is passed on to ``solve``.

    >>> experiment(["lkv", "qkv"]).parameter_names
    ['model', 'lkv.G', 'lkv.mu', 'qkv.G', 'qkv.mu', 'qkv.alpha']
    """
    found, priors, bounds = get_laws(laws), priors or {}, bounds or BOUNDS
    times = PAPER_TIMES[1:] if times is None else as_float64(times)
    check_choice("engine", engine, ENGINES)
    discretise(gas, accuracy)
    for name in priors:
        check_choice("law in priors", name, [law.name for law in found])
    if list(bounds) != list(BOUNDS):
        raise ValueError(f"bounds must give {list(BOUNDS)}, in that order, not {list(bounds)}.")
    if not all(pair[0] > 0 for pair in check_bounds(bounds).values()):
        raise ValueError(f"We and Req must be positive, so their bounds cannot be {dict(bounds)}.")
    settings = times, gas, engine, accuracy, constants or Constants()
    return assemble(
        [BubbleSimulator(law, *settings, reach=float(times.max()) / bounds["Req"][0]) for law in found],
        [paper_prior(law) | dict(priors.get(law.name, {})) for law in found],
        noise or PaperNoise(times),
        bounds,
    )

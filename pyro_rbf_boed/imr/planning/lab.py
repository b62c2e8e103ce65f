"""A design problem in a laboratory's terms: micrometres, frames, and a stretch that the gel may dictate."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._utils.tensors import check_choice, check_count
from ...distributions.noise import GaussianNoise
from ...errors import FormatError, UnexplainedDataError
from ...experiment.experiment import Experiment
from ...inference.posterior import Posterior
from ..fitting.priors import LawPriors, gel_prior
from ..fitting.shot import independent_share
from ..paper import assemble, get_laws
from ..physics.constants import Constants
from ..physics.laws import PAPER_LAWS, StressLaw
from ..simulator import BubbleSimulator
from ..solver.grids import GASES
from .config import read_config

NEGLIGIBLE_LAW = 1e-3
"""The posterior probability below which a law is left out of the next design."""


@dataclass(frozen=True, eq=False)
class CameraSimulator(BubbleSimulator):
    """A ``BubbleSimulator`` in laboratory units, observed at fixed ``times`` in seconds.

    A design is Rmax in µm and, unless ``stretch`` fixes it, the stretch Rmax/Req.
    """

    stretch: float | None = None
    micrometres: bool = False
    """Whether the outputs are in µm rather than in Rmax."""

    def bubble(self, design: Tensor) -> Tensor:
        stretch = design[:, 1] if self.stretch is None else torch.full_like(design[:, 0], self.stretch)
        return torch.stack([self.constants.weber(design[:, 0] * 1e-6), 1 / stretch], 1)

    def frames(self, design: Tensor) -> Tensor:
        return self.times.to(design) / self.constants.time_scale(self.bubble(design)[:, :1])

    def observe(self, log_radius: Tensor, design: Tensor) -> Tensor:
        return log_radius.exp() * (design[:, :1] if self.micrometres else 1)


@dataclass(frozen=True)
class Lab:
    """A laboratory's design problem: candidate stress laws and priors, attainable bubbles, camera and noise.

    >>> Lab(laws=["nhkv"], r_max_um=(150, 450), stretch=7.0).experiment().bounds
    {'r_max_um': (150.0, 450.0)}
    """

    laws: Sequence[str | StressLaw] = PAPER_LAWS
    """The candidate stress laws, as names from ``LAWS`` or as ``StressLaw`` objects."""
    priors: Mapping[str, LawPriors] = field(default_factory=dict)
    """``{law: {parameter: distribution or fixed value}}``, in place of the broad defaults."""
    constants: Constants = field(default_factory=Constants)
    """The physical constants."""
    gas: str = "thermal"
    """The model of the bubble's contents: ``"thermal"``, ``"thermal_medium"`` or ``"polytropic"``."""
    r_max_um: tuple[float, float] = (110.0, 1100.0)
    """The smallest and the largest maximum radius Rmax that the laser can make, in µm."""
    stretch: float | tuple[float, float] = (3.3, 7.1)
    """The maximum stretch Rmax/Req. A number if the gel dictates it, or a range if it is a design variable."""
    frame_rate: float = 1e6
    """The camera's frames per second."""
    frames: int = 100
    """The number of frames recorded after the maximum radius."""
    noise_relative: float = 0.02
    """The standard deviation of a measured radius, over Rmax."""
    noise_um: float | None = None
    """The standard deviation of a measured radius in µm. If given, it overrides ``noise_relative``."""
    correlation_time_us: float = 0.0
    """The noise's autocorrelation time in µs. Frames closer than this are less informative than independent ones."""

    def __post_init__(self) -> None:
        get_laws(self.laws)
        check_choice("gas", self.gas, GASES)
        check_count("frames", self.frames)
        for name in ("frame_rate", "noise_relative", "noise_um"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive, not {value}.")
        if not 0 <= self.correlation_time_us < math.inf:
            raise ValueError(f"correlation_time_us cannot be {self.correlation_time_us}.")
        if not 1 <= self.r_max_um[0] < self.r_max_um[1] < math.inf:
            raise ValueError(f"r_max_um must be [low, high] in µm with 1 ≤ low < high, not {list(self.r_max_um)}.")
        low, high = self.stretch if isinstance(self.stretch, Sequence) else (self.stretch, 2 * self.stretch)
        if not 1 < low < high < math.inf:
            raise ValueError(f"stretch is Rmax/Req: a number over 1, or [low, high], not {self.stretch}.")

    @classmethod
    def from_posterior(cls, posterior: Posterior, laws: Sequence[StressLaw] = ()) -> "Lab":
        """Infer the settings from a posterior of ``fit_traces``, with Rmax from half to twice the shots' median.

        ``laws`` supplies any laws of the user's own that were fitted.
        """
        notes, own = posterior.notes, {law.name: law for law in laws}
        try:
            return cls(
                laws=[own.get(name, name) for name in posterior.models],
                priors=notes["fixed"],
                constants=Constants(**notes["constants"]),
                gas=notes["gas"],
                r_max_um=(notes["r_max"] * 0.5e6, notes["r_max"] * 2e6),
                stretch=notes["stretch"],
                frame_rate=notes["frame_rate"],
                frames=notes["frames"],
                noise_relative=notes["residual"],
                correlation_time_us=notes["correlation_time"] * 1e6,
            )
        except (KeyError, TypeError) as error:
            raise FormatError(f"This posterior does not come from a fit of traces: it lacks {error}.") from error

    @classmethod
    def from_toml(cls, path: str | os.PathLike, defaults: "Lab | None" = None) -> "Lab":
        """Read the settings from a TOML file, taking from ``defaults`` whatever it leaves out."""
        defaults = defaults or cls()
        try:
            return replace(defaults, **read_config(path, defaults.constants))
        except FormatError:
            raise
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def experiment(self, posterior: Posterior | None = None, engine: str = "auto") -> Experiment:
        """Build the ``Experiment`` of one shot, under the laboratory's priors or under a ``posterior``.

        The experiment has no shot-to-shot scatter, so its EIG overstates what the shot adds to a fit. ``next_shot``
        allows for the scatter.
        """
        if posterior is None:
            laws = get_laws(self.laws)
            priors, fixed = zip(*(gel_prior(law, self.priors.get(law.name)) for law in laws))
            return self._assemble(laws, priors, fixed, engine, None)
        laws, odds = map(list, zip(*self.laws_in_play(posterior)))
        priors = tuple(posterior.models[law.name].as_prior() for law in laws)
        fixed = tuple(posterior.notes.get("fixed", {}).get(law.name, {}) for law in laws)
        return self._assemble(laws, priors, fixed, engine, odds)

    def laws_in_play(self, posterior: Posterior) -> list[tuple[StressLaw, float]]:
        """List the ``laws`` that ``posterior`` has not ruled out, each with its renormalised probability.

        A law is ruled out if it has under 0.1% of the probability of all the ``laws``.
        """
        if not posterior.notes.get("fits", True):
            raise UnexplainedDataError("No law fitted the data behind this posterior, so it cannot guide a design.")
        for law in (laws := get_laws(self.laws)):
            check_choice("law in the posterior:", law.name, posterior.models)
        odds = {law: posterior.model_probabilities[law.name] + 1e-300 for law in laws}
        kept = {law: x for law, x in odds.items() if x >= NEGLIGIBLE_LAW * sum(odds.values())}
        return [(law, x / sum(kept.values())) for law, x in kept.items()]

    def noise_at(self, r_max_um: float) -> float:
        """The noise's standard deviation, in units of Rmax, for a bubble whose Rmax is ``r_max_um`` µm."""
        return self.noise_um / r_max_um if self.noise_um else self.noise_relative

    @property
    def independent_share(self) -> float:
        """The effective sample size per frame, (1 − ρ)/(1 + ρ), where ρ is the noise's lag-one autocorrelation."""
        rho = math.exp(-1e6 / (self.frame_rate * self.correlation_time_us)) if self.correlation_time_us else 0.0
        return independent_share(rho)

    def _assemble(
        self, laws: list[StressLaw], priors: Sequence, fixed: Sequence, engine: str, probabilities: list[float] | None
    ) -> Experiment:
        bounds, stretch = {"r_max_um": self.r_max_um}, self.stretch
        if isinstance(stretch, Sequence):
            bounds["stretch"] = stretch
        times = torch.arange(1, self.frames + 1, dtype=torch.float64) / self.frame_rate
        duration = float(times[-1]) * self.constants.velocity / (self.r_max_um[0] * 1e-6)
        if not 0.3 < duration < 3000:
            raise ValueError(
                f"{self.frames} frames at a frame_rate of {self.frame_rate:g} per second last {duration:.2g} times "
                "as long as the smallest bubble's collapse. Check both."
            )
        simulators = [
            CameraSimulator(
                law,
                times,
                self.gas,
                engine,
                constants=self.constants,
                fixed=dict(known),
                reach=duration * (stretch[1] if isinstance(stretch, Sequence) else stretch),
                stretch=None if isinstance(stretch, Sequence) else stretch,
                micrometres=self.noise_um is not None,
            )
            for law, known in zip(laws, fixed)
        ]
        noise = GaussianNoise((self.noise_um or self.noise_relative) / math.sqrt(self.independent_share))
        return assemble(simulators, priors, noise, bounds, probabilities)

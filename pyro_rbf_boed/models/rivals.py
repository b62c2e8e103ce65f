"""Rival models of one experiment, as a single simulator."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.tensors import Params, as_float64, as_rows
from ..distributions.foreign import AnyDistribution
from ..distributions.priors import Prior, PriorEntry
from ..errors import SimulationError
from ..outputs.layout import KnownOutputs
from ..outputs.selection import Selection
from ..simulation.failures import Predictor, SimulatorFunction
from ..simulation.simulator import Simulator

MODEL = "model"
"""The name of the categorical site that indexes the rival models."""


class Rival(NamedTuple):
    """One of an experiment's competing models: a simulator, the prior of its parameters, and its prior probability.

    ``Experiment.rivals`` lists them, and has a single one unless the experiment was built by ``from_models``. To change
    a model, copy it with ``_replace`` and give the new list to ``Experiment.from_branches``.

    Attributes:
        name: the model's name, which prefixes its parameters' sites as ``"name.parameter"``; empty for a sole model.
        simulator: the function of parameters ``[N, *event]`` and designs ``[N, D]``; None if the experiment has none.
        prior: the prior of this model's parameters, under their own names.
        probability: the model's prior probability.
        noise_parameters: the names of the prior's parameters that belong to the noise. The simulator never sees them.
        outputs: the outputs' names and shapes, as far as runs have shown them. An experiment's models share these.
        selection: with a readout, the map from a design to the simulator's settings and to the rows that are read.
        is_random: whether the simulator draws random numbers, so that the model has no likelihood.
    """

    name: str
    simulator: SimulatorFunction | None
    prior: Prior
    probability: float = 1.0
    noise_parameters: tuple[str, ...] = ()
    outputs: KnownOutputs | None = None
    selection: Selection | None = None
    is_random: bool = False

    @property
    def is_surrogate(self) -> bool:
        """Whether this model's simulator is itself an ``RBFSurrogate``."""
        return getattr(self.simulator, "is_surrogate", False)

    def site(self, parameter: str) -> str:
        """The experiment's site for this model's ``parameter``: ``"name.parameter"``, unless the name is empty."""
        return f"{self.name}.{parameter}" if self.name else parameter

    def own(self, params: Mapping[str, Tensor]) -> Params:
        """Select this model's parameters from the experiment's sites, and strip the model's name from their keys."""
        return {name: params[self.site(name)] for name in self.prior}

    def simulated(self, params: Mapping[str, Tensor]) -> Params:
        """Select the simulator's parameters from this model's ``params``, leaving out the noise's."""
        return {name: x for name, x in params.items() if name not in self.noise_parameters}

    def arguments(self, params: Mapping[str, Tensor]) -> Params:
        """The parameters that the simulator is called with: its own among ``params`` [N, *event], and constants."""
        return self.simulated(self.prior.with_constants(params))

    def of_noise(self, params: Mapping[str, Tensor]) -> Params:
        """The noise's parameters among this model's ``params`` [N, *event], and its constants."""
        every = self.prior.with_constants(params)
        return {name: every[name] for name in self.noise_parameters}

    def run(self, params: Params, design: Tensor) -> Tensor:
        """The true outputs ``[N, ...]`` for this model's parameters ``[N, *event]``; NaN where a run failed."""
        if self.simulator is None:
            raise ValueError("This experiment has no simulator. Give it results with read_results first.")
        known = self.outputs or KnownOutputs()
        return self.read(Simulator.of(self.simulator).run(self.arguments(params), self.given(design), known), design)

    def settings(self, design: Tensor) -> Tensor:
        """The part of ``design`` [..., D] that a surrogate has to span: all but a readout's rows."""
        return design if self.selection is None else self.selection.settings(design)

    def given(self, design: Tensor) -> Tensor:
        """The part of ``design`` [..., D], or of its ``settings``, that the simulator is given."""
        return design if self.selection is None else design[..., : self.selection.num_settings]

    def read(self, outputs: Tensor, design: Tensor) -> Tensor:
        """The part of a simulator's ``outputs`` [N, ...] that ``design`` [N, D] observes: all, without a readout."""
        return outputs if self.selection is None else self.selection.select(outputs, design)


def by_rival(rivals: list[Rival], simulators: Sequence[Predictor], params: Params, design: Tensor) -> Tensor:
    """Run each row through the simulator of the rival model that its ``"model"`` site selects.

    ``simulators`` has one for each of ``rivals``. ``params`` are ``[N, *event]``, ``design`` is ``[N, D]``, and the
    outputs are ``[N, T]``. A sole model's outputs are not flattened.
    """
    if not rivals[0].name:
        return simulators[0](params, design)
    choice, order, parts = params[MODEL].long(), [], []
    if not ((choice >= 0) & (choice < len(rivals))).all():
        raise ValueError(f"{MODEL!r} must index the models {[rival.name for rival in rivals]}.")
    for index, (rival, simulator) in enumerate(zip(rivals, simulators)):
        rows = (choice == index).nonzero()[:, 0]
        if len(rows):
            order.append(rows)
            parts.append(as_rows(simulator({k: x[rows] for k, x in rival.own(params).items()}, design[rows])))
    check_widths({part.shape[1] for part in parts})
    return torch.cat(parts)[torch.cat(order).argsort()]


def check_widths(widths: set[int]) -> None:
    """Raise ``SimulationError`` unless the rival models' numbers of outputs, ``widths``, are all equal."""
    if len(widths) > 1:
        raise SimulationError(f"The models must give equally many outputs, not {sorted(widths)}.")


def noise_values(rivals: list[Rival], params: Params) -> Params:
    """The noise's parameters ``[N, *event]``, each row's from the rival model that its ``"model"`` site selects."""
    if not rivals[0].name or not rivals[0].noise_parameters:
        return rivals[0].of_noise(params)
    choice, owned = params[MODEL].long(), [rival.of_noise(rival.own(params)) for rival in rivals]
    rows = torch.arange(len(choice))
    return {name: torch.stack([own[name] for own in owned])[choice, rows] for name in rivals[0].noise_parameters}


class ModelChoice:
    """The simulator of an experiment with several models. Only the chosen model is run."""

    def __init__(self, rivals: list[Rival]) -> None:
        self.rivals = rivals

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return by_rival(self.rivals, [rival.run for rival in self.rivals], params, design)


def joint_prior(rivals: list[Rival]) -> Prior:
    """The prior of the site ``"model"`` and of all the ``rivals``' parameters, under the experiment's site names."""
    joint: dict[str, PriorEntry | Tensor] = {MODEL: dist.Categorical(as_float64([x.probability for x in rivals]))}
    for rival in rivals:
        for name, entry in rival.prior.items():
            plain = isinstance(entry, torch.distributions.Distribution)
            joint[rival.site(name)] = entry if plain else _Renamed(rival, name)
        joint |= {rival.site(name): x for name, x in rival.prior.constants.items()}
    return Prior(joint)


class _Renamed:
    """A rival model's conditional prior, adapted to read the earlier parameters under the experiment's site names."""

    def __init__(self, rival: Rival, name: str) -> None:
        self.rival, self.name = rival, name

    def __call__(self, earlier: Params) -> AnyDistribution:
        sites = {name: self.rival.site(name) for name in self.rival.prior}
        return self.rival.prior.given(
            self.name, {name: earlier[site] for name, site in sites.items() if site in earlier}
        )

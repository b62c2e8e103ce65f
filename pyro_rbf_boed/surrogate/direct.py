"""True simulations in place of a surrogate, through its workers and its store, with none run twice."""

import torch
from torch import Tensor

from .._utils.tensors import Params, as_matrix, distinct_rows, take
from ..simulation.log import record_simulations
from .emulator.coordinates import Points
from .surrogate import Surrogate


class DirectRuns:
    """Answers the calls of a ``surrogate`` of one model by running its simulator.

    Calls that differ only in the noise's parameters, or in a readout's rows, share one run.

    Attributes:
        results: the simulator's outputs, NaN if it failed, by its parameters and settings.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        (self.rival,), self.surrogate = surrogate.rivals, surrogate
        self.results: dict[bytes, Tensor] = {}

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        points = Points(self.rival.own(params), self.rival.settings(design))
        inputs = torch.cat([as_matrix(self.rival.simulated(points.params)), points.design.double()], 1)
        example, group = distinct_rows(inputs)
        keys = [row.tobytes() for row in inputs[example].numpy()]
        if new := [i for i, key in enumerate(keys) if key not in self.results]:
            rows = example[new]
            shape = next((x.shape for x in self.results.values()), None)
            outputs = self.surrogate.node_runner.run(self.rival, take(points.params, rows), design[rows], shape)
            self.results |= {keys[i]: x for i, x in zip(new, outputs)}
        record_simulations(len(self.results), self)
        return self.rival.read(torch.stack([self.results[key] for key in keys])[group], design)

    def projected(self, design: Tensor) -> None:
        """Return None, since true simulations are not projected onto sufficient statistics."""
        return None

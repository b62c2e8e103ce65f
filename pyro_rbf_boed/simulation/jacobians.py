"""A simulator's Jacobian as a simulator of its own, so that it can run on workers and be stored."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.tensors import Params, as_rows
from .failures import SimulatorFunction
from .keys.identity import Keyed
from .simulator import NotDifferentiableError, Simulator, UserFunction


@dataclass(frozen=True)
class Jacobian(Keyed):
    """A batched simulator whose output is the Jacobian ∂y/∂θ ``[N, T, P]`` of another ``simulator``.

    T counts that simulator's outputs, and P the elements of the parameters ``names``. ``derivative`` is a function
    that takes the simulator's arguments and returns the Jacobian. If it is None, reverse-mode automatic
    differentiation is used, with one backward pass for each output.
    """

    simulator: SimulatorFunction
    derivative: UserFunction | None
    names: tuple[str, ...]

    @property
    def batch_size(self) -> int | None:
        """The number of rows for each call, which is that of the differentiated simulator."""
        return Simulator.of(self.simulator).batch_size

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        simulator = Simulator.of(self.simulator)
        if self.derivative is not None:
            return replace(simulator, function=self.derivative)(params, design)
        with torch.enable_grad():
            wanted = {name: params[name].clone().requires_grad_() for name in self.names}
            try:
                outputs = as_rows(simulator(params | wanted, design))
            except (RuntimeError, TypeError) as error:  # as NumPy raises for a tensor that requires a gradient
                raise NotDifferentiableError(f"Autograd cannot follow the simulator ({error}).") from error
            if not outputs.requires_grad:
                raise NotDifferentiableError("Autograd cannot follow the simulator: its outputs have no gradient.")
            # The rows do not affect each other, so the gradient of a sum over them holds each row's own.
            rows = (
                torch.autograd.grad(y, list(wanted.values()), retain_graph=True, materialize_grads=True)
                for y in outputs.sum(0)
            )
            return torch.stack([torch.cat(list(map(as_rows, parts)), 1) for parts in rows], 1)

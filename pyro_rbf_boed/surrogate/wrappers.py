"""The one-line change for a Pyro model that already exists."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..model.choice import Branch
from ..model.experiment import check_bounds
from ..model.noise import Noise, likelihood
from ..model.priors import Prior
from ..runs.identity import describe
from ..tensors import Params, as_float64
from .accuracy import SurrogateReport
from .core import Surrogate
from .options import SurrogateOptions


@dataclass(frozen=True)
class _Call:
    """Presents a user's function, with its other arguments fixed, as a ``(params, design)`` simulator."""

    function: Callable[..., Any]
    params_argument: str | None  # None when each parameter is an argument of its own
    design_argument: str | None
    vectorized: bool
    settings: dict[str, Any]
    design_shape: tuple[int, ...] = ()
    dtype: torch.dtype = torch.float64

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        params = {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in params.items()}
        design = design.to(self.dtype)
        if self.design_argument is not None:
            design = design.reshape(len(design), *self.design_shape)
        if self.vectorized:
            return self._apply(params, design)

        def plain(x: Tensor) -> Any:
            return x.item() if x.dim() == 0 else x.cpu().numpy()

        rows = [({name: plain(x[i]) for name, x in params.items()}, plain(design[i])) for i in range(len(design))]
        return torch.stack([self._apply(*row) for row in rows])

    def _apply(self, params: dict[str, Any], design: Any) -> Tensor:
        arguments = params if self.params_argument is None else {self.params_argument: params}
        if self.design_argument is not None:
            arguments = {**arguments, self.design_argument: design}
        return as_float64(self.function(**arguments, **self.settings))


class RBFSurrogate:
    """An expensive ``function``, made cheap. It is called just as the function was.

    The arguments that ``prior`` names are interpolated; a function ``(params, design)`` gets them as one
    dict. The next argument without a default is the design, and each new design or value of any other
    argument costs a new fit. Inputs may carry any batch dimensions, and the output is differentiable in
    the parameters even if the function is not.

    Args:
        function: takes parameters ``[N, *event]`` and designs ``[N, D]``, and returns ``[N, ...]``.
        prior: the parameters' distributions, which say where to simulate.
        vectorized: False for a function of one parameter set, in floats and NumPy arrays.
        design_dims: how many trailing dimensions make up one design; 0 for a plain number.
        noise: lets the surrogate weigh its error against the noise, and estimate its effect on the EIG.
        bounds: of the design, for ``across_designs=True``.
        options: see ``SurrogateOptions``.

    >>> import numpy as np, pyro.distributions as dist
    >>> def decay(k, time):
    ...     return np.exp(-k * time)
    >>> fast = RBFSurrogate(decay, {"k": dist.Uniform(0.5, 1.5)}, 20, vectorized=False)
    >>> fast(torch.tensor([1.0, 0.7]), torch.tensor([1.0])).round(decimals=3)
    tensor([[0.3680],
            [0.4970]])
    """

    is_surrogate = True

    def __init__(
        self,
        function: Callable[..., Any],
        prior: Mapping[str, Any],
        num_simulations: int | None = None,
        *,
        vectorized: bool = True,
        design_dims: int = 1,
        noise: Noise | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        **options: Any,
    ) -> None:
        self.prior, self.noise, self.bounds = Prior(prior), noise, check_bounds(bounds or {})
        self.options, self.design_dims = SurrogateOptions(num_simulations, **options), design_dims
        self.__signature__ = inspect.signature(function.forward if isinstance(function, torch.nn.Module) else function)
        arguments = self.__signature__.parameters
        named = [name for name in self.prior if name in arguments]
        if len(named) != len(self.prior) and (named or not arguments):
            raise ValueError(f"The prior names {list(self.prior)}, but the function takes {list(arguments)}.")
        params_argument = None if named else next(iter(arguments))
        others = (argument for name, argument in arguments.items() if name not in (*named, params_argument))
        required = [a.name for a in others if a.default is a.empty and a.kind is not a.VAR_KEYWORD]
        self._call = _Call(function, params_argument, next(iter(required), None), vectorized, {})
        self._surrogates: dict[str, Surrogate] = {}

    @property
    def num_simulations(self) -> int:
        """True simulations so far."""
        return sum(surrogate.num_simulations for surrogate in self._surrogates.values())

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        surrogate, params, design, batch, dtype = self._bind(args, kwargs)
        outputs = surrogate(params, design)
        return outputs.reshape(batch + outputs.shape[1:]).to(dtype)

    def report(self, *args: Any, **kwargs: Any) -> SurrogateReport:
        """The cross-validated accuracy at the design of a call with these arguments."""
        surrogate, _, design, _, _ = self._bind(args, kwargs)
        return surrogate.report(design[0])

    def _bind(self, args: tuple, kwargs: dict) -> tuple[Surrogate, Params, Tensor, torch.Size, torch.dtype]:
        bound, call = self.__signature__.bind(*args, **kwargs), self._call
        settings = {**bound.arguments}
        for name, argument in self.__signature__.parameters.items():
            if argument.kind is argument.VAR_KEYWORD:
                settings.update(settings.pop(name, {}))
        if call.params_argument is None:
            params = {name: settings.pop(name) for name in self.prior if name in settings}
        else:
            params = settings.pop(call.params_argument)
            if not isinstance(params, Mapping):
                raise ValueError(f"The prior names {list(self.prior)}, but the function takes {list(bound.arguments)}.")
        given = settings.pop(call.design_argument) if call.design_argument else torch.zeros(1)
        design, dims = as_float64(given), self.design_dims if call.design_argument else 1
        split = max(design.dim() - dims, 0)
        # The function gets the precision that its caller works in.
        tensors = [x for x in (*params.values(), given) if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = torch.float32 if {x.dtype for x in tensors} == {torch.float32} else torch.float64
        call = replace(call, settings=settings, design_shape=tuple(design.shape[split:]))
        if call.vectorized:
            call = replace(call, dtype=dtype)

        key = repr((describe(settings), call.design_shape))
        if key not in self._surrogates:
            hints: dict[str, Any] = {
                name: getattr(call.function, name, "auto") for name in ("coordinates", "alignment")
            }
            hints = {k: v for k, v in hints.items() if self.options.improved and getattr(self.options, k) == "auto"}
            branches = [Branch("", call, self.prior)]
            self._surrogates[key] = Surrogate(branches, self.noise, self.bounds, replace(self.options, **hints))
        rows, designs, batch = self.prior.flatten(params, design.reshape(*design.shape[:split], -1))
        return self._surrogates[key], rows, designs, batch, dtype


class RBFLikelihood:
    """The distribution for ``pyro.sample("y", ...)``: an ``RBFSurrogate`` of ``function``, then ``noise``.

    It is called as the function was. The outputs of one parameter set are one event.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        prior: Mapping[str, Any],
        noise: Noise,
        num_simulations: int | None = None,
        **options: Any,
    ) -> None:
        self.noise = noise
        self.surrogate = RBFSurrogate(function, prior, num_simulations, noise=noise, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        surrogate, params, design, batch, dtype = self.surrogate._bind(args, kwargs)
        return likelihood(self.noise, surrogate(params, design).reshape(*batch, -1).to(dtype))

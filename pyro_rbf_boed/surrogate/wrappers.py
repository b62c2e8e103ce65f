"""The one-line change for a Pyro model that already exists."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Unpack

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.isolation import ordinary_tensors
from .._utils.signatures import required_arguments, signature_of
from .._utils.tensors import Params, as_float64, as_integers_or_float64, take
from ..distributions.noise import Noise, likelihood, noise_parameters
from ..distributions.priors import Prior, Priors
from ..errors import StoreWarning
from ..models.rivals import Rival
from ..simulation.keys.fingerprint import Fingerprint, look
from ..simulation.keys.identity import Keyed
from ..simulation.simulator import UserFunction, plain
from ..space.variables import Bounds, check_bounds
from .options import SurrogateKeywords, SurrogateOptions
from .report import SurrogateReport
from .surrogate import Surrogate


@dataclass(frozen=True)
class _Call(Keyed):
    """Presents a user's function, with its other arguments fixed, as a ``(params, design)`` simulator."""

    function: UserFunction
    params_argument: str | None  # None when each parameter is an argument of its own
    design_argument: str | None
    vectorized: bool
    settings: dict[str, object]
    design_shape: tuple[int, ...] = ()
    dtype: torch.dtype = torch.float64

    @property
    def batch_size(self) -> int | None:
        return None if self.vectorized else 1

    @property
    def deterministic(self) -> bool:
        return getattr(self.function, "deterministic", False)

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        params = {name: x.to(self.dtype) if x.is_floating_point() else x for name, x in params.items()}
        design = design.to(self.dtype) if design.is_floating_point() else design
        if self.design_argument is not None:
            design = design.reshape(len(design), *self.design_shape)
        if self.vectorized:
            return self._apply(params, design)
        rows = [({name: plain(x[i]) for name, x in params.items()}, plain(design[i])) for i in range(len(design))]
        return torch.stack([self._apply(*row) for row in rows])

    def _apply(self, params: Mapping[str, object], design: object) -> Tensor:
        arguments = params if self.params_argument is None else {self.params_argument: params}
        if self.design_argument is not None:
            arguments = {**arguments, self.design_argument: design}
        return as_float64(self.function(**arguments, **self.settings))


@dataclass(frozen=True)
class _IntegerCall(_Call):
    """The same, for a design that came as integers or booleans."""

    design_dtype: torch.dtype = torch.int64

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return super().__call__(params, design.to(self.design_dtype))


class _Bound(NamedTuple):
    """One call, as rows for the surrogate that serves it."""

    surrogate: Surrogate
    params: Params
    design: Tensor
    batch: torch.Size
    dtype: torch.dtype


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
        function: UserFunction,
        prior: Priors,
        num_simulations: int | None = None,
        *,
        vectorized: bool = True,
        design_dims: int = 1,
        noise: Noise | None = None,
        bounds: Bounds | None = None,
        **options: Unpack[SurrogateKeywords],
    ) -> None:
        self.prior, self.noise, self.bounds = Prior(prior), noise, check_bounds(bounds or {})
        self.options, self.design_dims = SurrogateOptions(num_simulations, **options), design_dims
        self.unseen = () if noise is None else noise_parameters(noise, take(self.prior.example, slice(1)))
        self.__signature__ = signature_of(function)
        arguments, self.names = self.__signature__.parameters, self.prior.without(self.unseen)
        named = [name for name in self.names if name in arguments]
        if len(named) != len(self.names) and (named or not arguments):
            raise ValueError(f"The prior names {self.names}, but the function takes {list(arguments)}.")
        params_argument = None if named else next(iter(arguments))
        required = [name for name in required_arguments(function) if name not in (*named, params_argument)]
        self._call = _Call(function, params_argument, next(iter(required), None), vectorized, {})
        self._surrogates: dict[str, tuple[_Call, Surrogate]] = {}
        self._discarded = 0

    @property
    def num_simulations(self) -> int:
        """True simulations so far."""
        return self._discarded + sum(surrogate.num_simulations for _, surrogate in self._surrogates.values())

    def __call__(self, *args: object, **kwargs: object) -> Tensor:
        surrogate, params, design, batch, dtype = self._bind(args, kwargs)
        outputs = surrogate(params, design)
        return outputs.reshape(batch + outputs.shape[1:]).to(dtype)

    def report(self, *args: object, **kwargs: object) -> SurrogateReport:
        """The cross-validated accuracy at the design of a call with these arguments."""
        surrogate, _, design, _, _ = self._bind(args, kwargs)
        return surrogate.report(design[0])

    @ordinary_tensors()
    def _bind(self, args: tuple, kwargs: dict) -> _Bound:
        of_noise = {name: kwargs.pop(name, self.prior.example[name][0]) for name in self.unseen}
        bound, call = self.__signature__.bind(*args, **kwargs), self._call
        settings = {**bound.arguments}
        for name, argument in self.__signature__.parameters.items():
            if argument.kind is argument.VAR_KEYWORD:
                settings.update(settings.pop(name, {}))
        if call.params_argument is None:
            params = {name: settings.pop(name) for name in self.names if name in settings}
        else:
            params = settings.pop(call.params_argument)
            if not isinstance(params, Mapping):
                raise ValueError(f"The prior names {self.names}, but the function takes {list(bound.arguments)}.")
        given = settings.pop(call.design_argument) if call.design_argument else torch.zeros(1)
        design, dims = as_float64(given), self.design_dims if call.design_argument else 1
        split = max(design.dim() - dims, 0)
        # The function gets the precision that its caller works in.
        tensors = [x for x in (*params.values(), given) if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = torch.float32 if {x.dtype for x in tensors} == {torch.float32} else torch.float64
        call = replace(call, settings=settings, design_shape=tuple(design.shape[split:]))
        if call.vectorized:
            call = replace(call, dtype=dtype)
        if hasattr(given, "dtype") and not (own := as_integers_or_float64(given)).is_floating_point():
            call = _IntegerCall(**vars(call), design_dtype=own.dtype)
        rows, designs, batch = self.prior.flatten({**of_noise, **params}, design.reshape(*design.shape[:split], -1))
        return _Bound(self._surrogate_for(call), rows, designs, batch, dtype)

    def _surrogate_for(self, call: _Call) -> Surrogate:
        key, unread = _key(call)
        if key in self._surrogates:
            # The fit keeps the arguments of its first call, which may since have been changed in place.
            first, surrogate = self._surrogates[key]
            if all(x is first.settings[name] for name, x in call.settings.items()) or _key(first)[0] == key:
                return surrogate
            self._discarded += self._surrogates.pop(key)[1].num_simulations
        if unread:
            warnings.warn(
                f"The surrogate cannot see into the {unread} among these arguments, and would miss a change made to "
                "it in place. After such a change, make a new surrogate.",
                StoreWarning,
                stacklevel=5,
            )
        hints: dict = {name: getattr(call.function, name, "auto") for name in ("coordinates", "alignment")}
        hints = {k: v for k, v in hints.items() if self.options.improved and getattr(self.options, k) == "auto"}
        rivals = [Rival("", call, self.prior, noise_parameters=self.unseen)]
        surrogate = Surrogate(rivals, self.noise, self.bounds, replace(self.options, **hints))
        return self._surrogates.setdefault(key, (call, surrogate))[1]


def _key(call: _Call) -> tuple[str, str | None]:
    """What tells its arguments from others; and the type of any that is known only as the object that it is."""
    seen = look(dict(sorted(call.settings.items())))
    if seen.trainable and torch.is_grad_enabled():
        raise ValueError(
            f"The argument {seen.trainable[0].partition('/')[2]!r} requires a gradient, and the surrogate has none in "
            "it. Add it to the prior, or detach it."
        )
    key = sorted(Fingerprint.of(seen).parts.items()), list(map(id, seen.unread)), call.design_shape, type(call)
    return repr(key), next((type(x).__name__ for x in seen.unread), None)


class RBFLikelihood:
    """The distribution for ``pyro.sample("y", ...)``: an ``RBFSurrogate`` of ``function``, then ``noise``.

    It is called as the function was, with a further keyword for each parameter that only the noise takes.
    The outputs of one parameter set are one event.
    """

    def __init__(
        self,
        function: UserFunction,
        prior: Priors,
        noise: Noise,
        num_simulations: int | None = None,
        *,
        vectorized: bool = True,
        design_dims: int = 1,
        bounds: Bounds | None = None,
        **options: Unpack[SurrogateKeywords],
    ) -> None:
        self.noise = noise
        self.surrogate = RBFSurrogate(
            function,
            prior,
            num_simulations,
            vectorized=vectorized,
            design_dims=design_dims,
            noise=noise,
            bounds=bounds,
            **options,
        )

    def __call__(self, *args: object, **kwargs: object) -> dist.TorchDistribution:
        given = {*kwargs, *(name for x in (*args, *kwargs.values()) if isinstance(x, Mapping) for name in x)}
        if missing := [name for name in self.surrogate.unseen if name not in given]:
            raise ValueError(f"The noise needs {missing}. Pass each as a keyword, after the function's own arguments.")
        surrogate, params, design, batch, dtype = self.surrogate._bind(args, kwargs)
        own = {name: params[name].reshape(batch + params[name].shape[1:]).to(dtype) for name in self.surrogate.unseen}
        return likelihood(self.noise, surrogate(params, design).reshape(*batch, -1).to(dtype), own)

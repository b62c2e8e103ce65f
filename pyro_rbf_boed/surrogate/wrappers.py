"""Drop-in RBF surrogates for a function or a likelihood inside an existing Pyro model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, Unpack

import pyro.distributions as dist
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import ordinary_tensors
from .._utils.labels import by_label
from .._utils.signatures import required_arguments, signature_of
from .._utils.tensors import Params, as_float64, as_integers_or_float64, take
from ..distributions.noise import Noise
from ..distributions.noise_model import NoiseModel
from ..distributions.priors import Prior, Priors
from ..errors import StoreWarning
from ..models.rivals import Rival
from ..outputs.layout import KnownOutputs
from ..outputs.reading import restore
from ..simulation.binding import Binding
from ..simulation.keys.fingerprint import Fingerprint, look
from ..simulation.keys.released import wrapped_call
from ..simulation.simulator import Simulator, UserFunction
from ..space.labels import encode_designs
from ..space.variables import Bounds, check_bounds
from .options import SurrogateKeywords, SurrogateOptions
from .report import SurrogateReport
from .surrogate import Surrogate


class _Bound(NamedTuple):
    """The arguments of one call, flattened to rows, with the surrogate that serves them."""

    surrogate: Surrogate
    params: Params
    design: Tensor
    batch: torch.Size
    dtype: torch.dtype


class RBFSurrogate:
    """An RBF surrogate of an expensive ``function``, called just as the function is.

    The arguments that ``prior`` names are interpolated; a function ``(params, design)`` gets them as one
    dict. The next argument without a default is the design, and each new design or value of any other
    argument costs a new fit. Inputs may carry any batch dimensions, and the output is differentiable in
    the parameters even if the function is not. A dict, a tuple of pieces or a complex array comes back in that form.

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
        example = self.prior.with_constants(take(self.prior.example, slice(1)))
        self.unseen = () if noise is None else NoiseModel(noise, KnownOutputs(), self.bounds).parameters(example)
        self.__signature__ = signature_of(function)
        arguments, self.names = self.__signature__.parameters, self.prior.without(self.unseen)
        named = [name for name in self.names if name in arguments]
        if len(named) != len(self.names) and (named or not arguments):
            raise ValueError(f"The prior names {self.names}, but the function takes {list(arguments)}.")
        params_argument = None if named else next(iter(arguments))
        required = [name for name in required_arguments(function) if name not in (*named, params_argument)]
        self._function, self._vectorized = function, vectorized
        self._params_argument, self._design_argument = params_argument, next(iter(required), None)
        self._surrogates: dict[str, tuple[Simulator, Surrogate]] = {}
        self._discarded = 0

    @property
    def num_simulations(self) -> int:
        """The number of true simulations so far, including those of discarded fits."""
        return self._discarded + sum(surrogate.num_simulations for _, surrogate in self._surrogates.values())

    def __call__(self, *args: object, **kwargs: object) -> Tensor | tuple[Tensor, ...] | dict[str, Tensor]:
        surrogate, params, design, batch, dtype = self._bind(args, kwargs)
        outputs, known = surrogate(params, design), surrogate.rivals[0].outputs
        return restore(outputs.to(dtype), batch, known.layouts.get(outputs.shape[1:].numel()) if known else None)

    def report(self, *args: object, **kwargs: object) -> SurrogateReport:
        """The cross-validated accuracy at the design of a call with these arguments."""
        surrogate, _, design, _, _ = self._bind(args, kwargs)
        return surrogate.report(design[0])

    @ordinary_tensors()
    def _bind(self, args: tuple, kwargs: dict) -> _Bound:
        of_noise = {name: kwargs.pop(name, self.prior.example[name][0]) for name in self.unseen if name in self.prior}
        bound = self.__signature__.bind(*args, **kwargs)
        settings = {**bound.arguments}
        for name, argument in self.__signature__.parameters.items():
            if argument.kind is argument.VAR_KEYWORD:
                settings.update(settings.pop(name, {}))
        if self._params_argument is None:
            params = {name: settings.pop(name) for name in self.names if name in settings}
        else:
            params = settings.pop(self._params_argument)
            if not isinstance(params, Mapping):
                raise ValueError(f"The prior names {self.names}, but the function takes {list(bound.arguments)}.")
        given = settings.pop(self._design_argument) if self._design_argument else torch.zeros(1)
        given = encode_designs(given, self.bounds) if self.bounds or by_label(given) else given
        design, dims = as_float64(given), self.design_dims if self._design_argument else 1
        split = max(design.dim() - dims, 0)
        # The function gets the precision that its caller works in.
        tensors = [x for x in (*params.values(), given) if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = torch.float32 if {x.dtype for x in tensors} == {torch.float32} else torch.float64
        own = as_integers_or_float64(given) if hasattr(given, "dtype") else design
        call = self._simulator(
            settings, tuple(design.shape[split:]), dtype, None if own.is_floating_point() else own.dtype
        )
        rows, designs, batch = self.prior.flatten({**of_noise, **params}, design.reshape(*design.shape[:split], -1))
        return _Bound(self._surrogate_for(call), rows, designs, batch, dtype)

    def _simulator(
        self, settings: dict[str, object], shape: tuple[int, ...], dtype: torch.dtype, design_dtype: torch.dtype | None
    ) -> Simulator:
        """The function with its other arguments fixed at ``settings``, for designs of one ``shape``."""
        function, vectorized, first, second = (
            self._function,
            self._vectorized,
            self._params_argument,
            self._design_argument,
        )
        dtype = dtype if vectorized else torch.float64
        binding = Binding(first is None, first, () if second is None else (second,), design_by_position=False)
        record = wrapped_call(function, first, second, vectorized, settings, shape, dtype, design_dtype)
        return Simulator(function, binding, vectorized, {}, shape, settings, dtype, design_dtype, record)

    def _surrogate_for(self, call: Simulator) -> Surrogate:
        key, unread = _key(call)
        if key in self._surrogates:
            # The fit keeps the arguments of its first call, which may since have been changed in place.
            first, surrogate = self._surrogates[key]
            if all(x is first.settings[name] for name, x in call.settings.items()) or _key(first)[0] == key:
                return surrogate
            self._discarded += self._surrogates.pop(key)[1].num_simulations
        if unread:
            warn(
                f"The surrogate cannot see into the {unread} among these arguments, and would miss a change made to "
                "it in place. After such a change, make a new surrogate.",
                StoreWarning,
            )
        hints: dict = {name: getattr(call.function, name, "auto") for name in ("coordinates", "alignment", "jacobian")}
        hints = {k: v for k, v in hints.items() if self.options.improved and getattr(self.options, k) == "auto"}
        rivals = [Rival("", call, self.prior, noise_parameters=self.unseen, outputs=(known := KnownOutputs()))]
        noise = None if self.noise is None else NoiseModel(self.noise, known, self.bounds, call.design_shape)
        surrogate = Surrogate(rivals, noise, self.bounds, replace(self.options, **hints))
        surrogate.keeps_scatter = False
        return self._surrogates.setdefault(key, (call, surrogate))[1]


def _key(call: Simulator) -> tuple[str, str | None]:
    """The cache key of a call's fixed arguments, and the type of any that can be told apart only by identity."""
    seen = look(dict(sorted(call.settings.items())), remembers=True)
    if seen.trainable and torch.is_grad_enabled():
        raise ValueError(
            f"The argument {seen.trainable[0].partition('/')[2]!r} requires a gradient, and the surrogate has none in "
            "it. Add it to the prior, or detach it."
        )
    key = (
        sorted(Fingerprint.of(seen).parts.items()),
        list(map(id, seen.unread)),
        call.design_shape,
        call.design_dtype is None,
    )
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
        if missing := [name for name in self.surrogate.unseen if name not in given and name in self.surrogate.prior]:
            raise ValueError(f"The noise needs {missing}. Pass each as a keyword, after the function's own arguments.")
        surrogate, params, design, batch, dtype = self.surrogate._bind(args, kwargs)
        own = {
            name: x.reshape(batch + x.shape[1:]).to(dtype) for name, x in surrogate.rivals[0].of_noise(params).items()
        }
        assert surrogate.noise is not None
        prediction = surrogate(params, design).reshape(*batch, -1).to(dtype)
        return surrogate.noise.likelihood(prediction, own, design.reshape(*batch, -1))

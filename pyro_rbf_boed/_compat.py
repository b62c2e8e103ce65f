"""Everything that relies on a dependency's private names, or on the wording of its errors and warnings.

No other module may do so. ``tests/test_compat.py`` checks each reliance against the installed release, so that an
upgrade which breaks one fails there, by name. Libraries other than torch and Pyro are imported where they are used.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TypeVar

import pyro.distributions as dist
from pyro.poutine.runtime import Message
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform
from torch.utils._pytree import tree_map_only

_Tree = TypeVar("_Tree")


def map_tensors(function: Callable[[Tensor], Tensor], tree: _Tree) -> _Tree:
    """Apply ``function`` to every tensor in nested tuples, lists and dicts."""
    return tree_map_only(Tensor, function, tree)


def mask_of(fn: dist.MaskedDistribution) -> Tensor | bool:
    """The mask that ``fn.mask(...)`` was given."""
    return fn._mask


def is_deterministic_site(msg: Message) -> bool:
    """Whether a sample site was made by ``pyro.deterministic``."""
    return bool(msg["infer"].get("_deterministic"))


def clear_cached_inverse(transform: Transform) -> None:
    """Drop a transform's reference to its inverse, which would lead a recursive copy back to the original."""
    if not isinstance(transform, _InverseTransform):
        transform._inv = None


def disable_validation(fn: Distribution) -> None:
    """Stop one distribution from checking the values that it scores."""
    vars(fn)["_validate_args"] = False


@contextmanager
def validation_disabled() -> Iterator[None]:
    """Stop all distributions from checking their arguments. torch has a public setter, but no getter to restore by."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def is_validation_error(error: Exception) -> bool:
    """Whether torch rejected a parameter of a distribution, as it does a NaN."""
    return isinstance(error, ValueError) and "to satisfy the constraint" in str(error)


def is_integer_expected(error: Exception) -> bool:
    """Whether Python, NumPy or torch refused a float as an index or a count."""
    # A solver's own RuntimeError may say anything, so only torch's phrases count there.
    phrases = r"(index|indices).* (int|long)|(dtype|scalar type) (int|long)|index tensor|LongTensor"
    words = "" if isinstance(error, RuntimeError) else r"|integer|int64|__index__|must be long"
    return bool(re.search(phrases + words, str(error), re.IGNORECASE))


def is_dtype_mismatch(error: Exception) -> bool:
    """Whether an operation refused a tensor for its dtype."""
    return is_integer_expected(error) or any(word in str(error) for word in ("dtype", "Double", "Float", "Long"))


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation failed. torch reports that as a plain ``RuntimeError``."""
    return isinstance(error, MemoryError) or bool(re.search("can't allocate memory|out of memory", str(error)))


def is_killed_dask_worker(error: BaseException) -> bool:
    """Whether Dask gave up on a task that killed its workers. Dask is optional, so its class is known by name."""
    return type(error).__name__ == "KilledWorker"


def is_cancellation(error: BaseException) -> bool:
    """Whether a future was cancelled. Dask's errors for that share no base class with the standard library's."""
    return "Cancelled" in type(error).__name__


def without_trace_shapes(message: str) -> str:
    """An error's message, less the table of shapes that ``poutine.trace`` appends to it."""
    return re.sub(r"\s*Trace Shapes:.*", "", message, flags=re.DOTALL)


def original_error(error: BaseException) -> BaseException:
    """The error as it was first raised. Each ``poutine.trace`` that it passes through raises a copy from it."""
    while type(cause := error.__cause__) is type(error) and cause is not None:
        if without_trace_shapes(str(error)).strip() != without_trace_shapes(str(cause)).strip():
            break
        error = cause
    return error


@contextmanager
def pyro_nan_warnings_ignored() -> Iterator[None]:
    """Silence Pyro's warning on each NaN and infinite log density, for a caller that counts and reports them itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Encountered (NaN|[+-]inf)", UserWarning)
        yield


@contextmanager
def botorch_retry_warnings_ignored() -> Iterator[None]:
    """Silence BoTorch's and GPyTorch's reports of jitter and restarts, which they go on to handle themselves."""
    from botorch.exceptions.warnings import BotorchWarning
    from linear_operator.utils.warnings import NumericalWarning

    with warnings.catch_warnings():
        for category in (BotorchWarning, NumericalWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "Optimization failed", RuntimeWarning)
        yield


def import_linear_operator() -> None:
    """Import GPyTorch's linear algebra without torch's warning that it uses ``torch.jit``, which no user can act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
        import_module("linear_operator")


@cache
def import_zuko() -> ModuleType:
    """Import Zuko, which turns off validation for all of torch, and confine that setting to Zuko's own classes."""
    before = {name: vars(Distribution)[name] for name in ("_validate_args", "arg_constraints")}
    try:
        zuko = import_module("zuko")
    finally:
        for name, value in before.items():
            setattr(Distribution, name, value)
    for kind in vars(zuko.distributions).values():
        if isinstance(kind, type) and issubclass(kind, Distribution) and kind.__module__.startswith("zuko"):
            kind._validate_args = False
    return zuko


def register_ode_solver(name: str, solver: type) -> None:
    """Make ``solver`` available as ``torchdiffeq.odeint(..., method=name)``. There is no public way to add one."""
    from torchdiffeq._impl.odeint import SOLVERS

    SOLVERS[name] = solver


def load_matlab(path: str | os.PathLike) -> dict[str, object]:
    """The variables of a MATLAB file before version 7.3, with SciPy silent on MATLAB objects, which hold no numbers."""
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return loadmat(path, squeeze_me=True, struct_as_record=False)


def matlab_fields(struct: object) -> list[str]:
    """The field names of a MATLAB struct from ``load_matlab``, in the file's order."""
    return vars(struct)["_fieldnames"]

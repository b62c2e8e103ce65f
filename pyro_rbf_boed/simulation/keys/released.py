"""The names under which released versions wrote this package's classes into the keys of a store."""

from .code import PACKAGE

_MODULES = {
    "model.simulators": ("Shaped", "OneAtATime"),
    "surrogate.wrappers": ("_Call", "_IntegerCall"),
    "model.variables": ("Choice", "Integer"),
    "model.noise": ("GaussianNoise", "GaussianMixtureNoise"),
    "model.distributions": ("TruncatedNormal",),
}
_PINNED = {name: f"{PACKAGE}.{module}" for module, names in _MODULES.items() for name in names}


def module_in_key(kind: type) -> str:
    """The module that a key names for ``kind``: for a class of ours that has moved, the one it was released in."""
    is_ours = kind.__module__.partition(".")[0] == PACKAGE
    return _PINNED.get(kind.__qualname__, kind.__module__) if is_ours else kind.__module__

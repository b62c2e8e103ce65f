"""Read a laboratory's TOML file, naming whatever is misspelt or impossible."""

import difflib
import math
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import asdict, replace

import pyro.distributions as dist

from ..._utils.tensors import as_float64
from ...distributions.priors import PriorEntry
from ...distributions.truncated import TruncatedNormal
from ...errors import FormatError
from ...io.files import check_version
from ...io.tables import read_text
from ..fitting.priors import log_normal
from ..physics.constants import Constants
from ..physics.laws import LAWS

FORMAT_VERSION = 1
_KEYS = {
    "gel": {"laws": "laws", "gas": "gas"},
    "bubble": {"r_max_um": "r_max_um", "stretch": "stretch"},
    "camera": {"frame_rate": "frame_rate", "frames": "frames"},
    "noise": {"relative": "noise_relative", "um": "noise_um", "correlation_time_us": "correlation_time_us"},
}
_PARAMETERS = {name for law in LAWS.values() for name in law.parameter_names}


def _table(where: str, value: object, known: Collection[str]) -> Mapping[str, object]:
    """Return ``value`` if it is a TOML table with only ``known`` keys; else raise ``ValueError``, naming ``where``."""
    if not isinstance(value, dict):
        raise ValueError(f"{where} must be a table, not {value!r}.")
    for key in value.keys() - set(known):
        close = difflib.get_close_matches(key.lower(), {name.lower(): name for name in known}, 1)
        hint = f"Did you mean {next(x for x in known if x.lower() == close[0])!r}? " if close else ""
        raise ValueError(f"Unknown key {key!r} in {where}. {hint}The keys there are {', '.join(sorted(known))}.")
    return value


def _number(where: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{where} must be a number, not {value!r}.")
    return value


def _setting(section: str, key: str, value: object) -> object:
    """Check the type of one TOML setting, and convert it to the form that ``Lab`` takes."""
    where = f"{section}.{key}"
    if section == "gel":
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"{where} must be text in quotes, not {value!r}.")
        return names if key == "laws" else value
    if key == "r_max_um" or (key == "stretch" and isinstance(value, list)):
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"{where} must be [low, high], not {value!r}.")
        return tuple(_number(where, x) for x in value)
    return _number(where, value)


def _prior(where: str, name: str, value: object) -> PriorEntry | float:
    """Parse one prior: a fixed number, ``{median, factor}``, ``{mean, sd}`` or ``{low, high}``."""
    least = -math.inf if name == "alpha" else 0
    if not isinstance(value, dict):
        if (value := _number(where, value)) < least or (name == "G1" and value == 0):
            raise ValueError(f"{where} must be positive, not {value}.")
        return float(value)
    table = _table(where, value, ("median", "factor", "mean", "sd", "low", "high"))
    x = {key: _number(f"{where}.{key}", item) for key, item in table.items()}
    if x.keys() == {"median", "factor"} and x["median"] > 0 and x["factor"] > 1:
        return log_normal(x["median"], x["factor"])
    if x.keys() == {"mean", "sd"} and x["mean"] > least and x["sd"] > 0:
        return (dist.Normal if name == "alpha" else TruncatedNormal)(*as_float64([x["mean"], x["sd"]]))
    if x.keys() == {"low", "high"} and least <= x["low"] < x["high"]:
        return dist.Uniform(*as_float64([x["low"], x["high"]]))
    raise ValueError(
        f"{where} cannot be {x}. Give {{median > 0, factor > 1}}, {{mean, sd > 0}}, {{low < high}} or one "
        "number, in SI. Only alpha may be negative."
    )


def _priors(value: object) -> dict[str, dict[str, PriorEntry | float]]:
    """Parse ``[priors]``, whose entries apply to every law with the parameter; ``[priors.law]`` applies to one."""
    table, priors = _table("[priors]", value, _PARAMETERS | set(LAWS)), {}
    for name, law in LAWS.items():
        own = _table(f"[priors.{name}]", table.get(name, {}), law.parameter_names)
        shared = {x: _prior(f"priors.{x}", x, table[x]) for x in law.parameter_names if x in table}
        priors[name] = shared | {x: _prior(f"priors.{name}.{x}", x, item) for x, item in own.items()}
    return priors


def read_config(path: str | os.PathLike, constants: Constants) -> dict:
    """Read a TOML file into keyword arguments of ``Lab``. Its ``[constants]`` replace fields of ``constants``."""
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise FormatError(f"{path} is not valid TOML: {error}.") from error
    if not content:
        raise FormatError(f"{path} sets nothing.")
    check_version(path, content.pop("format_version", 1), FORMAT_VERSION)
    _table("the file", content, [*_KEYS, "priors", "constants"])
    settings: dict = {}
    for section, keys in _KEYS.items():
        table = _table(f"[{section}]", content.get(section, {}), keys)
        settings |= {keys[key]: _setting(section, key, value) for key, value in table.items()}
    if {"noise_relative", "noise_um"} <= settings.keys():
        raise ValueError("Give noise.relative or noise.um, not both.")
    if "noise_relative" in settings:  # or a default in µm would override it
        settings["noise_um"] = None
    if "priors" in content:
        settings["priors"] = _priors(content["priors"])
    changed = _table("[constants]", content.get("constants", {}), asdict(constants))
    return settings | {"constants": replace(constants, **{k: _number(f"constants.{k}", x) for k, x in changed.items()})}

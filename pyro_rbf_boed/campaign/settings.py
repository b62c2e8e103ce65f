"""A campaign's settings, and their JSON form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch

from .._utils.tensors import Numbers, as_integers_or_float64, check_count
from ..models.structure import Labels
from ..space.box import own_dtype
from ..space.constraints import Constraint, LinearConstraint
from ..space.variables import Bounds, Choice, Integer, check_bounds
from .stopping import Precision


@dataclass(frozen=True)
class Settings:
    """The arguments of ``Campaign`` that can be saved."""

    seed: int
    budget: int | None
    num_particles: int
    min_gain: float
    target: Labels
    observation_labels: Labels
    bounds: Bounds | None
    fixed: Mapping[str, float | str] | None
    log_scale: Sequence[str]
    constraints: Sequence[Constraint]
    candidates: Numbers | None
    precision: Precision | None = None
    drift: Mapping[str, Numbers] | None = None

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        check_count("num_particles", self.num_particles, 100)
        check_count("budget", 1 if self.budget is None else self.budget)
        if not self.min_gain >= 0:
            raise ValueError(f"min_gain must be a number of nats, at least 0, not {self.min_gain!r}.")

    @property
    def functions(self) -> list[Constraint]:
        """The constraints that are functions, which a file cannot hold."""
        return [x for x in self.constraints if not isinstance(x, LinearConstraint)]

    def to_json(self) -> dict:
        """The settings as a dict that JSON can hold. It has only the linear constraints."""
        linear = (x for x in self.constraints if isinstance(x, LinearConstraint))
        found = vars(self) | {"constraints": [vars(x) | {"coefficients": _plain(x.coefficients)} for x in linear]}
        for name, value in (("fixed", self.fixed), ("precision", self.precision), ("drift", self.drift)):
            found[name] = _plain(value) if isinstance(value, Mapping) else value and float(value)
        found["bounds"] = {
            name: [type(x).__name__, list(x.options if isinstance(x, Choice) else x)]
            for name, x in check_bounds(self.bounds or {}).items()
        }
        if (given := self.candidates) is not None:
            dtype = own_dtype(given)
            found["candidates"] = [dtype and str(dtype).removeprefix("torch."), as_integers_or_float64(given).tolist()]
        return found

    @classmethod
    def from_json(cls, content: Mapping) -> "Settings":
        """The inverse of ``to_json``."""
        kinds: dict = {"Choice": Choice, "Integer": lambda x: Integer(*x), "tuple": tuple}
        found = {**content, "constraints": [LinearConstraint(**x) for x in content["constraints"]]}
        found["bounds"] = {name: kinds[kind](x) for name, (kind, x) in content["bounds"].items()} or None
        if content["candidates"] is not None:
            dtype, values = content["candidates"]
            found["candidates"] = values if dtype is None else torch.tensor(values, dtype=getattr(torch, dtype))
        return cls(**found)


def _plain(values: Mapping[str, object]) -> dict[str, object]:
    return {name: x.tolist() if hasattr(x, "tolist") else x for name, x in values.items()}

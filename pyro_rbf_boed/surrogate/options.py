"""The options of a surrogate."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias, TypedDict

from .._utils.tensors import Numbers, check_choice, check_count
from ..simulation.dispatch import DaskClient, Workers
from ..simulation.failures import SimulatorFunction
from .alignment import Alignment

Coordinates: TypeAlias = SimulatorFunction | Literal["auto"] | None
JacobianOption: TypeAlias = Callable[..., Numbers] | Literal["auto", "autograd"] | None


class SurrogateKeywords(TypedDict, total=False):
    """The optional keyword arguments of ``Experiment.with_surrogate`` and of the other ways to make a surrogate.

    Pass them as ordinary keywords: this class only describes them to editors and type checkers. ``SurrogateOptions``
    gives the details and the defaults.

    Attributes:
        seed: the seed of the surrogate's own random draws.
        tolerance: the estimated EIG error, in nats, at which to stop adding simulations.
        scheme: ``"improved"`` or ``"paper"``, which sets the automatic choices.
        nodes: where to simulate, ``"spread"`` (space-filling), ``"random"`` (prior draws) or ``"auto"``.
        coordinates: a function ``(params, design) -> [N, K]`` to interpolate in, ``"auto"`` or None.
        learn_coordinates: whether to learn a warp of the coordinates.
        alignment: an ``Alignment`` for oscillating outputs, ``"auto"`` or None.
        degree: the degree of the interpolant's polynomial part.
        order: the order of the polyharmonic spline.
        neighbors: the number of nodes in a stencil.
        across_designs: whether to fit once over the parameters and the design together.
        executor: a ``concurrent.futures.Executor`` or a Dask ``Client`` to simulate on.
        store: the path of an SQLite file that keeps every finished simulation.
        batch_size: the number of rows in each call of the simulator.
        workers: the number of processes to simulate in.
        timeout: the seconds after which a run counts as failed.
        jacobian: the source of the simulator's derivatives, for over 16 parameters. It is a function, ``"autograd"``,
            ``"auto"`` or None.
    """

    seed: int
    tolerance: float | None
    scheme: str
    nodes: str
    coordinates: Coordinates
    learn_coordinates: bool | None
    alignment: Alignment | Literal["auto"] | None
    degree: int | None
    order: int
    neighbors: int | None
    across_designs: bool
    executor: Workers | None
    store: str | os.PathLike | None
    batch_size: int | None
    workers: int | None
    timeout: float | None
    jacobian: JacobianOption


@dataclass(frozen=True)
class SurrogateOptions:
    """The keyword arguments of ``Experiment.with_surrogate``, ``RBFSurrogate`` and ``RBFLikelihood``.

    Every ``"auto"`` or None takes its value from ``scheme``, so the improvements can be switched one by one.
    """

    num_simulations: int | None = None
    """The budget for each design, over all models: 200 by default, or at most 1000 with a ``tolerance``."""
    seed: int = 0
    """The seed of the surrogate's own random draws."""
    tolerance: float | None = None
    """Stop adding simulations once the EIG error is estimated to be under this many nats."""
    scheme: str = "improved"
    """``"improved"``, or ``"paper"``: random nodes, no special coordinates or alignment, degree 2, default stencil."""
    nodes: str = "auto"
    """How nodes are placed: ``"spread"`` (space-filling, favouring large errors) or ``"random"`` (prior draws)."""
    coordinates: Coordinates = "auto"
    """A function ``(params, design) -> [N, K]`` to interpolate in, or None for the parameters as they are.
    ``"auto"`` takes the simulator's ``coordinates`` attribute, or else logs of skewed parameters."""
    learn_coordinates: bool | None = None
    """Whether to learn a warp and a linear map of the coordinates, toward the directions that move the outputs."""
    alignment: Alignment | Literal["auto"] | None = "auto"
    """An ``Alignment``, or None. ``"auto"`` takes the simulator's ``alignment`` attribute, or else uses
    ``AmplitudePhase`` if it halves the cross-validated error."""
    degree: int | None = None
    """The degree of the interpolant's polynomial part. By default cross-validation chooses 1 or 2."""
    order: int = 3
    """The order of the polyharmonic spline."""
    neighbors: int | None = None
    """The stencil size. By default cross-validation chooses the paper's or, up to 1000 nodes, all."""
    across_designs: bool = False
    """Fit once over parameters and design together. The budget is then for the whole design box."""
    executor: Workers | None = None
    """A ``concurrent.futures.Executor`` or a Dask ``Client``."""
    store: str | os.PathLike | None = None
    """The path of an SQLite file that keeps every finished simulation."""
    batch_size: int | None = None
    """Rows for each call of the simulator: 1 with an executor, workers, a timeout or a store, and otherwise all."""
    workers: int | None = None
    """Simulate in this many processes, which take closures, lambdas and a notebook's functions too."""
    timeout: float | None = None
    """Seconds after which a run counts as failed."""
    jacobian: JacobianOption = "auto"
    """For over 16 parameters: ``"autograd"``, None, or a function with the simulator's arguments that returns
    ∂y/∂θ, ``[N, T, P]`` (``[T, P]`` for one run). Each Jacobian counts as a simulation. ``"auto"`` takes the
    simulator's ``jacobian`` attribute, or else tries autograd if the runs are hardly more than the parameters."""

    def __post_init__(self) -> None:
        check_count("num_simulations", self.budget)
        check_count("seed", self.seed, 0)
        check_count("order", self.order)
        check_choice("scheme", self.scheme, ("improved", "paper"))
        check_choice("nodes", self.nodes, ("auto", "spread", "random"))
        for name in ("batch_size", "workers"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if not (self.executor is None or isinstance(self.executor, DaskClient) or hasattr(self.executor, "submit")):
            raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {self.executor!r}.")
        if self.executor is not None and self.workers is not None:
            raise ValueError("Give workers or an executor, not both.")
        if self.timeout is not None and not (isinstance(self.timeout, Real) and 0 < self.timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, not {self.timeout!r}.")
        if self.degree is not None:
            check_count("degree", self.degree, 0)
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number of nats, not {self.tolerance!r}.")
        if not (self.coordinates in ("auto", None) or callable(self.coordinates)):
            raise ValueError(f"coordinates must be 'auto', None or a function, not {self.coordinates!r}.")
        is_named = isinstance(self.jacobian, str) and self.jacobian in ("auto", "autograd")
        if not (is_named or self.jacobian is None or callable(self.jacobian)):
            raise ValueError(f"jacobian must be 'auto', 'autograd', None or a function, not {self.jacobian!r:.40}.")
        if not (self.alignment in ("auto", None) or isinstance(self.alignment, Alignment)):
            raise ValueError(f"alignment must be 'auto', None or an Alignment, not {self.alignment!r}.")

    def __deepcopy__(self, _: dict) -> "SurrogateOptions":
        return self

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"executor": None}  # it belongs to this process

    @property
    def budget(self) -> int:
        """The most simulations that one fit may use."""
        if self.num_simulations is None:
            return 200 if self.tolerance is None else 1000
        return self.num_simulations

    @property
    def improved(self) -> bool:
        """Whether the automatic choices follow the improved scheme rather than the paper's."""
        return self.scheme == "improved"

    @property
    def spreads(self) -> bool:
        """Whether nodes are spread out rather than random."""
        return self.nodes == "spread" or (self.nodes == "auto" and self.improved)

    @property
    def learns(self) -> bool:
        """Whether coordinates are learned."""
        return self.improved if self.learn_coordinates is None else self.learn_coordinates

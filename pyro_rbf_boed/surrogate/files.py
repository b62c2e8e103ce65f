"""Save a fitted surrogate, and load it again, as arrays and JSON. No code is stored."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Unpack

import torch

from .._utils.tensors import Params
from ..errors import FormatError
from ..experiment.experiment import Experiment
from ..io.files import reading_arrays, write_arrays
from ..simulation.failures import Failure
from .active_learning import ActiveLearner, Fit
from .alignment import Alignment
from .emulator.coordinates import Points
from .emulator.domain import Domain
from .emulator.emulator import Emulator
from .emulator.hyperparameters import Hyperparameters
from .emulator.training_data import TrainingData
from .options import SurrogateKeywords, SurrogateOptions
from .surrogate import Surrogate

FORMAT, FORMAT_VERSION = "pyro-rbf-boed surrogate", 2
_CHECKS = 8
_OF_THE_MACHINE = "executor", "store", "workers", "timeout"


def _outline(experiment: Experiment) -> dict[str, object]:
    shapes = {name: list(shape) for name, shape in experiment.prior.event_shapes.items()}
    return {"parameters": shapes, "design": list(experiment.bounds)}


def _portable(options: Mapping[str, object]) -> dict:
    """A file has no say in where simulations run or are stored."""
    return {name: x for name, x in options.items() if name not in _OF_THE_MACHINE}


def _arrays(emulator: Emulator) -> dict[str, torch.Tensor]:
    """The pool is kept too, so that loading does not depend on torch's random stream."""
    arrays, pool = {"results": emulator.nodes.results, "coefficients": emulator.coefficients}, emulator.domain.pool
    for prefix, points in (("nodes", emulator.nodes.points), ("pool", pool)):
        arrays |= {f"{prefix}.{i}": x for i, x in enumerate([points.design, *points.params.values()])}
    return arrays | {"check": emulator(*pool.take(slice(_CHECKS)), limited=False)}


def pack(fits: Iterable[Fit], prefix: str = "") -> tuple[list[dict], Params]:
    """A record for JSON of each learner, and their arrays."""
    emulators = [learner.emulator for fit in fits for learner in fit]
    records = [
        {"setting": x.hyperparameters, "repeats": x.nodes.repeats, "failures": list(map(asdict, x.nodes.failures))}
        for x in emulators
    ]
    return records, {f"{prefix}{i}/{name}": x for i, one in enumerate(emulators) for name, x in _arrays(one).items()}


def unpack(
    surrogate: Surrogate, records: list[dict], arrays: Params, path: str | os.PathLike, prefix: str = ""
) -> None:
    """Give ``surrogate`` the teams that ``pack`` took apart."""
    fit = []
    for i, record in enumerate(records):
        rival, at = surrogate.rivals[i % len(surrogate.rivals)], f"{prefix}{i}"
        try:
            points, pool = (
                Points({n: arrays[f"{at}/{part}.{j + 1}"] for j, n in enumerate(rival.prior)}, arrays[f"{at}/{part}.0"])
                for part in ("nodes", "pool")
            )
            domain, failures = Domain(rival, pool, surrogate.noise, surrogate.options), record["failures"]
            # Version 1 has no repeats, and no more than the first three of its setting.
            nodes = TrainingData(
                points, arrays[f"{at}/results"], tuple(Failure(**x) for x in failures), record.get("repeats", 0)
            )
            emulator = Emulator(domain, nodes, Hyperparameters(*record["setting"]), arrays[f"{at}/coefficients"])
            torch.testing.assert_close(
                _arrays(emulator)["check"], arrays[f"{at}/check"], rtol=1e-5, atol=1e-8, equal_nan=True
            )
        except (AssertionError, LookupError, RuntimeError, TypeError) as error:
            raise FormatError(
                f"The surrogate in {path} does not predict what it did when saved. Load it with the experiment, "
                "coordinates and alignment that it was built with."
            ) from error
        fit.append(ActiveLearner(domain, emulator))
        if len(fit) == len(surrogate.rivals):
            surrogate.fits[surrogate.key(points.design[0])], fit = fit, []


def save_surrogate(experiment: Experiment, path: str | os.PathLike) -> None:
    """Write all that the result of ``with_surrogate`` has learned so far to an ``.npz`` file."""
    if experiment.surrogate is None or not experiment.surrogate.fits:
        raise ValueError("There is nothing to save: the experiment has no surrogate, or it has met no design yet.")
    options = _portable(vars(experiment.surrogate.options))
    if type(options["alignment"]) is Alignment:
        options["alignment"] = None
    records, arrays = pack(experiment.surrogate.fits.values())
    options = {name: x for name, x in options.items() if isinstance(x, int | float | str | None)}
    write_arrays(
        path, FORMAT, FORMAT_VERSION, {"experiment": _outline(experiment), "options": options, "fits": records}, arrays
    )


def load_surrogate(experiment: Experiment, path: str | os.PathLike, **options: Unpack[SurrogateKeywords]) -> Experiment:
    """``experiment`` on the surrogate saved at ``path``. Its simulator, if any, serves new designs.

    ``options`` must repeat any ``coordinates`` function or ``alignment`` that the surrogate was built
    with, and may add an ``executor``, ``workers``, a ``timeout`` or a ``store``.
    """
    with reading_arrays(path, FORMAT, FORMAT_VERSION) as (header, arrays):
        outline, records = header["experiment"], header["fits"]
        SurrogateOptions(**(saved := _portable(header["options"])))  # refuses what it does not know
    if outline != _outline(experiment):
        raise FormatError(f"{path} is for an experiment with {outline}, not {_outline(experiment)}.")
    saved.update(options)
    fast = experiment.with_surrogate(**saved)
    assert fast.surrogate is not None
    unpack(fast.surrogate, records, arrays, path)
    return fast

"""Save a fitted surrogate, and load it again, as arrays and JSON. No code is stored."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict
from typing import Unpack

import numpy as np
import torch

from ..errors import FormatError
from ..files import check_header, replacing
from ..model.experiment import Experiment
from ..runs.failures import Failure
from ..tensors import check_memory
from .alignment import Alignment
from .domain import Domain
from .emulator import Emulator
from .learner import Learner
from .nodes import Nodes
from .options import SurrogateKeywords
from .setting import Setting
from .space import Points

FORMAT, FORMAT_VERSION = "pyro-rbf-boed surrogate", 2
_CHECKS = 8


def _outline(experiment: Experiment) -> dict[str, object]:
    shapes = {name: list(shape) for name, shape in experiment.prior.event_shapes.items()}
    return {"parameters": shapes, "design": list(experiment.bounds)}


def _arrays(emulator: Emulator) -> dict[str, torch.Tensor]:
    """The pool is kept too, so that loading does not depend on torch's random stream."""
    arrays, pool = {"results": emulator.nodes.results, "coefficients": emulator.coefficients}, emulator.domain.pool
    for prefix, points in (("nodes", emulator.nodes.points), ("pool", pool)):
        arrays |= {f"{prefix}.{i}": x for i, x in enumerate([points.design, *points.params.values()])}
    return arrays | {"check": emulator(*pool.take(slice(_CHECKS)), limited=False)}


def save_surrogate(experiment: Experiment, path: str | os.PathLike) -> None:
    """Write all that the result of ``with_surrogate`` has learned so far to an ``.npz`` file."""
    if experiment.surrogate is None or not experiment.surrogate.teams:
        raise ValueError("There is nothing to save: the experiment has no surrogate, or it has met no design yet.")
    options = vars(experiment.surrogate.options) | {"executor": None, "store": None}
    if type(options["alignment"]) is Alignment:
        options["alignment"] = None
    emulators = [learner.emulator for team in experiment.surrogate.teams.values() for learner in team]
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "experiment": _outline(experiment),
        "options": {name: x for name, x in options.items() if isinstance(x, int | float | str | None)},
        "fits": [
            {"setting": x.setting, "repeats": x.nodes.repeats, "failures": list(map(asdict, x.nodes.failures))}
            for x in emulators
        ],
    }
    arrays: dict = {
        f"{i}/{name}": x.cpu().numpy() for i, one in enumerate(emulators) for name, x in _arrays(one).items()
    }
    with replacing(path) as file:
        np.savez_compressed(file, header=json.dumps(header), **arrays)


def load_surrogate(experiment: Experiment, path: str | os.PathLike, **options: Unpack[SurrogateKeywords]) -> Experiment:
    """``experiment`` on the surrogate saved at ``path``. Its simulator, if any, serves new designs.

    ``options`` must repeat any ``coordinates`` function or ``alignment`` that the surrogate was built
    with, and may add an ``executor`` or a ``store``.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            check_memory(f"Loading {path}", sum(item.file_size for item in archive.infolist()) / 8)
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            check_header(path, header, FORMAT, FORMAT_VERSION)
            arrays = {name: torch.from_numpy(file[name]) for name in file.files if name != "header"}
        outline, saved, records = header["experiment"], header["options"], header["fits"]
    except FormatError:
        raise
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError, EOFError, zlib.error) as error:
        raise FormatError(f"{path} is not a saved surrogate, or is corrupt ({error}).") from error
    if outline != _outline(experiment):
        raise FormatError(f"{path} is for an experiment with {outline}, not {_outline(experiment)}.")

    fast = experiment.with_surrogate(**saved | options)
    surrogate, team = fast.surrogate, []
    assert surrogate is not None
    for i, record in enumerate(records):
        branch = experiment.branches[i % len(experiment.branches)]
        try:
            points, pool = (
                Points({n: arrays[f"{i}/{part}.{j + 1}"] for j, n in enumerate(branch.prior)}, arrays[f"{i}/{part}.0"])
                for part in ("nodes", "pool")
            )
            domain, failures = Domain(branch, pool, experiment.noise, surrogate.options), record["failures"]
            # Version 1 has no repeats, and no more than the first three of its setting.
            nodes = Nodes(
                points, arrays[f"{i}/results"], tuple(Failure(**x) for x in failures), record.get("repeats", 0)
            )
            emulator = Emulator(domain, nodes, Setting(*record["setting"]), arrays[f"{i}/coefficients"])
            torch.testing.assert_close(
                _arrays(emulator)["check"], arrays[f"{i}/check"], rtol=1e-5, atol=1e-8, equal_nan=True
            )
        except (AssertionError, LookupError, RuntimeError) as error:
            raise FormatError(
                f"The surrogate in {path} does not predict what it did when saved. Load it with the experiment, "
                "coordinates and alignment that it was built with."
            ) from error
        team.append(Learner(domain, emulator))
        if len(team) == len(experiment.branches):
            surrogate.teams[surrogate.key(points.design[0])], team = team, []
    return fast

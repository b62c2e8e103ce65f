"""A surrogate's fits as arrays and JSON records, for the files of surrogates and of campaigns."""

import os
from collections.abc import Iterable
from dataclasses import asdict

import torch

from .._utils.tensors import Params
from ..errors import FormatError
from ..models.rivals import Rival
from ..outputs.layout import OutputLayout
from ..simulation.log import Failure
from .active_learning import ActiveLearner, Fit
from .emulator.coordinates import Points
from .emulator.domain import Domain
from .emulator.emulator import Emulator
from .emulator.hyperparameters import Hyperparameters
from .emulator.training_data import TrainingData
from .path_checks import check_drawn_from_prior
from .paths import PathBank, Paths
from .surrogate import ALL_DESIGNS, Surrogate

_CHECKS = 8


def _arrays(emulator: Emulator) -> dict[str, torch.Tensor]:
    """The arrays to save for an emulator, with a few predictions to check on loading.

    The pool is kept too, so that loading does not depend on torch's random stream.
    """
    arrays, pool = {"results": emulator.nodes.results, "coefficients": emulator.coefficients}, emulator.domain.pool
    for prefix, points in (("nodes", emulator.nodes.points), ("pool", pool)):
        arrays |= {f"{prefix}.{i}": x for i, x in enumerate([points.design, *points.params.values()])}
    arrays |= {} if emulator.nodes.jacobians is None else {"jacobians": emulator.nodes.jacobians}
    return arrays | {"check": emulator(*pool.take(slice(_CHECKS)), limited=False)}


def pack(fits: Iterable[Fit], prefix: str = "") -> tuple[list[dict], Params]:
    """Serialise ``fits`` as a JSON record for each emulator, and arrays whose names start with ``prefix``."""
    emulators = [learner.emulator for fit in fits for learner in fit]
    records = [
        {"setting": x.hyperparameters, "repeats": x.nodes.repeats, "failures": list(map(asdict, x.nodes.failures))}
        | {"outputs": x.domain.rival.outputs and x.domain.rival.outputs.layouts.get(x.width)}
        for x in emulators
    ]
    return records, {f"{prefix}{i}/{name}": x for i, one in enumerate(emulators) for name, x in _arrays(one).items()}


def adopt_layout(rival: Rival, layout: OutputLayout, path: str | os.PathLike) -> None:
    """Record the ``layout`` of the outputs in a file, or raise ``FormatError`` if the model's is another."""
    known = layout if rival.outputs is None else rival.outputs.adopt(layout)
    numbered = torch.arange(layout.size)[None]
    if (arranged := known.arrange(numbered, layout)) is None or not arranged.equal(numbered):
        raise FormatError(f"The surrogate in {path} has the outputs {layout}, and the experiment has {known}.")


def unpack(
    surrogate: Surrogate, records: list[dict], arrays: Params, path: str | os.PathLike, prefix: str = ""
) -> None:
    """Rebuild the fits that ``pack`` serialised, and add them to ``surrogate``.

    Raises ``FormatError``, naming ``path``, if an emulator does not reproduce its saved predictions.
    """
    fit = []
    for i, record in enumerate(records):
        rival, at = surrogate.rivals[i % len(surrogate.rivals)], f"{prefix}{i}"
        try:
            if record.get("outputs") is not None:  # before version 3 the outputs had no names
                adopt_layout(rival, OutputLayout.from_json(record["outputs"]), path)
            points, pool = (
                Points({n: arrays[f"{at}/{part}.{j + 1}"] for j, n in enumerate(rival.prior)}, arrays[f"{at}/{part}.0"])
                for part in ("nodes", "pool")
            )
            domain, failures = Domain(rival, pool, surrogate.noise, surrogate.options), record["failures"]
            if rival.outputs is not None:
                rival.outputs.shapes.add(tuple(arrays[f"{at}/results"].shape[1:]))
            # Version 1 has no repeats, and no more than the first three hyperparameters.
            nodes = TrainingData(
                points,
                arrays[f"{at}/results"],
                tuple(Failure(**x) for x in failures),
                record.get("repeats", 0),
                arrays.get(f"{at}/jacobians"),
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


def pack_paths(bank: PathBank) -> tuple[list[dict], Params]:
    """Serialise a ``bank`` as a JSON record for each set of runs, and arrays."""
    arrays: Params = {}
    records = []
    for i, (key, paths) in enumerate(bank.fits.items()):
        layout = bank.model._simulated.layouts.get(paths.records[0].numel())
        records.append({"across": key == ALL_DESIGNS, "failures": list(map(asdict, paths.failures)), "outputs": layout})
        arrays |= {f"{i}/{j}": x for j, x in enumerate([paths.settings, paths.records, *paths.latents.values()])}
    return records, arrays


def unpack_paths(bank: PathBank, records: list[dict], arrays: Params, path: str | os.PathLike) -> None:
    """Add the runs that ``pack_paths`` serialised to ``bank``. Raises ``FormatError`` if they are not of its prior."""
    for i, record in enumerate(records):
        try:
            if record["outputs"] is not None:
                adopt_layout(bank.rivals[0], OutputLayout.from_json(record["outputs"]), path)
            latents = {site: arrays[f"{i}/{j}"] for j, site in enumerate(bank.model.prior, 2)}
            paths = Paths(latents, arrays[f"{i}/0"], arrays[f"{i}/1"], tuple(Failure(**x) for x in record["failures"]))
            if len({len(x) for x in (paths.settings, paths.records, *latents.values())}) > 1:
                raise ValueError("Its arrays differ in length.")
            check_drawn_from_prior(bank.model.prior, latents, paths.settings)
            bank.model._simulated.shapes.add(tuple(paths.records.shape[1:]))
            bank.add(paths, bool(record["across"]))
        except FormatError:
            raise
        except (LookupError, RuntimeError, TypeError, ValueError) as error:
            raise FormatError(f"The runs in {path} are damaged, or are not of this experiment. {error}") from error

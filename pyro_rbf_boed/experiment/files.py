"""Save a fitted surrogate, and load it again, as arrays and JSON. No code is stored."""

import os
from collections.abc import Mapping
from typing import Unpack

from ..errors import FormatError
from ..io.files import reading_arrays, write_arrays
from ..surrogate.alignment import Alignment
from ..surrogate.files import pack, pack_paths, unpack, unpack_paths
from ..surrogate.options import SurrogateKeywords, SurrogateOptions
from ..surrogate.paths import PathBank
from ..surrogate.regression_accuracy import check_prior_covered
from .experiment import Experiment

FORMAT, FORMAT_VERSION = "pyro-rbf-boed surrogate", 3
_OF_THE_MACHINE = "executor", "store", "workers", "timeout"


def _outline(experiment: Experiment) -> dict[str, object]:
    """The parameters' shapes and the design variables' names, which must match on loading."""
    shapes = {name: list(shape) for name, shape in experiment.prior.event_shapes.items()}
    return {"parameters": shapes, "design": list(experiment.bounds)} | ({"random": True} if experiment.random else {})


def _portable(options: Mapping[str, object]) -> dict:
    """Drop the machine-specific ``options``, since a file must not decide where simulations run or are stored."""
    return {name: x for name, x in options.items() if name not in _OF_THE_MACHINE}


def save_surrogate(experiment: Experiment, path: str | os.PathLike) -> None:
    """Write the fits of an experiment from ``with_surrogate``, as they now stand, to an ``.npz`` file."""
    if experiment.surrogate is None or not experiment.surrogate.fits:
        raise ValueError("There is nothing to save: the experiment has no surrogate, or it has met no design yet.")
    options, run = _portable(vars(experiment.surrogate.options)), experiment._one_run
    if type(options["alignment"]) is Alignment:
        options["alignment"] = None
    surrogate = experiment.surrogate
    records, arrays = pack_paths(surrogate) if isinstance(surrogate, PathBank) else pack(surrogate.fits.values())
    options = {name: x for name, x in options.items() if isinstance(x, int | float | str | None)}
    header = {"experiment": _outline(run), "fixed": run._constants_and_labels(), "options": options}
    write_arrays(path, FORMAT, FORMAT_VERSION, header | {"fits": records}, arrays)


def load_surrogate(experiment: Experiment, path: str | os.PathLike, **options: Unpack[SurrogateKeywords]) -> Experiment:
    """Return ``experiment`` with the surrogate saved at ``path``. Its simulator, if any, serves new designs.

    ``options`` must repeat any ``coordinates`` function or ``alignment`` that the surrogate was built
    with, and may add an ``executor``, ``workers``, a ``timeout`` or a ``store``.
    """
    with reading_arrays(path, FORMAT, FORMAT_VERSION) as (header, arrays):
        outline, records = header["experiment"], header["fits"]
        SurrogateOptions(**(saved := _portable(header["options"])))  # refuses what it does not know
    experiment, runs = experiment._one_run, experiment._runs  # a plan's surrogate is that of one run
    if outline != _outline(experiment):
        raise FormatError(f"{path} is for an experiment with {outline}, not {_outline(experiment)}.")
    if header.get("fixed", own := experiment._constants_and_labels()) != own:  # it is new in version 3
        raise FormatError(f"{path} is for an experiment with {header['fixed']}, not {own}.")
    saved.update(options)
    fast = experiment._without_known_outputs().with_surrogate(**saved)
    assert fast.surrogate is not None
    if isinstance(fast.surrogate, PathBank):
        unpack_paths(fast.surrogate, records, arrays, path)
    else:
        unpack(fast.surrogate, records, arrays, path)
        for fit in fast.surrogate.fits.values():
            check_prior_covered(fit)
    return fast._as_plan(runs)

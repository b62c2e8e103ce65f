"""Surrogates of simulators that Python cannot call, from results computed elsewhere."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.labels import numbered_runs
from .._utils.tensors import Labelled, Numbers, Params, as_float64, as_matrix, as_rows, take
from ..errors import FormatError, NotApplicableError, SimulationWarning
from ..io.files import TABLE_VERSION, check_version, write_table
from ..io.tables import Table, read_tables
from ..models.designs import flatten_design
from ..models.paths import LEAST_PATHS
from ..models.rivals import MODEL
from ..outputs.reading import read_batch
from ..simulation.failures import Piece, assemble
from ..simulation.seeds import SEED
from ..space.variables import split_rows
from ..surrogate import budget
from ..surrogate.alignment import Alignment
from ..surrogate.emulator.coordinates import Points
from ..surrogate.emulator.training_data import TrainingData
from ..surrogate.options import SurrogateKeywords
from ..surrogate.path_checks import REPEATS, check_drawn_from_prior, check_seeds_matter
from ..surrogate.paths import PathBank, Paths
from ..surrogate.repeats import check_replicates
from ..surrogate.surrogate import Surrogate
from .experiment import Experiment

_SEED = "seed"


def _check_one_run(experiment: Experiment) -> None:
    if experiment._runs is not None:
        raise NotApplicableError("Results from elsewhere are for one run. Read them first, and then call joint.")


def _settings(experiment: Experiment, designs: Labelled | None) -> Tensor:
    """The part ``[..., D]`` of ``designs`` that is simulated. With a readout they may leave out the rows."""
    if (selection := experiment._selection) is None:
        if designs is None:
            raise ValueError("Give the design of the runs.")
        return experiment.check_design(designs)
    if not (variables := split_rows(experiment.bounds)[0]):
        return torch.zeros(1).double()
    if designs is None:
        raise ValueError(f"Give the settings {list(variables)} of the runs.")
    with suppress(ValueError):
        return flatten_design(designs, variables, None, None)
    return selection.settings(experiment.check_design(designs))


def _shapes(experiment: Experiment) -> dict[str, torch.Size]:
    return experiment.prior.event_shapes | {name: x.shape for name, x in experiment.prior.constants.items()}


def _columns(experiment: Experiment) -> dict[str, list[str]]:
    """The table's columns for each site; a vector ``w`` becomes ``w_1``, ``w_2``, …"""
    _check_one_run(experiment)
    of_noise = {rival.site(name) for rival in experiment.rivals for name in rival.noise_parameters}
    shapes = {name: shape for name, shape in _shapes(experiment).items() if name not in of_noise}
    columns = {n: [f"{n}_{i + 1}" for i in range(shape.numel())] if shape else [n] for n, shape in shapes.items()}
    names = ["id", "format_version", *split_rows(experiment.bounds)[0], *[_SEED] * experiment.random]
    names += [name for group in columns.values() for name in group]
    if not experiment.bounds or len({name.lower() for name in names}) < len(names):
        raise ValueError(f"A plan needs the experiment's bounds, and distinct names for its columns: {names}.")
    return columns


def write_plan(
    experiment: Experiment,
    designs: Labelled | None,
    path: str | os.PathLike,
    num_simulations: int = 200,
    **options: Unpack[SurrogateKeywords],
) -> pd.DataFrame:
    """Write the simulations that a surrogate needs as CSV, to be run elsewhere, and return them.

    There is a row for each simulation: its ``id``, parameters and design. ``designs`` is ``[..., D]``,
    with ``num_simulations`` for each, or None to spread that many over the whole design box.

    With a readout the rows hold only the settings, and each run must return the whole record. A random simulator's
    rows also have a ``seed`` each, and it needs some thousands of them.
    """
    variables, columns, parts = split_rows(experiment.bounds)[0], _columns(experiment), []
    options["across_designs"] = is_spread = designs is None and bool(variables)
    surrogate = experiment.with_surrogate(num_simulations, **options).surrogate
    assert surrogate is not None
    for design in [None] if is_spread else torch.atleast_2d(_settings(experiment, designs)).flatten(0, -2).split(1):
        for index, (params, where) in enumerate(_planned(surrogate, design)):
            rival, part = experiment.rivals[index], {MODEL: [index] * len(where)} if experiment.model_names else {}
            for name, value in rival.arguments(params).items():
                part |= dict(zip([_SEED] if name == SEED else columns[rival.site(name)], as_rows(value).T.tolist()))
            parts.append(pd.DataFrame(part | dict(zip(variables, where.T.tolist()))))
    plan = pd.concat(parts, ignore_index=True)
    plan = plan[[*(name for group in columns.values() for name in group), *variables, *[_SEED] * experiment.random]]
    plan.insert(0, "id", range(1, len(plan) + 1))
    write_table(plan, path)
    return plan


def _planned(surrogate: Surrogate | PathBank, design: Tensor | None) -> list[Points]:
    """The inputs to simulate for each rival model: at the settings ``design`` [1, D], or with None over the box."""
    if isinstance(surrogate, Surrogate):
        fit = surrogate.new_fit(design)
        return [points for _, points in budget.plan(fit, budget.rounds(fit)[-1])]
    draws, where = surrogate.plan(None if design is None else design[0])
    which = draws[MODEL] if surrogate.model.model_names else torch.zeros(len(where))
    return [Points(x.own(draws) | {SEED: draws[SEED]}, where).take(which == i) for i, x in enumerate(surrogate.rivals)]


def _column(table: Table, name: str, path: str | os.PathLike) -> Tensor:
    names = [name.lower() for name in table.names]
    if name.lower() not in names:
        raise FormatError(f"{path} has no column {name!r}. Its columns are {table.names}.")
    return as_float64(table.values[:, names.index(name.lower())])


def _output_columns(table: Table, columns: list[int], path: str | os.PathLike) -> list[int]:
    """Indices of the ``columns`` of ``table`` that hold outputs, sorted by number if they are named y1, y2, …"""
    for i in table.labels.keys() & set(columns):
        cells = zip(table.lines, table.labels[i], table.values[:, i])
        if words := [(line, cell) for line, cell, value in cells if np.isnan(value) and re.search(r"\d", cell)]:
            raise FormatError(f"{path}, line {words[0][0]}: {words[0][1]!r} is not a number.")
    empty = [i for i in columns if np.isnan(table.values[:, i]).all()]
    if named := [table.names[i] for i in empty if not table.names[i].isdigit()]:
        raise FormatError(f"The columns {named} of {path} hold no numbers. Fill them or remove them.")
    columns = [i for i in columns if i not in empty]
    if not columns:
        raise FormatError(f"{path} has no columns of outputs.")
    stems = {i: table.names[i].lower().rstrip("0123456789") for i in columns}
    if len(set(stems.values())) == 1 and all(table.names[i][-1].isdigit() for i in columns):
        return sorted(columns, key=lambda i: int(table.names[i][len(stems[i]) :]))
    return columns


def read_results(
    experiment: Experiment, plan: str | os.PathLike, results: str | os.PathLike, **options: Unpack[SurrogateKeywords]
) -> Experiment:
    """Return the experiment with a surrogate fitted to the ``results`` of a ``plan`` from ``write_plan``.

    ``results`` is a table, in any row order, of the ``id`` and then the outputs. Columns copied from the
    plan are checked against it. An empty or NaN output marks a failed run. Missing and failed rows are
    reported in a ``SimulationWarning``. The header names the outputs, with ``c_1``, ``c_2``, … as one curve ``c``,
    unless it is only ``y1``, ``y2``, ….
    """
    asked, found, columns = read_tables(plan)[0], read_tables(results)[0], _columns(experiment)
    check_version(plan, _column(asked, "format_version", plan).max().item(), TABLE_VERSION)
    row_of = {number: row for row, number in enumerate(_column(asked, "id", plan).tolist())}
    has_index = found.names[0] == "1" and "id" in map(str.lower, found.names)  # as pandas writes by default
    if found.names[0] == "1" and not has_index:  # no header
        found = found._replace(names=["id", *found.names[1:]])
    ids = _column(found, "id", results).tolist()
    for line, number in zip(found.lines, ids):
        if number not in row_of:
            raise FormatError(f"{results}, line {line}: the plan has no id {number:g}.")
    rows, planned = [row_of[number] for number in ids], [name.lower() for name in asked.names]
    for name in (name for name in found.names if name.lower() in planned and name.lower() != "format_version"):
        if not torch.allclose(_column(found, name, results), _column(asked, name, plan)[rows], 1e-3, 0, True):
            raise FormatError(f"The column {name!r} of {results} differs from the plan's. Are they from one run?")
    kept = [i for i, name in enumerate(found.names) if name.lower() not in planned and (i or not has_index)]
    kept = [i for i in kept if i not in found.labels or np.isfinite(found.values[:, i]).any()]  # not remarks
    outputs = found.values[:, kept := _output_columns(found, kept, results)]

    first: dict[int, int] = {}
    for index, row in enumerate(rows):
        earlier = outputs[first.setdefault(row, index)]
        if not np.isfinite(earlier).all():
            first[row] = index  # a second try
        elif np.isfinite(outputs[index]).all() and not np.allclose(earlier, outputs[index], 1e-6, 0):
            raise FormatError(f"{results} has two different results for id {ids[index]:g}.")
    missing = [f"{number:g}" for number, row in row_of.items() if row not in first]
    failed = [f"{ids[i]:g}" for i in first.values() if not np.isfinite(outputs[i]).all()]
    for what, numbers in (("are missing", missing), ("failed", failed)):
        if numbers:
            message = f"{len(numbers)} of {len(row_of)} planned runs {what} in {results}: ids {', '.join(numbers)}."
            warn(message, SimulationWarning)

    order = sorted(first)

    def gather(names: Iterable[str]) -> Tensor:
        return torch.stack([_column(asked, name, plan) for name in names], 1)[order]

    params = {n: gather(names).reshape(-1, *_shapes(experiment)[n]) for n, names in columns.items()}
    named = _by_header([found.names[i] for i in kept], as_float64(outputs[[first[row] for row in order]]))
    variables = split_rows(experiment.bounds)[0]
    return surrogate_from_arrays(experiment, params, gather(variables) if variables else None, named, **options)


def _by_header(header: list[str], outputs: Tensor) -> Tensor | dict[str, Tensor]:
    """Name the columns of ``outputs`` [N, T] by the ``header``, joining ``c_1``, ``c_2``, … into one output ``c``.

    The tensor is returned unchanged if the header only numbers the columns, or if it repeats a name.
    """
    groups = numbered_runs(header)
    named = {name: outputs[:, at if at[1:] else at[0]] for name, at in groups}
    is_numbered = all(re.fullmatch(r"y?_?\d*", name, re.IGNORECASE) for name in header)
    return outputs if is_numbered or len(named) < len(groups) else named


def surrogate_from_arrays(
    experiment: Experiment,
    params: Mapping[str, Numbers],
    design: Labelled | None,
    outputs: Labelled,
    **options: Unpack[SurrogateKeywords],
) -> Experiment:
    """Return the experiment with a surrogate fitted to simulations that already exist.

    Args:
        params: each ``[N, *event]``.
        design: ``[D]`` or ``[N, D]``. If most rows have a design of their own, one surrogate spans them. With a
            readout it is the settings alone, or None if there are none.
        outputs: ``[N, T]``, with NaN for failed runs; or by name, as a dict or a DataFrame. With a readout they
            are whole records.
        options: see ``SurrogateOptions``. The experiment's simulator, if it has one, serves new designs.
    """
    _check_one_run(experiment)
    rows, designs, batch = experiment.prior.flatten(
        {**experiment.idle_parameters, **params}, _settings(experiment, design)
    )
    values, layout = read_batch(outputs, len(designs))
    if experiment.readout is not None and layout is None and values.dim() == 2:
        size = experiment.readout.size  # a table holds a record row after row
        values = values.unflatten(1, (size, -1)) if values.shape[1] > size and not values.shape[1] % size else values
    if len(batch) != 1 or values.shape[:1] != batch:
        raise ValueError(
            f"The inputs have batch shape {list(batch)} and the outputs {list(values.shape)}, not [N] and [N, T]."
        )
    if experiment.random:
        return _with_bank(experiment, rows, designs, Piece(torch.arange(len(designs)), values, layout=layout), options)
    distinct, group = designs.unique(dim=0, return_inverse=True)
    defaults: SurrogateKeywords = {"across_designs": len(distinct) > len(designs) / 2}
    if any(hasattr(rival.simulator, "alignment") for rival in experiment.rivals):
        defaults["alignment"] = Alignment()  # these are outputs, not what the simulator's alignment would run
    fast = experiment._without_known_outputs().with_surrogate(**defaults | options)
    surrogate = fast.surrogate
    assert isinstance(surrogate, Surrogate)
    for index in [None] if surrogate.options.across_designs else range(len(distinct)):
        fit = surrogate.new_fit(None if index is None else distinct[index, None])
        for choice, learner in enumerate(fit):
            rival, least = learner.domain.rival, learner.domain.least_size
            chosen = torch.ones_like(group, dtype=torch.bool) if index is None else group == index
            chosen = chosen & (rows[MODEL] == choice) if rival.name else chosen
            points = Points(take(rival.own(rows), chosen), designs[chosen])
            if points.size < least:
                what = f"{rival.name or 'The surrogate'} needs at least {least} simulations"
                raise ValueError(f"{what} at the design {distinct[index or 0].tolist()}, and has {points.size}.")
            piece = Piece(
                torch.arange(points.size), values[chosen] if rival.selection else as_rows(values[chosen]), layout=layout
            )
            results, failures = assemble([piece], *points, None, rival.outputs)
            if rival.selection is not None:
                rival.selection.check_record(results.shape[1:])
            with surrogate.private():
                learner.learn(TrainingData(points, results, tuple(failures)))
                check_replicates(learner.emulator)
        surrogate.adopt(fit)
    return fast


def _with_bank(
    experiment: Experiment, params: Params, designs: Tensor, runs: Piece, options: SurrogateKeywords
) -> Experiment:
    """Give a random ``experiment`` a ``PathBank`` of ``runs`` at ``params`` [N, *event] and ``designs`` [N, D]."""
    fast = experiment._without_known_outputs().with_surrogate(**options)
    bank = fast.surrogate
    assert isinstance(bank, PathBank)
    records, failures = assemble([runs], params, designs, None, fast._simulated)
    if fast._selection is not None:
        fast._selection.check_record(records.shape[1:])
    fresh = bank.draw(len(designs))  # for the noise's parameters, and for those of rival models that were not run
    latents = {
        site: fresh[site] if site in fast.idle_parameters else x.where(~x.isnan(), fresh[site]).to(fresh[site])
        for site, x in params.items()
    }
    check_drawn_from_prior(fast.prior, latents, designs)
    pairs = torch.cat([as_matrix(latents), designs], 1)[: 2 * REPEATS]
    if pairs[::2].equal(pairs[1::2]):  # as a plan begins
        check_seeds_matter(as_rows(records))
    group = designs.unique(dim=0, return_inverse=True)[1]
    across = bool(options.get("across_designs") or group.bincount().min() < LEAST_PATHS) and bool(group.any())
    # In the order that they came, the runs might be sorted or grouped, and so would the folds.
    order = torch.randperm(len(designs), generator=torch.Generator().manual_seed(0))
    for index in range(1 if across else int(group.max()) + 1):
        rows = order if across else order[group[order] == index]
        elsewhere = [] if across else designs[group != index].unique(dim=0).tolist()
        own = tuple(x for x in failures if x.design not in elsewhere)
        bank.add(Paths(take(latents, rows), designs[rows], records[rows], own), across)
    return fast

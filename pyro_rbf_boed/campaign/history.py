"""The record of a campaign's steps, and its table."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from .._utils.labels import side_by_side
from .._utils.tensors import as_float64, as_rows, element_names
from ..distributions.circle import on_a_line
from ..inference.particles import ParticlePosterior
from ..models.experiment_model import OBSERVATION
from ..space.labels import decode_design
from ..space.variables import Ranges

Summary: TypeAlias = dict[str, list[float]]
"""Each parameter's 2.5% point, median, 97.5% point and standard deviation; and each rival model's probability."""


class Step(NamedTuple):
    """The record of one call of ``tell``, which took in ``size`` observations."""

    size: int
    expected_gain: float  # NaN unless the designs were those proposed
    surprising: bool
    log_evidence: float
    summary: Summary


def summarise(posterior: ParticlePosterior) -> Summary:
    """Quantiles and standard deviations of the parameters, and the rival models' probabilities, as a ``Summary``."""
    found, levels = {}, as_float64([0.025, 0.5, 0.975])
    for rival, particles, weight in zip(posterior.joint.rivals, posterior.particles, posterior.log_joint.softmax(0)):
        if rival.name:
            found[rival.name] = [float(weight)]
        for name, x in particles.params.items():
            site = f"{rival.name}.{name}" if rival.name else name
            for label, column in zip(element_names(site, x), as_rows(on_a_line(rival.supports[name], x.double())).T):
                found[label] = [*column.quantile(levels).tolist(), float(column.std())]
    return found


def tabulate(steps: Sequence[Step], posterior: ParticlePosterior, variables: Ranges) -> pd.DataFrame:
    """A table with a row for each observation: its step, design and values, and the posterior after that step."""
    rows: list[dict] = []
    data, experiment = posterior.data, posterior.joint.experiment
    for number, step in enumerate(steps, 1):
        assert data is not None
        after = {"expected_gain": step.expected_gain, "surprising": step.surprising, "log_evidence": step.log_evidence}
        for name, x in step.summary.items():
            after |= {f"{name} probability": x[0]} if len(x) == 1 else {f"{name} median": x[1], f"{name} sd": x[3]}
        for index in range(len(rows), len(rows) + step.size):
            seen = {site: y[index] for site, y in data.values.items()}
            if experiment is not None and experiment._outputs.named(len(seen[OBSERVATION])):
                seen = experiment.named_outputs(seen[OBSERVATION])
            cells, design = {name: y.squeeze(0).tolist() for name, y in seen.items()}, data.designs[index]
            rows.append(side_by_side({"step": number}, decode_design(design, variables), cells, after, priority=[1, 2]))
    return pd.DataFrame(rows)

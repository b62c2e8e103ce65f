"""The record of a campaign's steps, and its table."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from torch import Tensor

from .._utils.labels import side_by_side
from .._utils.tensors import Params, as_float64, as_matrix, element_names
from ..distributions.circle import on_a_line
from ..inference.weighted import WeightedPosterior
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..space.labels import decode_design
from ..space.variables import Ranges

Summary: TypeAlias = dict[str, list[float]]
"""Each parameter's 2.5% point, median, 97.5% point and standard deviation; and each rival model's probability."""
_LEVELS = 0.025, 0.5, 0.975


class Step(NamedTuple):
    """The record of one call of ``tell``, which took in ``size`` observations."""

    size: int
    expected_gain: float  # NaN unless the designs were those proposed
    surprising: bool
    log_evidence: float
    summary: Summary


class Memory(NamedTuple):
    """The state that a campaign carries between steps beside its posterior: search starts, warnings and misfits."""

    finalists: Tensor | None = None
    """The best designs ``[k, D]`` of the last search before this step; None if the particles have moved since."""
    proposed: Tensor | None = None
    """The best designs of this step's search: None before it, and no rows if the next must not resume from them."""
    last_gain: float = math.inf
    """For a random simulator, the best gain that the last search found, in nats."""
    warned: Sequence[str] = ()
    """The kinds of warning that have been issued, of those that are issued only once."""
    misfits: Mapping[str, str] = MappingProxyType({})
    """What ``find_misfits`` last returned."""

    def after_update(self, has_moved: bool) -> "Memory":
        """The memory for the next step. No finalists are kept if the update ``has_moved`` the particles."""
        kept = self.finalists if self.proposed is None else self.proposed
        return self._replace(finalists=None if has_moved or kept is None or not len(kept) else kept, proposed=None)

    @classmethod
    def from_json(cls, content: Sequence) -> "Memory":
        """Rebuild a ``Memory`` from a list of its fields, in which tensors are lists."""
        finalists, proposed = (None if x is None else as_float64(x) for x in content[:2])
        return cls(finalists, proposed, float(content[2]), list(content[3]), dict(content[4]))


class _Columns(NamedTuple):
    """The C scalar parameters of one rival model's N particles, each in rising order."""

    labels: list[str]
    values: np.ndarray  # [C, N]
    order: np.ndarray  # [C, N], the particle that each value is of

    @classmethod
    def of(cls, rival: JointModel, params: Params) -> "_Columns":
        labels = [
            y for name, x in params.items() for y in element_names(f"{rival.name}.{name}" if rival.name else name, x)
        ]
        x = as_matrix({name: on_a_line(rival.supports[name], x.double()) for name, x in params.items()}).T.numpy()
        return cls(labels, np.take_along_axis(x, order := x.argsort(1), 1), order)

    def summary(self, weights: np.ndarray) -> Summary:
        weights = weights[self.order]
        centred = self.values - (weights * self.values).sum(1, keepdims=True)
        rows = zip(self.labels, self.values, weights.cumsum(1), np.sqrt((weights * centred**2).sum(1)).tolist())
        return {label: [*x[below.searchsorted(_LEVELS)].tolist(), sd] for label, x, below, sd in rows}


def summarise(posterior: WeightedPosterior) -> Summary:
    """Quantiles and standard deviations of the parameters, and the rival models' probabilities, as a ``Summary``."""
    found, rivals = {}, posterior.joint.rivals
    if "columns" not in posterior.memo:
        posterior.memo["columns"] = [_Columns.of(rival, x.params) for rival, x in zip(rivals, posterior.particles)]
    for index, columns in enumerate(cast(list[_Columns], posterior.memo["columns"])):
        if rivals[index].name:
            found[rivals[index].name] = [float(posterior.log_joint.softmax(0)[index])]
        found |= columns.summary(posterior.log_weights[index].exp().numpy())
    return found


def tabulate(steps: Sequence[Step], posterior: WeightedPosterior, variables: Ranges) -> pd.DataFrame:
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

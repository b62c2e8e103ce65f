"""What a search returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.labels import side_by_side
from .._utils.tensors import Labelled, as_float64
from ..eig.criterion import Evaluation, as_scores
from ..eig.readout_criterion import ReadoutCriterion
from ..eig.result import NINE_IN_TEN, EIGEstimate, format_eig
from ..errors import EstimateWarning
from ..experiment.experiment import Experiment
from ..optim.criterion import Criterion, History
from ..optim.landscape import GaussianProcessScore, predict
from ..plots import plot_readout, plot_search
from ..simulation.context import run_context
from ..simulation.failures import MAX_FAILED_SHARE
from ..space.design_space import DesignSpace
from ..space.labels import encode_designs, name_design
from ..space.variables import Choice, Row
from ..surrogate.accuracy import TRUSTED_EIG_ERROR
from ..surrogate.refined_error import excess_errors
from .strategy import STRATEGIES
from .ties import Ties, find_ties

SHARED_ERROR = 0.25
"""The share of a standard error that is left in a difference between designs, under common random numbers."""
_AT_BOUND = 0.005  # of a variable's range
# As set on benchmarks/ties.py, with seeds that it does not report:
_MISLEADING_SHARE = 0.5  # of the gap between the score that was climbed and the EIG, by which it may misrank designs
_MISMATCH, _CLEAR_GAIN = 0.6, 0.15  # nats: that gap, and what an untried design may gain, in a search that converged
_MOST_SPANS = 12  # free variables, past which the remarks do not list the ties


def as_history(evaluations: Sequence[Evaluation]) -> History:
    """Evaluations as flat designs ``[n, D]`` and their scores, which are NaN where there is no estimate."""
    designs = torch.stack([design.double().flatten() for design, _ in evaluations])
    values, errors = as_scores([eig for _, eig in evaluations])
    return History(designs, values, SHARED_ERROR * errors)


class ProxySearch(NamedTuple):
    """The record of a search that maximised a cheap proxy for the EIG, as ``DesignResult.climb`` holds it.

    The proxy is usually the Fisher EIG, or for a random simulator the Barber–Agakov bound. Only the best designs under
    the proxy, the finalists, have their EIG estimated and appear in the result's ``history``.

    Attributes:
        score: the proxy, as a function from flat designs ``[K, D]`` to values and standard errors ``[K]`` in nats.
            After a local search it is a Gaussian process model of the proxy, or None if none was fitted.
        fisher: the criterion that scores a readout's rows: the prior-averaged Fisher EIG, or the bound on a random
            simulator's runs. It is None where there is none, and may be set for a design without a readout too.
        designs: the end points ``[n, D]`` of the search's starts, best first; after a local search, the designs that
            its Bayesian optimisation scored.
        doubt: why the search may have missed the highest peak; empty if there is no reason to think so.
        is_model: whether ``score`` is a regression on a random simulator's runs, which is free to evaluate anywhere.
    """

    score: Criterion | None
    fisher: Criterion | None
    designs: Tensor
    doubt: str
    is_model: bool = False


@dataclass(frozen=True, repr=False)
class DesignResult:
    """The result of ``optimize_design`` or ``ascend_design``: the best design found, and every evaluation made."""

    design: Tensor
    """The best design: ``[D]`` in the order of the bounds, or in the shape of a candidate. Integers stay integers."""
    eig: EIGEstimate
    """The estimate of the EIG at ``design``, in nats."""
    history: list[Evaluation]
    """The evaluations in order. With a budget, their estimates and bounds are shifted onto the scale of ``eig``."""
    num_simulations: int
    """The number of true simulations behind the whole search."""
    space: DesignSpace
    """The space that was searched: the variables, with their bounds, fixed values and constraints."""
    surrogate_error: float | None = None
    """After a search with a budget, the surrogate's part of ``error``: a 90% bound, in nats."""
    experiment: Experiment | None = None
    """After a search with a budget, the ``Experiment`` on the search's surrogate, which simulates no more.

    After a local search it has fits at the finalists only, and simulates to fit any other design.
    """
    strategy: str = "bayes"
    """The search that was made, as the ``strategy`` of ``optimize_design`` names it."""
    climb: ProxySearch | None = None
    """The record of any search on a proxy criterion, after which ``history`` holds only the finalists; or None."""
    output_errors: tuple[float, ...] = ()
    """After a search with a budget, the surrogate's leave-one-out error at each evaluation, in noise units."""

    @classmethod
    def best_of(cls, history: list[Evaluation], num_simulations: int, space: DesignSpace) -> "DesignResult":
        """The result for the highest estimate in ``history``. Common random numbers make them comparable."""
        design, eig = history[as_history(history).incumbent]
        assert eig is not None
        return cls(design, eig, history, num_simulations, space)

    @property
    def named_design(self) -> dict[str, object]:
        """The best design by name, as floats, ints and options, with any rows as a list under ``"readout"``."""
        return name_design(self.design, self.space.variables)

    @property
    def readout(self) -> Tensor | list[str] | None:
        """The chosen rows of the readout's ``at``: times ``[n]``, places ``[n, d]`` or names; None without one.

        A plan has those of each run, along a first axis.
        """
        if (readout := self.space.rules) is None:
            return None
        levels = self._flat[self.space.is_row]
        rows = readout.rows(self.space.runs.split(levels) if self.space.runs else levels)
        return np.array(readout.names, object)[rows.numpy()].tolist() if readout.names else readout.at[rows]

    @property
    def error(self) -> float:
        """The error of ``eig`` in nats, at about 90%: Monte Carlo error, ``surrogate_error`` and the bounds' gap."""
        return self._resolution + float((self.eig.upper - self.eig.lower).nan_to_num(0, 0))

    @property
    def _resolution(self) -> float:
        """The least difference in EIG, in nats, that the search can detect: ``error`` without the bounds' gap."""
        return math.hypot(NINE_IN_TEN * float(self.eig.stderr), self.surrogate_error or 0.0)

    @property
    def ties(self) -> dict[str, tuple[object, ...]]:
        """The designs that cannot be told from the best: each free variable's lowest and highest, or its options.

        If the search has ``converged``, they hold the true best about nine times in ten.
        """
        rows, found = [self.space.named(design) for design in self._ties.designs.sort(0).values.unique(dim=0)], {}
        for name, is_free in zip(self.space.names, self.space.free):
            values = tuple(dict.fromkeys(row[name] for row in rows))
            if is_free:
                found[name] = values if self._is_unordered(name) else (values[0], values[-1])
        return found

    @property
    def converged(self) -> bool:
        """False if there is reason to think that a clearly better design was missed. ``remarks`` gives the reason."""
        return not self._doubt

    @cached_property
    def _doubt(self) -> str:
        """Why a clearly better design may have been missed, as a clause; empty if the search has converged."""
        tried, candidates = {tuple(x.double().flatten().tolist()) for x, _ in self.history}, self.space.candidates
        if not self.space.dimension or (candidates is not None and tried.issuperset(map(tuple, candidates.tolist()))):
            return ""
        if self.climb is not None and (self.climb.doubt or self.strategy != "local"):
            return self.climb.doubt
        if self._mismatch > _MISMATCH:
            return f"the score that it climbed is {self._mismatch:.1f} nats from the EIG, so it may have misled"
        if (gain := self._ties.could_gain) > max(self._resolution, _CLEAR_GAIN):
            return f"a design that it did not try may be {gain:.2g} nats better"
        return ""

    @cached_property
    def _mismatch(self) -> float:
        """How far, in nats, the score that was climbed lies from the EIG at the best design."""
        if self.climb is None or self.climb.score is None:
            return 0.0
        with run_context(0):
            return float((self.climb.score(self._flat[None]).value - float(self.eig)).abs().nan_to_num(0))

    @cached_property
    def _ties(self) -> Ties:
        judged, tolerance = as_history(self.history), self._resolution + _MISLEADING_SHARE * self._mismatch
        if not self.space.dimension:
            return Ties(self._flat[None], 0.0)
        seen = judged.designs if self.climb is None else torch.cat([judged.designs, self.climb.designs])
        rows, is_model = (
            self.climb and self.climb.fisher,
            self.climb is None or self.climb.is_model or self.strategy == "local",
        )
        with run_context(0):
            found = find_ties(self.space, self._score, rows or self._score, self._flat, seen, tolerance, is_model)
        level = judged.designs[judged.value >= judged.value[judged.incumbent] - self._resolution]
        return found._replace(designs=torch.cat([found.designs, self.space.with_sorted_rows(level)]))

    @property
    def _flat(self) -> Tensor:
        return self.design.double().flatten()

    def _is_unordered(self, name: str) -> bool:
        variable = self.space.variables[name]
        return isinstance(variable, Choice) and (variable._is_indexed or not isinstance(variable, Row))

    @property
    def on_bounds(self) -> dict[str, str]:
        """The variables that the best design has at their ``"lower"`` or ``"upper"`` bound. Beyond may be better."""
        space, unit = self.space, self.space.to_unit(self._flat).tolist()
        free = [name for name, is_free in zip(space.names, space.free) if is_free]
        ends = [(name, x) for axis, (name, x) in enumerate(zip(free, unit)) if axis not in space.choices]
        ends = [(name, x) for name, x in ends if not self._is_unordered(name)]
        return {name: "lower" if x < 0.5 else "upper" for name, x in ends if min(x, 1 - x) <= _AT_BOUND}

    @property
    def simulated(self) -> Tensor | None:
        """The designs ``[N, D]`` of the true simulations behind ``experiment``; None without one, and for a plan."""
        if self.experiment is None or self.experiment.surrogate is None or self.space.runs is not None:
            return None
        return self.experiment.surrogate.simulated

    @cached_property
    def _score(self) -> Criterion:
        """The proxy criterion that the search climbed, or else a Gaussian process through its evaluations."""
        if self.climb is not None and self.climb.score is not None:
            return self.climb.score
        with seeded(0):
            return GaussianProcessScore(self.space, as_history(self.history), self._further_errors)

    @property
    def _further_errors(self) -> Tensor:
        """The standard error ``[n]`` in nats that each evaluation has because the surrogate is cruder there."""
        if not self.output_errors:
            return torch.zeros(len(self.history))
        best = as_history(self.history).incumbent
        return excess_errors(as_float64(self.output_errors), best, self.surrogate_error or 0.0) / 2

    def landscape(self, designs: Labelled) -> Tensor:
        """The approximate EIG ``[...]`` in nats at designs ``[..., D]``, from what the search has learned.

        It is the mean of a Gaussian process through the evaluations. If the search climbed a proxy criterion, it is
        that proxy instead, shifted to agree with ``eig`` at the best design. After a local search it is a model of the
        proxy, and warns where that model's standard error is over 0.1 nats.
        """
        designs, shape = as_float64(encode_designs(designs, self.space.variables)), self.space.shape
        designs = designs.flatten(-len(shape)) if designs.shape[-len(shape) :] == shape else designs
        if isinstance(self._score, GaussianProcessScore):
            return predict(self.space, self._score.gp, designs)[0]
        with run_context(0):
            values, errors = self._score(torch.cat([self._flat[None], designs.reshape(-1, shape.numel())]))
        if self.strategy == "local" and (error := float(errors.nan_to_num(0).max())) > TRUSTED_EIG_ERROR:
            message = (
                f"The local search tried no design near some of these, so the landscape may be off by {error:.2g} nats"
            )
            warn(f"{message} or more there. Use estimate_eig.", EstimateWarning)
        return (values[1:] - values[0] + float(self.eig)).view(designs.shape[:-1])

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each evaluation, in order. A column whose name a design variable has gets an underscore."""
        columns = {"eig": "value", "stderr": "stderr", "lower": "lower", "upper": "upper"}
        counts = {"simulations": "num_simulations", "failed": "num_failed"}
        return pd.DataFrame(
            side_by_side(
                self.space.named(design),
                {column: float(getattr(eig, name, math.nan)) for column, name in columns.items()},
                {column: getattr(eig, name, None) for column, name in counts.items()},
            )
            for design, eig in self.history
        )

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the ``landscape`` over one or two free variables, or else the search's progress. Returns the figure.

        After a search for a readout, it shows the chosen rows on the prior's curves or on the map, and the EIG against
        how many of them are read.
        """
        if not isinstance(fisher := self.climb and self.climb.fisher, ReadoutCriterion) or ax is not None:
            return plot_search(self, ax)
        design, selection = self.design.double(), fisher.selection
        records = fisher.records(design)
        columns = selection.columns(torch.arange(selection.readout.size)[:, None], records.shape[1])
        layout = selection.record.named(records.shape[1])
        names = [x.name for x in layout.outputs for _ in range(x.size // len(columns))] if layout else []
        gains = fisher.by_count(design)
        return plot_readout(
            selection.readout, selection.rows(design), records[:, columns], names, gains, float(self.eig), fisher.label
        )

    def remarks(self) -> list[str]:
        """Sentences on the designs that tie with the best, the bounds that it touches, failures and convergence."""
        spans, rows = [], []
        for name, values in (
            self.ties if 0 < self.space.dimension <= _MOST_SPANS or self.space.readout else {}
        ).items():
            link = " or " if self._is_unordered(name) else " to "
            span = link.join(dict.fromkeys(self.space.text(name, x) for x in values))
            if self.space.names.index(name) < self.space.num_settings:
                spans.append(f"{name} {span}")
            elif not self._is_unordered(name):
                rows.append(span)
        lines = [f"Designs that cannot be told from it lie within {', '.join(spans)}."] if spans else []
        if any(" to " in span for span in rows):
            lines.append(f"One at a time, its rows can move at no clear loss within: {'; '.join(rows)}.")
        settings = self.space.names[: self.space.num_settings]
        at_zero = [x for x, value in zip(self.space.names, self._flat) if value == 0]  # a dose or a time goes no lower
        sides = {x: side for x, side in self.on_bounds.items() if side == "upper" or x not in at_zero}
        ends = (f"the {side} bound of {x if x in settings else 'the readout'}" for x, side in sides.items())
        if touched := list(dict.fromkeys(ends)):
            touched = touched if len(touched) <= 3 else [f"bounds of {len(touched)} variables"]
            lines.append(f"It lies on {' and '.join(touched)}, so a wider range may hold a better one.")
        if self.eig.failed_share > MAX_FAILED_SHARE / 2:
            lines.append(f"The simulator fails on {self.eig.failed_share:.0%} of the prior there, near the limit.")
        return lines + self._convergence()

    def _convergence(self) -> list[str]:
        return [f"The search has not converged: {self._doubt}."] if self._doubt else []

    def __repr__(self) -> str:
        eig, on_budget = self.eig, self.surrogate_error is not None
        error = self.error if on_budget else float(eig.stderr)
        value = format_eig(float(eig), error, float(eig.lower), float(eig.upper), not eig.warnings)
        note = ", with the surrogate's error" if on_budget and not eig.warnings else ""
        counts = f"({len(self.history)} design{'s' * (len(self.history) != 1)}, {self.num_simulations:,} simulations)"
        counts += f", by {STRATEGIES[self.strategy]}"
        summary = f"{self.space.describe(self.design)}: EIG {value} nats{note} {counts}"
        return "\n".join([summary, *(self.remarks() if on_budget else self._convergence())])

"""The choice of which rows of a simulated record to read, and the rules that such a choice must meet."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial import KDTree
from torch import Tensor

from .._utils.tensors import Numbers, as_float64, check_count

_CLOSE = 1e-6  # relative: a time that was typed, or kept in float32, still finds its row
_PACKING_SECONDS = 10.0


class Readout:
    """Which ``count`` rows of one simulated record to measure: sampling times, sensors' places, wavelengths or species.

    The simulator returns the whole record, with a value or a row of values for each of the K rows of ``at``. Choosing
    among those costs no further simulations. The design is the experiment's settings, if it has any, and then the
    chosen rows: their values if ``at`` is a list of numbers, and otherwise their indices.

    Args:
        count: how many rows to choose.
        at: distinct times ``[K]``, places ``[K, 2]`` or ``[K, 3]``, or names.
        min_gap: the least distance between two different rows that are read, in the units of ``at``.
        replace: whether a row may be read more than once, each time with fresh noise.
        taken: rows that every observation reads as well. Their readings come first, and the gap applies to them.
        forbidden: rows that may not be chosen. These and ``taken`` are entries of ``at``, or a mask ``[K]``.
        cost: the cost ``[K]`` of reading each row, in any unit.
        max_cost: the most that the chosen rows may cost together. It goes with ``cost``.

    Raises:
        ValueError: if no choice of rows meets the rules.

    >>> Readout(2, at=[0.5, 1.0, 2.0], min_gap=1.5).example
    tensor([0, 2])
    """

    def __init__(
        self,
        count: int,
        at: Numbers | Sequence[str],
        min_gap: float = 0.0,
        replace: bool = False,
        *,
        taken: Numbers | Sequence[str] = (),
        forbidden: Numbers | Sequence[str] = (),
        cost: Numbers | None = None,
        max_cost: float | None = None,
    ) -> None:
        check_count("count", count)
        self.count, self.min_gap, self.replace = count, float(min_gap), replace
        entries = at.tolist() if hasattr(at, "tolist") else at
        is_named = isinstance(entries, Sequence) and all(isinstance(x, str) for x in entries)
        self.names = tuple(cast(Sequence[str], entries)) if is_named else ()
        self.at = torch.arange(len(self.names)).double() if is_named else as_float64(cast(Numbers, entries))
        """The rows' times ``[K]`` or places ``[K, d]``. For rows that have ``names``, it holds their indices."""
        if self.at.dim() not in (1, 2) or len(self.at) < 2 or self.at[0].numel() > 3 or not self.at.isfinite().all():
            raise ValueError(
                f"at must hold two or more finite times [K] or places [K, 1 to 3], not {list(self.at.shape)}."
            )
        if len(set(self.options)) < self.size:
            raise ValueError("The rows of at must be distinct. For several readings at one, use replace=True.")
        if not 0 <= self.min_gap < math.inf or (is_named and self.min_gap):
            raise ValueError(f"min_gap must be a distance of at least 0 between times or places, not {min_gap!r}.")
        self._points = self.at.view(self.size, -1)
        ordered, self._order = self._points[:, 0].sort()
        self._midpoints = (ordered[1:] + ordered[:-1]) / 2
        self.taken = self._given(taken)
        self.is_forbidden = torch.zeros(self.size, dtype=torch.bool).index_fill(0, self._given(forbidden), True)
        self.is_open = ~self.is_forbidden & ~self._clashes(self.taken[:, None], torch.arange(self.size)).any(0)
        """A mask ``[K]`` of the rows that are not forbidden, and do not clash with one that is taken."""
        if (cost is None) != (max_cost is None):
            raise ValueError("Give cost and max_cost together: what each row costs, and what all the chosen ones may.")
        self.cost = torch.zeros(self.size).double() if cost is None else as_float64(cost)
        self.max_cost = math.inf if max_cost is None else float(max_cost) * (1 + 1e-12)
        if self.cost.shape != (self.size,) or not ((self.cost >= 0) & self.cost.isfinite()).all():
            raise ValueError(f"cost must give a finite number of at least 0 for each of the {self.size} rows.")
        if math.isnan(self.max_cost):
            raise ValueError("max_cost must be a number, not NaN.")
        self.example = self._find_example()
        """The indices ``[count]`` of rows that meet the rules, evenly spread if that is allowed."""

    @property
    def size(self) -> int:
        """The number of rows in the record, K."""
        return len(self.at)

    @property
    def options(self) -> tuple[object, ...]:
        """Each row as a name, a number or a tuple of coordinates."""
        return self.names or tuple(tuple(x) if isinstance(x, list) else x for x in self.at.tolist())

    @property
    def levels(self) -> Tensor:
        """The number ``[K]`` that stands for each row in a design."""
        return self.at if self.at.dim() == 1 else torch.arange(self.size).double()

    def find(self, entries: object) -> Tensor:
        """The indices ``[...]`` of some ``entries`` of ``at``: names, times ``[...]`` or places ``[..., d]``."""
        if self.names:
            names = np.array(entries, object)
            if unknown := [name for name in names.flat if name not in self.names]:
                raise ValueError(f"{unknown[0]!r} is not among the readout's rows, {list(self.names)}.")
            return torch.tensor(list(map(self.names.index, names.flat)), dtype=torch.long).view(names.shape)
        points = as_float64(cast(Numbers, entries)).detach()
        points = points[..., None] if self.at.dim() == 1 else points
        if points.shape[-1:] != self._points.shape[1:]:
            raise ValueError(f"A place has {self._points.shape[1]} coordinates. Give indices only in a plain list.")
        if self.at.dim() == 1:  # several times quicker than the tree
            rows = self._nearest(points[..., 0])
        else:
            rows = torch.as_tensor(KDTree(self._points.numpy()).query(points.numpy())[1])
        if (
            missed := ~(
                (self._points[rows] - points).norm(dim=-1) <= _CLOSE * points.norm(dim=-1) + 1e-12 * self.at.abs().max()
            )
        ).any():
            nearest = self.options[int(rows[missed][0])]
            raise ValueError(f"{points[missed][0].squeeze().tolist()} is not a row of at. The nearest is {nearest}.")
        return rows

    def rows(self, levels: Tensor, nearest: bool = False) -> Tensor:
        """The indices ``[..., n]`` of the rows that a design's ``levels`` [..., n] stand for, or are ``nearest`` to."""
        if self.at.dim() == 1 and not self.names:
            return self._nearest(levels) if nearest else self.find(levels)
        if nearest:
            return levels.round().clamp(0, self.size - 1).long()
        if not ((levels == levels.round()) & (levels >= 0) & (levels < self.size)).all():
            raise ValueError(f"A design holds these rows as indices from 0 to {self.size - 1}. Or give them by name.")
        return levels.long()

    def allows(self, rows: Tensor) -> Tensor:
        """A mask ``[N]`` of the choices of ``rows`` [N, count] that meet the rules."""
        if self._points.shape[1] == 1:  # along a line, only neighbours need comparing
            ordered = rows.gather(1, self._points[rows, 0].argsort(1))
            clashes = self._clashes(ordered[:, 1:], ordered[:, :-1]).any(1)
        else:
            clashes = self._clashes(rows[:, :, None], rows[:, None]).triu(1).flatten(1).any(1)
        return self.is_open[rows].all(1) & ~clashes & (self.cost[rows].sum(1) <= self.max_cost)

    def sample(self, count: int) -> Tensor:
        """Draw ``count`` random choices of rows that meet the rules, as sorted indices ``[count, self.count]``.

        Rows are picked one at a time. A choice that cannot be completed is replaced by ``example``.
        """
        every, rows = torch.arange(self.size), torch.empty(count, 0, dtype=torch.long)
        is_free, cheapest = self.is_open.expand(count, -1), self.cost[self.is_open].min()
        for left in reversed(range(self.count)):
            room = self.max_cost - self.cost[rows].sum(1, keepdim=True) - left * cheapest
            picks = torch.rand(count, self.size).masked_fill(~is_free | (self.cost > room), -1).argmax(1, keepdim=True)
            rows, is_free = torch.cat([rows, picks], 1), is_free & ~self._clashes(picks, every)
        return rows.sort(1).values.where(self.allows(rows)[:, None], self.example)

    def _nearest(self, times: Tensor) -> Tensor:
        return self._order[torch.bucketize(times.contiguous(), self._midpoints)]

    def _given(self, entries: object) -> Tensor:
        """The indices ``[n]`` of rows that were given as ``entries`` of ``at``, or as a mask ``[K]``."""
        if not (array := np.array(entries)).size:
            return torch.empty(0, dtype=torch.long)
        is_flags = array.shape == (self.size,) and self.size > 2 and set(array.tolist()) <= {0, 1}
        if array.dtype != bool and not is_flags:
            if self.at.dim() == 2 and array.ndim != 2:
                raise ValueError(f"Give places as a list of coordinates [n, d], or as a mask, not {array.tolist()}.")
            return self.find(entries).flatten()
        if array.shape != (self.size,):
            raise ValueError(f"A mask of the rows must have the shape [{self.size}], not {list(array.shape)}.")
        return torch.from_numpy(array).nonzero()[:, 0]

    def _clashes(self, first: Tensor, second: Tensor) -> Tensor:
        """Whether the rows ``first`` and ``second``, which broadcast, may not both be read."""
        if not self.min_gap:
            return (first == second) & (not self.replace)
        is_near = (self._points[first] - self._points[second]).norm(dim=-1) < self.min_gap * (1 - _CLOSE)
        return is_near & (first != second) if self.replace else is_near

    def _find_example(self) -> Tensor:
        """Indices ``[count]`` that meet the rules: evenly spread, or else greedily packed, or else from ``_solve``."""
        free = self.is_open.nonzero()[:, 0]
        if not len(free) or (len(free) < self.count and not self.replace):
            raise ValueError(f"{self.count} rows were asked for, but only {len(free)} may be chosen.")
        free = free[self._points[free, 0].argsort(stable=True)]
        tries = [free[torch.linspace(0, len(free) - 1, self.count).round().long()]]
        if self.replace:
            tries.append(free[self.cost[free].argmin()].repeat(self.count))
        else:
            tries += [packed := self._pack(free), self._pack(free[self.cost[free].argsort(stable=True)])]
            if len(packed) < self.count and self._points.shape[1] == 1:  # along a line, no choice fits more
                raise ValueError(
                    f"{self.count} rows were asked for, but at most {len(packed)} can be {self.min_gap:g} apart."
                )
        for rows in tries:
            if len(rows) == self.count and self.allows(rows[None]):
                return rows.sort().values
        return self._solve(free)

    def _pack(self, order: Tensor) -> Tensor:
        """Up to ``count`` rows, each the first in ``order`` that clashes with none before it."""
        rows: list[Tensor] = []
        while len(order) and len(rows) < self.count:
            rows.append(order[0])
            order = order[~self._clashes(order[0], order)]
        return torch.stack(rows)

    def _solve(self, free: Tensor) -> Tensor:
        """The cheapest choice among the ``free`` rows, by integer programming."""
        pairs = KDTree(self._points[free].numpy()).query_pairs(self.min_gap * (1 - _CLOSE), output_type="ndarray")
        index = np.arange(len(pairs)).repeat(2), pairs.ravel()
        apart = LinearConstraint(sparse.csr_array((np.ones(pairs.size), index), (len(pairs), len(free))), ub=1)
        rules = [LinearConstraint(np.ones(len(free)), self.count, self.count), *[apart] * bool(len(pairs))]
        found = milp(
            (self.cost[free] / self.cost.max().clamp_min(1e-300)).numpy(),
            integrality=1,
            bounds=Bounds(0, self.count if self.replace else 1),
            constraints=rules[: 1 if self.replace else None],
            options={"time_limit": _PACKING_SECONDS},
        )
        if found.x is None:
            raise ValueError(f"No {self.count} of the rows were found that are all {self.min_gap:g} apart.")
        rows = free.repeat_interleave(torch.from_numpy(found.x).round().long())
        if (least := float(self.cost[rows].sum())) > self.max_cost:
            raise ValueError(f"The cheapest {self.count} rows cost {least:g}, over the max_cost of {self.max_cost:g}.")
        return rows.sort().values

    def __repr__(self) -> str:
        return f"Readout({self.count} of {self.size} rows)"

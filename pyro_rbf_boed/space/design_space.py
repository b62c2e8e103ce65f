"""The feasible set of a design search: to test, to project onto and to sample."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Numbers, as_float64
from .box import DesignBox
from .constraints import Constraint, LinearConstraint, Margins, as_list, linear_system
from .nearest import nearest_feasible, nearest_in_cube
from .runs import Runs
from .variables import Bounds, Choice, Integer, Row

_OVERSHOOT = 0.12  # of each range: how far `cover` stretches a sample past each bound, before it clips
_NEWTON_STEPS, _BISECTIONS, _DIFFERENCE = 30, 10, 1e-7
_MOST_LISTED = 512
_SCREENED, _ANCHORS, _PROJECTED = 2048, 16, 10


class DesignSpace(DesignBox):
    """The feasible designs of a search: its variables and bounds, fixed values, constraints and any candidates.

    ``optimize_design`` builds one from its arguments, and returns it as ``DesignResult.space``. The methods take flat
    float64 designs of D variables, in which a ``Choice`` is the number that encodes its option. Use ``sample`` to draw
    feasible designs, ``allows`` to test designs, and ``project`` to make one feasible.

    Attributes:
        names: the D variables' names, in the order of a design. A vector has one for each element.
        variables: each variable's ``(low, high)``, ``Integer`` or ``Choice``, by name.
        low: the lower bounds ``[D]``, in the variables' own units. Both bounds of a fixed variable are its value.
        high: the upper bounds ``[D]``.
        fixed: the values of the variables that are held fixed, by name.
        free: a mask ``[D]`` of the variables that the search moves.
        logged: a mask ``[D]`` of the variables that are searched on a logarithmic scale.
        is_row: a mask ``[D]`` of the variables that are rows of a readout. The others are the simulator's settings.
        shape: the shape of one design as the model takes it.
        candidates: the feasible candidates ``[K, D]``, or None if the search is over the bounds.
        matrix: the coefficients ``[M, D]`` of the linear constraints, which are ``matrix @ design ≤ limit``.
        limit: the right-hand sides ``[M]`` of the linear constraints.
        rules: the ``Readout`` whose rules the rows must keep, in each run if this is a plan; or None.
        runs: for a plan of several runs, their number and the variables that they share; otherwise None.
    """

    def __init__(
        self,
        bounds: Bounds | None,
        fixed: Mapping[str, float | str] | None = None,
        log_scale: Sequence[str] = (),
        constraints: Sequence[Constraint] | Constraint = (),
        candidates: Numbers | None = None,
        shape: Sequence[int] | None = None,
        runs: Runs | None = None,
    ) -> None:
        super().__init__(bounds, fixed, log_scale, candidates, shape, runs)
        constraints = as_list(constraints)
        self.matrix, self.limit = linear_system(constraints, self)
        self._margins = [Margins(x, self) for x in constraints if not isinstance(x, LinearConstraint)]
        self.rules = next((x.readout for x in self.variables.values() if isinstance(x, Row)), None)
        self._rows = self.is_row.nonzero().view(-1, self.rules.count if self.rules else 1)
        """``[runs, count]``: the positions of each run's rows."""
        self._anchors = self.no_designs
        """Designs that are known to meet the constraints that are functions."""
        if self.candidates is not None:
            self.candidates = self.candidates[self.allows(self.candidates)]
            if not len(self.candidates):
                raise ValueError("No candidate meets the fixed values and the constraints.")
        elif self.matrix[:, self.is_row].any() or any(isinstance(self.variables[x], Row) for x in self.fixed):
            raise ValueError(
                "Limit a readout's rows by its own min_gap, taken and forbidden, not by fixed or constraints."
            )
        elif len(self.limit) and self._nearest_on_grid(self.low) is None:
            raise ValueError("No design within the bounds meets the constraints.")
        elif self._margins:
            self._anchors = self._find_anchors()

    @property
    def is_constrained(self) -> bool:
        """Whether there are constraints, linear or not."""
        return bool(len(self.limit) or self._margins)

    def allows(self, designs: Tensor) -> Tensor:
        """A mask ``[N]`` of the ``designs`` [N, D] that meet the bounds and, up to rounding, the constraints."""
        allowed = self._meets_linear(designs)
        if self._margins and allowed.any():
            allowed[allowed.clone()] = (self.margins(designs[allowed]) >= 0).all(1)
        return allowed

    def contains(self, designs: Tensor) -> Tensor:
        """A mask ``[N]`` of the ``designs`` [N, D] that ``allows`` accepts, and whose discrete values are valid."""
        return self.allows(designs) & (self.snap(designs) == designs).all(1)

    def describe_fault(self, design: Tensor) -> str:
        """Why ``design`` [D] is not feasible, as the rest of a sentence about it; empty if it is."""
        for index, (name, value) in enumerate(zip(self.names, design.tolist())):
            if value != design[self.shared_index[index]]:
                return f"has {name} = {value:g}, unlike {self.names[self.shared_index[index]]}, which the runs share"
            if not self.low[index] <= value <= self.high[index]:
                return f"has {name} = {value:g}, outside its bounds of {self.low[index]:g} to {self.high[index]:g}"
            if index in self.levels and not self.levels[index].isclose(design[index]).any():
                return f"has {name} = {value:g}, which is not among its values"
        if not self._meets_rules(design[None]).all():
            return "breaks the readout's rules"
        return "" if self.allows(design[None]) else "breaks a constraint"

    def _meets_linear(self, designs: Tensor) -> Tensor:
        """A mask ``[N]`` of the ``designs`` [N, D] that meet the bounds, linear constraints and readout's rules."""
        inside = ((designs >= self.low) & (designs <= self.high) & (designs == designs[:, self.shared_index])).all(1)
        if self.rules is None and not len(self.limit):
            return inside
        slack = 1e-12 * (designs.abs() @ self.matrix.abs().T + self.limit.abs())
        return inside & self._meets_rules(designs).all(1) & (designs @ self.matrix.T <= self.limit + slack).all(1)

    def _meets_rules(self, designs: Tensor) -> Tensor:
        """A mask ``[N, runs]`` of the runs in ``designs`` [N, D] whose rows meet the readout's rules."""
        if self.rules is None:
            return torch.ones(len(designs), 0, dtype=torch.bool)
        rows = self.rules.rows(designs[:, self._rows], nearest=True)
        return self.rules.allows(rows.flatten(0, 1)).view(rows.shape[:2])

    def margins(self, designs: Tensor) -> Tensor:
        """The margins ``[N, M]`` of ``designs`` [N, D] in the nonlinear constraints: negative where one is broken."""
        return torch.cat([designs[:, :0], *(margins(designs) for margins in self._margins)], 1)

    def with_sorted_rows(self, designs: Tensor) -> Tensor:
        """Sort the readout's rows and a plan's runs in ``designs`` [N, D]. Their order does not affect the EIG.

        A design is left as it is if sorting would break a bound or a constraint.
        """
        ordered = designs.clone()
        if self.rules is not None:
            ordered[:, self._rows] = designs[:, self._rows].sort(2).values
        if self.runs is not None and self.candidates is None and len(designs):
            ordered = as_float64([sorted(plan) for plan in self.runs.split(ordered).tolist()]).flatten(1)
        return ordered.where(self.allows(ordered)[:, None], designs) if self.runs or self._margins else ordered

    # Projection

    def project(self, design: Tensor) -> Tensor:
        """A feasible design near ``design`` [D].

        Under linear constraints it is the nearest. Nonlinear constraints are met by Newton steps; or failing that,
        by bisection toward a design that is known to be feasible.
        """
        design = self._project_linear(design)
        if not self._margins or self.allows((design := self._newton(design))[None]):
            return design
        nearest = (self.to_unit(self._anchors) - self.to_unit(design)).norm(dim=1).argmin()
        return self.last_feasible(self._anchors[nearest, None], design[None])[0]

    def move(self, start: Tensor, end: Tensor) -> Tensor:
        """Step from the feasible designs ``start`` [N, D] toward ``end`` [N, D], and return feasible designs.

        Each step is cut short at the boundary, as in ``last_feasible``. For a few of the steps that cannot leave their
        start, the end is projected instead. Otherwise no step could follow an equality, or an active constraint.
        """
        moved = self.last_feasible(start, end)
        gone, wanted = ((self.to_unit(x) - self.to_unit(start)).norm(dim=1) for x in (moved, end))
        most = 2 if self.levels else _PROJECTED  # an integer program is far slower
        for row in (gone < wanted / 100).nonzero()[: most * self.is_constrained, 0]:
            moved[row] = self.project(end[row])
        return moved

    def last_feasible(self, start: Tensor, end: Tensor) -> Tensor:
        """Cut short each step from a feasible ``start`` [N, D] to ``end`` [N, D] where it leaves the feasible set.

        A feasible end is kept, with its discrete variables rounded. The boundary is found exactly for linear
        constraints, and by bisection for nonlinear ones.
        """
        if not self.is_constrained and self.allows(moved := self.snap(end)).all():
            return moved
        slack, growth = self.limit - start @ self.matrix.T, (end - start) @ self.matrix.T
        shares = (slack / growth).where(growth > 0, 1.0).clamp(0, 1)
        share = torch.nn.functional.pad(shares, (0, 1), value=1.0).amin(1, keepdim=True)
        moved = self.snap(end.where(self._meets_linear(end)[:, None], start.lerp(end, share)))
        rows = ~self.allows(moved)
        inside, outside = start[rows], moved[rows]
        for _ in range(_BISECTIONS if self._margins and rows.any() else 0):
            allowed = self.allows(middle := self.snap((inside + outside) / 2))[:, None]
            inside, outside = middle.where(allowed, inside), outside.where(allowed, middle)
        return moved.index_put((rows,), inside)

    def _newton(self, design: Tensor) -> Tensor:
        """Take the shortest steps in the continuous variables that meet the linearised constraints, until all hold."""
        axes = torch.tensor(self.continuous, dtype=torch.long)
        for _ in range(_NEWTON_STEPS if len(axes) else 0):
            margins, unit = self.margins(design[None])[0], self.to_unit(design)
            if not (broken := margins < 0).any() or margins.isinf().any():
                break
            steps = torch.where(unit[axes] < 0.5, _DIFFERENCE, -_DIFFERENCE).double()
            moved = self.snap(self.from_unit(unit + steps[:, None] * torch.eye(len(unit))[axes]))
            slopes = ((self.margins(moved) - margins)[:, broken] / steps[:, None]).T.nan_to_num(0, 0, 0)
            uphill = slopes.sum(0)
            slopes[:, ((unit[axes] <= 0) & (uphill < 0)) | ((unit[axes] >= 1) & (uphill > 0))] = 0
            if not slopes.any():
                break
            norms = slopes.norm(dim=1).clamp_min(1e-300)
            # Aim a hair inside, or the steps would near a convex edge from without for ever.
            unit[axes] += torch.linalg.pinv(slopes / norms[:, None]) @ (1e-13 - margins[broken] / norms)
            design = self._project_linear(self.from_unit(unit.clamp(0, 1)))
        return design

    def _find_anchors(self) -> Tensor:
        """Some designs ``[n, D]`` that meet every constraint: random ones, or the ends of Newton steps."""
        with seeded(0):
            draws = self._draw(_SCREENED)
        if not (allowed := self.allows(draws)).any():
            worst = self.margins(draws).clamp_max(0).sum(1)
            draws = torch.stack(
                [self._newton(self._project_linear(x)) for x in draws[worst.topk(min(_ANCHORS, len(draws))).indices]]
            )
            allowed = self.allows(draws)
        if not allowed.any():
            raise ValueError(
                f"No design was found that meets the constraints, among {_SCREENED:,} within the bounds or by Newton "
                "steps from those. A bare function must be at least 0, or True, where a design is allowed."
            )
        return draws[allowed][: 4 * _ANCHORS]

    def _nearest_on_grid(self, design: Tensor) -> Tensor | None:
        """The feasible design nearest to ``design`` [D], by mixed-integer linear programming; None if there is none.

        The distance is the L1 norm, with each variable in units of its range.
        """
        # The solver takes 1e20 for infinity and 1e-7 for nothing, so all but the integers are in units of their range.
        is_integer = torch.tensor([isinstance(x, Integer) for x in self.variables.values()]) & self.free
        is_scaled = self.free & ~is_integer
        origin, unit = self.low * is_scaled, (self.high - self.low).where(is_scaled, 1.0)
        choices = (i for i in self.levels if type(self.variables[self.names[i]]) is Choice)
        found = nearest_feasible(
            *(((x - origin) / unit).numpy() for x in (design, self.low, self.high)),
            matrix=(self.matrix * unit).numpy(),
            limit=(self.limit - self.matrix @ origin).numpy(),
            is_integer=is_integer.numpy(),
            choices={i: ((self.levels[i] - origin[i]) / unit[i]).numpy() for i in choices},
        )
        return None if found is None else self.snap(origin + unit * as_float64(found)).clamp(self.low, self.high)

    def unit_constraints(self) -> tuple[Tensor, Tensor]:
        """The linear constraints as ``a @ u ≤ b``, with unit rows, in the free u = (design − low)/(high − low)."""
        a, b = (self.matrix * (self.high - self.low))[:, self.free], self.limit - self.matrix @ self.low
        norm = a.norm(dim=1)
        return (a / norm[:, None])[norm > 0], (b / norm)[norm > 0]

    def _project_linear(self, design: Tensor) -> Tensor:
        """Project ``design`` [D] onto the designs that meet the linear constraints and the readout's rules.

        Discrete variables are rounded. If that breaks a constraint, the nearest feasible design is found in units of
        each variable's range: in the L1 norm if any free variable is discrete, and otherwise in the L2 norm.
        """
        design = self.snap(design)
        if self.rules is not None:
            design[self._rows[~self._meets_rules(design[None])[0]]] = self.rules.levels[self.rules.example]
        if self.levels and not self._meets_linear(design[None]):
            design = cast(Tensor, self._nearest_on_grid(design))
        if self._meets_linear(design[None]):
            return design
        a, b = (x.numpy() for x in self.unit_constraints())
        start = ((design - self.low) / (self.high - self.low))[self.free].numpy()
        moving = np.isin(np.arange(len(start)), self.continuous)
        a, b = a[:, moving], b - a[:, ~moving] @ start[~moving]
        is_equality = ((np.abs(a[:, None] + a).sum(2) + np.abs(b[:, None] + b)) < 1e-9).any(1)
        for margin in (1e-9, 0.0, -1e-13):  # aim just inside, unless that leaves no room
            if (
                nearest := nearest_in_cube(start[moving], a, b - np.where(is_equality, min(margin, 0), margin))
            ) is not None:
                unit, result = start.copy(), self.low.clone()
                unit[moving] = nearest
                result[self.free] = torch.lerp(self.low[self.free], self.high[self.free], as_float64(unit).clamp(0, 1))
                if self._meets_linear((result := self.snap(result))[None]):
                    return result
        if (result_on_grid := self._nearest_on_grid(design)) is not None and self._meets_linear(result_on_grid[None]):
            return result_on_grid
        raise RuntimeError(f"Could not bring the design {design.tolist()} within the constraints.")

    # Sampling

    @cached_property
    def listed(self) -> "DesignSpace":
        """A copy with every feasible design as a candidate, if the space is a small discrete grid; else itself."""
        levels = self.levels
        if len(levels) < max(self.dimension, 1) or self.rules or math.prod(map(len, levels.values())) > _MOST_LISTED:
            return self
        designs = self.low.repeat(math.prod(map(len, levels.values())), 1)
        designs[:, list(levels)] = torch.cartesian_prod(*levels.values()).view(len(designs), -1)
        found, designs = copy.copy(self), designs[:, self.shared_index]
        found.candidates, found.levels = designs[self.allows(designs)], {}
        return found

    def sample(self, count: int) -> Tensor:
        """Up to ``count`` distinct feasible designs ``[N, D]``: scrambled Sobol points, or random candidates."""
        if self.candidates is not None:
            return self.candidates[torch.randperm(len(self.candidates))[:count]]
        if not self.dimension:
            return self.low[None]
        may_repeat = self.levels and self.rules is None
        draws, feasible = self._draw(count * (64 if self.is_constrained or may_repeat else 1), count), self.no_designs
        for part in draws.split(4 * count if self._margins else len(draws)):  # a function is called design by design
            if len(feasible := _distinct(torch.cat([feasible, part[self.allows(part)]]))) >= count:
                return feasible[:count]
        if not self.is_constrained:
            return feasible
        if self._margins:
            return _distinct(torch.cat([feasible, torch.stack([*map(self.project, draws[: count - len(feasible)])])]))
        # The region is thin. It is also convex, so convex combinations of boundary points lie within it.
        edge = torch.stack([self.project(draw) for draw in draws[: 16 + 4 * self.dimension]])
        weights = torch.rand(count - len(feasible), len(edge), dtype=torch.float64) ** len(edge)
        blends = (weights / weights.sum(1, keepdim=True) @ edge).clamp(self.low, self.high)
        return _distinct(torch.cat([feasible, torch.stack([self.project(blend) for blend in blends])]))

    def _draw(self, count: int, num_choices: int | None = None) -> Tensor:
        """``count`` Sobol designs in the box, among which ``num_choices`` random choices of rows take turns."""
        if not self.dimension:
            return self.low[None]
        sobol = torch.quasirandom.SobolEngine(self.dimension, scramble=True, seed=int(torch.randint(2**31, ())))
        draws = self.from_unit(unit := sobol.draw(count, dtype=torch.float64))
        for index, levels in self.levels.items():
            if not self.logged[index]:  # rounding would give the ends half their share
                draws[:, index] = levels[(unit[:, self.free[:index].sum()] * len(levels)).long()]
        if self.rules is not None:
            rows = self.rules.levels[self.rules.sample(len(self._rows) * (num_choices or count))]
            draws[:, self._rows] = rows.view(-1, *self._rows.shape)[torch.arange(count) % (num_choices or count)]
        return self.snap(draws)

    def cover(self, count: int) -> Tensor:
        """A space-filling ``sample``, stretched so that some of its designs lie on the bounds, as optima often do."""
        designs = self.sample(count)
        if self.candidates is not None:
            return designs
        moved = self.from_unit((self.to_unit(designs) * (1 + 2 * _OVERSHOOT) - _OVERSHOOT).clamp(0, 1))
        moved[:, list(self.levels)] = designs[:, list(self.levels)]
        moved = moved[:, self.shared_index]
        return moved.where(self.allows(moved)[:, None], designs)


def _distinct(designs: Tensor) -> Tensor:
    """The distinct rows of ``designs`` [N, D], in order of first appearance."""
    return designs[np.sort(np.unique(designs.numpy(), axis=0, return_index=True)[1])]

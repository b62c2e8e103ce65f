"""The designs that a search may propose."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog, minimize
from torch import Tensor

from ..model.experiment import check_bounds
from ..tensors import as_float64, check_choice


@dataclass(frozen=True)
class LinearConstraint:
    """``lower ≤ Σ coefficients[name]·design[name] ≤ upper``, in the design's own units."""

    coefficients: Mapping[str, float]
    lower: float = -math.inf
    upper: float = math.inf


class DesignSpace:
    """Bounds, less the fixed variables and whatever breaks a constraint; or a list of candidates.

    Searches work in the *unit cube* of the free variables, in which log-scaled ones are logarithmic.
    """

    def __init__(
        self,
        bounds: Mapping[str, Sequence[float]] | None,
        fixed: Mapping[str, float] | None = None,
        log_scale: Sequence[str] = (),
        constraints: Sequence[LinearConstraint] = (),
        candidates: Any = None,
    ) -> None:
        self.candidates = None if candidates is None else as_float64(candidates)
        if self.candidates is not None:
            if not len(self.candidates) or not self.candidates.isfinite().all():
                raise ValueError("candidates must be a non-empty list of finite designs, [K, D].")
            self.candidates = self.candidates.reshape(len(self.candidates), -1).unique(dim=0)
            bounds = bounds or {f"d{i}": (0, 1) for i in range(self.candidates.shape[1])}
        if not bounds:
            raise ValueError("The search needs bounds={name: (low, high)} or a list of candidates.")
        self.names, fixed = list(bounds), dict(fixed or {})
        log_scale = [log_scale] if isinstance(log_scale, str) else log_scale
        for name in (*fixed, *log_scale, *(name for c in constraints for name in c.coefficients)):
            check_choice("design variable", name, self.names)
        self.low, self.high = as_float64(list(check_bounds(bounds).values())).T.clone()
        if self.candidates is not None:
            if self.candidates.shape[1] != len(self.names):
                raise ValueError(f"Each candidate must give {self.names}, not {self.candidates.shape[1]} values.")
            self.low, self.high = self.candidates.amin(0), self.candidates.amax(0)
        for name, value in fixed.items():
            if not math.isfinite(value):
                raise ValueError(f"The fixed value of {name} must be finite, not {value}.")
            self.low[self.names.index(name)] = self.high[self.names.index(name)] = value
        self.free = self.low < self.high
        self.logged = torch.tensor([name in log_scale for name in self.names])
        if (self.low[self.logged] <= 0).any():
            raise ValueError(f"A log-scaled variable needs positive bounds; check {list(log_scale)}.")

        # Every constraint as matrix @ design ≤ limit.
        rows = [
            [sign * c.coefficients.get(name, 0.0) for name in self.names] + [sign * limit]
            for c in constraints
            for sign, limit in ((1, c.upper), (-1, c.lower))
            if not math.isinf(limit)
        ]
        table = as_float64(rows).reshape(len(rows), len(self.names) + 1)
        self.matrix, self.limit = table[:, :-1], table[:, -1]
        if self.candidates is not None:
            self.candidates = self.candidates[self.allows(self.candidates)]
            if not len(self.candidates):
                raise ValueError("No candidate meets the fixed values and the constraints.")
        elif rows and not self._is_feasible():
            raise ValueError("No design within the bounds meets the constraints.")

    def _is_feasible(self) -> bool:
        low, high, matrix, limit = (x.numpy() for x in (self.low, self.high, self.matrix, self.limit))
        return linprog(0 * low, matrix, limit, bounds=np.c_[low, high]).success

    @property
    def dimension(self) -> int:
        """The number of free variables."""
        return int(self.free.sum())

    def allows(self, designs: Tensor) -> Tensor:
        """Which designs ``[N, D]`` are feasible, to rounding."""
        slack = 1e-12 * (designs.abs() @ self.matrix.abs().T + self.limit.abs())
        inside = ((designs >= self.low) & (designs <= self.high)).all(1)
        return inside & (designs @ self.matrix.T <= self.limit + slack).all(1)

    def _warp(self, designs: Tensor) -> Tensor:
        return designs.where(self.logged, 1.0).log().where(self.logged, designs)

    def to_unit(self, designs: Tensor) -> Tensor:
        """Designs ``[..., D]`` in the unit cube, ``[..., dimension]``."""
        low, high = self._warp(self.low), self._warp(self.high)
        return ((self._warp(designs) - low) / (high - low))[..., self.free]

    def from_unit(self, unit: Tensor) -> Tensor:
        """The inverse of ``to_unit``. It is differentiable."""
        full = unit @ torch.eye(len(self.names), dtype=unit.dtype)[self.free]
        warped = torch.lerp(self._warp(self.low), self._warp(self.high), full)
        designs = warped.where(self.logged, 0.0).exp().where(self.logged, warped)
        # Rounding must not cross a bound, nor the clamp hide a gradient that points back inside.
        return designs.detach().clamp(self.low, self.high) + (designs - designs.detach())

    def unit_constraints(self) -> tuple[Tensor, Tensor]:
        """The constraints as ``a @ u ≤ b``, with unit-length rows, for u = (design − low)/(high − low)."""
        a, b = (self.matrix * (self.high - self.low))[:, self.free], self.limit - self.matrix @ self.low
        norm = a.norm(dim=1)
        return (a / norm[:, None])[norm > 0], (b / norm)[norm > 0]

    def project(self, design: Tensor) -> Tensor:
        """The feasible design nearest to ``design`` [D]."""
        if self.allows(design[None]):
            return design
        a, b = (x.numpy() for x in self.unit_constraints())
        start = ((design - self.low) / (self.high - self.low))[self.free].numpy()
        for margin in (1e-9, 0.0):  # aim just inside, unless an equality leaves no inside
            nearest = minimize(
                lambda u: (((u - start) ** 2).sum() / 2, u - start),
                start,
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * len(start),
                constraints={"type": "ineq", "fun": lambda u, m=margin: b - m - a @ u, "jac": lambda u: -a},
                options={"ftol": 1e-14, "maxiter": 300},
            )
            result = self.low.clone()
            result[self.free] = torch.lerp(self.low[self.free], self.high[self.free], as_float64(nearest.x).clamp(0, 1))
            if self.allows(result[None]):
                return result
        raise RuntimeError(f"Could not bring the design {design.tolist()} within the constraints.")

    def sample(self, count: int) -> Tensor:
        """Up to ``count`` distinct feasible designs ``[N, D]``, spread quasi-randomly."""
        if self.candidates is not None:
            return self.candidates[torch.randperm(len(self.candidates))[:count]]
        if not self.dimension:
            return self.low[None]
        sobol = torch.quasirandom.SobolEngine(self.dimension, scramble=True, seed=int(torch.randint(2**31, ())))
        draws = self.from_unit(sobol.draw(count * (64 if len(self.limit) else 1), dtype=torch.float64))
        feasible = draws[self.allows(draws)][:count]
        if len(feasible) == count:
            return feasible
        # The region is thin. It is also convex, so blends of points on its edge lie within it.
        edge = torch.stack([self.project(draw) for draw in draws[: 16 + 4 * self.dimension]])
        weights = torch.rand(count - len(feasible), len(edge), dtype=torch.float64) ** len(edge)
        blends = (weights / weights.sum(1, keepdim=True) @ edge).clamp(self.low, self.high)
        return torch.cat([feasible, torch.stack([self.project(blend) for blend in blends])])

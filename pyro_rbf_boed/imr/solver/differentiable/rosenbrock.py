"""A stiff method for torchdiffeq, with a step size for every row of the batch.

torchdiffeq's own methods are explicit and share one step across a batch. Importing this module adds
``method="rosenbrock"`` for autonomous systems ``y`` [B, N].
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...._compat import register_ode_solver
from .. import rodas
from ..status import Status


class Rosenbrock:
    """RODAS as a torchdiffeq solver. ``atol`` and ``rtol`` are numbers or ``[N]``. Its options:

    - ``linearise(y)`` gives the rates [B, N] and the Jacobian [B, N, N]. Columns of ``y0`` past the N-th
      are constants of the row, so that finished rows can leave the batch with all that is theirs.
    - ``row_times`` [B, T], sorted, replaces the shared output times.
    - ``num_outputs`` keeps only the state's first entries.
    - ``escaped(y)`` [B] marks rows to give up on.
    - ``report``, a dict, receives each row's ``status`` and ``steps``. Failed rows end in NaN.

    Gradients are those of the accepted steps, which are recomputed on the way back to bound the memory.
    """

    def __init__(
        self,
        func: Callable[[Tensor, Tensor], Tensor],
        y0: Tensor,
        rtol: Tensor | float,
        atol: Tensor | float,
        linearise: Callable[[Tensor], tuple[Tensor, Tensor]],
        row_times: Tensor | None = None,
        num_outputs: int | None = None,
        escaped: Callable[[Tensor], Tensor] | None = None,
        report: dict[str, Tensor] | None = None,
        **_: object,
    ) -> None:
        self.func, self.y0, self.rtol, self.atol, self.linearise = func, y0, rtol, atol, linearise
        self.row_times, self.num_outputs, self.escaped = row_times, num_outputs, escaped
        self.report = {} if report is None else report
        self.a, self.c, self.dense = (y0.new_tensor(table) for table in (rodas.A, rodas.C, rodas.DENSE))

    @classmethod
    def valid_callbacks(cls) -> set[str]:
        """The names of the supported callbacks, which torchdiffeq asks of every solver: none."""
        return set()

    def step(self, y: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
        """The state [B, N + K] after steps ``h`` [B], and the stages [B, N, 6]."""
        rates, jacobian = self.linearise(y)
        size, h = rates.shape[1], h[:, None]
        matrix = -jacobian
        matrix.diagonal(dim1=1, dim2=2).add_(1 / (rodas.GAMMA * h))
        lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        state, constants = y[:, :size], y[:, size:]
        stages = torch.linalg.lu_solve(lu, pivots, rates[..., None])
        for i in range(1, rodas.STAGES):
            moved = state + stages @ self.a[i, :i]
            rates = self.func(h.new_zeros(()), torch.cat([moved, constants], 1)) + stages @ self.c[i, :i] / h
            stages = torch.cat([stages, torch.linalg.lu_solve(lu, pivots, rates[..., None])], 2)
        return torch.cat([moved + stages[..., -1], constants], 1), stages

    def integrate(self, t: Tensor) -> Tensor:
        """The solution [T, B, num_outputs], from ``t[0]``."""
        y = self.y0
        times = (t - t[0]).to(y).expand(len(y), -1) if self.row_times is None else self.row_times
        row = torch.arange(len(y), device=y.device)
        status, steps, written = torch.zeros_like(row), torch.zeros_like(row), torch.zeros_like(row)
        clock, h = y.new_zeros(len(y)), y.new_full((len(y),), rodas.FIRST_STEP)
        last_step, last_error = torch.zeros_like(h), torch.zeros_like(h)
        pieces = []
        while len(row):
            with torch.no_grad():
                new, stages = self.step(y, h)
                size = stages.shape[1]
                scale = self.atol + self.rtol * y[:, :size].abs()
                error = (stages[..., -1] / scale + 0 * new[:, :size]).norm(dim=1)
            accepted = error <= 1
            kept = accepted.nonzero()[:, 0]
            if y.requires_grad and len(kept):
                # Rejected steps may hold NaN, so they must never enter the graph.
                new, stages = checkpoint(self.step, y[kept], h[kept], use_reentrant=False)
            else:
                new, stages = new[kept], stages[kept]

            passed = times[row[kept]] <= (clock + h)[kept, None]
            fresh = passed & (torch.arange(times.shape[1], device=y.device) >= written[kept, None])
            which, column = fresh.nonzero().unbind(1)
            at, outputs = kept[which], slice(self.num_outputs or size)
            fraction = ((times[row[at], column] - clock[at]) / h[at])[:, None]
            first, second = (stages[which, outputs] @ self.dense.T).unbind(2)
            values = rodas.interpolate(fraction, y[at, outputs], new[which, outputs], first, second)
            pieces.append((column, row[at], values))
            written[kept] = passed.sum(1)
            y = y.index_copy(0, kept, new)

            trend = rodas.trend_factor(h, error, last_step, last_error).clamp(max=1)
            change = rodas.step_factor(error) * trend.where(accepted & (last_step > 0), 1)
            clock = clock + h * accepted
            last_step, last_error = h.where(accepted, last_step), error.where(accepted, last_error)
            h = h * change.nan_to_num(0).clamp(rodas.SHRINK, rodas.GROW)
            steps[row] += 1

            outcome = torch.full_like(row, -1)
            outcome[steps[row] >= rodas.MAX_STEPS] = Status.TOO_MANY_STEPS
            outcome[h < rodas.SMALLEST_STEP] = Status.STEP_TOO_SMALL
            if self.escaped is not None:
                outcome[self.escaped(y)] = Status.RUNAWAY
            outcome[written == times.shape[1]] = Status.OK
            status[row], live = outcome, outcome < 0
            if not live.all():
                row, y, clock, h, last_step, last_error, written = (
                    x[live] for x in (row, y, clock, h, last_step, last_error, written)
                )
        self.report.update(status=status, steps=steps)
        columns, rows, values = (torch.cat(part) for part in zip(*pieces))
        return values.new_full((*times.T.shape, values.shape[1]), torch.nan).index_put((columns, rows), values)


register_ode_solver("rosenbrock", Rosenbrock)

"""One model's nodes, and the interpolant through them."""

import copy
import math
from functools import cached_property

import torch
from torch import Tensor

from ..errors import SimulationError
from ..model.choice import Branch
from ..model.noise import Noise
from ..rbf import LocalRBF, nodes
from ..rbf.warp import identity_warp, warp
from ..runs.failures import Failure
from ..runs.runner import Job
from ..tensors import Params, as_rows, finite_rows
from .alignment import Alignment, AmplitudePhase
from .extent import Extent
from .options import SurrogateOptions
from .ruler import Ruler
from .selection import Sample, Setting, select
from .space import Points, Space

_CHUNK = 2048


class Emulator:
    """Interpolates one branch over a ``pool`` of draws that stand for its prior.

    A point whose nearest node failed is predicted to fail too, and comes back as NaN.
    """

    # Set by ``restore``, once there are nodes.
    setting: Setting
    alignment: Alignment
    rbf: LocalRBF
    good: Tensor
    limits: tuple[Tensor, Tensor] | None

    def __init__(self, branch: Branch, pool: Points, noise: Noise | None, options: SurrogateOptions) -> None:
        self.branch, self.ruler, self.options = branch, Ruler(noise), options
        self.points, self.results = pool.take(slice(0)), torch.empty(0)
        self.failures: list[Failure] = []
        self.repeats = 0
        """Simulations that only checked that the simulator repeats itself."""
        chosen: Alignment | str | None = options.alignment
        if chosen == "auto":
            chosen = getattr(branch.simulator, "alignment", "auto") if options.improved else None
        self.alignments = [Alignment(), AmplitudePhase()] if isinstance(chosen, str) else [chosen or Alignment()]
        self.pool, self.space = pool, Space(branch, pool, options)
        self.extent = Extent(self.space, pool)
        self.coefficients = identity_warp(self.space.dimension)

    def focus(self, pool: Points) -> None:
        """Stand for another distribution from now on, keeping the nodes and the coordinates."""
        self.pool = pool
        vars(self).pop("pool_errors", None)

    @property
    def size(self) -> int:
        """True simulations so far."""
        return self.points.size + self.repeats

    @property
    def least_size(self) -> int:
        """The fewest nodes with which it can be cross-validated."""
        degree = self.options.degree
        degree = (1 if self.options.improved else 2) if degree is None else degree
        return math.comb(self.space.dimension + degree, degree) + 2

    def propose(self, count: int, adaptive: bool = True) -> Points:
        """The next nodes: random draws, or the gaps in the pool, the worst-fitted first if ``adaptive``."""
        if not self.options.spreads:
            return self.pool.take(slice(self.size, self.size + count))
        priority = None
        if self.size and adaptive:
            priority = (self.pool_errors / self.pool_errors.mean().clamp_min(1e-300) + 0.3) ** 0.2
        existing = self.coordinates(self.points) if self.size else torch.empty(0)
        return self.pool.take(nodes.spread(self.coordinates(self.pool), count, existing, priority))

    def job(self, points: Points) -> Job:
        """The simulations that would make ``points`` nodes."""
        simulator = self.alignments[0].simulator or self.branch.simulator
        assert simulator is not None
        shape = self.results.shape[1:] if self.size else None
        return Job(simulator, self.branch.simulated(points.params), points.design, shape)

    def add(self, points: Points, results: Tensor, failures: list[Failure]) -> None:
        """Take in new nodes. ``refit`` must follow."""
        self.results = torch.cat([self.results, results]) if self.size else results
        self.points, self.failures = self.points.join(points), self.failures + failures

    def coordinates(self, points: Points) -> Tensor:
        """Where the interpolant sees ``points``, ``[N, P]``."""
        return warp(self.space(points), self.coefficients)

    def outputs(self, results: Tensor, points: Points) -> Tensor:
        """What the simulator's ``results`` [N, ...] at some nodes stand for, ``[N, T]``."""
        return self.alignments[0].decode(self.alignments[0].encode(as_rows(results)), points.design)

    def noise_scale(self, outputs: Tensor, points: Points) -> Tensor:
        """The unit ``[N, T]`` in which errors in ``outputs`` at ``points`` are measured."""
        return self.ruler.scale(outputs, self.branch.of_noise(points.params)).expand_as(outputs)

    def refit(self) -> None:
        """Choose the interpolant afresh."""
        good = finite_rows(self.results)
        if good.sum() < self.least_size and not good.all():
            raise SimulationError(
                f"Only {int(good.sum())} of {self.size} simulations succeeded, too few to interpolate. For example, "
                f"{self.failures[0] if self.failures else 'one returned NaN'}. Narrow the prior or mend the simulator."
            )
        points, results = self.points.take(good), as_rows(self.results[good])
        x, scale = self.space(points), self.noise_scale(self.outputs(results, points), points)
        # Each node counts for the share of the pool that is nearest to it.
        mass = nodes.nearest(self.space(self.pool), x).bincount(minlength=points.size).double() + 0.01
        sample = Sample(x, points.design, results, mass, scale, self.ruler.noise is not None)
        self.restore(*select(sample, self.alignments, self.coefficients, self.options))

    def restore(self, setting: Setting, coefficients: Tensor) -> None:
        """Build the interpolant that ``refit`` settled on."""
        self.setting, self.coefficients, self.good = setting, coefficients, finite_rows(self.results)
        self.alignment, points = setting.encoding(self.alignments), self.points.take(self.good)
        features = self.alignment.encode(as_rows(self.results[self.good]))
        x, outputs = self.coordinates(points), self.outputs(self.results[self.good], points)
        self.rbf = setting.interpolant(x, features, self.options.order)
        errors = (self.alignment.decode(self.rbf.leave_one_out(), points.design) - outputs).abs().amax(0)
        self.limits = self.ruler.limits(outputs, self.branch.of_noise(points.params), errors)
        vars(self).pop("pool_errors", None)

    def without(self, dropped: Tensor, afresh: bool) -> "Emulator":
        """Less the nodes ``dropped``, a mask over those that succeeded. ``afresh`` makes every choice again."""
        twin, rows = copy.copy(self), ~self.good.masked_scatter(self.good, dropped)
        twin.points, twin.results = self.points.take(rows), self.results[rows]
        if afresh:
            twin.coefficients = identity_warp(self.space.dimension)
            twin.refit()
        else:
            beyond = [side for side, gone in zip(self.setting.beyond, dropped) if not gone]
            twin.restore(self.setting._replace(beyond=beyond), self.coefficients)
        return twin

    def predict(self, params: Params, design: Tensor, thinned: bool = False, limited: bool = True) -> Tensor:
        """Outputs ``[N, ...]``. ``thinned`` leaves out each point's nearest node, to gauge the error."""
        x = self.space(Points(params, design))
        lost = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(lost[:, None], 0.0)
        if not self.good.all():
            lost = lost | ~self.good[nodes.nearest(x, self.space(self.points))]
        interpolate = self.rbf.without_nearest if thinned else self.rbf.__call__
        chunks = zip(warp(x, self.coefficients).split(_CHUNK), design.split(_CHUNK))
        outputs = torch.cat([self.alignment.decode(interpolate(chunk), at) for chunk, at in chunks])
        if limited and self.limits is not None:
            outputs = outputs.clamp(*self.limits)
        outputs = outputs.masked_fill(lost[:, None], torch.nan)
        return outputs if self.alignment.simulator else outputs.reshape(len(x), *self.results.shape[1:])

    def answer(self, params: Params, design: Tensor) -> Tensor:
        """``predict``, for a caller who may have left the prior."""
        self.extent.check(Points(params, design))
        return self.predict(params, design)

    @cached_property
    def pool_errors(self) -> Tensor:
        """The cross-validated distance, in noise units, at each draw of the pool; 0 where it fails."""
        outputs, thinned = (as_rows(self.predict(*self.pool, thinned=flag)) for flag in (False, True))
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            errors[good] = ((thinned - outputs)[good] / self.noise_scale(outputs[good], self.pool.take(good))).norm(
                dim=1
            )
        return errors.nan_to_num(0, 0, 0)

"""One model's nodes, and the interpolant through them."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import SimulationError
from ..model.choice import Branch
from ..model.noise import Noise, likelihood
from ..rbf import LocalRBF, nodes
from ..rbf.frame import merge_duplicates
from ..rbf.warp import identity_warp, learn_warp, warp
from ..runs.failures import Failure
from ..runs.runner import Job
from ..tensors import Params, as_rows, finite_rows, seeded
from .alignment import Alignment, AmplitudePhase
from .options import SurrogateOptions
from .space import Points, Space

_CHUNK = 2048
_MOST_FOR_ONE_STENCIL = 1000
_MOST_TO_LEARN_FROM = 300


class Setting(NamedTuple):
    """What cross-validation chose."""

    alignment: int  # index into the fit's candidates
    degree: int
    neighbors: int | None


class Fit:
    """Interpolates one branch over a ``pool`` of draws that stand for its prior.

    A point whose nearest node failed is predicted to fail too, and comes back as NaN.
    """

    def __init__(self, branch: Branch, pool: Points, noise: Noise | None, options: SurrogateOptions) -> None:
        self.branch, self.noise, self.options = branch, noise, options
        self.points, self.results = pool.take(slice(0)), torch.empty(0)
        self.failures: list[Failure] = []
        chosen = options.alignment
        if chosen == "auto":
            chosen = getattr(branch.simulator, "alignment", "auto") if options.improved else None
        self.alignments = [Alignment(), AmplitudePhase()] if chosen == "auto" else [chosen or Alignment()]
        self.pool, self.space = pool, Space(branch, pool, options)
        self.coefficients = identity_warp(self.space.dimension)

    def focus(self, pool: Points) -> None:
        """Stand for another distribution from now on, keeping the nodes and the coordinates."""
        self.pool = pool
        vars(self).pop("pool_errors", None)

    @property
    def size(self) -> int:
        """True simulations so far."""
        return self.points.size

    @property
    def least_size(self) -> int:
        """The fewest nodes with which the fit can be cross-validated."""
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
        return Job(simulator, *points, self.results.shape[1:] if self.size else None)

    def add(self, points: Points, results: Tensor, failures: list[Failure]) -> None:
        """Take in new nodes. ``refit`` must follow."""
        self.results = torch.cat([self.results, results]) if self.size else results
        self.points, self.failures = self.points.join(points), self.failures + failures

    def coordinates(self, points: Points) -> Tensor:
        """Where the interpolant sees ``points``, ``[N, P]``."""
        return warp(self.space(points), self.coefficients)

    def refit(self) -> None:
        """Learn the coordinates, and choose the alignment, degree and stencil by cross-validation."""
        good = finite_rows(self.results)
        if good.sum() < self.least_size and not good.all():
            raise SimulationError(
                f"Only {int(good.sum())} of {self.size} simulations succeeded, too few to interpolate. "
                f"For example, {self.failures[0] if self.failures else 'one returned NaN'}."
            )
        points, results = self.points.take(good), as_rows(self.results[good])
        # Each node counts for the share of the pool that is nearest to it.
        mass = nodes.nearest(self.space(self.pool), self.space(points)).bincount(minlength=points.size) + 0.01
        trials = []
        for index, alignment in enumerate(self.alignments if results.shape[1] >= 16 else self.alignments[:1]):
            features = alignment.encode(results)
            coefficients = self._learn(alignment, points, features, mass)
            x, cost = warp(self.space(points), coefficients), self._cost(alignment, points, features, mass)
            for degree, neighbors, handicap in self._choices(points.size):
                rbf = LocalRBF(x, features, degree, self.options.order, neighbors, rescale=False)
                error = float(cost(rbf.leave_one_out()).nan_to_num(torch.inf)) + 1e-6
                trials.append((error * handicap * (1 + index), Setting(index, degree, neighbors), coefficients))
        self.restore(*min(trials, key=lambda trial: trial[0])[1:])

    def restore(self, setting: Setting, coefficients: Tensor) -> None:
        """Build the interpolant that ``refit`` settled on."""
        self.setting, self.coefficients, self.good = setting, coefficients, finite_rows(self.results)
        self.alignment = self.alignments[setting.alignment]
        features = self.alignment.encode(as_rows(self.results[self.good]))
        x = self.coordinates(self.points.take(self.good))
        self.rbf = LocalRBF(x, features, setting.degree, self.options.order, setting.neighbors, rescale=False)
        vars(self).pop("pool_errors", None)

    def _choices(self, size: int) -> list[tuple[int, int | None, float]]:
        """(degree, neighbors, handicap). The single stencil is favoured, being smooth and quick."""
        options = self.options
        degrees = [2 if options.degree is None else options.degree]
        if options.degree is None and options.improved:
            terms = math.comb(self.space.dimension + 2, 2)
            degrees = [2, 1] if size >= 1.5 * terms + 2 and (options.neighbors or size) >= terms else [1]
        stencils: list[tuple[int | None, float]] = [(options.neighbors, 1.25)]
        if options.neighbors is None and options.improved and size <= _MOST_FOR_ONE_STENCIL:
            stencils.insert(0, (size, 1.0))
        return [(degree, neighbors, handicap) for degree, (neighbors, handicap) in product(degrees, stencils)]

    def _learn(self, alignment: Alignment, points: Points, features: Tensor, mass: Tensor) -> Tensor:
        x = self.space(points)
        group = merge_duplicates(x, features)[2]
        distinct = group.new_zeros(int(group.max()) + 1).scatter(0, group, torch.arange(len(group)))
        rows = distinct[mass[distinct].argsort(descending=True, stable=True)[:_MOST_TO_LEARN_FROM]]
        if not self.options.learns or len(rows) < 4 * (self.space.dimension + 1):
            return self.coefficients
        cost = self._cost(alignment, points.take(rows), features[rows], mass[rows])
        return learn_warp(x[rows], features[rows], cost, self.coefficients)

    def _cost(self, alignment: Alignment, points: Points, features: Tensor, mass: Tensor) -> Callable:
        """The mean distance, in noise units, from predicted features to the true ones."""
        truth = alignment.decode(features, points.design)
        scale = self.noise_scale(truth)

        def cost(predicted: Tensor) -> Tensor:
            errors = (alignment.decode(predicted, points.design) - truth) / scale
            return (errors.square().sum(1) + 1e-30).sqrt() @ (mass / mass.sum()).to(errors)

        return cost

    def noise_scale(self, outputs: Tensor) -> Tensor:
        """The noise's standard deviation at ``outputs`` [N, T]; without a noise model, their own spread."""
        if self.noise is None:
            return outputs.var(0).mean().sqrt().clamp_min(1e-300)
        fn = likelihood(self.noise, outputs)
        try:
            scale = fn.stddev
        except NotImplementedError:
            scale = None
        if scale is None or not scale.isfinite().all():
            with seeded(0):
                scale = fn.sample((32,)).double().std(0)
        scale = as_rows(scale)
        return scale.clamp_min(1e-6 * scale.mean() + 1e-300) if scale.shape == outputs.shape else scale.mean()

    def predict(self, params: Params, design: Tensor, thinned: bool = False) -> Tensor:
        """Outputs ``[N, ...]``. ``thinned`` leaves out each point's nearest node, to gauge the error."""
        x = self.space(Points(params, design))
        lost = ~finite_rows(x)  # outside the domain of the coordinates
        x = x.masked_fill(lost[:, None], 0.0)
        if not self.good.all():
            lost = lost | ~self.good[nodes.nearest(x, self.space(self.points))]
        interpolate: Any = self.rbf.without_nearest if thinned else self.rbf
        chunks = zip(warp(x, self.coefficients).split(_CHUNK), design.split(_CHUNK))
        outputs = torch.cat([self.alignment.decode(interpolate(chunk), at) for chunk, at in chunks])
        outputs = outputs.masked_fill(lost[:, None], torch.nan)
        return outputs if self.alignment.simulator else outputs.reshape(len(x), *self.results.shape[1:])

    @cached_property
    def pool_errors(self) -> Tensor:
        """The cross-validated distance, in noise units, at each draw of the pool; 0 where it fails."""
        outputs, thinned = (as_rows(self.predict(*self.pool, thinned=flag)) for flag in (False, True))
        errors, good = outputs.new_zeros(len(outputs)), finite_rows(outputs)
        if good.any():
            errors[good] = ((thinned - outputs)[good] / self.noise_scale(outputs[good])).norm(dim=1)
        return errors.nan_to_num(0, 0, 0)

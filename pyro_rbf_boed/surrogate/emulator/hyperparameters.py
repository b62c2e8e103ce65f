"""An emulator's hyperparameters, in a form that can be saved as JSON."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...rbf import LocalRBF
from ...rbf.jumps import SteppedRBF
from ...rbf.multiquadric import MultiquadricRBF
from ...rbf.parts import Interpolant, Part, PartedRBF
from ...rbf.subspace import Subspace, SubspaceRegression
from ...rbf.warp import unwarp, warp
from ..alignment import Alignment
from .learned_links import LearnedLinks
from .links import Linked


class Hyperparameters(NamedTuple):
    """Structure of an emulator, as chosen by model selection. Saved files rely on the order of the fields."""

    alignment: int  # index into the candidates
    degree: int
    neighbors: int | None
    links: Sequence[str] = ()  # for each output, if they are not aligned
    beyond: Sequence[bool] = ()  # for each node that succeeded, if the outputs jump
    plane: Sequence[float] = ()  # between the runs that fail and the others
    parts: Sequence[Part] = ()
    columns: Sequence[int] = ()  # the only outputs that are interpolated, if there are many
    shape: float = 0.0  # of the multiquadric kernel, in warped coordinates; 0 for a polyharmonic spline
    subspace: Subspace | Sequence[object] = ()  # if the parameters are many, and the emulator is a regression
    knots: Sequence[object] = ()  # of a regression's learned links, if it has any
    front: Sequence[Sequence[float]] = ()  # coefficients of the warp in which the sides of a jump are told apart

    def interpolant(self, x: Tensor, coefficients: Tensor, features: Tensor, order: int) -> Interpolant:
        """Build the interpolant of ``features`` [B, F], with splines of that ``order``.

        The nodes ``x`` [B, P], and the points that it takes, have been warped by ``coefficients`` [P + 1, P].
        """

        def front(points: Tensor) -> Tensor:
            return warp(unwarp(points, coefficients), x.new_tensor(self.front))

        def plain(shape: float, nodes: Tensor, values: Tensor) -> Interpolant:
            if shape:
                return MultiquadricRBF(nodes, values, self.degree, shape)
            return LocalRBF(nodes, values, self.degree, order, self.neighbors, rescale=False)

        if self.subspace:
            return SubspaceRegression(x, features, Subspace._make(self.subspace))
        make: Callable[[Tensor, Tensor], Interpolant] = partial(plain, self.shape)
        if self.parts:
            make = partial(PartedRBF, parts=self.parts, make=plain, shape=self.shape)
        if self.beyond:
            return SteppedRBF(x, features, torch.tensor(self.beyond), make, front if self.front else None)
        return make(x, features)

    def encoding(self, alignments: Sequence[Alignment]) -> Alignment:
        """The map between results and features: the link functions if there are any, or the selected alignment."""
        if self.knots:
            return LearnedLinks(self.links, self.knots)
        return Linked(self.links) if self.links else alignments[self.alignment]

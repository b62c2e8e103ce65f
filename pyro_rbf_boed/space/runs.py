"""The design variables of a plan: several runs of one experiment, which share its parameters."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._utils.labels import arrays_among, element_name
from .._utils.tensors import check_choice, check_count
from .variables import READOUT, Ranges, split_rows


class Runs(NamedTuple):
    """A plan of ``number`` runs. Its flat design ``[number·D]`` holds those of the runs, one after another."""

    number: int
    variables: Ranges
    """The D variables of one run."""
    design_shape: tuple[int, ...] | None
    """The shape of one run's design, if that is not ``[D]``."""
    shared: tuple[int, ...]
    """The indices, within one run's design, of the variables that a search keeps equal in all the runs."""

    @classmethod
    def of(cls, count: int, variables: Ranges, design_shape: tuple[int, ...] | None, shared: Sequence[str]) -> Self:
        """Validate a plan. ``shared`` names variables, whole vectors, or ``"readout"`` for all of a readout's rows."""
        check_count("The number of runs", count)
        if not variables and design_shape is None:
            raise ValueError("A plan of several runs needs the experiment's bounds, or its design_shape.")
        names = _with_rows_as_vector(variables)
        groups = {name: [i] for i, name in enumerate(variables)}
        groups |= {name: at.ravel().tolist() for name, at in arrays_among(tuple(names)).items()}
        for name in (shared := [shared] if isinstance(shared, str) else shared):
            check_choice("design variable", name, groups)
        rows = set(range(len(split_rows(variables)[0]), len(variables)))
        if 0 < len(rows & (positions := {i for name in shared for i in groups[name]})) < len(rows):
            raise ValueError(f"Runs share all the rows of a readout or none, so share {READOUT!r}.")
        return cls(count, variables, design_shape, tuple(sorted(positions)))

    @property
    def bounds(self) -> Ranges:
        """The plan's variables: ``dose[0]`` is the first run's dose, and ``readout[0,1]`` its second row."""
        own = list(zip(_with_rows_as_vector(self.variables), self.variables.values()))
        return {element_name(name, [run]): variable for run in range(self.number) for name, variable in own}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the plan's design, which has a run's design in each row."""
        return self.number, *(self.design_shape or [len(self.variables)])

    @property
    def shared_index(self) -> Tensor:
        """For each of the plan's variables, the position of the one that it must equal; its own, unless shared."""
        positions = torch.arange(self.number * len(self.variables)).view(self.number, -1)
        positions[:, list(self.shared)] = positions[:1, list(self.shared)].clone()
        return positions.flatten()

    def split(self, designs: Tensor) -> Tensor:
        """The runs' own designs ``[..., number, D]`` within flat plans ``[..., number·D]``."""
        return designs.unflatten(-1, (self.number, -1))


def _with_rows_as_vector(variables: Ranges) -> list[str]:
    """The names of one run's ``variables``, with a readout's rows renamed ``readout[0]``, ``readout[1]``, …."""
    settings = split_rows(variables)[0]
    return [*settings, *(element_name(READOUT, [i]) for i in range(len(variables) - len(settings)))]

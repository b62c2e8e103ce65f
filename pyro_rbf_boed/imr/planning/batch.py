"""A plan of several shots, which are all fired before the next fit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .gel import Gel
from .information import gaussian_eig


def plan_shots(
    gels: Sequence[Gel], wanted: Sequence[Tensor], information: Sequence[Tensor], of_law: Tensor, count: int
) -> tuple[list[int], float]:
    """Choose ``count`` of K designs, with repeats, by greedy choice and one pass of exchange.

    The shots' information adds, so the gain about each law's parameters is that of a Gaussian posterior. The gains
    about the law add too at first, and level off at its entropy. Returns the designs' indices, and their gain in nats.

    Args:
        wanted: for each of the ``gels``, a mask ``[P]`` of the parameters to learn about.
        information: for each, one shot's Fisher information ``[K, P, P]``.
        of_law: one shot's gain ``[K]`` about which law holds.
    """
    entropy = max(-sum(gel.probability * math.log(gel.probability) for gel in gels), 1e-12)

    def gains(others: list[int]) -> Tensor:
        total = -entropy * (-(of_law + of_law[others].sum()) / entropy).expm1()
        for gel, mask, each in zip(gels, wanted, information):
            if mask.any():
                total = total + gel.probability * gaussian_eig(gel, mask, each + each[others].sum(0))
        return total

    chosen: list[int] = []
    for index in [*range(count), *range(count)]:  # the first pass appends, and the second replaces
        found = gains(chosen[:index] + chosen[index + 1 :])
        chosen[index : index + 1] = [int(torch.argmax(found))]
    return sorted(chosen), float(found.max())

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
    """Choose ``count`` of K designs, with repeats, by greedy selection and one pass of point exchange.

    The shots' Fisher information adds, so the EIG about each law's parameters is that of a Gaussian posterior (Bayesian
    D-optimality). The EIG about the law is H·(1 − exp(−Σ gains/H)), which adds at first and levels off at the entropy H
    of the laws' probabilities. Returns the designs' indices, and their joint EIG in nats.

    Args:
        gels: the posterior under each law.
        wanted: for each law, a mask ``[P]`` of the parameters to learn about.
        information: for each law, one shot's Fisher information ``[K, P, P]`` at each design.
        of_law: one shot's EIG ``[K]`` about which law holds, in nats.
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

"""Train guides through Pyro's estimators, and read single terms back out of them."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from pyro import poutine
from pyro.contrib.util import lexpand
from torch import Tensor

from ..runs.failures import check_failed_share
from .problem import Problem
from .result import Terms


class Annealed:
    """Adam with clipping, a warm-up and a cosine decay, called as a Pyro optimiser is.

    It moves only ``parameters``, whatever else the trace holds.
    """

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, num_steps: int) -> None:
        self.parameters = list(parameters)
        self.adam = torch.optim.Adam(self.parameters, learning_rate, fused=True)
        self.schedule = torch.optim.lr_scheduler.LambdaLR(
            self.adam, lambda i: min(1, (i + 1) / 20) * (1 + math.cos(math.pi * i / max(num_steps, 1))) / 2
        )

    def __call__(self, _: Any) -> None:
        if not torch.nn.utils.clip_grad_norm_(self.parameters, 10.0, foreach=True).isfinite():
            for parameter in self.parameters:
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)
        self.adam.step()
        self.schedule.step()
        self.adam.zero_grad()


def without_gradients(problem: Problem) -> Callable:
    """The model as a source of training data. The guides learn without the simulator's gradients."""
    return torch.no_grad()(problem.__call__)


def collect_terms(
    problem: Problem,
    design: Tensor,
    num_samples: int,
    chunk: int,
    estimator: Callable[[Callable, Tensor], Tensor],
    adjust: Callable[[Tensor, Any], Tensor] | None = None,
) -> Terms:
    """Run ``estimator(model, designs)`` with one sample at each of ``num_samples`` copies of the design.

    Pyro returns only means, and leaves bad terms out of them in silence. A mean of one term is the term
    itself, or NaN if it was left out. ``adjust`` may amend the terms from the model's first trace.
    """
    terms, failed = [], 0
    for size in (len(rows) for rows in torch.arange(num_samples).split(max(1, chunk))):
        traces: list[Any] = []

        def model(designs: Tensor, traces: list[Any] = traces) -> None:
            traces.append(poutine.trace(problem).get_trace(designs) if not traces else problem(designs))

        with torch.no_grad():
            part = estimator(model, lexpand(design, size)).double()
            part = part if adjust is None else adjust(part, traces[0])
        observed = [traces[0].nodes[label]["value"].reshape(size, -1) for label in problem.observations]
        good = torch.cat(observed, 1).isfinite().all(1)
        failed += int((~good).sum())
        terms.append(part.where(good, math.nan))
    check_failed_share(failed, num_samples)
    return Terms(torch.cat(terms), num_samples, failed)

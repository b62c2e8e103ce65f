"""Train guides through Pyro's estimators, and read single terms back out of them."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import pyro
import torch
from pyro.contrib.util import lexpand
from torch import Tensor

from ..models.draws import Draws
from ..models.joint import JointModel
from ..simulation.context import scoring
from ..simulation.failures import check_failed_share
from .result import Terms


class Annealed:
    """Adam with clipping, a warm-up and a cosine decay, called as a Pyro optimiser is.

    It moves ``parameters``, and those that the guides go on to declare with ``pyro.param``.
    """

    def __init__(self, parameters: Iterable[Tensor], learning_rate: float, num_steps: int) -> None:
        if not learning_rate >= 0:
            raise ValueError(f"learning_rate must be at least 0, not {learning_rate!r}.")
        self.parameters, self.learning_rate, self.num_steps = dict.fromkeys(parameters), learning_rate, num_steps
        self.adam: torch.optim.Adam | None = None
        self.steps = 0
        self.advance: Callable[[int], object] = lambda _: None

    def __call__(self, declared: Iterable[Tensor]) -> None:
        self.parameters |= dict.fromkeys(x for x in declared if x.requires_grad)
        parameters = list(self.parameters)
        self.adam = self.adam or torch.optim.Adam(parameters, fused=True)
        decay = (1 + math.cos(math.pi * self.steps / max(self.num_steps, 1))) / 2
        self.steps += 1
        self.advance(1)
        self.adam.param_groups[0].update(params=parameters, lr=self.learning_rate * min(1, self.steps / 20) * decay)
        if not torch.nn.utils.clip_grad_norm_(parameters, 10.0, foreach=True).isfinite():
            for parameter in parameters:
                if parameter.grad is not None:
                    parameter.grad.nan_to_num_(0, 0, 0)
        self.adam.step()
        self.adam.zero_grad()


@contextmanager
def private_parameters(spared: Iterable[Tensor] = ()) -> Iterator[None]:
    """Scope Pyro's parameter store: the block may train and add parameters, and all but ``spared`` are restored."""
    store, kept = pyro.get_param_store(), set(spared)
    saved = [(x, x.detach().clone()) for _, x in store.named_parameters() if x not in kept]
    try:
        with store.scope(store.get_state()):
            yield
    finally:
        for parameter, value in saved:
            parameter.data.copy_(value)


def without_gradients(joint: JointModel) -> Callable[[Tensor], Draws]:
    """Wrap the model in ``torch.no_grad``, so that guides train on its draws without the simulator's gradients."""
    return torch.no_grad()(joint.__call__)


def collect_terms(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    chunk: int,
    estimator: Callable[[Callable[[Tensor], Draws], Tensor], Tensor],
    adjust: Callable[[Tensor, Draws], Tensor] | None = None,
) -> Terms:
    """Run ``estimator(model, designs)`` with one sample at each of ``num_samples`` copies of the design.

    Pyro returns only means, and leaves bad terms out of them in silence. A mean of one term is the term
    itself, or NaN if it was left out. ``adjust`` may amend the terms from the model's first draws.
    """
    terms, failed = [], 0
    for rows in torch.arange(num_samples).tensor_split(math.ceil(num_samples / max(1, chunk))):
        runs: list[Draws] = []

        def model(designs: Tensor, runs: list[Draws] = runs) -> Draws:
            runs.append(joint(designs))
            return runs[-1]

        with torch.no_grad(), scoring():
            part = estimator(model, lexpand(design, len(rows))).double()
            part = part if adjust is None else adjust(part, runs[0])
        good = runs[0].usable.reshape(len(rows))
        failed += int((~good).sum())
        terms.append(part.where(good, math.nan))
    check_failed_share(failed, num_samples)
    return Terms(torch.cat(terms), num_samples, failed)

"""Pyro's Donsker–Varadhan and LFIRE estimators, which learn the density ratio of posterior to prior."""

import math
from collections.abc import Callable

import torch
from pyro.contrib.oed import eig as oed
from pyro.poutine import Trace
from torch import Tensor

from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.structure import Labels
from ..simulation.context import scoring
from ..simulation.failures import check_failed_share
from .crosscheck import crosschecked
from .guides import Critic
from .result import Terms
from .trained import Trained
from .training import collect_terms, without_gradients

_BATCHES = 10


def _warm_critic(method: str, joint: JointModel, design: Tensor, num_steps: int) -> tuple[Trained, Critic]:
    """Build a critic, and pre-train its q(θ | y) with ``posterior_eig``.

    The critics' own losses go flat above a few nats.
    """
    trained = Trained(method, joint, design, Critic)
    (critic,), optimiser = trained.built, trained.optimiser(num_steps, 256, 3e-3)
    assert isinstance(critic, Critic)
    with torch.enable_grad():
        model = without_gradients(joint)
        oed.posterior_eig(model, design, *trained.labels, 256, num_steps, critic.posterior, optimiser, eig=False)
    return trained, critic


def donsker_varadhan(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    num_steps: int = 100,
    batch_size: int = 512,
    learning_rate: float = 1e-4,
) -> Terms:
    """The Donsker–Varadhan lower bound E[T(θ, y)] − log E[exp T(θ′, y)], by Pyro's ``donsker_varadhan_eig``.

    θ′ is independent of y. The bound is not a mean of terms, so its error comes from ten separate batches.
    """
    trained, critic = _warm_critic("donsker_varadhan", joint, design, 5 * num_steps)
    trained.train(oed.donsker_varadhan_eig, num_steps, batch_size, learning_rate)
    size, failed, batches = max(2, math.ceil(num_samples / _BATCHES)), 0, []

    def counting(designs: Tensor, trace: Trace, *labels: Labels) -> Tensor:
        nonlocal failed
        if not trace.nodes[joint.observations[0]]["is_observed"]:
            failed += int((~trace.nodes["_RETURN"]["value"].usable).sum())
        return critic(designs, trace, *labels)

    with torch.no_grad(), scoring():
        for _ in range(_BATCHES):
            batches.append(oed.donsker_varadhan_eig(joint, design, *trained.labels, size, 0, counting, None))
    check_failed_share(failed, _BATCHES * size)
    # The log of a mean that a batch seldom sees the bulk of is too low, which lifts the estimate past the truth.
    sound = bool(torch.stack(batches).mean() < math.log(size) - 3)
    message = f"Batches of {size} draws are too few for donsker_varadhan to be a bound here. Use posterior."
    return Terms(torch.stack(batches), _BATCHES * size, failed, is_bound=sound, warnings=[] if sound else [message])


def lfire(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    num_steps: int = 100,
    batch_size: int = 512,
    learning_rate: float = 1e-4,
) -> Terms:
    """Likelihood-free inference by ratio estimation (LFIRE), by Pyro's ``lfire_eig``. The result is not a bound.

    One classifier serves all θ, so that training can keep drawing new ones.
    """
    trained, critic = _warm_critic("lfire", joint, design, 5 * num_steps)
    optimiser = trained.optimiser(num_steps, batch_size, learning_rate)
    # Pyro would redraw the nuisances from their prior, whatever the targets say about them, so all are held.
    labels = joint.observations, joint.latents + joint.derived
    with torch.enable_grad():
        for _ in range(math.ceil(num_steps / 5)):
            oed.lfire_eig(without_gradients(joint), design, *labels, 1, batch_size, 5, critic, optimiser)

    def evaluate(model: Callable[[Tensor], Draws], designs: Tensor) -> Tensor:
        first = iter([True])

        def scored(expanded: Tensor) -> None:
            # The first call only draws θ; the failures to count are among the y of the second.
            (joint if next(first, False) else model)(expanded)

        return oed.lfire_eig(scored, designs, *labels, 1, 1, 0, critic, None)

    return crosschecked("lfire", trained.predictive, collect_terms(joint, design, num_samples, 4000, evaluate))

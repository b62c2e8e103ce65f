"""Guides, ours or the user's, trained and evaluated through one of Pyro's estimators."""

from collections.abc import Callable
from typing import TypeAlias, cast

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.runtime import Message
from torch import Tensor

from .._utils.progress import bar
from .._utils.tensors import check_count
from ..distributions.foreign import as_distribution
from ..distributions.utils import support_of
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from .applicability import refusal, require
from .guides.public import Guide
from .result import Terms
from .training import Annealed, collect_terms, without_gradients

GuideLike: TypeAlias = Callable[..., object]
"""One of our guide classes, or any guide that Pyro's estimator takes: a module, or a function with ``pyro.param``."""
Estimator: TypeAlias = Callable[..., Tensor]

_PREDICTIVE_DRAWS = 2048
ROWS = 4000  # of the model at a time


def is_ours(guide: GuideLike) -> bool:
    """Whether ``guide`` is a subclass of ``Guide``, as opposed to an instance or a user's own guide."""
    return isinstance(guide, type) and issubclass(guide, Guide)


class _Matched(poutine.messenger.Messenger):
    """A messenger that gives the sites of a user's guide the event dimensions of the model's.

    It raises ``NotApplicableError`` if a site is discrete in only one of the two.
    """

    def __init__(self, method: str, predictive: PriorPredictive) -> None:
        super().__init__()
        self.method, self.predictive = method, predictive
        self.discrete = {site: predictive.draws.support(site).is_discrete for site in predictive.draws.values}

    def _pyro_sample(self, msg: Message) -> None:
        if (name := msg["name"]) not in self.discrete:
            return
        fn = as_distribution(msg["fn"])
        if support_of(fn).is_discrete != self.discrete[name]:
            reason = f"gives no bound unless {name!r} is discrete in both the guide and the model, or in neither"
            raise refusal(self.method, self.predictive, reason)
        extra = self.predictive.draws.densities[name].event_dim - fn.event_dim
        msg["fn"], msg["cond_indep_stack"] = dist.Independent(fn, extra) if extra > 0 else fn, ()


class Trained:
    """Builds, trains and evaluates the ``guides`` of one variational ``method`` at one design.

    It serves every such method, since Pyro's estimators take their arguments in the same order.
    """

    def __init__(self, method: str, joint: JointModel, design: Tensor, *guides: GuideLike) -> None:
        self.joint, self.design, self.labels = joint, design, (joint.observations, joint.targets)
        size = max(getattr(guide, "default_pilot", _PREDICTIVE_DRAWS) for guide in guides)
        self.predictive = require(method, PriorPredictive(joint, design, size), not any(map(is_ours, guides)))
        self.built = [self._build(guide) for guide in guides]
        self.guides = [x if isinstance(x, Guide) else _Matched(method, self.predictive)(x) for x in self.built]

    def _build(self, guide: GuideLike) -> GuideLike:
        if not isinstance(guide, type):
            return guide
        if issubclass(guide, Guide):
            return guide(self.predictive, self.design)
        return cast(Callable[..., GuideLike], guide)(self.joint.model, self.design, *self.labels)

    def optimiser(self, num_steps: int, batch_size: int, learning_rate: float) -> Annealed:
        """One optimiser for the parameters of all the guides."""
        check_count("num_steps", num_steps, 0)
        check_count("batch_size", batch_size, 2)
        modules = [guide for guide in self.built if isinstance(guide, torch.nn.Module)]
        return Annealed([x for module in modules for x in module.parameters()], learning_rate, num_steps)

    def train(self, estimator: Estimator, num_steps: int, batch_size: int, learning_rate: float, **extra: bool) -> None:
        """Train the guides on the loss of Pyro's ``estimator``. Guides with no parameters are left as they are."""
        optimiser, model = self.optimiser(num_steps, batch_size, learning_rate), without_gradients(self.joint)
        with torch.enable_grad(), bar("Training", num_steps) as optimiser.advance:
            arguments = model, self.design, *self.labels, batch_size
            if optimiser.parameters or estimator(*arguments, 0, *self.guides, None, **extra).requires_grad:
                estimator(*arguments, num_steps, *self.guides, optimiser, **extra)

    def terms(
        self,
        estimator: Estimator,
        num_samples: int,
        inner: int | None = None,
        adjust: Callable[[Tensor, Draws], Tensor] | None = None,
        chunk: int = ROWS,
        **extra: bool,
    ) -> Terms:
        """Evaluate Pyro's ``estimator`` with the trained guides, as one term for each of ``num_samples`` draws.

        ``inner`` is the inner sample size of a nested estimator, ``chunk`` the most rows of the model at a time, and
        ``adjust`` as in ``collect_terms``.
        """

        def evaluate(model: Callable[[Tensor], Draws], designs: Tensor) -> Tensor:
            size = 1 if inner is None else (1, inner)
            return estimator(model, designs, *self.labels, size, 0, *self.guides, None, **extra)

        return collect_terms(self.joint, self.design, num_samples, chunk // (inner or 1), evaluate, adjust)

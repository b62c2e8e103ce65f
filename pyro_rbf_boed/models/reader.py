"""The effect handler that puts a model's sites into the standard form that every estimator reads."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .._compat import is_deterministic_site
from .._utils.isolation import UserStream
from .._utils.tensors import Params, Shape, broadcast_shapes
from ..distributions.density import Density
from ..distributions.foreign import as_distribution
from ..distributions.repeats import repeated
from ..errors import NotApplicableError
from .layout import BATCHING_REMEDY, Layout


class Finished(BaseException):
    """Ends a run once the wanted sites are known. No ``except Exception`` in a model can catch it."""


class Instructions(NamedTuple):
    """Options for one run of a model under a ``Reader``."""

    preset: Params | None = None
    """Values ``[..., *event]`` for random sites to return as if they had been drawn."""
    duplicates: int = 0
    """The number of final rows in which each random site repeats its first rows, to detect a random simulator."""
    until: str | None = None
    """The site after which to stop."""
    broadcast: bool = False
    """Whether sites may have more dimensions on the left than the design."""


class SiteDensity(Density):
    """A site's ``Density``, with the designs' batch shape and all the model's own plates moved into the event.

    Plates to the ``left`` of the designs' dimensions become the first dimensions of the event.
    """

    def __init__(
        self, fn: dist.TorchDistribution, layout: Layout, weights: tuple[Tensor | bool | None, Tensor | float] | None
    ) -> None:
        """``weights`` are the mask and the scale. With None, even a mask inside ``fn`` is ignored."""
        mask, scale = weights or (None, 1.0)
        self.left, self.designs = layout.left, len(fn.batch_shape) - layout.left - layout.right
        if self.designs < 0:
            raise NotApplicableError(f"A site of shape {list(fn.shape())} lacks the designs' shape. {BATCHING_REMEDY}")
        super().__init__(fn, layout.right, mask, scale)
        self.inner = Density(fn, layout.right, mask, scale) if self.left else None
        if weights is None:
            self.seen = (self.inner or self).seen = None
        if self.inner is not None:
            shape = self.inner.batch_shape
            self._batch_shape, self._event_shape = shape[self.left :], shape[: self.left] + self.inner.event_shape
        self.preset: Tensor | None = None
        self.duplicates = 0
        self.log_factor: Tensor | None = None
        """An optional term that is added to the log density."""

    def _move(self, value: Tensor, outward: bool) -> Tensor:
        """Move the left plates of ``value`` from the model's position into the event if ``outward``, or else back."""
        if self.inner is None:
            return value
        rest = self.inner.event_dim
        value = value[(None,) * max(self.left + self.designs + rest - value.dim(), 0)]
        theirs = [i - rest - self.designs - self.left for i in range(self.left)]
        ours = [i + self.designs for i in theirs]
        return value.movedim(theirs, ours) if outward else value.movedim(ours, theirs)

    @property
    def is_plain(self) -> bool:
        return super().is_plain and not self.left and self.log_factor is None

    @property
    def hidden(self) -> Tensor:
        return super().hidden if self.inner is None else self._move(self.inner.hidden, True)

    def elements(self, x: Tensor) -> Tensor:
        """Broadcast and permute a tensor of the base distribution, such as its mean, to ``[..., *event]``."""
        return self._move(x.expand(self.core.batch_shape + self.core.event_shape), True)

    def __call__(self, sample_shape: Shape = ()) -> Tensor:
        value = self.preset
        if value is None:
            value = super().__call__(sample_shape) if self.inner is None else self._move(self.inner(sample_shape), True)
        return torch.cat([value[: -self.duplicates], value[: self.duplicates]]) if self.duplicates else value

    def log_prob(self, value: Tensor) -> Tensor:
        if self.inner is None:
            scores = super().log_prob(value)
        else:
            scores = self.inner.log_prob(self._move(value, False))
            scores = scores.sum([i - self.designs - self.left for i in range(self.left)])
        return scores if self.log_factor is None else scores + self.log_factor

    def log_prob_observed(self, value: Tensor) -> Tensor:
        if self.inner is None or not value.isnan().any():
            return super().log_prob_observed(value)
        scores = self.inner.log_prob_observed(self._move(value, False))
        return scores.sum([i - self.designs - self.left for i in range(self.left)])

    def for_model(self, value: Tensor) -> Tensor:
        return super().for_model(value) if self.inner is None else self.inner.for_model(self._move(value, False))


class Reader(poutine.messenger.Messenger):
    """An effect handler that exposes only the ``shown`` sites, each as a ``SiteDensity`` of batch shape ``batch``.

    Parameters, plates and the other sites are blocked from outer handlers. So are earlier data, whose log likelihood is
    summed in ``log_weight``. Only the ``observations`` keep their masks and scales: a latent is drawn from its
    distribution regardless. If the model's own code runs on a user's random ``stream``, its sample sites are still
    drawn from the package's stream.
    """

    def __init__(
        self,
        layouts: Mapping[str, Layout],
        shown: Collection[str],
        observations: Collection[str],
        batch: torch.Size,
        instructions: Instructions,
        stream: UserStream | None = None,
    ) -> None:
        super().__init__()
        self.layouts, self.shown, self.observations = layouts, shown, observations
        self.batch, self.instructions, self.stream = batch, instructions, stream
        self.values: Params = {}
        self.densities: dict[str, SiteDensity] = {}
        self.log_weight = torch.zeros((), dtype=torch.float64).expand(batch)

    def _process_message(self, msg: Message) -> None:
        if msg["type"] != "sample" or site_is_subsample(msg):
            msg["stop"] = True
            return
        name = msg["name"]
        if self.stream is not None:
            self.stream.switch(to_user=False)
        if name not in self.layouts:
            raise NotApplicableError(f"The site {name!r} comes and goes. Sample it always, and use poutine.mask.")
        layout, fn = self.layouts[name], as_distribution(msg["fn"])
        if name not in self.shown:
            msg["fn"], msg["stop"] = fn, True
            return
        if layout.kind == "derived":
            value = fn() if msg["value"] is None else msg["value"]
            fn = dist.Delta(value, validate_args=False)
        weighed = name in self.observations and not is_deterministic_site(msg)
        density = SiteDensity(fn, layout, (msg["mask"], msg["scale"]) if weighed else None)
        self._check_shape(name, density, layout)
        if layout.kind == "random":
            density.preset, density.duplicates = (
                (self.instructions.preset or {}).get(name),
                self.instructions.duplicates,
            )
        self.densities[name] = density
        msg.update(fn=density, value=None, is_observed=False, done=False, mask=None, scale=1.0, cond_indep_stack=())

    def _check_shape(self, name: str, density: SiteDensity, layout: Layout) -> None:
        batch, event = density.batch_shape, density.event_shape
        if self.instructions.broadcast:
            batch = batch[max(len(batch) - len(self.batch), 0) :]
        grew = layout.event_shape not in (None, event) and any(size in event for size in self.batch if size > 1)
        if batch != self.batch or grew:
            raise NotApplicableError(
                f"For designs of batch shape {list(self.batch)}, the site {name!r} has shape {[*batch, *event]}. That "
                f"looks like a broadcasting slip: write theta[..., None] * design. {BATCHING_REMEDY}"
            )

    def _pyro_post_sample(self, msg: Message) -> None:
        name = msg["name"]
        if site_is_subsample(msg):
            return
        if name in self.shown:
            self.values[name] = msg["value"]
            density = self.densities[name]
            if msg["is_observed"] or density.left or density.seen is not None:
                value = msg["value"]
                msg["value"] = density.for_model(value.expand(broadcast_shapes(value.shape, density.shape())))
        elif self.layouts[name].kind == "data" and self.layouts[name].batched:
            self.log_weight = self.log_weight + self._log_likelihood(msg, self.layouts[name])
        if name == self.instructions.until:
            raise Finished
        if self.stream is not None:
            self.stream.switch(to_user=True)

    def _log_likelihood(self, msg: Message, layout: Layout) -> Tensor:
        """The log likelihood of a site of earlier data, summed over its plates.

        The mask is applied after scoring, since it may have the data's shape, which the distribution lacks.
        """
        scores = Density(msg["fn"]).log_prob(torch.as_tensor(msg["value"])).double()
        scores = scale_and_mask(scores, msg["scale"], msg["mask"])
        plates = [*range(-layout.right, 0), *range(layout.left)]
        return (scores.sum(plates) if plates else scores).nan_to_num(-math.inf, math.inf, -math.inf)


class Replicate(poutine.messenger.Messenger):
    """An effect handler that makes each of the observed ``sites`` stand for ``count`` independent replicates."""

    def __init__(self, sites: Collection[str], count: int) -> None:
        super().__init__()
        self.sites, self.count = sites, count

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self.sites:
            msg["fn"] = repeated(as_distribution(msg["fn"]), self.count)

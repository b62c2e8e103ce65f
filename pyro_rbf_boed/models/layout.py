"""The kind of each site in a model, and the position of the design's batch dimensions in its shape."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .._compat import is_deterministic_site
from .._utils.tensors import broadcast_shapes
from ..distributions.density import Density
from ..distributions.foreign import as_distribution
from ..distributions.rounding import describe_rounding
from ..errors import NotApplicableError

BATCHING_REMEDY = (
    "Sample inside pyro.plate_stack('designs', design.shape[:-1]), index the design as design[..., i], and mark "
    "vectors with .to_event(1)."
)


class Layout(NamedTuple):
    """A site's kind, and its numbers of plate dimensions to the ``left`` and ``right`` of the designs' dimensions.

    The site's batch shape is ``[*left plates, *designs, *right plates]``.
    """

    kind: Literal["random", "derived", "data"]
    left: int = 0
    right: int = 0
    event_shape: torch.Size | None = None
    """The site's shape without the designs' dimensions, in the structure trace; None if it is not known."""
    batched: bool = True
    """False for data or a derived value that is the same in every row."""
    dtype: torch.dtype | None = None


class SiteTrace(NamedTuple):
    """One site's kind and shapes, as recorded by a ``StructureTrace``."""

    kind: Literal["random", "derived", "data"]
    batch_shape: torch.Size
    event_shape: torch.Size
    masked: bool = False
    scaled: bool = False
    data_shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None
    rounding: str | None = None
    """A warning, if float32 may have visibly moved the site's distribution."""


class StructureTrace(poutine.messenger.Messenger):
    """An effect handler that records a ``SiteTrace`` for every site of one run, and blocks outer handlers."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, SiteTrace] = {}

    def _process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if msg["type"] != "sample":
            return
        if site_is_subsample(msg):
            if (msg["fn"].subsample_size or msg["fn"].size) < msg["fn"].size:
                raise NotApplicableError(
                    f"The plate {msg['name']!r} takes a random subsample, so each run is another experiment. "
                    "Leave out subsample_size."
                )
            return
        if msg["name"] in self.sites:
            raise ValueError(f"The model has two sites named {msg['name']!r}. Give each a name of its own.")
        msg["fn"] = as_distribution(msg["fn"])
        msg["infer"] = {**msg["infer"], "preset": msg["value"] is not None}

    def _pyro_post_sample(self, msg: Message) -> None:
        if site_is_subsample(msg):
            return
        fn, value = msg["fn"], torch.as_tensor(msg["value"])
        density = Density(fn, mask=msg["mask"], scale=msg["scale"])
        computed = isinstance(density.core, dist.Delta) and not density.core.log_density.any()
        if is_deterministic_site(msg) or (computed and not msg["is_observed"]):
            self.sites[msg["name"]] = SiteTrace("derived", value.shape, torch.Size())
            return
        shape = value.shape[: max(value.dim() - fn.event_dim, 0)]
        try:
            batch = broadcast_shapes(fn.batch_shape, shape)
        except RuntimeError:
            raise NotApplicableError(
                f"The data at {msg['name']!r} have shape {list(value.shape)}, which does not broadcast against the "
                f"site's {list(fn.shape())}. Make them its event, as in Normal(theta[..., None], 1).to_event(1)."
            ) from None
        marks = density.seen is not None, density.scale is not None
        if msg["infer"]["preset"]:
            self.sites[msg["name"]] = SiteTrace("data", batch, fn.event_shape, *marks, shape)
        else:
            self.sites[msg["name"]] = SiteTrace(
                "random", batch, fn.event_shape, *marks, (), value.dtype, describe_rounding(msg["name"], fn)
            )


def is_ambiguous(sites: Mapping[str, SiteTrace], lead: int) -> bool:
    """Whether a plate or datum has size ``lead``, and so could be mistaken for the dimension added to the design."""
    return any(site.batch_shape.count(lead) > 1 or lead in site.data_shape for site in sites.values())


def find_layouts(sites: Mapping[str, SiteTrace], probe: Tensor) -> tuple[dict[str, Layout], torch.Size]:
    """Infer each site's layout, and the design's batch shape, from the ``sites`` of a run at ``probe``.

    ``probe`` is the design with one leading dimension added, which is located in each site by its size.
    """
    lead = len(probe)
    starts = {name: site.batch_shape.index(lead) for name, site in sites.items() if lead in site.batch_shape}
    random = {name: site.batch_shape for name, site in sites.items() if site.kind == "random"}
    if not random or not random.keys() <= starts.keys():
        raise NotApplicableError(
            f"Every site must have the design's batch shape, but a design of shape {list(probe.shape)} gave "
            f"{ {name: list(shape) for name, shape in random.items()} }. {BATCHING_REMEDY}"
        )
    dims = max(
        count
        for count in range(1, probe.dim() + 1)
        if all(shape[starts[name] :][:count] == probe.shape[:count] for name, shape in random.items())
    )
    layouts = {}
    for name, site in sites.items():
        left, shape = starts.get(name, 0), site.batch_shape
        if name in starts and shape[left:][:dims] == probe.shape[:dims]:
            event = shape[:left] + shape[left + dims :] + site.event_shape
            layouts[name] = Layout(site.kind, left, len(shape) - left - dims, event, dtype=site.dtype)
        elif name in starts and site.kind == "data":
            raise NotApplicableError(f"The data at {name!r} lack some of the design's batch shape. {BATCHING_REMEDY}")
        else:
            layouts[name] = Layout(site.kind, batched=False)
    return layouts, probe.shape[1:dims]

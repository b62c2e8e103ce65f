"""A Pyro model together with what is observed and what is to be learned."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from pyro import poutine
from pyro.contrib.util import lexpand
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from ..model.experiment import OBSERVATION, Experiment
from ..runs import ledger
from ..tensors import Params, as_float64, finite_rows, seeded

Labels: TypeAlias = str | Sequence[str] | None


def _listed(labels: str | Sequence[str]) -> list[str]:
    return [labels] if isinstance(labels, str) else list(labels)


class Problem:
    """Checks the labels, and calls ``model`` in a way that counts its simulations.

    The model must follow Pyro's convention: every site carries the design's batch dimensions.
    """

    def __init__(self, model: Callable, design: Any, observation_labels: Labels, target: Labels) -> None:
        self.model = model
        self.observations = _listed(observation_labels or OBSERVATION)
        if isinstance(model, Experiment):
            self.design = model.check_design(design)
            self.batch_shape = self.design.shape[:-1]
            self.supports, sites = dict(model.prior.supports), [*model.prior, OBSERVATION]
        else:
            sites = self._probe(design)
        if unknown := [label for label in self.observations if label not in sites]:
            raise ValueError(f"The model has no site {unknown} to observe. Its sites are {sites}.")
        self.latents = [site for site in sites if site not in self.observations]
        wanted = self.latents if target is None else _listed(target)
        if not wanted or not set(wanted) <= set(self.latents):
            raise ValueError(f"The target {wanted} must be among the model's latent sites, {self.latents}.")
        self.targets = [site for site in self.latents if site in wanted]
        self.nuisances = [site for site in self.latents if site not in wanted]

    def _probe(self, design: Any) -> list[str]:
        """Find a plain model's sites, and which of the design's dimensions are batch dimensions."""
        # A design given as a list has no dtype of its own, so it takes the one that the model accepts.
        dtypes = [design.dtype] if isinstance(design, Tensor) else [torch.float64, torch.get_default_dtype()]
        for dtype in dtypes:
            self.design = design if isinstance(design, Tensor) else as_float64(design).to(dtype)
            try:
                with seeded(0), torch.no_grad():
                    nodes = prune_subsample_sites(self.trace(self.design, 2)).nodes
                break
            except RuntimeError as error:
                if dtype == dtypes[-1] or not any(word in str(error) for word in ("dtype", "Double")):
                    raise
        sites = {name: site for name, site in nodes.items() if site["type"] == "sample" and not site["is_observed"]}
        self.supports = {name: site["fn"].support for name, site in sites.items()}
        shapes = {name: site["fn"].batch_shape for name, site in sites.items()}
        shape = max(shapes.values(), key=len, default=torch.Size())
        self.batch_shape = shape[1:]
        if set(shapes.values()) != {torch.Size((2, *self.design.shape))[: len(shape)]} or not shape:
            raise ValueError(
                f"Every site must have the design's batch shape, but a design of shape {[2, *self.design.shape]} "
                f"gave { {name: list(shape) for name, shape in shapes.items()} }. Sample inside "
                "pyro.plate_stack('designs', design.shape[:-1]), and mark vectors with .to_event(1)."
            )
        return list(sites)

    @property
    def designs(self) -> Tensor:
        """The designs one after another, ``[K, *design_shape]``."""
        return self.design.reshape(self.batch_shape.numel(), *self.design.shape[len(self.batch_shape) :])

    def __call__(self, design: Tensor) -> Any:
        """Run the model, hiding its parameters from any optimiser."""
        with ledger.count_simulations() as spent, poutine.block(hide_types=["param"]):
            result = self.model(design)
        if not spent.sources:  # a plain model with no surrogate inside: each row is a simulation
            event_dims = self.design.dim() - len(getattr(self, "batch_shape", ()))
            ledger.record(design.shape[: design.dim() - event_dims].numel())
        return result

    def trace(self, design: Tensor, *sizes: int, given: Params | None = None) -> Any:
        """A trace of the model at ``design`` expanded on the left, with some sites ``given``."""
        with poutine.block():
            return poutine.trace(poutine.condition(self, data=given or {})).get_trace(lexpand(design, *sizes))

    def succeeded(self, trace: Any) -> Tensor:
        """Which rows ``[N]`` of a trace have finite observations."""
        return torch.stack([finite_rows(trace.nodes[label]["value"]) for label in self.observations]).all(0)

    def depends(self, design: Tensor, sites: Sequence[str], on: Sequence[str]) -> bool:
        """Whether the distribution of any of ``sites`` changes when the sites ``on`` are drawn afresh."""
        with seeded(0), torch.no_grad():
            first = self.trace(design, 8)
            second = self.trace(design, 8, given=values(first, [s for s in self.supports if s not in on]))
            before, after = (
                torch.stack([trace.nodes[s]["fn"].log_prob(first.nodes[s]["value"]).double() for s in sites])
                for trace in (first, second)
            )
        return not torch.allclose(before, after, rtol=1e-4, atol=1e-4, equal_nan=True)


def values(trace: Any, sites: Sequence[str]) -> Params:
    """What a trace holds at ``sites``."""
    return {site: trace.nodes[site]["value"] for site in sites}


def log_prob(trace: Any, sites: Sequence[str]) -> Tensor:
    """The summed log density of ``sites`` in a trace, with the trace's batch shape."""
    terms = [trace.nodes[site]["fn"].log_prob(trace.nodes[site]["value"]).double() for site in sites]
    return torch.stack(torch.broadcast_tensors(*terms)).sum(0)

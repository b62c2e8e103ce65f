"""A conditional density over several sites, one after another."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...model.choice import MODEL
from ...model.distributions import Guarded
from ...tensors import Params
from ..problem import Problem, values
from .distributions import Mapped, Switched
from .heads import WIDTH, ContinuousHead, DiscreteHead, network
from .sites import Site, moments


class Chain(nn.Module):
    """q(outputs | inputs, design), fitted to the scales of a ``pilot`` trace of batch shape ``[n, *designs]``.

    With rival models, the parameters of those not chosen are hidden from the networks and follow their
    priors, so that they neither carry information nor cost any.
    """

    design_mean: Tensor
    design_std: Tensor

    def __init__(
        self, problem: Problem, pilot: Any, inputs: Sequence[str], outputs: Sequence[str], flow: bool = False
    ) -> None:
        super().__init__()
        self.prior: Any = getattr(problem.model, "prior", None)
        self.design_dims = problem.designs.dim() - 1
        branches = getattr(problem.model, "branches", []) if MODEL in (*inputs, *outputs) else []
        self.owners = {b.site(name): i for i, b in enumerate(branches) if b.name for name in b.prior}
        drawn, shape = (values(pilot, [*inputs, *outputs]), pilot.nodes[problem.observations[0]]["fn"].batch_shape)
        observed = values(pilot, problem.observations).values()
        valid = torch.stack([y.isfinite().reshape(*shape, -1).all(-1) for y in observed]).all(0)
        self.inputs = nn.ModuleList(Site(pilot.nodes[name], valid) for name in inputs)
        designs = problem.designs.detach().double().reshape(len(problem.designs), -1)
        for name, moment in zip(("design_mean", "design_std"), moments(designs, torch.ones(len(designs)))):
            self.register_buffer(name, moment)

        features = [torch.ones(*shape, 1).double()] + [self._features(site, drawn) for site in self.inputs]
        self.trunk = network(sum(x.shape[-1] for x in features) + designs.shape[1], WIDTH, 2 * WIDTH)
        self.heads, context = nn.ModuleList(), WIDTH
        for name in outputs:
            site = Site(pilot.nodes[name], valid)
            if site.support.is_discrete:
                self.heads.append(DiscreteHead(site, context))
            else:
                rows = valid & self._active(name, drawn)
                self.heads.append(ContinuousHead(site, torch.cat(features, -1), site(drawn[name]), rows, context, flow))
            features.append(self._features(site, drawn))
            context += features[-1].shape[-1] * (1 if site.support.is_discrete else 2)
        self.double()

    def _active(self, name: str, known: Params) -> Tensor:
        return known[MODEL] == self.owners[name] if name in self.owners else torch.tensor(True)

    def _features(self, site: Any, known: Params) -> Tensor:
        return site(known[site.name]) * self._active(site.name, known)[..., None]

    def forward(self, given: Params, design: Tensor, draw: Callable[[str, Any], Tensor]) -> None:
        """Call ``draw(name, distribution)`` for each output in turn; it returns the site's value."""
        known, failed = dict(given), torch.tensor(False)
        design = design.double().reshape(*design.shape[: design.dim() - self.design_dims], -1)
        features = [design.new_ones(1)] + [self._features(site, known) for site in self.inputs]
        site: Any
        for site in self.inputs:
            failed = failed | site.missing(known[site.name])
        standard = (design - self.design_mean) / self.design_std
        context = [self.trunk(_side_by_side([*features, standard]))]
        for head in self.heads:
            site = head.site
            fn = learned = head(_side_by_side([*features, context[0][..., :0]]), _side_by_side(context))
            active = self._active(site.name, known)
            if site.name in self.owners:
                fn = Switched(site, active, learned, self.prior.given(site.name, known))
            known[site.name] = draw(site.name, Guarded(fn, failed))
            if head is not self.heads[-1]:
                features.append(self._features(site, known))
                context.append(features[-1])
                if isinstance(learned, Mapped):  # resolves a narrow posterior, which the value alone does not
                    context.append(learned.innovation(known[site.name]).clamp(-6, 6) * active[..., None])

    def log_prob(self, known: Params, design: Tensor) -> Tensor:
        """The log density ``[...]`` of the outputs in ``known``, given the inputs in it."""
        terms = []

        def score(name: str, fn: Any) -> Tensor:
            terms.append(fn.log_prob(known[name]))
            return known[name]

        self(known, design, score)
        return torch.stack(torch.broadcast_tensors(*terms)).sum(0)


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)

"""An autoregressive conditional density over several sites."""

from collections.abc import Callable, Sequence
from typing import Literal

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..._utils.tensors import Params
from ...distributions.density import Density
from ...models.draws import Draws
from ...models.joint import JointModel
from ...models.rivals import MODEL
from .distributions import Mapped, Switched
from .heads import WIDTH, ContinuousHead, DiscreteHead, HiddenHead, network
from .patches import PatchHead
from .sites import Site, moments


class Chain(nn.Module):
    """An autoregressive density q(outputs | inputs, design), with a head for each output site.

    Its scales and initial values come from ``predictive``, a prior-predictive sample of batch shape ``[n, *designs]``.
    ``family`` is the kind of head for continuous sites.

    With rival models, the parameters of those not chosen are hidden from the networks and follow their
    priors, so that they neither carry information nor cost any.
    """

    design_mean: Tensor
    design_std: Tensor

    def __init__(
        self,
        joint: JointModel,
        designs: Tensor,
        predictive: Draws,
        inputs: Sequence[str],
        outputs: Sequence[str],
        family: Literal["gaussian", "flow", "patches"] = "gaussian",
    ) -> None:
        super().__init__()
        self.design_dims = joint.design_dims
        self.owners: dict[str, int] = {}
        if joint.experiment is not None and MODEL in (*inputs, *outputs):
            self.prior, self.owners = joint.experiment.prior, joint.owners
        drawn, valid = predictive.values, predictive.usable
        self.sites = [Site(name, predictive) for name in inputs]
        self.inputs = nn.ModuleList(self.sites)
        designs = self._flat(designs.detach()).reshape(valid[0].numel(), -1)
        for name, moment in zip(("design_mean", "design_std"), moments(designs, torch.ones(len(designs)))):
            self.register_buffer(name, moment)

        features = [torch.ones(*valid.shape, 1).double()] + [self._features(site, drawn) for site in self.sites]
        self.trunk = network(sum(x.shape[-1] for x in features) + designs.shape[1], WIDTH, 2 * WIDTH)
        self.steps: list[HiddenHead | DiscreteHead | PatchHead | ContinuousHead] = []
        context = WIDTH
        for name in outputs:
            site, x, rows = Site(name, predictive), torch.cat(features, -1), valid & self._active(name, drawn)
            if not site.size:
                self.steps.append(HiddenHead(site))
            elif site.support.is_discrete:
                self.steps.append(DiscreteHead(site, drawn[name][rows], context))
            elif family == "patches":
                self.steps.append(PatchHead(site, x, site(drawn[name]), rows))
            else:
                self.steps.append(ContinuousHead(site, x, site(drawn[name]), rows, context, family == "flow"))
            features.append(self._features(site, drawn))
            context += features[-1].shape[-1] * (2 if isinstance(self.steps[-1], ContinuousHead) else 1)
        self.heads = nn.ModuleList(self.steps)
        self.double()

    def _flat(self, design: Tensor) -> Tensor:
        return design.double().reshape(*design.shape[: design.dim() - self.design_dims], -1)

    def _active(self, name: str, known: Params) -> Tensor:
        return known[MODEL] == self.owners[name] if name in self.owners else torch.tensor(True)

    def _features(self, site: Site, known: Params) -> Tensor:
        return site(known[site.name]) * self._active(site.name, known)[..., None]

    def forward(self, given: Params, design: Tensor, draw: Callable[[str, dist.TorchDistribution], Tensor]) -> None:
        """Call ``draw(name, distribution)`` for each output in turn; it returns the site's value."""
        known, failed = dict(given), torch.tensor(False)
        design = self._flat(design)
        features = [design.new_ones(1)] + [self._features(site, known) for site in self.sites]
        for site in self.sites:
            failed = failed | site.missing(known[site.name])
        standard = (design - self.design_mean) / self.design_std
        context = [self.trunk(_side_by_side([*features, standard]))]
        for head in self.steps:
            site = head.site
            fn = learned = head(_side_by_side([*features, context[0][..., :0]]), _side_by_side(context))
            active = self._active(site.name, known)
            if site.name in self.owners:
                fn = Switched(site, active, learned, self.prior.given(site.name, known))
            known[site.name] = draw(site.name, Density(fn, failed=failed) if failed.any() else fn)
            if head is not self.steps[-1]:
                features.append(self._features(site, known))
                context.append(features[-1])
                if isinstance(learned, Mapped):  # resolves a narrow posterior, which the value alone does not
                    context.append(learned.innovation(known[site.name]).clamp(-6, 6) * active[..., None])

    def log_prob(self, known: Params, design: Tensor) -> Tensor:
        """The log density ``[...]`` of the outputs in ``known``, given the inputs in it."""
        terms = []

        def score(name: str, fn: dist.TorchDistribution) -> Tensor:
            terms.append(fn.log_prob(known[name]))
            return known[name]

        self(known, design, score)
        return torch.stack(torch.broadcast_tensors(*terms)).sum(0)


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, -1) for part in parts], -1)

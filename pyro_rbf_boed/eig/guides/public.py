"""The guides, with the call signatures that ``pyro.contrib.oed.eig`` expects."""

from itertools import count
from typing import ClassVar

import pyro
import torch
from pyro.poutine import Trace
from torch import Tensor, nn

from ..._utils.isolation import isolated
from ..._utils.memory import check_draws
from ..._utils.tensors import Labelled, Params, check_count
from ...errors import NotApplicableError
from ...models.draws import Draws
from ...models.joint import JointModel, Model
from ...models.predictive import PriorPredictive
from ...models.structure import Labels
from ...simulation.failures import check_failed_share
from .chain import Chain

_SERIAL = count()


class Guide(nn.Module):
    """The base class of the guides, built from a model and the designs ``[..., D]`` that it will be trained on.

    A prior-predictive sample of ``num_pilot`` runs at each design sets the scales of all the sites, so parameters may
    differ by many orders of magnitude. Every guide has Pyro parameters of its own.
    """

    default_pilot: ClassVar[int] = 2048

    def __init__(
        self,
        model: Model | PriorPredictive,
        design: Labelled,
        observation_labels: Labels = "y",
        target_labels: Labels = None,
        num_pilot: int | None = None,
    ) -> None:
        super().__init__()
        self.name = f"{type(self).__name__}_{next(_SERIAL)}"
        with isolated(), torch.no_grad():
            if isinstance(model, PriorPredictive):
                joint, designs, predictive = model.joint, model.design, model.draws
            else:
                check_count("num_pilot", num_pilot := self.default_pilot if num_pilot is None else num_pilot, 2)
                check_draws(num_pilot)
                joint = JointModel(model, design, observation_labels, target_labels)
                designs, predictive = joint.design, joint.draw(joint.design, num_pilot, check=False)
                if not joint.batch_shape:
                    check_failed_share(int((~predictive.usable).sum()), num_pilot)
            self.observations, self.targets = joint.observations, joint.targets
            self.chain = self._build(joint, designs, predictive)
        if tied := [x.site.name for x in self.chain.steps if x.site.support.is_discrete and x.site.support.event_dim]:
            raise NotApplicableError(f"The guides cannot model {tied}, whose counts are tied together. Use reuse_nmc.")

    def _build(self, joint: JointModel, designs: Tensor, predictive: Draws) -> Chain:
        raise NotImplementedError

    def _sample(self, given: Params, design: Tensor, target_labels: Labels) -> None:
        if target_labels is not None and set(target_labels) != set(self.targets):
            raise ValueError(f"This guide was built for the targets {self.targets}, not {target_labels}.")
        pyro.module(self.name, self)
        self.chain(given, design, pyro.sample)


class GaussianPosterior(Guide):
    """An amortised Gaussian posterior q(targets | y), for ``posterior_eig`` and ``vnmc_eig``.

    Each target is Gaussian given y and the targets before it, in coordinates that map onto its prior's
    support. Discrete targets are categorical.
    """

    flow = False

    def _build(self, joint: JointModel, designs: Tensor, predictive: Draws) -> Chain:
        return Chain(joint, designs, predictive, self.observations, self.targets, "flow" if self.flow else "gaussian")

    def forward(self, y_dict: Params, design: Tensor, observation_labels: Labels, target_labels: Labels) -> None:
        """Sample the target sites from q(targets | y), given the observations ``y_dict``."""
        self._sample(y_dict, design, target_labels)


class FlowPosterior(GaussianPosterior):
    """An amortised posterior q(targets | y) for ``posterior_eig`` and ``vnmc_eig``, for skewed or multimodal targets.

    It is ``GaussianPosterior`` with a neural spline flow (Durkan et al., 2019) in place of each Gaussian.
    """

    flow = True


class MarginalGuide(Guide):
    """A variational marginal q(y) for ``marginal_eig``.

    Continuous outcomes get a mixture of thin Gaussians that follows their curved manifold, and discrete ones a mixture
    of counts or categories.
    """

    default_pilot = 32_768

    def _build(self, joint: JointModel, designs: Tensor, predictive: Draws) -> Chain:
        return Chain(joint, designs, predictive, [], self.observations, "patches")

    def forward(self, design: Tensor, observation_labels: Labels, target_labels: Labels) -> None:
        """Sample the observation sites from q(y)."""
        self._sample({}, design, None)


class LikelihoodGuide(Guide):
    """A variational likelihood q(y | targets), the ``cond_guide`` of ``marginal_likelihood_eig``.

    Continuous outcomes get a Gaussian mixture regression, which is a mixture of local linear regressions. Discrete ones
    get a mixture of counts or categories.
    """

    default_pilot = 32_768

    def _build(self, joint: JointModel, designs: Tensor, predictive: Draws) -> Chain:
        return Chain(joint, designs, predictive, self.targets, self.observations, "patches")

    def forward(self, theta_dict: Params, design: Tensor, observation_labels: Labels, target_labels: Labels) -> None:
        """Sample the observation sites from q(y | targets), given the targets' values ``theta_dict``."""
        self._sample(theta_dict, design, target_labels)


class Critic(Guide):
    """The critic T(θ, y) = log q(θ | y) − log q(θ), for ``donsker_varadhan_eig`` and ``lfire_eig``.

    That is the form of the best critic, and it starts out exact for a linear Gaussian model.
    """

    def _build(self, joint: JointModel, designs: Tensor, predictive: Draws) -> Chain:
        self.marginal = Chain(joint, designs, predictive, [], self.targets, "patches")
        self.held: Params = {}
        return Chain(joint, designs, predictive, self.observations, self.targets)

    def posterior(self, y_dict: Params, design: Tensor, observation_labels: Labels, target_labels: Labels) -> None:
        """Sample from the critic's q(θ | y). Training this with ``posterior_eig`` is a quick warm start."""
        self._sample(y_dict, design, target_labels)

    def forward(self, design: Tensor, trace: Trace, observation_labels: Labels, target_labels: Labels) -> Tensor:
        """The critic T(θ, y), ``[...]``, at the targets and observations in ``trace``; 0 where a run failed."""
        pyro.module(self.name, self)
        known = {site: trace.nodes[site]["value"] for site in self.targets + self.observations}
        # LFIRE shows a trace with the targets held fixed, then a free one whose y is to be scored against them.
        if trace.nodes[self.targets[0]]["is_observed"]:
            self.held = {site: known[site] for site in self.targets}
        elif any(trace.nodes[label]["is_observed"] for label in self.observations):
            self.held = {}
        elif self.held and self.held[self.targets[0]].shape == known[self.targets[0]].shape[1:]:
            known, self.held = known | self.held, {}
        ratio = self.chain.log_prob(known, design) - self.marginal.log_prob(known, design)
        return ratio.where(ratio.isfinite(), 0.0)  # a failed simulation tells nothing

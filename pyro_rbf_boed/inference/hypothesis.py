"""The prior of one of the rival models."""

import warnings

from torch import Tensor

from .._utils.isolation import seeded
from .._utils.tensors import Params
from ..distributions.priors import Prior
from ..errors import EstimateWarning, NotApplicableError
from ..models.joint import JointModel
from ..models.reader import Instructions
from ..sampling.transforms import is_countable


class Hypothesis:
    """The latents of ``joint``, given any data that it already holds."""

    def __init__(self, joint: JointModel, name: str = "", probability: float = 1.0, prior: Prior | None = None) -> None:
        self.joint, self.name, self.probability, self.prior = joint, name, probability, prior
        with seeded(0):
            draws = joint.draw_latents(joint.designs[0], 1024)
        self.supports = {site: draws.sampling_support(site) for site in joint.latents}
        continuous = [site for site, support in self.supports.items() if not is_countable(support)]
        if implicit := list(filter(draws.is_implicit, continuous)):
            raise NotApplicableError(f"{implicit} has no density. Give its draws as dist.Empirical.")
        if mixed := list(filter(draws.has_atoms, continuous)):
            message = f"{mixed} has a spike beside its density, so its posterior may be wrong. Write them as two sites."
            warnings.warn(message, EstimateWarning, stacklevel=2)

    def draw(self, count: int) -> Params:
        """From the prior, each ``[count, *event]``."""
        joint, design = self.joint, self.joint.designs[0]
        if (given_data := joint.posterior(design)) is not None:
            given_data.restart()  # so that the draws depend on the seed alone
        return joint.draw_latents(design, count).of(joint.latents)

    def log_prior(self, params: Params, design: Tensor | None = None) -> Tensor:
        """``[N]``, up to a constant."""
        if self.prior is not None:
            return self.prior.log_prob(params).double()
        joint, count = self.joint, len(next(iter(params.values())))
        with joint.exploring():
            at = joint.designs[0] if design is None else design
            draws = joint.score(at, [count], params, Instructions(until=joint.last_known))
        return draws.log_prob(joint.latents) + draws.log_weight

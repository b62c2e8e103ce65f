"""The likelihood of measured data under a model, and the conditions for inferring from them."""

import math

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Params, num_rows
from ..distributions.density import Density
from ..errors import EstimateWarning, NotApplicableError
from ..models.data import Data
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive, differ
from ..sampling.transforms import is_countable

_FLOATS = 2**22


def check_inferable(joint: JointModel) -> None:
    """Raise ``NotApplicableError`` unless the model has a deterministic likelihood, and its prior a density."""
    if joint.experiment is None:
        with seeded(0):
            predictive = PriorPredictive(joint, joint.designs[0], 128)
            if reason := predictive.likelihood_obstacle:
                raise NotApplicableError(f"Inference {reason}. Restate that part of the model.")
        if joint.findings.is_random:
            raise NotApplicableError("The simulator is random. Put its scatter in the noise, or in a pyro.sample site.")
    for rival in joint.rivals:
        continuous = [site for site, support in rival.supports.items() if not is_countable(support)]
        if implicit := list(filter(rival.prior_draws.is_implicit, continuous)):
            raise NotApplicableError(f"{implicit} has no density. Give its draws as dist.Empirical.")
        if mixed := list(filter(rival.prior_draws.has_atoms, continuous)):
            message = f"{mixed} has a spike beside its density, so its posterior may be wrong. Write them as two sites."
            warn(message, EstimateWarning)


def check_shared_latents(joint: JointModel, designs: Tensor) -> None:
    """Raise ``NotApplicableError`` if the latents' prior varies over ``designs`` [K, ...].

    Such latents belong to a single observation, whereas inference shares the latents among all observations.
    """
    if joint.experiment is not None:  # its prior never sees the design
        return
    with seeded(0):
        latents = joint.sample_prior(8)
        expected = joint.log_prior(latents)
        if any(differ(expected, joint.log_prior(latents, design)) for design in designs):
            raise NotApplicableError(
                f"The prior of {joint.latents} depends on the design, but all observations share the "
                "latents. Move whatever is drawn afresh for each observation into its noise."
            )


def log_likelihood(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """log p(yₖ | θₙ, designₖ), ``[K, N]``, for K observations and ``latents`` [N, *event]; −∞ where a run fails."""
    width = sum(y.shape[1] for y in data.values.values())
    step = max(1, _FLOATS // (num_rows(latents) * (width + 8)))
    score = _of_plain_model if joint.experiment is None else _of_experiment
    parts = [score(joint, latents, data.take(rows)) for rows in torch.arange(len(data.designs)).split(step)]
    return torch.cat(parts).nan_to_num(-math.inf, math.inf, -math.inf)


def _of_plain_model(joint: JointModel, latents: Params, data: Data) -> Tensor:
    observed = {site: y.reshape(len(y), *joint.layouts[site].event_shape or ()) for site, y in data.values.items()}
    return joint.predictive_grid(latents, data.designs, observed).log_prob(joint.observations)


def _of_experiment(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """Log likelihoods ``[K, N]`` under an ``Experiment``, simulated once at each distinct design."""
    assert joint.experiment is not None
    designs, group = data.designs.unique(dim=0, return_inverse=True)
    if len(designs) == len(group):
        prediction = joint.experiment.predict(latents, data.designs[:, None])
    else:
        prediction = joint.experiment.predict(latents, designs[:, None])[group]
    density, y = Density(joint.experiment.observe(prediction, latents)), data.values[OBSERVATION]
    if density.event_shape.numel() != y.shape[1]:
        raise ValueError(f"An observation has {density.event_shape.numel()} values, not {y.shape[1]}.")
    return density.log_prob(y.reshape(len(y), 1, *density.event_shape)).double()


def replicated_log_likelihood(joint: JointModel, latents: Params, designs: Tensor) -> Tensor:
    """The log likelihood ``[N]`` of replicated data, drawn at ``designs`` from each of ``latents`` [N, *event]."""
    total = torch.zeros(())
    for chunk in designs.split(32):
        draws = joint.predictive_grid(latents, chunk)
        for site, y in draws.outcomes().items():
            total = total + draws.densities[site].log_prob(y).double().sum(0)
    return total

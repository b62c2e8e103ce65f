"""The likelihood of measured data under a model, and the conditions for inferring from them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Params, as_matrix, as_rows, distinct_rows, num_rows, take
from ..distributions.density import Density
from ..errors import EstimateWarning, NotApplicableError
from ..implicit.ratios import log_likelihood_ratios
from ..models.data import Data
from ..models.experiment_model import OBSERVATION
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive, differ
from ..sampling.transforms import Unconstrain, is_countable
from .scatter import scatter_terms, takes_scatter

_FLOATS, _CACHED_FLOATS = 2**22, 2**20
_FEW = 256  # draws


def check_inferable(joint: JointModel) -> None:
    """Raise ``NotApplicableError`` unless the model has a deterministic likelihood, and its prior a density."""
    if joint.experiment is None:
        with seeded(0):
            predictive = PriorPredictive(joint, joint.designs[0], 128)
            if reason := predictive.likelihood_obstacle:
                raise NotApplicableError(f"Inference {reason}. Restate that part of the model.")
        if joint.findings.is_random:
            raise NotApplicableError(
                "The simulator is random. Put its scatter in a pyro.sample site, or use an Experiment with random=True."
            )
    for rival in joint.rivals:
        continuous = [site for site, support in rival.supports.items() if not is_countable(support)]
        Unconstrain(rival.prior_draws.of(rival.latents), rival.supports)  # raises if a support has no coordinates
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
    """log p(yₖ | θₙ, designₖ), ``[K, N]``, for K observations and ``latents`` [N, *event]; −∞ where a run fails.

    For a random simulator it is an estimate of log p(yₖ | θₙ, designₖ) − log p(yₖ | designₖ).
    """
    if joint.is_random:
        return log_likelihood_ratios(joint, latents, data)
    return torch.cat(list(_blocks(joint, latents, data, _FLOATS)))


def _blocks(joint: JointModel, latents: Params, data: Data, floats: int) -> Iterator[Tensor]:
    """Yield ``log_likelihood`` in blocks ``[k, N]`` of rows, each of which takes about ``floats`` numbers of memory."""
    width = sum(y.shape[1] for y in data.values.values())
    step = max(1, floats // (num_rows(latents) * (width + 8)))
    score = _of_plain_model if joint.experiment is None else _of_experiment
    for start in range(0, len(data.designs), step):
        yield score(joint, latents, data.take(slice(start, start + step))).nan_to_num(-math.inf, math.inf, -math.inf)


def is_separable(joint: JointModel, design: Tensor) -> bool:
    """Whether the likelihood is a product over the observations.

    It is not for a random simulator, or if the observations at ``design`` share the error of a regression surrogate.
    """
    if (experiment := joint.experiment) is None:
        return True
    return not joint.is_random and (experiment._runs is not None or experiment._regressions(design) is None)


def total_log_likelihood(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """The log likelihood ``[N]`` of all the ``data``, in bounded memory. Identical observations are scored once."""
    if len(data.designs) <= 2 or not is_separable(joint, data.designs[0]):
        return log_likelihood(joint, latents, data).sum(0)
    examples, group = distinct_rows(torch.cat([as_rows(data.designs), as_matrix(data.values).nan_to_num(math.inf)], 1))
    counts, total = group.bincount().double(), torch.zeros(())
    for block in _blocks(joint, latents, data.take(examples), _CACHED_FLOATS):
        total, counts = total + counts[: len(block)] @ block, counts[len(block) :]
    return total


def _of_plain_model(joint: JointModel, latents: Params, data: Data) -> Tensor:
    observed = {site: y.reshape(len(y), *joint.layouts[site].event_shape or ()) for site, y in data.values.items()}
    draws = joint.predictive_grid(latents, data.designs, observed)
    scores = (draws.densities[site].log_prob_observed(draws.values[site]).double() for site in joint.observations)
    return sum(scores, torch.zeros_like(draws.log_weight))


def _of_experiment(joint: JointModel, latents: Params, data: Data) -> Tensor:
    density, y, prediction = _observed_density(joint, latents, data)
    return sum(_scatter_terms(joint, latents, data, density, prediction), density.log_prob_observed(y).double())


def _scatter_terms(
    joint: JointModel, latents: Params, data: Data, density: Density, prediction: Tensor
) -> tuple[Tensor, ...]:
    """The terms ``[K, N]`` that a regression surrogate's error adds to the log likelihood; empty if it adds none."""
    experiment, factors = joint.experiment, []
    if experiment is None or experiment._runs is not None or not takes_scatter(density):
        return ()
    for design, outputs in zip(data.designs, prediction):
        emulators = experiment._regressions(design)
        if emulators is None or (factor := emulators.scatter(latents, design, outputs)) is None:
            return ()
        factors.append(factor)
    group = data.designs.unique(dim=0, return_inverse=True)[1]
    return scatter_terms(density, data.values[OBSERVATION][:, None], group, torch.stack(factors))


def _observed_density(joint: JointModel, latents: Params, data: Data) -> tuple[Density, Tensor, Tensor]:
    """An ``Experiment``'s likelihood ``[K, N]``, the data ``[K, 1, ...]``, and the predictions ``[K, N, ...]``.

    The experiment is run once at each distinct design.
    """
    assert joint.experiment is not None
    distinct = distinct_rows(as_rows(data.designs)) if len(data.designs) > 1 else None
    if distinct is None or len(distinct[0]) == len(data.designs):
        prediction = joint.experiment.predict(latents, data.designs[:, None])
    else:
        prediction = joint.experiment.predict(latents, data.designs[distinct[0], None])[distinct[1]]
    density, y = Density(joint.experiment.observe(prediction, latents, data.designs[:, None])), data.values[OBSERVATION]
    if density.event_shape.numel() != y.shape[1]:
        known, readout = joint.experiment._outputs.layouts.values(), joint.experiment.readout
        hint = " A complex output counts as two." * any(x.is_complex for layout in known for x in layout.outputs)
        hint += " The readout's taken rows come first." * (readout is not None and len(readout.taken) > 0)
        raise ValueError(f"An observation has {density.event_shape.numel()} values, not {y.shape[1]}.{hint}")
    return density, y.reshape(len(y), 1, *density.event_shape), prediction


def describe_impossible(joint: JointModel, latents: Params, data: Data) -> str:
    """A sentence that names a reading of an ``Experiment`` which none of ``latents`` could give; or else empty."""
    if joint.experiment is None:
        return ""
    for row in range(len(data.designs)):
        density, y, _ = _observed_density(joint, take(latents, slice(_FEW)), data.take(slice(row, row + 1)))
        if density.core.batch_shape[2:] != y.shape[2:] or y.dim() != 3:
            break
        impossible = (Density(density.core).log_prob(y) == -math.inf).all(1)[0].nonzero()[:, 0].tolist()
        if impossible:
            name, value = joint.experiment._outputs.reading(impossible[0], y.shape[2]), y[0, 0, impossible[0]]
            where = f"At the design {data.designs[row].tolist()}"
            return f"{where}, the noise never gives {name} = {value:g}. To leave that reading out, give NaN."
    return ""


def replicated_log_likelihood(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """The log likelihood ``[N]`` of replicated data, drawn from and scored under each of ``latents`` [N, *event].

    The replicates have the designs and the missing readings of ``data``.
    """
    total = torch.zeros(())
    for chunk in map(data.take, torch.arange(len(data.designs)).split(32)):
        draws = joint.predictive_grid(latents, chunk.designs)
        for site, y in draws.outcomes().items():
            density, missing = draws.densities[site], chunk.values[site].isnan().view(len(y), 1, *y.shape[2:])
            scores = density.log_prob_observed(y.where(~missing, math.nan)) if missing.any() else density.log_prob(y)
            total = total + scores.double().sum(0)
        if joint.experiment is not None and joint.experiment._regressions(chunk.designs[0]) is not None:
            density, _, prediction = _observed_density(joint, latents, chunk)
            # With scatter the squared residuals have the same distribution, and only the determinant differs.
            total = total + sum(x.sum(0) for x in _scatter_terms(joint, latents, chunk, density, prediction)[1:])
    return total


def with_replicates(joint: JointModel, latents: Params, data: Data) -> tuple[Tensor, Tensor]:
    """The log likelihood ``[N]`` of ``data``, and that of replicated data for at least the first 256 ``latents``.

    One run of the model serves both for a single complete observation of an ``Experiment``. The likelihood must be a
    product over the observations, as ``is_separable`` tests.
    """
    if joint.experiment is None or len(data.designs) > 1 or data.num_missing:
        replicated = replicated_log_likelihood(joint, take(latents, slice(_FEW)), data)
        return total_log_likelihood(joint, latents, data), replicated
    density, y, _ = _observed_density(joint, latents, data)
    both = torch.stack([y.expand(density.shape()), density.sample().to(y)])
    scores, replicated = density.log_prob(both)[:, 0].double()
    return scores.nan_to_num(-math.inf, math.inf, -math.inf), replicated

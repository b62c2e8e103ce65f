"""The prior-averaged linearised EIG, and the checks that say when it cannot be trusted."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._utils.tensors import take
from ..inference.linearization import Linearization
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from ..models.rivals import MODEL
from ..sampling.transforms import FEW_PARAMETERS, is_countable
from ..simulation.failures import check_failed_share
from .applicability import require
from .contrastive import is_saturated
from .importance.adaptation import ProposalAdapter
from .importance.descent import find_modes, informed_axes
from .importance.initialization import initialize, is_first_occurrence
from .importance.integrand import Integrand
from .importance.latent_space import LatentSpace
from .importance.outer import draw_pool
from .importance.proposal import Proposals
from .likelihood_matrix import LogLikelihoodMatrix
from .linearized import LinearizedEIG
from .result import Terms

_STEP = 1e-3  # of the prior's width, which is well above the tolerance of a typical ODE solver
_CHECK_DRAWS, _CHECK_OUTCOMES, _CHECK_STARTS, _CHECK_STEPS = 512, 24, 4, 10
_TOLERANCE = 0.15  # nats
_MOST_DENSE = 128  # parameters, past which modes are sought only in the directions that the readings inform


def fisher(joint: JointModel, design: Tensor, num_samples: int, check: bool = True) -> Terms:
    """The Fisher EIG, E_θ[½ log det(I + F(θ))], over ``num_samples`` prior draws. It is not a bound.

    ``LinearizedEIG`` defines F. With ``check``, about as many runs again go on three tests, and the result warns if one
    fails. The Fisher information must be nearly constant across a posterior, the posteriors must have a single mode,
    and the result must lie within the bounds of sample reuse, whose upper bound counts only if it is not saturated.
    """
    predictive = require("fisher", PriorPredictive(joint, design, _CHECK_DRAWS if check else 128, check))
    pool = draw_pool(joint, design, num_samples)
    designs = design[None]
    values, about_all, unsteadiness = *torch.zeros(2, num_samples).double(), 0.0
    for rows, linearized in linearize_rivals(joint, pool, num_samples):
        gains = _gains_by_factors if linearized.size > FEW_PARAMETERS else _gains
        values[rows], about_all[rows], change = gains(linearized, designs, check)
        unsteadiness += len(rows) / num_samples * change
    check_failed_share(num_failed := int(values.isnan().sum()), num_samples)
    fault = _left_out(predictive) or (check and _fault(predictive, pool, about_all[values.isfinite()], unsteadiness))
    message = f"The Fisher EIG cannot be trusted here: {fault}. Use method='auto' on a surrogate, or 'importance'."
    return Terms(values, num_samples, num_failed, warnings=[message] if fault else [])


def linearize_rivals(joint: JointModel, pool: Draws, num_draws: int) -> Iterator[tuple[Tensor, LinearizedEIG]]:
    """Split the first ``num_draws`` prior draws of ``pool`` by rival model, and linearise each model at its own.

    Yields the indices ``[n]`` of a model's draws and its ``LinearizedEIG``. A model without continuous parameters has
    no Fisher information, and is skipped.
    """
    latents = pool.of(joint.latents)
    which = latents[MODEL][:num_draws] if len(joint.rivals) > 1 else torch.zeros(num_draws).long()
    for rival in which.unique().tolist():
        rows, prior = (which == rival).nonzero()[:, 0], joint.restrict(rival, latents)
        linearized = LinearizedEIG(joint, rival, take(prior, rows), prior, _STEP, normal_scores=True)
        if linearized.size:
            yield rows, linearized


def _gains(linearized: LinearizedEIG, designs: Tensor, check: bool) -> tuple[Tensor, Tensor, float]:
    """The linearised EIG of each draw at the one design in ``designs``, from Fisher matrices.

    Returns the gains ``[n]`` about the target and about all the latents, and ``_unsteadiness`` (0 without ``check``),
    all in nats.
    """
    information = linearized.fisher(designs)
    about_target, about_all = (linearized.gain(information, wanted)[0] for wanted in (True, False))
    with linearized.joint.beyond_prior():
        return about_target, about_all, _unsteadiness(linearized, designs, information[0]) if check else 0.0


def _gains_by_factors(linearized: LinearizedEIG, designs: Tensor, check: bool) -> tuple[Tensor, Tensor, float]:
    """The linearised EIG of each draw at the one design in ``designs``, from Jacobians, for many parameters.

    It works on a few draws at a time, forms no C × C Fisher matrix unless the readings are as many, and returns what
    ``_gains`` does.
    """
    gains, changes = [], [torch.empty(0).double()]
    for part in linearized.parts():
        jacobian = part.jacobian(designs)
        gains.append(torch.cat([part.factor_gain(jacobian, wanted) for wanted in (True, False)]))
        if check and (wanted := 2 * _CHECK_OUTCOMES - sum(map(len, changes))) > 0:
            first = jacobian[:, :wanted]
            with linearized.joint.beyond_prior():
                second = part.jacobian(designs, part.on_stencil(_posterior_shifts(first[0].nan_to_num(0, 0, 0))))
            mean = torch.cat([first, second], 3) / math.sqrt(2)
            of_mean, *each = (part.factor_gain(x, about_target=False)[0] for x in (mean, first, second))
            changes.append(of_mean - sum(each) / 2)
    about_target, about_all = torch.cat(gains, 1)
    return about_target, about_all, float(torch.cat(changes).nanmean().nan_to_num(0))


def _posterior_shifts(jacobian: Tensor) -> Tensor:
    """Draw ``[n, C]`` from the linearised posteriors N(0, (I + JJᵀ)⁻¹), by the SVD of Jacobians J ``[n, C, T]``."""
    axes, lengths, _ = torch.linalg.svd(jacobian, full_matrices=False)
    noise = torch.randn(*jacobian.shape[:2], 1).double()
    return (noise - axes @ ((1 - (1 + lengths[..., None].square()).rsqrt()) * (axes.mT @ noise)))[..., 0]


def _left_out(predictive: PriorPredictive) -> str | None:
    """A warning's reason if the model has discrete latents, whose information a linearisation misses; else None."""
    discrete = [site for site in predictive.joint.latents if is_countable(predictive.draws.support(site))]
    return f"it takes the discrete {discrete} for known, and leaves out what is learned of it" if discrete else None


def _fault(predictive: PriorPredictive, pool: Draws, about_all: Tensor, unsteadiness: float) -> str | None:
    """Describe the first check of the Fisher EIG that fails, or return None if all three pass.

    ``about_all`` [n] are the gains about all the latents, and ``unsteadiness`` is as ``_unsteadiness`` gives it, both
    in nats.
    """
    joint, value = predictive.joint, float(about_all.mean())
    if (matrix := LogLikelihoodMatrix(predictive)).broadcasts:
        sums = matrix.own_sums(smooth=True)
        lower, upper = (x - sums.positive + sums.typical for x in (sums.lower, sums.upper))
        slack = _TOLERANCE / 3 + 3 * math.sqrt(sum(float(x.var()) / len(x) for x in (lower, about_all)))
        if value < lower.mean() - slack or (value > upper.mean() + slack and not is_saturated(sums.saturation)):
            side = f"at least {lower.mean():.2f}" if value < lower.mean() else f"at most {upper.mean():.2f}"
            return f"about all the latents it gives {value:.2f} nats, where sample reuse shows {side}"
    if unsteadiness > _TOLERANCE:
        return "the model is far from linear across a posterior"
    with joint.beyond_prior():
        if (excess := _mass_in_other_modes(predictive, pool)) > _TOLERANCE:
            return f"distant parameters give the same data, so it may be some {excess:.1f} nats too high"
    return None


def _unsteadiness(linearized: LinearizedEIG, designs: Tensor, fisher: Tensor) -> float:
    """How far the ``fisher`` matrices [n, C, C] change from each draw to a point of its linearised posterior.

    It is the gain from the mean of the two matrices less the mean of their gains, in nats. That is zero for a linear
    model, and large where a ridge curves or a plateau ends.
    """
    first = fisher[: 2 * _CHECK_OUTCOMES]
    shifts = (Linearization.from_fisher(first).root @ torch.randn(*first.shape[:2], 1).double())[..., 0]
    second = linearized.fisher(designs, shifts)[0]
    gains = linearized.gain(torch.stack([(first + second) / 2, first, second]), about_target=False)
    return float((gains[0] - gains[1:].mean(0)).nanmean().nan_to_num(0))


def _mass_in_other_modes(predictive: PriorPredictive, pool: Draws) -> float:
    """Estimate by how many nats multimodal posteriors make the Fisher EIG too high.

    For a few simulated outcomes, a multistart search finds the posterior's modes. The result is the mean log ratio of
    the Laplace mass of them all to that of the mode at the generating parameters, each ratio capped at 2 nats.
    """
    joint, draws, rows = predictive.joint, predictive.draws, predictive.usable.nonzero()[:_CHECK_OUTCOMES, 0]
    space, outcomes = LatentSpace(joint, pool, joint.latents), take(draws.of(joint.observations), rows)
    integrand = Integrand(joint, predictive.design, space, outcomes, joint.observations, 0.0)
    index, truths = torch.arange(len(rows)), integrand.points(draws).x[rows]
    starts = torch.cat([truths[:, None], initialize(integrand.shared_bank(predictive), index, _CHECK_STARTS).starts], 1)
    is_new = is_first_occurrence(starts)
    if space.width == space.continuous > _MOST_DENSE and (axes := informed_axes(integrand)) is not None:
        starts = truths[:, None] + (starts - truths[:, None]) @ axes @ axes.T
        owners = index.repeat_interleave(starts.shape[1])
        found = find_modes(integrand.along(axes), owners, starts.flatten(0, 1), True, _CHECK_STEPS)
        parts = found.x @ axes, found.root, found.log_density
        modes = Proposals.through(*(part.unflatten(0, starts.shape[:2]) for part in parts))
    else:
        modes = ProposalAdapter(integrand, truths[0]).descend(index, starts, is_new, True, _CHECK_STEPS)
    own, others = (Proposals(*(part[:, columns] for part in modes)) for columns in (slice(1), slice(1, None)))
    excess = own.with_new(others).log_mass.logsumexp(1) - own.log_mass[:, 0]
    return float(excess.nan_to_num(0, 0, 0).clamp_max(2).mean())

"""Pyro's variational EIG estimators (Foster et al., 2019), each trained and then evaluated term by term."""

import math
from collections.abc import Callable
from functools import partial

import torch
from pyro import poutine
from pyro.contrib.oed import eig as oed
from pyro.contrib.util import lexpand
from torch import Tensor

from .._utils.tensors import check_choice, check_count
from ..models.draws import Draws
from ..models.joint import JointModel
from .applicability import require_evidence
from .crosscheck import crosschecked
from .guides import FlowPosterior, GaussianPosterior, LikelihoodGuide, MarginalGuide
from .result import Terms
from .trained import GuideLike, Trained

_POSTERIORS = {"gaussian": GaussianPosterior, "flow": FlowPosterior}
_CONTRASTS = 1000


def _rate(learning_rate: float | None, usual: float, *guides: GuideLike) -> float:
    """Return ``learning_rate`` if given; otherwise ``usual``, or ten times that if all the guides are plain functions.

    A function's few parameters have further to go than a network's many.
    """
    plain = not any(isinstance(guide, type | torch.nn.Module) for guide in guides)
    return (10 * usual if plain else usual) if learning_rate is None else learning_rate


def _trained_posterior(
    method: str,
    joint: JointModel,
    design: Tensor,
    guide: str | GuideLike,
    num_steps: int | None,
    batch_size: int,
    learning_rate: float | None,
) -> Trained:
    if isinstance(guide, str):
        check_choice("guide", guide, _POSTERIORS)
        guide = _POSTERIORS[guide]
    trained = Trained(method, joint, design, guide)
    if num_steps is None:
        num_steps = 2000 if getattr(guide, "flow", False) else 1000
    trained.train(oed.posterior_eig, num_steps, batch_size, _rate(learning_rate, 3e-3, guide), eig=False)
    return trained


def posterior(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    guide: str | GuideLike = "gaussian",
    num_steps: int | None = None,
    batch_size: int = 256,
    learning_rate: float | None = None,
) -> Terms:
    """The Barber–Agakov lower bound E[log q(θ | y) − log p(θ)], by Pyro's ``posterior_eig``.

    The prior's entropy is taken on the same draws, so it needs no closed form. Where the targets' prior density is not
    available, a contrastive bound is used instead.
    """
    trained = _trained_posterior("posterior", joint, design, guide, num_steps, batch_size, learning_rate)
    predictive = trained.predictive
    lacks_density = any(predictive.draws.is_implicit(x) or predictive.draws.has_atoms(x) for x in joint.targets)
    fed_back = set(predictive.downstream_sites) - set(joint.observations)
    if lacks_density or fed_back or not predictive.targets_stand_alone or (evidence := predictive.log_evidence) is None:
        return _contrastive(trained, num_samples)

    def gain(entropy: Tensor, draws: Draws) -> Tensor:
        return -entropy - (draws.log_prob(joint.targets) + draws.log_weight)[0] + evidence

    return trained.terms(oed.posterior_eig, num_samples, adjust=gain, eig=False)


def _contrastive(trained: Trained, num_samples: int) -> Terms:
    """The contrastive lower bound log q(θᵢ|yᵢ) − log meanⱼ q(θᵢ|yⱼ), which needs no density for the targets θ."""
    (observations, targets), (guide,) = trained.labels, trained.guides

    def gain(entropy: Tensor, draws: Draws) -> Tensor:
        good, totals = draws.usable[0], []
        ys = {site: y[0, good] for site, y in draws.of(observations).items()}
        for rows in torch.arange(len(good)).split(100):
            known = {site: x[0, rows, None] for site, x in draws.of(targets).items()}
            run = poutine.trace(poutine.condition(guide, data=known))
            nodes = run.get_trace(ys, lexpand(trained.design, int(good.sum())), observations, targets).nodes
            scores = torch.stack(torch.broadcast_tensors(*(nodes[x]["fn"].log_prob(known[x]) for x in targets)))
            totals.append(scores.sum(0).logsumexp(1))
        return -entropy - torch.cat(totals) + good.sum().log()

    terms = trained.terms(oed.posterior_eig, num_samples, adjust=gain, chunk=_CONTRASTS, eig=False)
    if terms.values.nanmean() > (cap := math.log(min(num_samples, _CONTRASTS))) - 2.5:
        message = f"The bound on a target without a density cannot pass {cap:.1f} nats, so the EIG may be higher."
        return terms._replace(warnings=[f"{message} If you can, make the target a latent site."])
    return terms


def vnmc(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    guide: str | GuideLike = "gaussian",
    num_steps: int | None = None,
    batch_size: int = 256,
    learning_rate: float | None = None,
    num_inner: int = 32,
) -> Terms:
    """The variational nested Monte Carlo upper bound, by Pyro's ``vnmc_eig`` with ``num_inner`` inner draws.

    The proposal is trained on the posterior loss, which is mass-covering and needs no gradients of the simulator.
    """
    check_count("num_inner", num_inner)
    trained = _trained_posterior("vnmc", joint, design, guide, num_steps, batch_size, learning_rate)
    evidence = require_evidence("vnmc", trained.predictive)

    def weighted(model: Callable[[Tensor], Draws], designs: Tensor) -> None:
        draws = model(designs)
        draws.densities[joint.targets[0]].log_factor = draws.log_weight - evidence

    def estimator(model: Callable[[Tensor], Draws], *arguments: object) -> Tensor:
        return oed.vnmc_eig(partial(weighted, model), *arguments)

    return trained.terms(estimator, num_samples, num_inner)


def marginal(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    num_steps: int = 500,
    batch_size: int = 256,
    learning_rate: float | None = None,
    guide: GuideLike = MarginalGuide,
) -> Terms:
    """The variational marginal upper bound E[log p(y | θ) − log q(y)], by Pyro's ``marginal_eig``."""
    trained = Trained("marginal", joint, design, guide)
    trained.train(oed.marginal_eig, num_steps, batch_size, _rate(learning_rate, 2e-3, guide))
    return trained.terms(oed.marginal_eig, num_samples)


def marginal_likelihood(
    joint: JointModel,
    design: Tensor,
    num_samples: int,
    num_steps: int = 500,
    batch_size: int = 256,
    learning_rate: float | None = None,
    guide: GuideLike = MarginalGuide,
    cond_guide: GuideLike = LikelihoodGuide,
) -> Terms:
    """The estimate E[log q(y | θ) − log q(y)], by Pyro's ``marginal_likelihood_eig``. It is not a bound."""
    trained = Trained("marginal_likelihood", joint, design, guide, cond_guide)
    trained.train(oed.marginal_likelihood_eig, num_steps, batch_size, _rate(learning_rate, 2e-3, guide, cond_guide))
    return crosschecked(
        "marginal_likelihood", trained.predictive, trained.terms(oed.marginal_likelihood_eig, num_samples)
    )

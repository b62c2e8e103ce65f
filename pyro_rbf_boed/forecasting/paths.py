"""Posterior means for a random simulator, from the posterior that is regressed on its paths."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Params
from ..errors import EstimateWarning, NotApplicableError
from ..implicit.posterior import PosteriorRegression, fitted_posterior, target_scores
from ..implicit.scores import Scored
from ..models.joint import JointModel
from ..models.paths import PathSample

_DRAWS, _ROWS = 96, 2**14
_PATHS_PER_REPEAT = 20


def path_means(joint: JointModel, features: Callable[[Params], Tensor], repeats: int, count: int) -> Tensor:
    """Posterior means ``[n, F]`` of the ``features``, for the outcomes of up to max(4·``count``, 2000) paths.

    No path has repeats, so for those the posterior is Laplace's in the normal scores. Its Fisher information is the
    covariance of the estimated scores of the paths nearest to each one.
    """
    assert joint.paths is not None
    (sample, at), targets = joint.paths.sample(joint.designs[0]), target_scores(joint)
    posterior = fitted_posterior(joint, sample)
    if len(at):
        sample = sample.take((sample.settings - at).norm(dim=1).argsort()[: max(len(sample.y) // 5, 80)])
    rows, found = torch.arange(min(len(sample.y), max(4 * count, 2000))), []
    draw = _given_outcomes(posterior, sample, at) if repeats == 1 else _laplace(posterior, sample, repeats)
    for part in rows.split(_ROWS // _DRAWS):
        found.append(features(targets.values(draw(part))).unflatten(0, (len(part), _DRAWS)).mean(1))
    return torch.cat(found)


def _given_outcomes(posterior: PosteriorRegression, sample: PathSample, at: Tensor) -> Callable[[Tensor], Scored]:
    """A sampler of the regressed posterior given one outcome, at the simulator's settings ``at``.

    It maps the indices ``[n]`` of some paths of ``sample`` to ``_DRAWS`` draws for each path's outcome in turn.
    """
    return lambda rows: posterior.sample(sample.y[rows], at.expand(len(rows), -1), _DRAWS)


def _laplace(posterior: PosteriorRegression, sample: PathSample, repeats: int) -> Callable[[Tensor], Scored]:
    """A sampler of the Laplace approximation to the posterior after ``repeats`` runs at one path's parameters.

    It maps the indices ``[n]`` of some paths of ``sample`` to ``_DRAWS`` draws, in normal scores, for each in turn.
    """
    if len(posterior.targets.classes) > 1:
        raise NotApplicableError(
            "Repeats of a random simulator are forecast for continuous parameters only. Have it return all the repeats."
        )
    if repeats * _PATHS_PER_REPEAT > len(sample.y):
        message = f"A forecast from {len(sample.y):,} runs may promise too much for more than"
        warn(f"{message} {len(sample.y) // _PATHS_PER_REPEAT} repeats. Raise the budget.", EstimateWarning)
    scored = posterior.targets(sample.latents)
    (u,), (fisher_scores,) = scored.u, posterior.fisher_scores(scored, sample.y, sample.settings)
    prior = torch.linalg.inv(torch.atleast_2d(u.T.cov()))

    def draw(rows: Tensor) -> Scored:
        near = fisher_scores[torch.cdist(u[rows], u).topk(max(len(u) // 16, 40), largest=False).indices]
        near = near - near.mean(1, keepdim=True)
        # The data's summary is the truth times the information, plus noise whose covariance is that information.
        factor = near * (repeats / near.shape[1]) ** 0.5
        summary = factor.mT @ (factor @ u[rows, :, None] + torch.randn_like(near[..., :1]))
        root = torch.linalg.cholesky(prior + factor.mT @ factor)
        errors = torch.linalg.solve_triangular(root.mT, torch.randn(len(rows), u.shape[1], _DRAWS).double(), upper=True)
        draws = (torch.cholesky_solve(summary, root) + errors).mT.flatten(0, 1)
        return Scored(torch.zeros(len(draws)).long(), [torch.arange(len(draws))], [draws])

    return draw

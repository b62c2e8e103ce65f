"""The estimated errors of a ``Refinement``'s working copies, cheap enough for a search to ask at many designs."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._utils.tensors import Params, take
from ..models.experiment_model import StandIn
from ..models.joint import Model
from .accuracy import eig_error
from .cross_validation import Folds
from .emulator.coordinates import pair
from .frozen import FrozenSurrogate
from .refinement import Refinement, Request
from .surrogate import Surrogate

_DRAWS = 256
_PRIOR_ERROR = 0.05  # nats: a smaller error at the best design says little of how errors grow elsewhere


def leave_one_out_error(refinement: Refinement, requests: Mapping[Surrogate, Request]) -> float:
    """Median local leave-one-out error of the working copies, in noise units, at the designs of ``requests``."""
    errors = []
    for surrogate, request in requests.items():
        for key, designs in _by_fit(working := refinement.copies[surrogate], request.designs).items():
            for learner in (fit := working.fits[key]):
                draws = take(learner.domain.pool.params, slice(_DRAWS // len(fit)))
                errors.append(learner.emulator.errors(pair(draws, designs)))
    return float(torch.cat(errors).quantile(0.5))


def excess_errors(output_errors: Tensor, best: int, error: float) -> Tensor:
    """By how much ``[n]``, in nats, the surrogate's EIG error at each design may exceed that at the best one.

    This is a heuristic. It takes each leave-one-out error for a signal that the surrogate has missed, and scores that
    by the EIG of one linear Gaussian reading.

    Args:
        output_errors: the leave-one-out errors ``[n]`` at the designs, in noise units.
        best: the index of the best design.
        error: the cross-validated EIG error at the best design, in nats.
    """
    # A surrogate that misses e noise units of the signal can hide about ½ log(1 + e²) nats.
    hidden = output_errors.nan_to_num(0, posinf=1e6).square().log1p() / 2
    # Many readings average their errors out. Cross-validation at the best design shows by how much.
    share = (error + _PRIOR_ERROR) / (hidden[best] + _PRIOR_ERROR)
    return share.clamp_max(1) * (hidden - hidden[best]).clamp_min(0)


def cross_validated_error(
    refinement: Refinement,
    requests: Mapping[Surrogate, Request],
    estimate: Callable[[Model], float],
    eig: float,
    quick: bool = False,
) -> float:
    """Jackknife estimate, in nats, of the error that the working copies cause in ``eig``. See ``eig_error``.

    Args:
        requests: the designs at which ``estimate`` calls each surrogate.
        estimate: computes the EIG of a model. It is called once for each cross-validation fold.
        eig: the EIG on the working copies themselves.
        quick: take two folds and repeat no model selection, which is only good enough to decide where to simulate.
    """
    members: dict[StandIn, list[StandIn]] = {}
    all_folds = []
    for surrogate, request in requests.items():
        working, frozen = refinement.copies[surrogate], {}
        for key in _by_fit(working, request.designs):
            with working.private():
                fit = working.fits[key]
                all_folds.append(folds := [Folds.of(learner, quick) for learner in fit])
                emulators = list(zip(*(x.members for x in folds)))[: 2 if quick else None]
            frozen[key] = [FrozenSurrogate(x, [learner.emulator for learner in fit]) for x in emulators]
        members[surrogate] = [
            fold[0] if len(fold) == 1 else _ByDesign(working, dict(zip(frozen, fold))) for fold in zip(*frozen.values())
        ]
    models = (refinement.with_emulators(dict(zip(members, fold))) for fold in zip(*members.values()))
    return eig_error(torch.tensor([estimate(model) - eig for model in models]), eig, all_folds)


def _by_fit(surrogate: Surrogate, designs: Tensor) -> dict[bytes, Tensor]:
    """``designs`` [K, D], grouped by the key of the fit that serves them."""
    if surrogate.options.across_designs:
        return {surrogate.key(designs[0]): designs}
    return {surrogate.key(design): design[None] for design in designs.unique(dim=0)}


class _ByDesign:
    """Predicts each row from one cross-validation fold of the fit at its design. ``folds`` is keyed like the fits."""

    def __init__(self, surrogate: Surrogate, folds: Mapping[bytes, FrozenSurrogate]) -> None:
        self.surrogate, self.folds = surrogate, folds

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return self.surrogate.by_design(lambda one: self.folds[self.surrogate.key(one)], params, design)

    def projected(self, design: Tensor) -> None:
        return None

"""The estimated errors of a ``Refinement``'s working copies, cheap enough for a search to ask at many designs."""

from collections.abc import Callable, Mapping

import torch

from .._utils.tensors import take
from ..models.experiment_model import StandIn
from ..models.joint import Model
from .accuracy import Baseline, eig_error
from .cross_validation import Folds
from .emulator.coordinates import pair
from .frozen import FrozenSurrogate
from .refinement import Refinement, Request
from .surrogate import ALL_DESIGNS, Surrogate

_DRAWS = 256


def leave_one_out_error(refinement: Refinement, requests: Mapping[Surrogate, Request]) -> float:
    """The median distance, in noise units, by which the copies may miss the outputs at the designs of ``requests``."""
    errors = []
    for surrogate, request in requests.items():
        for learner in (fit := refinement.copies[surrogate].fits[ALL_DESIGNS]):
            draws = take(learner.domain.pool.params, slice(_DRAWS // len(fit)))
            errors.append(learner.emulator.errors(pair(draws, request.designs)))
    return float(torch.cat(errors).quantile(0.5))


def cross_validated_error(
    refinement: Refinement, estimate: Callable[[Model], float], eig: float, quick: bool = False
) -> float:
    """How far the copies may have moved an ``eig``, in nats, from how ``estimate`` changes on fewer of their nodes.

    ``quick`` takes two folds and chooses no hyperparameters afresh. It is only good for deciding where to simulate.
    """
    members: dict[StandIn, list[FrozenSurrogate]] = {}
    missed, all_folds = 0.0, []
    for surrogate, working in refinement.copies.items():
        with working.private():
            fit = working.fits[ALL_DESIGNS]
            all_folds.append(folds := [Folds.of(learner, quick) for learner in fit])
            emulators = list(zip(*(x.members for x in folds)))[: 2 if quick else None]
            baseline = Baseline(fit, [learner.target.take(slice(_DRAWS)) for learner in fit])
            missed = max(missed, baseline.missed(baseline.gaps(emulators)))
        members[surrogate] = [FrozenSurrogate(x, [learner.emulator for learner in fit]) for x in emulators]
    models = (refinement.with_emulators(dict(zip(members, fold))) for fold in zip(*members.values()))
    return eig_error(torch.tensor([estimate(model) - eig for model in models]), missed, eig, all_folds)

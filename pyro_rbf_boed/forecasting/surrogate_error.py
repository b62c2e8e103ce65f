"""What a surrogate's error does to a forecast, estimated by cross-validation at no cost in simulations.

A posterior's width depends on the slopes of the outputs, and a surrogate's error has slopes of its own. Where the true
ones are small those pass for information. So the forecast is made again with each surrogate moved toward each of its
folds, and as far the other way: a fold may have as much false slope as the whole fit, but not in both directions.
"""

import math
from collections.abc import Mapping
from contextlib import suppress

import torch
from torch import Tensor

from .._utils.diagnostics import muted, warn
from .._utils.isolation import seeded
from .._utils.tensors import take
from ..errors import BOEDWarning, SurrogateWarning
from ..models.draws import Draws
from ..models.joint import JointModel, Model
from ..models.rivals import MODEL
from ..simulation.log import SimulationLog
from ..surrogate.active_learning import ActiveLearner
from ..surrogate.perturbed import Perturbations
from ..surrogate.surrogate import WouldSimulate, fitting_forbidden
from .moments import posterior_means
from .quantities import Quantities

_TRUSTED = 0.12  # in the logarithm of a standard deviation, or in the chance of picking the right model
_HARMLESS = 0.3  # noise units of error, times the widest posterior's share of its prior
_LEAST_RATIO = 0.05  # an error that is far above the noise can hide a second mode, however narrow the first is
_LONGEST_STEP = 2.0  # in units of a fold's difference from the whole fit
_SCREEN_DRAWS, _OUTCOMES = 256, 96
_MOST_NAMED = 4


class SurrogateCheck:
    """Cross-validates a forecast against the error of the surrogates behind it.

    Args:
        joint: the model, at the forecast's one design.
        pool: the prior draws from which the outcomes are simulated.
        quantities: the scalars that are forecast.
        log: the forecast's simulation log, which shows which surrogates the model has called.
        seed: the seed of the random numbers that all the repeated forecasts share.
    """

    def __init__(self, joint: JointModel, pool: Draws, quantities: Quantities, log: SimulationLog, seed: int) -> None:
        self.joint, self.pool, self.quantities, self.seed = joint, pool, quantities, seed
        self.design, self.perturbations = joint.designs[0], Perturbations(joint.model)
        self.fits = {fit: count for fit, count in log.sources.items() if isinstance(fit, ActiveLearner)}

    def warn(self, repeats: int, ratio: float) -> bool:
        """Issue a ``SurrogateWarning`` if the forecast for so many ``repeats`` is in doubt, and return whether it is.

        ``ratio`` is the largest posterior standard deviation in that forecast, as a share of its prior's.
        """
        if not self.fits:
            return False
        with muted(BOEDWarning), fitting_forbidden():
            # An error's slope is about its size over the prior's width, and matters beside the posterior's precision.
            reach = 1.0 if self.quantities.prior_chance is not None else max(ratio, _LEAST_RATIO)
            if (exposure := self._noise_error() * math.sqrt(repeats) * reach) < _HARMLESS:
                return False
            # Where the error can set the posterior's width, the folds share much of it and understate its effect.
            step = min(max(exposure, 1.0), _LONGEST_STEP)
            doubts = {name: x for name, x in self.doubts(repeats, step).items() if x > _TRUSTED}
        if doubts:
            warn(f"{_describe(doubts, self.quantities, repeats)} {self._remedy()}", SurrogateWarning)
        return bool(doubts)

    def _noise_error(self) -> float:
        """The RMS distance of two folds' predictions from the surrogates', over all the readings, in noise units.

        It is read from the model's own log likelihood, since a surrogate need not know the noise. A distance d changes
        that by d²/2 + d·N(0, 1).
        """
        joint, quick, changes = self.joint, Perturbations(self.joint.model, quick=True), []
        try:
            with seeded(self.seed), joint.beyond_prior():
                latents = take(self.pool.of(joint.latents), slice(_SCREEN_DRAWS))
                draws = joint.evaluate(self.design, [_SCREEN_DRAWS], latents)
                for fold in range(2):
                    moved = JointModel(quick.model(fold, 1.0), self.design, joint.observations)
                    with moved.beyond_prior():
                        again = moved.evaluate(self.design, [_SCREEN_DRAWS], latents | draws.of(joint.observations))
                    change = again.log_prob(joint.observations) - draws.log_prob(joint.observations)
                    changes.append((change + again.log_weight - draws.log_weight)[draws.usable].abs())
        except (ValueError, WouldSimulate):
            return math.inf
        size = torch.cat(changes).nan_to_num(math.inf, math.inf)
        return float(size.square().minimum(2 * size).mean().sqrt())

    def doubts(self, repeats: int, step: float) -> dict[str, float]:
        """The RMS change in the log of each standard deviation, and in the chance of picking the right ``"model"``.

        The surrogates are moved by ±``step`` times each fold's difference. A change is infinite if no moved model could
        be run, and NaN for a quantity that has no forecast.
        """
        own, changes = self._forecast(self.joint.model, repeats), []
        found = torch.full_like(own, math.inf)
        for first in (step, -step):
            for fold in range(4):
                # A moved prediction may leave the noise's domain, or lead a later surrogate to a new design.
                with suppress(ValueError, WouldSimulate):
                    changes.append(self._forecast(self.perturbations.model(fold, first * (-1) ** fold), repeats) - own)
            if changes:
                found = torch.stack(changes).square().nanmean(0).sqrt()
                if not _TRUSTED / 2 < found.nan_to_num(0).max() < 2 * _TRUSTED:  # the rest would not alter the verdict
                    break
        return dict(zip(self.quantities.rows, found.tolist()))

    def _forecast(self, model: Model, repeats: int) -> Tensor:
        """A quick forecast on ``model``: the log of each posterior standard deviation over its prior's, ``[Q]``.

        With rival models, the chance of picking the right one follows. Every call uses the same random numbers.
        """
        with seeded(self.seed):
            joint = JointModel(model, self.design, self.joint.observations, repeats=repeats).projected(self.design)
            means = posterior_means(joint, self.pool, self.quantities.features, _OUTCOMES)
        logs, chance = self.quantities.variances(means).clamp_min(1e-14).log() / 2, self.quantities.chance(means)
        return logs if chance is None else torch.cat([logs, logs.new_tensor([chance])])

    def _remedy(self) -> str:
        if any(fit.domain.options.across_designs for fit in self.fits):
            return (
                "Forecast on a surrogate of this design alone, which needs far fewer simulations than one across "
                "designs: call with_surrogate(num_simulations) again, or leave across_designs out of an RBFSurrogate."
            )
        return f"Raise the surrogate's num_simulations from {max(self.fits.values())}, or forecast without it."


def _describe(doubts: Mapping[str, float], quantities: Quantities, repeats: int) -> str:
    """The first two sentences of the warning, naming the forecasts that change most by ``SurrogateCheck.doubts``."""
    names = sorted(doubts.keys() & set(quantities.names), key=lambda name: (-doubts[name], name))
    sizes = [f"{name} by {_size(math.expm1(doubts[name]))}" for name in names[:_MOST_NAMED]]
    sizes += [f"{len(names) - _MOST_NAMED} more by less"] * (len(names) > _MOST_NAMED)
    parts = [f"the forecast standard deviation of {', '.join(sizes)}"] * bool(names)
    if len(names) < len(doubts):
        parts.append(f"the chance of picking the right model by {min(doubts[MODEL], 1):.2f}")
    when = f" after {repeats:,} repeats, which magnify it" * (repeats > 1)
    return (
        f"Cross-validation shows that the surrogate's error may move {', and '.join(parts)}{when}. A surrogate's "
        "errors pass for information, so the forecast may promise too much, and by more than that."
    )


def _size(share: float) -> str:
    return f"{share:.0%}" if math.isfinite(share) else "any amount"

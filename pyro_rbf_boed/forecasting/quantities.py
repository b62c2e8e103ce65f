"""The quantities that a forecast is about, as features whose posterior means give their variances."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from .._utils.isolation import user_stream
from .._utils.tensors import Numbers, Params, as_float64, as_rows, element_names
from ..distributions.circle import Circle
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.reader import Instructions
from ..models.rivals import MODEL

Derived: TypeAlias = Mapping[str, Callable[[Params], Numbers]]
"""Named functions from the latents ``[N, *event]`` to ``[N, ...]``."""

_MOST_LEVELS = 32


def _spans_decades(x: Tensor) -> bool:
    """Whether draws ``x`` are positive and so skewed that the standard deviation of their log is also reported."""
    return bool(x.is_floating_point() and (x > 0).all() and (x.mean(0) > 3 * x.median(0).values).any())


def _columns(values: Params, latents: Params) -> Tensor:
    """The ``values`` as a matrix ``[N, Q]``. Q is 0 if the only latent is the choice of model."""
    return torch.cat([torch.empty(len(next(iter(latents.values()))), 0).double(), *map(as_rows, values.values())], 1)


class Quantities:
    """The Q scalars to forecast: the elements of the latents, of the derived ``sites`` and of the ``functions``.

    The prior ``draws`` give their prior standard deviations. A rival model's parameters are conditional on
    that model. An angle's spread is its angular deviation √(2 − 2R), where R is the length of its mean as a unit
    vector. That is the standard deviation once it is small.
    """

    def __init__(self, joint: JointModel, design: Tensor, draws: Draws, sites: list[str], functions: Derived) -> None:
        self.joint, self.design, self.sites, self.functions = joint, design, sites, functions
        self.owner, rivals, pool = joint.owners, joint.rivals, draws.of(joint.latents)
        if taken := [name for name in functions if name in (*pool, *sites)]:
            raise ValueError(f"The model already has {taken}, so a derived quantity needs another name.")
        self.levels = pool[MODEL].unique() if MODEL in pool and pool[MODEL].dim() == 1 else torch.empty(0)
        self.levels = self.levels[: 0 if len(self.levels) > _MOST_LEVELS else None]
        if self.owner:  # a rival model that has been ruled out is not in the pool
            self.levels = torch.arange(len(rivals))
        values = self._values(pool)
        supports = {name: draws.support(name) for name in joint.latents}
        circles = {name: x for name, x in supports.items() if isinstance(x, Circle)}
        self.logged = [name for name, x in values.items() if name not in circles and _spans_decades(x)]
        self.logged = [name for name in self.logged if f"log10 {name}" not in values]
        values = self._with_logs(values)
        self.owner |= {f"log10 {name}": self.owner[name] for name in self.logged if name in self.owner}
        if bad := [name for name, x in values.items() if not x.isfinite().all()]:
            raise ValueError(f"{bad} is NaN or infinite for some draws from the prior.")
        self.names = [label for name, x in values.items() for label in element_names(name, x)]
        self.owners = torch.tensor(
            [self.owner.get(name, -1) for name, x in values.items() for _ in as_rows(x).T]
        ).long()
        x = _columns(values, pool)
        self.centre, self.prior_sd = x.mean(0), x.std(0)
        periods = [
            circles[name].period if name in circles else math.inf for name, y in values.items() for _ in as_rows(y).T
        ]
        self.frequencies = 2 * math.pi / as_float64(periods)
        """Radians for each unit of an angle, and 0 for any other quantity."""
        if circles:
            length = torch.hypot(*(f(x * self.frequencies).mean(0) for f in (torch.cos, torch.sin)))
            self.prior_sd = ((2 - 2 * length).sqrt() / self.frequencies).where(self.frequencies > 0, self.prior_sd)
        self.prior_chance = (
            float((pool[MODEL][:, None] == self.levels).double().mean(0).max()) if len(self.levels) else None
        )
        if self.owner:
            self.prior_chance = max(x.probability for x in rivals)

    @property
    def rows(self) -> list[str]:
        """The labels of a forecast's rows: the Q ``names``, and then ``"model"`` if there is a choice of model."""
        return [*self.names, *[MODEL] * (self.prior_chance is not None)]

    def _values(self, latents: Params) -> Params:
        values, count = dict(latents), len(next(iter(latents.values())))
        if self.sites:
            draws = self.joint.evaluate(self.design, [count], latents, Instructions(until=self.sites[-1]))
            values |= draws.of(self.sites)
        known = latents if self.joint.experiment is None else self.joint.experiment.prior.with_constants(latents)
        for name, function in self.functions.items():
            with user_stream():
                values[name] = as_float64(function(dict(known)))
            if values[name].shape[:1] != (count,):
                raise ValueError(f"{name} must take parameters [N] to [N, ...], but gave {list(values[name].shape)}.")
        return {name: x for name, x in values.items() if name != MODEL or not len(self.levels)}

    def _with_logs(self, values: Params) -> Params:
        found: Params = {}
        for name, x in values.items():
            found |= {name: x, f"log10 {name}": x.log10()} if name in self.logged else {name: x}
        return found

    def features(self, latents: Params) -> Tensor:
        """Features ``[N, 2Q + M]``: the standardised quantities, their squares, and indicators of the M models.

        An angle has its cosine and its sine instead.
        """
        x = _columns(self._with_logs(self._values(latents)), latents)
        z = ((x - self.centre) / self.prior_sd.clamp_min(1e-300)).nan_to_num(0, 0, 0)
        pair = z, z.square()
        if (is_angle := self.frequencies > 0).any():
            pair = (
                (x * self.frequencies).cos().where(is_angle, z),
                (x * self.frequencies).sin().where(is_angle, pair[1]),
            )
        if not len(self.levels):
            return torch.cat(pair, 1)
        applies = (self.owners < 0) | (self.owners == latents[MODEL][:, None])
        return torch.cat([*(part * applies for part in pair), latents[MODEL][:, None] == self.levels], 1)

    def variances(self, means: Tensor) -> Tensor:
        """The mean posterior variance ``[Q]``, as a share of the prior's, from the features' ``means`` [N, F]."""
        first, second, models = means.tensor_split([len(self.names), 2 * len(self.names)], 1)
        holds = torch.cat([models, torch.ones_like(means[:, :1])], 1)[:, self.owners].clamp_min(1e-9)

        def spread(first: Tensor, second: Tensor, holds: Tensor) -> Tensor:
            angular = 2 * (holds - first.hypot(second)) / (self.prior_sd * self.frequencies).square()
            squares = angular.where(self.frequencies > 0, second - first.square() / holds)
            return (squares.sum(0) / holds.sum(0)).clamp_min(0)

        # Where the data say little, the error in the variance after is also in the variance before, which should be 1.
        after, before = spread(first, second, holds), spread(*(x.mean(0, keepdim=True) for x in (first, second, holds)))
        share = (after / before.clamp_min(1e-300)).clamp_max(1)
        return (after + share**8 * (1 - before)).clamp(0, 1).where(holds.sum(0) >= 1, torch.nan)

    def chance(self, means: Tensor) -> float | None:
        """The probability that the most probable model after the experiment is the true one; None with one model.

        ``means`` [N, F] are the posterior means of the features.
        """
        return float(means[:, 2 * len(self.names) :].amax(1).mean().clamp(0, 1)) if len(self.levels) else None

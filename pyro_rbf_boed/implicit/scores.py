"""A model's targets as a class, for the discrete ones, and normal scores, whose marginal priors are N(0, 1)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from .._utils.isolation import seeded
from .._utils.tensors import Params, as_matrix, num_rows, take
from ..distributions.atoms import OneOf
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.reader import Instructions
from ..models.rivals import MODEL
from ..sampling.mixture import log_standard_density
from ..sampling.normal_scores import NormalScores
from ..sampling.transforms import Unconstrain
from .conditional import Autoregression

_DRAWS, _FITTED_DRAWS = 2**14, 2**12
_MOST_CLASSES, _LIMIT = 12, 4.5
_LEAST_TIES = 6  # of one value among the draws, which rounding would not cause


class Scored(NamedTuple):
    """N values of the targets, each as a class and normal scores. ``TargetScores`` makes them.

    Attributes:
        labels: the index ``[N]`` of each value's class.
        rows: for each class, the indices ``[n]`` of the values that belong to it.
        u: for each class, the normal scores ``[n, P]`` of those values.
    """

    labels: Tensor
    rows: list[Tensor]
    u: list[Tensor]


class ClassScores:
    """The normal scores of some ``sites``, and their prior density, from the prior draws ``values`` of one class."""

    def __init__(self, values: Params, sites: Sequence[str], draws: Draws) -> None:
        self.sites, self.prior = sites, None
        supports = {site: draws.support(site) for site in sites}
        supports = {site: constraints.real if isinstance(x, OneOf) else x for site, x in supports.items()}
        self.coordinates = Unconstrain({site: values[site] for site in sites}, supports)
        self.atoms: dict[int, Tensor] = {}
        """For each column in which values recur, as a count's do, all its distinct values in order."""
        columns = (x.unique(return_counts=True) for x in self._rows(values, False).T)
        self.atoms = {j: levels for j, (levels, counts) in enumerate(columns) if counts.max() >= _LEAST_TIES}
        self.scores = NormalScores(self._rows(values, True))
        u = self(values, True)
        self.size, self.mean = u.shape[1], polynomials(u).mean(0)
        pairs = torch.cat([u, u.abs()], 1).T.corrcoef().view(2, self.size, 2, self.size).nan_to_num(0).abs()
        if (pairs.amax((0, 2)).triu(1) > 5 / math.sqrt(len(u))).any():
            self.prior = Autoregression(u[:_FITTED_DRAWS, :0], u[:_FITTED_DRAWS, :0], u[:_FITTED_DRAWS])

    def _rows(self, values: Params, jitter: bool) -> Tensor:
        x = self.coordinates.rows({site: values[site] for site in self.sites}).nan_to_num(0, 1e30, -1e30)
        for j, levels in self.atoms.items():
            # The index of a value, once it is spread over its unit interval, has a density and the same information.
            index = torch.bucketize(x[:, j].contiguous(), (levels[1:] + levels[:-1]) / 2)
            x[:, j] = index + (torch.rand(len(x)) - 0.5 if jitter else 0)
        return x

    def __call__(self, values: Params, jitter: bool = False) -> Tensor:
        """The scores ``[N, P]`` of the sites' ``values`` [N, *event]."""
        return self.scores(self._rows(values, jitter)).clamp(-_LIMIT, _LIMIT)

    def values(self, u: Tensor) -> Params:
        """The sites' values ``[N, *event]`` that have the scores ``u`` [N, P]."""
        x = self.scores.inverse(u.clamp(-_LIMIT, _LIMIT))
        for j, levels in self.atoms.items():
            x[:, j] = levels[x[:, j].round().long().clamp(0, len(levels) - 1)]
        return self.coordinates.params(x)[0]

    def sample_prior(self, count: int) -> Tensor:
        """``count`` draws of the scores from their prior, ``[count, P]``."""
        none = torch.empty(count, 0).double()
        return torch.randn(count, self.size).double() if self.prior is None else self.prior.sample(none, none)

    def log_prior(self, u: Tensor) -> Tensor:
        """The prior's log density ``[N]`` at scores ``[N, P]``: exact for independent parameters, or else fitted."""
        if self.prior is None:
            return log_standard_density(u.square().sum(1), self.size, None)
        return self.prior.log_prob(u[:, :0], u[:, :0], u)


def polynomials(u: Tensor) -> Tensor:
    """The polynomials u, u² and u³ − 3u, ``[N, 3P]``, of normal scores ``u`` [N, P], scaled to about unit variance."""
    return torch.cat([u, u.square() / 1.4, (u**3 - 3 * u) / 2.4], 1)


class TargetScores:
    """Splits the targets of ``joint`` into a class, and the normal scores of the others within that class.

    The class is the rival model, together with any other targets that have few values.

    Attributes:
        classes: the ``ClassScores`` of each class; None for one that has no other targets.
        log_shares: the classes' log prior probabilities, ``[K]``.
    """

    def __init__(self, joint: JointModel) -> None:
        with seeded(0):
            draws = joint.draw_latents(design := joint.designs[0], _DRAWS)
            if joint.derived:
                draws = joint.evaluate(design, [_DRAWS], draws.of(joint.latents), Instructions(until=joint.targets[-1]))
            values = {site: x for site, x in draws.of(joint.targets).items() if (x != x[0]).any()}
            self.example = take(draws.of(joint.targets), slice(1))
            discrete = [
                site for site, x in values.items() if site == MODEL or len(x[:1000].unique(dim=0)) <= _MOST_CLASSES
            ]
            if discrete and len(as_matrix(draws.of(discrete)).unique(dim=0)) > _MOST_CLASSES:
                discrete = [site for site in discrete if site == MODEL]
            self.discrete, self.levels = discrete, self._keys(values, discrete, _DRAWS).unique(dim=0)
            labels, self.classes = self._labels(draws.values), []
            for index in range(len(self.levels)):
                rows = labels == index
                model = int(values[MODEL][rows][0]) if MODEL in discrete else None
                sites = [
                    x for x in values if x not in discrete and (model is None or joint.owners.get(x, model) == model)
                ]
                # The parameters of a rival model have the same prior whether or not it holds.
                own = values if joint.owners and discrete == [MODEL] else take(values, rows)
                self.classes.append(ClassScores(own, sites, draws) if sites and num_rows(own) > 50 else None)
        self.log_shares = (labels.bincount().double() / _DRAWS).log()
        if discrete == [MODEL] and joint.owners:
            self.log_shares = torch.tensor([joint.rivals[int(i)].probability for i in self.levels[:, 1]]).double().log()

    @staticmethod
    def _keys(values: Params, sites: Sequence[str], count: int) -> Tensor:
        """The ``sites`` as ``[count, 1 + Q]``, after a column of zeros that serves if there are none."""
        return as_matrix({"": torch.zeros(count)} | {site: values[site] for site in sites})

    def _labels(self, values: Params) -> Tensor:
        return (self._keys(values, self.discrete, num_rows(values))[:, None] - self.levels).abs().sum(2).argmin(1)

    @property
    def is_exact(self) -> bool:
        """Whether the prior density of the scores is known, and not fitted."""
        return all(x is None or x.prior is None for x in self.classes)

    def __call__(self, values: Params, jitter: bool = False) -> Scored:
        """Map the targets' ``values`` [N, *event] to classes and normal scores.

        With ``jitter``, counts are dequantised by uniform noise, as they are for fitting a density.
        """
        labels = self._labels(values)
        rows = [(labels == index).nonzero()[:, 0] for index in range(len(self.classes))]
        u = [
            x(take(values, own), jitter) if x else torch.empty(len(own), 0).double()
            for x, own in zip(self.classes, rows)
        ]
        return Scored(labels, rows, u)

    def values(self, scored: Scored) -> Params:
        """Map classes and normal scores back to the targets' values ``[N, *event]``.

        The parameters of a rival model that does not hold get placeholder values.
        """
        found = {site: x.repeat_interleave(len(scored.labels), 0) for site, x in self.example.items()}
        sizes = [self.example[site].numel() for site in self.discrete]
        for site, level in zip(self.discrete, self.levels[scored.labels, 1:].split(sizes, 1) if sizes else ()):
            found[site] = level.reshape_as(found[site]).to(found[site])
        for scores, rows, u in zip(self.classes, scored.rows, scored.u):
            for site, x in scores.values(u).items() if scores and len(rows) else ():
                found[site][rows] = x
        return found

    def controls(self, scored: Scored) -> Tensor:
        """Functions ``[N, F]`` of the targets whose prior mean is zero, to serve as control variates."""
        parts = [torch.nn.functional.one_hot(scored.labels, len(self.classes)) - self.log_shares.exp()]
        for scores, rows, u in zip(self.classes, scored.rows, scored.u):
            if scores is not None:
                own = polynomials(u) - scores.mean
                parts.append(own.new_zeros(len(scored.labels), own.shape[1]).index_copy(0, rows, own))
        return torch.cat(parts, 1)

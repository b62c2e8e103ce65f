"""A particle posterior, updated with new data by tempered sequential Monte Carlo."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.tensors import Params, as_float64, as_matrix, join, num_rows, take
from ..distributions.atoms import OneOf
from ..distributions.circle import Circle
from ..errors import EstimateWarning, UnexplainedDataError
from ..models.data import Data
from ..models.joint import JointModel
from ..sampling.chains import Particles, Score
from ..sampling.smc import Sampler, resample
from ..sampling.transforms import is_countable
from .likelihood import describe_impossible, is_separable, log_likelihood, total_log_likelihood
from .modes import MOST_DIMENSIONS, sample_from_modes
from .posterior import ModelPosterior, Posterior

_LEAST_ATOMS = 20
_MOST_PARTS = 8
_STARTS = 256
_FEW_OBSERVATIONS = 24


@dataclass(frozen=True)
class ParticleSet:
    """The ``particles`` of each rival model of ``joint``, with their log likelihoods and evidence given ``data``.

    A rival model that cannot explain the data keeps its last particles, with a log evidence of −∞.
    """

    joint: JointModel
    particles: tuple[Particles, ...]
    data: Data | None = None

    @property
    def size(self) -> int:
        """The number of particles for each rival model."""
        return len(self.particles[0].log_likelihood)

    @property
    def log_joint(self) -> Tensor:
        """log p(rival model, data), ``[H]``, for the H rival models."""
        return as_float64(
            [x.log_evidence + math.log(rival.probability) for x, rival in zip(self.particles, self.joint.rivals)]
        )

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood log p(data), over all the rival models."""
        return float(self.log_joint.logsumexp(0))

    def log_likelihood(self, index: int, params: Params, data: Data) -> Tensor:
        """The log likelihood ``[N]`` of all the ``data``, under ``params`` [N, *event] of the rival model ``index``."""
        return total_log_likelihood(self.joint, self.joint.embed(index, params), data)

    def _score(self, index: int, data: Data, known: int) -> Score:
        """The sampler's log prior and log likelihood, with the first ``known`` observations counted in the prior."""
        is_long = len(data.designs) > _FEW_OBSERVATIONS and is_separable(self.joint, data.designs[0])

        def terms(params: Params) -> Tensor:
            if is_long:
                parts = (data.take(rows) for rows in (slice(known), slice(known, None)))
                nothing = torch.zeros(num_rows(params)).double()
                return torch.stack(
                    [self.log_likelihood(index, params, x) if len(x.designs) else nothing for x in parts]
                )
            scores = log_likelihood(self.joint, self.joint.embed(index, params), data)
            return torch.stack([scores[:known].sum(0), scores[known:].sum(0)])

        def score(params: Params) -> tuple[Tensor, Tensor]:
            prior = self.joint.rivals[index].log_prior(params)
            inside, scores = prior > -math.inf, prior.new_full((2, len(prior)), -math.inf)
            if inside.any():
                scores[:, inside] = terms(params if inside.all() else take(params, inside))
            return prior + scores[0], scores[1]

        return score


@dataclass(frozen=True)
class ParticlePosterior(ParticleSet):
    """A posterior as equally weighted particles."""

    @classmethod
    def prior(cls, joint: JointModel, count: int) -> "ParticlePosterior":
        """The prior, as ``count`` particles for each rival model."""
        return cls(
            joint, tuple(Particles(x.sample_prior(count), torch.zeros(count).double(), 0.0) for x in joint.rivals)
        )

    def draw(self, count: int) -> tuple[Params, Tensor]:
        """Draw ``count`` particles, from each rival model in proportion to its posterior probability.

        Returns the values ``[count, *event]`` of all the latent sites, and each row's rival model ``[count]``.
        """
        which = resample(self.log_joint, count)
        parts = [
            self.joint.embed(
                index, take(self.particles[index].params, torch.randperm(max(n, self.size))[:n] % self.size)
            )
            for index, n in enumerate(which.bincount().tolist())
            if n
        ]
        order = torch.randperm(count)
        return {site: torch.cat([part[site] for part in parts])[order] for site in parts[0]}, which[order]

    def updated(self, new: Data) -> "ParticlePosterior":
        """The posterior given the ``new`` data as well, by tempering from the present particles."""
        data = new if self.data is None else self.data.join(new)
        known = len(data.designs) - len(new.designs)
        return self._with_particles(
            [self._temper(index, x, data, known) for index, x in enumerate(self.particles)], data
        )

    def restarts(self) -> Iterator["ParticlePosterior"]:
        """Yield other approximations of the same posterior, which may find a mode that this one lost.

        The first is ``from_modes``. The others are tempered from the prior: on all the data at once, and then on
        batches of them, newest first.
        """
        assert self.data is not None
        count = len(self.data.designs)
        yield self.from_modes()
        for parts in (1, min(count, _MOST_PARTS)):
            with suppress(UnexplainedDataError):
                posterior = ParticlePosterior.prior(self.joint, self.size)
                for rows in torch.arange(count).flip(0).tensor_split(parts):
                    posterior = posterior.updated(self.data.take(rows))
                yield replace(posterior, data=self.data)

    def from_modes(self) -> "ParticlePosterior":
        """Resample each rival model from a multi-start search for its modes, if that raises its log evidence by 1."""
        assert self.data is not None
        return self._with_particles(
            [self._from_modes(index, x, self.data) for index, x in enumerate(self.particles)], self.data
        )

    def reweighted(self) -> "ParticlePosterior":
        """The posterior under a likelihood that has changed, as it does when a surrogate is refined.

        The particles are importance-resampled and moved. If their effective sample size falls to a quarter, they are
        tempered afresh from the prior.
        """
        if self.data is None:
            return self
        return self._with_particles(
            [self._reweight(index, x, self.data) for index, x in enumerate(self.particles)], self.data
        )

    def _with_particles(self, found: list[Particles | UnexplainedDataError], data: Data) -> "ParticlePosterior":
        """The posterior with the particles ``found`` for each rival model, given ``data``.

        A model with an error in their place gets a log evidence of −∞. If no model is left, the first error is raised.
        """
        lost = [old._replace(log_evidence=-math.inf) for old in self.particles]
        particles = tuple(old if isinstance(x, Exception) else x for x, old in zip(found, lost))
        if all(x.log_evidence == -math.inf for x in particles):
            raise next(x for x in found if isinstance(x, Exception))
        return replace(self, particles=particles, data=data)

    def _reweight(self, index: int, old: Particles, data: Data) -> Particles | UnexplainedDataError:
        if old.log_evidence == -math.inf:
            return old
        change = self.log_likelihood(index, old.params, data) - old.log_likelihood
        if not 1 / change.softmax(0).square().sum() > self.size / 4:
            return self._from_prior(index, data)
        evidence = old.log_evidence + float(change.logsumexp(0)) - math.log(self.size)
        start = Particles(take(old.params, resample(change, self.size)), old.log_likelihood, evidence)
        return self._temper(index, start, data, len(data.designs))

    def _from_prior(self, index: int, data: Data) -> Particles | UnexplainedDataError:
        start = Particles(self.joint.rivals[index].sample_prior(self.size), torch.zeros(()), 0.0)
        return self._temper(index, start, data, 0)

    def _from_modes(self, index: int, old: Particles, data: Data) -> Particles:
        """Particles from a mode search, or the ``old`` ones unless that raises the log evidence by over 1.

        There is no search with discrete parameters, or with more than ``MOST_DIMENSIONS``.
        """
        rival = self.joint.rivals[index]
        if any(map(is_countable, rival.supports.values())) or as_matrix(old.params).shape[1] > MOST_DIMENSIONS:
            return old
        starts = join(rival.sample_prior(_STARTS), take(old.params, slice(_STARTS // 8)))
        try:
            found = sample_from_modes(starts, rival.supports, self._score(index, data, 0), self.size)
        except (UnexplainedDataError, torch.linalg.LinAlgError):
            return old
        if len(found.log_likelihood) < self.size or not found.log_evidence > old.log_evidence + 1:
            return old
        return found._replace(log_likelihood=self.log_likelihood(index, found.params, data))

    def _temper(self, index: int, start: Particles, data: Data, known: int) -> Particles | UnexplainedDataError:
        """Temper ``start`` from the posterior given the first ``known`` observations to that given them all."""
        if start.log_evidence == -math.inf:
            return start
        supports = self.joint.rivals[index].supports
        try:
            params, scores, evidence = Sampler(start.params, supports, self._score(index, data, known)).particles()
        except UnexplainedDataError as error:
            if known:  # the particles may have lost what explains it
                return self._from_prior(index, data)
            found = self._from_modes(index, lost := start._replace(log_evidence=-math.inf), data)
            if found is not lost:
                return found
            cause = describe_impossible(self.joint, self.joint.embed(index, start.params), data)
            return UnexplainedDataError(f"{error} {cause}".strip())
        scores = self.log_likelihood(index, params, data) if known else scores
        return Particles(params, scores, start.log_evidence + evidence)

    def to_posterior(self, num_simulations: int) -> Posterior:
        """Convert to the public ``Posterior``, which records ``num_simulations`` as its cost."""
        models = {
            rival.name: ModelPosterior(
                x.params,
                x.log_evidence,
                rival.probability,
                ModelPosterior.limits_of(rival.supports),
                getattr(rival.experiment, "prior", None),
                tuple(name for name, support in rival.supports.items() if isinstance(support, Circle)),
            )
            for rival, x in zip(self.joint.rivals, self.particles)
        }
        return Posterior(models, num_simulations, num_missing=0 if self.data is None else self.data.num_missing)

    def warn_if_unreliable(self) -> None:
        """Warn if the simulator is random, or if the posterior rests on few of an empirical prior's draws."""
        assert self.data is not None
        index = int(self.log_joint.argmax())
        params = self.particles[index].params
        scores, again = (self.log_likelihood(index, take(params, slice(8)), self.data) for _ in range(2))
        if (again - scores).abs().median() > 0.2:
            warn(
                "The simulator is random, so the posterior favours lucky runs. Give the Experiment random=True.",
                EstimateWarning,
            )
        for name, support in self.joint.rivals[index].supports.items():
            if isinstance(support, OneOf) and len(support.values) > 2 * _LEAST_ATOMS:
                shares = support.index(params[name]).bincount() / self.size
                if (left := 1 / float(shares.square().sum())) < _LEAST_ATOMS:
                    warn(
                        f"The posterior of {name} rests on about {left:.0f} of the prior's draws, so its spread is not "
                        "to be trusted. Give more draws, or a distribution fitted to them.",
                        EstimateWarning,
                    )

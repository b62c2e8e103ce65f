"""Sequential Monte Carlo with adaptive tempering: batched, gradient-free, and suited to multimodal posteriors."""

import copy
import math
from collections.abc import Callable, Mapping

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import constraints

from .._utils.diagnostics import warn
from .._utils.progress import tracked
from .._utils.tensors import Params
from ..distributions.priors import Prior
from ..errors import EstimateWarning, UnexplainedDataError
from .chains import Chains, Particles, Score
from .crank_nicolson import CrankNicolson, State
from .proposal import FINE, USUAL, Proposal
from .transforms import FEW_PARAMETERS

_MOST_STAGES, _MOVES = 60, 4
_LOW_ACCEPTANCE = 0.35
_GOAL, _FINAL_GOAL, _UNMIXED = 0.18, 0.12, 0.6  # autocorrelations across the pCN steps of a stage
_MOST_LAG = 0.5  # nats
_MOST_SWEEPS, _MOST_FINAL_SWEEPS = 60, 150


def next_power(log_likelihood: Tensor, room: float, effective: float | None = None) -> float:
    """The largest increment of the tempering exponent, up to ``room``, that keeps an ESS of ``effective``.

    ``log_likelihood`` is ``[N]``, for equally weighted particles. The effective sample size (ESS) defaults to half the
    number of those with a finite log likelihood.
    """
    alive = log_likelihood[log_likelihood.isfinite()]

    def surplus(log_step: float) -> float:
        weights = (math.exp(log_step) * (alive - alive.max())).softmax(0)
        return 1 / float(weights.square().sum()) - (effective or len(alive) / 2)

    return room if surplus(math.log(room)) >= 0 else math.exp(brentq(surplus, -700, math.log(room), xtol=1e-3))


def resample(log_weights: Tensor, count: int) -> Tensor:
    """Systematic resampling: ``count`` indices, drawn in proportion to the exponentials of ``log_weights`` [N]."""
    positions = (torch.arange(count) + torch.rand((), dtype=torch.float64)) / count
    return torch.searchsorted(log_weights.softmax(0).cumsum(0), positions).clamp(max=len(log_weights) - 1)


class Sampler(Chains):
    """An SMC sampler (Del Moral, Doucet and Jasra, 2006) that tempers the likelihood from exponent 0 to 1.

    The constructor runs it to the end. Each stage reweights, resamples, and takes four Metropolis–Hastings steps, or
    more while few are accepted. The steps alternate between independence proposals, from a mixture fitted to the
    particles, and differential evolution proposals. A failed simulation has likelihood zero.

    Those proposals are seldom accepted with more than 16 continuous parameters. Then ``CrankNicolson`` moves the
    particles until they have forgotten where the stage began, and an ``EstimateWarning`` says so if they do not.

    Args:
        draws: the initial particles ``[N, *event]``, from a prior or an earlier posterior.
        supports: the support of each parameter.
        score: gives the log density of that prior, and the log likelihood.
    """

    def __init__(self, draws: Params, supports: Mapping[str, constraints.Constraint], score: Score) -> None:
        super().__init__(draws, supports, score)
        self.start = start = self.x
        self.accepted = 1.0
        """The acceptance rate of the latest step with independence proposals."""
        self.power = 0.0
        count = len(start)
        if self.scores.isfinite().sum() < 2:
            raise UnexplainedDataError(
                f"The data are impossible under all {count} draws from the prior. Check how they are coded, and "
                "their units."
            )
        size, memory, lag = self.space.continuous, 0.0, 0.0
        units = start[start.isfinite().all(1), :size].std(0) if size > FEW_PARAMETERS else None
        self.kernel = None if units is None else CrankNicolson(units)
        # The number of stages grows as the square root of the number of directions that the data inform.
        for _ in tracked("Tempering", iter(range(round(_MOST_STAGES * max(size / FEW_PARAMETERS, 1) ** 0.5)))):
            step = next_power(self.scores, 1 - self.power)
            self.power, weights = self.power + step, step * self.scores
            self.log_evidence += float(weights.logsumexp(0)) - math.log(count)
            kept = resample(weights, count)
            self.x, self.log_prior, self.scores = self.x[kept], self.log_prior[kept], self.scores[kept]
            is_last = self.power >= 1 - 1e-12
            if self.kernel is None:
                self.proposal = Proposal(self.x, size, start, FINE if self.accepted < _LOW_ACCEPTANCE else USUAL)
                self.move()
            else:
                reweighted = self.scores.mean()
                memory = max(memory, self._mix(is_last))
                # The mean log likelihood is the log evidence's slope in the exponent. If the steps shift it, the
                # particles lacked a tail that the weights should have favoured, and the evidence lags by about this.
                lag += step * float(self.scores.mean() - reweighted) / 2
            if is_last:
                if self.kernel is not None:
                    self.proposal = Proposal(self.x, size, start)
                    _warn_if_unmixed(size, memory, lag)
                return
        raise UnexplainedDataError(
            "The data lie so far from anything that the prior predicts that the sampler could not reach them. "
            "Check their units, the noise level and the prior."
        )

    def move(self, distance: float = 0.3) -> float:
        """Rejuvenate the particles by 4 to 16 Metropolis–Hastings steps, and return the fraction that never moved.

        It stops once the mean number of accepted steps per particle passes 4 × ``distance``, or twice that if
        independence proposals are seldom accepted. Short differential evolution steps count for less than one.
        With many parameters it takes pCN steps instead, as many as the last stage does.
        """
        if self.kernel is not None:
            before = self.x
            self._mix(True)
            return float((self.x == before).all(1).double().mean())
        count, travelled, stuck = len(self.x), 0.0, torch.ones(len(self.x), dtype=torch.bool)
        for move in range(4 * _MOVES):
            if independent := move % 3 == 0 or (move % 3 == 1 and self.accepted > _LOW_ACCEPTANCE / 2):
                trial, reach = self.proposal.sample(count), torch.ones(())
                log_hastings = self.proposal.log_prob(self.x) - self.proposal.log_prob(trial)
            else:
                (trial, reach), log_hastings = self._differential_evolution(), torch.zeros(())
            stuck &= ~(accept := self._metropolis(trial, log_hastings))
            travelled += float((accept * reach).mean())
            self.accepted = float(accept.double().mean()) if independent else self.accepted
            # Where steps are hard, the particles in the tails are the last to move.
            if move + 1 >= _MOVES and travelled > distance * _MOVES * (1 + (self.accepted < _LOW_ACCEPTANCE)):
                break
        return float(stuck.double().mean())

    def _mix(self, is_last: bool) -> float:
        """Rejuvenate the particles of many parameters, and return the autocorrelation that is left.

        Each discrete column is proposed anew by itself a few times, and then the continuous ones take pCN steps.
        """
        assert self.kernel is not None
        for column in [*range(self.space.continuous, self.x.shape[1])] * _MOVES:
            proposal, trial = Proposal(self.x[:, [column]], 0, self.start[:, [column]]), self.x.clone()
            trial[:, [column]] = proposal.sample(len(trial))
            self._metropolis(trial, proposal.log_prob(self.x[:, [column]]) - proposal.log_prob(trial[:, [column]]))
        self.kernel = copy.copy(self.kernel)  # it tunes itself, and a copy of this sampler must not feel that
        goal, most = (_FINAL_GOAL, _MOST_FINAL_SWEEPS) if is_last else (_GOAL, _MOST_SWEEPS)
        state = State(self.x, self.log_prior, self.scores)
        (self.x, self.log_prior, self.scores), memory = self.kernel.mix(state, self._evaluate, self.power, goal, most)
        return memory

    def _differential_evolution(self) -> tuple[Tensor, Tensor]:
        """Differential evolution proposals ``[N, P]`` (ter Braak, 2006), and each one's weight ``[N]`` as a move.

        The weight is the square root of the proposal's scale, or 0 if it stays in place. The scales span two decades,
        to suit both thin ridges and distant modes. A third of the steps move only some columns, since data often pin
        down one parameter and leave another loose.
        """
        x, count = self.x, len(self.x)
        scale = (10 ** (0.3 - 2.3 * torch.rand(count, 1, dtype=torch.float64))).clamp_max(1)
        moving = (torch.rand(x.shape) < 0.5) | (torch.rand(count, 1) < 2 / 3)
        shift = scale * moving * (x[torch.randperm(count)] - x[torch.randperm(count)])
        shift[:, self.space.continuous :].round_()
        return x + shift, scale[:, 0].sqrt() * shift.any(1)

    def refined_evidence(self, count: int) -> tuple[float, float]:
        """The log evidence and its standard error, by importance sampling on ``count`` draws from the proposal."""
        x = self.proposal.sample(count)
        weights = sum(self._evaluate(x), -self.proposal.log_prob(x))
        return float(weights.logsumexp(0)) - math.log(count), float(weights.softmax(0).std()) * math.sqrt(count)


def _warn_if_unmixed(size: int, memory: float, lag: float) -> None:
    """Warn if the particles of ``size`` parameters did not mix.

    ``memory`` is the largest autocorrelation across a stage, and ``lag`` the log evidence's estimated bias in nats.
    """
    if memory > _UNMIXED:
        warn(
            f"The particles of these {size} parameters did not mix, so the posterior may be too narrow or misplaced, "
            "and its evidence wrong. Raise num_samples and compare two seeds. It helps to state the prior in "
            "independent parameters, or to keep fewer.",
            EstimateWarning,
        )
    elif abs(lag) > _MOST_LAG:
        warn(
            f"The particles of these {size} parameters were slow to reach the posterior's tails, so its log evidence "
            "may be off by nats, and its intervals too narrow. An unknown noise level with many "
            "readings does this. Fix that level, or raise num_samples.",
            EstimateWarning,
        )


def temper(prior: Prior, log_likelihood: Callable[[Params], Tensor], count: int) -> Particles:
    """Draw ``count`` posterior particles by tempered SMC. ``log_likelihood`` maps ``[N, *event]`` to ``[N]``."""
    return Sampler(prior.sample(count), prior.supports, lambda x: (prior.log_prob(x), log_likelihood(x))).particles()

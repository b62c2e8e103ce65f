"""Preconditioned Crank–Nicolson (pCN) steps, which rejuvenate the particles of a posterior of many parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from .transport import Transport, correlation, select_structure

_FOLDS = 3
_ACCEPTANCE = 0.35
_SPREAD = 4.0  # each particle's step lies within this factor of the tuned one
_FEW_LEAPS, _MANY_LEAPS = 0.05, 0.7  # shares of the proposals that are leaps: independence proposals, with ρ = 0
_FEWEST_SWEEPS, _MOST_SWEEPS = 4, 24  # between refits
_DRIFT = 3.0  # standard errors

Evaluate: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A function from unconstrained points ``[N, P]`` to their log prior density and log likelihood, each ``[N]``."""


class State(NamedTuple):
    """Unconstrained particles ``[N, P]``, with their log prior densities and log likelihoods ``[N]``."""

    x: Tensor
    log_prior: Tensor
    log_likelihood: Tensor


@dataclass
class CrankNicolson:
    """Metropolis–Hastings with pCN proposals (Cotter et al., 2013), in coordinates fitted to the particles.

    The proposal z′ = ρz + √(1 − ρ²)·ε leaves N(0, I) invariant. So only the target's departure from the ``Transport``
    can get a step rejected, however many directions there are along which the fit is right.

    A fit to the very particles that it moves would bias them, since they are likelier under it than new draws are. So
    the folds of the particles take turns, each with a fit to the others as they then stand.
    """

    units: Tensor
    """The standard deviations ``[C]`` of the initial particles' continuous columns, which come first."""
    step: float = 1.0
    """The typical 1 − ρ, which is tuned to the acceptance rate."""
    leaps_accepted: float = 1.0
    """The recent acceptance rate with ρ = 0. Such independence proposals can cross between modes."""
    sweeps: int = _FEWEST_SWEEPS
    """The number of steps from one fit, which is tuned so that one turn of the folds is usually enough."""

    def mix(self, start: State, evaluate: Evaluate, power: float, goal: float, most: int) -> tuple[State, float]:
        """Move the continuous columns of the particles by pCN steps until they are decorrelated from their ``start``.

        The target is prior × likelihood^``power``. The steps stop once the mean log likelihood is steady and the
        autocorrelation is under ``goal``, or after about ``most`` for each particle.

        Returns:
            The new particles, and their autocorrelation: the largest of any column and of the log likelihood, less
            what a finite sample shows by chance.
        """
        state, (count, _), size = State(*(part.clone() for part in start)), start.x.shape, len(self.units)
        x, taken, sweeps = state.x[:, :size], 0, self.sweeps
        while True:
            before, (scales, units) = state.log_likelihood.clone(), select_structure(x, self.units)
            for fold in range(_FOLDS):
                rows = slice(count * fold // _FOLDS, count * (fold + 1) // _FOLDS)
                transport = Transport(torch.cat([x[: rows.start], x[rows.stop :]]), scales, units)
                self._move(State(*(part[rows] for part in state)), transport, evaluate, power, sweeps)
            taken += sweeps
            pairs = (x, start.x[:, :size]), (state.log_likelihood, start.log_likelihood)
            # Among many columns, the largest correlation of a finite sample is above zero by chance.
            chance = math.sqrt(2 * math.log(size) / count)
            memory = max(float(correlation(*pair).max()) for pair in pairs) - chance
            change = state.log_likelihood - before
            is_steady = not change.mean().abs() > _DRIFT * change.std() / math.sqrt(count)
            needed = taken * math.log(0.8 * goal) / math.log(min(max(memory, 0.01), 0.99))
            self.sweeps = min(max(math.ceil(needed), _FEWEST_SWEEPS), _MOST_SWEEPS)
            if (memory < goal and is_steady) or taken >= most:
                return state, memory
            sweeps = min(max(math.ceil(needed) - taken, _FEWEST_SWEEPS), _MOST_SWEEPS) if is_steady else sweeps

    def _move(self, state: State, transport: Transport, evaluate: Evaluate, power: float, sweeps: int) -> None:
        """Take ``sweeps`` steps from the particles ``state``, in place."""
        size = len(self.units)
        z, volume = transport(state.x[:, :size])
        # The log ratio of the target's density in z to the standard normal's.
        excess = state.log_prior + power * state.log_likelihood + volume + z.square().sum(1) / 2
        for _ in range(sweeps):
            step = (self.step * _SPREAD ** (2 * torch.rand(len(z), 1, dtype=z.dtype) - 1)).clamp_max(1)
            # Leaps leave the unlikeliest particles behind, so they must plainly beat the local steps to take over.
            share = _MANY_LEAPS if self.leaps_accepted > self.step else _FEW_LEAPS
            step[leaps := torch.rand(len(z)) < share] = 1
            noise = torch.randn(z.shape, dtype=torch.float32).to(z)  # several times quicker than in double precision
            moved = ((1 - step) * z).addcmul_((step * (2 - step)).sqrt(), noise)
            x, volume = transport.inverse(moved)
            x = torch.cat([x, state.x[:, size:]], 1)
            trial = State(x, *evaluate(x))
            found = trial.log_prior + power * trial.log_likelihood + volume + moved.square().sum(1) / 2
            accept = torch.rand(len(z), dtype=z.dtype).log() < found - excess
            accepted = accept.nonzero()[:, 0]
            for old, new in zip((*state, z, excess), (*trial, moved, found)):
                old.index_copy_(0, accepted, new.index_select(0, accepted))
            far, near = (float(accept[rows].sum() / rows.sum().clamp_min(1)) for rows in (leaps, ~leaps))
            self.leaps_accepted += (far - self.leaps_accepted) / 4
            self.step = min(self.step * math.exp((near - _ACCEPTANCE) / 2), 1.0)

"""Two random simulators whose EIG is known: a death process exactly, and an epidemic by brute force."""

import itertools
from functools import cache

import numpy as np
import pyro.distributions as dist
from scipy import stats
from scipy.special import entr, ndtri

import pyro_rbf_boed as boed

TIMES, RATE = np.geomspace(0.1, 10, 21), stats.truncnorm(-1, np.inf, 1, 1)
DAYS, PEOPLE = np.arange(2, 26, 2), 50
MEDIANS, SPREADS = np.array([0.6, 0.2]), np.array([0.5, 0.5])


def infected(rate, rng):
    """How many of 50 are infected by each time, if each is after an exponential wait."""
    return (rng.exponential(1 / rate, 50)[:, None] < TIMES).sum(0)


def death_process(count):
    return boed.Experiment(
        {"rate": RATE}, infected, None, vectorized=False, random=True, readout=boed.Readout(count, TIMES)
    )


@cache
def death_eig(times):
    """The EIG of the counts at ``times``, whose increments are binomial, by quadrature for 60,000 paths."""
    rng, waits = np.random.default_rng(0), np.diff(sorted(times), prepend=0)
    grid, truth = RATE.ppf((np.arange(300) + 0.5) / 300), RATE.ppf((np.arange(60_000) + 0.5) / 60_000)
    delays = rng.exponential(1, (len(truth), 50)) / truth[:, None]
    left = 50 - (delays[..., None] < waits.cumsum()).sum(1)
    new = -np.diff(left, prepend=50)
    outcomes, counts = np.unique(np.hstack([new, left]), axis=0, return_counts=True)
    scores = outcomes @ np.vstack([np.log1p(-np.exp(-np.outer(waits, grid))), -np.outer(waits, grid)])
    posteriors = np.exp(scores - scores.max(1, keepdims=True))
    return np.log(len(grid)) - entr(posteriors / posteriors.sum(1, keepdims=True)).sum(1) @ counts / counts.sum()


def outbreak(infection, recovery, rng):
    """The number who are ill on every other day of a chain-binomial SIR epidemic. Some outbreaks die out at once."""
    healthy, ill, record = np.full(np.shape(infection), PEOPLE - 2), np.full(np.shape(infection), 2), []
    for _ in range(DAYS[-1]):
        new = rng.binomial(healthy, -np.expm1(-infection * ill / PEOPLE))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, -np.expm1(-recovery))
        record.append(ill)
    return np.stack(record[1::2], -1)


def epidemic(count):
    prior = {name: dist.LogNormal(np.log(x), sd) for name, x, sd in zip(("infection", "recovery"), MEDIANS, SPREADS)}
    return boed.Experiment(prior, outbreak, None, vectorized=False, random=True, readout=boed.Readout(count, DAYS))


@cache
def _outbreaks():
    """8,000 outbreaks at each of 512 quasi-random draws from the prior."""
    rng, rates = np.random.default_rng(0), MEDIANS * np.exp(SPREADS * ndtri(stats.qmc.Sobol(2, seed=0).random(512)))
    return np.stack([outbreak(*np.tile(x[:, None], 8000), rng).astype(np.uint8) for x in rates])


@cache
def epidemic_eig(days):
    """The EIG of the counts on one or two ``days``, from histograms, with the Miller–Madow correction."""

    def entropy(cells):
        counts = np.bincount(cells.ravel())
        return entr(counts / cells.size).sum() + (np.count_nonzero(counts) - 1) / (2 * cells.size)

    cells = _outbreaks()[..., np.searchsorted(DAYS, days)] @ (PEOPLE + 1) ** np.arange(len(days))
    return entropy(cells) - np.mean([entropy(x) for x in cells])


def best_epidemic_eig(count):
    return max(map(epidemic_eig, itertools.combinations(DAYS.tolist(), count)))

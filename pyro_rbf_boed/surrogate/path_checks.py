"""Checks that the runs in a ``PathBank`` are independent, and were made at draws from the prior."""

import torch
from scipy.stats import ks_2samp
from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from .._utils.tensors import Params, as_matrix, element_names, finite_rows
from ..distributions.priors import Prior
from ..errors import SurrogateWarning

REPEATS = 12
"""The number of pairs of runs, at the start of a bank, that share their parameters and differ in their seeds."""
_VARIED = 20  # distinct outcomes, among which so many pairs would not agree by chance


def check_drawn_from_prior(prior: Prior, latents: Params, settings: Tensor) -> None:
    """Raise ``ValueError`` if a Kolmogorov–Smirnov test rejects the ``latents`` [N, *event] as draws from the prior.

    Nothing is interpolated, so runs on a grid or from another distribution would give another prior's EIG. Runs
    that share their parameters and ``settings`` [N, D] are few draws, however many they are, and get a warning.
    """
    with seeded(0):
        x, fresh = as_matrix(latents), as_matrix(prior.sample(4000))
    distinct = x.unique(dim=0) if any(y.is_floating_point() for y in latents.values()) else x
    names = [name for site, y in latents.items() for name in element_names(site, y)]
    for name, own, usual in zip(names, distinct.T, fresh.T):
        if ks_2samp(own, usual, method="asymp").pvalue < 1e-4 / len(names):
            raise ValueError(
                f"The runs of a random simulator must be at draws from the prior, and the values of {name} are "
                "not. Use write_plan, or give the prior that they were drawn from."
            )
    if len(distinct) < len(x) / 2 and len(torch.cat([x, settings], 1).unique(dim=0)) < len(x) / 2:
        message = f"The {len(x):,} runs are at only {len(distinct):,} values of the parameters, so the EIG's error"
        warn(f"{message} is larger than stated. One run at each draw from the prior is best.", SurrogateWarning)


def with_pairs(inputs: Tensor) -> Tensor:
    """``inputs`` [N, ...] with the second row of each of the first ``REPEATS`` pairs replaced by the first."""
    rows = torch.arange(len(inputs))
    return inputs[rows - rows % 2 * (rows < 2 * REPEATS)]


def check_seeds_matter(records: Tensor) -> None:
    """Warn if the pairs of runs that share their inputs all agree, though the ``records`` [N, T] take many values."""
    first, second = (records[start : 2 * REPEATS : 2].nan_to_num(0) for start in range(2))
    if first.equal(second) and len(records[finite_rows(records)].unique(dim=0)) >= _VARIED:
        warn(
            f"The simulator was declared random, but {REPEATS} pairs of runs with the same inputs and different seeds "
            "all agreed. If it sets a seed of its own, the EIG is too high: draw from its argument rng instead. If it "
            "is deterministic, leave out random=True.",
            SurrogateWarning,
        )

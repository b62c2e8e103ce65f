"""Whole campaigns beside published policies. Usage: adaptive.py [CASE ...] [--rollouts N] [--first SEED] [--designs D].

The published figures are from TestBED (Kerrigan et al., arXiv:2611.06633, Table 13), and for the death process
from Foster et al. (2021).
"""

import argparse
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from common import quiet, show
from scipy import stats

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed._utils.tensors import join
from pyro_rbf_boed.sampling.proposal import Proposal
from pyro_rbf_boed.sampling.transforms import Unconstrain


def discounting():
    """Whether a subject waits for 100 after a delay, or takes a reward now."""

    def chance_of_waiting(params, design):
        advantage = 100 / (1 + (params["log_k"] + design[:, 1]).exp()) - design[:, 0]
        return (0.01 + 0.98 * torch.special.ndtr(advantage / params["alpha"]))[:, None]

    prior = {"log_k": dist.Normal(-4.25, 1.5), "alpha": dist.HalfNormal(2.0)}
    return boed.Experiment(
        prior, chance_of_waiting, lambda p: dist.Bernoulli(p), {"reward": (0, 100), "log_days": (-3, 12)}
    )


def death_process():
    """How many of a fresh group of 50 are infected after some time."""
    return boed.Experiment(
        {"rate": stats.truncnorm(-1, np.inf, 1, 1)},
        lambda params, time: -(-params["rate"][:, None] * time).expm1(),
        lambda p: dist.Binomial(50, p),
        {"time": (0.01, 100)},
    )


# The problem, its steps, and the published totals of designs that do not adapt and of the best policy.
CASES = {
    "location_finding": (problems.location_finding, 30, {"random": 8.300, None: 18.56}),
    "ces": (problems.ces, 10, {"random": 9.70, None: 15.77}),
    "michaelis_menten": (problems.michaelis_menten, 20, {"random": 4.975, "static": 5.978, None: 6.010}),
    "discounting": (discounting, 20, {None: 4.811}),
    "pharmacokinetic": (lambda: problems.pharmacokinetic(1), 10, {None: 4.079}),
    "death_process": (death_process, 4, {None: 2.113}),
}


def fixed_design(case, experiment, kind, step):
    """The source does not say how it drew its random designs. Its static one is the best that does not adapt."""
    if kind == "static":
        assert case == "michaelis_menten"
        return torch.tensor([400.0 if step % 2 else 60.0]).double()
    if case == "location_finding":
        return torch.randn(2).double()
    low, high = torch.tensor(list(experiment.bounds.values())).double().T
    return low + (high - low) * torch.rand(len(low))


def plain_spce(experiment, truth, designs, ys, count=100_000):
    """The published definition, on prior contrasts. It checks ``bounds`` where the total is small."""
    params = join(truth, experiment.prior.sample(count))
    scores = sum(experiment.likelihood(params, design).log_prob(y) for design, y in zip(designs, ys))
    return float(scores[0] - scores.logsumexp(0)) + math.log(count + 1)


def bounds(experiment, truth, designs, ys, samples, count=20_000, from_prior=0.1):
    """One rollout's terms of a lower and an upper bound on the total EIG.

    The contrasts come from the prior and from a density fitted to ``samples``, which know only the history. With the
    truth among them the evidence is too high in the mean of its log, and without it too low. The truth's own
    likelihood gives way to its mean over the set, weighted by the chance that each member is the truth.
    """
    prior = experiment.prior
    space = Unconstrain(samples, prior.supports)
    fitted, broad = Proposal(x := space.rows(samples), space.continuous, x), torch.rand(count, 1) < from_prior
    x = torch.cat([space.rows(truth), space.rows(prior.sample(count)).where(broad, fitted.sample(count))])
    params, volume = space.params(x)
    params = {name: value[volume.isfinite()] for name, value in params.items()}
    x, log_prior = x[volume.isfinite()], prior.log_prob(params) + volume[volume.isfinite()]
    proposal = torch.logaddexp(log_prior + math.log(from_prior), fitted.log_prob(x) + math.log1p(-from_prior))
    scores = sum(experiment.likelihood(params, design).log_prob(y) for design, y in zip(designs, ys))
    weights = scores + log_prior - proposal
    own = (weights.softmax(0) * scores.nan_to_num(neginf=0)).sum()
    return float(own - weights.logsumexp(0) + math.log(count + 1)), float(
        own - weights[1:].logsumexp(0) + math.log(count)
    )


def luck(truth):
    """For Michaelis–Menten, how much easier than most this truth is to learn: a control variate of mean zero."""

    def ease(params):
        x, top, half = torch.tensor([60.0, 400.0]), params["Vmax"][:, None], params["K"][:, None]
        slopes = torch.stack([x / (half + x), -top * x / (half + x) ** 2], 2) * 52 / 2.5
        return (torch.eye(2) + 10 * slopes.mT @ slopes).logdet() / 2

    grid = torch.cartesian_prod(*[20 + 180 * (torch.arange(500).double() + 0.5) / 500] * 2)
    return float(ease(truth) - ease({"Vmax": grid[:, 0], "K": grid[:, 1]}).mean())


def rarity(experiment, truth):
    """How much less probable this truth is than most, in nats: a control variate of mean zero for any problem."""
    prior = experiment.prior
    draws = join(truth, prior.sample(200_000))
    space = Unconstrain(draws, prior.supports)
    scores = prior.log_prob(draws) + space.params(space.rows(draws))[1]
    return float(scores[1:][scores[1:].isfinite()].mean() - scores[0])


def rollout(case, seed, fixed):
    quiet()
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    experiment, steps = CASES[case][0](), CASES[case][1]
    truth, designs, ys, start = experiment.prior.sample(1), [], [], time.process_time()
    campaign = boed.Campaign(experiment, seed)
    refused = 0
    for step in range(steps):
        designs.append(fixed_design(case, experiment, fixed, step) if fixed else campaign.ask())
        ys.append(experiment.likelihood(truth, designs[-1]).sample()[0])
        try:
            if not fixed:
                campaign.tell(designs[-1], ys[-1])
        except boed.UnexplainedDataError:  # the data are sound, so this is a fault, and they still count in the score
            refused += 1
    if fixed:
        campaign.tell(torch.stack(designs), torch.stack(ys))
    row = {
        "seconds": time.process_time() - start,
        "refused": refused,
        "warned": int(campaign.to_dataframe().groupby("step").surprising.any().sum()),
    }
    lower, upper = bounds(experiment, truth, designs, ys, campaign.posterior.samples)
    shift = luck(truth) if case == "michaelis_menten" else 0.0
    if fixed and case == "michaelis_menten":
        row["on prior contrasts"] = plain_spce(experiment, truth, designs, ys) - shift
    return row | {"lower": lower - shift, "upper": upper - shift, "rarity": rarity(experiment, truth)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=None)
    parser.add_argument("--rollouts", type=int, default=100)
    parser.add_argument("--first", type=int, default=3000, help="tuning saw lower seeds")
    parser.add_argument("--designs", choices=["random", "static"], help="check the scorer on designs that do not adapt")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for case in args.cases or [name for name, x in CASES.items() if args.designs in x[2]]:
            seeds = range(args.first, args.first + args.rollouts)
            table = pd.DataFrame(job.result() for job in [pool.submit(rollout, case, x, args.designs) for x in seeds])
            table["as sPCE"] = -np.logaddexp(-table.lower, -math.log(1e9))  # what 10⁹ prior contrasts would give
            for column in ("lower", "upper", "as sPCE"):
                table[column] -= np.polyfit(table.rarity, table[column], 1)[0] * table.rarity
            table["apart"] = table.upper - table.lower > 1
            print(table.set_axis(seeds)[lambda x: x.apart | (x.refused + x.warned > 0)].to_string())
            published = CASES[case][2][args.designs]
            show(
                f"{case}, published {published}",
                table.agg(["mean", "sem", "min", "max"]).round(3).astype(str),
                index=True,
            )

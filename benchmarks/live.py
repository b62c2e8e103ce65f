"""A campaign's steps in a live loop, timed beside questplus, and its posteriors beside exact ones.

Usage: [speed] [surrogate] [exact] [coverage] [alarms].
"""

import math
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pyro.distributions as dist
import questplus
import torch
from common import quiet, show

import pyro_rbf_boed as boed

FIRST = 100  # tuning saw lower seeds
LEVELS = np.arange(-40.0, 1.0)  # dB


def weibull(params, design):
    threshold, slope, lapse = (params[name][:, None] for name in ("threshold", "slope", "lapse"))
    return 1 - lapse - (0.5 - lapse) * (-(10 ** (slope * (design - threshold) / 20))).exp()


def lorentzian(params, design):
    centre, depth, width, base = (params[name][:, None] for name in ("centre", "depth", "width", "base"))
    return base + depth / (1 + ((design - centre) / width) ** 2)


def uniform(**ranges):
    return {name: dist.Uniform(*torch.tensor(ends).double()) for name, ends in ranges.items()}


YES_NO = boed.Experiment(
    uniform(threshold=(-40, 0), slope=(2, 5), lapse=(0, 0.04)), weibull, lambda p: dist.Bernoulli(p)
)
LINE = boed.Experiment(
    uniform(centre=(2, 4), depth=(1, 4), width=(0.03, 0.3), base=(-1, 1)),
    lorentzian,
    boed.GaussianNoise(1.0),
    {"x": (1.5, 4.5)},
)


def run(experiment, steps, seed, **options):
    """A simulated campaign, its truth, and the CPU seconds of each step's ask and tell."""
    torch.manual_seed(seed)
    options |= {"candidates": LEVELS[:, None]} if experiment is YES_NO else {}
    truth, campaign, seconds = experiment.prior.sample(1), boed.Campaign(experiment, seed, **options), []
    for _ in range(steps):
        start = time.process_time()
        design = campaign.ask()
        asked = time.process_time()
        y = experiment.likelihood(truth, design).sample()[0]
        measured = time.process_time()
        campaign.tell(design, y)
        seconds.append(time.process_time() - measured + asked - start)
    return campaign, truth, np.array(seconds)


def peer(seed):
    """The CPU seconds of 200 trials of questplus, on the grid of Watson's (2017) example with three parameters."""
    grid = {"threshold": LEVELS, "slope": np.arange(2.0, 6.0), "lower_asymptote": [0.5]}
    procedure = questplus.QuestPlus(
        stim_domain={"intensity": LEVELS},
        param_domain=grid | {"lapse_rate": np.linspace(0, 0.04, 5)},
        outcome_domain={"response": ["yes", "no"]},
        func="weibull",
        stim_scale="dB",
    )
    torch.manual_seed(seed)
    truth, seconds = YES_NO.prior.sample(1), []
    for _ in range(200):
        start = time.process_time()
        stimulus = procedure.next_stim
        asked = time.process_time()
        answer = "yes" if YES_NO.likelihood(truth, [stimulus["intensity"]]).sample() else "no"
        measured = time.process_time()
        procedure.update(stim=stimulus, outcome={"response": answer})
        seconds.append(time.process_time() - measured + asked - start)
    return np.array(seconds)


def speed(num_steps=10_250):
    run(LINE, 3, 0)  # imports
    times = {name: [] for name in ("questplus", "Weibull", "Weibull, threshold")}  # in turns, as the machine varies
    for seed in range(FIRST, FIRST + 5):
        times["questplus"].append(peer(seed))
        times["Weibull"].append(run(YES_NO, 200, seed)[2])
        times["Weibull, threshold"].append(run(YES_NO, 200, seed, target="threshold")[2])
    short = []
    for seed in range(FIRST, FIRST + 3):
        short.append(run(LINE, 1250, seed))
        times["questplus"].append(peer(seed + 5))
    times["Lorentzian, steps 1 to 100"] = [seconds[:100] for *_, seconds in short]
    times["Lorentzian, steps 751 to 1250"] = [seconds[750:] for *_, seconds in short]
    times["Lorentzian, steps 7751 to 10,250"] = [run(LINE, num_steps, FIRST)[2][-2500:]]
    times["questplus"].append(peer(FIRST + 8))
    times["A 6σ glitch at step 1251"] = []
    for campaign, truth, _ in short:
        y = LINE.predict(truth, design := campaign.ask())[0] + 6
        start = time.process_time()
        campaign.tell(design, y)
        times["A 6σ glitch at step 1251"].append([time.process_time() - start])
    times = {name: 1000 * np.concatenate(x) for name, x in times.items()}
    rows = {name: (x.mean(), x.mean() / times["questplus"].mean(), np.median(x), x.max()) for name, x in times.items()}
    show("CPU ms", pd.DataFrame(rows, ["mean", "× questplus", "median", "slowest"]).T, index=True)


def surrogate():
    seconds = np.array([run(LINE, 12, seed, budget=60)[2] for seed in range(FIRST, FIRST + 3)])
    print(f"With budget=60, steps 5 to 8 take {seconds[:, 4:8].mean():.2f} CPU-s. By step: {seconds.mean(0).round(2)}")
    print(f"The slowest took {seconds.max():.2f}")


def on_grid(experiment, campaign, size):
    """The mean and the standard deviation of each parameter, on a grid over all that the particles suggest."""
    axes, table = {}, campaign.to_dataframe()
    for name, x in campaign.posterior.samples.items():
        low = (x.min() - 2 * x.std()).maximum(experiment.prior[name].low)
        high = (x.max() + 2 * x.std()).minimum(experiment.prior[name].high)
        axes[name] = low + (high - low) * (torch.arange(size).double() + 0.5) / size
    grid = dict(zip(axes, torch.cartesian_prod(*axes.values()).T))
    counts = table.iloc[:, 1:3].value_counts()
    scores = sum(
        n * experiment.likelihood(grid, [x]).log_prob(torch.tensor([y]).double()) for (x, y), n in counts.items()
    )
    means = {name: scores.softmax(0) @ x for name, x in grid.items()}
    return {name: (means[name], (scores.softmax(0) @ (x - means[name]) ** 2).sqrt()) for name, x in grid.items()}


def exact():
    for label, experiment, steps, size in (("Weibull", YES_NO, 200, 80), ("Lorentzian", LINE, 300, 28)):
        shifts, ratios = [], []
        for seed in range(FIRST, FIRST + 10):
            campaign = run(experiment, steps, seed)[0]
            for name, (mean, sd) in on_grid(experiment, campaign, size).items():
                shifts.append(float((campaign.posterior.samples[name].mean() - mean).abs() / sd))
                ratios.append(float(campaign.posterior.samples[name].std() / sd))
        print(f"{label}: means within {max(shifts):.3f} sd of a grid's, and sds {min(ratios):.2f} to {max(ratios):.2f}")


def coverage(count=200):
    for label, experiment, steps in (("Weibull", YES_NO, 200), ("Lorentzian", LINE, 60)):
        hits = []
        for seed in range(FIRST, FIRST + count):
            campaign, truth, _ = run(experiment, steps, seed)
            ends = {
                name: x.quantile(torch.tensor([0.025, 0.975]).double())
                for name, x in campaign.posterior.samples.items()
            }
            hits.append({name: bool(low < truth[name] < high) for name, (low, high) in ends.items()})
        print(f"{label}: 95% intervals held {pd.DataFrame(hits).mean().to_dict()}")


def alarms(count=20):
    """When and how a level's misfit is first named, over 120 readings of unit noise; and false alarms."""
    faults = {
        "none": lambda noise: noise,
        "drift of 3σ": lambda noise: noise + np.linspace(-1.5, 1.5, 120),
        "step of 2σ": lambda noise: noise + 2.0 * (np.arange(120) > 80),
        "noise 1.5 times": lambda noise: 1.5 * noise,
        "1σ outside the prior": lambda noise: noise + 4,
    }
    level = boed.Experiment(uniform(level=(-3, 3)), lambda p, d: p["level"][:, None] * d, boed.GaussianNoise(1.0))
    for label, fault in faults.items():
        found = []
        for seed in range(FIRST + 300, FIRST + 300 + count):
            campaign, first = boed.Campaign(level, seed, candidates=[[1.0]]), ("", math.nan)
            for step, y in enumerate(fault(np.random.default_rng(seed).normal(size=120)), 1):
                campaign.tell([1.0], [y])
                first = (next(iter(campaign.misfits)), step) if campaign.misfits and not first[0] else first
            found.append(first)
        kinds, steps = zip(*found)
        print(f"{label}: {pd.Series(kinds).value_counts().to_dict()}, at a median step of {pd.Series(steps).median()}")
    false = [bool(run(YES_NO, 200, seed)[0].misfits) for seed in range(FIRST + 300, FIRST + 300 + 4 * count)]
    print(f"Of {len(false)} sound yes/no campaigns, {sum(false)} ended with a misfit")


if __name__ == "__main__":
    quiet()
    warnings.simplefilter("ignore", FutureWarning)
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ("speed", "surrogate", "exact", "coverage", "alarms"):
        globals()[name]()

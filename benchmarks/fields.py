"""Fields of many parameters: sensors in a random medium, linear models, and whether the stated error covers.

Usage: [sensors] [linear] [errors] [posteriors].
"""

import math
import resource
import sys
import time
from functools import cache

import darcy
import numpy as np
import pyro.distributions as dist
import torch
from common import quiet, show

import pyro_rbf_boed as boed

SEEDS = range(100, 105)  # tuning saw 0 to 4
NOISE = 0.004


def best_by_exchange(records):
    """Five sensors by exchange on the true runs: Gaussian logarithms, and the noise as it is at each of 200 runs."""
    covariance, slopes, rows = records.log().T.cov(), records[:200] / NOISE, torch.tensor([22, 27, 55, 72, 77])

    def score(sets):
        own = slopes[:, sets]
        blocks = covariance[sets[..., None], sets[:, None]] * own[..., None] * own[..., None, :]
        return (blocks + torch.eye(5)).logdet().mean(0)

    for index in [*range(5)] * 4:
        sets = rows.repeat(100, 1)
        sets[:, index] = torch.arange(100)
        rows = sets[score(sets).argmax()]
    return tuple(sorted(rows.tolist()))


def sensors():
    records, rows = darcy.records(100_000), []
    eig = cache(lambda chosen: darcy.reference_eig(records[:, list(chosen)], NOISE))
    for seed in SEEDS:
        start = time.process_time()
        best = boed.optimize_design(darcy.experiment(noise=NOISE), budget=300, seed=seed)
        seconds, truth = time.process_time() - start, eig(tuple(best.design.long().tolist()))
        rows.append({"EIG": truth, "error": float(best.eig) - truth, "stated": best.error, "CPU-s": seconds})
    top = max(eig(best_by_exchange(records)), *(row["EIG"] for row in rows))
    random = np.mean([eig(tuple(np.random.default_rng(i).choice(100, 5, replace=False))) for i in range(5)])
    show(f"5 of 100 sensors; best {top:.3f}, random {random:.2f}", [x | {"regret": top - x["EIG"]} for x in rows])


def sine_field(size):
    def modes(places):
        return torch.sin(math.pi * torch.arange(1, size + 1) * places[..., None]) / torch.arange(1, size + 1)

    def field(params, places):
        return (modes(places) @ params["z"][..., None])[..., 0]

    return boed.Experiment({"z": dist.Normal(torch.zeros(size), 1.0)}, field, boed.GaussianNoise(0.05)), modes


def linear():
    places, rows = torch.linspace(0.15, 0.85, 5).double(), []
    for size, budget in ((100, 200), (1000, 1200), (1000, 100)):
        experiment, modes = sine_field(size)
        exact, errors, seconds = float((torch.eye(5) + modes(places) @ modes(places).T / 0.05**2).logdet() / 2), [], []
        for seed in SEEDS:
            start = time.process_time()
            errors.append(
                float(boed.estimate_eig(experiment.with_surrogate(budget, seed=seed), places, seed=seed)) - exact
            )
            seconds.append(time.process_time() - start)
        rows.append({"parameters": size, "runs": budget, "worst error": max(errors, key=abs), "CPU-s": max(seconds)})
    show("A linear field", rows)


def _problems(seed):
    """Each is a prior, a vectorised response of 4 or 5 outputs, and the noise."""
    generator = torch.Generator().manual_seed(seed)
    mix, gains = torch.randn(60, 8, generator=generator).double() / 60**0.5, torch.linspace(0.5, 1.5, 4).double()
    decaying, normal = mix * 4 / torch.arange(1, 61)[:, None], dist.Normal(torch.zeros(60), 1.0)
    grid = torch.linspace(0, 1, 60).double()
    smooth = dist.MultivariateNormal(torch.zeros(60).double(), (-(grid - grid[:, None]).abs() / 0.3).exp() / 2)
    return {
        "two ridges": (normal, lambda z: (z @ mix[:, :1] * gains).tanh() + (z @ mix[:, 1:2] + gains).sin() / 2, 0.05),
        "products": (normal, lambda z: z @ mix[:, :4] + 0.3 * (z @ mix[:, 4:]) * (z @ mix[:, 3:7]), 0.2),
        "uniform prior": (dist.Uniform(-torch.ones(60), 1.0), lambda z: z @ decaying[:, :4], 0.05),
        "travel times": (smooth, lambda z: z.exp().cumsum(1)[:, 14::15] / 60, 0.02),
        "saturating": (normal, lambda z: (2 * z @ decaying[:, :4]).sigmoid(), 0.03),
    }


def errors():
    rows = []
    for name, (prior, response, noise) in _problems(SEEDS[0]).items():
        experiment = boed.Experiment({"z": prior}, lambda p, _, f=response: f(p["z"]), boed.GaussianNoise(noise))
        bounds = boed.estimate_eig(experiment, [0.0], "reuse_nmc", 40_000)
        truth = float(bounds.lower + bounds.upper) / 2
        if bounds.upper - bounds.lower > 0.1:  # a long tail, in which nested Monte Carlo has too few draws
            truth = darcy.reference_eig(response(experiment.prior.sample(100_000)["z"]), noise)
        for budget in (80, 200, 600):
            for seed in SEEDS[:2]:
                fast = experiment.with_surrogate(budget, seed=seed)
                error, stated = float(boed.estimate_eig(fast, [0.0])) - truth, fast.surrogate.report([0.0]).eig_error
                rows.append({"problem": name, "EIG": truth, "runs": budget, "error": error, "stated": stated})
    show("60 parameters", rows)
    ratios = np.array([(row["stated"] + 0.02) / abs(row["error"]) for row in rows])  # with the reference's own error
    print(f"{(ratios >= 1).sum()} of {len(rows)} were covered, and the median ratio was {np.median(ratios):.1f}")


def posteriors():
    experiment, rows, hits, seconds = darcy.experiment(noise=NOISE), [22, 27, 55, 72, 77], [], []
    torch.manual_seed(SEEDS[0])
    for seed in range(20):
        truth = experiment.prior.sample(1)
        y, start = experiment.likelihood(truth, rows).sample()[0], time.process_time()
        draws = boed.infer(experiment.with_surrogate(300, seed=seed), rows, y, 1000, seed).samples["field"]
        low, high = draws.quantile(torch.tensor([0.05, 0.95]).double(), 0)
        hits.append((low < truth["field"][0]) & (truth["field"][0] < high))
        seconds.append(time.process_time() - start)
    hits = torch.stack(hits).double()
    print(f"90% intervals held {hits[:, :5].mean():.0%} of the 5 leading terms, and {hits.mean():.0%} of all")
    print(f"in a median of {np.median(seconds):.1f} CPU-s")


if __name__ == "__main__":
    quiet()
    torch.set_num_threads(1)
    for name in sys.argv[1:] or ("linear", "sensors", "errors", "posteriors"):
        globals()[name]()
        print(f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")

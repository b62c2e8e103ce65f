"""What wrote ``adapters.sqlite``, under commit 794e87a and Python 3.11: one simulator for each way of calling one."""

import numpy as np
import pyro.distributions as dist
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed.imr import simulate

PRIOR, NOISE = {"k": dist.Uniform(0.5, 1.5)}, boed.GaussianNoise(0.1)
MIXED = {"count": boed.Integer(1, 9), "probe": boed.Choice(["a", "b"])}
TABLE = boed.LocalRBF(np.linspace(0, 2, 5)[:, None], np.linspace(0, 4, 5))
LEVELS = boed.Choice([1.0, 2.0])


def by_name(k, count, probe):
    return k * count * {"a": 1, "b": 10}[probe]


def by_dict(params, design):
    return params["k"] * design[0]


def batched(params, design):
    return params["k"][:, None] * design.flatten(1)


def with_our_objects(params, design):
    return TABLE(params["k"][:, None]) * LEVELS[1] * NOISE.scale


def with_our_function(params, design):
    return simulate("nhkv", {"G": 1e4 * params["k"], "mu": 0.1}, [800.0, 0.2], [0.5], gas="polytropic")


def wrapped(k, count, scale=1.0):
    return scale * k * count


def simulate_all(store):
    """The outputs at k = 0.5, by the name of the case."""

    def run(experiment, design, params=None):
        rows = {name: torch.tensor([x], dtype=torch.float64) for name, x in (params or {"k": 0.5}).items()}
        designs = torch.tensor([design], dtype=torch.float64)
        return float(experiment.with_surrogate(store=store).surrogate.simulate(rows, designs)[0, 0])

    def call(count, **options):
        fast = boed.RBFSurrogate(wrapped, PRIOR, 8, store=store, design_dims=0, **options)
        return float(fast(torch.tensor(0.5), count, scale=2.0))

    return {
        "one run": run(boed.Experiment(PRIOR, by_name, NOISE, MIXED, vectorized=False), [3, 1]),
        "one run, by dict": run(boed.Experiment(PRIOR, by_dict, NOISE, vectorized=False), [3]),
        "integers": run(boed.Experiment(PRIOR, batched, NOISE, {"count": boed.Integer(1, 9)}), [4]),
        "matrix": run(boed.Experiment(PRIOR, batched, NOISE, design_shape=(1, 2)), [5, 6]),
        "plain": run(boed.Experiment(PRIOR, batched, NOISE), [7]),
        "our objects": run(boed.Experiment(PRIOR, with_our_objects, NOISE), [1]),
        "our function": run(boed.Experiment(PRIOR, with_our_function, NOISE), [1]),
        "wrapped": call(torch.tensor(3.0)),
        "wrapped, one run": call(3.0, vectorized=False),
        "wrapped, integers": call(torch.tensor(4)),
        "problem": run(boed.problems.huan_marzouk(), [1.0], {"theta": 0.5}),
        "bubble": run(imr.experiment("nhkv", gas="polytropic"), [800.0, 0.2], {"G": 1e4, "mu": 0.1}),
    }

"""A search of 320 runs on a local Dask cluster, with a simulator that sleeps. One worker takes half an hour.

Usage: cluster.py [WORKERS ...]. Without 1 among them, the speed-up is over the sleeping alone, which is less.
"""

import sys
import time

from common import quiet, show
from distributed import Client, LocalCluster

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

PROBLEM, SECONDS, BUDGET = problems.pharmacokinetic(2), 5.0, 320


def sleepy(params, design):
    time.sleep(SECONDS)
    return PROBLEM.simulator(params, design)


def warm_up():
    """Importing torch is no part of a search."""
    from pyro_rbf_boed.simulation import runner

    return PROBLEM.predict(PROBLEM.prior.sample(1), [1, 20]).shape, runner.__name__


if __name__ == "__main__":
    quiet()
    experiment, rows = boed.Experiment(PROBLEM.prior, sleepy, PROBLEM.noise, PROBLEM.bounds), []
    for workers in map(int, sys.argv[1:] or (1, 16)):
        cluster = LocalCluster(
            host="127.0.0.1", n_workers=workers, threads_per_worker=1, dashboard_address=None, memory_limit=0
        )
        with cluster, Client(cluster) as client:
            client.run(warm_up)
            start = time.perf_counter()
            best = boed.optimize_design(experiment, budget=BUDGET, executor=client)
            rows.append({"workers": workers, "seconds": time.perf_counter() - start, "EIG": f"{float(best.eig):.12f}"})
            rows[-1]["speed-up"] = (rows[0]["seconds"] if rows[0]["workers"] == 1 else SECONDS * BUDGET) / rows[-1][
                "seconds"
            ]
    show(f"A search of {BUDGET} simulations of {SECONDS} s", rows)

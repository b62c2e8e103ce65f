"""Scaling over a local Dask cluster, with a simulator that sleeps."""

import time

from common import quiet, show
from distributed import Client, LocalCluster

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

PROBLEM, SECONDS, SIMULATIONS = problems.pharmacokinetic(3), 1.0, 64


def sleepy(params, design):
    time.sleep(SECONDS)
    return PROBLEM.simulator(params, design)


if __name__ == "__main__":
    quiet()
    experiment, rows = boed.Experiment(PROBLEM.prior, sleepy, PROBLEM.noise), []
    for workers in (1, 4, 16):
        cluster = LocalCluster(
            host="127.0.0.1", n_workers=workers, threads_per_worker=1, dashboard_address=None, memory_limit=0
        )
        with cluster, Client(cluster) as client:
            experiment.with_surrogate(max(workers, 6), executor=client)([1, 5, 20])  # the workers import torch
            start = time.perf_counter()
            eig = boed.estimate_eig(experiment.with_surrogate(SIMULATIONS, executor=client), [1, 5, 20], "reuse_nmc")
            rows.append({"workers": workers, "seconds": time.perf_counter() - start, "EIG": f"{float(eig):.12f}"})
            rows[-1]["speed-up"] = rows[0]["seconds"] / rows[-1]["seconds"]
    show(f"{SIMULATIONS} simulations of {SECONDS} s, and the estimate", rows)

"""The code of clusters.md at commit 2001dc4."""

from concurrent.futures import ThreadPoolExecutor

import pyro_rbf_boed as boed

experiment = boed.problems.pharmacokinetic(3)
with ThreadPoolExecutor(4) as pool:
    fast = experiment.with_surrogate(40, executor=pool, store="runs.sqlite")
    print(boed.estimate_eig(fast, [0.5, 4.0, 20.0]))

import pandas as pd

elsewhere = boed.Experiment(experiment.prior, None, experiment.noise, experiment.bounds)
plan = boed.write_plan(elsewhere, [[0.5, 4.0, 20.0]], "plan.csv", num_simulations=40)

# This stands in for MATLAB.
outputs = experiment.predict({name: plan[name] for name in ("ka", "ke", "V")}, plan[["t1", "t2", "t3"]])
pd.DataFrame(outputs.numpy(), index=plan["id"], columns=["y1", "y2", "y3"]).to_csv("results.csv")

fast = boed.read_results(elsewhere, "plan.csv", "results.csv")
boed.save_surrogate(fast, "surrogate.npz")
print(boed.estimate_eig(boed.load_surrogate(elsewhere, "surrogate.npz"), [0.5, 4.0, 20.0]))

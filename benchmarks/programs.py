"""What ``Command`` adds to a run of ngspice, beside a bare call of the program on a deck that is already written."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch
from common import quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed.simulation.runner import Job, Runner

NETLIST, RUNS = Path(__file__).parents[1] / "tests" / "programs" / "low_pass.cir", 100

if __name__ == "__main__":
    quiet()
    args, folder, rows = ["ngspice", "-b", NETLIST.name], Path(tempfile.mkdtemp()), []
    (folder / NETLIST.name).write_text(NETLIST.read_text().replace("${R}", "1000").replace("${C}", "1e-7"))
    command, prior = boed.Command(args, [NETLIST], "gain.txt", columns=1), {"R": dist.LogNormal(7.0, 0.2), "C": 1e-7}
    experiment = boed.Experiment(prior, command, boed.GaussianNoise(0.01), readout=boed.Readout(1, np.arange(9.0)))

    def stored():
        Runner(store=folder / "runs.sqlite").run([Job(experiment.rivals[0].simulator, draws(), torch.empty(RUNS, 0))])

    def draws():
        return experiment.prior.with_constants(experiment.prior.sample(RUNS))

    ways = {
        "bare": lambda: [subprocess.run(args, cwd=folder, capture_output=True, check=True) for _ in range(RUNS)],
        "Command": lambda: experiment.record(experiment.prior.sample(RUNS)),
        "Command with a store": stored,
        "Command with a surrogate's fit": lambda: experiment.with_surrogate(RUNS).record({"R": 1e3}),
    }
    for _ in range(5):  # in turns, as the machine varies
        rows.append({})
        for name, run in ways.items():
            start = time.perf_counter()
            run()
            rows[-1][name] = 1000 * (time.perf_counter() - start) / RUNS
    medians = {name: np.median([row[name] for row in rows]) for name in ways}
    show("Milliseconds a run", [{"way": x, "ms": y, "added": y - medians["bare"]} for x, y in medians.items()])

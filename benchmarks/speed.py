"""Speed as ratios to peers, all measured in this run. Usage: speed.py PYTHON_WITH_PYIMR."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import torch
from common import CAMERA, quiet, show
from pyro.contrib.oed.eig import nmc_eig
from scipy.interpolate import RBFInterpolator

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr, problems

NHKV, ROWS = imr.experiment("nhkv"), []
# A simulator that costs next to nothing, with the bubble's 60 outputs, so that only the estimators count.
DRUG, TIMES = problems.pharmacokinetic(60), torch.linspace(0.4, 24, 60)
EACH_DESIGN = "--simulations", "500", "--method", "reuse_nmc"
DIRECT = "import pyro_rbf_boed as boed; boed.estimate_eig(boed.imr.experiment(), [700, 0.2], 'reuse_nmc', 25_000)"
TENFOLD = {
    "50,000 thermal curves": "e = boed.imr.experiment('nhkv'); e.predict(e.prior.sample(50_000), [833, 0.28])",
    "LocalRBF: 250,000 points, 5000 nodes": "r = torch.rand; boed.LocalRBF(r(5000, 3), r(5000, 60))(r(250_000, 3))",
    "surrogate EIG on 50,000 draws": (
        "e = boed.imr.experiment('nhkv').with_surrogate(400); boed.estimate_eig(e, [833, 0.28], 'reuse_nmc', 50_000)"
    ),
}


def seconds(work, repeats=3, threads=None):
    """The best of several runs; with more than one, that is a warm time."""
    before, times = torch.get_num_threads(), []
    torch.set_num_threads(threads or before)
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    torch.set_num_threads(before)
    return min(times)


def record(work, peer, theirs, ours):
    ROWS.append({"work": work, "peer": peer, "peer (s)": theirs, "ours (s)": ours, "ratio": theirs / ours})


def against_pyimr(python, design):
    c, few = imr.Constants(), NHKV.prior.sample(6)
    exact = imr.simulate("nhkv", few, design, accuracy="high")
    error = imr.simulate("nhkv", few, design) - exact
    assert error.abs().max() <= 1e-2 and error.square().mean(1).sqrt().max() <= 2e-3
    job = {
        "r_max": c.max_radius(design[0]),
        "r_eq": c.max_radius(design[0]) * design[1],
        "times": list(np.linspace(0, 3, 61) * c.time_scale(design[0])),
        "draws": torch.stack([few["G"], few["mu"]], 1).tolist(),
        "exact": exact.tolist(),
        "max": 1e-2,
        "rms": 2e-3,
    }
    command = [python, Path(__file__).with_name("pyimr_peer.py")]
    peer = json.loads(subprocess.check_output(command, input=json.dumps(job).encode()))
    name = f"PyIMR, Nt {peer['nodes']}, rtol {peer['rtol']:g}"
    for engine, count in (("compiled", 2048), ("torchdiffeq", 256)):
        draws = NHKV.prior.sample(count)
        ours = seconds(lambda p=draws, e=engine: imr.simulate("nhkv", p, design, engine=e), 2, threads=1) / count
        record(f"a curve at {design}, {engine}", name, peer["seconds"], ours)


def threads():
    draws = NHKV.prior.sample(4096)
    times = [seconds(lambda: imr.simulate("nhkv", draws, [833, 0.28]), threads=n) for n in (1, 2)]
    record("4096 curves, two threads", "one thread", *times)


def against_scipy():
    nodes, values, points = (torch.rand(*shape).double() for shape in ((500, 3), (500, 60), (25_000, 3)))

    def theirs():
        return RBFInterpolator(nodes, values, neighbors=22, kernel="cubic", degree=2)(points)

    np.testing.assert_allclose(boed.LocalRBF(nodes, values)(points), theirs(), atol=1e-8)
    record("LocalRBF, 25,000 points", "SciPy", seconds(theirs), seconds(lambda: boed.LocalRBF(nodes, values)(points)))


def pyro_nmc():
    return nmc_eig(DRUG, TIMES, "y", DRUG.parameter_names, N=2000, M=2000)


def against_pyro():
    ours = seconds(lambda: boed.reuse_nmc_eig(DRUG, TIMES, "y", N=2000), 5)
    record("sample reuse, N = 2000", "Pyro nmc_eig", seconds(pyro_nmc, 2), ours)


def everyday_jobs():
    """On one thread, so that the times are processor times. Pyro's own estimator shows the speed of the machine."""

    def level(uptake, loss, dose):
        return dose * uptake / (uptake - loss) * (np.exp(-loss * hours) - np.exp(-uptake * hours))

    def subjects(params, design):
        return params["mean"][:, None] + 0.3 * params["scatter"]

    hours = np.arange(0.25, 24.01, 0.25)
    prior = {"uptake": dist.LogNormal(0.0, 0.3), "loss": dist.LogNormal(-2.0, 0.3), "dose": dist.Normal(10.0, 1.5)}
    readme = boed.Experiment(prior, level, boed.GaussianNoise(0.1), vectorized=False, readout=boed.Readout(3, hours))
    prior = {"mean": dist.Normal(0.0, 1.0), "scatter": dist.Normal(torch.zeros(20), 1.0)}
    population = boed.Experiment(prior, subjects, boed.GaussianNoise(0.03))

    def estimate(experiment, runs, design, **options):
        eig = boed.estimate_eig(experiment.with_surrogate(runs), design, **options)
        print(f"{design}: {eig}, bounds {eig.upper - eig.lower:.3f} apart")

    jobs = {
        "the README's search": lambda: boed.optimize_design(readme, budget=40),
        "a population's mean, 100 runs": lambda: estimate(population, 100, [1.0], target="mean"),
        "the camera at 380 µm, 300 runs": lambda: estimate(CAMERA.experiment(), 300, [380]),
        "the camera at 600 µm, 300 runs": lambda: estimate(CAMERA.experiment(), 300, [600]),
    }
    yardstick = seconds(pyro_nmc, 2, threads=1)
    for name, job in jobs.items():
        record(name, "Pyro nmc_eig, one thread", yardstick, seconds(job, 2, threads=1))


def process(name, *arguments):
    """Wall time and peak memory of a fresh Python, start-up included."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, name
    return {"work": name, "seconds": time.perf_counter() - start, "peak GB": usage.ru_maxrss / 1e6}


if __name__ == "__main__":
    quiet()
    torch.manual_seed(0)
    (five := imr.experiment()).predict(five.prior.sample(50), [833, 0.28])  # compiles, if that is still to do
    # First, because a child's peak memory starts from its parent's.
    with tempfile.TemporaryDirectory() as folder:
        design = "-m", "pyro_rbf_boed", "design", "--out", folder
        jobs = [process("design", *design), process("a surrogate at each design", *design, *EACH_DESIGN)]
    jobs.append(process("a direct five-law estimate", "-c", DIRECT))
    record("make design", "one direct five-law estimate on 25,000 draws", jobs[2]["seconds"], jobs[0]["seconds"])
    record("make design", "500 simulations and sample reuse at each design", jobs[1]["seconds"], jobs[0]["seconds"])
    wide = Path(__file__).with_name("wide.py")
    jobs += [process("4000 outputs", wide), process("4000 outputs, varying noise", wide, "varying")]
    jobs += [process(name, "-c", f"import torch, pyro_rbf_boed as boed; {code}") for name, code in TENFOLD.items()]
    show("Whole processes", jobs)
    print(f"--help: {process('', '-m', 'pyro_rbf_boed', '--help')['seconds']:.2f} s")
    threads()
    everyday_jobs()
    against_scipy()
    against_pyro()
    for design in ([833, 0.28], [1000, 0.14]):
        against_pyimr(sys.argv[1], design)
    show("Against peers", ROWS)

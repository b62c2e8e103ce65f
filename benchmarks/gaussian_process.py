"""Accuracy and fitting time on standard smooth test functions, beside scikit-learn's Gaussian process.

The error is the root-mean-square error on fresh draws from the prior, over the outputs' standard deviation. The time
is CPU time on one thread. Ours includes choosing the nodes and the error report. The borehole function and the wing
weight were used while the multiquadric's search was designed, and the others were not.
"""

import math
import sys
import time
import warnings

import numpy as np
import pyro.distributions as dist
import torch
from common import show
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import pyro_rbf_boed as boed


def borehole(x):
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = (r / rw).log()
    return 2 * math.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def piston(x):
    mass, area, v0, k, p0, ambient, t0 = x.T
    force = p0 * area + 19.62 * mass - k * v0 / area
    volume = area / (2 * k) * ((force**2 + 4 * k * p0 * v0 * ambient / t0).sqrt() - force)
    return 2 * math.pi * (mass / (k + area**2 * p0 * v0 * ambient / (t0 * volume**2))).sqrt()


def otl_circuit(x):
    rb1, rb2, rf, rc1, rc2, beta = x.T
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cos = sweep.deg2rad().cos()
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def robot_arm(x):
    angles, lengths = x[:, :4].cumsum(1), x[:, 4:]
    return torch.hypot((lengths * angles.cos()).sum(1), (lengths * angles.sin()).sum(1))


def friedman(x):
    return 10 * (math.pi * x[:, 0] * x[:, 1]).sin() + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def ishigami(x):
    return x[:, 0].sin() * (1 + 0.1 * x[:, 2] ** 4) + 7 * x[:, 1].sin() ** 2


def cantilever(x):
    width, thickness, modulus, sideways, down = x.T
    return 4e6 / (modulus * width * thickness) * torch.hypot(down / thickness**2, sideways / width**2)


# Each function, with the lower and upper bounds of its uniform inputs.
FUNCTIONS = {
    "borehole": (
        borehole,
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
    ),
    "piston": (piston, [30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]),
    "OTL circuit": (otl_circuit, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    "wing weight": (
        wing_weight,
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    "robot arm": (robot_arm, [0] * 8, [2 * math.pi] * 4 + [1] * 4),
    "Friedman": (friedman, [0] * 5, [1] * 5),
    "Ishigami": (ishigami, [-math.pi] * 3, [math.pi] * 3),
    "cantilever": (cantilever, [2, 2, 2.5e7, 300, 800], [4, 4, 3.3e7, 700, 1200]),
}


def ours(function, low, high, count, seed):
    fast = boed.RBFSurrogate(lambda x: function(x), {"x": dist.Uniform(low, high)}, count, seed=seed)
    fast((low + high) / 2)
    return fast


def gaussian_process(function, low, high, count, seed):
    """A squared-exponential kernel with a length scale for each input, on a Latin hypercube, from one start."""
    unit = qmc.LatinHypercube(len(low), seed=seed).random(count)
    # With the default bounds, the length scales collapse to zero on several of the functions.
    kernel = ConstantKernel() * RBF(np.ones(len(low)), (0.1, 1e5))
    fitted = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True)
    fitted.fit(unit, function(low + (high - low) * torch.from_numpy(unit)).numpy())
    return lambda x: torch.from_numpy(fitted.predict(((x - low) / (high - low)).numpy()))


def measure(fit, name, count, seed):
    """The error in percent, and the seconds that the fit took."""
    function, *bounds = FUNCTIONS[name]
    low, high = torch.tensor(bounds, dtype=torch.float64)
    start = time.process_time()
    predict = fit(function, low, high, count, seed)
    seconds = time.process_time() - start
    x = low + (high - low) * torch.from_numpy(np.random.default_rng(99).random((5000, len(low))))
    truth = function(x)
    return 100 * float((predict(x).flatten() - truth).square().mean().sqrt() / truth.std()), seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    fits, rows = {"ours": ours, "GP": gaussian_process}, []
    for fit in fits.values():  # imports and compilation are not timed
        measure(fit, "borehole", 40, 0)
    for name in sys.argv[1:] or FUNCTIONS:
        for count in (50, 200):
            rows.append({"function": name, "runs": count})
            for label, fit in fits.items():
                error, seconds = np.median([measure(fit, name, count, seed) for seed in range(3)], 0)
                rows[-1] |= {f"{label}, %": error, f"{label}, s": seconds}
    show("The median of three seeds", rows)

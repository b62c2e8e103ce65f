"""How far each convention of fitting moves a gel's NHKV values. Usage: conventions.py FILE.

Every fifth shot is fitted by itself, on a grid and with no priors. The table has the medians over those shots.
"""

import sys

import numpy as np
import torch
from common import quiet, show

from pyro_rbf_boed import imr

G, MU = torch.cartesian_prod(
    torch.logspace(np.log10(5e3), np.log10(18e3), 22), torch.logspace(-1.4, -0.6, 11)
).T.double()
TIMES = np.linspace(0, 3.2, 641)


def curves(trace, gas="thermal", stretch=1.0, **constants):
    constants = imr.Constants(**constants)
    design = [weber := constants.weber(trace.r_max), trace.r_eq / trace.r_max / stretch]
    radii = imr.solve("nhkv", {"G": G, "mu": MU}, design, TIMES, gas, constants=constants).radius.numpy()
    return trace.time / constants.time_scale(weber), trace.radius / trace.r_max, radii


def fit(time, radius, radii, window=3.0, loss="vertical"):
    time, radius = time[time <= window], radius[time <= window]
    if loss == "nearest":  # the distance from each frame to the curve, in the plane of t* and R*
        squares = ((time[:, None] - TIMES) ** 2 + (radius[:, None] - radii[:, None]) ** 2).min(2)
    else:
        squares = np.array([(np.interp(time, TIMES, x) - radius) ** 2 for x in radii])
    best = np.nanargmin((np.sqrt(squares) if loss == "absolute" else squares).sum(1))
    return float(G[best]) / 1000, float(MU[best])


if __name__ == "__main__":
    quiet()
    traces, found = imr.read_traces(sys.argv[1])[::5], {}
    usual = [curves(x) for x in traces]
    for loss in ("vertical", "absolute", "nearest"):
        for window in (3.0, 2.0, 1.0):
            found[f"{loss} loss, window {window:g}"] = [fit(*x, window, loss) for x in usual]
    for label, options in {
        "the gel's own heat": {"gas": "thermal_medium"},
        "polytropic gas": {"gas": "polytropic"},
        "stretch 20% larger": {"stretch": 1.2},
        "stretch 20% smaller": {"stretch": 0.8},
        "density 998": {"density": 998.0},
        "water's surface tension and sound speed": {"surface_tension": 0.072, "sound_speed": 1484.0},
        "no vapour": {"saturation_pressure_scale": 1e-3},
    }.items():
        found[label] = [fit(*curves(x, **options)) for x in traces]
    rows = [dict(zip(("fit", "G (kPa)", "μ (Pa·s)"), (name, *np.median(x, 0)))) for name, x in found.items()]
    show("NHKV", rows)

"""Time PyIMR on NHKV draws. Runs in PyIMR's own environment; ``speed.py`` starts it.

Reads a job as JSON on standard input and prints, for the cheapest setting that reaches the job's
accuracy on every draw, the warm seconds per curve.
"""

import json
import sys
import time

import numpy as np
import pyimr

NODES = (9, 13, 17, 21, 25, 33, 41, 49, 57, 65, 81)
TOLERANCES = (1e-3, 1e-4, 1e-5)


def curve(job, draw, nodes, tolerance):
    physics = pyimr.PhysicalParameters(
        medium_density_kg_m3=1060.0,
        surface_tension_n_m=0.056,
        sound_speed_m_s=1430.0,
        gas_conductivity_slope=5.3e-5,
        gas_conductivity_offset=1.17e-2,
        vapor_conductivity_slope=5.3e-5,
        vapor_conductivity_offset=1.17e-2,
    )
    config = pyimr.SimulationConfig(
        R0=job["r_max"],
        Req=job["r_eq"],
        material=pyimr.NeoHookeanKelvinVoigt(*draw),
        radial=2,
        vapor=1,
        bubtherm=1,
        masstrans=1,
        thermal="spectral",
        Nt=nodes,
        rtol=tolerance,
        atol=tolerance / 100,
        max_steps=20_000,
        physics=physics,
    )
    return pyimr.simulate(np.array(job["times"]), config).radius_ratio


def measure(job, nodes, tolerance):
    """Seconds per curve, or None as soon as one draw misses the accuracy."""
    seconds = []
    for draw, exact in zip([job["draws"][0], *job["draws"]], [job["exact"][0], *job["exact"]]):
        start = time.perf_counter()
        try:
            error = curve(job, draw, nodes, tolerance) - exact
        except pyimr.SimulationError:
            return None
        seconds.append(time.perf_counter() - start)
        if not (np.abs(error).max() <= job["max"] and np.sqrt(np.mean(error**2)) <= job["rms"]):
            return None
    return float(np.mean(seconds[1:]))  # the first call compiles


def cheapest(job):
    for nodes in NODES:
        if measure(job, nodes, TOLERANCES[-1]) is not None:
            times = {tolerance: measure(job, nodes, tolerance) for tolerance in TOLERANCES}
            seconds, tolerance = min((t, tolerance) for tolerance, t in times.items() if t is not None)
            return {"seconds": seconds, "nodes": nodes, "rtol": tolerance}
    raise SystemExit("No PyIMR setting reached the accuracy.")


if __name__ == "__main__":
    print(json.dumps(cheapest(json.load(sys.stdin))))

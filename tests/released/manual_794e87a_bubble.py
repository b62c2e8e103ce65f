"""The code of bubble.md at commit 794e87a."""

from pyro_rbf_boed import imr

gel = {"G": [10e3, 15e3], "mu": 0.2}
radius = imr.simulate("nhkv", gel, [833, 0.28])  # [2, 61], at t = 0, 0.05, …, 3
state = imr.solve("nhkv", gel, [833, 0.28], gas="thermal_medium", constants=imr.Constants(density=998), full_state=True)
print(state.pressure.max(), state.temperature.shape, state.status)

import pyro.distributions as dist


def maxwell(stretch, rate, mu, E):  # the stress integral in Pa, from R/Req and Ṙ/R in 1/s
    return -4 * mu * rate


law = imr.StressLaw("maxwell", maxwell, relaxation_time=lambda mu, E: mu / E, prior={"E": dist.LogNormal(14.0, 1.0)})
imr.simulate(law, {"mu": 0.2, "E": 1e6}, [500, 0.25])
experiment = imr.experiment(["nhkv", law])

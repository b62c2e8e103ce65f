"""Pyomo.DoE on the reactor of settings.py. It needs pyomo, and ipopt on the PATH. Usage: pyomo_peer.py SEED|guess."""

import json
import sys
import time

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.doe import DesignOfExperiments
from pyomo.contrib.parmest.experiment import Experiment

MEDIANS, SPREADS, PERIODS = [84.79, 7.78, 371.72, 15.05], np.array([0.2, 0.1, 0.2, 0.1]), range(8)


class Reactor(Experiment):
    """The exact solution over each period, as equations, beginning at the design ``first``."""

    def __init__(self, first):
        self.first = first

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.p = pyo.Var(range(4), initialize=dict(enumerate(MEDIANS)))
        m.start = pyo.Var(bounds=(1, 5), initialize=self.first[0])
        m.T = pyo.Var(PERIODS, bounds=(300, 700), initialize=dict(enumerate(self.first[1:])))
        m.level, m.balance = pyo.Var(PERIODS, range(3), initialize=1.0), pyo.ConstraintList()
        a, b = m.start, 0.0
        for i in PERIODS:
            k1, k2 = (m.p[j] * pyo.exp(-1000 * m.p[j + 1] / 8.314 / m.T[i]) for j in (0, 2))
            m.balance.add(m.level[i, 0] == a * pyo.exp(-k1 / 8))
            formed = a * k1 * (pyo.exp(-k1 / 8) - pyo.exp(-k2 / 8))
            m.balance.add((m.level[i, 1] - b * pyo.exp(-k2 / 8)) == formed / (k2 - k1))
            a, b = m.level[i, 0], m.level[i, 1]
            m.balance.add(m.level[i, 2] == m.start - a - b)
        m.p.fix()
        labels = {
            "experiment_outputs": [(x, None) for x in m.level.values()],
            "measurement_error": [(x, 0.01) for x in m.level.values()],
            "experiment_inputs": [(x, None) for x in (m.start, *m.T.values())],
            "unknown_parameters": [(x, x.value) for x in m.p.values()],
        }
        for name, pairs in labels.items():
            m.add_component(name, suffix := pyo.Suffix(direction=pyo.Suffix.LOCAL))
            suffix.update(pairs)
        return m


def search(first):
    solver = pyo.SolverFactory("ipopt", options={"linear_solver": "mumps", "max_iter": 3000})
    scale = 0.01  # brings the information near 1, which Ipopt needs
    doe = DesignOfExperiments(
        Reactor(first),
        scale_nominal_param_value=True,
        scale_constant_value=scale,
        prior_FIM=np.diag(scale**2 / SPREADS**2),
        solver=solver,
    )
    start = time.perf_counter()
    doe.run_doe()
    status = str(doe.results["Termination Condition"])
    return {"design": doe.results["Experiment Design"], "seconds": time.perf_counter() - start, "status": status}


if __name__ == "__main__":
    first = [5, 500, *[300] * 7]
    if sys.argv[1] != "guess":
        rng = np.random.default_rng(int(sys.argv[1]))
        first = [rng.uniform(1, 5), *rng.uniform(300, 700, 8)]
    print(json.dumps(search(first)))

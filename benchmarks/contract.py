"""The contract test's zoo with every method's default settings."""

import runpy
import warnings
from pathlib import Path

from common import quiet, show

import pyro_rbf_boed as boed
from pyro_rbf_boed.eig.estimator import METHODS

ZOO = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "program" / "zoo.py"))["ZOO"]


def cell(case, method, surrogate):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eig = case.estimate(method, surrogate)
    for fault in case.faults(eig, [str(x.message) for x in caught if issubclass(x.category, boed.BOEDWarning)]):
        print(f"{case.build.__name__}, {method}: {fault}")
    return float(eig) - case.exact


if __name__ == "__main__":
    quiet()
    rows = [
        {"model": name, "exact": case.exact}
        | {method: cell(case, method, True) for method in METHODS if method not in case.refused}
        for name, case in ZOO.items()
    ]
    show("Error in nats through the surrogate; NaN where the method refuses", rows)

"""Black boxes that we did not write: hydrogen igniting in Cantera, and a lithium-ion cell in PyBaMM.

They need the extra ``simulators``, and ``BOED_SIMULATORS`` to name the folder that has ignition.py and battery.py.
"""

import importlib.util
import os
import sys
from pathlib import Path

import pyro_rbf_boed as boed

FOLDER = Path(os.environ.get("BOED_SIMULATORS", Path(__file__).parents[2] / "shared" / "simulators"))
IGNITION_DESIGNS = ([950, 0.8], [1040, 0.55], [910, 1.15])


def available():
    found = FOLDER.is_dir() and all(map(importlib.util.find_spec, ("cantera", "pybamm")))
    if not found:
        print(f"The outside simulators are left out. {__doc__.splitlines()[2]}")
    return found


def experiment(name, **options):
    sys.path.append(str(FOLDER))
    module = importlib.import_module(name)
    theirs = module.experiment(**options)
    return boed.Experiment(theirs.prior, module.run, theirs.noise, theirs.bounds, vectorized=False)

"""What a user's process and editor see of the package."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyro_rbf_boed as boed

ROOT = Path(boed.__file__).parent
SCRIPT = """
import os, random, warnings
import botorch, matplotlib, numpy as np, pyro, torch
import rich.style  # draws a number from `random` as it loads

def state():
    base = torch.distributions.Distribution
    return {
        "validation": (base._validate_args, repr(vars(base)["arg_constraints"])),
        "torch": (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
        "random": (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        "numpy": (np.geterr(), np.get_printoptions()),
        "parameters": list(pyro.get_param_store()),
        "plots": {k: v for k, v in dict.items(matplotlib.rcParams) if k != "backend"},
    }

before = state()
import pyro_rbf_boed as boed
for name in boed.__all__:
    getattr(boed, name)
fast = boed.problems.linear_gaussian().with_surrogate(12)
boed.estimate_eig(fast, [0.0, 1.0], "flow", 100, num_steps=2)
boed.optimize_design(fast, 6, num_samples=100).plot()
boed.infer(fast, [0.0, 1.0], [0.0, 1.0], 100)
print([name for name, value in state().items() if value != before[name]], before["validation"][0])
"""


def run(script):
    return subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True).strip()


@pytest.mark.slow
def test_importing_and_calling_change_nothing_global():
    assert run(SCRIPT) == "[] True"


def test_the_help_needs_no_torch():
    assert run("import sys, pyro_rbf_boed.cli; print('torch' in sys.modules)") == "False"


def test_every_public_name_has_a_docstring():
    assert all(getattr(boed, name).__doc__ for name in boed.__all__)


def test_editors_see_every_public_name_and_no_any():
    stub = ast.parse((ROOT / "__init__.pyi").read_text("utf-8"))
    assert {x.asname for x in ast.walk(stub) if isinstance(x, ast.alias)} == set(boed.__all__) - {"__version__"}
    assert not [path.name for path in ROOT.rglob("*.py") if re.search(r"import .*\bAny\b", path.read_text("utf-8"))]

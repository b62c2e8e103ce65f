import os
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import settings

collect_ignore_glob = ["released/manual_*.py"]  # a search for doctests would run them, in the working directory

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


@pytest.fixture(scope="session")
def measured():
    """Real records state no licence, so they are not part of the project."""
    folder = Path(os.environ.get("IMR_MEASURED_DATA", Path(__file__).parents[2] / "shared" / "measured"))
    if not folder.is_dir():
        pytest.skip("set IMR_MEASURED_DATA to a folder of the measured records")
    return folder

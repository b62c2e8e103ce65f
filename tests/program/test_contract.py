"""Every method on every model of the zoo, direct and through the surrogate: right, or refused with a remedy."""

import re
import warnings

import pytest

import pyro_rbf_boed as boed
from pyro_rbf_boed.eig.estimator import METHODS

from .zoo import ZOO

# benchmarks/contract.py runs the same cells with each method's defaults.
BRIEF = {
    "reuse_nmc": {"num_samples": 2000},
    "importance": {"num_samples": 384},
    "regression": {},
    "nmc": {"num_samples": 2000, "num_inner": 1000},
    "vnmc": {"num_samples": 2000, "num_steps": 3},
    "donsker_varadhan": {"num_samples": 10_000, "num_steps": 1},
    "lfire": {"num_samples": 3000, "num_steps": 1},
    "fisher": {"num_samples": 64},
    "laplace": {"num_samples": 64, "num_steps": 40},
}
# Guides for continuous sites start close to the answer. These start from nothing.
STEPS = {
    ("counts", "marginal"): 200,
    ("counts", "marginal_likelihood"): 200,
    ("successes", "marginal_likelihood"): 150,
    ("discrete_prediction", "lfire"): 20,
}


@pytest.mark.parametrize("surrogate", [False, True], ids=["direct", "surrogate"])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
@pytest.mark.parametrize("name", ZOO)
def test_right_or_refused(name, method, surrogate):
    case = ZOO[name]
    options = BRIEF.get(method, {"num_samples": 3000, "num_steps": 3})
    options = options | {"num_steps": STEPS[name, method]} if (name, method) in STEPS else options
    if method in case.refused:
        with pytest.raises(boed.NotApplicableError) as refusal:
            case.estimate(method, surrogate, **options)
        remedies = re.search(r"Use (.*)\.$", str(refusal.value))[1].split(" or ")
        assert set(remedies) <= set(METHODS) - case.refused
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eig = case.estimate(method, surrogate, **options)
    assert not case.faults(eig, [str(x.message) for x in caught if issubclass(x.category, boed.BOEDWarning)])

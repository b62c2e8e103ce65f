"""Each private name, and each wording of an error or a warning, that the package relies on in a dependency."""

import asyncio
import concurrent.futures
import subprocess
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.io
import torch
import torchdiffeq
from pyro.contrib.oed import eig as oed
from pyro.util import warn_if_inf, warn_if_nan

from pyro_rbf_boed import _compat


def raised(function):
    with pytest.raises(Exception) as caught:
        function()
    return caught.value


def test_tensors_are_found_in_nested_arguments():
    args, kwargs = _compat.map_tensors(torch.neg, ((torch.ones(()), [torch.ones(()), 3]), {"x": torch.ones(())}))
    assert (args, kwargs) == ((-1, [-1, 3]), {"x": -1})


def test_a_mask_can_be_read_back():
    mask = torch.tensor([True, False])
    assert _compat.mask_of(dist.Normal(torch.zeros(2), 1.0).mask(mask)).equal(mask)


def test_deterministic_sites_are_marked():
    def model():
        pyro.deterministic("twice", 2 * pyro.sample("x", dist.Normal(0.0, 1.0)))

    nodes = pyro.poutine.trace(model).get_trace().nodes
    assert [_compat.is_deterministic_site(nodes[name]) for name in ("x", "twice")] == [False, True]


def test_a_transform_forgets_its_inverse_but_an_inverse_keeps_its_transform():
    transform = torch.distributions.ExpTransform()
    inverse = transform.inv
    for x in (transform, inverse):
        _compat.clear_cached_inverse(x)
    assert transform.inv is not inverse and inverse.inv is transform


def test_validation_can_be_recognised_and_turned_off():
    assert _compat.is_validation_error(raised(lambda: dist.Normal(torch.nan, 1.0)))
    assert not _compat.is_validation_error(ValueError("something else"))
    with _compat.validation_disabled():
        assert dist.Normal(torch.nan, 1.0).loc.isnan()
    fn = dist.Exponential(1.0)
    assert isinstance(raised(lambda: fn.log_prob(torch.tensor(-1.0))), ValueError)
    _compat.disable_validation(fn)
    assert fn.log_prob(torch.tensor(-1.0)) == 1


@pytest.mark.parametrize(
    "slip",
    [
        lambda: range(2.0),
        lambda: [1][float(0)],
        lambda: np.ones(2)[np.zeros(1)],
        lambda: torch.ones(2)[torch.zeros(1)],
        lambda: torch.ones(2).gather(0, torch.zeros(1)),
        lambda: torch.nn.functional.one_hot(torch.zeros(1)),
    ],
)
def test_a_float_in_place_of_an_integer_is_recognised(slip):
    assert _compat.is_integer_expected(raised(slip))


def test_mixed_precision_and_exhausted_memory_are_recognised():
    mixed, huge = raised(lambda: torch.ones(2, 2) @ torch.ones(2).double()), raised(lambda: torch.empty(2**58))
    shapes = raised(lambda: torch.ones(2) + torch.ones(3))
    assert _compat.is_dtype_mismatch(mixed) and not _compat.is_dtype_mismatch(shapes)
    assert _compat.is_out_of_memory(huge) and not _compat.is_out_of_memory(shapes)


def test_the_errors_of_executors_are_recognised():
    distributed = pytest.importorskip("distributed")
    assert _compat.is_killed_dask_worker(distributed.KilledWorker("task", None, 3))
    kinds = (
        concurrent.futures.CancelledError(),
        asyncio.CancelledError(),
        distributed.client.FutureCancelledError("k", "r"),
    )
    assert all(map(_compat.is_cancellation, kinds)) and not _compat.is_cancellation(RuntimeError())


def test_an_error_is_recovered_from_under_pyros_traces():
    first = ValueError("the cause")

    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        raise first

    error = raised(pyro.poutine.trace(pyro.poutine.trace(model)).get_trace)
    assert error is not first and _compat.original_error(error) is first
    assert _compat.without_trace_shapes(str(error)) == "the cause"


def test_the_dependencies_own_warnings_are_silenced():
    from botorch.exceptions.warnings import OptimizationWarning
    from linear_operator.utils.cholesky import psd_safe_cholesky

    def noisy():
        warn_if_nan(torch.tensor(torch.nan))
        warn_if_inf(torch.tensor(-torch.inf))
        psd_safe_cholesky(torch.ones(2, 2).double())
        warnings.warn("a retry", OptimizationWarning, stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with _compat.pyro_nan_warnings_ignored(), _compat.botorch_retry_warnings_ignored():
            noisy()
        assert not caught
        noisy()
        assert len(caught) == 4


@pytest.mark.slow
def test_zuko_is_imported_without_turning_validation_off():
    script = "from pyro_rbf_boed import _compat as c; c.import_zuko(); print(c.Distribution._validate_args)"
    assert subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True).strip() == "True"


@pytest.mark.slow
def test_a_first_search_does_not_pass_on_a_dependencys_deprecation():
    script = "import pyro_rbf_boed as boed; boed.optimize_design; import botorch"
    assert not subprocess.run([sys.executable, "-W", "default", "-c", script], capture_output=True, check=True).stderr


def test_a_solver_can_be_added_to_torchdiffeq(monkeypatch):
    class Constant:
        def __init__(self, func, y0, **options):
            self.y0 = y0

        @classmethod
        def valid_callbacks(cls):
            return set()

        def integrate(self, t):
            return 7 + self.y0.expand(len(t), -1)

    monkeypatch.setitem(sys.modules["torchdiffeq._impl.odeint"].SOLVERS, "constant", None)  # to be undone
    _compat.register_ode_solver("constant", Constant)
    assert torchdiffeq.odeint(lambda t, y: y, torch.zeros(1), torch.arange(2.0), method="constant").tolist() == [
        [7],
        [7],
    ]


def test_a_matlab_struct_names_its_fields(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"shot": {"t": [1.0, 2.0], "R": [3.0, 4.0]}})
    assert _compat.matlab_fields(_compat.load_matlab(tmp_path / "a.mat")["shot"]) == ["t", "R"]


@pytest.mark.parametrize(("inner", "shapes"), [(None, [(2,), (3, 1)]), (5, [(2,), (5, 2), (3, 1)])])
def test_nested_monte_carlo_calls_the_model_for_its_inner_sample_last(inner, shapes):
    """``eig/nested.py`` tells the calls apart by their order."""
    seen = []

    def model(design):
        seen.append(tuple(design.shape[:-1]))
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(design[..., 0], 1.0)), 1.0))

    oed.nmc_eig(model, torch.zeros(1), "y", "x", N=2, M=3, M_prime=inner)
    assert seen == shapes


def test_lfire_draws_its_parameters_before_any_outcome_that_it_scores():
    """``eig/critics.py`` leaves the first call out of its count of failures, and ``Critic`` keeps the held values."""
    held = []

    def model(design):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(design[..., 0], 1.0)), 1.0))
        held.append(None)

    def classifier(design, trace, *_):
        held.append(trace.nodes["x"]["is_observed"])
        return trace.nodes["y"]["value"]

    oed.lfire_eig(model, torch.zeros(1), ["y"], ["x"], 1, 1, 0, classifier, None)
    assert held[:2] == [None, None] and [x for x in held if x is not None] == [True]

import math
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.eig.contrastive import contrastive_sums, log_likelihood_blocks


@given(st.floats(-6, 0), st.sampled_from([0.0, 1e6]), st.integers(1, 5))
def test_the_matrix_product_equals_the_plain_table(log_scale, offset, width):
    torch.manual_seed(0)
    scale = 10**log_scale * (1 + torch.rand(150, width).double())
    fn = dist.Normal(offset + 5 * 10**log_scale * torch.randn(150, width).double(), scale).to_event(1)
    y = fn.sample()
    table = fn.log_prob(y[:, None])
    expected = table.diagonal() - table.logsumexp(1) + math.log(150)
    usable = torch.ones(150, dtype=torch.bool)
    torch.testing.assert_close(
        contrastive_sums(log_likelihood_blocks([fn], [y], usable), usable).lower, expected, atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("spread", [3.0, 1e3])
def test_a_few_wild_predictions_are_scored_exactly_and_leave_the_rest_to_the_matrix_product(spread, monkeypatch):
    loc = spread * torch.randn(1500, 4).double()
    loc[:2] = 1e9 + torch.randn(2, 4).double()
    fn, usable = dist.Normal(loc, 1.0).to_event(1), torch.ones(1500, dtype=torch.bool)
    expected = fn.log_prob((y := fn.sample())[:, None]).log_softmax(1).diagonal() + math.log(1500)
    monkeypatch.delattr(torch.distributions.Normal, "log_prob")
    found = contrastive_sums(log_likelihood_blocks([fn], [y], usable), usable).lower
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("index", [0, 2, 6, 10])
@pytest.mark.parametrize(
    ("problem", "exact"),
    [(problems.nonlinear_3d, problems.NONLINEAR_3D_EIG), (problems.huan_marzouk, problems.HUAN_MARZOUK_EIG)],
)
def test_matches_quadrature(problem, exact, index):
    eig = boed.estimate_eig(problem(), [index / 10], num_samples=10_000)
    assert float(eig) == pytest.approx(exact[index], abs=0.03)
    assert eig.lower == eig.value < eig.upper


def test_the_standard_error_matches_the_spread_over_seeds():
    runs = [boed.estimate_eig(problems.linear_gaussian(), [1, -1], num_samples=500, seed=seed) for seed in range(60)]
    assert torch.stack([run.value for run in runs]).std() == pytest.approx(float(runs[0].stderr), rel=0.3)


def test_warns_near_the_cap():
    with pytest.warns(boed.EstimateWarning, match="log N"):
        eig = boed.estimate_eig(problems.linear_gaussian(noise_scale=1e-4), [1, -1], num_samples=200)
    assert float(eig) == pytest.approx(math.log(200))


def test_a_nuisance_upstream_of_the_target_is_reweighted():
    def model(design):
        u = pyro.sample("u", dist.Normal(torch.zeros(design.shape[:-1]), 1))
        theta = pyro.sample("theta", dist.Normal(u, 1))
        pyro.sample("y", dist.Normal(theta + u, 1))

    # Var y = 6, and Var(y | θ) = 1.5.
    assert float(boed.estimate_eig(model, [0.0], target="theta")) == pytest.approx(math.log(4) / 2, abs=0.04)
    with pytest.raises(boed.NotApplicableError, match="Use reuse_nmc"):
        boed.estimate_eig(model, [0.0], "nmc", target="theta")


def test_dependent_observations_that_cannot_be_broadcast_are_left_to_nmc():
    def model(design):
        theta = pyro.sample("theta", dist.Normal(torch.zeros(design.shape[:-1]), 1))
        both = torch.stack([theta, pyro.sample("y", dist.Normal(theta, 1))])
        pyro.sample("z", dist.Normal(both.sum(0), 1))

    with pytest.raises(boed.NotApplicableError, match="nmc"):
        boed.estimate_eig(model, [0.0], "reuse_nmc", observation_labels=["y", "z"])
    eig = boed.estimate_eig(model, [0.0], "nmc", 3000, observation_labels=["y", "z"], num_inner=500)
    assert float(eig) == pytest.approx(math.log(3) / 2, abs=0.05)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's units")
def test_25000_samples_need_under_a_gigabyte():
    script = """
import resource, torch, pyro_rbf_boed as boed
problem, design = boed.problems.linear_gaussian(2, 60), torch.linspace(-1, 1, 60)
boed.estimate_eig(problem, design, num_samples=100)
before = resource.getrusage(0).ru_maxrss
eig = boed.estimate_eig(problem, design, num_samples=25_000)
print(resource.getrusage(0).ru_maxrss - before, float(eig.value - problem.exact_eig(design)))
"""
    kilobytes, error = map(float, subprocess.check_output([sys.executable, "-W", "ignore", "-c", script]).split())
    assert kilobytes < 1e6
    assert abs(error) < 0.05


def test_smoothing_keeps_the_mean_and_cuts_the_error():
    linear, design = problems.linear_gaussian(), [-1.0, 1.0]
    plain, smooth = (boed.estimate_eig(linear, design, "reuse_nmc", 3000, smooth=flag) for flag in (False, True))
    assert float(smooth) == pytest.approx(linear.exact_eig(design).item(), abs=0.05)
    assert smooth.stderr < 0.8 * plain.stderr and smooth.lower < smooth.upper

"""The error report against true errors, where sample reuse would be blind to them."""

import math
from types import SimpleNamespace

import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.eig.importance.paired import PairedEIG
from pyro_rbf_boed.rbf.jumps import find_jump
from pyro_rbf_boed.rbf.warp import unwarp, warp
from pyro_rbf_boed.surrogate.accuracy import eig_error

PLANE = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)}
quietly = pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SurrogateWarning")


@pytest.mark.parametrize(
    ("noise", "transform"),
    [(boed.GaussianNoise(1e-4), lambda x: x), (dist.Poisson, lambda x: (1000 + 100 * x) ** 2)],
    ids=["normal", "counts"],
)
def test_a_paired_difference_is_exact_far_past_the_cap(noise, transform):
    def stretched(factor):
        return boed.Experiment(PLANE, lambda p, d: transform(torch.stack([factor * p["a"], p["b"]], 1)), noise)

    with torch.no_grad():
        paired = PairedEIG(stretched(1.0), torch.zeros(1).double())
        assert not paired.change(stretched(1.0)).any()
        assert float(paired.change(stretched(1.1)).mean()) == pytest.approx(math.log(1.1), abs=0.015)


def test_the_jackknife_recovers_the_known_errors_of_a_mean_and_of_a_variance():
    x, folds = torch.randn(4000, 4, 5).double(), [[SimpleNamespace(leverage=1.0, unexplained=0.0)]]
    without = torch.stack([x[:, torch.arange(4) != fold].flatten(1) for fold in range(4)], 1)
    errors = torch.tensor([eig_error(row, 0.0, folds) for row in without.mean(2) - x.mean((1, 2))[:, None]])
    assert float(errors.square().mean().sqrt()) == pytest.approx(1.645 / math.sqrt(20), rel=0.04)
    # The plug-in variance of n draws is low by 1/n, so on 15 of the 20 it falls by 1/15 − 1/20.
    assert eig_error(torch.full((4,), 1 / 20 - 1 / 15), 0.0, folds) == pytest.approx(1 / 20, abs=0.004)
    assert eig_error(torch.tensor([0.0, math.inf]), 1.0, folds) == math.inf


@quietly
@pytest.mark.parametrize("budget", [14, 40])
def test_the_error_is_seen_past_the_cap_and_beyond_the_nodes(budget):
    # Each output is monotone in one parameter and the noise is slight, so the EIG follows from the slopes.
    def simulator(params, design):
        return torch.stack([params["a"] + 0.3 * (2 * params["a"]).sin(), params["b"].asinh()], 1)

    a, b = torch.randn(2, 10**6).double()
    exact = float(((1 + 0.6 * (2 * a).cos()).log() - b.square().log1p() / 2).mean()) - 2 * math.log(1e-3)
    fast = boed.Experiment(PLANE, simulator, boed.GaussianNoise(1e-3)).with_surrogate(budget)
    error = abs(float(boed.estimate_eig(fast, [0.0], "importance")) - exact)
    assert error - 0.02 < fast.surrogate.report([0.0]).eig_error < 0.25 + 6 * error


@pytest.mark.parametrize("seed", range(2))
def test_a_jump_is_not_smeared_into_information(seed):
    step = boed.Experiment(PLANE, lambda p, d: ((p["a"] + p["b"])[:, None] > d).double(), boed.GaussianNoise(0.05))
    fast = step.with_surrogate(100, seed=seed)
    assert float(boed.estimate_eig(fast, [0.0])) == pytest.approx(math.log(2), abs=0.01)
    assert fast.surrogate.report([0.0]).eig_error < 0.1


def test_a_jump_beneath_a_larger_smooth_change_is_mostly_found_and_never_invented():
    found = []
    for x in torch.randn(12, 60, 3).double():
        smooth, beyond = 20 * torch.stack([(2 * x[:, 0]).tanh()] * 2 + [x[:, 1]], 1), x[:, 2] > 1.3
        assert find_jump(x, smooth) is None
        if (side := find_jump(x, smooth + beyond[:, None] * torch.tensor([0.0, 10.0, 0.0]))) is not None:
            found.append(torch.equal(side, beyond) or torch.equal(side, ~beyond))
    assert all(found) and len(found) >= 9


@pytest.mark.parametrize("size", [80, 200])
def test_a_curved_front_is_found_where_no_output_has_a_gap(size):
    found = []
    for x in torch.randn(6, size, 5, generator=torch.Generator().manual_seed(size)).double():
        beyond = x[:, 0] + 0.3 * x[:, 1] ** 2 - 0.5 * x[:, 2] > 0.4
        smooth = 8 * torch.stack([x[:, 3] + (0.3 * x[:, 1]).exp(), x[:, 4] - x[:, 0], x[:, 2].asinh()], 1)
        side = find_jump(x, smooth + beyond[:, None] * torch.tensor([8.0, -6.0, 0.0]))
        found.append(side is not None and (torch.equal(side, beyond) or torch.equal(side, ~beyond)))
    assert sum(found) >= 5


def test_a_jump_is_placed_by_parameters_that_nothing_else_depends_on(tmp_path):
    def response(p, _):
        a, b, c, d = p["x"].T
        return torch.stack([0.3 * a.tanh() + (b - c + 0.3 * d**2 > 0.3), (0.3 * a).exp()], 1)

    experiment = boed.Experiment({"x": dist.Normal(torch.zeros(4), 1.0)}, response, boed.GaussianNoise(0.05))
    fast, draws = experiment.with_surrogate(120), experiment.prior.sample(2000)
    errors = (fast.predict(draws, [0.0]) - experiment.predict(draws, [0.0]))[:, 0].abs()
    assert ((errors < 0.1) | (errors > 0.9)).double().mean() > 0.98  # on one side or the other, and never between
    assert (errors > 0.5).double().mean() < 0.06
    boed.save_surrogate(fast, tmp_path / "jump.npz")
    loaded = boed.load_surrogate(experiment, tmp_path / "jump.npz")
    torch.testing.assert_close(loaded.predict(draws, [0.0]), fast.predict(draws, [0.0]))


def test_unwarp_inverts_a_warp():
    x, coefficients = 3 * torch.randn(50, 4).double(), torch.randn(5, 4).double()
    torch.testing.assert_close(unwarp(warp(x, coefficients), coefficients), x)


def test_many_parameters_alone_are_no_cause_for_a_warning(recwarn):
    mixing = torch.randn(12, 2).double() / 12**0.5
    prior = {"x": dist.Normal(torch.zeros(12), 1.0)}
    gentle = boed.Experiment(prior, lambda p, d: (0.3 * p["x"] @ mixing).exp(), boed.GaussianNoise(0.05))
    for experiment in (gentle, problems.linear_gaussian(10)):
        assert experiment.with_surrogate(60).surrogate.report([0.0, 1.0]).eig_error < 0.1
    assert not recwarn.list


def test_a_discrete_prior_that_the_nodes_exhaust_has_no_error():
    prior = {"k": dist.Categorical(torch.ones(6))}
    fast = boed.Experiment(prior, lambda p, d: (p["k"] ** 2 % 5).double(), boed.GaussianNoise(0.1)).with_surrogate(20)
    assert fast.surrogate.report([0.0]).eig_error == 0


def test_a_prior_that_has_been_used_can_be_used_again():
    first = boed.Experiment({"k": dist.LogNormal(0.0, 1.0)}, None, boed.GaussianNoise(1.0))
    density = first.prior.log_prob({"k": torch.ones(1)})
    assert boed.Experiment(first.prior, None, first.noise).prior.log_prob({"k": torch.ones(1)}) == density


@pytest.mark.slow
def test_the_report_covers_detail_that_every_fold_smooths_away():
    mixing = torch.randn(10, 24, generator=torch.Generator().manual_seed(5)).double() / 10**0.5
    prior = {"x": dist.Normal(torch.zeros(10), 1.0)}
    waves = boed.Experiment(prior, lambda p, _: torch.cos(1.4 * p["x"] @ mixing + 1), boed.GaussianNoise(1.0))
    with pytest.warns(boed.SurrogateWarning, match="may be off"):
        reported = (fast := waves.with_surrogate(150)).surrogate.report([0.0]).eig_error
    true, found = (float(boed.estimate_eig(model, [0.0], "reuse_nmc", 3000)) for model in (waves, fast))
    assert 0.5 < true - found < reported < 4 * (true - found)

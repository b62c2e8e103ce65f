"""Local Gaussians, Levenberg–Marquardt and the mixture, against closed forms, SciPy and torch."""

import math

import pytest
import torch
from hypothesis import given, strategies as st
from scipy import optimize, stats
from torch import distributions as dist

from pyro_rbf_boed.inference.linearization import LevenbergMarquardt, Linearization, marginal_precision
from pyro_rbf_boed.sampling.mixture import Mixture


def covariances(*shape):
    root = torch.randn(*shape, shape[-1]).double()
    return root @ root.mT + 0.1 * torch.eye(shape[-1])


@given(st.integers(2, 6), st.integers(0, 1000))
def test_the_information_gain_is_the_drop_in_entropy(size, seed):
    torch.manual_seed(seed)
    fisher = covariances(3, size)
    posterior, found = torch.linalg.inv(fisher + torch.eye(size)), Linearization.from_fisher(fisher)
    first = (torch.eye(size) * (torch.arange(size) == 0)).double().expand(3, -1, -1)
    torch.testing.assert_close(found.information_gain(), -posterior.logdet() / 2)
    torch.testing.assert_close(found.information_gain(first), -posterior[:, 0, 0].log() / 2)
    torch.testing.assert_close(marginal_precision(posterior.inverse(), 1), 1 / posterior[:, :1, :1])


def test_levenberg_marquardt_follows_rosenbrocks_valley():
    def log_density(x):
        return -torch.as_tensor(optimize.rosen(x.movedim(-1, 0).numpy()))

    descend = LevenbergMarquardt(200, tolerance=1e-9, unchecked_gain=0.0)
    starts = torch.tensor([[-1.2, 1.0], [2.0, -1.0]]).double()
    modes = descend(lambda _, x, __: Linearization.from_log_density(log_density, x), starts, torch.arange(2))
    assert modes.x.flatten().tolist() == pytest.approx([1] * 4, abs=1e-3)
    hessian = torch.as_tensor(optimize.rosen_hess([1.0, 1.0]))
    assert float(modes.log_mass[0]) == pytest.approx(math.log(2 * math.pi) - float(hessian.logdet()) / 2, abs=0.01)


@given(st.integers(2, 4), st.integers(1, 5), st.integers(0, 1000))
def test_a_gaussian_mixture_and_its_conditionals_match_torch(size, count, seed):
    torch.manual_seed(seed)
    parts = (
        torch.randn(count).double().log_softmax(0),
        1e6 + torch.randn(count, size).double(),
        covariances(count, size),
    )
    ours, x = Mixture.from_covariances(*parts), 1e6 + torch.randn(7, size).double()
    theirs = dist.MixtureSameFamily(dist.Categorical(logits=parts[0]), dist.MultivariateNormal(*parts[1:]))
    torch.testing.assert_close(ours.log_prob(x), theirs.log_prob(x))
    torch.testing.assert_close(ours.conditional(x[:, :1], size - 1).log_prob(x[:, 1:]), theirs.log_prob(x))


@pytest.mark.parametrize("count", [1, 5])
def test_a_batch_of_student_mixtures_draws_and_scores_as_scipy_does(count):
    means, scales = torch.randn(2, 1, 1, 3).double(), covariances(2, 1, 1, 3)
    roots = (torch.linalg.cholesky(scales) @ torch.linalg.qr(torch.randn(3, 3).double())[0]).expand(
        -1, -1, count, -1, -1
    )
    weights = torch.zeros(2, 1, count).double().log_softmax(-1)
    ours = Mixture(weights, means.expand(-1, -1, count, -1), roots, df=8, triangular=False)
    draws = ours.sample(40_000)[:, 0]
    for x, scores, mean, scale in zip(draws, ours.log_prob(draws), means[:, 0, 0], scales[:, 0, 0]):
        assert scores[:9].tolist() == pytest.approx(stats.multivariate_t(mean, scale, df=8).logpdf(x[:9]))
        torch.testing.assert_close(x.T.cov(), scale * 8 / 6, atol=0.05 * float(scale.max()), rtol=0)

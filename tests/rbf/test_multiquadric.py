"""The multiquadric and its restricted likelihood against dense textbook formulas, and model selection with it."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy.linalg import null_space
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import pyro_rbf_boed as boed
from pyro_rbf_boed.rbf.evidence import RestrictedLikelihood
from pyro_rbf_boed.rbf.multiquadric import MultiquadricRBF
from pyro_rbf_boed.rbf.warp import warp


def kernel(x, y, shape):
    return (cdist(x, y, "sqeuclidean") + shape**2) ** 1.5


def linear(x):
    return np.column_stack([np.ones(len(x)), x])


def textbook(nodes, values, points, shape):
    p = linear(nodes)
    system = np.block([[kernel(nodes, nodes, shape), p], [p.T, np.zeros((p.shape[1],) * 2)]])
    weights = np.linalg.solve(system, np.pad(values, ((0, p.shape[1]), (0, 0))))
    return np.hstack([kernel(points, nodes, shape), linear(points)]) @ weights


def test_it_is_the_textbook_interpolant_with_and_without_a_node():
    nodes, points = 5 * torch.randn(30, 3).double(), 5 * torch.randn(8, 3).double()
    values = (nodes[:, :2] / 5).sin()
    rbf = MultiquadricRBF(nodes, values, 1, 4.0)
    np.testing.assert_allclose(rbf(points), textbook(nodes, values, points, 4.0), atol=1e-6)
    np.testing.assert_allclose(rbf.leave_one_out()[:1], textbook(nodes[1:], values[1:], nodes[:1], 4.0), atol=1e-6)
    near = nodes[:1] + 0.01
    np.testing.assert_allclose(rbf.without_nearest(near), textbook(nodes[1:], values[1:], near, 4.0), atol=1e-6)
    torch.testing.assert_close(rbf(points), rbf(points.requires_grad_()))
    assert torch.autograd.gradcheck(rbf, points)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_restricted_likelihood_and_its_gradient(smooth):
    rng = np.random.default_rng(0)
    nodes = rng.normal(size=(25, 3))
    values, weights = np.sin(nodes @ rng.normal(size=(3, 2))), np.array([0.6, 0.4])
    loss, parameters = RestrictedLikelihood(nodes, values, weights, smooth), 0.3 * rng.normal(size=13)
    np.testing.assert_allclose(loss(parameters)[1], approx_fprime(parameters, loss.value, 1e-6), atol=1e-4)

    coefficients, shape = loss.unpack(parameters)
    x = warp(torch.from_numpy(nodes), torch.from_numpy(coefficients)).numpy()
    contrasts = null_space(linear(x).T)
    covariance, y = contrasts.T @ kernel(x, x, shape) @ contrasts, contrasts.T @ values
    squares = (y * np.linalg.solve(covariance, y)).sum(0)
    expected = len(y) / 2 * np.log(squares) @ weights + np.linalg.slogdet(covariance)[1] / 2
    assert loss._likelihood(x, shape, False)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_borehole_function_is_fitted_better_than_by_a_gaussian_process():
    low = torch.tensor([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]).double()
    high = torch.tensor([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]).double()

    def borehole(x):
        rw, r, tu, hu, tl, hl, length, kw = (low + (high - low) * x).T
        return tu * (hu - hl) / ((r / rw).log() * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))

    prior = dist.Uniform(torch.zeros(8).double(), 1.0)
    nodes, points = prior.sample((200,)), prior.sample((2000,))
    peer = GaussianProcessRegressor(1.0 * RBF(np.ones(8)), alpha=1e-8, normalize_y=True)
    theirs = torch.from_numpy(peer.fit(nodes.numpy(), borehole(nodes).numpy()).predict(points.numpy()))
    ours = boed.RBFSurrogate(borehole, {"x": prior}, 200)(points).flatten()
    assert (ours - borehole(points)).norm() < min((theirs - borehole(points)).norm(), 1e-3 * borehole(points).norm())


def test_a_saved_surrogate_keeps_its_kernel(tmp_path):
    prior = {"x": dist.Normal(torch.zeros(2), 1.0)}
    experiment = boed.Experiment(prior, lambda p, d: (p["x"] + p["x"].flip(1) ** 2 / 4).sin(), boed.GaussianNoise(0.1))
    fast, params = experiment.with_surrogate(60), experiment.prior.sample(20)
    before = fast.predict(params, [0.0])
    assert fast.surrogate.fit(torch.zeros(1))[0].emulator.hyperparameters.shape > 0
    boed.save_surrogate(fast, tmp_path / "fit.npz")
    torch.testing.assert_close(boed.load_surrogate(experiment, tmp_path / "fit.npz").predict(params, [0.0]), before)

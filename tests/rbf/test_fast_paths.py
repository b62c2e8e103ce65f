"""The in-place, compiled and closed-form routes, each against the differentiable torch route."""

import pytest
import torch

from pyro_rbf_boed.rbf import LocalRBF, basis
from pyro_rbf_boed.rbf.expansion import BasisExpansion
from pyro_rbf_boed.rbf.leave_one_out import LeaveOneOut
from pyro_rbf_boed.rbf.warp import identity_warp, learn_warp


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("shape", [(0,), (), (3000,), (2, 5)])
def test_the_in_place_basis_is_the_differentiable_one(shape):
    nodes, points, terms = normal(40, 3), normal(*shape, 3, seed=1), basis.monomials(3, 2)
    expected = basis.basis_at(points.clone().requires_grad_(), nodes, terms, 3)
    torch.testing.assert_close(basis.basis_at(points, nodes, terms, 3), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("degree", "order"), [(1, 3), (2, 3), (2, 4)])
def test_an_expansion_is_its_interpolant(degree, order):
    nodes, points = normal(40, 3), normal(50, 3, seed=1)
    rbf = LocalRBF(nodes, nodes.sin(), degree, order, neighbors=40)
    expansion = BasisExpansion.of(rbf)
    full = expansion.basis(points)
    both = torch.stack([full, expansion.without_nearest(points, full)]) @ expansion.coefficients
    torch.testing.assert_close(both, rbf.with_and_without_nearest(points), rtol=1e-9, atol=1e-9)


def test_a_local_interpolant_has_no_expansion():
    assert BasisExpansion.of(LocalRBF(normal(40, 2), normal(40, 1))) is None


@pytest.mark.parametrize(("curvature", "dtype"), [(1.0, "float32"), (1e-6, "float64")])
@pytest.mark.parametrize("is_flat", [False, True])
def test_leave_one_out_and_its_gradient_match_autograd(curvature, dtype, is_flat):
    nodes = normal(50, 3) * torch.tensor([1.0, not is_flat, 1.0])
    values, weights = nodes @ normal(3, 6) + curvature * (nodes @ normal(3, 6, seed=1)).sin(), normal(50, 6, seed=2)
    predict, x = LeaveOneOut(nodes, values), nodes.clone().requires_grad_()
    assert predict.centred.dtype == dtype
    found, expected = values - predict(x), basis.leave_one_out_residuals(basis.bending_matrix(x), values)
    assert (found - expected).norm() < 1e-4 * expected.norm()
    found, expected = (torch.autograd.grad((y * weights).sum(), x)[0] for y in (found, expected))
    assert (found - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("factor", [0.0, torch.nan, 1e200])
def test_degenerate_nodes_give_nan_and_no_error(factor):
    nodes = normal(20, 2)
    assert not LeaveOneOut(nodes, nodes.sin())(nodes * factor).isfinite().all()


def test_a_warp_shrinks_the_axis_that_the_values_ignore():
    nodes = normal(60, 2)
    values = (nodes[:, :1] * torch.linspace(1, 2, 40)).sin()
    log_scales = learn_warp(nodes, values, lambda y: (y - values).norm(dim=1).mean(), identity_warp(2))[1:].diagonal()
    assert log_scales[0] > log_scales[1] + 2

import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.interpolate import RBFInterpolator
from scipy.spatial import Delaunay

from pyro_rbf_boed import LocalRBF
from pyro_rbf_boed.rbf.nodes import outside_hull


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def quadratic(x):
    return 1 + x[..., 0] - 2 * x[..., 0] * x[..., 1] + x[..., 1] ** 2 + 3 * x[..., 0] ** 2


@given(st.integers(1, 4), st.integers(0, 4), st.integers(1, 6), st.sampled_from([20, 1200]), st.integers(0, 99))
def test_reproduces_polynomials(dimension, degree, order, count, seed):
    torch.manual_seed(seed)
    degree = max(degree, order // 2)  # below this the system can be singular
    direction, nodes, points = rand(dimension), rand(200, dimension), rand(count, dimension)
    rbf = LocalRBF(nodes, (nodes @ direction - 0.4) ** degree, degree, order)
    torch.testing.assert_close(rbf(points), (points @ direction - 0.4) ** degree, atol=1e-7, rtol=0)


@pytest.mark.parametrize(("kernel", "order"), [("linear", 1), ("thin_plate_spline", 2), ("cubic", 3), ("quintic", 5)])
@pytest.mark.parametrize(("count", "neighbors"), [(50, 22), (1500, 22), (50, 900), (50, 25)])
def test_agrees_with_scipy(kernel, order, count, neighbors):
    nodes, points = rand(900 if neighbors == 25 else 150, 3), rand(count, 3)
    values = torch.sin(3 * nodes @ rand(3, 4))
    expected = RBFInterpolator(nodes, values, neighbors, kernel=kernel, degree=2)(points)
    np.testing.assert_allclose(LocalRBF(nodes, values, 2, order, neighbors)(points), expected, atol=1e-8)


def test_converges_at_the_order_of_its_polynomials():
    def error(count):
        nodes, points = torch.linspace(0, 1, count).double()[:, None], rand(500, 1)
        return (LocalRBF(nodes, (5 * nodes).sin(), 3)(points) - (5 * points).sin()).abs().max()

    assert math.log2(error(41) / error(81)) > 3.5


@pytest.mark.parametrize("count", [30, 1100])
@pytest.mark.parametrize("case", ["duplicates", "constant", "grid", "thin grid", "line", "scales"])
def test_awkward_nodes(case, count):
    nodes, points, scale = rand(60, 2), rand(count, 2), 1.0
    if case == "duplicates":
        nodes = nodes.repeat(3, 1)
    elif case == "constant":
        nodes, points = (torch.cat([x, torch.full_like(x[:, :1], 7.3)], 1) for x in (nodes, points))
    elif "grid" in case:
        sizes = (8, 8) if case == "grid" else (3, 80)
        nodes = torch.cartesian_prod(*(torch.linspace(0, 1, n).double() for n in sizes))
    elif case == "line":
        nodes, points = (x[:, :1] * torch.tensor([1.0, -2.0]) + 0.5 for x in (nodes, points))
    else:
        scale = torch.tensor([1e-6, 1e6]).double()
    torch.testing.assert_close(
        LocalRBF(nodes * scale, quadratic(nodes))(points * scale), quadratic(points), atol=1e-8, rtol=0
    )


def test_shapes_and_derivatives():
    nodes, points = rand(40, 2), rand(2, 3, 2)
    rbf = LocalRBF(nodes.tolist(), quadratic(nodes)[:, None, None].expand(40, 4, 5).numpy())
    x, y = points.unbind(-1)
    assert rbf(points).shape == (2, 3, 4, 5)
    torch.testing.assert_close(rbf.jacobian(points)[..., 0, 0, :], torch.stack([1 - 2 * y + 6 * x, 2 * y - 2 * x], -1))
    inputs = [z.requires_grad_() for z in (rand(40), torch.cat([points[0], nodes[:1]]))]
    assert torch.autograd.gradcheck(lambda values, at: LocalRBF(nodes, values)(at), inputs, atol=1e-4)


@pytest.mark.parametrize("neighbors", [None, 100])
def test_leave_one_out_matches_refitting(neighbors):
    nodes, values = rand(30, 2), rand(30)
    expected = RBFInterpolator(nodes[1:], values[1:], neighbors or 14, kernel="cubic", degree=2)(nodes[:1])
    assert LocalRBF(nodes, values, neighbors=neighbors).leave_one_out()[0] == pytest.approx(expected[0])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="at least 10 distinct"):
        LocalRBF(rand(9, 3), rand(9))
    with pytest.raises(ValueError, match=r"values hold NaN.*row 4"):
        LocalRBF(rand(20, 1), rand(20).index_fill(0, torch.tensor(4), math.nan))
    with pytest.raises(ValueError, match="points hold NaN"):
        LocalRBF(rand(20, 1), rand(20))([math.nan])
    with pytest.raises(ValueError, match="neighbors"):
        LocalRBF(rand(20, 2), rand(20), neighbors=3)


def test_the_hull_agrees_with_qhull():
    nodes, points = torch.randn(40, 3).double(), torch.randn(2000, 3).double()
    assert (outside_hull(points, nodes).numpy() == (Delaunay(nodes).find_simplex(points) < 0)).mean() > 0.98


@pytest.mark.parametrize("neighbors", [None, 100])
def test_without_the_nearest_node_matches_refitting(neighbors):
    nodes, values, points = rand(30, 2), rand(30, 3), rand(2, 4, 2)
    rbf = LocalRBF(nodes, values, neighbors=neighbors)
    full, thin = rbf.with_and_without_nearest(points)
    torch.testing.assert_close(full, rbf(points))
    torch.testing.assert_close(thin, rbf.without_nearest(points))
    kept = torch.arange(30) != (nodes - points[0, 0]).norm(dim=1).argmin()
    expected = RBFInterpolator(nodes[kept], values[kept], kernel="cubic", degree=2)(points[0, :1])
    # A local stencil takes in another node, so there the formula is only a gauge.
    assert neighbors is None or thin[0, 0].numpy() == pytest.approx(expected[0])

"""Compiled clock decoding against the differentiable torch route."""

import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed.surrogate import clock_kernel
from pyro_rbf_boed.surrogate.alignment import ClockAlignment, ClockDecoder

TIMES = torch.linspace(0.05, 3, 25, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def features(rows, phases, disorder=0.0):
    s = torch.linspace(0, 8, phases, dtype=torch.float64)
    clock = (s + 0.3 * s.sin()) * (0.5 * normal(rows, 1)).exp() + disorder * normal(rows, phases, seed=1)
    return torch.cat([clock, (s + normal(rows, 1, seed=2)).cos()], 1)


def in_torch(alignment, x, design):
    return alignment.decode(x.clone().requires_grad_(), design).detach()


def assert_close(found, expected, tolerance=1e-9):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("phases", [4, 5, 17, 100])
@pytest.mark.parametrize("disorder", [0.0, 0.1, 3.0])
@pytest.mark.parametrize("times", [TIMES, 4 * normal(25), lambda design: TIMES * design.exp()])
def test_compiled_and_truncated_decoding_agree_with_torch(phases, disorder, times):
    alignment, design = ClockAlignment(None, times, lambda y, d: y + d), normal(300, 1, seed=3)
    x = features(300, phases, disorder)
    expected = in_torch(alignment, x, design)
    assert_close(alignment.decode(x, design), expected)
    product = clock_kernel.TruncatedProduct(x)
    assert_close(ClockDecoder.of(alignment, x).decode_product(torch.eye(300).to(x), product, design), expected)


def test_nan_and_empty_batches_decode_as_in_torch():
    alignment, x, design = ClockAlignment(None, TIMES), features(4, 30), normal(4, 1)
    x[0], x[1, 5], x[2, 35] = torch.nan, torch.nan, torch.nan
    assert_close(alignment.decode(x, design), in_torch(alignment, x, design))
    assert alignment.decode(x[:0], design[:0]).shape == (0, 25)


def test_too_few_phases_never_reach_the_kernel():
    with pytest.raises(RuntimeError):
        ClockAlignment(None, TIMES).decode(features(2, 3), normal(2, 1))


@pytest.mark.parametrize("disorder", [0.0, 0.1, 3.0])
def test_the_compiled_gradient_is_that_of_autograd(disorder):
    alignment, x, design = ClockAlignment(None, TIMES), features(20, 100, disorder).requires_grad_(), normal(20, 1)
    decoders = ClockDecoder.of(alignment, x.detach()), alignment
    assert_close(*(torch.autograd.grad((d.decode(x, design) * normal(20, 25)).sum(), x)[0] for d in decoders), 1e-7)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_forward_mode_derivatives_bypass_the_kernel():
    alignment, x, design, tangent = ClockAlignment(None, TIMES), features(3, 40), normal(3, 1), normal(3, 80)
    expected = torch.autograd.functional.jvp(lambda x: alignment.decode(x, design), x, tangent)[1]
    assert_close(torch.func.jvp(lambda x: alignment.decode(x, design), (x,), (tangent,))[1], expected)
    with torch.autograd.forward_ad.dual_level():
        dual = alignment.decode(torch.autograd.forward_ad.make_dual(x, tangent), design)
        assert_close(torch.autograd.forward_ad.unpack_dual(dual).tangent, expected)


class Doubled(ClockAlignment):
    def decode(self, features, design):
        return 2 * super().decode(features, design)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SurrogateWarning")
@pytest.mark.parametrize(("kind", "gain"), [(ClockAlignment, 1), (Doubled, 2)])
def test_a_surrogate_decodes_as_its_alignment_does(kind, gain):
    def on_clock(params, design):
        s = torch.linspace(0, 30, 120, dtype=torch.float64)
        return torch.cat([s / params["w"][:, None], (-params["c"][:, None] * s).exp() * s.cos()], 1)

    def simulator(params, design):
        s = params["w"][:, None] * TIMES
        return gain * (-params["c"][:, None] * s).exp() * s.cos()

    prior = {"w": dist.Uniform(2.0, 5.0), "c": dist.Uniform(0.05, 0.2)}
    experiment = boed.Experiment(prior, simulator, boed.GaussianNoise(0.05))
    fast = experiment.with_surrogate(40, alignment=kind(on_clock, TIMES))
    params = {"w": 3.5 + normal(200).tanh(), "c": 0.12 + 0.05 * normal(200, seed=1).tanh()}
    found = fast.predict(params, [0.0])
    assert_close(found, simulator(params, None), 0.05)
    tracked = fast.predict({name: x.requires_grad_() for name, x in params.items()}, [0.0])
    assert_close(found, tracked.detach())

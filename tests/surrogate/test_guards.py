"""The surrogate keeps to the noise's domain, and says when it is being misused."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed

PRIOR = {"k": dist.Uniform(0.5, 1.5)}


def test_designs_that_agree_in_single_precision_get_fits_of_their_own():
    centre = 2.87e9
    fast = boed.Experiment(PRIOR, lambda p, d: p["k"][:, None] * (d - centre), boed.GaussianNoise(1.0)).with_surrogate(
        8
    )
    assert fast.predict({"k": 1.0}, [[centre + 30], [centre + 90]])[:, 0].tolist() == pytest.approx([30, 90])


def test_a_wrapper_asked_outside_its_prior_warns(recwarn):
    fast = boed.RBFSurrogate(lambda k, t: torch.exp(-k[:, None] * t), PRIOR, 12)
    fast(PRIOR["k"].sample((500,)), torch.ones(1))
    assert not recwarn
    with pytest.warns(boed.SurrogateWarning, match="outside the prior"):
        fast(torch.full((500,), 3.0), torch.ones(1))


def test_a_simulator_whose_state_changed_is_fitted_again():
    settings = {"gain": 1.0, "calls": 0}

    def simulator(k, t):
        settings["calls"] += 1
        return settings["gain"] * k[:, None] * t

    fast = boed.RBFSurrogate(simulator, PRIOR, 8)
    assert fast(1.0, [1.0]).item() == fast(1.0, [1.0]).item() == pytest.approx(1) and fast.num_simulations == 8
    settings["gain"] = 5.0
    with pytest.warns(boed.SurrogateWarning, match="gain"):
        assert fast(1.0, [1.0]).item() == pytest.approx(5)
    assert fast.num_simulations == 16


def test_gradients_that_would_be_dropped_are_named():
    fast = boed.RBFSurrogate(lambda k, t, gain=1.0: gain * k[:, None] * t, PRIOR, 8)
    with pytest.raises(ValueError, match="'gain' requires a gradient"):
        fast(1.0, [1.0], gain=torch.ones((), requires_grad=True))
    layer = torch.nn.Linear(1, 1).double()
    with pytest.warns(boed.GradientWarning, match="own tensors"):
        boed.RBFSurrogate(lambda k, t: layer(k[:, None] * t), PRIOR, 8)(1.0, [1.0])


def test_a_likelihood_takes_the_noises_parameters_as_keywords():
    prior = PRIOR | {"sigma": dist.LogNormal(0.0, 0.5)}
    fast = boed.RBFLikelihood(lambda k, t: k[:, None] * t, prior, boed.GaussianNoise("sigma"), 6)
    with pyro.plate("rows", 2):
        fn = fast(torch.tensor([0.75, 1.25]), torch.tensor([2.0]), sigma=torch.tensor([0.5, 3.0]))
    assert [*fn.mean.flatten(), *fn.stddev.flatten()] == pytest.approx([1.5, 2.5, 0.5, 3.0])
    with pytest.raises(ValueError, match="sigma"):
        fast(1.0, [2.0])

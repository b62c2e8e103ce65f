"""Many outputs, outputs that want coordinates of their own, and failures in many dimensions."""

import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed

TIMES = torch.linspace(0, 1, 1500).double()
SHAPES = torch.stack([TIMES, (9 * TIMES).sin(), (-TIMES / 0.002).exp() * 30])  # the last is only a few outputs wide
PRIOR = {"w": dist.Normal(torch.zeros(3), 1.0)}


@pytest.mark.parametrize("correlated", [False, True])
def test_many_outputs_give_the_closed_form(correlated):
    covariance = torch.diag(1 + TIMES) + correlated * (-(TIMES - TIMES[:, None]).abs() * 50).exp()
    noise = boed.GaussianNoise(covariance=covariance) if correlated else boed.GaussianNoise((1 + TIMES).sqrt())
    exact = (torch.eye(3) + SHAPES @ torch.linalg.solve(covariance, SHAPES.T)).logdet() / 2
    fast = boed.Experiment(PRIOR, lambda p, _: p["w"] @ SHAPES, noise).with_surrogate(20)
    assert float(boed.estimate_eig(fast, [0.0], "importance", 512)) == pytest.approx(exact.item(), abs=0.03)
    assert fast([0.0]).shape == (1500,)


def test_ringing_outputs_are_rebuilt_from_a_few_and_saved(tmp_path):
    prior = {"k": dist.LogNormal(0.0, 0.2), "f": dist.Normal(40.0, 2.0)}
    ringing = boed.Experiment(
        prior, lambda p, _: (-p["k"][:, None] * TIMES).exp() * (p["f"][:, None] * TIMES).cos(), boed.GaussianNoise(0.3)
    )
    fast, draws = ringing.with_surrogate(60), ringing.prior.sample(200)
    found = fast.predict(draws, [0.0])
    assert (found - ringing.predict(draws, [0.0])).norm(dim=1).quantile(0.9) < 0.3
    assert len(fast.surrogate.fit(torch.zeros(1))[0].emulator.hyperparameters.columns) < 120
    boed.save_surrogate(fast, tmp_path / "s.npz")
    torch.testing.assert_close(boed.load_surrogate(ringing, tmp_path / "s.npz").predict(draws, [0.0]), found)


def test_rivals_that_differ_only_by_an_offset_are_told_apart():
    shift = (5 * TIMES).cos() / 20
    rivals = {name: (PRIOR, lambda p, _, k=k: p["w"] @ SHAPES / 30 + k * shift) for k, name in enumerate("ab")}
    experiment = boed.Experiment.from_models(rivals, boed.GaussianNoise(1.0))
    direct, fast = (
        boed.estimate_eig(x, [0.0], "reuse_nmc", 2000, "model") for x in (experiment, experiment.with_surrogate(30))
    )
    assert float(direct) > 0.1 and float(fast) == pytest.approx(float(direct), abs=0.04)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.BOEDWarning")
def test_each_hard_output_gets_its_own_coordinates(tmp_path):
    def ridges(p, _):
        return (
            2 * p["x"] @ torch.tensor([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0.5]]).double() / 2
        ).tanh() * torch.tensor([4, 2, 1])

    experiment = boed.Experiment({"x": dist.Normal(torch.zeros(4), 1)}, ridges, boed.GaussianNoise(0.05))
    fast, draws = experiment.with_surrogate(60), experiment.prior.sample(500)
    found = fast.predict(draws, [0.0])
    assert (found - experiment.predict(draws, [0.0])).norm(dim=1).median() < 0.03
    boed.save_surrogate(fast, tmp_path / "s.npz")
    torch.testing.assert_close(boed.load_surrogate(experiment, tmp_path / "s.npz").predict(draws, [0.0]), found)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.SimulationWarning")
def test_the_share_that_fails_is_right_in_eight_dimensions():
    experiment = boed.Experiment(
        {"x": dist.Normal(torch.zeros(8), 1)},
        lambda p, _: p["x"].where(p["x"][:, :1] < 1.5, torch.nan),
        boed.GaussianNoise(2.0),
    )
    draws = experiment.prior.sample(4000)
    predicted = experiment.with_surrogate(150).predict(draws, [0.0]).isnan().any(1)
    assert (predicted != (draws["x"][:, 0] >= 1.5)).double().mean() < 0.025

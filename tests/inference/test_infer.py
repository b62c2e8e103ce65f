import json
import math

import pyro.distributions as dist
import pytest
import scipy.stats
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems

LINEAR = problems.linear_gaussian()
DESIGNS, Y = torch.tensor([[-1.0, 1.0], [0.5, 1.0]]).double(), torch.tensor([[0.2, 1.5], [1.0, 1.9]]).double()
X = torch.stack([torch.ones(4), DESIGNS.flatten()], 1)
COVARIANCE = torch.linalg.inv(torch.eye(2) + X.T @ X / 0.25)


def check_closed_form(posterior):
    draws = torch.stack(list(posterior.samples.values()))
    torch.testing.assert_close(draws.mean(1), COVARIANCE @ X.T @ Y.flatten() / 0.25, atol=0.03, rtol=0)
    torch.testing.assert_close(draws.cov(), COVARIANCE, atol=0.012, rtol=0)


@pytest.mark.parametrize("model", [LINEAR, LINEAR.with_surrogate(30)])
def test_linear_gaussian_closed_form(model):
    posterior = boed.infer(model, DESIGNS, Y)
    check_closed_form(posterior)
    evidence = dist.MultivariateNormal(torch.zeros(4).double(), X @ X.T + 0.25 * torch.eye(4)).log_prob(Y.flatten())
    assert posterior.log_evidence == pytest.approx(float(evidence), abs=0.1)
    assert model.surrogate is None or posterior.num_simulations == 60


def test_the_posterior_is_the_next_prior():
    following = LINEAR.with_surrogate(30).with_prior(boed.infer(LINEAR, DESIGNS[0], Y[0], 4000))
    check_closed_form(boed.infer(following, DESIGNS[1], Y[1]))
    gain = torch.logdet(torch.eye(2) + X.T @ X / 0.25) / 2 - LINEAR.exact_eig(DESIGNS[0])
    for method, options in (("reuse_nmc", {}), ("posterior", {"num_steps": 10})):
        assert float(boed.estimate_eig(following, DESIGNS[1], method, **options)) == pytest.approx(
            float(gain), abs=0.06
        )


def rivals():
    def model(prior):
        return {"a": prior}, lambda params, design: params["a"][:, None] * design

    return boed.Experiment.from_models(
        {"narrow": model(dist.Normal(0, 0.5)), "positive": model(dist.HalfNormal(2.0))}, boed.GaussianNoise(0.5)
    )


def test_model_probabilities_survive_a_file_and_become_the_prior(tmp_path):
    boed.infer(rivals(), [1.0], [1.0]).save(tmp_path / "p.json")
    posterior = boed.Posterior.load(tmp_path / "p.json")
    narrow = scipy.stats.norm.pdf(1, 0, math.sqrt(0.5))
    positive = scipy.stats.skewnorm.pdf(1, 4, scale=math.sqrt(4.25))
    assert posterior.model_probabilities["narrow"] == pytest.approx(narrow / (narrow + positive), abs=0.03)
    draws = rivals().with_prior(posterior).prior.sample(4000)
    assert (draws["model"] == 0).double().mean() == pytest.approx(posterior.model_probabilities["narrow"], abs=0.03)
    assert draws["positive.a"].min() > 0 and draws["narrow.a"].mean() == pytest.approx(0.5, abs=0.04)
    for content, message in (
        ("{", "corrupt"),
        ("[]", "not a"),
        (json.dumps({"format": "pyro-rbf-boed posterior", "format_version": 9}), "version 9"),
    ):
        (tmp_path / "p.json").write_text(content)
        with pytest.raises(boed.FormatError, match=message):
            boed.Posterior.load(tmp_path / "p.json")


def test_simulation_based_calibration():
    problem, ranks = problems.pharmacokinetic(3), []
    for seed in range(40):
        truth = {name: x[0] for name, x in problem.prior.sample(1).items()}
        posterior = boed.infer(problem, [0.5, 4, 20], problem.likelihood(truth, [0.5, 4, 20]).sample(), 200, seed)
        ranks.append([float((posterior.samples[name] < truth[name]).double().mean()) for name in truth])
    assert all(scipy.stats.kstest(column, "uniform").pvalue > 0.005 for column in zip(*ranks))


@pytest.mark.slow
def test_200_simulations_recover_both_peaks():
    problem, y = problems.nonlinear_3d(), torch.tensor([1.5]).double()
    x = problem.prior.sample(4000)  # independent random-walk Metropolis chains

    def score(params):
        return problem.prior.log_prob(params) + problem.likelihood(params, [1.0]).log_prob(y)

    for _ in range(1000):
        trial = {name: value + 0.5 * torch.randn(4000) for name, value in x.items()}
        accept = torch.rand(4000).log() < score(trial) - score(x)
        x = {name: trial[name].where(accept, x[name]) for name in x}
    posterior = boed.infer(problem.with_surrogate(200), [1.0], y, 4000)
    theta3 = posterior.samples["theta3"]
    assert posterior.num_simulations == 200
    assert scipy.stats.ks_2samp(theta3, x["theta3"]).statistic < 0.05
    assert (theta3 < -0.4).sum() > 2 * (theta3.abs() < 0.2).sum()


@pytest.mark.parametrize("y", [[0.0, 30.0], [40.0, 40.0], [1e9, -1e9]])
def test_data_that_nothing_explains_are_refused(y):
    with pytest.raises(boed.UnexplainedDataError, match="units"):
        boed.infer(LINEAR, [1.0, 1.0], y, 200)

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import problems
from pyro_rbf_boed.surrogate import refinement

pytestmark = pytest.mark.filterwarnings("error::pyro_rbf_boed.BOEDWarning")
LINE, FEW = problems.linear_gaussian(num_points=1), {"num_particles": 500}


def same(first, second):
    return all(torch.equal(x, second.posterior.samples[name]) for name, x in first.posterior.samples.items())


def test_the_posterior_and_the_evidence_of_all_the_data():
    campaign, x, y = (
        boed.Campaign(LINE),
        torch.tensor([1.0, -1.0, 3.0, 3.0]).double(),
        torch.tensor([1.0, -0.5, 2.2, 2.9]).double(),
    )
    campaign.tell(x[:1], y[:1])
    campaign.tell(x[1:3, None], y[1:3])
    campaign.tell(3.0, 2.9)  # outside the bounds
    matrix, draws = torch.stack([x**0, x], 1), torch.stack(list(campaign.posterior.samples.values()))
    covariance = torch.linalg.inv(torch.eye(2) + matrix.T @ matrix / 0.25)
    torch.testing.assert_close(draws.mean(1), covariance @ matrix.T @ y / 0.25, atol=0.03, rtol=0)
    torch.testing.assert_close(draws.cov(), covariance, atol=0.012, rtol=0)
    evidence = dist.MultivariateNormal(0 * y, matrix @ matrix.T + 0.25 * torch.eye(4)).log_prob(y)
    assert campaign.posterior.log_evidence == pytest.approx(float(evidence), abs=0.12)
    assert campaign.to_dataframe()["step"].tolist() == [1, 2, 2, 3] and len(campaign.plot().axes) == 4


@pytest.mark.parametrize("noise", [0.5, 1e-4])
def test_a_batch_is_chosen_jointly_however_sharp_the_data(noise):
    campaign = boed.Campaign(problems.linear_gaussian(3, 1, noise), num_particles=1024)
    batch = campaign.ask(3)
    exact = problems.linear_gaussian(3, 3, noise).exact_eig
    assert exact(batch.flatten()) > exact([-1.0, 0.0, 1.0]) - 0.05
    assert campaign.expected_gain == pytest.approx(float(exact(batch.flatten())), abs=0.2)


def test_a_peak_a_thousandth_of_the_range_wide():
    def line(params, design):
        return params["a"][:, None] / (1 + ((design - torch.tensor([0.3137, 0.7])) / 1e-3).square().sum(1, True))

    experiment = boed.Experiment(
        {"a": dist.Normal(0.0, 1.0)}, line, boed.GaussianNoise(0.5), {"u": (0, 1), "v": (0, 1)}
    )
    assert boed.Campaign(experiment, **FEW).ask().tolist() == pytest.approx([0.3137, 0.7], abs=4e-4)


def test_constraints_integers_choices_and_cost():
    def response(params, design):
        return (params["a"] * design[:, 0] * design[:, 1] * (1 + (design[:, 2] == 1)))[:, None]

    bounds = {"dose": (0, 10), "n": boed.Integer(1, 9), "probe": ["a", "b", "c"]}
    experiment = boed.Experiment({"a": dist.Normal(0.0, 1.0)}, response, boed.GaussianNoise(20.0), bounds)
    limit = boed.LinearConstraint({"dose": 1, "n": 1}, upper=8)
    assert boed.Campaign(experiment, constraints=[limit], **FEW).ask().tolist() == pytest.approx([4, 4, 1], abs=0.02)
    thrifty = boed.Campaign(experiment, fixed={"n": 5, "probe": "b"}, cost=lambda design: design[0] + 1e-3, **FEW)
    assert float(thrifty.ask()[0]) == pytest.approx(3.96, abs=0.6)  # log(1 + x²)/x peaks at 1.98
    with pytest.raises(ValueError, match="positive"):
        boed.Campaign(experiment, cost=lambda design: 0.0, **FEW).ask()


@pytest.mark.parametrize(("target", "best"), [("a", 0), ("b", 1), ("total", 2)])
def test_targets_of_a_plain_model_with_candidates(target, best):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
            pyro.deterministic("total", a + b, event_dim=0)
            pyro.sample("y", dist.Normal(a * design[..., 0] + b * design[..., 1], 0.3))

    candidates = torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.7, 0.7], [3.0, -3.0]])
    campaign = boed.Campaign(model, candidates=candidates, target=target)
    assert campaign.ask().tolist() == candidates[best].tolist()
    assert campaign.expected_gain == pytest.approx(math.log(1 + 1 / 0.09) / 2, abs=0.15)


def test_rival_models_are_told_apart():
    def power(n):
        return {"a": dist.Normal(1.0, 0.02)}, lambda params, x: params["a"][:, None] * x**n

    experiment = boed.Experiment.from_models(
        {"line": power(1), "square": power(2)}, boed.GaussianNoise(0.15), {"x": (0, 1)}
    )
    campaign = boed.Campaign(experiment, target="model", candidates=[0.1, 0.5, 0.9], **FEW)
    assert float(campaign.ask()) == 0.5
    campaign.tell([0.5], [[0.25]] * 3)
    assert campaign.posterior.model_probabilities["line"] == pytest.approx(
        1 / (1 + math.exp(3 * 0.0625 / 0.045)), abs=0.005
    )
    assert len(campaign.plot().axes) == 5


def test_twenty_questions_end():
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            secret = pyro.sample("secret", dist.Categorical(torch.ones(8)))
            pyro.sample("y", dist.Bernoulli((secret >= design[..., 0]).float()))

    campaign = boed.Campaign(model, bounds={"threshold": boed.Integer(0, 7)}, **FEW)
    for expected in (4, 6, 5):
        design = campaign.ask()
        assert design.tolist() == [expected] and not campaign.finished
        campaign.tell(design, float(design <= 5))
    assert campaign.posterior.log_evidence == pytest.approx(-math.log(8), abs=0.25)
    with pytest.warns(boed.BOEDWarning, match="add little"):
        campaign.ask()
    assert campaign.finished


@pytest.mark.slow
def test_surprises_warn_and_failures_change_nothing():
    campaign, control = boed.Campaign(LINE, **FEW), boed.Campaign(LINE, **FEW)
    for one in (campaign, control):
        one.tell([1.0], [0.5])
    for y, error in (([math.inf], ValueError), ([[1.0, 2.0]], ValueError), ([1e6], boed.UnexplainedDataError)):
        with pytest.raises(error):
            campaign.tell([1.0], y)
    assert same(campaign, control) and torch.equal(campaign.ask(), control.ask())
    with pytest.warns(boed.DataWarning, match="surprising"):
        campaign.tell([1.0], [5.0])
    campaign.undo()
    assert len(campaign.to_dataframe()) == 1 and same(campaign, control)
    assert float(campaign.posterior.samples["theta0"].mean()) == pytest.approx(2 / 9, abs=0.12)


@pytest.mark.slow
def test_a_surrogate_keeps_to_its_budget_and_a_file_resumes_to_the_same_answer(tmp_path):
    rows, problem = [], problems.michaelis_menten()

    def counted(params, design):
        rows.append(len(design))
        return problem.simulator(params, design)

    counted.deterministic = True
    experiment = boed.Experiment(problem.prior, counted, problem.noise, problem.bounds).with_surrogate(24)
    campaign, truth = boed.Campaign(experiment, 3, **FEW), {"Vmax": 150.0, "K": 60.0}
    for step in (1, 2):
        campaign.tell(design := campaign.ask(), problem.predict(truth, design))
        assert sum(rows) == campaign.num_simulations == 24 * step
    table = campaign.to_dataframe()
    exact = boed.infer(problem, table[["x"]], table[["y"]]).samples
    for name, x in campaign.posterior.samples.items():
        assert abs(x.mean() - exact[name].mean()) < 0.25 * exact[name].std()
    design = campaign.ask()
    campaign.save(tmp_path / "campaign.npz")
    resumed, spent = boed.Campaign.load(tmp_path / "campaign.npz", experiment), sum(rows)
    assert torch.equal(resumed.ask(), design) and sum(rows) == spent
    for one in (campaign, resumed):
        one.tell(design, problem.predict(truth, design))
    assert same(campaign, resumed) and resumed.num_simulations == 72


def test_a_file_is_refused_for_another_model(tmp_path):
    campaign, path = boed.Campaign(LINE, cost=lambda _: 1.0, **FEW), tmp_path / "campaign.npz"
    campaign.tell([1.0], [0.5])
    campaign.save(path)
    with pytest.raises(ValueError, match="cost="):
        boed.Campaign.load(path, LINE)
    for other, message in (
        (problems.linear_gaussian(2, 1, 0.4), "noise has changed"),
        (problems.linear_gaussian(3, 1), "parameters"),
    ):
        with pytest.raises(boed.FormatError, match=message):
            boed.Campaign.load(path, other, cost=lambda _: 1.0)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(boed.FormatError, match="corrupt"):
        boed.Campaign.load(path, LINE)


def test_the_benchmarks_state_their_published_models():
    source = problems.location_finding().predict({"theta": [[0.0, 0.0], [3.0, 4.0]]}, [0.0, 0.0])
    assert float(source) == pytest.approx(math.log(0.1 + 1e4 + 1 / 25.0001))
    ces, params = problems.ces(), {"rho": 0.5, "alpha": [0.5, 0.25, 0.25], "log_u": 0.0}
    assert ces.predict(params, [4, 16, 0, 4, 16, 64]).tolist() == pytest.approx([4 - 16, 0.005 * 65])
    slider, margin = ces.noise(torch.tensor([14.0, 2.0]).double()), 2.0**-22
    y, normal = torch.tensor([0.9, 1 - margin], dtype=torch.float64), dist.Normal(14.0, 2.0)
    expected = [float(normal.log_prob(y[0].logit())) - math.log(0.09), math.log(1 - normal.cdf(y[1].logit()))]
    assert slider.log_prob(y).tolist() == pytest.approx(expected, abs=1e-5)
    assert float((slider.sample((20_000,)) == y[1]).double().mean()) == pytest.approx(math.exp(expected[1]), abs=0.01)


def test_a_plain_model_with_earlier_data_resumes_to_the_same_answer(tmp_path):
    def model(design):
        with pyro.plate_stack("designs", design.shape[:-1]):
            rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
            pyro.sample("pilot", dist.Normal(rate, 0.5), obs=torch.tensor(2.0))
            pyro.sample("y", dist.Normal((-rate * design[..., 0]).exp(), 0.02))

    campaign = boed.Campaign(model, bounds={"time": (0.1, 5)}, log_scale=["time"], **FEW)
    campaign.tell(design := campaign.ask(), (-2 * design).exp())
    campaign.save(tmp_path / "campaign.npz")
    design = boed.Campaign.load(tmp_path / "campaign.npz", model).ask()
    assert torch.equal(design, campaign.ask()) and float(design) == pytest.approx(0.5, abs=0.1)  # one lifetime


def test_a_peak_at_the_end_of_a_thin_ridge_is_found():
    """Tempering runs off to ρ = 1 and a huge u, which explains none of these data."""
    ces, truth = problems.ces(), {"rho": 0.0063, "alpha": [0.0324, 0.0384, 0.9292], "log_u": -5.14}
    designs = [
        [0, 49.4, 89.5, 0.22, 47.9, 88],
        [85, 0.33, 100, 85.3, 0, 100],
        [99.2, 44, 1.34, 100, 44.6, 0],
        [0, 0, 100, 2.36, 1.52, 100],
        [99.4, 45.7, 100, 100, 1.04, 99.7],
    ]
    found = boed.infer(ces, designs, ces.likelihood(truth, designs).sample(), 500).samples
    assert [float(found[x].median()) for x in ("rho", "log_u")] == pytest.approx([0.0063, -5.14], rel=0.3)


def test_a_long_campaign_keeps_the_nodes_nearest_to_its_posterior(monkeypatch):
    monkeypatch.setattr(refinement, "_CAPACITY", 30)
    problem = problems.huan_marzouk()
    campaign = boed.Campaign(problem, budget=24, **FEW)
    for d in (1.0, 0.6, 0.8):
        campaign.tell([d], problem.predict({"theta": 0.5}, [d]))
    ((learner,),) = campaign._refinement.fits
    assert (campaign.num_simulations, learner.nodes.points.size) == (72, 30)
    assert (learner.nodes.points.params["theta"] - 0.5).abs().median() < 0.05
    assert float(campaign.posterior.samples["theta"].mean()) == pytest.approx(0.5, abs=0.003)

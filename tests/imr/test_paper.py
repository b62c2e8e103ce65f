import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SimulationWarning")


@pytest.mark.parametrize("law", imr.PAPER_LAWS)
@pytest.mark.parametrize("weber", [833, 111])
def test_direct_eig_matches_the_reference(reference, law, weber):
    row = reference("imr_eig").query("laws == @law and We == @weber").iloc[0]
    eig = boed.estimate_eig(imr.experiment(law), [row.We, row.Req], "reuse_nmc")
    assert float(eig) == pytest.approx(row.lower, abs=0.08)
    assert eig.num_simulations == 5000


def test_five_laws_from_500_simulations(reference):
    row = reference("imr_eig").query("laws == 'all' and We == 111").iloc[0]
    experiment, design = imr.experiment(), [row.We, row.Req]
    fast = experiment.with_surrogate(500)
    direct, cheap = (boed.estimate_eig(model, design, "reuse_nmc", 25_000) for model in (experiment, fast))
    assert float(direct) == pytest.approx(row.lower, abs=0.08)
    assert float(cheap) == pytest.approx(float(direct), abs=0.05)
    assert cheap.num_simulations == 500
    shares = fast.surrogate.report(design).simulations
    assert shares["sls"] > 1.5 * shares["lkv"]
    which = boed.estimate_eig(fast, design, "reuse_nmc", 10_000, target="model")
    assert float(which) == pytest.approx(row.law_only, abs=0.05)


@pytest.mark.parametrize(("law", "design"), [("nhkv", [150, 0.16]), ("lkv", [600, 0.22])])
def test_one_law_from_40_simulations(law, design):
    experiment = imr.experiment(law)
    direct, cheap = (
        boed.estimate_eig(x, design, "reuse_nmc", seed=3) for x in (experiment, experiment.with_surrogate(40, seed=3))
    )
    assert float(cheap) == pytest.approx(float(direct), abs=0.02)


def test_a_starved_surrogate_warns_and_its_certificate_holds(reference):
    starved = imr.experiment("sls").with_surrogate(50, scheme="paper")
    with pytest.warns(boed.SurrogateWarning, match="may be off"):
        optimistic = boed.estimate_eig(starved, [111, 0.25], "reuse_nmc")
    truth = reference("imr_eig").query("laws == 'sls' and We == 111").iloc[0]
    assert boed.certify_eig(starved, [111, 0.25]).value < truth.lower < truth.upper < optimistic.value


def test_one_surrogate_spans_the_designs_and_is_differentiable_in_them():
    experiment = imr.experiment("nhkv")
    fast = experiment.with_surrogate(600, across_designs=True)
    designs = torch.tensor([[200.0, 0.17], [900.0, 0.27]]).double()
    cheap = boed.estimate_eig(fast, designs, "reuse_nmc", 2000)
    torch.testing.assert_close(
        cheap.value, boed.estimate_eig(experiment, designs, "reuse_nmc", 2000).value, atol=0.03, rtol=0
    )
    assert cheap.num_simulations == 600
    gel = {"G": 15e3, "mu": 0.2}
    assert torch.autograd.gradcheck(lambda d: fast.predict(gel, d)[:12], designs[0].requires_grad_(), atol=1e-4)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SurrogateWarning")
def test_an_ordinary_camera_is_ranked_past_the_cap():
    lab = imr.Lab(laws=["nhkv"], r_max_um=(150, 600), stretch=7.0, frame_rate=2e6, frames=160, noise_um=3.0)
    eig = boed.estimate_eig(lab.experiment().with_surrogate(100), [[300], [600]], num_samples=2000)
    assert eig.method == "importance" and (eig.upper - eig.lower < 0.15).all()
    assert float(eig.value[0]) == pytest.approx(10.15, abs=0.1)
    assert float(eig.value[1] - eig.value[0]) == pytest.approx(0.3, abs=0.15)


def test_a_users_law_goes_through_the_surrogate_and_the_search():
    law = imr.StressLaw("mine", lambda stretch, rate, eta: -4 * eta * rate, prior={"eta": dist.LogNormal(-1.5, 0.2)})
    fast = imr.experiment([law, "neo_hookean"]).with_surrogate(40)
    best = boed.optimize_design(fast, 3, method="reuse_nmc", num_samples=3000)
    direct = boed.estimate_eig(imr.experiment([law, "neo_hookean"]), best.design, "reuse_nmc", 3000)
    assert float(best.eig) == pytest.approx(float(direct), abs=0.05)

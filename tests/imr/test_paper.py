import pyro.distributions as dist
import pytest

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

pytestmark = pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.SimulationWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("law", "weber"), [("nhkv", 833), ("qkv", 111)])  # benchmarks/test_bubbles.py has the rest
def test_direct_eig_matches_the_reference(reference, law, weber):
    row = reference("imr_eig").query("laws == @law and We == @weber").iloc[0]
    eig = boed.estimate_eig(imr.experiment(law), [row.We, row.Req], "reuse_nmc")
    assert float(eig) == pytest.approx(row.lower, abs=0.08)
    assert eig.num_simulations == 5000


@pytest.mark.slow
def test_a_starved_surrogate_warns_and_its_certificate_holds(reference):
    starved = imr.experiment("sls").with_surrogate(50, scheme="paper")
    with pytest.warns(boed.SurrogateWarning, match="may be off"):
        optimistic = boed.estimate_eig(starved, [111, 0.25], "reuse_nmc")
    truth = reference("imr_eig").query("laws == 'sls' and We == 111").iloc[0]
    assert boed.certify_eig(starved, [111, 0.25]).value < truth.lower < truth.upper < optimistic.value


@pytest.mark.slow
def test_a_users_law_goes_through_the_surrogate_and_the_search():
    law = imr.StressLaw("mine", lambda stretch, rate, eta: -4 * eta * rate, prior={"eta": dist.LogNormal(-1.5, 0.2)})
    fast = imr.experiment([law, "neo_hookean"]).with_surrogate(40)
    best = boed.optimize_design(fast, 3, method="reuse_nmc", num_samples=3000)
    direct = boed.estimate_eig(imr.experiment([law, "neo_hookean"]), best.design, "reuse_nmc", 3000)
    assert float(best.eig) == pytest.approx(float(direct), abs=0.05)

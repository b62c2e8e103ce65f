import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed._utils import memory as limits

HUGE, WIDE = 10**9, 10**6


@pytest.fixture(autouse=True)
def container(tmp_path, monkeypatch):
    """A job's control group of 2 GB, above the process's own, which has no limit."""
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "memory.max").write_text("2000000000\n")
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")


def experiment(outputs, runs):
    def simulator(k, d):
        runs.append(k)
        return np.full(outputs, k * d)

    return boed.Experiment({"k": dist.Uniform(0, 1)}, simulator, boed.GaussianNoise(1), {"d": (0, 1)}, vectorized=False)


def wide_model(design):
    with pyro.plate_stack("designs", design.shape[:-1]):
        k = pyro.sample("k", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(k[..., None] * torch.ones(WIDE), 1.0).to_event(1))


@pytest.mark.parametrize(
    "call",
    [
        lambda e: boed.estimate_eig(e, [1.0], num_samples=HUGE),
        lambda e: boed.estimate_eig(e, [1.0], "nmc", num_inner=HUGE),
        lambda e: boed.estimate_eig(e, [1.0], "posterior", batch_size=HUGE),
        lambda e: boed.estimate_eig(e, [1.0], num_nuisance=HUGE),
        lambda e: boed.estimate_eig(wide_model, [1.0]),
        lambda e: boed.reuse_nmc_eig(e, [1.0], "y", N=HUGE),
        lambda e: boed.certify_eig(e.with_surrogate(8), [1.0], HUGE),
        lambda e: boed.compare_estimators(e.with_surrogate(8), [1.0], num_samples=HUGE),
        lambda e: boed.optimize_design(e, budget=20, num_samples=HUGE),
        lambda e: boed.optimize_design(e, budget=HUGE),
        lambda e: boed.optimize_design(e, HUGE, strategy="random"),
        lambda e: boed.ascend_design(e, batch_size=WIDE),
        lambda e: boed.infer(e, [1.0], [0.5], HUGE),
        lambda e: boed.Campaign(e, budget=20, num_particles=HUGE),
        lambda e: boed.Campaign(e, budget=20).ask(HUGE),
        lambda e: boed.forecast(e, [1.0], num_samples=HUGE),
        lambda e: boed.write_plan(e, [[1.0]], "never.csv", HUGE),
        lambda e: boed.GaussianPosterior(e, [1.0], num_pilot=HUGE),
        lambda e: boed.LocalRBF(torch.rand(50_000, 2), torch.rand(50_000), neighbors=50_000),
        lambda e: e.prior.sample(HUGE),
        lambda e: imr.simulate("newtonian", {"mu": torch.ones(1).double().expand(HUGE)}, [800, 0.2]),
        lambda e: imr.fit_traces(imr.read_traces(imr.EXAMPLE), "nhkv", num_samples=HUGE),
    ],
)
def test_work_that_cannot_fit_is_refused_before_any_simulation(call):
    with pytest.raises(MemoryError, match=r"would need .* container or job may use 2\.0 GB"):
        call(experiment(1, runs := []))
    assert not runs


@pytest.mark.parametrize(
    "call",
    [
        lambda e: boed.estimate_eig(e, [1.0]),
        lambda e: boed.estimate_eig(e.with_surrogate(12), [1.0]),
        lambda e: boed.optimize_design(e, budget=20),
        lambda e: boed.infer(e.with_surrogate(12), [1.0], np.zeros(WIDE)),
        lambda e: e.predict(e.prior.sample(1000), [1.0]),
    ],
)
def test_one_simulation_counts_the_outputs(call):
    with pytest.raises(MemoryError, match="1,000,000 outputs would need"):
        call(experiment(WIDE, runs := []))
    assert len(runs) == 1

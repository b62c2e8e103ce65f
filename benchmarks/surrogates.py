"""EIG error against simulations: the paper's scheme, ours, a global RBF and a GPyTorch GP."""

import gpytorch
import numpy as np
import pandas as pd
import torch
from common import eig, quiet, show
from scipy.interpolate import RBFInterpolator

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr
from pyro_rbf_boed.rbf.nodes import spread


class GP(gpytorch.models.ExactGP):
    """One ARD Matérn 5/2 kernel, shared by all the outputs."""

    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=x.shape[1]))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))


def gaussian_process(x, y):
    mean, std = y.mean(0), y.std(0)
    targets = ((y - mean) / std).T
    gp = GP(x, targets[0]).double()
    optimiser = torch.optim.Adam(gp.parameters(), 0.1)
    for _ in range(150):
        optimiser.zero_grad()
        (-gp.likelihood(gp(x)).log_prob(targets).mean()).backward()
        optimiser.step()
    weights = gp.likelihood(gp(x)).lazy_covariance_matrix.solve(targets.T).detach()
    return lambda points: mean + std * (gp.kernel(points, x).to_dense().detach() @ weights)


def peer(experiment, design, count, seed, fit):
    """The peers get spread nodes too, in standardised parameters with G1 on a log scale."""

    def raw(params):
        return torch.stack([x.log() if name == "G1" else x for name, x in params.items()], 1)

    torch.manual_seed(seed + 1000)
    pool = experiment.prior.sample(4000)
    centre, scale = raw(pool).mean(0), raw(pool).std(0)
    rows = spread((raw(pool) - centre) / scale, count, torch.empty(0))
    nodes = {name: x[rows] for name, x in pool.items()}
    outputs = experiment.predict(nodes, design)
    good = outputs.isfinite().all(1)
    predict = fit(((raw(nodes) - centre) / scale)[good], outputs[good])
    return boed.Experiment(experiment.prior, lambda p, _: predict((raw(p) - centre) / scale), experiment.noise)


SCHEMES = {
    "paper": lambda e, d, n, seed: e.with_surrogate(n, scheme="paper", seed=seed),
    "global RBF": lambda *args: peer(*args, lambda x, y: RBFInterpolator(x, y, kernel="cubic", degree=2)),
    "GP": lambda *args: peer(*args, gaussian_process),
    "ours": lambda e, d, n, seed: e.with_surrogate(n, seed=seed),
}

if __name__ == "__main__":
    quiet()
    for law, design in (("nhkv", (700, 0.2)), ("sls", (150, 0.22))):
        experiment = imr.experiment(law)
        direct, table = eig(experiment, design), {}
        for count in (25, 50, 100, 200):
            table[count] = {
                name: np.mean([abs(eig(make(experiment, design, count, seed), design) - direct) for seed in (7, 8)])
                for name, make in SCHEMES.items()
            }
        show(f"{law} at {design}: mean |EIG error| in nats over two seeds", pd.DataFrame(table).T, index=True)

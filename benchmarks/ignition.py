"""A black box that we did not write: hydrogen igniting in Cantera, with eight uncertain rates.

A shock tube gives the time to ignition and the peaks of three radicals, each to 5%. The priors are made up.
"""

import functools

import cantera as ct
import numpy as np
import pyro.distributions as dist

import pyro_rbf_boed as boed

REACTIONS = (
    "H + O2 <=> O + OH",
    "H2 + O <=> H + OH",
    "H2 + OH <=> H + H2O",
    "H + O2 + AR <=> HO2 + AR",
    "H + HO2 <=> 2 OH",
    "H + HO2 <=> H2 + O2",
    "H + H2O2 <=> H2 + HO2",
    "2 OH (+M) <=> H2O2 (+M)",
)
DESIGNS = ([950, 0.8], [1040, 0.55], [1150, 1.5])


@functools.cache
def mixture():
    gas = ct.Solution("h2o2.yaml")
    return gas, [gas.reaction_equations().index(x) for x in REACTIONS]


def run(factors, kelvin, richness):
    """The logs of the time to rise by 400 K, and of the largest fractions of HO2, H2O2 and H up to then."""
    gas, indices = mixture()
    for index, factor in zip(indices, factors.values()):
        gas.set_multiplier(factor, index)
    gas.TPX = kelvin, ct.one_atm, {"H2": 2 * richness, "O2": 1, "AR": 7}
    network, history = ct.ReactorNet([ct.IdealGasConstPressureReactor(gas, clone=False)]), []
    while kelvin + 450 > gas.T:
        history.append((gas.T, network.time, *gas["HO2", "H2O2", "H"].X))
        network.step()
    temperature, *others = np.maximum.accumulate(history).T
    return np.log([np.interp(kelvin + 400, temperature, x) for x in others])


def experiment():
    prior = {f"k{index}": dist.LogNormal(0.0, 0.3) for index in range(len(REACTIONS))}
    bounds = {"kelvin": (850, 1200), "richness": (0.5, 2.0)}
    return boed.Experiment(prior, run, boed.GaussianNoise(0.05), bounds, vectorized=False)

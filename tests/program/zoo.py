"""Small Pyro models in ordinary idioms, each with an EIG from a closed form, enumeration or quadrature.

A model gets its simulator from ``wrap(function, prior)``, which returns the function or a surrogate of it.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from scipy.special import entr, expit

import pyro_rbf_boed as boed

GRID = np.linspace(-7, 7, 1401)
WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()
STANDARD = {"x": dist.Normal(0.0, 1.0)}
ZOO = {}


@dataclass
class Case:
    build: object
    exact: float
    refused: set
    """The methods that must say no. Every other must answer."""
    curved: bool
    """Whether the posterior is far from Gaussian, so that a briefly trained bound may be loose."""
    design: object
    options: dict = field(default_factory=dict)

    @cached_property
    def fast(self):
        """The methods share one surrogate, as they do when a user compares them."""
        return self.build(lambda f, prior: boed.RBFSurrogate(f, prior, 30))

    def estimate(self, method, surrogate, **options):
        model = self.fast if surrogate else self.build(lambda f, prior: f)
        return boed.estimate_eig(model, self.design, method, **self.options, **options)

    def faults(self, eig, warnings):
        """What is wrong with an estimate. On a curved posterior a fitted density may be loose, on its own side."""
        slack, error = 0.02 + 3.5 * float(eig.stderr), float(eig) - self.exact
        approximate = self.curved and eig.method not in ("reuse_nmc", "importance", "nmc", "vnmc")
        excused = approximate and (eig.bound != "neither" or warnings)
        checks = {
            "the bounds miss": eig.lower - slack < self.exact < eig.upper + slack,
            "the value is off": abs(error) < (0.4 if excused else slack + 0.03 * (eig.bound == "neither")),
            "the error is wide": eig.stderr < 0.1,
            "a false alarm": approximate or not warnings,
        }
        found = f"{eig} for {self.exact:.3f} {warnings}"
        return [f"{fault}: {found}" for fault, passed in checks.items() if not passed]


def case(exact, refused="", curved=False, design=(1.0,), **options):
    def register(build):
        ZOO[build.__name__] = Case(build, exact, set(refused.split()), curved, torch.tensor(design), options)

    return register


def information(table, weights=WEIGHTS):
    """Of a table of probabilities [parameter, outcome]."""
    return entr(weights @ table).sum() - weights @ entr(table).sum(1)


def gaussian(*ratios):
    return math.log1p(sum(ratios)) / 2


def gain(x, design):
    return x * design[..., 0]


def designs(design, **options):
    return pyro.plate_stack("designs", design.shape[:-1], **options)


def one_parameter(observe, function=gain):
    """x ~ N(0, 1), and then whatever ``observe`` does with x and the simulator's output."""

    def build(wrap):
        simulate = wrap(function, STANDARD)

        def model(design):
            with designs(design):
                x = pyro.sample("x", STANDARD["x"])
                observe(x, simulate(x, design), design)

        return model

    build.__name__ = observe.__name__
    return build


def through(function):
    return lambda observe: one_parameter(observe, function)


@case(gaussian(1), design=(1.0, 0.0), observation_labels=["on", "off"])
@one_parameter
def masked_sensor(x, mean, design):
    for i, (name, sd) in enumerate((("on", 1.0), ("off", 0.1))):
        with pyro.poutine.mask(mask=design[..., i] > 0.5):
            pyro.sample(name, dist.Normal(mean, sd))


@case(gaussian(1, 4))
@one_parameter
def masked_elements(x, mean, design):
    fn = dist.Normal(mean[..., None], torch.tensor([1.0, 0.01, 0.5]))
    pyro.sample("y", fn.mask(torch.tensor([True, False, True])).to_event(1))


@case(gaussian(1, 1), observation_labels=["first", "second"])
@one_parameter
def dependent_observations(x, mean, design):
    pyro.sample("second", dist.Normal(2 * pyro.sample("first", dist.Normal(x, 1.0)) + mean, 1.0))


@case(gaussian(1, 1, 1))
@one_parameter
def plate_of_repeats(x, mean, design):
    with pyro.plate("repeats", 3):
        pyro.sample("y", dist.Normal(mean, 1.0))


@case(gaussian(4 / 5))
@one_parameter
def earlier_data(x, mean, design):
    pyro.sample("earlier", dist.Normal(x, 0.5), obs=torch.tensor(1.5))
    pyro.sample("y", dist.Normal(mean, 0.5))


@case(gaussian(4 / 5))
@one_parameter
def scaled_earlier_data_in_a_plate(x, mean, design):
    with pyro.plate("shots", 2), pyro.poutine.scale(scale=2.0):
        pyro.sample("earlier", dist.Normal(x, 1.0), obs=torch.tensor([0.3, -0.9]).reshape(2, *[1] * x.dim()))
    pyro.sample("y", dist.Normal(mean, 0.5))


@case(gaussian(1))
@one_parameter
def derived_sites(x, mean, design):
    pyro.sample("positive", dist.Delta((x > 0).float()))
    pyro.sample("y", dist.Normal(pyro.deterministic("mean", mean), 1.0))


_EDGES = np.linspace(-12, 12, 1201)
_READINGS = np.diff(stats.norm.cdf(_EDGES, GRID[:, None], 1.0))
_SIGNS = np.stack([WEIGHTS * side for side in (np.heaviside(GRID.round(9), 0.5), np.heaviside(-GRID.round(9), 0.5))])


@case(
    information(2 * _SIGNS @ _READINGS, np.full(2, 0.5)),
    "importance nmc marginal vnmc fisher laplace",
    True,
    target="positive",
)
@one_parameter
def discrete_prediction(x, mean, design):
    pyro.deterministic("positive", x > 0)
    pyro.sample("y", dist.Normal(mean, 1.0))


@case(-math.log(1 - 0.8 / 2) / 2, "importance nmc marginal vnmc laplace", True, target="forecast")
@one_parameter
def continuous_prediction(x, mean, design):
    pyro.deterministic("forecast", (0.3 * (x + pyro.sample("u", dist.Normal(0.0, 1.0)))).exp())
    pyro.sample("y", dist.Normal(mean, 0.5))


@case(-math.log(1 - 0.8 / 2) / 2, "nmc marginal vnmc laplace", target="future")
@one_parameter
def target_downstream_of_a_nuisance(x, mean, design):
    pyro.sample("future", dist.Normal(x, 1.0))
    pyro.sample("y", dist.Normal(mean, 0.5))


class Floored(dist.Normal):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape).clamp(min=0)

    def log_prob(self, value):
        return torch.where(value <= 0, torch.special.log_ndtr(-self.loc / self.scale), super().log_prob(value))


_CENSORED = np.diff(stats.norm.cdf(np.r_[-np.inf, np.linspace(0, 10, 1001)], GRID[:, None] - 0.5, 0.5))


@case(information(_CENSORED), "marginal marginal_likelihood", True)
@one_parameter
def censored(x, mean, design):
    pyro.sample("y", Floored(mean - 0.5, 0.5))


class Bare(dist.Distribution):
    """No shapes, no support, and no torch base class."""

    def __init__(self, loc):
        self.loc = loc

    def sample(self):
        return self.loc.detach() + torch.randn_like(self.loc)

    def log_prob(self, value):
        return -((value - self.loc) ** 2) / 2 - math.log(2 * math.pi) / 2


@case(gaussian(1))
@one_parameter
def bare_distribution(x, mean, design):
    pyro.sample("y", Bare(mean))


@case(gaussian(1), "auto reuse_nmc importance nmc marginal vnmc fisher laplace", target="x")
@one_parameter
def implicit_likelihood(x, mean, design):
    pyro.deterministic("y", mean + pyro.sample("noise", dist.Normal(0.0, 1.0)))


_BOX = (stats.norm.cdf(_EDGES + 1) - stats.norm.cdf(_EDGES - 1)) / 2


@case(entr(_BOX).sum() * 0.02 - math.log(2), "fisher laplace", True)
@one_parameter
def bounded_noise(x, mean, design):
    pyro.sample("y", dist.Uniform(mean - 1, mean + 1))


def _rate(x, design):
    return 20 * torch.exp(-gain(x, design).exp())


@case(information(stats.poisson.pmf(np.arange(80), 20 * np.exp(-np.exp(GRID))[:, None])), "", True)
@through(_rate)
def counts(x, rate, design):
    pyro.sample("y", dist.Poisson(rate))


def _chance(x, design):
    return torch.sigmoid(3 * gain(x, design))


@case(information(stats.binom.pmf(np.arange(6), 5, expit(3 * GRID)[:, None])), "", True)
@through(_chance)
def successes(x, chance, design):
    pyro.sample("y", dist.Binomial(5, chance))


@case(gaussian(4), "", True)
@through(lambda x, design: torch.exp(gain(x, design)))
def multiplicative_noise(x, mean, design):
    pyro.sample("y", dist.LogNormal(mean.log(), 0.5))


_ODDS = np.array([0.2 * stats.norm.pdf(1, 0, 1), 0.8 * stats.norm.pdf(1, 2, 1)])
_ODDS = _ODDS / _ODDS.sum()


@case(information(np.diff(stats.norm.cdf(_EDGES, [[0], [2]], 1)), _ODDS), "fisher laplace", True)
def conditioned_discrete_latent(wrap):
    prior = {"x": dist.Bernoulli(0.8)}
    simulate = wrap(gain, {"x": dist.Uniform(-0.5, 1.5)})

    def model(design):
        with designs(design):
            x = pyro.sample("x", prior["x"])
            pyro.sample("earlier", dist.Normal(2 * x, 1.0))
            pyro.sample("y", dist.Normal(2 * simulate(x, design), 1.0))

    return pyro.condition(model, {"earlier": torch.tensor(1.0)})


@case(gaussian(1, 4), design=((0,), (1,)), observation_labels="y")
def matrix_of_indices(wrap):
    def pick(x, design):
        return x[..., None] * torch.tensor([1.0, 2.0])[design[..., 0]]

    simulate = wrap(pick, STANDARD)
    simulate.design_dims = 2

    def model(design):
        with pyro.plate_stack("designs", design.shape[:-2], rightmost_dim=-2):
            x = pyro.sample("x", STANDARD["x"])
            with pyro.plate("rows", 2, dim=-1):
                pyro.sample("y", dist.Normal(simulate(x[..., 0], design), 1.0))

    return model


_SIGMAS = np.array([0.3, 1.0])
_UNKNOWN = np.diff(stats.norm.cdf(_EDGES, GRID[:, None], _SIGMAS[:, None, None]), axis=-1).reshape(2 * len(GRID), -1)


@case(information(_UNKNOWN, np.tile(WEIGHTS, 2) / 2), "laplace", True)
def unknown_noise(wrap):
    def noise(mean, loud):
        return dist.Normal(mean, 0.3 + 0.7 * loud)

    prior = {"x": stats.norm(), "loud": stats.bernoulli(0.5)}
    experiment = boed.Experiment(prior, lambda params, design: gain(params["x"], design), noise)
    return experiment if wrap(gain, STANDARD) is gain else experiment.with_surrogate(30)

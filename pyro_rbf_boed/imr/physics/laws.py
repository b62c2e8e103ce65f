"""Constitutive laws of the gel, each given by its stress integral in the Keller–Miksis equation."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

from ..._utils.tensors import check_choice
from ...distributions.priors import Priors
from .ops import Real, pointwise


@dataclass(frozen=True, eq=False)
class StressLaw:
    """A material, given by its stress integral S in pascals.

    ``stress(stretch, rate, *parameters)`` gets λ = R/Req, the strain rate Ṙ/R in 1/s, and the law's
    parameters in SI, which take their names from its signature. With a ``relaxation_time(*parameters)``
    of τ seconds, S obeys ``τ·dS/dt + S = stress``; without, ``S = stress``. Write both in arithmetic and
    ``imr.exp``, ``imr.log``, ``imr.sqrt`` and ``imr.tanh``, and the law runs on both engines.

    ``prior`` is the default for ``imr.experiment``. ``signed`` names the parameters that may be negative.
    A parameter called ``mu`` is also the viscosity that heats the medium.

    >>> StressLaw("honey", lambda stretch, rate, mu: -4 * mu * rate).parameter_names
    ('mu',)
    """

    name: str
    stress: Callable[..., Real]
    relaxation_time: Callable[..., Real] | None = None
    prior: Priors = field(default_factory=dict)
    signed: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.parameter_names:
            raise ValueError(f"The stress of {self.name!r} must take (stretch, rate, parameter, ...).")

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The arguments of ``stress`` after the stretch and the rate."""
        return tuple(inspect.signature(self.stress).parameters)[2:]

    @property
    def is_built_in(self) -> bool:
        """Whether this law is one of ``LAWS``, or a copy of one."""
        return self.name in LAWS and vars(self) == vars(LAWS[self.name])


@pointwise
def newtonian(stretch: Real, rate: Real, mu: Real) -> Real:
    """A fluid of viscosity μ."""
    return -4 * mu * rate


@pointwise
def neo_hookean(stretch: Real, rate: Real, G: Real) -> Real:
    """A rubber of shear modulus G."""
    i = 1 / stretch
    return -G / 2 * (5 - 4 * i - i**4)


@pointwise
def lkv(stretch: Real, rate: Real, G: Real, mu: Real) -> Real:
    """Linear Kelvin–Voigt."""
    return newtonian(stretch, rate, mu) - 4 / 3 * G * (1 - 1 / stretch**3)


@pointwise
def nhkv(stretch: Real, rate: Real, G: Real, mu: Real) -> Real:
    """Neo-Hookean Kelvin–Voigt."""
    return newtonian(stretch, rate, mu) + neo_hookean(stretch, rate, G)


@pointwise
def qkv(stretch: Real, rate: Real, G: Real, mu: Real, alpha: Real) -> Real:
    """Quadratic Kelvin–Voigt: stiffens with strain for α > 0 and softens for α < 0."""
    i = 1 / stretch
    stiffening = 177 / 20 + i**8 / 4 + 2 / 5 * i**5 - 3 / 2 * i**4 + 2 * i**2 - 6 * i - 4 * stretch
    return nhkv(stretch, rate, G, mu) + alpha * G * stiffening


@pointwise
def maxwell_time(G: Real, mu: Real, G1: Real) -> Real:
    """Relaxation time of a dashpot μ behind a spring G1."""
    return mu / G1


@pointwise
def sls(stretch: Real, rate: Real, G: Real, mu: Real, G1: Real) -> Real:
    """Standard linear solid."""
    return lkv(stretch, rate, G, mu) - 4 * maxwell_time(G, mu, G1) * G * rate


@pointwise
def sns(stretch: Real, rate: Real, G: Real, mu: Real, G1: Real) -> Real:
    """Standard nonlinear solid."""
    i = 1 / stretch
    # The paper's quotient is 0/0 at λ = 1; this is the same with the common factor 1 − 1/λ cancelled.
    factor = 3 / (14 * (1 + i + i * i)) + (17 * i - 4 * i**4) / 14
    return nhkv(stretch, rate, G, mu) - 4 * maxwell_time(G, mu, G1) * G * rate * factor


LAWS = {
    law.name: law
    for law in (
        StressLaw("lkv", lkv),
        StressLaw("nhkv", nhkv),
        StressLaw("qkv", qkv, signed=("alpha",)),
        StressLaw("sls", sls, maxwell_time),
        StressLaw("sns", sns, maxwell_time),
        StressLaw("newtonian", newtonian),
        StressLaw("neo_hookean", neo_hookean),
    )
}
"""The built-in stress laws, by name."""

PAPER_LAWS = ("lkv", "nhkv", "qkv", "sls", "sns")
UNITS = {"G": "Pa", "G1": "Pa", "mu": "Pa·s"}


def get_law(law: str | StressLaw) -> StressLaw:
    """The law itself, or the built-in law of that name."""
    if isinstance(law, StressLaw):
        return law
    check_choice("law", str(law).lower(), LAWS)
    return LAWS[law.lower()]

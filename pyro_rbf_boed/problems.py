"""Benchmark problems whose EIG is known, or has been published."""

from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor

from ._utils.tensors import Labelled, Params, as_float64, check_count
from .distributions.censored import CensoredLogitNormal
from .distributions.mixture_noise import GaussianMixtureNoise
from .distributions.noise import GaussianNoise
from .experiment.experiment import Experiment

NONLINEAR_3D_EIG = (1.825, 1.992, 2.130, 2.108, 2.099, 2.100, 2.113, 2.134, 2.164, 2.201, 2.244)
"""The reference EIG of ``nonlinear_3d`` in nats at d = 0, 0.1, …, 1, by quadrature."""
HUAN_MARZOUK_EIG = (3.008, 3.117, 3.242, 3.196, 3.173, 3.171, 3.188, 3.221, 3.265, 3.318, 3.377)
"""The reference EIG of ``huan_marzouk`` in nats at d = 0, 0.1, …, 1, by quadrature."""
PHARMACOKINETIC_DESIGN = (
    *(0.185, 0.439, 0.692, 0.942, 1.216, 4.513, 4.764, 5.015),
    *(5.890, 12.769, 20.566, 22.067, 23.248, 23.498, 23.949),
)
"""The 15 sampling times for ``pharmacokinetic``, in hours, that Overstall and Woods published."""


def _normal(loc: float, scale: float) -> dist.Normal:
    return dist.Normal(as_float64(loc), as_float64(scale))


def _bump(cubed: Tensor, linear: Tensor, d: Tensor) -> Tensor:
    return cubed[:, None] ** 3 * d**2 + linear[:, None] * torch.exp(-(0.2 - d).abs())


def _nonlinear_3d(params: Params, d: Tensor) -> Tensor:
    return _bump(params["theta1"], params["theta2"], d) + params["theta3"].abs()[:, None] * (2 * d).sqrt()


def nonlinear_3d() -> Experiment:
    """The three-parameter nonlinear test problem of Chu, Estrada and Bryngelson.

    y = θ₁³d² + θ₂·exp(−|0.2 − d|) + √(2θ₃²d) + ε, with normal priors and d in [0, 1]. The noise ε is an equal mixture
    of N(0.1, 0.05²) and N(−0.1, 0.05²).
    """
    prior = {"theta1": _normal(0.5, 0.3), "theta2": _normal(0.3, 0.7), "theta3": _normal(0.5, 0.8)}
    return Experiment(prior, _nonlinear_3d, GaussianMixtureNoise([0.5, 0.5], [0.1, -0.1], 0.05), {"d": (0, 1)})


def _huan_marzouk(params: Params, d: Tensor) -> Tensor:
    return _bump(params["theta"], params["theta"], d)


def huan_marzouk() -> Experiment:
    """The one-parameter nonlinear test problem of Huan and Marzouk (2013).

    y = θ³d² + θ·exp(−|0.2 − d|) + N(0, 0.01²), with θ ~ U(0, 1) and d in [0, 1].
    """
    return Experiment({"theta": dist.Uniform(0.0, 1.0)}, _huan_marzouk, GaussianNoise(0.01), {"d": (0, 1)})


@dataclass(frozen=True)
class _Polynomial:
    num_parameters: int
    deterministic = True

    def matrix(self, design: Tensor) -> Tensor:
        return design[..., None] ** torch.arange(self.num_parameters)

    def __call__(self, params: Params, design: Tensor) -> Tensor:
        return (self.matrix(design) @ torch.stack(list(params.values()), 1)[..., None])[..., 0]


class LinearGaussian(Experiment):
    """Polynomial regression, y = Xθ + N(0, σ²I) with Xᵢⱼ = xᵢʲ and θ ~ N(0, I). A design is the points x."""

    def __init__(self, num_parameters: int, num_points: int, noise_scale: float) -> None:
        check_count("num_parameters", num_parameters)
        check_count("num_points", num_points)
        self.polynomial, self.noise_scale = _Polynomial(num_parameters), noise_scale
        prior = {f"theta{j}": _normal(0.0, 1.0) for j in range(num_parameters)}
        bounds = {f"x{i}": (-1, 1) for i in range(num_points)}
        super().__init__(prior, self.polynomial, GaussianNoise(noise_scale), bounds)

    def exact_eig(self, design: Labelled) -> Tensor:
        """The closed-form EIG ½ log det(I + XXᵀ/σ²) in nats, ``[...]`` for designs ``[..., D]``."""
        x = self.polynomial.matrix(self.check_design(design)) / self.noise_scale
        return torch.logdet(torch.eye(x.shape[-2]) + x @ x.mT) / 2


def linear_gaussian(num_parameters: int = 2, num_points: int = 2, noise_scale: float = 0.5) -> LinearGaussian:
    """Bayesian polynomial regression on points in [−1, 1], a ``LinearGaussian``, whose EIG has a closed form.

    >>> round(float(linear_gaussian().exact_eig([-1.0, 1.0])), 4)  # log 9
    2.1972
    """
    return LinearGaussian(num_parameters, num_points, noise_scale)


def _concentration(params: Params, times: Tensor) -> Tensor:
    ka, ke, volume = (params[name][:, None] for name in ("ka", "ke", "V"))
    return 400 / volume * ka / (ka - ke) * (torch.exp(-ke * times) - torch.exp(-ka * times))


def _assay_error(concentration: Tensor) -> Tensor:
    return (0.1 + 0.01 * concentration**2).sqrt()


def pharmacokinetic(num_times: int = 15) -> Experiment:
    """The one-compartment pharmacokinetic model, whose design is the blood sampling times within 24 hours of a dose.

    The concentration is c = (400/V)·ka/(ka − ke)·(exp(−ke·t) − exp(−ka·t)), observed with Gaussian noise of variance
    0.1 + 0.01c². The rates of absorption ka and elimination ke (1/h) and the volume V have log-normal priors.
    """
    check_count("num_times", num_times)
    medians = {"ka": 1.0, "ke": 0.1, "V": 20.0}
    prior = {name: dist.LogNormal(as_float64(x).log(), as_float64(0.05).sqrt()) for name, x in medians.items()}
    bounds = {f"t{i + 1}": (0, 24) for i in range(num_times)}
    return Experiment(prior, _concentration, GaussianNoise(_assay_error), bounds)


def _intensity(params: Params, point: Tensor) -> Tensor:
    offsets = params["theta"] - point[:, None]
    signals = 1 / (1e-4 + offsets[..., 0].square() + offsets[..., 1].square())
    return (0.1 + signals.sum(1, keepdim=True)).log()


def location_finding(num_sources: int = 2) -> Experiment:
    """The source location problem (Foster et al., 2021), whose design is one measurement point x in [−4, 4]².

    The sources are θₖ ~ N(0, I) in the plane, and y ~ N(log(0.1 + Σₖ 1/(10⁻⁴ + ‖θₖ − x‖²)), 0.5²).
    """
    check_count("num_sources", num_sources)
    prior = {"theta": dist.Normal(torch.zeros(num_sources, 2), 1.0)}
    return Experiment(prior, _intensity, GaussianNoise(0.5), {"x1": (-4, 4), "x2": (-4, 4)})


def _preference(params: Params, baskets: Tensor) -> Tensor:
    rho, scale, (first, second) = params["rho"], params["log_u"].exp(), baskets.chunk(2, 1)
    # In logs, since the power 1/ρ is huge where ρ is small.
    sums = (torch.einsum("ni,ni->n", params["alpha"], (rho[:, None] * x.log()).expm1()) for x in (first, second))
    utilities = [(total.clamp_min(-1).log1p() / rho).exp() for total in sums]
    return torch.stack([scale * (utilities[0] - utilities[1]), 0.005 * scale * (1 + (first - second).norm(dim=1))], 1)


def _slider(preference: Tensor) -> CensoredLogitNormal:
    return CensoredLogitNormal(preference[..., :1], preference[..., 1:], 2.0**-22)


def ces() -> Experiment:
    """The constant elasticity of substitution (CES) preference problem (Foster et al., 2019).

    A person compares two baskets x, x′ of three goods, the design, under the utility U(x) = (Σ αᵢxᵢ^ρ)^(1/ρ).

    y is the sigmoid of N(u·(U(x) − U(x′)), (0.005·u·(1 + ‖x − x′‖))²), clipped to [2⁻²², 1 − 2⁻²²].
    """
    prior = {"rho": dist.Uniform(0.0, 1.0), "alpha": dist.Dirichlet(torch.ones(3)), "log_u": _normal(1.0, 3.0)}
    return Experiment(prior, _preference, _slider, {f"{x}{i}": (0, 100) for x in "ab" for i in (1, 2, 3)})


def _rate(params: Params, concentration: Tensor) -> Tensor:
    return params["Vmax"][:, None] * concentration / (params["K"][:, None] + concentration)


def michaelis_menten() -> Experiment:
    """Michaelis–Menten enzyme kinetics, whose design is the substrate concentration x in [0, 400].

    The measured rate is y ~ N(Vmax·x/(K + x), 2.5²). The priors of Vmax and K are both U(20, 200).
    """
    prior = {name: dist.Uniform(20.0, 200.0) for name in ("Vmax", "K")}
    return Experiment(prior, _rate, GaussianNoise(2.5), {"x": (0, 400)})

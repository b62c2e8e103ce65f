"""The results of ``fit_traces``: ``GelFit``, which holds a ``LawFit`` for each stress law."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import Params
from ...inference.posterior import Posterior
from ..physics.laws import UNITS
from .discrepancy import Discrepancy
from .pooling import Population
from .priors import from_scores
from .reported import Reported
from .shot import NUISANCES, LawModel, Shot

WORST_RESIDUAL = 0.06
"""The largest RMS residual, in Rmax, at which a law still describes a shot. Real records fit to 0.02 to 0.04."""


def _rms(x: Tensor) -> float:
    return float(x.square().mean().sqrt())


@dataclass(frozen=True)
class LawFit:
    """One stress law's hierarchical fit to all the shots, as found in ``GelFit.laws``.

    Parameters are held as normal scores z = Φ⁻¹(F(θ)), where F is the prior's distribution function. ``params_at``
    gives them in SI. Residuals are measured minus fitted radii, in units of the shot's maximum radius Rmax.

    Attributes:
        model: the forward model, with the ``law``, the ``prior`` of its free parameters and the ``fixed`` values.
        shots: the S shots that were fitted.
        population: posterior draws, in normal scores, of the gel's ``centre`` and of the shot-to-shot ``scatter``; and
            ``outliers``, each shot's probability ``[S]`` of being an outlier.
        reported: for each shot, its posterior medians and the residuals there, and the same at the gel's medians.
        discrepancy: the model discrepancy, which is the part of the residuals that all the shots share. None if they
            share no more than chance explains.
        num_low_ess: the number of shots whose importance sampler ended with too small an effective sample size.
    """

    model: LawModel
    shots: list[Shot]
    population: Population
    reported: list[Reported]
    discrepancy: Discrepancy | None = None
    num_low_ess: int = 0

    @property
    def residuals(self) -> list[Tensor]:
        """The residuals ``[T]`` of each shot at its own posterior medians, in units of Rmax."""
        return [x.residuals for x in self.reported]

    @property
    def residual_sizes(self) -> list[float]:
        """The RMS of each shot's ``residuals``."""
        return list(map(_rms, self.residuals))

    @property
    def residual_size(self) -> float:
        """The median over the shots of the RMS residual at each shot's own parameters, in units of Rmax."""
        return float(np.median(self.residual_sizes))

    @property
    def gel_residual_size(self) -> float:
        """The median over the shots of the RMS residual at the gel's posterior medians, in units of Rmax.

        Unlike ``residual_size``, it includes the effect of the shot-to-shot scatter.
        """
        return float(np.median([_rms(x.gel_residuals) for x in self.reported]))

    @property
    def discrepancy_size(self) -> float:
        """The RMS of the ``discrepancy`` in units of Rmax; 0 if there is none."""
        return 0.0 if self.discrepancy is None else self.discrepancy.size

    @property
    def noises(self) -> list[Tensor]:
        """Each shot's own noise ``[T]``: its ``residuals`` less the ``discrepancy``."""
        if self.discrepancy is None:
            return self.residuals
        return [x - y for x, y in zip(self.residuals, self.discrepancy.held_out)]

    @property
    def noise_size(self) -> float:
        """The median over the shots of the RMS of their ``noises``."""
        return float(np.median(list(map(_rms, self.noises))))

    def new_shots(self) -> Tensor:
        """Posterior-predictive normal scores ``[N, P + 3]`` of a new shot, one for each of the N posterior draws.

        The columns are the law's P free parameters, and the errors in the equilibrium radius, Rmax and the time origin.
        They include the bias that the discrepancy would give a fit of that shot.
        """
        centre, scatter = self.population.centre + self.population.bias, self.population.scatter
        with seeded(0):
            own = centre + scatter * torch.randn_like(centre)
            return torch.cat([own, torch.randn(len(own), len(self.reported[0].z) - own.shape[1]).to(own)], 1)

    def params_at(self, steps: float) -> Params:
        """The parameters in SI, each ``[N]``, at the normal scores m + ``steps``·τ of each posterior draw.

        m is the population mean and τ the shot-to-shot standard deviation, so ``steps=0`` gives the gel's parameters.
        """
        return from_scores(self.model.prior, self.population.centre + steps * self.population.scatter)


@dataclass(frozen=True)
class GelFit:
    """The result of ``fit_traces``.

    ``posterior`` is over the law and the gel's parameters, which are the centre about which the shots' own parameters
    scatter. ``shots`` holds the non-dimensionalised traces, and ``laws`` each law's fit by name.
    """

    posterior: Posterior
    shots: list[Shot]
    laws: dict[str, LawFit]

    @property
    def best(self) -> str:
        """The name of the law with the highest posterior probability."""
        return max(self.laws, key=self.posterior.model_probabilities.__getitem__)

    @property
    def fits(self) -> bool:
        """Whether the most probable law describes the data, with a median RMS residual of at most 0.06 Rmax."""
        return self.laws[self.best].residual_size <= WORST_RESIDUAL

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior of each law's parameters in SI, with credible intervals of probability ``level``.

        ``scatter`` is the parameter's shot-to-shot standard deviation. ``residual`` is the RMS residual that the
        medians leave, as the median over the shots, and ``discrepancy`` the RMS of the part that the shots share. Both
        are in units of Rmax. The residual takes each shot's ``r_eq`` from ``per_shot``; and for a record of under 16
        frames, its ``fitted_r_max`` and ``delay`` too.
        """
        table = self.posterior.summary(level).rename(columns={"model": "law"})
        spreads = []
        for fit in self.laws.values():
            up, down = map(fit.params_at, (1, -1))
            spreads += [float((up[name] - down[name]).median() / 2) for name in up]
        return table.assign(
            unit=[UNITS.get(name, "") for name in table["parameter"]],
            scatter=spreads,
            residual=[self.laws[law].gel_residual_size for law in table["law"]],
            discrepancy=[self.laws[law].discrepancy_size for law in table["law"]],
        )

    def per_shot(self) -> pd.DataFrame:
        """Tabulate each shot's own parameters under each law, as medians of the hierarchical posterior, in SI.

        ``residual`` is the RMS residual that those leave, in units of Rmax, and ``stray`` the posterior
        probability that the shot is an outlier, not of this gel. The residual also allows for errors in what was read
        off the record: the bubble's maximum is ``fitted_r_max``, and comes ``delay`` seconds after the trace's time 0.
        """
        rows = []
        for name, fit in self.laws.items():
            each = zip(self.shots, fit.residual_sizes, fit.reported, fit.population.outliers.tolist())
            for shot, residual, (z, *_), outlier in each:
                log_rest, log_size, delay = (z[-NUISANCES:] * shot.nuisance_scales).tolist()
                rest = shot.trace.r_max * float(shot.design[1]) * math.exp(log_rest)
                clock = fit.model.constants.time_scale(float(shot.design[0]))
                errors = {"fitted_r_max": shot.trace.r_max * math.exp(log_size), "delay": delay * clock}
                row = {"shot": shot.trace.name, "r_max": shot.trace.r_max, "r_eq": rest, "law": name}
                values = {key: float(x) for key, x in from_scores(fit.model.prior, z).items()}
                rows.append(row | {"residual": residual, **values, **errors, "stray": outlier})
        table = pd.DataFrame(rows)
        last = ["stray", "fitted_r_max", "delay"]
        return table[[*table.columns.drop(last), *last]]

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:.4g}".format)

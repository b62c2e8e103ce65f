"""The results of ``fit_traces``: ``GelFit``, which holds a ``LawFit`` for each stress law."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._utils.isolation import seeded
from ..._utils.tensors import Params
from ...inference.posterior import Posterior
from ..physics.laws import UNITS
from .modes import Modes
from .pooling import Population
from .priors import from_scores
from .shot import LawModel, Shot

WORST_RESIDUAL = 0.06
"""The largest RMS residual, in Rmax, at which a law still describes a shot. Real records fit to 0.02 to 0.04."""


@dataclass(frozen=True)
class LawFit:
    """One law's fit to all the shots."""

    model: LawModel
    modes: list[Modes]
    population: Population
    num_low_ess: int = 0
    """The number of shots whose importance sampler ended with too small an effective sample size."""

    @property
    def residuals(self) -> list[Tensor]:
        """The residuals ``[T]`` of each shot at its own highest posterior mode, in units of Rmax."""
        return [modes.residuals[0] for modes in self.modes]

    @property
    def residual_sizes(self) -> list[float]:
        """The RMS residual of each shot, in units of Rmax."""
        return [float(residuals.square().mean().sqrt()) for residuals in self.residuals]

    @property
    def residual_size(self) -> float:
        """The median over the shots of the RMS residual."""
        return float(np.median(self.residual_sizes))

    def new_shots(self) -> Tensor:
        """Posterior-predictive normal scores ``[N, P + NUISANCES]`` of future shots, scatter included."""
        centre, scatter = self.population[:2]
        with seeded(0):
            own = centre + scatter * torch.randn_like(centre)
            return torch.cat([own, torch.randn(len(own), len(self.modes[0].z[0]) - own.shape[1]).to(own)], 1)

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

        ``scatter`` is the parameter's shot-to-shot standard deviation, and ``residual`` the law's median RMS residual
        in units of Rmax.
        """
        table = self.posterior.summary(level).rename(columns={"model": "law"})
        spreads = []
        for fit in self.laws.values():
            up, down = map(fit.params_at, (1, -1))
            spreads += [float((up[name] - down[name]).median() / 2) for name in up]
        return table.assign(
            unit=[UNITS.get(name, "") for name in table["parameter"]],
            scatter=spreads,
            residual=[self.laws[law].residual_size for law in table["law"]],
        )

    def per_shot(self) -> pd.DataFrame:
        """Tabulate each shot's own parameters under each law, as medians of the hierarchical posterior, in SI.

        ``residual`` is the RMS residual of the shot's best fit in units of Rmax, and ``stray`` the posterior
        probability that the shot is an outlier, not of this gel.
        """
        rows = []
        for name, fit in self.laws.items():
            each = zip(self.shots, fit.residual_sizes, fit.population.shots, fit.population.outliers.tolist())
            for shot, residual, z, outlier in each:
                middle, size = z.median(0).values, len(fit.model.prior)
                rest = shot.trace.r_eq
                if len(middle) > size:
                    rest = float(shot.trace.r_max * shot.design[1] * (middle[size] * shot.nuisance_scales[0]).exp())
                row = {"shot": shot.trace.name, "r_max": shot.trace.r_max, "r_eq": rest, "law": name}
                values = {key: float(x) for key, x in from_scores(fit.model.prior, middle).items()}
                rows.append(row | {"residual": residual, **values, "stray": outlier})
        table = pd.DataFrame(rows)
        return table[[*table.columns.drop("stray"), "stray"]]

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:.4g}".format)

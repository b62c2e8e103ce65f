"""What is this gel, and how sure is that?"""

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
"""RMS in units of Rmax. Real records fit to 0.02 to 0.04; above this, a law does not describe the shot."""


@dataclass(frozen=True)
class LawFit:
    """One law's fit to all the shots."""

    model: LawModel
    modes: list[Modes]
    population: Population
    num_rough: int = 0
    """Shots whose posterior the sampler could not follow."""

    @property
    def residuals(self) -> list[Tensor]:
        """Of each shot's own best fit, in units of Rmax."""
        return [modes.residuals[0] for modes in self.modes]

    @property
    def residual_sizes(self) -> list[float]:
        """Their RMS."""
        return [float(residuals.square().mean().sqrt()) for residuals in self.residuals]

    @property
    def residual_size(self) -> float:
        """The median over the shots of the RMS residual."""
        return float(np.median(self.residual_sizes))

    def new_shots(self) -> Tensor:
        """Normal scores ``[N, P + NUISANCES]`` of shots yet to be made, scatter included."""
        centre, scatter = self.population[:2]
        with seeded(0):
            own = centre + scatter * torch.randn_like(centre)
            return torch.cat([own, torch.randn(len(own), len(self.modes[0].z[0]) - own.shape[1]).to(own)], 1)

    def about_the_gel(self, steps: float) -> Params:
        """The parameters ``[N]`` of the gel's draws, moved by so many times the scatter between its shots."""
        return from_scores(self.model.prior, self.population.centre + steps * self.population.scatter)


@dataclass(frozen=True)
class GelFit:
    """The result of ``fit_traces``. ``posterior`` is about the gel: the centre around which shots scatter."""

    posterior: Posterior
    shots: list[Shot]
    laws: dict[str, LawFit]

    @property
    def best(self) -> str:
        """The most probable law."""
        return max(self.laws, key=self.posterior.model_probabilities.__getitem__)

    @property
    def fits(self) -> bool:
        """Whether the best law describes the typical shot."""
        return self.laws[self.best].residual_size <= WORST_RESIDUAL

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter in SI, with its shot-to-shot standard deviation and its law's RMS residual."""
        table = self.posterior.summary(level).rename(columns={"model": "law"})
        spreads = []
        for fit in self.laws.values():
            up, down = map(fit.about_the_gel, (1, -1))
            spreads += [float((up[name] - down[name]).median() / 2) for name in up]
        return table.assign(
            unit=[UNITS.get(name, "") for name in table["parameter"]],
            scatter=spreads,
            residual=[self.laws[law].residual_size for law in table["law"]],
        )

    def per_shot(self) -> pd.DataFrame:
        """Each shot's posterior median under each law, in SI, from the same posterior as the gel's.

        ``residual`` is the RMS of its best fit in units of Rmax, and ``stray`` the chance that it is not of this gel.
        """
        rows = []
        for name, fit in self.laws.items():
            each = zip(self.shots, fit.residual_sizes, fit.population.shots, fit.population.strays.tolist())
            for shot, residual, z, stray in each:
                middle, size = z.median(0).values, len(fit.model.prior)
                rest = shot.trace.r_eq
                if len(middle) > size:
                    rest = float(shot.trace.r_max * shot.design[1] * (middle[size] * shot.doubts[0]).exp())
                row = {"shot": shot.trace.name, "r_max": shot.trace.r_max, "r_eq": rest, "law": name}
                values = {key: float(x) for key, x in from_scores(fit.model.prior, middle).items()}
                rows.append(row | {"residual": residual, **values, "stray": stray})
        table = pd.DataFrame(rows)
        return table[[*table.columns.drop("stray"), "stray"]]

    def __repr__(self) -> str:
        return self.summary().to_string(index=False, float_format="{:.4g}".format)

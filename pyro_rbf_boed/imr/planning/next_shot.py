"""``next_shot``: the bubble size and stretch that maximise the expected information gain (EIG) of one more shot."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.interpolate import interp1d
from torch import Tensor

from ..._utils.diagnostics import warn
from ..._utils.isolation import seeded
from ..._utils.memory import check_draws
from ..._utils.progress import tracked
from ..._utils.tensors import as_float64, check_choice, check_count
from ...errors import SimulationWarning
from ...inference.posterior import Posterior
from ...models.rivals import MODEL
from ...optim.criterion import Criterion, History, Scores
from ..fitting.pooling import outlier_probability
from ..physics.laws import UNITS
from .advice import LATER_SHOTS, Advice, Measured
from .batch import plan_shots
from .gel import Gel
from .information import expected_posterior_stds, mean_information, model_eig, parameter_eig_terms
from .lab import Lab
from .shots import FitSettings, LinearisedShots, simulate_shots

_SPACING = 0.2  # between the logs of the sizes that are simulated
_RECORDS, _RECORDS_WITH_SEVERAL_LAWS = 24, 48  # of each law, at each size
_STRETCHES = 3  # that are simulated, if the stretch is a design variable


def next_shot(
    posterior: Posterior,
    lab: Lab | None = None,
    *,
    size_error: float = 0.15,
    target: str | Sequence[str] | None = None,
    num_shots: int = 1,
    num_designs: int = 15,
    num_samples: int = 2000,
    engine: str = "auto",
    seed: int = 0,
) -> Advice:
    """Estimate the expected information gain (EIG) of one more shot over a grid of sizes and stretches.

    The gain is about the gel, once all the shots have been fitted again. The model is that of ``fit_traces``: shots
    scatter about the gel, the noise is correlated, each record's Rmax, time origin and equilibrium radius are
    uncertain, any discrepancy of the law biases all shots alike, and only the frames up to the fit's ``max_time``
    count.

    Args:
        posterior: the ``posterior`` of a result of ``fit_traces``.
        lab: the laboratory's settings; by default ``Lab.from_posterior(posterior)``.
        size_error: the standard deviation of the log of the Rmax that the laser makes, about the one that was set.
        target: ``"model"`` for which law holds, or some parameters, such as ``"G"``; by default all of them.
        num_shots: with more than one, the result also has a ``plan`` of that many, to be fired before the next fit.
        num_designs: the number of sizes to list, evenly spaced in log Rmax.
        num_samples: the number of simulated outcomes that each EIG averages over.
        engine: the solver's engine, as for ``solve``.
    """
    check_count("num_shots", num_shots)
    check_count("num_designs", num_designs)
    check_count("num_samples", num_samples, 2)
    check_draws(max(num_samples, num_designs))
    if not 0 <= size_error <= 0.5:
        raise ValueError(f"size_error is a share of the size, from 0 to 0.5, not {size_error}.")
    lab, notes = lab or Lab.from_posterior(posterior), posterior.notes
    settings = FitSettings(notes.get("max_time", 3.0), notes.get("knows_stretch", False), engine)
    with seeded(seed), torch.no_grad():
        gels = [Gel.of(posterior, law, chance) for law, chance in lab.laws_in_play(posterior)]
        estimator = _ShotEIGEstimator(gels, lab, settings, target, num_samples, seed)
        low, high = np.log(lab.r_max_um) + np.array([-1.5, 1.5]) * size_error
        realised = np.linspace(low, high, math.ceil((high - low) / _SPACING) + 1)
        stretches = np.linspace(*lab.stretch, _STRETCHES) if isinstance(lab.stretch, Sequence) else [lab.stretch]
        designs = [(math.exp(size), float(stretch)) for stretch in stretches for size in realised]
        scores = np.reshape(
            [estimator.estimate(*x) for x in tracked("Sizes", designs)], (len(stretches), len(realised), -1)
        )
        scores *= 1 - outlier_probability(notes.get("shots", 0) + 1)  # an outlier carries no information about the gel
        criterion = _NominalShotEIG(scores, realised, as_float64(stretches).numpy(), size_error)
        grid = torch.cartesian_prod(as_float64(stretches), as_float64(np.geomspace(*lab.r_max_um, num_designs))).flip(1)
        history = History.of(criterion, grid)
        columns = *grid.T, history.value, history.stderr, criterion.expected(grid)[:, 2]
        table = pd.DataFrame(dict(zip(("r_max_um", "stretch", "eig", "stderr", "law_eig"), map(np.asarray, columns))))
        best = table.iloc[history.incumbent]
        intervals = estimator.intervals(best.r_max_um, best.stretch)
        plan, plan_eig = None, math.nan
        if num_shots > 1:
            rows, plan_eig = estimator.plan(criterion.expected(grid)[:, 2:], num_shots)
            plan = table.iloc[rows].groupby(["r_max_um", "stretch"]).size().reset_index(name="shots")
    if estimator.num_failed:
        message = f"{estimator.num_failed} of the shots that were simulated failed, and the advice is about the rest."
        warn(message, SimulationWarning)
    laws = {gel.law.name: gel.probability for gel in gels}
    return Advice(
        table,
        intervals,
        laws,
        lab,
        size_error,
        settings,
        "scatter" in notes,
        estimator.num_simulations,
        estimator.num_failed,
        Measured.of(notes),
        plan,
        plan_eig,
    )


class _NominalShotEIG(Criterion):
    """The EIG of a shot at its nominal settings (Rmax in µm, stretch), when the realised size is log-normal.

    The record reveals the realised size, so a setting's EIG is the mean of the EIG over that size.

    Args:
        scores: ``[stretches, sizes, C]``, the results of ``_ShotEIGEstimator.estimate`` at realised sizes.
        log_sizes, stretches: the grid of ``scores``.
        size_error: the standard deviation of the log of the realised size.
    """

    def __init__(self, scores: NDArray, log_sizes: NDArray, stretches: NDArray, size_error: float) -> None:
        self.scores, self.log_sizes, self.stretches, self.size_error = scores, log_sizes, stretches, size_error

    def __call__(self, designs: Tensor, fidelity: float = 1.0) -> Scores:
        return Scores(*self.expected(designs).T[:2])

    def expected(self, designs: Tensor) -> Tensor:
        """The ``scores`` ``[K, C]`` at nominal ``designs`` [K, 2].

        Each is averaged over the realised size by Gauss–Hermite quadrature.
        """
        (sizes, stretches), (nodes, weights) = designs.numpy().T, np.polynomial.hermite_e.hermegauss(7)
        realised = np.clip(np.log(sizes)[:, None] + self.size_error * nodes, self.log_sizes[0], self.log_sizes[-1])
        shares = np.stack([np.interp(stretches, self.stretches, row) for row in np.eye(len(self.stretches))])
        at_sizes = interp1d(self.log_sizes, self.scores, axis=1)(realised)
        return as_float64(np.einsum("sknc,n,sk->kc", at_sizes, weights / weights.sum(), shares))


class _ShotEIGEstimator:
    """Monte Carlo estimator of a shot's EIG at a realised size, with common random numbers across designs."""

    def __init__(
        self,
        gels: list[Gel],
        lab: Lab,
        settings: FitSettings,
        target: str | Sequence[str] | None,
        count: int,
        seed: int,
    ) -> None:
        self.gels, self.lab, self.settings, self.count, self.seed = gels, lab, settings, count, seed
        self.num_simulations = self.num_failed = 0
        targets = [target] if isinstance(target, str) else list(target or ())
        spellings = [[(name, f"{gel.law.name}.{name}") for name in gel.names] for gel in gels]
        known = [MODEL] * (len(gels) > 1) + sorted({x for own in spellings for pair in own for x in pair})
        for name in targets:
            check_choice("target", name, known)
        self.wants_law = MODEL in (targets := targets or known)
        self.wanted = [torch.tensor([not set(pair).isdisjoint(targets) for pair in own]) for own in spellings]
        rows = slice(_RECORDS if len(gels) == 1 else _RECORDS_WITH_SEVERAL_LAWS)
        self.own = [gel.apparent[rows] + gel.scatter[rows] * torch.randn_like(gel.centre[rows]) for gel in gels]

    def _shots(self, size: float, stretch: float) -> list[LinearisedShots]:
        shots = [simulate_shots(*pair, self.lab, self.settings, size, stretch) for pair in zip(self.gels, self.own)]
        self.num_simulations += sum(x.num_simulations for x in shots)
        self.num_failed += sum(x.num_failed for x in shots)
        return shots

    def estimate(self, size: float, stretch: float) -> list[float]:
        """Score one shot whose realised Rmax is ``size`` µm.

        Returns the EIG about the targets, its standard error and the EIG about the law, in nats, and then each law's
        ``mean_information``, flattened.
        """
        shots = self._shots(size, stretch)
        with seeded(self.seed + 1):
            of_law = float(model_eig(self.gels, shots)) if len(shots) > 1 else 0.0
            gain, variance = of_law * self.wants_law, 0.0
            for gel, own, wanted in zip(self.gels, shots, self.wanted):
                if wanted.any():
                    terms = parameter_eig_terms(gel, own, wanted, max(round(self.count * gel.probability), 64))
                    gain += gel.probability * float(terms.mean())
                    variance += gel.probability**2 * float(terms.var()) / len(terms)
        information = torch.cat([mean_information(*pair).flatten() for pair in zip(self.gels, shots)])
        return [max(gain, 0.0), math.sqrt(variance), of_law, *information.tolist()]

    def plan(self, scores: Tensor, count: int) -> tuple[list[int], float]:
        """Choose ``count`` shots among K designs by ``plan_shots``, and return their indices and joint EIG in nats.

        Each row of ``scores`` [K, C] is a result of ``estimate`` without its first two entries.
        """
        sizes = [len(gel.names) for gel in self.gels]
        information = [x.unflatten(1, (n, n)) for x, n in zip(scores[:, 1:].split([n * n for n in sizes], 1), sizes)]
        return plan_shots(self.gels, self.wanted, information, scores[:, 0] * self.wants_law, count)

    def intervals(self, size: float, stretch: float) -> pd.DataFrame:
        """Tabulate each parameter's 95% interval, now and after each of ``LATER_SHOTS`` more shots at this design.

        The current interval is the fit's own. The others shrink it about the current median, by the expected ratio of
        posterior standard deviations.
        """
        rows = []
        for gel, shots in zip(self.gels, self._shots(size, stretch)):
            low, middle, high = gel.centre.quantile(as_float64([0.025, 0.5, 0.975]), 0)
            shares = [
                1.0,
                *((x / gel.centre.std(0)).clamp_max(1) for x in expected_posterior_stds(gel, shots, LATER_SHOTS)),
            ]
            for count, share in zip((0, *LATER_SHOTS), shares):
                ends = [gel.params(middle + share * (end - middle)) for end in (low, high)]
                rows += [(gel.law.name, x, UNITS.get(x, ""), count, *(float(e[x]) for e in ends)) for x in gel.names]
        return pd.DataFrame(rows, columns=["law", "parameter", "unit", "more_shots", "low", "high"])

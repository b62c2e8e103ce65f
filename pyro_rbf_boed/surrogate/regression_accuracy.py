"""The accuracy report of a surrogate of many parameters, from its leave-one-out residuals."""

import math

from torch import Tensor

from .._utils.diagnostics import warn
from .._utils.isolation import seeded
from ..errors import SurrogateWarning
from .accuracy import CrossValidator
from .active_learning import Fit
from .report import SurrogateReport
from .scatter import Scatter

_LEAST_SPREAD, _MOST_SHIFT = 0.7, 2.0  # in the prior's standard deviations


def is_regression(fit: Fit) -> bool:
    """Whether all the emulators of ``fit`` are regressions."""
    return all(learner.emulator.hyperparameters.subspace for learner in fit)


def regression_error(fit: Fit, design: Tensor, keeps_scatter: bool) -> float:
    """The EIG error of a ``fit`` of regressions at ``design`` [D], in nats, at about the 90% level.

    ``keeps_scatter`` says whether the EIG estimate includes the residuals (see ``Scatter``). If it does not, what they
    would add counts as error too.
    """
    effects = ((x.domain.rival.probability, *Scatter.of(x.emulator).effect(design)) for x in fit)
    return sum(weight * (error if keeps_scatter else error + added) for weight, added, error in effects)


def check_prior_covered(fit: Fit) -> None:
    """Warn if ``fit`` is a regression whose nodes are much narrower than its prior, or are shifted from it."""
    for learner in fit if is_regression(fit) else ():
        domain = learner.domain
        with seeded(0):  # a loaded fit's own pool is from the prior that it was saved with
            fresh = domain.pool._replace(params=domain.rival.prior.sample(domain.pool.size))
        nodes, pool = (domain.space(x)[:, : domain.space.of_parameters] for x in (learner.nodes.points, fresh))
        spread, shift = nodes.std(0) / pool.std(0), (nodes.mean(0) - pool.mean(0)) / pool.std(0)
        if spread.median() < _LEAST_SPREAD or spread.min() < _LEAST_SPREAD / 3 or shift.abs().max() > _MOST_SHIFT:
            warn(
                "The runs cover only a part of this prior, so the surrogate extrapolates and its eig_error is too "
                "small. Give it the prior that the runs were drawn from.",
                SurrogateWarning,
            )


class RegressionValidator(CrossValidator):
    """Assesses a ``fit`` of regressions, whose nodes are prior draws and so need no folds."""

    def __init__(self, fit: Fit, keeps_scatter: bool) -> None:
        super().__init__(fit)
        self.keeps_scatter = keeps_scatter

    def _assess(self, design: Tensor) -> SurrogateReport:
        square = divergence = failed = 0.0
        for learner in self.fit:
            emulator, domain, weight = learner.emulator, learner.domain, learner.domain.rival.probability
            points, results = emulator.nodes.succeeded
            predicted = emulator.alignment.decode(emulator.rbf.leave_one_out(), points.design)
            squares = ((predicted - results) / domain.noise_scale(results, points)).square().mean(0)
            square += weight * float(squares.mean())
            divergence += weight * float(squares[Scatter.of(emulator).columns(design)].sum()) / 2
            failed += weight * (1 - points.size / emulator.nodes.points.size)
        is_known = self.noise is not None
        return SurrogateReport(
            simulations={x.domain.rival.name: x.nodes.cost for x in self.fit},
            noise_error=math.sqrt(square),
            extrapolation=1.0,  # in so many dimensions, next to no draw lies within the hull of the others
            kl_bound=divergence if is_known else math.nan,
            eig_error=regression_error(self.fit, design, self.keeps_scatter) if is_known else math.nan,
            failed_share=failed,
            failures=[failure for x in self.fit for failure in x.nodes.failures],
        )

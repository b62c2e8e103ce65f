"""The posterior of any experiment, with the surrogate refitted as it narrows."""

import math
import warnings

import torch
from torch import Tensor

from ..errors import SimulationWarning, SurrogateWarning, UnexplainedDataError
from ..model.choice import Branch
from ..model.density import Density
from ..model.experiment import Experiment
from ..model.noise import likelihood
from ..runs import ledger
from ..runs.failures import Predictor, gather_failures
from ..sampling.smc import Particles, temper
from ..surrogate.core import Surrogate
from ..surrogate.learner import cost
from ..tensors import Numbers, Params, as_float64, as_rows, check_count, join, seeded, take
from .posterior import ModelPosterior, Posterior

_STAGES = (0.4, 0.6, 0.8, 1.0)  # of the budget
_SURPRISE = 8.0


def infer(
    experiment: Experiment, designs: Numbers, observations: Numbers, num_samples: int = 2000, seed: int = 0
) -> Posterior:
    """The posterior given ``observations`` [K, T] at ``designs`` [K, D]; or one pair, [T] and [D].

    With a surrogate, each distinct design gets its budget of new simulations: 40% over the prior, and the
    rest where the posterior turns out to be. Raises ``UnexplainedDataError`` if no model can account for
    the data.

    >>> from pyro_rbf_boed import problems
    >>> posterior = infer(problems.linear_gaussian(), [-1.0, 1.0], [0.0, 2.0])
    >>> round(posterior.samples["theta1"].mean().item(), 1)  # exactly 8/9
    0.9
    """
    check_count("num_samples", num_samples, 100)
    designs, observations = experiment.check_design(designs), as_float64(observations)
    observations = observations if observations.dim() else observations[None]
    if designs.dim() == 1:
        observations = observations.reshape(-1, observations.shape[-1])
        designs = designs.expand(len(observations), -1)
    if designs.dim() != 2 or len(observations) != len(designs) or not len(designs):
        raise ValueError(
            f"Expected designs [K, D] and observations [K, T], not {[*designs.shape]} and {[*observations.shape]}."
        )
    if not observations.isfinite().all():
        raise ValueError("The observations hold NaN or infinity.")
    data = _Data(experiment, designs, as_rows(observations))
    with seeded(seed), torch.no_grad(), ledger.count_simulations() as spent, gather_failures() as failures:
        if experiment.surrogate is None:
            predictors: list[list[Predictor]] = [[branch.run] * len(data.designs) for branch in experiment.branches]
        else:
            predictors = _focused_surrogates(experiment.surrogate, data, num_samples // 2)
        found = [data.sample(*pair, num_samples) for pair in zip(experiment.branches, predictors)]
        data.check_explained(predictors, found)
    if failures:
        warnings.warn(f"Failed simulations counted as impossible. {failures[0]}", SimulationWarning, stacklevel=2)
    models = {
        branch.name: ModelPosterior(
            x.params, x.log_evidence, branch.probability, ModelPosterior.limits_of(branch.prior)
        )
        for branch, x in zip(experiment.branches, found)
    }
    return Posterior(models, spent.total)


class _Data:
    """The observations, grouped by design."""

    def __init__(self, experiment: Experiment, designs: Tensor, observations: Tensor) -> None:
        self.experiment = experiment
        self.designs, group = designs.unique(dim=0, return_inverse=True)
        self.observations = [observations[group == i] for i in range(len(self.designs))]

    def distributions(self, branch: Branch, predictors: list[Predictor], params: Params) -> list[Density]:
        size, fns = len(next(iter(params.values()))), []
        for predict, design, observed in zip(predictors, self.designs, self.observations):
            outputs = as_rows(predict(params, design.expand(size, -1)))
            fns.append(Density(likelihood(self.experiment.noise, outputs, branch.of_noise(params))))
            if fns[-1].event_shape.numel() != observed.shape[1]:
                raise ValueError(f"An observation has {fns[-1].event_shape.numel()} values, not {observed.shape[1]}.")
        return fns

    def sample(self, branch: Branch, predictors: list[Predictor], count: int) -> Particles:
        """One model's posterior. If the data are out of its reach, its evidence is zero."""

        def log_likelihood(params: Params) -> Tensor:
            pairs = zip(self.distributions(branch, predictors, params), self.observations)
            return torch.cat([fn.log_prob(y.reshape(-1, 1, *fn.event_shape)) for fn, y in pairs]).sum(0)

        try:
            return temper(branch.prior, log_likelihood, count)
        except UnexplainedDataError:
            if len(self.experiment.branches) == 1:
                raise
            return Particles(branch.prior.sample(count), torch.full((count,), -math.inf), -math.inf)

    def check_explained(self, predictors: list[list[Predictor]], found: list[Particles]) -> None:
        """Compare the best model's fit with that of data which it makes itself, and its draws with its prior."""
        index = max(range(len(found)), key=lambda i: found[i].log_evidence)
        best, prior = found[index], self.experiment.branches[index].prior
        fns = self.distributions(self.experiment.branches[index], predictors[index], take(best.params, slice(500)))
        replicated = torch.cat([fn.log_prob(fn.sample((len(y),))) for fn, y in zip(fns, self.observations)]).sum(0)
        typical = prior.log_prob(prior.sample(2000))
        for what, actual, expected in (
            ("The best fit leaves residuals far above the noise", best.log_likelihood, replicated),
            ("Fitting them takes parameters far outside the prior", prior.log_prob(best.params), typical),
        ):
            expected = expected[expected.isfinite()]
            if not actual.median() >= expected.median() - _SURPRISE * expected.std() - 4:
                raise UnexplainedDataError(
                    f"No draw from the prior explains the data. {what} (log density {actual.median():.4g}, where "
                    f"{expected.median():.4g} is usual). Check the data's units, the noise level and the prior."
                )


def _focused_surrogates(surrogate: Surrogate, data: _Data, count: int) -> list[list[Predictor]]:
    """A predictor for each model and design, with most of its nodes near the posterior."""
    branches, total = data.experiment.branches, surrogate.options.budget

    def near_posterior(i: int) -> Params:
        """With a few prior draws, in case the surrogate has it in the wrong place."""
        near = data.sample(branches[i], [team[i].emulator for team in teams], count).params
        return join(near, branches[i].prior.sample(count // 20))

    if surrogate.options.across_designs or any(branch.simulator is None for branch in branches):
        teams = [surrogate.team(design) for design in data.designs]
    else:
        focused = surrogate.afresh()
        teams = focused.aim(round(_STAGES[0] * total), data.designs)
        for stage in _STAGES[1:]:
            teams = focused.aim(round(stage * total), data.designs, list(map(near_posterior, range(len(branches)))))
        worst = max(float(learner.errors.median()) for team in teams for learner in team)
        if worst > 1:
            message = (
                f"Near the posterior the surrogate is off by about {worst:.2g} noise units. Raise num_simulations."
            )
            warnings.warn(message, SurrogateWarning, stacklevel=3)
    for team in teams:
        ledger.record(cost(team), team[0])
    return [[team[i].emulator for team in teams] for i in range(len(branches))]

"""The posterior of any model, with its surrogates refitted as it narrows."""

import warnings

import torch

from ._utils import counter
from ._utils.isolation import seeded
from ._utils.memory import planning
from ._utils.tensors import Numbers, check_count
from .errors import SimulationWarning, UnexplainedDataError
from .inference.checks import check_explained
from .inference.particles import ParticlePosterior
from .inference.posterior import Posterior
from .inference.subject import Subject
from .models.data import Observations
from .models.joint import Labels, Model
from .simulation.failures import gather_failures
from .surrogate.following import Follower

_STAGES = (0.4, 0.6, 0.8, 1.0)  # of the budget


def infer(
    experiment: Model,
    designs: Numbers,
    observations: Observations,
    num_samples: int = 2000,
    seed: int = 0,
    *,
    observation_labels: Labels = "y",
) -> Posterior:
    """The posterior given ``observations`` [K, T] at ``designs`` [K, D]; or one pair, [T] and [D].

    ``experiment`` may be any Pyro model that ``estimate_eig`` takes. All the observations share its latents, and
    those of several ``observation_labels`` come as a dict.

    With a surrogate, each distinct design gets its budget of new simulations: 40% over the prior, and the
    rest where the posterior turns out to be. Raises ``UnexplainedDataError`` if no model can account for
    the data.

    >>> from pyro_rbf_boed import problems
    >>> posterior = infer(problems.linear_gaussian(), [-1.0, 1.0], [0.0, 2.0])
    >>> round(posterior.samples["theta1"].mean().item(), 1)  # exactly 8/9
    0.9
    """
    check_count("num_samples", num_samples, 100)
    follower = Follower(lambda options: None if options.across_designs else options)
    with (
        seeded(seed),
        planning(num_samples),
        torch.no_grad(),
        counter.count_simulations() as spent,
        gather_failures() as failures,
    ):
        with follower.listening():
            subject = Subject.of(experiment, designs, observation_labels)
            data = subject.data(subject.joint.designs, observations, bool(subject.joint.batch_shape))
            subject.check_shared(data.designs)
        with follower.answering():
            if follower.refine(subject, None, data.designs, _STAGES[0]):
                for stage in _STAGES[1:]:
                    draft = ParticlePosterior.prior(subject, num_samples // 2).told(data)
                    follower.refine(subject, draft, data.designs, stage)
                follower.warn_if_coarse(draft.log_joint.softmax(0), "num_simulations")
            belief = ParticlePosterior.prior(subject, num_samples).told(data)
            try:
                check_explained(belief)
            except UnexplainedDataError:
                check_explained(belief := belief.climbed())
            belief.warn_of_doubts()
    if failures:
        warnings.warn(f"Failed simulations counted as impossible. {failures[0]}", SimulationWarning, stacklevel=2)
    return belief.posterior(spent.direct + follower.total)

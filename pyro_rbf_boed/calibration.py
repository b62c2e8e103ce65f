"""Bayesian calibration: the posterior of any model given data, with its surrogates refined as it narrows."""

from functools import partial

from ._utils.isolation import seeded
from ._utils.tensors import Labelled, check_count
from .errors import UnexplainedDataError
from .experiment.experiment import with_paths
from .implicit.ratios import check_within_paths
from .inference.checks import check_explained
from .inference.likelihood import check_inferable, check_shared_latents
from .inference.particles import ParticlePosterior
from .inference.posterior import Posterior
from .models.data import Observations, awaits_a_run, check_same_rows, parse_data
from .models.joint import JointModel, Model
from .models.structure import Labels
from .simulation.context import extrapolation_allowed, run_context
from .surrogate.refinement import Refinement

_STAGES = (0.4, 0.6, 0.8, 1.0)  # the share of the budget that is spent by the end of each round


def infer(
    experiment: Model,
    designs: Labelled,
    observations: Observations,
    num_samples: int = 2000,
    seed: int = 0,
    *,
    observation_labels: Labels = "y",
) -> Posterior:
    """Sample the posterior given ``observations`` [K, T] at ``designs`` [K, D]; or one pair, [T] and [D].

    The method is tempered sequential Monte Carlo, with ``num_samples`` particles for each rival model.

    ``experiment`` may be any Pyro model that ``estimate_eig`` takes. All the observations share its latents, and
    those of several ``observation_labels`` come as a dict.

    Designs and observations may be labelled, as dicts, Series or DataFrames. A NaN or masked reading is missing: the
    others count, and the posterior's ``num_missing`` says how many were.

    With a surrogate, each distinct design gets its budget of new simulations: 40% over the prior, and the
    rest where the posterior turns out to be. A surrogate across designs, such as a search's, is used as it is. Raises
    ``UnexplainedDataError`` if no model can account for the data.

    A random simulator's likelihood is estimated from its bank of paths, which serves every later call too. The
    ``log_evidence`` is then relative to the prior predictive density, so it compares only the experiment's own models.

    >>> from pyro_rbf_boed import problems
    >>> posterior = infer(problems.linear_gaussian(), [-1.0, 1.0], [0.0, 2.0])
    >>> round(posterior.samples["theta1"].mean().item(), 1)  # exactly 8/9
    0.9
    """
    check_count("num_samples", num_samples, 100)
    if getattr(experiment, "random", None) is True:
        return _from_paths(with_paths(experiment, seed), designs, observations, num_samples, seed)
    refinement = Refinement(experiment, lambda options: None if options.across_designs else options)
    with run_context(seed, num_samples) as log, extrapolation_allowed():
        with refinement.tracing():
            joint = JointModel(refinement.model, designs, observation_labels)
            check_inferable(joint)
            check_same_rows(designs, observations)
            read = partial(parse_data, joint, joint.designs, observations, batched := bool(joint.batch_shape))
            early = None if awaits_a_run(joint, observations, batched) else read()  # so a slip costs no simulations
            check_shared_latents(joint, joint.designs)
            with seeded(seed):
                draft = ParticlePosterior.prior(joint, num_samples // 2)
        is_refined = refinement.refine(joint, joint.designs, _STAGES[0], draft)
        data = early or read()
        if is_refined:
            for stage in _STAGES[1:]:
                draft = ParticlePosterior.prior(joint, num_samples // 2).updated(data)
                refinement.refine(joint, data.designs, stage, draft)
            refinement.warn_if_coarse(draft.log_joint.softmax(0), "num_simulations")
        posterior = ParticlePosterior.prior(joint, num_samples).updated(data)
        try:
            check_explained(posterior)
        except UnexplainedDataError:  # tempering can miss a mode at the end of a thin ridge
            check_explained(posterior := posterior.from_modes())
        posterior.warn_if_unreliable()
        log.warn_of_failures("The posterior counts such parameters as impossible.")
    refinement.count_others(log)
    return posterior.to_posterior(log.direct + refinement.num_simulations)


def _from_paths(model: Model, designs: Labelled, observations: Observations, num_samples: int, seed: int) -> Posterior:
    """Sample the posterior of a random ``Experiment``, by likelihood ratios estimated from its bank of paths."""
    with run_context(seed, num_samples) as log:
        joint = JointModel(model, designs)
        check_inferable(joint)
        check_same_rows(designs, observations)
        data = parse_data(joint, joint.designs, observations, bool(joint.batch_shape))
        check_within_paths(joint, data)
        posterior = ParticlePosterior.prior(joint, num_samples).updated(data)
        log.warn_of_failures("The posterior is that of a run which succeeds.")
    return posterior.to_posterior(log.total)

"""A search on one surrogate, which starts broad and then simulates where the best design may still be."""

import math
import warnings
from dataclasses import replace

from ..errors import SimulationError, SimulationWarning, SurrogateWarning
from ..experiment.experiment import Experiment
from ..models.joint import Model
from ..optim.bayesian import fit_gp, propose
from ..optim.landscape import broad, contenders
from ..surrogate.accuracy import TRUSTED_EIG_ERROR
from ..surrogate.study import Study
from .result import DesignResult, as_tensors
from .screening import Screening

# After each round: the shares of the budget and of the evaluations, and how widely the next round is to look.
_ROUNDS = ((0.35, 0.45, 2.0), (0.6, 0.65, 1.0), (0.8, 0.85, 0.4), (1.0, 1.0, 0.0))
_WORKERS = 16  # rounds are multiples of this, so that pools of common sizes finish them together
_FOCUSED = 256  # designs
_LEAST_ERROR, _MOST_ERROR = 0.01, 10.0  # nats
_PER_NOISE_UNIT = 0.15  # nats: two folds can agree by chance, however rough the surrogate is


def on_surrogate(model: Model, seed: int) -> Model:
    """A bare experiment with a surrogate. Any other model must bring its own."""
    if not isinstance(model, Experiment) or model.surrogate is not None:
        return model
    has_own = any(getattr(rival.simulator, "is_surrogate", False) for rival in model.rivals)
    return model if has_own else model.with_surrogate(seed=seed)


def search_within_budget(record: Screening, num_evaluations: int, strategy: str, per_round: int) -> DesignResult:
    """Spend the budget of the ``record``'s study in rounds. After each, evaluate more designs."""
    space, study, designs = record.space, record.study, broad(record.space)
    error = math.inf
    for stage, pace, reach in _ROUNDS:
        study.refine(_total(stage, study.limit), record.requests(designs))
        record.outlive(error)
        _evaluate(record, math.ceil(pace * num_evaluations), strategy, per_round)
        if reach and space.dimension and any(eig for _, eig in record.history):
            rough = _PER_NOISE_UNIT * record.roughness[index := record.leader()]
            error = min(max(record.surrogate_error(index, quick=True), rough, _LEAST_ERROR), _MOST_ERROR)
            gp = fit_gp(space, *(seen := record.observations()))
            designs = contenders(space, gp, seen[0], reach * error, _FOCUSED)
    return _conclude(record)


def _total(stage: float, limit: int) -> int:
    step = _WORKERS if limit >= 6 * _WORKERS and stage < 1 else 1
    return step * round(stage * limit / step)


def _evaluate(record: Screening, count: int, strategy: str, per_round: int) -> None:
    """Bring the evaluations up to ``count``."""
    space, history = record.space, record.history
    if strategy == "random" or not any(eig for _, eig in history):
        seen = {tuple(design.double().flatten().tolist()) for design, _ in history}
        wanted = count if strategy == "random" else max(3 * space.dimension + 2, 2 * len(history))
        fresh = [design for design in space.sample(wanted) if tuple(design.tolist()) not in seen]
        for design in fresh[: count - len(history)]:
            record.add(design)
    while strategy == "bayes" and len(history) < count and space.dimension and any(eig for _, eig in history):
        record.review()
        proposals = propose(space, *record.observations(), min(per_round, count - len(history)), noisy=False)
        if not len(proposals):  # every candidate has been tried
            break
        for design in proposals:
            if len(history) < count:
                record.add(design)
            if history[-1].eig is None and len(history) < count and space.candidates is None:
                # The best design often lies where the simulator starts to fail.
                edge = record.edge(history[record.leader()].design.double().flatten(), design)
                if not (as_tensors(history)[0] == edge).all(1).any():
                    record.add(edge)
    record.review()
    record.refresh()


def _conclude(record: Screening) -> DesignResult:
    study, history = record.study, record.history
    while True:
        record.check()
        index = record.leader()
        try:
            eig = record.final(history[index].design.double().flatten())
            break
        except SimulationError as failure:  # a larger sample has found that too much of the prior fails
            record.errors.append(failure)
            history[index] = history[index]._replace(eig=None)
            record.refresh()
    if failed := [record.space.named(design) for design, eig in history if eig is None]:
        message = f"{len(failed)} designs have no EIG, as too much of the prior fails there. One is {failed[0]}."
        warnings.warn(message, SimulationWarning, stacklevel=4)
    error = record.surrogate_error(index)
    if error > TRUSTED_EIG_ERROR:
        message = f"The budget of {study.limit} simulations ran out: the best design's EIG may be off by {error:.2g}"
        warnings.warn(f"{message} nats, more than {TRUSTED_EIG_ERROR:g}. Raise budget.", SurrogateWarning, stacklevel=4)
    eig, experiment = replace(eig, num_simulations=study.num_simulations), _experiment(record.model, study)
    return DesignResult(
        history[index].design, eig, record.levelled(), study.num_simulations, record.space, error, experiment
    )


def _experiment(model: Model, study: Study) -> Experiment | None:
    if not isinstance(model, Experiment) or model.surrogate is None:
        return None
    experiment = model.without_surrogate()
    experiment.surrogate = study.twins[model.surrogate]
    return experiment

"""The rules by which ``optimize_design(strategy="auto")`` picks an optimiser, from the model and the design space."""

import torch

from .._utils.isolation import seeded
from ..eig.criterion import EIGCriterion
from ..eig.estimator import UNTRAINED
from ..errors import SimulationError
from ..experiment.experiment import Experiment
from ..models.joint import Model
from ..optim.gradient import has_gradient
from ..space.design_space import DesignSpace
from ..surrogate.surrogate import WouldSimulate, fitting_forbidden

STRATEGIES = {
    "bayes": "Bayesian optimisation",
    "random": "quasi-random search",
    "evolution": "an evolution strategy",
    "exchange": "coordinate exchange from several starts",
    "gradient": "gradient ascent from several starts",
    "local": "a local search on true simulations",
}
"""Each value of ``strategy`` but ``"auto"``, and what it is called in a result."""

_FEW = 2  # variables, up to which a Gaussian process needs only a dozen or two designs
MOST_TO_EXCHANGE = 30
"""The most variables for coordinate exchange. With more, a pass costs more than gradient ascent does."""
_RUNS_PER_DIMENSION = 100  # of parameters and settings, at which one surrogate spans a third setting well


def num_settings(space: DesignSpace) -> int:
    """The number of free variables that change a simulation: in a plan, those of one run."""
    is_free = (space.low < space.high) & ~space.is_row
    return int((is_free if space.runs is None else space.runs.split(is_free).any(0)).sum())


def wants_local_search(model: Model, space: DesignSpace, budget: int) -> bool:
    """Whether the settings are too many for one surrogate of ``budget`` simulations to span.

    It is False for a list of candidates and for rival models, which a local search cannot handle.
    """
    count = num_settings(space)
    if space.candidates is not None or count <= _FEW or (isinstance(model, Experiment) and model.model_names):
        return False
    shapes = model.prior.event_shapes.values() if isinstance(model, Experiment) else [torch.Size([3])]
    return count > _FEW + 1 or budget < _RUNS_PER_DIMENSION * (count + sum(shape.numel() for shape in shapes))


def on_one_surrogate(space: DesignSpace) -> str:
    """The strategy for a budget that goes to one surrogate across the designs."""
    is_repeated = space.is_row.any() or (space.runs is not None and space.dimension > _FEW)
    return "exchange" if is_repeated and space.candidates is None else "bayes"


def without_budget(criterion: EIGCriterion, is_limited: bool) -> str:
    """The strategy for a search without a budget, which uses the model as it is given.

    ``is_limited`` says that the user set ``num_evaluations`` or ``proposals_per_round``, which favours ``"bayes"``.
    """
    space = criterion.space
    if space.candidates is not None or not space.dimension:
        return "bayes"
    if space.is_row.any():
        return "exchange"
    if is_limited or criterion.estimator.method not in UNTRAINED or fits_each_design(criterion):
        return "bayes"
    if _FEW < space.dimension <= MOST_TO_EXCHANGE:
        return "exchange"
    if space.dimension <= _FEW and (runs_singly(criterion.model) or not has_discrete_outcomes(criterion)):
        return "bayes"
    with seeded(criterion.seed):
        if not runs_singly(criterion.model) and has_gradient(criterion, space, space.sample(1)[0]):
            return "gradient"
    return "bayes" if space.dimension <= _FEW else "exchange"


def runs_singly(model: Model) -> bool:
    """Whether the model is an ``Experiment`` that calls a true simulator once for each run."""
    if not isinstance(model, Experiment) or model.surrogate is not None:
        return False
    return any(getattr(x.simulator, "batch_size", None) == 1 and not x.is_surrogate for x in model.rivals)


def fits_each_design(criterion: EIGCriterion) -> bool:
    """Whether the model would spend simulations on a new surrogate at each design's settings."""
    model = criterion.model
    if isinstance(model, Experiment) and model.surrogate is not None:
        return not model.surrogate.options.across_designs and num_settings(criterion.space) > 0
    if isinstance(model, Experiment) and not any(x.is_surrogate for x in model.rivals):
        return False
    try:
        with seeded(criterion.seed), fitting_forbidden():
            joint = criterion.joint(criterion.space.sample(1)[0])
            joint.draw(joint.design, 2)
    except WouldSimulate:
        return num_settings(criterion.space) > 0
    return False


def has_discrete_outcomes(criterion: EIGCriterion) -> bool:
    """Whether some observation is discrete, such as a count.

    Common random numbers then do little to smooth the EIG estimates, so a Gaussian process fits them poorly.
    """
    with seeded(criterion.seed):
        try:
            joint = criterion.joint(criterion.space.sample(1)[0])
            draws = joint.draw(joint.design, 2)
        except SimulationError:  # the search will say why
            return False
    return any(draws.support(site).is_discrete for site in joint.observations)

"""Goodness-of-fit tests on a whole history of data, for misfit that no single observation shows."""

import math

import torch
from scipy.stats import pearson3
from torch import Tensor

from .._utils.tensors import Params, as_matrix, element_names, take
from ..distributions.circle import Circle
from ..models.data import Data
from ..models.joint import JointModel
from ..sampling.transforms import FEW_PARAMETERS, Unconstrain, Whitening, is_countable
from .likelihood import is_separable, log_likelihood
from .particles import ParticlePosterior

LEAST_OBSERVATIONS = 8
_GROWTH = 1.2
_REPLICATED, _LEAST_REPLICATES, _MOST_REPLICATES = 1600, 3, 16  # observations in all, and replicates of each
# A campaign repeats the tests as its data grow, so each is strict. benchmarks/live.py counts the false alarms.
_SCORE_LIMIT, _RARE = 4.5, 3e-5  # standard deviations, and a p-value
_STEP = 0.3  # of a parameter's posterior standard deviation, given the others
_RIDGE = 0.03  # on the information's correlations, which are estimates
_SPLITS = 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95
_LEAST_EFFECTIVE = 6  # observations on each side of a split that bear on a parameter
_CLIP, _GROSS = 5.0, 8.0  # standard deviations of a log likelihood; and nats beyond that
_PRIOR_DRAWS = 20_000


def is_due(known: int, new: int) -> bool:
    """Whether to test the fit when ``new`` observations join the ``known``: when their count passes a power of 1.2.

    There is no test with fewer than ``LEAST_OBSERVATIONS``.
    """
    before, now = (int(math.log(max(count, 1), _GROWTH)) for count in (known, known + new))
    return now > before and known + new >= LEAST_OBSERVATIONS


def find_misfits(posterior: ParticlePosterior) -> dict[str, str]:
    """Test the most probable model on all the data, and describe any misfit under the key of its kind.

    The kinds are ``"prior"``, ``"drift"`` and ``"noise"``. Each can pass for those after it, so only the first is
    given. The tests are made at the particle that fits best, and compare each observation's log likelihood and score
    with those of replicates. So they serve any noise, and cost a few dozen runs for each observation.
    """
    data, index = posterior.data, int(posterior.log_joint.argmax())
    if data is None or len(data.designs) < LEAST_OBSERVATIONS or not is_separable(posterior.joint, data.designs[0]):
        return {}
    rival, (params, scores, _) = posterior.joint.rivals[index], posterior.particles[index]
    names, stencil = _stencil(rival, params, int(scores.argmax()))
    table = _replicated_table(posterior.joint, posterior.joint.embed(index, stencil), data)
    table = table[table.isfinite().all(2).all(1)]
    if len(table) < LEAST_OBSERVATIONS:
        return {}
    fit, slopes = table[..., 0], table[..., 1::2] - table[..., 2::2]
    deficits = fit[:, 1:].mean(1) - fit[:, 0]
    # Each observation counts among its replicates, or a rare outcome that none of them had would seem too far out.
    information = slopes.mT @ slopes / table.shape[1]

    # Where a rare outcome never comes up, as for a lapse rate near 0, the replicates pull just as the data do.
    shared = slopes[:, 1:].mean(1)
    pulled = _pulled(slopes[:, 0] - shared * (shared.sum(0) / slopes[:, 0].sum(0) > 0.5), information)
    outside = [names[i] for i in pulled] or _beyond_prior(rival, params)
    if outside:
        return {
            "prior": f"The data put {', '.join(outside)} beyond what the prior allows, or nearly so. Widen the prior."
        }
    gross = _GROSS + _CLIP * (fit[:, 1:] - fit[:, 1:].mean(1, keepdim=True)).std()
    if change := _change(slopes[:, 0] * (gross / deficits.clamp_min(gross)).sqrt()[:, None], information):
        name, count, z = names[change[0]], change[1], change[2]
        found = f"The last {count} observations put {name} {abs(z):.1f} standard errors {'above' if z > 0 else 'below'}"
        return {"drift": f"{found} the earlier ones, as if it drifts. If it may, track it with drift=."}
    if ratio := _excess_noise(fit, as_matrix(data.values).isfinite().sum(1).double().mean()):
        found = "The data scatter more than the noise allows"
        found += "" if math.isnan(ratio) else f", by a factor of about {ratio:.1f}"
        return {"noise": f"{found}. The noise is larger than stated, or the model misses something."}
    return {}


def _stencil(rival: JointModel, params: Params, centre: int) -> tuple[list[str], Params]:
    """A central-difference stencil about the particle of index ``centre``, in its C continuous coordinates.

    Returns the coordinates' labels, and ``[1 + 2C]`` parameters: the particle, then a step up and down along each. C is
    0 with more than ``FEW_PARAMETERS`` coordinates.
    """
    space = Unconstrain(params, rival.supports)
    x, size = space.rows(params), space.continuous * (space.continuous <= FEW_PARAMETERS)
    steps = torch.zeros(size, x.shape[1]).double()
    if size:
        root = Whitening.of(x[x.isfinite().all(1), :size]).root
        steps[:, :size] = (_STEP * torch.cholesky_inverse(root).diagonal().rsqrt()).diag()
    rows = x[centre] + torch.cat([x.new_zeros(1, x.shape[1]), torch.stack([steps, -steps], 1).flatten(0, 1)])
    labels = [
        label if shape == params[name].shape[1:] else name
        for name, shape in space.shapes.items()
        for label in element_names(name, params[name])[: shape.numel()]
    ]
    return labels[:size], space.params(rows)[0]


def _replicated_table(joint: JointModel, latents: Params, data: Data) -> Tensor:
    """Log likelihoods ``[K, 1 + R, M]`` under M ``latents``, of each observation and R replicates of it.

    The replicates are drawn at the first of the ``latents``.
    """
    count = min(max(_REPLICATED // len(data.designs), _LEAST_REPLICATES), _MOST_REPLICATES)
    outcomes = joint.predictive_grid(take(latents, torch.zeros(count).long()), data.designs).outcomes()
    values = {}
    for site, y in data.values.items():
        replicates = outcomes[site].reshape(len(y), count, -1).to(y).where(~y.isnan()[:, None], math.nan)
        values[site] = torch.cat([y[:, None], replicates], 1).flatten(0, 1)
    every = Data(data.designs.repeat_interleave(1 + count, 0), values)
    return log_likelihood(joint, latents, every).unflatten(0, (len(data.designs), -1))


def _total_variance(scores: Tensor, information: Tensor) -> Tensor:
    """The variance ``[C]`` of the sum of ``scores`` [K, C], as the larger of two estimates.

    One is the diagonal of the summed Fisher ``information`` [K, C, C]. The other is half the sum of squared successive
    differences, which shows noise that is larger than stated, and is blind to a slow change.
    """
    return information.sum(0).diagonal().maximum(scores.diff(dim=0).square().sum(0) / 2).clamp_min(1e-300)


def _pulled(scores: Tensor, information: Tensor) -> list[int]:
    """The coordinates on which the data conflict with the prior, by the score test (Rao, 1948).

    ``scores`` [K, C] and ``information`` [K, C, C] are each observation's score and Fisher information. The other
    coordinates have moved to make up for one that the prior holds back, which the inverse information allows for.
    """
    total, spread = information.sum(0), _total_variance(scores, information).sqrt()
    pull, units = scores.sum(0) / spread, total.diagonal().clamp_min(1e-300).sqrt()
    inverse = torch.linalg.inv(total / units.outer(units) + _RIDGE * torch.eye(len(pull)))
    if not ((inverse @ pull).abs() > _SCORE_LIMIT * inverse.diagonal().sqrt()).any():
        return []
    return (pull.abs() > pull.abs().max() / 2).nonzero()[:, 0].tolist()


def _change(scores: Tensor, information: Tensor) -> tuple[int, int, float] | None:
    """The sup-LM test of parameter constancy (Andrews, 1993), on ``scores`` [K, C] of ``information`` [K, C, C].

    Returns the coordinate that changed, the number of observations since, and the signed statistic; or None.
    """
    if not scores.shape[1]:
        return None
    counts = (len(scores) * torch.tensor(_SPLITS)).long().clamp_min(1).unique()
    each = information.diagonal(dim1=1, dim2=2)
    late, within, squares = (x.flip(0).cumsum(0)[counts - 1] for x in (scores, information, each.square()))
    total, inner = information.sum(0), within.diagonal(dim1=1, dim2=2)
    share = within @ torch.linalg.pinv(total + _RIDGE * total.diagonal().diag(), rtol=1e-8, hermitian=True)
    variance = (within - 2 * share @ within + share @ total @ share.mT).diagonal(dim1=1, dim2=2)
    z = (late - share @ scores.sum(0)) / (variance * _total_variance(scores, information) / total.diagonal()).sqrt()
    effective = (inner.square() / squares).minimum(
        (total.diagonal() - inner).square() / (each.square().sum(0) - squares)
    )
    z = z.where((effective >= _LEAST_EFFECTIVE) & (variance > 0.02 * inner), 0.0).nan_to_num(0)
    split, column = divmod(int(z.abs().argmax()), z.shape[1])
    return (column, int(counts[split]), float(z[split, column])) if z[split, column].abs() > _SCORE_LIMIT else None


def _excess_noise(fit: Tensor, width: Tensor) -> float:
    """A posterior-predictive test for noise that is larger than the model states.

    It compares the log likelihoods ``fit[:, 0]`` of K observations with those of their replicates, ``fit[:, 1:]``. Each
    shortfall is clipped, so that one outlier decides nothing. Returns 0 if the data pass. Otherwise it returns the
    factor on the standard deviation of Gaussian noise, in ``width`` readings per observation, that would explain the
    shortfall; or NaN if the noise does not look Gaussian.
    """
    count, replicates = fit.shape[1] - 1, fit[:, 1:]
    null = (replicates.mean(1, keepdim=True) - replicates) * math.sqrt((count + 1) / (count - 1))
    deficits, limit = replicates.mean(1) - fit[:, 0], _CLIP * float(null.std())
    if not limit > 1e-9:
        return 0.0
    clipped, size = null.clamp(-limit, limit), math.sqrt(len(fit))
    z = (deficits.clamp(-limit, limit).mean() - clipped.mean()) / clipped.std() * size
    if pearson3.sf(float(z), max(float((clipped / clipped.std()).pow(3).mean()), 0) / size) > _RARE:
        return 0.0
    is_gaussian = (
        abs(null.var() * count / (count + 1) / (width / 2) - 1) < 0.3 and len(null.unique()) > null.numel() / 2
    )
    return float((1 + 2 * deficits.mean() / width).sqrt()) if is_gaussian else math.nan


def _beyond_prior(rival: JointModel, params: Params) -> list[str]:
    """The labels of continuous parameters whose posterior median lies beyond all of very many draws from the prior."""
    sites = [x for x, support in rival.supports.items() if not (is_countable(support) or isinstance(support, Circle))]
    if not sites:
        return []
    median, beyond = as_matrix({x: params[x] for x in sites}).median(0).values, torch.ones(())
    for draw in (lambda: rival.prior_draws.of(sites), lambda: rival.sample_prior(_PRIOR_DRAWS)):
        draws = draw()
        low, high = as_matrix({x: draws[x] for x in sites}).aminmax(dim=0)
        if not (beyond := (median < low - (high - low) / 50) | (median > high + (high - low) / 50)).any():
            break
    return [label for label, x in zip((y for x in sites for y in element_names(x, params[x])), beyond) if x]

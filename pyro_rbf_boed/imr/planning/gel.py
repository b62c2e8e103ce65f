"""A gel's posterior under one law, in coordinates where the shot-to-shot scatter is taken to be Gaussian."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._utils.tensors import Params, as_float64, as_matrix
from ...errors import FormatError
from ...inference.posterior import Posterior
from ..fitting.fit import is_logged
from ..fitting.pooling import LOGIT_SCATTER
from ..physics.laws import StressLaw

_BROAD = 1.4  # the standard deviation of the log of a parameter, under the broad priors


@dataclass(frozen=True)
class Gel:
    """N posterior draws of a gel's P parameters (``centre``) and of their shot-to-shot standard deviations.

    Parameters that cannot be negative, marked by ``logged``, are on a log scale. ``probability`` is the law's.
    Shots are fitted to values that scatter about ``apparent``: the centre, plus any bias from the law's discrepancy.
    """

    law: StressLaw
    probability: float
    names: list[str]
    logged: Tensor  # [P]
    centre: Tensor  # [N, P]
    scatter: Tensor  # [N, P]
    fixed: dict[str, float]
    apparent: Tensor  # [N, P]

    @classmethod
    def of(cls, posterior: Posterior, law: StressLaw, probability: float) -> "Gel":
        """Extract one law's draws from a posterior of ``fit_traces``.

        If the posterior's notes hold no shot-to-shot scatter, it is drawn from its prior.
        """
        model = posterior.models[law.name]
        names, values = list(model.samples), as_matrix(model.samples)
        logged = torch.tensor([is_logged(model.limits[name]) for name in names])
        centre = values.log().where(logged, values)
        if (saved := posterior.notes.get("scatter", {}).get(law.name)) is None:
            scatter = (
                (LOGIT_SCATTER + torch.randn_like(centre)).sigmoid() * _BROAD * values.abs().mean(0).where(~logged, 1)
            )
        else:
            scatter = _draws(saved, names, centre, f"scatter of {law.name}")
        bias = posterior.notes.get("bias", {}).get(law.name)
        apparent = centre if bias is None else centre + _draws(bias, names, centre, f"bias of {law.name}")
        fixed = posterior.notes.get("fixed", {}).get(law.name, {})
        return cls(law, probability, names, logged, centre, scatter.clamp_min(1e-9), fixed, apparent)

    def params(self, x: Tensor) -> Params:
        """Convert coordinates ``x`` [..., P] to named parameters in SI, each ``[...]``."""
        return dict(zip(self.names, x.exp().where(self.logged, x).unbind(-1)))


def _draws(saved: Mapping[str, Sequence[float]], names: Sequence[str], like: Tensor, what: str) -> Tensor:
    """Stack the ``saved`` draws of the parameters ``names`` as ``[N, P]``, the shape of ``like``."""
    try:
        return as_float64([saved[name] for name in names]).T.reshape(like.shape)
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise FormatError(f"The posterior's {what} does not match its draws.") from error

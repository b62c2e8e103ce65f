"""Pyro's nested Monte Carlo, evaluated term by term."""

from collections.abc import Callable
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro.contrib.oed import eig as oed
from torch import Tensor

from .._utils.tensors import check_count
from ..models.draws import Draws
from ..models.joint import JointModel
from ..models.predictive import PriorPredictive
from .applicability import require
from .likelihood_matrix import LogLikelihoodMatrix
from .result import Terms
from .training import collect_terms

_MATRIX_FLOATS = 2**22


class _Tabulated(dist.TorchDistribution):
    """A distribution whose ``log_prob`` returns precomputed ``scores``, whatever the value."""

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, scores: Tensor) -> None:
        self.scores = scores
        super().__init__(scores.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.scores


def nmc(joint: JointModel, design: Tensor, num_samples: int, num_inner: int = 5000, num_nuisance: int = 200) -> Terms:
    """Nested Monte Carlo, the mean of log p(yᵢ | θᵢ) − log meanⱼ p(yᵢ | θⱼ), by Pyro's ``nmc_eig``.

    There are N = ``num_samples`` outer draws and M = ``num_inner`` inner ones. With a target, M′ = ``num_nuisance``
    draws integrate the other latents out of the first term.
    """
    check_count("num_inner", num_inner)
    check_count("num_nuisance", num_nuisance)
    inner = require("nmc", PriorPredictive(joint, design, num_inner))
    matrix, labels = LogLikelihoodMatrix(inner), joint.observations
    log_share = inner.usable.double().mean().log()  # the EIG is about the prior that did not fail

    def estimator(model: Callable[[Tensor], Draws], designs: Tensor) -> Tensor:
        runs: list[Draws] = []

        def sharing_inner(expanded: Tensor) -> None:
            if len(runs) < (2 if joint.nuisances else 1):
                runs.append(model(expanded))
                return
            # All the chunks share one inner sample, as they would in a single call.
            blocks = matrix.blocks({label: y[0] for label, y in runs[0].of(labels).items()})
            scores = torch.cat([block for _, block in blocks]).T[:, None] - log_share
            for label in labels:
                pyro.sample(label, _Tabulated(scores if label == labels[0] else torch.zeros(())))

        nuisance = num_nuisance if joint.nuisances else None
        return oed.nmc_eig(sharing_inner, designs, labels, joint.targets, 1, num_inner, nuisance)

    return collect_terms(joint, design, num_samples, 100 if joint.nuisances else _MATRIX_FLOATS // num_inner, estimator)

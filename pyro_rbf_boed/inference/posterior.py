"""The public posterior: draws and evidence for each rival model, and their conversion to a prior."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyro.distributions as dist
from torch import Tensor
from torch.distributions import constraints

from .._utils.isolation import seeded
from .._utils.tensors import Params, as_float64, as_integers_or_float64, as_rows, element_names
from ..distributions.circle import Circle, on_a_line
from ..distributions.priors import Prior, PriorEntry
from ..errors import FormatError
from ..io import strict_json
from ..io.files import check_header, replacing
from ..io.tables import read_text
from ..models.rivals import MODEL
from .as_prior import chain
from .summary import IntervalTable

if TYPE_CHECKING:
    from arviz import InferenceData

FORMAT, FORMAT_VERSION = "pyro-rbf-boed posterior", 2
Limit: TypeAlias = float | list | None


@dataclass(frozen=True)
class ModelPosterior:
    """The posterior of the parameters of one rival model, as a value of ``Posterior.models``.

    Attributes:
        samples: N equally weighted draws of each parameter, by name, each ``[N, *event]``.
        log_evidence: the log marginal likelihood, log p(data | model).
        prior_probability: the model's probability before the data.
        limits: each parameter's support as (low, high), with None for no limit.
        prior: the prior that was updated, or None if it is unknown. It is neither saved nor pickled.
        periodic: the names of the parameters that are angles, whose two ``limits`` are the same point.
    """

    samples: Params
    log_evidence: float
    prior_probability: float
    limits: dict[str, tuple[Limit, Limit]]
    prior: Prior | None = field(default=None, compare=False, repr=False)
    periodic: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"prior": None}  # its functions may not travel to another process

    @staticmethod
    def limits_of(supports: Mapping[str, constraints.Constraint]) -> dict[str, tuple[Limit, Limit]]:
        """Each support's bounds as (low, high), in the form of ``limits``."""

        def limit(support: constraints.Constraint, name: str) -> Limit:
            value = as_float64(getattr(support, name, math.inf))
            return value.tolist() if value.isfinite().all() else None

        return {n: (limit(s, "lower_bound"), limit(s, "upper_bound")) for n, s in supports.items()}

    def _support(self, name: str) -> constraints.Constraint:
        x, (low, high) = self.samples[name], (None if x is None else as_float64(x) for x in self.limits[name])
        if name in self.periodic and low is not None and high is not None:
            return Circle(float(low), float(high))
        if not x.is_floating_point() or (x == x.round()).all():
            return constraints.integer_interval(-math.inf if low is None else low, math.inf if high is None else high)
        if x.dim() > 1 and low is None and constraints.simplex.check(x).all():
            return constraints.simplex
        if low is None:
            return constraints.real if high is None else constraints.less_than(high)
        return constraints.greater_than(low) if high is None else constraints.interval(low, high)

    def _lies_within(self, prior: Prior) -> bool:
        if dict(prior.event_shapes) != {name: x.shape[1:] for name, x in self.samples.items()}:
            return False
        own = {name: self._support(name).is_discrete for name in prior}
        if any(support.is_discrete and not own[name] for name, support in prior.supports.items()):
            return False
        draws = {name: x.to(prior.example[name].dtype) for name, x in self.samples.items()}
        return bool((prior.log_prob(draws) > -math.inf).all())

    def as_prior(self, within: Prior | None = None) -> dict[str, PriorEntry]:
        """Fit a density to the draws, and return it as a chain of conditional priors.

        The density keeps to ``limits``, and to the support of ``prior``. If that is unknown, as after loading, it keeps
        to the support of ``within``, provided that all the draws lie there.
        """
        within = self.prior or (within if within is not None and self._lies_within(within) else None)
        return chain(self.samples, {name: self._support(name) for name in self.samples}, within)


@dataclass(frozen=True)
class Posterior:
    """The posterior over parameters and rival models, as draws.

    ``experiment.with_prior(posterior)`` makes it the next experiment's prior.
    """

    models: dict[str, ModelPosterior]
    """Each rival model's posterior, by name. An experiment without rival models has one, named ``""``."""
    num_simulations: int = 0
    """The number of true simulations behind the posterior."""
    notes: dict = field(default_factory=dict)
    """Metadata to be saved with the posterior. It must be serialisable as JSON."""
    num_missing: int = 0
    """The number of readings in the data that were missing. The posterior is given the others."""

    @property
    def _log_joint(self) -> Tensor:
        return as_float64([model.log_evidence + math.log(model.prior_probability) for model in self.models.values()])

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood log p(data), over all the models."""
        return float(self._log_joint.logsumexp(0))

    @property
    def model_probabilities(self) -> dict[str, float]:
        """The posterior probability of each model."""
        return dict(zip(self.models, self._log_joint.softmax(0).tolist()))

    @property
    def samples(self) -> Params:
        """Draws ``[N, *event]`` by site. With rival models, ``"name.x"`` is conditional on the model ``name``."""
        if len(self.models) == 1:
            return dict(next(iter(self.models.values())).samples)
        sites = {f"{name}.{x}": value for name, model in self.models.items() for x, value in model.samples.items()}
        with seeded(0):
            return {MODEL: dist.Categorical(logits=self._log_joint).sample((len(next(iter(sites.values()))),)), **sites}

    def as_priors(self, within: Mapping[str, Prior] | None = None) -> dict[str, dict[str, PriorEntry]]:
        """For each model, by name, a prior fitted to its posterior draws.

        A loaded posterior no longer knows its priors, so it keeps to the supports of those in ``within``.
        """
        within = within or {}
        return {name: model.as_prior(within.get(name, within.get(""))) for name, model in self.models.items()}

    def to_arviz(self) -> "InferenceData":
        """The ``samples`` as one chain of an ArviZ posterior. This needs the extra ``arviz``."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError('to_arviz needs ArviZ. Run pip install "pyro-rbf-boed[arviz]".') from error
        draws = {name: x[None].numpy() for name, x in self.samples.items()}
        found = (
            arviz.from_dict(posterior=draws)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict({"posterior": draws})
        )
        found.posterior.attrs.update(log_evidence=self.log_evidence, inference_library="pyro_rbf_boed")
        return found

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The median and central credible interval of each parameter, and each model's probability.

        An angle's interval runs round its circle from ``low`` to ``high``, so one of those may lie past ±π.
        """
        rows, quantiles = [], as_float64([0.5, (1 - level) / 2, (1 + level) / 2])
        for (name, model), probability in zip(self.models.items(), self.model_probabilities.values()):
            for parameter, values in model.samples.items():
                line = on_a_line(model._support(parameter) if parameter in model.periodic else None, values.double())
                for label, column in zip(element_names(parameter, values), as_rows(line).T):
                    rows.append([name, probability, label, *column.quantile(quantiles).tolist()])
        return IntervalTable(rows, columns=["model", "probability", "parameter", "median", "low", "high"])

    def __repr__(self) -> str:
        table = IntervalTable(self.summary()).as_text().to_string(index=False, float_format="{:.4g}".format)
        return f"Missing readings, which were left out: {self.num_missing:,}\n{table}" if self.num_missing else table

    def save(self, path: str | os.PathLike) -> None:
        """Write the posterior to ``path`` as JSON."""
        models = {
            name: {key: x for key, x in vars(model).items() if key != "prior"}
            | {"samples": {x: values.tolist() for x, values in model.samples.items()}}
            for name, model in self.models.items()
        }
        content = {"format": FORMAT, "format_version": FORMAT_VERSION, **vars(self), "models": models}
        with replacing(path) as file:
            file.write(strict_json.dumps(content).encode())

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Posterior":
        """Read a posterior that ``save`` wrote. Raises ``FormatError`` for any other file."""
        try:
            content = strict_json.loads(read_text(path))
            check_header(path, content, FORMAT, FORMAT_VERSION)
            models = {name: _model(model) for name, model in content["models"].items()}
            if not models:
                raise ValueError("it has no models")
            return cls(
                models, int(content["num_simulations"]), dict(content["notes"]), int(content.get("num_missing", 0))
            )
        except FormatError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
            raise FormatError(f"{path} is not a saved posterior, or is corrupt ({error}).") from error


def _model(content: Mapping) -> ModelPosterior:
    samples = {name: as_integers_or_float64(np.array(values)) for name, values in content["samples"].items()}
    if len({len(x) for x in samples.values()}) != 1 or not all(
        len(x) > 1 and x.isfinite().all() for x in samples.values()
    ):
        raise ValueError("its samples are missing, uneven or not finite")
    limits = {name: (content["limits"][name][0], content["limits"][name][1]) for name in samples}
    evidence, probability = float(content["log_evidence"]), float(content["prior_probability"])
    return ModelPosterior(samples, evidence, probability, limits, periodic=tuple(content.get("periodic", ())))

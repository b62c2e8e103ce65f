"""Save and load a campaign as arrays and JSON. No code is stored."""

import math
import os
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.tensors import Params, as_float64, take
from ..errors import FormatError
from ..inference.particles import ParticleSet
from ..inference.weighted import WeightedPosterior
from ..io.files import reading_arrays, write_arrays
from ..models.data import Data
from ..sampling.chains import Particles
from ..surrogate.files import pack, unpack
from ..surrogate.refinement import Refinement
from ..surrogate.surrogate import Surrogate
from .history import Memory, Step
from .settings import Settings

FORMAT, FORMAT_VERSION = "pyro-rbf-boed campaign", 3
_CHECKS = slice(4)  # the particles that are scored again on loading, to detect a changed model


class State(NamedTuple):
    """A campaign's saved state, apart from the particle posterior and the surrogates."""

    settings: Settings
    has_cost: bool
    steps: list[Step]
    asked: tuple[Tensor, float] | None
    """The designs that ``ask`` last proposed and their EIG, unless data have come since."""
    direct: int
    """The number of true simulations that were run outside any surrogate."""
    paid: int
    """The number of steps whose budget of simulations is spent, including undone ones."""
    memory: Memory


def _outline(posterior: ParticleSet) -> list:
    """Each rival model's name, prior probability and parameter shapes, which must match on loading."""
    pairs = zip(posterior.joint.rivals, posterior.particles)
    return [
        [rival.name, round(rival.probability, 9), {name: [*x.shape[1:]] for name, x in p.params.items()}]
        for rival, p in pairs
    ]


def save(path: str | os.PathLike, state: State, posterior: WeightedPosterior, refinement: Refinement) -> None:
    """Write the state, the particles, the data and the surrogates' working copies to one ``.npz`` file."""
    arrays: Params = {}
    for i, (rival, particles) in enumerate(zip(posterior.joint.rivals, posterior.particles)):
        arrays |= {
            f"particles/{i}/{j}": x for j, x in enumerate([particles.log_likelihood, *particles.params.values()])
        }
        arrays[f"prior/{i}"] = rival.log_prior(take(particles.params, _CHECKS))
        arrays[f"weights/{i}"] = posterior.log_weights[i]
        # With drift, or on a surrogate in the middle of a step, the particles' own likelihoods are not the model's.
        if posterior.data is not None and not posterior.joint.is_random:
            arrays[f"check/{i}"] = posterior.log_likelihood(i, take(particles.params, _CHECKS), posterior.data)
    if posterior.data is not None:
        arrays |= {f"data/{j}": x for j, x in enumerate([posterior.data.designs, *posterior.data.values.values()])}
    copies = []
    for i, (surrogate, working) in enumerate(refinement.copies.items()):
        records, own = pack(working.fits.values(), f"surrogate/{i}/")
        copies.append({"probes": refinement.probes[surrogate], "fits": records})
        arrays |= own
    header = state._asdict() | {
        "settings": state.settings.to_json(),
        "memory": list(state.memory._replace(misfits=dict(state.memory.misfits))),
        "age": posterior.age,
        "num_functions": len(state.settings.functions),
        "model": _outline(posterior),
        "fixed": posterior.joint.experiment and posterior.joint.experiment._constants_and_labels(),
        "surrogates": copies,
    }
    write_arrays(
        path, FORMAT, FORMAT_VERSION, header | {"evidence": [x.log_evidence for x in posterior.particles]}, arrays
    )


class Saved:
    """The contents of a campaign file, yet to be checked against a model."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path, self.restored = path, 0
        with reading_arrays(path, FORMAT, FORMAT_VERSION) as (header, self.arrays):
            self.outline, self.copies = header["model"], [(x["fits"], int(x["probes"])) for x in header["surrogates"]]
            self.fixed = header.get("fixed")  # it is new in version 2
            asked = header["asked"] and (as_float64(header["asked"][0]), float(header["asked"][1]))
            steps, counts = [Step(*x) for x in header["steps"]], (int(header["direct"]), int(header["paid"]))
            # The memory, the particles' weights and their age are new in version 3.
            memory = Memory.from_json(header["memory"]) if "memory" in header else Memory()
            self.state = State(
                Settings.from_json(header["settings"]), header["has_cost"], steps, asked, *counts, memory
            )
            self.age = int(header.get("age", 0))
            self.weights = [self.arrays[f"weights/{i}"] for i in range(len(self.outline) * ("age" in header))]
            self.num_functions = int(header.get("num_functions", 0))
            """How many of the campaign's constraints are functions."""
            self.particles = [
                Particles(
                    {name: self.arrays[f"particles/{i}/{j}"] for j, name in enumerate(shapes, 1)},
                    self.arrays[f"particles/{i}/0"],
                    float(header["evidence"][i]),
                )
                for i, (_, _, shapes) in enumerate(self.outline)
            ]
            self.priors = [self.arrays[f"prior/{i}"] for i in range(len(self.outline))]
            self.data = [x for name, x in self.arrays.items() if name.startswith("data/")]

    def restore(self, working: Surrogate) -> None:
        """Load the next saved surrogate's fits into a ``working`` copy. Surrogates are saved in their calling order."""
        if self.restored < len(self.copies):
            unpack(working, self.copies[self.restored][0], self.arrays, self.path, f"surrogate/{self.restored}/")
        self.restored += 1

    def posterior(self, prior: WeightedPosterior, refinement: Refinement) -> WeightedPosterior:
        """The saved particle posterior, on the model of a new campaign's ``prior``.

        Raises ``FormatError`` unless that model has the same parameters and use of surrogates, and gives a few of the
        particles the log prior and log likelihood that they were saved with.
        """
        joint = prior.joint
        if (own := _outline(prior)) != self.outline:
            raise FormatError(f"{self.path} is a campaign on the models and parameters {self.outline}, not {own}.")
        if self.fixed and joint.experiment and (fixed := joint.experiment._constants_and_labels()) != self.fixed:
            raise FormatError(f"{self.path} is a campaign with {self.fixed}, not {fixed}.")
        if any(fits for fits, _ in self.copies) and not refinement.is_active:
            raise FormatError(f"The campaign in {self.path} ran on a surrogate. Load it with the same with_surrogate.")
        data = Data(self.data[0], dict(zip(joint.observations, self.data[1:]))) if self.data else None
        if data is not None and refinement.is_active and not self.copies:
            raise FormatError(f"The campaign in {self.path} ran without a surrogate. Load it without one.")
        for i, (rival, particles) in enumerate(zip(joint.rivals, self.particles)):
            few = take(particles.params, _CHECKS)
            pairs = [("prior", rival.log_prior(few), self.priors[i])]
            if data is not None and particles.log_evidence > -math.inf and not joint.is_random:
                scores = self.arrays.get(f"check/{i}", particles.log_likelihood[_CHECKS])
                pairs.append(("simulator or noise", prior.log_likelihood(i, few, data), scores))
            for what, now, before in pairs:
                if not torch.allclose(now, before, rtol=1e-4, atol=1e-3):
                    raise FormatError(
                        f"The {what} has changed since {self.path} was saved. Load it with the model as it was, "
                        "and tell its data to a new campaign."
                    )
        refinement.probes.update({surrogate: probes for surrogate, (_, probes) in zip(refinement.copies, self.copies)})
        found = prior.moved_to(ParticleSet(joint, tuple(self.particles), data))
        return replace(found, log_weights=tuple(self.weights) or found.log_weights, age=self.age)

"""The roles of a model's sites: observations, earlier data, latents, targets and nuisances."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from .experiment_model import OBSERVATION
from .layout import Layout

Labels: TypeAlias = str | Sequence[str] | None
"""The name of a site, or a list of names. None leaves the choice to the default."""


def observed_sites(labels: Labels) -> list[str]:
    """The names of the observed sites, by default ``"y"`` alone."""
    return _listed(labels or OBSERVATION)


def _listed(labels: str | Sequence[str]) -> list[str]:
    return [labels] if isinstance(labels, str) else list(labels)


class SiteRoles:
    """The role of each of a model's sites. The lists are in sampling order, except ``observations``.

    Attributes:
        observations: the sites that the experiment will measure.
        data: the sites that already hold earlier data.
        latents: the random sites that are not observed.
        targets: the latent or derived sites to learn about.
        nuisances: the latents that are not targets.
        derived: the targets that are deterministic functions of the latents.
        sites: the latents, the targets and the observations together.
        last_known: the last latent or datum. A run that needs no prediction stops there.
    """

    def __init__(self, layouts: Mapping[str, Layout], observation_labels: Labels, target: Labels) -> None:
        self.layouts, self.observations = layouts, observed_sites(observation_labels)
        self.data = [name for name, x in layouts.items() if x.kind == "data" and x.batched]
        free = [name for name, x in self.layouts.items() if x.kind != "data" and x.batched]
        if fixed := [x for x in self.observations if x in self.layouts and self.layouts[x].kind == "data"]:
            raise ValueError(f"{fixed} already holds data. Give the new observation a site of its own, without obs=.")
        if unknown := [label for label in self.observations if label not in free]:
            raise ValueError(f"The model has no site {unknown} to observe. Set observation_labels to some of {free}.")
        free = [site for site in free if site not in self.observations]
        # With no random site to derive them from, Deltas hold draws that were made some other way.
        self.latents = [site for site in free if self.layouts[site].kind == "random"] or free
        wanted = self.latents if target is None else _listed(target)
        if not wanted or not set(wanted) <= set(free):
            raise ValueError(f"The target {wanted} must be among the model's latent or derived sites, {free}.")
        self.nuisances = [site for site in self.latents if site not in wanted]
        # Once every latent is a target, what is derived from them adds nothing.
        self.targets = [site for site in free if site in wanted] if self.nuisances else self.latents
        self.last_known = [site for site in self.layouts if site in (*self.latents, *self.data)][-1]
        self.derived = [site for site in self.targets if site not in self.latents]
        self.sites = [site for site in self.layouts if site in (*self.latents, *self.targets, *self.observations)]

"""``pyro-rbf-boed design --posterior``: advice on the next shot, from a saved fit."""

from dataclasses import replace
from pathlib import Path

from .common import say


def say_design(weber: float, equilibrium: float, r_max_um: float) -> None:
    """Print the best design, both as the dimensionless (We, Req) and as radii in µm."""
    say(f"Best design   We = {weber:.0f}, Req = {equilibrium:.3f}")
    say(f"              Rmax = {r_max_um:.0f} µm, equilibrium radius = {r_max_um * equilibrium:.1f} µm")


def advise(path: Path, config: Path | None, laws: list[str], gas: str | None, options: dict, out: Path) -> None:
    """Run ``next_shot`` with ``options`` on the posterior saved at ``path``; print the advice and write to ``out``."""
    from .. import Posterior, imr
    from ..io.files import write_table

    lab = fitted = imr.Lab.from_posterior(posterior := Posterior.load(path))
    if config is not None and (lab := imr.Lab.from_toml(config, fitted)).priors is not fitted.priors:
        say("The posterior takes the place of the priors in the TOML file.", error=True)
    advice = imr.next_shot(posterior, replace(lab, laws=laws or lab.laws, gas=gas or lab.gas), **options)
    best, table = advice.best, advice.designs
    say_design(lab.constants.weber(best.r_max_um * 1e-6), 1 / best.stretch, best.r_max_um)
    say(f"EIG           {best.eig:.3f} ± {best.stderr:.3f} nats about the gel, from one more shot")
    say(f"Simulations   {advice.num_simulations:,} over {len(table)} designs")
    for remark in advice.remarks():
        say(remark)
    # The columns of a search's table, so that one script reads both.
    ends = {"lower": table.eig - 2 * table.stderr, "upper": table.eig + 2 * table.stderr}
    table = table.assign(**ends, simulations=advice.num_simulations // len(table), failed=advice.num_failed)
    write_table(table[[*table.columns.drop("law_eig"), "law_eig"]], out / "evaluations.csv")
    write_table(advice.intervals, out / "intervals.csv")
    if advice.plan is not None:
        write_table(advice.plan, out / "next_shots.csv")
    advice.plot().savefig(out / "landscape.png")
    plan = "" if advice.plan is None else " next_shots.csv,"
    say(f"\nWrote evaluations.csv,{plan} intervals.csv and landscape.png in {out}")

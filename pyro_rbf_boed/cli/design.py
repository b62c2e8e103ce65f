"""``pyro-rbf-boed design``."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from . import common
from .advice import advise, say_design
from .common import items, say

if TYPE_CHECKING:
    from torch import Tensor

    from .. import EIGEstimate, Experiment
    from ..imr.simulator import BubbleSimulator

_BUDGET = 200  # simulations for each law
_OUTCOMES = 128  # simulated outcomes behind the forecast
_LABELS = {
    "We": "Weber number We",
    "Req": "equilibrium radius Req (Rmax)",
    "r_max_um": "Rmax (µm)",
    "stretch": "stretch Rmax/Req",
}


def design(
    laws: common.Laws = None,
    posterior: Annotated[Path | None, Option(help="A posterior from 'fit', whose next shot is wanted.")] = None,
    config: common.Config = None,
    budget: Annotated[int | None, Option(min=1, help="True simulations in all. Default 200 a law.")] = None,
    designs: Annotated[
        int | None,
        Option("--designs", "--evaluations", min=1, help="Designs to evaluate. Default up to 22 on a budget."),
    ] = None,
    samples: Annotated[int | None, Option(min=2, help="Prior draws for each EIG.")] = None,
    simulations: common.Simulations = None,
    tolerance: Annotated[float | None, Option(help="Simulate until the EIG error is under this many nats.")] = None,
    method: Annotated[str, Option(help="The EIG estimator.")] = "auto",
    strategy: Annotated[str, Option(help="The search: bayes, random, evolution, gradient or exchange.")] = "bayes",
    target: common.Target = None,
    size_error: Annotated[float, Option(help="With --posterior, the share by which the laser misses its size.")] = 0.15,
    gas: common.Gas = None,
    engine: common.Engine = "compiled",
    seed: common.Seed = 0,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    timeout: common.Timeout = None,
    store: common.Store = None,
    out: common.Out = Path("results"),
    shots: Annotated[int, Option(min=1, help="With --posterior, plan this many shots to fire at once.")] = 1,
) -> None:
    """Find the most informative cavitation experiment.

    With neither --posterior nor --config, this is the paper's five-law problem. One surrogate serves the whole
    search, unless --simulations, --tolerance or a trained --method asks for one at each of 15 designs.
    """
    if posterior is not None:
        unused = {"--budget": budget, "--simulations": simulations, "--tolerance": tolerance, "--workers": workers}
        unused |= {"--method": method != "auto" or None, "--strategy": strategy != "bayes" or None}
        others = {"--scheduler": scheduler, "--timeout": timeout, "--store": store}
        with common.reporting(out):
            if given := [flag for flag, value in {**unused, **others}.items() if value is not None]:
                say(f"With --posterior there is no surrogate or search, so {', '.join(given)} is not used.", error=True)
            sizes = {name: x for name, x in (("num_designs", designs), ("num_samples", samples)) if x is not None}
            options = {"size_error": size_error, "target": items(target), "engine": engine, "seed": seed, **sizes}
            return advise(posterior, config, items(laws), gas, options | {"num_shots": shots}, out)
    with common.reporting(out, store), common.client(workers, scheduler) as executor:
        if shots > 1:
            raise ValueError("--shots plans the next shots after a fit, so it needs --posterior.")
        from .. import forecast, optimize_design
        from .._utils.diagnostics import muted
        from ..eig.estimator import UNTRAINED
        from ..eig.result import format_eig
        from ..errors import SimulationWarning
        from ..imr.physics.laws import UNITS
        from ..io.files import write_table
        from ..search.optimize import default_evaluations

        experiment = _experiment(items(laws), config, gas, engine)
        if simulations is not None or tolerance is not None:
            if budget is not None:
                raise ValueError("--budget is for the whole search, and --simulations and --tolerance for each design.")
        elif method in UNTRAINED:  # the others take too long to repeat in every round
            budget = budget or _BUDGET * len(experiment.rivals)
        if budget is None and method in ("auto", "reuse_nmc"):
            samples = samples or 5000 * len(experiment.rivals)
        fast = common.with_surrogate(
            experiment,
            simulations,
            seed=seed,
            tolerance=tolerance,
            executor=executor,
            workers=workers,
            timeout=timeout,
            store=store,
        )
        most = designs or default_evaluations(len(experiment.bounds), budget)
        simulators = [cast("BubbleSimulator", rival.simulator) for rival in experiment.rivals]
        simulator, names = simulators[0], list(experiment.bounds)
        count = f"up to {most}" if budget and not designs else most
        say(f"Searching {count} designs for {', '.join(x.law.name for x in simulators)}.", error=True)

        def line(design: "Tensor", eig: "EIGEstimate | None") -> str:
            where = "  ".join(f"{name} {x:<7.4g}" for name, x in zip(names, design.tolist()))
            if eig is not None and budget:  # these estimates only rank designs, and move as the surrogate improves
                return f"{where}  ranked on {eig.num_simulations:,} simulations"
            return f"{where}  EIG {eig or 'failed'}"

        advance = common.counter(most)
        best = optimize_design(
            fast,
            designs,
            seed,
            budget=budget,
            strategy=strategy,
            callback=lambda evaluation: advance(line(*evaluation)),
            method=method,
            num_samples=samples,
            target=items(target) or None,
        )

        weber, equilibrium = simulator.bubble(best.design[None])[0].tolist()
        say_design(weber, equilibrium, simulator.constants.max_radius(weber) * 1e6)
        eig = best.eig
        error = best.error if budget else eig.stderr
        bounds = (
            f" (bounds {eig.lower:.3f} to {eig.upper:.3f})"
            if (eig.upper - eig.lower).isfinite() and not eig.warnings
            else ""
        )
        value = format_eig(float(eig), float(error), float(eig.lower), float(eig.upper), not eig.warnings)
        say(f"EIG           {value} nats{bounds}")
        if budget:
            say(f"Surrogate     estimated EIG error {best.surrogate_error:.3f} nats, which the ± includes")
        elif fast.surrogate is not None:
            say(f"Surrogate     estimated EIG error {fast.surrogate.report(best.design).eig_error:.3f} nats")
        say(f"Simulations   {best.num_simulations:,} over {len(best.history)} designs")
        for remark in best.remarks():
            say(remark)
        write_table(best.to_dataframe(), out / "evaluations.csv")
        figure = best.plot()
        figure.axes[0].set(**{f"{axis}label": _LABELS[name] for axis, name in zip("xy", names)})
        figure.savefig(out / "landscape.png")
        if fast.surrogate is not None:  # on the solver itself it would take minutes
            say("After one such shot, expect:")
            with muted(SimulationWarning):  # the search has reported the share that fails at this design
                expected = forecast(best.experiment or fast, best.design, num_samples=_OUTCOMES, seed=seed)
            for row in expected.summary(UNITS, "law").splitlines():
                say(f"  {row}".rstrip())
        say(f"Wrote         {out / 'evaluations.csv'} and {out / 'landscape.png'}")


def _experiment(laws: list[str], config: Path | None, gas: str | None, engine: str) -> "Experiment":
    """Build the paper's experiment, or that of the laboratory in ``config``. ``laws`` and ``gas`` override either."""
    from .. import imr

    if config is None:
        return imr.experiment(laws or imr.PAPER_LAWS, gas=gas or "thermal", engine=engine)
    lab = imr.Lab.from_toml(config)
    return replace(lab, laws=laws or lab.laws, gas=gas or lab.gas).experiment(None, engine)

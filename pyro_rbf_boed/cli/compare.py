"""``pyro-rbf-boed compare``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import common
from .common import items, say

_PROBLEMS = ("imr", "nonlinear_3d", "huan_marzouk", "linear_gaussian", "pharmacokinetic")


def compare(
    problem: Annotated[str, Option(help=f"One of {', '.join(_PROBLEMS)}.")] = "imr",
    laws: Annotated[list[str] | None, Option(help="Stress laws for imr, separated by commas. Default nhkv.")] = None,
    design: Annotated[
        list[str] | None, Option(help="A design, such as 833,0.28. Repeat it for more. Default: one inside the bounds.")
    ] = None,
    methods: Annotated[
        list[str] | None,
        Option(help="Estimators, separated by commas. Default reuse_nmc, nmc, posterior, marginal, vnmc."),
    ] = None,
    samples: Annotated[int | None, Option(min=2, help="Prior draws for each EIG. Default: each method's own.")] = None,
    simulations: common.Simulations = None,
    target: common.Target = None,
    engine: common.Engine = "compiled",
    seed: common.Seed = 0,
    workers: common.Workers = None,
    scheduler: common.Scheduler = None,
    timeout: common.Timeout = None,
    store: common.Store = None,
    out: common.Out = Path("results"),
) -> None:
    """Compare EIG estimators on one problem."""
    with common.reporting(out, store), common.client(workers, scheduler) as executor:
        from .. import compare_estimators, imr, problems
        from .._utils.tensors import check_choice
        from ..eig.compare import DEFAULT_METHODS
        from ..io.files import write_table

        check_choice("problem", problem, _PROBLEMS)
        if laws and problem != "imr":
            raise ValueError(f"--laws is for the imr problem, not {problem}.")
        experiment = (
            imr.experiment(items(laws) or "nhkv", engine=engine) if problem == "imr" else getattr(problems, problem)()
        )
        bounds = list(experiment.bounds.values())
        designs = [common.numbers(text, "--design") for text in design or ()]
        if any(len(one) != len(bounds) for one in designs):
            raise ValueError(f"Each --design must give {', '.join(experiment.bounds)}.")
        designs = designs or [
            [low + (high - low) * (1 - (i + 1) / (len(bounds) + 1)) for i, (low, high) in enumerate(bounds)]
        ]
        fast = common.with_surrogate(
            experiment, simulations, seed=seed, executor=executor, workers=workers, timeout=timeout, store=store
        )
        advance = common.counter(len(designs) * len(items(methods) or DEFAULT_METHODS))
        table = compare_estimators(
            fast,
            designs,
            items(methods) or None,
            samples,
            items(target) or None,
            seed,
            callback=lambda row: advance(f"{row['method']}: {row['estimate']:.3f} nats"),
        )
        say(table)
        rows = table.to_dataframe()
        write_table(
            rows[[*experiment.bounds, *rows.columns.drop(["design", *experiment.bounds])]], out / "comparison.csv"
        )
        table.plot().savefig(out / "comparison.png")
        say(f"Wrote {out / 'comparison.csv'} and {out / 'comparison.png'}")

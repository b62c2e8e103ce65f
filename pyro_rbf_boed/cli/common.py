"""Options, progress output and error reporting that the commands share."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from .._utils.progress import show_progress
from .wording import with_flags

if TYPE_CHECKING:
    from ..experiment.experiment import Experiment
    from ..simulation.dispatch import Workers as Executor
    from ..surrogate.options import SurrogateKeywords

Laws = Annotated[
    list[str] | None,
    typer.Option(
        help="Stress laws, separated by commas: lkv, nhkv, qkv, sls, sns (by default all five), newtonian, neo_hookean."
    ),
]
Gas = Annotated[str | None, typer.Option(help="The gas model: thermal (the default), thermal_medium or polytropic.")]
Engine = Annotated[str, typer.Option(help="The solver's engine: compiled or torchdiffeq.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Out = Annotated[Path, typer.Option("--out", "--output", "-o", help="Folder for the results.")]
Config = Annotated[Path | None, typer.Option(help="A TOML file that describes the gel and the laboratory.")]
Simulations = Annotated[
    int | None, typer.Option(min=0, help="True simulations for each design, such as 100 a law; 0 for no surrogate.")
]
Target = Annotated[list[str] | None, typer.Option(help="Learn only about these sites; 'model' asks which law holds.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Run the simulations in this many processes.")]
Scheduler = Annotated[str | None, typer.Option(help="Run the simulations on the Dask scheduler at this address.")]
Timeout = Annotated[float | None, typer.Option(help="Seconds after which a simulation counts as failed.")]
Store = Annotated[Path | None, typer.Option(help="Keep finished simulations in this file, and reuse them.")]

_SHOWN_FAILURES = 3


def items(values: list[str] | None) -> list[str]:
    """The values of an option that may be repeated, or given as a list with commas."""
    return [item for value in values or () for item in value.replace(",", " ").split()]


def numbers(text: str, option: str) -> list[float]:
    """Parse comma-separated numbers. ``option`` is the flag to name in the error message."""
    try:
        return [float(item) for item in items([text])]
    except ValueError:
        raise ValueError(f"{option} takes numbers separated by commas, not {text!r}.") from None


def say(text: object, error: bool = False) -> None:
    """Print ``text`` to stdout, or to stderr if ``error``, escaping control characters that a user's text may hold."""
    safe = "".join(c if c == "\n" or c.isprintable() else repr(c)[1:-1] for c in str(text))
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    try:
        print(safe.encode(encoding, "replace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # as under `head`; the files are still to be written
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


@contextmanager
def reporting(out: Path, store: Path | None = None) -> Iterator[None]:
    """Make the output folder, show warnings as plain lines, and turn expected errors into messages."""
    from ..errors import SimulationError, SimulationWarning

    seen: set[str] = set()
    failures: list[str] = []

    def show(message: Warning, category: type, *_: object) -> None:
        if issubclass(category, SimulationWarning):
            failures.append(str(message))
            if len(failures) > _SHOWN_FAILURES:
                return
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {with_flags(message)}", error=True)

    with warnings.catch_warnings(), show_progress(sys.stderr.isatty()):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            out.mkdir(parents=True, exist_ok=True)
            yield
        except KeyboardInterrupt:
            kept = f"Finished simulations are in {store}. Run the same command to go on."
            say(
                f"Interrupted. {kept if store else 'With design --store FILE, a search can go on where it stopped.'}",
                error=True,
            )
            raise typer.Exit(130) from None
        except (ValueError, OSError, MemoryError, SimulationError) as error:
            say(f"Error: {with_flags(error)}", error=True)
            raise typer.Exit(1) from None
        finally:
            if len(failures) > _SHOWN_FAILURES:
                say(
                    f"Warning: {len(failures) - _SHOWN_FAILURES} more reports of failed simulations, like those above.",
                    error=True,
                )


def counter(total: int) -> Callable[[str], None]:
    """Make a function that prints a line to stderr, numbered "i/total", above any progress bars."""
    from tqdm import tqdm

    done = count(1)

    def report(line: str) -> None:
        with tqdm.external_write_mode(sys.stderr):
            say(f"{next(done):3}/{total}  {line}", error=True)

    return report


@contextmanager
def client(workers: int | None, scheduler: str | None) -> Iterator["Executor | None"]:
    """Yield a Dask client connected to the address ``scheduler``, or None without one. It excludes ``workers``."""
    if workers and scheduler:
        raise ValueError("Give --workers or --scheduler, not both.")
    if not scheduler:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install this package with its [dask] extra.") from None
    with Client(scheduler, timeout=20) as connected:
        yield connected


def with_surrogate(
    experiment: "Experiment", simulations: int | None, **options: "Unpack[SurrogateKeywords]"
) -> "Experiment":
    """The experiment on the surrogate that the flags ask for, or as it is for ``--simulations 0``."""
    if simulations == 0:
        if any(value is not None for name, value in options.items() if name != "seed"):
            flags = "--workers, --scheduler, --timeout, --store and --tolerance"
            raise ValueError(f"{flags} need a surrogate, not --simulations 0.")
        return experiment
    if simulations is None and options.get("tolerance") is None:
        simulations = 100 * len(experiment.rivals)
    return experiment.with_surrogate(simulations, **options)

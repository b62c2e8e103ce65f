"""``pyro-rbf-boed fit``."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import common
from .common import items, say


def _per_shot(text: str | None, option: str, unit: float = 1.0) -> list[float] | None:
    return None if text is None else [x * unit for x in common.numbers(text, option)]


def fit(
    files: Annotated[
        list[Path] | None, Argument(help="Files of radii, or folders of them.", show_default=False)
    ] = None,
    example: Annotated[bool, Option("--example", help="Fit the simulated shots that come with the package.")] = False,
    laws: common.Laws = None,
    config: common.Config = None,
    time: Annotated[str | None, Option(help="The column or variable of times: a name, or a number from 1.")] = None,
    radius: Annotated[
        list[str] | None, Option(help="The column or variable of radii. Repeat it, or give 'all'.")
    ] = None,
    time_unit: Annotated[str | None, Option(help="s, ms, us, ns, frame, or scaled for Rmax/Uc.")] = None,
    radius_unit: Annotated[str | None, Option(help="m, cm, mm, um, nm, px, or scaled for Rmax.")] = None,
    pixel_size_um: Annotated[float | None, Option(help="The size of a pixel, for radii in pixels.")] = None,
    frame_rate: Annotated[float | None, Option(help="Frames per second, for times that are frame numbers.")] = None,
    r_eq_um: Annotated[
        str | None, Option(help="The equilibrium radius: one, or one for each shot with commas.")
    ] = None,
    stretch: Annotated[str | None, Option(help="Rmax/Req, in place of --r-eq-um: one, or one for each shot.")] = None,
    r_max_um: Annotated[str | None, Option(help="Rmax, for radii in units of it: one, or one for each shot.")] = None,
    max_time: Annotated[float, Option(help="Fit up to this time after the maximum, in Rmax/Uc.")] = 3.0,
    gas: common.Gas = None,
    seed: common.Seed = 0,
    out: common.Out = Path("results"),
) -> None:
    """Infer a gel's parameters, and its stress law, from measured radii."""
    with common.reporting(out):
        if bool(files) == example:
            raise ValueError("Give the files to fit, or --example.")
        from .. import imr
        from ..imr.planning.advice import rounded
        from ..io.files import write_table

        lab = imr.Lab() if config is None else imr.Lab.from_toml(config)
        names = [name.lower() for name in items(laws) or map(str, lab.laws)]
        traces = imr.read_traces(
            files or imr.EXAMPLE,
            time=time,
            radius="all" if radius == ["all"] else radius,
            time_unit=time_unit,
            radius_unit=radius_unit,
            pixel_size=pixel_size_um and pixel_size_um * 1e-6,
            frame_rate=frame_rate,
            r_eq=_per_shot(r_eq_um, "--r-eq-um", 1e-6),
            stretch=_per_shot(stretch, "--stretch"),
            r_max=_per_shot(r_max_um, "--r-max-um", 1e-6),
            constants=lab.constants,
        )
        sizes, stretches = ([trace.r_max * 1e6 for trace in traces], [trace.r_max / trace.r_eq for trace in traces])
        say(
            f"{'Simulated shots' if example else 'Shots'}: {len(traces)}, "
            f"Rmax {min(sizes):.0f} to {max(sizes):.0f} µm, stretch {min(stretches):.1f} to {max(stretches):.1f}"
        )
        result = imr.fit_traces(
            traces,
            names,
            priors={name: lab.priors[name] for name in names if name in lab.priors},
            constants=lab.constants,
            gas=gas or lab.gas,
            max_time=max_time,
            seed=seed,
        )

        table = result.summary()
        for law, rows in table.sort_values("probability", ascending=False, kind="stable").groupby("law", sort=False):
            first = rows.iloc[0]
            shared = f", with a misfit of {first.discrepancy:.3f} that the shots share" if first.discrepancy else ""
            say(f"\n{law}: probability {first.probability:.3f}, RMS residual {first.residual:.3f} Rmax{shared}")
            for row in rows.itertuples():
                value = f"{row.parameter:<5} {rounded(row.median):>9} {row.unit:<4}"
                interval = f"95% interval {rounded(row.low)} to {rounded(row.high)}"
                say(f"  {value}  {interval:<34}  shots scatter by {rounded(row.scatter)}")
        result.posterior.save(out / "posterior.json")
        write_table(table, out / "parameters.csv")
        write_table(result.per_shot(), out / "shots.csv")
        plots = imr.plot_fit, imr.plot_residuals, imr.plot_marginals, imr.plot_pairs, imr.plot_shots
        images = [f"{plot.__name__.removeprefix('plot_')}.png" for plot in plots]
        for plot, image in zip(plots, images):
            plot(result).savefig(out / image)
        say(f"\nWrote posterior.json, parameters.csv, shots.csv, {', '.join(images[:-1])} and {images[-1]} in {out}")
        if result.fits:
            say(f"Next: pyro-rbf-boed design --posterior={shlex.quote(str(out / 'posterior.json'))}")
        else:
            say("No law fits these data, so do not use the values above.")

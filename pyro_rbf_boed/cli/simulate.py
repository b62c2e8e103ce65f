"""``pyro-rbf-boed simulate``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from . import common
from .common import say


def simulate(
    law: Annotated[str, Option(help="The stress law: lkv, nhkv, qkv, sls, sns, newtonian or neo_hookean.")] = "nhkv",
    param: Annotated[
        list[str] | None,
        Option("--param", "-p", help="A parameter in SI, such as G=15090. Default: the prior's median."),
    ] = None,
    r_max_um: Annotated[float, Option(help="The maximum radius.")] = 400.0,
    r_eq_um: Annotated[float | None, Option(help="The equilibrium radius. Default a fifth of the maximum.")] = None,
    duration_us: Annotated[
        float | None, Option(help="The time to simulate. Default 3 Rmax/Uc, a few rebounds.")
    ] = None,
    points: Annotated[int, Option(min=2, help="Rows to write.")] = 1000,
    constant: Annotated[list[str] | None, Option(help="A physical constant in SI, such as density=998.")] = None,
    gas: common.Gas = None,
    engine: common.Engine = "compiled",
    accuracy: Annotated[str, Option(help="The solver's accuracy: default or high.")] = "default",
    out: common.Out = Path("results"),
) -> None:
    """Write and plot one bubble's collapse, in SI units."""
    with common.reporting(out):
        import pandas as pd
        import torch

        from .. import imr
        from .._utils.memory import check_memory
        from .._utils.tensors import check_choice
        from ..imr.paper import paper_prior
        from ..imr.physics.laws import UNITS, get_law
        from ..io.files import write_table
        from ..plots import new_figure

        def assignments(texts: list[str] | None, what: str, names: list[str]) -> dict[str, float]:
            pairs = dict(text.partition("=")[::2] for text in texts or ())
            for name, value in pairs.items():
                check_choice(what, name, names)
                if len(common.numbers(value, name)) != 1:
                    raise ValueError(f"Write the {what} as {name}=NUMBER.")
            return {name: float(value) for name, value in pairs.items()}

        half = torch.tensor(0.5, dtype=torch.float64)
        params = {name: float(f"{prior.icdf(half):.3g}") for name, prior in paper_prior(get_law(law)).items()}
        params |= assignments(param, "parameter", list(params))
        constants = imr.Constants(**assignments(constant, "constant", list(vars(imr.Constants()))))
        r_eq_um = r_max_um / 5 if r_eq_um is None else r_eq_um
        if not 0 < r_eq_um <= r_max_um or (duration_us is not None and not duration_us > 0):
            raise ValueError("--r-eq-um must be positive and at most --r-max-um, and --duration-us positive.")
        check_memory(f"{points:,} points", 500 * points)

        weber = constants.weber(r_max_um * 1e-6)
        scale = constants.time_scale(weber)
        times = torch.linspace(0, duration_us * 1e-6 / scale if duration_us else 3, points, dtype=torch.float64)
        bubble = [weber, r_eq_um / r_max_um]
        s = imr.solve(law, params, bubble, times, gas or "thermal", engine, accuracy, constants, full_state=True)
        if s.status:
            raise ValueError(f"The bubble could not be solved. {s.describe_failures()}.")
        columns = {
            "time_s": (s.time, scale),
            "radius_m": (s.radius, r_max_um * 1e-6),
            "velocity_m_per_s": (s.velocity, constants.velocity),
            "pressure_Pa": (s.pressure, constants.pressure),
            "stress_Pa": (s.stress, constants.pressure),
        }
        table = pd.DataFrame({name: (x * unit).numpy() for name, (x, unit) in columns.items() if x is not None})
        write_table(table, out / "curve.csv")

        title = f"{law}: " + ", ".join(f"{name} = {x:g} {UNITS.get(name, '')}".strip() for name, x in params.items())
        figure = new_figure(6.4, 3.8)
        ax = figure.subplots()
        ax.plot(table["time_s"] * 1e6, table["radius_m"] * 1e6)
        ax.set(xlabel="time since the maximum (µs)", ylabel="radius (µm)", ylim=(0, None), title=title)
        figure.savefig(out / "curve.png")
        smallest = table.loc[table["radius_m"].idxmin()]
        say(f"{title}\nWe = {weber:.0f}, Req = {bubble[1]:.3f}")
        say(f"Smallest radius written: {smallest['radius_m'] * 1e6:.1f} µm at {smallest['time_s'] * 1e6:.2f} µs")
        say(f"Wrote {out / 'curve.csv'} and {out / 'curve.png'}")

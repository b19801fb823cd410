"""`jaxarsw migration`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import jaxarsw as arsw

from . import options
from .run import Run

if TYPE_CHECKING:
    import pandas as pd

    from ..migration.params import Params

app = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Trade and migration in a country."
)

_TABLES = ("costs.csv", "regions.csv", "by_distance.csv", "port_regressions.csv")
_OUTPUTS = (*_TABLES, "fit.png", "opening.png")


def _table(name: str, text: str) -> object:
    return Argument(metavar=name, help=text)


@app.command()
def estimate(
    regions: Annotated[
        Path, _table("REGIONS", "A table of provinces, ports, workers, wages and output.")
    ],
    distances: Annotated[
        Path, _table("DISTANCES", "A table of origin, destination and distance in km.")
    ],
    sectors: Annotated[Path, _table("SECTORS", "A table of cost shares and openness to trade.")],
    trade: Annotated[
        Path, _table("TRADE", "A table of origin, destination (both provinces) and trade.")
    ],
    migrants: Annotated[
        Path, _table("MIGRANTS", "A table of skill, origin (a province), destination and workers.")
    ],
    out: options.Out,
    world_output: Annotated[
        float, Option(metavar="NUMBER", help="The rest of the world's output of traded goods.")
    ],
    world_capital_share: Annotated[
        float | None,
        Option(metavar="SHARE", help="Capital's share abroad. By default, the country's."),
    ] = None,
    wages: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A table of skill, origin, destination and wage, to estimate Fréchet shapes. "
            "With origin_wage, it also gives rho.",
        ),
    ] = None,
    random_moves: Annotated[
        bool,
        Option("--random-moves", help="For rho, take moves to be unrelated to workers' draws."),
    ] = False,
    as_listed: Annotated[
        bool, Option("--as-listed", help="Accept flows of which over a tenth are zero or missing.")
    ] = False,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
) -> None:
    """Estimate the costs, recover the fundamentals, and compare trade with autarky."""
    import pandas as pd

    from ..io.migration import read_country, read_wages
    from ..io.params import read_changes
    from ..migration.params import SKILLS
    from ..report.migration import cost_fits

    tables = {"regions": regions, "distances": distances, "sectors": sectors, "trade": trade}
    others = {"migrants": migrants, "wages": wages, "params": params_file}
    run = Run("migration estimate", out, _OUTPUTS, **tables, **others)
    with run.step("Reading the files"):
        world = {"world_output": world_output, "world_capital_share": world_capital_share}
        country = read_country(regions, distances, sectors, trade, migrants, **world)
        params = arsw.migration.Params()
        draws: dict[str, pd.DataFrame] = {}
        if wages:
            survey = read_wages(wages)
            # A stated rho is the same whatever it replaces, and then needs no estimate.
            rhos = {
                read_changes(arsw.migration.Params(rho=r), params_file, settings or ()).rho
                for r in (0, 0.5)
            }
            if len(rhos) == 1 and not random_moves and "stay_share" not in survey:
                survey = survey.drop(columns="origin_wage", errors="ignore")
            params, draws = _from_wages(survey, random_moves)
        params = read_changes(params, params_file, settings or ())
    with run.step("Estimating trade costs") as progress:
        goods = arsw.migration.estimate_trade_costs(
            country, params, progress=progress, as_listed=as_listed
        )
    fits = {"trade": goods}
    for skill in SKILLS:
        with run.step(f"Estimating migration costs, {skill} skill") as progress:
            fits[skill] = arsw.migration.estimate_migration_costs(
                country, skill, params, progress=progress, as_listed=as_listed
            )
    with run.step("Inverting, and solving for autarky"):
        economy = arsw.migration.invert(country, goods, {s: fits[s] for s in SKILLS}, params)
        opening = arsw.migration.opening(economy)
        ports = arsw.migration.port_regressions(country, opening)
    costs = pd.concat({name: fit.to_frame() for name, fit in fits.items()}, names=["cost"])
    by_region = opening.to_frame().join(economy.to_frame())
    frames = (costs.reset_index(), by_region, opening.by_distance(), ports)
    contents = (*frames, cost_fits(fits), opening.plot())
    summary = {name: table.to_dict("index") for name, table in draws.items()}
    summary |= {name: fit.summary() for name, fit in fits.items()}
    residual = max(float(each.residual) for each in (opening.autarky, opening.trade))
    about = {"converged": True, "residual": residual, "parameters": params.to_dict(), **world}
    parts = [f"The {name} of draws\n{table}" for name, table in draws.items()]
    parts += map(repr, (*fits.values(), opening))
    shown = ports.dropna(axis=1, how="all").to_string(float_format="{:.2f}".format, na_rep="")
    report = "\n\n".join(
        [*parts, f"100 times the log change, per 1,000 km or by province\n{shown}"]
    )
    run.finish(report, summary | about, dict(zip(_OUTPUTS, contents, strict=True)))


def _from_wages(
    survey: "pd.DataFrame", random_moves: bool
) -> "tuple[Params, dict[str, pd.DataFrame]]":
    """The parameters of workers' draws, and the tables that they come from."""

    tables = {"dispersion": arsw.migration.dispersion(survey)}
    found = tables["dispersion"]["shape"].add_prefix("shape_").to_dict()
    if "origin_wage" in survey:
        tables["correlation"] = arsw.migration.correlation(survey, random_moves=random_moves)
        found["rho"] = max(tables["correlation"].at["both", "rho"], 0.0)
    return arsw.migration.Params(**found), tables


@app.command()
def simulate(
    out: options.Out,
    regions: Annotated[int, Option(metavar="N", help="The number of regions.")] = 340,
    provinces: Annotated[int, Option(metavar="N", help="The number of provinces.")] = 30,
    noise: Annotated[
        float,
        Option(metavar="SD", help="The standard deviation of measurement error in log flows."),
    ] = 0.2,
    seed: Annotated[int, Option(metavar="N", help="The seed of all draws.")] = 0,
) -> None:
    """Write the tables of a made-up country, and its true costs."""
    from ..io.examples import COUNTRY_FILES, country_tables

    run = Run("migration simulate", out, COUNTRY_FILES)
    with run.step("Simulating"):
        made = arsw.migration.simulate(regions, provinces, noise=noise, seed=seed)
        contents = country_tables(made)
    world = {name: getattr(made.country, name) for name in ("world_output", "world_capital_share")}
    flags = " ".join(f"--{name.replace('_', '-')} {value:.6g}" for name, value in world.items())
    run.finish(f"A made-up country. Estimate it with {flags}.", world | {"seed": seed}, contents)

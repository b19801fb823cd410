"""`jaxarsw trade`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

import jaxarsw as arsw

from ..defaults import TOLERANCE
from ..errors import InputError, notice
from . import options
from .run import Run

if TYPE_CHECKING:
    import numpy as np

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Trade between countries.")


FlowsFile = Annotated[
    Path,
    Argument(
        metavar="FLOWS", help="A table of exporter, importer, trade, and perhaps sector and year."
    ),
]
Year = Annotated[
    int | None, Option(metavar="YEAR", help="The year to use, if the tables have several.")
]
Theta = Annotated[
    float | None,
    Option(metavar="NUMBER", help="The trade elasticity. By default, the sectors' own or 4."),
]
Eta = Annotated[
    float, Option(metavar="NUMBER", help="The elasticity of substitution between traded sectors.")
]
Method = Annotated[
    Literal["ppml", "ols"], Option(help="Poisson pseudo-likelihood, or least squares on logs.")
]
Reference = Annotated[
    str | None, Option(metavar="COUNTRY", help="The reference country. By default, the largest.")
]
Covariates = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN",
        help="A regressor, in place of distance, border and the like. May be repeated.",
    ),
]
Bins = Annotated[
    list[float] | None,
    Option(
        metavar="DISTANCE",
        help="Where a band of distance begins, in place of log distance. May be repeated.",
    ),
]
LeaveOut = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="A country or sector to drop, such as World. May be repeated."),
]
AsListed = Annotated[
    bool, Option("--as-listed", help="Accept a country or sector that seems to be a total.")
]


@app.command()
def gravity(
    flows: FlowsFile,
    out: options.Out,
    year: Year = None,
    method: Method = "ppml",
    covariate: Covariates = None,
    distance_bin: Bins = None,
    theta: Theta = None,
    reference: Reference = None,
    column: options.Columns = None,
    leave_out: LeaveOut = None,
    as_listed: AsListed = False,
) -> None:
    """Estimate gravity by sector, with trade costs and competitiveness."""
    from ..io import trade as files
    from ..trade.gravity import fit_gravity

    run = Run("trade gravity", out, ("coefficients.csv", "pairs.csv", "gravity.png"), flows=flows)
    with run.step("Reading the flows"):
        table = files.open_trade(flows, covariate, options.columns(column), leave_out or ())
        data = files.flows_of(table, year, distance_bin, for_gravity=True, as_listed=as_listed)
        blank = files.blank_flows(table.in_year(year), data)
    with run.step("Estimating") as progress:
        chosen = _theta(theta, None)
        fit = fit_gravity(data, method, chosen, reference, progress, blank)
    tables = (fit.coefficients.reset_index(), fit.pairs_frame())
    contents = (*tables, fit.plot())
    about = {"method": method, "reference": fit.reference, "theta": chosen}
    summary = about | {"coefficients": tables[0].to_dict("records"), "dropped": fit.dropped}
    run.finish(fit, summary, dict(zip(run.outputs, contents, strict=False)))


@app.command()
def counterfactual(
    flows: FlowsFile,
    out: options.Out,
    cost_ratio: Annotated[
        str,
        Option(
            metavar="NUMBER|FILE",
            help="New over old trade costs: one number, or a table by exporter and importer.",
        ),
    ] = "1",
    technology: Annotated[
        Path | None, options.file("A table of country, technology_ratio and perhaps sector.")
    ] = None,
    sectors: Annotated[
        Path | None, options.file("A table of sector, value_added_share and labour_share.")
    ] = None,
    inputs: Annotated[
        Path | None, options.file("An input-output table of supplier, user and share.")
    ] = None,
    balanced: Annotated[bool, Option("--balanced", help="Also remove all deficits.")] = False,
    periods: Annotated[
        int, Option(metavar="N", help="Let capital accumulate for so many periods.")
    ] = 1,
    depreciation: Annotated[
        float, Option(metavar="RATE", help="The share of capital that wears out in a period.")
    ] = 0.06,
    large_factors: options.LargeFactors = False,
    year: Year = None,
    theta: Theta = None,
    eta: Eta = 1.0,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
    column: options.Columns = None,
    leave_out: LeaveOut = None,
    as_listed: AsListed = False,
) -> None:
    """Predict wages, prices, flows and welfare after a change in costs or technology."""
    import numpy as np
    import pandas as pd

    from ..io import trade as files
    from ..io.tables.numbers import doubt_factors
    from ..trade.equilibrium import require_periods

    outputs = ("countries.csv", "sectors.csv", "flows.csv", "periods.csv", "changes.png")
    sources = {"flows": flows, "technology": technology, "sectors": sectors, "inputs": inputs}
    run = Run("trade counterfactual", out, outputs, **sources)
    require_periods(periods)
    with run.step("Reading the files"):
        table = files.open_trade(flows, (), options.columns(column), leave_out or ())
        data, make, own = files.flows_of(table, year, as_listed=as_listed), None, None
        if inputs and not sectors:
            raise InputError("--inputs needs --sectors, with each sector's value_added_share.")
        if sectors:
            links = files.open_inputs(inputs).in_year(year) if inputs else None
            make, own = files.sectors_of(
                files.open_sectors(sectors).in_year(year), links, data, eta
            )
        chosen, make = _theta(theta, own), make or arsw.trade.Sectors(eta=eta)
        shock: dict[str, Any] = {
            "theta": chosen,
            "sectors": make,
            "deficits": 0 if balanced else None,
        }
        try:
            shock["cost_ratio"] = float(cost_ratio)
        except ValueError:
            run.add_inputs({"cost_ratio": Path(cost_ratio)})
            shock["cost_ratio"] = files.read_cost_ratios(cost_ratio, data)
        if technology:
            shock["technology_ratio"] = files.read_technology_ratios(technology, data)
        if not large_factors:
            doubt_factors(shock["cost_ratio"], f"--cost-ratio {cost_ratio}")
            doubt_factors(shock.get("technology_ratio", 1), str(technology))
    with run.step(f"Solving for {len(data.countries):,} countries"):
        limits = options.limits(tolerance, max_steps)
        path = arsw.trade.counterfactual_path(data, periods, depreciation, **shock, **limits)
        last, countries = path[-1], path[-1].to_frame()
        try:
            countries["gains_from_trade"] = np.asarray(
                arsw.trade.gains_from_trade(data, chosen, sectors=make)
            )
        except InputError as error:
            notice(f"The gains from trade are left out. In autarky: {error}")
    by_period = pd.concat({at: now.to_frame() for at, now in enumerate(path, 1)}, names=["period"])
    tables = (countries, last.sectors_frame().reset_index(), last.flows_frame())
    contents = (*tables, by_period.reset_index(), last.plot())
    about = {"theta": np.asarray(chosen).tolist(), "eta": eta, "balanced": balanced}
    about |= {"cost_ratio": cost_ratio, "periods": periods, "depreciation": depreciation}
    run.finish(last, last.summary() | about, dict(zip(outputs, contents, strict=True)))


@app.command()
def calibrate(
    flows: FlowsFile,
    countries: Annotated[
        Path,
        Argument(metavar="COUNTRIES", help="A table of factor prices, factors and real income."),
    ],
    sectors: Annotated[
        Path, Argument(metavar="SECTORS", help="A table of cost shares and real accounts.")
    ],
    inputs: Annotated[
        Path, Argument(metavar="INPUTS", help="A table of supplier, user, share and quantity.")
    ],
    out: options.Out,
    reference: Annotated[
        str, Option(metavar="COUNTRY", help="The country whose real accounts are given.")
    ],
    year: Annotated[
        int | None, Option(metavar="YEAR", help="The year to use. By default, every year of FLOWS.")
    ] = None,
    method: Method = "ppml",
    covariate: Covariates = None,
    distance_bin: Bins = None,
    theta: Theta = None,
    eta: Eta = 1.0,
    column: options.Columns = None,
    leave_out: LeaveOut = None,
    as_listed: AsListed = False,
) -> None:
    """Estimate every technology in each year and, with several years, their convergence."""
    import numpy as np
    import pandas as pd

    from ..io import trade as files
    from ..report.trade import technologies

    outputs = ("technology.csv", "coefficients.csv", "technology.png", "convergence.csv")
    sources = {"flows": flows, "countries": countries, "sectors": sectors, "inputs": inputs}
    run = Run("trade calibrate", out, outputs, **sources)
    with run.step("Reading the files"):
        tables = (
            files.open_trade(flows, covariate, options.columns(column), leave_out or ()),
            files.open_countries(countries),
            files.open_sectors(sectors, files.CALIBRATION_COLUMNS),
            files.open_inputs(inputs, ["quantity"]),
        )
        years: list[int | None] = [year] if year or not tables[0].years() else [*tables[0].years()]
    fits, order = {}, files.sector_order(tables[2])
    for each in years:
        with run.step(f"Estimating {each or 'technology'}") as progress:
            by_country, by_sector, links = (table.in_year(each) for table in tables[1:])
            names = tuple(by_country.frame["country"])
            data = files.flows_of(tables[0], each, distance_bin, order, names, as_listed=as_listed)
            make, own = files.sectors_of(by_sector, links, data, eta)
            facts, accounts, shares = files.calibration_data(data, by_country, by_sector, links)
            fits[each or ""] = arsw.trade.calibrate(
                data,
                facts,
                accounts,
                make,
                shares,
                theta=_theta(theta, own),
                reference=reference,
                method=method,
                progress=progress,
            )
    first, last, trend = fits[min(fits)], fits[max(fits)], None
    if len(fits) > 1:
        with run.step("Comparing the first year with the last"):
            trend = arsw.trade.convergence(first.economy, last.economy)
    frames = [
        pd.concat({key: table(fit) for key, fit in fits.items()}, names=["year"]).reset_index()
        for table in (lambda fit: fit.to_frame(), lambda fit: fit.gravity.coefficients)
    ]
    contents = [*frames, technologies(last, trend)]
    contents += [] if trend is None else [trend.countries]
    summary = last.summary() | {
        "eta": eta,
        "theta": np.asarray(last.economy.theta).tolist(),
        "dropped": {str(key): fit.gravity.dropped for key, fit in fits.items()},
        "convergence": trend and trend.summary(),
    }
    run.finish(trend or last, summary, dict(zip(outputs, contents, strict=False)))


@app.command()
def simulate(
    out: options.Out,
    countries: Annotated[int, Option(metavar="N", help="The number of countries.")] = 72,
    sectors: Annotated[
        int, Option(metavar="N", help="The number of sectors. The last is not traded.")
    ] = 20,
    noise: Annotated[
        float, Option(metavar="SD", help="The standard deviation of unobserved log trade costs.")
    ] = 0.05,
    seed: Annotated[int, Option(metavar="N", help="The seed of all draws.")] = 0,
) -> None:
    """Write the tables of a made-up world in which comparative advantage weakens by 30%."""
    from ..io.examples import WORLD_FILES, world_tables

    run = Run("trade simulate", out, WORLD_FILES)
    with run.step("Simulating"):
        years = {
            year: arsw.trade.simulate(countries, sectors, noise=noise, catch_up=share, seed=seed)
            for year, share in ((1990, 0.0), (2000, 0.3))
        }
        contents = world_tables(years)
    reference = years[1990].flows.countries[0]
    report = f"A made-up world. Calibrate it with --reference {reference} --eta 2."
    run.finish(report, {"reference": reference, "eta": 2, "noise": noise, "seed": seed}, contents)


def _theta(given: float | None, own: "np.ndarray | None") -> "float | np.ndarray":
    if given is not None and own is not None:
        raise InputError("Give --theta or a column theta in the table of sectors, not both.")
    return next(each for each in (given, own, 4.0) if each is not None)

"""`jaxarsw appraise` and `jaxarsw design`, which route a city before they solve it."""

from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.models import OptionInfo

import jaxarsw as arsw

from ..advice import renamed
from ..defaults import SPEEDS
from ..errors import InputError, notice
from . import options
from .incidence import ACCOUNT_FILES, account_of, travel_of
from .job import (
    ANY_CHANGE,
    SUPPLY_ALONE,
    ClosureOption,
    Inputs,
    Job,
    inversion_summary,
    solves,
)
from .options import Command, Given, Options, option, with_options
from .policy import POLICY, flag, number_in
from .run import Output, Run
from .travel import TRAVEL
from .traveltimes import Networks, reads_networks

_ESTIMATE = Option(
    metavar="FILE", help="An estimate's summary.json, for parameters and an interval."
)
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the interval.")

_TABLES = ("blocks", "links", "stations", "lines", "modes", "uplift")
OUTPUTS = (*(f"{name}.csv" for name in _TABLES), "map.png", "network.gpkg")

Number = float | None

_TERMS: Options = {
    "wages_per": option(
        str,
        "year|month|week|day|hour",
        "The period of the wages. With it, the gain is split among users, landlords and "
        "agglomeration.",
    ),
    "building_cost": option(float, "MONEY", "What the change costs to build."),
    "running_cost": option(float, "MONEY", "What it costs to run for a year."),
    "discount_rate": option(str, "RATE", "For a present value, as in 0.035 or 3.5%."),
    "years": option(float, "NUMBER", "The horizon of the present value. It may be inf."),
    "value_of_time": option(
        float, "MONEY", "An hour's value in the standard figure. By default, half the hourly wage."
    ),
    "trips_a_year": option(
        float, "NUMBER", "A commuter's trips, each way counted. By default, 500."
    ),
}


def _terms(given: Given) -> "arsw.Terms | None":
    typed = {name: given[name] for name in _TERMS if given[name] is not None}
    if not typed:
        return None
    if "wages_per" not in typed:
        raise InputError(
            f"{flag(next(iter(typed)))} needs the period of the wages, as in --wages-per year."
        )
    rate = number_in(typed.get("discount_rate", ""))
    typed |= {} if rate is None else {"discount_rate": rate}
    with renamed(building="building_cost", running="running_cost"):
        return arsw.Terms(**{name.removesuffix("_cost"): x for name, x in typed.items()})


def _reads_terms(command: Command) -> Command:
    return with_options(command, "terms", _TERMS, _terms)


@solves(
    SUPPLY_ALONE | POLICY | TRAVEL | {"large_factors": ANY_CHANGE["large_factors"]},
    has_minutes=False,
)
@reads_networks
@_reads_terms
def appraise(
    job: Job,
    networks: Networks,
    terms: "arsw.Terms | None",
    closure: ClosureOption = "closed",
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    level: Annotated[float, _LEVEL] = 0.95,
    save: options.Save = None,
) -> None:
    """Value every road, link, station and line, and any change against its costs."""
    from ..analysis.sensitivity import check_interval_options
    from ..city.lines import with_lines
    from ..io.networks.output import lines_beside

    job = replace(job, reading=networks.in_traffic(job.reading))
    run = job.start("appraise", (*OUTPUTS, *ACCOUNT_FILES), estimate=estimate)
    save_result = run.saver(save)
    check_interval_options(level, 0, 0)
    has_policy = job.change is not None and not job.change.is_empty
    has_change = networks.has_scenario or has_policy
    if level != 0.95 and not (estimate and has_change):
        raise InputError("--level is that of an interval, which needs --estimate and a change.")
    params, covariance = job.estimated(run, estimate)
    travel = job.reading.sources.travel
    if travel.what:
        networks.refuse_beside(travel.what, bool(travel.traffic))
        times, inputs = None, job.read(run, params)
        base = job.invert(run, inputs)
        summary = job.summary() | inversion_summary(base)
    else:
        base, times, inputs, summary = _route(job, run, networks, params)
    how: dict[str, Any] = {
        "shock": inputs.shock if has_policy else None,
        "terms": terms,
        **inputs.how,
    }
    covariance = covariance if has_change else None
    with run.step("Appraising the network") as progress:
        result = arsw.appraise(
            base, times, closure, **how, estimate=covariance, level=level, progress=progress
        )
        if job.change and job.change.new_times:
            lines = lines_beside(job.change.new_times, base)
            result = replace(result, result=with_lines(result.result, lines))
    save_result(result)
    with run.step("Drawing the network"):
        files = _files(result)
    account = travel_of(base) if result.gain is None else account_of(run, result.result)
    report = f"{times}\n\n" * (times is not None) + f"{result}{account.text}"
    run.finish(report, result.summary() | summary | account.summary, files | account.files)


def _route(
    job: Job, run: Run, networks: Networks, params: "arsw.Params"
) -> "tuple[arsw.Inversion, arsw.TravelTimes, Inputs, dict[str, object]]":
    """Find the travel times, and invert the city with them. The last part is for the summary."""
    from ..city.lines import as_segments
    from ..io.observed import Routed

    reading, networks = job.reading, networks.with_stated(job.reading)
    keys = reading.sources.keys
    if "blocks" not in keys:
        raise InputError("A network needs a table of blocks with their coordinates.")
    run.add_inputs(networks.inputs)
    with run.step("Reading the files, and finding travel times") as progress:
        if networks.minutes is None and "minutes" in keys:
            notice(f"{reading.city_file}: its minutes give way to those of the network.")
        times = cache(lambda: networks.times(reading, keys["blocks"][0], progress))
        observed = reading.sources.load(progress, lambda _: Routed(times().minutes))
        is_near_stations = job.change and job.change.policy.tax_radius is not None
        lines = as_segments(times()) if is_near_stations and times().routes else ()
        inputs = job.inputs(params, observed, lines)
    base = job.invert(run, inputs)
    summary = job.summary() | {"travel_times": times().summary() | networks.summary()}
    return base, times(), inputs, summary | inversion_summary(base)


def _files(result: "arsw.Appraisal | arsw.LineDesign") -> dict[str, Output]:
    """The tables and the GeoPackage of an appraisal, and its map."""
    from ..io.results.export import geopackage
    from ..io.results.finished import Finished

    done = Finished.of(result)
    tables = {**done.network, "blocks": done.table}
    files: dict[str, Output] = {f"{name}.csv": table for name, table in tables.items()}
    files["map.png"] = result.plot()
    if find_spec("geopandas"):
        files["network.gpkg"] = geopackage(done, "network.gpkg")
    else:
        notice('For a GeoPackage of the network, pip install "jaxarsw[geo]".')
    return files


def _number(help: str, metavar: str = "NUMBER") -> OptionInfo:
    return Option(metavar=metavar, help=help)


@solves(SUPPLY_ALONE, has_minutes=False)
@reads_networks
def design(
    job: Job,
    stops: Annotated[int, _number("The number of the new line's stations.", "N")],
    networks: Networks,
    km: Annotated[Number, _number("The longest that the line may be.")] = None,
    budget: Annotated[Number, _number("In place of --km, the most that it may cost.")] = None,
    cost_per_km: Annotated[Number, _number("The cost of track, for --budget.")] = None,
    cost_per_station: Annotated[Number, _number("The cost of a station, for --budget.")] = None,
    within: Annotated[Path | None, options.file("Polygons in which the stations must lie.")] = None,
    line_speed: Annotated[float, _number("The line's speed.", "KMH")] = SPEEDS["rail"],
    line_headway: Annotated[
        Number,
        _number("The time between its departures. By default, as on other lines.", "MINUTES"),
    ] = None,
    start: Annotated[Path | None, options.file("A first draft: its stops in order.")] = None,
    starts: Annotated[int, _number("The number of starting lines.", "N")] = 4,
    steps: Annotated[int, _number("The most steps from each start.", "N")] = 30,
    seed: Annotated[int, _number("The seed of the starting lines.", "N")] = 0,
    closure: ClosureOption = "closed",
    save: options.Save = None,
) -> None:
    """Place the stations of a new line where they raise welfare most."""
    from ..io.results.appraisal import as_new_lines
    from ..workflows.design_line import check_design, check_search

    job.reading.refuse_travel("design")
    run = job.start("design", ["line.csv", *OUTPUTS], within=within, start=start)
    save_result = run.saver(save)
    with renamed(stations="stops"):
        check_design(stops, km, budget, cost_per_km, cost_per_station)
    check_search(line_speed, line_headway, starts, steps, seed)
    if networks.has_scenario:
        raise InputError(
            "A line is designed for today's network, so no line can be added, changed or closed. "
            "To improve a line that you have drawn, give it with --start."
        )
    base, times, inputs, summary = _route(job, run, networks, job.params())
    search: dict[str, Any] = {"starts": starts, "steps": steps, "seed": seed, "closure": closure}
    search |= {"budget": budget, "cost_per_km": cost_per_km, "cost_per_station": cost_per_station}
    search |= {"within": within, "speed": line_speed, "headway": line_headway, "start": start}
    with run.step("Designing the line") as progress:
        line = arsw.design_line(base, times, stops, km, **search, **inputs.how, progress=progress)
    save_result(line)
    with run.step("Drawing the line"):
        files = _files(line) | {"line.csv": as_new_lines(line)}
    run.finish(line, line.summary() | summary, files)

"""`jaxarsw appraise` and `jaxarsw design`, which route a city before they solve it."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from ..advice import renamed
from ..defaults import SPEEDS
from ..errors import InputError, notice
from . import options
from .job import Closure, ClosureOption, Inputs, Job, ShockOptions, SupplyOption, solves
from .run import Run
from .sensitivity import read_parameters
from .traveltimes import Networks, reads_networks

_ESTIMATE = Option(
    metavar="FILE", help="An estimate's summary.json, for parameters and an interval."
)
_LEVEL = Option(metavar="NUMBER", help="The confidence level of the interval.")

if TYPE_CHECKING:
    from ..city.params import Params
    from ..city.results import Inversion
    from ..transport.results import TravelTimes

_TABLES = ("blocks", "links", "stations", "lines", "modes", "uplift")
OUTPUTS = (*(f"{name}.csv" for name in _TABLES), "map.png", "network.gpkg")

Number = float | None


@solves(change=False, has_minutes=False)
@reads_networks
def appraise(
    job: Job,
    networks: Networks,
    closure: ClosureOption = Closure.closed,
    floor_supply_elasticity: SupplyOption = "0",
    estimate: Annotated[Path | None, _ESTIMATE] = None,
    level: Annotated[float, _LEVEL] = 0.95,
    save: options.Save = None,
) -> None:
    """Value every link, station and line of a network, and any new line."""
    from ..analysis.appraisal.appraise import appraise as appraise_network
    from ..analysis.sensitivity import check_interval_options

    run = job.start("appraise", OUTPUTS, estimate=estimate)
    save_result = run.saver(save)
    check_interval_options(level, 0, 0)
    if level != 0.95 and not (estimate and networks.has_scenario):
        raise InputError("--level is that of an interval, which needs --estimate and a change.")
    with run.step("Reading the parameters"):
        params, covariance = read_parameters(estimate, job)
    supply = ShockOptions(floor_supply_elasticity=floor_supply_elasticity)
    base, times, how, summary = route(job, run, networks, supply, params)
    if networks.has_scenario:
        how |= {"estimate": covariance, "level": level}
    with run.step("Appraising the network") as progress:
        result = appraise_network(base, times, closure.value, **how, progress=progress)
    save_result(result)
    with run.step("Drawing the network"):
        files = files_of(result, run)
    run.finish(f"{times}\n\n{result}", result.summary() | summary, files)


class Routed(NamedTuple):
    base: "Inversion"
    times: "TravelTimes"
    how: dict[str, Any]  # the other arguments of a counterfactual
    summary: dict[str, Any]


def route(job: Job, run: Run, networks: Networks, supply: ShockOptions, params: "Params") -> Routed:
    """Find the travel times, and invert the city with them."""
    from ..city.data import Shock
    from ..io.blocks.shock import SUPPLY

    reading, networks = job.reading, networks.with_stated(job.reading)
    keys = reading.sources.keys
    if "blocks" not in keys:
        raise InputError("A network needs a table of blocks with their coordinates.")
    run.add_inputs(networks.inputs | supply.inputs)
    with run.step("Reading the files, and finding travel times") as progress:
        if networks.minutes is None and "minutes" in keys:
            notice(f"{reading.city_file}: its minutes give way to those of the network.")
        times = cache(lambda: networks.times(reading, keys["blocks"][0], progress))
        observed = reading.sources.load(progress, lambda: times().minutes)
        how = {SUPPLY: supply.read_supply(observed.city, reading)} | job.limits
    base = job.invert(run, Inputs(params, observed, Shock(), how))
    summary = supply.summary() | job.summary()
    summary["travel_times"] = times().summary() | networks.summary()
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    return Routed(base, times(), how, summary)


def files_of(result: Any, run: Run) -> dict[str, bytes]:
    """The tables and the GeoPackage of an appraisal, and its map."""
    from ..io.results.encode import table_csv
    from ..io.results.export import geopackage
    from ..io.results.finished import Finished
    from ..report.canvas import png

    done = Finished.of(result)
    tables = {**done.network, "blocks": done.table}
    files = {f"{name}.csv": table_csv(table) for name, table in tables.items()}
    files["map.png"] = png(result.plot())
    if find_spec("geopandas"):
        files["network.gpkg"] = geopackage(done, "network.gpkg")
    else:
        notice('For a GeoPackage of the network, pip install "jaxarsw[geo]".')
    return files


def _number(help: str, metavar: str = "NUMBER") -> Any:
    return Option(metavar=metavar, help=help)


@solves(change=False, has_minutes=False)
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
    closure: ClosureOption = Closure.closed,
    floor_supply_elasticity: SupplyOption = "0",
    save: options.Save = None,
) -> None:
    """Place the stations of a new line where they raise welfare most."""
    from ..io.results.appraisal import as_new_lines
    from ..io.results.encode import table_csv
    from ..workflows.design_line import check_design, check_search, design_line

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
    supply = ShockOptions(floor_supply_elasticity=floor_supply_elasticity)
    base, times, how, summary = route(job, run, networks, supply, job.params())
    how |= {"budget": budget, "cost_per_km": cost_per_km, "cost_per_station": cost_per_station}
    how |= {"within": within, "speed": line_speed, "headway": line_headway, "start": start}
    how |= {"starts": starts, "steps": steps, "seed": seed, "closure": closure.value}
    with run.step("Designing the line") as progress:
        line = design_line(base, times, stops, km, **how, progress=progress)
    save_result(line)
    with run.step("Drawing the line"):
        files = files_of(line, run) | {"line.csv": table_csv(as_new_lines(line))}
    run.finish(line, line.summary() | summary, files)

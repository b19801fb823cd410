"""`jaxarsw design`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..advice import renamed
from ..defaults import SPEEDS
from ..errors import InputError
from . import options
from .job import Closure, ClosureOption, Job, ShockOptions, SupplyOption, solves
from .networks import Networks, reads_networks
from .routed import OUTPUTS, files_of, route

Number = float | None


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
    from ..io.design import check_design, check_search, design_line
    from ..io.results.appraisal import as_new_lines
    from ..io.results.encode import table_csv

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

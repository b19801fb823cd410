"""What the commands share that route a city before they solve it."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import first_few, notice
from .job import Inputs, Job
from .networks import Networks
from .run import Run
from .scenario import Change

if TYPE_CHECKING:
    from ..city.params import Params
    from ..city.results import Inversion
    from ..transport.results import TravelTimes

_TABLES = ("blocks", "links", "stations", "lines", "modes", "uplift")
OUTPUTS = (*(f"{name}.csv" for name in _TABLES), "map.png", "network.gpkg")


class Routed(NamedTuple):
    base: "Inversion"
    times: "TravelTimes"
    how: dict[str, Any]  # the other arguments of a counterfactual
    summary: dict[str, Any]


def route(job: Job, run: Run, networks: Networks, supply: Change, params: "Params") -> Routed:
    """Find the travel times, and invert the city with them."""
    from ..io.blocks.shock import SUPPLY

    reading, found = job.reading, []
    networks = networks.with_stated(reading)
    run.add_inputs(networks.inputs | supply.inputs)
    with run.step("Reading the files, and finding travel times") as progress:
        blocks = reading.sources.files and reading.sources.keys["blocks"][0]
        if networks.minutes is None and "minutes" in reading.sources.keys:
            notice(f"{reading.city_file}: its minutes give way to those of the network.")

        def minutes() -> Any:
            found.append(networks.times(reading, blocks, progress))
            return found[0].minutes

        observed = reading.sources.load(progress, minutes)
        how = {SUPPLY: supply.read_supply(observed.city, reading)} | job.limits
    base = job.invert(run, Inputs(params, observed, None, how))  # type: ignore[arg-type]
    summary = supply.summary() | job.summary()
    summary["travel_times"] = found[0].summary() | networks.summary()
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    return Routed(base, found[0], how, summary)


def files_of(result: Any, run: Run) -> dict[str, bytes]:
    """The tables and the GeoPackage of an appraisal, and its map."""
    from ..io.results.encode import table_csv
    from ..io.results.export import geopackage
    from ..io.results.finished import Finished
    from ..report.maps import png

    done = Finished.of(result)
    tables = {**done.network, "blocks": done.table}
    files = {f"{name}.csv": table_csv(table) for name, table in tables.items()}
    files["map.png"] = png(result.plot())
    if find_spec("geopandas"):
        files["network.gpkg"] = geopackage(done, "network.gpkg")
    else:
        notice('For a GeoPackage of the network, pip install "jaxarsw[geo]".')
    absent = (name for name in OUTPUTS if name not in files)
    if run.out and (stale := [name for name in absent if (run.out / name).exists()]):
        notice(f"From an earlier run, and not replaced: {first_few(stale)} in {run.out}.")
    return files

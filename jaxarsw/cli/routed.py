"""What the commands share that route a city before they solve it."""

from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import InputError, notice
from .job import Inputs, Job, ShockOptions
from .networks import Networks
from .run import Run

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

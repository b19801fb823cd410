"""The options and files that describe a counterfactual, for the commands that solve one."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from ..city.data import City, Shock
from ..io.shock import SUPPLY, read_factors, read_supply_elasticities
from ..io.travel_times import read_travel_times
from ..numerics.costs import OnHost
from .reading import Reading
from .run import Run


class Closure(StrEnum):
    closed = "closed"
    open = "open"


ShockFile = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="A table of id and factors: productivity, amenity, floor_space, wedge."
    ),
]
NewMinutes = Annotated[
    Path | None, Option(metavar="FILE", help="All the travel times after the change.")
]
ClosureOption = Annotated[
    Closure, Option(help="A closed city keeps its population, an open one its utility.")
]
SupplyElasticity = Annotated[
    str,
    Option(
        metavar="NUMBER|FILE",
        help="How floor space responds to its price, or a table of id and floor_supply_elasticity.",
    ),
]


def read_shock(
    city: City, factors: Path | None, new_minutes: Path | None, reading: Reading
) -> Shock:
    ids = list(city.index)
    changes = read_factors(factors, ids, reading.columns.get("id", ())) if factors else {}
    if new_minutes:
        times = city.travel_time  # too large a file is still on the disk
        before = times.matrix.array if isinstance(times, OnHost) else np.asarray(times)
        changes["travel_time"] = read_travel_times(new_minutes, ids, before, reading.times)
    return Shock(**changes)


def read_supply(
    run: Run, city: City, given: str, reading: Reading
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The elasticity of floor supply as a solver's argument, and as the summary records it."""
    try:
        return {SUPPLY: float(given)}, {SUPPLY: float(given)}
    except ValueError:
        run.add_inputs({SUPPLY: Path(given)})
    values = read_supply_elasticities(given, list(city.index), reading.columns.get("id", ()))
    return {SUPPLY: values}, {SUPPLY: "by block"}

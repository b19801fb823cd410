"""The options and files that describe a counterfactual, for the commands that solve one."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from ..city.data import City, Shock
from ..io.shock import read_factors
from ..io.travel_times import read_travel_times
from .reading import Reading


class Closure(StrEnum):
    closed = "closed"
    open = "open"


ShockFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A table of id and factors: productivity, amenity, floor_space."),
]
NewMinutes = Annotated[
    Path | None, Option(metavar="FILE", help="All the travel times after the change.")
]
ClosureOption = Annotated[
    Closure, Option(help="A closed city keeps its population, an open one its utility.")
]
SupplyElasticity = Annotated[
    float, Option(metavar="NUMBER", min=0, help="How floor space responds to its price.")
]


def read_shock(
    city: City, factors: Path | None, new_minutes: Path | None, reading: Reading
) -> Shock:
    ids = list(city.index)
    changes = read_factors(factors, ids, reading.columns.get("id", ())) if factors else {}
    if new_minutes:
        before = np.asarray(city.travel_time)
        changes["travel_time"] = read_travel_times(new_minutes, ids, before, reading.times)
    return Shock(**changes)

"""`jaxarsw counterfactual`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

from ..city import equilibrium, inversion
from ..city.data import Shock
from ..city.options import TOLERANCE
from ..errors import notice
from ..io.city import read_city
from ..io.params import read_params
from ..io.results import table_csv
from ..io.shock import read_factors
from ..io.travel_times import read_travel_times
from . import options
from .run import Run


class Closure(StrEnum):
    closed = "closed"
    open = "open"


_SHOCK = Option(metavar="FILE", help="CSV of id and factors: productivity, amenity, floor_space.")
_NEW_MINUTES = Option(metavar="FILE", help="All the travel times after the change.")
_CLOSURE = Option(help="A closed city keeps its population, an open one its utility.")
_ELASTICITY = Option(metavar="NUMBER", min=0, help="How floor space responds to its price.")


def counterfactual(
    blocks: options.Blocks,
    minutes: options.Minutes,
    out: options.Out,
    shock: Annotated[Path | None, _SHOCK] = None,
    new_minutes: Annotated[Path | None, _NEW_MINUTES] = None,
    closure: Annotated[Closure, _CLOSURE] = Closure.closed,
    floor_supply_elasticity: Annotated[float, _ELASTICITY] = 0.0,
    params_file: options.ParamsFile = None,
    settings: options.Settings = None,
    tolerance: options.Tolerance = TOLERANCE,
    max_steps: options.MaxSteps = None,
) -> None:
    """Predict a city after a shock or new travel times."""
    inputs = {"blocks": blocks, "minutes": minutes, "shock": shock, "new_minutes": new_minutes}
    run = Run("counterfactual", out, ["blocks.csv"], **inputs, params=params_file)
    limits = options.limits(tolerance, max_steps)
    with run.step("Reading the files"):
        params = read_params(params_file, settings or ())
        city = read_city(blocks, minutes)
        ids = list(city.index)
        changes = read_factors(shock, ids) if shock else {}
        if new_minutes:
            before = np.asarray(city.travel_time)
            changes["travel_time"] = read_travel_times(new_minutes, ids, baseline=before)
        if not changes:
            notice("There is no --shock and no --new-minutes, so the result is the observed city.")
    with run.step(f"Inverting {city.size:,} blocks"):
        base = inversion.invert(city, params, **limits)
    with run.step("Solving for the new equilibrium"):
        supply: dict[str, Any] = {"floor_supply_elasticity": floor_supply_elasticity}
        new = equilibrium.counterfactual(base, Shock(**changes), closure.value, **supply, **limits)
    summary = new.summary() | supply | {"tolerance": tolerance}
    summary["inversion"] = {"residual": float(base.residual), "steps": int(base.steps)}
    run.finish(new, summary, {"blocks.csv": table_csv(new.to_frame())})

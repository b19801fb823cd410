"""What a minute and capacity are worth on each road of a city with traffic."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...city.congestion import on_roads
from ...city.lines import ENDS
from ...city.parts.core import welfare_of
from ...city.results import Counterfactual, Equilibrium
from ...city.shock import Shock
from ...errors import ConvergenceError
from ...numerics.arrays import on_host
from ..road_slopes import road_slopes

ROAD = "road"  # the line and the mode of a road's links
_ROUNDING = 1e-9  # of the largest value. A smaller one is the linear solve's own, and has no sign.


def road_table(
    base: Equilibrium, shock: Shock, new: Counterfactual, supply: ArrayLike, income: float | None
) -> pd.DataFrame:
    """Each link's traffic and values in `new`. `income` turns a value into money."""
    assert new.traffic is not None
    welfare, links, given = welfare_of(new), new.traffic.links, new.traffic.network.links
    roads = on_roads(base, shock, new.closure, supply)[0]
    slopes = on_host(road_slopes(roads, new, {welfare: 1 / float(getattr(base, welfare))}).curves)
    if not np.isfinite([slopes.added_minutes, slopes.capacity]).all():
        raise ConvergenceError(
            f"The equilibrium was found, but the linear solve for the derivative of {welfare} did "
            "not converge. The city may be at a tipping point, which `stability` would show. Try "
            "weaker spillovers."
        )
    by_minute = np.asarray(slopes.added_minutes)
    is_felt = np.abs(by_minute) > _ROUNDING * np.abs(by_minute).max()
    minute, capacity = (np.where(is_felt, x, 0) + 0.0 for x in (-by_minute, slopes.capacity))
    factor = capacity * np.nan_to_num(links["capacity"], posinf=0)
    values = {"": minute, "capacity_": capacity, "factor_": factor}
    table = links.drop(columns="cost").assign(**{f"{of}value": x for of, x in values.items()})
    if income is not None:
        table = table.assign(**{f"{of}money": income * x for of, x in values.items()})
    table = table.assign(line=ROAD, mode=ROAD, new=given.get("new", False))
    return table.join(given.filter(ENDS))

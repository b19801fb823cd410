"""What a change to the network is worth: to commuters, and to those who own land."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...city.results import Counterfactual, Equilibrium
from ...numerics.arrays import Matrix
from ..decomposition import held_in_place, land_values

BAND_EDGES = (0, 250, 500, 1000, 2000, 5000, 10_000, np.inf)  # metres


def wage_bill(base: Equilibrium) -> float | None:
    """All that the city's workers earn, if wages were observed and so are money."""
    return None if base.workplace_amenity is None else float(np.dot(base.wage, base.workers))


def gains(new: Counterfactual, before: Matrix, after: Any, supply: Any) -> dict[str, float]:
    """Changes as shares, so that 0.01 is 1%, and in money if wages were observed."""
    at_fixed, _, saved = map(float, held_in_place(new.baseline, before, after))
    old_land, new_land = (float(each.sum()) for each in _land(new, supply))
    found = {name: float(new.ratio(name)) - 1 for name in ("utility", "population")}
    found |= {"at_fixed_commuters": at_fixed - 1, "minutes_saved": saved}
    found["land_value"] = new_land / old_land - 1
    if (income := wage_bill(new.baseline)) is None:
        return found
    # Utility is proportional to income, so its gain is the equivalent share of income.
    found |= {f"{name}_money": income * found[name] for name in ("utility", "at_fixed_commuters")}
    return found | {"land_value_money": new_land - old_land}


def uplift(new: Counterfactual, stops: np.ndarray, supply: Any) -> pd.DataFrame:
    """Changes in the totals of each band of distance from the nearest of `stops`."""
    metres = KDTree(stops).query(np.array([new.x, new.y]).T)[0]
    band = np.digitize(metres, BAND_EDGES) - 1

    def totals(values: Any) -> np.ndarray:
        return np.bincount(band, np.asarray(values), len(BAND_EDGES) - 1)

    old, (old_land, new_land) = new.baseline, _land(new, supply)
    table = pd.DataFrame({"from_metres": BAND_EDGES[:-1], "to_metres": BAND_EDGES[1:]}, dtype=float)
    table["blocks"] = np.bincount(band, minlength=len(table))
    levels = {"land_value": (new_land, old_land)}
    levels |= {name: (getattr(new, name), getattr(old, name)) for name in ("residents", "workers")}
    for name, (after, before) in levels.items():
        table[name] = totals(after) / np.where(totals(before) > 0, totals(before), np.nan) - 1
    if wage_bill(old) is not None:
        table["land_value_money"] = totals(new_land - old_land)
    return table[table["blocks"] > 0].reset_index(drop=True)


def _land(new: Counterfactual, supply: Any) -> list[np.ndarray]:
    levels = [
        (np.asarray(at.floor_price), np.asarray(at.floor_space)) for at in (new.baseline, new)
    ]
    return [land_values(*each, np.asarray(supply, float)) for each in levels]

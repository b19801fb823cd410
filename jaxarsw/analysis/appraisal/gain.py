"""The gain from a change: to whom it goes, and how it compares with the standard figure."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ...city.congestion import as_settled
from ...city.feedback import frozen
from ...city.parts.budget import budget_of, rents
from ...city.results import Counterfactual, Equilibrium
from ...city.shock import Shock
from ...errors import notice
from ...numerics.arrays import Matrix, on_host
from ..decomposition import (
    at_fixed_commuters,
    before_moves,
    by_rule_of_half,
    has_plain_minutes,
)
from ..incidence import OTHERS, incidence, pay_of
from .terms import HOURS_A_YEAR, USUAL_SHARE_OF_WAGE, Terms, present_values

BAND_EDGES = (0, 250, 500, 1000, 2000, 5000, 10_000, np.inf)  # metres


def wage_bill(base: Equilibrium) -> float | None:
    """All that the city's workers take home, if wages were observed and so are money."""
    return pay_of(base) if base.has_wages else None


def hour_of(base: Equilibrium, terms: Terms | None) -> dict[str, float]:
    """What an hour of commuting is worth to the model and in the standard figure."""
    terms = terms or Terms("year")
    by_minute = sum(float(each.params.kappa) * pay_of(each) for each in base.groups())
    hours = terms.trips_a_year / 60  # in a year, of a minute on every trip
    found = {"model": by_minute / pay_of(base) * HOURS_A_YEAR / hours}
    found["standard"] = USUAL_SHARE_OF_WAGE
    if base.has_wages:
        wage = terms.periods_a_year * pay_of(base) / float(base.population) / HOURS_A_YEAR
        found["standard"] = terms.value_of_time / wage if terms.value_of_time else found["standard"]
        found |= {f"{name}_money": wage * share for name, share in found.items()}
    about = {"periods_a_year": terms.periods_a_year, "trips_a_year": terms.trips_a_year}
    return found | {name: float(value) for name, value in about.items()}


def gains(
    base: Equilibrium, new: Counterfactual, shock: Shock, before: Matrix, hour: dict[str, float]
) -> dict[str, float]:
    """Changes as shares, so that 0.01 is 1%, and in money if wages were observed."""
    old = new.baseline
    fixed = at_fixed_commuters(old, before_moves(base, shock, new), before)
    old_land, new_land = (float(each.sum()) for each in _land(new))
    found = {name: float(new.ratio(name)) - 1 for name in ("utility", "population")}
    found["at_fixed_commuters"] = float(fixed.utility) - 1
    found["land_value"] = new_land / old_land - 1
    if has_plain_minutes(base, shock):
        found["minutes_saved"] = float(fixed.minutes_saved)
    if not _changes_prices(shock):
        settled = as_settled(base, shock, new)[1]
        hours = by_rule_of_half(new, settled, before) * hour["trips_a_year"] / 60
        found["standard"] = hours * hour["standard"] / HOURS_A_YEAR
    if not old.has_wages:
        return found
    # Utility is proportional to income, so its gain is the equivalent share of income.
    pay = np.array([pay_of(each) for each in old.groups()])
    ratios = {"utility": [each.ratio("utility") for each in new.groups()]}
    ratios["at_fixed_commuters"] = list(fixed.by_type)
    found |= {f"{name}_money": float(pay @ (np.array(x) - 1)) for name, x in ratios.items()}
    if "standard" in found:
        found["standard_money"] = found["standard"] * pay_of(old)
    return found | {"land_value_money": new_land - old_land}


def _changes_prices(shock: Shock) -> bool:
    """A toll or a fare is felt as minutes, but is no loss of time."""
    has_road_toll = shock.roads is not None and shock.roads.toll is not None
    return shock.toll is not None or has_road_toll or bool(shock.modes and shock.modes.fares)


def decision(
    base: Equilibrium,
    new: Counterfactual,
    terms: Terms,
    standard: float | None,
    solve: Callable[[Equilibrium], Counterfactual],
) -> dict[str, float]:
    """The whole gain before any cost, its parts as shares of pay, and its present value."""
    cost = budget_cost(new) - budget_cost(base)

    def account(result: Counterfactual) -> dict[str, float]:
        shares = incidence(result).account["percent_of_pay"] / 100
        found = {"users": shares.drop(list(OTHERS)).sum(), **shares[list(OTHERS)]}
        return found | {name: found[name] + cost / pay_of(base) for name in ("users", "total")}

    found = account(new)
    if new.without_spillovers is None:
        notice("The gain is not split, since the city could not be solved without its spillovers.")
        found = {"total": found["total"]}
    else:
        has_spillovers = bool(base.params.lambda_ or base.params.eta)
        plain = account(solve(frozen(base))) if has_spillovers else found
        found = plain | {"agglomeration": found["total"] - plain["total"], "total": found["total"]}
    found = {name: float(share) for name, share in found.items()}
    if not base.has_wages:
        return found
    found |= {f"{name}_money": share * pay_of(base) for name, share in found.items()}
    return found | present_values(terms, found["total_money"], standard, cost)


def budget_cost(result: Equilibrium) -> float:
    budget = budget_of(result)
    return 0.0 if budget is None else float(budget.cost)


def uplift(new: Counterfactual, stops: np.ndarray) -> pd.DataFrame:
    """Changes in the totals of each band of distance from the nearest of `stops`."""
    metres = KDTree(stops).query(np.array([new.x, new.y]).T)[0]
    band = np.digitize(metres, BAND_EDGES) - 1

    def totals(values: ArrayLike) -> np.ndarray:
        return np.bincount(band, np.asarray(values), len(BAND_EDGES) - 1)

    old, (old_land, new_land) = new.baseline, _land(new)
    table = pd.DataFrame({"from_metres": BAND_EDGES[:-1], "to_metres": BAND_EDGES[1:]}, dtype=float)
    table["blocks"] = np.bincount(band, minlength=len(table))
    levels = {"land_value": (new_land, old_land)}
    levels |= {name: (getattr(new, name), getattr(old, name)) for name in ("residents", "workers")}
    for name, (after, before) in levels.items():
        table[name] = totals(after) / np.where(totals(before) > 0, totals(before), np.nan) - 1
    if old.has_wages:
        table["land_value_money"] = totals(new_land - old_land)
    return table[table["blocks"] > 0].reset_index(drop=True)


def _land(new: Counterfactual) -> list[np.ndarray]:
    supply = on_host(new.floor_supply_elasticity)
    return [np.asarray(rents(on_host(at.levels()), supply)) for at in (new.baseline, new)]

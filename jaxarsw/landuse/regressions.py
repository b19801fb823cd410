"""Observed against modelled differences between regions (B.2.5.4)."""

import numpy as np
import pandas as pd

from ..errors import InputError, first_few
from ..inputs.labels import positions
from ..numerics.regression import has_clusters, regress
from .results import Solution, year_weights

# What was observed, and its counterpart in the model: B.40, B.41 and Figure B.7.
COUNTERPARTS = {
    "wheat_yield": "theta_rural",
    "wage": "theta_urban",
    "area": "city_area",
}


def cross_section(solution: Solution, observed: pd.DataFrame) -> pd.DataFrame:
    """Regress observed yields, wages and city areas on the model's counterparts, in logs.

    Each regression has year effects, and standard errors clustered by city, which are NaN with
    under five cities.

    Args:
        solution: The result of `solve`.
        observed: A table of city, year and any of wheat_yield, wage and area, in any units and with
            gaps where they are unknown. A column wheat_share weights the yields.

    Returns:
        By outcome: the regressor, coefficient, standard_error and number of observations.

    Raises:
        InputError: If a column is missing, a city or a year is not in the model, or an outcome is
            known for fewer than three cities.
    """
    economy, outcomes = solution.economy, [name for name in COUNTERPARTS if name in observed]
    if not outcomes or not {"city", "year"} <= set(observed):
        raise InputError(f"observed needs city, year and one of {', '.join(COUNTERPARTS)}.")
    rows = {}
    for name in outcomes:
        table = paired(solution, observed, name)
        weights = table.get("wheat_share") if name == "wheat_yield" else None
        if weights is not None:
            table, weights = table[weights > 0], weights[weights > 0]
        if (cities := table["city"].nunique()) < 3:
            raise InputError(f"{name} is known for fewer than 3 of the {economy.size} cities.")
        logs = np.log(table[[name, "model"]])
        fit = regress(
            logs[name], logs[["model"]], table[["year"]], clusters=table["city"], weights=weights
        )
        is_known = has_clusters(cities, f"the number of cities that have {name}")
        error = fit.standard_errors["model"] if is_known else np.nan
        rows[name] = (COUNTERPARTS[name], fit.coefficients["model"], error, fit.observations)
    columns = ["regressor", "coefficient", "standard_error", "observations"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("outcome")


def paired(solution: Solution, observed: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows in which `name` is known, with the model's counterpart in that year."""
    economy, table = solution.economy, observed[observed[name].notna()]
    places = positions(table["city"], economy.regions, "The model has no city")
    if (bad := ~(np.isfinite(table[name]) & (table[name] > 0))).any():
        raise InputError(f"{name} must be positive, but is not in {first_few(table['city'][bad])}.")
    values = np.asarray(solution.regions[COUNTERPARTS[name]])
    rows = zip(table["year"], places, strict=True)
    return table.assign(model=[year_weights(economy.years, y) @ values[:, at] for y, at in rows])

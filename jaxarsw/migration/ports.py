"""Fan's check of the model: changes by region against distance to a port, in data and model."""

import numpy as np
import pandas as pd

from ..errors import InputError, first_few, notice
from ..inputs.labels import positions, require
from ..numerics.regression import has_clusters, influence_of, sandwich
from .country import KM, Country, one_country
from .opening import Opening

# The outcome, the regressor, and whether each province has an effect.
_REGRESSIONS = (
    ("earnings_premium", "coastal_province", False),
    ("earnings_premium", "distance", False),
    ("population", "distance", False),
    ("population", "distance", True),
)
OBSERVED_RATIOS = ("earnings_premium_ratio", "population_ratio")


def port_regressions(country: Country, opening: Opening) -> pd.DataFrame:
    """Regress regions' changes on their nearness to a port, in the data and in the model.

    A coefficient is 100 times a change in logs: for a province with a port, or per 1,000 km. The
    model's change is from autarky to trade. Both regressions use the same regions.

    Args:
        country: The data. Its regions may have the columns population_ratio and
            earnings_premium_ratio (of wage_high over wage_low), each after the opening to trade
            over before. An empty cell leaves a region out, and without a column the model's
            regressions stand alone.
        opening: The result of `opening` for the same regions.

    Returns:
        By outcome and regressor: the coefficient in the `data`, its `standard_error`, clustered by
        province, the coefficient in the `model`, and the number of `regions`.

    Raises:
        InputError: If the regions differ, or a ratio is not a positive number.
    """
    names = one_country(country).names
    if not isinstance(opening, Opening):
        raise InputError(f"This takes the result of opening, not a {type(opening).__name__}.")
    order = positions(names, opening.trade.names, "The opening has no region")
    low, high = np.asarray(opening.ratio("earnings"))
    model = {"earnings_premium": high / low, "population": np.asarray(opening.ratio("population"))}
    province = country.membership.argmax(axis=1)
    regressors = {
        "coastal_province": 1.0 * np.isin(province, province[country.port]),
        "distance": np.asarray(opening.port_km)[order] / KM,
    }
    observed = {outcome: _observed(country, f"{outcome}_ratio") for outcome in model}
    rows = {}
    for outcome, regressor, within in _REGRESSIONS:
        data = observed[outcome]
        used = np.isfinite(data) | np.isnan(data).all()
        changes = 100 * np.log([data, model[outcome][order]]).T
        label = outcome, regressor + "_within_province" * within
        rows[label] = _slopes(changes[used], regressors[regressor][used], province[used], within)
    table = pd.DataFrame(rows).T.astype({"regions": int}).rename_axis(["outcome", "regressor"])
    if len(flat := table.index[table["model"].isna()].unique("regressor")):
        notice(f"There is no regression on {first_few(flat)}, which does not vary between regions.")
    return table


def _observed(country: Country, name: str) -> np.ndarray:
    if name not in country.regions:
        return np.full(len(country.names), np.nan)
    blank = country.regions[name].isna().to_numpy()
    values = pd.to_numeric(country.regions[name], errors="coerce").to_numpy(float)
    require(np.where(blank, 1, values), name, [country.names], "positive")
    if blank.any():
        notice(
            f"{blank.sum():,} regions have no {name}, and are left out of its regressions: "
            f"{first_few(np.array(country.names)[blank])}."
        )
    return values


def _slopes(
    changes: np.ndarray, regressor: np.ndarray, province: np.ndarray, within: bool
) -> dict[str, float]:
    """`changes` has a column for the data, and one for the model."""
    columns = pd.DataFrame(np.column_stack([regressor, changes]))
    left = (columns - columns.groupby(province * within).transform("mean")).to_numpy()
    x, data, model, error = left[:, 0], np.nan, np.nan, np.nan
    if (varies := np.abs(x) > 1e-12).any():
        data, model = x @ left[:, 1:] / (x @ x)
        if np.isfinite(data) and _can_cluster(regressor[varies], province[varies]):
            influence = influence_of(x[:, None], left[:, 1] - data * x)
            error = np.sqrt(sandwich(influence, province).item())
    return {"data": data, "standard_error": error, "model": model, "regions": len(x)}


def _can_cluster(regressor: np.ndarray, province: np.ndarray) -> bool:
    """A dummy for one province alone fits that province's mean, and so would look exact."""
    sides = pd.Series(province).groupby(regressor).nunique()
    if len(sides) == 2 and sides.min() == 1:
        notice("No standard error is given for a regressor that sets only one province apart.")
        return False
    return has_clusters(len(np.unique(province)), "the number of provinces in the regression")

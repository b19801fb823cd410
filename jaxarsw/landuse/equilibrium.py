"""Every year's equilibrium, and how its moments answer the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..advice import option, worded
from ..errors import InputError
from ..inputs.limits import TOLERANCE, solver_limits
from ..inputs.records import require_kind
from ..numerics.arrays import Vector, as_float64, checked, is_traced, require_x64
from ..numerics.compiling.programs import program
from ..numerics.derivatives.failures import watched
from . import prices
from .economy import SERIES, Economy
from .equations import YearInputs
from .params import Params, one_params
from .path import MAX_STEPS, Path, by_year, failure, find_path, periods_of
from .results import (
    Fields,
    Scales,
    Solution,
    base_year,
    by_period,
    by_region,
    mean_radius,
    untargeted,
    year_weights,
)

Outcomes = tuple[Fields, Path, prices.Search | None]


def solve(
    economy: Economy,
    params: Params | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """The equilibrium in every year, with regional productivities fitted if cities are given.

    Args:
        economy: Productivities and population, by year.
        params: The parameters, by default the authors' estimates.
        tolerance: The largest relative gap in any equilibrium condition that counts as none.
        max_steps: The most steps of Newton's method that one year may take.

    Returns:
        Every year's outcomes, for the country and for each region.

    Raises:
        InputError: If an argument is of the wrong kind, or out of range, or the economy has
            farmland prices and no `price_fit`.
        ConvergenceError: If a year has no equilibrium, or no rents give the prices of a
            `price_fit`, with the region and the cause. Under a trace, `converged` is false instead.

    Examples:
        >>> from jaxarsw import landuse
        >>> solution = landuse.solve(*landuse.illustration())
        >>> farming = solution.to_frame()["rural_employment_share"]
        >>> bool(farming[2020] < farming[1840])
        True
    """
    if params is None:
        require_unit_start(economy)
    params = one_params(params)
    inputs = inputs_of(economy, params, tolerance, max_steps)
    return finish(economy, params, *watched(outcomes, *inputs))


def inputs_of(
    economy: Economy, params: Params, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> tuple[YearInputs, Scales, prices.Outlook | None, Array, Array]:
    """The arguments of `outcomes`."""
    require_x64()
    require_economy(economy)
    require_chosen_fit(economy)
    known = mean_radius(economy)
    radius = 1.0 if known is None else known  # `finish` drops its moment
    scales = Scales(year_weights(economy.years, base_year(economy)), radius)
    limits = solver_limits(tolerance, max_steps)
    return periods_of(economy, params), as_float64(scales), prices.outlook_of(economy), *limits


def require_economy(economy: object) -> None:
    require_kind(economy, Economy, "a landuse.Economy")


def require_chosen_fit(economy: Economy) -> None:
    if economy.has_prices and economy.price_fit is None and economy.size > 1:
        where = worded(python=" to read_land_use", command="")
        raise InputError(
            "The cities have a farmland_price. Fitted as rents, such prices can be missed several "
            f"times over, since they hold later urban rents too. Give {option('fit', 'prices')}"
            f"{where} to match them, or {option('fit', 'rents')} to take them for rents, as the "
            "paper's code does."
        )


def require_unit_start(economy: Economy) -> None:
    """For the default parameters, whose subsistence needs are in units of the first year."""
    require_economy(economy)
    for name in SERIES if economy.is_fitted else ():
        first = getattr(economy, name)[0]
        if not is_traced(first) and not 0.2 <= first <= 5:
            preparer = worded(python="prepare_land_use", command="`jaxarsw landuse prepare`")
            raise InputError(
                f"{name} begins at {first:g}, but the default parameters suit series that begin at "
                f"1. Divide it by its first value, as {preparer} does, or give {option('params')}."
            )


def finish(
    economy: Economy,
    params: Params,
    fields: Fields,
    path: Path,
    search: prices.Search | None,
) -> Solution:
    if not is_traced(fields["converged"]) and not fields["converged"]:
        raise failure(path, economy) if search is None else prices.failure(search, economy)
    if search is not None:
        prices.note_low_rents(search, economy)
    if mean_radius(economy) is None:
        moments = {name: x for name, x in fields["moments"].items() if name != "density_decay"}
        fields = fields | {"moments": moments}
    return Solution(economy=economy, params=params, **fields)


def outcomes(
    periods: YearInputs, scales: Scales, outlook: prices.Outlook | None, *limits: Array
) -> Outcomes:
    """A fit to prices is a fit to the rents that give those prices."""
    search = None
    if outlook is not None:
        periods, search = prices.fit_rents(periods, outlook, *limits)
    fields, path = _outcomes(periods, scales, *limits)
    if search is not None:
        fields["residual"] = jnp.maximum(fields["residual"], search.residual)
    return fields, path, search


@program(quick=0)
def _outcomes(
    periods: YearInputs, scales: Scales, tolerance: Array, max_steps: Array
) -> tuple[Fields, Path]:
    path = find_path(by_year(periods), tolerance, max_steps)
    states, solved = path.states, path.solved
    regions = by_region(states, periods.params)
    national = by_period(states, regions)
    moments = untargeted(states, national, scales)
    converged = jnp.all(solved.converged)
    fields = {"periods": national, "regions": regions, "moments": moments}
    return checked(fields, converged, periods) | solved.status(converged), lax.stop_gradient(path)


@program(quick=0)
def _with_slopes(
    periods: YearInputs, scales: Scales, outlook: prices.Outlook | None, *limits: Array
) -> tuple[dict[str, Array], Outcomes]:
    values, to_params = ravel_pytree(periods.params)

    def moments(values: Vector) -> tuple[dict[str, Array], Outcomes]:
        found = outcomes(periods._replace(params=to_params(values)), scales, outlook, *limits)
        return found[0]["periods"] | found[0]["moments"], found

    return jax.jacfwd(moments, has_aux=True)(values)


def solve_with_slopes(economy: Economy, params: Params) -> tuple[Solution, dict[str, np.ndarray]]:
    """With each moment's derivatives, which have the parameters along their last axis."""
    slopes, found = _with_slopes(*inputs_of(economy, params))
    return finish(economy, params, *found), jax.device_get(slopes)


def elasticities(economy: Economy, params: Params | None = None) -> pd.DataFrame:
    """How every moment responds to every parameter. Fitted productivities are fitted again.

    Args:
        economy: Productivities and population, by year.
        params: The parameters at which derivatives are taken, by default the authors' estimates.

    Returns:
        A row for each moment, year and parameter, with the value, derivative and elasticity.

    Raises:
        InputError: If an argument is of the wrong kind, or out of range.
        ConvergenceError: If a year has no equilibrium.
    """
    params = one_params(params)
    solution, slopes = solve_with_slopes(economy, params)
    levels, tables = params.to_dict(), []
    for name, values in (solution.periods | solution.moments).items():
        if name == "rural_market_gap":
            continue
        years = economy.years if name in solution.periods else [None]
        table = pd.MultiIndex.from_product([[name], years, levels]).to_frame(False)
        table.columns = ["moment", "year", "parameter"]
        table["value"], table["derivative"] = np.repeat(values, len(levels)), slopes[name].ravel()
        tables.append(table.astype({"year": "Int64"}))
    table = pd.concat(tables, ignore_index=True)
    table["elasticity"] = table["derivative"] * table["parameter"].map(levels) / table["value"]
    return table

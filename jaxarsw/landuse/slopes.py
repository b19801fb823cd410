"""How every moment answers every parameter."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from ..numerics.arrays import Vector
from ..numerics.compiling.programs import program
from .economy import Economy
from .equations import Period
from .equilibrium import finish, inputs_of, outcomes
from .params import Params, one_params
from .results import Solution


@program(quick=0)
def _with_slopes(periods: Period, *others: Any) -> Any:
    values, to_params = ravel_pytree(periods.params)

    def moments(values: Vector) -> Any:
        fields, *status = outcomes(periods._replace(params=to_params(values)), *others)
        return fields["periods"] | fields["moments"], (fields, *status)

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

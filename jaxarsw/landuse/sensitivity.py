"""How every moment answers every parameter, and the appendix's extensions (B.3)."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from ..errors import InputError
from ..numerics.arrays import Vector
from ..numerics.compiling.programs import program
from .economy import Economy
from .equations import Period
from .equilibrium import finish, inputs_of, outcomes, solve
from .params import Params, one_params
from .results import Solution


class Extension(NamedTuple):
    changes: dict[str, float]
    refits: bool  # regional productivities, or keeps the baseline's
    net_of_agglomeration: bool = False


# The authors choose a so that cities cover about 17% of rural land in 2010.
EXTENSIONS = {
    "sigma-low": Extension({"sigma": 0.5}, False),
    "sigma-high": Extension({"sigma": 2.0}, False),
    "omega-low": Extension({"omega": 0.33}, False),
    "omega-high": Extension({"omega": 3.0}, False),
    "flat-supply": Extension({"eps_0": 3.0, "eps_r": 3.0}, False),
    "congestion": Extension({"mu": 0.05, "a": 1.6}, True),
    "agglomeration": Extension({"lambda_": 0.05}, True),
    "aggregate-agglomeration": Extension({"lambda_": 0.05, "a": 1.75}, True, True),
    "commuting-distance": Extension({"d_0": 0.05, "d_1": 2.0, "a": 2.29}, True),
}


def extension(name: str, economy: Economy, params: Params | None = None) -> tuple[Economy, Params]:
    """The inputs of `solve` for one of the appendix's extensions of a baseline (B.3).

    Args:
        name: "sigma-low", "sigma-high", "omega-low", "omega-high" or "flat-supply", which keep the
            baseline's regional productivities; or "congestion", "agglomeration",
            "aggregate-agglomeration" or "commuting-distance", which fit them again.
        economy: The baseline's economy.
        params: The baseline's parameters, by default the authors' estimates.

    Returns:
        The extension's economy and parameters.

    Raises:
        InputError: If the name is unknown.
        ConvergenceError: If the baseline is needed, and has no equilibrium.
    """
    if name not in EXTENSIONS:
        raise InputError(f"There is no extension {name!r}. Use {', '.join(EXTENSIONS)}.")
    params, (changes, refits, net) = one_params(params), EXTENSIONS[name]
    if not refits:
        economy = solve(economy, params).fixed_economy()
    return economy.replace(net_of_agglomeration=net), params.replace(**changes)


@program(quick=0)
def _with_slopes(periods: Period, *others: Any) -> Any:
    values, to_params = ravel_pytree(periods.params)

    def moments(values: Vector) -> Any:
        fields, path = outcomes(periods._replace(params=to_params(values)), *others)
        return fields["periods"] | fields["moments"], (fields, path)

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

"""When a solve of a city is given up, and what the user is then told."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..advice import offers, option
from ..errors import ConvergenceError, first_few
from ..numerics.anderson import ROUNDING_FLOOR
from ..numerics.arrays import Numeric
from ..numerics.unknowns import Unknowns
from . import equations
from .checks import Ids, block_names
from .parts.core import FloorSupply
from .parts.variant import Fields

if TYPE_CHECKING:
    from .economy import Economy

_ALL_PAY = 0.9  # a failed solve that ends with a higher tax on pay failed for that reason
_NOBODY = 1e-6  # a type with this share of the largest one's people


def steps_worth_taking(economy: "Economy", max_steps: Array) -> Array:
    """Few in an open city with no stable size, which settles at once or runs away for ever."""
    least = equations.returns_to_population(economy.mean_params(), economy.floor.elasticity.min())
    runs_away = jnp.logical_and(economy.closure.is_open, least > 0)
    return jnp.where(runs_away, jnp.minimum(max_steps, 100), max_steps)


def refusal(
    fields: Fields,
    point: Unknowns,
    drift: Unknowns,
    economy: "Economy",
    ids: Ids,
    limits: tuple[float, int],
) -> ConvergenceError:
    """The error for a solve that ended at this `point`, with advice that fits the case."""
    (tolerance, max_steps), params = limits, economy.mean_params()
    gaps = np.abs(np.vstack(list(drift.by_block.values()))).max(axis=0)
    if point.totals.get("dividend", 0) < -_ALL_PAY:
        fewer = ", as people leave the open city" * bool(economy.closure.is_open)
        return ConvergenceError(
            "No tax can balance this budget: the tax on pay rose until it took nearly all pay, "
            f"since a higher one leaves less to tax{fewer}. Try a lower cost, or more revenue."
        )
    needs_each = economy.types is not None and (params.substitution or np.inf) <= 1
    lacking = ~np.isfinite(gaps) & (needs_each and np.isfinite(drift[FloorSupply.unknown]))
    if lacking.any() and not fields["steps"]:
        return ConvergenceError(
            f"The shock leaves some type of worker no way to the jobs in block "
            f"{block_names(ids, lacking)}, and with a substitution of 1 or less firms cannot do "
            "without it. Keep its homes in reach, or close those firms with a productivity of 0."
        )
    supply_elasticity = np.asarray(economy.floor.elasticity)[: len(gaps)].mean()
    returns = equations.returns_to_population(params, supply_elasticity)
    strong = " or ".join(name for name in economy.spillovers if getattr(params, name) > 0)
    own_advice = " ".join(filter(None, (variant.failure for variant in economy.added)))
    gone = _types_that_left(point, economy)
    if fields["residual"] <= 10 * ROUNDING_FLOOR:
        advice = "Rounding leaves about that much: raise the tolerance."
    elif economy.closure.is_open and returns >= 0:
        advice = (
            f"With these parameters utility rises with population (elasticity {returns:.3g}), so "
            f"an open city has no stable size. Lower {strong} or the elasticity of floor supply, "
            "or close the city."
        )
    elif gone:
        advice = (
            f"Type {first_few(gone)} leaves the open city altogether, since firms can do without "
            "it. Close the city, or lower substitution."
        )
    elif own_advice:
        advice = own_advice
    elif fields["steps"] >= max_steps:
        advice = "It was still moving when its steps ran out"
        advice += f": raise {option('max_steps')}." if offers("max_steps") else "."
        if strong:
            advice += f" A city near tipping settles slowly, which a lower {strong} cures."
    elif strong:
        advice = (
            "Shorter steps do not help. Strong spillovers can leave no stable equilibrium within "
            f"reach: try a smaller shock, or a lower {strong}."
        )
    else:
        advice = (
            "Shorter steps do not help. Check that the shock leaves homes within reach of jobs, "
            "and that its factors and the parameters are of a plausible size."
        )
    return not_converged("The equilibrium", fields, tolerance, gaps, ids, advice)


def _types_that_left(point: Unknowns, economy: "Economy") -> list[str]:
    if economy.types is None or not economy.closure.is_open:
        return []
    people = {each.name: float(point[each.key("population")]) for each in economy.types.members}
    return [name for name, own in people.items() if own < max(people.values()) + np.log(_NOBODY)]


def not_converged(
    task: str, result: Fields, tolerance: float, gaps: Numeric, ids: Ids, advice: str
) -> ConvergenceError:
    """The error for a failed solve. `gaps` is each block's largest residual."""
    worst = np.argsort(-np.nan_to_num(np.abs(gaps), nan=np.inf), kind="stable")[:5]
    return ConvergenceError(
        f"{task} did not converge: after {int(result['steps']):,} steps the residual is "
        f"{float(result['residual']):.3g}, above the tolerance {tolerance:g}. "
        f"The worst blocks are {block_names(ids, worst)}. {advice}"
    )

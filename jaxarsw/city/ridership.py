"""Solve a city that has modes but no traffic. With fares, their revenue is found by iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

from jaxtyping import Array

from ..advice import option
from ..errors import ConvergenceError, InputError
from ..numerics.arrays import Scalar, as_float64, is_traced
from ..numerics.compiling.programs import program
from ..numerics.roots import constant
from .by_mode import ByMode, outcomes_of
from .data import altered, without_ids
from .economy import Economy
from .equilibrium import Limits, follow, settle
from .modes import Riders
from .params import Params
from .parts.variant import Fields
from .results import Counterfactual, Equilibrium, Inversion, fields_of
from .shock import Shock

_MOST_TURNS, _NUDGE = 30, 1e-4


def with_riders(
    base: Equilibrium, shock: Shock, closure: str, how: tuple[Any, ...], limits: Limits
) -> Counterfactual:
    """The counterfactual in which commuters choose their modes too."""
    modes = cast(ByMode, ByMode.of(base, shock))
    plain, shock = altered(cast(Inversion, base), modes=None), altered(shock, modes=None)
    params = Economy.after(plain, shock, closure, *how).params
    inputs = modes, plain, shock, (how[0], params, *how[2:])

    def economy_at(rise: Scalar | None, given: tuple[Any, ...]) -> Economy:
        modes, base, shock, how = given
        met = at_fixed_revenue(altered(modes, fare_rise=rise), base, shock, how[1])
        return Economy.after(base, met, closure, *how)

    def rise_after(rise: Scalar, given: tuple[Any, ...]) -> Array:
        economy, (modes, base, shock, _) = economy_at(rise, given), given
        fields = settle(economy, economy.unknowns_at(base), base, (limits[0] / 10, limits[1]))
        return _outcomes(modes, base, shock, fields, economy)[1]

    rise: Scalar | None = None
    if modes.fare_rise is not None:
        known = constant(inputs)
        rise = _rest(lambda at: rise_after(at, known), limits[0])
        if is_traced(inputs):  # by the implicit function theorem
            slope = (rise_after(rise + _NUDGE, known) - rise) / _NUDGE
            rise += (rise_after(rise, inputs) - rise) / (1 - slope)
    economy = economy_at(rise, inputs)
    new = cast(Counterfactual, follow(economy, plain, closure, how[1], limits))
    riders, _ = _outcomes(modes, plain, shock, fields_of(new), economy)
    return dataclasses.replace(new, modes=riders)


def at_fixed_revenue(modes: ByMode, base: Inversion, shock: Shock, params: Params) -> Shock:
    """The shock that a baseline without its modes meets."""
    return _shock(*as_float64((modes, without_ids(base), shock, params)))


def _rest(after: Callable[[float], Array], tolerance: float) -> float:
    """The secant method, for a rise in revenue that hardly depends on the one assumed."""
    rise, last = 0.0, None
    for _ in range(_MOST_TURNS):
        image = after(rise)
        if is_traced(image):
            raise InputError("A city with fares is solved outside jit and vmap. grad and jvp work.")
        gap = float(image) - rise
        if abs(gap) <= tolerance:
            return float(image)
        step = gap if last is None else gap * (rise - last[0]) / (last[1] - gap)
        last, rise = (rise, gap), rise + step
    raise ConvergenceError(
        f"The revenue of fares did not settle: it is still out by {abs(gap):.3g} of all pay. Check "
        f"that fares are in the unit and period of wages, or raise {option('tolerance')}."
    )


def _outcomes(
    modes: ByMode, base: Inversion, shock: Shock, fields: Fields, economy: Economy
) -> tuple[Riders, Array]:
    return _riders(*as_float64((modes, without_ids(base), shock, outcomes_of(fields), economy)))


@program
def _shock(modes: ByMode, base: Inversion, shock: Shock, params: Params) -> Shock:
    return modes.shock_at(base, shock, params)


@program
def _riders(
    modes: ByMode, base: Inversion, shock: Shock, outcomes: Fields, economy: Economy
) -> tuple[Riders, Array]:
    return modes.outcomes(base, shock, modes.after(base, outcomes, economy))

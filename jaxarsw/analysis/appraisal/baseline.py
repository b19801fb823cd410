"""Check that a baseline and travel times describe one city, and make the shock of a scenario."""

from typing import Any

import jax
import numpy as np

from ...city.checks import block_names
from ...city.data import Shock
from ...city.equilibrium import counterfactual
from ...city.minutes import handed_over
from ...city.results import Equilibrium, Inversion
from ...errors import InputError, first_few
from ...inputs.names import spelt_as
from ...numerics.arrays import is_traced
from ...numerics.kernels.costs import Lazy, take_rows
from ...transport.network import strips
from ...transport.results import TravelTimes

_ROUNDING = 1e-6  # relative, which admits times that were stored in 32 bits
_INVERT_AGAIN = (
    "Invert the city with these times, as in "
    "arsw.invert(city.replace(travel_time=times.minutes), params). To keep the baseline's times, "
    "add new lines to them with travel_times(city, minutes=city.travel_time, new_lines=...)."
)


def check_same_city(base: Any, times: Any) -> None:
    if not isinstance(base, Equilibrium):
        raise InputError(
            "An appraisal starts from a result of the main model: pass it invert(city, params)."
        )
    if is_traced(base) or np.ndim(base.converged):
        raise InputError("An appraisal takes one baseline, outside jit, vmap and grad.")
    if not isinstance(times, TravelTimes):
        raise InputError(
            f"times is a {type(times).__name__}, but must be the result of `travel_times`, which "
            "knows the routes."
        )
    if times.routes is None:
        raise InputError("These travel times keep no routes. Find them again with `travel_times`.")
    if (ids := spelt_as(base.index, times.ids)) != list(times.ids):
        odd = sorted(set(ids) ^ set(times.ids))
        cause = f"Only one has block {first_few(odd)}" if odd else "Their order differs"
        raise InputError(
            f"The baseline and the travel times are not for the same blocks. {cause}. "
            "Pass the city itself to `travel_times`."
        )
    if isinstance(base, Inversion):
        _check_minutes(base, times.minutes)
        return
    # Other results keep no times, but are an equilibrium only at their own.
    again = counterfactual(base, Shock(travel_time=handed_over(times.minutes)))
    moved = max(np.nanmax(np.abs(again.ratio(name) - 1)) for name in ("workers", "residents"))
    if moved > 1e-6 + 100 * base.residual:
        raise InputError("The baseline was not solved with these travel times. " + _INVERT_AGAIN)


def shock_of(base: Equilibrium, times: TravelTimes) -> Shock:
    """No scenario changes a trip within a block, so that keeps the baseline's time."""
    if times.new_minutes is None and isinstance(base, Inversion):
        return Shock()
    minutes = times.minutes if times.new_minutes is None else times.new_minutes
    if isinstance(base, Inversion):
        parts = [_rows(base, rows)[:, rows].diagonal() for rows in strips(*minutes.shape)]
        if not np.array_equal(own := np.concatenate(parts), minutes.diagonal()):
            minutes = minutes.copy()
            np.fill_diagonal(minutes, own)
    return Shock(travel_time=handed_over(minutes), check_times=False)


def _rows(base: Inversion, rows: slice) -> np.ndarray:
    if isinstance(minutes := base.city.travel_time, Lazy):
        return np.asarray(jax.jit(take_rows)(minutes, np.arange(base.size)[rows]))
    return np.asarray(minutes)[rows]


def _check_minutes(base: Inversion, minutes: np.ndarray) -> None:
    for rows in strips(*minutes.shape):
        if np.array_equal(used := _rows(base, rows), minutes[rows]):
            continue
        differs = ~np.isclose(used, minutes[rows], rtol=_ROUNDING, atol=_ROUNDING)
        np.fill_diagonal(differs[:, rows], False)
        if differs.any():
            row, work = np.argwhere(differs)[0]
            home, there = (block_names(base.ids, [at]) for at in (rows.start + row, work))
            raise InputError(
                f"The baseline has other travel times than this network: from block {home} to "
                f"block {there} it has {used[row, work]:.7g} minutes, and the network "
                f"{minutes[rows][row, work]:.7g}. {_INVERT_AGAIN}"
            )

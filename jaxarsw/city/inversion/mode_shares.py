"""Fit the choice among modes to an observed city."""

import dataclasses

import numpy as np

from ...advice import option
from ...errors import InputError, first_few, notice
from ...numerics.arrays import as_float64, is_traced
from ...progress import waiting
from ..by_mode import values_of_time
from ..checks import pair_name
from ..data import City
from ..mode_logit import Logit, fitted_logit, with_shares
from ..modes import ModeChoice, Modes
from ..parts.budget import NO_WAGES
from ..results import Inversion


def check_modes(modes: Modes, city: City, has_traffic: bool) -> None:
    if not isinstance(modes, Modes):
        raise InputError(f"modes is a {type(modes).__name__}, but must be a Modes.")
    modes.check(city.size, city.ids)
    if has_traffic and modes.car not in modes.names:
        raise InputError(
            f"No mode is named {modes.car!r}, so none uses the roads. Name one of "
            f"{first_few(modes.names, 12)} as the car of Modes."
        )


def with_modes(base: Inversion, modes: Modes) -> Inversion:
    """The baseline, in which each mode has its observed share of all commuters."""
    if is_traced(base):
        raise InputError("Modes are fitted outside jit, vmap and grad. A shock may be traced.")
    minutes, value, groups = modes.minutes, 1.0, base.groups()
    if modes.fares is not None:
        if not base.has_wages:
            raise InputError(f"A fare is money, but the city has no wages. {NO_WAGES}")
        people = [float(each.population) for each in groups]
        value = float(np.average(np.array(values_of_time(base, base.params)), weights=people))
        minutes = minutes + modes.fares / value
    commuters, nu = np.asarray(base.commuting_flows()), max(float(g.params.nu) for g in groups)
    stranded = np.argwhere((commuters > 0) & np.isinf(minutes).all(axis=0))
    if len(stranded):
        raise InputError(
            f"The city has a travel time {pair_name(base.ids, *stranded[0])}, but no mode has one. "
            "Give a mode one, or use city.replace(travel_time=modes.mean_minutes())."
        )
    with waiting("Fitting the choice of mode"):
        logit = fitted_logit(minutes, modes.flows, modes.nest and nu / modes.nest)
    error = None if modes.nest else _error_of_nest(logit, nu)
    wanted = modes.flows.sum(axis=(1, 2)) / modes.flows.sum()
    fitted = with_shares(logit, minutes, commuters, wanted)
    if fitted is None:
        raise InputError(
            "No constants give each mode its observed share, since some mode reaches too few of "
            "the city's commuters, or is the only one for too many. Give invert the flows too."
        )
    numbers = fitted.at_home, fitted.at_work, logit.slope, nu / logit.slope, error, value
    arrays = as_float64((modes.minutes, modes.fares, *numbers, wanted * commuters.sum()))
    return dataclasses.replace(base, modes=ModeChoice(modes.names, modes.car, *arrays))


def _error_of_nest(logit: Logit, nu: float) -> float:
    """The standard error, if the estimate can be used."""
    slope, error = logit.slope, logit.standard_error
    fix = f"State it, as in {option('nest', 0.5)}, and try several values."
    if error is None or not slope > 2 * error:
        raise InputError(
            "The commuters do not say how a mode's share falls with its minutes: the modes' times "
            f"differ too evenly, or the slower gain riders. So the nest is unknown. {fix}"
        )
    if slope < nu:
        raise InputError(
            f"A mode's log odds fall by {slope:.3g} a minute, and commuting by nu = {nu:.3g}. That "
            f"makes the nest {nu / slope:.3g}, but it cannot be above 1, where people change their "
            f"mode no sooner than their job. Check each mode's minutes. Otherwise s{fix[1:]}"
        )
    notice(f"The nest of modes is {nu / slope:.3g}, as fitted to their shares on each pair.")
    return nu * error / slope**2

"""The value of every link, station and line, and the gain from a change to the network."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from ...advice import worded
from ...city.data import Shock
from ...city.equilibrium import MAX_STEPS, counterfactual, shocked_markets
from ...city.lines import with_lines
from ...city.results import Counterfactual, Equilibrium, Inversion
from ...errors import InputError, notice
from ...estimation.gmm.results import Estimate
from ...inputs.limits import TOLERANCE
from ...numerics.arrays import as_float64
from ...progress import announce, waiting
from ...transport.loads import Loads
from ...transport.results import TravelTimes
from ..sensitivity import Sensitivity, check_interval_options
from ..uncertainty import checked_covariance
from .baseline import check_same_city, shock_of
from .gains import gains, uplift, wage_bill
from .pairs import PairValues
from .results import Appraisal
from .tables import network_tables


def appraise(
    base: Equilibrium,
    times: TravelTimes,
    closure: Literal["closed", "open"] = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    estimate: Estimate | pd.DataFrame | None = None,
    level: float = 0.95,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> Appraisal:
    """Value a minute on every link, station and line in equilibrium, and any new lines.

    Routes that tie share a trip equally, and car and transit are valued by their logsum.
    Crowding and congestion are not modelled.

    Args:
        base: The result of `invert` for a city with the travel times `times.minutes`, or another
            equilibrium at those times.
        times: The result of `travel_times`. If it opens, closes or changes lines, the result has
            their gain, and values are taken after that change.
        closure: A "closed" city values utility. An "open" one has a fixed utility, so it values
            population.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        estimate: For an interval on the gain: the result of `estimate` whose parameters `base`
            has, or a covariance labelled with parameters on both sides.
        level: The confidence level of that interval.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the solve may take.
        progress: Called with a line of text at each stage of the work.

    Returns:
        Commuters and values by link, station and line, and the gain of any change.

    Raises:
        InputError: If the baseline has other blocks or other minutes, or there is no network.
        ConvergenceError: If the equilibrium or its derivative is not found.

    Examples:
        >>> import jaxarsw as arsw
        >>> import pandas as pd
        >>> city = arsw.synthetic_city(40)
        >>> line = pd.DataFrame({"line": "U1", "x": [-800, 0, 800], "y": [0, 100, 0]})
        >>> times = arsw.travel_times(city, lines=line)
        >>> base = arsw.invert(city.replace(travel_time=times.minutes))
        >>> bool((arsw.appraise(base, times).links["value"] > 0).all())
        True
    """
    check_same_city(base, times)
    routes: Any = times.routes
    if not routes.has_network:
        raise InputError(
            "There is no link to value. Give "
            + worded(
                python="`travel_times` lines, a feed, roads or new lines.",
                command="lines, a feed, roads or new lines.",
            )
        )
    if estimate is not None:
        if times.new_minutes is None:
            raise InputError(
                "An estimate gives an interval on the gain of a change. Add new lines."
            )
        check_interval_options(level, 0, 0)
        estimate = checked_covariance(estimate, base.params)
    say, shock = progress or announce, shock_of(base, times)
    how: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    how["floor_supply_elasticity"] = supply = floor_supply_elasticity
    with waiting("Appraising the network"):
        say("Solving for the equilibrium")
        if estimate is None:
            new, interval = counterfactual(base, shock, closure, **how), {}
        else:
            study = Sensitivity(base, shock, closure, progress=say, **how)  # type: ignore[arg-type]
            new, interval = study.result, _interval(study, estimate, level)
        if new.tipped:
            notice(
                "The city tips or is unstable, so the values hold only very near this equilibrium, "
                "and are no guide to what a change to the network would do."
            )
        people, worth = loaded(base, shock, new, times, supply, say)
        x, y = as_float64(tuple(routes.points.T))
        new = with_lines(dataclasses.replace(new, x=x, y=y), times)
        tables = network_tables(people, worth, wage_bill(base) if closure == "closed" else None)
        if times.new_minutes is None:
            return Appraisal(**tables, result=new, crs=routes.crs)
        say("Adding up the gain")
        before = base.minutes(None if isinstance(base, Inversion) else times.minutes)
        gain = pd.Series(gains(new, before, shock.travel_time, supply) | interval, name="gain")
        by_distance = uplift(new, routes.changed_stops(), supply)
    return Appraisal(**tables, result=new, gain=gain, uplift=by_distance, crs=routes.crs)


def loaded(
    base: Equilibrium,
    shock: Shock,
    new: Counterfactual,
    times: TravelTimes,
    supply: ArrayLike,
    say: Callable[[str], None],
) -> list[Loads]:
    """Commuters, and the value of a minute, on the routes of `times`."""
    say("Valuing a minute on every trip")
    pairs = PairValues.at(new, *shocked_markets(base, shock, new.closure, supply))
    return times.load(pairs.strips(), say)


def _interval(study: Sensitivity, covariance: pd.DataFrame, level: float) -> dict[str, float]:
    is_closed = study.result.closure == "closed"
    row = study.intervals(covariance, "utility" if is_closed else "population", level=level).iloc[0]
    ends = {name: float(row[name]) - 1 for name in ("lower", "upper")}
    if is_closed and (income := wage_bill(study.result.baseline)) is not None:
        ends |= {f"{name}_money": income * share for name, share in ends.items()}
    return {"standard_error": float(row["standard_error"]), "level": level} | ends

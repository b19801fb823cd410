"""The value of every road, link, station and line, and the gain from a change to the network."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Literal, TypedDict

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...advice import worded
from ...city.checks import block_names
from ...city.data import altered
from ...city.economy import Economy
from ...city.equilibrium import MAX_STEPS, counterfactual
from ...city.lines import ENDS, with_lines
from ...city.minutes import handed_over
from ...city.parts.budget import Budget
from ...city.results import Counterfactual, Equilibrium, Inversion
from ...city.shock import Shock, with_budget
from ...errors import InputError, first_few, notice
from ...estimation.gmm.results import Estimate
from ...inputs.limits import TOLERANCE
from ...inputs.names import spelt_as
from ...numerics.arrays import as_float64, is_traced
from ...numerics.kernels.costs import Lazy, take_rows
from ...progress import announce, waiting
from ...transport.network import strips
from ...transport.results import TravelTimes
from ...transport.routing import Loads
from ..sensitivity import Sensitivity, check_interval_options
from ..uncertainty import checked_covariance
from .gain import budget_cost, decision, gains, hour_of, uplift, wage_bill
from .pairs import PairValues
from .results import NETWORK_TABLES, Appraisal
from .roads import ROAD, road_table
from .terms import Terms, check_terms

_ROUNDING = 1e-6  # relative, which admits times that were stored in 32 bits
_INVERT_AGAIN = (
    "Invert the city with these times, as in "
    "arsw.invert(city.replace(travel_time=times.minutes), params). To keep the baseline's times, "
    "add new lines to them with travel_times(city, minutes=city.travel_time, new_lines=...)."
)
_NO_LINKS = pd.DataFrame(
    columns=["line", "from_id", "to_id", "minutes", "commuters", "value", "mode", *ENDS],
    dtype=float,
)


class Solving(TypedDict):
    """The arguments that are passed on to `counterfactual`."""

    floor_supply_elasticity: ArrayLike
    tolerance: float
    max_steps: int


def appraise(
    base: Equilibrium,
    times: TravelTimes | None = None,
    closure: Literal["closed", "open"] = "closed",
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    shock: Shock | None = None,
    budget: Budget | None = None,
    terms: Terms | None = None,
    estimate: Estimate | pd.DataFrame | None = None,
    level: float = 0.95,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> Appraisal:
    """Value every road, link, station and line in equilibrium, and any change to them.

    Without traffic, routes that tie share a trip equally, and car and transit are valued by their
    logsum. With it, drivers change their routes too, and a route that is just coming into use
    counts as unused. Crowding on transit is not modelled.

    Args:
        base: The result of `invert` for a city with traffic, or with the travel times
            `times.minutes`. It may be another equilibrium at those times.
        times: For a city without traffic or modes, the result of `travel_times`. If it opens,
            closes or changes lines, the result has their gain, and values are taken after that.
        closure: A "closed" city values utility. An "open" one has a fixed utility, so it values
            population.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        shock: What changes: roads, a mode's times or fares, a tax or anything else. Beside `times`
            it has no travel times of its own. The gain is that of all changes together.
        budget: The same as the shock's `budget`.
        terms: The period of wages, and any costs and value of time. With them, the gain is split
            among users, landlords and agglomeration, which takes one more solve.
        estimate: For an interval on the gain: the result of `estimate` whose parameters `base`
            has, or a covariance labelled with parameters on both sides.
        level: The confidence level of that interval.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that the solve may take.
        progress: Called with a line of text at each stage of the work.

    Returns:
        Flows and values by link, station and line, and the gain of any change. Pass its
        `result` to `incidence` for who gains and who pays.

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
    _check_baseline(base)
    shock, has_lines = with_budget(shock, budget), getattr(times, "new_minutes", None) is not None
    has_change = has_lines or not eqx.tree_equal(shock, Shock())
    if times is not None:
        _check_network(base, times)
        shock = shock_of(base, times, shock)
    elif not has_change and getattr(base, "traffic", None) is None:
        raise InputError(
            "There is nothing to value. Give the result of `travel_times` or a shock, or invert "
            "the city with its traffic."
        )
    if terms is not None:
        cost = 0.0 if shock.budget is None else float(shock.budget.cost) - budget_cost(base)
        check_terms(terms, base.has_wages, has_change, cost)
    if estimate is not None:
        if not has_change:
            raise InputError(
                "An estimate gives an interval on the gain of a change. Add new lines."
            )
        check_interval_options(level, 0, 0)
        estimate = checked_covariance(estimate, base.params)
    say, supply = progress or announce, floor_supply_elasticity
    how = Solving(floor_supply_elasticity=supply, tolerance=tolerance, max_steps=max_steps)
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
        income, hour = wage_bill(base) if closure == "closed" else None, hour_of(base, terms)
        tables = {name: pd.DataFrame() for name in NETWORK_TABLES}
        if new.traffic is not None:
            say("Valuing every road")
            tables["links"] = road_table(base, shock, new, supply, income)
            crs = new.traffic.network.crs
        elif times is None:
            tables["links"], crs = _NO_LINKS.copy(), None
        else:
            people, worth = loaded(base, shock, new, times, supply, say)
            tables = network_tables(people, worth, income)
            x, y = as_float64(tuple(times.known_routes().points.T))
            new, crs = (
                with_lines(dataclasses.replace(new, x=x, y=y), times),
                times.known_routes().crs,
            )
        found = Appraisal(**tables, result=new, crs=crs, hour=hour)
        if not has_change:
            return found
        say("Adding up the gain")
        before = base.minutes(
            None if times is None or isinstance(base, Inversion) else times.minutes
        )
        gain = gains(base, new, shock, before, hour) | interval
        if terms is not None:
            solve = partial(counterfactual, shock=shock, closure=closure, **how)
            gain |= decision(base, new, terms, gain.get("standard_money"), solve)
        near = uplift(new, times.known_routes().changed_stops()) if times and has_lines else None
    return dataclasses.replace(found, gain=pd.Series(gain, name="gain"), uplift=near)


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
    pairs = PairValues.at(new, Economy.after(base, shock, new.closure, supply))
    return times.load(pairs.strips(), say)


def _interval(study: Sensitivity, covariance: pd.DataFrame, level: float) -> dict[str, float]:
    is_closed = study.result.closure == "closed"
    row = study.intervals(covariance, "utility" if is_closed else "population", level=level).iloc[0]
    ends = {name: float(row[name]) - 1 for name in ("lower", "upper")}
    income = wage_bill(study.result.baseline)
    if is_closed and income is not None:
        ends |= {f"{name}_money": income * share for name, share in ends.items()}
    return {"standard_error": float(row["standard_error"]), "level": level} | ends


def _check_network(base: Equilibrium, times: TravelTimes) -> None:
    check_same_city(base, times)
    if not times.known_routes().has_network:
        raise InputError(
            "There is no link to value. Give "
            + worded(
                python="`travel_times` lines, a feed, roads or new lines.",
                command="lines, a feed, roads or new lines.",
            )
        )


def _check_baseline(base: Equilibrium) -> None:
    if not isinstance(base, Equilibrium):
        raise InputError(
            "An appraisal starts from a result of the main model: pass it invert(city, params)."
        )
    if is_traced(base) or np.ndim(base.converged):
        raise InputError("An appraisal takes one baseline, outside jit, vmap and grad.")


def check_same_city(base: Equilibrium, times: TravelTimes) -> None:
    _check_baseline(base)
    for name in ("traffic", "modes"):
        if getattr(base, name, None) is not None:
            raise InputError(
                f"This city's travel times come from its {name}, so it takes no network of lines. "
                "To appraise a change, leave out times and give it as a shock. A new line is the "
                "new travel_time of one of the modes."
            )
    if not isinstance(times, TravelTimes):
        raise InputError(
            f"times is a {type(times).__name__}, but must be the result of `travel_times`, which "
            "knows the routes."
        )
    ids = spelt_as(base.index, times.ids)
    if ids != list(times.ids):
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
    supply = getattr(base, "floor_supply_elasticity", None)  # on which a budget's rents depend
    same = Shock(travel_time=handed_over(times.minutes))
    again = counterfactual(base, same, floor_supply_elasticity=0.0 if supply is None else supply)
    moved = max(np.nanmax(np.abs(again.ratio(name) - 1)) for name in ("workers", "residents"))
    if moved > 1e-6 + 100 * base.residual:
        raise InputError("The baseline was not solved with these travel times. " + _INVERT_AGAIN)


def shock_of(base: Equilibrium, times: TravelTimes, beside: Shock) -> Shock:
    """No scenario changes a trip within a block, so that keeps the baseline's time."""
    if beside.travel_time is not None:
        raise InputError(
            "The shock has travel times, but those come from the network here. Leave them out, and "
            "give any new lines to `travel_times`."
        )
    if times.new_minutes is None and isinstance(base, Inversion):
        return beside
    minutes = times.minutes if times.new_minutes is None else times.new_minutes
    if isinstance(base, Inversion):
        parts = [_rows(base, rows)[:, rows].diagonal() for rows in strips(*minutes.shape)]
        own = np.concatenate(parts)
        if not np.array_equal(own, minutes.diagonal()):
            minutes = minutes.copy()
            np.fill_diagonal(minutes, own)
    line = Shock(travel_time=handed_over(minutes), check_times=False)
    return altered(beside, travel_time=line.travel_time)


def _rows(base: Inversion, rows: slice) -> np.ndarray:
    minutes = base.city.travel_time
    if isinstance(minutes, Lazy):
        return np.asarray(jax.jit(take_rows)(minutes, np.arange(base.size)[rows]))
    return np.asarray(minutes)[rows]


def _check_minutes(base: Inversion, minutes: np.ndarray) -> None:
    for rows in strips(*minutes.shape):
        used = _rows(base, rows)
        if np.array_equal(used, minutes[rows]):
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


def network_tables(people: Loads, worth: Loads, income: float | None) -> dict[str, pd.DataFrame]:
    """`income` turns a value into money."""

    def valued(values: pd.Series) -> dict[str, pd.Series]:
        return {"value": values} | ({} if income is None else {"money": income * values})

    links, loads = _links(people), _links(worth)["load"]
    stations, lines = people.stations, people.lines
    columns = {
        "links": [
            links[["line", "from_id", "to_id", "minutes"]],
            {"commuters": links["load"], **valued(loads)},
            links[["mode", "new", *ENDS]],
        ],
        "stations": [
            stations[["id", "boardings", "alightings", "entries", "exits"]],
            valued(worth.stations["entries"] + worth.stations["exits"]),
            stations[["new", "x", "y"]],
        ],
        "lines": [
            lines[["line", "headway", "boardings"]],
            valued(worth.lines["by_headway"]),
            lines[["mode", "new", *["name"] * any(lines["name"])]],
        ],
    }
    if any(stations["name"]):
        columns["stations"].append(stations[["name"]])
        names = stations.drop_duplicates(["x", "y"]).set_index(["x", "y"])["name"]
        for end in ("from", "to"):
            at = pd.MultiIndex.from_frame(links[[f"{end}_x", f"{end}_y"]])
            columns["links"].append({f"{end}_name": names.reindex(at).fillna("").to_numpy()})
    return {name: pd.concat(map(pd.DataFrame, parts), axis=1) for name, parts in columns.items()}


def _links(loads: Loads) -> pd.DataFrame:
    roads = loads.roads.assign(line=ROAD, mode=ROAD, new=np.False_)
    parts = [part for part in (loads.links, roads) if len(part)]
    return pd.concat(parts or [loads.links], ignore_index=True)

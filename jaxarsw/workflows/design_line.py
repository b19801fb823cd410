"""Design a line, with its allowed area and any first draft taken from a user's files."""

from collections.abc import Callable
from typing import Literal

from numpy.typing import ArrayLike

from ..advice import renamed
from ..analysis.appraisal.appraise import Solving, check_same_city
from ..analysis.appraisal.design import LineDesign, best_line
from ..analysis.appraisal.search import Allowed, Search
from ..city.equilibrium import MAX_STEPS
from ..city.results import Equilibrium
from ..city.shock import Shock, with_budget
from ..defaults import SPEEDS
from ..errors import InputError, notice
from ..inputs.limits import MOST_STARTS, TOLERANCE, solver_limits, whole_number
from ..io.blocks.coordinates import PLACE_COLUMNS, Plane, polygons_of
from ..io.blocks.places import check_near
from ..io.tables.formats import need
from ..io.tables.read import Source, read_table
from ..numerics.arrays import is_number
from ..transport.assumptions import check_waits_today
from ..transport.results import TravelTimes
from ..transport.transit.lines import usual_headway

MOST_STATIONS, MOST_MOVES = 200, 10_000


def design_line(
    base: Equilibrium,
    times: TravelTimes,
    stations: int,
    km: float | None = None,
    *,
    budget: float | None = None,
    cost_per_km: float | None = None,
    cost_per_station: float | None = None,
    within: Source | None = None,
    speed: float = SPEEDS["rail"],
    headway: float | None = None,
    start: Source | None = None,
    starts: int = 4,
    steps: int = 30,
    seed: int = 0,
    closure: Literal["closed", "open"] = "closed",
    floor_supply_elasticity: ArrayLike = 0.0,
    shock: Shock | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> LineDesign:
    """Place the stations of a new line, by moving them along the gradient of welfare.

    The line runs straight between stations, and both ways. The search finds a local optimum from
    each start, so a better line may exist.

    Args:
        base: The result of `invert` for a city with the travel times `times.minutes`.
        times: The result of `travel_times` for today's network or matrix, without new lines.
        stations: The number of stations, at least 2.
        km: The longest that the line may be.
        budget: In place of `km`, the most that it may cost.
        cost_per_km: The cost of its track, in the unit of the budget.
        cost_per_station: The cost of each station. By default, nothing.
        within: A GIS file or a GeoDataFrame of polygons, in which every station must lie.
        speed: The line's speed in km/h, stops included.
        headway: Its minutes between departures, or 0 for no wait. By default, that of a typical
            line of today.
        start: A first draft, as a table of its stops in order: x and y, or lon and lat.
        starts: The number of starting lines, of which a draft is one. The others are straight.
        steps: The most steps from each start. Each one solves the city again.
        seed: The seed of the starting lines.
        closure: A "closed" city raises utility, and an "open" one population.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        shock: What else changes beside the line, such as a tax, a toll or the city's `Budget`.
            Every gain is then that of both together.
        tolerance: The largest gap in any equilibrium condition that the final solve accepts.
        max_steps: The most steps that one solve may take.
        progress: Called with each line of progress. By default a terminal or notebook shows a bar.

    Returns:
        The best line, where it began, and its appraisal.

    Raises:
        InputError: If the baseline has other times, or no line fits the limits.
        ConvergenceError: If no starting line can be solved.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> times = arsw.travel_times(city, minutes=city.travel_time)
        >>> line = arsw.design_line(arsw.invert(city), times, stations=3, km=1.5, starts=1, steps=5)
        >>> line.gain > line.start_gain
        True
    """
    metres = check_design(stations, km, budget, cost_per_km, cost_per_station)
    check_search(speed, headway, starts, steps, seed)
    check_same_city(base, times)
    if times.new_minutes is not None:
        raise InputError(
            "A line is designed for today's network, but these travel times change it. Leave the "
            "change out. To improve a line that you have drawn, give it as the start."
        )
    solver_limits(tolerance, max_steps)
    routes = times.known_routes()
    crs = need("pyproj", "A coordinate system").CRS(routes.crs) if routes.crs else None
    plane, area, draft = Plane(crs, crs), None, None
    if within is not None:
        shapely, layer = need("shapely", "An allowed area"), read_table(within, ())
        with renamed(crs=None):
            parts = shapely.get_parts(polygons_of(plane, layer)[0])
        area = shapely.union_all(parts[shapely.area(parts) > 0])
        if not shapely.contains_xy(area, *routes.points.T).any():
            check_near(routes.points, shapely.get_coordinates(area), layer.source)
    if start is not None:
        with renamed(crs=None):
            table = read_table(start, PLACE_COLUMNS)
            draft = plane.points(table)
        if len(draft) != stations:
            raise InputError(
                f"{table.source} has {len(draft):,} stops, but the line is to have {stations}. "
                "List each of its stops once, in order."
            )
        check_near(routes.points, draft, table.source)
    check_waits_today(routes, bool(headway))
    usual = usual_headway(routes.today.links, "rail") if routes.today and times.wait else 0
    if headway is None and usual > 0:
        headway = usual
        notice(f"The new line runs every {usual:.3g} minutes, which is typical of today's lines.")
    how = Solving(
        floor_supply_elasticity=floor_supply_elasticity, tolerance=tolerance, max_steps=max_steps
    )
    beside = with_budget(shock, None)
    search = Search(base, times, float(speed), headway and float(headway), closure, how, beside)
    allowed = Allowed(int(stations), metres, area)
    return best_line(search, allowed, draft, (int(starts), int(steps), int(seed)), progress)


def check_design(
    stations: int,
    km: float | None,
    budget: float | None,
    per_km: float | None,
    per_station: float | None,
) -> float:
    """The metres that the line may have."""
    whole_number("stations", stations, 2, MOST_STATIONS)
    if (km is None) == (budget is None):
        raise InputError("Give either the line's length in km, or a budget.")
    if budget is None:
        if per_km is not None or per_station is not None:
            raise InputError("Costs need a budget, in place of the length in km.")
        return 1000 * _positive("km", km)
    if per_km is None:
        raise InputError("A budget needs the cost per km.")
    each = _positive("The cost per station", per_station) if per_station else 0.0
    left = _positive("The budget", budget) - stations * each
    if left <= 0:
        raise InputError(
            f"{stations} stations cost {stations * each:g}, which leaves nothing of the budget of "
            f"{budget:g} for track. Ask for fewer."
        )
    return 1000 * left / _positive("The cost per km", per_km)


def check_search(speed: float, headway: float | None, starts: int, steps: int, seed: int) -> None:
    _positive("The line's speed", speed)
    if headway is not None and headway != 0:
        _positive("The line's headway", headway)
    whole_number("starts", starts, 1, MOST_STARTS)
    whole_number("steps", steps, 0, MOST_MOVES)
    whole_number("seed", seed, 0)


def _positive(name: str, value: float | None) -> float:
    if value is None or not is_number(value) or value <= 0:
        raise InputError(f"{name} is {value!r}, but must be a positive number.")
    return float(value)

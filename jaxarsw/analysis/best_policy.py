"""The tax, toll or capacity of roads that most raises a weighted sum of the types' utility."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from .. import display
from ..city.checks import as_array, check_order, check_shape, labels_of
from ..city.congestion import on_roads
from ..city.data import altered
from ..city.economy import Economy
from ..city.equilibrium import MAX_STEPS, counterfactual
from ..city.on_roads import OnRoads
from ..city.padding import Padding
from ..city.parts.budget import Budget, budget_of
from ..city.parts.core import welfare_of
from ..city.results import Counterfactual, Equilibrium
from ..city.road_changes import LinkValues, RoadChanges
from ..city.shock import Shock, with_budget
from ..city.travel import Cordon
from ..errors import ConvergenceError, DataNotice, InputError, first_few, notice
from ..inputs.limits import TOLERANCE
from ..numerics.arrays import Scalar, Vector, as_float64, is_number, is_traced
from ..numerics.compiling.programs import program
from ..numerics.roots import outputs_at_root
from ..numerics.unknowns import Unknowns
from ..progress import announce, waiting
from ..result import Figure, Result, on_demand
from ..transport.traffic.network import LinkKey
from .incidence import EVERYONE, pay_of
from .road_slopes import moving_part, road_slopes, weighted

Limits: TypeAlias = tuple[float, float]
INSTRUMENTS = ("property_tax", "toll")
ON_ROADS = ("road_toll", "capacity")
# Slopes across the whole of the bounds, over the spread of the first gains: one at which the search
# stops, and the most that still counts as a peak when the solver's rounding stops it sooner.
_FLAT, _FLAT_ENOUGH = 1e-5, 1e-3
_MOST_TRIALS = 200
_PROBE, _MOST_RESTARTS = 0.002, 5  # at a kink: the step to each neighbour, as a share of the bounds


@dataclass(frozen=True, eq=False, repr=False)
class BestPolicy(Result):
    """The result of `best_policy`.

    Attributes:
        table: What `to_frame()` returns.
        result: The counterfactual at the best policy, for `incidence` and for maps.
        weights: Each type's weight. They add up to 1.
        history: Each policy that was tried, in order, with its gain in the last column.
    """

    table: pd.DataFrame
    result: Counterfactual
    weights: dict[str, float]
    history: pd.DataFrame

    @property
    def value(self) -> float | pd.Series:
        """The best number or, if there are several, each by its name."""
        values = self.table["value"]
        return float(values.iloc[0]) if len(values) == 1 else values.copy()

    @property
    def gain(self) -> float:
        """The weighted rise in utility as a share or, in an open city, in population."""
        return _gain(self.result, self.weights)

    @property
    def on_bound(self) -> bool:
        """Whether any number lies on a bound, so that a wider one may do better."""
        return bool(self.table["bound"].ne("").any())

    def to_frame(self) -> pd.DataFrame:
        """The policy.

        Returns:
            For each number: its value, its lower and upper bounds, the `bound` that it lies on, if
            any, and the `slope` of the gain there. With `spend`, also its `cost`.
        """
        return self.table.copy()

    def summary(self) -> dict[str, Any]:
        """The policy and its effects, as plain Python values.

        Returns:
            The summary of `result`, and under "best_policy" the numbers, the weights and the gain.
        """
        about = {"numbers": self.table.to_dict("index"), "weights": dict(self.weights)}
        return self.result.summary() | {
            "best_policy": about | {"gain": self.gain, "on_bound": self.on_bound}
        }

    def plot(self) -> Figure:
        """Draw the gain of each policy that was tried.

        Returns:
            A matplotlib figure with a panel for each number.
        """
        return on_demand("report.analysis", "best_policy")(self)

    def headlines(self) -> list[tuple[str, str]]:
        """The few facts that are printed.

        Returns:
            Each fact's label and its text.
        """
        lines, welfare = [], welfare_of(self.result)
        for name, row in self.table.iterrows():
            value = float(f"{row['value']:.4g}")
            where = f"between {row['lower']:g} and {row['upper']:g}"
            if row["bound"] == "lower" and value == 0 and self.result.traffic is not None:
                where = "so this link is best left alone"
            elif row["bound"]:
                where = f"ON ITS {row['bound'].upper()} BOUND: a wider one may do better"
            where += f", at a cost of {display.number(row['cost'])}" if row.get("cost") else ""
            lines.append((str(name), f"{display.number(value)}, {where}"))
        lines.append((f"weighted {welfare}", f"{self.gain:+.3%}"))
        for name, each in self.result.types.items():
            gain = float(each.ratio(welfare)) - 1
            lines.append((name, f"{welfare} {gain:+.3%}, with weight {self.weights[name]:.3g}"))
        if budget_of(self.result) is not None:
            lines.append(("dividend on pay", f"{float(self.result.dividend):+.3%}"))
        return lines

    def _title(self) -> str:
        title = f"The best of {len(self.history)} policies tried, {self.result.closure} city"
        return title + ", which TIPS or is UNSTABLE" * bool(self.result.tipped)

    def __repr__(self) -> str:
        return "\n".join([self._title(), *(f"  {n:<21} {text}" for n, text in self.headlines())])

    def _repr_html_(self) -> str:
        return display.html(self._title(), display.facts(self.headlines()))


def best_policy(
    base: Equilibrium,
    shock_at: Literal["property_tax", "toll", "road_toll", "capacity"] | Callable[..., Shock],
    bounds: Limits | Sequence[Limits] | Mapping[str, Limits],
    *,
    weights: Mapping[str, float] | None = None,
    where: ArrayLike | Sequence[LinkKey] | None = None,
    spend: float | None = None,
    unit_cost: ArrayLike = 1.0,
    shock: Shock | None = None,
    budget: Budget | None = None,
    closure: Literal["closed", "open"] = "closed",
    floor_supply_elasticity: ArrayLike = 0.0,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    progress: Callable[[str], None] | None = None,
) -> BestPolicy:
    """Find the policy within bounds that most raises a weighted sum of the types' utility.

    The search follows the gradient from the best of the lower bounds, the upper bounds and their
    middle, and solves the city in full at each step. It finds a local peak. Landlords count only
    through the budget's `local_ownership`. With traffic the gain has kinks, where routes come into
    use, and a peak at one is confirmed by solving its neighbours.

    Args:
        base: The result of `invert`.
        shock_at: "property_tax" for one rate on the blocks in `where`, or "toll" for a `Cordon`
            around them. With traffic, "road_toll" for a toll on each link in `where`, or
            "capacity" for the vehicles an hour that are added to each. Or a function that JAX can
            differentiate, from the numbers to a `Shock`.
        bounds: The lowest and the highest value of one number. For a function of several, a list of
            such pairs if it takes an array, or a dictionary of them if it takes keywords. For
            links, one pair for all, or a list of pairs.
        weights: Of each type's ratio of utility, by name. A type that is left out has none. The
            default is its share of all pay, which gives the largest gain in money.
        where: For each block, 1 if it is taxed or inside the cordon, or the share of it that is.
            By default a tax is on every block. For roads, a list of links, each an id or two ends.
        spend: The most that the numbers may cost together, such as a budget for capacity. It only
            limits the choice: the gain is before that cost.
        unit_cost: What one unit costs, for all the numbers or for each.
        shock: What else changes beside a policy that is given by name, such as the travel times.
        budget: The same as the shock's `budget`. A tax or a toll by name needs one.
        closure: A "closed" city raises utility, and an "open" one population.
        floor_supply_elasticity: Of floor space to its price: one number, or one for each block.
        tolerance: The largest gap in any equilibrium condition, in logs, that counts as none.
        max_steps: The most steps that one solve may take.
        progress: Called with a line of text for each policy that is tried.

    Returns:
        The best numbers, whether they lie on a bound, and the counterfactual there.

    Raises:
        InputError: If an argument cannot be used, or the policy changes nothing within the bounds.
        ConvergenceError: If any policy that is tried cannot be solved, or no peak is found.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(40))
        >>> best = arsw.best_policy(base, "property_tax", (0, 0.1), budget=arsw.Budget())
        >>> best.value, best.on_bound
        (0.1, True)
    """
    if not isinstance(base, Equilibrium) or is_traced(base) or np.ndim(base.converged):
        raise InputError("best_policy needs one result of the main model's invert, outside jit.")
    if shock_at in ON_ROADS:
        table, make = _on_roads(str(shock_at), where, bounds, with_budget(shock, budget), base)
    elif isinstance(shock_at, str):
        table = _bounds(bounds, shock_at)
        if len(table) > 1 or isinstance(bounds, Mapping):
            raise InputError(f"{shock_at} is one number, so give one pair of bounds.")
        make, table.index = (
            _instrument(shock_at, where, with_budget(shock, budget), base),
            [shock_at],
        )
    elif callable(shock_at) and where is None and shock is None:
        table, make = _bounds(bounds, "value"), _of_vector(shock_at, bounds, budget)
    else:
        raise InputError(
            f"shock_at must be {', '.join(map(repr, INSTRUMENTS + ON_ROADS))} or a function. A "
            "function makes the whole Shock, so it takes neither where nor shock."
        )
    how = {"floor_supply_elasticity": floor_supply_elasticity}
    how |= {"tolerance": tolerance, "max_steps": max_steps}
    search = _Search(base, make, table, _weights(weights, base), closure, how, progress or announce)
    search.limit = None if spend is None else _limit(spend, unit_cost, table)
    with waiting("Searching for the best policy"):
        shares, slopes = search.peak()
        values = search.values(shares)
        new = counterfactual(base, make(values), closure, **how)  # type: ignore[arg-type]
    if search.met_tipping and not new.tipped:
        notice("The city tips at some policies within the bounds, so a better one may exist.")
    table.insert(0, "value", values)
    table["bound"] = np.select([shares == 0, shares == 1], ["lower", "upper"], "")
    table["slope"] = slopes / (table["upper"] - table["lower"])
    if spend is not None:
        table["cost"] = values * np.asarray(unit_cost, float)
    history = pd.DataFrame(search.history, columns=[*table.index, "gain"])
    return BestPolicy(table.rename_axis("policy"), new, search.weights, history)


class _Search:
    """A point is each number's share of the way from its lower bound to its upper one."""

    def __init__(
        self,
        base: Equilibrium,
        make: Callable[[Any], Shock],
        bounds: pd.DataFrame,
        weights: dict[str, float],
        closure: str,
        how: dict[str, Any],
        say: Callable[[str], None],
    ) -> None:
        self.base, self.make, self.weights = base, make, weights
        self.closure, self.how, self.say = closure, how, say
        self.names, (self.lower, self.upper) = list(bounds.index), bounds.to_numpy().T
        self.history: list[list[float]] = []
        self.met_tipping = False
        self.limit: np.ndarray | None = None  # a point times this may be at most 1
        self._known: dict[bytes, tuple[float, np.ndarray]] = {}

    def values(self, shares: Any) -> Any:
        return (1 - shares) * self.lower + shares * self.upper

    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The best point, and the slopes there."""
        starts = [self.allowed(np.full(len(self.names), share)) for share in (0.0, 0.5, 1.0)]
        gains = [self.trial(start)[0] for start in starts]
        start = starts[np.argmax(gains)]
        scale = max(np.ptp(gains), np.abs(self.trial(start)[1]).max())
        if scale < 100 * max(self.how["tolerance"], TOLERANCE):
            raise InputError(
                f"No policy is best, since {first_few(self.names)} makes no difference to anyone "
                "who has a weight. Check the bounds, and that the policy falls on some blocks."
            )

        for _ in range(_MOST_RESTARTS):
            best = self._climb(start, scale)
            gain, slopes = self.trial(best)
            if np.abs(self.allowed(best + slopes / scale) - best).max() <= _FLAT_ENOUGH:
                return best, slopes
            if getattr(self.base, "traffic", None) is None:
                break
            steps = _PROBE * np.vstack([np.eye(len(best)), slopes / np.abs(slopes).max()])
            near = [self.allowed(best + step) for step in (*steps, *-steps)]
            start = max(near, key=lambda point: self.trial(point)[0])
            if self.trial(start)[0] <= gain + _FLAT * scale:
                notice(
                    "The best policy lies at a kink, where a route is just coming into use. It has "
                    "a slope, but none of its neighbours does better."
                )
                return best, slopes
        raise ConvergenceError(
            f"No peak was found in {len(self.history)} solves: the gain still has a slope at "
            f"{self._label(best)}. It may have a kink there, or a jump where the city tips. "
            "Narrow the bounds, or compare a few policies with `scenarios`."
        )

    def allowed(self, point: np.ndarray) -> np.ndarray:
        """The nearest point within the bounds and any limit on spending."""
        from scipy.optimize import brentq

        limit = self.limit
        if limit is not None and limit @ point.clip(0, 1) > 1:
            most = (point / limit).max()
            cut = brentq(
                lambda by: limit @ (point - by * limit).clip(0, 1) - 1, 0, most, xtol=1e-15
            )
            point = point - cut * limit
        return np.select([point < 1e-12, point > 1 - 1e-12], [0.0, 1.0], point)

    def _climb(self, start: np.ndarray, scale: float) -> np.ndarray:
        from scipy.optimize import LinearConstraint, minimize

        def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
            gain, slopes = self.trial(shares)
            return -gain / scale, -slopes / scale

        options = {"gtol": _FLAT, "ftol": 0, "maxfun": _MOST_TRIALS, "maxls": 10}
        how: dict[str, Any] = {"method": "L-BFGS-B", "options": options}
        if self.limit is not None:
            how = {
                "method": "SLSQP",
                "options": {"ftol": _FLAT**2 * 10, "maxiter": _MOST_TRIALS // 4},
            }
            how["constraints"] = LinearConstraint(self.limit, ub=1)
        found = minimize(loss, start, jac=True, bounds=[(0, 1)] * len(start), **how).x
        return max(self.allowed(found), start, key=lambda point: self.trial(point)[0])

    def trial(self, shares: np.ndarray) -> tuple[float, np.ndarray]:
        """The gain and its slopes."""
        key, label = shares.tobytes(), self._label(shares)
        if key in self._known:
            return self._known[key]
        self.say(f"Trying {label}")
        try:
            with warnings.catch_warnings():  # the final solve gives its own
                warnings.simplefilter("ignore", DataNotice)
                shock = self.make(self.values(shares))
                new = counterfactual(self.base, shock, self.closure, **self.how)
                self._known[key] = _gain(new, self.weights), self._slopes(shares, new)
        except (InputError, ConvergenceError) as error:
            hint = " Or narrow the bounds." * bool(self.history)
            raise type(error)(f"At {label}: {error}{hint}") from None
        self.met_tipping |= bool(new.tipped)
        self.history.append([*self.values(shares), self._known[key][0]])
        return self._known[key]

    def _slopes(self, shares: np.ndarray, new: Counterfactual) -> np.ndarray:
        """From one linear solve at the known equilibrium."""
        supply, welfare = self.how["floor_supply_elasticity"], welfare_of(new)
        names = [f"{welfare}_{name}" for name in self.base.types] or [welfare]
        old = self.base.levels()
        weights = {n: w / float(old[n]) for n, w in zip(names, self.weights.values(), strict=True)}

        def gain(shares: Vector) -> Array:
            economy = Economy.after(self.base, self.make(self.values(shares)), self.closure, supply)
            given = economy, economy.unknowns_at(new)
            padded = Padding.of(economy.travel.minutes, economy).blocks(given)
            return _weighted(*as_float64((*padded, weights)))

        def by_mode(shares: Vector) -> Array:
            shock = self.make(self.values(shares))
            return weighted(
                counterfactual(self.base, shock, self.closure, **self.how).levels(), weights
            )

        def roads(shares: ArrayLike) -> OnRoads:
            return on_roads(self.base, self.make(self.values(shares)), self.closure, supply)[0]

        try:
            if new.traffic is None:
                slopes = np.asarray(jax.grad(gain if new.modes is None else by_mode)(shares))
            else:
                pull_back = jax.vjp(lambda at: moving_part(roads(at)), shares)[1]
                slopes = np.asarray(pull_back(road_slopes(roads(shares), new, weights))[0])
        except jax.errors.JAXTypeError:
            raise InputError(
                "JAX cannot differentiate shock_at. Use jax.numpy in it, and turn a pandas column "
                "into an array first, as in rate * column.to_numpy()."
            ) from None
        if not np.isfinite(slopes).all():
            raise ConvergenceError(
                "The gain has no finite slope. The city may be at a tipping point, which "
                "`stability` would show."
            )
        return slopes

    def _label(self, shares: np.ndarray) -> str:
        values = zip(self.names, self.values(shares), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in values)


@program
def _weighted(economy: Economy, root: Unknowns, weights: dict[str, Array]) -> Array:
    return weighted(outputs_at_root(*economy.system(), root), weights)


def _gain(new: Counterfactual, weights: Mapping[str, float]) -> float:
    ratios = [float(each.ratio(welfare_of(new))) for each in new.groups()]
    return float(np.dot(list(weights.values()), ratios)) - 1


def _weights(given: Mapping[str, float] | None, base: Equilibrium) -> dict[str, float]:
    names = list(base.types) or [EVERYONE]
    if given is None:
        given = dict(zip(names, map(pay_of, base.groups()), strict=True))
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        raise InputError(f"weights must be a dictionary by type, of {first_few(names, 12)}.")
    if not all(is_number(x) and x >= 0 for x in given.values()) or not any(given.values()):
        raise InputError("weights must be numbers from 0 up, and not all 0.")
    return {name: float(given.get(name, 0) / sum(given.values())) for name in names}


def _bounds(given: Limits | Sequence[Limits] | Mapping[str, Limits], name: str) -> pd.DataFrame:
    try:
        pairs = np.array(list(given.values()) if isinstance(given, Mapping) else given, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    names = [name]
    if isinstance(given, Mapping):
        names = list(given)
    elif pairs.ndim == 2:
        names = [f"{name}_{at}" for at in range(len(pairs))]
    pairs = np.atleast_2d(pairs)
    is_whole = pairs.shape == (len(names), 2) and len(names) and np.isfinite(pairs).all()
    if not is_whole or not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(
            f"bounds is {given!r}, but each number needs a finite lower bound and a higher upper "
            "one, as in (0, 0.05)."
        )
    return pd.DataFrame(pairs, names, ["lower", "upper"])


def _limit(spend: float, unit_cost: ArrayLike, bounds: pd.DataFrame) -> np.ndarray:
    """What each number costs across its bounds, over what the lower bounds leave to spend."""
    costs = np.asarray(as_array(unit_cost, "unit_cost"))
    check_shape(costs, "unit_cost", (), (len(bounds),))
    if not (np.isfinite(costs) & (costs > 0)).all():
        raise InputError("unit_cost must be above 0, for each number.")
    least = (costs * bounds["lower"]).sum()
    if not is_number(spend) or spend <= least:
        raise InputError(f"spend is {spend!r}, but must exceed {least:g}, the lower bounds' cost.")
    return costs * (bounds["upper"] - bounds["lower"]).to_numpy() / (spend - least)


def _on_roads(
    name: str, links: Any, bounds: Any, beside: Shock, base: Equilibrium
) -> tuple[pd.DataFrame, Callable[[Vector], Shock]]:
    """The bounds of a number for each link, and the shock that those make."""
    network, others = on_roads(base, beside, "closed")[1], beside.roads or RoadChanges.of()
    field = "toll" if name == "road_toll" else "capacity"
    if getattr(others, field) is not None:
        raise InputError(f"The shock has a {name} already. Leave it out, since it is to be found.")
    if name == "road_toll":
        _require_budget(name, beside, base)
    if not isinstance(links, list) or not links:
        raise InputError(f'A {name} needs where, a list of links such as [("8", "6")].')
    positions = [network.positions(link) for link in links]
    times_named = np.bincount(np.concatenate(positions), minlength=len(network.links))
    network.refuse(times_named > 1, "is in where twice")
    capacity = np.asarray(network.curves.capacity)
    if name == "capacity":
        network.refuse(
            (times_named > 0) & np.isinf(capacity), "has no delay. Leave it out of where"
        )
    table = _bounds(bounds, name)
    if len(table) not in (1, len(links)) or isinstance(bounds, Mapping):
        raise InputError(
            f"Give one pair of bounds, or a list of one for each of {len(links)} links."
        )
    words = (" to ".join(map(str, link)) if isinstance(link, tuple) else link for link in links)
    table = table.iloc[np.arange(len(links)) % len(table)].set_axis([f"{name} {x}" for x in words])
    room = np.array([capacity[each].sum() for each in positions])  # parallel links share theirs

    def make(values: Vector) -> Shock:
        numbers = as_array(values if name == "road_toll" else 1 + values / room, name)
        return altered(beside, roads=altered(others, **{field: LinkValues(numbers, tuple(links))}))

    return table, make


def _require_budget(name: str, beside: Shock, base: Equilibrium) -> None:
    if beside.budget is None and budget_of(base) is None:
        raise InputError(
            f"Without a budget, the revenue of a {name} benefits nobody. Give one, with what it "
            "must pay for and the share of rents that residents own."
        )


def _of_vector(
    shock_at: Callable[..., Shock], bounds: Any, budget: Budget | None
) -> Callable[[Vector], Shock]:
    def make(values: Vector) -> Shock:
        if isinstance(bounds, Mapping):
            shock = shock_at(**dict(zip(bounds, values, strict=True)))
        else:
            shock = shock_at(values if np.ndim(bounds) == 2 else values[0])
        if not isinstance(shock, Shock):
            raise InputError(f"shock_at gave a {type(shock).__name__}, and not a Shock.")
        return with_budget(shock, budget)

    return make


def _instrument(
    name: str, where: Any, beside: Shock, base: Equilibrium
) -> Callable[[Vector], Shock]:
    if name not in INSTRUMENTS:
        raise InputError(f"There is no policy {name!r}. Use {', '.join(INSTRUMENTS + ON_ROADS)}.")
    if getattr(beside, name) is not None:
        raise InputError(f"The shock has a {name} already. Leave it out, since it is to be found.")
    _require_budget(name, beside, base)
    if where is None and name == "toll":
        raise InputError("A toll needs where, which marks the blocks inside its cordon.")
    check_order(labels_of(where), "where", base.ids)
    marks = np.asarray(as_array(np.ones(base.size) if where is None else where, "where"))
    check_shape(marks, "where", (base.size,))
    if not ((marks >= 0) & (marks <= 1)).all():
        raise InputError("where needs a number from 0 to 1 for each block.")

    def charge(value: Scalar) -> Shock:
        if name == "toll":
            return Shock(toll=Cordon(marks, value))
        return Shock(property_tax=value * marks)

    return lambda values: altered(beside, **{name: getattr(charge(values[0]), name)})

"""Where a counterfactual's effects come from: time saved, relocation and prices, and spillovers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..city.charges import charges_of
from ..city.commuting import commuting_kernel
from ..city.congestion import as_settled, at_fixed_trips, on_roads
from ..city.equilibrium import MAX_STEPS, counterfactual
from ..city.feedback import frozen
from ..city.parts.budget import Budget, rents
from ..city.parts.types import TOTALS
from ..city.results import (
    CityResult,
    Counterfactual,
    Equilibrium,
    Inversion,
    fields_of,
    workplace_pull,
)
from ..city.shock import Shock, check_shock, with_budget
from ..city.travel import Travel
from ..errors import ConvergenceError, InputError
from ..inputs.limits import TOLERANCE
from ..numerics.arrays import (
    Matrix,
    Vector,
    as_float64,
    is_traced,
    nan_unless,
    safe_divide,
    safe_log,
)
from ..numerics.compiling.programs import program
from ..numerics.kernels.costs import Costs, scan_pair
from ..numerics.kernels.exponential import decay
from ..result import Figure, Result, on_demand

OUTCOMES = ("utility", "population", "land_value", "output", "mean_commute")
PARTS = ("time_saved", "relocation_and_prices", "spillovers", "total")


class Decomposition(Result, eqx.Module):
    """The result of `decompose`. The first three parts of each change add up to the total.

    Attributes:
        changes: Changes in logs, by closure, outcome and part.
        converged: Whether every equilibrium was found. If not, the changes are NaN.
        closures: The names along the first axis of `changes`.
        outcomes: Those along the second. Each type of worker adds such as "utility_low".
    """

    changes: Array
    converged: Array
    closures: tuple[str, ...] = eqx.field(static=True)
    outcomes: tuple[str, ...] = eqx.field(static=True, default=OUTCOMES)

    def change(self, outcome: str, part: str = "total", closure: str | None = None) -> Array:
        """One change in logs, which JAX can differentiate.

        Args:
            outcome: "utility", "population", "land_value", "output", "mean_commute", or a type's
                such as "utility_low".
            part: "time_saved", "relocation_and_prices", "spillovers" or "total".
            closure: "closed" or "open". The default is the first of `closures`.

        Returns:
            The log of new over old.

        Raises:
            InputError: If a name is unknown.
        """
        asked = (closure or self.closures[0], outcome, part)
        names = self.closures, self.outcomes, PARTS
        for name, known in zip(asked, names, strict=True):
            if name not in known:
                raise InputError(f"There is no {name!r} here. Use {', '.join(known)}.")
        return self.changes[..., *map(tuple.index, names, asked)]

    def to_frame(self) -> pd.DataFrame:
        """A row for each outcome and part, and the closures side by side."""
        rows = pd.MultiIndex.from_product([self.outcomes, PARTS], names=["outcome", "part"])
        return pd.DataFrame(np.reshape(self.changes, (-1, len(rows))).T, rows, self.closures)

    def summary(self) -> dict[str, Any]:
        """The log changes by closure, outcome and part, as plain Python values."""
        changes = {
            closure: {outcome: column[outcome].to_dict() for outcome in self.outcomes}
            for closure, column in self.to_frame().items()
        }
        return {"converged": bool(self.converged), "changes": changes}

    def plot(self) -> Figure:
        """A matplotlib figure with a panel of the parts for each outcome that changes."""
        return on_demand("report.analysis", "decomposition")(self)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.changes) != 3:
            return "Decomposition (traced or batched)"
        table = (100 * self.to_frame()).round(3) + 0.0
        return f"Changes in logs, times 100\n{table.to_string(float_format='{:.3f}'.format)}"


def decompose(
    base: Inversion,
    shock: Shock,
    closures: Sequence[str] = ("closed", "open"),
    *,
    floor_supply_elasticity: ArrayLike = 0.0,
    budget: Budget | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Decomposition:
    """Split a shock's effects into time saved, relocation and prices, and spillovers.

    First only the costs of commuting change: travel times, and any toll or remote work. Then people
    move, and prices, taxes and the dividend adjust. Lastly spillovers do. With traffic, drivers
    change their routes in the first step, and their trips in the others. Modes or a road toll leave
    out the mean commute, since their minutes cannot be told apart from money and tastes.

    Args:
        base: The result of `invert`.
        shock: What changes.
        closures: "closed", "open" or both.
        floor_supply_elasticity: How floor space responds to its price: one number, or one for each
            block.
        budget: The same as the shock's `budget`.
        tolerance: The largest residual of the equilibrium conditions that is accepted.
        max_steps: The most steps that one solve may take.

    Returns:
        The parts of the change in utility, population, land value, output and the mean commute,
        and in each type's utility and population. Land value is after any tax.

    Raises:
        InputError: If `base` is not an inversion, or the shock does not fit it.
        ConvergenceError: If an equilibrium is not found.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(40)
        >>> base = arsw.invert(city)
        >>> shock = arsw.Shock(travel_time=0.9 * city.travel_time)
        >>> parts = arsw.decompose(base, shock, "closed")
        >>> bool(parts.change("utility", "time_saved") > 0)
        True
    """
    closures = (closures,) if isinstance(closures, str) else tuple(closures)
    if not isinstance(base, Inversion) or not closures:
        raise InputError("A decomposition needs the result of `invert`, and at least one closure.")
    shock = with_budget(shock, budget)
    check_shock(shock, base)
    is_plain = base.traffic is None and base.modes is None
    if not is_plain and is_traced((base, shock, floor_supply_elasticity)):
        raise InputError(
            "With traffic or modes, `decompose` has no derivatives. Use `counterfactual`."
        )
    starts = (frozen(base), base)
    how: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    how["floor_supply_elasticity"] = floor_supply_elasticity
    solved = []
    for closure in closures:
        try:
            solved.append([counterfactual(at, shock, closure, **how) for at in starts])
        except ConvergenceError as error:
            raise ConvergenceError(f"In the {closure} city: {error}") from None

    elasticity, before = jnp.asarray(floor_supply_elasticity, float), base.city.travel_time
    start = _log_totals(base, before, [before] * len(base.groups()), elasticity)
    held, direct = dict.fromkeys(start, jnp.zeros(())), before_moves(base, shock, solved[0][1])
    if any(each is not before for each in _commuting(base, direct, before)[1]):
        fixed = at_fixed_commuters(base, direct, before)
        held["utility"] = jnp.log(fixed.utility)
        held["mean_commute"] = jnp.log(fixed.mean_commute) - start["mean_commute"]
        held |= {
            f"utility_{name}": jnp.log(x)
            for name, x in zip(base.types, fixed.by_type, strict=False)
        }
    names = tuple(
        name for name in start if name != "mean_commute" or has_plain_minutes(base, shock)
    )
    changes = []
    for pair in solved:
        ends = (
            _log_totals(new, *_commuting(base, as_settled(base, shock, new)[1], before), elasticity)
            for new in pair
        )
        first, moved, total = (
            jnp.stack([held[name] for name in names]),
            *(jnp.stack([end[name] - start[name] for name in names]) for end in ends),
        )
        changes.append(jnp.stack([first, moved - first, total - moved, total], axis=1))
    converged = jnp.all(jnp.stack([new.converged for pair in solved for new in pair]))
    return Decomposition(nan_unless(converged, jnp.stack(changes)), converged, closures, names)


def has_plain_minutes(base: Equilibrium, shock: Shock) -> bool:
    """Whether the city's travel times are those that its commuters spend."""
    has_road_toll = shock.roads is not None and shock.roads.toll is not None
    return not has_road_toll and getattr(base, "modes", None) is None


def before_moves(base: Equilibrium, shock: Shock, new: Counterfactual) -> Shock:
    """The shock that leads to `new`, with the costs of commuting while homes and jobs stay."""
    if new.traffic_before is None:
        return as_settled(base, shock, new)[1]
    return at_fixed_trips(*on_roads(base, shock, new.closure), new.traffic_before)


def _bare(result: CityResult) -> Equilibrium:
    """Only the shared fields, so that every kind of result takes one compilation."""
    return as_float64(Equilibrium(**fields_of(result)))


def _commuters(result: Equilibrium, minutes: Costs) -> tuple[Vector, Vector]:
    """Weights on homes and workplaces which, with the kernel, give each pair's share of people."""
    omega, _ = workplace_pull(result)
    access = commuting_kernel(result.pair_factors, minutes, result.params.nu).dot(omega)
    return safe_divide(result.residents / result.population, access), omega


def _commuting(base: Equilibrium, shock: Shock, before: Matrix) -> tuple[Matrix, list[Costs]]:
    """The new minutes, and for each type those that would deter as much as they and any charges."""
    minutes = before if shock.travel_time is None else shock.travel_time
    by_type = [each.params for each in base.groups()]
    kernels = Travel(minutes, tuple(charges_of(shock, base, minutes))).commuting(by_type)
    return minutes, [kernel.costs for kernel in kernels[: len(by_type)]]


def _log_totals(
    result: Equilibrium, minutes: Matrix, costs: Sequence[Costs], elasticity: Array
) -> dict[str, Array]:
    """Each of `OUTCOMES`, and then each type's own."""
    commutes = [
        _mean_commute(_bare(each), minutes)
        if own is minutes
        else _held_in_place(_bare(each), own, minutes)[1]
        for each, own in zip(result.groups(), costs, strict=True)
    ]
    land = rents(result.levels(), elasticity).sum()
    levels = result.utility, result.population, land, result.output.sum()
    totals = dict(zip(OUTCOMES, (*levels, _per_person(result, commutes)), strict=True))
    for name in TOTALS[::-1]:
        totals |= {f"{name}_{kind}": getattr(each, name) for kind, each in result.types.items()}
    return {name: safe_log(jnp.asarray(level)) for name, level in totals.items()}


def _per_person(result: Equilibrium, by_type: Sequence[Array]) -> Array:
    people = jnp.array([each.population for each in result.groups()])
    return jnp.array(by_type) @ (people / people.sum())


@program
def _mean_commute(result: Equilibrium, minutes: Matrix) -> Array:
    homes, omega = _commuters(result, minutes)
    return homes @ commuting_kernel(result.pair_factors, minutes, result.params.nu, 1).dot(omega)


class AtFixedCommuters(NamedTuple):
    """What the new costs of commuting do if no home, job or price changes."""

    by_type: Array  # the ratio of each type's mean utility
    utility: Array  # the city's, which weighs those by pay
    mean_commute: Array
    minutes_saved: Array


def at_fixed_commuters(base: Equilibrium, shock: Shock, before: Matrix) -> AtFixedCommuters:
    """Expected utility is the same for every home and workplace, so a pair counts by its people."""
    found, (after, by_type) = [], _commuting(base, shock, before)
    for each, costs in zip(map(_bare, base.groups()), by_type, strict=True):
        utility, *minutes = _held_in_place(each, before, after)
        utility = utility if costs is after else _held_in_place(each, before, costs)[0]
        found.append((utility, *minutes))
    ratios, commutes, saved = zip(*found, strict=True)
    weights = jnp.array([each.weight for each in base.worker_types or ()] or [1.0])
    utility = jnp.exp(weights @ jnp.log(jnp.array(ratios)))
    return AtFixedCommuters(
        jnp.array(ratios), utility, _per_person(base, commutes), _per_person(base, saved)
    )


def by_rule_of_half(new: Counterfactual, shock: Shock, before: Matrix) -> float:
    """The minutes saved per person, for the mean of the commuters before and after."""
    old, total = new.baseline, 0.0
    for was, now, after in zip(
        old.groups(), new.groups(), _commuting(old, shock, before)[1], strict=True
    ):
        total += float(was.population) * float(_held_in_place(_bare(was), before, after)[2])
        total -= float(now.population) * float(_held_in_place(_bare(now), after, before)[2])
    return total / 2 / float(old.population)


@program
def _held_in_place(base: Equilibrium, before: Costs, after: Costs) -> tuple[Array, ...]:
    """For those who commute at the costs `before`: their ratio of utility, mean cost and saving."""
    homes, omega = _commuters(base, before)
    nu, kappa = jnp.asarray(base.params.nu), base.params.kappa

    def by_pair(old: Array, new: Array) -> Array:
        kept = (old != jnp.inf) & (new != jnp.inf)
        old, new = jnp.where(kept, old, 0), jnp.where(kept, new, 0)
        people = kept * decay(old, nu)
        happiness = kept * decay(old + kappa / nu * (new - old), nu)
        return jnp.stack([happiness, people * new, people * (old - new), people])

    def visit(_: None, rows: Array, parts: tuple[Array, Array]) -> tuple[None, Array]:
        return None, (by_pair(*parts) @ omega).T

    totals = homes @ scan_pair(visit, None, before, after)[1]
    factors = base.pair_factors
    if factors is not None:
        pairs = factors.ratios
        terms = pairs.values * by_pair(pairs.minutes(before), pairs.minutes(after))
        observed = jnp.stack([homes @ pairs.with_values(term).dot(omega) for term in terms])
        totals = (1 - factors.weight) * totals + factors.weight * observed
    utility, minutes, saved, travelling = totals
    return utility, minutes / travelling, saved / travelling

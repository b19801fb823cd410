"""Where a counterfactual's effects come from: time saved, relocation and prices, and spillovers."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..city.commuting import commuting_kernel
from ..city.equilibrium import MAX_STEPS, counterfactual
from ..city.feedback import frozen
from ..city.results import Equilibrium, Inversion, fields_of, workplace_pull
from ..city.shock import Shock, check_shock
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
from ..numerics.kernels.costs import scan_pair
from ..numerics.kernels.exponential import decay
from ..result import Figure, Result, on_demand

Values = TypeVar("Values", np.ndarray, Array)
OUTCOMES = ("utility", "population", "land_value", "output", "mean_commute")
PARTS = ("time_saved", "relocation_and_prices", "spillovers", "total")


class Decomposition(Result, eqx.Module):
    """The result of `decompose`. The first three parts of each change add up to the total.

    Attributes:
        changes: Changes in logs, by closure, outcome and part.
        converged: Whether every equilibrium was found. If not, the changes are NaN.
        closures: The names along the first axis of `changes`.
    """

    changes: Array
    converged: Array
    closures: tuple[str, ...] = eqx.field(static=True)

    def change(self, outcome: str, part: str = "total", closure: str | None = None) -> Array:
        """One change in logs, which JAX can differentiate.

        Args:
            outcome: "utility", "population", "land_value", "output" or "mean_commute".
            part: "time_saved", "relocation_and_prices", "spillovers" or "total".
            closure: "closed" or "open". The default is the first of `closures`.

        Returns:
            The log of new over old.

        Raises:
            InputError: If a name is unknown.
        """
        asked = (closure or self.closures[0], outcome, part)
        names = self.closures, OUTCOMES, PARTS
        for name, known in zip(asked, names, strict=True):
            if name not in known:
                raise InputError(f"There is no {name!r} here. Use {', '.join(known)}.")
        return self.changes[..., *map(tuple.index, names, asked)]

    def to_frame(self) -> pd.DataFrame:
        """A row for each outcome and part, and the closures side by side."""
        rows = pd.MultiIndex.from_product([OUTCOMES, PARTS], names=["outcome", "part"])
        return pd.DataFrame(np.reshape(self.changes, (-1, len(rows))).T, rows, self.closures)

    def summary(self) -> dict[str, Any]:
        """The log changes by closure, outcome and part, as plain Python values."""
        changes = {
            closure: {outcome: column[outcome].to_dict() for outcome in OUTCOMES}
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
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Decomposition:
    """Split a shock's effects into time saved, relocation and prices, and spillovers.

    First only travel times change. Then people move and prices adjust, and lastly spillovers do.

    Args:
        base: The result of `invert`.
        shock: What changes.
        closures: "closed", "open" or both.
        floor_supply_elasticity: How floor space responds to its price: one number, or one for each
            block.
        tolerance: The largest residual of the equilibrium conditions that is accepted.
        max_steps: The most steps that one solve may take.

    Returns:
        The parts of the change in utility, population, land value, output and the mean commute.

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
    check_shock(shock, base)
    before = base.city.travel_time
    after = before if shock.travel_time is None else shock.travel_time
    starts = (frozen(base), base)
    how: dict[str, Any] = {"tolerance": tolerance, "max_steps": max_steps}
    how["floor_supply_elasticity"] = floor_supply_elasticity
    solved = []
    for closure in closures:
        try:
            solved.append([counterfactual(at, shock, closure, **how) for at in starts])
        except ConvergenceError as error:
            raise ConvergenceError(f"In the {closure} city: {error}") from None

    elasticity = jnp.asarray(floor_supply_elasticity, float)
    start = _log_totals(_bare(base), before, elasticity)
    held = jnp.zeros(len(OUTCOMES))
    if shock.travel_time is not None:
        utility, commute, _ = held_in_place(base, before, after)
        held = held.at[0].set(jnp.log(utility)).at[-1].set(jnp.log(commute) - start[-1])
    changes = []
    for pair in solved:
        moved, total = (_log_totals(_bare(new), after, elasticity) - start for new in pair)
        changes.append(jnp.stack([held, moved - held, total - moved, total], axis=1))
    converged = jnp.all(jnp.stack([new.converged for pair in solved for new in pair]))
    return Decomposition(nan_unless(converged, jnp.stack(changes)), converged, closures)


def _bare(result: Equilibrium) -> Equilibrium:
    """Only the shared fields, so that every kind of result takes one compilation."""
    return as_float64(Equilibrium(**fields_of(result)))


def _commuters(result: Equilibrium, minutes: Matrix) -> tuple[Vector, Vector]:
    """Weights on homes and workplaces which, with the kernel, give each pair's share of people."""
    omega, _ = workplace_pull(result)
    access = commuting_kernel(result.pair_factors, minutes, result.params.nu).dot(omega)
    return safe_divide(result.residents / result.population, access), omega


def land_values(floor_price: Values, floor_space: Values, elasticity: Values) -> Values:
    """What is left of rents once building is paid for: the area above the supply curve."""
    return floor_price * floor_space / (1 + elasticity)


@program
def _log_totals(result: Equilibrium, minutes: Matrix, elasticity: Array) -> Array:
    """In the order of `OUTCOMES`."""
    homes, omega = _commuters(result, minutes)
    commute = homes @ commuting_kernel(result.pair_factors, minutes, result.params.nu, power=1).dot(
        omega
    )
    land = land_values(result.floor_price, result.floor_space, elasticity).sum()
    output = result.output.sum()
    return safe_log(jnp.stack([result.utility, result.population, land, output, commute]))


def held_in_place(base: Equilibrium, before: Matrix, after: Matrix) -> tuple[Array, ...]:
    """The ratio of mean utility, the mean commute and its fall, if no home, job or price changes.

    Expected utility is the same for every pair of home and workplace, so each counts by its people.
    """
    return _held_in_place(_bare(base), before, after)


@program
def _held_in_place(base: Equilibrium, before: Matrix, after: Matrix) -> tuple[Array, ...]:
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

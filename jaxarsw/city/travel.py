"""What commuting costs: travel time, minutes that count for the commute alone, and tolls."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Matrix, Vector, as_float64, is_traced, on_host, safe_divide
from ..numerics.kernels.costs import Costs, Lazy, Sparse, slab_of
from ..numerics.kernels.multipliers import Kernel, Multiplier
from .checks import as_array, check_shape, labels_of
from .commuting import ObservedPart, PairFactors, mixed, observed_part
from .pairs import Pairs
from .params import Params
from .parts.core import Columns, Commute
from .parts.variant import Variant


class Cordon(eqx.Module):
    """A toll on commuters who live outside an area and work inside it.

    Args:
        inside: For each block, 1 or True if it is inside, or the share of it that is.
        amount: What each such commuter pays, in the unit and period of wages.

    Raises:
        InputError: If a share is not between 0 and 1, or the amount is not one number.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(50)
        >>> charge = arsw.Shock(toll=arsw.Cordon(city.x**2 + city.y**2 < 1e6, 500))
    """

    inside: Vector
    amount: Array

    def __init__(self, inside: ArrayLike, amount: ArrayLike) -> None:
        # Not a field, so that cordons with and without labels are trees of one structure.
        object.__setattr__(self, "_labels", labels_of(inside))
        self.inside = as_array(inside, "The cordon's inside")
        self.amount = as_array(amount, "The cordon's amount")
        check_shape(self.amount, "The cordon's amount", ())
        shares = on_host(self.inside)
        if shares.ndim != 1 or not (is_traced(shares) or ((shares >= 0) & (shares <= 1)).all()):
            raise InputError("A cordon's inside needs a number from 0 to 1 for each block.")


# One number, one for each workplace, or one for each pair of home (rows) and workplace.
ByPair: TypeAlias = Array | Pairs | Cordon


class Charges(eqx.Module):
    """What one type's commute costs beyond its travel time. None is no charge."""

    commuting_minutes: ByPair | None
    remote_work: Array | None  # the share of days, by workplace or for all
    toll: ByPair | None
    wage: Vector  # before the shock, by which a toll is divided

    def costs(self, minutes: Costs, price_of_pay: Array) -> Costs:
        """The minutes that would deter as much. Pay that is 1% lower is `price_of_pay` / 100."""
        if not isinstance(minutes, Sparse):
            return _Charged(len(minutes), minutes, self, price_of_pay)
        ends = minutes.rows, minutes.columns

        def entries(matrix: Array | Pairs) -> Array:
            return matrix.at(*ends) if isinstance(matrix, Pairs) else matrix[ends]

        values = self.added_to(minutes.values, price_of_pay, ends, entries)
        return dataclasses.replace(minutes, values=values)

    def added_to(
        self,
        minutes: Array,
        price_of_pay: Array,
        ends: tuple[Array, Array],
        entries: Callable[[Array | Pairs], Array],
    ) -> Array:
        """The costs of some pairs. `entries` takes the same pairs from any matrix."""
        (homes, works), reachable = ends, minutes != jnp.inf

        def at(given: ByPair) -> Array:
            if isinstance(given, Cordon):
                value = given.amount * (1 - given.inside[homes]) * given.inside[works]
            elif len(given.shape) == 2:
                value = entries(given)
            else:
                value = jnp.broadcast_to(jnp.asarray(given), self.wage.shape)[works]
            return jnp.where(reachable, value, 0)

        costs = jnp.where(reachable, minutes, 0) * self.days_at_work()[works]
        if self.commuting_minutes is not None:
            costs += at(self.commuting_minutes)
        if self.toll is not None:
            costs -= price_of_pay * jnp.log1p(-safe_divide(at(self.toll), self.wage[works]))
        return jnp.where(reachable, costs, jnp.inf)

    def days_at_work(self) -> Vector:
        """The share of days on which each block's workers travel."""
        return jnp.ones_like(self.wage) - (0 if self.remote_work is None else self.remote_work)


class _Charged(Lazy):
    minutes: Costs
    charges: Charges
    price_of_pay: Array

    def take(self, start: Array, count: int) -> Array:
        def entries(matrix: Costs) -> Array:
            return slab_of(matrix, start, count).astype(float)

        ends = (start + jnp.arange(count))[:, None], jnp.arange(self.size)
        return self.charges.added_to(entries(self.minutes), self.price_of_pay, ends, entries)


class Travel(eqx.Module):
    """The minutes between blocks, each type's charges, and the part that observed commuters make.

    Each type has a kernel of its commuters. With tolls, each has another for the pay they keep.
    """

    minutes: Matrix
    charges: tuple[Charges, ...] = ()
    observed: tuple[ObservedPart | None, ...] = (None,)  # for each of those kernels

    @classmethod
    def of(
        cls,
        minutes: Matrix,
        by_type: Sequence[Params],
        factors: Sequence[PairFactors | None],
        charges: Sequence[Charges] = (),
    ) -> "Travel":
        travel = cls(minutes, tuple(charges))
        kernels = travel.commuting(by_type)
        observed = (
            observed_part(factors[at % len(by_type)], kernel.costs, kernel.rate)
            for at, kernel in enumerate(kernels)
        )
        return dataclasses.replace(travel, observed=tuple(observed))

    @property
    def has_tolls(self) -> bool:
        return bool(self.charges) and self.charges[0].toll is not None

    def commuting(self, by_type: Sequence[Params]) -> list[Kernel]:
        if not self.charges:
            return [Kernel(self.minutes, as_float64(params.nu)) for params in by_type]
        kernels: list[Kernel] = []
        for kept_pay in range(1 + self.has_tolls):
            for charges, params in zip(self.charges, by_type, strict=True):
                costs = charges.costs(
                    self.minutes, as_float64((params.epsilon + kept_pay) / params.nu)
                )
                kernels.append(Kernel(costs, as_float64(params.nu), source=len(kernels) + 1))
        return kernels

    def with_observed(self, kernels: Sequence[Multiplier]) -> Sequence[Multiplier]:
        """An economy's kernels, in which the two spillovers follow the first of commuting."""
        first, *others = map(mixed, (kernels[0], *kernels[3:]), self.observed)
        return (first, *kernels[1:3], *others)

    def commutes(self, kernels: Sequence[Multiplier]) -> list[Commute]:
        """Each type's, from an economy's kernels."""
        own = (kernels[0], *kernels[3:])
        count = len(own) // (1 + self.has_tolls)
        return [Commute(*own[at::count]) for at in range(count)]


class ChargedCommutes(Variant):
    """Marks a result that was solved with charges, which it keeps no more than travel times."""


class Tolls(ChargedCommutes):
    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        kept = blocks["expected_income"] @ blocks["residents"]
        return {"toll_revenue": blocks["wage"] @ blocks["workers"] - kept}

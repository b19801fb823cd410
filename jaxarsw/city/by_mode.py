"""What a city and its modes are to each other: a pair's logsum one way, and riders the other.

All types have the same shares before a shock. Each then values a change in money as its utility
does. Spillovers see the logsum of minutes alone, and the commute bears the rest.
"""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..errors import InputError
from ..numerics.arrays import Matrix, safe_divide, total
from ..numerics.kernels.exponential import differentiable_entries
from ..numerics.kernels.multipliers import Kernel
from ..transport.logsum import LEAST_MINUTES, logsum
from .data import additions_of, altered
from .economy import Economy
from .minutes import whole_matrix
from .modes import ModeChanges, ModeChoice, Riders
from .params import Params
from .parts.budget import NO_WAGES, Payments, take_home_pay
from .parts.core import Columns
from .parts.variant import Fields, Variant
from .results import CityResult, Equilibrium, Inversion, fields_of, variant_values, workplace_pull
from .shock import Shock

_OUT_OF_REACH = -1e30  # a utility, which is finite so that derivatives are
_OUTCOMES = ("wage", "workers", "residents", "productivity", "amenity", "variant_columns")


class Fares(Payments):
    """The rise in what all riders pay."""

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        return {"fare_revenue_change": self._revenue}


class ByMode(eqx.Module):
    """A baseline's modes and a shock's changes to them.

    Methods take the baseline and the shock without their modes. With traffic, `car` has the car's
    new minutes, and then each type's with its tolls if there are any.
    """

    choice: ModeChoice
    changes: ModeChanges
    fare_rise: Array | None  # in revenue, over all pay before the shock. None without fares.

    @classmethod
    def of(cls, base: CityResult, shock: Shock) -> "ByMode | None":
        """The checked inputs, or None for a city and a shock without modes."""
        choice = getattr(base, "modes", None)
        if choice is None and shock.modes is None:
            return None
        if not isinstance(choice, ModeChoice):
            raise InputError(
                "A counterfactual with modes or fares starts from an observed city and its modes: "
                "pass it invert(city, params, modes=Modes(minutes, flows))."
            )
        if shock.travel_time is not None:
            raise InputError(
                f"This city has modes ({', '.join(choice.names)}), so say whose times are new, as "
                "in Shock(travel_time={mode: minutes})."
            )
        changes = shock.modes or ModeChanges({}, {})
        changes.check_against(choice, base.ids)
        if changes.fares and not base.has_wages:
            raise InputError(f"A fare is money, but the city has no wages. {NO_WAGES}")
        has_fares = bool(changes.fares) or choice.fares is not None
        bare = ModeChanges(changes.minutes, changes.fares)
        return cls(choice, bare, jnp.zeros(()) if has_fares else None)

    @property
    def car_at(self) -> int:
        return self.choice.names.index(self.choice.car)

    def settled(self, base: Inversion, new: CityResult) -> "ByMode":
        """With the revenue of fares where it came to rest in `new`."""
        if self.fare_rise is None:
            return self
        rise = variant_values(new)["fare_revenue_change"] / take_home_pay(base.levels())
        return altered(self, fare_rise=rise)

    def shock_at(
        self, base: Inversion, shock: Shock, params: Params, car: Array | None = None
    ) -> Shock:
        """What the city meets."""
        if self.fare_rise is not None:
            fares = Fares(self.fare_rise * take_home_pay(base.levels()), self.fare_rise)
            shock = with_variant(shock, base, fares)
        if car is None and not (self.changes.minutes or self.changes.fares):
            return shock
        old, minutes, slope = whole_matrix(base.minutes()), self._minutes(car), self.choice.slope
        before, after = self._utilities(self.choice.minutes), self._utilities(minutes)
        was_reached, is_reached = (jnp.isfinite(m).any(0) for m in (self.choice.minutes, minutes))
        is_kept = was_reached & is_reached & jnp.isfinite(old)
        old, level = jnp.where(is_kept, old, 0), logsum(after, slope)
        exact = old + jnp.where(is_kept, level - logsum(before, slope), 0)
        least = jnp.minimum(old, LEAST_MINUTES)
        seen = jnp.where(exact >= least, exact, least)
        added = [
            (exact - seen + jnp.where(is_reached, logsum(own, slope) - level, 0)) * days
            for own, days in zip(
                self._felt(base, params, car), days_at_work(base, shock), strict=True
            )
        ]
        mean = jnp.sum(jax.nn.softmax(after, axis=0) * _finite(minutes), axis=0)
        seen = jnp.where(is_kept, seen, jnp.where(is_reached & ~was_reached, mean, jnp.inf))
        return with_minutes_added(altered(shock, travel_time=seen), base, added)

    def before(self, base: Inversion) -> Array:
        """The baseline's riders."""
        return old_commuters(base) * jax.nn.softmax(self._utilities(self.choice.minutes), axis=0)

    def after(
        self, base: Inversion, outcomes: Fields, economy: Economy, car: Array | None = None
    ) -> list[Array]:
        """Each type's riders."""
        people, felt = new_commuters(base, outcomes, economy), self._felt(base, economy.params, car)
        return [each * jax.nn.softmax(own, axis=0) for each, own in zip(people, felt, strict=True)]

    def outcomes(
        self, base: Inversion, shock: Shock, by_type: Sequence[Array]
    ) -> tuple[Riders, Array]:
        """Everyone's riders, and the `fare_rise` that they make."""
        riders = Riders(self.choice.names, self.before(base), total(by_type))
        if self.fare_rise is None:
            return riders, jnp.zeros(())
        days = days_at_work(base, shock)
        travelling = total(each * share for each, share in zip(by_type, days, strict=True))
        old, new = self._fares()
        rise = jnp.sum(travelling * new) - jnp.sum(riders.before * old)
        return riders, rise / take_home_pay(base.levels())

    def _minutes(self, car: Array | None) -> Array:
        minutes = self._changed(self.choice.minutes, self.changes.minutes)
        return minutes if car is None else minutes.at[self.car_at].set(car[0])

    def _fares(self) -> tuple[Array, Array]:
        choice = self.choice
        old = jnp.zeros_like(choice.minutes) if choice.fares is None else choice.fares
        return old, self._changed(old, self.changes.fares)

    def _changed(self, old: Array, changes: Mapping[str, Matrix]) -> Array:
        for name, new in changes.items():
            old = old.at[self.choice.names.index(name)].set(whole_matrix(new))
        return old

    def _utilities(self, minutes: Array) -> Array:
        utilities = self.choice.constants() - self.choice.slope * _finite(minutes)
        return jnp.where(jnp.isfinite(minutes), utilities, _OUT_OF_REACH)

    def _felt(self, base: Inversion, params: Params, car: Array | None) -> list[Array]:
        """Each type's utilities, with changes in fares and tolls."""
        (old, new), felt = self._fares(), []
        for at, value in enumerate(values_of_time(base, params), 1):
            own = car if car is None or len(car) == 1 else car[at:]
            felt.append(self._utilities(self._minutes(own) + (new - old) / value))
        return felt


def values_of_time(base: Inversion, params: Params) -> list[Array]:
    """For each type, the money that counts for as much as a minute of its commute."""
    groups = altered(base, params=params).groups()
    return [each.params.kappa * (each.wage @ each.workers) / each.population for each in groups]


def commuters(group: CityResult, kernel: Kernel) -> Matrix:
    """One type's, or everyone's, from homes in rows."""
    pull, factors = entries_of(kernel) * workplace_pull(group)[0], additions_of(group).pair_factors
    if factors is not None:
        pull *= factors.matrix()
    return safe_divide(group.residents, pull.sum(axis=1))[:, None] * pull


def old_commuters(base: Inversion) -> Matrix:
    minutes = base.minutes()
    return total(commuters(g, Kernel(minutes, jnp.asarray(g.params.nu))) for g in base.groups())


def new_commuters(base: Inversion, outcomes: Fields, economy: Economy) -> list[Matrix]:
    """Each type's, at the outcomes of an economy."""
    given = {"params": economy.params, "variants": economy.added or None}
    new = altered(Equilibrium(**fields_of(base) | outcomes), **given)
    return list(map(commuters, new.groups(), economy.travel.commuting(economy.params_by_type())))


def outcomes_of(fields: Fields) -> Fields:
    """Those of a result's fields on which its commuters depend."""
    return {name: fields.get(name) for name in _OUTCOMES}


def entries_of(kernel: Kernel) -> Matrix:
    own = jnp.eye(len(kernel.costs), dtype=bool)
    return differentiable_entries(whole_matrix(kernel.costs), kernel.rate, kernel.form, own)


def days_at_work(base: Inversion, shock: Shock) -> list[Array]:
    return [1 - _of_type(shock.remote_work, name) for name in _names(base)]


def with_minutes_added(shock: Shock, base: Inversion, by_type: Sequence[Array]) -> Shock:
    """To each type's commute."""
    each = zip(_names(base), by_type, strict=True)
    added = {name: own + _of_type(shock.commuting_minutes, name) for name, own in each}
    return altered(shock, commuting_minutes=added if base.worker_types else added[""])


def with_variant(shock: Shock, base: Inversion, variant: Variant) -> Shock:
    variants = (base.variants or ()) if shock.variants is None else shock.variants
    return altered(shock, variants=(*variants, variant))


def _names(base: Inversion) -> list[str]:
    return [each.name for each in base.worker_types or ()] or [""]


def _of_type(charge: object, name: str) -> Array:
    own = charge.get(name) if isinstance(charge, dict) else charge
    return jnp.zeros(()) if own is None else whole_matrix(own)  # type: ignore[arg-type]


def _finite(minutes: Array) -> Array:
    return jnp.where(jnp.isfinite(minutes), minutes, 0)

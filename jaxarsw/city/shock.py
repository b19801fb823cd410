"""What a counterfactual changes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..numerics.arrays import Matrix, is_traced
from ..transport.traffic.network import LinkKey
from . import plausible
from .charges import CHARGES, Given, as_charge, charge_labels, check_charge_sizes
from .checks import as_array, check_order, check_shape, check_sign, labels_of
from .data import Located, altered, brief
from .minutes import TravelTimes, as_travel_time
from .modes import Fares, ModeChanges
from .parts.budget import Budget, PropertyTax
from .parts.built_in import FACTOR_COLUMNS
from .parts.variant import Variant, checked_variants
from .road_changes import ByLink, RoadChanges
from .travel import ByPair

FACTORS = ("productivity", "amenity", "floor_space", *FACTOR_COLUMNS)
ByType: TypeAlias = ByPair | dict[str, ByPair] | None


class Shock(eqx.Module):
    """What a counterfactual changes. Each factor is one number, or one for each block.

    Args:
        productivity: The factor on production fundamentals. 1.1 is a rise of 10%.
        amenity: The factor on residential fundamentals.
        floor_space: The factor on floor space.
        travel_time: The new minutes from home (rows) to work. None keeps the old ones. For a city
            with modes, a dictionary of those that change, by the name of the mode.
        wedge: The factor on the commercial floor price over the residential one.
        commuting_minutes: Minutes that are added to the commute, and not to spillovers.
        remote_work: The share of days on which people do not travel to work.
        toll: What a commuter pays, in the unit and period of wages. It may be a `Cordon`. These
            three are one number, one for each workplace, or a dictionary of such by type of worker.
            Minutes and tolls may also be matrices, with homes in rows.
        property_tax: The rate on what landlords receive. None keeps the baseline's.
        budget: What balances the city's budget. Without one, revenue leaves the city.
        fares: By the name of a mode, its new fare, in any form that `Modes` takes.
        capacity: For a city with traffic, the factor on the capacity of its roads. This and the
            next two are one number, one for each link, or a dictionary by a link's id or two ends.
        road_minutes: Minutes that are added to a link at any flow.
        road_toll: What a commuter who always takes a link pays, in the unit and period of wages.
        closed_roads: A list of links, each an id or a pair of ends in the direction of travel.
        new_roads: A table of from_id, to_id, minutes and capacity, with a row for each direction.
        variants: Changes to the model's equations. They take the place of any that the baseline
            has, and None keeps those.
        check_times: Whether a counterfactual refuses times that seem to be in another unit than the
            old ones, to list only changes, to have 0 for out of reach, or another diagonal's rule.

    Raises:
        InputError: If a factor or a time is negative, or a factor is missing or infinite.

    Examples:
        >>> import jaxarsw as arsw
        >>> city = arsw.synthetic_city(50)
        >>> faster = arsw.Shock(travel_time=0.9 * city.travel_time)
    """

    productivity: Array
    amenity: Array
    floor_space: Array
    travel_time: Matrix | None
    wedge: Array
    commuting_minutes: ByType
    remote_work: ByType
    toll: ByType
    property_tax: Array | None
    budget: Budget | None
    roads: RoadChanges | None
    modes: ModeChanges | None
    variants: tuple[Variant, ...] | None

    def __init__(
        self,
        productivity: ArrayLike = 1.0,
        amenity: ArrayLike = 1.0,
        floor_space: ArrayLike = 1.0,
        travel_time: TravelTimes | Mapping[str, TravelTimes] | None = None,
        wedge: ArrayLike = 1.0,
        *,
        commuting_minutes: Given | None = None,
        remote_work: Given | None = None,
        toll: Given | None = None,
        property_tax: ArrayLike | None = None,
        budget: Budget | None = None,
        fares: Fares | None = None,
        capacity: ByLink | None = None,
        road_minutes: ByLink | None = None,
        road_toll: ByLink | None = None,
        closed_roads: Sequence[LinkKey] | None = None,
        new_roads: pd.DataFrame | None = None,
        variants: Sequence[Variant] | None = None,
        check_times: bool = True,
    ) -> None:
        self.variants = None if variants is None else checked_variants(variants, None)
        self.property_tax = None if property_tax is None else _tax_rates(property_tax)
        self.budget = None if budget is None else _checked_budget(budget)
        roads = capacity, road_minutes, road_toll, closed_roads, new_roads
        self.roads = None if all(each is None for each in roads) else RoadChanges.of(*roads)
        by_mode, self.modes = None, None
        if isinstance(travel_time, Mapping):
            by_mode, travel_time = travel_time, None
        if by_mode is not None or fares is not None:
            self.modes = ModeChanges.of(by_mode, fares, check_times)
        charges = dict(zip(CHARGES, (commuting_minutes, remote_work, toll), strict=True))
        for name, charge in charges.items():
            setattr(self, name, as_charge(charge, name))
        factors = dict(zip(FACTORS, (productivity, amenity, floor_space, wedge), strict=True))
        # Not a field, so that shocks with and without labels are trees of one structure.
        given = factors | {"travel_time": travel_time, "property_tax": property_tax}
        labels = {name: labels_of(value) for name, value in given.items()}
        labels |= {name: charge_labels(charge) for name, charge in charges.items()}
        object.__setattr__(self, "_labels", labels)
        for name, factor in factors.items():
            factor = as_array(factor, f"The shock's {name}")
            check_sign(factor, f"The shock's {name}", None, zero_allowed=name not in FACTOR_COLUMNS)
            setattr(self, name, factor)
        name = "The shock's travel_time"
        self.travel_time = (
            None if travel_time is None else as_travel_time(travel_time, None, None, name)
        )
        if check_times and plausible.can_sample(self.travel_time):
            object.__setattr__(self, "_absent", plausible.absent_pairs(travel_time))

    def __repr__(self) -> str:
        times = "unchanged" if self.travel_time is None else "new"
        if self.modes is not None and self.modes.minutes:
            times = f"new by {', '.join(self.modes.minutes)}"
        lines = [brief("Shock, as factors", self, FACTORS), f"  {'travel_time':<26}{times}"]
        policies = (*CHARGES, "property_tax", "budget", "roads")
        lines += [f"  {name:<26}given" for name in policies if getattr(self, name) is not None]
        lines += [f"  {'fare':<26}new by {name}" for name in getattr(self.modes, "fares", ())]
        lines += [f"  {'variant':<26}{type(each).__name__}" for each in self.variants or ()]
        return "\n".join(lines)

    def check_size(self, count: int) -> None:
        """Refuse a shock that does not fit a city.

        Args:
            count: The number of blocks in the city.

        Raises:
            InputError: If a factor or the travel times are for another number of blocks.
        """
        for name in FACTORS:
            check_shape(jnp.asarray(getattr(self, name)), f"The shock's {name}", (), (count,))
        if self.travel_time is not None:
            check_shape(self.travel_time, "The shock's travel_time", (count, count))
        if self.property_tax is not None:
            check_shape(self.property_tax, "The shock's property_tax", (), (count,))
        for name in CHARGES:
            check_charge_sizes(getattr(self, name), name, count)
        checked_variants(self.variants or (), count)


def check_shock(shock: Shock, blocks: Located) -> None:
    """Refuse a shock for another number of blocks, for these in another order, or in doubt."""
    shock.check_size(blocks.size)
    for name, labels in getattr(shock, "_labels", {}).items():
        check_order(labels, f"The shock's {name}", blocks.ids)
    absent, city = getattr(shock, "_absent", None), getattr(blocks, "city", None)
    if absent is not None and city is not None:
        plausible.check_new_times(shock.travel_time, absent, city.travel_time, blocks.ids)


def with_budget(shock: Shock | None, budget: Budget | None) -> Shock:
    shock = Shock() if shock is None else shock
    if not isinstance(shock, Shock):
        raise InputError(f"shock is a {type(shock).__name__}, but must be a Shock.")
    if budget is None:
        return shock
    if shock.budget is not None:
        raise InputError("The shock has a budget already. Give only one.")
    return altered(shock, budget=_checked_budget(budget))


def _checked_budget(budget: Budget) -> Budget:
    if not isinstance(budget, Budget):
        raise InputError(f"budget is a {type(budget).__name__}, but must be a Budget.")
    cost, share = (as_array(getattr(budget, n), n) for n in ("cost", "local_ownership"))
    check_shape(cost, "The budget's cost", ())
    check_shape(share, "The budget's local_ownership", ())
    budget = Budget(cost, share)
    if not is_traced(budget) and not budget.is_valid():
        raise InputError(
            f"The budget has a cost of {cost:g} and a local_ownership of {share:g}, but the first "
            "must be a finite number, and the second a share from 0 to 1."
        )
    return budget


def _tax_rates(given: ArrayLike) -> Array:
    rates = as_array(given, "The shock's property_tax")
    if not is_traced(rates) and not (np.isfinite(rates).all() and PropertyTax(rates).is_valid()):
        raise InputError("The shock's property_tax must be a rate above -1, such as 0.02 for 2%.")
    return rates

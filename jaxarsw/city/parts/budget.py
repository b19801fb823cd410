"""Who pays: a tax on property, and a budget that a tax or a dividend on pay balances."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...errors import InputError
from ...numerics.arrays import Scalar, Vector, is_traced, library_for, on_host
from .core import Behaviour, Columns, Labour
from .variant import Variant

if TYPE_CHECKING:
    from ..results import CityResult

NO_WAGES = "Invert the city with wages, in the same unit and period."


class PropertyTax(Variant):
    """Landlords receive the floor price over 1 + rate."""

    rate: Array

    def log_supply(self, usual: Behaviour, log_stock: Vector, log_price_change: Vector) -> Vector:
        return usual.log_supply(log_stock, log_price_change - jnp.log1p(self.rate))

    def columns(self, blocks: Mapping[str, Array]) -> Columns:
        spending = blocks["floor_price"] * blocks["floor_space"]
        return {
            "property_tax": self.rate * jnp.ones_like(spending),
            "property_tax_revenue": spending * self.rate / (1 + self.rate),
        }

    def is_valid(self) -> Array:
        return (on_host(self.rate) > -1).all()


class Payments(Variant):
    """Money that commuters feel as minutes. It goes to the budget, and all have less to spend."""

    _revenue: Array
    _share_of_pay: Array

    def residential_spending(self, usual: Behaviour, labour: Labour) -> Vector:
        return usual.residential_spending(labour) * (1 - self._share_of_pay)


class Budget(Variant):
    """The city's budget, which a dividend on everyone's take-home pay balances, or else a tax.

    Taxes and tolls pay into it, and so does the residents' share of any change in rents.

    Args:
        cost: What a project costs, in the unit and period of wages.
        local_ownership: The share of the change in rents that residents own, from 0 to 1. The rest
            goes to landlords elsewhere.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> new = arsw.counterfactual(base, arsw.Shock(property_tax=0.1), budget=arsw.Budget())
        >>> bool(new.dividend > 0)
        True
    """

    cost: Scalar = 0.0
    local_ownership: Scalar = 0.0
    _rents: Scalar = eqx.field(default=0.0, kw_only=True, repr=False)  # before the shock

    def unknowns(self, size: int) -> Mapping[str, float]:
        return {"dividend": 0.0}

    def residential_spending(self, usual: Behaviour, labour: Labour) -> Vector:
        """A dividend is spent as pay is.

        Args:
            usual: The model without the budget.
            labour: Who lives and works where, and what they earn.

        Returns:
            What each block's residents spend on floor space.
        """
        return usual.residential_spending(labour) * (1 + usual.unknowns["dividend"])

    def log_home_prices(self, usual: Behaviour, log_rent: Vector, log_wage: Vector) -> Vector:
        """A dividend raises utility as lower prices would.

        Args:
            usual: The model without the budget.
            log_rent: What residents pay for floor space, in logs.
            log_wage: The wage, in logs.

        Returns:
            The log of the cost of living in each block, for a unit of pay.
        """
        return usual.log_home_prices(log_rent, log_wage) - jnp.log1p(usual.unknowns["dividend"])

    def conditions(self, model: Behaviour, blocks: Mapping[str, Array]) -> Columns:
        surplus = revenue(blocks) + owned_rents(self, blocks, model.supply_elasticity) - self.cost
        return {"dividend": surplus / take_home_pay(blocks) - blocks["dividend"]}

    def is_valid(self) -> Array:
        cost, share = on_host((self.cost, self.local_ownership))
        return library_for(cost).isfinite(cost) & (share >= 0) & (share <= 1)


def against(budget: Budget, base: "CityResult", supply_elasticity: Vector) -> Budget:
    """A budget that counts rents from those of `base`, or from where its own budget did."""
    blocks, cost = on_host((base.levels(), budget.cost))
    if not is_traced(cost) and cost and not base.has_wages:
        raise InputError(f"The budget's cost is money, but the city has no wages. {NO_WAGES}")
    if not is_traced((blocks, cost)) and cost >= take_home_pay(blocks):
        raise InputError(
            f"No tax can balance this budget: it costs {cost:,.6g}, and all pay in the city is "
            f"{take_home_pay(blocks):,.6g}. Give the cost for one period of wages, such as a year."
        )
    earlier = budget_of(base)
    before = rents(blocks, on_host(supply_elasticity)).sum() if earlier is None else earlier._rents  # noqa: SLF001
    if not base.has_wages:  # under a trace, where it cannot be refused
        before = library_for(cost, before).where(cost == 0, before, jnp.nan)
    return dataclasses.replace(budget, _rents=before)


def check_same_supply(base: "CityResult", supply_elasticity: Vector) -> None:
    """Rents are net of the cost of building, so a budget's count of them rests on supply."""
    budget, before = budget_of(base), getattr(base, "floor_supply_elasticity", None)
    if budget is None or before is None or is_traced((before, supply_elasticity)):
        return
    if not np.array_equal(before, supply_elasticity):
        raise InputError(
            "This baseline's budget counts rents at another floor_supply_elasticity. Give "
            "floor_supply_elasticity=base.floor_supply_elasticity, or start from the inversion."
        )


def budget_of(result: "CityResult") -> Budget | None:
    variants = getattr(result, "variants", None) or ()
    return next((each for each in variants if isinstance(each, Budget)), None)


def rents(blocks: Mapping[str, Array], supply_elasticity: Vector | float) -> Vector:
    """Landlords' income after tax, less the cost of building: the area above the supply curve."""
    received = blocks["floor_price"] * blocks["floor_space"] / (1 + blocks.get("property_tax", 0))
    return received / (1 + supply_elasticity)


def owned_rents(
    budget: Budget, blocks: Mapping[str, Array], supply_elasticity: Vector | float
) -> Array:
    """Residents' share of the rise in rents."""
    return budget.local_ownership * (rents(blocks, supply_elasticity).sum() - budget._rents)  # noqa: SLF001


def revenue(blocks: Mapping[str, Array]) -> Array:
    """Of the tax on property and of tolls, and the rise in that of fares."""
    tax = blocks.get("property_tax_revenue", 0 * blocks["residents"])
    others = ("toll_revenue", "road_toll_revenue", "fare_revenue_change")
    return tax.sum(axis=-1) + sum(blocks.get(name, 0) for name in others)


def take_home_pay(blocks: Mapping[str, Array]) -> Array:
    """After tolls, and before any dividend."""
    return (blocks["expected_income"] * blocks["residents"]).sum(axis=-1)

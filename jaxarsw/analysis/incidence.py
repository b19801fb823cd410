"""Who gains from a counterfactual and who pays: by type, landlords and government, and by zone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import display
from ..city.data import with_names
from ..city.lines import Segments
from ..city.parts.budget import budget_of, owned_rents, rents, take_home_pay
from ..city.results import CityResult, Counterfactual, Equilibrium
from ..errors import ConvergenceError, InputError
from ..numerics.arrays import Vector, is_traced, on_host, safe_divide
from ..result import Figure, Result, Shapes, on_demand

EVERYONE = "workers"  # the row of a city without types
OTHERS = ("landlords", "government", "total")
GAIN, MIX = "gain_percent", "share_points"  # columns of `zones`, before a type's name
_ROUNDING = 1e-9  # a smaller change is the solver's own, which money would magnify


@dataclass(frozen=True, eq=False, repr=False)
class Incidence(Result):
    """The result of `incidence`. Money is in the unit and period of wages.

    Attributes:
        account: What `to_frame()` returns.
        zones: By home zone: `residents` before the shock; the gain of those who keep their home,
            as `gain_percent` for all, weighted by pay, and as `gain_percent_low` for a type; and
            the change in a type's share of residents in percentage points, as `share_points_low`.
        budget: After the shock, revenue + owned_rents - cost - dividend = kept, which is what the
            government keeps. Without wages these are in per cent of all pay, and not money.
        dividend: The rise in everyone's take-home pay, as a share, or a tax if negative.
        types: The names of the types of worker, if any.
        closure: "closed" or "open". In an open city, workers' gains are competed away.
        tipped: Whether the city tips or is unstable, so that the account is not the shock's own.
        new_lines: Those of the counterfactual, for maps to draw.
    """

    account: pd.DataFrame
    zones: pd.DataFrame
    budget: dict[str, float]
    dividend: float
    types: tuple[str, ...]
    closure: str
    tipped: bool = False
    new_lines: Segments = ()

    @property
    def has_money(self) -> bool:
        """Whether wages were observed."""
        return "money" in self.account

    def to_frame(self) -> pd.DataFrame:
        """The account.

        Returns:
            A row for each type (or "workers"), landlords, the government and the total. `percent`
            is the rise in a type's utility, or in rents. `percent_of_pay` is the gain over all
            take-home pay before the shock, and adds up, as `money` does. Types also have
            `money_per_person`, and in an open city `population_percent`.
        """
        return self.account.copy()

    def summary(self) -> dict[str, Any]:
        """The account and the budget, as plain Python values.

        Returns:
            Each row of the account, the budget's lines with their unit, and the range of the gains
            of those who stay put.
        """
        gains = self.zones[GAIN]
        return {
            "closure": self.closure,
            "tipped": self.tipped,
            "account": {name: row.dropna().to_dict() for name, row in self.account.iterrows()},
            "budget": dict(self.budget),
            "budget_unit": "money" if self.has_money else "percent_of_pay",
            "dividend": self.dividend,
            "staying_put_percent": {"lowest": float(gains.min()), "highest": float(gains.max())},
        } | ({"new_lines": list(map(list, self.new_lines))} if self.new_lines else {})

    def plot(self, shapes: Shapes | None = None) -> Figure:
        """Draw the account, and map the gains of those who stay put and the change in the mix.

        Args:
            shapes: A GIS file or a GeoDataFrame with the blocks' ids. Without it, blocks are dots.

        Returns:
            A matplotlib figure.
        """
        return on_demand("report.incidence", "plot")(self, shapes)

    def printed(self) -> tuple[str, pd.DataFrame, list[str]]:
        """What is shown of it.

        Returns:
            A title, the account as text, and the sentences that go beneath it.
        """
        title = f"Who gains and who pays, {self.closure} city"
        title += ", which TIPS or is UNSTABLE" * self.tipped
        texts = {
            name: column.map(_money if "money" in name else _percent, na_action="ignore")
            for name, column in self.account.items()
        }
        low, high = map(_percent, self.zones[GAIN].agg(["min", "max"]))
        notes = [f"Those who stay put gain from {low} to {high}, by home zone."]
        if any(self.budget.values()):
            text = _money if self.has_money else _percent
            lines = (f"{n.replace('_', ' ')} {text(x).lstrip('+')}" for n, x in self.budget.items())
            notes.append(f"Budget{'' if self.has_money else ', over all pay'}: {', '.join(lines)}.")
        if self.dividend:
            kind = "dividend" if self.dividend > 0 else "tax"
            notes.append(f"A {kind} of {abs(self.dividend):.3%} on pay balances it.")
        if self.budget["owned_rents"]:
            notes.append("The rents that residents own are in their rows, and not in landlords'.")
        if self.closure == "open":
            notes.append("People come or go until workers gain nothing on average.")
        return title, pd.DataFrame(texts).astype(object).fillna("").rename_axis(None), notes

    def __repr__(self) -> str:
        title, table, notes = self.printed()
        return "\n".join([title, table.to_string(), *notes])

    def _repr_html_(self) -> str:
        title, table, notes = self.printed()
        return display.html(title, display.table(table), notes=notes)


def incidence(new: Counterfactual) -> Incidence:
    """The account of who gains from a shock and who pays for it.

    Utility is proportional to pay, so a type's gain in money is its gain in utility times its
    take-home pay before the shock. That includes any dividend, and with it the rents that residents
    own. Landlords have the rest of the change in rents, after tax and the cost of building. A
    `Budget` leaves the government nothing, and without one it keeps the revenue.

    Args:
        new: The result of `counterfactual`, which may have been loaded from a file.

    Returns:
        The account, the budget, and a table by home zone.

    Raises:
        InputError: If `new` is not one counterfactual of the main model, or changes preferences.
        ConvergenceError: If it did not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> base = arsw.invert(arsw.synthetic_city(50))
        >>> new = arsw.counterfactual(base, arsw.Shock(amenity=1.1))
        >>> round(float(arsw.incidence(new).to_frame().loc["workers", "percent"]), 6)
        10.0
    """
    _check(new)
    new = on_host(new)
    old, supply = new.baseline, _supply_elasticity(new)
    before, after = (_budget_lines(each, supply) for each in (old, new))
    old_rents, new_rents = (float(rents(each.levels(), supply).sum()) for each in (old, new))
    names = [f"{name} (type)" if name in OTHERS else name for name in new.types] or [EVERYONE]

    def by_type(values: list[Any]) -> pd.Series:
        return pd.Series(map(float, values), names)

    pay = by_type([pay_of(each) for each in old.groups()])
    gain = by_type([each.ratio("utility") for each in new.groups()]) - 1
    gain = gain.where(gain.abs() > _ROUNDING, 0.0)
    money = gain * pay
    money["landlords"] = new_rents - old_rents - (after["owned_rents"] - before["owned_rents"])
    money["government"] = after["kept"] - before["kept"]
    money["total"] = money.sum()

    account = pd.DataFrame(index=money.index.rename("group"))
    account["percent"] = 100 * gain
    account.loc["landlords", "percent"] = 100 * (new_rents / old_rents - 1)
    account["percent_of_pay"] = 100 * money / pay.sum()
    if new.has_wages:
        account["money"] = money
        account["money_per_person"] = money / by_type([each.population for each in old.groups()])
    else:
        after = {name: float(100 * amount / pay.sum()) for name, amount in after.items()}
    if new.closure == "open":
        growth = by_type([each.ratio("population") for each in new.groups()]) - 1
        account["population_percent"] = 100 * growth
    tipped = new.tipping is not None and bool(new.tipped)
    about = float(new.dividend), tuple(new.types), new.closure, tipped, new.new_lines
    return Incidence(account, _zones(new), after, *about)


def pay_of(result: CityResult) -> float:
    """All that a city or one of its types takes home, after tolls and with any dividend."""
    levels = on_host(result.levels())
    return float(take_home_pay(levels) * (1 + levels.get("dividend", 0)))


def _check(new: Counterfactual) -> None:
    if not isinstance(new, Counterfactual):
        raise InputError(
            "incidence needs the main model's result of `counterfactual`, but was given one of "
            f"the class {type(new).__name__}."
        )
    if is_traced(new) or np.ndim(new.converged):
        raise InputError("incidence takes one counterfactual, outside jit, vmap and grad.")
    if not new.converged:
        raise ConvergenceError("This counterfactual did not converge, so it has no account.")
    for before, after in zip(new.baseline.groups(), new.groups(), strict=True):
        for name in ("beta", "epsilon"):
            if float(getattr(before.params, name)) != float(getattr(after.params, name)):
                raise InputError(
                    f"This counterfactual changes {name}, so utility before and after it cannot "
                    f"be compared. Invert the city with the new {name}."
                )


def _supply_elasticity(new: Counterfactual) -> Vector | float:
    if new.floor_supply_elasticity is not None:
        return new.floor_supply_elasticity
    if np.allclose(new.floor_space, new.baseline.floor_space, rtol=1e-6, atol=0):
        return 0.0
    raise InputError(
        "This counterfactual is from a file that does not keep its floor_supply_elasticity, on "
        "which landlords' gain depends. Solve it again."
    )


def _budget_lines(result: Equilibrium, supply_elasticity: Vector | float) -> dict[str, float]:
    budget, levels, revenue = budget_of(result), result.levels(), float(result.revenue)
    if budget is None:
        return {
            "revenue": revenue,
            "owned_rents": 0.0,
            "cost": 0.0,
            "dividend": 0.0,
            "kept": revenue,
        }
    return {
        "revenue": revenue,
        "owned_rents": float(owned_rents(budget, levels, supply_elasticity)) + 0.0,
        "cost": float(budget.cost),
        "dividend": float(result.dividend) * float(take_home_pay(levels)),
        "kept": 0.0,
    }


def _zones(new: Counterfactual) -> pd.DataFrame:
    """A home's share of a type is its value to them, over their utility, to the power epsilon."""
    old, gains, weights = new.baseline, [], []
    for before, after in zip(old.groups(), new.groups(), strict=True):
        homes, people, utility = (
            np.asarray(after.ratio(name)) for name in ("residents", "population", "utility")
        )
        gains.append(100 * (utility * (homes / people) ** (1 / float(after.params.epsilon)) - 1))
        weights.append(before.expected_income * before.residents)
    mean = safe_divide((np.nan_to_num(gains) * weights).sum(axis=0), np.sum(weights, axis=0))
    zones = pd.DataFrame({"residents": old.residents}, new.index)
    zones[GAIN] = np.where(old.residents > 0, mean, np.nan)
    for name, gain in zip(new.types, gains, strict=False):
        zones[f"{GAIN}_{name}"] = gain
    for name in new.types:
        was, now = (safe_divide(at.types[name].residents, at.residents) for at in (old, new))
        is_lived_in = (old.residents > 0) & (new.residents > 0)
        zones[f"{MIX}_{name}"] = np.where(is_lived_in, 100 * (now - was), np.nan)
    return with_names(zones if new.x is None else zones.assign(x=new.x, y=new.y), new)


def _percent(value: float) -> str:
    return f"{round(value, 6) + 0.0:+.3f}%"


def _money(value: float) -> str:
    return f"{value:+,.0f}" if abs(value) >= 100 else f"{value:+.3g}" if value else "0"

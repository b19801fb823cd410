"""What turns the gain of a change into a decision: its costs, and the value of time."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...advice import option
from ...errors import InputError
from ...numerics.arrays import is_number

HOURS_A_YEAR = 2000  # of work
PERIODS_A_YEAR = {"year": 1, "month": 12, "week": 52, "day": 250, "hour": HOURS_A_YEAR}
USUAL_SHARE_OF_WAGE = 0.5  # at which the standard figure values an hour, unless the user says


@dataclass(frozen=True)
class Terms:
    """The terms on which `appraise` judges a change. Money is in the unit of wages.

    Building is paid for at once. Gains and running costs come at the end of each year, and stay as
    they are in the new equilibrium.

    Args:
        wages_per: The period of the wages: "year", "month", "week", "day" or "hour". A year has 250
            days and 2,000 hours of work.
        building: What the change costs to build.
        running: What it costs to run for a year.
        discount_rate: A share for each year, such as 0.035.
        years: The horizon. It may be infinite.
        value_of_time: Money for an hour, in the standard figure. By default, half the hourly wage.
        trips_a_year: A commuter's trips, counting each way.

    Raises:
        InputError: If a number is out of range, or costs lack a rate of discount or a horizon.

    Examples:
        >>> import jaxarsw as arsw
        >>> terms = arsw.Terms("year", building=2e8, running=5e6, discount_rate=0.04, years=30)
        >>> round(terms.annuity, 3)
        17.292
    """

    wages_per: str
    _: KW_ONLY
    building: float = 0.0
    running: float = 0.0
    discount_rate: float | None = None
    years: float | None = None
    value_of_time: float | None = None
    trips_a_year: float = 500.0

    def __post_init__(self) -> None:
        if not isinstance(self.wages_per, str) or self.wages_per not in PERIODS_A_YEAR:
            raise InputError(
                f"{option('wages_per')} is {self.wages_per!r}, but must be the period of the "
                f"wages: {', '.join(PERIODS_A_YEAR)}."
            )
        for name in ("building", "running"):
            value = getattr(self, name)
            self._require(name, is_number(value) and value >= 0, "a sum of money, 0 or more")
        for name in ("trips_a_year", "value_of_time", "years"):
            value = getattr(self, name)
            is_left_out = value is None and name != "trips_a_year"
            is_finite_or_ever = is_number(value) or (name == "years" and value == np.inf)
            self._require(name, is_left_out or (is_finite_or_ever and value > 0), "above 0")
        rate = self.discount_rate
        is_share = rate is None or (is_number(rate) and 0 <= rate < 1)
        self._require("discount_rate", is_share, "a share from 0 up to 1, such as 0.035 for 3.5%")
        lacking = [name for name in ("discount_rate", "years") if getattr(self, name) is None]
        if len(lacking) == 1 or (lacking and (self.building or self.running)):
            raise InputError(f"A present value needs {' and '.join(map(option, lacking))} too.")
        self._require("discount_rate", rate != 0 or self.years != np.inf, "above 0 for ever")

    def _require(self, name: str, is_valid: bool, wanted: str) -> None:
        if not is_valid:
            raise InputError(f"{option(name)} is {getattr(self, name)!r}, but must be {wanted}.")

    @property
    def periods_a_year(self) -> int:
        """The periods of wages in a year."""
        return PERIODS_A_YEAR[self.wages_per]

    @property
    def annuity(self) -> float | None:
        """The present value of 1 a year, or None without a rate of discount."""
        rate, years = self.discount_rate, self.years
        if rate is None or years is None:
            return None
        return float(-np.expm1(-years * np.log1p(rate)) / rate if rate else years)


def check_terms(terms: Terms, has_wages: bool, has_change: bool, budget_cost: float) -> None:
    if not isinstance(terms, Terms):
        raise InputError(f"terms is a {type(terms).__name__}, but must be a Terms.")
    if not has_wages and (terms.annuity or terms.value_of_time):
        raise InputError(
            "A present value and a value of time are money, but the city has no wages. Invert it "
            "with wages."
        )
    if terms.annuity and not has_change:
        raise InputError("A present value is that of a change. Add lines, or change the roads.")
    if budget_cost and (terms.building or terms.running):
        raise InputError(
            "The budget has a cost, and there are costs of building or running too, so one might "
            "be counted twice. Give the whole cost in one place: in the budget, for a period of "
            "wages, if a tax on pay raises it."
        )


def present_values(
    terms: Terms, gain: float, standard: float | None, budget_cost: float
) -> dict[str, float]:
    """Our `gain` and the `standard` one are before any cost. All are for a period of wages."""
    annuity, periods = terms.annuity, terms.periods_a_year
    if annuity is None:
        return {}
    benefits = annuity * periods * gain
    costs = terms.building + annuity * (terms.running + periods * budget_cost)
    found = {
        "present_benefits": benefits,
        "present_costs": costs,
        "discount_rate": terms.discount_rate,
    }
    found |= {} if standard is None else {"standard_present_benefits": annuity * periods * standard}
    found |= {"years": terms.years} if terms.years != np.inf else {}
    found |= {"benefit_cost_ratio": benefits / costs} if costs > 0 else {}
    return {name: float(x or 0) for name, x in found.items()} | {
        "net_present_value": benefits - costs
    }

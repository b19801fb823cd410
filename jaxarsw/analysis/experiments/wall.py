"""Division and reunification, with the fundamentals held fixed (supplement A.6)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...city.data import City
from ...city.equilibrium import counterfactual
from ...city.joining.join import join_cities
from ...city.params import Params
from ...city.results import Counterfactual, Equilibrium
from ...city.shock import Shock
from ...errors import notice
from ...inputs.names import find_names
from .observed import Pair, compared, findings, require_distance
from .setting import Event, Findings, Setting, Skipped, key_of, under

DIVISION, REUNIFICATION = "division", "reunification"
SIZES = (0.6, 0.7, 0.8, 0.9, 1.0)  # over the West's residents before division


class Sides(NamedTuple):
    """The West is whatever the divided period holds."""

    event: Event
    whole: City
    divided: City

    @classmethod
    def of(cls, setting: Setting, name: str, has_distance: bool = True) -> "Sides":
        event = _event(setting, name)
        small, large = ("after", "before") if name == DIVISION else ("before", "after")
        if event is not None:
            sides = cls(event, getattr(event, large), getattr(event, small))
            if has_distance:
                require_distance(event)
            if sides.west.any() and not sides.west.all():
                return sides
        raise Skipped(
            f'it needs an episode with name = "{name}", whose period {large} is the whole city, '
            f"and whose period {small} holds only the blocks of one side"
        )

    @property
    def west(self) -> np.ndarray:
        """Among the whole city's blocks."""
        return _among(self.whole, self.divided)

    @property
    def stayers(self) -> float:
        return float(np.asarray(self.divided.residents)[_among(self.divided, self.whole)].sum())

    @property
    def wall(self) -> Shock:
        """For the West, an empty East is the same as one that nobody and no spillover can reach."""
        return Shock(
            1.0 * self.west, 1.0 * self.west, travel_time=self.whole.travel_time, check_times=False
        )


def _event(setting: Setting, name: str) -> Event | None:
    return next((each for each in setting.events if each.name.casefold() == name), None)


def _easts(setting: Setting) -> tuple[str, str]:
    """What the East is called after reunification, and before division."""
    late, early = (_event(setting, name) for name in (REUNIFICATION, DIVISION))
    return (
        f"East of {late.periods[1] if late else 'the later period'}",
        f"East of {early.periods[0] if early else 'the earlier period'}",
    )


def _among(city: City, other: City) -> np.ndarray:
    return np.array(find_names(city.index, other.index)) >= 0


def _divide(sides: Sides, base: Equilibrium) -> Counterfactual:
    return counterfactual(base, sides.wall, population=sides.stayers)


def _divided(setting: Setting, params: Params) -> Pair:
    """The observed city inverted at these parameters, and its West alone."""
    sides = Sides.of(setting, DIVISION)
    base = setting.base(params, sides.whole)
    return base, setting.kept((DIVISION, key_of(params)), lambda: _divide(sides, base))


def _reunited(setting: Setting, params: Params, east_from: str = REUNIFICATION) -> Pair:
    """The divided West, and the same joined to the East of the whole city of that event."""
    sides, late = Sides.of(setting, east_from), Sides.of(setting, REUNIFICATION).whole
    west, east = (setting.base(params, city) for city in (sides.divided, sides.whole))
    is_alike = late.size == sides.whole.size and _among(late, sides.whole).all()
    times = late if is_alike else sides.whole
    if times is not late:
        notice(
            f"The period {sides.event.periods[0]} has other blocks than the reunited city, so the "
            "joined city has its travel times."
        )
    return west, setting.kept(
        (REUNIFICATION, east_from, key_of(params)),
        lambda: join_cities(
            [(west, _among(sides.divided, sides.whole)), (east, ~sides.west)],
            times.travel_time,
            times.index,
            population=float(np.sum(late.residents)),
            normalise=setting.normalise,
        ),
    )


def _other_spillovers(params: Params) -> dict[str, Params]:
    return {
        "No production": params.replace(lambda_=0.0),
        "No residential": params.replace(eta=0.0),
        "Half the decay": params.replace(delta=params.delta / 2, rho=params.rho / 2),
    }


def division(setting: Setting) -> Findings:
    """Division: the Wall cuts the West off, and its fundamentals stay as they were."""
    event = Sides.of(setting, DIVISION).event
    cases = {name: under(name, _divided, setting, p) for name, p in setting.models().items()}
    return findings(compared(setting, event, cases))


def spillovers(setting: Setting) -> Findings:
    """Division under other spillovers, with the fundamentals held fixed.

    New parameters reshape even the whole city. So each column compares the divided city with the
    whole one under the same parameters, and a last table gives what the parameters do alone.
    """
    sides = Sides.of(setting, DIVISION)
    base = setting.base(city=sides.whole)

    def both(params: Params) -> tuple[Counterfactual, Counterfactual]:
        whole = counterfactual(base, params=params)
        return whole, _divide(sides, whole)

    variants = {"Default": base.params} | _other_spillovers(base.params)
    cases = {name: under(name, both, params) for name, params in variants.items()}
    found = findings(compared(setting, sides.event, cases))
    utility = pd.Series({name: float(pair[0].ratio("utility")) for name, pair in cases.items()})
    alone = utility.to_string(float_format="{:.3f}".format)
    return found._replace(
        report=f"{found.report}\n\nUtility of the whole city, over the default's\n{alone}",
        table=found.table.assign(whole_city_utility_ratio=found.table["scenario"].map(utility)),
    )


class _Case(NamedTuple):
    name: str
    event: str  # whose sample it has, and whose whole city
    params: Params | None  # None for those that the division alone gives
    is_joined: bool = True


def _table(setting: Setting, cases: list[_Case], outcomes: tuple[str, ...]) -> Findings:
    """A case that lacks data is left out by name."""
    columns, left_out = [], {}
    for name, source, params, is_joined in cases:
        try:
            event = Sides.of(setting, source).event
            params = params or _division_estimate(setting)
            how = (_reunited, setting, params, source) if is_joined else (_divided, setting, params)
            columns += compared(setting, event, {name: under(name, *how)}, outcomes)
        except Skipped as need:
            left_out[name] = need
    if not columns:
        raise Skipped("; or else ".join(dict.fromkeys(map(str, left_out.values()))))
    columns.sort(key=lambda each: outcomes.index(each.terms["outcome"].iloc[0]))
    found = findings(columns, in_one_table=True)
    lines = (f'The column "{name}" is left out: {need}.' for name, need in left_out.items())
    return found._replace(report="\n".join([found.report, *lines]))


def _division_estimate(setting: Setting) -> Params:
    if not setting.uses_estimate:
        raise Skipped('it needs parameters = "estimate" under [experiments]')
    return setting.estimated_params(Sides.of(setting, DIVISION).event.name)


def reunification(setting: Setting) -> Findings:
    """Reunification: the divided West joins an East with the fundamentals of another year."""
    Sides.of(setting, REUNIFICATION)
    with_them, without, (late, early) = setting.params, setting.without_spillovers, _easts(setting)
    cases = [
        _Case(late, REUNIFICATION, with_them),
        _Case(early, DIVISION, with_them),
        _Case(f"{late}, without spillovers", REUNIFICATION, without),
    ]
    return _table(setting, cases, ("floor_price", "workers", "residents"))


def counterfactuals(setting: Setting) -> Findings:
    """Counterfactual floor prices, in the columns of the supplement's Table A.17."""
    if not (_event(setting, DIVISION) or _event(setting, REUNIFICATION)):
        raise Skipped(f'it needs an episode with name = "{DIVISION}" or "{REUNIFICATION}"')
    params, (late, early) = setting.params, _easts(setting)
    no_production, no_residential, halved = _other_spillovers(params).values()
    cases = [
        _Case("Division", DIVISION, params, False),
        _Case("Division, no residential spillovers", DIVISION, no_residential, False),
        _Case("Division, no production spillovers", DIVISION, no_production, False),
        _Case("Division, half the decay", DIVISION, halved, False),
        _Case(f"Reunification, {late}", REUNIFICATION, params),
        _Case(f"Reunification, {early}", DIVISION, params),
        _Case("Reunification, at the division's estimate", REUNIFICATION, None),
    ]
    return _table(setting, cases, ("floor_price",))


def population(setting: Setting) -> Findings:
    """The utility in the wider economy at which the divided West has a given population.

    No search is needed: a closed city of that size has this utility. As a check, an open city is
    then solved at it.
    """
    sides = Sides.of(setting, DIVISION, has_distance=False)
    base, wall, rows = setting.base(city=sides.whole), sides.wall, []
    before = float(np.asarray(base.residents)[sides.west].sum())
    seen = round(sides.stayers / before, 10)
    sizes = sorted({*SIZES, seen})
    for size in sizes:
        title = f"{size:.0%} of the people"
        closed = under(title, counterfactual, base, wall, population=size * before)
        opened = under(title, counterfactual, base, wall, "open", utility=closed.utility)
        rows.append((size * before, closed.utility, closed.ratio("utility"), opened.population))
    columns = ["population", "utility", "utility_ratio", "open_city_population"]
    table = pd.DataFrame(rows, pd.Index(sizes, name="population_ratio"), columns, float)
    report = table.reset_index().to_string(index=False, float_format="{:,.4f}".format)
    return Findings(f"{report}\nThe divided period's own ratio is {seen:.4f}.", table, seen)

"""The options that change a city's roads and modes."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxarsw as arsw

from ..advice import shared_with
from ..errors import InputError, first_few
from ..inputs.names import spelt_as
from .options import Options
from .policy import flag, is_file, number_or_table
from .reading import Reading

if TYPE_CHECKING:
    from ..io.road_changes import Links
    from ..transport.traffic.network import LinkKey

_CAPACITY = Option(
    metavar="[LINK=]FACTOR",
    help="The factor on a road's capacity, as in 8,6=1.1, or on that of all. A LINK is an id, or "
    "its two ends in the direction of travel. May be repeated.",
)
_MINUTES = Option(metavar="LINK=MINUTES", help="Minutes added to a road. May be repeated.")
_TOLL = Option(
    metavar="LINK=MONEY",
    help="What a commuter who always takes a road pays, in the unit and period of wages. May be "
    "repeated.",
)
_CLOSE = Option(metavar="LINK", help="A road to close. May be repeated.")
_CHANGES = Option(
    metavar="FILE",
    help="A table of link, or from_id and to_id, with any of capacity (a factor), road_minutes, "
    "road_toll and closed.",
)
_NEW = Option(
    metavar="FILE", help="Roads to add: from_id, to_id, minutes and capacity, for each direction."
)
_MODE_MINUTES = Option(metavar="MODE=FILE", help="A mode's new travel times. May be repeated.")
_FARE = Option(
    metavar="MODE=MONEY|FILE",
    help="A mode's new fare, in the unit and period of wages, or a table of fare by from_id and "
    "to_id, or by a workplace's id. May be repeated.",
)
TRAVEL_FILES = ("traffic.csv", "riders.csv")
_BY_MODE = ("mode_minutes", "fare")


@dataclass(frozen=True)
class TravelChanges:
    """Each field is an option."""

    capacity: Annotated[list[str] | None, _CAPACITY] = None
    road_minutes: Annotated[list[str] | None, _MINUTES] = None
    road_toll: Annotated[list[str] | None, _TOLL] = None
    close_road: Annotated[list[str] | None, _CLOSE] = None
    road_changes: Annotated[Path | None, _CHANGES] = None
    new_roads: Annotated[Path | None, _NEW] = None
    mode_minutes: Annotated[list[str] | None, _MODE_MINUTES] = None
    fare: Annotated[list[str] | None, _FARE] = None

    def summary(self) -> dict[str, object]:
        """The options that were given."""
        given = {name: x for name, x in dataclasses.asdict(self).items() if x}
        return {name: str(x) if isinstance(x, Path) else x for name, x in given.items()}

    @property
    def inputs(self) -> dict[str, Path | None]:
        texts = {f"{name}:{mode}": x for name in _BY_MODE for mode, x in self.by_mode(name).items()}
        files = {name: Path(text) for name, text in texts.items() if is_file(text)}
        return files | {"road_changes": self.road_changes, "new_roads": self.new_roads}

    def check_applies(self, reading: Reading) -> None:
        """Before any file is read."""
        for name in self.summary():
            key, table = ("modes", "modes.NAME") if name in _BY_MODE else ("traffic", "traffic")
            if key not in reading.sources.keys:
                raise InputError(
                    f"{flag(name)} is for a city with {key}. Give a city file that has a table "
                    f"[{table}]."
                )

    def read(self, observed: "arsw.Observed", reading: Reading, large: bool) -> dict[str, Any]:
        """Arguments for `Shock`."""
        changes = self._modes(observed, reading) if self.mode_minutes or self.fare else {}
        if self.summary().keys() - {*_BY_MODE}:
            assert observed.traffic is not None
            changes |= self._roads(observed.traffic, large)
        return changes

    def links(self, traffic: "arsw.Traffic") -> "tuple[Links, dict[str, Any]]":
        """Today's links and any new ones, with the argument of `Shock` that adds those."""
        from ..city.road_changes import RoadChanges
        from ..io.road_changes import Links, read_new_roads
        from ..io.settings import located

        if self.new_roads is None:
            return Links(traffic.network), {}
        added = read_new_roads(self.new_roads)
        with located(self.new_roads):
            return Links(RoadChanges.of(added=added).network(traffic.network)), {"new_roads": added}

    def _roads(self, traffic: "arsw.Traffic", large: bool) -> dict[str, Any]:
        import numpy as np

        from ..io.road_changes import NO_CHANGE, read_road_changes

        links, changes = self.links(traffic)
        listed: dict[str, list[tuple[LinkKey, float]]] = {}
        closed: list[LinkKey] = []
        if self.road_changes:
            listed, closed = read_road_changes(self.road_changes, links, large)
        closed += [link_in(links, "close_road", text, text) for text in self.close_road or ()]
        for name, usual in NO_CHANGE.items():
            typed = [_setting(links, name, text, large) for text in getattr(self, name) or ()]
            values, seen = np.full(links.count, usual), set[int]()
            # A number for all comes first, so that the links that are named keep their own.
            for key, value in sorted(typed, key=lambda x: x[0] is not None) + listed.get(name, []):
                places = [-1] if key is None else links.places(key)
                if seen.intersection(places):
                    link = "all roads" if key is None else f"the link {_written(key)}"
                    raise InputError(f"The {name} of {link} is given twice. Keep one.")
                seen.update(places)
                values[slice(None) if key is None else places] = value
            changes |= {name: values} if seen else {}
        return changes | ({"closed_roads": closed} if closed else {})

    def by_mode(self, name: str) -> dict[str, str]:
        given: dict[str, str] = {}
        for text in getattr(self, name) or ():
            mode, _, value = (part.strip() for part in text.partition("="))
            if not (mode and value) or mode in given:
                example = "train=900" if name == "fare" else "train=new.csv"
                raise InputError(f"{flag(name)} {text}: name each mode once, as in {example}.")
            given[mode] = value
        return given

    def _modes(self, observed: "arsw.Observed", reading: Reading) -> dict[str, Any]:
        from ..io.pairs.minutes import read_travel_times
        from ..io.travel import dense

        assert observed.modes is not None
        city, names = observed.city, observed.modes.names
        ids, new = list(city.ids or city.index), reading.sources.new_times
        given = {}
        for name in _BY_MODE:
            typed = self.by_mode(name)
            given[name] = dict(zip(spelt_as(typed, names), typed.values(), strict=True))
            unknown = [mode for mode in given[name] if mode not in names]
            if unknown:
                raise InputError(
                    f"{flag(name)}: there is no mode {unknown[0]!r}. The modes are "
                    f"{first_few(names, 12)}."
                )
        minutes = {}
        for mode, path in given["mode_minutes"].items():
            old = observed.modes.minutes[names.index(mode)]
            with shared_with("today's times"):
                minutes[mode] = read_travel_times(
                    Path(path), ids, old, reading.times, xy=(city.x, city.y), new=new
                )
        fares = {
            m: dense(number_or_table("fare", x, ids, reading)) for m, x in given["fare"].items()
        }
        return {name: x for name, x in (("travel_time", minutes), ("fares", fares)) if x}


TRAVEL: Options = {
    each.name: (each.type, each.default) for each in dataclasses.fields(TravelChanges)
}


def link_in(links: "Links", name: str, link: str, text: str) -> "LinkKey":
    """The link that the option `name` names in its `text`."""
    from ..io.settings import located

    with located(f"{flag(name)} {text}"):
        return links.key(link)


def _setting(links: "Links", name: str, text: str, large: bool) -> "tuple[LinkKey | None, float]":
    """A link and its number. None stands for all."""
    import numpy as np

    from ..io.road_changes import problems
    from ..io.tables.numbers import doubt_factors

    (link, _, written), typed = text.rpartition("="), f"{flag(name)} {text}"
    try:
        value = float(written)
    except ValueError:
        value = math.nan
    if math.isnan(value) or not (link.strip() or name == "capacity"):
        example = {"capacity": 1.1, "road_minutes": 2, "road_toll": 500}[name]
        raise InputError(
            f"{typed}: write a link and a plain number, as in {links.example}={example}, or give a "
            "table with --road-changes."
        )
    for wrong, problem in problems(name, np.array(value)):
        if wrong:
            raise InputError(f"{typed}: {written} {problem}.")
    if name == "capacity" and not large:
        doubt_factors(value, typed)
    return link_in(links, name, link, text) if link.strip() else None, value


def _written(key: "LinkKey") -> str:
    return ",".join(key) if isinstance(key, tuple) else str(key)

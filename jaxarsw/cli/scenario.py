"""The options and files that describe a counterfactual, for the commands that solve one."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..advice import shared_with
from ..errors import InputError
from ..inputs.names import plain_name, plain_names
from .options import Crs, LargeFactors
from .reading import Reading

if TYPE_CHECKING:
    from ..city.data import City, Shock


class Closure(StrEnum):
    closed = "closed"
    open = "open"


ClosureOption = Annotated[
    Closure, Option(help="A closed city keeps its population, an open one its utility.")
]
_SHOCK = Option(
    metavar="FILE", help="A table of id and factors, such as productivity, amenity and floor_space."
)
_NEW_MINUTES = Option(metavar="FILE", help="All the travel times after the change.")
_FACTOR = Option(
    metavar="NAME=NUMBER",
    help="The shock for --within or --point, as in productivity=1.1. May be repeated.",
)
_WITHIN = Option(metavar="FILE", help="Shock the blocks in this layer's polygons.")
_POINT = Option(metavar="X,Y|ID", help="Shock the blocks within --radius of this point or block.")
_RADIUS = Option(metavar="METRES", help="The distance from --point.")
_SUPPLY = Option(
    metavar="NUMBER|FILE",
    help="How floor space responds to its price, or a table of id and floor_supply_elasticity.",
)
SupplyOption = Annotated[str, _SUPPLY]
CHANGES = "--shock, --within, --point or --new-minutes"


@dataclass(frozen=True)
class Change:
    """Each field is an option."""

    shock: Annotated[Path | None, _SHOCK] = None
    new_minutes: Annotated[Path | None, _NEW_MINUTES] = None
    factor: Annotated[list[str] | None, _FACTOR] = None
    within: Annotated[Path | None, _WITHIN] = None
    point: Annotated[str | None, _POINT] = None
    radius: Annotated[float | None, _RADIUS] = None
    large_factors: LargeFactors = False
    crs: Crs = None
    floor_supply_elasticity: SupplyOption = "0"

    @property
    def is_local(self) -> bool:
        return any(v is not None for v in (self.within, self.point, self.radius, self.factor))

    @property
    def is_empty(self) -> bool:
        return not (self.shock or self.new_minutes or self.is_local)

    @property
    def _supply(self) -> float | Path:
        try:
            return float(self.floor_supply_elasticity)
        except ValueError:
            return Path(self.floor_supply_elasticity)

    @property
    def inputs(self) -> dict[str, Path | None]:
        from ..io.blocks.shock import SUPPLY

        files = {"shock": self.shock, "new_minutes": self.new_minutes, "within": self.within}
        return files | {SUPPLY: self._supply if isinstance(self._supply, Path) else None}

    def summary(self) -> dict[str, Any]:
        from ..io.blocks.shock import SUPPLY

        said: dict[str, Any] = {SUPPLY: "by block" if self.inputs[SUPPLY] else self._supply}
        if self.is_local:
            said["local_shock"] = {
                "factor": self.factor,
                "point": self.point,
                "radius": self.radius,
            }
        return said

    def read_shock(self, city: "City", reading: Reading) -> "Shock":
        from ..city.data import Shock
        from ..city.minutes import handed_over
        from ..io.blocks.shock import parse_factors, read_factors
        from ..io.pairs.minutes import read_travel_times, times_of
        from ..workflows.regions import local_factors

        ids = list(city.ids or city.index)
        large = self.large_factors
        changes = read_factors(self.shock, ids, reading.id_names, large) if self.shock else {}
        if self.is_local:
            from ..io.blocks.places import read_places

            if "blocks" not in reading.sources.keys:
                raise InputError("A shock by place needs a table of blocks with their coordinates.")
            given, point = parse_factors(self.factor or (), large), _point(self.point, ids)
            places = read_places(reading.sources.files, self.crs)
            for name, local in local_factors(
                places, given, self.within, point, self.radius, large
            ).items():
                changes[name] = changes.get(name, 1) * local
        if self.new_minutes:
            before = times_of(city, ids)
            new = reading.sources.new_times
            with shared_with("MINUTES"):
                minutes = read_travel_times(
                    self.new_minutes, ids, before, reading.times, xy=(city.x, city.y), new=new
                )
            changes["travel_time"] = handed_over(minutes)
        return Shock(check_times=False, **changes)

    def read_supply(self, city: "City", reading: Reading) -> Any:
        from ..io.blocks.shock import read_supply_elasticities

        if isinstance(self._supply, Path):
            return read_supply_elasticities(
                self._supply, list(city.ids or city.index), reading.id_names
            )
        return self._supply


def _point(text: str | None, ids: list[str]) -> Any:
    if text is None or plain_name(text) in plain_names(ids) or "," not in text:
        return text
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"--point {text}: write two numbers with decimal points, as in 13.41,52.52, or an id."
        ) from None
    return x, y

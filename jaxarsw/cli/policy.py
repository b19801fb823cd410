"""The options for what commuting costs beside its time, and for who pays."""

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxarsw as arsw

from ..advice import renamed
from ..errors import InputError, notice
from .options import Options
from .reading import Reading

if TYPE_CHECKING:
    import numpy as np

    from ..city.lines import Segments
    from ..io.blocks.places import Places

_BY_TYPE = " May be repeated, for each TYPE of worker."
_MINUTES = Option(
    metavar="[TYPE=]NUMBER|FILE",
    help="Minutes added to commutes, and not to spillovers: for all, or a table of "
    "commuting_minutes by from_id and to_id, or by a workplace's id." + _BY_TYPE,
)
_REMOTE = Option(
    metavar="[TYPE=]SHARE|FILE",
    help="The share of days at home, or a table of workplaces' id and remote_work." + _BY_TYPE,
)
_TOLL = Option(
    metavar="[TYPE=]MONEY|FILE",
    help="What a commuter pays, in the unit and period of wages: at --cordon, or a table of toll "
    "by from_id and to_id, or by a workplace's id." + _BY_TYPE,
)
_CORDON = Option(
    metavar="FILE|COLUMN",
    help="Toll those who commute into these polygons, or into the blocks that this column marks.",
)
_TAX = Option(
    metavar="RATE|FILE",
    help="A tax on landlords' rents, as in 0.02 or 2%, or a table of id and property_tax.",
)
_TAX_AREA = Option(
    metavar="FILE|COLUMN",
    help="Tax only these polygons, the blocks that this column marks, or near these stations.",
)
_TAX_RADIUS = Option(
    metavar="METRES", help="Tax only so near the stations in --tax-area, or else the new ones."
)
_COST = Option(metavar="MONEY", help="What the project costs, in the unit and period of wages.")
_OWNED = Option(metavar="SHARE", help="The share of the change in rents that residents own.")
_NO_BUDGET = Option("--no-budget", help="Let revenue leave the city, and not come back as pay.")
_CHARGES = ("commuting_minutes", "remote_work", "toll")


@dataclass(frozen=True)
class Policy:
    """Each field is an option."""

    commuting_minutes: Annotated[list[str] | None, _MINUTES] = None
    remote_work: Annotated[list[str] | None, _REMOTE] = None
    toll: Annotated[list[str] | None, _TOLL] = None
    cordon: Annotated[str | None, _CORDON] = None
    property_tax: Annotated[str | None, _TAX] = None
    tax_area: Annotated[str | None, _TAX_AREA] = None
    tax_radius: Annotated[float | None, _TAX_RADIUS] = None
    cost: Annotated[float | None, _COST] = None
    local_ownership: Annotated[str | None, _OWNED] = None
    no_budget: Annotated[bool, _NO_BUDGET] = False

    def summary(self) -> dict[str, object]:
        """The options that were given."""
        given = dataclasses.asdict(self)
        return {name: x for name, x in given.items() if x is not None and x is not False}

    @property
    def inputs(self) -> dict[str, Path | None]:
        texts = {name: getattr(self, name) for name in ("cordon", "property_tax", "tax_area")}
        for name in _CHARGES:
            texts |= {f"{name}:{kind}".rstrip(":"): x for kind, x in self._by_type(name).items()}
        return {name: Path(text) for name, text in texts.items() if is_file(text)}

    def read(
        self, ids: list[str], reading: Reading, crs: str | None, lines: "Segments", is_paid: bool
    ) -> dict[str, Any]:
        """Arguments for `Shock`. `is_paid` if road tolls or fares raise revenue too.

        `lines` are the new links, whose ends are the new stations.
        """
        if self.cordon and not self.toll:
            raise InputError("--cordon says where a toll is paid. Add its amount, with --toll.")
        if self.property_tax is None and (self.tax_area or self.tax_radius is not None):
            raise InputError("--tax-area and --tax-radius say where. Add --property-tax RATE.")
        inside = self.inside_cordon(ids, reading, crs)
        changes = {name: self._charge(name, ids, reading, inside) for name in _CHARGES}
        if self.property_tax is not None:
            rate = number_or_table("property_tax", self.property_tax, ids, reading)
            changes["property_tax"] = rate * self.taxed(ids, reading, crs, lines)
        return changes | {"budget": self.budget(bool(self.toll or self.property_tax or is_paid))}

    def inside_cordon(
        self, ids: list[str], reading: Reading, crs: str | None
    ) -> "np.ndarray | None":
        return _area("cordon", self.cordon, ids, reading, crs) if self.cordon else None

    def taxed(
        self, ids: list[str], reading: Reading, crs: str | None, lines: "Segments"
    ) -> "np.ndarray":
        """The share of each block that is taxed."""
        import numpy as np

        from ..io.blocks.coordinates import PLACE_COLUMNS
        from ..io.tables.read import read_table
        from ..workflows.regions import share_near

        if self.tax_radius is None:
            everywhere = np.ones(len(ids))
            return (
                _area("tax_area", self.tax_area, ids, reading, crs) if self.tax_area else everywhere
            )
        if not (is_file(self.tax_area) if self.tax_area else lines):
            raise InputError(
                "--tax-radius needs stations. Give a file of their x and y with --tax-area, or "
                "new minutes that jaxarsw traveltimes made from a new line."
            )
        places = _places(reading, crs)
        if not self.tax_area:
            stations = np.reshape(lines, (-1, 2))
            return share_near(places, stations, self.tax_radius, "the new stations").clip(max=1)
        table = read_table(Path(self.tax_area), PLACE_COLUMNS)
        if table.shapes is not None and (table.shapes.geom_type != "Point").any():
            raise InputError(f"{table.source} has shapes that are not points. Give the stations.")
        stations = places.plane.points(table)
        return share_near(places, stations, self.tax_radius, table.source).clip(max=1)

    def budget(self, has_revenue: bool) -> "arsw.Budget | None":
        is_stated = self.cost is not None or self.local_ownership is not None
        if self.no_budget and is_stated:
            raise InputError(
                "--cost and --local-ownership are parts of a budget. Drop --no-budget."
            )
        if self.no_budget or not (is_stated or has_revenue):
            return None
        share = number_in(self.local_ownership or "0")
        if share is None or not 0 <= share <= 1:
            raise InputError(
                f"--local-ownership {self.local_ownership}: give a share, as in 0.6 or 60%."
            )
        if self.local_ownership is None:
            notice(
                "A dividend or a tax on pay balances the budget, and all landlords are taken to "
                "live elsewhere. State the residents' share of rents with --local-ownership."
            )
        return arsw.Budget(self.cost or 0.0, share)

    def _by_type(self, name: str) -> dict[str, str]:
        """What is given for each type. "" stands for all that are not named."""
        given: dict[str, str] = {}
        for text in getattr(self, name) or ():
            kind, equals, value = (part.strip() for part in text.partition("="))
            kind, value = (kind, value) if equals and not is_file(text) else ("", text)
            if kind in given:
                raise InputError(f"{flag(name)} is given twice for {kind or 'all'}. Keep one.")
            given[kind] = value
        return given

    def _charge(
        self, name: str, ids: list[str], reading: Reading, inside: "np.ndarray | None"
    ) -> object:
        charges: dict[str, object] = {}
        for kind, text in self._by_type(name).items():
            charges[kind] = charge = number_or_table(name, text, ids, reading)
            if name == "toll" and inside is not None:
                if not isinstance(charge, float):
                    raise InputError(f"--toll {text}: at a --cordon, the toll is one number.")
                charges[kind] = arsw.Cordon(inside, charge)
            elif name == "toll" and isinstance(charge, float) and charge:
                notice(f"There is no --cordon, so a toll of {charge:,g} is paid on every commute.")
        for_all = charges.pop("", None)
        if charges and for_all is not None:
            return dict.fromkeys(reading.sources.types, for_all) | charges
        return charges or for_all


POLICY: Options = {each.name: (each.type, each.default) for each in dataclasses.fields(Policy)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def number_in(text: str) -> float | None:
    """It may be written in per cent."""
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return None


def is_file(text: str | None) -> bool:
    return text is not None and number_in(text) is None and os.path.exists(text)  # noqa: PTH110


def number_or_table(name: str, text: str, ids: list[str], reading: Reading) -> Any:
    from ..io.policy import read_charges, read_shares

    is_share, number = name in ("remote_work", "property_tax"), number_in(text)
    if is_file(text):
        return (read_shares if is_share else read_charges)(Path(text), name, ids, reading.id_names)
    is_per_cent = text.endswith("%")
    if number is None or not math.isfinite(number) or (is_per_cent and not is_share):
        raise InputError(
            f"{flag(name)} {text}: there is no such file, and it is no plain number such as "
            f"{'0.02' if is_share else '12.5'}."
        )
    if is_share and abs(number) >= 1 and not is_per_cent:
        raise InputError(
            f"{flag(name)} {text} would be {number:.0%}. Write {text}% or {number / 100:g} if "
            "that is what you mean."
        )
    return number


def _places(reading: Reading, crs: str | None) -> "Places":
    from ..io.blocks.places import read_places

    return read_places(reading.sources.files, crs or reading.sources.keys.get("crs"))


def _area(name: str, text: str, ids: list[str], reading: Reading, crs: str | None) -> "np.ndarray":
    """The share of each block in a layer's polygons, or as a column of the blocks marks it."""
    from ..io.blocks.coordinates import are_polygons
    from ..io.policy import read_marks
    from ..io.tables.read import read_table
    from ..workflows.regions import region_shares

    if is_file(text) and Path(text).suffix:
        if not are_polygons(read_table(Path(text), ())):
            stations = " If it lists stations, add --tax-radius METRES." * (name == "tax_area")
            raise InputError(
                f"{flag(name)} {text} holds no polygons. If it marks blocks, give it with --join, "
                f"and name its column here.{stations}"
            )
        with renamed(polygons=name):
            shares, _ = region_shares(_places(reading, crs), Path(text), None, None)
        return shares.sum(axis=1).clip(max=1)
    marks = read_marks(reading.sources.files, text, ids)
    if marks is None:
        raise InputError(
            f"{flag(name)} {text}: there is no such file, and the blocks have no such column. "
            "If it is in another table, add that with --join FILE."
        )
    return marks

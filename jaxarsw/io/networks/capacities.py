"""What a table of roads says of their delay: capacities, curves, tolls and other traffic."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...advice import option
from ...errors import InputError, about, first_few, notice
from ...inputs.names import loose_name
from ...numerics.arrays import is_number
from ...transport.traffic.network import RoadNetwork
from ..tables.numbers import read_amounts, read_numbers
from ..tables.read import Source, read_table
from ..tables.table import Table, lookalikes, quoted, refuse_lookalikes
from .link_file import LinkFile, read_flags, read_loose_words, read_words
from .links import stated_directions

# Lanes each way, and vehicles an hour in each: the defaults of MATSim's OsmNetworkReader.
USUAL_ROADS = {
    "motorway": (2, 2000),
    "trunk": (1, 2000),
    **dict.fromkeys(("motorway_link", "trunk_link", "primary", "primary_link"), (1, 1500)),
    **dict.fromkeys(("secondary", "secondary_link"), (1, 1000)),
    **dict.fromkeys(("tertiary", "tertiary_link", "residential", "unclassified"), (1, 600)),
    "living_street": (1, 300),
    **dict.fromkeys(("service", "track", "road"), (1, 300)),  # ours, as the least of those
}
COLUMNS = {
    "capacity": ("capacity",),
    "lanes": ("lanes",),
    "b": ("b", "alpha", "vdf_alpha"),
    "power": ("power", "beta", "vdf_beta"),
    "toll": ("toll",),
    "background": ("background",),
    "connector": ("connector",),
}
_YES = {
    **dict.fromkeys(("1", "yes", "true"), True),
    **dict.fromkeys(("", "0", "no", "false"), False),
}
Background: TypeAlias = ArrayLike | Source


@dataclass(frozen=True)
class Delays:
    """The user's options for these columns. `names` are theirs for those in `COLUMNS`."""

    names: Mapping[str, str] = field(default_factory=dict)
    lane_capacities: Mapping[str, float] = field(default_factory=dict)
    toll_minutes: float | None = None
    distance_minutes: float | None = None

    def __post_init__(self) -> None:
        for name in ("toll_minutes", "distance_minutes"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and 0 <= value < np.inf):
                raise InputError(f"{option(name)} is {value!r}, but must be minutes, 0 or more.")
        given = self.lane_capacities
        if not isinstance(given, Mapping) or not all(
            is_number(n) and n > 0 for n in given.values()
        ):
            raise InputError(
                "The capacities of lanes are positive vehicles an hour by class of road, as in "
                f"{option('lane_capacities', {'primary': 1800})}."
            )

    def of_rows(self, file: LinkFile, directions: np.ndarray) -> pd.DataFrame:
        """For one direction of each row of the file, of which `directions` are open to cars."""
        table, is_open = file.table, directions > 0
        kind = read_loose_words(table, *file.spellings("class"))
        flags = self._column(file, "connector")
        marked = kind.str.contains("connector")
        if flags is not None:
            said = read_flags(table, table.header[flags], _YES).map(_YES)
            table.refuse(said.isna().to_numpy(), flags, "must be yes or no")
            marked |= said.eq(True)
        found = {name: self._amounts(file, name) for name in ("b", "power", "background")}
        found["capacity"] = self._capacity(file, kind, directions, is_open & ~marked.to_numpy())
        return pd.DataFrame(found).assign(
            fixed_minutes=self._fixed_minutes(file, is_open), connector=marked
        )

    def _column(self, file: LinkFile, name: str) -> int | None:
        own, table = self.names.get(name), file.table
        if own is not None:
            return table.require(own) if own else None
        if name == "toll" and file.format == "OSMnx":  # a tag of yes or no
            return None
        column = table.find(*COLUMNS[name])
        if column is None and not file.format and name in ("capacity", "toll", "background"):
            fix = "If it is, give {}. If it is not, give {}.".format(
                *(option("link_columns", {name: header}) for header in ("NAME", ""))
            )
            refuse_lookalikes(table, [name, "cap"] if name == "capacity" else [name], fix)
        return column

    def _amounts(self, file: LinkFile, name: str) -> np.ndarray:
        column = self._column(file, name)
        if column is None:
            return np.full(len(file.table.rows), np.nan)
        return read_amounts(file.table, [column])[0]

    def _capacity(
        self, file: LinkFile, kind: pd.Series, directions: np.ndarray, needed: np.ndarray
    ) -> np.ndarray:
        """A connector that states none has no delay."""
        table, column = file.table, self._column(file, "capacity")
        stated = np.full(len(kind), np.nan)
        if column is not None:
            (stated,) = read_numbers(table, [column])
            fix = "Give its vehicles an hour, or inf for a link without delay, or delete the row"
            table.refuse((stated <= 0) & (directions > 0), column, f"is zero or less. {fix}")
        is_blank = np.isnan(stated)
        usual = self._usual(kind)
        lost = is_blank & needed & np.isnan(usual[:, 1])
        if lost.any():
            raise self._lacks(table, kind, lost, column)
        by_lane = is_blank | (file.format == "GMNS")
        lanes = self._lanes(file, directions, by_lane & (directions > 0))
        unsaid = np.isnan(lanes) & by_lane & needed
        lanes = np.where(np.isnan(lanes), np.nan_to_num(usual[:, 0], nan=1), lanes)
        if (is_blank & needed).any():
            used = dict(zip(kind[is_blank & needed], usual[is_blank & needed, 1], strict=True))
            rates = first_few((f"{k} {n:g}" for k, n in used.items() if "[" not in k), 20)
            notice(
                f"{table.source}: {np.sum(is_blank & needed):,} roads state no capacity. Each lane "
                f"takes the vehicles an hour of its class: {rates}. The usual values are MATSim's, "
                f"and {option('lane_capacities')} states others."
            )
        if unsaid.any():
            notice(
                f"{table.source}: {unsaid.sum():,} roads state no lanes. They get one each way, "
                "or two on a motorway."
            )
        each = np.where(is_blank, np.where(needed, usual[:, 1], np.inf), stated)
        return np.where(by_lane, each * lanes, stated)

    def _usual(self, kind: pd.Series) -> np.ndarray:
        """Each row's lanes and their capacity. OSMnx lists the classes that it has merged."""
        own = {loose_name(name): rate for name, rate in self.lane_capacities.items()}

        def of_class(name: str) -> tuple[float, float]:
            lanes, rate = USUAL_ROADS.get(name, (1, np.nan))
            return lanes, own.get(name, rate)

        listed = {cell: re.findall("'([^']+)'", cell) or [cell] for cell in kind.unique()}
        unused = own.keys() - {name for names in listed.values() for name in names}
        if unused:
            notice(f"No road has the class {first_few(sorted(unused))}, so its capacity is unused.")
        least = {cell: np.min([*map(of_class, names)], axis=0) for cell, names in listed.items()}
        return np.array([least[cell] for cell in kind], float)

    def _lanes(self, file: LinkFile, directions: np.ndarray, used: np.ndarray) -> np.ndarray:
        """GMNS counts those of one direction, and OpenStreetMap those of the whole street."""
        table, column = file.table, self._column(file, "lanes")
        if column is None or not used.any():
            return np.full(len(directions), np.nan)
        cells = read_words(table, table.header[column])
        parts = {cell: re.split("[;|]|, ", cell.strip("[]")) for cell in cells.unique()}
        numbers = {
            cell: pd.to_numeric([n.strip("' ").replace(",", ".") for n in each], errors="coerce")
            for cell, each in parts.items()
        }
        lanes = cells.map({cell: np.min(each) for cell, each in numbers.items()}).to_numpy(float)
        bad = used & (cells != "").to_numpy() & ~((lanes > 0) & np.isfinite(lanes))
        table.refuse(
            bad, column, "is not a positive number of lanes. Correct it, or leave it empty"
        )
        if file.format == "GMNS":
            return lanes
        is_shared = directions == 2
        if file.format == "OSMnx":  # it lists each direction, with the lanes of both
            is_shared |= stated_directions(LinkFile(table)) == 0
        return lanes / (1 + is_shared)

    def _lacks(
        self, table: Table, kind: pd.Series, lost: np.ndarray, column: int | None
    ) -> InputError:
        first = int(lost.argmax())
        if column is None and not kind[lost].any():
            return InputError(
                f"{table.source} has no column capacity, and no class of road to take one from. "
                f"{table.describe_header()} Add each link's vehicles an hour, one way, or name "
                f"that column with {option('link_columns', {'capacity': 'NAME'})}."
            )
        fix = "Give its vehicles an hour, or inf for a link without delay"
        if kind[first]:
            fix = (
                f"Its class, {quoted(kind[first])}, has no usual one. Give a lane's vehicles an "
                f"hour, as in {option('lane_capacities', {kind[first]: 600})}"
            )
        others = f" Other rows like it: {first_few(table.rows[lost][1:])}." * int(lost.sum() > 1)
        return InputError(
            f"{table.source}, row {table.rows[first]} has no capacity. {fix}.{others}"
        )

    def _fixed_minutes(self, file: LinkFile, is_open: np.ndarray) -> np.ndarray:
        table, minutes = file.table, np.zeros(len(is_open))
        rates = {"toll": self.toll_minutes, "distance": self.distance_minutes}
        for name, rate in rates.items():
            if rate is None and f"{name}factor" in file.metadata:
                rates[name] = file.metadata[f"{name}factor"]
                notice(f"{table.source} says that a unit of {name} costs {rates[name]:g} minutes.")
        if rates["toll"] != 0:
            tolls = np.nan_to_num(self._amounts(file, "toll")) * is_open
            if rates["toll"] is None and tolls.any():
                raise InputError(
                    f"{table.source} has tolls, as in row {table.rows[tolls.argmax()]}. State the "
                    f"minutes that drivers would give to save one unit of them, as in "
                    f"{option('toll_minutes', 0.02)} for cents, or 0 to leave them out."
                )
            minutes += (rates["toll"] or 0) * tolls
        if rates["distance"]:
            column = table.find("length") if file.find("length") is None else file.find("length")
            if column is None:
                raise InputError(
                    f"{option('distance_minutes')} is for a unit of the column length, which "
                    f"{table.source} lacks. Add it, or leave the option out."
                )
            (lengths,) = read_amounts(table, [column])
            table.refuse(np.isnan(lengths) & is_open, column, "must hold a length to be costed")
            minutes += rates["distance"] * lengths
        return minutes


def states_capacities(file: LinkFile) -> bool:
    """Whether any link has a capacity of its own, at which it would be delayed."""
    table, own = file.table, file.table.find("capacity")
    if file.format == "TNTP" and own is None:  # the format has them, but they were not read
        return True

    def is_positive(column: int) -> np.ndarray:
        return read_words(table, table.header[column]).str.match(r"[+0.,]*[1-9]").to_numpy(bool)

    scale = table.find("b")
    is_delayed = True if scale is None else is_positive(scale) | (read_words(table, "b") == "")
    columns = lookalikes(table, ["capacity"]) if own is None else [own]
    return any((is_positive(column) & is_delayed).any() for column in columns)


def read_background(given: Background, network: RoadNetwork, count: int) -> np.ndarray:
    """Other vehicles an hour on each link, of which the first `count` are the file's."""
    flow = np.zeros(len(network.links))
    if not isinstance(given, str | os.PathLike | pd.DataFrame):
        values = np.asarray(given)
        if values.dtype.kind not in "fiu" or values.shape not in ((), (count,)):
            raise InputError(
                f"{option('background')} must be a number for each of the {count:,} links, one for "
                "all, or a table of from_id, to_id and flow."
            )
        flow[:count] = values
        return flow
    ends, amount = (("from_id", "from"), ("to_id", "to")), ("flow", "volume", "background")
    table = read_table(given, (*ends[0], *ends[1], *amount))
    keys = pd.MultiIndex.from_arrays(
        [read_words(table, table.header[table.require(*names)]) for names in ends]
    )
    column = table.require(*amount)
    (values,) = read_amounts(table, [column])
    table.refuse(np.isnan(values), column, "must hold vehicles an hour. Write 0 for none")
    table.refuse(keys.duplicated(), column, "is for a link that is listed twice. Keep one")
    links = pd.MultiIndex.from_frame(network.links[["from_id", "to_id"]])
    listed = keys.get_indexer(links)
    for at in np.setdiff1d(np.arange(len(keys)), listed):  # spelt otherwise, or unknown
        with about(f"{table.source}, row {table.rows[at]}: "):
            listed[network.positions(keys[at])] = at
    is_parallel = np.bincount(listed[listed >= 0], minlength=len(keys)) > 1
    fix = "Give their flows in a column background of the roads"
    table.refuse(is_parallel, column, f"is for two ends that several links join. {fix}")
    return np.where(listed >= 0, values[listed], 0)

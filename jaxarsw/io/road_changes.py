"""Changes to roads from tables, and links as a user names them."""

from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from ..advice import renamed
from ..errors import InputError, first_few
from ..inputs.names import plain_name, plain_names
from ..transport.traffic.network import LinkKey, RoadNetwork
from .networks.link_file import read_flags, read_words
from .tables.numbers import doubt_factors, is_number, read_numbers
from .tables.read import read_table
from .tables.table import Table, quoted, refuse_lookalikes

NO_CHANGE = {"capacity": 1.0, "road_minutes": 0.0, "road_toll": 0.0}
_ENDS = ("from_id", "to_id")
_CLOSED = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False, "": False}


class Links:
    """A network's links by their id, and by their two ends in the direction of travel."""

    def __init__(self, network: RoadNetwork) -> None:
        links = network.links
        self.source, self.count = network.source, len(links)
        self.example = ",".join(links.loc[0, list(_ENDS)])
        self._places: dict[LinkKey, list[int]] = defaultdict(list)
        for at, ends in enumerate(zip(*(plain_names(links[end]) for end in _ENDS), strict=True)):
            self._places[ends].append(at)
        for at, name in links.get("link", pd.Series()).dropna().items():
            self._places[plain_name(str(name))].append(at)
        self._places.pop("", None)

    def places(self, key: LinkKey) -> list[int]:
        return self._places.get(key, [])

    def key(self, text: str) -> LinkKey:
        """From an id, or from two ends with a comma between. A name may hold commas too."""
        cuts = [at for at, letter in enumerate(text) if letter == ","]
        ends = [(plain_name(text[:at]), plain_name(text[at + 1 :])) for at in cuts]
        found = [key for key in (plain_name(text), *ends) if self.places(key)]
        if not found:
            raise InputError(
                f"{self.source} has no link {text}. Name a link by its id, or by its two ends in "
                f"the direction of travel, as in {self.example}."
            )
        return found[0]

    def keys(self, table: Table) -> list[LinkKey]:
        """Each row's link. Where a row has both an id and ends, the ends choose the direction."""
        if table.find("link") is None or any(table.find(end) is not None for end in _ENDS):
            column, _ = map(table.require, _ENDS)
        else:
            column = table.require("link")
        ids, *ends = (plain_names(read_words(table, name)) for name in ("link", *_ENDS))
        keys: list[LinkKey] = []
        for row, (name, pair) in enumerate(zip(ids, zip(*ends, strict=True), strict=True)):
            named = [key for key, is_given in ((name, name), (pair, any(pair))) if is_given]
            shared = set.intersection(*(set(self.places(key)) for key in named or [name]))
            if not shared:
                link = " ".join([name, f"from {pair[0]} to {pair[1]}" * any(pair)]).strip()
                raise InputError(
                    f"{table.place(row, column)}: {self.source} has no link {link!r}. "
                    "Give its link, or its from_id and to_id in the direction of travel."
                )
            keys.append(min(named, key=lambda key: len(self.places(key))))
        return keys


def read_road_changes(
    path: Path, links: Links, large: bool
) -> tuple[dict[str, list[tuple[LinkKey, float]]], list[LinkKey]]:
    """The numbers for each argument of `Shock`, and the closed links. A blank is no change."""
    table = _open(path, (*NO_CHANGE, "closed"))
    keys, closed = links.keys(table), read_flags(table, "closed", _CLOSED)
    columns = {name: table.require(name) for name in NO_CHANGE if table.find(name) is not None}
    if table.find("closed") is not None:
        table.refuse(~closed.isin(_CLOSED).to_numpy(), table.require("closed"), "is not yes or no")
    elif not columns:
        raise InputError(f"{path} changes no road. Add {', '.join(NO_CHANGE)} or closed.")
    changes = {}
    for name, values in zip(columns, read_numbers(table, [*columns.values()]), strict=True):
        for wrong, problem in problems(name, values):
            table.refuse(wrong, columns[name], problem)
        if name == "capacity" and not large:
            doubt_factors(values, f"{path}, column capacity")
        changes[name] = [(key, x) for key, x in zip(keys, values, strict=True) if not np.isnan(x)]
    return changes, [key for key, word in zip(keys, closed, strict=True) if _CLOSED[word]]


def problems(name: str, values: np.ndarray) -> list[tuple[np.ndarray, str]]:
    """Which of these numbers for an argument of `Shock` cannot be used, and why."""
    return [
        (np.isinf(values), "is infinite. Close the road instead"),
        ((values <= 0) & (name == "capacity"), "leaves no capacity. For 10% more, write 1.1"),
        ((values < 0) & (name == "road_toll"), "is a negative toll. Give 0 or more"),
    ]


def read_new_roads(path: Path) -> pd.DataFrame:
    """For `Shock(new_roads=)`: a row for each direction."""
    needed, optional = ("minutes", "capacity"), ("b", "power")
    table = _open(path, (*needed, *optional))
    if table.find("oneway") is not None:
        raise InputError(f"{path}: leave out oneway, and give a row for each direction.")
    roads = pd.DataFrame({name: read_words(table, name) for name in _ENDS})
    for name in _ENDS:
        table.refuse((roads[name] == "").to_numpy(), table.require(name), "names no junction")
    names = [*needed, *(name for name in optional if table.find(name) is not None)]
    columns = [table.require(name) for name in names]
    for name, column, values in zip(names, columns, read_numbers(table, columns), strict=True):
        if name == "capacity":
            table.refuse(~(values > 0), column, "is no capacity. Give vehicles an hour, or inf")
        else:
            is_wrong = (values < 0) | np.isinf(values) | (np.isnan(values) & (name in needed))
            table.refuse(is_wrong, column, "must be a number, 0 or more")
        roads[name] = values
    return roads if table.find("link") is None else roads.assign(link=read_words(table, "link"))


def _open(path: Path, names: tuple[str, ...]) -> Table:
    """Remarks may stay, but numbers under a misspelt name are a change that is lost."""
    known = (*_ENDS, "link", *names)
    with renamed(sheet=None):
        table = read_table(path, known)
    if not len(table.rows):
        raise InputError(f"{path} lists no road.")
    used = {table.find(name) for name in known}
    for column in sorted(set(range(len(table.header))) - used):
        if any(map(is_number, table.cells(column).to_pylist())):
            raise InputError(
                f"{path} has the unknown column {quoted(table.header[column])}. It may have "
                f"{first_few(known, 9)}."
            )
    if "closed" in names and table.find("closed") is None:
        refuse_lookalikes(table, ["closed", "close"], "Call it closed.", used)
    return table

"""The blocks of a city, from one table or several."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...advice import offers, option, worded
from ...city.parts.built_in import FACTOR_COLUMNS
from ...errors import InputError, complain, first_few, gathered, notice, refuse_all, separately
from ..tables.ids import read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import Source
from ..tables.table import Table, name_key
from .coordinates import cell_area, could_be_degrees, from_degrees, measure
from .files import COLUMNS, OBSERVED, QUANTITIES, BlockFiles, check_unread, position_ids

if TYPE_CHECKING:
    from scipy import sparse

    from ...city.worker_type import WorkerType

_TOTAL = re.compile(r"(?i)total|sum|gesamt|^all")
_DEGREES = ("longitude", "latitude")
_COUNTS = {"workers": 0, "residents": 1}  # and the axis along which commuters add up to each


class _Origin(NamedTuple):
    table: Table
    column: int
    order: np.ndarray  # the table's row for each block


@dataclass
class Blocks:
    """As much as could be read. If there are `problems`, it may be incomplete or invalid."""

    ids: list[str] = field(default_factory=list)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    origins: dict[str, _Origin] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    flows: "sparse.csr_array | None" = None
    given_names: list[str] | None = None
    types: "dict[str, WorkerType] | None" = None
    riders: "dict[str, sparse.csr_array] | None" = None  # by mode

    def arguments(self) -> dict[str, Any]:
        """Those of `City`, all but the travel times."""
        named = {} if self.given_names is None else {"names": self.given_names}
        return {"floor_price": None, "area": None} | self.values | {"ids": self.ids} | named

    def has(self, people: str) -> np.ndarray:
        """Which blocks have workers, or residents: by the commuters if there are any."""
        if self.flows is not None:
            return self.flows.sum(axis=_COUNTS[people]) > 0
        return self.values.get(people, np.zeros(1)) > 0

    def refuse(self, name: str, bad: np.ndarray, problem: str) -> None:
        table, column, order = self.origins[name]
        table.refuse(np.isin(np.arange(len(table.rows)), order[bad]), column, problem)

    def names(self, where: np.ndarray) -> str:
        return first_few(self.ids[at] for at in np.flatnonzero(where))


def read_blocks(files: BlockFiles | Source) -> dict[str, Any]:
    """The arguments of `City`, all but the travel times."""
    blocks = inspect_blocks(files if isinstance(files, BlockFiles) else BlockFiles.of(files))
    refuse_all(blocks.problems)
    return blocks.arguments()


def inspect_blocks(
    files: BlockFiles, commuters: "Callable[..., sparse.csr_array] | None" = None
) -> Blocks:
    """`commuters` reads the flows between the blocks with these ids, if there are any.

    Among `files.columns`, a key such as low.workers is a column of one type of worker.
    """
    blocks = Blocks()
    with gathered() as blocks.problems:
        tables = []
        for at in range(len(files.sources)):
            with separately():
                tables.append(files.table(at, dict.fromkeys([*COLUMNS, *files.columns])))
        if len(tables) < len(files.sources):
            return blocks
        files.check_id_names(tables)
        orders = {0: _read_first_ids(blocks, files, tables[0])}
        for at, table in enumerate(tables[1:], 1):
            with separately():
                if blocks.ids:
                    orders[at] = files.order_of(table, blocks.ids, tables[0].by_position)
        for at, order in orders.items():
            with separately():
                _read_columns(blocks, files, tables[at], order)
                blocks.given_names = blocks.given_names or _read_names(files, tables[at], order)
        _check_counts(blocks)
        with separately():
            if commuters and blocks.ids:
                blocks.flows = commuters(blocks.ids, stayers=blocks.values.pop("stayers", None))
                sums = {name: blocks.flows.sum(axis=axis) for name, axis in _COUNTS.items()}
                blocks.values = sums | blocks.values
        for name in _COUNTS:
            by_type = [v for key, v in blocks.values.items() if key.endswith(f".{name}")]
            if by_type:
                blocks.values.setdefault(name, np.sum(by_type, axis=0))
        _check_positive(blocks)
        layers = [
            (tables[at], order) for at, order in orders.items() if tables[at].shapes is not None
        ]
        with separately():
            _locate(blocks, files, layers[0] if layers else None)
        are_summed = commuters or any(key.endswith(".workers") for key in files.columns)
        _check_present(blocks, files, tables, () if are_summed else tuple(_COUNTS))
        with separately():
            _check_unread(blocks, files, tables)
        if not blocks.problems:
            _do_without(blocks, files, tables)
    return blocks


def _read_first_ids(blocks: Blocks, files: BlockFiles, table: Table) -> np.ndarray:
    """Set the ids, and return the first row of each."""
    count = len(table.rows)
    if table.by_position and files.find(table, "id") is None:
        notice(f"{table.source} has no ids: its blocks are numbered from 1 to {count:,}.")
        blocks.ids = position_ids(count)
        return np.arange(count)
    with separately():
        column = files.require(table, "id")
        ids, codes = read_ids(table, column)
        with separately():
            read_unique_ids(table, column)
        blocks.ids = [name for name in ids if name]
        order = np.unique(codes, return_index=True)[1][[bool(name) for name in ids]]
        blocks.origins["id"] = _Origin(table, column, order)
        return order
    return np.arange(count)


def _read_names(files: BlockFiles, table: Table, order: np.ndarray) -> list[str] | None:
    """No answer depends on names, so a table with two such columns is not refused for it."""
    is_doubtful = "name" not in files.columns and [*map(name_key, table.header)].count("name") > 1
    column = None if is_doubtful else files.find(table, "name")
    if is_doubtful:
        fix = f" Choose one with {option('columns', {'name': 'NAME'})}." * offers("columns")
        notice(f"{table.source} has several columns of names, so none is used.{fix}")
    return None if column is None else table.cells(column).take(order).to_pylist()


def _read_columns(blocks: Blocks, files: BlockFiles, table: Table, order: np.ndarray) -> None:
    columns: dict[str, int] = {}
    asked = [name for name in files.columns if name in OBSERVED or "." in name]
    for name in (*COLUMNS[1:], *asked):
        if name in _DEGREES and name not in files.columns and "x" in (*columns, *blocks.values):
            continue
        column = files.find(table, name)
        if column is None:
            continue
        if name in _DEGREES and name not in files.columns and not find_spec("pyproj"):
            notice(f"{table.source}: longitude and latitude are not used without the geo extra.")
            continue
        if name in blocks.origins:
            first = blocks.origins[name].table.source
            notice(f"{table.source}: its {name} is not used, because {first} has one.")
        else:
            columns[name] = column
    numbers = read_numbers(table, list(columns.values()), dashes=True)
    for name, values in zip(columns, numbers, strict=True):
        table.refuse(np.isinf(values), columns[name], "is infinite")
        if name in (*QUANTITIES, *asked, *FACTOR_COLUMNS):
            table.refuse(values < 0, columns[name], "is negative")
        if name.rpartition(".")[2] in _COUNTS:
            values = files.counts(table, columns[name], values)
        blocks.values[name] = values[order]
        blocks.origins[name] = _Origin(table, columns[name], order)


def _check_counts(blocks: Blocks) -> None:
    if "id" in blocks.origins and len(blocks.ids) > 2 and _COUNTS.keys() <= blocks.values.keys():
        counts = np.array([blocks.values["workers"], blocks.values["residents"]])
        is_sum = np.isclose(2 * counts, counts.sum(axis=1, keepdims=True)).all(axis=0)
        is_named = np.array([bool(_TOTAL.search(name)) for name in blocks.ids])
        blocks.refuse("id", is_sum & is_named, "is the total of the other rows. Delete it")
    for name in ("workers", "residents"):
        if name not in blocks.values:
            continue
        counts = blocks.values[name]
        source, none = blocks.origins[name].table.source, counts == 0
        if none.all():
            complain(f"{source}: {name} is zero in every block.")
        elif none.any() and blocks.ids:
            notice(
                f"{source}: no {name} in {none.sum():,} of {len(none):,} blocks "
                f"({blocks.names(none)}). That stays so in every counterfactual."
            )


def _check_positive(blocks: Blocks) -> None:
    values = blocks.values
    occupied = (values.get("workers", 0) > 0) | (values.get("residents", 0) > 0)
    occupied = occupied | blocks.has("workers") | blocks.has("residents")
    for name, needed, which in (
        ("area", True, "every block"),
        ("floor_price", occupied, "a block with workers or residents"),
        ("wage", blocks.has("workers"), "a block with workers"),
        *((name, occupied, "a block with workers or residents") for name in FACTOR_COLUMNS),
    ):
        if name in blocks.origins:
            rule = f"but {which} needs a positive {name}"
            has_shapes = blocks.origins[name].table.shapes is not None
            if name == "area" and has_shapes and offers("columns"):
                rule += f". To measure the shapes instead, add {option('columns', {name: ''})}"
            blocks.refuse(name, needed & np.isnan(values[name]), f"is a missing value, {rule}")
            blocks.refuse(name, needed & (values[name] == 0), f"is zero, {rule}")
    for name in FACTOR_COLUMNS.keys() & values.keys():
        values[name] = np.where(values[name] > 0, values[name], 1.0)  # in empty blocks


def _locate(blocks: Blocks, files: BlockFiles, layer: tuple[Table, np.ndarray] | None) -> None:
    """Leave x and y in metres or not at all, and take what the columns lack from the shapes."""
    values = blocks.values
    longitude, latitude = (values.pop(name, None) for name in _DEGREES)
    if "x" in values and "y" in values and could_be_degrees(values["x"], values["y"]):
        doubt = f"{blocks.origins['x'].table.source}: x and y are too small to be metres"
        headings = [at.table.header[at.column] for at in map(blocks.origins.pop, "xy")]
        del values["x"], values["y"]
        if layer is None:
            degrees = option("columns", dict(zip(_DEGREES, headings, strict=True)))
            raise InputError(
                f"{doubt}. If they are degrees, name them with {degrees}. Otherwise convert them "
                f"to metres, or leave them out with {option('columns', {'x': '', 'y': ''})}."
            )
        notice(f"{doubt}, and are not used.")
    are_wanted = "x" not in values or "longitude" in files.columns
    if longitude is not None and latitude is not None and are_wanted:
        wrong = {"longitude": np.abs(longitude) > 360, "latitude": np.abs(latitude) > 90}
        for name, bad in wrong.items():
            blocks.refuse(name, bad, f"is not a {name} in degrees")
        if np.isfinite(longitude + latitude).any() and not np.any(list(wrong.values())):
            values |= from_degrees(longitude, latitude, blocks.origins["latitude"].table.source)
    absent = ["area"] * ("area" not in values and not any(files.columns.get("area", ())))
    absent += ["x", "y"] * {"x", "y"}.isdisjoint(values | files.columns)
    if layer and absent:
        table, order = layer
        found = {name: v[order] for name, v in measure(table.shapes, absent, table.source).items()}
        bad = ~(found.get("area", np.ones(1)) > 0)
        if blocks.ids and bad.any():
            complain(f"{table.source}: block {blocks.names(bad)} has no polygon, and so no area.")
        values |= found


def _check_present(
    blocks: Blocks, files: BlockFiles, tables: list[Table], counts: tuple[str, ...]
) -> None:
    if tables[0].area_optional and len(tables) == 1 and "area" not in blocks.values | files.columns:
        blocks.values["area"] = np.ones(len(blocks.ids))
        notice(
            f"{tables[0].source} has no area, so all blocks get an area of 1. Wages, productivity, "
            "amenity and floor space do not depend on it, but fundamentals, land prices and "
            f"counterfactuals with spillovers do. For those, add the areas {_joined()}."
        )
    needed = [*counts, *(name for name in files.columns if name != "id" and files.spellings(name))]
    if files.has(tables, "x") or files.has(tables, "y"):
        needed += ["x", "y"]
    for name in dict.fromkeys(needed):
        # The commuters' sums must not hide a misspelt name.
        if not (files.has(tables, name) or (name in blocks.values and name not in _COUNTS)):
            hint = f" Or give the commuters, with {option('flows', 'FILE')}."
            complain(f"{files.lacks(tables, name)}{hint * (name in counts and offers('flows'))}")


def _check_unread(blocks: Blocks, files: BlockFiles, tables: list[Table]) -> None:
    for name in (*QUANTITIES, *FACTOR_COLUMNS):
        if name not in _COUNTS or name in blocks.values:  # absent counts are refused already
            check_unread(files, tables, [name], is_lost=name not in blocks.values)
    if "x" not in blocks.values:
        check_unread(files, tables, ["x", "y", *_DEGREES], is_lost=False)


def _joined() -> str:
    listed = "in a second file, with blocks as a list of both"
    return worded(python=listed, command="with --join FILE") if offers("join") else listed


def _do_without(blocks: Blocks, files: BlockFiles, tables: list[Table]) -> None:
    """Prices and areas are optional, but one that is only named otherwise must not pass unseen."""
    values, source = blocks.values, tables[0].source
    is_listed = len(tables[0].header) > 1 or len(tables) > 1  # and not only the times' ids
    if "floor_price" not in values | files.columns and is_listed:
        notice(
            f"{source} has no column floor_price. No ratio depends on prices, but levels that do "
            "are left out. If there is one, name it with "
            f"{option('columns', {'floor_price': 'NAME'})}."
        )
    if "area" in values | files.columns or not is_listed:
        return
    area = cell_area(values["x"], values["y"]) if "x" in values else None
    if area:
        values["area"] = np.full(len(blocks.ids), area)
        notice(
            f"{source} has no column area. Its points form a regular grid, so each gets a cell's "
            f"area of {area:,.0f} square metres."
        )
    else:
        notice(
            f"{source} has no column area, which only spillovers need. If there is one, name it "
            f"with {option('columns', {'area': 'NAME'})}."
        )

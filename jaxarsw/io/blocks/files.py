"""The tables that describe a city's blocks, their columns, and how their rows line up."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import pandas as pd

from ...advice import offers, option, worded
from ...city.parts.built_in import FACTOR_COLUMNS
from ...errors import InputError, complain, first_few, notice
from ...inputs.names import near_miss
from ..tables.formats import SeveralParts, format_of
from ..tables.gis import LAYER_FORMATS
from ..tables.ids import match_ids, read_unique_ids, require_all
from ..tables.numbers import is_number, read_numbers
from ..tables.read import Source, read_table, source_name
from ..tables.table import Table, lookalikes, name_key, quoted, resemblance, words_of

QUANTITIES = ("floor_price", "workers", "residents", "area")
COLUMNS = ("id", *QUANTITIES, *FACTOR_COLUMNS, "x", "y", "longitude", "latitude")
RENAMED = ("id", "name", *COLUMNS[1:])  # those for which the user's table may have another heading
# Columns that are read only when asked for, and the option that names each.
OBSERVED = {"wage": "wages", "floor_space": "floor_space", "stayers": "flow_options.stayers"}

_ALIASES = {"longitude": ("lon", "lng", "long"), "latitude": ("lat",)}


class BlockKeywords(TypedDict, total=False):
    columns: Mapping[str, str | Sequence[str]] | None
    sheet: str | None
    layer: str | None
    blanks_as_zero: bool


@dataclass(frozen=True)
class BlockFiles:
    """The first source sets the ids and their order, and `sheet` is its sheet or layer.

    `columns` maps our names to the user's. Only id may have several, and "" means none.
    """

    sources: tuple[Source, ...]
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    sheet: str | None = None
    blanks_as_zero: bool = False

    @classmethod
    def of(
        cls,
        sources: Source | Sequence[Source],
        columns: object = None,
        sheet: object = None,
        layer: object = None,
        blanks_as_zero: object = False,
    ) -> "BlockFiles":
        """From what a user wrote."""
        if sheet is not None and layer is not None:
            raise InputError("Name a sheet or a layer, not both.")
        listed = tuple(sources) if isinstance(sources, list | tuple) else (sources,)
        if not listed:
            raise InputError("The list of block files is empty.")
        if not isinstance(blanks_as_zero, bool | np.bool_):
            raise InputError(f"blanks_as_zero is {blanks_as_zero!r}, but must be true or false.")
        part = layer if sheet is None else sheet
        name = None if part is None else str(part)
        return cls(listed, _checked_columns(columns or {}), name, bool(blanks_as_zero))

    @classmethod
    def stated(cls, sources: Source | Sequence[Source], keys: Mapping[str, object]) -> "BlockFiles":
        """From the keys of a city file, or of a study's period."""
        options = BlockKeywords.__annotations__
        return cls.of(sources, **{name: keys[name] for name in options if name in keys})

    def counts(self, table: Table, column: int, values: np.ndarray) -> np.ndarray:
        """A column of workers or residents, in which a blank is refused or read as zero."""
        blank = np.isnan(values)
        if not self.blanks_as_zero:
            fix = f", or read blanks as zero with {option('blanks_as_zero', True)}"
            problem = "is a missing count. Write 0 where there are none"
            table.refuse(blank, column, problem + fix * offers("blanks_as_zero"))
        elif blank.any():
            notice(
                f"{table.source}: {table.header[column]} is blank in {blank.sum():,} of "
                f"{len(blank):,} rows ({first_few(table.rows[blank])}), and is read as zero there."
            )
            return np.where(blank, 0.0, values)
        return values

    def spellings(self, name: str) -> tuple[str, ...]:
        """What this column may be called."""
        given = self.columns.get(name, ())
        if given and name != "id":
            return tuple(filter(None, given))
        taken = {name_key(each) for names in self.columns.values() for each in names}
        return (*given, *(n for n in (name, *_ALIASES.get(name, ())) if name_key(n) not in taken))

    def table(self, at: int, names: Collection[str] = COLUMNS) -> Table:
        expected = [spelling for name in names for spelling in self.spellings(name)]
        try:
            return read_table(self.sources[at], expected, None if at else self.sheet)
        except SeveralParts as error:
            if at or not offers("sheet"):
                raise
            part = "layer" if format_of(self.sources[0]) in LAYER_FORMATS else "sheet"
            raise InputError(f"{error} Or name it with the option {option(part)}.") from None

    def find(self, table: Table, name: str) -> int | None:
        for spelling in self.spellings(name):
            if name in self.columns and table.header.count(spelling) == 1:
                return table.header.index(spelling)
            column = table.find(spelling)
            if column is not None:
                return column
        return None

    def has(self, tables: Sequence[Table], name: str) -> bool:
        return any(self.find(table, name) is not None for table in tables)

    def require(self, table: Table, name: str) -> int:
        column = self.find(table, name)
        if column is None:
            raise self.lacks([table], name)
        return column

    def lacks(self, tables: Sequence[Table], name: str) -> InputError:
        if self.columns.get(name) == ("",):
            return InputError(
                f"{name} is needed here, but {option('columns', {name: ''})} leaves it out. "
                "Drop that option, or name the column in it."
            )
        wanted = " or ".join(self.spellings(name)) or name
        facts = [f"{t.source} has no column {wanted}. {t.describe_header()}" for t in tables]
        users = [ours for ours, own in self.columns.items() if name_key(name) in map(name_key, own)]
        if not self.spellings(name) and users:
            facts = [f"The column {name} is read as {users[0]}, so {name} has none."]
        fix = f"Name the right one with {option('columns', {name: 'NAME'})}."
        if name in OBSERVED:
            fix = f"Name the right one with {option(OBSERVED[name], 'NAME')}."
        elif "." in name and name in self.columns:  # a type's
            fix = f"Name the right one as {name}."
        elif not offers("columns"):
            fix = f"Rename the right one to {name}."
        hint = near_miss(self.spellings(name), (each for t in tables for each in t.header))
        return InputError(f"{' '.join(facts)}{hint} {fix}")

    def rows_among(self, table: Table, ids: Sequence[str], by_position: bool = False) -> np.ndarray:
        """Each row's position among `ids`. Only beside MATLAB's vectors may rows lack an id."""
        numbered = list(ids) == position_ids(len(table.rows))
        if self.find(table, "id") is None and (by_position or table.by_position) and numbered:
            notice(f"{table.source} has no ids: its rows are taken in the order of the blocks.")
            return np.arange(len(ids))
        return match_ids(read_unique_ids(table, self.require(table, "id")), ids, table.source)

    def order_of(self, table: Table, ids: Sequence[str], by_position: bool = False) -> np.ndarray:
        """The row of a joined table that belongs to each block."""
        positions = self.rows_among(table, ids, by_position)
        require_all(positions, ids, table.source, "row")
        return np.argsort(positions)

    def check_id_names(self, tables: Sequence[Table]) -> None:
        """A misspelt name must not give way to another column that is called id."""
        known = {name_key(name) for table in tables for name in table.header}
        if all(self.find(table, "id") is not None or table.by_position for table in tables):
            for name in self.columns.get("id", ()):
                if name_key(name) not in known:
                    complain(f"No table of blocks has the id column {quoted(name)}.")


def position_ids(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _checked_columns(columns: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(columns, Mapping):
        raise InputError("columns must pair our names with yours, as in floor_price with rent.")
    checked = {}
    for name, given in columns.items():
        if name in OBSERVED:
            fix = f" Name it with {option(OBSERVED[name], 'NAME')}"
            fix += worded(python=" in read_observed.", command=".")
            fix = fix if offers(OBSERVED[name]) else " It is not read here, so leave it out."
            raise InputError(f"{name!r} is not a column of a City.{fix}")
        if name not in RENAMED:
            raise InputError(
                f"{name!r} is not a column of the blocks. Put one of {', '.join(RENAMED)} first, "
                "and your own name for it second."
            )
        names = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not names or not all(isinstance(each, str) for each in names):
            raise InputError(f"The column for {name} is {given!r}, but must be a name in quotes.")
        if len(names) > 1 and name != "id":
            raise InputError(f"There are {len(names)} columns for {name}. Name one.")
        checked[name] = names
    return checked


_NO_AMOUNTS = {"id", "code", "name", "no", "nr", "num", "number", "key", "type", "stat"}


def check_unread(
    files: BlockFiles,
    tables: Sequence[Table],
    names: Sequence[str],
    is_lost: bool = True,
    read: Sequence[str] = (),
) -> None:
    """Refuse a column like one of `names`, if no table has that and it is not `read` otherwise.

    A notice is enough unless the values are lost, as when shapes or commuters supply them.
    """
    for name in names:
        if name in files.columns or files.has(tables, name):
            continue
        for table in tables:
            for column in _amounts_like(files, table, name, read)[:1]:
                fix = f"To read it, rename it to {name}."
                if offers("columns"):
                    fix = f"If it is {name}, add {option('columns', {name: table.header[column]})}"
                    fix += f". If not, add {option('columns', {name: ''})}" * is_lost + "."
                (complain if is_lost else notice)(f"{resemblance(table, column, name)} {fix}")


def _amounts_like(files: BlockFiles, table: Table, name: str, read: Sequence[str]) -> list[int]:
    used = [files.find(table, each) for each in (*COLUMNS, *files.columns, *read)]
    return [
        at
        for at in lookalikes(table, [name], used)
        if _NO_AMOUNTS.isdisjoint(words_of(table.header[at]))
        and any(map(is_number, table.cells(at).unique().to_pylist()))
    ]


def read_distances(
    sources: Sequence[BlockFiles | Source], name: str, ids: Sequence[str]
) -> pd.Series:
    """The column `name` of the first file that has one, by id and without its empty cells."""
    groups = [each if isinstance(each, BlockFiles) else BlockFiles.of(each) for each in sources]
    places = [(files, at) for files in groups for at in range(len(files.sources))]
    for files, at in places:
        table = files.table(at, ("id", name))
        column = table.find(name)
        if column is not None:
            break
    else:
        paths = " or ".join(source_name(files.sources[at]) for files, at in places)
        raise InputError(
            f"There is no column {name} in {paths}. "
            "Name the column with distance, and another file with distance_file."
        )
    positions = files.rows_among(table, ids)
    (values,) = read_numbers(table, [column])
    table.refuse(np.isinf(values), column, "is infinite. Leave it empty to leave the block out")
    distance = pd.Series(values, [ids[at] for at in positions])
    if distance.isna().all():
        raise InputError(f"{table.source}: the column {name} is empty. Fill it for the sample.")
    empty = distance.index[distance.isna()]
    if len(empty):
        notice(
            f"{table.source}: no {name} for {len(empty):,} of {len(distance):,} blocks "
            f"({first_few(empty)}). They are not in the sample."
        )
    return distance.dropna()

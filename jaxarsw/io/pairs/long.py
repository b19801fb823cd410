"""A long table of pairs, gathered into a matrix a piece at a time. A small table is one piece."""

import contextlib
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import option
from ...errors import InputError, complain, first_few, notice
from ...inputs.names import plain_name, spelt_as
from ...numerics.arrays import aligned_empty
from ..tables.frames import as_column
from ..tables.ids import loose_key, match_ids, read_ids, unprefixed
from ..tables.numbers import DASHES, is_number, read_numbers
from ..tables.table import Table, is_numeric, name_key, quoted, trimmed
from .matrix import as_stored, negative, require_room
from .options import FlowOptions, TimeOptions
from .routers import moved_fix

ENDS = ("from_id", "to_id")
_OBJECT_IDS = ("OriginOID", "DestinationOID")
# What LODES is added up to, by the names of the R package lehdr and of the Bureau's crosswalk.
_LODES_ZONES = ("bg", "bgrp", "block_group", "tract", "trct", "zcta", "county", "cty", "state")
# In order of preference, since ArcGIS writes several.
_ENDS = (
    ENDS,  # also r5py and r5r
    ("h_geocode", "w_geocode"),  # the US Census Bureau's LODES
    *((f"h_{zone}", f"w_{zone}") for zone in _LODES_ZONES),
    ("OriginName", "DestinationName"),
    _OBJECT_IDS,
    ("origin_id", "destination_id"),  # QNEAT3, and as OriginID a layer of ArcGIS
    ("o_zone_id", "d_zone_id"),  # the demand that goes with GMNS
)
_ARCGIS_TIMES = ("Total_Time", "Total_TravelTime", "Total_Minutes")
_QNEAT_COST = "total_cost"
_LONG_ACCESS = 360  # seconds, in which one walks 500 metres
_WALK, _TOO_FAR = 5 / 3.6, 2000  # metres a second, and metres
_FIRST_ROWS = 50_000
TIME_COLUMNS = ("travel_time", "travel_time_p50", "minutes", _QNEAT_COST, *_ARCGIS_TIMES)
FLOW_COLUMNS = ("commuters", "flow", "S000")
LODES_HOMES = tuple(home for home, _ in _ENDS if home.startswith("h_"))


_HOME, _WORK, _VALUE = range(3)
_READS_BOTH_WAYS = r"^\W?[1-9]\d{0,2}(\D\d{3})+$"


def flow_fix(is_blank: bool = False) -> str:
    """The advice for a value that cannot be used."""
    blanks = f". If such cells mean none, give {option('blanks_as_zero', True)}"
    return "Write the number of commuters, or 0 if there are none" + blanks * is_blank


def time_fix() -> str:
    return f"Leave it empty, or give it as the option {option('unreachable')}"


class Columns(NamedTuple):
    home: int
    work: int
    value: int


def expected(values: Sequence[str], options: TimeOptions) -> list[str]:
    """The names by which a header is recognised."""
    ends = (name for pair in _ENDS for name in pair)
    return [*ends, *values, *options.id_names, *filter(None, [options.matrix])]


def find_columns(table: Table, values: Sequence[str], options: TimeOptions) -> Columns | None:
    """None if the table is not a long one."""
    keys = set(map(name_key, table.header))
    present = {pair: len(keys.intersection(map(name_key, pair))) for pair in _ENDS}
    whole = [pair for pair, count in present.items() if count == 2]
    if len(options.id_names) == 2:
        ends: Sequence[str] = options.id_names
    elif whole:
        ends = next((pair for pair in whole if _is_filled(table, pair)), whole[0])
    elif any(present.values()) and keys.intersection(map(name_key, (*values, *ENDS[1:]))):
        ends = max(present, key=lambda pair: present[pair])
    else:
        return None
    if len(options.id_names) == 1:
        raise InputError(
            f"{table.source} is a long table, so the option {option('ids')} needs two columns, "
            f"as in {','.join(ends)}."
        )
    alike = [at for at, name in enumerate(table.header) if name_key(name) == name_key(ends[0])]
    is_shared = len(alike) == 2 and name_key(ends[0]) == name_key(ends[1])
    home, work = alike if is_shared else (table.require(name) for name in ends)
    if home == work:
        raise InputError(
            f"The option {option('ids')} is {options.ids!r}, but needs two different columns."
        )
    return Columns(home, work, _value_column(table, values, options))


def explain(table: Table, columns: Columns, options: TimeOptions) -> str | None:
    """Say what these columns leave in doubt, and give their unit if their producer fixes one."""
    home, work, value = (table.header[at] for at in columns)
    if options.is_turned:
        notice(f"{table.source} is a long table, and is not transposed: {home} is the home.")
    is_arcgis = name_key(value) in map(name_key, _ARCGIS_TIMES)
    if name_key(home) == name_key(_OBJECT_IDS[0]) or (is_arcgis and name_key(home) == "originid"):
        notice(
            f"{table.source}: {home} and {work} are ArcGIS's own row numbers, and are taken as the "
            "blocks' ids. If they are not, solve again with the ids in the field Name."
        )
    if name_key(value) != name_key(_QNEAT_COST):
        return None
    if options.unit is None:
        notice(
            f"{table.source}: QNEAT3's {value} is seconds only for the fastest path. For the "
            "shortest, its default, it is a distance and must not be used."
        )
    _question_access(table, columns, options.max_moved)
    return "seconds"


def _question_access(table: Table, columns: Columns, max_moved: float | None) -> None:
    """QNEAT3 joins each point to the network in a straight line. Its first rows list them all."""
    top = replace(table, columns=[cells[:_FIRST_ROWS] for cells in table.columns])
    longest: dict[str, float] = {}
    for end, name in zip(columns, ("entry_cost", "exit_cost"), strict=False):
        at = top.find(name) if len(table.rows) else None
        if at is not None:
            costs = top.cells(at)
            long = [
                cell
                for cell in costs.unique().to_pylist()
                if re.fullmatch(r"[0-9]{3,12}([.,][0-9]+)?", cell) and _cost(cell) > _LONG_ACCESS
            ]
            if long:
                rows = pc.is_in(costs, pa.array(long))
                pairs = (cells.filter(rows).to_pylist() for cells in (top.cells(end), costs))
                for block, cell in dict.fromkeys(zip(*pairs, strict=True)):
                    longest[block] = max(_cost(cell), longest.get(block, 0))
    if longest:
        order = sorted(longest.items(), key=lambda pair: -pair[1])
        listed = first_few(f"{cost / 60:,.0f} minutes from block {block}" for block, cost in order)
        doubt = f"{table.source}: the way to the network, in a straight line, takes {listed}."
        metres = order[0][1] * _WALK
        if metres > (_TOO_FAR if max_moved is None else max_moved):
            complain(f"{doubt} {moved_fix(metres)}")
        else:
            notice(f"{doubt} That is part of the times.")


def _cost(cell: str) -> float:
    return float(cell.replace(",", "."))


def _is_filled(table: Table, names: Sequence[str]) -> bool:
    """ArcGIS leaves the names empty, or makes some up, if the points have none."""
    if not len(table.rows) or names[0] != "OriginName":
        return True
    first = table.cell(0, table.require(names[0]))
    return bool(first) and not first.startswith("Location ")


def _value_column(table: Table, values: Sequence[str], options: TimeOptions) -> int:
    if options.matrix is not None:
        return table.require(options.matrix)
    keys = set(map(name_key, values))
    found = [at for at, name in enumerate(table.header) if name_key(name) in keys]
    if not found:
        raise InputError(
            f"{table.source} has no column {values[0]}. {table.describe_header()} "
            f"Name another with the option {option('matrix')}."
        )
    if len(found) > 1:
        raise InputError(
            f"{table.source} has {len(found)} columns for {values[0]}: "
            f"{first_few(quoted(table.header[at]) for at in found)}. Name one with the option "
            f"{option('matrix')}."
        )
    return found[0]


@dataclass(frozen=True)
class Long:
    """Each piece has three columns: the home, the workplace and the value."""

    source: str
    pieces: Callable[[], Iterable[Table]]
    is_whole: bool = False  # whether there is just one piece
    unit: str | None = None  # if the format fixes one
    is_lodes: bool = False
    is_ours: ClassVar[bool] = False  # this package writes matrices
    missing: ClassVar[None] = None  # no table declares a code for no value


class Outside:
    """They are refused or, if they are to be dropped, counted."""

    def __init__(self, ids: Sequence[str], drops: bool, codes: Sequence[float]) -> None:
        self.ids, self.drops, self.codes = ids, drops, codes
        self.keys = set(map(loose_key, ids))
        self.names: dict[str, None] = {}
        self.kept = self.dropped = 0.0

    def inside(self, names: Sequence[str]) -> np.ndarray:
        """Which of these distinct ids are blocks."""
        if not self.drops:
            return np.ones(len(names), bool)
        inside = np.array([loose_key(name) in self.keys for name in unprefixed(names, self.ids)])
        self.names |= {name: None for name, known in zip(names, inside, strict=True) if not known}
        return inside.astype(bool)

    def count(self, is_home: np.ndarray, is_work: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Which pairs are kept, given which of their ends are inside."""
        kept, counted = is_home & is_work, np.isfinite(values) & ~np.isin(values, self.codes)
        self.kept += values.sum(where=kept & counted)
        self.dropped += values.sum(where=~kept & counted)
        return kept

    def report(self, source: str) -> None:
        if self.names and not self.kept:
            raise InputError(
                f"{source}: nobody both lives and works in the blocks. Its other ids are "
                f"{first_few(self.names, 3)}, and the blocks' are {first_few(self.ids, 3)}."
            )
        if self.names:
            notice(
                f"{source}: {self.dropped:,.10g} commuters of {self.kept + self.dropped:,.10g} are "
                f"left out, who live or work outside the blocks, in {first_few(self.names)}."
            )

    @contextlib.contextmanager
    def offered(self) -> Iterator[None]:
        """While ids are matched."""
        try:
            yield
        except InputError as error:
            if "not among the blocks" not in str(error):
                raise
            raise InputError(
                f"{error} If those are pseudo-zones or places outside the city, leave their "
                f"commuters out with {option('drop_outside', True)}."
            ) from None


def gather(long: Long, ids: Sequence[str], options: TimeOptions) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, with NaN where there is no value, and which pairs have a row."""
    size = len(ids)
    require_room(size, long.source)
    matrix, seen = aligned_empty((size**2,)), np.zeros(size**2, bool)
    matrix.fill(np.nan)
    places, numbers, count = _Places(ids), _Numbers(long, options), 0
    for piece in long.pieces():
        pairs = places.of(piece)
        matrix[pairs], seen[pairs] = numbers.of(piece), True
        count += len(pairs)
    _check_listed(long, places, count)
    if np.count_nonzero(seen) < count:
        raise _duplicates(long, places, seen)
    return matrix.reshape(size, size), seen.reshape(size, size)


def gather_rows(
    long: Long, outside: Outside, options: FlowOptions, may_lack: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's home, workplace and number of commuters, without the room of a matrix."""
    ids = outside.ids
    places, numbers, parts = _Places(ids), _Numbers(long, options), []
    for piece in long.pieces():
        values = numbers.of(piece)
        if options.drop_outside:
            ends = (read_ids(_decoded(piece), end) for end in (_HOME, _WORK))
            is_home, is_work = (outside.inside(names)[codes] for names, codes in ends)
            kept = outside.count(is_home, is_work, values)
            columns = [cells.filter(pa.array(kept)) for cells in _decoded(piece).columns]
            piece, values = replace(piece, columns=columns, rows=piece.rows[kept]), values[kept]
        if not (may_lack or options.blanks_as_zero):
            piece.refuse(~np.isfinite(values), _VALUE, f"is missing or infinite. {flow_fix(True)}")
            values = np.where(np.isfinite(values), values, 0)  # other problems may be looked for
        parts.append((places.of(piece) if len(values) else piece.rows, values, piece.rows))
    _check_listed(long, places, len(parts))
    pairs, values, rows = map(np.concatenate, zip(*parts, strict=True))
    if options.add_up:
        _check_no_totals(pairs, values, long.source)
    else:
        fix = f" If a pair has a row for each group, add them up with {option('add_up', True)}."
        check_distinct(pairs, rows, ids, long.source, fix)
    return pairs // len(ids), pairs % len(ids), values


def _check_no_totals(pairs: np.ndarray, values: np.ndarray, source: str) -> None:
    groups = pd.Series(values).groupby(pairs).agg(["max", "sum", "count"])
    several = groups[(groups["count"] > 2) & (groups["sum"] > 0)]
    if len(several) > 2 and np.isclose(2 * several["max"], several["sum"], 0.01).mean() > 0.95:
        raise InputError(
            f"{source}: one row of each pair is the total of its others, and would be counted "
            f"twice. Keep only the totals, and leave out {option('add_up', True)}."
        )
    repeated = int((groups["count"] > 1).sum())
    if repeated > 0:
        notice(f"{source}: {repeated:,} pairs have several rows, which are added up.")


def _check_listed(long: Long, places: "_Places", count: int) -> None:
    if not count:
        raise InputError(f"{long.source} has no rows below its header.")
    for names in places.spellings:
        match_ids(list(dict.fromkeys(spelt_as(names))), places.ids, long.source)


def check_distinct(
    pairs: np.ndarray, rows: np.ndarray, ids: Sequence[str], source: str, fix: str = ""
) -> None:
    distinct, counts = np.unique(pairs, return_counts=True)
    repeated = distinct[counts > 1]
    if len(repeated):
        raise InputError(duplicate_pairs(source, ids, repeated, rows[pairs == repeated[0]]) + fix)


def named_blocks(long: Long) -> list[str]:
    homes: dict[str, None] = {}
    works: dict[str, None] = {}
    for piece in long.pieces():
        for column, names in ((_HOME, homes), (_WORK, works)):
            names |= dict.fromkeys(read_ids(_decoded(piece), column)[0])
    known = set(map(loose_key, homes))
    others = (name for name in works if loose_key(name) not in known)
    return list(dict.fromkeys(spelt_as([*homes, *others])))


def check_values(table: Table, column: int, values: np.ndarray, options: TimeOptions) -> None:
    """Refuse negative numbers, and a dash among commuters that no option explains."""
    is_flow = isinstance(options, FlowOptions)
    bad = negative(values, as_stored(options.unreachable))
    if bad.any():
        table.refuse(bad, column, f"is negative. {flow_fix() if is_flow else time_fix()}")
        values[bad] = np.nan  # other problems may still be looked for
    is_open = isinstance(options, FlowOptions) and options.blanks_as_zero is None
    if is_open and np.isnan(values).any():
        row = pc.index(pc.is_in(table.cells(column), pa.array(DASHES)), True).as_py()
        if row >= 0:
            raise InputError(f"{table.place(row, column)} holds a dash. {flow_fix(True)}.")


def duplicate_pairs(source: str, ids: Sequence[str], pairs: np.ndarray, rows: Iterable[int]) -> str:
    names = (f"{ids[pair // len(ids)]} to {ids[pair % len(ids)]}" for pair in pairs[:3])
    return (
        f"{source} has duplicate pairs ({len(pairs):,} in all): {first_few(names)}. "
        f"The first is in rows {first_few(rows)}."
    )


def _duplicates(long: Long, places: "_Places", seen: np.ndarray) -> InputError:
    """Reading again costs less than always keeping the row of each pair."""
    seen[:] = False
    repeated = np.zeros_like(seen)
    for piece in long.pieces():
        pairs, counts = np.unique(places.of(piece), return_counts=True)
        repeated[pairs] = seen[pairs] | (counts > 1)
        seen[pairs] = True
    pairs = np.flatnonzero(repeated)
    rows = [row for piece in long.pieces() for row in piece.rows[places.of(piece) == pairs[0]]]
    return InputError(duplicate_pairs(long.source, places.ids, pairs, rows))


def _decoded(piece: Table) -> Table:
    return replace(piece, columns=[as_column(cells) for cells in piece.columns])


class _Places:
    """Where each row belongs in the flattened matrix. Only distinct ids pass through Python."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids = ids
        self.exact = {plain_name(name): at for at, name in enumerate(ids)}
        self.loose = defaultdict(list)
        for at, name in enumerate(ids):
            self.loose[loose_key(name)].append(at)
        self.spellings: tuple[dict[str, int], dict[str, int]] = ({}, {})

    def of(self, piece: Table) -> np.ndarray:
        pairs = self._blocks(piece, _HOME, len(self.ids))
        pairs += self._blocks(piece, _WORK, 1)
        return pairs

    def _blocks(self, piece: Table, column: int, stride: int) -> np.ndarray:
        encoded, known = piece.columns[column].dictionary_encode(), self.spellings[column]
        encoded = encoded.chunk(0) if encoded.num_chunks == 1 else encoded.combine_chunks()
        distinct = [as_column(encoded.dictionary)]
        names = replace(piece, header=piece.header[column:], columns=distinct).cells(0).to_pylist()
        for name in names:
            if name not in known:
                exact = self.exact.get(plain_name(name))
                found = self.loose[loose_key(name)] if exact is None else [exact]
                if len(found) == 1:
                    known[name] = found[0]
        places = stride * np.array([known.get(name, -1) for name in names], np.int64)
        if not encoded.null_count:
            places = places[encoded.indices.to_numpy()]
            if places.min() >= 0:
                return places
        names, codes = read_ids(_decoded(piece), column)  # one of these two names the fault
        return stride * match_ids(names, self.ids, piece.source).astype(np.int64)[codes]


class _Numbers:
    """The values of each piece, read with the decimal mark of the whole file."""

    def __init__(self, long: Long, options: TimeOptions) -> None:
        self.long, self.options, self.dashes = long, options, isinstance(options, FlowOptions)
        self.decisive: str | None = None  # empty if the file has no such number
        self.noted = False

    def of(self, piece: Table) -> np.ndarray:
        if self.long.is_whole or is_numeric(piece.columns[_VALUE]):
            (values,) = read_numbers(piece, [_VALUE], self.dashes)
        else:
            values = self._after_decisive(piece)
        check_values(piece, _VALUE, values, self.options)
        return values

    def _after_decisive(self, piece: Table) -> np.ndarray:
        cells = piece.columns[_VALUE]
        if self.decisive is None and len(_marked(cells)):
            others = (_decisive(other.columns[_VALUE]) for other in self.long.pieces())
            self.decisive = _decisive(cells) or next(filter(None, others), "")
        first = "0.5" if self.decisive is None else self.decisive or "0"
        column = pa.chunked_array([pa.array([first]), *cells.chunks])
        header, rows = piece.header[_VALUE:], np.append(0, piece.rows)
        with warnings.catch_warnings(record=True, action="always") as caught:
            (values,) = read_numbers(
                replace(piece, header=header, columns=[column], rows=rows), [0], self.dashes
            )
        if caught and not self.noted:
            self.noted = True
            notice(str(caught[0].message))
        return values[1:]


def _marked(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return cells.filter(pc.or_(pc.match_substring(cells, "."), pc.match_substring(cells, ",")))


def _decisive(cells: pa.ChunkedArray) -> str:
    """The first number that shows its decimal mark, as 0.5 does and 1.234 does not."""
    distinct = pc.unique(trimmed(_marked(cells))).to_pylist()
    return next((c for c in distinct if is_number(c) and not re.match(_READS_BOTH_WAYS, c)), "")

"""Open a file, a data frame or an array of block pairs, as a long table or as a matrix."""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
import pyarrow as pa

from ...advice import option
from ...errors import InputError, first_few, notice
from ...inputs.labels import counts_rows, may_be_row_numbers
from ...numerics import memory
from ...transport.network import is_new_tenth
from ..tables.delimited import glimpse, text_pieces
from ..tables.formats import format_of, reading
from ..tables.frames import as_column, frame_table
from ..tables.ids import absent_ids, loose_key, match_ids, read_ids, require_all
from ..tables.matlab import containers, matlab_table
from ..tables.matlab_variables import Variables, open_variables
from ..tables.read import Source, read_table, source_name
from ..tables.table import Table, name_key
from ..tables.text import FilePath
from . import matrix_files, tntp
from .long import (
    ENDS,
    LODES_HOMES,
    Columns,
    Long,
    check_distinct,
    expected,
    explain,
    find_columns,
    gather,
    named_blocks,
)
from .matlab import find_matrix
from .matrix import Matrix, Progress, arrange, require_room
from .matrix_files import choose_sheet
from .options import AS_WRITTEN, TimeOptions
from .routers import read_response
from .wide import wide_matrix

PairSource: TypeAlias = Source | pd.Series | np.ndarray | jax.Array

PIECE_ROWS = 1 << 20


FORMAT = 2  # the first had id in the corner of a CSV file
CORNER = f"home_one_way_minutes_jaxarsw_{FORMAT}"
METADATA = {b"jaxarsw_format": b"%d" % FORMAT, b"content": b"one-way minutes, homes in rows"}


@dataclass(frozen=True)
class Request:
    """`values` are the usual names of what is wanted. `ids` is None if the source must say."""

    values: Sequence[str]
    ids: Sequence[str] | None
    options: TimeOptions
    progress: Progress = None
    is_dense: bool = True  # whether a full matrix will be made of it

    @property
    def names(self) -> list[str]:
        return expected(self.values, self.options)


@contextlib.contextmanager
def open_pairs(source: PairSource | Matrix, request: Request) -> Iterator[Long | Matrix]:
    if isinstance(source, Matrix):  # one that was read whole before
        yield source
    elif isinstance(source, pd.DataFrame | pd.Series):
        frame = source.to_frame(source.name or request.values[0]) if source.ndim == 1 else source
        yield _from_frame(frame, source_name(frame), request)
    elif not isinstance(source, str | os.PathLike):
        yield matrix_files.from_memory(source, request.options)
    else:
        with _open_file(Path(source), request) as found:
            yield found


@contextlib.contextmanager
def _open_file(path: Path, request: Request) -> Iterator[Long | Matrix]:
    kind = _format(path)
    if kind in matrix_files.FORMATS:
        ids = request.ids or ()
        with matrix_files.open_matrix(path, kind, request.values, ids, request.options) as matrix:
            yield matrix
    elif kind == "matlab":
        with open_variables(path) as variables:
            yield _from_matlab(path, variables, request)
    else:
        if request.ids and request.is_dense:  # before any long work
            require_room(len(request.ids), str(path))
        readers = {"parquet": _from_parquet, "excel": _from_excel, "text": _from_text}
        yield readers.get(kind, _from_any_table)(path, request)


def _format(path: Path) -> str:
    kind = format_of(path)
    if not path.is_file():
        return "pipe"
    with path.open("rb") as file:
        start = file.read(16)
    signatures = {b"\x93NUMPY": "npy", b"\x89HDF": "hdf5"}
    return next((name for first, name in signatures.items() if start.startswith(first)), kind)


def _from_table(table: Table, request: Request) -> Long | Matrix:
    if has_own_corner(table.header, table.source):
        table = replace(table, header=["id", *table.header[1:]])
        return replace(wide_matrix(table, request.ids, request.values, AS_WRITTEN), is_ours=True)
    columns = find_columns(table, request.values, request.options)
    if columns is None:
        return wide_matrix(table, request.ids, request.values, request.options)
    return replace(_long(table, columns, request, lambda: [table.select(columns)]), is_whole=True)


def _long(
    head: Table, columns: Columns, request: Request, pieces: Callable[[], Iterable[Table]]
) -> Long:
    unit = explain(head, columns, request.options)
    is_lodes = name_key(head.header[columns.home]) in map(name_key, LODES_HOMES)
    return Long(head.source, pieces, unit=unit, is_lodes=is_lodes)


def _from_any_table(path: Path, request: Request) -> Long | Matrix:
    return _from_table(read_table(path, request.names), request)


def _from_excel(path: Path, request: Request) -> Long | Matrix:
    """The option matrix names a sheet if there is such a one, and else a column."""
    wanted = request.options.matrix
    sheet = choose_sheet(path, request.names, request.ids or (), wanted)
    if sheet and wanted and name_key(sheet) == name_key(wanted):
        request = replace(request, options=replace(request.options, matrix=None))
    return _from_table(read_table(path, request.names, sheet), request)


def _from_matlab(path: Path, variables: Variables, request: Request) -> Long | Matrix:
    """The option matrix names a matrix or a table if there is such a one, and else a column."""
    options = request.options
    matrix = find_matrix(path, variables, request.values, len(request.ids or ()), options)
    if matrix:
        return matrix
    part = options.matrix if options.matrix in containers(variables) else None
    if part:
        request = replace(request, options=replace(options, matrix=None))
    return _from_table(matlab_table(path, variables, request.names, part), request)


def _from_text(path: Path, request: Request) -> Long | Matrix:
    start, is_large = glimpse(path)
    if start.startswith("{") or ".json" in path.suffixes[-2:]:
        matrix_files.note_unused_names(request.options, str(path))
        return read_response(path)
    if tntp.is_trips_file(path, start):
        return tntp.read_trips(path)
    if is_large and not has_own_corner([start.partition(",")[0]], str(path)):
        with contextlib.closing(text_pieces(path, request.names)) as pieces:
            head = next(pieces, None)
        columns = head and find_columns(head, request.values, request.options)
        if head and columns:

            def three() -> Iterator[Table]:
                for piece in text_pieces(path, request.names, request.progress):
                    yield piece.select(columns)

            return _long(head, columns, request, three)
        if head and len(head.rows) > 2 * len(head.header):
            raise InputError(
                f"{path} has no columns from_id and to_id, and is not square. "
                f"{head.describe_header()} Name its columns with the options "
                f"{option('ids')} and {option('matrix')}."
            )
    return _from_any_table(path, request)


def _from_frame(frame: pd.DataFrame, source: str, request: Request) -> Long | Matrix:
    if len(frame) > PIECE_ROWS:
        head = frame_table(frame.iloc[:1], source)
        columns = find_columns(head, request.values, request.options)
        if columns:

            def three() -> Iterator[Table]:
                for start in range(0, len(frame), PIECE_ROWS):
                    piece = frame_table(frame.iloc[start : start + PIECE_ROWS], source)
                    yield replace(piece, rows=piece.rows + start).select(columns)

            return _long(head, columns, request, three)
    if frame.index.names == [None] and (len(frame) == frame.shape[1] or _is_indexed(frame)):
        frame = _with_index(frame, source)
    return _from_table(frame_table(frame, source), request)


def _is_indexed(frame: pd.DataFrame) -> bool:
    """Whether the index names the columns of a matrix with remarks, and no column does."""
    if not 0 < len(frame) < frame.shape[1] or not may_be_row_numbers(frame.index):
        return False
    header, index = [loose_key(str(name)) for name in frame.columns], set(map(str, frame.index))
    others = (frame.iloc[:, at] for at, name in enumerate(header) if name not in index)
    known, held = set(header), ({loose_key(str(cell)) for cell in column} for column in others)
    return index <= known and not any(len(ids & known) == len(frame) for ids in held)


def _with_index(square: pd.DataFrame, source: str) -> pd.DataFrame:
    """No column holds ids, so any index but the default does."""
    counted = list(map(str, range(len(square))))
    header = [name for name in map(str, square.columns) if name.isdigit()]
    if not counts_rows(square.index):
        return square.rename_axis("id")
    if header != counted and set(header) == set(counted):
        raise InputError(
            f"{source}: the row numbers could be ids, or the rows could be in the order of the "
            "columns. Give the ids in a column or an index named id."
        )
    return square


def _from_parquet(path: Path, request: Request) -> Long | Matrix:
    from pyarrow import parquet

    source = str(path)
    with reading(path, "Parquet file"), parquet.ParquetFile(path, pre_buffer=False) as file:
        header, length = file.schema_arrow.names, file.metadata.num_rows
        head = Table(source, header, 0, [], np.arange(0), ",")
        is_ours = header[:1] == ["id"] and has_own_metadata(file.schema_arrow.metadata, source)
        columns = None if is_ours else find_columns(head, request.values, request.options)
        if columns is None:
            needed = 24 * length * len(header)  # as decoded, as columns and as the result
            memory.require_on_host(
                needed, f"Reading {path}", "Save it as .npy, or as a long table."
            )
            frame = file.read().to_pandas(types_mapper=pd.ArrowDtype)
    if columns is None:
        if is_ours:
            frame.columns = pd.Index([CORNER, *header[1:]])
        return _from_frame(frame, source, request)
    names = [header[at] for at in columns]

    def three() -> Iterator[Table]:
        done = 0
        with (
            reading(path, "Parquet file"),
            parquet.ParquetFile(path, read_dictionary=names[:2], pre_buffer=False) as file,
        ):
            for batch in file.iter_batches(PIECE_ROWS, columns=names):
                batch.validate(full=True)  # a damaged page can point beyond its dictionary
                start, done = done, done + len(batch)
                cells = [_ends(batch[names[0]]), _ends(batch[names[1]]), as_column(batch[names[2]])]
                yield Table(source, names, 0, cells, np.arange(start + 1, done + 1), ",")
                if request.progress and done < length and is_new_tenth(start, done, length):
                    request.progress(f"{path}: {10 * (10 * done // length)}% read")

    return _long(head, columns, request, three)


def _ends(cells: pa.Array) -> pa.ChunkedArray:
    """Ids stay in Parquet's dictionary, which saves looking up each of them."""
    return pa.chunked_array([cells]) if pa.types.is_dictionary(cells.type) else as_column(cells)


def read_pairs(
    found: Long | Matrix,
    ids: Sequence[str],
    options: TimeOptions,
    progress: Progress = None,
    is_whole: bool = True,
) -> np.ndarray:
    """Homes in rows and workplaces in columns, with NaN for the pairs that have no value.

    Unless it `is_whole`, a long table need not name every block.
    """
    if isinstance(found, Matrix):
        return arrange(found, ids, options, progress)
    matrix, seen = gather(found, ids, options)
    if not is_whole:
        return matrix
    listed = [np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0)]
    require_all(np.concatenate(listed), ids, found.source, "rows")
    for name, places in zip(ENDS, listed, strict=True):
        absent = absent_ids(places, ids)
        if absent:
            notice(f"{found.source}: block {first_few(absent)} never appears under {name}.")
    return matrix


def own_ids(found: Long | Matrix) -> list[str]:
    """The ids in a source of pairs, for when no table of blocks lists them."""
    ids = named_blocks(found) if isinstance(found, Long) else found.rows or found.columns
    if not ids:
        raise InputError(f"{found.source} has no ids. Give a long table, or a matrix with ids.")
    return ids


def pair_positions(
    table: Table, ids: Sequence[str], ends: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's home and workplace among `ids`, from these two columns. No pair may repeat."""
    found = (read_ids(table, column) for column in ends)
    homes, works = (match_ids(names, ids, table.source)[codes] for names, codes in found)
    pairs = homes.astype(np.int64) * len(ids) + works
    check_distinct(pairs, table.rows, ids, table.source)
    return homes, works


def read_links(path: FilePath, ids: Sequence[str]) -> list[tuple[str, str]]:
    """The columns from_id and to_id, spelt as `ids` are. Other columns are not used."""
    table = read_table(path, ENDS)
    homes, works = pair_positions(table, ids, [table.require(name) for name in ENDS])
    return [(ids[home], ids[work]) for home, work in zip(homes, works, strict=True)]


def has_own_corner(header: list[str], source: str) -> bool:
    found = re.fullmatch(r"homeonewayminutesjaxarsw(\d+)", name_key(header[0] if header else ""))
    return bool(found and _is_known(found[1], source))


def has_own_metadata(metadata: dict[bytes, bytes] | None, source: str) -> bool:
    number = (metadata or {}).get(b"jaxarsw_format")
    return number is not None and _is_known(number.decode(errors="replace"), source)


def _is_known(number: str, source: str) -> bool:
    if number not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"{source} has format {number:.20}, from a later release. Upgrade to it.")
    return True


def may_be_first_format(source: PairSource) -> bool:
    """Whether the run that is recorded beside this file wrote a matrix of its name."""
    if not isinstance(source, str | os.PathLike):
        return False
    try:
        path = Path(source)
        summary = json.loads(path.with_name("summary.json").read_bytes())
        return summary["command"] == "traveltimes" and path.name in summary["wrote"]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False

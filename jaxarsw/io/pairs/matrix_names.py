"""Which of a file's arrays or sheets is the matrix, and which hold its ids."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ...advice import option
from ...errors import InputError, first_few, notice
from ..tables.excel import open_workbook, sheet_header
from ..tables.formats import reading
from ..tables.frames import cell_text
from ..tables.ids import loose_key
from ..tables.table import PADDING, name_key, quoted
from ..tables.text import FilePath
from .matrix import Matrix
from .options import TimeOptions

Shapes: TypeAlias = Mapping[str, tuple[int, ...]]


def choose(
    source: str, shapes: Shapes, names: Sequence[str], size: int, options: TimeOptions
) -> str:
    if options.matrix is not None:
        return _named(source, shapes, options.matrix)
    square = [
        name for name, shape in shapes.items() if len(shape) == 2 and 1 < shape[0] == shape[1]
    ]
    fitting = [name for name in square if shapes[name][0] == size] or square
    keys = set(map(name_key, names))
    usual = [name for name in fitting if name_key(name.rpartition(".")[2]) in keys] or fitting
    if len(usual) != 1:
        raise InputError(
            f"{source} holds {len(usual)} square matrices of numbers. Name one with the option "
            f"{option('matrix')}. It has "
            f"{_listing({name: shapes[name] for name in usual or shapes})}."
        )
    if len(square) > 1:
        notice(f"{source}: of the matrices {first_few(square)}, {usual[0]} is read.")
    return usual[0]


def choose_sheet(
    path: FilePath, names: Sequence[str], ids: Sequence[str], wanted: str | None
) -> str | None:
    """The sheet that is `wanted`, or else the only one headed by these names or by ids."""
    with reading(path, "Excel workbook (.xlsx)"), open_workbook(path, results=True) as book:
        if named := [s for s in book.sheetnames if wanted and name_key(s) == name_key(wanted)]:
            return wanted if wanted in named else named[0]
        if len(shown := [s for s in book.worksheets if s.sheet_state == "visible"]) < 2:
            return None
        headers = {s.title: header for s in shown if (header := sheet_header(s, names, path))}
    if len(headers) < 2:
        return None
    keys = {loose_key(name_key(name)) for name in (*names, *ids)}
    fitting = [
        sheet
        for sheet, header in headers.items()
        if len(keys.intersection(loose_key(name_key(cell)) for cell in header)) > 1
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{path} has the sheets {first_few(map(quoted, fitting or headers), 12)}. Name one "
            f"with the option {option('matrix')}."
        )
    notice(f"{path}: of its {len(headers)} sheets, {quoted(fitting[0])} is read, for its columns.")
    return fitting[0]


def _named(source: str, shapes: Shapes, name: str) -> str:
    if name not in shapes:
        raise InputError(f"{source} has no array {name!r}. It has {_listing(shapes)}.")
    return name


def _listing(shapes: Shapes) -> str:
    shown = (f"{name} ({' by '.join(map(str, shape))})" for name, shape in shapes.items())
    return first_few(shown, 20) or "none"


def with_ids(
    matrix: Matrix, shapes: Shapes, load: Callable[[str], Any], options: TimeOptions
) -> Matrix:
    names = options.id_names or [name for name in shapes if name_key(name) in ("id", "ids")][:1]
    sides = [_texts(load(_named(matrix.source, shapes, name))) for name in names]
    return labelled(matrix, sides[0], sides[-1]) if sides else matrix


def labelled(matrix: Matrix, rows: list[str] | None, columns: list[str] | None) -> Matrix:
    for names, length, side in zip((rows, columns), matrix.shape, ("rows", "columns"), strict=True):
        if names is not None and len(names) != length:
            raise InputError(f"{matrix.source} has {len(names):,} ids for {length:,} {side}.")
    return replace(matrix, rows=rows, columns=columns)


def lookup(
    source: str, lookups: Mapping[str, Any], axis: int, ids: Sequence[str], options: TimeOptions
) -> list[str] | None:
    """Lookups also hold districts and the like, so of several it is the one with the ids."""
    if names := options.id_names:
        shapes = {name: item.shape for name, item in lookups.items()}
        return _texts(lookups[_named(source, shapes, names[-axis])][()])
    sides = {name: item for name, item in lookups.items() if item.attrs.get("DIM", axis) == axis}
    found = [_texts(item[()]) for item in sides.values()]
    if len(found) > 1:
        wanted = set(map(loose_key, ids))
        found = [names for names in found if set(map(loose_key, names)) == wanted]
        if len({tuple(map(loose_key, names)) for names in found}) != 1:
            raise InputError(
                f"{source} has the lookups {first_few(sides, 20)}. Name the one that holds the "
                f"blocks' ids with the option {option('ids')}."
            )
    return found[0] if found else None


def _texts(values: Any) -> list[str]:
    return [cell_text(value).strip(PADDING) for value in np.ravel(values).tolist()]

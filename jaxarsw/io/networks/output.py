"""The files that `traveltimes` writes: its matrix, and the new lines beside it for maps."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from ...city.data import Located
from ...city.lines import ENDS, Segments, as_segments
from ...errors import InputError, notice
from ..blocks.places import check_near
from ..pairs.sources import CORNER, METADATA
from ..results.encode import table_csv
from ..tables.numbers import read_numbers
from ..tables.read import read_table

MAX_CSV_BLOCKS = 1000
_GROUP_ROWS = 2048


def matrix_suffix(blocks: int) -> str:
    return ".csv" if blocks <= MAX_CSV_BLOCKS else ".parquet"


def write_matrix(minutes: np.ndarray, ids: list[str], file: BinaryIO) -> None:
    """Homes in rows, ids in the first column and the header, and every digit. It says so."""
    if matrix_suffix(len(ids)) == ".csv":
        frame = pd.DataFrame(minutes, columns=ids)
        frame.insert(0, CORNER, ids, allow_duplicates=True)
        file.write(table_csv(frame))
        return
    from pyarrow import parquet

    fields = [("id", pa.string()), *((name, pa.float64()) for name in ids)]
    schema = pa.schema(fields, METADATA)
    # Distinct floats do not compress, and trying takes longer than finding them.
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with parquet.ParquetWriter(file, schema, **plain) as writer:
        for start in range(0, len(ids), _GROUP_ROWS):
            rows = slice(start, start + _GROUP_ROWS)
            columns = np.ascontiguousarray(minutes[rows].T)
            writer.write_table(pa.table([ids[rows], *columns], schema=schema))


def lines_beside(new_minutes: Path | None, blocks: Located) -> Segments:
    """A line that cannot be drawn stops no solve."""
    if new_minutes is None or new_minutes.stem != "new_minutes" or blocks.x is None:
        return ()
    path = new_minutes.with_name("new_links.csv")
    if not path.is_file():
        return ()
    try:
        table, points = read_table(path, ENDS), np.array([blocks.x, blocks.y]).T
        lines = as_segments(read_numbers(table, [table.require(name) for name in ENDS]).T)
        points = points[np.isfinite(points).all(axis=1)]
        if lines and len(points):
            check_near(points, np.reshape(lines, (-1, 2)), str(path))
    except InputError as error:
        notice(f"Maps will not show the new lines. {error}")
        return ()
    return lines

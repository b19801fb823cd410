"""The files that hold travel times which were found from networks."""

from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from ..pairs.own_format import CORNER, METADATA
from ..results.encode import table_csv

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

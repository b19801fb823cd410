"""Each block's distance from an event, which also says whether it is in the sample."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, first_few, notice
from .delimited import read_table
from .ids import match_ids, read_unique_ids
from .numbers import read_numbers
from .text import FilePath


def read_distances(paths: Sequence[FilePath], name: str, ids: Sequence[str]) -> pd.Series:
    """The column `name` of the first file that has one, by id and without its empty cells."""
    for path in paths:
        table = read_table(path, ("id", name))
        if (column := table.find(name)) is not None:
            break
    else:
        raise InputError(
            f"There is no column {name} in {' or '.join(map(str, paths))}. "
            "Name the column with distance, and another file with distance_file."
        )
    positions = match_ids(read_unique_ids(table, table.require("id")), ids, table.source)
    (values,) = read_numbers(table, [column])
    table.refuse(np.isinf(values), column, "is infinite. Leave it empty to leave the block out")
    distance = pd.Series(values, [ids[at] for at in positions])
    if distance.isna().all():
        raise InputError(f"{table.source}: the column {name} is empty. Fill it for the sample.")
    if len(empty := distance.index[distance.isna()]):
        notice(
            f"{table.source}: no {name} for {len(empty):,} of {len(distance):,} blocks "
            f"({first_few(empty)}). They are not in the sample."
        )
    return distance.dropna()

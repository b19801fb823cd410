"""Each block's distance from an event, which also says whether it is in the sample."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import InputError, first_few, notice
from ..tables.numbers import read_numbers
from ..tables.read import Source, source_name
from .files import BlockFiles


def read_distances(
    sources: Sequence[BlockFiles | Source], name: str, ids: Sequence[str]
) -> pd.Series:
    """The column `name` of the first file that has one, by id and without its empty cells."""
    groups = [each if isinstance(each, BlockFiles) else BlockFiles.of(each) for each in sources]
    places = [(files, at) for files in groups for at in range(len(files.sources))]
    for files, at in places:
        table = files.table(at, ("id", name))
        if (column := table.find(name)) is not None:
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
    if len(empty := distance.index[distance.isna()]):
        notice(
            f"{table.source}: no {name} for {len(empty):,} of {len(distance):,} blocks "
            f"({first_few(empty)}). They are not in the sample."
        )
    return distance.dropna()

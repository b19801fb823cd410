"""A city from its blocks and its travel times."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from ..advice import renamed
from ..city.data import City
from ..city.minutes import handed_over
from ..errors import InputError
from .blocks.files import BlockFiles
from .blocks.read import read_blocks
from .pairs.minutes import read_travel_times, times_of
from .pairs.options import LIKE_THE_OLD, NEW_OPTIONS, NewTimeKeywords, NewTimes, TimeOptions
from .pairs.sources import PairSource
from .tables.read import Source

TIME_OPTIONS = tuple(field.name for field in dataclasses.fields(TimeOptions))


def read_city(
    blocks: Source | Sequence[Source],
    minutes: Source,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    baseline: City | None = None,
    blanks_as_zero: bool = False,
    **time_options: Unpack[NewTimeKeywords],
) -> City:
    """Read a city from files or data frames, which are aligned by id.

    Whatever is assumed or repaired is reported as a `DataNotice` warning.

    Args:
        blocks: A table with the columns id, workers and residents, and perhaps floor_price, area,
            and x and y in metres. A list of tables is joined by id.
        minutes: A table of from_id, to_id and travel_time, or a matrix with homes in rows.
        columns: Your names for the blocks' columns, as in {"floor_price": "rent"}.
        sheet: The sheet of the first file of blocks, or its table in a MATLAB file.
        layer: The layer of that file.
        baseline: The city whose times these replace, if any. It supplies the times within zones.
        blanks_as_zero: Whether a blank count of workers or residents is read as 0, and not refused.
        **time_options: How to read `minutes`. `unit` is "seconds", "minutes", "hours" or
            "hundredths" of a minute. `round_trip` halves the times, and `workplaces_in_rows`
            transposes a matrix. `matrix` names what holds the times, and `ids` what holds the ids.
            `unreachable` is the file's code for no connection. `within_zone="area"` sets the time
            within each block from its area. `symmetric` fills in the ways back, and `max_moved` is
            the metres that a router may move a point. With a `baseline`, `new_absent` is
            "unchanged" or "unreachable" for the pairs with no time, `new_within_zone` is
            "unchanged" or "given", and `new_unit`, `new_round_trip` and `new_workplaces_in_rows`
            confirm a form that the baseline's times put in doubt.

    Returns:
        The checked city.

    Raises:
        InputError: If a file or a cell cannot be used. The message names the place and the fix.

    Examples:
        >>> import jaxarsw as arsw
        >>> import pandas as pd
        >>> ids = ["centre", "suburb"]
        >>> blocks = pd.DataFrame({"id": ids, "workers": [80, 20], "residents": [30, 70]})
        >>> minutes = pd.DataFrame([[5, 20], [20, 5]], ids, ids)
        >>> arsw.read_city(blocks, minutes).size
        2
    """
    given: dict[str, Any] = dict(time_options)
    new = NewTimes(**{name: given.pop(name) for name in NEW_OPTIONS if name in given})
    if baseline is None and new != LIKE_THE_OLD:
        raise InputError("An option that begins with new_ needs the baseline that is replaced.")
    unknown = [name for name in given if name not in TIME_OPTIONS]
    if unknown:
        raise InputError(
            f"read_city has no option {unknown[0]}. "
            f"Use columns, sheet, layer, blanks_as_zero, {', '.join(TIME_OPTIONS)}."
        )
    files = BlockFiles.of(blocks, columns, sheet, layer, blanks_as_zero)
    with renamed(flows=None):
        blocks_read = read_blocks(files)
    return with_times(blocks_read, minutes, TimeOptions(**given), baseline=baseline, new=new)


def with_times(
    columns: dict[str, Any],
    minutes: PairSource,
    options: TimeOptions,
    progress: Callable[[str], None] | None = None,
    baseline: City | None = None,
    new: NewTimes = LIKE_THE_OLD,
) -> City:
    """The city of these blocks, as `read_blocks` gives them."""
    before = None if baseline is None else times_of(baseline, columns["ids"])
    xy = columns.get("x"), columns.get("y")
    times = read_travel_times(
        minutes, columns["ids"], before, options, progress, columns.get("area"), xy, new
    )
    return City(**columns, travel_time=handed_over(times), check_times=False)

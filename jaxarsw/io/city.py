"""A city from its blocks and its travel times."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..city.data import City
from ..errors import InputError
from .blocks.files import BlockFiles
from .blocks.read import read_blocks
from .pairs.minutes import read_travel_times, times_of
from .pairs.options import TimeOptions
from .tables.read import Source
from .toml_keys import FLAG, ONE_VALUE, PATH, PATHS, TEXT, Kind, is_a

TIME_OPTIONS = tuple(field.name for field in dataclasses.fields(TimeOptions))
# The arguments of `read_city`, as a TOML file writes them.
CITY_KEYS: dict[str, Kind] = {
    "blocks": PATHS,
    "minutes": PATH,
    "columns": (is_a(dict), 'a table such as { floor_price = "rent" }'),
    "sheet": TEXT,
    "layer": TEXT,
    "blanks_as_zero": FLAG,
} | dict.fromkeys(TIME_OPTIONS, ONE_VALUE)


def read_city(
    blocks: Source | Sequence[Source],
    minutes: Source,
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    baseline: City | None = None,
    blanks_as_zero: bool = False,
    **time_options: Any,
) -> City:
    """Read a city from files or data frames, which are aligned by id.

    `blocks` has the columns id, workers and residents, and may have floor_price, area, x and y.
    A list of tables is joined by id. `columns` gives your names, as in {"floor_price": "rent"},
    and `sheet` or `layer` picks a part of the first file.
    `minutes` has the columns from_id, to_id and travel_time, or is a matrix with homes in rows.
    Its options are unit, round_trip, workplaces_in_rows, matrix, ids, unreachable and within_zone.
    `baseline` is the city whose times these replace, if any: it supplies the times within zones.
    Whatever is assumed or repaired is reported as a `DataNotice` warning.
    """
    if unknown := [name for name in time_options if name not in TIME_OPTIONS]:
        raise InputError(
            f"read_city has no option {unknown[0]}. "
            f"Use columns, sheet, layer, blanks_as_zero, {', '.join(TIME_OPTIONS)}."
        )
    files = BlockFiles.of(blocks, columns, sheet, layer, blanks_as_zero)
    return with_times(read_blocks(files), minutes, TimeOptions(**time_options), baseline=baseline)


def with_times(
    columns: dict[str, Any],
    minutes: Any,
    options: TimeOptions,
    progress: Callable[[str], None] | None = None,
    baseline: City | None = None,
) -> City:
    """The city of these blocks, as `read_blocks` gives them."""
    before = None if baseline is None else times_of(baseline, columns["ids"])
    times = read_travel_times(
        minutes, columns["ids"], before, options, progress, columns.get("area")
    )
    return City(**columns, travel_time=times)

"""A city from its two files."""

from ..city.data import City
from .blocks import read_blocks
from .text import FilePath
from .travel_times import read_travel_times


def read_city(blocks: FilePath, minutes: FilePath) -> City:
    """Read a city from two CSV files, which are aligned by id.

    `blocks` has the columns id, floor_price, workers, residents and area, and may have x and y.
    `minutes` has the columns from_id, to_id and travel_time, or is a matrix with homes in rows.
    Whatever is assumed or repaired is reported as a `DataNotice` warning.
    """
    columns = read_blocks(blocks)
    return City(**columns, travel_time=read_travel_times(minutes, columns["ids"]))

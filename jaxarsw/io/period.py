"""One period of a study: the files of a city, and how to read them."""

from pathlib import Path
from typing import NamedTuple

from ..city.data import City
from .blocks.files import BlockFiles, position_ids
from .pairs.options import TimeOptions
from .tables.binary import format_of


class Period(NamedTuple):
    blocks: BlockFiles
    minutes: Path
    times: TimeOptions

    @property
    def files(self) -> dict[str, Path]:
        first, *others = map(Path, self.blocks.sources)
        joined = {f"join_{number}": path for number, path in enumerate(others, 1)}
        return {"blocks": first, **joined, "minutes": self.minutes}

    def has_no_ids(self, city: City) -> bool:
        """Whether its blocks were only numbered, by their position in a MATLAB file."""
        numbered = "id" not in self.blocks.columns and list(city.index) == position_ids(city.size)
        return numbered and format_of(self.files["blocks"]) == "matlab"

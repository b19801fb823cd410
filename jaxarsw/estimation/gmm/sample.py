"""Match episodes and targets by id, and lay them out as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...city.data import City
from ...city.params import Params
from ...errors import InputError, first_few
from ...numerics.arrays import require_x64
from .conditions import Blocks, Conditions, require_main_model
from .identification.builder import Builder
from .inputs import Episode, Targets
from .sums import Period


class Sample(NamedTuple):
    cities: tuple[City, ...]
    periods: tuple[Period, ...]
    conditions: Conditions
    table: pd.DataFrame  # a row for each moment: episode, side, distance (of a cell), blocks
    coordinates: np.ndarray  # of each observation, NaN where unknown
    ids: tuple[str, ...]  # of each observation

    def rows(self, period: int) -> np.ndarray:
        """The blocks whose spillovers are needed. A small period takes all, to keep its shape."""
        if not self.periods[period].is_large:
            return np.arange(len(self.periods[period].area))
        used = [group.places[period] for group in self.conditions.groups if period in group.places]
        return np.unique(np.concatenate(used or [[0]]))


def build_sample(
    episodes: Sequence[Episode],
    targets: Targets | None,
    own_block: bool,
    start: Params | None = None,
) -> Sample:
    """Instruments are predicted at the parameters `start`."""
    require_x64()
    episodes = [episodes] if isinstance(episodes, Episode) else list(episodes)
    if not all(isinstance(e, Episode) for e in episodes) or not isinstance(targets, Targets | None):
        raise InputError("Pass a list of Episodes, which may be empty, and then Targets or None.")
    names = [episode.name or f"episode {number}" for number, episode in enumerate(episodes, 1)]
    if len(set(names)) < len(names):
        raise InputError(f"Two episodes have the same name: {first_few(names)}.")
    if start is not None:
        start = Params.require_one(start.stated() if isinstance(start, Params) else start)
        require_main_model(start)
    builder = Builder(bool(own_block), Params() if start is None else start)
    for number, (episode, name) in enumerate(zip(episodes, names, strict=True)):
        builder.add_episode(episode, name, number)
    if targets is not None:
        builder.add_targets(targets)
    if not builder.groups:
        raise InputError(
            "There are no moments. Give an episode with blocks in two cells, or targets."
        )
    periods = tuple(
        Period.of(city, bool(own_block), builder.thresholds.get(index, ()))
        for index, city in enumerate(builder.cities)
    )
    blocks = tuple(Blocks.of(period) for period in periods)
    columns = ["episode", "side", "distance", "blocks"]
    return Sample(
        cities=tuple(builder.cities),
        periods=periods,
        conditions=Conditions(
            tuple(builder.groups), blocks, len(builder.observations), len(builder.table)
        ),
        table=pd.DataFrame(list(builder.table.values()), list(builder.table), columns),
        coordinates=np.array([key[1:] for key in builder.observations], dtype=float),
        ids=tuple(key[0] for key in builder.observations),
    )

"""Match episodes and targets by id, and lay them out as arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ...city.data import City
from ...errors import InputError, first_few, notice
from ...numerics.arrays import require_x64
from .conditions import Blocks, CellCondition, Conditions, TargetCondition
from .inputs import Episode, Targets
from .sums import Period

_SIDES = {"production": "workers", "residential": "residents"}
# Each block holds a number for every moment.
MAX_CONTRIBUTIONS = 200_000_000


class Sample(NamedTuple):
    cities: tuple[City, ...]
    periods: tuple[Period, ...]
    conditions: Conditions
    table: pd.DataFrame  # a row for each moment: episode, side, distance, blocks
    coordinates: np.ndarray  # of each observation, NaN where unknown

    def rows(self, period: int) -> np.ndarray:
        """The blocks whose spillovers are needed. A small period takes all, to keep its shape."""
        if not self.periods[period].is_large:
            return np.arange(len(self.periods[period].area))
        cells = [group for group in self.conditions.groups if isinstance(group, CellCondition)]
        ends = [end for g in cells for end in zip(g.periods, (g.before, g.after), strict=True)]
        used = [positions for own, positions in ends if own == period]
        return np.unique(np.concatenate(used or [[0]]))


class _Builder:
    def __init__(self) -> None:
        self.cities: list[City] = []
        self.observations: dict[tuple[Any, ...], int] = {}
        self.groups: list[CellCondition | TargetCondition] = []
        self.table: dict[str, dict[str, Any]] = {}
        self.seen: dict[tuple[Any, ...], str] = {}

    def period(self, city: City) -> int:
        """A city that two episodes share is solved once."""
        for index, known in enumerate(self.cities):
            pairs = zip(jax.tree.leaves(city), jax.tree.leaves(known), strict=False)
            alike = city.ids == known.ids and (city.x is None) == (known.x is None)
            if alike and all(one is other or np.array_equal(one, other) for one, other in pairs):
                return index
        self.cities.append(city)
        return len(self.cities) - 1

    def rows(self, city: City, positions: np.ndarray) -> np.ndarray:
        """One id in one place is one observation, in whatever period it is met."""
        place = [[None] * city.size] * 2 if city.x is None else np.array([city.x, city.y]).tolist()
        keys = list(zip(_ids(city), *place, strict=True))
        known = self.observations
        return np.array([known.setdefault(keys[at], len(known)) for at in positions.tolist()])

    def add_episode(self, episode: Episode, name: str) -> None:
        distance = _matched_distance(episode, name)
        cell, edges = episode.cells_of(distance)
        if (cell < 0).any():
            notice(f"{name}: block {first_few(distance.index[cell < 0])} is in no cell: left out.")
        before, after = (
            _ids(c).get_indexer(distance.index) for c in (episode.before, episode.after)
        )
        periods = (self.period(episode.before), self.period(episode.after))
        for side, people in _SIDES.items():
            old, new = (np.asarray(getattr(c, people)) for c in (episode.before, episode.after))
            used = (old[before] > 0) & (new[after] > 0) & (cell >= 0)
            filled, renumbered = np.unique(cell[used], return_inverse=True)
            title = f"{name}, {side}"
            if len(filled) < 2:
                notice(f"{title}: fewer than two cells have {people} in both periods: dropped.")
                continue
            if empty := sorted(set(range(1, len(edges))) - set(filled + 1)):
                notice(f"{title}: cell {first_few(empty, 20)} is empty, and is dropped.")
            members = [frozenset(distance.index[used][renumbered == k]) for k in range(len(filled))]
            original = self.seen.setdefault((side, frozenset(periods), frozenset(members)), title)
            if original != title:
                notice(f"The moments of {title} duplicate those of {original}, and are dropped.")
                continue
            located = (
                (episode.after, after) if episode.after.x is not None else (episode.before, before)
            )
            rows = self.rows(located[0], located[1][used])
            members_of = (len(self.table) + renumbered, rows, _equal_weights(rows))
            self.groups.append(CellCondition(*members_of, before[used], after[used], periods, side))
            for number, values in distance[used].groupby(cell[used] + 1):
                row = {"episode": name, "side": side, "distance": values.mean()}
                self.table[f"{title}, cell {number}"] = row | {"blocks": len(values)}

    def add_targets(self, targets: Targets) -> int:
        period = self.period(targets.city)
        workplaces = np.flatnonzero(targets.city.workers)
        rows = self.rows(targets.city, workplaces)
        for name in ("short_commute_share", "log_wage_variance"):
            if (value := getattr(targets, name)) is not None:
                members = (np.full(len(rows), len(self.table)), rows, _equal_weights(rows))
                target = np.asarray(value, float)
                self.groups.append(TargetCondition(*members, target, workplaces, period, name))
                self.table[name] = {"blocks": len(workplaces)}
        return period


def build_sample(episodes: Sequence[Episode], targets: Targets | None, own_block: bool) -> Sample:
    require_x64()
    episodes = [episodes] if isinstance(episodes, Episode) else list(episodes)
    if not all(isinstance(e, Episode) for e in episodes) or not isinstance(targets, Targets | None):
        raise InputError("Pass a list of Episodes, which may be empty, and then Targets or None.")
    names = [episode.name or f"episode {number}" for number, episode in enumerate(episodes, 1)]
    if len(set(names)) < len(names):
        raise InputError(f"Two episodes have the same name: {first_few(names)}.")
    builder = _Builder()
    for episode, name in zip(episodes, names, strict=True):
        builder.add_episode(episode, name)
    thresholds = {} if targets is None else {builder.add_targets(targets): targets.threshold}
    if not builder.groups:
        raise InputError(
            "There are no moments. Give an episode with blocks in two cells, or targets."
        )
    if len(builder.observations) * len(builder.table) > MAX_CONTRIBUTIONS:
        raise InputError(
            f"{len(builder.table):,} moments for {len(builder.observations):,} blocks pass the "
            f"limit of {MAX_CONTRIBUTIONS:,} for their product. Use fewer cells."
        )
    periods = tuple(
        Period.of(city, bool(own_block), thresholds.get(index))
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
    )


def _equal_weights(rows: np.ndarray) -> np.ndarray:
    return np.full(len(rows), 1 / len(rows))


def _ids(city: City) -> pd.Index:
    return city.index.astype(str)


def _matched_distance(episode: Episode, name: str) -> pd.Series:
    named = episode.distance.index
    in_before, in_after = named.isin(_ids(episode.before)), named.isin(_ids(episode.after))
    if (unknown := ~(in_before | in_after)).any():
        raise InputError(
            f"{name}: distance names block {first_few(named[unknown])}, which is in neither city. "
            f"Their ids look like {first_few(_ids(episode.before), 2)}."
        )
    if not (both := in_before & in_after).any():
        raise InputError(f"{name}: no block that distance names is in both cities. Check the ids.")
    if not both.all():
        notice(f"{name}: block {first_few(named[~both])} is in one period only, and is left out.")
    return episode.distance[both]

"""Match episodes and targets by id, and lay them out as arrays."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ...city.data import City
from ...city.estimable import BOUNDS, estimable_name
from ...city.padding import Padding, rounded_up
from ...city.params import Params
from ...errors import InputError, first_few, notice
from ...inputs.labels import plain_index
from ...numerics.arrays import require_x64
from ...numerics.kernels.costs import Lazy
from .conditions import (
    SPILLOVERS,
    Blocks,
    CommuteShares,
    Condition,
    Conditions,
    DistrictVariance,
    DistrictWages,
    EpisodeCondition,
    Function,
    FurtherMean,
    FurtherTarget,
    WageVariance,
    require_main_model,
)
from .episodes import Episode, is_predicted, tables_of
from .instruments import (
    SIDES,
    Instruments,
    MomentRows,
    instruments_of,
    predicted_changes,
    sample_of,
)
from .sums import ObservedCity
from .targets import COMMUTES, WAGES, Targets, covariance_of, facts_of, workplaces_by_district

# Each block holds a number for every moment.
MAX_CONTRIBUTIONS = 200_000_000
# Up to so many blocks, it takes longer to compile for a smaller period than to compute in vain.
_ALIKE = 1024
_TARGETS = dict.fromkeys(COMMUTES, "nu") | dict.fromkeys(WAGES, "epsilon")


class Sample(NamedTuple):
    cities: tuple[City, ...]
    periods: tuple[ObservedCity, ...]
    conditions: Conditions
    table: pd.DataFrame  # a row for each moment: episode, side, distance (of a cell), blocks
    coordinates: np.ndarray  # of each observation, NaN where unknown
    ids: tuple[str, ...]  # of each observation

    def rows(self, period: int) -> np.ndarray:
        """The blocks whose spillovers are needed. A small period takes all, to keep its shape."""
        if not self.periods[period].is_large:
            return np.arange(len(self.periods[period].area))
        used = [group.places[period] for group in self.conditions.groups if period in group.places]
        return np.unique(np.concatenate(used or [np.zeros(1, int)]))

    def padded(self) -> "Sample":
        """With sizes rounded up, so that its periods and similar studies share their programs."""
        periods, paddings = self.periods, [Padding.of(each.travel_time) for each in self.periods]
        largest = max(padding.padded for padding in paddings)
        if largest <= _ALIKE and not any(isinstance(each.travel_time, Lazy) for each in periods):
            paddings = [Padding(padding.size, largest) for padding in paddings]
            thresholds = max(each.thresholds for each in periods)  # one period has any
            periods = tuple(dataclasses.replace(each, thresholds=thresholds) for each in periods)
        periods = tuple(map(ObservedCity.padded, periods, paddings))
        count, size = rounded_up(self.conditions.observations), rounded_up(self.conditions.size)
        groups = tuple(group.padded(count) for group in self.conditions.groups)
        conditions = Conditions(groups, tuple(map(Blocks.of, periods)), count, size)
        return self._replace(periods=periods, conditions=conditions)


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
        ObservedCity.of(city, bool(own_block), builder.thresholds.get(index, ()))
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


class Builder:
    def __init__(self, own_block: bool, start: Params) -> None:
        self.own_block, self.start = own_block, start
        self.cities: list[City] = []
        self.thresholds: dict[int, tuple[float, ...]] = {}  # by period
        self.observations: dict[tuple[str, float | None, float | None], int] = {}  # by id, x, y
        self.groups: list[Condition] = []
        self.table: MomentRows = {}
        self.seen: dict[Hashable, str] = {}

    def add_episode(self, episode: Episode, name: str, number: int) -> None:
        tables, cities = tables_of(episode), (episode.before, episode.after)
        ids = sample_of(episode, tables, name)
        if episode.distance is not None:
            self._check_size(len(ids), 2 * (len(episode.cells_of(episode.distance)[1]) - 1))
        before, after = (plain_index(city.index).get_indexer(ids) for city in cities)
        periods = (self._period(episode.before), self._period(episode.after))
        city, located = (cities[1], after) if cities[1].x is not None else (cities[0], before)
        predicted = {}
        if is_predicted(episode):
            changes = predicted_changes(episode, name, self.start, self.own_block)
            predicted = {side: table.iloc[before] for side, table in changes.items()}
        sides = SIDES if tables or predicted or episode.distance is not None else {}
        remarks, is_identified = [], False
        for side, people in sides.items():
            old, new = (np.asarray(getattr(each, people)) for each in cities)
            used, title = (old[before] > 0) & (new[after] > 0), f"{name}, {side}"
            said: list[str] = []
            found = instruments_of(episode, tables, ids, used, predicted.get(side), people, said)
            remarks += [f"{title}: {remark}" for remark in said]
            is_identified |= found is not None
            if found and not self._is_duplicate(title, (side, *sorted(periods)), ids[used], found):
                place = {"episode": name, "side": side}
                rows = {f"{title}, {key}": place | row for key, row in found.rows.items()}
                condition = EpisodeCondition(
                    *self._members(rows, city, located[used]),
                    before=before[used],
                    after=after[used],
                    instruments=found.matrix,
                    controls=found.controls,
                    rank=np.asarray(found.rank),
                    episode=np.asarray(number),
                    periods=periods,
                    side=side,
                )
                self.groups.append(condition)
        if (tables or predicted) and not is_identified:
            raise InputError(
                f"{name} has no instrument left. {'. '.join(remarks)}. Give instruments that vary "
                "within the fixed effects and apart from the controls."
            )
        for remark in remarks:
            notice(f"{remark}: dropped.")
        for key, call in (episode.moments or {}).items():
            function = Function(key, call, ids, periods, (before, after))
            labels = _numbered(f"{name}, {key}", function.count(self._blocks(), self.start, True))
            rows = {label: {"episode": name, "blocks": len(ids)} for label in labels}
            self.groups.append(FurtherMean(*self._members(rows, city, located), function))

    def add_targets(self, targets: Targets) -> None:
        city, period = targets.city, self._period(targets.city)

        def add(
            kind: type,
            name: str,
            values: pd.Series,
            labels: list[str],
            at: np.ndarray,
            *more: object,
        ) -> None:
            members = self._members({label: {"blocks": len(at)} for label in labels}, city, at)
            covariance, stated = covariance_of(targets, name, values)
            known = (values.to_numpy(float), covariance, np.asarray(stated))
            self.groups.append(kind(*members, *known, at, period, name, *more))

        workplaces, everywhere = np.flatnonzero(city.workers), np.arange(city.size)
        for name, values in facts_of(targets).items():
            labels = [name]
            if name in COMMUTES:
                self.thresholds[period] = ends = tuple(values.index)
                if name == "commute_bands":
                    bands = zip((0, *ends), ends, strict=False)
                    labels = [f"commutes of {low:g} to {high:g} minutes" for low, high in bands]
                add(CommuteShares, name, values, labels, workplaces)
            elif targets.districts is None:
                add(WageVariance, name, values, labels, workplaces)
            else:
                kind: type = DistrictVariance
                if name == "district_wages":
                    kind, labels = DistrictWages, [f"wage in {each}" for each in values.index]
                counted, district = workplaces_by_district(targets)
                add(kind, name, values, labels, counted, district, np.bincount(district))
        for name, call in (targets.moments or {}).items():
            function = Function(name, call, city.index.astype(str), (period,), (everywhere,))
            labels = _numbered(name, function.count(self._blocks(), self.start, False))
            add(FurtherTarget, name, pd.Series(0.0, labels), labels, workplaces, function)

    def _period(self, city: City) -> int:
        """A city that two episodes share is solved once."""
        for index, known in enumerate(self.cities):
            if is_same_city(city, known):
                return index
        self.cities.append(city)
        return len(self.cities) - 1

    def _blocks(self) -> list[Blocks]:
        return [Blocks.of(city) for city in self.cities]

    def _members(
        self, rows: MomentRows, city: City, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Enter some moments. One id in one place is one observation, in whatever period."""
        taken = [label for label in rows if label in self.table]
        if taken:
            raise InputError(f"Two moments are named {taken[0]}. Rename one.")
        moment = len(self.table) + np.arange(len(rows))
        self.table |= rows
        place = [[None] * city.size] * 2 if city.x is None else np.array([city.x, city.y]).tolist()
        keys, known = (
            list(zip(plain_index(city.index).tolist(), *place, strict=True)),
            self.observations,
        )
        observed = np.array([known.setdefault(keys[at], len(known)) for at in positions.tolist()])
        self._check_size(0, 0)
        return moment, observed, np.full(len(observed), 1 / len(observed))

    def _check_size(self, blocks: int, more_moments: int) -> None:
        blocks, moments = max(blocks, len(self.observations)), len(self.table) + more_moments
        if blocks * moments > MAX_CONTRIBUTIONS:
            raise InputError(
                f"{moments:,} moments for {blocks:,} blocks pass the limit of "
                f"{MAX_CONTRIBUTIONS:,} for their product. Use fewer cells."
            )

    def _is_duplicate(self, title: str, key: Hashable, ids: pd.Index, found: Instruments) -> bool:
        columns = np.round(len(ids) * found.matrix[ids.argsort()].T, 9) + 0.0
        content = frozenset(ids.tolist()), frozenset(hash(column.tobytes()) for column in columns)
        original = self.seen.setdefault((key, content), title)
        if original != title:
            notice(f"The moments of {title} duplicate those of {original}, and are dropped.")
        return original != title


def is_same_city(city: City, known: City) -> bool:
    pairs = zip(jax.tree.leaves(city), jax.tree.leaves(known), strict=False)
    alike = city.ids == known.ids and (city.x is None) == (known.x is None)
    return alike and all(one is other or np.array_equal(one, other) for one, other in pairs)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]


def free_names(free: Sequence[str] | None, conditions: Conditions) -> tuple[str, ...]:
    """The names asked for or, by default, all that have moments of their own."""
    groups = conditions.groups
    episodes = [group for group in groups if isinstance(group, EpisodeCondition)]
    if free is None:
        free = [name for group in episodes for name in SPILLOVERS[group.side]]
        free += [_TARGETS[group.name] for group in conditions.targets if group.name in _TARGETS]
    free = [estimable_name(name, "free") for name in ([free] if isinstance(free, str) else free)]
    names = tuple(name for name in BOUNDS if name in free)
    if not names:
        raise InputError(f"free is empty. Name some of {', '.join(BOUNDS)}.")
    independent = sum(group.independent for group in groups)
    if independent < len(names):
        raise InputError(
            f"There are fewer independent moments ({independent}) than free parameters "
            f"({len(names)}: {', '.join(names)}). Add instruments, cells or targets, or free fewer."
        )
    further = sum(g.size for g in groups if isinstance(g, FurtherMean | FurtherTarget))
    for side, pair in SPILLOVERS.items():
        own = further + sum(group.independent for group in episodes if group.side == side)
        asked = [name for name in pair if name in names]
        if own < len(asked):
            raise InputError(
                f"There are fewer independent {side} moments ({own}) than free parameters "
                f"({', '.join(asked)}). Add an episode, instruments or cells, or free fewer."
            )
    return names

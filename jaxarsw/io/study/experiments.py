"""The economy that a study gives to the experiments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...advice import with_keys
from ...analysis.experiments.setting import Estimation, Event, Setting
from ...city.data import City
from ...city.minutes import whole_matrix
from ...city.params import Params
from ...errors import InputError, first_few, notice
from ...estimation.gmm.episodes import Episode
from ...inputs.names import find_names, spelt_as
from ...numerics.kernels.costs import Costs
from ..blocks.files import BlockFiles
from ..city_file import listed
from ..settings import located
from .data import Progress, Study, all_ids, own_file
from .keys import EpisodeKeys, RegressionKeys
from .tables import find_columns

_MOST_KM = 1000  # a distance beyond this is in metres


def load_setting(
    study: Study, changes: dict[str, float], progress: Progress, accepts_flags: bool = False
) -> Setting:
    """`changes` are made to the parameters of every start."""
    own, starts = study.experiments, [start.replace(**changes) for start in study.starts]
    # The experiments show results without spillovers beside the others, so none counts as borrowed.
    starts = [(each if accepts_flags else Params.require_one(each)).stated() for each in starts]
    events, estimation = [], None
    if study.has_moments:
        episodes, targets = study.load(progress)
        for number, pair in enumerate(zip(study.episodes, episodes, strict=True), 1):
            with (
                located(f"{study.path}, episode {number}"),
                with_keys(RegressionKeys.__struct_fields__),
            ):
                events.append(_event(study, number, *pair))
        named = {event.name: episode for event, episode in zip(events, episodes, strict=True)}
        if len({name.casefold() for name in named}) < len(events):
            raise InputError(f"{study.path}: two episodes have one name. Give each its own.")
        arguments = study.arguments(episodes, targets) | {"start": starts}
        estimation = Estimation(named, targets, arguments)
    city = study.cities.read(own.period, progress)
    without = study.cities.read(own.without_cars, progress) if own.without_cars else None
    with located(f"{study.path}, [experiments]"), with_keys(own.__struct_fields__):
        sources, ids = [study.cities.files(own.period)], list(city.index)
        district = _columns(sources, ids, listed(own.districts), are_numbers=False)
        return Setting(
            city,
            starts[0],
            _from_centre(city, _columns(sources, ids, listed(own.distance))),
            None if district is None else district.iloc[:, 0].reindex(ids).to_numpy(),
            None if without is None else _minutes_for(city, without),
            events,
            own.normalise,
            study.keys.conley,
            estimation,
            own.parameters == "estimate",
            accepts_flags,
        )


def _event(study: Study, number: int, table: EpisodeKeys, episode: Episode) -> Event:
    cities, periods = (episode.before, episode.after), (table.before, table.after)
    name = episode.name or f"episode {number}"
    given, ids = RegressionKeys(**table.regressions), all_ids(cities)
    if episode.distance is None:
        return Event(name, periods, *cities, None)
    distance = episode.distance
    distance = distance[np.min([find_names(distance.index, c.index) for c in cities], axis=0) >= 0]
    if distance.empty:
        raise InputError("no block with a distance is in both periods. Check their ids.")
    unit = _per_km(distance, f"The distance of {name}")
    sources = [*own_file(table.file), *map(study.cities.files, periods)]
    cluster = _columns(sources, ids, listed(given.cluster), are_numbers=False)
    fixed_effects = _columns(sources, ids, listed(given.fixed_effects), are_numbers=False)
    further = _columns(sources, ids, listed(given.distances))
    if further is not None:
        further = further.apply(lambda each: each / _per_km(each, str(each.name)))
    return Event(
        name,
        periods,
        *cities,
        distance / unit,
        None if given.cells is None else [edge / unit for edge in given.cells],
        None if cluster is None else cluster.iloc[:, 0],
        fixed_effects,
        further,
        _columns(sources, ids, listed(given.controls)),
    )


def _columns(
    sources: Sequence[BlockFiles], ids: list[str], names: list[str], are_numbers: bool = True
) -> pd.DataFrame | None:
    if not names:
        return None
    found = find_columns(sources, ids, *((names, ()) if are_numbers else ((), names)))
    absent = [name for name in names if name not in found]
    if absent:
        paths = dict.fromkeys(str(path) for files in sources for path in files.sources)
        raise InputError(
            f"There is no column {first_few(absent)} in {' or '.join(paths)}. Check the name, or "
            "add a table that has it to the list of the period's blocks."
        )
    return pd.concat([found[name] for name in names], axis=1)


def _per_km(distance: pd.Series, what: str) -> float:
    if distance.max() <= _MOST_KM:
        return 1.0
    notice(f"{what} reaches {distance.max():,.0f}, and is taken to be in metres.")
    return 1000.0


def _from_centre(city: City, given: pd.DataFrame | None) -> np.ndarray | None:
    if given is not None:
        distance = given.iloc[:, 0].reindex(city.index)
        absent = distance.index[distance.isna()]
        if len(absent):
            raise InputError(f"{distance.name} is empty for block {first_few(absent)}. Fill it.")
        return distance.to_numpy() / _per_km(distance, str(distance.name))
    if city.x is None:
        return None
    points = np.array([city.x, city.y]).T
    return np.linalg.norm(points - np.average(points, 0, np.asarray(city.workers)), axis=1) / 1000


def _minutes_for(city: City, other: City) -> Costs | np.ndarray:
    ids = pd.Index(spelt_as(other.index, city.index))
    odd = ids.symmetric_difference(city.index)
    if len(odd):
        raise InputError(
            f"without_cars and period must have the same blocks, but only one has {first_few(odd)}."
        )
    if ids.equals(city.index):
        return other.travel_time
    order = ids.get_indexer(city.index)
    return np.asarray(whole_matrix(other.travel_time))[np.ix_(order, order)]

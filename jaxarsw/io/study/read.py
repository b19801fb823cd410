"""Read a study file and check it, but not yet its data."""

import os
from collections.abc import Collection
from pathlib import Path

from msgspec import Struct

from ...city.estimable import BOUNDS, IN_LOGS, estimable_name
from ...city.params import Params
from ...errors import InputError, first_few, notice
from ...estimation.gmm.restrictions import Equalities
from ...inputs.names import near_miss, repeated_names, spelt_as
from ..blocks.files import BlockFiles
from ..city import TIME_OPTIONS
from ..city_file import listed
from ..pairs.options import TimeOptions
from ..params import change_params
from ..settings import (
    TomlTable,
    check_format,
    check_names,
    check_value,
    checked,
    located,
    read_toml,
)
from .data import Cities, PeriodFiles, Study
from .keys import (
    ESTIMABLE,
    FILES,
    Bound,
    EpisodeKeys,
    EstimateKeys,
    ExperimentKeys,
    PeriodKeys,
    RegressionKeys,
    Restricted,
    StudyKeys,
    TargetKeys,
)

FORMAT = 1
_TOP = (*EstimateKeys.__struct_fields__, "cluster", "cluster_file", "weighting_file")


def read_study(path: Path) -> Study:
    content = read_toml(path)
    check_format(content, FORMAT, path, "studies")
    study = checked(content, StudyKeys, str(path))
    if not study.episodes and study.targets is None and study.experiments is None:
        raise InputError(
            f"{path} has no moments. Add [[episodes]], [targets] or both, or else [experiments]."
        )
    periods = _periods(study.periods, path)
    episodes = [
        _episode(table, periods, path.parent, f"{path}, episode {number}")
        for number, table in enumerate(study.episodes, 1)
    ]
    targets = None
    if study.targets is not None:
        targets = _targets(study.targets, periods, path.parent, f"{path}, [targets]")
    in_moments = [name for each in episodes for name in (each.before, each.after)]
    in_moments += [targets.period] if targets else []
    last = episodes[-1].after if episodes else next(iter(in_moments), None)
    experiments = _experiments(study.experiments or {}, periods, last, f"{path}, [experiments]")
    _check_by_parameter(study.bounds or {}, Bound, f"{path}, [bounds]")

    used = {*in_moments, experiments.period, experiments.without_cars}
    used |= {period.part_of for name, period in periods.items() if name in used}
    unused = [name for name in periods if name not in used]
    if unused:
        notice(f"{path}: no episode or target uses the period {first_few(unused)}. It is not read.")
    files = {
        name: _period_files(period, study.periods[name], path.parent, f"{path}, [periods.{name}]")
        for name, period in periods.items()
        if name in used
    }
    if study.weighting and study.weighting_file:
        raise InputError(f"{path} has both weighting and weighting_file. Keep one.")
    _find_files(study, path.parent, str(path))
    restrictions = {
        name: _restriction(table, study.free, f"{path}, [restrictions.{name}]")
        for name, table in study.restrictions.items()
    }
    starts = _starts(study, path)
    return Study(
        path, study, Cities(path, files), episodes, targets, starts, restrictions, experiments
    )


def _periods(tables: TomlTable, path: Path) -> dict[str, PeriodKeys]:
    repeated = repeated_names(tables)
    if repeated:
        raise InputError(f"{path} has the period {repeated} twice. Rename one.")
    periods = {
        name: checked(table, PeriodKeys, f"{path}, [periods.{name}]", TIME_OPTIONS, _TOP)
        for name, table in tables.items()
    }
    for name, period in periods.items():
        where = f"{path}, [periods.{name}]"
        if period.part_of:
            period.part_of = _period("part_of", period.part_of, periods, where)
            if periods[period.part_of].part_of:
                raise InputError(
                    f"{where}: part_of must name a period that is no part of any itself."
                )
        elif period.where:
            raise InputError(
                f"{where}: where is a column of the whole city. Name that with part_of."
            )
    return periods


def _episode(table: TomlTable, periods: Collection[str], folder: Path, where: str) -> EpisodeKeys:
    episode = checked(table, EpisodeKeys, where, above=_TOP)
    episode.before = _period("before", episode.before, periods, where)
    episode.after = _period("after", episode.after, periods, where)
    if episode.before == episode.after:
        raise InputError(f"{where}: before and after are one period. Name two.")
    _find_files(episode, folder, where)
    checked(episode.regressions, RegressionKeys, f"{where}, regressions", above=_TOP)
    return episode


def _targets(table: TomlTable, periods: Collection[str], folder: Path, where: str) -> TargetKeys:
    targets = checked(table, TargetKeys, where, above=_TOP)
    targets.period = _period("period", targets.period, periods, where)
    _find_files(targets, folder, where)
    return targets


def _experiments(
    table: TomlTable, periods: Collection[str], last: str | None, where: str
) -> ExperimentKeys:
    """`last` is the last period that the moments use, if there are any."""
    keys = checked(table, ExperimentKeys, where, above=_TOP)
    if keys.parameters == "estimate" and last is None:
        raise InputError(f'{where}: parameters = "estimate" needs [[episodes]] or [targets].')
    keys.period = _period("period", keys.period or last or next(iter(periods), ""), periods, where)
    if keys.without_cars:
        keys.without_cars = _period("without_cars", keys.without_cars, periods, where)
    if keys.period == keys.without_cars:
        raise InputError(f"{where}: period and without_cars are one period. Name two.")
    return keys


def _period(key: str, name: str, periods: Collection[str], where: str) -> str:
    """The name as the period's own heading spells it."""
    (name,) = spelt_as([name], periods)
    if name not in periods:
        raise InputError(
            f"{where}: {key} is {name!r}, but there is no [periods.{name}]. "
            f"The periods are {first_few(periods) or 'none'}.{near_miss([name], periods)}"
        )
    return name


def _find_files(keys: Struct, folder: Path, where: str) -> None:
    for key in FILES:
        if getattr(keys, key, None):
            setattr(keys, key, str(_file(key, getattr(keys, key), folder, where)))


def _file(key: str, name: str, folder: Path, where: str) -> Path:
    """Found now, so that a slip in the last period does not wait for the others to be read."""
    path = folder / name
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises if the name is too long)
        raise InputError(
            f"{where}: {key} is {name!r}, but there is no file {path}. "
            "Write the path from the study's folder."
        )
    return path


def _period_files(period: PeriodKeys, table: TomlTable, folder: Path, where: str) -> PeriodFiles:
    blocks = [_file("blocks", name, folder, where) for name in listed(period.blocks)]
    minutes = _file("minutes", period.minutes, folder, where)
    with located(where):
        files = BlockFiles.stated(blocks, table)
        times = TimeOptions(**{key: table[key] for key in TIME_OPTIONS if key in table})
    return PeriodFiles(files, minutes, times, period.part_of, period.where)


def _check_by_parameter(table: TomlTable, hint: object, where: str) -> None:
    """Python's lambda_ is accepted, but not suggested."""
    check_names([key for key in table if key not in BOUNDS], ESTIMABLE, where, _TOP)
    for key, value in table.items():
        check_value(key, value, hint, where)


def _restriction(table: object, free: list[str] | None, where: str) -> Equalities:
    if not isinstance(table, dict):
        raise InputError(f"{where} is not a table. Head each test [restrictions.NAME].")
    _check_by_parameter(table, Restricted, where)
    if not table:
        raise InputError(f'{where} is empty. Add a line such as lambda = 0 or delta = "rho".')
    with located(where):
        allowed = None if free is None else [estimable_name(name, "free") for name in free]

        def parameter(name: str) -> str:
            if allowed is not None and estimable_name(name, "it") not in allowed:
                raise InputError(f"{name} is not free, so it cannot be tested. Add it to free.")
            return estimable_name(name, "it")

        for name, value in table.items():
            if value == name:
                raise InputError(f"{name} is set equal to itself. Name another parameter.")
            if name in IN_LOGS and not isinstance(value, str) and value <= 0:
                raise InputError(f"{name} is {value}, but must be positive.")
        return {
            parameter(name): parameter(value) if isinstance(value, str) else value
            for name, value in table.items()
        }


def _starts(study: StudyKeys, path: Path) -> list[Params]:
    if study.start is not None and study.starts is not None:
        raise InputError(f"{path} has both [start] and [[starts]]. Keep one.")
    return [
        change_params(Params.borrowed(), table, f"{path}, start {number}")
        for number, table in enumerate(study.starts or [study.start or {}], 1)
    ]

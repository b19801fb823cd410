"""Read a study file and check it, but not yet its data."""

import os
from functools import partial
from pathlib import Path
from typing import Any

from ...city.estimable import BOUNDS
from ...city.params import Params
from ...errors import InputError, first_few, notice
from ...inputs.names import near_miss, repeated_names, spelt_as
from ..blocks.files import BlockFiles
from ..city import TIME_OPTIONS
from ..pairs.options import TimeOptions
from ..params import change_params, read_toml
from ..toml_keys import check_format, check_keys, located
from . import keys
from .data import Study
from .periods import Cities, Period
from .restrictions import checked_restriction

FORMAT = 1
_check = partial(check_keys, above=keys.OPTIONS | keys.DATA_OPTIONS)


def read_study(path: Path) -> Study:
    study = read_toml(path)
    check_format(study, FORMAT, path, "studies")
    _check(study, str(path), keys.STUDY, "periods")
    periods, episodes, targets = study["periods"], study.get("episodes", []), study.get("targets")
    if not episodes and targets is None and "experiments" not in study:
        raise InputError(
            f"{path} has no moments. Add [[episodes]], [targets] or both, or else [experiments]."
        )
    if repeated := repeated_names(periods):
        raise InputError(f"{path} has the period {repeated} twice. Rename one.")
    for name, period in periods.items():
        _check(period, f"{path}, [periods.{name}]", keys.PERIOD, "blocks", "minutes")
    for name, period in periods.items():
        _check_part(period, periods, f"{path}, [periods.{name}]")
    used = set()
    for number, episode in enumerate(episodes, 1):
        _check(episode, where := f"{path}, episode {number}", keys.EPISODE, "before", "after")
        used |= {_period(episode, key, periods, where) for key in ("before", "after")}
        if episode["before"] == episode["after"]:
            raise InputError(f"{where}: before and after are one period. Name two.")
        _find_files(episode, path.parent, where)
        _check(episode.get("regressions", {}), f"{where}, regressions", keys.REGRESSIONS)
    if targets is not None:
        _check(targets, where := f"{path}, [targets]", keys.TARGETS, "period")
        used.add(_period(targets, "period", periods, where))
        _find_files(targets, path.parent, where)
    experiments = _experiments(study, f"{path}, [experiments]")
    used |= {experiments[key] for key in ("period", "without_cars") if key in experiments}
    used |= {periods[name]["part_of"] for name in used if "part_of" in periods[name]}
    bounds = study.get("bounds", {})
    _check(
        bounds,
        f"{path}, [bounds]",
        dict.fromkeys([*keys.ESTIMABLE, *(BOUNDS.keys() & bounds)], keys.BOUND),
    )
    if unused := [name for name in periods if name not in used]:
        notice(f"{path}: no episode or target uses the period {first_few(unused)}. It is not read.")
    files = {
        name: _period_files(period, path.parent, f"{path}, [periods.{name}]")
        for name, period in periods.items()
        if name in used
    }
    if "weighting" in study and "weighting_file" in study:
        raise InputError(f"{path} has both weighting and weighting_file. Keep one.")
    _find_files(study, path.parent, str(path))
    options, data_options = (
        {key: study[key] for key in names if key in study}
        for names in (keys.OPTIONS, keys.DATA_OPTIONS)
    )
    restrictions = {
        name: checked_restriction(table, study.get("free"), f"{path}, [restrictions.{name}]")
        for name, table in study.get("restrictions", {}).items()
    }
    starts = _starts(study, path)
    cities = Cities(path, files)
    return Study(
        path, cities, episodes, targets, starts, options, data_options, restrictions, experiments
    )


def _check_part(period: dict[str, Any], periods: dict[str, Any], where: str) -> None:
    if "part_of" in period and "part_of" in periods[_period(period, "part_of", periods, where)]:
        raise InputError(f"{where}: part_of must name a period that is no part of any itself.")
    if "where" in period and "part_of" not in period:
        raise InputError(f"{where}: where is a column of the whole city. Name that with part_of.")


def _experiments(study: dict[str, Any], where: str) -> dict[str, Any]:
    """The table, with the period that the experiments on one period use."""
    _check(table := study.get("experiments", {}), where, keys.EXPERIMENTS)
    last = [episode["after"] for episode in study.get("episodes", [])[-1:]]
    last += [study["targets"]["period"]] if "targets" in study else []
    if table.get("parameters") == "estimate" and not last:
        raise InputError(f'{where}: parameters = "estimate" needs [[episodes]] or [targets].')
    table = {"period": [*last, *study["periods"], ""][0]} | table
    for key in {"period", "without_cars"} & set(table):
        _period(table, key, study["periods"], where)
    if table["period"] == table.get("without_cars"):
        raise InputError(f"{where}: period and without_cars are one period. Name two.")
    return table


def _find_files(table: dict[str, Any], folder: Path, where: str) -> None:
    table |= {key: _file(table, key, folder, where) for key in keys.FILES if key in table}


def _file(table: dict[str, Any], key: str, folder: Path, where: str) -> Path:
    """Found now, so that a slip in the last period does not wait for the others to be read."""
    if not os.path.isfile(path := folder / table[key]):  # noqa: PTH113
        raise InputError(
            f"{where}: {key} is {table[key]!r}, but there is no file {path}. "
            "Write the path from the study's folder."
        )
    return path


def _period_files(table: dict[str, Any], folder: Path, where: str) -> Period:
    names = table["blocks"] if isinstance(table["blocks"], list) else [table["blocks"]]
    blocks = [_file({"blocks": name}, "blocks", folder, where) for name in names]
    minutes = _file(table, "minutes", folder, where)
    with located(where):
        files = BlockFiles.stated(blocks, table)
        times = TimeOptions(**{key: table[key] for key in TIME_OPTIONS if key in table})
    return Period(files, minutes, times, table.get("part_of"), table.get("where"))


def _period(table: dict[str, Any], key: str, periods: dict[str, Any], where: str) -> str:
    (table[key],) = spelt_as([table[key]], periods)
    if table[key] not in periods:
        raise InputError(
            f"{where}: {key} is {table[key]!r}, but there is no [periods.{table[key]}]. "
            f"The periods are {first_few(periods) or 'none'}.{near_miss([table[key]], periods)}"
        )
    return table[key]


def _starts(study: dict[str, Any], path: Path) -> list[Params]:
    if "start" in study and "starts" in study:
        raise InputError(f"{path} has both [start] and [[starts]]. Keep one.")
    tables = study.get("starts") or [study.get("start", {})]
    return [
        change_params(Params.borrowed(), table, f"{path}, start {number}")
        for number, table in enumerate(tables, 1)
    ]

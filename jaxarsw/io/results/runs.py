"""Read a finished run from a saved file or a command's folder."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pandas as pd

from ...analysis.best_policy import BestPolicy
from ...analysis.fit import BAND_ROWS, COLUMNS, POINT_COLUMNS, ModelFit, no_points
from ...analysis.incidence import Incidence, incidence
from ...city.lines import as_segments
from ...city.parts.types import BY_BLOCK
from ...city.results import LEVELS, Counterfactual
from ...errors import InputError, first_few, notice
from ..tables.ids import as_text, from_text, read_ids, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from ..tables.table import Table, name_key
from ..tables.text import FilePath, read_utf8
from .appraisal import read_network
from .archive import Stored, check_format, damaged
from .encode import FORMAT
from .finished import Finished, Solve
from .incidence import read_incidence
from .owned import RECORD
from .save import load_without_minutes
from .travel import Travel, read_travel

_COMMANDS = ("demo", "invert", "counterfactual", "appraise", "design", "best-policy")
_FIX = "Give the folder that demo, invert, counterfactual or appraise wrote, or a saved result."
_ESSENTIAL = ("workers", "residents")
_Kinds = dict[str, type | tuple[type, ...]]
_LARGEST = 1e300  # beyond this, the scales of a map overflow


def read_run(source: FilePath, for_report: bool = False) -> Finished:
    source = Path(source)
    if not source.exists():
        raise InputError(f"There is no {source}. {_FIX}")
    if not source.is_dir():
        if source.name in ("blocks.csv", "summary.json"):
            raise InputError(f"{source} is only one file of a run. {_FIX}")
        result, kind = load_without_minutes(source)
        result = result.result if for_report and isinstance(result, BestPolicy) else result
        run = Finished.of(result)
        if kind.endswith("inversion"):
            run.summary["command"] = "invert"
        if not for_report:
            return run
        city = getattr(result, "result", result)
        return run._replace(incidence=_incidence_of(result, run), travel=Travel.of(city))
    summary = _read_summary(source / "summary.json")
    table = _read_blocks(source / "blocks.csv", summary)
    if len(table) != summary["blocks"]:
        raise InputError(
            f"{source}: blocks.csv has {len(table):,} blocks, but summary.json says "
            f"{summary['blocks']:,}. Repeat the run, so that both come from it."
        )
    account = read_incidence(source, summary, table) if for_report else None
    fit, network = _read_fit(source, summary), read_network(source, summary)
    travel = read_travel(source, summary) if for_report else None
    return Finished(table, summary, fit, network, account, travel=travel)


def _incidence_of(result: object, run: Finished) -> Incidence | None:
    new = getattr(result, "result", None) if "gain" in run.summary.get("appraisal", ()) else result
    if not isinstance(new, Counterfactual):
        return None
    try:
        return incidence(new)
    except InputError as error:
        notice(f"The report cannot say who gains and who pays. {error}")
        return None


def _read_summary(path: Path) -> Stored:
    if not path.exists():
        raise InputError(f"{path.parent} has no summary.json. {_FIX}")
    text = read_utf8(path)
    try:
        summary = json.loads(text, parse_constant=lambda _: None)  # NaN is no figure
    except (ValueError, RecursionError) as error:
        raise damaged(path, error) from None
    check_format(summary, FORMAT, path)
    if not summary.get("command"):
        raise damaged(path, "it names no command")
    if summary["command"] not in _COMMANDS:
        raise InputError(f"{path} is from the command {summary['command']}. {_FIX}")
    number = (int, float)
    kinds: _Kinds = {"blocks": int, "steps": int, "parameters": dict}
    kinds |= {"inputs": dict, "notices": list} | dict.fromkeys(("population", "residual"), number)
    # A run without prices has no level of utility, and older runs say nothing of tipping.
    optional: _Kinds = {"utility": number, "assumed": list, "tipping": dict}
    optional |= {"types": dict, "policy": dict, "variant_columns": list}
    kinds |= {name: kind for name, kind in optional.items() if name in summary}
    if summary["command"] != "invert":
        kinds |= {"closure": str, "population_ratio": number, "utility_ratio": number}
    wrong = [name for name, kind in kinds.items() if not isinstance(summary.get(name), kind)]
    if wrong:
        raise damaged(path, f"{wrong[0]} is missing or unreadable")
    for part in filter(None, (summary.get("inversion"), summary.get("baseline"))):
        figures = [part.get(name) for name in Solve._fields[1:]] if isinstance(part, dict) else [""]
        if not all(isinstance(figure, number) for figure in figures):
            raise damaged(path, "the steps or the residual of the first solve are unreadable")
    try:
        as_segments(summary.get("new_lines"))
    except InputError:
        raise damaged(path, "new_lines is unreadable") from None
    if not all(map(_is_whole_type, summary.get("types", {}).values())):
        raise damaged(path, "types is unreadable")
    if summary.get("converged") is not True:
        raise damaged(path, "it does not say that the run converged")
    summary.pop(RECORD, None)  # it is about the folder, and not about the result
    return summary


def _is_whole_type(each: Stored) -> bool:
    try:
        numbers = [each["population"], each["mean_wage"], each.get("flow_weight", 1)]
        are_numbers = all(
            isinstance(x, int | float) for x in (*numbers, *each["parameters"].values())
        )
        return are_numbers and isinstance(each["parameter_origins"], dict)
    except (AttributeError, KeyError, TypeError):
        return False


def _read_blocks(path: Path, summary: Stored) -> pd.DataFrame:
    table = read_table(path, ("id", *_ESSENTIAL))
    id_column, *_ = map(table.require, ("id", *_ESSENTIAL))
    if "csv_format" in summary:
        ids = list(map(from_text, read_unique_ids(table, id_column)))
    else:
        blocks = Path(str(summary["inputs"].get("blocks")))
        # A run records its input from where it was started, which is usually beside its folder.
        blocks = blocks if blocks.is_file() else path.parent.parent / blocks
        ids = _first_ids(table, id_column, blocks)
    known = {name_key(name): name for name in (*LEVELS, "area", "x", "y")}
    known |= {name_key(f"{name}_ratio"): f"{name}_ratio" for name in LEVELS}
    keys = map(name_key, table.header)
    columns = {known[key]: table.require(key) for key in keys if key in known}
    # Types and variants are named by the user, so only their exact headings tell them apart.
    added = [f"{name}_{kind}" for kind in summary.get("types", ()) for name in BY_BLOCK]
    added += map(str, summary.get("variant_columns", ()))
    wanted = {*added, *(f"{name}_ratio" for name in added)}
    columns |= {name: at for at, name in enumerate(table.header) if name in wanted}
    numbers = read_numbers(table, list(columns.values()))
    for values, column in zip(numbers, columns.values(), strict=True):
        is_huge = np.isfinite(values) & (np.abs(values) > _LARGEST)
        table.refuse(is_huge, column, "is too large to be a result. Repeat the run")
    frame = pd.DataFrame(dict(zip(columns, numbers, strict=True)), pd.Index(ids, name="id"))
    if "name" in table.header:
        frame.insert(0, "name", [*map(from_text, table.cells(table.require("name")).to_pylist())])
    return frame


def _first_ids(table: Table, column: int, blocks: Path) -> list[str]:
    """The first release wrote both =2 and '=2 as '=2. Its table of blocks can tell which it was.

    It also took ids that look the same for different blocks, which they stay.
    """
    read_ids(table, column)
    written = table.cells(column).to_pylist()
    ids = [name if name.startswith("''") else from_text(name) for name in written]
    doubtful = [name for name, own in zip(written, ids, strict=True) if name != own]
    if doubtful:
        with contextlib.suppress(InputError):
            given = read_table(blocks, ("id",))
            for cells in (given.cells(at).to_pylist() for at in range(len(given.header))):
                if [name if name.startswith("'") else as_text(name) for name in cells] == written:
                    return cells
        notice(
            f"{table.source} is from the first release, and its table of blocks is not at hand. "
            f"The apostrophe in {first_few(doubtful)} is taken as no part of the id."
        )
    if len(set(ids)) < len(ids):
        read_unique_ids(table, column)  # it names them
    return ids


def _read_fit(folder: Path, summary: Stored) -> ModelFit | None:
    """The table is the summary's, since another command may have used the folder since."""
    rows = summary.get("fit")
    if not rows:
        return None
    try:
        table = pd.DataFrame.from_dict(rows, "index", float).reindex(list(rows), columns=COLUMNS)
        table.loc[list(BAND_ROWS)]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise damaged(folder / "summary.json", "fit is unreadable") from None
    if table["observed"].isna().all():
        return ModelFit(table, no_points())
    found = read_table(folder / "fit_points.csv", POINT_COLUMNS)
    texts, numbers = POINT_COLUMNS[:3], POINT_COLUMNS[3:]
    points = {name: found.cells(found.require(name)).to_numpy() for name in texts}
    columns = [found.require(name) for name in numbers]
    for name, column, values in zip(numbers, columns, read_numbers(found, columns), strict=True):
        found.refuse(~(np.isfinite(values) & (values > 0)), column, "is not a positive number")
        points[name] = values
    return ModelFit(table, pd.DataFrame(points))

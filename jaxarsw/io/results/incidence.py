"""The account of who gains and who pays, as a run's folder holds it."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...analysis.incidence import GAIN, MIX, Incidence
from ...city.lines import as_segments
from ...errors import InputError
from ..tables.ids import from_text, read_unique_ids
from ..tables.numbers import read_numbers
from ..tables.read import read_table
from .archive import Stored, damaged


def is_detailed(account: Incidence) -> bool:
    """Whether it has types or a budget, and so says much more than the change in utility."""
    return bool(account.types) or any(account.budget.values())


def read_incidence(folder: Path, summary: Stored, blocks: pd.DataFrame) -> Incidence | None:
    """None for a run without one. The account is the summary's, and `blocks` give the places."""
    if "incidence" not in summary:
        return None
    about, types = summary["incidence"], tuple(summary.get("types", ()))
    try:
        rows = about["account"]
        account = pd.DataFrame([*rows.values()], pd.Index([*rows], name="group"), dtype=float)
        budget = {name: float(amount) for name, amount in about["budget"].items()}
        facts = float(about["dividend"]), types, summary["closure"], bool(about["tipped"])
        is_whole = {"percent", "percent_of_pay"} <= {*account} and "owned_rents" in budget
    except (AttributeError, KeyError, TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise damaged(folder / "summary.json", "incidence is unreadable")
    names = ["residents", GAIN, *(f"{stem}_{name}" for stem in (GAIN, MIX) for name in types)]
    zones = _read_zones(folder / "incidence_blocks.csv", names, blocks.index)
    zones = zones.join(blocks.filter(["name", "x", "y"]))
    return Incidence(account, zones, budget, *facts, as_segments(summary.get("new_lines")))


def _read_zones(path: Path, names: list[str], ids: pd.Index) -> pd.DataFrame:
    table = read_table(path, ("id", *names))
    own = pd.Index(map(from_text, read_unique_ids(table, table.require("id"))), name="id")
    if set(own) != set(ids):
        raise InputError(f"{path} has other blocks than blocks.csv. Repeat the run.")
    # Types are named by the user, so only their exact headings tell them apart.
    columns = [table.header.index(n) if n in table.header else table.require(n) for n in names]
    numbers = read_numbers(table, columns)
    for column, values in zip(columns, numbers, strict=True):
        table.refuse(np.abs(values) > 1e300, column, "is too large to be a result. Repeat the run")
    return pd.DataFrame(numbers.T, own, names).reindex(ids)

"""The table of blocks."""

from typing import Any

import numpy as np

from ..errors import InputError, first_few, notice
from .delimited import read_table
from .ids import read_unique_ids
from .numbers import read_numbers
from .text import FilePath

QUANTITIES = ("floor_price", "workers", "residents", "area")
COORDINATES = ("x", "y")


def read_blocks(path: FilePath) -> dict[str, Any]:
    """The arguments of `City`, all but the travel times."""
    table = read_table(path, ("id", *QUANTITIES, *COORDINATES))
    id_column = table.require("id")
    columns = {name: table.require(name) for name in QUANTITIES}
    if any(table.find(name) is not None for name in COORDINATES):
        columns |= {name: table.require(name) for name in COORDINATES}
    ids = read_unique_ids(table, id_column)
    values = dict(zip(columns, read_numbers(table, list(columns.values())), strict=True))

    def refuse(name: str, bad: np.ndarray, problem: str) -> None:
        table.refuse(bad, columns[name], problem)

    for name in columns:
        refuse(name, np.isinf(values[name]), "is infinite")
    for name in QUANTITIES:
        refuse(name, values[name] < 0, "is negative")
    for name in ("workers", "residents"):
        refuse(name, np.isnan(values[name]), "is a missing count. Write 0 where there are none")
        if not values[name].any():
            raise InputError(f"{table.source}: {name} is zero in every block.")
    occupied = values["workers"] + values["residents"] > 0
    for name, needed, blocks in (
        ("area", True, "every block"),
        ("floor_price", occupied, "a block with workers or residents"),
    ):
        rule = f"but {blocks} needs a positive {name}"
        refuse(name, needed & np.isnan(values[name]), f"is a missing value, {rule}")
        refuse(name, needed & (values[name] == 0), f"is zero, {rule}")

    for name in ("workers", "residents"):
        if none := [ids[at] for at in np.flatnonzero(values[name] == 0)]:
            notice(
                f"{table.source}: no {name} in {len(none):,} of {len(ids):,} blocks "
                f"({first_few(none)}). That stays so in every counterfactual."
            )
    return values | {"ids": ids}

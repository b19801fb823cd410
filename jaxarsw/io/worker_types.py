"""Types of worker as a city file names them, and their people and wages in a city's tables."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, TypeAlias

import numpy as np
from msgspec import Meta, Struct

from ..advice import option
from ..city.inversion.by_type import MOST_TYPES, ROUNDING
from ..city.params import Params
from ..city.parts.types import OWN_PARAMETERS
from ..city.worker_type import WorkerType
from ..errors import InputError, complain, first_few
from .blocks.read import Blocks
from .pairs.commuters import Commuters, read_commuters
from .pairs.matrix import Progress
from .pairs.options import FlowOptions
from .pairs.sources import PairSource
from .params import change_params
from .settings import Line, Number, Text, TomlTable, checked, stated

_TOTALS = ("workers", "residents")
Wages: TypeAlias = Annotated[
    Annotated[float, Meta(gt=0, lt=1e300)] | Line,
    Meta(description="a positive number, or a column of the blocks in quotes"),
]
_Tastes: TypeAlias = Annotated[dict[str, float], Meta(description="a table such as { high = 0.1 }")]


class TypeKeys(Struct, kw_only=True):
    """A type's table. Its `flows` are a column of the city's, by default the one of its name."""

    wages: Wages
    flows: Text | None = None
    workers: Text | None = None
    residents: Text | None = None
    beta: Number | None = None
    epsilon: Number | None = None
    nu: Number | None = None
    taste_for: _Tastes | None = None


Types: TypeAlias = Mapping[str, TypeKeys]


def checked_types(tables: object, source: str = "", above: tuple[str, ...] = ()) -> Types:
    if not isinstance(tables, Mapping) or len(tables) > MOST_TYPES:
        raise InputError(f"{source}types must have a table for each of at most {MOST_TYPES} types.")
    types = {}
    for name, table in tables.items():
        where = f"{source}[types.{name}]"
        types[name] = keys = checked(table, TypeKeys, where, above=above)
        change_params(Params(), stated(keys, OWN_PARAMETERS), where)
    for name, keys in types.items():
        for other in keys.taste_for or ():
            if other not in types:
                raise InputError(
                    f"{source}[types.{name}] has a taste for {other!r}, but the types are "
                    f"{first_few(types, MOST_TYPES)}."
                )
    return types


def check_sources(types: Types, keys: TomlTable, options: FlowOptions) -> None:
    """Refuse what would go unused beside these types, and types whose people are nowhere."""
    for name, value in (("wages", keys.get("wages")), ("flow_options.stayers", options.stayers)):
        if types and value not in (None, "none"):
            raise InputError(
                f"{option(name)} is for all workers, but each type has its own. Leave it out."
            )
    for name, each in types.items():
        totals = stated(each, _TOTALS)
        if "flows" in keys and totals:
            raise InputError(
                f"Type {name} names columns of totals, but the city has flows. Give each type a "
                f"column of the flows, or leave those out with {option('flows', '')}."
            )
        if "flows" not in keys and (each.flows or len(totals) < len(_TOTALS)):
            raise InputError(
                f"Type {name} has no people. Add {option('flows', 'FILE')} with a column for each "
                "type, or name the blocks' columns of its workers and residents in place of flows."
            )


def block_columns(types: Types) -> dict[str, tuple[str]]:
    """The user's column of the blocks for each key such as low.workers."""
    return {
        f"{name}.{key}": (column,)
        for name, each in types.items()
        for key, column in stated(each, (*_TOTALS, "wages")).items()
        if isinstance(column, str)
    }


def flow_reader(
    types: Types,
    source: PairSource,
    options: FlowOptions,
    progress: Progress,
    by_type: dict[str, Commuters],
) -> Callable[..., Commuters]:
    """For `inspect_blocks`. It returns everyone's commuters, and puts each type's in `by_type`."""

    def read(ids: list[str], stayers: None) -> Commuters:
        columns = {name: each.flows or name for name, each in types.items()}
        if len(set(columns.values())) < len(columns):
            raise InputError("Two types have the same column of flows. Give each its own.")
        for name, column in columns.items():
            try:
                own = replace(options, matrix=column)
                by_type[name] = read_commuters(source, ids, own, progress)
            except InputError as error:
                raise InputError(f"Type {name}, from the column {column}: {error}") from None
        first, *others = by_type.values()
        return sum(others, first)

    return read


def worker_types(
    types: Types, blocks: Blocks, flows: Mapping[str, Commuters]
) -> dict[str, WorkerType]:
    """From blocks that were read without a problem."""
    made, people = {}, dict.fromkeys(_TOTALS, np.zeros(len(blocks.ids)))
    for name, each in types.items():
        own = stated(each, ("wages", *OWN_PARAMETERS, "taste_for"))
        if name in flows:
            totals = {key: flows[name].sum(axis=axis) for axis, key in enumerate(_TOTALS)}
            own["flows"] = flows[name]
        else:
            totals = {key: blocks.values[f"{name}.{key}"] for key in _TOTALS}
            own |= totals
        if isinstance(each.wages, str):
            own["wages"] = blocks.values[f"{name}.wages"]
            lacking = (totals["workers"] > 0) & ~(own["wages"] > 0)
            blocks.refuse(f"{name}.wages", lacking, f"is no wage, but type {name} works there")
        people = {key: people[key] + totals[key] for key in _TOTALS}
        made[name] = WorkerType(**own)
    for key, summed in people.items():
        _check_sum(blocks, key, summed, types)
    return made


def _check_sum(blocks: Blocks, key: str, summed: np.ndarray, types: Types) -> None:
    differs = ~np.isclose(summed, blocks.values[key], rtol=ROUNDING, atol=0)
    if differs.any():
        at = differs.argmax()
        complain(
            f"{blocks.origins[key].table.source}: the {key} of the types ({first_few(types)}) do "
            f"not add up to the city's in block {blocks.names(differs)}. They have "
            f"{summed[at]:,.8g}, and it has {blocks.values[key][at]:,.8g}. Add any type that is "
            f"missing, or use the types' sums with {option('columns', {key: ''})}."
        )

"""A city file: the TOML file that names a city's data, and says how to read them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal, TypeAlias

from msgspec import Meta, Struct

from ..city.params import Params
from ..errors import InputError
from .blocks.files import RENAMED, BlockFiles
from .city import TIME_OPTIONS
from .pairs.commuters import flow_options_of
from .pairs.options import FLOW_OPTIONS, NEW_OPTIONS, NewTimes, TimeOptions
from .params import NOTES, change_params
from .settings import (
    File,
    Flag,
    Lines,
    Number,
    Text,
    TomlTable,
    check_format,
    check_names,
    checked,
    headed,
    located,
    read_toml,
    toml_lines,
)
from .travel import Share, TravelKeys, with_paths
from .worker_types import Wages, checked_types

FORMAT = 2
_SECOND_FORMAT = ("types", "traffic", "modes")  # what the first lacked

Files: TypeAlias = Annotated[
    Lines, Meta(description="a path in quotes, with / between folders, or a list of them")
]
_Columns: TypeAlias = Annotated[
    TomlTable, Meta(description='a table such as { floor_price = "rent" }')
]
_FlowWeight: TypeAlias = Annotated[
    Annotated[float, Meta(ge=0, le=1)] | Literal["cv"],
    Meta(description='a number from 0 to 1, or "cv"'),
]


class BlockKeys(Struct, kw_only=True):
    """How to read the blocks of a city, or of a study's period."""

    columns: _Columns | None = None
    sheet: Text | None = None
    layer: Text | None = None
    blanks_as_zero: Flag = False


class CityKeys(BlockKeys, kw_only=True):
    """A city file. It may also hold the fields of `TimeOptions` and of `NewTimes`."""

    format: Number
    blocks: Files | None = None
    minutes: File | None = None
    crs: Text | None = None
    flows: File | None = None
    flow_options: Annotated[TomlTable, headed("[flow_options]")] = {}
    flow_weight: _FlowWeight | None = None
    wages: Wages | None = None
    floor_space: Text | None = None
    parameters: Annotated[TomlTable, headed("[parameters]")] = {}
    types: Annotated[TomlTable, headed("[types.NAME] for each type")] = {}
    traffic: Annotated[TomlTable, headed("[traffic]")] | None = None
    modes: Annotated[TomlTable, headed("[modes.NAME] for each mode")] = {}
    nest: Share | None = None


KEYS = (*CityKeys.__struct_fields__, *TIME_OPTIONS, *NEW_OPTIONS)


def is_city_file(source: object) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml"


def read_city_file(path: Path) -> TomlTable:
    """Its checked keys, with paths from its folder. They need not exist yet: times come later."""
    table = read_toml(path)
    if table.get("format") != 1:
        check_format(table, FORMAT, path, "city files")
    elif table.keys() & _SECOND_FORMAT:
        named = " and ".join(name for name in _SECOND_FORMAT if name in table)
        raise InputError(f"{path} names {named}, so head it format = {FORMAT}.")
    keys = checked(table, CityKeys, str(path), (*TIME_OPTIONS, *NEW_OPTIONS))
    check_names(keys.columns or {}, RENAMED, f"{path}, [columns]", KEYS)
    check_names(keys.flow_options, FLOW_OPTIONS, f"{path}, [flow_options]", KEYS)
    checked_types(keys.types, f"{path}, ", KEYS)
    TravelKeys.of(table, f"{path}, ", KEYS)
    parameters = ("lambda", *Params().names(), *NOTES)
    check_names(keys.parameters, parameters, f"{path}, [parameters]", KEYS)
    change_params(Params(), keys.parameters, f"{path}, [parameters]")
    with located(path):
        BlockFiles.stated(path, table)
        times = TimeOptions(**{key: table[key] for key in TIME_OPTIONS if key in table})
        NewTimes(**{key: table[key] for key in NEW_OPTIONS if key in table})
    with located(f"{path}, [flow_options]"):
        flow_options_of(keys.flow_options, times)
    del table["format"]
    table |= with_paths(table, lambda own: path.parent / own)
    if keys.blocks:
        table["blocks"] = [path.parent / name for name in listed(keys.blocks)]
    return table | {key: path.parent / table[key] for key in ("minutes", "flows") if key in table}


def city_toml(keys: TomlTable, folder: Path, remarks: Sequence[str] = ()) -> bytes:
    """A city file with these keys, to be put in `folder`."""

    def from_folder(path: Path) -> str:
        try:
            return Path(
                os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
            ).as_posix()
        except ValueError:  # on another drive
            return path.resolve().as_posix()

    tables = [from_folder(path) for path in keys.get("blocks", ())]
    paths: TomlTable = {"blocks": tables if len(tables) > 1 else tables[0]} if tables else {}
    paths |= {key: from_folder(keys[key]) for key in ("minutes", "flows") if key in keys}
    paths |= with_paths(keys, from_folder)
    lines = toml_lines({"format": FORMAT} | paths | {k: keys[k] for k in keys if k not in paths})
    return "\n".join([*(f"# {remark}" for remark in remarks), *lines, ""]).encode()


def listed(names: str | list[str] | None) -> list[str]:
    """The value of a key that takes one name or several."""
    return [names] if isinstance(names, str) else list(names or ())

"""A city file: the TOML file that names a city's data, and says how to read them."""

from pathlib import Path
from typing import Any

from ..city.params import Params
from .blocks.files import COLUMNS, BlockFiles
from .city import CITY_KEYS, TIME_OPTIONS
from .pairs.commuters import flow_options_of
from .pairs.options import FLOW_OPTIONS, NEW_OPTIONS, NewTimes, TimeOptions
from .params import NOTES, change_params, read_toml
from .toml_keys import NUMBER, ONE_VALUE, PATH, TEXT, Kind, check_format, check_keys, is_a, located

FORMAT = 1

KEYS: dict[str, Kind] = {
    "format": NUMBER,
    **CITY_KEYS,
    **dict.fromkeys(NEW_OPTIONS, ONE_VALUE),
    "crs": TEXT,
    "flows": PATH,
    "flow_options": (is_a(dict), "a table headed [flow_options]"),
    "flow_weight": (
        lambda value: value == "cv" or (is_a(int, float)(value) and 0 <= value <= 1),
        'a number from 0 to 1, or "cv"',
    ),
    "wages": TEXT,
    "floor_space": TEXT,
    "parameters": (is_a(dict), "a table headed [parameters]"),
}
_NAMES = is_a(str, list), "the name of a column, in quotes"


def is_city_file(source: Any) -> bool:
    return isinstance(source, str | Path) and Path(source).suffix.lower() == ".toml"


def read_city_file(path: Path) -> dict[str, Any]:
    """Its checked keys, with paths from its folder. They need not exist yet: times come later."""
    stated = read_toml(path)
    check_format(stated, FORMAT, path, "city files")
    check_keys(stated, str(path), KEYS)
    del stated["format"]
    tables = {
        "columns": dict.fromkeys(COLUMNS, _NAMES),
        "flow_options": dict.fromkeys(FLOW_OPTIONS, ONE_VALUE),
        "parameters": dict.fromkeys(("lambda", *Params().names()), ONE_VALUE) | NOTES,
    }
    for name, kinds in tables.items():
        check_keys(stated.get(name, {}), f"{path}, [{name}]", kinds, above=KEYS)
    change_params(Params(), stated.get("parameters", {}), f"{path}, [parameters]")
    with located(path):
        BlockFiles.stated(path, stated)
        times = TimeOptions(**{key: stated[key] for key in TIME_OPTIONS if key in stated})
        NewTimes(**{key: stated[key] for key in NEW_OPTIONS if key in stated})
    with located(f"{path}, [flow_options]"):
        flow_options_of(stated.get("flow_options"), times)
    if blocks := stated.get("blocks"):
        names = blocks if isinstance(blocks, list) else [blocks]
        stated["blocks"] = [path.parent / name for name in names]
    return stated | {
        key: path.parent / stated[key] for key in ("minutes", "flows") if key in stated
    }

"""The options that say how to read a city, and the city file that may state them instead."""

import contextlib
import copy
import functools
import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

from typer import Context, Option
from typer.models import ArgumentInfo

import jaxarsw as arsw

from ..errors import InputError, first_few
from .options import REQUIRED, Command, Given, Options, option, with_options

if TYPE_CHECKING:
    from ..io.observed import CitySources
    from ..io.pairs.options import TimeOptions
    from ..io.settings import TomlTable


def _flag(name: str, help: str) -> tuple[object, bool]:
    return Annotated[bool, Option(f"--{name}/--no-{name}", help=help, show_default=False)], False


_BLOCKS: Options = {
    "join": option(list[Path], "FILE", "More columns of the blocks, by id. May be repeated."),
    "column": option(
        list[str], "NAME=YOURS", "Your name for a column, as in floor_price=rent. May be repeated."
    ),
    "sheet": option(str, "NAME", "The sheet of BLOCKS, or its table in a MATLAB file."),
    "layer": option(str, "NAME", "The layer of BLOCKS."),
    "blanks_as_zero": _flag("blanks-as-zero", "Read blank counts of workers or residents as 0."),
}
_TIMES: Options = {
    "unit": option(str, "NAME", "The times' unit: seconds, minutes, hours or hundredths."),
    "round_trip": _flag("round-trip", "The times are there and back, and are halved."),
    "workplaces_in_rows": _flag("workplaces-in-rows", "The matrix has homes in its columns."),
    "matrix": option(str, "NAME", "The column, variable or sheet that holds the times."),
    "ids": option(str, "NAME", "What holds the times' ids: one name, or two as in home,work."),
    "unreachable": option(str, "NUMBER|none", "The code for no connection."),
    "symmetric": _flag("symmetric", "A pair with no time takes that of the way back."),
    "max_moved": option(float, "METRES", "How far a router may move a point, by default 500."),
}
_NEW_TIMES: Options = {
    "new_absent": option(str, "unchanged|unreachable", "What a pair with no new time is."),
    "new_within_zone": option(
        str, "unchanged|given", "Keep the old times within zones, or use the new ones."
    ),
    "new_unit": option(str, "NAME", "The new times' unit, if it is not that of the old."),
    "new_round_trip": _flag("new-round-trip", "Whether the new times are there and back."),
    "new_workplaces_in_rows": _flag(
        "new-workplaces-in-rows", "Whether the new matrix has homes in its columns."
    ),
}
_ZONES: Options = {
    "within_zone": option(
        str, "given|area", "Keep each zone's time to itself, or set it by area.", "given"
    )
}
_TURNED = Option(
    "--flow-workplaces-in-rows/--flow-homes-in-rows",
    help="What the rows of a matrix of commuters are. By default, the same as for the times.",
    show_default=False,
)
FLOWS: Options = {
    "flow_matrix": option(str, "NAME", "The column, variable or sheet that holds the commuters."),
    "flow_ids": option(str, "NAME", "What holds the commuters' ids, as in home,work."),
    "flow_workplaces_in_rows": (Annotated[bool | None, _TURNED], None),
    "flow_unreachable": option(float, "NUMBER", "The commuters' code for no connection."),
    "flow_drop_outside": _flag("flow-drop-outside", "Leave out places that are not blocks."),
    "flow_add_up": _flag("flow-add-up", "Add up the rows of a pair, as for several groups."),
    "flow_blanks_as_zero": _flag("flow-blanks-as-zero", "Read an empty flow or a dash as 0."),
    "flow_stayers": option(
        str,
        "COLUMN|N%|none",
        "Those who work where they live, if the flows lack them: a column, or a share of "
        "those who leave.",
    ),
    "flow_without_aux": _flag("flow-without-aux", "Accept LODES in which nobody changes state."),
}
_OBSERVED: Options = {
    "wages": option(
        str,
        "COLUMN|NUMBER",
        "Match the wages, by workplace, in this column of BLOCKS, or one wage for all.",
    ),
    "flows": option(
        str, "FILE", "Match these commuters: from_id, to_id, commuters, or a matrix by home."
    ),
    "flow_weight": option(
        str,
        "NUMBER|cv",
        "The weight of observed against fitted commuters, from 0 to 1. The default is cv.",
    ),
    "type": option(
        list[str],
        "NAME=WAGES",
        "A type of worker: its column of --flows, and its wage or a column of BLOCKS. May be "
        "repeated. --set NAME.beta=0.6 gives it a parameter of its own.",
    ),
    "trips": option(Path, "FILE", "The vehicles in one hour between zones, on roads that fill up."),
    "driving_share": option(
        float, "SHARE", "The share of the trips, or else of commuters, that drives in that hour."
    ),
}
_COMPARED: Options = {
    "floor_space": option(str, "COLUMN", "Compare the model's floor space with this column.")
}


@dataclass(frozen=True)
class Reading:
    """What the city file states, if there is one, changed by the options that were typed."""

    sources: "CitySources"
    city_file: Path | None = None

    @property
    def times(self) -> "TimeOptions":
        return self.sources.times

    @property
    def id_names(self) -> tuple[str, ...]:
        return self.sources.files.columns.get("id", ()) if "blocks" in self.sources.keys else ()

    @property
    def inputs(self) -> dict[str, Path | None]:
        joined = self.sources.keys.get("blocks", ())[1:]
        files = {f"join_{at}": path for at, path in enumerate(joined, 1)}
        return {"city": self.city_file} | files | self.sources.travel.inputs

    def of(self, blocks: Path, **changes: object) -> "CitySources":
        """With this table first: a command's BLOCKS, or those of another date."""
        joined = self.sources.keys.get("blocks", ())[1:]
        return self.sources.changed({"blocks": [blocks, *joined], **changes})

    def refuse_types(self, who: str) -> None:
        if self.sources.types:
            raise InputError(
                f"{who} has one type of worker, but {self.city_file} names "
                f"{first_few(self.sources.types)}. Give it a city without [types]."
            )

    def refuse_travel(self, who: str) -> None:
        what = " and ".join(key for key in ("traffic", "modes") if self.sources.keys.get(key))
        if what:
            raise InputError(
                f"{who} takes travel times as given, but {self.city_file or 'the city'} has "
                f"{what}. Give it a city with minutes alone."
            )

    def summary(self) -> dict[str, object]:
        """The options in use, as a city file would state them."""
        from ..io.travel import with_paths

        apart, keys = ("blocks", "minutes", "flows", "parameters"), self.sources.keys
        return {key: value for key, value in keys.items() if key not in apart} | with_paths(
            keys, str
        )


def _columns(settings: list[str]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for setting in settings:
        name, equals, yours = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--column {setting}: write two names, as in floor_price=rent.")
        columns.setdefault(name, []).append(yours)
    return columns


def _weight(text: str) -> float | str:
    if text.casefold() == "cv":
        return "cv"
    with contextlib.suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise InputError(f"--flow-weight {text}: give a number from 0 to 1, or cv.")


def _typed_keys(given: Given) -> "TomlTable":
    """The options that were typed, as the keys of a city file."""
    from ..io.city_file import KEYS
    from ..io.pairs.options import FLOW_OPTIONS

    source = given["context"].get_parameter_source
    typed = {k: v for k, v in given.items() if k != "context" and source(k).name == "COMMANDLINE"}
    keys = {name: value for name, value in typed.items() if name in KEYS}
    if "column" in typed:
        keys["columns"] = _columns(typed["column"])
    if "unreachable" in typed:
        with contextlib.suppress(ValueError):  # a word is checked with the other options
            keys["unreachable"] = float(typed["unreachable"])
    if "flow_weight" in typed:
        keys["flow_weight"] = _weight(typed["flow_weight"])
    own = {name: typed[f"flow_{name}"] for name in FLOW_OPTIONS if f"flow_{name}" in typed}
    if own:
        keys["flow_options"] = own
    if keys.get("flows"):
        keys["flows"] = Path(keys["flows"])
    elif "flows" in keys:  # --flows "" leaves out those of the city file
        keys = {"flow_weight": None, "flow_options": None} | keys
    return keys


def _with_typed_types(sources: "CitySources", given: Given) -> "CitySources":
    """With --type, and with the settings such as low.beta=0.6, which it takes out of --set."""
    from ..io.params import parse_value

    for text in given["type"] or ():
        name, _, wages = (part.strip() for part in text.rpartition("="))
        if text and not (name and wages):
            raise InputError(
                f"--type {text}: write a column of the flows and its wage, as in low=9000."
            )
        types = {name: {"wages": parse_value(wages)}} if text else None
        sources = _retyped(sources, types, f"--type {text}")
    own = [text for text in given["settings"] or () if "." in text.partition("=")[0]]
    given["settings"] = [text for text in given["settings"] or () if text not in own]
    for text in own:
        path, _, written = (part.strip() for part in text.partition("="))
        path, has_taste, other = path.partition(".taste_for.")
        name, _, key = (path, "", "taste_for") if has_taste else path.rpartition(".")
        if name not in sources.types:
            known = f"The types are {first_few(sources.types, 12)}." if sources.types else ""
            raise InputError(f"--set {text}: there is no type {name!r}. {known or 'Add --type.'}")
        value = {other: parse_value(written)} if has_taste else parse_value(written)
        sources = _retyped(sources, {name: {key: value}}, f"--set {text}")
    return sources


def _retyped(sources: "CitySources", types: "TomlTable | None", typed: str) -> "CitySources":
    from ..io.worker_types import checked_types

    sources = sources.changed({"types": types})
    checked_types(sources.keys.get("types", {}), f"{typed}: ")
    return sources


def _with_typed_traffic(sources: "CitySources", given: Given) -> "CitySources":
    """With --trips and --driving-share. A command that takes --roads adds those itself."""
    typed = {name: given[name] for name in ("trips", "driving_share") if given[name] is not None}
    if given.get("free_flow") and (typed or "traffic" in sources.keys):
        raise InputError(
            "--free-flow is for roads without traffic. Leave it out, or else leave out --trips, "
            "--driving-share and the city's [traffic]."
        )
    if not (typed or "traffic" in sources.keys):
        return sources
    if not ("traffic" in sources.keys or given.get("roads")):
        raise InputError(
            "--trips and --driving-share are for roads. Name those in a city file, under [traffic]"
            + (", or with --roads." if "roads" in given else ".")
        )
    return sources.changed({"traffic": typed})


def _with_one_wage(sources: "CitySources") -> "CitySources":
    """A number in --wages is everyone's wage, unless the blocks have a column of that name."""
    from ..io.params import parse_value

    text = sources.keys["wages"]
    if isinstance(parse_value(text), str):
        return sources
    files = sources.files if "blocks" in sources.keys else None
    tables = [files.table(at, ("id", text)) for at in range(len(files.sources))] if files else []
    is_column = any(table.find(text) is not None for table in tables)
    return sources if is_column else sources.changed({"wages": parse_value(text)})


def _reading(first: str, given: Given) -> Reading:
    """It also puts the file that a city file names in place of the command's `first` argument."""
    from ..io.city_file import is_city_file, read_city_file
    from ..io.observed import CitySources

    keys = _typed_keys(given)
    city_file = keys.pop(first) if is_city_file(given[first]) else None
    stated = read_city_file(city_file) if city_file else {}
    if "blocks" in keys and keys["blocks"] == keys.get("flows"):
        del keys["blocks"]  # the commuters alone are the city
    tables = [keys["blocks"]] if "blocks" in keys else stated.get("blocks", [])
    if given.get("join") and not tables:
        raise InputError("--join adds to a table of blocks. Give that file as the blocks instead.")
    keys["blocks"] = [*tables, *(given.get("join") or ())] or None
    if "sheet" in keys or "layer" in keys:
        keys = {"sheet": None, "layer": None} | keys
    sources = CitySources(stated).changed(keys)
    if "type" in given:
        sources = _with_typed_traffic(_with_typed_types(sources, given), given)
    if keys.get("wages"):
        sources = _with_one_wage(sources)
    if city_file and first in sources.keys:
        given[first] = tables[0] if first == "blocks" else sources.keys[first]
    elif city_file and "flows" not in given.keys() & sources.keys:
        raise InputError(f'{city_file} names no {first}. Add them, as in {first} = "{first}.csv".')
    if "crs" in given:
        given["crs"] = sources.keys.get("crs")
    return Reading(sources, city_file)


def _supply_minutes(context: Context, value: Path) -> Path:
    """A city file stands for MINUTES too, unless they follow it. It may have none of its own."""
    if Path(value).suffix.lower() == ".toml":
        from ..io.city_file import read_city_file

        arsw.setup()  # the file may hold parameters
        stated = read_city_file(Path(value))
        if stated.keys() & {"minutes", "traffic", "modes"}:
            context.default_map = {"minutes": stated.get("minutes", value)}
    return value


def _reads(options: Options, command: Command) -> Command:
    own = inspect.signature(command).parameters
    first = next(iter(own))
    argument = copy.copy(get_args(own[first].annotation)[1])
    argument.help += " Or a city file, CITY.toml."
    if "minutes" in own and isinstance(get_args(own["minutes"].annotation)[1], ArgumentInfo):
        argument.callback = _supply_minutes
    options = options | (_NEW_TIMES if "new_minutes" in own else {})
    both = {first: (Annotated[Path, argument], REQUIRED), "context": (Context, REQUIRED)}
    return with_options(command, "reading", both | options, functools.partial(_reading, first))


reads_blocks = functools.partial(_reads, _BLOCKS)
reads_city = functools.partial(_reads, _BLOCKS | _TIMES | _ZONES)
reads_flows = functools.partial(_reads, _TIMES | FLOWS)
reads_observed = functools.partial(_reads, _OBSERVED | _BLOCKS | _TIMES | _ZONES | FLOWS)
reads_compared = functools.partial(
    _reads, _OBSERVED | _COMPARED | _BLOCKS | _TIMES | _ZONES | FLOWS
)

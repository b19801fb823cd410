"""Results that are stored field by field: those of land use, trade and migration, among others.

A file names a class only by its key in these tables, so it can make nothing else. Keys and the
names of fields are part of the format. A field that is added needs a default, for earlier files.
"""

import dataclasses
from typing import Any

from ... import landuse, migration, trade
from ...city.params import Params
from ...errors import InputError
from ...model_2010.least_change import LeastChange
from .checks import Unknown, parameters, refuse_unknown
from .tagged import decode, encode

RESULTS: dict[str, Any] = {
    "landuse.solution": landuse.Solution,
    "landuse.values": landuse.Values,
    "landuse.estimate": landuse.Estimate,
    "trade.equilibrium": trade.Equilibrium,
    "trade.change": trade.Change,
    "trade.gravity": trade.Gravity,
    "trade.calibration": trade.Calibration,
    "trade.convergence": trade.Convergence,
    "migration.economy": migration.Economy,
    "migration.equilibrium": migration.Equilibrium,
    "migration.opening": migration.Opening,
    "migration.fit": migration.Fit,
    "model_2010.estimate": LeastChange,
}
_CLASSES = RESULTS | {
    "landuse.economy": landuse.Economy,
    "landuse.params": landuse.Params,
    "trade.economy": trade.Economy,
    "trade.flows": trade.Flows,
    "trade.sectors": trade.Sectors,
    "migration.params": migration.Params,
}
_KEYS = {kind: key for key, kind in _CLASSES.items()}


def is_record(result: Any) -> bool:
    return type(result) in RESULTS.values()


def to_content(result: Any) -> dict[str, Any]:
    return {"kind": _KEYS[type(result)], "result": _fields(result)}


def from_content(content: dict[str, Any]) -> Any:
    if content["result"]["type"] != content["kind"]:
        raise ValueError(f"it does not hold a {content['kind']}")
    result = _record(content["result"])
    result.to_frame(), result.summary()  # arrays that do not fit together fail here, not later
    return result


def _names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, Params):
        return {"type": "params", "fields": record.to_dict()}
    if type(record) not in _KEYS:
        raise InputError(f"This result holds a {type(record).__name__}, which cannot be saved.")
    fields = {name: encode(getattr(record, name), _fields) for name in _names(record)}
    return {"type": _KEYS[type(record)], "fields": fields}


def _record(stored: dict[str, Any]) -> Any:
    refuse_unknown(stored, ("type", "fields"))
    if stored["type"] == "params":
        return parameters(stored["fields"])
    if (kind := _CLASSES.get(stored["type"])) is None:
        raise Unknown(f"a value of the type {stored['type']!r}")
    refuse_unknown(stored["fields"], _names(kind))
    return kind(**{name: decode(value, _record) for name, value in stored["fields"].items()})

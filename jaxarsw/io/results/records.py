"""Results that are stored field by field: all but the city models' own and the GMM estimate.

A file names a class only by its key in these tables, so it can make nothing else. Keys and the
names of fields are part of the format. A field that is added needs a default, for earlier files.
"""

import dataclasses
from typing import Any

import pandas as pd

from ... import landuse, migration, trade
from ...analysis.appraisal.design import LineDesign
from ...analysis.appraisal.results import Appraisal
from ...analysis.decomposition import Decomposition
from ...analysis.fit import ModelFit
from ...analysis.scenarios import Scenarios
from ...analysis.stability import Found, Stability
from ...city.params import Params
from ...city.results import Counterfactual
from ...errors import InputError
from ...estimation.gravity.districts import DistrictGravity
from ...estimation.gravity.regression import Gravity
from ...estimation.montecarlo.results import MonteCarlo
from ...estimation.prices import BlockPrices
from ...estimation.reduced_form import TreatmentEffects
from ...model_2010.least_change import LeastChange
from ...transport.modes import ModeSplit
from ...transport.results import TravelTimes
from . import city as stored_city
from .archive import FORMAT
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
    "gravity": Gravity,
    "district_gravity": DistrictGravity,
    "treatment_effects": TreatmentEffects,
    "block_prices": BlockPrices,
    "monte_carlo": MonteCarlo,
    "decomposition": Decomposition,
    "scenarios": Scenarios,
    "appraisal": Appraisal,
    "line_design": LineDesign,
    "stability": Stability,
    "model_fit": ModelFit,
    "travel_times": TravelTimes,
}
_CLASSES = RESULTS | {
    "landuse.economy": landuse.Economy,
    "landuse.params": landuse.Params,
    "landuse.price_fit": landuse.PriceFit,
    "trade.economy": trade.Economy,
    "trade.flows": trade.Flows,
    "trade.sectors": trade.Sectors,
    "migration.params": migration.Params,
    "stability.found": Found,
    "mode_split": ModeSplit,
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
    # Arrays that do not fit together fail here, and not later.
    result.summary()
    if not isinstance(result, TravelTimes):  # whose table has a row for every pair
        result.to_frame()
    elif result.minutes.shape != (len(pd.CategoricalDtype(result.ids).categories),) * 2:
        raise ValueError("the travel times do not fit the ids")
    return result


def _names(kind: Any) -> dict[str, str]:
    """The name of each field, by its name in a file, which has no leading underscore."""
    saved = (field for field in dataclasses.fields(kind) if field.metadata.get("saved", True))
    return {field.name.lstrip("_"): field.name for field in saved}


def _fields(record: Any) -> dict[str, Any]:
    if isinstance(record, Params):
        return {"type": "params", "fields": record.to_dict()}
    if isinstance(record, Counterfactual):
        return {"type": "city", "fields": {"format": FORMAT} | stored_city.to_content(record)}
    if type(record) not in _KEYS:
        raise InputError(f"This result holds a {type(record).__name__}, which cannot be saved.")
    fields = {key: encode(getattr(record, name), _fields) for key, name in _names(record).items()}
    return {"type": _KEYS[type(record)], "fields": fields}


def _record(stored: dict[str, Any]) -> Any:
    refuse_unknown(stored, ("type", "fields"))
    if stored["type"] == "params":
        return parameters(stored["fields"])
    if stored["type"] == "city":
        return stored_city.from_content(stored["fields"])
    if (kind := _CLASSES.get(stored["type"])) is None:
        raise Unknown(f"a value of the type {stored['type']!r}")
    refuse_unknown(stored["fields"], names := _names(kind))
    return kind(**{names[key]: decode(value, _record) for key, value in stored["fields"].items()})

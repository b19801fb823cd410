"""Save results, and load them again."""

import dataclasses
from collections.abc import Callable
from typing import Any

import pandas as pd

from ... import landuse, migration, trade
from ..._version import __version__
from ...analysis.appraisal.design import LineDesign
from ...analysis.appraisal.results import Appraisal
from ...analysis.best_policy import BestPolicy
from ...analysis.decomposition import Decomposition
from ...analysis.fit import ModelFit
from ...analysis.incidence import Incidence
from ...analysis.scenarios import Scenarios
from ...analysis.stability import Found, Stability
from ...city.params import Params
from ...city.results import Counterfactual, Equilibrium
from ...errors import InputError
from ...estimation.gmm.results import Estimate
from ...estimation.gravity.districts import DistrictGravity
from ...estimation.gravity.regression import Gravity
from ...estimation.montecarlo.results import MonteCarlo
from ...estimation.prices import BlockPrices
from ...estimation.reduced_form import TreatmentEffects
from ...model_2010.least_change import LeastChange
from ...model_2010.results import Equilibrium2010
from ...result import Result
from ...transport.modes import ModeSplit
from ...transport.results import TravelTimes
from ...transport.traffic.results import Traffic
from ..tables.text import FilePath
from . import city as stored_city
from . import estimate as stored_estimate
from .archive import (
    FORMAT,
    Stored,
    Unknown,
    damaged,
    newer,
    parameters,
    read_archive,
    refuse_unknown,
    stored_parameters,
    write_archive,
)
from .finished import check_finished
from .tagged import decode, encode
from .traffic import read_traffic, stored_traffic

# These results are stored field by field. A file names a class only by its key here, so it can
# make nothing else. Keys and the names of fields are part of the format, and a field that is added
# needs a default, for earlier files.
RESULTS: dict[str, type] = {
    "landuse.solution": landuse.Solution,
    "landuse.values": landuse.Values,
    "landuse.estimate": landuse.Estimate,
    "trade.equilibrium": trade.Equilibrium,
    "trade.change": trade.Change,
    "trade.gravity": trade.Gravity,
    "trade.calibration": trade.Calibration,
    "trade.convergence": trade.Convergence,
    "migration.economy": migration.RegionalEconomy,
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
    "incidence": Incidence,
    "best_policy": BestPolicy,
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


def save(result: Result, path: FilePath) -> None:
    """Write a whole result as a zip of JSON and .npy files, which `load` reads.

    Args:
        result: A result of any model, estimator or analysis.
        path: The file to write. An earlier one is replaced only once the new one is whole.

    Raises:
        InputError: If this is not one result, or the file cannot be written.
        ConvergenceError: If the result did not converge.

    Examples:
        >>> import jaxarsw as arsw
        >>> arsw.save(arsw.invert(arsw.synthetic_city(40)), "base.zip")
        >>> arsw.load("base.zip").size
        40
    """
    if isinstance(result, Equilibrium | Equilibrium2010):
        to_content: Callable[..., Stored] = stored_city.to_content
    elif isinstance(result, Estimate):
        to_content = stored_estimate.to_content
    elif type(result) in (*RESULTS.values(), Traffic):
        to_content = _record_to_content
    else:
        raise InputError(
            "save(result, path) takes one result of a model, an estimator or an analysis, "
            f"not a {type(result).__name__}."
        )
    check_finished(result)
    write_archive(path, {"jaxarsw": __version__} | to_content(result))


def load(path: FilePath) -> Result:
    """Read a result that `save` wrote, in this or any earlier version. Nothing in the file is run.

    Args:
        path: The saved file.

    Returns:
        The result, of the class that was saved and with the same numbers to the last bit.

    Raises:
        InputError: If the file is missing, damaged, or from a newer version.
    """
    return _from_content(read_archive(path), path)


def load_without_minutes(path: FilePath) -> tuple[Result, str]:
    """A result and its kind. An inversion comes as an equilibrium, so its matrix stays unread."""
    content = read_archive(path, skip="city")
    kind = str(content.get("kind"))
    if kind in stored_city.KINDS:
        content["kind"] = kind.replace("inversion", "equilibrium")
    return _from_content(content, path), kind


def _from_content(content: Stored, path: FilePath) -> Result:
    try:
        kind = content["kind"]
        if kind == "estimate":
            result = stored_estimate.from_content(content)
        elif kind in (*RESULTS, "traffic"):
            result = _record_from_content(content)
        elif kind in stored_city.KINDS:
            return stored_city.from_content(content)
        else:
            raise Unknown(f"a result of the kind {kind!r}")
        repr(result)  # so that a value of the wrong kind fails here, and not when it is printed
        return result
    except Unknown as error:
        raise newer(path, str(error)) from None
    except KeyError as error:
        raise damaged(path, f"{error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, IndexError) as error:
        raise damaged(path, error) from None


def _record_to_content(result: Result) -> Stored:
    stored = _fields(result)
    return {"kind": stored["type"], "result": stored}


def _record_from_content(content: Stored) -> Any:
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


def _fields(record: object) -> Stored:
    if isinstance(record, Params):
        return {"type": "params", "fields": stored_parameters(record)}
    if isinstance(record, Counterfactual):
        return {"type": "city", "fields": {"format": FORMAT} | stored_city.to_content(record)}
    if isinstance(record, Traffic):
        return {"type": "traffic", "fields": stored_traffic(record)}
    if type(record) not in _KEYS:
        raise InputError(f"This result holds a {type(record).__name__}, which cannot be saved.")
    fields = {key: encode(getattr(record, name), _fields) for key, name in _names(record).items()}
    return {"type": _KEYS[type(record)], "fields": fields}


def _record(stored: Stored) -> Any:
    refuse_unknown(stored, ("type", "fields"))
    if stored["type"] == "params":
        return parameters(stored["fields"])
    if stored["type"] == "city":
        return stored_city.from_content(stored["fields"])
    if stored["type"] == "traffic":
        return read_traffic(stored["fields"])
    kind = _CLASSES.get(stored["type"])
    if kind is None:
        raise Unknown(f"a value of the type {stored['type']!r}")
    names = _names(kind)
    refuse_unknown(stored["fields"], names)
    return kind(**{names[key]: decode(value, _record) for key, value in stored["fields"].items()})

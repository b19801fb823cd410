"""The parameters and their covariance, from the summary that `jaxarsw estimate` writes."""

import json

import numpy as np
import pandas as pd

from ...analysis.uncertainty import warn_of_doubts
from ...city.params import FITTED, Params
from ...errors import InputError
from ..params import change_params, notes_of
from ..tables.text import FilePath, read_utf8
from .encode import FORMAT

_FIX = "Give the summary.json that `jaxarsw estimate` wrote."


def read_estimate(path: FilePath) -> tuple[Params, pd.DataFrame]:
    text = read_utf8(path)
    try:
        summary = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. {_FIX}") from None
    for name, kind in (("format", int), ("free", list), ("covariance", list), ("parameters", dict)):
        if not isinstance(summary, dict) or not isinstance(summary.get(name), kind):
            raise InputError(f"{path} is not an estimate: {name} is missing or damaged. {_FIX}")
    if not 1 <= summary["format"] <= FORMAT:
        raise InputError(
            f"{path} has format {summary['format']}, but this version of jaxarsw reads {FORMAT}. "
            "Use the version that wrote it, or estimate again."
        )
    if summary.get("converged") is not True:
        raise InputError(f"{path} does not say that the estimate converged. {_FIX}")
    free, flags = summary["free"], summary.get("flags", {})
    origins = summary.get("parameter_origins", {})  # which earlier releases lack
    if not isinstance(origins, dict) or not isinstance(flags, dict):
        raise InputError(
            f"{path} is not an estimate: parameter_origins or flags is damaged. {_FIX}"
        )
    notes = notes_of(origins | dict.fromkeys(map(str, free), FITTED), flags)
    params = change_params(Params.borrowed(), summary["parameters"] | notes, str(path))
    absent = [name for name in free if str(name) not in summary["parameters"]]
    if absent:
        raise InputError(f"{path}: {absent[0]!r} is free, but not among the parameters. {_FIX}")
    try:
        matrix = np.array(summary["covariance"], dtype=float).reshape(len(free), len(free))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: covariance must be {len(free)} rows of {len(free)} numbers. {_FIX}"
        ) from None
    warn_of_doubts(str(summary.get("procedure", "paper")), flags)
    return params, pd.DataFrame(matrix, free, free)

"""The parameters and their covariance, from the summary that `jaxarsw estimate` writes."""

import json
from typing import Any

import numpy as np
import pandas as pd

from ...analysis.uncertainty import warn_of_doubts
from ...city.params import Params
from ...errors import InputError
from ..params import change_params
from ..tables.text import FilePath, read_utf8
from .encode import FORMAT

_FIX = "Give the summary.json that `jaxarsw estimate` wrote."


def read_estimate(path: FilePath) -> tuple[Params, pd.DataFrame]:
    summary = _read_json(path)
    for name, kind in (("format", int), ("free", list), ("covariance", list), ("parameters", dict)):
        if not isinstance(summary.get(name), kind):
            raise InputError(f"{path} is not an estimate: {name} is missing or damaged. {_FIX}")
    if summary["format"] != FORMAT:
        raise InputError(
            f"{path} has format {summary['format']}, but this version of jaxarsw reads {FORMAT}. "
            "Use the version that wrote it, or estimate again."
        )
    if summary.get("converged") is not True:
        raise InputError(f"{path} does not say that the estimate converged. {_FIX}")
    params, free = change_params(Params(), summary["parameters"], str(path)), summary["free"]
    if absent := [name for name in free if str(name) not in summary["parameters"]]:
        raise InputError(f"{path}: {absent[0]!r} is free, but not among the parameters. {_FIX}")
    try:
        matrix = np.array(summary["covariance"], dtype=float).reshape(len(free), len(free))
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: covariance must be {len(free)} rows of {len(free)} numbers. {_FIX}"
        ) from None
    flags = summary.get("flags")
    warn_of_doubts(str(summary.get("procedure", "paper")), flags if isinstance(flags, dict) else ())
    return params, pd.DataFrame(matrix, free, free)


def _read_json(path: FilePath) -> dict[str, Any]:
    text = read_utf8(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. {_FIX}") from None
    return content if isinstance(content, dict) else {}

"""The table of an estimate's tests of named restrictions."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ...city.estimable import IN_LOGS
from ...city.params import Params
from ...errors import ConvergenceError, InputError, notice
from .results import Estimate

# Each parameter equals a number, or another parameter.
Equalities: TypeAlias = Mapping[str, float | str]
_COLUMNS = ["restriction", "test", "statistic", "degrees_of_freedom", "p_value"]


def table_of_tests(fit: Estimate, restrictions: Mapping[str, Equalities]) -> pd.DataFrame:
    """A test that cannot be made draws a notice and stays empty, so that the estimate is kept."""
    rows: list[tuple[str, str, float, float, float]] = []
    for name, values in restrictions.items():
        numbers = {key: value for key, value in values.items() if not isinstance(value, str)}
        are_numbers = len(numbers) == len(values)
        restriction = numbers if are_numbers else _gaps(values)
        tests = {
            "Wald": partial(fit.wald_test, restriction),
            "distance": partial(fit.distance_test, restriction),
        }
        if are_numbers:
            tests["Anderson-Rubin"] = partial(fit.robust_test, numbers)
        for kind, test in tests.items():
            try:
                rows.append((name, kind, *test()))
            except (InputError, ConvergenceError) as error:
                notice(f"The restriction {name} has no {kind} test. {error}")
                rows.append((name, kind, math.nan, math.nan, math.nan))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _gaps(values: Equalities) -> Callable[[Params], np.ndarray]:
    """Positive parameters are compared in logs, as their intervals are made."""

    def gap(params: Params, name: str, value: float | str) -> float:
        own = float(getattr(params, name))
        other = float(getattr(params, value) if isinstance(value, str) else value)
        in_logs = name in IN_LOGS and (value in IN_LOGS or not isinstance(value, str))
        return math.log(own / other) if in_logs else own - other

    return lambda params: np.array([gap(params, *pair) for pair in values.items()])

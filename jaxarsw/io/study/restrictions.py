"""The restrictions that a study names, and the table of their tests."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ...city.estimable import IN_LOGS, estimable_name
from ...city.params import Params
from ...errors import ConvergenceError, InputError, notice
from ...estimation.gmm.results import Estimate
from ..toml_keys import check_keys, located
from .keys import ESTIMABLE, RESTRICTED

# A parameter equals a number, or another parameter.
Restriction = dict[str, Any]
_COLUMNS = ["restriction", "test", "statistic", "degrees_of_freedom", "p_value"]


def checked_restriction(table: Any, free: list[str] | None, where: str) -> Restriction:
    if not isinstance(table, dict):
        raise InputError(f"{where} is not a table. Head each test [restrictions.NAME].")
    check_keys(table, where, dict.fromkeys([*ESTIMABLE, *{"lambda_"} & set(table)], RESTRICTED))
    if not table:
        raise InputError(f'{where} is empty. Add a line such as lambda = 0 or delta = "rho".')
    with located(where):
        allowed = None if free is None else [estimable_name(name, "free") for name in free]

        def parameter(name: str) -> str:
            if allowed is not None and estimable_name(name, "it") not in allowed:
                raise InputError(f"{name} is not free, so it cannot be tested. Add it to free.")
            return estimable_name(name, "it")

        for name, value in table.items():
            if value == name:
                raise InputError(f"{name} is set equal to itself. Name another parameter.")
            if name in IN_LOGS and not isinstance(value, str) and value <= 0:
                raise InputError(f"{name} is {value}, but must be positive.")
        return {
            parameter(name): parameter(value) if isinstance(value, str) else value
            for name, value in table.items()
        }


def table_of_tests(fit: Estimate, restrictions: Mapping[str, Restriction]) -> pd.DataFrame:
    """A test that cannot be made draws a notice and stays empty, so that the estimate is kept."""
    rows = []
    for name, values in restrictions.items():
        tests: dict[str, Any] = {"Wald": fit.wald_test, "distance": fit.distance_test}
        if are_numbers := not any(isinstance(value, str) for value in values.values()):
            tests["Anderson-Rubin"] = fit.robust_test
        for kind, test in tests.items():
            try:
                found = test(values if are_numbers else _gaps(values))
                rows.append((name, kind, found.statistic, found.degrees_of_freedom, found.p_value))
            except (InputError, ConvergenceError) as error:
                notice(f"The restriction {name} has no {kind} test. {error}")
                rows.append((name, kind, math.nan, math.nan, math.nan))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _gaps(values: Restriction) -> Callable[[Params], list[float]]:
    """Positive parameters are compared in logs, as their intervals are made."""

    def gap(params: Params, name: str, value: Any) -> float:
        is_name = isinstance(value, str)
        own, other = (
            float(getattr(params, name)),
            float(getattr(params, value) if is_name else value),
        )
        in_logs = name in IN_LOGS and (value in IN_LOGS or not is_name)
        return math.log(own / other) if in_logs else own - other

    return lambda params: [gap(params, *pair) for pair in values.items()]

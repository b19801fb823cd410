"""What is kept of one replication: plain values, which a resume file can hold."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ...city.estimable import starting_points
from ...city.params import Params
from ..gmm.inference.evidence import Evidence
from ..gmm.inference.robust_sets import descend
from ..gmm.results import Estimate

Row: TypeAlias = dict[str, Any]

LEVEL = 0.05
_FAR = 3.0
STRENGTHS = ("lambda_", "eta")
_COVERS, _EXCLUDES = "robust_covers", "robust_excludes_zero"


def column(name: str, fact: str) -> str:
    return f"{name.rstrip('_')}_{fact}"


def first_columns(names: Sequence[str]) -> list[str]:
    """Those that every row has, even one from a resume file of format 1."""
    errors = (column(name, "standard_error") for name in names)
    return ["replication", *names, "converged", *errors, "note"]


def fitted_rows(fits: Mapping[int, Estimate], truth: Params, redone: bool = False) -> list[Row]:
    """For estimates of one design, by their replications' numbers."""
    rows = [_usual_row(number, fit, redone) for number, fit in fits.items()]
    evidence: list[Any] = [fit.workings.evidence for fit in fits.values()]
    _test_robustly(rows, evidence, truth)
    return rows


def _usual_row(number: int, fit: Estimate, redone: bool) -> Row:
    names, errors, flags = fit.free, fit.standard_errors, fit.flags
    estimates = [float(getattr(fit.params, name)) for name in names]
    bound = [f"{name} is on a bound." for name in names if "on a bound" in flags.get(name, "")]
    note = " ".join(["Redone alone."] * redone + bound)
    values = [number, *estimates, True, *(errors[name] for name in names), note]
    row = dict(zip(first_columns(names), values, strict=True))
    row |= {"j_p_value": fit.j_test.p_value, "robust_p_value": None}
    for name, (low, high) in zip(names, fit.intervals().to_numpy().tolist(), strict=False):
        facts = {"low": low, "high": high, "flag": flags.get(name, ""), _COVERS: True}
        facts |= {_EXCLUDES: None} if name in STRENGTHS else {}
        row |= {column(name, fact): value for fact, value in facts.items()}
    return row


def _test_robustly(rows: Sequence[Row], batch: Sequence[Evidence], truth: Params) -> None:
    """Fill in the truth's p-value, and whether each robust interval holds the truth, and zero."""
    names, box = batch[0].surface.free, batch[0].box
    true, asked = starting_points([truth], names, box), []
    for at, (row, evidence) in enumerate(zip(rows, batch, strict=True)):
        test = evidence.anderson_rubin
        row["robust_p_value"] = test.reference.test(float(test.statistics(true)[0])).p_value
        # An interval holds its part of every point that is accepted, so most need no search.
        asked += [(at, name, _COVERS) for name in names if row["robust_p_value"] < LEVEL]
        asked += [(at, name, _EXCLUDES) for name in names if name in STRENGTHS]
    if not asked:
        return
    owners, parameters, facts = map(np.array, zip(*asked, strict=True))
    held, is_zero = parameters[:, None] == names, facts == _EXCLUDES
    values = np.clip(np.where(is_zero[:, None], 0, true), *box)
    tests = [batch[at].anderson_rubin for at in owners]
    critical = np.array([test.reference.critical(1 - LEVEL) for test in tests])
    starts = np.where(held, values, [batch[at].point for at in owners])
    lowest = descend(tests, starts, held, critical)[1]
    # The search over other decays is dear. They might rescue a near miss, or a true value.
    again = (lowest > critical) & ((lowest < _FAR * critical) | ~is_zero)
    for at in np.unique(owners[again]):
        own = again & (owners == at)
        lowest[own] = batch[at].sets.lowest(held[own], values[own], critical[own][0])
    for (at, name, fact), holds in zip(asked, (lowest > critical) == is_zero, strict=True):
        rows[at][column(name, fact)] = bool(holds)


def failed_row(number: int, cause: str, names: Sequence[str]) -> Row:
    known = {"replication": number, "converged": False, "note": cause}
    return dict.fromkeys(first_columns(names), math.nan) | known

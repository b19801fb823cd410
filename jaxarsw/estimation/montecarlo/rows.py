"""What is kept of one replication: plain values, which a resume file can hold."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ...city.estimable import starting_points
from ...city.params import Params
from ..gmm.inference.robust_sets import descend
from ..gmm.results import Estimate

Row: TypeAlias = dict[str, Any]

LEVEL = 0.05
_FAR = 3.0
STRENGTHS = ("lambda_", "eta")


def column(name: str, fact: str) -> str:
    return f"{name.rstrip('_')}_{fact}"


def first_columns(names: Sequence[str]) -> list[str]:
    """Those that every row has, even one from a resume file of format 1."""
    errors = (column(name, "standard_error") for name in names)
    return ["replication", *names, "converged", *errors, "note"]


def fitted_row(number: int, fit: Estimate, truth: Params, redone: bool = False) -> Row:
    names, errors, flags = fit.free, fit.standard_errors, fit.flags
    estimates = [float(getattr(fit.params, name)) for name in names]
    bound = [f"{name} is on a bound." for name in names if "on a bound" in flags.get(name, "")]
    note = " ".join(["Redone alone."] * redone + bound)
    values = [number, *estimates, True, *(errors[name] for name in names), note]
    row = dict(zip(first_columns(names), values, strict=True))
    joint, robust = _robust_tests(fit, truth)
    row |= {"j_p_value": fit.j_test.p_value, "robust_p_value": joint}
    for name, (low, high) in zip(names, fit.intervals().to_numpy().tolist(), strict=False):
        facts = {"low": low, "high": high, "flag": flags.get(name, "")} | robust[name]
        row |= {column(name, fact): value for fact, value in facts.items()}
    return row


def _robust_tests(fit: Estimate, truth: Params) -> tuple[float, dict[str, dict[str, bool]]]:
    """The p-value of the truth, and whether each robust interval holds its true value, and zero."""
    names, evidence = fit.free, fit.workings.evidence
    assert evidence is not None
    test, true = evidence.anderson_rubin, starting_points([truth], names, evidence.box)
    joint = test.reference.test(float(test.statistics(true)[0])).p_value
    # An interval holds its part of every point that is accepted, so most need no search.
    asked = [(name, "robust_covers") for name in names if joint < LEVEL]
    asked += [(name, "robust_excludes_zero") for name in names if name in STRENGTHS]
    found: dict[str, dict[str, bool]] = {name: {"robust_covers": True} for name in names}
    if asked:
        held = np.array([np.isin(names, name) for name, _ in asked])
        is_zero = np.array([fact != "robust_covers" for _, fact in asked])
        values = np.clip(np.where(is_zero[:, None], 0, true), *evidence.box)
        critical = test.reference.critical(1 - LEVEL)
        starts = np.where(held, values, evidence.point)
        lowest = descend(test.gaps, starts, held, evidence.box, critical)[1]
        # The search over other decays is dear. They might rescue a near miss, or a true value.
        if (again := (lowest > critical) & ((lowest < _FAR * critical) | ~is_zero)).any():
            lowest[again] = evidence.sets.lowest(held[again], values[again], critical)
        is_rejected = lowest > critical
        for (name, fact), holds in zip(asked, is_rejected == is_zero, strict=True):
            found[name][fact] = bool(holds)
    return joint, found


def failed_row(number: int, cause: str, names: Sequence[str]) -> Row:
    known = {"replication": number, "converged": False, "note": cause}
    return dict.fromkeys(first_columns(names), math.nan) | known

"""What is doubtful about each parameter of an estimate."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ....city.estimable import IN_LOGS
from ....city.params import Params
from ..free import SPILLOVERS
from .diagnosis import Diagnosis
from .sandwich import Inference

_REJECTED = 0.01  # at the usual 5%, one sound estimate in twenty would be refused


def identification(
    params: Params, errors: dict[str, float], covariance: pd.DataFrame, flags: dict[str, str]
) -> pd.DataFrame:
    spread = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        correlation = (covariance / np.outer(spread, spread)).mask(np.eye(len(spread)) > 0)
    rows = {}
    for name in covariance.index:
        value, others = abs(getattr(params, name)), correlation[name].dropna()
        twin = others.abs().idxmax() if len(others) else None
        rows[name] = {
            "relative_error": errors[name] / value if value else math.inf,
            "closest": twin,
            "correlation": others.get(twin, math.nan),
            "flag": flags.get(name, ""),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def flags_of(
    params: Params,
    free: tuple[str, ...],
    errors: dict[str, float],
    inference: Inference,
    on_bound: ArrayLike,
    diagnosis: Diagnosis,
    procedure: str,
    j_p_value: float,
) -> dict[str, str]:
    """For every free parameter, and empty where nothing is doubtful."""
    found: dict[Any, list[str]] = {}
    covariance = np.asarray(inference.covariance)
    with np.errstate(all="ignore"):
        spread = np.sqrt(covariance.diagonal())
        likeness = np.nan_to_num(np.abs(covariance / np.outer(spread, spread)))
    np.fill_diagonal(likeness, 0)
    strengths = {decay: strength for strength, decay in SPILLOVERS.values()}
    sides = {name: side for side, pair in SPILLOVERS.items() for name in pair}
    for index, name in enumerate(free):
        flags = found[name] = ["on a bound"] * bool(np.asarray(on_bound)[index])
        strength = strengths.get(name)
        if np.asarray(inference.flat)[index]:
            flags.append("not identified: the objective is flat")
        elif name in diagnosis.rivalled:
            flags.append("weakly identified: its robust interval disagrees")
        elif strength and abs(getattr(params, strength)) < 2 * errors.get(strength, 0):
            flags.append(f"weakly identified: {strength} may be zero")
        elif name in IN_LOGS and errors[name] > abs(getattr(params, name)) / 2:
            flags.append("weakly identified: its standard error is over half its size")
        elif likeness[index].max() > 0.995:
            twin = free[likeness[index].argmax()]
            flags.append(f"weakly identified: hard to tell from {twin}")
        elif sides.get(name) in diagnosis.overfitted:
            flags.append("weakly identified: many weak instruments may bias it")
        if flags and strength in found and not found[strength] and procedure != "paper":
            found[strength].append(f"weakly identified: it depends on {name}")
    for name, flags in found.items():
        if sides.get(name) in diagnosis.correlogram.correlated:
            flags.append("less precise than it seems: residuals are correlated")
        if sides.get(name) in diagnosis.crowded:
            flags.append("unreliable: too few blocks for so many moments")
        if name in sides and j_p_value < _REJECTED:
            flags.append("unreliable: Hansen's J rejects the moments")
    return {name: ", and ".join(flags) for name, flags in found.items()}

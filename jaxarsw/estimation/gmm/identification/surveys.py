"""Targets as a survey would measure them in a simulated city."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ....city.params import Params
from ....numerics.arrays import as_float64
from ..conditions import TargetCondition
from ..moments import exact_moments
from ..padding import padded
from ..sample import build_sample
from .targets import COMMUTES, Targets, covariance_of, facts_of


def surveyed(
    targets: Targets, params: Params, random: np.random.Generator | None, own_block: bool = False
) -> Targets:
    """The model's own values in the targets' city plus, with `random`, their sampling error."""
    sample = padded(build_sample([], targets, own_block, params))
    gaps = np.asarray(exact_moments(sample.periods, sample.conditions, as_float64(params)))
    facts, functions = facts_of(targets), dict(targets.moments or {})
    changes: dict[str, Any] = {}
    for group in sample.conditions.groups:
        assert isinstance(group, TargetCondition)
        shift = gaps[group.moment] * (-1 if group.name in COMMUTES else 1)
        if random is not None:
            covariance = group.covariance
            if group.name in facts:  # an error that is not stated goes with the new value
                exact = pd.Series(group.target + shift, facts[group.name].index)
                covariance = covariance_of(targets, group.name, exact)[0]
            shift = random.multivariate_normal(shift, covariance)
        values = group.target + shift
        if group.name in functions:
            changes["moments"] = functions
            functions[group.name] = _less(functions[group.name], shift)
        elif group.name == "commute_bands":
            changes[group.name] = pd.Series(values, facts[group.name].index)
        elif group.name == "district_wages":
            changes[group.name] = pd.Series(np.exp(values), facts[group.name].index)
        else:
            changes[group.name] = values.item()
    return dataclasses.replace(targets, **changes)


def _less(function: Callable[..., Any], shift: np.ndarray) -> Callable[..., Any]:
    return lambda city, params: function(city, params) - shift

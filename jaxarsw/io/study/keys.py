"""The keys of a study file, and what the value of each must be."""

import json
import math
from collections.abc import Collection
from typing import Any

from ...city.estimable import BOUNDS
from ...city.joining.units import RULES
from ...estimation.gmm.estimate import PROCEDURES
from ...numerics.least_squares import OPTIMISERS
from ..city import CITY_KEYS
from ..toml_keys import FLAG, NUMBER, PATH, TEXT, Kind, is_a, list_of


def _one_of(names: Collection[str]) -> Kind:
    return lambda value: value in list(names), " or ".join(f'"{name}"' for name in names)


def _are_names(value: Any) -> bool:
    return TEXT[0](value) or (list_of(str)(value) and value != [] and all(map(TEXT[0], value)))


def _are_numbers(value: Any) -> bool:
    return is_a(dict)(value) and all(map(NUMBER[0], value.values()))


_NAMES = _are_names, "a column's name in quotes, or a list of them"
ESTIMABLE = [name.rstrip("_") for name in BOUNDS]
# These go to `estimate` as they are.
OPTIONS = {
    "free": (
        lambda names: list_of(str)(names) and set(names) <= {*ESTIMABLE, *BOUNDS},
        f"a list of some of {json.dumps(ESTIMABLE)}",
    ),
    "bounds": (is_a(dict), "a table headed [bounds]"),
    "procedure": _one_of(PROCEDURES),
    "weighting": _one_of(("identity", "two-step")),
    "optimiser": _one_of(OPTIMISERS),
    "own_block": FLAG,
    "conley": NUMBER,
    "max_steps": (is_a(int), "a whole number"),
}
# These name data, from which its other arguments are read.
DATA_OPTIONS = {"cluster": TEXT, "cluster_file": PATH, "weighting_file": PATH}
STUDY = {
    "format": NUMBER,
    "periods": (is_a(dict), "tables headed [periods.NAME]"),
    "episodes": (list_of(dict), "tables headed [[episodes]], with two brackets"),
    "targets": (is_a(dict), "a table headed [targets]"),
    "start": (is_a(dict), "a table headed [start]. Several are each headed [[starts]]"),
    "starts": (list_of(dict), "tables headed [[starts]], with two brackets"),
    "restrictions": (is_a(dict), "tables headed [restrictions.NAME]"),
    "experiments": (is_a(dict), "a table headed [experiments]"),
    **OPTIONS,
    **DATA_OPTIONS,
}
PERIOD = CITY_KEYS | {"part_of": TEXT, "where": TEXT}
EPISODE = dict.fromkeys(("name", "before", "after", "distance"), TEXT) | {
    "distance_file": PATH,
    "cells": (
        lambda v: is_a(int)(v) or list_of(int, float)(v),
        "a whole number or a list of edges",
    ),
    **dict.fromkeys(("instruments", "controls", "fixed_effects"), _NAMES),
    "file": PATH,
    "regressions": (is_a(dict), "a table headed [episodes.regressions], below its episode"),
}
REGRESSIONS = {
    "cells": (list_of(int, float), "a list of edges"),
    "cluster": TEXT,
    **dict.fromkeys(("fixed_effects", "distances", "controls"), _NAMES),
}
EXPERIMENTS = {
    "simulated": FLAG,
    "parameters": _one_of(("start", "estimate")),
    **dict.fromkeys(("period", "without_cars", "distance", "districts"), TEXT),
    "normalise": _one_of(RULES),
}
TARGETS = {
    "period": TEXT,
    **dict.fromkeys(("short_commute_share", "log_wage_variance", "threshold"), NUMBER),
    "commute_bands": (
        _are_numbers,
        'shares by the minutes at which bands end, such as { "7.5" = 0.2, 30 = 0.5, inf = 0.3 }',
    ),
    "survey_size": NUMBER,
    "districts": TEXT,
    "file": PATH,
    "district_wages": PATH,
    "standard_errors": (
        lambda v: is_a(dict)(v) and all(NUMBER[0](e) or _are_numbers(e) for e in v.values()),
        "numbers by the name of the target, such as { log_wage_variance = 0.002 }",
    ),
}
BOUND = (lambda v: list_of(int, float)(v) and len(v) == 2), "two numbers, such as [0, 0.5]"
RESTRICTED = (
    lambda v: v in [*ESTIMABLE, *BOUNDS] or (NUMBER[0](v) and math.isfinite(v)),
    'a number, or the name of another parameter in quotes, such as "rho"',
)
# In whatever table they stand, these are paths from the study's folder.
FILES = ("file", "distance_file", "district_wages", "cluster_file", "weighting_file")

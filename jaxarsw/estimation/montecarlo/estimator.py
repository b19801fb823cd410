"""How each replication is estimated: two-step GMM of all six parameters (steps 4 and 5)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from ...city.data import City
from ...city.estimable import BOUNDS, bounding_box, starting_points
from ...city.params import Params
from ...numerics.arrays import as_float64
from ...numerics.least_squares import Box
from ..gmm.free import free_names
from ..gmm.inference.weighting import Weighting
from ..gmm.inputs import Episode, Targets
from ..gmm.pooled import Surface
from ..gmm.procedure import Procedure
from ..gmm.sample import Sample, build_sample
from .design import Design, estimated_own_block

NAMES = tuple(BOUNDS)
_FACTS = ("short_commute_share", "log_wage_variance")


class Problem(NamedTuple):
    surface: Surface  # with no tables yet
    weighting: Weighting
    starts: Any
    box: Box


def pose(
    design: Design, before: City, after: City, facts: Sequence[float], errors: Sequence[float]
) -> tuple[Sample, Procedure, Problem]:
    """`after` is the west, and `facts` its share of short commutes and variance of log wages."""
    distance = pd.Series(design.distance[design.west], after.index)
    episode = Episode(before, after, distance, design.cells, "division")
    stated = None if design.procedure == "paper" else dict(zip(_FACTS, errors, strict=True))
    targets = Targets(after, facts[0], facts[1], design.threshold, standard_errors=stated)
    sample = build_sample([episode], targets, estimated_own_block(design))
    free_names(NAMES, sample.conditions)
    procedure = Procedure(sample, design.procedure, conley=design.conley)
    start = start_away_from(design.params)
    box = bounding_box(None, NAMES, [start])
    surface = Surface(sample.conditions, (), as_float64(start), NAMES)
    points = starting_points([start], NAMES, box)
    return sample, procedure, Problem(surface, procedure.weighting, points, box)


def start_away_from(truth: Params) -> Params:
    return truth.replace(
        nu=1.2 * truth.nu,
        epsilon=1.5 * truth.epsilon,
        lambda_=truth.lambda_ - 0.05,
        delta=2 * truth.delta + 0.05,
        eta=truth.eta - 0.05,
        rho=2 * truth.rho + 0.05,
    )

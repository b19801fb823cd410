"""How each replication is estimated: two-step GMM of all six parameters (steps 4 and 5)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array

from ...city.data import City
from ...city.estimable import BOUNDS, bounding_box, starting_points, to_values
from ...city.params import Params
from ...numerics.arrays import Vector, as_float64
from ...numerics.least_squares import Box
from ..conley import neighbour_pairs
from ..gmm.free import free_names
from ..gmm.inference.paper import PaperWeights
from ..gmm.inference.sandwich import Inference
from ..gmm.inputs import Episode, Targets
from ..gmm.pooled import Surface
from ..gmm.sample import Sample, build_sample
from ..gmm.steps import Steps
from .design import Design

NAMES = tuple(BOUNDS)


class Problem(NamedTuple):
    surface: Surface  # with no tables yet
    weighting: PaperWeights
    starts: Any
    box: Box


class Fit(NamedTuple):
    estimates: Vector
    errors: Vector
    on_bound: Array


def pose(
    design: Design, before: City, after: City, facts: Sequence[float]
) -> tuple[Sample, Problem]:
    """`after` is the west, and `facts` its share of short commutes and variance of log wages."""
    distance = pd.Series(design.distance[design.west], after.index)
    episode = Episode(before, after, distance, design.cells, "division")
    targets = Targets(after, facts[0], facts[1], design.threshold)
    sample = build_sample([episode], targets, design.params.own_block)
    free_names(NAMES, sample.conditions)
    start = start_away_from(design.params)
    box = bounding_box(None, NAMES, [start])
    return sample, Problem(
        Surface(sample.conditions, (), as_float64(start), NAMES),
        PaperWeights(neighbour_pairs(sample.coordinates, design.conley)),
        starting_points([start], NAMES, box),
        box,
    )


def start_away_from(truth: Params) -> Params:
    return truth.replace(
        nu=1.2 * truth.nu,
        epsilon=1.5 * truth.epsilon,
        lambda_=truth.lambda_ - 0.05,
        delta=2 * truth.delta + 0.05,
        eta=truth.eta - 0.05,
        rho=2 * truth.rho + 0.05,
    )


def fit_at(last: Steps, inference: Inference) -> Fit:
    point, covariance = last.minima.point, inference.covariance
    estimates = jnp.stack(list(to_values(point, NAMES).values()))
    return Fit(estimates, jnp.sqrt(jnp.abs(jnp.diag(covariance))), last.minima.on_bound)

"""The covariance of the moments and the correlogram, on residuals of a known law."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_inference import overlap

import jaxarsw as arsw
from jaxarsw.estimation.conley import Neighbours
from jaxarsw.estimation.gmm.inference.correlogram import correlograms
from jaxarsw.estimation.gmm.inference.evidence import StudyLayout
from jaxarsw.estimation.gmm.inference.variance import Noise
from jaxarsw.estimation.gmm.sample import build_sample

SEEDS = st.integers(0, 2**32 - 1)


def sample_of(blocks, cells, **more):
    city = arsw.synthetic_city(blocks)
    distance = pd.Series(np.hypot(city.x, city.y), city.index)
    after = city.replace(floor_price=2 * city.floor_price)
    return build_sample([arsw.Episode(city, after, distance, cells, **more)], None, False)


def noise_of(layout, changes):
    """And the moments in the basis, for changes in fundamentals by block and side."""
    residuals = np.zeros_like(changes)
    for side, group in enumerate(layout.sample.conditions.groups):
        residuals[group.rows, side] = group.controls.partialled(changes[group.rows, side])
    moments = np.sum(layout.basis.instruments.T @ residuals * layout.basis.series, axis=1)
    return Noise(layout.variance, residuals, np.zeros((len(moments),) * 2)), moments


@given(SEEDS, st.floats(50, 1500), st.booleans())
@settings(max_examples=10)
def test_tiles_hold_the_whole_kernel_which_is_positive_definite(seed, cutoff, is_clustered):
    random = np.random.default_rng(seed)
    places, scores = random.uniform(0, 3000, (300, 2)), random.normal(size=(300, 3))
    kernel, neighbours = overlap(places, cutoff), Neighbours.within(places, cutoff)
    assert np.linalg.eigvalsh(kernel)[0] > 0
    if is_clustered:
        clusters = random.integers(0, cutoff // 10, 300)
        kernel, neighbours = clusters[:, None] == clusters, Neighbours.clustered(clusters)
    np.testing.assert_allclose(neighbours.times(scores), kernel @ scores, atol=1e-12)
    squares = np.sum((kernel * (scores @ scores.T)) ** 2)
    assert neighbours.squares(scores, scores) == pytest.approx(squares)


@given(SEEDS, st.integers(2, 30), st.sampled_from([0, 300, 900, None]))
@settings(max_examples=10)
@pytest.mark.notices("is empty")
def test_the_covariance_is_unbiased_for_independent_errors(seed, cells, cutoff):
    """Its mean is its sum over the unit vectors, since it is quadratic in the errors."""
    random, ids = np.random.default_rng(seed), arsw.synthetic_city(60).index
    controls, effects = pd.Series(random.normal(size=60), ids), pd.Series(np.arange(60) % 3, ids)
    sample = sample_of(60, cells, controls=controls, fixed_effects=effects)
    layout = StudyLayout(sample, cutoff or 0, random.integers(0, 9, 60) if cutoff is None else None)
    mean = sum(noise_of(layout, np.outer(unit, [1, 0]))[0].estimated for unit in np.eye(60))
    own = layout.basis.places(0)
    np.testing.assert_allclose(mean[np.ix_(own, own)], np.eye(len(own)), atol=1e-8)


@pytest.mark.parametrize(
    ("cells", "kind"), [(8, "alike"), (50, "alike"), (8, "unequal"), (8, "clustered")]
)
def test_true_moments_are_rejected_about_one_time_in_twenty(cells, kind):
    sample, random, p_values = sample_of(200, cells), np.random.default_rng(0), []
    clusters = pd.factorize((sample.coordinates // 700) @ [1, 100])[0]
    layout = StudyLayout(sample, 0, clusters) if kind == "clustered" else StudyLayout(sample, 500)
    sizes = 1 + 4 * (kind == "unequal") * np.exp(-np.hypot(*sample.coordinates.T) / 700)
    for _ in range(250):
        draws = random.normal(size=(2, 200, 2)) @ [[1, 0.7], [0, 0.7]]
        changes = sizes[:, None] * draws[0] + (kind == "clustered") * draws[1][clusters]
        noise, moments = noise_of(layout, changes)
        gaps = noise.standardising @ moments
        p_values.append(noise.reference(noise.standardising).test(gaps @ gaps).p_value)
    assert 0.02 <= np.mean(np.less(p_values, 0.05)) <= 0.09
    assert 0.43 < np.mean(p_values) < 0.57


def test_the_correlogram_is_the_mean_product_and_warns_only_of_correlation():
    places, random = sample_of(600, 2).coordinates, np.random.default_rng(0)
    metres = np.linalg.norm(places[:, None] - places, axis=2)
    root, near = (
        np.linalg.cholesky(np.exp(-metres / 500) + np.eye(600)),
        Neighbours.within(places, 500),
    )
    draws = random.normal(size=(5, 600, 1))
    both = np.vstack([draws, root @ draws - np.mean(root @ draws, axis=1, keepdims=True)])
    every = correlograms(both, ["production"], places, near)
    assert [each.correlated for each in every] == 5 * [()] + 5 * [("production",)]
    assert min(each.suggested_cutoff for each in every[5:]) >= 1000
    shared, found = both[-1], every[-1]
    band = (metres >= 250) & (metres < 500)
    assert found.bands[1].correlation == pytest.approx(
        (shared * shared.T)[band].mean() / shared.var()
    )
    assert found.bands[1].metres == pytest.approx(metres[band].mean())

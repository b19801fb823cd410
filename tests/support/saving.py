"""Save a result and compare what comes back."""

import jax
import numpy as np

import jaxarsw as arsw


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def round_trip(result, folder):
    arsw.save(result, folder / "result.zip")
    return arsw.load(folder / "result.zip")

"""Computed times follow what their function refers to, though programs are compiled only once."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxarsw as arsw
from jaxarsw.city.minutes import whole_matrix
from jaxarsw.numerics.compiling.programs import program

POINTS = np.arange(4.0)[:, None]
GAPS = np.abs(POINTS - POINTS.T)
PACE = 1.0
solved = program(whole_matrix)


def by_global():
    return lambda a, b: PACE * abs(a - b)[0], lambda x: setattr(sys.modules[__name__], "PACE", x)


def by_closure():
    held = {}
    return lambda a, b: held["pace"] * abs(a - b)[0], lambda x: held.update(pace=x)


def by_default():
    def minutes(a, b, pace=0):
        return pace * abs(a - b)[0]

    return minutes, lambda x: setattr(minutes, "__defaults__", (x,))


def by_attribute():
    @dataclasses.dataclass  # which cannot be hashed
    class Mode:
        pace: float

        def __call__(self, a, b):
            return self.pace * abs(a - b)[0]

    mode = Mode(0)
    return mode, lambda x: setattr(mode, "pace", x)


def by_array():
    paces = np.zeros(4008)
    paces = paces[-paces.ctypes.data % 64 // 8 :]  # so aligned, JAX can use it without a copy
    return lambda a, b: jnp.asarray(paces)[a[0].astype(int)] * abs(a - b)[0], paces.fill


def by_branch():
    minutes, change = by_closure()
    return lambda a, b: jax.lax.cond(a[0] == b[0], minutes, minutes, a, b), change


def by_jit():
    minutes, change = by_closure()
    return jax.jit(minutes), change


def by_array_in_jit():
    minutes, change = by_array()
    return jax.jit(minutes), change


@pytest.mark.parametrize(
    "kind",
    [by_global, by_closure, by_default, by_attribute, by_array, by_branch, by_jit, by_array_in_jit],
)
def test_each_call_takes_the_constant_of_its_moment(kind):
    (function, change), paces, made = kind(), (2.0, 2 + 1e-14), []
    for pace in paces:
        change(pace)
        made.append(arsw.computed_times(function, POINTS))
    change(9.0)
    for times, pace in zip(made, paces, strict=True):
        np.testing.assert_array_equal(solved(times), pace * GAPS)


def test_times_that_compute_the_same_share_a_program_unless_they_call_python():
    def structure(function):
        return jax.tree.structure(arsw.computed_times(function, POINTS))

    def outside(pace):
        # A callback's thread may not have 64-bit floats.
        return lambda a, b: jax.pure_callback(
            lambda _: np.float32(pace), np.float32(0), a, vmap_method="sequential"
        )

    assert structure(by_global()[0]) == structure(by_global()[0])
    assert structure(outside(1)) != structure(outside(2))


def test_a_traced_constant_is_refused_with_the_way_out():
    def total(pace):
        return solved(arsw.computed_times(lambda a, b: pace**2 * abs(a - b)[0], POINTS)).sum()

    with pytest.raises(arsw.InputError, match="column of points"):
        jax.grad(total)(3.0)


def test_points_and_other_data_that_are_changed_later_stay_as_they_were_given():
    values = np.ones(12)
    values = values[-values.ctypes.data % 64 // 8 :][:4]
    times = arsw.computed_times(lambda a, b: (a + b)[0], values[:, None])
    shock = arsw.Shock(productivity=values)
    values *= 2
    np.testing.assert_array_equal(solved(times), np.full((4, 4), 2))
    np.testing.assert_array_equal(shock.productivity, np.ones(4))


def test_computed_seconds_and_a_missing_diagonal_are_refused():
    data, metres = [np.ones(4)] * 4, {"x": 5000 * POINTS[:, 0], "y": np.zeros(4)}
    seconds = arsw.computed_times(lambda a, b: 900 * abs(a - b)[0], POINTS)
    with pytest.raises(arsw.InputError, match="implausible for minutes"):
        arsw.invert(arsw.City(*data, seconds, **metres))
    with pytest.raises(arsw.InputError, match="4 blocks have no time to themselves"):
        arsw.City(*data, np.where(GAPS, 15 * GAPS, np.nan))
    arsw.City(*data, np.where(GAPS, 15 * GAPS, np.inf))

"""Instruments, controls and fixed effects. Most checks need no compiled program."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_model import spillovers
from plain_moments import TRUTH, changes, left_over, with_line

import jaxarsw as arsw
from jaxarsw.estimation.gmm.controls import Controls
from jaxarsw.estimation.gmm.instruments import DECAYS, predicted_changes
from jaxarsw.estimation.gmm.sample import build_sample

SPILLOVERS = ("lambda_", "delta", "eta", "rho")


@pytest.fixture(scope="module")
def before():
    return arsw.synthetic_city(120)


@pytest.fixture(scope="module")
def table(before):
    x, y = np.asarray(before.x), np.asarray(before.y)
    columns = {"line": np.abs(y), "near": np.exp(-np.abs(y) / 700), "centre": np.hypot(x, y)}
    zones = {"zone": np.where(x > 0, "east", "west"), "kind": np.arange(120) % 5}
    return pd.DataFrame(columns | zones, before.index)


@pytest.fixture(scope="module")
def after(before, table):
    """Fundamentals grow by 3% a kilometre from the centre, and by 5% more in the east."""
    return with_line(before, np.exp(3e-5 * table.centre + 0.05 * (table.zone == "east")).to_numpy())


@pytest.fixture(scope="module")
def episode(before, after, table):
    return arsw.Episode(before, after, instruments=table[["line", "near"]], controls=table.centre)


def said_by(episode, **changed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sample = build_sample([dataclasses.replace(episode, **changed)], None, False)
    return "\n".join(str(each.message) for each in caught), sample


def test_moments_and_contributions_are_those_of_plain_regressions(episode, table):
    episode = dataclasses.replace(
        episode, distance=table.centre, cells=3, fixed_effects=table[["zone", "kind"]]
    )
    moments, params, expected, squares = arsw.Moments([episode]), arsw.Params(), {}, []
    for side, change in changes(episode.before, episode.after, params).items():
        own = table.assign(cell=pd.qcut(table.centre, 3, labels=False) + 1).loc[change.index]
        controls = pd.get_dummies(own[["centre", "zone", "kind"]], columns=["zone", "kind"])
        instruments = {f"cell {k}": left_over(1.0 * (own.cell == k), controls) for k in (1, 2, 3)}
        for name in ("line", "near"):
            instruments[name] = (left := left_over(own[name], controls)) / left.std(ddof=0)
        for name, instrument in instruments.items():
            terms = instrument * left_over(change, controls) / len(change)
            expected[f"episode 1, {side}, {name}"] = terms.sum()
            squares.append(terms @ terms)
    assert moments.labels == tuple(expected)
    np.testing.assert_allclose(moments(params), list(expected.values()), atol=1e-10)
    np.testing.assert_allclose((moments.contributions(params) ** 2).sum(axis=0), squares, 1e-6)
    assert [(g.independent, g.controls.count) for g in moments.conditions.groups] == [(4, 7)] * 2


@given(st.integers(0, 2**32 - 1), st.lists(st.integers(1, 25), max_size=3), st.integers(0, 3))
def test_controls_project_as_least_squares_on_dummies_does(seed, levels, count):
    random = np.random.default_rng(seed)
    effects = pd.DataFrame(
        {k: random.integers(n, size=90) for k, n in enumerate(levels)}, range(90)
    )
    numbers = random.normal(size=(90, count))
    in_any_units = pd.DataFrame((numbers + 1e3) * 10.0 ** random.integers(-99, 99, count))
    controls, values = Controls.of(in_any_units, effects, []), random.normal(size=(90, 2))
    every = np.column_stack([numbers, *(pd.get_dummies(effects[k]) for k in effects)])
    np.testing.assert_allclose(controls.partialled(values), left_over(values, every), atol=1e-9)
    assert controls.count == np.linalg.matrix_rank(np.column_stack([np.ones(90), every]))


def test_a_fixed_effect_with_many_levels_takes_no_columns():
    rows, none = np.arange(200_000), pd.DataFrame(index=range(200_000))
    controls = Controls.of(none, pd.DataFrame({"odd": rows % 2, "street": rows // 4}), [])
    assert (controls.basis.shape[1], controls.count) == (1, 50_001)
    with pytest.raises(arsw.InputError, match="the others have 40,000, and the limit"):
        Controls.of(none, pd.DataFrame({"row": rows // 4, "column": rows % 40_000}), [])


def test_units_and_the_order_of_rows_do_not_matter(episode, table):
    other = table.iloc[::-1]
    instruments = other[["line", "near"]] * [1e-30, 1e12] + [0, 5e12]
    _, changed = said_by(episode, instruments=instruments, controls=other.centre / 1609 + 5.8e3)
    for old, new in zip(said_by(episode)[1].conditions.groups, changed.conditions.groups):  # noqa: B905
        np.testing.assert_allclose(old.instruments, new.instruments[::-1], atol=1e-11)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda t: 0.1 + 0 * t.line, "the instrument more is constant"),
        (lambda t: 3 - 2 * t.near, "the instrument more is collinear with near: dropped"),
        (lambda t: t.near + t.line / 1e3 + t.centre, "more is collinear with line, near: dropped"),
        (lambda t: t.centre / 1609, "the instrument more is absorbed by the controls"),
        (lambda t: t.zone == "east", "the instrument more is absorbed by the controls and fixed"),
    ],
)
def test_an_instrument_that_adds_nothing_is_named_and_dropped(episode, table, column, words):
    instruments = table[["line", "near"]].assign(more=column(table))
    said, sample = said_by(episode, instruments=instruments, fixed_effects=table.zone)
    assert words in said
    assert len(sample.table) == 4


def test_useless_controls_and_absorbed_cells_are_named(episode, table):
    controls = pd.DataFrame({"inner": table.line <= 500, "one": 1, "outer": table.line > 500})
    said, sample = said_by(
        episode, distance=table.line, cells=[0, 500, 1200, 1e5], controls=controls, instruments=None
    )
    for words in ("control one is constant", "control outer is collinear", "cell 1 is absorbed"):
        assert words in said
    assert [group.independent for group in sample.conditions.groups] == [1, 1]


def test_blocks_without_a_value_are_named_and_left_out(episode, table):
    ids, instruments = table.index, table[["line", "near"]].iloc[1:].copy()
    instruments.loc[ids[1], "near"] = np.inf
    zones = table.zone.where(ids != ids[3])
    said, sample = said_by(
        episode, instruments=instruments, controls=table.centre.drop(ids[2]), fixed_effects=zones
    )
    assert f"block {ids[0]} has no instruments" in said
    for at, name in enumerate(("instrument near", "control centre", "fixed effect zone"), 1):
        assert f"the {name} is missing for 1 of {120 - at} blocks ({ids[at]})" in said
    assert set(sample.ids) == set(ids[4:])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda t: {"instruments": t.centre}, "no instrument left.*centre is absorbed"),
        (lambda t: {"fixed_effects": t.line}, "no instrument left.*near is absorbed"),
        (lambda t: {"instruments": None}, "has no instruments"),
        (lambda t: {"instruments": "near"}, "instruments is 'near', but must be \"predicted\""),
        (lambda t: {"instruments": t.near.to_numpy()}, "ndarray, but must be"),
        (lambda t: {"instruments": [t.near, t.near]}, "column near more than once"),
        (lambda t: {"instruments": t.near.add_prefix("x")}, "names block x.*in neither city"),
        (lambda t: {"controls": t.centre.add_prefix("x")}, "centre has no value for any block"),
        (lambda t: {"controls": t.zone}, "must be a number. Categories belong in fixed_effects"),
        (lambda t: {"controls": pd.concat([t.centre] * 2)}, "more than once"),
        (lambda t: {"cells": 5}, "cells needs a distance"),
        (lambda t: {"distance": t.line, "instruments": t.near.rename("cell 1")}, "name of another"),
    ],
)
def test_what_cannot_be_used_is_refused(episode, table, changed, message):
    with pytest.raises(arsw.InputError, match=message):
        said_by(episode, **changed(table))


def test_too_few_instruments_are_refused(episode, table):
    with pytest.raises(arsw.InputError, match=r"fewer independent moments \(2\)"):
        arsw.estimate([dataclasses.replace(episode, instruments=table.near)])


@pytest.mark.parametrize(("size", "cells"), [(60, 5), (175, 7), (1000, 8), (1500, 8)])
def test_the_default_number_of_cells_suits_the_sample(before, after, size, cells):
    distance = pd.Series(np.arange(float(size)))
    for given_cells, expected in (((), cells), ((50,), 50)):
        episode = dataclasses.replace(arsw.Episode(before, after, distance, *given_cells), name="a")
        assert len(set(episode.cells_of(distance)[0])) == expected


@pytest.mark.parametrize(
    ("distance", "sizes"),
    [
        (np.arange(640.0), [10, 30, 50, 70, 90, 110, 130, 150]),
        (-1 - np.arange(640.0), [150, 130, 110, 90, 70, 50, 30, 10]),
        (np.arange(640.0) - 320, [140, 100, 60, 20, 20, 60, 100, 140]),
        (np.arange(640.0) // 160, [160, 160, 160, 160]),
        (np.arange(15.0), [3, 3, 3, 3, 3]),
    ],
)
def test_the_default_cells_are_finest_at_the_event(before, after, distance, sizes):
    episode = arsw.Episode(before, after, pd.Series(distance))
    assert np.bincount(episode.cells_of(episode.distance)[0]).tolist() == sizes


def predicted(before, after, start=TRUTH, own_block=False):
    episode = arsw.Episode(before, after, instruments="predicted")
    return predicted_changes(episode, "the line", start, own_block)


@pytest.mark.parametrize("own_block", [False, True])
def test_predictions_hold_fundamentals_fixed(before, after, own_block):
    base = arsw.invert(before, TRUTH.replace(lambda_=0, eta=0))
    new = arsw.counterfactual(base, arsw.Shock(travel_time=after.travel_time))
    found = predicted(before, after, own_block=own_block)
    for side, people in (("production", "workers"), ("residential", "residents")):
        for rate, (_, column) in zip(DECAYS, found[side].items(), strict=True):
            old, later = (
                spillovers(np.asarray(c.travel_time), rate, getattr(r, people), c.area, own_block)
                for c, r in ((before, base), (after, new))
            )
            np.testing.assert_allclose(column, np.log(later / old), atol=1e-8)


def test_predictions_use_nothing_of_the_later_city_but_its_travel_times(before, after):
    order = np.random.default_rng(0).permutation(120)
    minutes, frame = np.asarray(after.travel_time)[np.ix_(order, order)], before.to_frame()
    other = arsw.City(**frame.iloc[order], travel_time=minutes, ids=frame.index[order])
    found = predicted(before, other, TRUTH.replace(lambda_=0.3, eta=0.0, rho=2.0))
    for side, expected in predicted(before, after).items():
        np.testing.assert_allclose(found[side], expected, atol=1e-8)
    with pytest.raises(arsw.InputError, match="the line: the travel times are the same"):
        predicted(before, after.replace(travel_time=before.travel_time))


def test_blocks_that_are_cut_off_count_as_a_change_in_travel_times(before):
    west, frame = np.asarray(before.x) < 0, before.to_frame()
    minutes = np.asarray(before.travel_time)[np.ix_(west, west)]
    frame["workers"] = frame["residents"]
    after = arsw.City(**frame[west], travel_time=minutes, ids=frame.index[west])
    loss = predicted(before, after)["residential"].iloc[:, 1][west]
    assert np.corrcoef(loss, frame.x[west])[0, 1] < -0.5


@pytest.mark.slow
@pytest.mark.notices("J rejects", "so many and so weak", "residuals are correlated")
def test_a_line_gives_the_truth_once_the_trend_is_controlled_for(episode, table):
    start = arsw.Params(nu=TRUTH.nu, epsilon=TRUTH.epsilon)
    episode = dataclasses.replace(
        episode, instruments=["predicted", table.line], fixed_effects=table.zone
    )
    fit = arsw.estimate([episode], start=start)
    assert fit.free == SPILLOVERS
    for name in SPILLOVERS:
        assert getattr(fit.params, name) == pytest.approx(getattr(TRUTH, name), rel=1e-4)
    biased = arsw.estimate([dataclasses.replace(episode, controls=table.near)], start=start)
    assert abs(biased.params.lambda_ - TRUTH.lambda_) > 0.01

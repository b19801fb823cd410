"""Difference in differences, against a dummy-variable regression and a direct sum over pairs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxarsw as arsw
from jaxarsw.estimation.conley import usable_cutoff
from jaxarsw.estimation.reduced_form import difference_in_differences as did

EDGES = [0, 1, 2, 3]


def blocks(seed=0, count=400):
    random = np.random.default_rng(seed)
    x, y = random.uniform(-4000, 4000, (2, count))
    km, size = np.hypot(x, y) / 1000, random.lognormal(10, 1, count)
    district, use = random.choice(list("abcde"), count), random.integers(3, size=count)
    change = -np.exp(-km) + 1e-6 * size + 0.2 * use + np.sin(x / 700) + random.normal(size=count)
    columns = {"x": x, "y": y, "km": km, "size": size, "district": district, "use": use}
    return pd.DataFrame(columns | {"change": change}, [f"b{at}" for at in range(count)])


def plain(frame, related, effects=()):
    """Coefficients and errors of the cells and of size, with every dummy written out."""
    cells = [(frame.km > edge) & (frame.km <= edge + 1) for edge in EDGES[:-1]]
    dummies = [frame[name] == level for name in effects for level in frame[name].unique()[1:]]
    x = np.column_stack([*cells, frame["size"], np.ones(len(frame)), *dummies]).astype(float)
    bread = np.linalg.inv(x.T @ x)
    slopes = bread @ x.T @ frame.change.to_numpy()
    residual = frame.change.to_numpy() - x @ slopes
    scores = x * residual[:, None]
    meat = sum(np.outer(scores[i], scores[j]) for i, j in np.argwhere(related))
    errors = np.sqrt(np.diag(bread @ meat @ bread)[:4])
    return slopes[:4], errors, 1 - residual.var() / frame.change.var(ddof=0)


def fit(frame, **options):
    defaults = {"cells": EDGES, "controls": frame["size"], "coordinates": frame}
    return did(frame.change, frame.km.iloc[::-1], **defaults | options)


@settings(max_examples=8)
@given(
    st.integers(0, 100),
    st.sampled_from([0, 500]),
    st.sampled_from([[], ["district"], ["district", "use"]]),
)
def test_matches_dummies_and_a_sum_over_pairs(seed, cutoff, effects):
    frame = blocks(seed)
    x, y = frame.x.to_numpy(), frame.y.to_numpy()
    slopes, errors, r_squared = plain(
        frame, np.hypot(x - x[:, None], y - y[:, None]) <= cutoff, effects
    )
    found = fit(frame, conley=cutoff, fixed_effects=frame[effects] if effects else None)
    table = found.to_frame()
    np.testing.assert_allclose(table.estimate, slopes, rtol=1e-7)
    np.testing.assert_allclose(table.standard_error, errors, rtol=1e-7)
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(slopes / errors)), rtol=1e-5)
    assert found.samples.r_squared.item() == pytest.approx(r_squared)
    assert f"({errors[0]:.3f})" in str(found)


def _with_singletons(frame):
    """Two halves, and five blocks that are each a group."""
    rank = np.arange(len(frame))
    return pd.Series(np.where(rank < 5, rank + 2, rank % 2), frame.index)


def test_clustered_errors():
    frame = blocks()
    codes = pd.factorize(frame.district)[0]
    slopes, errors, _ = plain(frame, codes == codes[:, None], ["use"])
    errors *= np.sqrt(5 / 4)
    table = fit(frame, clusters=frame.district, fixed_effects=frame.use).to_frame()
    np.testing.assert_allclose(table.standard_error, errors, rtol=1e-7)
    np.testing.assert_allclose(table.p_value, 2 * stats.t.sf(abs(slopes / errors), 4), rtol=1e-5)


def test_empty_cells_and_collinear_controls_are_named():
    frame = blocks()
    controls = frame[["size"]].assign(twice=2 * frame["size"], use=frame.use, flat=0.1)
    with pytest.warns(arsw.DataNotice):
        found = fit(frame, cells=[-1, *EDGES], controls=controls, fixed_effects=frame.use)
    for words in ("cell -1 to 0 is empty", "twice is collinear", "use is coll", "flat is coll"):
        assert words in str(found)
    pd.testing.assert_frame_equal(found.to_frame(), fit(frame, fixed_effects=frame.use).to_frame())


@pytest.mark.notices("change: dropped")
def test_missing_controls_and_blocks_before_the_first_edge_are_dropped():
    frame = blocks()
    options = {"cells": EDGES[1:], "clusters": frame.district}
    found = fit(frame, controls=frame["size"].iloc[9:], **options)
    kept = frame.iloc[9:].query("km >= 1")
    pd.testing.assert_frame_equal(found.to_frame(), fit(kept, **options).to_frame())
    assert found.samples.dropped.item() == len(frame) - len(kept)


@pytest.mark.notices("no two independent")
def test_a_cell_of_one_cluster_or_of_neighbours_has_no_error():
    frame = blocks()
    for options in ({"clusters": frame.district.where(frame.km > 1, "a")}, {"conley": 2000}):
        table = fit(frame, **options).to_frame()
        assert list(table.standard_error.isna()) == [True, False, False, False]


@pytest.mark.notices("negative eigenvalue", "no two independent")
def test_a_repair_is_reported():
    frame = blocks()
    assert "repaired" in str(fit(frame, conley=5000))


@pytest.mark.notices("empty or missing in a period")
def test_cities_and_counterfactuals_are_matched_by_id(city, base, east):
    new = arsw.counterfactual(base, arsw.Shock(productivity=east * (np.arange(40) != 0)))
    later = new.to_frame().iloc[::-1]
    names = ["floor_price", "workers", "residents", "area", "x", "y"]
    after = arsw.City(**later[names], travel_time=np.ones((40, 40)), ids=later.index)
    km = pd.Series(np.hypot(city.x, city.y) / 1000, city.index)
    options = {"cells": [0, 0.6], "clusters": pd.Series(np.arange(40), city.index)}
    for changes in (new, (city, after)):
        found = did(changes, km, **options)
        for name, estimate in found.to_frame().set_index("outcome").estimate.items():
            ratio = np.where(np.arange(40) == 7, np.nan, new.ratio(name))
            change = np.log(pd.Series(ratio, city.index)[ratio > 0])
            assert estimate == pytest.approx(change[km <= 0.6].mean() - change[km > 0.6].mean())
            assert found.samples.dropped[name] == 40 - len(change) > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda f: {"cells": [0, 10]}, "nothing to compare"),
        (lambda f: {"cells": [1, 0]}, "increase"),
        (lambda f: {"cells": 6}, "edges"),
        (lambda f: {"coordinates": None}, "need x and y"),
        (lambda f: {"controls": f.district}, "must be a number"),
        (lambda f: {"controls": f["size"].to_numpy()}, "pandas"),
        (lambda f: {"controls": f["size"].reset_index(drop=True)}, "Check the ids"),
        (lambda f: {"controls": pd.concat([f["size"]] * 2)}, "more than once"),
        (lambda f: {"fixed_effects": f.km <= 2}, "cut cell 1 to 2"),
        (lambda f: {"clusters": f.use * 0}, "too few clusters: .* is 1,"),
        (lambda f: {"clusters": f.x > f.x.median()}, "too few clusters: .* is 2,"),
        (lambda f: dict.fromkeys(["clusters", "fixed_effects"], _with_singletons(f)), "is 2,"),
        (lambda f: {"clusters": f.use, "conley": 500}, "not both"),
        (lambda f: {"kernel": "bartlett"}, "must be 'uniform' or"),
        (lambda f: {"outcomes": "rent"}, "among change"),
    ],
)
def test_bad_input(options, message):
    frame = blocks()
    with pytest.raises(arsw.InputError, match=message):
        fit(frame, **options(frame))


def test_default_cells_are_six_of_half_a_kilometre():
    frame = blocks().query("km > 0.8")
    table = did(frame.change, frame.km, clusters=frame.district).to_frame()
    assert list(table.lower) == [0.75, 1.25, 1.75, 2.25, 2.75, 3.25]
    with pytest.raises(arsw.InputError, match="kilometres"):
        did(frame.change, 1000 * frame.km)
    with pytest.raises(arsw.InputError, match="no match"):
        did(frame.change.iloc[1:], frame.km)


def by_hand(frame, columns, related):
    x = np.column_stack([*columns, np.ones(len(frame))]).astype(float)
    weights = np.linalg.solve(x.T @ x, x.T)
    slopes = weights @ frame.change.to_numpy()
    influence = weights * (frame.change.to_numpy() - x @ slopes)
    return np.column_stack([slopes, np.sqrt(np.diag(influence @ related @ influence.T))])[:-1]


def metres(frame):
    x, y = frame.x.to_numpy(), frame.y.to_numpy()
    return np.hypot(x - x[:, None], y - y[:, None])


def test_a_regression_needs_no_distance():
    frame = blocks()
    found = did(frame.change, None, controls=frame[["size", "use"]].iloc[::-1], coordinates=frame)
    expected = by_hand(frame, [frame["size"], frame.use], metres(frame) <= 500)
    np.testing.assert_allclose(found.to_frame()[["estimate", "standard_error"]], expected, 1e-7)
    assert "cell" not in str(found)
    assert [label.get_text() for label in found.plot().axes[0].get_yticklabels()] == ["size", "use"]
    for options, cause in (
        ({}, "nothing to regress on"),
        ({"controls": frame.use * 0}, "no control is left"),
        ({"controls": frame.use, "cells": EDGES}, "Give distance"),
    ):
        with pytest.raises(arsw.InputError, match=cause):
            did(frame.change, None, conley=0, **options)


def test_two_distances_share_one_regression(tmp_path):
    frame = blocks()
    two = pd.DataFrame({"wall": frame.x.abs() / 1000, "centre": frame.km})
    found = did(frame.change, two, cells={"wall": [0, 1], "centre": [0, 2, 3]}, coordinates=frame)
    columns = [two.wall <= 1, two.centre <= 2, two.centre.between(2, 3)]
    expected = by_hand(frame, columns, metres(frame) <= 500)
    np.testing.assert_allclose(found.to_frame()[["estimate", "standard_error"]], expected, 1e-7)
    assert list(found.params["change"].index) == ["wall 0 to 1", "centre 0 to 2", "centre 2 to 3"]
    labels = [axes.get_xlabel() for axes in found.plot().axes]
    assert labels == ["Distance from wall", "Distance from centre"]
    found.save(tmp_path / "two.zip")
    assert str(arsw.load(tmp_path / "two.zip")) == str(found)
    for distances, cells, cause in (
        (two, {"river": EDGES}, "cells names river"),
        (two, [0, 5], "ends at 5 from wall"),
        (two.assign(wall=two.centre), EDGES, "another distance"),
    ):
        with pytest.raises(arsw.InputError, match=cause):
            did(frame.change, distances, cells=cells, conley=0)


@pytest.mark.notices("no column age", "rests on one sale")
def test_sales_are_clustered_by_block():
    random = np.random.default_rng(0)
    block = np.r_[random.integers(30, size=300), 30, 31]  # the last two have one sale each
    year = random.integers(2005, 2008, len(block))
    log_price = random.normal(size=(32, 3))[block, year - 2005] + random.normal(size=len(block))
    sales = pd.DataFrame({"block": block, "price": np.exp(log_price), "lot_area": 1, "year": year})
    found = arsw.block_prices(sales, 2005, clustered=True)
    x = np.column_stack([year == 2006, year == 2007, block[:, None] == np.arange(32)]) * 1.0
    weights = np.linalg.pinv(x)
    residual = log_price - x @ weights @ log_price
    influence = weights[:2] * residual
    variances = np.diag(influence @ (block == block[:, None]) @ influence.T) * 30 / 29 * 299 / 297
    np.testing.assert_allclose(found.standard_errors[1:], np.sqrt(variances), rtol=1e-6)
    assert found.r_squared == pytest.approx(1 - residual.var() / log_price.var())
    assert "clustered" in str(found)
    with pytest.raises(arsw.InputError, match=r"too few clusters.* is 4,"):
        arsw.block_prices(sales.assign(block=block % 4), 2005, clustered=True)


@pytest.mark.notices("no two independent")
def test_the_tapered_kernel_is_the_overlap_of_discs():
    frame = blocks()
    angle = 2 * np.arccos(np.minimum(metres(frame) / 5000, 1))  # of each half of the lens
    expected = by_hand(frame, [frame["size"]], (angle - np.sin(angle)) / np.pi)
    options = {"conley": 5000, "kernel": "tapered", "coordinates": frame}
    found = did(frame.change, None, controls=frame["size"], **options)
    np.testing.assert_allclose(found.to_frame()[["estimate", "standard_error"]], expected, 1e-7)
    assert "repaired" not in str(fit(frame, **options)) and "tapered" in str(found)


def test_conleys_errors_give_way_to_whites_only_by_default_and_without_any_place():
    nowhere, some = np.full((3, 2), np.nan), np.array([[0, 0], [900, 0], [np.nan, 0]])
    with pytest.warns(arsw.DataNotice, match="are White's"):
        assert usable_cutoff(nowhere, 500) == 0
    for places, cutoff in ((nowhere, 1000), (some, 500)):
        with pytest.raises(arsw.InputError, match=r"of 3 blocks have no x and y.*conley=0"):
            usable_cutoff(places, cutoff)
        assert usable_cutoff(places, 0) == 0

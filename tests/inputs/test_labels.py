"""A value that comes in pandas reaches its own block, or is refused."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.city.inversion.observed import by_block
from jaxarsw.inputs.labels import holds_ids, spread

IDS = [[0, 1, 2], [2, 0, 1], [1, 2, 3], [3, 1, 2], [501, 502, 503], ["c", "a", "b"]]


def city_of(ids):
    return arsw.City(np.ones(3), np.ones(3), np.ones(3), np.ones(3), np.ones((3, 3)), ids=ids)


def columns_of(ids, first_row):
    """The blocks' values 10, 20 and 30, from a frame that is sorted and filtered in every way."""
    frame = pd.DataFrame({"id": ids, "value": [10.0, 20, 30]}, range(first_row, first_row + 3))
    for rows in itertools.chain(*(itertools.permutations(range(3), n) for n in (2, 3))):
        yield frame.iloc[list(rows)]


@pytest.mark.parametrize("first_row", [0, 1, 500])
@pytest.mark.parametrize("ids", IDS, ids=str)
def test_a_sorted_or_filtered_frame_is_matched_rightly_or_refused(ids, first_row):
    city, right = city_of(ids), np.array([10.0, 20, 30])
    for match, frame in itertools.product(
        (lambda x: by_block(x, city, "value"), lambda x: spread(x, "value", [city.ids], "finite")),
        columns_of(ids, first_row),
    ):
        if len(frame) == 3:
            np.testing.assert_array_equal(match(frame.set_index("id").value), right)
        try:
            found = np.asarray(match(frame.value))
        except arsw.InputError:
            continue
        # No rule can tell rows from the blocks whose ids and positions they both bear.
        labels = list(frame.index)
        if labels != ids and (ids, labels, first_row) != ([0, 1, 2], [1, 2], 1):
            assert ((found == right) | np.isnan(found)).all()


def test_which_indices_hold_ids():
    assert holds_ids(pd.Index(["2", "1"]), ["1", "2"], "x")
    assert holds_ids(pd.Index([2, 1], name="id"), ["1", "2"], "x")
    assert holds_ids(pd.Index([1, 2]), ["1", "2"], "x")
    assert holds_ids(pd.Index([60611, 60601]), ["60601", "60602", "60611"], "x")
    assert holds_ids(pd.Index([0, 2]), range(3), "x")
    assert not holds_ids(pd.RangeIndex(2), ["1", "2"], "x")
    with pytest.raises(arsw.InputError, match=r"x is labelled 2, 1.*row numbers.*rename_axis"):
        holds_ids(pd.Index([2, 1]), ["1", "2"], "x")


def test_what_is_matched_by_position_refuses_integer_ids_in_another_order():
    area = pd.Series([1.0, 2, 3])
    np.testing.assert_array_equal(city_of([2, 0, 1]).replace(area=area).area, area)
    np.testing.assert_array_equal(city_of([1, 2, 3]).replace(area=area[::-1]).area, [3, 2, 1])
    with pytest.raises(arsw.InputError, match="another order"):
        city_of([1, 2, 3]).replace(area=area.set_axis([3, 1, 2]))


def test_the_trade_model_puts_named_values_in_the_order_of_its_countries():
    names, flows = ["North", "South"], np.array([[80.0, 15], [10, 50]])
    technology = pd.Series({"South": 2.0, "North": 1.0})
    world = arsw.trade.Economy(technology, 1.5, 1.0, countries=names)
    np.testing.assert_array_equal(world.technology, [1, 2])
    frame = pd.DataFrame(flows, names, names).iloc[::-1, ::-1]
    found = arsw.trade.Flows(frame, names, covariates={"km": frame})
    np.testing.assert_array_equal([found.values, found.covariates["km"]], [flows, flows])


def test_the_land_use_model_puts_named_values_in_the_order_of_its_years_and_regions():
    series, sizes = (
        pd.Series({1950: 2.0, 1900: 1.0}).rename_axis("year"),
        pd.Series({"B": 1, "A": 9}),
    )
    filtered = pd.Series([3.0, 4.0], [7, 5])
    economy = arsw.landuse.Economy([1900, 1950], series, series, filtered, sizes, sizes, ["A", "B"])
    np.testing.assert_array_equal(economy.theta_rural, [1, 2])
    np.testing.assert_array_equal(economy.farmland_rent, [9, 1])
    np.testing.assert_array_equal(economy.population, [3, 4])

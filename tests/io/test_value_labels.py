"""Stata's value labels: as ids they are the labels, and as amounts the numbers."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw import DataNotice, InputError
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.blocks.shock import read_factors
from jaxarsw.io.pairs.minutes import read_travel_times

TOWNS = {1003: "Lübeck", 1001: "Flensburg", 1002: "Kiel"}


def blocks(ids, **columns):
    price = np.arange(1.0, len(ids) + 1)
    usual = {"floor_price": price, "workers": 1, "residents": 1, "area": 1}
    return pd.DataFrame({"id": list(ids)} | usual | columns)


def times(size):
    return 5 + np.arange(size * size, dtype=float).reshape(size, size)


def pairs(ids):
    ends = pd.MultiIndex.from_product([list(ids)] * 2, names=["from_id", "to_id"])
    return pd.DataFrame({"minutes": times(len(ids)).ravel()}, ends).reset_index()


def save(path, frame, encode=(), version=118, **labels):
    """`encode` as Stata does: the texts in alphabetical order, counted from 1."""
    frame = frame.copy()
    for name in encode:
        codes, texts = pd.factorize(frame[name].astype(str), sort=True)
        frame[name], labels[name] = codes + 1, dict(enumerate(texts, 1))
    frame.to_stata(path, write_index=False, value_labels=labels, version=version)
    return path


@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    prefix=st.sampled_from(["", "0", "zone "]),
    version=st.sampled_from([114, 117, 118]),
)
@pytest.mark.notices("leaves out")
def test_encoded_ids_are_their_labels(tmp_path_factory, seed, prefix, version):
    folder, order = tmp_path_factory.mktemp("stata"), np.random.default_rng(seed).permutation(12)
    ids = [f"{prefix}{number + 1}" for number in order]
    table = save(folder / "blocks.dta", blocks(ids), ["id"], version)
    long = save(folder / "long.dta", pairs(ids)[::-1], ["from_id", "to_id"], version)
    for sources in ((table, pairs(ids)), (blocks(ids), long), (table, long)):
        city = arsw.read_city(*sources)
        assert list(city.ids) == ids
        np.testing.assert_array_equal(city.travel_time, times(12))
    shock = save(folder / "shock.dta", pd.DataFrame({"id": ids[3:4], "amenity": 1.5}), ["id"])
    assert list(read_factors(shock, ids)["amenity"]) == [1, 1, 1, 1.5] + 8 * [1]


def test_each_end_of_a_pair_has_its_own_labels(tmp_path):
    frame = pairs([1, 2, 3]).assign(to_id=lambda frame: 4 - frame.to_id)
    labels = {"from_id": {1: "a", 2: "b", 3: "c"}, "to_id": {3: "a", 2: "b", 1: "c"}}
    path = save(tmp_path / "a.dta", frame, **labels)
    np.testing.assert_array_equal(read_travel_times(path, list("abc")), times(3))


def test_a_wide_matrix_with_encoded_rows(tmp_path):
    frame = pd.DataFrame(times(3), list("cab"), list("cab")).rename_axis("id").reset_index()
    path = save(tmp_path / "a.dta", frame, ["id"])
    np.testing.assert_array_equal(read_travel_times(path, list("cab")), times(3))


def test_ids_without_a_label_are_their_numbers_and_long_strings_are_text(tmp_path):
    path = save(tmp_path / "a.dta", blocks([7, 8, 9]), id={8: "Mitte", 5: "unused"})
    assert read_blocks(path)["ids"] == ["7", "Mitte", "9"]
    blocks(["Köln", "b"]).to_stata(path, version=118, convert_strl=["id"])
    assert read_blocks(path)["ids"] == ["Köln", "b"]


@pytest.mark.notices("by the numbers beneath")
def test_a_label_that_repeats_merges_nothing(tmp_path):
    labels = {11: "Neustadt", 12: "Neustadt", 13: "Kiel"}
    table = save(tmp_path / "a.dta", blocks(labels), id=labels)
    long = save(tmp_path / "b.dta", pairs(labels), from_id=labels, to_id=labels)
    for minutes in (long, pairs(labels)):
        with pytest.warns(DataNotice, match="'Neustadt' stands for several numbers"):
            city = arsw.read_city(table, minutes)
        assert city.ids == ("Neustadt (11)", "Neustadt (12)", "Kiel")
        np.testing.assert_array_equal(city.travel_time, times(3))


@pytest.mark.notices("stands for several numbers")
def test_labels_that_repeat_are_never_taken_from_another_column(tmp_path):
    frame, labels = blocks([1, 2, 3], kind=[1, 2, 3]), {1: "Au", 2: "Au", 3: "Kiel"}
    path = save(tmp_path / "a.dta", frame, kind={1: "old", 2: "old", 3: "new"}, id=labels)
    assert read_blocks(path)["ids"] == ["Au (1)", "Au (2)", "Kiel"]
    save(path, frame, kind=labels | {3: "Ulm"}, id=labels)
    with pytest.raises(InputError, match="column id has one value label for several numbers"):
        read_blocks(path)


@pytest.mark.notices("by the numbers beneath", "leaves out")
def test_official_codes_beneath_names_still_match_a_file_of_codes(tmp_path):
    table = save(tmp_path / "a.dta", blocks(TOWNS), id=TOWNS)
    long = save(tmp_path / "b.dta", pairs(TOWNS), from_id=TOWNS, to_id=TOWNS)
    wide = pd.DataFrame(times(3), TOWNS, TOWNS).iloc[::-1]
    for sources in ((blocks(TOWNS), long), (table, wide), (table, pairs(TOWNS)[::-1])):
        with pytest.warns(DataNotice, match="by the numbers beneath"):
            city = arsw.read_city(*sources)
        np.testing.assert_array_equal(city.travel_time, times(3))
    shock = pd.DataFrame({"id": [1001], "amenity": 2})
    assert list(read_factors(shock, list(city.ids))["amenity"]) == [1, 2, 1]


def test_the_numbers_of_encode_match_nothing(tmp_path):
    table = save(tmp_path / "a.dta", blocks("cab"), ["id"])
    with pytest.raises(InputError, match=r"value labels, such as 'c' for 3.*label values"):
        arsw.read_city(table, pairs([1, 2, 3]))


def test_amounts_are_their_numbers_unless_they_were_encoded(tmp_path):
    frame = blocks("abc", floor_price=[7.5, 99, 3], workers=["20", "100", "3"])
    path = save(tmp_path / "a.dta", frame, ["workers"], floor_price={99: "top-coded"})
    with pytest.warns(DataNotice, match=r"column floor_price.*99 for 'top-coded'"):
        found = read_blocks(path)
    assert (list(found["floor_price"]), list(found["workers"])) == ([7.5, 99, 3], [20, 100, 3])
    save(path, blocks("abc", workers=["20", "n.a.", "3"]), ["workers"])
    with pytest.raises(InputError, match=r"row 2, column workers: 'n\.a\.' is not a number"):
        read_blocks(path)


def test_a_code_that_is_labelled_as_missing_is_no_amount(tmp_path):
    frame = blocks("abc", workers=[5, 9999, 6])
    with pytest.raises(InputError, match="column workers has the code 9999 for 'Not available'"):
        read_blocks(save(tmp_path / "a.dta", frame, workers={9999: "Not available"}))


def test_a_labelled_missing_value_is_missing(tmp_path):
    frame = blocks("abc", workers=np.array([5, 77777777, 6], np.int32))
    path, code = tmp_path / "a.dta", 2147483622  # .a
    save(path, frame, workers={77777777: "refused"})
    path.write_bytes(path.read_bytes().replace(*(np.int32(n).tobytes() for n in (77777777, code))))
    with pytest.raises(InputError, match="row 2, column workers: the empty cell is a missing"):
        read_blocks(path)


def test_a_file_that_has_lost_its_labels_is_refused(tmp_path):
    path = save(tmp_path / "a.dta", blocks("cab"), ["id"])
    path.write_bytes(path.read_bytes().partition(b"<lbl>")[0])
    with pytest.raises(InputError, match="cut short"):
        read_blocks(path)


def test_countries_years_and_dummies_of_trade(tmp_path):
    frame = pairs(["USA", "CHN", "DEU"]).set_axis(["exporter", "importer", "trade"], axis=1)
    frame = frame.assign(year=2005, rta=[0, 1, 0, 1, 0, 0, 0, 0, 0])
    path = save(
        tmp_path / "a.dta", frame, ["exporter", "importer", "year"], rta={0: "no", 1: "yes"}
    )
    found, clean = arsw.read_trade(path, 2005), arsw.read_trade(frame)
    assert found.countries == clean.countries == ("CHN", "DEU", "USA")
    np.testing.assert_array_equal(found.values, clean.values)
    np.testing.assert_array_equal(found.covariates["rta"], clean.covariates["rta"])


def test_nodes_and_directions_of_roads(tmp_path):
    nodes = pd.DataFrame({"id": ["b", "a"], "x": [400_000, 410_000], "y": 5_800_000})
    links = pd.DataFrame({"from_id": ["b", "a"], "to_id": ["a", "b"], "minutes": [30, 10]})
    labels = {0: "both ways", 1: "one way"}
    path = save(tmp_path / "a.dta", links.assign(oneway=1), ["from_id", "to_id"], oneway=labels)
    minutes = arsw.travel_times(nodes, roads=path, junctions=nodes).minutes
    np.testing.assert_allclose(minutes, [[0, 30], [10, 0]])


def test_categoricals_of_pandas_are_their_values(tmp_path):
    ids = [10, "Mitte", 2]  # as pandas reads a column that is partly labelled
    mixed = blocks(pd.Categorical(ids)).astype({"id": "category", "workers": "category"})
    city = arsw.read_city(mixed, pairs(ids).astype("category"))
    assert city.ids == ("10", "Mitte", "2")
    np.testing.assert_array_equal(city.travel_time, times(3))

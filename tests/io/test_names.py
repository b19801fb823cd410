"""Names that look the same are the same, in every reader and lookup."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from four_blocks import squares, stored
from hypothesis import given, settings
from hypothesis import strategies as st
from small_networks import ORIGIN, UTM, every, write_feed

import jaxarsw as arsw
from jaxarsw.city.inversion.observed import by_block
from jaxarsw.estimation.gmm.inference.variance import cluster_numbers
from jaxarsw.estimation.gmm.sample import build_sample
from jaxarsw.estimation.gravity.commutes import commutes
from jaxarsw.estimation.reduced_form import changes_by_id
from jaxarsw.inputs.names import loose_name, near_miss, plain_name
from jaxarsw.io.blocks.outlines import read_shapes
from jaxarsw.io.tables.tidy import read_tidy

pytestmark = pytest.mark.notices("has no column (floor_price|area)", "has no ids")

IDS = ["Old Town", "Köln-Süd", "서울 1", "Sheffield"]
MINUTES = np.array([[1.0, 10, 20, 30], [11, 2, 12, 22], [21, 13, 3, 14], [31, 23, 15, 4]])
DISGUISES = {
    "decomposed": lambda name: unicodedata.normalize("NFD", name),
    "no-break": lambda name: name.replace(" ", "\u00a0").replace("-", "\u2011"),
    "unseen": lambda name: f"\u200e{name[:2]}\u00ad\u200b{name[2:]}\ufeff\u202c",
    "shaped": lambda name: name.replace("ffi", "\ufb03").replace(" 1", "\u3000\uff11"),
}


def disguised(name):
    for disguise in reversed(DISGUISES.values()):
        name = disguise(name)
    return name


OTHERS = list(map(disguised, IDS))


def blocks(ids=IDS, **more):
    return pd.DataFrame({"id": ids, "workers": [4, 3, 2, 1], "residents": [1, 2, 3, 4], **more})


def pairs(homes, works, name="travel_time"):
    return pd.DataFrame({"from_id": np.repeat(homes, 4), "to_id": works * 4, name: MINUTES.ravel()})


@settings(max_examples=100)
@given(st.text(), st.sampled_from(list(DISGUISES)))
def test_the_plain_form_is_final_and_sees_through_each_disguise(name, disguise):
    assert plain_name(plain_name(name)) == plain_name(name)
    assert plain_name(DISGUISES[disguise](name)) == plain_name(name)


@pytest.mark.parametrize("pair", [("m²", "m2"), ("①", "1"), ("½", "1⁄2"), ("a–b", "a-b")])
def test_names_that_differ_to_the_eye_stay_apart(pair):
    assert loose_name(pair[0]) != loose_name(pair[1])
    assert arsw.read_city(blocks([*pair, "c", "d"]), MINUTES).ids[:2] == pair


@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_times_match_and_ids_stay_as_the_blocks_have_them(tmp_path, disguise, suffix):
    others, path = list(map(disguise, IDS)), tmp_path / f"minutes.{suffix}"
    mixed = pairs(others, IDS)
    mixed.loc[::3, "from_id"] = np.repeat(IDS, 4)[::3]
    wide = pd.DataFrame(MINUTES, pd.Index(others, name="id"), IDS).iloc[::-1].reset_index()
    for table in (mixed, wide):
        getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
        for ids in (IDS, OTHERS):
            with warnings.catch_warnings(action="error", category=arsw.DataNotice):
                city = arsw.read_city(blocks(ids, floor_price=1, area=1), path)
            np.testing.assert_array_equal(city.travel_time, MINUTES)
            assert city.ids == tuple(ids)


def test_headers_sheets_and_the_options_that_name_them(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "city.xlsx") as book:
        for sheet, factor in (("Année 1", 1), ("Année 2", 2)):
            table = blocks(**{"Loyer payé": factor * np.arange(1, 5)})
            table.rename(columns=disguised).to_excel(book, sheet_name=disguised(sheet), index=False)
    city = arsw.read_city(path, MINUTES, sheet="Année 2", columns={"floor_price": "Loyer payé"})
    assert city.floor_price.tolist() == [2, 4, 6, 8]


def test_two_ids_that_look_the_same_are_duplicates_and_the_difference_is_shown():
    ids = ["Old Town", "Old\u00a0Town", "Köln", "Ko\u0308ln"]
    shown = r"'Old Town' and 'Old<U\+00A0>Town'.*'Köln' and 'Ko<U\+0308>ln'"
    with pytest.raises(arsw.InputError, match=shown):
        arsw.read_city(blocks(ids), MINUTES)
    with pytest.raises(arsw.InputError, match=shown):
        arsw.City(*np.ones((4, 4)), MINUTES, ids)


def test_a_stored_result_with_such_ids_still_opens(tmp_path):
    ids = ("a b", "a\u00a0b", "c", "d")
    arsw.save(stored("counterfactual", ids=ids), tmp_path / "old.zip")
    assert tuple(arsw.load(tmp_path / "old.zip").to_frame().index) == ids


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("köln-Süd", "'k' where that has 'K'"),
        ("Koln-Süd", "'o' where that has U+00F6 (latin small letter o with diaeresis)"),
        ("Köln–Süd", "U+2013 (en dash) where that has '-'"),
        ("\u041aöln-Süd", "U+041A (cyrillic capital letter ka) where that has 'K'"),
        ("Old\u200bTown", "'Old<U+200B>Town' is nearly 'Old Town'"),
        ("Old  Town", "a space where that has 'T'"),
    ],
)
def test_a_near_miss_is_refused_and_pointed_out(name, shown):
    ids = [name if name[-1] == own[-1] and own != "Sheffield" else own for own in IDS]
    with pytest.raises(arsw.InputError) as error:
        arsw.read_city(blocks(), pairs(ids, IDS))
    assert shown in str(error.value)
    assert near_miss(["Bonn"], IDS) == ""


@pytest.mark.notices("does not meet the rest")
def test_a_line_is_not_split_and_is_found_by_any_spelling():
    x = ORIGIN[0] + 5000 * np.arange(4)
    city, line = blocks(x=x, y=ORIGIN[1]), "Ligne é"
    stations = city.assign(id=OTHERS)[["id", "x", "y"]]
    links = pd.DataFrame({"from_id": IDS[:3], "to_id": IDS[1:], "headway": 4})
    links = links.assign(
        line=[line, disguised(line), line], mode=["métro a", *[disguised("Métro A")] * 2]
    )
    found = arsw.travel_times(
        city,
        lines=links,
        stations=stations,
        speeds={"Métro\u202fA": 30},
        headways={"ligne\u00a0e\u0301": 2},
    )
    assert (found.minutes[0, 3], found.new_minutes[0, 3]) == pytest.approx((32, 31))
    with pytest.warns(arsw.DataNotice, match="two lines that may be one.*'Ligne e' is nearly"):
        arsw.travel_times(
            city, lines=links.assign(line=[line, "Ligne e", line], mode="rail"), stations=stations
        )


@pytest.mark.notices("rides and waits are those of")
def test_the_files_of_a_feed_refer_to_each_other_by_any_spelling(tmp_path):
    stops = {name: (5000 * at, 0) for at, name in enumerate(IDS)}
    trips = every(10, "Ré 1", *((name, 5 * at) for at, name in enumerate(IDS)), service="Mo Fr")
    days = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
    calendar = [f"service_id,{days},start_date,end_date", "Mo Fr,1,1,1,1,1,0,0,20240101,20241231"]
    feed = write_feed(tmp_path / "feed", stops, trips, calendar=calendar)
    for name, ids in (("stops", IDS), ("routes", ["Ré 1"]), ("calendar", ["Mo Fr"])):
        text = (path := feed / f"{name}.txt").read_text()
        for each in ids:
            text = text.replace(each, disguised(each))
        path.write_text(text)
    city = blocks(x=ORIGIN[0] + 5000 * np.arange(4), y=ORIGIN[1])
    assert arsw.travel_times(city, gtfs=feed, crs=UTM).minutes[0, 3] == pytest.approx(20, abs=0.01)


def test_tidy_tables_have_one_label_for_each_look():
    table = pd.DataFrame({"sector": IDS + OTHERS, "year": np.repeat([1, 2], 4), "v": range(8)})
    found = read_tidy(table, ["sector"], ["year", "v"]).in_year(2)
    assert list(found.frame.sector) == IDS
    assert found.array("v", {"sector": OTHERS[::-1]}, None).tolist() == [7, 6, 5, 4]
    flows = arsw.trade.Flows(pd.DataFrame(MINUTES, IDS, OTHERS).iloc[:, ::-1])
    np.testing.assert_array_equal(flows.values, MINUTES)


def test_tables_in_python_are_matched_by_any_spelling():
    city = arsw.City([1, 2, 3, 4], *np.ones((3, 4)), MINUTES, IDS)
    assert by_block(pd.Series([4.0, 3, 2, 1], OTHERS[::-1]), city, "wages").tolist() == [1, 2, 3, 4]
    merged = commutes(pairs(OTHERS, IDS, "commuters"), city)
    assert len(merged) == 16
    assert (merged.commuters == merged.travel_time).all()
    later = city.replace(ids=OTHERS, floor_price=2 * city.floor_price)
    np.testing.assert_allclose(changes_by_id((city, later), "floor_price")[0], np.log([[2]] * 4))
    clusters = pd.Series(["a b", "a\u00a0b", "é", "e\u0301"], OTHERS)
    assert cluster_numbers(clusters, IDS, np.ones(4, bool)).tolist() == [0, 0, 1, 1]
    assert list(read_shapes(squares(OTHERS), IDS)) == list(squares(IDS).geometry[::-1])


def test_an_episode_and_targets_give_the_same_sample(city):
    ids = [f"Côte {at}" for at in range(city.size)]
    districts = [f"Île {at % 3}" for at in range(city.size)]

    def sample(spell):
        others = list(map(spell, ids))
        distance = pd.Series(np.abs(city.x), others)
        groups = pd.Series([spell(d) if at % 2 else d for at, d in enumerate(districts)], others)
        before, after = city.replace(ids=ids), city.replace(ids=others)
        episode = arsw.Episode(before, after, distance, 4, fixed_effects=groups)
        assert list(episode.distance.index) == others
        wages = {spell(f"Île {at}"): 1 + at for at in range(3)}
        targets = arsw.Targets(before, districts=groups, district_wages=wages)
        return build_sample([episode], targets, False)

    plain, other = sample(str), sample(disguised)
    pd.testing.assert_frame_equal(plain.table, other.table)
    np.testing.assert_array_equal(*(s.conditions.groups[0].instruments for s in (plain, other)))

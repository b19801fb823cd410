"""Travel times in each shape, aligned with the blocks by id."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxarsw import DataNotice, InputError, read_city
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.pairs.options import TimeOptions

pytestmark = pytest.mark.notices("has no ids", "pairs are unreachable")


IDS = ["01", "02", "03"]
TIMES = np.array([[1.5, 12, 13], [21, 2.5, 23], [31, 32, 3.5]])
FRAME = pd.DataFrame(TIMES, IDS, IDS)
WIDE = "id,01,02,03\n01,1.5,12,13\n02,21,2.5,23\n03,31,32,3.5\n"
LONG = "from_id,to_id,travel_time\n" + FRAME.stack().to_csv(header=False, lineterminator="\n")
BARE = "1.5,12,13\n21,2.5,23\n31,32,3.5\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("times") / "minutes.csv"

    def read(content, ids=IDS, **options):
        path.write_bytes(content.encode())
        return read_travel_times(path, ids, **options)

    return read


SAME = {
    "long": LONG,
    "r5r": LONG.replace("travel_time", "travel_time_p50"),
    "long without zeros": LONG.replace("\n0", "\n"),
    "wide": WIDE,
    "shuffled": FRAME.iloc[[2, 0, 1], [1, 2, 0]].to_csv(),
    "no corner": WIDE.removeprefix("id,"),
    "ids last": FRAME.assign(id=IDS).to_csv(index=False),
    "titled": "Minutes by car,,,\nMorning, 2006\n" + WIDE,
    "decimal commas": FRAME.to_csv(sep=";", decimal=","),
    "ids above only": FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(index=False),
    "ids beside only": FRAME.iloc[[2, 0, 1], [2, 0, 1]].to_csv(header=False),
    "bare": BARE,
    "bare with spaces": BARE.replace(",", " "),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.notices("one side only", "only in leading zeros")
def test_each_form_gives_the_same_matrix(read, form):
    np.testing.assert_array_equal(read(SAME[form]), TIMES)


@pytest.mark.parametrize("form", [LONG.replace("12.0", "12"), WIDE, BARE])
@pytest.mark.parametrize("cell", ["", "NaN", "null", "inf", "999999", "1e6", "2147483647"])
def test_unreachable_pairs_are_counted(read, form, cell):
    with pytest.warns(DataNotice, match="1 of 9 pairs are unreachable"):
        minutes = read(form.replace("12", cell))
    np.testing.assert_array_equal(minutes, np.where(TIMES == 12, np.inf, TIMES))


@pytest.mark.parametrize("form", [LONG.replace("01,01,1.5\n", ""), BARE.replace("1.5,12", ",9.5")])
def test_an_absent_own_time_is_zero_or_unchanged(read, form):
    with pytest.warns(DataNotice, match=r"1 of 3 blocks \(01\). It is taken as 0 minutes"):
        assert list(read(form).diagonal()) == [0, 2.5, 3.5]
    with pytest.warns(DataNotice, match="taken as unchanged"):
        assert list(read(form, baseline=2 * TIMES).diagonal()) == [3, 2.5, 3.5]


NOTED = {
    "leading zeros.*1 to 01": SAME["long without zeros"],
    "order of the blocks": BARE,
    "one side only": SAME["ids above only"],
    "longest time is 99,999": WIDE.replace("12", "99999"),
    "03 never appears under from_id": LONG[: LONG.index("03,01")],
}


@pytest.mark.parametrize("note", NOTED)
@pytest.mark.notices("no time within the block itself")
def test_doubts_are_reported(read, note):
    with pytest.warns(DataNotice, match=note):
        read(NOTED[note])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [LONG, WIDE])
def test_clean_files_draw_no_notice(read, form):
    np.testing.assert_array_equal(read(form), TIMES)


REFUSED = {
    "If the times are seconds": (FRAME * 60).to_csv(),
    "If the times are hours": (FRAME / 60).to_csv(),
    "from block 01 to block 02 takes 0 minutes": WIDE.replace("12", "0"),
    "both directions": FRAME.where(np.tri(3, dtype=bool)).to_csv(),
    "suggests workplaces in rows": WIDE.replace("id", "county_id_work"),
    "duplicate pairs .*01 to 02. The first is in rows 3, 11": LONG + "01,02,12\n",
    "duplicate ids: 01": WIDE.replace("\n02", "\n01"),
    "duplicate ids for one block: 01, 1": WIDE.replace("id,01,02", "id,01,1"),
    "not among the blocks: 04": LONG + "01,04,12\n",
    "not among the blocks: 0": pd.DataFrame(TIMES).to_csv(),
    "no rows for block 03": "from_id,to_id,travel_time\n01,02,5\n",
    "no row for block 03": FRAME.iloc[:2].to_csv(),
    "no column for block 03": FRAME.iloc[:, :2].to_csv(),
    # With its labels, a matrix that lacks one block has the shape of a bare one.
    "no column for block 01": FRAME.iloc[1:, 1:].to_csv(),
    "could be times, or the ids": FRAME.iloc[1:, 1:].to_csv(index_label="0"),
    "row 2, column 02: '-1' is negative": WIDE.replace("12", "-1"),
    "row 3, column travel_time: '0:12' is not a number": LONG.replace("12.0", "0:12"),
    "spreadsheet has rounded": WIDE.replace("id,01", "id,6.0014E+13"),
    "no column travel_time": LONG.replace("travel_time", "seconds"),
    "needs the columns from_id, to_id and travel_time": LONG.replace("_id", ""),
    "2 rows and 2 columns": "5,6\n7,8\n",
    "every value is missing": (FRAME * np.nan).to_csv(),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"minutes.csv.*{cause}"):
        read(REFUSED[cause])


def test_lost_zeros_are_matched_only_if_unique(read):
    with pytest.raises(InputError, match="1 could be any of the blocks 01, 001"):
        read("from_id,to_id,travel_time\n1,001,5\n", ["01", "001"])


@settings(max_examples=40)
@given(size=st.sampled_from([2, 3, 4, 70]), seed=st.integers(0, 10**6), long=st.booleans())
def test_any_order_is_aligned_by_id(read, size, seed, long):
    random = np.random.default_rng(seed)
    ids = [f"{number:04d}" for number in random.permutation(size)]
    times = random.uniform(1, 90, (size, size))
    times[(random.random((size, size)) < 0.3) & ~np.eye(size, dtype=bool)] = np.inf
    frame = pd.DataFrame(times, ids, ids).iloc[random.permutation(size), random.permutation(size)]
    if long:
        pairs = frame.stack().rename_axis(["from_id", "to_id"]).rename("travel_time")
        frame = pairs[np.isfinite(pairs)].sample(frac=1, random_state=seed)
    np.testing.assert_array_equal(
        read(frame.to_csv(), ids, options=TimeOptions(symmetric=False)), times
    )


@pytest.mark.notices("That stays so")
def test_a_city_keeps_the_order_of_its_blocks(tmp_path):
    blocks, minutes = tmp_path / "blocks.csv", tmp_path / "minutes.csv"
    blocks.write_text("id,floor_price,workers,residents,area\n03,7,1,2,1\n01,,0,0,1\n02,8,3,0,1\n")
    minutes.write_text(WIDE)
    city = read_city(str(blocks), minutes)
    assert city.ids == ("03", "01", "02")
    np.testing.assert_array_equal(city.workers, [1, 0, 3])
    np.testing.assert_array_equal(city.travel_time[0], [3.5, 31, 32])


def test_the_german_counties(data):
    city = read_city(data / "germany/blocks.csv", data / "germany/minutes.csv")
    assert city.ids[0] == "01001"
    assert np.isfinite(city.travel_time).sum() == 10_473
    assert city.travel_time[0, 1] == 63.283333

"""Matrices with remarks and totals around them, and sheets that are or only look large."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxarsw import DataNotice, InputError, read_flows
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.tables import delimited, excel

pytestmark = pytest.mark.notices("these belong to no block")

IDS = ["11", "12", "13", "14"]
TIMES = 20.5 + np.arange(16.0).reshape(4, 4)
FRAME = pd.DataFrame(TIMES, IDS, IDS)
MIXED = FRAME.iloc[[2, 0, 3, 1], [1, 3, 0, 2]]
EXTRAS = {
    "Remarks": ["ok; checked", "new; 2", "see; note", "x; y"],
    "Bemerkung": [None, None, "geprüft", None],
    "name": ["Mitte", "Pankow", "Spandau", "Wedding"],
    "Grand Total": [90.5, 91, 92, 93],
    "population": [900, 910, 920, 930],
    "empty": [None] * 4,
}


@pytest.mark.parametrize("form", ["frame", "csv", "pieces", "xlsx", "parquet"])
@settings(max_examples=8)
@given(
    columns=st.dictionaries(st.sampled_from(list(EXTRAS)), st.integers(0, 5), max_size=2),
    rows=st.dictionaries(st.sampled_from(list(EXTRAS)[:4]), st.integers(0, 4), max_size=2),
    heading=st.sampled_from(["id", "zone"]),
)
@pytest.mark.notices("is taken as a second header")
def test_margins_are_left_out_wherever_they_are(tmp_path_factory, form, columns, rows, heading):
    frame = MIXED.rename_axis(heading).reset_index()
    for name, at in columns.items():
        frame.insert(at, name, EXTRAS[name])
    records = frame.to_dict("records")
    for name, at in rows.items():
        records.insert(at, {heading: name} | dict(zip(IDS, EXTRAS[name], strict=True)))
    source = frame = pd.DataFrame(records, columns=frame.columns)
    if form != "frame":
        source = tmp_path_factory.mktemp("wide") / f"a.{form}"
        write = {"xlsx": frame.to_excel, "parquet": frame.astype("string").to_parquet}
        write.get(form, frame.to_csv)(source, index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "PIECE_BYTES", 100 if form == "pieces" else 1 << 20)
        np.testing.assert_array_equal(read_travel_times(source, IDS), TIMES)


NUMBERED = MIXED.set_axis(MIXED.index.astype(int)).set_axis(MIXED.columns.astype(int), axis=1)
TOTALS = MIXED.assign(All=1.0).T.assign(All=1.0).T
READ = {
    "whole numbers as the index": NUMBERED.assign(Remarks="ok"),
    "totals on both sides": TOTALS,
    "no ids": pd.DataFrame(TIMES).assign(Remarks="ok"),
    "no ids in text": FRAME.assign(Remarks="ok").to_csv(index=False, header=False),
    "ids above only": FRAME.assign(Remarks="ok").to_csv(index=False),
    "ids beside only": FRAME.T.assign(Total=1).T.to_csv(header=False),
    "a prefix": MIXED.add_prefix("to_").assign(Remarks="ok", Total=1).to_csv(),
    "ids twice": MIXED.assign(again=MIXED.index).to_csv(),
    "row numbers": MIXED.rename_axis("id").reset_index().to_csv(),
    "names above": ",Pankow,Wedding,Mitte,Spandau\n" + MIXED.to_csv(),
}


def written(tmp_path, source):
    if isinstance(source, str):
        (tmp_path / "a.csv").write_text(source)
    return tmp_path / "a.csv" if isinstance(source, str) else source


@pytest.mark.parametrize("form", READ)
@pytest.mark.notices("has no ids", "ids on one side only", "is taken as block")
def test_what_is_left_out_is_reported(tmp_path, form):
    with pytest.warns(DataNotice, match="left out"):
        minutes = read_travel_times(written(tmp_path, READ[form]), IDS)
    np.testing.assert_array_equal(minutes, TIMES)


def test_times_that_name_their_own_blocks_and_commuters_with_totals():
    pairs = read_flows(TOTALS, FRAME.assign(Remarks="ok").T.assign(Total=1.0).T)
    np.testing.assert_array_equal([pairs.commuters, pairs.travel_time], [TIMES.ravel()] * 2)


REFUSED = {
    "not among the blocks: 15": MIXED.assign(**{"15": 9.0}),
    "not among the blocks: Mitte": MIXED.assign(Mitte=9.0).T.assign(Mitte=9.0).T,
    "not among the blocks: twelve": MIXED.rename(columns={"12": "twelve"}),
    "no column for block 12": MIXED.drop(columns="12").assign(Remarks="ok"),
    "not among the blocks: m": MIXED.set_axis(list("mnop")).assign(Remarks="ok"),
    "could each hold the ids.*option ids": MIXED.assign(zone=IDS).to_csv(),
    "column 12: 'soon' is not a number": MIXED.assign(**{"12": "soon"}, Remarks="ok"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_no_zone_passes_for_a_margin(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read_travel_times(written(tmp_path, REFUSED[cause]), IDS)


def rewritten(path, change):
    """A workbook of the matrix, whose sheet's XML is then changed."""
    FRAME.to_excel(path)
    with zipfile.ZipFile(path) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    with zipfile.ZipFile(path, "w") as book:
        for name, content in parts.items():
            book.writestr(name, change(content.decode()) if "sheet1.xml" in name else content)
    return path


@pytest.mark.parametrize("dimension", ["", '<dimension ref="A1"/>', '<dimension ref="A1:E5"/>'])
def test_the_size_that_a_sheet_states_is_not_used(tmp_path, monkeypatch, dimension):
    path = rewritten(tmp_path / "a.xlsx", lambda xml: re.sub("<dimension[^>]*>", dimension, xml))
    np.testing.assert_array_equal(read_travel_times(path, IDS), TIMES)
    monkeypatch.setattr(excel, "MAX_SHEET_CELLS", 20)
    with pytest.raises(InputError, match="at least 25 cells, and the limit"):
        read_travel_times(path, IDS)


@pytest.mark.parametrize("blank", ["/>", "></c>", "><v/></c>", ' t="n"><v></v></c>'])
def test_cells_that_are_only_formatted_do_not_count(tmp_path, monkeypatch, blank):
    def change(xml):
        xml = re.sub("<dimension[^>]*>", '<dimension ref="A1:XFD1048576"/>', xml)
        xml = re.sub(r'(<row r="(\d)".*?)</row>', rf'\1<c r="XFD\2" s="0"{blank}</row>', xml)
        rows = (f'<row r="{at}"><c r="A{at}" s="0"{blank}</row>' for at in range(6, 40))
        return xml.replace("</sheetData>", "".join(rows) + '<row r="9999"/></sheetData>')

    monkeypatch.setattr(excel, "MAX_SHEET_CELLS", 30)
    minutes = read_travel_times(rewritten(tmp_path / "a.xlsx", change), IDS)
    np.testing.assert_array_equal(minutes, TIMES)


def test_cells_that_state_no_place_keep_their_order(tmp_path):
    def change(xml):
        xml = re.sub(r'<c r="A1".*?(?=<c r="B1")', "", xml)
        return re.sub(r'<c r="\w+"', "<c", xml.replace('<c r="B1"', '<c/><c r="B1"'))

    minutes = read_travel_times(rewritten(tmp_path / "a.xlsx", change), IDS)
    np.testing.assert_array_equal(minutes, TIMES)

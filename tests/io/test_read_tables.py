"""Delimited text as people save it, read through the table of blocks."""

import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxarsw import DataNotice, InputError
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.tables import delimited, text

CLEAN = "id,floor_price,workers,residents,area\n007,7.5,1200,30,0.25\nKöln,9,40,2500,1.5\n"
EXPECTED = {
    "ids": ["007", "Köln"],
    "floor_price": [7.5, 9],
    "workers": [1200, 40],
    "residents": [30, 2500],
    "area": [0.25, 1.5],
}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "blocks.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return {name: list(values) for name, values in read_blocks(path).items()}

    return read


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands spaces": GERMAN.replace("1200", "1\u00a0200"),
    "header": CLEAN.replace("id,floor_price", " ID ,Floor Price"),
    "titles": "Workers and residents, 2006\nSource:,census,,,\n\n" + CLEAN,
    "excel hint": "sep=;\n" + GERMAN,
    "blank rows": CLEAN.replace("\nK", "\n\n,,,,\n  \nK") + ",,\n",
    "blank columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "trailing commas below": CLEAN.replace("5\n", "5,\n"),
    "other columns": CLEAN.replace("area", "area,note").replace("5\n", '5,"a, b\nc"\n'),
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.notices("is not UTF-8", "because other numbers in the file")
def test_each_form_gives_the_clean_result(read, form):
    assert read(SAME[form]) == EXPECTED


REFUSED = {
    "row 2, column workers: '-1' is negative": CLEAN.replace("1200", "-1"),
    "row 3, column floor_price: '0' is zero": CLEAN.replace(",9,", ",0,"),
    "row 3, column floor_price: the empty cell": CLEAN.replace(",9,", ",,"),
    "row 2, column area: '0' is zero": CLEAN.replace("0.25", "0"),
    "row 2, column area: 'inf' is infinite": CLEAN.replace("0.25", "inf"),
    "row 2, column residents: 'NA' is a missing count": CLEAN.replace("30", "NA"),
    "row 7, column workers: 'many' is not a number": "Title\n\n"
    + CLEAN.replace("\nK", "\n\n \nK").replace("40", "many"),
    "row 3, column area: '1.5' does not have the decimal comma": GERMAN.replace("1,5", "1.5"),
    "'1.200' could be 1.200 or 1200": "id;floor_price;workers;residents;area\na;7;1.200;3;1\n",
    "'1,200' could be 1.200 or 1200": 'id,floor_price,workers,residents,area\na,7,"1,200",3,1\n',
    "row 2 has 6 cells": CLEAN.replace(".5", ",5"),
    "row 4 .* has 2 cells": CLEAN + "c,3\n",
    "row 2: a quotation mark is never closed": CLEAN.replace("area", "area,n").replace(
        "25\n", '25,"\n'
    ),
    "no column workers": CLEAN.replace("workers", "size"),
    "no column y": CLEAN.replace("area", "area,x").replace("5\n", "5,1\n"),
    "2 columns for area": CLEAN.replace("area", "area,Area").replace("5\n", "5,1\n"),
    "duplicate ids: 007. The first is in rows 2, 3": CLEAN.replace("Köln", "007"),
    "row 3, column id: the empty cell": CLEAN.replace("Köln", ""),
    "spreadsheet has rounded": CLEAN.replace("007", "6.0014E+13"),
    "workers is zero in every block": CLEAN.replace("1200", "0").replace("40", "0"),
    "row 4, column id: 'Total' is the total": CLEAN + "Total,16.5,1240,2530,1.75\n",
    "no rows below": CLEAN.splitlines()[0],
    "is empty": "\n",
    "Excel": b"PK\x03\x04rest",
    "damaged gzip": gzip.compress(CLEAN.encode())[:-10],
    "is damaged: it holds zero bytes": CLEAN.encode("utf-16")[:-1],
    "If it is UTF-16, save it again as UTF-8": CLEAN.encode("utf-16-be"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_the_file_and_the_cause(read, cause):
    with pytest.raises(InputError, match=f"blocks.csv.*{cause}"):
        read(REFUSED[cause])


NOTED = {
    "Windows-1252": SAME["cp1252"],
    "'1.200' is read as 1200": SAME["thousands points"],
    "comma is taken as the decimal mark": "id;floor_price;workers;residents;area\na;7,125;1;3;1\n",
    r"no workers in 1 of 2 blocks \(Köln\)": CLEAN.replace("40", "0"),
}


@pytest.mark.parametrize("note", NOTED)
def test_an_assumption_is_reported(read, note):
    with pytest.warns(DataNotice, match=note):
        read(NOTED[note])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["Ö", "Köln", "€ – m²", "ßÅØéñ’çü"])
@pytest.mark.notices("is read as Windows-1252")
def test_a_short_file_of_any_letters_is_not_taken_for_another_encoding(name, encoding):
    content = f"{name};x\n"
    assert text.as_utf8(content.encode(encoding), "a.csv") == content.encode()


def test_bytes_that_windows_leaves_out_keep_ids_apart_and_change_no_other_letter(read):
    content = CLEAN.encode().replace(b"007", b"\x8a\x81").replace("Köln".encode(), b"\x8a\x8d")
    with pytest.warns(DataNotice, match="is read as Windows-1252"):
        assert read(content)["ids"] == ["Š\x81", "Š\x8d"]


def test_rows_are_counted_across_the_pieces_of_a_long_file(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 64)
    long = CLEAN + "".join(f"b{block},1,1,1,1\n \n" for block in range(100))
    for last, cause in (("z,1,x,1,1", "row 204, column workers"), ("z,1", "row 204 .* 2 cells")):
        with pytest.raises(InputError, match=cause):
            read(long + last)


@pytest.mark.notices("no (workers|residents) in")
def test_an_empty_block_needs_no_price(read):
    assert np.isnan(read(CLEAN + "park,,0,0,2\n")["floor_price"][2])


@pytest.mark.parametrize("content", [CLEAN * 50, gzip.compress(CLEAN.encode() * 50, mtime=0)])
def test_the_size_limit_counts_unpacked_text(read, monkeypatch, content):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="the limit is"):
        read(content)


@settings(max_examples=60)
@given(
    blocks=st.dictionaries(
        st.text('01aü,;"=|', min_size=1, max_size=5),
        st.lists(st.floats(1e-9, 1e12), min_size=4, max_size=4),
        min_size=1,
        max_size=6,
    ),
    dialect=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@pytest.mark.notices("is not UTF-8")
def test_ids_and_every_digit_survive(read, blocks, dialect, encoding):
    delimiter, mark = dialect
    blocks = blocks | {"plain": [0.5] * 4}  # settles the decimal mark
    names = ["floor_price", "workers", "residents", "area"]
    rows = [[key, *(repr(x).replace(".", mark) for x in row)] for key, row in blocks.items()]
    csv.writer(file := io.StringIO(), delimiter=delimiter).writerows([["id", *names], *rows])
    found = read(file.getvalue().encode(encoding))
    assert found["ids"] == list(blocks)
    np.testing.assert_array_equal(np.transpose([found[n] for n in names]), list(blocks.values()))

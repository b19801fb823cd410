"""Tables as statistical offices publish them give what the clean table does."""

import bz2
import lzma
import zipfile

import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.io.blocks.files import BlockFiles
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.tables.ids import match_ids, read_ids
from jaxarsw.io.tables.read import read_table

pytestmark = pytest.mark.notices("has no column floor_price")

NAMES = ["id", "workers", "residents", "area"]
HEADER, BODY = "id,workers,residents,area\n", "01,5,7,1\n02,6,4,2\n"
CLEAN = {"ids": ["01", "02"], "workers": [5, 6], "residents": [7, 4], "area": [1, 2]}


@pytest.fixture
def file(tmp_path):
    def write(content, name="blocks.csv"):
        path = tmp_path / name
        if isinstance(content, dict):
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for member, text in content.items():
                    archive.writestr(member, text)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def read(source, **options):
    found = read_blocks(BlockFiles.of(source, **options))
    return {name: list(found[name]) for name in CLEAN}


def as_workbook(text, path, left=0):
    book = pytest.importorskip("openpyxl").Workbook()
    for line in text.splitlines():
        book.active.append([None] * left + line.replace('"', "").split(","))
    book.save(path)
    return path


@pytest.mark.parametrize("form", ["csv", "crlf", "xlsx", "indented"])
@pytest.mark.parametrize(
    "notes",
    [
        '""\n"Exported","2024"\n"Some office"\n',
        "Source: an office,,,\n",
        "__________\n© An office\nAs of 2024\n",
        "\nSymbol legend:\n:,not available\n1,Includes those who work from home\n",
        "1) Provisional\n2) Revised",
        "\nCounts are rounded, swapped or hidden, to protect people, firms and schools, by law\n",
    ],
)
def test_notes_below_the_table_are_named_and_left_out(file, tmp_path, notes, form):
    text = HEADER + BODY + notes
    path = file(text.replace("\n", "\r\n") if form == "crlf" else text)
    if form in ("xlsx", "indented"):
        path = as_workbook(text, tmp_path / "blocks.xlsx", left=form == "indented")
    with pytest.warns(arsw.DataNotice, match="has notes below the table"):
        assert read(path) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        "id,n\na,1\nb,2\n\nFootnotes:\n1,As reported.\nhttps://example.org/a\n",
        'id,n\na,1,\nb,2,\n\n"Source: a census"\n"INFO","Cells vary"\nAn office\nIts site\n',
        "id,n\na,1\nb,2\n\nStatistics\n",
        "id,n,m\n1,1,1\n2,2,2\nExported,2024\n",
    ],
)
def test_short_notes_below_a_narrow_table(file, text):
    with pytest.warns(arsw.DataNotice, match="has notes below the table"):
        assert read_table(file(text), ["id", "n"]).cells(1).to_pylist() == ["1", "2"]


@pytest.mark.parametrize(
    "end",
    ["03,2", "\n03,2\n", "\n03,,,\n", "Old Town,,,\n", "\nOld Town,3,,\n", '"Note: a\n03,1,1,1\n'],
)
def test_a_row_that_is_cut_short_or_empty_is_no_note(file, end):
    with pytest.raises(arsw.InputError, match=r"row [45]"):
        read(file(HEADER + BODY + end))


@pytest.mark.parametrize(
    "text",
    [
        "id,district\na,North\n\nOld Town,Far South\n",
        "id,district\ncentre,North\n1,North\n",
        "id,n\nZone: north,1\nZone: south,2\n",
        "id,district\nZone: north,A\nZone: south,B\n",
        "id,remark\na,x\nThe old town and its two suburbs,y\n",
        "id,n\na,1\n\nb,not known\n",
        "id,n,m\na,1,2\n\nOld Town,,3\n",
    ],
)
def test_rows_of_text_are_kept(file, text):
    assert len(read_table(file(text), ["id"]).rows) == 2


@pytest.mark.parametrize(
    "second",
    ["Geography,Jobs in 2019,Estimate!!Total,Land\n", ",people,people,km2\n", "Code,a,b,\n,n,n,\n"],
)
@pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])
def test_a_second_header_is_named_and_left_out(file, tmp_path, second, form):
    source = file(text := HEADER + second + BODY)
    if form != "csv":
        is_frame = form == "frame"
        source = pd.read_csv(source, dtype=str) if is_frame else as_workbook(text, tmp_path / "b")
    with pytest.warns(arsw.DataNotice, match="is taken as a second header"):
        assert read(source) == CLEAN


def test_a_second_header_above_names_or_hidden_values(file):
    with pytest.warns(arsw.DataNotice, match="row 2 .* second header"):
        table = read_table(file("id,n\nCode,Rent\nUS1,**\nUS2,5\nUS3,9+\n"), ["id", "n"])
    assert list(table.rows) == [3, 4, 5]
    with pytest.warns(arsw.DataNotice, match="row 2 .* second header"):
        table = read_table(file("id,n,m\nTown,Persons,Hectares\nUlm,1,2\n"), ["id", "n"])
    assert list(table.rows) == [3]


@pytest.mark.parametrize("text", ["00,x,x,x\n" + BODY, "a,secret,secret,secret\nb,1,1,1\n"])
def test_hidden_counts_in_the_first_row_are_no_header(file, text):
    with pytest.raises(arsw.InputError, match=r"row 2, column workers: .* is not a number"):
        read(file(HEADER + text))


def test_a_zip_is_read_as_its_table(file, tmp_path):
    beside = {"README.txt": "Read me, please", "__MACOSX/._a.csv": "\0", "about.pdf": "%PDF"}
    assert read(file({"data/a.csv": HEADER + BODY} | beside, "a.zip")) == CLEAN
    workbook = as_workbook(HEADER + BODY, tmp_path / "a.xlsx").read_bytes()
    assert read(file({"a.xlsx": workbook}, "a.zip")) == CLEAN
    with pytest.raises(arsw.InputError, match=r"a\.zip, file a\.csv, row 4, column workers"):
        read(file({"a.csv": HEADER + BODY + "03,-1,1,1\n"}, "a.zip"))
    with pytest.raises(arsw.InputError, match=r"no table .* about\.pdf"):
        read(file(beside, "a.zip"))


def test_of_several_files_in_a_zip_the_columns_choose_or_the_user_does(file):
    members = {"meta.csv": "name,label\nid,Code\n", "notes.txt": "None", "a.csv": HEADER + BODY}
    with pytest.warns(arsw.DataNotice, match="the file 'a.csv' is read"):
        assert read(file(members, "a.zip")) == CLEAN
    both = file(members | {"b.csv": HEADER + "09,1,1,1\n"}, "a.zip")
    with pytest.raises(arsw.InputError, match=r"'a\.csv', 'b\.csv'.* option sheet"):
        read(both)
    assert read(both, sheet="a.csv") == CLEAN


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.rda", lzma.compress(b"RDX3\nX\n"), "an R file"),
        ("a.RData", bz2.compress(b"RDX3\nX\n"), "an R file"),
        ("a.csv.xz", lzma.compress(b"id,n\n"), "compressed with xz"),
        ("a.ods", {"mimetype": "application/vnd.oasis.opendocument"}, "OpenDocument"),
    ],
    ids=["xz", "bzip2", "text", "ods"],
)
def test_other_formats_are_refused_by_their_name(file, name, content, kind):
    with pytest.raises(arsw.InputError, match=kind):
        read(file(content, name))


@pytest.fixture
def layer():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(4e5 + 10 * n, 58e5, 4e5 + 10 * n + n, 58e5 + 1) for n in (1, 2)]
    counts = {"id": CLEAN["ids"], "workers": [5.0, 6.0], "residents": [7.0, 4.0]}
    return geopandas.GeoDataFrame(counts, geometry=squares, crs=25833)


@pytest.mark.notices("the shapes give")
def test_a_geodatabase_zipped_or_not(file, tmp_path, layer):
    layer.to_file(folder := tmp_path / "a.gdb", driver="OpenFileGDB")
    zipped = file({f"a.gdb/{part.name}": part.read_bytes() for part in folder.iterdir()}, "a.zip")
    for path in (folder, zipped):
        assert read(path) == CLEAN | {"area": pytest.approx([1, 2], rel=1e-3)}


@pytest.mark.notices("the shapes give")
def test_polygons_are_measured_if_their_column_of_areas_is_left_out(layer):
    with pytest.raises(arsw.InputError, match=r'measure the shapes .* columns=\{"area": ""\}'):
        read(layer.assign(AREA=0.0))
    assert read(layer.assign(AREA=0.0), columns={"area": ""}) == CLEAN


@pytest.mark.notices("is blank in", "no workers in")
@pytest.mark.parametrize("dash", ["-", "\u2013"])
def test_a_dash_is_zero_by_the_option_for_blanks(file, dash):
    path = file(HEADER + BODY.replace("5", dash))
    with pytest.raises(arsw.InputError, match=f"'{dash}' is a missing count.* blanks_as_zero=True"):
        read(path)
    assert read(path, blanks_as_zero=True)["workers"] == [0, 6]


@pytest.mark.parametrize(
    "long", [("0400000US02", "0400000US01"), ("DE02", "DE01"), ("geoId/2", "geoId/1")]
)
def test_a_prefix_on_either_side_is_matched(long):
    for found, ids in ((long, ["01", "02"]), (["01", "02"], long)):
        with pytest.warns(arsw.DataNotice, match="such as a prefix"):
            assert list(match_ids(found, ids, "a")) == [1, 0]


@pytest.mark.parametrize(
    ("found", "ids"),
    [
        (["V1", "V2"], ["2", "1"]),
        (["A1", "A2"], ["B1", "B2"]),
        (["A1", "B2"], ["1", "2"]),
        (["1", "A2"], ["1", "2"]),
    ],
)
def test_other_letters_are_no_prefix(found, ids):
    with pytest.raises(arsw.InputError, match="not among the blocks"):
        match_ids(found, ids, "a")


def test_ids_that_r_has_shortened_are_told_from_rounded_ones(file):
    def ids(*cells):
        return read_ids(read_table(file("id,n\n" + ",1\n".join([*cells, ""])), ["id", "n"]), 0)[0]

    assert ids("99999", "1e+05", "100000", "1.2e+07") == ["99999", "100000", "12000000"]
    assert ids("44001030100", "4.4001e+10") == ["44001030100", "44001000000"]
    for rounded in ("6.0014e+13", "6E+13", "1.23457e+06"):
        with pytest.raises(arsw.InputError, match="rounded"):
            ids("1234567", rounded)


@pytest.mark.parametrize("rows", ["a\t1.234\t1\nb\t987\t2\n", "a;1,234;1\nb;987;2\n"])
def test_thousands_beside_hundreds_are_not_taken_for_decimals(file, rows):
    header = rows[1].join(["id", "workers", "residents\n"])
    with pytest.raises(arsw.InputError, match=r"could be 1\.234 or 1234\. Save"):
        read(file(header + rows))

"""Exported tables, read back by other libraries, and the shapes that go with them."""

import json
import sqlite3
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from four_blocks import AWKWARD, STORED, command, squares, stored, write_folder
from openpyxl.utils.escape import unescape
from pyarrow import parquet

import jaxarsw as arsw
from jaxarsw.io.blocks.outlines import read_shapes

READERS = {
    "gpkg": geopandas.read_file,
    "parquet": pd.read_parquet,
    "xlsx": lambda path: pd.read_excel(path, dtype={"id": object}),
}


@pytest.fixture(scope="module")
def new():
    return stored("counterfactual")


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.notices("no coordinate system")
def test_python_and_the_command_export_the_table(new, tmp_path, suffix):
    paths = [tmp_path / f"{name}.{suffix}" for name in ("python", "folder", "saved")]
    arsw.export(new, paths[0])
    assert command("export", write_folder(new, tmp_path / "run"), "--out", paths[1]) == 0
    assert command("export", STORED / "counterfactual-1.zip", "--out", paths[2]) == 0
    expected = new.to_frame()
    for table in map(READERS[suffix], paths):
        assert tuple(table["id"]) == new.ids
        # A workbook holds 16 digits.
        np.testing.assert_allclose(table[expected.columns], expected, 1e-15 * (suffix == "xlsx"))


def test_a_workbook_holds_no_formula(tmp_path):
    ids = ("=1+1", "#N/A", "a\x07b", "_x0041_")
    arsw.export(stored("counterfactual", ids=ids), tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        sheet = book.read("xl/worksheets/sheet1.xml").decode()
        text = "".join(book.read(name).decode() for name in book.namelist())
    assert "<f>" not in sheet
    assert 't="e"' not in sheet
    for spelt, name in zip(("=1+1", "#N/A", "a_x0007_b", "_x005F_x0041_"), ids, strict=True):
        assert f">{spelt}</t>" in text
        assert unescape(spelt) == name
    about = dict(openpyxl.load_workbook(tmp_path / "a.xlsx")["summary"].values)
    assert (about["format"], about["parameters.nu"]) == (1, 0.08)


def test_shapes_keep_their_blocks_and_their_coordinate_system(tmp_path):
    shapes = squares(AWKWARD).to_crs(4326)
    for name, read in (("a.gpkg", geopandas.read_file), ("a.parquet", geopandas.read_parquet)):
        arsw.export(stored("inversion", ids=AWKWARD), tmp_path / name, shapes)
        layer = read(tmp_path / name).set_index("id")
        assert (tuple(layer.index), layer.crs) == (AWKWARD, shapes.crs)
        assert layer.geom_equals(shapes.set_index("id").loc[layer.index]).all()
    assert (
        json.loads(parquet.read_schema(tmp_path / "a.parquet").metadata[b"jaxarsw"])["format"] == 1
    )
    database = sqlite3.connect(tmp_path / "a.gpkg")
    assert '"format": 1' in str(database.execute("select metadata from gpkg_metadata").fetchall())
    database.close()


def test_a_run_finds_the_shapes_of_its_own_blocks(new, tmp_path, capsys):
    squares(new.ids).to_file(blocks := tmp_path / "city.gpkg")
    folder, out = write_folder(new, tmp_path / "run", blocks), tmp_path / "a.gpkg"
    assert command("export", folder, "--out", blocks) == 2
    assert "is an input" in capsys.readouterr().err
    assert command("export", folder, "--out", out) == 0
    assert geopandas.read_file(out).area.tolist() == [960_000, 1e6, 1e6, 1e6]
    blocks.unlink()
    assert command("export", folder, "--out", out) == 0
    assert "--shapes" in capsys.readouterr().err
    assert geopandas.read_file(out).geometry.x.tolist() == new.x.tolist()


@pytest.mark.notices("no shape for 1")
def test_the_column_of_ids_is_found_unless_it_is_in_doubt():
    ids = ["1", "2", "3", "4"]
    frame = squares(["001", "002", "003", "003"]).rename(columns={"id": "key"})
    frame = frame.assign(fid=[1, 2, 3, 4], district=1)
    with pytest.warns(arsw.DataNotice) as notices:
        shapes = read_shapes(frame, ids)
    assert "column key" in str(notices[0].message)
    assert "no shape for 1 of the blocks: 4" in str(notices[1].message)
    np.testing.assert_array_equal(shapely.area(np.asarray(shapes)), [960_000, 1e6, 2e6, np.nan])
    doubtful = frame.assign(row=[1.0, 2.0, 3.0, 3.0])
    with pytest.raises(arsw.InputError, match="could be in key or row"):
        read_shapes(doubtful, ids)
    assert read_shapes(doubtful, ids, "KEY").equals(shapes)
    assert read_shapes(doubtful.set_index("key").geometry, ids).equals(shapes)
    with pytest.raises(arsw.InputError, match="no column with the blocks' ids"):
        read_shapes(frame, ["a", "b"])


def test_an_estimate_exports(tmp_path):
    assert command("export", STORED / "estimate-1.zip", "--out", tmp_path / "a.xlsx") == 0
    table = pd.read_excel(tmp_path / "a.xlsx", index_col="parameter")
    assert table.loc["nu", "standard_error"] == pytest.approx(0.004357086819666275, 1e-15)


@pytest.mark.parametrize(
    ("kind", "changes", "name", "shapes", "cause"),
    [
        ("inversion", {}, "a.shp", None, "end the name in"),
        ("inversion", {}, "a.xlsx", "a.gpkg", "cannot hold shapes"),
        ("inversion", {}, "a.gpkg", "absent.gpkg", "absent.gpkg"),
        ("inversion", {"x": None, "y": None}, "a.gpkg", None, "no x and y"),
        ("estimate", {}, "a.gpkg", None, "not by block"),
    ],
)
def test_what_cannot_be_exported_is_refused(tmp_path, kind, changes, name, shapes, cause):
    with pytest.raises(arsw.InputError, match=cause):
        arsw.export(stored(kind, **changes), tmp_path / name, shapes)
    assert not list(tmp_path.iterdir())

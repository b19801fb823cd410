"""Users' text is never a formula, and comes back from every file as it went in."""

import csv
import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from four_blocks import command, stored, write_folder
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxarsw as arsw
from jaxarsw.io.networks.output import write_matrix
from jaxarsw.io.results.encode import table_csv
from jaxarsw.io.results.runs import read_run
from jaxarsw.io.tables.ids import from_text
from jaxarsw.latex import escaped

TEXTS = st.text("'=+-@2a\" ,\t\r\n", min_size=1, max_size=4)
IDS = st.lists(TEXTS.map(str.strip).filter(bool), min_size=4, max_size=4, unique=True)
APOSTROPHES = ["=2", "'=2", "''=2", "'a"]


@settings(max_examples=100)
@given(st.lists(TEXTS, min_size=5, max_size=5, unique=True))
def test_no_header_or_cell_is_a_formula(texts):
    name, column, other, label, cell = texts
    frame = pd.DataFrame(
        {column: [cell], other: pd.Categorical([cell])}, pd.Index([label], name=name)
    )
    rows = list(csv.reader(io.StringIO(table_csv(frame).decode(), newline="")))
    for written in (*rows[0], *rows[1]):
        is_number = written[0] == "-" and written[1:].isdigit()
        assert is_number or not written.lstrip().startswith(("=", "+", "-", "@"))
    assert [list(map(from_text, row)) for row in rows] == [texts[:3], [label, cell, cell]]


@settings(max_examples=20)
@given(ids=IDS)
@example(ids=APOSTROPHES)
@pytest.mark.notices("has no column (floor_price|area)")
def test_ids_come_back_from_a_folder_and_from_a_matrix(tmp_path_factory, ids):
    folder = write_folder(stored("counterfactual", ids=tuple(ids)), tmp_path_factory.mktemp("run"))
    assert list(read_run(folder).table.index) == ids
    minutes = np.arange(1.0, 17).reshape(4, 4)
    with (folder / "minutes.csv").open("wb") as file:
        write_matrix(minutes, ids, file)
    blocks = pd.DataFrame({"id": ids[::-1], "workers": 1, "residents": 1})
    city = arsw.read_city(blocks, folder / "minutes.csv")
    np.testing.assert_array_equal(city.travel_time, minutes[::-1, ::-1])


def test_a_folder_is_exported_with_its_apostrophes(tmp_path):
    folder = write_folder(stored("counterfactual", ids=tuple(APOSTROPHES)), tmp_path / "run")
    for suffix, read in (("xlsx", pd.read_excel), ("parquet", pd.read_parquet)):
        assert command("export", folder, "--out", path := tmp_path / f"a.{suffix}") == 0
        assert list(read(path)["id"]) == APOSTROPHES


def test_a_folder_of_the_first_release_gets_its_ids_from_its_input(tmp_path):
    new = stored("counterfactual")

    def first_release(written):
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        folder = write_folder(new, tmp_path / "run", blocks)
        new.to_frame().set_axis(pd.Index(written, name="id")).to_csv(folder / "blocks.csv")
        summary = json.loads((folder / "summary.json").read_text())
        del summary["csv_format"]
        (folder / "summary.json").write_text(json.dumps(summary))
        return list(read_run(folder).table.index)

    pd.DataFrame({"jobs": 1, "zone": APOSTROPHES}).to_csv(blocks := tmp_path / "b.csv", index=False)
    assert first_release(["'=2", "'=2", "''=2", "'a"]) == APOSTROPHES
    blocks.unlink()
    with pytest.warns(arsw.DataNotice, match="apostrophe in '=2 is taken as no part"):
        assert first_release(["'=2", "b", "''=2", "'a"]) == ["=2", "b", "''=2", "'a"]


def test_a_grid_writes_a_column_named_like_a_formula_as_text(tmp_path):
    blocks = pd.DataFrame({"id": [1, 2], "x": [4e5, 4.1e5], "y": 58e5, "=1+1": 1})
    blocks.to_csv(path := tmp_path / "b.csv", index=False)
    assert command("grid", path, "--size", 1000, "--total", "=1+1", "--out", tmp_path / "out") == 0
    assert pd.read_csv(tmp_path / "out/blocks.csv")["'=1+1"].sum() == 2


def test_a_name_is_no_command_of_latex():
    assert escaped(r"\input{a} $5 & #1") == r"\textbackslash{}input\{a\} \$5 \& \#1"

"""MATLAB's strings, tables, categoricals and dates, in both versions of its files."""

import sys

import numpy as np
import pandas as pd
import pytest

from jaxarsw import DataNotice, InputError, read_city
from jaxarsw.io.blocks.read import read_blocks
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.pairs.options import TimeOptions
from jaxarsw.io.tables.matlab_variables import open_variables

matio = pytest.importorskip("matio")

IDS = ["3", "Köln", "01"]
STRINGS = np.array(IDS, np.dtypes.StringDType())[:, None]
NUMBERS = {name: np.array([3.0, 1, 2]) for name in ("floor_price", "workers", "residents", "area")}
TABLE = pd.DataFrame({"id": IDS} | NUMBERS)
TIMES = np.array([[0.5, 30, 20], [31, 1, 10], [21, 11, 2]])
LONG = pd.DataFrame(TIMES, IDS, IDS).stack().rename_axis(["from_id", "to_id"]).rename("minutes")
LONG = LONG.reset_index()
DATES = np.array(["2006-01-01", "2007-01-01", "2008-01-01"], "datetime64[ns]")[:, None]
NOTE = STRINGS[:1]


def cells(values):
    array = np.empty((len(values), 1), object)
    for at, value in enumerate(values):
        array[at, 0] = value
    return array


@pytest.fixture(params=["v7", "v7.3"])
def save(request, tmp_path):
    def save(variables):
        matio.save_to_mat(str(tmp_path / "a.mat"), variables, version=request.param)
        return tmp_path / "a.mat"

    return save


BLOCKS = {
    "strings": NUMBERS | {"id": STRINGS, "note": NOTE, "built": DATES},
    "a row of strings": NUMBERS | {"ids": STRINGS.T},
    "cells of strings": NUMBERS | {"id": cells([STRINGS[at : at + 1] for at in range(3)])},
    "categorical": NUMBERS | {"id": pd.Categorical(IDS)},
    "table": {"T": TABLE.assign(built=DATES[:, 0]), "n": 3.0},
    "table of categoricals": {"T": TABLE.astype({"id": "category"})},
    "row names": {"T": TABLE.set_index("id").rename_axis(None)},
    "struct": {"city": NUMBERS | {"id": STRINGS, "note": NOTE}},
    "table in a struct": {"city": {"blocks": TABLE}},
    "ids beside a struct": {"city": NUMBERS, "id": STRINGS},
}


@pytest.mark.parametrize("form", BLOCKS)
@pytest.mark.notices("are not columns", "is taken as the table's ids", "is read, for its columns")
def test_blocks_keep_their_ids(save, form):
    found = read_blocks(save(BLOCKS[form]))
    assert (found["ids"], list(found["floor_price"])) == (IDS, [3, 1, 2])


PAIRS = {
    "strings": ({"t": TIMES, "id": STRINGS, "note": NOTE}, {}),
    "categorical": ({"t": TIMES, "zone": pd.Categorical(IDS)}, {"ids": "zone"}),
    "beside a table": ({"t": TIMES, "T": TABLE}, {}),
    "one of two tables": ({"t": TIMES, "T": TABLE, "U": TABLE[::-1]}, {"ids": "T.id"}),
    "struct": ({"skim": {"minutes": TIMES, "km": 2 * TIMES, "id": STRINGS}}, {}),
    "duration": ({"t": (60 * TIMES).astype("timedelta64[s]"), "id": STRINGS}, {}),
    "long table": ({"pairs": LONG, "T": TABLE}, {}),
    "named table": ({"car": LONG, "bus": LONG.assign(minutes=1.0)}, {"matrix": "car"}),
    "wide table": ({"T": pd.DataFrame(TIMES, IDS, IDS)}, {}),
}


@pytest.mark.parametrize("form", PAIRS)
@pytest.mark.notices("in the order of T.id", "of the matrices", "is read, for its columns")
def test_times_are_aligned_by_their_ids(save, form):
    variables, options = PAIRS[form]
    minutes = read_travel_times(save(variables), IDS[::-1], options=TimeOptions(**options))
    np.testing.assert_array_equal(minutes, TIMES[::-1, ::-1])


def test_what_is_no_column_is_skipped_by_name(save):
    other = matio.utils.MatlabOpaque({"a": np.ones((1, 1))}, "Model")
    path = save(NUMBERS | {"id": STRINGS, "note": NOTE, "fit": other, "t": TIMES})
    with pytest.warns(DataNotice, match=r"skipped: (?=.*note \(string\))(?=.*fit \(Model\))"):
        assert read_city(path, path).ids == tuple(IDS)


@pytest.mark.parametrize(
    "ids",
    [
        matio.utils.MatlabOpaque({"a": np.ones((1, 1))}, "Zones"),
        cells([np.ones((2, 2))] * 3),
        np.hstack([STRINGS, STRINGS]),
    ],
)
def test_ids_that_cannot_be_read_are_never_replaced(save, ids):
    path = save(NUMBERS | {"id": ids, "t": TIMES})
    with pytest.raises(InputError, match=r"a.mat: id .*cellstr\(id\)"):
        read_blocks(path)
    with pytest.raises(InputError, match=r"a.mat(: id .*cellstr| has 6 ids)"):
        read_travel_times(path, IDS)


def test_without_the_library_strings_are_skipped_or_refused(save, monkeypatch):
    path = save(NUMBERS | {"id": np.array([7.0, 8, 9]), "zone": STRINGS, "t": TIMES})
    for name in [name for name in sys.modules if name.startswith("matio")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.warns(DataNotice, match=r"skipped: zone \(string\)"):
        assert read_city(path, path).ids == ("7", "8", "9")
    with pytest.raises(InputError, match=r"zone \(string\).*install mat-io"):
        read_city(path, path, columns={"id": "zone"})


def test_a_matrix_beside_strings_stays_on_the_disk(tmp_path):
    path = tmp_path / "a.mat"
    matio.save_to_mat(str(path), {"skim": {"t": TIMES, "id": STRINGS}}, version="v7.3")
    with open_variables(path) as variables:
        members = variables["skim"].members
        assert list(members["id"].value.ravel()) == IDS
        assert not isinstance(members["t"].stored, np.ndarray | None)
        assert "value" not in vars(members["t"])


@pytest.mark.parametrize("has_library", [True, False])
@pytest.mark.parametrize("note", [np.ones((1, 1)), NOTE])
def test_a_file_that_was_cut_before_its_ids_is_refused(tmp_path, monkeypatch, note, has_library):
    path = tmp_path / "a.mat"
    variables = {"note": note} | NUMBERS | {"t": np.eye(99), "id": np.array([7.0, 8, 9])}
    matio.save_to_mat(str(path), variables, version="v7", do_compression=False)
    path.write_bytes(path.read_bytes()[:9000])
    if not has_library:
        monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(InputError, match=r"a\.mat is not a readable MATLAB file"):
        read_blocks(path)

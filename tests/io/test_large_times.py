"""Travel times that are too many to hold: in pieces, mapped from the disk, or refused."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from jaxarsw import InputError, Observed, Params, read_city
from jaxarsw.cli.job import ShockOptions
from jaxarsw.cli.reading import Reading
from jaxarsw.io.observed import CitySources
from jaxarsw.io.pairs import sources as pair_sources
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.pairs.options import TimeOptions
from jaxarsw.io.tables import delimited as pieces
from jaxarsw.numerics import memory
from jaxarsw.numerics.kernels.costs import OnHost

IDS = [f"0{number}" for number in range(10, 22)]
TIMES = np.random.default_rng(0).integers(5, 90, (12, 12)) + 0.5
LONG = pd.DataFrame(TIMES, IDS, IDS).stack().rename_axis(["from_id", "to_id"]).rename("minutes")
LONG = LONG.reset_index()
TEXT = LONG.to_csv(index=False, lineterminator="\n")
LAST = TEXT.splitlines()[-1]
DOUBTFUL = TEXT.replace(",", ";").replace(".5", ",125")


def outcome(source):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            minutes = read_travel_times(source, IDS, options=TimeOptions(unit="minutes")).tolist()
        except InputError as error:
            return str(error)
    return minutes, sorted({str(warning.message) for warning in caught})


def with_names(name):
    return TEXT.replace("\n", f",{name}\n")


READ = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "windows": ("\ufeff" + TEXT.replace("\n", "\r\n") + "\x1a").encode(),
    "old mac": TEXT.replace("\n", "\r").rstrip().encode(),
    "utf-16": TEXT.encode("utf-16"),
    "code page": with_names("Köln").encode("cp1252"),
    "titles and blanks": ("By car\n\n" + TEXT.replace("5\n", "5\n\n \n,,\n")).encode(),
    "line breaks in cells": with_names('"a\nb"').encode(),
    "a stray quote": with_names("a").replace(",a\n013,010", ',5"\n013,010').encode(),
    "trailing commas": TEXT.replace("5\n", "5,\n").encode(),
    "lost zeros and gaps": TEXT.replace("\n0", "\n")
    .replace("0.5\n", "e6\n", 1)[:-30]
    .rpartition("\n")[0]
    .encode(),
    "whole numbers first": TEXT.replace(".5", "", 100).encode(),
    "decimal commas": TEXT.replace(",", ";").replace(".", ",").encode(),
    "footnote": (TEXT + "Source: a router\n").encode(),
    "second header": TEXT.replace("\n", "\nHome,Workplace,Travel time\n", 1).encode(),
    "never settled": DOUBTFUL.encode(),
    "settled at the end": (DOUBTFUL[:-5] + ".5\n").encode(),
}
REFUSED = {
    "duplicate pairs": TEXT + "010,011,5\n011,011,5\n010,011,6\n",
    "two spellings": TEXT.replace(LAST, LAST[1:]),
    "unknown id": TEXT + "010,099,5\n",
    "no id": TEXT + ",010,5\n",
    "rounded id": TEXT + "6.0014E+13,010,5\n",
    "negative": TEXT.replace("5\n", "5\n \n", 90).replace(LAST, "021,021,-1"),
    "text": TEXT.replace(LAST, "021,021,soon"),
    "another mark": TEXT.replace(LAST, '021,021,"7,25"'),
    "extra cell": TEXT.replace("5\n", "5,\n")[:-1] + "7\n",
    "open quote": TEXT.replace(LAST, '021,021,"5'),
}


@pytest.mark.parametrize("form", READ | REFUSED)
def test_pieces_give_the_results_and_messages_of_the_whole(tmp_path, monkeypatch, form):
    path = tmp_path / "minutes.csv"
    path.write_bytes(READ[form] if form in READ else REFUSED[form].encode())
    whole = outcome(path)
    assert isinstance(whole, str) == (form in REFUSED)
    monkeypatch.setattr(pair_sources, "read_table", None)  # so that it cannot be read whole
    for size in (211, 400):
        monkeypatch.setattr(pieces, "PIECE_BYTES", size)
        assert outcome(path) == whole


def test_a_long_file_with_unknown_columns_is_refused_at_its_first_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 300)
    monkeypatch.setattr(pair_sources, "read_table", None)
    (path := tmp_path / "minutes.csv").write_text(TEXT.replace("_id", ""))
    with pytest.raises(InputError, match="no columns from_id and to_id"):
        read_travel_times(path, IDS)


def test_progress_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 300)
    (path := tmp_path / "minutes.csv").write_text(TEXT)
    lines = []
    np.testing.assert_array_equal(read_travel_times(path, IDS, progress=lines.append), TIMES)
    assert len(lines) > 3
    assert lines[-1] == f"{path}: 100% read"


@pytest.mark.parametrize("in_file", [False, True])
def test_typed_tables_keep_their_row_numbers_in_pieces(tmp_path, monkeypatch, in_file):
    monkeypatch.setattr(pair_sources, "PIECE_ROWS", 50)

    def read(frame):
        frame.to_parquet(tmp_path / "minutes.parquet", row_group_size=70)
        return read_travel_times(tmp_path / "minutes.parquet" if in_file else frame, IDS)

    unused = pd.CategoricalDtype([*IDS, "unused"])
    np.testing.assert_array_equal(read(LONG[::-1].astype({"to_id": unused})), TIMES)
    with pytest.raises(InputError, match="rows 2, 145"):
        read(pd.concat([LONG, LONG[1:2]]))


@pytest.fixture
def large(tmp_path, monkeypatch):
    """A matrix of 18 MB in a memory of 20 MB."""
    monkeypatch.setenv(memory.VARIABLE, "0.02")
    times = np.add.outer(np.arange(1500), np.arange(1500) / 2).astype(np.float32) / 50 + 1
    np.save(tmp_path / "minutes.npy", times)
    return tmp_path / "minutes.npy", times, [str(number) for number in range(1500)]


@pytest.mark.notices("has no ids", "is streamed")
def test_a_large_npy_file_stays_on_the_disk(large):
    path, times, ids = large
    blocks = pd.DataFrame({"id": ids, "floor_price": 1, "workers": 1, "residents": 1, "area": 1})
    held = read_city(blocks, path).travel_time
    assert isinstance(held, OnHost)
    assert isinstance(held.matrix.array, np.memmap)
    np.testing.assert_array_equal(held.matrix.array, times)


@pytest.mark.notices("has no ids", "is streamed")
def test_new_minutes_are_compared_with_those_on_the_disk(large, tmp_path):
    path, times, ids = large
    blocks = pd.DataFrame({"id": ids, "floor_price": 1, "workers": 1, "residents": 1, "area": 1})
    np.save(tmp_path / "new.npy", 60 * times)
    change = ShockOptions(new_minutes=tmp_path / "new.npy")
    with pytest.raises(InputError, match="typically 60 times the old ones"):
        change.read_shock(Observed(read_city(blocks, path), Params()), Reading(CitySources()))


def test_what_must_be_changed_and_does_not_fit_is_refused(large):
    path, times, ids = large
    refusal = pytest.raises(InputError, match=r"1,500 blocks needs about 0\.0225 GB")
    with refusal:
        read_travel_times(path, ids, options=TimeOptions(round_trip=True))
    times[-1, 0] = 999_999
    np.save(path, times)
    with refusal:
        read_travel_times(path, ids)
    path.write_text("not looked at")
    with refusal:
        read_travel_times(path, ids)

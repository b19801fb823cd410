"""Large matrices are not copied needlessly, and never change under a result."""

import os

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.cli.job import Job
from jaxarsw.io.pairs import matrix
from jaxarsw.io.pairs.minutes import read_travel_times
from jaxarsw.io.results.encode import table_csv

pytestmark = pytest.mark.notices("has no ids", "unreachable", "no time within", "stays so")
COMMAND = "counterfactual blocks.csv minutes.npy --new-minutes new.npy --out"


@pytest.fixture
def files(city, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(matrix, "SMALLEST_BYTES", 0)
    city.to_frame().to_csv("blocks.csv")
    np.save("minutes.npy", city.travel_time)
    new = 0.9 * np.array(city.travel_time)
    new[np.isinf(new)], new[3, 3] = 999_999, np.nan
    np.save("new.npy", new)
    return tmp_path


def overwrite(path):
    np.load(path, mmap_mode="r+")[0, 1] = 77
    os.utime(path, (0, 0))  # the clock of files is coarse


@pytest.mark.parametrize("order", "CF")
def test_a_file_in_place_reads_as_its_copy_does_and_is_left_as_it_was(files, city, order):
    np.save("new.npy", np.load("new.npy").copy(order))
    stored, copied = (files / "new.npy").read_bytes(), read_travel_times("new.npy", city.ids)
    with matrix.files_in_place():
        found = read_travel_times("new.npy", city.ids)
        assert isinstance(found.base, np.memmap) == (order == "C")
        np.testing.assert_array_equal(found, copied)
    assert (files / "new.npy").read_bytes() == stored


def test_a_negative_time_is_refused_in_place(files, city):
    np.load("new.npy", mmap_mode="r+")[2, 5] = -1
    refusal = pytest.raises(arsw.InputError, match="B03, column of block B06: -1 is negative")
    with refusal, matrix.files_in_place():
        read_travel_times("new.npy", city.ids)


def test_a_command_writes_nothing_if_its_file_changes(files, run, monkeypatch):
    def stop(*_):
        overwrite("new.npy")
        raise arsw.ConvergenceError

    monkeypatch.setattr(Job, "invert", stop)
    status, said = run(f"{COMMAND} out")
    assert status == 2
    assert "new.npy changed while it was in use" in said
    assert not list(files.glob("out/*"))


def test_python_keeps_the_times_as_they_were(files, city):
    read = arsw.read_city("blocks.csv", "minutes.npy")
    overwrite("minutes.npy")
    np.testing.assert_array_equal(read.travel_time, city.travel_time)
    mapped = np.lib.format.open_memmap("large.npy", "w+", float, (2100, 2100))
    shock = arsw.Shock(travel_time=mapped, check_times=False)
    mapped[-1] = 5
    assert not np.asarray(shock.travel_time).any()


def test_numbers_are_written_as_pandas_writes_them():
    random = np.random.default_rng(0)
    values = random.normal(size=6000) * 10.0 ** random.integers(-12, 20, 6000)
    edges = [0, -0.0, 1, np.nan, np.inf, -np.inf, 1e-4, 1e9, 1e16, 5e-324, 0.1, 999999999.5]
    frame = pd.DataFrame({"a": [*values, *edges], "b": [*values.round(2), *edges]})
    for part in (frame, frame[["a"]], frame[::-3], frame[:0], frame.astype(np.float32)):
        assert table_csv(part).decode() == part.to_csv(index=False, lineterminator="\n")

"""Files that are safe to open, and are replaced together."""

import errno
import json
import os
from pathlib import Path

import pandas as pd
import pytest

from jaxarsw import InputError
from jaxarsw.io.results.atomic import write_together
from jaxarsw.io.results.encode import summary_json, table_csv

EARLIER = {"a.csv": b"old a", "c.json": b"old c", "notes.txt": b"mine"}
NEW = {"a.csv": b"new a", "b.png": b"new b", "c.json": b"new c"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_other_files_are_untouched(tmp_path):
    write_together(tmp_path / "new/out", EARLIER)
    write_together(tmp_path / "new/out", NEW)
    assert contents(tmp_path / "new/out") == EARLIER | NEW


@pytest.mark.parametrize("failing_call", [1, 2, 3])
@pytest.mark.parametrize(("owner", "name"), [(os, "fsync"), (Path, "replace")])
def test_a_failure_leaves_the_earlier_output(tmp_path, monkeypatch, owner, name, failing_call):
    write_together(tmp_path, EARLIER)
    real, calls = getattr(owner, name), []

    def fail_once(*arguments):
        calls.append(arguments)
        if len(calls) == failing_call:
            raise OSError(errno.ENOSPC, "No space left")
        return real(*arguments)

    monkeypatch.setattr(owner, name, fail_once)
    with pytest.raises(InputError, match="No space left"):
        write_together(tmp_path, NEW)
    assert contents(tmp_path) == EARLIER


def test_formulas_stay_text_and_ordinary_ids_are_unchanged():
    formulas, ordinary = ["=1+1", "+A1", "-1+2", "@SUM(A1)"], ["007", "-12", "a=b", "<b>Mitte</b>"]
    frame = pd.DataFrame({"change": -0.1}, pd.Index(formulas + ordinary, name="id"))
    written = ["'" + name for name in formulas] + ordinary
    assert table_csv(frame).decode().split() == ["id,change"] + [f"{n},-0.1" for n in written]


def test_a_summary_is_strict_json():
    assert json.loads(summary_json({"fit": {"errors": [float("nan"), 1.5]}}))["fit"] == {
        "errors": [None, 1.5]
    }

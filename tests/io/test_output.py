"""Files that are safe to open, and are replaced together."""

import errno
import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from jaxarsw import InputError
from jaxarsw.io.results.atomic import replacing, write_together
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
        write_together(tmp_path, NEW, remove=["notes.txt"])
    assert contents(tmp_path) == EARLIER


def test_an_unwritable_folder_is_tried_once_on_windows(tmp_path, monkeypatch):
    """There `os.access` ignores permissions, and `tempfile` takes a refusal for a name in use."""
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        assert len(tries) < 9
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt", "open": refuse}))
        patch.setattr(tempfile, "_O_TMPFILE_WORKS", False, raising=False)
        for name in ("open", "mkdir"):
            patch.setattr(os, name, refuse)
        with pytest.raises(InputError, match="Access is denied"):
            write_together(tmp_path, NEW)


def test_results_are_not_staged_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows the mode 0o700 makes a list of permissions that files keep when they are moved."""
    real, modes = os.mkdir, set()
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.add(mode), real(path, mode)))
    write_together(tmp_path, NEW)
    with replacing(tmp_path / "one.csv") as staged:
        staged.touch()
    assert modes == {0o777}


def test_formulas_stay_text_and_ordinary_ids_are_unchanged():
    formulas, ordinary = ["=1+1", "+A1", "-1+2", "@SUM(A1)"], ["007", "-12", "a=b", "<b>Mitte</b>"]
    frame = pd.DataFrame({"change": -0.1}, pd.Index(formulas + ordinary, name="id"))
    written = ["'" + name for name in formulas] + ordinary
    assert table_csv(frame).decode().split() == ["id,change"] + [f"{n},-0.1" for n in written]


def test_a_summary_is_strict_json():
    assert json.loads(summary_json({"fit": {"errors": [float("nan"), 1.5]}}))["fit"] == {
        "errors": [None, 1.5]
    }

"""No command loses a user's file, or leaves its own earlier results beside new ones."""

import json
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw
from jaxarsw.cli.run import Run

STORED = Path(__file__).parents[1] / "stored"
LINE = "--new-lines line.csv"
MINE = "id,a,b,c\na,1,9,30\nb,9,1,20\nc,30,20,1\n"


@pytest.fixture
def run(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.csv").write_text("id,x,y,area\na,0,0,1e4\nb,2000,0,1e4\nc,6000,0,1e4\n")
    Path("line.csv").write_text("line,speed,headway,x,y\nU,40,4,0,0\nU,40,4,6000,0\n")
    return run


def contents(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def write(command, *names, folder="o", **inputs):
    """A run with no work in it."""
    Run(command, Path(folder), names, **inputs).finish("", {}, dict.fromkeys(names, b"ours"))


def city_file(minutes):
    Path("city.toml").write_text(f'format = 1\nblocks = "b.csv"\nminutes = "{minutes}"\n')


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("demo --out .", "blocks.csv"),
        ("demo --out .", "summary.json"),
        ("traveltimes b.csv --out .", "minutes.csv"),
        ("grid b.csv --size 500 --out .", "shares.csv"),
        ("lodes od.csv --crosswalk x.csv --out .", "flows.csv"),
        ("invert b.csv m.csv --out o --save mine.zip", "mine.zip"),
        ("estimate study.toml --out .", "params.toml"),
        ("montecarlo --out .", "statistics.csv"),
        ("trade simulate --out .", "flows.csv"),
        ("migration simulate --out .", "wages.csv"),
        ("landuse illustration --out .", "regions.csv"),
        (f"report {STORED}/inversion-2.zip --out mine.html", "mine.html"),
        (f"export {STORED}/inversion-2.zip --out mine.csv", "mine.csv"),
    ],
)
def test_a_users_file_is_refused_before_any_work(run, words, name):
    Path(name).write_text('{"mine": 1}')
    before = contents()
    status, printed = run(words.replace(str(STORED), os.path.relpath(STORED)))
    assert (status, contents()) == (2, before)
    assert f"Error: {name} would be lost" in printed and "move or delete" in printed
    assert words.startswith(("report", "export")) or printed.startswith("Error")


def test_a_city_files_matrix_in_the_output_folder_is_read_and_kept(run):
    Path("minutes.csv").write_text(MINE)
    city_file("minutes.csv")
    for _ in range(2):
        assert run(f"traveltimes city.toml {LINE} --out .")[0] == 0
        assert pd.read_csv("new_minutes.csv", index_col=0).loc["a", "b"] == 9
    for words in ("", "--speed car=30"):
        assert run(f"traveltimes city.toml {words} --out .")[0] == 2
    assert Path("minutes.csv").read_text() == MINE


def test_a_scenario_alone_does_not_turn_our_own_matrix_into_walking(run):
    city_file("o/minutes.csv")
    for speed in (30, 15):
        assert run(f"traveltimes city.toml --speed car={speed} {LINE} --out o")[0] == 0
    driven = contents("o")["minutes.csv"]
    assert pd.read_csv("o/minutes.csv", index_col=0).loc["a", "c"] == pytest.approx(6 / 15 * 60)
    assert run(f"traveltimes city.toml {LINE} --out o")[0] == 0
    assert contents("o")["minutes.csv"] == driven


def test_a_command_that_makes_its_city_files_matrix_can_be_repeated(run):
    city_file("o/minutes.csv")
    found = []
    for _ in range(2):
        assert run(f"traveltimes city.toml {LINE} --out o")[0] == 0
        found.append(pd.read_csv("o/new_minutes.csv", index_col=0))
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_an_earlier_scenarios_matrix_is_removed(run):
    assert run(f"traveltimes b.csv {LINE} --out o")[0] == 0
    status, printed = run("traveltimes b.csv --speed car=30 --out o")
    assert (status, set(contents("o"))) == (0, {"minutes.csv", "summary.json"})
    assert "Removed from an earlier run: new_links.csv, new_minutes.csv" in printed


@pytest.mark.parametrize("name", ["a.csv", "summary.json"])
def test_a_changed_output_is_not_replaced_even_in_a_copy(run, name):
    write("invert", "a.csv")
    shutil.copytree("o", "copy", copy_function=shutil.copyfile)
    write("invert", "a.csv", folder="copy")
    path = Path("copy", name)
    path.write_text(path.read_text().replace("ours", "mine").replace('"notices"', '"notes"'))
    with pytest.raises(arsw.InputError, match=f"{name} would be lost: it has changed"):
        write("invert", "a.csv", folder="copy")


def test_a_file_that_is_saved_during_the_work_is_not_replaced(run):
    started = Run("invert", Path(), ["a.csv"])
    Path("a.csv").write_text("mine")
    with pytest.raises(arsw.InputError, match="would be lost"):
        started.finish("", {}, {"a.csv": b"ours"})


def test_stale_files_go_but_for_those_changed_or_read(run, capsys):
    write("demo", "a.csv", "stale.csv", "changed.csv", "read.csv")
    Path("o/changed.csv").write_text("mine")
    Path("o/notes.txt").write_text("mine")
    write("invert", "a.csv", shock=Path("o/../o/read.csv"))
    assert set(contents("o")) == {"a.csv", "changed.csv", "read.csv", "notes.txt", "summary.json"}
    assert "left as it is: changed.csv." in capsys.readouterr().err
    write("demo", "a.csv")
    assert set(contents("o")) == {"a.csv", "changed.csv", "notes.txt", "summary.json"}


def test_another_commands_files_stay_and_are_still_ours(run):
    write("lodes", "blocks.csv", "flows.csv")
    write("traveltimes", "minutes.csv")
    assert set(contents("o")) == {"blocks.csv", "flows.csv", "minutes.csv", "summary.json"}
    write("lodes", "blocks.csv", "flows.csv")


def test_a_record_removes_nothing_outside_its_folder(run):
    write("invert", "a.csv")
    Path("o/a.csv").rename("a.csv")
    (path := Path("o/summary.json")).write_text(path.read_text().replace("a.csv", "../a.csv"))
    write("invert", "b.csv")
    assert Path("a.csv").exists()


def test_a_report_goes_with_its_run_unless_it_was_changed(run):
    shutil.copy(STORED / "inversion-2.zip", "base.zip")
    write("invert", "a.csv")
    for _ in range(2):
        assert run("report base.zip --out o/report.html")[0] == 0
    page = Path(shutil.copy("o/report.html", "o/named.html")).read_bytes()
    write("invert", "a.csv")
    assert set(contents("o")) == {"a.csv", "named.html", "summary.json"}
    unsealed = page[: page.rindex(b"<!--")]  # as earlier releases wrote it
    for content, stays in ((unsealed, False), (page.replace(b"<h1>", b"<h1>My"), True)):
        Path("o/report.html").write_bytes(content)
        write("invert", "a.csv")
        assert Path("o/report.html").exists() == stays
    assert run("report base.zip --out o/report.html")[0] == 2


def test_python_replaces_only_its_own_exports_and_saved_results(run):
    base = arsw.load(shutil.copy(STORED / "inversion-1.zip", "base.zip"))
    write("lodes", "blocks.csv")
    Path("empty.csv").touch()
    for _ in range(2):
        base.save("base.zip"), base.export("a.csv"), base.export("empty.csv")
    Path("a.csv").write_text("mine")
    with zipfile.ZipFile("base.zip", "a") as archive:
        archive.writestr("mine.npy", "mine")
    before = contents(), contents("o")
    for job, name in [(base.export, n) for n in ("a.csv", "b.csv", "o/blocks.csv")] + [
        (base.save, "base.zip")
    ]:
        with pytest.raises(arsw.InputError, match="would be lost"):
            job(name)
    assert (contents(), contents("o")) == before


def earlier(command, names, **fields):
    """A folder as the releases without checksums left it."""
    Path("o").mkdir()
    summary = {"format": 1, "command": command, "inputs": {}, "versions": {"jaxarsw": "0.1.0"}}
    for name, text in (dict.fromkeys(names, "old") | {"summary.json": summary | fields}).items():
        Path("o", name).write_text(json.dumps(text))
        os.utime(Path("o", name), (1e9, 1e9))


def test_a_folder_of_an_earlier_release_can_be_rerun_into(run):
    earlier("demo", ["blocks.csv", "map.png", "flows.csv"])
    with pytest.raises(arsw.InputError, match=r"flows\.csv would be lost"):
        write("lodes", "blocks.csv", "flows.csv")
    for date in (1e9 + 5, 1e9 - 3600):  # edited since, and the user's older file moved there
        os.utime("o/blocks.csv", (date, date))
        with pytest.raises(arsw.InputError, match=r"blocks\.csv would be lost"):
            write("invert", "blocks.csv")
    os.utime("o/blocks.csv", (1e9, 1e9))
    write("invert", "blocks.csv")
    assert set(contents("o")) == {"blocks.csv", "flows.csv", "summary.json"}


@pytest.mark.parametrize("fields", [{}, {"wrote": ["new_minutes.csv"]}])
def test_an_earlier_releases_input_is_not_taken_for_its_output(run, fields):
    inputs = {"minutes": "minutes.csv", "new_lines": "line.csv"}
    earlier("traveltimes", ["minutes.csv", "new_minutes.csv"], inputs=inputs, **fields)
    assert run("traveltimes b.csv --out o")[0] == 2
    write("traveltimes", "districts.csv")
    assert set(contents("o")) == {"minutes.csv", "districts.csv", "summary.json"}


def test_a_scenarios_matrix_that_no_record_knows_is_kept_and_pointed_out(run):
    earlier("traveltimes", ["minutes.csv", "new_minutes.csv"], wrote=["minutes.csv"])
    status, printed = run("traveltimes b.csv --speed car=30 --out o")
    assert (status, contents("o")["new_minutes.csv"]) == (0, b'"old"')
    assert "left as it is: new_minutes.csv" in printed

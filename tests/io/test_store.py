"""Saved results come back as they were, or are refused with the cause."""

import io
import json
import shutil
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from four_blocks import STORED, command, stored
from saving import assert_identical, round_trip
from scipy import sparse

import jaxarsw as arsw
from jaxarsw.analysis.uncertainty import checked_covariance
from jaxarsw.city.minutes import whole_matrix
from jaxarsw.city.results import Equilibrium, fields_of
from jaxarsw.io.results import city as stored_city
from jaxarsw.numerics.kernels.costs import OnHost, Sparse


def edited(folder, change=lambda index: None, **members):
    """The stored inversion with other content, compressed as a zip program would."""
    with zipfile.ZipFile(STORED / "inversion-1.zip") as old:
        content = {name: old.read(name) for name in old.namelist()}
    change(index := json.loads(content["result.json"]))
    with zipfile.ZipFile(folder / "edited.zip", "w", zipfile.ZIP_DEFLATED) as new:
        for name, raw in (content | {"result.json": json.dumps(index)} | members).items():
            new.writestr(name, raw)
    return folder / "edited.zip"


def test_results_come_back_to_the_last_bit(base, tmp_path):
    unplaced = Equilibrium(**fields_of(base) | {"ids": None, "x": None, "y": None})
    wedged = base.city.replace(wedge=np.linspace(1, 2, base.size))
    variant = stored("counterfactual", params=arsw.Params(nontraded_work=0.1))
    for result in (arsw.invert(wedged), unplaced, variant):
        assert_identical(round_trip(result, tmp_path), result)


def test_the_first_files_still_open_and_start_a_counterfactual():
    base, saved = stored("inversion"), stored("counterfactual")
    assert base.ids == ("007", "=1+1", "Köpenick", "<b>Mitte</b>")
    assert base.wage.tolist() == [1.2156401897756874, 0.9373878353763271, 0, 0.8775576106531383]
    assert base.city.travel_time[0].tolist() == [1, 10, 20, np.inf]
    assert float(saved.ratio("utility")) == 1.019433737975149
    new = arsw.counterfactual(base, arsw.Shock(productivity=[1.05, 1, 1, 1]))
    old = saved.to_frame()
    np.testing.assert_allclose(new.to_frame()[old.columns], old, rtol=1e-8)
    # Format 1 lacks three columns. An inversion has the travel times to make them again.
    added = base.to_frame().columns.difference(old.columns)
    assert len(added) == 3
    again = arsw.invert(base.city, base.params).to_frame()
    np.testing.assert_allclose(base.to_frame()[added], again[added], rtol=1e-8)
    with pytest.raises(arsw.InputError, match="has no market_access"):
        saved.ratio("market_access")


@pytest.mark.notices("paper.s procedure")
def test_a_saved_estimate_reports_what_the_estimate_did(tmp_path):
    first = stored("estimate")
    fit = round_trip(first, tmp_path)
    assert (fit.params.nu, fit.standard_errors["nu"]) == (0.07010269101579675, 0.004357086819666275)
    assert "213 blocks and 18 moments" in repr(fit)
    assert "J is 3.70 on 10 degrees" in fit.to_latex()
    assert fit.summary() == first.summary()
    assert fit.moments().equals(first.moments())
    assert checked_covariance(fit, fit.params).loc["eta", "eta"] == pytest.approx(
        0.0037122**2, 1e-4
    )
    assert len(fit.plot().axes) == 2
    with pytest.raises(arsw.InputError, match="keeps no data"):
        fit.plot("profiles")


def test_numpy_and_json_alone_can_read_a_file(tmp_path):
    arsw.save(base := stored("inversion"), tmp_path / "a.zip")
    with np.load(tmp_path / "a.zip", allow_pickle=False) as archive:
        index = json.loads(archive["result.json"])
        minutes = archive[index["city"]["travel_time"]["npy"]]
    assert (index["format"], index["kind"]) == (3, "inversion")
    np.testing.assert_array_equal(minutes, base.city.travel_time)


def test_sparse_and_computed_times_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_city, "_SLAB", 12)  # three rows, and then one
    city = stored("inversion").city
    pairs = sparse.coo_array(([0.0, 1, 2, 3, 9], ([0, 1, 2, 3, 0], [0, 1, 2, 3, 2])))
    computed = arsw.computed_times(lambda a, b: a[0] + 2 * b[0], np.arange(4.0)[:, None])
    for minutes in (pairs, computed):
        given = stored("inversion", city=city.replace(travel_time=minutes))
        found = round_trip(given, tmp_path).city.travel_time
        assert isinstance(found, Sparse) == (minutes is pairs)
        np.testing.assert_array_equal(whole_matrix(found), whole_matrix(given.city.travel_time))


def test_a_matrix_too_large_to_hold_is_read_from_the_file(monkeypatch):
    expected = stored("inversion").city.travel_time
    monkeypatch.setattr("jaxarsw.numerics.memory.can_hold", lambda size: size < 100)
    minutes = stored("inversion").city.travel_time
    assert isinstance(minutes, OnHost)
    np.testing.assert_array_equal(minutes.matrix.read(0, 4), expected)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda index: index.update(format=9), "newer jaxarsw: it has format 9"),
        (lambda index: index.update(kind="forecast"), "newer.*'forecast'"),
        (lambda index: index["result"]["blocks"].update(tax=1), "newer.*'tax'"),
        (lambda index: index["result"]["parameters"].update(tax=1), "newer.*'tax'"),
        (lambda index: index.pop("format"), "no format number"),
        (lambda index: index["result"]["parameters"].pop("nu"), "'nu' is missing"),
        (lambda index: index["result"]["parameters"].update(nu=-1), "nu is -1"),
        (lambda index: index["result"]["blocks"].pop("wage"), "'wage' is missing"),
        (lambda index: index["ids"].pop(), "3 ids for 4 blocks"),
        (lambda index: index["blocks"].update(x=index["city"]["travel_time"]), "x is not an array"),
        (lambda index: index["blocks"].update(x={"npy": "gone.npy"}), "holds no gone.npy"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(tmp_path, change, cause):
    with pytest.raises(arsw.InputError, match=f"edited.zip .*{cause}"):
        arsw.load(edited(tmp_path, change))


def test_a_file_that_was_zipped_again_opens_but_not_one_with_objects(tmp_path):
    assert_identical(arsw.load(edited(tmp_path)), stored("inversion"))
    np.save(objects := io.BytesIO(), np.array([1, "a", None, 2], dtype=object))
    with pytest.raises(arsw.InputError, match="other than numbers"):
        arsw.load(edited(tmp_path, **{"blocks/x.npy": objects.getvalue()}))


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    whole, expected = (STORED / "inversion-1.zip").read_bytes(), stored("inversion")
    path, refused = tmp_path / "damaged.zip", 0
    for at in np.random.default_rng(0).integers(len(whole), size=200):
        path.write_bytes(whole[:at])
        with pytest.raises(arsw.InputError, match="is damaged"):
            arsw.load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            assert_identical(arsw.load(path), expected)
        except arsw.InputError:
            refused += 1
    assert refused > 150


def test_only_one_converged_result_is_saved(tmp_path):
    base = stored("inversion")
    for result, error, cause in [
        (stored("inversion", converged=jnp.asarray(False)), arsw.ConvergenceError, "not converge"),
        (jax.tree.map(lambda leaf: np.stack([leaf] * 2), base), arsw.InputError, "batch"),
        (base.city, arsw.InputError, "not a City"),
    ]:
        with pytest.raises(error, match=cause):
            arsw.save(result, tmp_path / "a.zip")
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_refused_and_the_earlier_file_kept(tmp_path, monkeypatch):
    path = shutil.copy(earlier := STORED / "estimate-1.zip", tmp_path / "a.zip")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(arsw.InputError, match="GB free"):
        arsw.save(stored("inversion"), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier.read_bytes()]


STALLED_WRITER = """
import sys
import jaxarsw as arsw
from jaxarsw.io.results import archive

def stall(zipped, *member, write=archive._write_array):
    write(zipped, *member)
    zipped.fp.flush()
    print("writing", flush=True)
    sys.stdin.read()

archive._write_array = stall
arsw.save(arsw.load(sys.argv[1]), sys.argv[2])
"""


def test_a_process_killed_while_writing_leaves_the_earlier_file(tmp_path):
    path = shutil.copy(STORED / "inversion-1.zip", tmp_path / "a.zip")
    line = [sys.executable, "-c", STALLED_WRITER, STORED / "counterfactual-1.zip", path]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        said = writer.stdout.readline()
        writer.kill()
    assert said.strip() == b"writing"
    assert next(tmp_path.glob(".jaxarsw-*/a.zip")).stat().st_size > 0
    assert path.read_bytes() == (STORED / "inversion-1.zip").read_bytes()


def test_a_command_saves_its_result(base, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    base.city.to_frame().to_csv("blocks.csv")
    np.savetxt("minutes.csv", base.city.travel_time, delimiter=",")
    line = ("invert", "blocks.csv", "minutes.csv", "--out", "o", "--save")
    assert command(*line, "o/blocks.csv") == 2
    assert capsys.readouterr().err.startswith("Error: --save")
    assert command(*line, "o/base.zip") == 0
    np.testing.assert_allclose(arsw.load("o/base.zip").to_frame(), base.to_frame(), rtol=1e-9)

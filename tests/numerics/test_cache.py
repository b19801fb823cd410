"""Whatever is wrong with the cache of compiled programs, the answer is the same."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxarsw as arsw
from jaxarsw.cli.main import main
from jaxarsw.numerics import arrays
from jaxarsw.numerics.compiling import cache
from jaxarsw.numerics.compiling.programs import program
from jaxarsw.numerics.compiling.store import Store

VALUES = np.array([0.0, 1.0, np.e])


@pytest.fixture
def patch():
    """Unlike the suite's `monkeypatch`, it leaves the cache on."""
    with pytest.MonkeyPatch.context() as patch:
        yield patch
    arsw.setup()


@pytest.fixture
def store(tmp_path, patch):
    patch.setenv(cache.FOLDER, str(tmp_path / "cache"))
    arsw.setup()
    return cache.current()


@pytest.fixture
def compiles(patch):
    """Calls a program that is as new as in a new process, and says whether it was traced."""

    def call():
        traced = []

        def safe_log(value):
            traced.append(True)
            return jnp.log(jnp.where(value == 0, 1.0, value))

        safe_log.__module__, safe_log.__qualname__ = arrays.__name__, "probe"
        patch.setattr(arrays, "probe", program(safe_log), raising=False)
        np.testing.assert_allclose(arrays.probe(VALUES), [0, 0, 1], atol=1e-15)
        return bool(traced)

    return call


def test_a_program_is_kept_privately_and_can_be_moved(store, compiles, tmp_path):
    assert [compiles(), compiles()] == [True, False]
    assert all(not p.stat().st_mode & 0o077 for p in (store.folder, *store.folder.iterdir()))
    arsw.setup((tmp_path / "cache").rename(tmp_path / "moved"))
    assert not compiles()


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]],
)
def test_a_damaged_program_is_replaced(store, compiles, damage):
    compiles()
    for path in store.folder.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("shared", ["folder", "file", "owner"])
def test_what_others_could_write_is_not_run(store, compiles, patch, shared):
    compiles()
    if shared == "owner":
        patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        (store.folder if shared == "folder" else store.files()[0][2]).chmod(0o770)
    assert compiles()
    assert (store.obstacle() is None) == (shared == "file")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_stops_nothing(store, compiles, patch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    patch.setattr(Path, "replace" if code == errno.ENOSPC else "touch", refuse)
    assert [compiles(), compiles()] == [True, True]
    assert not list(store.folder.iterdir())


@pytest.mark.parametrize("setting", [True, False, "off"])
def test_it_can_be_switched_off(store, compiles, patch, setting):
    if setting is True:
        patch.setenv(cache.FOLDER, "off")
    arsw.setup(setting)
    assert [compiles(), compiles(), cache.current()] == [True, True, None]
    assert not store.folder.exists()


def test_closures_and_foreign_classes_are_not_kept(store, patch):
    class Pair(NamedTuple):
        first: np.ndarray

    def scaled(factor):
        return program(lambda value: factor * value)(VALUES)[1]

    patch.setattr(cache._ForJax, "put", lambda *_: None)  # JAX's own are keyed by their code
    assert [scaled(2.0), scaled(3.0)] == [2, 3]
    patch.setattr(arrays, "as_float64", program(arrays.as_float64))
    assert arrays.as_float64(Pair(VALUES)).first[1] == 1
    assert not store.files()
    arrays.as_float64((VALUES,))
    assert len(store.files()) == 1


def test_a_kept_program_gives_the_types_that_jit_gives(store, patch):
    patch.setattr(arrays, "safe_divide", program(arrays.safe_divide))
    single = VALUES.astype(np.float32)
    kinds = [arrays.safe_divide(single, by).dtype for by in (2.0, np.float64(2))]
    assert kinds == [np.float32, np.float64]
    patch.setattr(arrays, "on_host", program(arrays.on_host))
    assert arrays.on_host(jax.random.key(1)) == jax.random.key(1)


def test_two_runs_keep_to_one_limit_and_drop_what_was_used_longest_ago(tmp_path):
    stores = [Store(tmp_path, 1000), Store(tmp_path, 1000)]
    for at in range(20):
        stores[at % 2].put(str(at), bytes(200))
        os.utime(stores[0]._file(str(at)), (at, at))
        os.utime(stores[0].folder, (at, at))  # as if time had passed
        assert stores[0].get("0") == bytes(200)
        assert sum(size for _, size, _ in stores[0].files()) <= 1000
    assert [at for at in range(20) if stores[1].get(str(at))] == [0, 17, 18, 19]


def test_runs_at_once_see_a_whole_program_or_none(tmp_path):
    contents = [bytes([at]) * 100_000 for at in range(4)]

    def run(content):
        store = Store(tmp_path, 250_000)
        return {store.put("key", content) or store.get("key") for _ in range(30)}

    with ThreadPoolExecutor(4) as pool:
        seen = set().union(*pool.map(run, contents))
    assert set() < seen - {None} <= set(contents)


def test_the_command_shows_explains_and_clears(store, compiles, patch, capsys):
    def said(*options):
        with pytest.raises(SystemExit):
            main(["cache", *options])
        return "".join(capsys.readouterr())

    compiles()
    (store.folder / "notes.txt").write_text("mine")
    assert f"{store.folder}\n1 program in" in said()
    assert "Deleted 1 program." in said("--clear")
    assert [path.name for path in store.folder.iterdir()] == ["notes.txt"]
    store.folder.chmod(0o777)
    assert "others may write" in said()
    patch.setenv(cache.FOLDER, str(store.folder / "notes.txt"))
    assert "cannot be made" in said()
    assert compiles()
    patch.setenv(cache.SIZE, "lots")
    assert "must be a number of gigabytes" in said()

"""Whatever is wrong with the cache of compiled programs, the answer is the same."""

import errno
import os
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import jaxarsw as arsw
from jaxarsw.city.minutes import whole_matrix
from jaxarsw.city.parts.variant import Variant
from jaxarsw.cli.main import main
from jaxarsw.numerics import arrays
from jaxarsw.numerics.compiling import cache
from jaxarsw.numerics.compiling.programs import program

pytestmark = pytest.mark.filterwarnings("error")
VALUES = np.array([0.0, 1.0, np.e])
MARKER = np.float64(1234.56789012)


@pytest.fixture
def patch():
    with pytest.MonkeyPatch.context() as patch:
        yield patch
    arsw.setup()


@pytest.fixture
def users_folder(request, tmp_path):
    """JAX's own cache, which is off unless the test asks for it."""
    before = jax.config.jax_compilation_cache_dir
    path = tmp_path / "own"
    jax.config.update("jax_compilation_cache_dir", str(path) if hasattr(request, "param") else None)
    reset_cache()
    yield path
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


@pytest.fixture
def folder(tmp_path, patch, users_folder):
    patch.setenv(cache.FOLDER, str(tmp_path / "cache"))
    arsw.setup()
    return cache.current()


@pytest.fixture
def ours(patch):
    """Makes a function one of the package's programs, as new as in a new process."""

    def make(function):
        def probe(*arguments):
            return function(*arguments)

        probe.__module__, probe.__qualname__ = arrays.__name__, "probe"
        patch.setattr(arrays, "probe", program(probe), raising=False)
        return arrays.probe

    return make


@pytest.fixture
def compiles(ours):
    """Calls a program, and says whether it was compiled and not loaded."""
    events = []

    def listen(event, *_, **__):
        events.append(event.rpartition("/")[2])

    def call(size=3):
        events.clear()
        logs = ours(lambda value: jnp.log(jnp.where(value == 0, 1.0, value)))(VALUES[:size])
        np.testing.assert_allclose(logs, [0, 0, 1][:size], atol=1e-15)
        assert events.count("backend_compile_duration") == 1
        return "cache_retrieval_time_sec" not in events

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield call
    jax.monitoring.unregister_event_duration_listener(listen)


def holds(path, marker=MARKER):
    marker = marker.encode() if isinstance(marker, str) else marker.tobytes()
    decompress = zlib.decompress
    if sys.version_info >= (3, 14):
        from compression.zstd import decompress
    return any(marker in decompress(file.read_bytes()) for file in path.glob("*-cache"))


def test_a_program_is_kept_privately_and_can_be_moved(folder, compiles, tmp_path):
    assert [compiles(), compiles()] == [True, False]
    assert all(not p.stat().st_mode & 0o077 for p in (folder.path, folder.files()[0][2]))
    arsw.setup((tmp_path / "cache").rename(tmp_path / "moved"))
    assert not compiles()


def test_a_process_that_patches_an_equation_misleads_no_other(folder):
    script = """
import sys
import jaxarsw as arsw
from jaxarsw.city.parts.core import Behaviour
arsw.setup()
if sys.argv[1] == "patched":
    Behaviour.log_production_spillover = lambda self, nearby: 0 * nearby
base = arsw.invert(arsw.synthetic_city(12))
print((base.productivity / base.production_fundamentals)[base.workers > 0].std())
"""

    def spread(how):
        return float(subprocess.check_output([sys.executable, "-c", script, how]))

    assert spread("patched") < 1e-12
    assert folder.files()
    assert spread("as it is") > 1e-3


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]],
)
@pytest.mark.parametrize("files", ["*-cache", "*.sha256"])
def test_a_damaged_program_is_replaced(folder, compiles, damage, files):
    compiles()
    for path in folder.path.glob(files):
        path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("shared", ["folder", "file", "owner"])
def test_what_others_could_write_is_not_run(folder, compiles, patch, shared):
    compiles()
    if shared == "owner":
        patch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        (folder.path if shared == "folder" else folder.files()[0][2]).chmod(0o770)
    assert compiles()
    assert (folder.obstacle() is None) == (shared == "file")


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_stops_nothing(folder, compiles, patch, code):
    def refuse(path, content=b"", **_):
        if code == errno.ENOSPC:
            with path.open("wb") as file:
                file.write(content[:10])
        raise OSError(code, os.strerror(code))

    compiles(2)
    with pytest.MonkeyPatch.context() as disk:
        disk.setattr(Path, "write_bytes", refuse)
        assert [compiles(), compiles(), compiles(2)] == [True, True, False]
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("setting", [True, False, "off"])
def test_it_can_be_switched_off(folder, compiles, patch, setting):
    if setting is True:
        patch.setenv(cache.FOLDER, "off")
    arsw.setup(setting)
    assert [compiles(), compiles(), cache.current()] == [True, True, None]
    assert not folder.path.exists()


def test_no_data_or_code_of_a_user_is_kept(folder, ours):
    class Scaled(NamedTuple):
        values: np.ndarray

        def __call__(self):
            return MARKER * self.values

    class Richer(Variant):
        def __call__(self):
            return MARKER * jnp.ones(3)

    times = arsw.computed_times(lambda a, b: MARKER * abs(a - b)[0], VALUES[:, None])
    ours(whole_matrix)(times)
    ours(lambda scaled: scaled())(Scaled(VALUES))
    ours(lambda variant: variant())(Richer())
    program(lambda value: MARKER * value)(VALUES)
    jax.jit(lambda value: ours(jnp.sin)(MARKER * value))(VALUES)
    assert not folder.files()
    ours(lambda data: {"a secret": 2 * data["a secret"]})({"a secret": MARKER * VALUES})
    assert len(folder.files()) == 1
    assert not any(holds(folder.path, each) for each in (MARKER, "a secret", Path(__file__).name))
    ours(lambda value: MARKER * value)(VALUES)
    assert holds(folder.path)  # so the search can find it


def test_what_another_thread_compiles_meanwhile_is_not_kept(folder):
    assert folder.obstacle() is None
    with cache._pointed_at(folder), ThreadPoolExecutor() as pool:
        pool.submit(jax.jit(lambda value: MARKER * value), VALUES).result()
    assert not folder.files()


@pytest.mark.parametrize("users_folder", ["on"], indirect=True)
def test_the_users_own_cache_works_as_before(folder, users_folder, compiles):
    settings = jax.config.values
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda size: cache.kept(jnp.cumsum, [np.ones(size)]), range(2, 6)))
    jax.jit(lambda value: MARKER * value)(VALUES)
    assert jax.config.values == settings
    assert holds(users_folder) and not holds(folder.path)
    assert [len(folder.files()), len(list(users_folder.glob("*-cache")))] == [4, 1]


def test_a_kept_program_gives_the_types_that_jit_gives(folder, ours):
    divide, single = ours(arrays.safe_divide), VALUES.astype(np.float32)
    assert [divide(single, by).dtype for by in (2.0, np.float64(2))] == [np.float32, np.float64]
    assert ours(arrays.on_host)(jax.random.key(1)) == jax.random.key(1)


def test_at_the_limit_what_was_used_longest_ago_goes(folder, compiles):
    for size in (1, 2):
        compiles(size)
    folder.limit = 1.25 * sum(size for _, size, _ in folder.files())
    assert [compiles(1), compiles(3), compiles(1), compiles(2)] == [False, True, False, True]
    assert len(list(folder.path.iterdir())) == 4


def test_the_command_shows_explains_and_clears(folder, compiles, patch, capsys):
    def said(*options):
        with pytest.raises(SystemExit):
            main(["cache", *options])
        return "".join(capsys.readouterr())

    compiles()
    (folder.path / "notes.txt").write_text("mine")
    assert f"{folder.path}\n1 program in" in said()
    folder.earlier.mkdir()
    (folder.earlier / "0a.program").write_text("data that a user's function captured")
    assert "Deleted 2 programs." in said("--clear")
    assert not folder.earlier.exists()
    assert [path.name for path in folder.path.iterdir()] == ["notes.txt"]
    folder.path.chmod(0o777)
    assert "others may write" in said()
    patch.setenv(cache.FOLDER, str(folder.path / "notes.txt"))
    assert "cannot be made" in said()
    assert compiles()
    patch.setenv(cache.SIZE, "lots")
    assert "must be a number of gigabytes" in said()

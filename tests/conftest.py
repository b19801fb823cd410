import atexit
import functools
import gc
import os
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import plain_types
import pytest
import typer.main
from hypothesis import settings
from quick_compiling import xla_flags

import jaxarsw as arsw
from jaxarsw.cli.main import main

# Test cities are small, so compiling takes far longer than running. This cuts it to a third.
os.environ.setdefault("XLA_FLAGS", xla_flags())
# Tracing makes millions of lasting objects, and idle BLAS threads spin on the other worker's core.
gc.set_threshold(200_000, 50, 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Workers and subprocesses inherit the run's folder of compiled programs.
if "JAXARSW_CACHE" not in os.environ:
    os.environ["JAXARSW_CACHE"] = tempfile.mkdtemp(prefix="jaxarsw-tests-")
    atexit.register(shutil.rmtree, os.environ["JAXARSW_CACHE"], ignore_errors=True)
arsw.setup()
# They share the tests' own programs too, as a user would: through JAX's settings.
jax.config.update("jax_compilation_cache_dir", str(Path(os.environ["JAXARSW_CACHE"], "tests")))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Typer would build every command anew for each command line, which takes longer than most do.
typer.main.get_command = functools.cache(typer.main.get_command)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_modifyitems(items):
    for item in items:
        for pattern in (each for mark in item.iter_markers("notices") for each in mark.args):
            anywhere = "[\\s\\S]*(" + pattern.replace(":", r"\x3a") + ")"  # colons part a filter
            item.add_marker(pytest.mark.filterwarnings(f"ignore:{anywhere}:jaxarsw.DataNotice"))


def pytest_collection_finish():
    gc.freeze()  # the modules last, so no collection need search them


def pytest_sessionfinish():
    gc.freeze()  # or pytest and Python would search every trace several times as they exit


@pytest.fixture
def run(capsys):
    """Run a command line, for its exit status and all that it printed."""

    def run(command):
        with pytest.raises(SystemExit) as end:
            main(shlex.split(command))
        return end.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def data():
    """The folder of real inputs and reference answers, which is not part of the repository."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data are absent")
    return REFERENCE_DATA


@pytest.fixture(scope="session")
def city():
    """One small city for most tests, since every new size is compiled anew."""
    whole = arsw.synthetic_city(40, seed=1)
    minutes = np.array(whole.travel_time) * 2
    minutes[np.random.default_rng(0).random(minutes.shape) < 0.1] = np.inf
    np.fill_diagonal(minutes, 0.5)
    occupied = np.arange(40) != 7
    workers, residents = whole.workers * occupied, whole.residents * occupied
    workers = workers * residents.sum() / workers.sum()
    return whole.replace(workers=workers, residents=residents, travel_time=minutes)


@pytest.fixture(scope="session")
def base(city):
    return arsw.invert(city, arsw.Params())


@pytest.fixture(scope="session")
def east(city):
    """10% more in the eastern half."""
    return np.where(city.x > 0, 1.1, 1.0)


@pytest.fixture(scope="session")
def types(city):
    types = plain_types.made_up_types(city)
    types["low"]["taste_for"] = {"high": 0.1}
    return types


@pytest.fixture(scope="session")
def typed(city, types):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*flows are thin")
        return plain_types.inverted(city, types, plain_types.PARAMS)


@pytest.fixture(scope="session")
def policy(city):
    """Everything at once, in one structure, since each is compiled anew."""
    inside = 1.0 * (city.x > 0)

    def shock(toll=400.0, days=0.2, cost=2e6):
        return arsw.Shock(
            travel_time=0.9 * np.asarray(city.travel_time),
            remote_work=days * inside,
            toll=arsw.Cordon(inside, toll),
            property_tax=0.05 * inside,
            budget=arsw.Budget(cost, 0.6),
        )

    minutes = 0.9 * np.asarray(city.travel_time)
    shock.plain = {
        "minutes": minutes,
        "added": -0.2 * np.asarray(inside) * np.where(np.isinf(minutes), 0, minutes),
        "toll": 400 * np.outer(1 - inside, inside),
        "tax": 0.05 * np.asarray(inside),
        "budget": (2e6, 0.6),
        "elasticity": 0.5,
    }
    return shock

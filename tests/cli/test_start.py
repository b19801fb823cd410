"""A call imports what it needs and no more."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxarsw as arsw

WATCH = """
import jax
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: work.append(name))
"""
PROGRAM = """
import json, sys
from jaxarsw.cli.main import main
statuses = []
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as stop:
        statuses.append(stop.code)
print(json.dumps([statuses, list(sys.modules), work]))
"""


def after(*lines, first=""):
    """The exit statuses of these commands in a new process, its modules, and what JAX did."""
    done = subprocess.run(
        [sys.executable, "-c", f"work = []{first}{PROGRAM}", *lines],
        capture_output=True,
        text=True,
        check=True,
        cwd=Path(arsw.__file__).parents[1],
    )
    statuses, modules, work = json.loads(done.stdout.splitlines()[-1])
    return statuses, set(modules), work


def test_help_and_mistakes_import_no_numerical_library():
    helps = ["--help", "--version", "counterfactual --help", "landuse france -h", "trade -h"]
    mistakes = ["invret", "invert a.csv b.csv --uot c", "invert a.csv", "demo --out a --blocks x"]
    statuses, modules, _ = after(*helps, *mistakes)
    assert statuses == [0] * len(helps) + [2] * len(mistakes)
    assert not modules & {"jax", "pandas", "numpy", "scipy"}


def test_a_second_run_on_fewer_blocks_compiles_nothing_and_imports_no_more_than_it_uses(tmp_path):
    line = "counterfactual {0}/b.csv {0}/m.npy --shock {0}/s.parquet --new-minutes {0}/m.npy"
    libraries = {"scipy", "optimistix", "optax", "matplotlib", "pyfixest", "rich.progress"}
    ours = ("estimation", "report", "landuse", "trade", "migration", "model_2010")
    for city in map(arsw.synthetic_city, (40, 37)):
        city.to_frame().to_csv(tmp_path / "b.csv")
        np.save(tmp_path / "m.npy", city.travel_time)
        pd.DataFrame({"id": city.ids, "amenity": 1.1}).to_parquet(tmp_path / "s.parquet")
        statuses, modules, work = after(f"{line} --out {{0}}/out".format(tmp_path), first=WATCH)
        assert statuses == [0]
        assert not modules & (libraries | {f"jaxarsw.{name}" for name in ours})
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        assert summary["utility_ratio"] == pytest.approx(1.1, rel=1e-9)
    loaded = work.count("/jax/compilation_cache/cache_retrieval_time_sec")
    assert work.count("/jax/core/compile/backend_compile_duration") == loaded > 0


def test_every_public_name_can_be_imported():
    assert all(getattr(arsw, name) is not None for name in arsw.__all__)
    assert all(getattr(arsw.report, name) is not None for name in arsw.report.__all__)
    with pytest.raises(AttributeError, match="invret"):
        _ = arsw.invret

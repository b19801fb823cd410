"""Run a Monte Carlo exercise, and keep its finished replications in a file to resume from."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..._version import __version__
from ...errors import InputError, first_few, notice
from ...estimation.montecarlo.batches import run_batches
from ...estimation.montecarlo.design import Design
from ...estimation.montecarlo.results import MonteCarlo, Row
from ...numerics.arrays import require_x64
from ..tables.text import FilePath, read_utf8
from .atomic import check_output, write_together

FORMAT = 1
# A replication's number and the seed are each one 32-bit word of a random key.
LARGEST = 2**32 - 1


def monte_carlo(
    design: Design | None = None,
    replications: int = 50,
    seed: int = 0,
    *,
    batch: int | None = None,
    folder: FilePath | None = None,
    progress: Callable[[str], None] | None = None,
) -> MonteCarlo:
    """Simulate a divided city many times, and estimate its parameters each time.

    Args:
        design: The city and its true parameters. The default is the paper's, `Design.grid()`.
        replications: The number of simulated cities.
        seed: The seed of their draws.
        batch: The most replications that a device takes at once.
        folder: Where finished replications are kept. A later call with the same design and seed
            goes on from them.
        progress: Called with a line of text at each stage of the work.

    Returns:
        Every replication, with the estimator's bias and coverage. One that fails is kept as a row
        with its cause, and draws a `DataNotice`.

    Raises:
        InputError: If an argument cannot be used, or the folder cannot be written.
    """
    require_x64()
    replications, seed = _whole(replications, "replications", 1), _whole(seed, "seed", 0)
    batch = None if batch is None else _whole(batch, "batch", 1)
    design = Design.grid() if design is None else design
    if not isinstance(design, Design):
        raise InputError(f"design must be a Design, not a {type(design).__name__}.")
    say, settings = progress or (lambda _: None), _fingerprint(design, seed)
    # Other settings have another file, so that a mistyped option loses nothing.
    name, rows = f"resume-{settings[:12]}.json", []
    home = Path(folder) if folder is not None and jax.process_index() == 0 else None
    if home:
        check_output(home, [name])
        rows = _read_rows(home / name, settings)
    if rows := _from_first_host(rows[:replications]):
        say(f"Resuming after {len(rows):,} replications")
    for finished in run_batches(design, seed, range(len(rows), replications), batch, say):
        rows += finished
        if home:
            write_together(home, {name: json.dumps(_sealed(rows, settings)).encode()})
    result = MonteCarlo(design.params, seed, tuple(rows))
    if result.failed:
        cause = rows[result.failed[0]]["note"]
        notice(f"Replication {first_few(result.failed)} failed. The first cause: {cause}")
    return result


def _whole(value: Any, name: str, least: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value <= LARGEST:
        raise InputError(
            f"{name} is {value!r}, but must be a whole number, {least} to {LARGEST:,}."
        )
    return int(value)


def _fingerprint(design: Design, seed: int) -> str:
    """A digest of all that decides the replications."""
    versions = (FORMAT, __version__, jax.__version__, jax.threefry_partitionable.value)
    digest = hashlib.sha256(repr((versions, seed, design.params.own_block)).encode())
    for place, leaf in jax.tree.leaves_with_path(vars(design)):
        digest.update(f"{jax.tree_util.keystr(place)}{np.shape(leaf)}".encode())
        digest.update(np.ascontiguousarray(leaf, dtype="<f8").data)
    return digest.hexdigest()


def _sealed(rows: list[Row], settings: str) -> dict[str, Any]:
    checksum = hashlib.sha256((settings + json.dumps(rows, sort_keys=True)).encode()).hexdigest()
    return {"format": FORMAT, "checksum": checksum, "replications": rows}


def _read_rows(path: Path, settings: str) -> list[Row]:
    if not path.exists():
        return []
    try:
        saved = json.loads(read_utf8(path))
        if saved["checksum"] == _sealed(saved["replications"], settings)["checksum"]:
            return saved["replications"]
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    notice(f"{path} is damaged, or is from other settings. The run starts again, and replaces it.")
    return []


def _from_first_host(rows: list[Row]) -> list[Row]:
    """Hosts need share no disk."""
    if jax.process_count() == 1:
        return rows
    text = np.frombuffer(json.dumps(rows).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.array(len(text))))
    shared = multihost_utils.broadcast_one_to_all(np.resize(text, length))
    return json.loads(shared.astype(np.uint8).tobytes())

"""Run a Monte Carlo exercise, from where an earlier run of it stopped."""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..errors import InputError, first_few, notice
from ..estimation.montecarlo.batches import DEFAULT_BATCH, run_batches
from ..estimation.montecarlo.design import Design, estimated_own_block, own_block_notes
from ..estimation.montecarlo.results import MonteCarlo, Row
from ..estimation.montecarlo.study_design import StudyDesign
from ..estimation.montecarlo.study_simulation import Simulation
from ..inputs.limits import whole_number
from ..io.results.resume import ResumeFile
from ..io.tables.text import FilePath
from ..numerics.arrays import require_x64
from ..numerics.compiling.programs import repeated
from ..progress import announce, waiting

# The seed is one 32-bit word of a random key.
LARGEST = 2**32 - 1
# So many pin a coverage rate down to 0.07 percentage points.
MAX_REPLICATIONS = 100_000
# A file grows with the run, so after writing it the work goes on for this many times as long.
_PAUSE = 20


def monte_carlo(
    design: Design | StudyDesign | None = None,
    replications: int = 50,
    seed: int = 0,
    *,
    batch: int | None = None,
    folder: FilePath | None = None,
    progress: Callable[[str], None] | None = None,
) -> MonteCarlo:
    """Simulate a divided city, or your own study, many times, and estimate each time.

    Args:
        design: A `Design` of a divided city, or a `StudyDesign`. The default is the paper's,
            `Design.grid()`.
        replications: The number of simulated cities, at most 100,000.
        seed: The seed of their draws.
        batch: The most replications that a device takes at once. For a study, how many run between
            two reports of progress.
        folder: Where finished replications are kept. A later call with the same design and seed
            goes on from them.
        progress: Called with a line of text at each stage of the work.

    Returns:
        Every replication, with the estimator's bias, coverage and power. One that fails is kept as
        a row with its cause, and draws a `DataNotice`.

    Raises:
        InputError: If an argument cannot be used, or the folder cannot be written.
        ConvergenceError: If a study cannot be estimated, or solved at its true parameters.
    """
    require_x64()
    replications = whole_number("replications", replications, 1, MAX_REPLICATIONS)
    seed = whole_number("seed", seed, 0, LARGEST)
    batch = None if batch is None else whole_number("batch", batch, 1, MAX_REPLICATIONS)
    design = Design.grid() if design is None else design
    if not isinstance(design, Design | StudyDesign):
        raise InputError(f"design must be a Design or StudyDesign, not a {type(design).__name__}.")
    with waiting("Monte Carlo") if progress is None else contextlib.nullcontext():
        result = _run(design, replications, seed, batch, folder, progress or announce)
    if result.failed:
        cause = result.to_frame().at[result.failed[0], "note"]
        notice(f"Replication {first_few(result.failed)} failed. The first cause: {cause}")
    return result


def _run(
    design: Design | StudyDesign,
    replications: int,
    seed: int,
    batch: int | None,
    folder: FilePath | None,
    say: Callable[[str], None],
) -> MonteCarlo:
    file = None if folder is None or jax.process_index() else ResumeFile(Path(folder), design, seed)
    rows = _from_first_host(file.read()[:replications] if file else [])
    if rows:
        say(f"Resuming after {len(rows):,} replications")
    numbers = range(len(rows), replications)
    if isinstance(design, Design):
        rows = _extended(rows, run_batches(design, seed, numbers, batch, say), file)
        notes = own_block_notes(design.params.own_block, estimated_own_block(design))
        return MonteCarlo(design.params, seed, tuple(rows), procedure=design.procedure, notes=notes)
    with repeated():
        study = Simulation(design, seed, say)
        rows = _extended(rows, study.run(numbers, batch or DEFAULT_BATCH), file)
    return MonteCarlo(study.truth, seed, tuple(rows), study.free, study.procedure, study.notes)


def _extended(rows: list[Row], batches: Iterable[list[Row]], file: ResumeFile | None) -> list[Row]:
    saved, due = len(rows), -math.inf
    try:
        for finished in batches:
            rows += finished
            started = time.monotonic()
            if file and started >= due:
                file.write(rows)
                saved = len(rows)
                due = started + _PAUSE * (time.monotonic() - started)
    finally:
        if file and saved < len(rows):
            file.write(rows)
    return rows


def _from_first_host(rows: list[Row]) -> list[Row]:
    """Hosts need share no disk."""
    if jax.process_count() == 1:
        return rows
    text = np.frombuffer(json.dumps(rows).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.array(len(text))))
    shared = multihost_utils.broadcast_one_to_all(np.resize(text, length))
    return json.loads(shared.astype(np.uint8).tobytes())

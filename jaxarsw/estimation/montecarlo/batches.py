"""Run replications in batches that fit memory, shared out over all devices of all hosts."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...errors import ConvergenceError, InputError
from ...numerics import memory
from ...numerics.compiling.programs import repeated
from ...numerics.least_squares import Box
from ..gmm.procedure import Procedure
from ..gmm.results import Estimate
from .alone import replicate_alone
from .design import Design
from .estimator import NAMES
from .rows import Row, failed_row, fitted_row
from .step import TABLE_TOLERANCE, Outcome, Step, blank_problem

# More gain nothing on a CPU, and lose more work to an interruption.
DEFAULT_BATCH = 25
# Travel times, three kernels in both precisions, and one member's own.
_BYTES_PER_PAIR = 52
# The step is over a thousand small loops. These halve its compilation, and it runs as fast.
_QUICK_COMPILATION = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


def run_batches(
    design: Design, seed: int, numbers: range, batch: int | None, say: Callable[[str], None]
) -> Iterator[list[Row]]:
    """Each batch's rows, in order. `batch` is the most replications on one device at once."""
    if not numbers:
        return
    mesh = Mesh(np.array(jax.devices(memory.platform())), "replications")
    step, devices = Step.of(design, seed), mesh.size
    largest, procedure = batch_that_fits(step, batch), blank_problem(design)[0]
    # All batches have one shape, so they are made equal, and the last is filled with repeats.
    count = math.ceil(len(numbers) / (largest * devices))
    size = devices * math.ceil(len(numbers) / (count * devices))
    say("Preparing")
    traced = trace_step(step, size // devices)
    shared = _placed(jax.tree.leaves(step), NamedSharding(mesh, PartitionSpec()))
    for first in range(0, len(numbers), size):
        own = numbers[first : first + size]
        stage = "" if first else ", after compiling"
        say(f"Replications {own[0] + 1:,} to {own[-1] + 1:,} of {numbers.stop:,}{stage}")
        padded = _placed(np.resize(own, size), NamedSharding(mesh, PartitionSpec("replications")))
        arrays = _gathered(_sharded(traced.jaxpr, mesh)(shared, padded))
        outcomes = jax.tree.unflatten(jax.tree.structure(traced.out_info), arrays)
        with repeated():
            fits = (_concluded(procedure, outcomes, at, step.window) for at in range(len(own)))
            rows = [_row(design, seed, *pair, say) for pair in zip(own, fits, strict=True)]
        yield rows


def trace_step(step: Step, batch: int) -> jax.stages.Traced:
    """One device's program. It is traced apart, since lineax cannot be traced in `shard_map`."""
    return jax.jit(Step.__call__).trace(step, np.arange(batch))


@functools.lru_cache(maxsize=4)
def _sharded(program: ClosedJaxpr, mesh: Mesh) -> Callable[..., list[jax.Array]]:
    """Each device runs its own loops, and never waits for another."""
    split = PartitionSpec("replications")
    on_each = jax.shard_map(
        lambda shared, own: jaxpr_as_fun(program)(*shared, own),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    try:
        options = _QUICK_COMPILATION if memory.platform() == "cpu" else None
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options
        options = None
    return jax.jit(on_each, compiler_options=options)


def batch_that_fits(step: Step, wanted: int | None) -> int:
    blocks = step.economy.fundamentals.size
    moments = step.problem.surface.conditions.size
    shared = _BYTES_PER_PAIR * blocks**2
    pairs = getattr(step.problem.weighting, "pairs", ())  # of neighbours, in the paper's weights
    each = blocks * (memory.BYTES_PER_ROW + 32 * moments) + 16 * len(pairs)
    # CPU devices draw on one memory.
    copies = jax.local_device_count("cpu") if memory.platform() == "cpu" else 1
    fitting = int((memory.capacity() / 2 / copies - shared) // each)
    batch = wanted or max(1, min(DEFAULT_BATCH, fitting))
    fix = "Use a smaller batch." if batch > 1 else "Use fewer blocks."
    memory.require(
        copies * (shared + batch * each), f"A batch of {batch:,} on {blocks:,} blocks", fix
    )
    # Hosts may differ in memory, but must agree on the shape.
    return int(np.min(_gathered(np.array([batch]))))


def _row(
    design: Design, seed: int, number: int, fit: Estimate | None, say: Callable[[str], None]
) -> Row:
    if fit is not None:
        return fitted_row(number, fit, design.params)
    say(f"Redoing replication number {number} alone")
    try:
        return fitted_row(number, replicate_alone(design, seed, number), design.params, redone=True)
    except (ConvergenceError, InputError) as error:
        return failed_row(number, str(error), NAMES)


def _concluded(procedure: Procedure, outcomes: Outcome, at: int, window: Box) -> Estimate | None:
    surface, last, found, table_error = jax.tree.map(lambda leaf: leaf[at], outcomes)
    is_sound = found and table_error <= TABLE_TOLERANCE
    return procedure.conclude(surface, last, window) if is_sound else None


def _placed(tree: Any, layout: NamedSharding) -> Any:
    def place(leaf: Any) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, layout, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


def _gathered(tree: Any) -> Any:
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(jax.block_until_ready(tree), tiled=True)

"""Run replications in batches that fit memory, shared out over all devices of all hosts."""

import functools
import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ...city.equilibrium import solve
from ...city.results import Equilibrium
from ...errors import ConvergenceError, InputError
from ...numerics import memory
from ...numerics.arrays import Numeric
from ...numerics.compiling.cache import kept
from ...numerics.compiling.options import options_for
from ...numerics.compiling.programs import repeated
from ...numerics.kernels import native
from ...numerics.least_squares import Box
from ..gmm.estimate import Procedure
from ..gmm.results import Estimate
from ..gmm.search import Method, Search
from .design import Design
from .divided_city import DividedCity
from .history import commuting_facts, observed
from .replicator import TABLE_TOLERANCE, Outcome, Replicator, blank_problem, pose
from .results import NAMES, Row, failed_row, fitted_rows

# More gain nothing on a CPU, and lose more work to an interruption.
DEFAULT_BATCH = 50
# A GPU's steps take about as long for many members as for few.
_ACCELERATOR_BATCH = 250
# Travel times with their copies and their western part, and three kernels.
_BYTES_PER_PAIR = 52
_SPLIT = PartitionSpec("replications")


def run_batches(
    design: Design, seed: int, numbers: range, batch: int | None, say: Callable[[str], None]
) -> Iterator[list[Row]]:
    """Each batch's rows, in order. `batch` is the most replications on one device at once."""
    if not numbers:
        return
    mesh = Mesh(np.array(jax.devices(memory.platform())), "replications")
    step, devices = Replicator.of(design, seed), mesh.size
    largest, procedure = batch_that_fits(step, batch), blank_problem(design)[0]
    # All batches have one shape, so they are made equal, and the last is filled with repeats.
    count = math.ceil(len(numbers) / (largest * devices))
    size = devices * math.ceil(len(numbers) / (count * devices))
    say("Preparing")
    # XLA's optimiser gains little on a search's small arrays, and nothing on native sweeps.
    is_quick = (False, True, native.library().name is not None)
    traced = trace_stages(step, size // devices, memory.platform())
    shared = _placed(jax.tree.leaves(step), NamedSharding(mesh, PartitionSpec()))
    for first in range(0, len(numbers), size):
        own = numbers[first : first + size]
        stage = "" if first else ", after compiling"
        say(f"Replications {own[0] + 1:,} to {own[-1] + 1:,} of {numbers.stop:,}{stage}")
        arrays = _placed([np.resize(own, size)], NamedSharding(mesh, _SPLIT))
        for each, quick in zip(traced, is_quick, strict=True):
            arrays = _sharded(each.jaxpr, len(shared), mesh, quick)(*shared, *arrays)
        outcomes = jax.tree.unflatten(jax.tree.structure(traced[-1].out_info), _gathered(arrays))
        yield _rows(design, seed, own, _concluded(procedure, outcomes, own, step.window), say)


def trace_stages(step: Replicator, batch: int, platform: str) -> list[jax.stages.Traced]:
    """One device's programs. They are traced apart, since lineax cannot be in `shard_map`."""
    traced, members = [], np.arange(batch)
    for stage in (Replicator.simulate, Replicator.search, Replicator.check):
        # Searches share no work, and on a CPU they would only wait for each other.
        in_turn = stage is Replicator.search and platform == "cpu"
        traced.append(_for_each.trace(stage, in_turn, step, members))
        members = traced[-1].out_info
    return traced


@functools.partial(jax.jit, static_argnums=(0, 1))
def _for_each(
    stage: Callable[[Replicator, PyTree], PyTree], in_turn: bool, step: Replicator, members: PyTree
) -> PyTree:
    one = functools.partial(stage, step)
    return jax.lax.map(one, members) if in_turn else jax.vmap(one)(members)


@functools.lru_cache(maxsize=12)
def _sharded(
    program: ClosedJaxpr, shared: int, mesh: Mesh, is_quick: bool
) -> Callable[..., list[jax.Array]]:
    """Each device runs its own loops, and has all of the first `shared` arguments."""
    specs = (*[PartitionSpec()] * shared, *[_SPLIT] * (len(program.in_avals) - shared))
    on_each = jax.shard_map(
        jaxpr_as_fun(program), mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
    )

    def replications(*arrays: jax.Array) -> list[jax.Array]:
        return on_each(*arrays)

    def whole(kind: jax.core.ShapedArray, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        shape = (kind.shape[0] * mesh.size, *kind.shape[1:]) if spec else kind.shape
        return jax.ShapeDtypeStruct(shape, kind.dtype, sharding=NamedSharding(mesh, spec))

    arguments = list(map(whole, program.in_avals, specs))
    layouts: dict[str, Any] = {"in_shardings": [each.sharding for each in arguments]}
    layouts |= {"out_shardings": NamedSharding(mesh, _SPLIT)}
    return kept(replications, arguments, compiler_options=options_for(is_quick), **layouts)


def batch_that_fits(step: Replicator, wanted: int | None) -> int:
    blocks = step.city.fundamentals.size
    moments = step.problem.surface.conditions.size
    shared = _BYTES_PER_PAIR * blocks**2
    pairs = getattr(step.problem.weighting, "pairs", ())  # of neighbours, in the paper's weights
    each = blocks * (memory.BYTES_PER_ROW + 32 * moments) + 16 * len(pairs)
    is_cpu = memory.platform() == "cpu"
    # CPU devices draw on one memory.
    copies = jax.local_device_count("cpu") if is_cpu else 1
    fitting = int((memory.capacity() / 2 / copies - shared) // each)
    batch = wanted or max(1, min(DEFAULT_BATCH if is_cpu else _ACCELERATOR_BATCH, fitting))
    fix = "Use a smaller batch." if batch > 1 else "Use fewer blocks."
    memory.require(
        copies * (shared + batch * each), f"A batch of {batch:,} on {blocks:,} blocks", fix
    )
    # Hosts may differ in memory, but must agree on the shape.
    return int(np.min(_gathered(np.array([batch]))))


def _rows(
    design: Design, seed: int, numbers: range, fits: dict[int, Estimate], say: Callable[[str], None]
) -> list[Row]:
    rows = dict(zip(fits, fitted_rows(fits, design.params), strict=True)) if fits else {}
    for number in sorted({*numbers} - {*fits}):
        say(f"Redoing replication number {number} alone")
        try:
            with repeated():
                fit = replicate_alone(design, seed, number)
            (rows[number],) = fitted_rows({number: fit}, design.params, redone=True)
        except (ConvergenceError, InputError) as error:
            rows[number] = failed_row(number, str(error), NAMES)
    return [rows[number] for number in numbers]


def _concluded(
    procedure: Procedure, outcomes: Outcome, numbers: range, window: Box
) -> dict[int, Estimate]:
    """The estimates of those replications that passed every check."""
    is_sound = outcomes.found & (outcomes.table_error <= TABLE_TOLERANCE)
    sound = np.flatnonzero(is_sound[: len(numbers)])
    if not len(sound):
        return {}
    samples = [jax.tree.map(itemgetter(at), outcomes[:3]) for at in sound]
    fits = procedure.conclude_all(samples, window)
    return {numbers[at]: fit for at, fit in zip(sound, fits, strict=True)}


def _placed(tree: PyTree, layout: NamedSharding) -> PyTree:
    def place(leaf: Numeric) -> jax.Array:
        return jax.make_array_from_callback(leaf.shape, layout, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


def _gathered(tree: PyTree) -> PyTree:
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(jax.block_until_ready(tree), tiled=True)


def replicate_alone(design: Design, seed: int, number: int) -> Estimate:
    given, west, city = design.fundamentals, design.west, DividedCity.of(design, seed)
    drawn, minutes = np.asarray(city.draw(number)), given.travel_time

    def period(index: int, population: float, start: Equilibrium | None) -> Equilibrium:
        names = ("production_fundamentals", "residential_fundamentals", "floor_space")
        own = given.replace(**dict(zip(names, drawn[index], strict=True)))
        return solve(own, design.params, population=population, start=start)

    before = period(0, design.population, None)
    after = period(1, float(np.asarray(before.workers)[west].sum()), before)
    exact = commuting_facts(after, minutes, threshold=float(design.threshold))
    facts, errors = np.asarray(city.measured(number, exact)).tolist()
    cities = observed(before, minutes), observed(after, minutes, west)
    sample, procedure, problem = pose(design, *cities, facts, errors)
    search = Search(sample, *problem, Method(), lambda _: None)
    last = search.run()
    return procedure.conclude(search.surface, last, search.window)

"""Time and memory of a city too large for a 64-bit matrix, with travel times held each way."""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, spatial

import jaxarsw as arsw
from jaxarsw.city.synthetic import RIDE_MINUTES_PER_KM, WALK_MINUTES_PER_KM, round_city

from .cities import eastern_boost
from .timing import alone, peak_gigabytes, print_table, progress, timed

WALK_LIMIT_MINUTES = 15
_ROWS = 100


def quicker_way(home: jax.Array, work: jax.Array) -> jax.Array:
    km = jnp.sqrt((home[0] - work[0]) ** 2 + (home[1] - work[1]) ** 2) / 1000
    return jnp.minimum(WALK_MINUTES_PER_KM * km, home[2] + RIDE_MINUTES_PER_KM * km + work[3])


def computed(_: Path, *columns: np.ndarray) -> Any:
    return arsw.computed_times(quicker_way, np.column_stack(columns))


def mapped(path: Path, *columns: np.ndarray) -> np.ndarray:
    times = computed(path, *columns)
    take = jax.jit(lambda times, start: times.take(start, _ROWS).astype(jnp.float32))
    header = {"descr": "<f4", "fortran_order": False, "shape": times.shape}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, len(times), _ROWS):
            np.asarray(take(times, start)).tofile(file)
    return np.load(path, mmap_mode="r")


def walks(_: Path, x: np.ndarray, y: np.ndarray, *__: np.ndarray) -> sparse.coo_array:
    tree = spatial.KDTree(np.column_stack([x, y]) * WALK_MINUTES_PER_KM / 1000)
    pairs = tree.sparse_distance_matrix(tree, WALK_LIMIT_MINUTES, output_type="ndarray")
    return sparse.coo_array((pairs["v"], (pairs["i"], pairs["j"])))


KINDS = {"computed": computed, "mapped": mapped, "sparse": walks}


def _measure_alone(kind: str, blocks: int, folder: str) -> list[str]:
    arsw.setup(cache=False)
    progress(f"{kind}: making the city")
    city = round_city(blocks, 0, partial(KINDS[kind], Path(folder) / "minutes.npy"))
    if kind == "sparse":  # on foot, jobs must lie near homes
        city = city.replace(workers=city.residents)
    progress(f"{kind}: invert")
    inverting, base = timed(lambda: arsw.invert(city))
    progress(f"{kind}: inverted in {inverting:.0f} s, now the counterfactual")
    solving, new = timed(lambda: arsw.counterfactual(base, arsw.Shock(eastern_boost(city))))
    figures = (f"{inverting:.0f}", f"{solving:.0f}", f"{peak_gigabytes():.1f}")
    steps = f"{base.steps} and {new.steps}"
    return [kind, f"{blocks:,}", *figures, steps, f"{new.ratio('utility'):.8f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scale", description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="+", default=[40_000], help="whole hundreds")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=["computed"])
    arguments = parser.parse_args()
    if any(blocks % _ROWS for blocks in arguments.blocks):
        parser.error(f"--blocks must be multiples of {_ROWS}")
    rows = []
    for kind, blocks in itertools.product(arguments.kinds, arguments.blocks):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(alone(_measure_alone, kind, blocks, folder))
        progress(" ".join(rows[-1]))
    seconds = ["`invert` (s)", "`counterfactual` (s)"]
    print_table(
        "Larger cities",
        ["Times", "Blocks", *seconds, "Peak (GB)", "Steps", "Utility ratio"],
        rows,
        "Compilation is included. The sparse city is another one, in which everybody walks.",
    )


if __name__ == "__main__":
    main()

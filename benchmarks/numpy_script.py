"""The peer: a closed city's new travel times, as an able user would solve them in NumPy alone.

    python numpy_script.py BLOCKS.csv MINUTES.npy NEW_MINUTES.npy OUT.csv

It stores three kernels and accelerates both iterations. It has no checks of any kind, so the rows
must be in one order, no block may be empty, and there must be as many workers as residents.
"""

import json
import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np

ALPHA, BETA, EPSILON = 0.8, 0.75, 6.6941
LAMBDA, ETA = 0.0710, 0.1553
RATES = (0.0987, 0.3617, 0.7595)  # nu, delta and rho
TOLERANCE, MAX_STEPS, HISTORY = 1e-10, 2000, 20


def fixed_point(drift: Callable[[np.ndarray], np.ndarray], x: np.ndarray, weight: float) -> None:
    """Anderson's method. The last call of `drift` is at the solution."""
    moves, changes = np.zeros((2, HISTORY, len(x)))
    gap = drift(x)
    for step in range(MAX_STEPS):
        if np.abs(gap).max() <= TOLERANCE:
            return
        known, slot = slice(min(step, HISTORY)), step % HISTORY
        mix = np.linalg.lstsq(changes[known].T, gap)[0]
        moves[slot] = weight * gap - mix @ (moves[known] + weight * changes[known])
        x, before = x + moves[slot], gap
        changes[slot] = (gap := drift(x)) - before
    sys.exit("No convergence.")


def main(blocks_file: str, old_file: str, new_file: str, out_file: str) -> None:
    blocks = np.genfromtxt(blocks_file, delimiter=",", names=True)
    jobs, homes, area = (blocks[name].copy() for name in ("workers", "residents", "area"))
    times, found = [perf_counter()], {}
    commuting, production, residential = kernels = np.empty((3, len(area), len(area)))

    def load(file: str) -> None:
        minutes = np.load(file, mmap_mode="r")
        for kernel, rate in zip(kernels, RATES, strict=True):
            np.exp(np.multiply(minutes, -rate, out=kernel), out=kernel)

    def shortage(log_factor: np.ndarray) -> np.ndarray:
        found["omega"] = omega = jobs * np.exp(log_factor)
        found["appeal"] = appeal = homes / (commuting @ omega)
        return np.where(jobs > 0, -log_factor - np.log(appeal @ commuting), 0)

    def outcomes(wage: np.ndarray, appeal: np.ndarray) -> np.ndarray:
        """Spending on floor space, and the two spillovers."""
        access = commuting @ (omega := wage**EPSILON)
        found["total"] = total = appeal @ access / homes.sum()
        workers, residents = omega * (appeal @ commuting) / total, appeal * access / total
        income = appeal * (commuting @ (omega * wage)) / total
        spending = (1 - ALPHA) / ALPHA * wage * workers + (1 - BETA) * income
        nearby = production @ (workers / area), residential @ (residents / area)
        return np.array([spending, nearby[0] ** LAMBDA, nearby[1] ** ETA])

    def excess(logs: np.ndarray) -> np.ndarray:
        price, productivity, amenity = ratios = found["ratios"] = np.exp(logs.reshape(3, -1))
        new_wage = wage * (productivity / price ** (1 - ALPHA)) ** (1 / ALPHA)
        new_appeal = appeal * (amenity / price ** (1 - BETA)) ** EPSILON
        return np.log(outcomes(new_wage, new_appeal) / old / ratios).ravel()

    load(old_file)
    fixed_point(shortage, np.zeros(len(area)), 1.0)
    old = outcomes(wage := found["omega"] ** (1 / EPSILON), appeal := found["appeal"])
    times.append(perf_counter())
    load(new_file)
    fixed_point(excess, np.zeros(old.size), 0.4)
    np.savetxt(out_file, found["ratios"][0], header="floor_price_ratio", comments="")
    seconds = dict(zip(("invert", "line"), np.diff([*times, perf_counter()]), strict=True))
    print(json.dumps(seconds | {"utility": found["total"] ** (1 / EPSILON)}))


if __name__ == "__main__":
    main(*sys.argv[1:])

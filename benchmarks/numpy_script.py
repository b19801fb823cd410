"""A closed city's counterfactual as one would write it in NumPy, with no checks of any kind.

python numpy_script.py BLOCKS.csv MINUTES.npy SHOCK.csv OUT.csv, with rows in one order.
"""

import sys

import numpy as np

ALPHA, BETA, EPSILON, NU = 0.8, 0.75, 6.6941, 0.0987
LAMBDA, DELTA, ETA, RHO = 0.0710, 0.3617, 0.1553, 0.7595
TOLERANCE, MAX_STEPS = 1e-10, 100_000


def main(blocks_file: str, minutes_file: str, shock_file: str, out_file: str) -> None:
    blocks, shock = (np.genfromtxt(f, delimiter=",", names=True) for f in (blocks_file, shock_file))
    used = blocks["workers"] + blocks["residents"] > 0
    price, jobs, homes, area = (
        blocks[name][used] for name in ("floor_price", "workers", "residents", "area")
    )
    minutes, people = np.load(minutes_file)[np.ix_(used, used)], homes.sum()
    commuting, production, residential = (np.exp(-rate * minutes) for rate in (NU, DELTA, RHO))
    omega = jobs = jobs * people / jobs.sum()
    for _ in range(MAX_STEPS):
        drawn = (homes / (commuting @ omega)) @ commuting
        if np.abs(np.log((omega * drawn)[jobs > 0] / jobs[jobs > 0])).max() <= TOLERANCE:
            break
        omega = jobs / drawn

    def demand(wage: np.ndarray, jobs: np.ndarray, homes: np.ndarray) -> np.ndarray:
        income = commuting @ wage ** (EPSILON + 1) / access
        return (1 - ALPHA) / ALPHA * wage * jobs + (1 - BETA) * homes * income

    def spillovers(jobs: np.ndarray, homes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (production @ (jobs / area)) ** LAMBDA, (residential @ (homes / area)) ** ETA

    wage, access = omega ** (1 / EPSILON), commuting @ omega
    floor_space, old = (
        demand(wage, jobs, homes) / price,
        np.array([price, *spillovers(jobs, homes)]),
    )
    a = price ** (1 - ALPHA) * wage**ALPHA / old[1] * shock["productivity"][used]
    b = (homes / access) ** (1 / EPSILON) * price ** (1 - BETA) / old[2]
    guess = old
    for _ in range(MAX_STEPS):
        wage = (a * guess[1] / guess[0] ** (1 - ALPHA)) ** (1 / ALPHA)
        omega, appeal = wage**EPSILON, (b * guess[2] / guess[0] ** (1 - BETA)) ** EPSILON
        access = commuting @ omega
        appeal *= people / (appeal @ access)
        jobs, homes = omega * (appeal @ commuting), appeal * access
        gaps = np.array([demand(wage, jobs, homes) / floor_space, *spillovers(jobs, homes)]) / guess
        if np.abs(np.log(gaps)).max() <= TOLERANCE:
            ratios = np.full(len(used), np.nan)
            ratios[used] = guess[0] / price
            np.savetxt(out_file, ratios, header="floor_price_ratio", comments="")
            return
        guess = guess * gaps ** np.array([[0.4], [1.0], [1.0]])
    sys.exit("No convergence.")


if __name__ == "__main__":
    main(*sys.argv[1:])

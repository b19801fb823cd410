"""The peer with types of worker: a closed city's new travel times, in NumPy alone.

Like `numpy_script.py`, it stores its kernels, accelerates its iterations and checks nothing.
"""

from time import perf_counter

import numpy as np
import pandas as pd

from .cities import CityFiles
from .commands import Answer
from .numpy_script import ALPHA, ETA, LAMBDA, RATES, fixed_point

SUBSTITUTION = 1.5
# Each type's wage, beta, epsilon and nu, which lie around Berlin's.
TYPES = {
    "low": (15e3, 0.7, 7.0, 0.11),
    "middle": (30e3, 0.75, 6.5, 0.1),
    "high": (70e3, 0.8, 5.0, 0.08),
}


def split(workers: np.ndarray, residents: np.ndarray) -> np.ndarray:
    """Workers and residents, each with types in rows. A type is absent from one block in twenty."""
    random = np.random.default_rng(0)
    shares = random.lognormal(0, 0.5, (2, len(TYPES), len(workers)))
    shares *= random.integers(0, 20, (2, 1, len(workers))) != np.arange(len(TYPES))[:, None]
    people = np.array([workers, residents])[:, None]
    for _ in range(100):  # until each type has as many workers as residents
        shares /= shares.sum(axis=2, keepdims=True)
        shares *= people / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    return shares


def invert_and_line(files: CityFiles) -> tuple[dict[str, float], Answer]:
    """The seconds of each, and the ratios of each type's utility and of floor prices."""
    blocks = pd.read_csv(files.blocks)
    jobs, homes = split(blocks["workers"].to_numpy(), blocks["residents"].to_numpy())
    wage, beta, epsilon, nu = np.array(list(TYPES.values())).T[..., None]
    area, pay, power = blocks["area"].to_numpy(), wage * jobs, 1 - 1 / SUBSTITUTION
    pay_share = pay / np.maximum(pay.sum(axis=0), 1e-300) + (pay.sum(axis=0) == 0) / len(TYPES)
    times, found = [perf_counter()], {}
    kernels = np.empty((len(TYPES) + 2, len(area), len(area)))
    commuting, (production, residential) = kernels[:-2], kernels[-2:]

    def load(file: object) -> None:
        minutes = np.load(str(file), mmap_mode="r")
        for kernel, rate in zip(kernels, (*nu[:, 0], *RATES[1:]), strict=True):
            np.exp(np.multiply(minutes, -rate, out=kernel), out=kernel)

    def along(vectors: np.ndarray) -> np.ndarray:
        return np.array([kernel @ own for kernel, own in zip(commuting, vectors, strict=True)])

    def down(vectors: np.ndarray) -> np.ndarray:
        return np.array([own @ kernel for kernel, own in zip(commuting, vectors, strict=True)])

    def shortage(flat: np.ndarray) -> np.ndarray:
        log_factor = flat.reshape(jobs.shape)
        found["omega"] = jobs * np.exp(log_factor)
        found["appeal"] = homes / along(found["omega"])
        return np.where(jobs > 0, -log_factor - np.log(down(found["appeal"])), 0).ravel()

    def outcomes(wage_hat: np.ndarray, appeal: np.ndarray) -> np.ndarray:
        """Spending on floor space, and the two spillovers."""
        omega, earned = found["omega"] * wage_hat**epsilon, wage * wage_hat
        residents = appeal * along(omega)
        found["total"] = total = residents.sum(1, keepdims=True) / homes.sum(1, keepdims=True)
        found["workers"] = workers = omega * down(appeal) / total
        income = appeal * along(omega * earned) / total
        spending = ((1 - ALPHA) / ALPHA * earned * workers + (1 - beta) * income).sum(axis=0)
        densities = workers.sum(axis=0) / area, (residents / total).sum(axis=0) / area
        nearby = production @ densities[0], residential @ densities[1]
        return np.array([spending, nearby[0] ** LAMBDA, nearby[1] ** ETA])

    def excess(flat: np.ndarray) -> np.ndarray:
        ratios, premia = np.split(np.exp(flat.reshape(-1, len(area))), [3])
        price, productivity, amenity = found["ratios"] = ratios
        wage_hat = (productivity / price ** (1 - ALPHA)) ** (1 / ALPHA) * premia
        new = outcomes(wage_hat, found["appeal"] * (amenity / price ** (1 - beta)) ** epsilon)
        hat = np.divide(found["workers"], jobs, out=np.ones_like(jobs), where=jobs > 0)
        labour = (pay_share * hat**power).sum(axis=0) ** (1 / power)
        gaps = np.log(np.where(jobs > 0, (hat / labour) ** (power - 1), 1) / premia)
        return np.vstack([np.log(new / old / ratios), gaps / (1 + epsilon / SUBSTITUTION)]).ravel()

    load(files.minutes)
    fixed_point(shortage, np.zeros(jobs.size), 1.0)
    old = outcomes(np.ones_like(jobs), found["appeal"])
    times.append(perf_counter())
    load(files.new_minutes)
    fixed_point(excess, np.zeros(old.size + jobs.size), 0.4)
    seconds = dict(zip(("invert", "line"), np.diff([*times, perf_counter()]), strict=True))
    return seconds, Answer((found["total"] ** (1 / epsilon))[:, 0], found["ratios"][0])

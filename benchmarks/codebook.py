"""The iterations of Ahlfeldt's codebook for the MATLAB toolkit, in plain NumPy.

Algorithm 4 finds wages, and algorithm 15 a closed city's equilibrium with spillovers. Each step
builds the matrix of flows. Empty blocks are left out, and kernels are built once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The codebook leaves the weight on new guesses open.
WEIGHT = 0.5


class Commuters(NamedTuple):
    """Shares of the population, and the flows' product with any vector over workplaces."""

    residents: np.ndarray
    workers: np.ndarray
    total: Callable[[np.ndarray], np.ndarray]


def by_flow_matrix(kernel: np.ndarray, appeal: np.ndarray, omega: np.ndarray) -> Commuters:
    flows = appeal[:, None] * kernel
    flows *= omega
    flows /= flows.sum()
    return Commuters(flows.sum(axis=1), flows.sum(axis=0), lambda values: flows @ values)


def by_products(kernel: np.ndarray, appeal: np.ndarray, omega: np.ndarray) -> Commuters:
    """The same numbers without the matrix, which makes it affordable to count the steps."""
    access = kernel @ omega
    appeal = appeal / (appeal @ access)
    workers = omega * (appeal @ kernel)
    return Commuters(appeal * access, workers, lambda values: appeal * (kernel @ (omega * values)))


def wage_step(
    kernel: np.ndarray, residents: np.ndarray, workers: np.ndarray, omega: np.ndarray
) -> np.ndarray:
    """One step of algorithm 4, undamped."""
    choices = kernel * omega
    choices /= choices.sum(axis=1, keepdims=True)
    omega = omega * workers / (residents @ choices)
    return omega / np.exp(np.log(omega).mean())


class Guess(NamedTuple):
    wage: np.ndarray
    floor_price: np.ndarray
    commercial_share: np.ndarray
    productivity: np.ndarray
    amenity: np.ndarray


class ClosedCity:
    """Algorithm 15, from an inverted city and factors on its productivity."""

    def __init__(self, base: Any, boost: np.ndarray) -> None:
        self.params = p = base.params
        used = np.asarray(base.floor_space) > 0
        jobs, homes = np.asarray(base.workers) > 0, np.asarray(base.residents) > 0
        self.used, self.jobs, self.homes = used, jobs[used], homes[used]

        def column(name: str, blocks: np.ndarray) -> np.ndarray:
            return np.asarray(getattr(base, name))[blocks]

        minutes = np.asarray(base.city.travel_time)
        self.commuting = np.exp(-p.nu * minutes[np.ix_(homes, jobs)])
        self.production = np.exp(-p.delta * minutes[np.ix_(jobs, jobs)])
        self.residential = np.exp(-p.rho * minutes[np.ix_(homes, homes)])
        self.a = column("production_fundamentals", jobs) * boost[jobs]
        self.b = column("residential_fundamentals", homes)
        self.floor_space, self.area = column("floor_space", used), column("area", used)
        self.population = float(base.population)
        self.start = Guess(
            column("wage", jobs),
            column("floor_price", used),
            column("commercial_share", jobs),
            column("productivity", jobs) * boost[jobs],
            column("amenity", homes),
        )

    def step(self, guess: Guess, commute: Callable[..., Commuters]) -> tuple[Guess, float]:
        """The next guess, and the largest log gap between this one and its prediction."""
        p, jobs, homes = self.params, self.jobs, self.homes
        appeal = (guess.amenity / guess.floor_price[homes] ** (1 - p.beta)) ** p.epsilon
        shares = commute(self.commuting, appeal, guess.wage**p.epsilon)
        workers, residents = self.population * shares.workers, self.population * shares.residents
        productivity = self.a * (self.production @ (workers / self.area[jobs])) ** p.lambda_
        amenity = self.b * (self.residential @ (residents / self.area[homes])) ** p.eta

        offices = guess.commercial_share * self.floor_space[jobs]
        output = productivity * workers**p.alpha * offices ** (1 - p.alpha)
        wage = p.alpha * output / workers
        spending = np.zeros_like(self.floor_space)
        spending[jobs] += (1 - p.alpha) * output
        spending[homes] += (1 - p.beta) * self.population * shares.total(wage)
        targets = (wage, spending / self.floor_space, (1 - p.alpha) * output / spending[jobs])

        predicted = Guess(*targets, productivity, amenity)
        gaps = [np.abs(np.log(new / old)).max() for old, new in zip(guess, predicted, strict=True)]
        mixed = (old + WEIGHT * (new - old) for old, new in zip(guess[:3], targets, strict=True))
        return Guess(*mixed, productivity, amenity), float(np.max(gaps))

"""The wage step as a problem of optimal transport, in NumPy alone: the judge of every solver."""

from typing import NamedTuple

import numpy as np

import jaxarsw as arsw

MAX_STEPS = 10_000


class Transport(NamedTuple):
    """Homes with residents by workplaces with jobs. Each side's counts sum to 1."""

    residents: np.ndarray
    workers: np.ndarray
    minutes: np.ndarray
    nu: float
    kernel: np.ndarray  # for judging only: a timed solver builds its own

    @classmethod
    def of(cls, city: arsw.City, nu: float) -> "Transport":
        residents, workers = np.asarray(city.residents), np.asarray(city.workers)
        minutes = np.asarray(city.travel_time)[np.ix_(residents > 0, workers > 0)]
        shares = (count[count > 0] / count.sum() for count in (residents, workers))
        return cls(*shares, minutes, nu, np.exp(-nu * minutes))

    def shortage(self, omega: np.ndarray) -> np.ndarray:
        """Observed over predicted workers. Guesses of omega lie along the last axis."""
        return self.workers / (omega * ((self.residents / (omega @ self.kernel.T)) @ self.kernel))

    def residual(self, omega: np.ndarray) -> np.ndarray:
        """The largest log gap between observed and predicted workers."""
        return np.abs(np.log(self.shortage(np.asarray(omega)))).max(axis=-1)

    def plain_residuals(self, omega: np.ndarray, tolerance: float) -> list[float]:
        """The residuals of plain Sinkhorn iteration, from that of `omega` to the first to pass."""
        residuals = []
        for _ in range(MAX_STEPS):
            shortage = self.shortage(omega)
            residuals.append(float(np.abs(np.log(shortage)).max()))
            if residuals[-1] <= tolerance:
                return residuals
            omega = omega * shortage
        raise RuntimeError(f"Sinkhorn iteration stopped at a residual of {residuals[-1]:.1e}.")

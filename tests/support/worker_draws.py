"""Individual workers' draws from Fan's distribution."""

import numpy as np


def log_draws(rng, shape, epsilon, rho):
    """A row for each worker: a common positive stable factor, by Kanter's method, and own draws."""
    angle, index = rng.uniform(0, np.pi, (shape[0], 1)), 1 - rho
    common = np.sin(index * angle) / np.sin(angle) ** (1 / index)
    common *= (np.sin(rho * angle) / rng.exponential(size=angle.shape)) ** (rho / index)
    return np.log(common / rng.exponential(size=shape)) / epsilon

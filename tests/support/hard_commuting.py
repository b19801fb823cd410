"""Tables of regional commuting on which Poisson regression is hard."""

import numpy as np


def regional_commuting(seed, size=None):
    """Most people work at home, most pairs have nobody, and a few commute for many hours."""
    rng = np.random.default_rng(seed)
    size = size or int(rng.choice([5, 8, 15, 40, 100]))
    centres = rng.uniform(0, rng.choice([200, 600, 2000]), (int(rng.integers(1, 6)), 2))
    places = centres[rng.integers(len(centres), size=size)] + rng.normal(0, 50, (size, 2))
    minutes = np.linalg.norm(places[:, None] - places, axis=2) + rng.uniform(3, 25, (size, size))
    people = rng.lognormal(9, rng.uniform(0.5, 2), size)
    pull = np.sqrt(people) * np.exp(-rng.uniform(0.05, 0.2) * minutes)
    means = people[:, None] * pull / pull.sum(axis=1, keepdims=True)
    flows = rng.poisson(means * rng.gamma(4, 1 / 4, means.shape))
    far = rng.random(means.shape) < rng.choice([0.002, 0.02, 0.2])
    return flows + far * rng.integers(1, 10, means.shape) + np.eye(size), minutes

"""The city and the shock that are measured."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxarsw as arsw

_COLUMNS = ("floor_price", "workers", "residents", "area", "x", "y")


def load_city(path: Path) -> arsw.City:
    """Read a .npz file whose arrays are named as the fields of `City`."""
    with np.load(path) as arrays:
        return arsw.City(**{name: arrays[name] for name in (*_COLUMNS, "travel_time")})


def save_city(city: arsw.City, path: Path) -> None:
    np.savez(path, **{name: getattr(city, name) for name in (*_COLUMNS, "travel_time")})


def subset(city: arsw.City, blocks: int) -> arsw.City:
    """Evenly spaced blocks, with as many workers as residents."""
    kept = np.linspace(0, city.size - 1, blocks).round().astype(int)
    columns = {name: np.asarray(getattr(city, name))[kept] for name in _COLUMNS}
    columns["workers"] *= columns["residents"].sum() / columns["workers"].sum()
    return arsw.City(**columns, travel_time=np.asarray(city.travel_time)[np.ix_(kept, kept)])


def eastern_boost(city: arsw.City) -> np.ndarray:
    """Factors on productivity: 10% more in the eastern half of the blocks."""
    x = np.asarray(city.x)
    return np.where(x > np.median(x), 1.1, 1.0)


def with_new_line(city: arsw.City, stations: int = 20) -> jax.Array:
    """Minutes once a line at 60 km/h, with a wait of 2 minutes, crosses the city diagonally."""
    x, y = np.asarray(city.x) / 1000, np.asarray(city.y) / 1000
    east = np.linspace(*np.quantile(x, [0.03, 0.97]), stations)
    north = np.linspace(*np.quantile(y, [0.2, 0.8]), stations)
    km = np.hypot(x[:, None] - east, y[:, None] - north)
    along = np.hypot(east - east[0], north - north[0])[km.argmin(axis=1)]
    return _by_line(city.travel_time, 12 * km.min(axis=1), along)


@jax.jit
def _by_line(minutes: jax.Array, walk: jax.Array, along: jax.Array) -> jax.Array:
    return jnp.minimum(minutes, walk[:, None] + 2 + jnp.abs(along[:, None] - along) + walk)

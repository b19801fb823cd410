"""The city and the shock that are measured."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxarsw as arsw

BERLIN_BLOCKS = 12_309
_COLUMNS = ("floor_price", "workers", "residents", "area", "x", "y")


def load_city(path: Path) -> arsw.City:
    """Read a .npz file whose arrays are named as the fields of `City`."""
    with np.load(path) as arrays:
        return arsw.City(**{name: arrays[name] for name in (*_COLUMNS, "travel_time")})


def chosen_city(program: str, description: str | None) -> arsw.City:
    """The city of a benchmark that has no other arguments."""
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.{program}", description=description
    )
    parser.add_argument("city", nargs="?", type=Path, help="a .npz file of City's fields")
    parser.add_argument("--blocks", type=int, default=BERLIN_BLOCKS, help="of a synthetic one")
    arguments = parser.parse_args()
    return load_city(arguments.city) if arguments.city else arsw.synthetic_city(arguments.blocks)


def save_city(city: arsw.City, path: Path) -> None:
    np.savez(path, **{name: getattr(city, name) for name in (*_COLUMNS, "travel_time")})


class CityFiles(NamedTuple):
    """The inputs of `jaxarsw counterfactual` and of the peer."""

    blocks: Path
    minutes: Path
    new_minutes: Path

    @classmethod
    def of(cls, folder: Path | str) -> "CityFiles":
        return cls(*(Path(folder, name) for name in ("blocks.csv", "minutes.npy", "new.npy")))


def write_city(folder: Path, blocks: int) -> CityFiles:
    """A synthetic city with a line."""
    city, files = arsw.synthetic_city(blocks), CityFiles.of(folder)
    folder.mkdir(exist_ok=True)
    city.to_frame().to_csv(files.blocks)
    np.save(files.minutes, city.travel_time)
    np.save(files.new_minutes, with_new_line(city))
    return files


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

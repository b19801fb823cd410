"""A made-up city, for demonstrations, tests and benchmarks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..inputs.limits import whole_number
from ..numerics import memory
from ..numerics.arrays import Matrix, Numeric, Scalar, in_numpy, library_for
from .data import City
from .minutes import TravelTimes

BLOCKS_PER_KM2 = 14.0
WALK_MINUTES_PER_KM = 12.0
RIDE_MINUTES_PER_KM = 2.2
RAIL_KM_PER_HOUR = 40.0
RAIL_WAIT_MINUTES = 3.0
RAIL_STATIONS = 9
MOST_BLOCKS = 1_000_000


def synthetic_city(blocks: int = 1000, seed: int = 0) -> City:
    """A round city with a dense, dear centre, and blocks as close together as Berlin's.

    People walk or ride, whichever is quicker. A fifth of the blocks have no jobs, and a few no
    residents. Coordinates are metres from the centre, and areas are square kilometres.

    Args:
        blocks: The number of blocks, at least 2.
        seed: The seed of the random draws.

    Returns:
        The city, with 120 residents a block on average.

    Raises:
        InputError: If there are too few blocks, or too many for the memory.
    """
    blocks, seed = whole_number("blocks", blocks, 2, MOST_BLOCKS), whole_number("seed", seed, 0)
    memory.require(16 * blocks**2, f"A made-up city of {blocks:,} blocks", "Ask for fewer.")
    return round_city(blocks, seed, walk_or_ride)


def round_city(blocks: int, seed: int, times: Callable[..., TravelTimes]) -> City:
    """`times` takes the first four arguments of `walk_or_ride`, and gives the travel times."""
    random = np.random.default_rng(seed)
    radius_km = np.sqrt(blocks / BLOCKS_PER_KM2 / np.pi)
    # A sunflower's spiral covers a disc evenly.
    outwards = np.sqrt((np.arange(blocks) + 0.5) / blocks)
    angle = np.arange(blocks) * np.pi * (3 - np.sqrt(5))
    x, y = 1000 * radius_km * outwards * [np.cos(angle), np.sin(angle)]
    x, y = np.array([x, y]) + random.normal(0, 40, (2, blocks))
    economy = simulated_economy(x, y, outwards, random, times)
    return City(
        **economy,
        area=random.uniform(0.6, 1.4, blocks) / BLOCKS_PER_KM2,
        ids=[f"B{block:0{len(str(blocks))}d}" for block in range(1, blocks + 1)],
        x=x,
        y=y,
        check_times=False,
    )


def simulated_economy(
    x: np.ndarray,
    y: np.ndarray,
    outwards: np.ndarray,
    random: np.random.Generator,
    times: Callable[..., TravelTimes] | None = None,
) -> dict[str, Any]:
    """Prices, people and travel times for blocks at x and y, as arguments of `City`.

    `outwards` runs from 0 at the centre to 1 at the edge.
    """
    blocks = len(x)

    def gradient(slope: float, noise: float) -> np.ndarray:
        return np.exp(random.normal(-slope * outwards, noise))

    has_jobs = (random.random(blocks) < 0.8) | (np.arange(blocks) == 0)
    has_homes = (random.random(blocks) < 0.96) | ~has_jobs | (np.arange(blocks) == 1)
    workers, residents = has_jobs * gradient(2.5, 1.0), has_homes * gradient(1.0, 0.7)
    to_ride, from_ride = random.uniform(6, 14, (2, blocks))
    return {
        "floor_price": 12 * gradient(0.8, 0.15),
        "workers": 120 * blocks * workers / workers.sum(),
        "residents": 120 * blocks * residents / residents.sum(),
        "travel_time": (times or walk_or_ride)(x, y, to_ride, from_ride),
    }


def walk_or_ride(
    x: np.ndarray,
    y: np.ndarray,
    to_ride: np.ndarray,
    from_ride: np.ndarray,
    minutes_per_km: float = RIDE_MINUTES_PER_KM,
) -> np.ndarray:
    """Minutes by the quicker way, given each block's minutes to reach a ride and to leave one."""
    blocks = len(x)
    minutes = np.empty((blocks, blocks))
    for rows in np.array_split(np.arange(blocks), -(-blocks // 64)):
        km = np.hypot(x[rows, None] - x, y[rows, None] - y) / 1000
        ride = to_ride[rows, None] + minutes_per_km * km + from_ride
        minutes[rows] = np.minimum(WALK_MINUTES_PER_KM * km, ride)
    return minutes


def rail_stations(city: City) -> Float[Array, "2 stations"]:
    """The x and y of evenly spaced stations on a line from west to east through the middle."""
    if city.x is None or city.y is None:
        raise InputError("A rail line needs the coordinates x and y of the blocks.")
    return in_numpy(_stations, city.x, city.y)


def with_rail_line(city: City, km_per_hour: Scalar = RAIL_KM_PER_HOUR) -> Matrix:
    """Travel times once people can also walk to their nearest station, wait, ride and walk on."""
    return in_numpy(_by_rail, rail_stations(city), city.x, city.y, city.travel_time, km_per_hour)


def _stations(x: Numeric, y: Numeric) -> Numeric:
    xp = library_for(x, y)
    along = xp.linspace(x.min(), x.max(), 2 * RAIL_STATIONS + 1)[1::2]
    return xp.stack([along, xp.full_like(along, y.mean())])


def _by_rail(
    stations: Numeric, x: Numeric, y: Numeric, minutes: Numeric, km_per_hour: Scalar
) -> Numeric:
    xp = library_for(stations, x, y, minutes, km_per_hour)
    km = xp.hypot(stations[0, :, None] - x, stations[1, :, None] - y) / 1000
    walk, stop_km = WALK_MINUTES_PER_KM * km.min(axis=0), stations[0, km.argmin(axis=0)] / 1000
    ride = 60 * xp.abs(stop_km[:, None] - stop_km) / km_per_hour
    return xp.minimum(minutes, walk[:, None] + RAIL_WAIT_MINUTES + ride + walk)

"""What a Monte Carlo exercise holds fixed: the city, its division and the true parameters."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ...city.checks import as_array, check_shape, check_sign
from ...city.data import Fundamentals
from ...city.params import Params
from ...errors import InputError
from ...numerics import memory
from ...numerics.arrays import is_number
from ...numerics.kernels.costs import Lazy
from ..conley import CUTOFF
from ..gmm.estimate import check_procedure
from ..gmm.targets import ASSUMED_ERROR

TRUTH = Params(
    alpha=0.95,
    beta=0.90,
    mu=0.75,
    epsilon=4.0,
    nu=0.08,
    lambda_=0.10,
    delta=0.08,
    eta=0.10,
    rho=0.08,
    own_block=False,
)
LATITUDES, LONGITUDES = (52.4, 52.6), (13.2, 13.4)
BLOCK_AREA = 100.0
# The paper states no speed. This is a walk.
MINUTES_PER_KM = 12.0
_EARTH_RADIUS = 6_371_000.0


@dataclass(frozen=True, eq=False, repr=False)
class Exercise:
    """What both kinds of design share."""

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed.

        Args:
            **changes: New values, by the name of the field.

        Returns:
            The new design.

        Raises:
            InputError: If a new value cannot be used.
        """
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False)
class Design(Exercise):
    """A Monte Carlo exercise: a city that is divided, and the true parameters.

    Before and after the division, each block's fundamentals and floor space are multiplied by
    independent draws.

    Attributes:
        fundamentals: The whole city, before those draws.
        west: For each block, whether it remains after the division.
        distance: Each block's distance from the dividing line, in any unit.
        params: The true parameters.
        noise: The draws are uniform within so much of 1. One number, or one for each block.
        population: The number of workers in the whole city.
        cells: The number of distance cells in the west, or their edges.
        threshold: The length of a short commute in minutes, as in `Targets`.
        conley: The distance in metres within which residuals may be correlated, as in `estimate`.
        procedure: "corrected" or "paper", as in `estimate`.
        target_error: The standard error with which each target is measured, as a share of its
            value. By default it is 0.01, or 0 under the paper's procedure.
        estimate_own_block: Whether the estimator counts a block's own density in its spillovers.
            By default it does as the simulation, which follows `params.own_block`.

    Raises:
        InputError: If an array does not fit the blocks, or a number is out of range.
    """

    fundamentals: Fundamentals
    west: np.ndarray
    distance: np.ndarray
    params: Params = TRUTH
    noise: float | np.ndarray = 0.025
    population: float = 3e6
    cells: int | np.ndarray = 10
    threshold: float = 30.0
    conley: float = CUTOFF
    procedure: Literal["corrected", "paper"] = "corrected"
    target_error: float | None = None
    estimate_own_block: bool | None = None

    def __post_init__(self) -> None:
        given = self.fundamentals
        if not isinstance(given, Fundamentals):
            raise InputError(
                f"fundamentals must be a Fundamentals, not a {type(given).__name__}. For an "
                "observed city, pass invert(city, params).fundamentals()."
            )
        if isinstance(given.travel_time, Lazy):
            raise InputError("A Monte Carlo needs travel times as a plain matrix that fits memory.")
        object.__setattr__(self, "params", as_truth(self.params))
        for name in ("west", "distance", "noise", "population", "cells", "threshold", "conley"):
            object.__setattr__(self, name, np.asarray(as_array(getattr(self, name), name))[()])
        for name in ("west", "distance"):
            check_shape(getattr(self, name), name, (given.size,))
        for name in ("population", "threshold", "conley"):
            check_shape(getattr(self, name), name, ())
        check_shape(self.noise, "noise", (), (given.size,))
        check_sign(self.population, "population", None, zero_allowed=False)
        if not np.all((self.noise >= 0) & (self.noise < 1)):
            raise InputError("noise must be at least 0 and below 1: draws lie within it of 1.")
        check_procedure(self.procedure)
        error, counted = self.target_error, self.estimate_own_block
        if error is not None and not (is_number(error) and 0 <= error <= 0.2):
            raise InputError(f"target_error is {error!r}, but must be a share from 0 to 0.2.")
        if not isinstance(counted, bool | None):
            raise InputError(f"estimate_own_block is {counted!r}, but must be True, False or None.")
        if set(np.unique(self.west)) != {0, 1}:
            raise InputError("west must be true for the blocks that remain, and false for others.")
        object.__setattr__(self, "west", self.west > 0)

    @classmethod
    def grid(cls, size: int = 40, params: Params = TRUTH) -> "Design":
        """The paper's city: `size` by `size` equal blocks, halved along a meridian.

        Args:
            size: The number of blocks along a side, 6 or more.
            params: The true parameters.

        Returns:
            The design.

        Raises:
            InputError: If the grid is too small, or does not fit memory.
        """
        if not isinstance(size, int | np.integer) or size < 6:
            raise InputError(f"The grid's size is {size!r}, but must be a whole number, 6 or more.")
        params = as_truth(params)
        memory.require(64 * int(size) ** 4, f"A grid of {size} by {size}", "Use a smaller grid.")
        axes = (np.radians(np.linspace(*ends, size)) for ends in (LATITUDES, LONGITUDES))
        north, east = (angle.ravel() for angle in np.meshgrid(*axes, indexing="ij"))
        line = np.mean(np.unique(east)[size // 2 - 1 : size // 2 + 1])
        x = _EARTH_RADIUS * np.cos(north) * (east - line)
        ones = np.ones(size**2)
        fundamentals = Fundamentals(
            production_fundamentals=ones,
            residential_fundamentals=ones,
            floor_space=ones * BLOCK_AREA ** (1 - float(params.mu)),
            area=ones * BLOCK_AREA,
            travel_time=MINUTES_PER_KM * _great_circle_metres(north, east) / 1000,
            x=x,
            y=_EARTH_RADIUS * (north - north.mean()),
        )
        return cls(fundamentals, x < 0, np.abs(x), params)

    def __repr__(self) -> str:
        return f"Design of {len(self.west):,} blocks, {self.west.sum():,} of them in the west"


def target_errors(design: Design) -> tuple[float, float]:
    """The targets' relative error, and the one that the estimator takes them to have."""
    error = design.target_error
    error = ASSUMED_ERROR * (design.procedure != "paper") if error is None else float(error)
    return error, error or ASSUMED_ERROR


def estimated_own_block(design: Design) -> bool:
    chosen = design.estimate_own_block
    return design.params.own_block if chosen is None else chosen


def as_truth(params: Params) -> Params:
    """Any values may be simulated, even borrowed or flagged ones, to see what would be found."""
    return Params.require_one(params.stated() if isinstance(params, Params) else params)


def own_block_notes(simulated: bool, estimated: bool) -> tuple[str, ...]:
    """What a result says if the estimator's model is not the one that made the data."""
    if simulated == estimated:
        return ()
    has, lacks = ("simulation", "estimator") if simulated else ("estimator", "simulation")
    return (f"The {has} counts a block's own density in its spillovers, and the {lacks} does not.",)


def _great_circle_metres(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    rise, run = (np.sin((angle[:, None] - angle) / 2) ** 2 for angle in (north, east))
    haversine = rise + np.outer(np.cos(north), np.cos(north)) * run
    return 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(haversine))

"""What every part of the model knows."""

from dataclasses import dataclass
from typing import NamedTuple

from ...numerics.arrays import Mask, Vector
from ..params import Params


@dataclass(frozen=True, eq=False)
class Part:
    """One side of the model. Each public method is an equation that a `Variant` can replace.

    No equation calls another, since it would miss the other's replacement.

    Attributes:
        params: The parameters.
        has_firms: Where there can be firms that make the traded good.
        has_homes: Where there can be residents.
    """

    params: Params
    has_firms: Mask
    has_homes: Mask


class Labour(NamedTuple):
    """Who works and lives in each block, and what they earn."""

    wage: Vector
    workers: Vector
    income: Vector  # the expected wage of a resident
    residents: Vector

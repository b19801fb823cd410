"""What estimation from two dates needs: measured cities, and parameters as a vector in a box."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Scalar, Vector, library_for
from ..numerics.least_squares import Box
from .data import City
from .params import RANGES, Params

BOUNDS = {
    "nu": (1e-4, 3.0),
    "epsilon": (1.001, 1000.0),
    "lambda_": (-1.0, 1.0),
    "delta": (0.002, 3.0),
    "eta": (-1.0, 1.0),
    "rho": (0.002, 3.0),
}
IN_LOGS = ("nu", "epsilon", "delta", "rho")


def require_measured(before: City, after: City) -> None:
    """Estimation reads changes in fundamentals off changes in prices and densities."""
    for name, city in (("before", before), ("after", after)):
        if isinstance(city, City) and city.assumed:
            raise InputError(
                f"The city {name} the change has no {' and no '.join(city.assumed)}. Estimation "
                "from two dates needs the floor prices and areas of both: add them, or name their "
                "columns. Without them, gravity still estimates nu from commuters."
            )


def to_point(values: Mapping[str, float], free: Sequence[str]) -> Any:
    return np.array([math.log(values[n]) if n in IN_LOGS else values[n] for n in free], float)


def to_values(point: Vector, free: Sequence[str]) -> dict[str, Scalar]:
    exp = library_for(point).exp
    return {n: exp(z) if n in IN_LOGS else z for n, z in zip(free, point, strict=True)}


def bounding_box(
    bounds: Mapping[str, Sequence[float]] | None,
    free: Sequence[str],
    starts: Sequence[Params],
    defaults: Mapping[str, tuple[float, float]] = BOUNDS,
) -> Box:
    """The user's bounds, and otherwise the defaults, widened to hold every start."""
    given = {
        estimable_name(name, "bounds", defaults): pair for name, pair in (bounds or {}).items()
    }
    low, high = {}, {}
    for name in free:
        values = [float(getattr(start, name)) for start in starts]
        inside = [value for value in values if value > 0 or name not in IN_LOGS]
        widest = min(*defaults[name], *inside), max(*defaults[name], *inside)
        low[name], high[name] = _limits(name, given[name], widest) if name in given else widest
    return Box(to_point(low, free), to_point(high, free))


def starting_points(starts: Sequence[Params], free: Sequence[str], box: Box) -> Any:
    values = [
        {n: max(v, 1e-30) if n in IN_LOGS else v for n, v in s.to_dict().items()} for s in starts
    ]
    return np.clip(np.stack([to_point(value, free) for value in values]), *box)


def _limits(name: str, pair: Sequence[float], default: tuple[float, float]) -> tuple[float, float]:
    """A bound that is open, or at the edge of the model's own range, falls back on the default."""
    try:
        low, high = (float(x) for x in np.asarray(pair, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} are {pair}, but must be two numbers.") from None
    low = low if low > RANGES[name].low else default[0]
    high = high if high < RANGES[name].high else default[1]
    if not low < high:
        raise InputError(
            f"The bounds of {name} are {pair}, but the lower must be below the upper, and {name} "
            f"{RANGES[name].words}. To hold it fixed, leave it out of free."
        )
    return low, high


def estimable_name(name: str, where: str, known: Collection[str] = BOUNDS) -> str:
    name = "lambda_" if name == "lambda" else name
    if name not in known:
        raise InputError(f"{where} names {name!r}, but only {', '.join(known)} can be estimated.")
    return name

"""What is stored of an inversion's choice among modes, and of a counterfactual's riders."""

import numpy as np
from jaxtyping import Array

from ...city.checks import as_array
from ...city.modes import ModeChoice, Riders
from .archive import Stored, array, refuse_unknown

_NUMBERS = ("slope", "nest", "standard_error", "value_of_time")


def stored_modes(modes: ModeChoice | Riders) -> Stored:
    stored: Stored = {name: value for name, value in vars(modes).items() if value is not None}
    for name in stored.keys() - {"names", "car"}:
        stored[name] = float(stored[name]) if name in _NUMBERS else np.asarray(stored[name])
    return stored | {"names": list(modes.names)}


def read_modes(stored: Stored, size: int, kind: str) -> ModeChoice | Riders:
    names = tuple(map(str, stored["names"]))
    "".join(names).encode()  # JSON can also hold half of a letter

    def by_mode(name: str, axes: int) -> Array:
        return as_array(array(stored, name, len(names), *[size] * axes), name)

    if kind == "counterfactual":
        refuse_unknown(stored, Riders.__dataclass_fields__)
        return Riders(names, by_mode("before", 2), by_mode("after", 2))
    refuse_unknown(stored, ModeChoice.__dataclass_fields__)
    numbers = {name: as_array(float(stored[name]), name) for name in _NUMBERS if name in stored}
    return ModeChoice(
        names=names,
        car=str(stored["car"]),
        minutes=by_mode("minutes", 2),
        fares=by_mode("fares", 2) if "fares" in stored else None,
        at_home=by_mode("at_home", 1),
        at_work=by_mode("at_work", 1),
        riders=by_mode("riders", 0),
        standard_error=numbers.pop("standard_error", None),
        **numbers,
    )
